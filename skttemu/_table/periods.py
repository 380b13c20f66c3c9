"""Tables on one common grid of periods from time zero: a row per period, or dated rows cut at its ends."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.runs import Runs, sort_order
from skttemu._common.types import Array

from .columns import DATED_COL
from .grid import GRID_TOLERANCE, Grid
from .table import OTHER_EVENT_COLUMN, Table
from .timelines import check_terminal


@dataclass
class Periods(ABC):
    """Rows on a grid, in order of clone and time. `rows` holds their positions in the user's table."""

    grid: Grid
    rows: Array
    runs: Runs
    timeline: Array
    period: Array
    event: Array

    @property
    @abstractmethod
    def lived(self) -> Array:
        """The share of its period that each row covers."""

    @abstractmethod
    def reached(self, rows: Array) -> Array:
        """The share of its period that has passed as each of these sorted rows ends."""

    @property
    @abstractmethod
    def opens_period(self) -> Array:
        """The first row that a clone has in each period."""

    @cached_property
    def in_order(self) -> bool:
        return bool((self.rows[1:] > self.rows[:-1]).all())

    def unsort(self, values: Array) -> Array:
        """Sorted values, back in the table's order."""
        if self.in_order:
            return values
        result = np.empty_like(values)
        result[self.rows] = values
        return result

    def sort(self, values: Array) -> Array:
        """Values in the table's order, sorted. The result may be the same array."""
        return values if self.in_order else values[self.rows]


@dataclass
class WholePeriods(Periods):
    """A row for each period. Only a clone's last row may end early."""

    share_lived: Array

    @property
    def lived(self) -> Array:
        return self.share_lived

    def reached(self, rows: Array) -> Array:
        return self.share_lived[rows]

    @cached_property
    def opens_period(self) -> Array:
        return np.ones(len(self.rows), bool)


@dataclass
class DatedPeriods(Periods):
    """A clone may have several rows in a period. The row on which it deviates has no length."""

    start: Array
    stop: Array

    @property
    def lived(self) -> Array:
        return self.durations / self.grid.length

    def reached(self, rows: Array) -> Array:
        share = self.stop[rows] / self.grid.length - self.period[rows]
        return np.where(share > 1 - GRID_TOLERANCE, 1.0, share)

    @cached_property
    def opens_period(self) -> Array:
        return self.runs.is_first | (self.period != np.roll(self.period, 1))

    @cached_property
    def durations(self) -> Array:
        return as_bytes_if_exact(self.stop - self.start)


def as_bytes_if_exact(lengths: Array) -> Array:
    """Rows' lengths in one byte each if they are whole days, since replicates are bound by memory."""
    small = np.minimum(lengths, 255).astype(np.uint8)
    return small if np.array_equal(small, lengths) else lengths


def read_periods(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, grid: Grid, arm: Array | None = None
) -> Periods:
    """Sort and check a period table, in which each person has one run of rows per arm."""
    if grid.dated:
        return _read_dated(table, start_col, stop_col, event_col, grid, arm)
    if DATED_COL in table.frame.columns:
        raise ValueError("These clones were censored at exact times, but the fit was to a period table. Refit it.")
    event = table.flags(event_col)
    clone = _clone_numbers(table, arm)
    if stop_col is not None and table.optional(start_col, "start"):
        is_sound, period, lived = _read_in_order(
            clone, table.numbers(start_col), table.numbers(stop_col), event, float(grid.length)
        )
        if is_sound:
            return WholePeriods(grid, np.arange(len(table)), Runs(clone), table.timeline, period, event, lived)
    return _sort_and_check(table, start_col, stop_col, event_col, grid, clone, event)


@kernel
def _read_in_order(clone: Array, start: Array, stop: Array, event: Array, length: float) -> tuple[bool, Array, Array]:
    """In one pass: whether the rows are sorted and without a fault, as cloning leaves them; their periods and
    shares.
    """
    period = np.empty(len(clone), np.int32)
    lived = np.empty(len(clone))
    is_sound = True
    for i in range(len(clone)):
        goes_on = i > 0 and clone[i] == clone[i - 1]
        period[i] = period[i - 1] + 1 if goes_on else 0
        share = (stop[i] - start[i]) / length
        lived[i] = 1.0 if share > 1 - GRID_TOLERANCE else share
        is_sound &= abs(start[i] / length - period[i]) <= GRID_TOLERANCE and 0 < share <= 1 + GRID_TOLERANCE
        if i > 0:
            is_sound &= (lived[i - 1] == 1 and not event[i - 1]) if goes_on else clone[i] > clone[i - 1]
    return is_sound, period, lived


