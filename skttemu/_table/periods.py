"""Tables on one common grid of periods from time zero: a row per period, or dated rows cut at its ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.runs import Runs, sort_order
from skttemu._common.types import Array

from .columns import DATED_COL
from .grid import GRID_TOLERANCE, Grid
from .table import OTHER_EVENT_COLUMN, SPLIT_PEOPLE, Table
from .timelines import check_terminal


@dataclass
class Periods:
    """Rows on a grid, in order of clone and time. `rows` holds their positions in the user's table.

    A period table has a row for each period, and only a clone's last row may end early. Dated rows may be several to a
    period, and the one on which a clone deviates has no length. A position is repeated if its row was cut in pieces.
    """

    grid: Grid
    rows: Array
    runs: Runs
    timeline: Array
    period: Array
    event: Array
    start: Array
    stop: Array

    def reached(self, rows: Array) -> Array:
        """The share of its period that has passed as each of these sorted rows ends."""
        share = self.stop[rows] / self.grid.length - self.period[rows]
        return np.where(share > 1 - GRID_TOLERANCE, 1.0, share)

    def period_ends(self, last_period: int | None = None) -> Array:
        """The grid's ends; the last one earlier if a horizon cuts it short for everyone."""
        last_period = int(self.period.max() if last_period is None else last_period)
        ends = self.grid.ends(last_period + 1)
        rows = np.flatnonzero(self.period == last_period)
        reached = self.reached(rows)
        # One person who is followed longest is no sign of a horizon. Several who stop together are.
        censored_last = rows[(reached == reached.max()) & ~self.event[rows]]
        whose = self.timeline[censored_last]
        if reached.max() > 0 and (whose != whose[:1]).any():
            ends[-1] -= (1 - reached.max()) * self.grid.length
        return ends.round(12)

    def counted_until(self, rows: Array | slice) -> Array:
        """The time up to which these rows count as at risk. In a period table, part of a period counts as all of it."""
        return self.stop[rows] if self.grid.dated else (self.period[rows] + 1) * self.grid.length

    @cached_property
    def exposure(self) -> Array:
        """The time at risk that each row counts for."""
        if self.grid.dated:
            return as_bytes_if_exact(self.stop - self.start)
        return as_bytes_if_exact(np.array([self.grid.length], float)).repeat(len(self.rows))

    @cached_property
    def opens_period(self) -> Array:
        """The first row that a clone has in each period."""
        return self.runs.is_first | (self.period != np.roll(self.period, 1))

    @cached_property
    def in_order(self) -> bool:
        return bool((self.rows[1:] > self.rows[:-1]).all())

    def unsort(self, values: Array) -> Array:
        """Sorted values, back in the table's order. A row that was cut gets that of its last piece."""
        if self.in_order:
            return values
        result = np.empty(self.rows.max() + 1, values.dtype)
        result[self.rows] = values
        return result

    def sort(self, values: Array) -> Array:
        """Values in the table's order, sorted. The result may be the same array."""
        return values if self.in_order else values[self.rows]

    def cut(self, rows: Array, times: Array) -> tuple["Periods", Array]:
        """Cut these sorted rows at these times within them, both in order. Also gives the row that each piece is of."""
        source = np.repeat(np.arange(len(self.rows)), 1 + np.bincount(rows, minlength=len(self.rows)))
        later = rows + np.arange(1, len(rows) + 1)  # the pieces that begin at a cut
        start, stop, event = self.start[source], self.stop[source], self.event[source]
        start[later] = stop[later - 1] = times
        event[later - 1] = False
        runs = Runs(self.runs.spread(np.arange(len(self.runs)))[source])
        kept = self.rows[source], runs, self.timeline[source], self.period[source]
        return Periods(self.grid, *kept, event, start, stop), source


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
        start, stop = table.numbers(start_col), table.numbers(stop_col)
        is_sound, period = _put_on_grid(clone, start, stop, event, float(grid.length))
        if is_sound:
            return Periods(grid, np.arange(len(table)), Runs(clone), table.timeline, period, event, start, stop)
    return _sort_and_check(table, start_col, stop_col, event_col, grid, clone, event)


@kernel
def _put_on_grid(clone: Array, start: Array, stop: Array, event: Array, length: float) -> tuple[bool, Array]:
    """In one pass: whether the rows are sorted and without a fault, as cloning leaves them, and their periods.

    `start` and `stop` are cleared of rounding errors, in place.
    """
    period = np.empty(len(clone), np.int32)
    is_sound = was_whole = True
    per_period = 1 / length
    for i in range(len(clone)):
        goes_on = i > 0 and clone[i] == clone[i - 1]
        period[i] = period[i - 1] + 1 if goes_on else 0
        share = (stop[i] - start[i]) * per_period
        is_sound &= abs(start[i] * per_period - period[i]) <= GRID_TOLERANCE and 0 < share <= 1 + GRID_TOLERANCE
        if i > 0:
            is_sound &= (was_whole and not event[i - 1]) if goes_on else clone[i] > clone[i - 1]
        was_whole = share > 1 - GRID_TOLERANCE
        start[i] = period[i] * length
        stop[i] = (period[i] + 1) * length if was_whole else stop[i]
    return is_sound, period


def _sort_and_check(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, grid: Grid, clone: Array, event: Array
) -> Periods:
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
        "Everyone needs a row for each whole period from time zero until their follow-up ends." + SPLIT_PEOPLE, rows,
    )  # fmt: skip
    check_terminal(table, event_col, event[rows], runs, rows)
    times = period * grid.length, (period + lived) * grid.length
    return Periods(grid, rows, runs, table.timeline[rows], period, event[rows], *times)


def _clone_numbers(table: Table, arm: Array | None) -> Array:
    if arm is None:
        return table.timeline
    kind = np.int32 if (int(arm.max()) + 1) * table.n_timelines < 2**31 else np.int64
    return table.timeline + np.multiply(arm, table.n_timelines, dtype=kind)


def _read_dated(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, grid: Grid, arm: Array | None
) -> Periods:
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
    rows = rows.astype(np.int32) if len(rows) < 2**30 else rows
    return Periods(grid, rows, runs, timeline, period, event, start, stop)
