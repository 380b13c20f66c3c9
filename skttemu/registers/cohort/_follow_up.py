"""A cohort's follow-up cut into rows, with their treatment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.coding import array_of, is_all_finite
from skttemu._common.runs import Runs, expand
from skttemu._common.threads import side_by_side
from skttemu._common.types import Array
from skttemu._table.columns import STANDARD, SWITCH_COL
from skttemu._table.dates import KEY_SPAN, time_keys
from skttemu._table.frames import ordinary_frame
from skttemu._table.per_member import PerMember
from skttemu._table.treatment import switches_by_period

from ._members import Cohort
from .treatment import Spells


@dataclass
class Rows:
    """In order of member and time, covering each member's follow-up from 0 without a gap."""

    member: Array
    start: Array
    stop: Array

    @classmethod
    def periods(cls, end: Array, length: int) -> "Rows":
        member, period = expand(-(-end // length))
        return cls(member, period * length, np.minimum((period + 1) * length, end[member]))

    @classmethod
    def cut_at(cls, end: Array, cuts: list[Array]) -> "Rows":
        """`cuts` are time keys; those outside follow-up are ignored."""
        beginnings = time_keys(np.arange(len(end)), end * 0)
        endings = np.append(beginnings + end, 0)
        # A cut before a member's time zero falls far beyond the end of the member before.
        inside = side_by_side(
            lambda keys: keys[(keys >= 0) & (keys < endings[keys // KEY_SPAN])], [beginnings, *cuts], len(end) * 10
        )
        keys = np.sort(np.concatenate(list(inside)))
        member, start = np.divmod(keys[Runs(keys).is_first], KEY_SPAN)
        return cls(member, start, np.where(Runs(member).is_last, end[member], np.roll(start, -1)))

    @cached_property
    def keys(self) -> Array:
        return time_keys(self.member, self.start)

    @cached_property
    def is_last(self) -> Array:
        return Runs(self.member).is_last

    def spread(self, by_member: pd.Series, compact: bool) -> pd.Series:
        """Each member's value on all their rows. If `compact`, it is held once where nothing is missing."""
        # Steps read the standard columns from the frame itself, and an error about a bad value counts rows.
        is_plain = by_member.name == "id" or by_member.name not in STANDARD.values()
        if compact and is_plain and _is_sound(by_member):
            return pd.Series(PerMember(ordinary_frame(by_member.to_frame(), []).iloc[:, 0], self._narrow), copy=False)
        return pd.Series(array_of(by_member).repeat(self.sizes), dtype=by_member.dtype, copy=False)

    @cached_property
    def _narrow(self) -> Array:
        return self.member.astype(np.int32)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.member)


def _is_sound(values: pd.Series) -> bool:
    return is_all_finite(values) or (values.dtype.kind != "f" and bool(values.notna().all()))


class Exposure:
    """The parts of the spells that fall within follow-up."""

    def __init__(self, spells: Spells, cohort: Cohort, end: Array) -> None:
        spell, member = cohort.members_of(spells.person)
        start = np.maximum(spells.start[spell] - cohort.index[member], 0)
        stop = np.minimum(spells.end[spell] - cohort.index[member], end[member])
        used = start < stop
        self.drug = spells.drug[spell[used]]
        self.episode = np.cumsum(spells.opens_episode)[spell[used]]
        self.cuts = [time_keys(member[used], time[used]) for time in (start, stop)]

    def episodes(self, rows: Rows) -> Array:
        """For each row, how many episodes have begun within its member's follow-up."""
        starts = self.cuts[0]
        opens = Runs(starts // KEY_SPAN).is_first | Runs(self.episode).is_first
        begun = np.searchsorted(starts[opens], rows.keys, side="right")
        return (begun - np.searchsorted(starts[opens], rows.keys - rows.start)).astype(np.int32)

    def columns(self, rows: Rows, drugs: list[Any] | None, with_switches: bool) -> dict[str, Any]:
        """A row is treated if any part of it is. `drugs` is None for 0/1."""
        first = np.searchsorted(rows.keys, self.cuts[0], side="right") - 1
        spell, step = expand(np.searchsorted(rows.keys, self.cuts[1]) - first)
        row = first[spell] + step
        drug = self.drug[spell]
        treatment = np.zeros(len(rows.keys), np.int16)
        earliest = Runs(row).first
        treatment[row[earliest]] = drug[earliest]
        if drugs is None:
            return {"treatment": treatment.astype(np.int8)}
        result = {"treatment": pd.Categorical.from_codes(treatment - 1, drugs)}
        return result | ({SWITCH_COL: switches_by_period(row, drug, drugs, len(treatment))} if with_switches else {})