def _sort_and_check(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, grid: Grid, clone: Array, event: Array
) -> WholePeriods:
    name = table.optional(start_col, "start") or stop_col
    split = (
        "If the rows are dated records, give CloneCensorTransformer a period_length, or PropensityWeighter if that "
        "makes the arms. If each row is one period of "
        "unequal length, such as a calendar month, number them in a column and set start_col to it, with "
        "stop_col=None. Otherwise put PeriodSplitter first."
    )
    if stop_col is None:
        position = table.counter(start_col) - grid.first
        lived = np.ones(len(table))
    else:
        start = table.numbers(start_col) if name == start_col else np.zeros(len(table))
        position = start / grid.length
        lived = (table.numbers(stop_col) - start) / grid.length
    table.reject(lived < 0, stop_col, "stop < start", "Correct the times; a row covers (start, stop].")
    table.reject(
        event & (lived == 0), event_col, "an event in an empty interval (stop equals start)",
        "Count the first day as day 1, so that stop > start, or drop those people.",
    )  # fmt: skip
    table.reject(lived == 0, stop_col, "an empty interval (stop equals start)", "Drop those rows.")
    period: Array = np.round(position)
    off_grid = (np.abs(position - period) > GRID_TOLERANCE) | (period < 0) | (lived > 1 + GRID_TOLERANCE)
    table.reject(off_grid, name, f"an interval off the common grid of {grid.length:g} from zero", split)

    rows = sort_order(clone, period)
    runs = Runs(clone[rows])
    period = period.astype(np.int32)[rows]
    lived = lived[rows]
    lived[lived > 1 - GRID_TOLERANCE] = 1.0
    step = period - runs.previous(period, -1)
    table.reject(
        step == 0, name, "a period that repeats or overlaps another of the same person",
        "Remove the duplicates, or check id_col.", rows,
    )  # fmt: skip
    table.reject(
        (step > 1) | (runs.previous(lived, 1.0) < 1), name, "a gap before it",
        "Everyone needs a row for each whole period from time zero until their follow-up ends.", rows,
    )  # fmt: skip
    check_terminal(table, event_col, event[rows], runs, rows)
    return WholePeriods(grid, rows, runs, table.timeline[rows], period, event[rows], lived)


def _clone_numbers(table: Table, arm: Array | None) -> Array:
    clone = table.timeline.astype(np.int64)
    return clone if arm is None else clone + arm * np.int64(table.n_timelines)


def _read_dated(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, grid: Grid, arm: Array | None
) -> DatedPeriods:
    start = table.numbers(start_col)
    stop = table.numbers(stop_col)
    event = table.flags(event_col)
    remedy = "Pass all the rows that CloneCensorTransformer returned, with their times unchanged."
    clone = _clone_numbers(table, arm)
    rows = sort_order(clone, start)
    timeline = table.timeline
    if (rows[1:] < rows[:-1]).any():
        start, stop, event, clone, timeline = (values[rows] for values in (start, stop, event, clone, timeline))
    runs = Runs(clone)
    period = grid.period_at(start)
    table.reject(stop < start, stop_col, "stop < start", remedy, rows)
    table.reject(event & (stop == start), event_col, "an event in an empty interval", OTHER_EVENT_COLUMN, rows)
    table.reject(stop > (period + 1) * grid.length + 2 * grid.slack, stop_col, "time in two periods", remedy, rows)
    apart = runs.is_first & (start != 0)
    differing = np.flatnonzero((start[1:] != stop[:-1]) & ~runs.is_first[1:])
    apart[differing + 1] = np.abs(start[differing + 1] - stop[differing]) > grid.slack
    table.reject(apart, start_col, "a gap before it, or overlaps the row before", remedy, rows)
    check_terminal(table, event_col, event, runs, rows)
    return DatedPeriods(grid, rows, runs, timeline, period, event, start, stop)
