"""The members of a cohort: a person and an index day each. One person may be several members."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skttemu._common.arguments import listing
from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.indexing import look_up
from skttemu._common.messages import Notice, PeopleCount, Revealing
from skttemu._common.runs import expand
from skttemu._common.types import Array
from skttemu._table.dates import as_dates, day_of, shifted, time_keys
from skttemu.registers.cohort._linkage.linkage import Linkage

from ._dated import FURTHEST_DAYS, Dated
from .records import Records

# Without a stated first day, a register is taken to begin when it has this many records and no earlier ones.
_ENOUGH_RECORDS = 20
_SLACK_DAYS = 31


@dataclass
class Cohort:
    """`people` are positions in the linkage, in order. `index` is the first day of each member's follow-up."""

    linkage: Linkage
    people: Array
    index: Array

    def __len__(self) -> int:
        return len(self.people)

    def __getitem__(self, chosen: Array) -> "Cohort":
        return Cohort(self.linkage, self.people[chosen], self.index[chosen])

    @cached_property
    def _n_members(self) -> Array:
        return np.bincount(self.people, minlength=len(self.linkage.ids))

    def members_of(self, person: Array) -> tuple[Array, Array]:
        """For each pair of an item and a member who is its `person`: the item, and the member."""
        first_member = np.cumsum(self._n_members) - self._n_members
        if self._n_members.max() <= 1:
            item = np.flatnonzero(look_up(self._n_members > 0, person))
            return item, look_up(first_member, person[item])
        item, number = expand(self._n_members[person])
        member = first_member[person[item]] + number
        order = np.argsort(member, kind="stable")
        return item[order], member[order]

    def records(self, wanted: Records) -> Dated:
        """By member and day, with the first day of follow-up as day 0."""
        found = self.linkage.select(wanted)
        item, member = self.members_of(found.person)
        day = np.clip(found.day[item] - self.index[member], -FURTHEST_DAYS, FURTHEST_DAYS)
        return Dated(member, day, found.rows[item])

    def look_back(self, name: str, duration: Any) -> Array:
        """The first day of a stretch of this length before each index day. None reaches back to birth."""
        birth = self.linkage.birth[self.people]
        return birth if duration is None else np.maximum(shifted(self.index, name, duration, -1), birth)

    def count_before(self, wanted: Records, name: str, duration: Any) -> Array:
        keys = self.linkage.select(wanted).keys()
        since = np.searchsorted(keys, time_keys(self.people, self.look_back(name, duration)))
        return np.searchsorted(keys, time_keys(self.people, self.index)) - since


class Coverage:
    """The first day of each register. Before it, no record does not mean no event."""

    def __init__(self, stated: Mapping[str, Any] | None, registers: Mapping[str, Any]) -> None:
        if stated is not None and not isinstance(stated, Mapping):
            raise ValueError("register_starts must map registers to dates, as in {'dispensings': '2005-07-01'}.")
        unknown = [name for name in stated or {} if name not in registers]
        if unknown:
            raise ValueError(f"register_starts names {listing(unknown)}, which is not among {listing(registers)}.")
        self.stated = {name: day_of(f"The start of {name!r}", day) for name, day in (stated or {}).items()}

    def covers(self, cohort: Cohort, table: str, name: str, duration: Any) -> Array:
        """The members whose look-back lies within the register."""
        return cohort.look_back(name, duration) >= self.stated[table]

    def check_washout(self, cohort: Cohort, table: str, washout: Any) -> None:
        """With no stated start, the first record is the best guess."""
        days = cohort.linkage.records[table].day
        if len(days) < _ENOUGH_RECORDS:
            return
        first_days = np.partition(days, _ENOUGH_RECORDS - 1)[:_ENOUGH_RECORDS]
        first = first_days.min()
        # In a thin register, as long a time may pass before the first record as after it.
        slack = max(first_days.max() - first, _SLACK_DAYS)
        count = len(np.unique(cohort.people[cohort.look_back("washout", washout) < first - slack]))
        if count:
            message = Notice.of(
                "The washout of ",
                PeopleCount(count, "person", "people"),
                f" begins well before the first record in {table!r}",
                Revealing(f", which is of {as_dates(first)}"),
                ". They may have passed it for want of data.",
                remedy="Give the register's first day in register_starts=.",
            )
            warn(message, BiasWarning)

    def check_look_backs(self, cohort: Cohort, covariates: Mapping[str, Any]) -> None:
        short = np.zeros(len(cohort), bool)
        names = []
        for name, covariate in covariates.items():
            duration = covariate._look_back()
            if covariate.table in self.stated and duration is not None:
                is_short = ~self.covers(cohort, covariate.table, "lookback", duration)
                short |= is_short
                names += [name] if is_short.any() else []
        if names:
            message = Notice.of(
                "For ",
                PeopleCount(len(np.unique(cohort.people[short])), "person", "people"),
                f", the look-back of {listing(names, 5)} begins before its register does, so they have had less time "
                "to get a record.",
                remedy="Begin the study later, or look back less.",
            )
            warn(message, BiasWarning)
