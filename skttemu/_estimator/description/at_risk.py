"""How many of a trial's clones are still followed, as is written under its curves."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.results.summary import chosen_times
from skttemu._estimator.support import AtRisk
from skttemu._table.grid import GRID_TOLERANCE
from skttemu._table.periods import Periods


@dataclass
class NumbersAtRisk:
    arms: list[Any]
    at_risk: list[AtRisk]
    slack: float

    @classmethod
    def of(cls, periods: Periods, arm: Array, arms: list[Any], weights: Array) -> "NumbersAtRisk":
        """`arm` and `weights` are in the order of `periods`. A row without weight is not at risk."""
        runs = periods.runs
        lived = np.append(-1, np.flatnonzero(weights > 0))
        last = lived[np.searchsorted(lived, runs.last, side="right") - 1]
        length = periods.grid.length
        time = np.where(last >= runs.first, (periods.period[last] + periods.reached(last)) * length, 0.0)
        exits = [np.unique(time[arm[runs.first] == code], return_counts=True) for code in range(len(arms))]
        at_risk = [AtRisk.of(np.full(len(times), -np.inf), times, leaving) for times, leaving in exits]
        return cls(arms, at_risk, GRID_TOLERANCE * length)

    def table(self, times: Times, period_ends: Array) -> pd.DataFrame:
        chosen = chosen_times(times, np.append(0, period_ends), period_ends[-1])
        counts = [own.at(chosen - self.slack).astype(int) for own in self.at_risk]
        return pd.DataFrame(np.transpose(counts), pd.Index(chosen, name="time"), pd.Index(self.arms, name="arm"))


class AtRiskMixin:
    """For a trial's final step, whose fit sets these."""

    _numbers_at_risk: NumbersAtRisk
    _ends: Array
    _events: pd.DataFrame
    _terms: Columns | None
    _variables: list[str]
    _by_arm: pd.DataFrame
    competing: str

    def _facts_of_curves(self) -> dict[str, Any]:
        return {
            "terms": self._terms if self._variables else None,
            "variables": self._variables,
            "by_arm": self._by_arm,
            "competes": self.competing == "total",
            "period_ends": self._ends,
            "horizon": self._ends[-1],
            "events": self._events,
            "people_with_events": self._events["people"].to_numpy(),
            "at_risk": partial(self._numbers_at_risk.table, period_ends=self._ends),
        }

    def at_risk(self, times: Times = "all") -> pd.DataFrame:
        """Count the clones or people whose follow-up, uncensored, reaches each time. Weights play no part.

        Parameters
        ----------
        times : "all" or list of float
            Time zero and every period end, or these times.

        Returns
        -------
        DataFrame
            A row per time and a column per arm. One who is censored at that very time is counted.
        """
        check_is_fitted(self)
        return self._numbers_at_risk.table(times, self._ends)
