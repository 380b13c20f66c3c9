"""The steps of a fitted analysis, and which of a trial's results may be shown."""

import copy
import re
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.exceptions import (
    BiasWarning,
    ConvergenceWarning,
    EmptyArmWarning,
    PositivityWarning,
    SeparationWarning,
    SparseDataWarning,
    VarianceWarning,
    collect_warnings,
)
from skttemu._common.messages import CountedMessage
from skttemu._common.types import Array, Times
from skttemu._estimator.steps import find_balance, find_step, steps_of, summary_of, with_steps
from skttemu.inference.bootstrap import Bootstrap
from skttemu.trial.outcome import PooledLogitHazard

from ._counts import has_small_count
from ._disclosure import SmallCountMask

# Other warnings, and errors, may quote ids.
_QUOTABLE = (BiasWarning, PositivityWarning, SeparationWarning, ConvergenceWarning, EmptyArmWarning, SparseDataWarning)


def snapshot(result: Any) -> Any:
    """A copy that a later `fit` of the same objects leaves alone. Figures are drawn long after tables are made."""
    return with_steps(result, map(copy.copy, steps_of(result)))


class Fitted:
    """An estimator, Pipeline or Bootstrap of any design."""

    def __init__(self, result: Any, disclosure: SmallCountMask) -> None:
        self.result = result
        self.disclosure = disclosure
        self.bootstrap = result if isinstance(result, Bootstrap) else None
        self.steps = steps_of(getattr(result, "estimator_", result))
        self.builder = find_step(result, "attrition_")
        self.model = self.steps[-1]

    def summary(self, times: Times = None) -> pd.DataFrame:
        with collect_warnings():
            return summary_of(self.result, times)

    def warnings(self) -> list[str]:
        with collect_warnings() as raised:
            summary_of(self.result)
        raised = [each for step in self.steps for each in getattr(step, "_raised", [])] + raised
        kinds = _QUOTABLE if self.bootstrap else (*_QUOTABLE, VarianceWarning)
        messages = [message for kind, message in raised if issubclass(kind, kinds)]
        return list(dict.fromkeys(map(self._warning_text, messages)))

    def _warning_text(self, message: str) -> str:
        """Outside a trial, a warning may hold a count that it does not mark as one."""
        if self.disclosure.min_count is None or isinstance(message, CountedMessage) or not re.search(r"\d", message):
            return self.disclosure.text(message)
        return "The fit gave a warning that may hold a small count, so it is left out. Read it where the fit was run."


class FittedTrial(Fitted):
    def __init__(self, result: Any, disclosure: SmallCountMask) -> None:
        super().__init__(result, disclosure)
        self.sequential = find_step(result, "trials_")
        self.cloning = find_step(result, "strategies_")
        self.propensity = find_step(result, "propensity_")
        self.censoring = find_step(result, "censoring_")
        self.weighter = find_step(result, "weight_summary_")  # the last, whose weights the outcome model gets
        self.balancer = find_balance(result)
        self.assignment = self.cloning or self.propensity
        has_own_arms = isinstance(self.model, PooledLogitHazard) and hasattr(self.model, "risk_")
        if (self.assignment is None and not has_own_arms) or not hasattr(self.model, "summary"):
            raise ValueError(
                "A report needs a fitted Pipeline of CloneCensorTransformer, IPCWeighter and an outcome model; or one "
                "with PropensityWeighter; or a PooledLogitHazard alone; or a fitted Bootstrap of any of them. "
                "StudyReport takes the other designs."
            )
        check_is_fitted(self.model)
        self.counts_outcome = hasattr(self.model, "totals_")
        self.keeps_events = hasattr(self.model, "_events") or hasattr(self.model, "_event_counts")
        has_cause = getattr(self.model, "cause", None) is not None
        if disclosure.min_count is not None and has_cause and not self.keeps_events:
            raise ValueError("min_count needs each arm's events by cause. End the trial with PooledLogitHazard.")
        totals = self.model.totals_ if self.counts_outcome else getattr(self.weighter, "_totals", None)
        self.totals: Any = None if totals is None else totals.reset_index()
        self.shows_single_events = (
            disclosure.min_count is not None and getattr(self.model, "time_basis", "") != "spline"
        )
        with collect_warnings():
            self.at_horizon = summary_of(self.model)

    def _warning_text(self, message: str) -> str:
        """A trial's steps mark every count in their warnings."""
        return self.disclosure.text(message)

    @property
    def n_entries(self) -> int:
        """The people at time zero, each once for every trial that they enter."""
        entries = self.assignment.flow_.iloc[:, 0]
        return int(entries.max() if self.cloning is not None else entries.sum())

    @property
    def is_dated(self) -> bool:
        step = self.cloning or self.propensity
        return step is not None and step.period_length is not None

    def is_hidden(self, table: pd.DataFrame) -> Array:
        """The rows of a result table that would give away a small count of events."""
        if self.disclosure.min_count is None:
            return np.zeros(len(table), bool)
        early = (table["time"] < self.at_horizon["time"].max()).to_numpy() & self.shows_single_events
        if not self.keeps_events:
            return early | (self.totals is None or self.disclosure.is_small(self.totals["events"]).any())
        if not self.counts_outcome or "outcome" not in table.columns:
            return early | has_small_count(self.model, self.disclosure)
        hidden = self.totals["outcome"][self.has_few_with_events].unique().tolist()
        others = self.totals[~self.totals["outcome"].isin(hidden)].groupby("outcome", sort=False)["events"].sum()
        if len(hidden) == 1 and len(others) > 1:  # it would be the total less the rest
            hidden.append(others.idxmin())
        return early | table["outcome"].isin(hidden).to_numpy()

    @property
    def has_few_with_events(self) -> Array:
        """For each row of `totals`. In sequential trials a person's event is counted several times."""
        return self.disclosure.is_small(self.model._events["people"] if self.counts_outcome else self.totals["events"])


def as_trial(fitted: Any, mask: SmallCountMask) -> FittedTrial | None:
    try:
        return FittedTrial(fitted, mask)
    except ValueError:  # another design
        return None


def thin_columns(analysis: Any, mask: SmallCountMask) -> set[Any]:
    """The subgroup columns that have a level with few people, or few with events.

    With the whole cohort's result, the other levels would give that one away.
    """
    if mask.min_count is None:
        return set()
    thin = set(analysis.counts_["by"][mask.is_small(analysis.counts_["people"])])
    for (by, _), fitted in analysis.estimators_.items():
        trial = as_trial(fitted, mask)
        if has_small_count(fitted, mask) if trial is None else trial.is_hidden(trial.at_horizon).any():
            thin.add(by)
    return thin
