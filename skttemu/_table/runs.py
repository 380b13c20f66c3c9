"""Runs of consecutive rows, one per person or clone, and the checks on a person's timeline."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Array

from .table import Intervals, Table


class Runs:
    """Where each run of equal keys begins and ends."""

    def __init__(self, key: Array) -> None:
        self.is_first = np.ones(len(key), bool)
        self.is_first[1:] = key[1:] != key[:-1]
        self.bounds = np.append(np.flatnonzero(self.is_first), len(key))
        self.first, self.last = self.bounds[:-1], self.bounds[1:] - 1
        self.sizes = np.diff(self.bounds)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def is_last(self) -> Array:
        return np.roll(self.is_first, -1)

    def spread(self, per_run: Array) -> Array:
        return np.repeat(per_run, self.sizes, axis=0)

    def position(self) -> Array:
        """Each row's number within its run, from 0."""
        return np.arange(len(self.is_first)) - self.spread(self.first)

    def sum_before(self, values: Array) -> Array:
        """The sum over the earlier rows of the run."""
        total = np.cumsum(values) - values
        return total - self.spread(total[self.first])

    def latest(self, mask: Array) -> Array:
        """The last row so far in the run where `mask` holds, or -1."""
        found = np.maximum.accumulate(np.where(mask, np.arange(len(mask)), -1))
        return np.where(found >= self.spread(self.first), found, -1)

    def previous(self, values: Array, fill: float) -> Array:
        result = np.empty(len(values), np.result_type(values, fill))
        result[1:] = values[:-1]
        result[self.first] = fill
        return result

    def is_constant(self, values: Array) -> bool:
        changed = values[1:] != values[:-1]
        return not ((changed if changed.ndim == 1 else changed.any(axis=1)) & ~self.is_first[1:]).any()


def expand(counts: Array) -> tuple[Array, Array]:
    """For items repeated `counts` times: which item each copy is, and its number from 0."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) - (np.cumsum(counts) - counts)[source]


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether all rows with one `inner` code share their `outer` code."""
    owner = np.zeros(inner.max() + 1, outer.dtype)
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


def sort_order(unit: Array, time: Array) -> Array:
    """Rows by unit, then time; cheap where they are in order already."""
    same = unit[1:] == unit[:-1]
    if np.where(same, time[1:] >= time[:-1], unit[1:] > unit[:-1]).all():
        return np.arange(len(unit))
    return np.lexsort((time, unit))


def latest_before(unit: Array, time: Array, asked_unit: Array, asked_time: Array) -> Array:
    """For each question, the last row of its unit strictly before its time, or -1. Rows are sorted."""
    if not len(unit):
        return np.full(len(asked_unit), -1)
    distinct = np.unique(time)
    width = np.int64(len(distinct) + 1)
    keys = unit * width + np.searchsorted(distinct, time)
    found = np.searchsorted(keys, asked_unit * width + np.searchsorted(distinct, asked_time)) - 1
    return np.where((found >= 0) & (unit[found] == asked_unit), found, -1)


@dataclass
class Timelines(Intervals):
    """A table's non-empty rows in order of person and time. `rows` holds their positions in the table."""

    rows: Array
    runs: Runs


def read_timelines(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, *, terminal: bool, gaps: bool
) -> Timelines:
    """Sort and check rows that may not overlap. Rows of no length hold no time and are left out."""
    given = table.intervals(start_col, stop_col, event_col)
    rows = sort_order(table.person, given.start)
    rows = rows[(given.stop > given.start)[rows]]
    name = start_col if start_col in table.frame.columns else stop_col
    table.reject(np.full(len(table), len(rows) == 0), name, "no length", "Check the start and stop columns.")
    runs = Runs(table.person[rows])
    lines = Timelines(given.start[rows], given.stop[rows], given.event[rows], rows, runs)
    if len(runs) < len(table.people):
        warn(
            f"{len(table.people) - len(runs)} people have no follow-up time (stop equals start) and are left out.",
            DataWarning,
        )
    step = lines.start - runs.previous(lines.stop, np.nan)
    table.reject(
        step < 0, name, "an interval that overlaps or repeats an earlier one of the same person",
        "Merge or remove the duplicates, or check id_col.", rows,
    )  # fmt: skip
    if not gaps:
        table.reject(step > 0, name, "a gap before it", "Add untreated rows, or end follow-up there.", rows)
    if terminal:
        check_terminal(table, event_col, lines.event, runs, rows)
    return lines


def read_timelines_from_zero(table: Table, start_col: str | None, stop_col: str | None, event_col: str) -> Timelines:
    """Unbroken follow-up from time zero to a first event at the latest."""
    lines = read_timelines(table, start_col, stop_col, event_col, terminal=True, gaps=False)
    table.reject(
        lines.runs.is_first & (lines.start != 0), start_col, "a first interval that does not start at 0",
        "Measure time from each person's time zero.", lines.rows,
    )  # fmt: skip
    return lines


def check_terminal(table: Table, event_col: str, event: Array, runs: Runs, rows: Array) -> None:
    if (event & ~runs.is_last).any():
        table.reject(
            runs.sum_before(event) > 0, event_col, "follow-up after a terminal event",
            "End each person's rows at their first event.", rows,
        )  # fmt: skip
