"""The steps of a fitted trial, and its tables as they may be shown."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._core.exceptions import (
    ConvergenceWarning,
    EmptyArmWarning,
    PositivityWarning,
    SeparationWarning,
    SparseDataWarning,
    VarianceWarning,
    collect_warnings,
)
from .._core.summary import is_ratio
from .._core.types import Array, Times
from ..inference._steps import steps_of, summary_of
from ..inference.bootstrap import Bootstrap
from ..inference.e_values import e_values
from ._axes import find_step
from ._disclosure import Disclosure

# Other warnings, and errors, may quote ids.
_QUOTABLE = (PositivityWarning, SeparationWarning, ConvergenceWarning, EmptyArmWarning, SparseDataWarning)
_RARE_RISK = 0.15
FIGURES = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value", "e_value", "e_value_limit"]


class FittedTrial:
    def __init__(self, result: Any, disclosure: Disclosure) -> None:
        self.result, self.disclosure = result, disclosure
        self.bootstrap = result if isinstance(result, Bootstrap) else None
        self.steps = steps_of(getattr(result, "estimator_", result))
        self.builder, self.cloning, self.weighter = (
            find_step(result, name) for name in ("attrition_", "flow_", "weight_summary_")
        )
        if self.cloning is None or self.weighter is None or not hasattr(self.steps[-1], "summary"):
            raise ValueError(
                "A report needs a fitted Pipeline of CloneCensorTransformer, IPCWeighter and an outcome model, "
                "or a fitted Bootstrap of one."
            )
        self.model = self.steps[-1]
        check_is_fitted(self.model)
        self.counts_outcome = hasattr(self.model, "totals_")
        by_cause = getattr(self.model, "cause", None) is not None or getattr(self.model, "by_cause", False)
        if disclosure.min_count is not None and by_cause and not self.counts_outcome:
            raise ValueError("min_count needs each arm's events by cause. End the trial with PooledLogitHazard.")
        self.totals = (self.model.totals_ if self.counts_outcome else self.weighter._totals).reset_index()
        self.n_people = int(self.cloning.flow_["clones"].max())

    def summary(self, times: Times = None) -> pd.DataFrame:
        with collect_warnings():
            return summary_of(self.result, times)

    def warnings(self) -> list[str]:
        with collect_warnings() as raised:
            summary_of(self.result)
        raised = [each for step in self.steps for each in getattr(step, "_raised", [])] + raised
        kinds = _QUOTABLE if self.bootstrap else (*_QUOTABLE, VarianceWarning)
        messages = [message for kind, message in raised if issubclass(kind, kinds)]
        return [self.disclosure.text(message) for message in dict.fromkeys(messages)]

    def has_few_events(self, table: pd.DataFrame) -> Array:
        """The rows of a result table whose outcome has a small count in some arm."""
        small = self.disclosure.is_small(self.totals["events"])
        if "outcome" in self.totals.columns and "outcome" in table.columns:
            return table["outcome"].isin(self.totals["outcome"][small]).to_numpy()
        return np.full(len(table), small.any())

    def effects(self) -> pd.DataFrame:
        """The summary with E-values, unsuppressed. Each outcome's own risks say whether it is rare."""
        table = self.summary().assign(e_value=np.nan, e_value_limit=np.nan)
        outcomes = pd.factorize(table["outcome"])[0] if "outcome" in table.columns else np.zeros(len(table))
        for _, rows in table.groupby(outcomes):
            if len(ratios := rows[rows["measure"].map(is_ratio).to_numpy(dtype=bool)]):
                rare = bool(rows.loc[rows["measure"] == "risk", "estimate"].max() < _RARE_RISK)
                table.loc[ratios.index, FIGURES[-2:]] = e_values(ratios, rare=rare)[FIGURES[-2:]].to_numpy()
        return table[sorted(table.columns, key=lambda name: name != "outcome")]

    def baseline(self) -> pd.DataFrame:
        table, disclosure = self.weighter.baseline_, self.disclosure
        share = np.minimum(disclosure.rounded(table["people"]) / max(disclosure.rounded(self.n_people), 1), 1)
        shown = table[["covariate", "people"]].assign(percent=100 * share)
        shown[["mean", "sd"]] = table[["mean", "sd"]].where(table["people"].isna())
        shown = disclosure.hide(shown, ["percent", "mean", "sd"], disclosure.is_small(table["rarest"]))
        return disclosure.counts(shown, ["people"])

    def balance(self) -> tuple[pd.DataFrame, Array]:
        """The table, and its hidden rows."""
        table, disclosure = self.weighter.balance_, self.disclosure
        # Weighted means, times the size of an arm, are close to counts.
        means = [] if disclosure.min_count is None else ["mean_reference", "mean"]
        hidden = disclosure.is_small(table["rarest"])
        return disclosure.hide(table.drop(columns=["rarest", *means]), ["smd_before", "smd_after"], hidden), hidden

    def weights(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The table, and the rows of it that may be plotted."""
        table, disclosure = self.weighter.weight_summary_, self.disclosure
        hidden, sizes = disclosure.is_small(table["n_at_risk"]), ["sum", "effective_size"]
        shown = table.assign(**{name: disclosure.rounded(table[name]) for name in sizes})
        return disclosure.counts(disclosure.hide(shown, [*sizes, "largest"], hidden), ["n_at_risk"]), table[~hidden]

    def rates(self, units_per_year: float | None) -> pd.DataFrame:
        table, disclosure = (
            self.totals[[name for name in ("outcome", "arm") if name in self.totals]].copy(),
            self.disclosure,
        )
        time = "person_time" if units_per_year is None else "person_years"
        for kind in ("", "weighted_"):
            table[f"{kind}events"] = disclosure.rounded(self.totals[f"{kind}events"])
            table[kind + time] = self.totals[f"{kind}person_time"] / (units_per_year or 1)
            table[f"{kind}rate"] = 10_000 * table[f"{kind}events"] / table[kind + time]
        table["events"] = self.totals["events"]
        small = disclosure.is_small(table["events"])
        return disclosure.counts(
            disclosure.hide(table, ["rate", "weighted_events", "weighted_rate"], small), ["events"]
        )
