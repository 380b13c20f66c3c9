"""Covariates from dated records. Each reads only records dated before the row begins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array
from skttemu._table.dates import KEY_SPAN, shifted, time_keys
from skttemu._table.table import Table

from ._linkage import Dated, Linkage
from .records import Records


@dataclass
class Cohort:
    """The chosen `people` of a linkage, and their index days."""

    linkage: Linkage
    people: Array
    index: Array

    @cached_property
    def member(self) -> Array:
        """Each person's position in the cohort, or -1."""
        position = np.full(len(self.linkage.ids), -1, np.int32)
        position[self.people] = np.arange(len(self.people))
        return position

    def records(self, wanted: Records) -> Dated:
        """The members' records, with the index date as day 0."""
        found = self.linkage.select(wanted)
        found = found[self.member[found.person] >= 0]
        member = self.member[found.person]
        return Dated(member, found.day - self.index[member], found.rows)

    def count_before(self, wanted: Records, name: str, lookback: Any) -> Array:
        found = self.records(wanted)
        inside = found.day < 0
        if lookback is not None:
            inside &= found.day >= (shifted(self.index, name, lookback, -1) - self.index)[found.person]
        return np.bincount(found.person[inside], minlength=len(self.people))


class Flag(Records):
    """A baseline 0/1: whether there is a record before the index date.

    Parameters
    ----------
    table, codes, where
        As in :class:`Records`.
    lookback : int or str, optional
        How far back to look: days, or text such as ``"2 years"``. The default is the whole register.

    Examples
    --------
    >>> from skttemu.registers import Flag
    >>> Flag("diagnoses", "F32-F33", lookback="5 years").lookback
    '5 years'
    """

    def __init__(
        self,
        table: str,
        codes: Any = None,
        *,
        where: Mapping[str, Any] | None = None,
        lookback: int | str | None = None,
    ) -> None:
        super().__init__(table, codes, where=where)
        self.lookback = lookback

    def _at_baseline(self, cohort: Cohort) -> Any:
        return (cohort.count_before(self, "lookback", self.lookback) > 0).astype(np.int8)


class Count(Records):
    """The number of records before the index date.

    Parameters
    ----------
    table, codes, where, lookback
        As in :class:`Flag`.
    bins : list of int, optional
        Lower limits from 0: ``[0, 1, 5]`` gives the categories "0", "1-4" and "5+".

    Examples
    --------
    >>> from skttemu.registers import Count
    >>> Count("visits", lookback=365, bins=[0, 1, 5, 10]).bins
    [0, 1, 5, 10]
    """

    def __init__(
        self,
        table: str,
        codes: Any = None,
        *,
        where: Mapping[str, Any] | None = None,
        lookback: int | str | None = None,
        bins: Sequence[int] | None = None,
    ) -> None:
        super().__init__(table, codes, where=where)
        self.lookback = lookback
        self.bins = bins

    def _at_baseline(self, cohort: Cohort) -> Any:
        counts = cohort.count_before(self, "lookback", self.lookback).astype(np.int32)
        if self.bins is None:
            return counts
        bins = np.asarray(self.bins)
        if bins.ndim != 1 or bins.dtype.kind not in "iu" or bins[0] != 0 or (np.diff(bins) <= 0).any():
            raise ValueError(f"bins must be increasing whole numbers from 0, such as [0, 1, 5]; got {self.bins!r}.")
        labels = [str(low) if high == low + 1 else f"{low}-{high - 1}" for low, high in pairwise(bins)]
        return pd.Categorical.from_codes(np.searchsorted(bins, counts, side="right") - 1, [*labels, f"{bins[-1]}+"])


class Recent(Records):
    """A time-varying 0/1: whether there is a record in the previous period.

    Parameters
    ----------
    table, codes, where
        As in :class:`Records`.
    window : int, optional
        The number of days before the row's start. The default is the builder's ``period_length``.
    count : bool
        Give the number of records instead.

    Examples
    --------
    >>> from skttemu.registers import Recent
    >>> Recent("dispensings", "N06A", window=90).window
    90
    """

    _window_without_periods: int | None = None

    def __init__(
        self,
        table: str,
        codes: Any = None,
        *,
        where: Mapping[str, Any] | None = None,
        window: int | None = None,
        count: bool = False,
    ) -> None:
        super().__init__(table, codes, where=where)
        self.window = window
        self.count = count

    def _changes(self, cohort: Cohort, period_length: int | None) -> list[Array]:
        """The keys at which each record begins to count, and stops."""
        window = (period_length or self._window_without_periods) if self.window is None else self.window
        if window is None:
            raise ValueError("Without periods there is no previous period. Give each Recent a window, in days.")
        check_positive("window", window, whole=True)
        found = cohort.records(self)
        return [time_keys(found.person, found.day + 1 + lag) for lag in (0, window)]

    def _at(self, cohort: Cohort, keys: Array, period_length: int | None) -> Any:
        begin, end = (np.searchsorted(keys, np.sort(changes)) for changes in self._changes(cohort, period_length))
        counts = np.cumsum(np.bincount(begin, minlength=len(keys) + 1) - np.bincount(end, minlength=len(keys) + 1))[:-1]
        return counts.astype(np.int32) if self.count else (counts > 0).astype(np.int8)


class Latest(Records):
    """The value in the latest record before the row begins, such as a laboratory result.

    Parameters
    ----------
    table, codes, where
        As in :class:`Records`. Records whose value is missing are passed over.
    column : str
        The column that holds the value.
    default : optional
        The value until there is a record; missing unless given.
    baseline : bool
        Keep the value of the day before the index date throughout.

    Examples
    --------
    >>> from skttemu.registers import Latest
    >>> Latest("education", column="level", default="unknown", baseline=True).column
    'level'
    """

    def __init__(
        self,
        table: str,
        codes: Any = None,
        *,
        column: str = "value",
        where: Mapping[str, Any] | None = None,
        default: Any = None,
        baseline: bool = False,
    ) -> None:
        super().__init__(table, codes, where=where)
        self.column = column
        self.default = default
        self.baseline = baseline

    def _changes(self, cohort: Cohort, period_length: int | None) -> list[Array]:
        found = cohort.records(self)
        return [time_keys(found.person, found.day + 1)]

    def _at_baseline(self, cohort: Cohort) -> Any:
        members = np.arange(len(cohort.people))
        return self._at(cohort, time_keys(members, members * 0), None)

    def _at(self, cohort: Cohort, keys: Array, period_length: int | None) -> Any:
        if not len(frame := cohort.linkage.frames[self.table]):
            return np.full(len(keys), np.nan if self.default is None else self.default)
        table = Table(frame)
        found = cohort.records(self)
        position, values = pd.factorize(table.column(self.column))
        found = found[position[found.rows] >= 0]
        found = found[np.argsort(time_keys(found.person, found.day), kind="stable")]
        dated = time_keys(found.person, found.day)
        position = position[found.rows]
        table.reject(
            (np.diff(dated) == 0) & (np.diff(position) != 0), self.column, "a second, different value on one date",
            "Keep one value per person and date, such as their mean.", found.rows[1:],
        )  # fmt: skip
        latest = np.searchsorted(dated, keys) - 1
        chosen = np.where(np.append(found.person, -1)[latest] == keys // KEY_SPAN, np.append(position, -1)[latest], -1)
        choices = pd.Series([*values, np.nan if self.default is None else self.default])
        return choices.array.take(chosen)


def varies(covariate: Any) -> bool:
    return isinstance(covariate, Recent) or (isinstance(covariate, Latest) and not covariate.baseline)
