"""Which of an analysis's estimates would give away a small count."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array, Times
from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.description.facts import Model
from skttemu._estimator.results.summary import KEYS, VALUES
from skttemu.report._disclosure import SmallCountMask, hide
from skttemu.report._words import COUNTS

_KNOWN_COLUMNS = [*KEYS, *VALUES, "outcome", "level", "disorder", "withheld", "by", "subgroup"]


@dataclass(frozen=True)
class HiddenEstimates:
    model: Model
    mask: SmallCountMask
    are_all: bool
    outcomes: list[Any]
    horizon: float

    @classmethod
    def of(cls, analysis: Analysis, mask: SmallCountMask, is_hidden: bool, horizon: float | None) -> "HiddenEstimates":
        model = analysis.model
        horizon = model.horizon if horizon is None else horizon
        _check_can_be_masked(model, mask)
        # Nothing is known of a statistic, or of a fit in an arm of a few people.
        is_hidden |= analysis.resamples is not None and analysis.resamples.has_statistic
        is_hidden |= analysis.arms is not None and bool(mask.is_small(analysis.arms.flow.iloc[:, 0]).any())
        if model.totals is not None and "outcome" in model.totals.index.names:
            return cls(model, mask, is_hidden, _thin_outcomes(model, mask), horizon)
        people = model.people_with_events
        if people is None and model.cause is None and analysis.totals is not None and not model.has_entries:
            people = analysis.totals["events"]
        is_thin = model.design != "scan" and (people is None or bool(mask.is_small(people).any()))
        return cls(model, mask, is_hidden or is_thin, [], horizon)

    def masking(self, summary: Any) -> Any:
        return None if summary is None else partial(self._masked, summary)

    def _masked(self, summary: Any, times: Times = None, level: float = 0.95) -> pd.DataFrame:
        is_at_each_event = self.model.has_steps and self.model.period_ends is None
        table = summary(None if is_at_each_event and isinstance(times, str) else times, level)
        table = table[[name for name in table.columns if name in _KNOWN_COLUMNS]]
        shown = hide(table, VALUES, self._rows(table))
        is_count = table["measure"].isin(COUNTS)
        if is_count.any():
            shown = shown.assign(estimate=shown["estimate"].mask(is_count, table["estimate"].map(self.mask.shown)))
        return shown

    def _rows(self, table: pd.DataFrame) -> Array:
        # Expected deaths, times their ratio, would give back the exact count.
        hidden = (table["measure"] == "expected_deaths") | self.are_all
        if "outcome" in table.columns:
            hidden |= table["outcome"].isin(self.outcomes)
        if self.model.has_steps:  # two points of a step function give the events in between
            hidden |= table["time"].notna() & ~np.isclose(table["time"], self.horizon)
        if "withheld" in table.columns:
            hidden &= table["withheld"] == ""
        return hidden.to_numpy()


def _check_can_be_masked(model: Model, mask: SmallCountMask) -> None:
    if model.design == "scan" and model.is_suppressed_to < (mask.min_count or 0):
        raise ValueError(f"A scan withholds its own small counts. Fit it with min_count={mask.min_count}.")
    if model.design in ("profile", "mortality rate ratio"):
        raise ValueError(
            f"min_count needs counts of events, which this {model.name} does not keep. DisorderScan gives the same "
            "figures, and takes a min_count."
        )


def _thin_outcomes(model: Model, mask: SmallCountMask) -> list[Any]:
    events: Any = model.events
    outcome = events.index.get_level_values("outcome")
    thin = outcome[mask.is_small(events["people"])].unique().tolist()
    others = events[~outcome.isin(thin)].groupby("outcome", sort=False)["events"].sum()
    if thin and len(others) > 1:  # they would be the total less the rest
        thin.append(others.idxmin())
    return thin
