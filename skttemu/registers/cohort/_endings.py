"""How each member's follow-up ends, and their events."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.dates import KEY_SPAN

from ._members import Cohort
from .records import Records

OUTCOME = "outcome"
DEATH = "death"
EMIGRATION = "emigration"
_LISTED = [OUTCOME, DEATH, EMIGRATION, "horizon", "study end"]
# Of several on one day, the first named counts. Someone who leaves on the last day of the study is not lost to it.
_REASONS = [OUTCOME, DEATH, "horizon", "study end", EMIGRATION]


def named_outcomes(outcome: Any) -> dict[Any, list[Records]]:
    """By cause, the records that make up each; nothing if the outcome is death."""
    if outcome is None:
        return {}
    named = {
        name: as_list(each) for name, each in (outcome if isinstance(outcome, Mapping) else {OUTCOME: outcome}).items()
    }
    if not named or not all(each and all(isinstance(part, Records) for part in each) for each in named.values()):
        raise ValueError(f"outcome must be of the class Records, or a list or dict of those; got {outcome!r}.")
    if DEATH in named:
        raise ValueError(f"The cause {DEATH!r} is kept for deaths without the outcome. Give yours another name.")
    return named


@dataclass
class Endings:
    """`end` is each member's number of days. The outcomes' `events` are time keys in order, each with its `cause`."""

    end: Array
    reason: Array
    events: Array
    cause: Array

    @classmethod
    def of(
        cls, cohort: Cohort, outcomes: dict[Any, list[Records]], recurrent: bool, horizon: int | None, study_end: float
    ) -> "Endings":
        last_days = [
            np.inf,
            cohort.linkage.death[cohort.people],
            cohort.index + (horizon or np.inf) - 1,
            study_end,
            cohort.linkage.stays.at(cohort.people, cohort.index)[1],
        ]
        ends = np.array([day - cohort.index + 1 for day in last_days])
        events, cause = _outcome_events(cohort, outcomes, ends.min(axis=0), recurrent)
        if not recurrent:
            ends[0, events // KEY_SPAN] = events % KEY_SPAN
        return cls(ends.min(axis=0).astype(np.int64), ends.argmin(axis=0), events, cause)

    def ended_by(self, reason: str) -> Array:
        return self.reason == _REASONS.index(reason)

    def counts(self, with_outcome: bool) -> pd.Series:
        counts = pd.Series(np.bincount(self.reason, minlength=len(_REASONS)), _REASONS, name="people")[_LISTED]
        return counts if with_outcome else counts.drop(OUTCOME)


def _outcome_events(
    cohort: Cohort, outcomes: dict[Any, list[Records]], end: Array, recurrent: bool
) -> tuple[Array, Array]:
    """Records on one day are one event, of the cause that is named first."""
    keys = [np.zeros(0, np.int64)]
    causes = [np.zeros(0, int)]
    for number, parts in enumerate(outcomes.values()):
        for part in parts:
            found = cohort.records(part)
            keys.append(found[(found.day >= 0) & (found.day < end[found.person])].keys() + 1)
            causes.append(np.full(len(keys[-1]), number))
    events, first = np.unique(np.concatenate(keys), return_index=True)
    cause = np.concatenate(causes)[first]
    if not recurrent:
        is_first = Runs(events // KEY_SPAN).is_first
        return events[is_first], cause[is_first]
    merged = sum(map(len, keys)) - len(events)
    if merged:
        warn(f"{merged} outcome records share their day with another, and are one event with it.", DataWarning)
    return events, cause
