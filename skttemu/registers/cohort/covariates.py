"""Covariates from dated records. Each reads only records dated before the row begins."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skttemu._common.arguments import as_list, check_positive, listing
from skttemu._common.coding import encode
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.runs import latest_before
from skttemu._common.types import Array, Columns
from skttemu._table.dates import KEY_SPAN, completed_years, days, time_keys
from skttemu._table.table import Table

from ._dated import FURTHEST_DAYS, naming
from ._kernels import count_spells
from ._members import Cohort
from .records import Records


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

    def _look_back(self) -> Any:
        return self.lookback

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

    def _look_back(self) -> Any:
        return self.lookback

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

    def _look_back(self) -> Any:
        return self.window

    def _spells(self, cohort: Cohort, period_length: int | None) -> tuple[Array, Array]:
        """The keys at which each record begins to count, and stops. Both are in order."""
        window = (period_length or self._window_without_periods) if self.window is None else self.window
        if window is None:
            raise ValueError("Without periods there is no previous period. Give each Recent a window, in days.")
        check_positive("window", window, whole=True)
        found = cohort.records(self)
        found = found[found.day >= -window]
        begin = found.keys() + 1
        return begin, begin + min(window, FURTHEST_DAYS)

    def _changes(self, cohort: Cohort) -> list[Array]:
        """The keys at which the value may change."""
        return list(self._spells(cohort, None))

    def _at(self, cohort: Cohort, keys: Array, period_length: int | None) -> Any:
        values = np.zeros(len(keys), np.int32 if self.count else np.int8)
        count_spells(keys, *self._spells(cohort, period_length), np.iinfo(np.int32).max if self.count else 1, values)
        return values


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

    def _look_back(self) -> Any:
        return None

    def _changes(self, cohort: Cohort) -> list[Array]:
        return [cohort.records(self).keys() + 1]

    def _at_baseline(self, cohort: Cohort) -> Any:
        members = np.arange(len(cohort.people))
        return self._at(cohort, time_keys(members, members * 0), None)

    def _at(self, cohort: Cohort, keys: Array, period_length: int | None) -> Any:
        frame = cohort.linkage.frames[self.table]
        if not len(frame):
            return np.full(len(keys), np.nan if self.default is None else self.default)
        table = Table(frame)
        found = cohort.records(self)
        position, values = pd.factorize(table.column(self.column))
        found = found[position[found.rows] >= 0]
        self._check_units(table, found.rows)
        dated = found.keys()
        position = position[found.rows]
        table.reject(
            (np.diff(dated) == 0) & (np.diff(position) != 0), self.column, "a second, different value on one date",
            "Keep one value per person and date, such as their mean.", found.rows[1:],
        )  # fmt: skip
        latest = np.searchsorted(dated, keys) - 1
        chosen = np.where(np.append(found.person, -1)[latest] == keys // KEY_SPAN, np.append(position, -1)[latest], -1)
        choices = pd.Series([*values, np.nan if self.default is None else self.default])
        return choices.array.take(chosen)

    def _check_units(self, table: Table, rows: Array) -> None:
        if self.column != "value" or "unit" not in table.frame.columns or "unit" in (self.where or {}):
            return
        # In OMOP, 0 stands for a unit that is not known.
        units = [unit for unit in table.column("unit").take(rows).dropna().unique() if str(unit) != "0"]
        if len(units) > 1:
            warn(
                f"The values from {self.table!r} are in several units, {listing(units)}, which are mixed as they "
                "stand. Convert them to one, or choose with where={'unit': ...}.",
                DataWarning,
            )


class FromParents(BaseEstimator):
    """A baseline value that is the higher of the parents' for the young, and the person's own for all others.

    Education is the usual case: at 15, one's own says nothing. The parents need not be in the people file.

    Parameters
    ----------
    value : Latest
        Where to find it. Its ``default`` serves where no record does.
    under : int
        The age from which the person's own value counts.
    order : list, optional
        The values from lowest to highest. Numbers and ordered categories need none.
    parents : list of str
        The people file's columns of the parents' ids, missing where one is unknown.

    Examples
    --------
    >>> from skttemu.registers import FromParents, Latest
    >>> levels = ["primary", "secondary", "tertiary"]
    >>> FromParents(Latest("education", column="level", default="unknown"), under=25, order=levels).under
    25
    """

    def __init__(
        self,
        value: Latest,
        *,
        under: int = 25,
        order: Sequence[Any] | None = None,
        parents: Columns = ("mother", "father"),
    ) -> None:
        self.value = value
        self.under = under
        self.order = order
        self.parents = parents

    @property
    def table(self) -> str:
        """The register's name."""
        if not isinstance(self.value, Latest):
            raise ValueError(f"FromParents takes a Latest; got {self.value!r}.")
        return self.value.table

    def _look_back(self) -> Any:
        return None

    def _at_baseline(self, cohort: Cohort) -> Any:
        check_positive("under", self.under)
        linkage = cohort.linkage
        with naming(self.table):
            table = Table(linkage.frames[self.table])
            rows = np.flatnonzero(linkage.rows_of(self.value) & table.column(self.value.column).notna().to_numpy())
            rank, levels = self._ranks(table, rows)
            day = days(table, "date")[rows]
        owner, ids = pd.factorize(table.column("id").to_numpy()[rows])
        order = np.lexsort((rank, day, owner))  # of two values on one day, the higher

        def latest_rank(column: str) -> Array:
            whose = pd.Index(ids).get_indexer(Table(linkage.people).column(column).to_numpy()[cohort.people])
            if column != "id" and (whose < 0).all():
                warn(
                    f"No id in the people file's {column!r} has a record in {self.table!r}. Check its type.",
                    DataWarning,
                )
            return np.append(rank[order], -1)[latest_before(owner[order], day[order], whose, cohort.index)]

        is_young = completed_years(linkage.birth[cohort.people], cohort.index) < self.under
        chosen = np.where(
            is_young, np.max([latest_rank(name) for name in as_list(self.parents)], axis=0), latest_rank("id")
        )
        default = self.value.default
        if self.order is None and table.column(self.value.column).dtype.kind in "iuf":
            return pd.Series([*levels, np.nan if default is None else default]).array.take(chosen)
        categories = list(dict.fromkeys([*levels, *as_list(default)]))
        return pd.Categorical.from_codes(
            np.where(chosen < 0, -1 if default is None else categories.index(default), chosen), categories
        )

    def _ranks(self, table: Table, rows: Array) -> tuple[Array, list[Any]]:
        name = self.value.column
        values = table.column(name).take(rows)
        if self.order is None:
            if values.dtype.kind not in "iuf" and not getattr(values.dtype, "ordered", False):
                raise ValueError(f"The values of {name!r} have no order. List them, lowest first, in order=.")
            rank, levels = encode(values)
            return rank, levels.tolist()
        rank = pd.Index(self.order).get_indexer(values.to_numpy())
        # A record that says unknown ranks below all others.
        is_unknown = values.isin(as_list(self.value.default)).to_numpy()
        table.reject((rank < 0) & ~is_unknown, name, "a value that is not in order=", "List every value there.", rows)
        return rank, list(self.order)


def varies(covariate: Any) -> bool:
    return isinstance(covariate, Recent) or (isinstance(covariate, Latest) and not covariate.baseline)
