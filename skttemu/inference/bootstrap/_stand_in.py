"""A user's statistic on the fast path, where a replicate is a vector of estimates and not a fitted estimator.

The statistic gets a stand-in that knows those estimates and refuses everything else.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array, Times
from skttemu._estimator.base import Estimator
from skttemu._estimator.composition.steps import report, row_keys, steps_of, summary_of, with_steps
from skttemu._estimator.resampling import Replicator
from skttemu._estimator.results.summary import is_ratio, key_columns

from ._curves import RowLookup


class _Unfitted:
    """Stands for a step, and gives its parameters alone."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self.__dict__.update(parameters)


class _Estimates(_Unfitted):
    """Stands for the last step."""

    def __init__(self, layout: "EstimateLayout", estimates: Array) -> None:
        super().__init__(layout.parameters)
        self._layout = layout
        self._estimates = estimates

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        table, lookup = self._layout.rows_at(times)
        return table.assign(estimate=lookup.read(self._estimates))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._layout.attributes:
            raise AttributeError(name)
        template, rows = self._layout.attributes[name]
        if isinstance(template, pd.DataFrame):
            return pd.DataFrame(self._estimates[rows], template.index, template.columns)
        ratios = self._estimates[rows]
        if not ((ratios > 1e-300) & (ratios < 1e300) & (np.abs(ratios - 1) > 1e-8)).all():
            raise AttributeError(name)  # such a ratio has lost its logarithm
        return pd.Series(np.log(ratios), template.index, name=template.name)


class EstimateLayout:
    """Where each of a last step's results lies in its `summary(times="all")`."""

    def __init__(self, final: Any) -> None:
        self.final = final
        self.parameters = final.get_params(deep=False)
        self.kept = summary_of(final, "all")
        self._tables: dict[str, tuple[pd.DataFrame, RowLookup]] = {}
        self.attributes: dict[str, tuple[Any, Array]] = {}
        for name, measure in (("risk_", "risk"), ("survival_", "survival")):
            curves = getattr(final, name, None)
            if isinstance(curves, pd.DataFrame):
                rows = self.kept[(self.kept["measure"] == measure).to_numpy()]
                # Both run through time within each curve.
                self.attributes[name] = curves, rows.index.to_numpy().reshape(-1, len(curves)).T
        coef = getattr(final, "coef_", None)
        if isinstance(coef, pd.Series) and len(self.kept):
            measure = self.kept["measure"][0]
            rows = self.kept[((self.kept["measure"] == measure) & self.kept["term"].isin(coef.index)).to_numpy()]
            if is_ratio(measure) and len(rows) and rows["term"].is_unique:
                self.attributes["coef_"] = coef[rows["term"]].rename_axis(coef.index.name), rows.index.to_numpy()

    def rows_at(self, times: Times) -> tuple[pd.DataFrame, RowLookup]:
        key = repr(np.asarray(times).tolist())
        if key not in self._tables:
            table = summary_of(self.final, times)
            own = [name for name in table.columns if name == "estimate" or name in key_columns(table)]
            self._tables[key] = table[own], RowLookup.of(table, self.kept, True)
        return self._tables[key]


class StatisticOfEstimates:
    """A last stage of the fast path. A replicate in which the statistic asks for more is refitted from its rows."""

    def __init__(self, fitted: Any, statistic: Callable[[Any], Any], table: pd.DataFrame) -> None:
        self.fitted = fitted
        self.statistic = statistic
        self.keys = row_keys(table)
        self.layout = EstimateLayout(steps_of(fitted)[-1])
        earlier: list[Any] = [
            getattr(step, "get_params", lambda deep: {})(deep=False) for step in steps_of(fitted)[:-1]
        ]
        self.earlier = [_Unfitted(parameters) for parameters in earlier]
        self.final: Replicator
        self.from_rows: Replicator

    @classmethod
    def if_possible(cls, fitted: Any, statistic: Callable[[Any], Any], table: pd.DataFrame) -> Any:
        """None unless the stand-in gives what the full fit itself gave, which `table` holds."""
        final = steps_of(fitted)[-1]
        if not isinstance(final, Estimator) or not hasattr(final, "prepare_replicates"):
            return None
        stage = cls(fitted, statistic, table)
        values = stage._evaluate(stage.layout.kept["estimate"].to_numpy())
        is_equal = values is not None and np.allclose(values, table["estimate"], rtol=1e-9, atol=0, equal_nan=True)
        return stage if is_equal else None

    def _evaluate(self, estimates: Array) -> Array | None:
        stand_in = with_steps(self.fitted, iter([*self.earlier, _Estimates(self.layout, estimates)]))
        try:
            table = report(stand_in, self.statistic, None)
        except Exception:  # the real estimator then shows whether the statistic needed more, or fails anyway
            return None
        return table["estimate"].to_numpy(dtype=float) if row_keys(table) == self.keys else None

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        values = self._evaluate(self.final(counts, weights))
        return self.from_rows(counts, None) if values is None else values
