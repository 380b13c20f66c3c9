"""Tables on one common grid of periods from time zero: a row per period, or dated rows cut at its ends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array

from .columns import DATED_COL
from .runs import Runs, Timelines, check_terminal, sort_order
from .table import OTHER_EVENT_COLUMN, Table

# In periods. Wide enough for times stored in single precision.
GRID_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Grid:
    """The length of a period, and the value of the start column in the first one."""

    length: float
    first: float = 0.0
    dated: bool = False  # whether rows are parts of periods, as when clones are censored at exact times

    @property
    def slack(self) -> float:
        """Times that are closer than this are one time."""
        return GRID_TOLERANCE * self.length

    def period_at(self, start: Array) -> Array:
        """The period, from 0, in which a row with this start lies."""
        position = start / self.length
        position += GRID_TOLERANCE
        return np.floor(position, out=position).astype(np.int32)

    def count(self, name: str, duration: Any, *, zero: bool = False) -> int:
        """A duration as a number of periods."""
        check_positive(name, duration, zero=zero)
        periods = duration / self.length
        if abs(periods - round(periods)) > GRID_TOLERANCE or (round(periods) == 0 and not zero):
            below = max(np.floor(periods), 1) * self.length
            raise ValueError(
                f"{name}={duration:g} does not fall on a period boundary: periods have length "
                f"{self.length:g}. Use a multiple of it, such as {below:g} or {below + self.length:g}."
            )
        return round(periods)

    def ends(self, n_periods: int) -> Array:
        return np.arange(1, n_periods + 1) * self.length

    def standardised(self, table: Table, names: Mapping[str, str | None], adds: Sequence[str] = ()) -> pd.DataFrame:
        """The table under standard names, with a start column."""
        frame = table.standardised(names, adds, self.first)
        if "start" not in frame.columns:
            frame["start"] = 0
        return frame


@dataclass
class Periods:
    """A period table in order of clone and period. `rows` holds the positions in the user's table."""

    grid: Grid
    rows: Array
    runs: Runs
    person: Array
    period: Array
    event: Array
    _lived: Array | None

    @property
    def lived(self) -> Array:
        """The share of its period that each row covers."""
        assert self._lived is not None
        return self._lived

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

    def reached(self, rows: Array) -> Array:
        """The share of its period that has passed as each of these sorted rows ends."""
        return self.lived[rows]

    @cached_property
    def opens_period(self) -> Array:
        """The first row that a clone has in each period."""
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


def time_step(grid: Grid, times: Array) -> float:
    """The resolution of the dates, such as one day: the longest step of which they are all multiples."""
    gaps = np.diff(np.unique(np.append([0.0, grid.length], pd.unique(times))))
    step, remainders = grid.length, gaps
    while (remainders > grid.slack).any():  # Euclid's algorithm
        step = remainders[remainders > grid.slack].min()
        remainders = np.abs(gaps - np.round(gaps / step) * step)
    return float(step)


def snap_to_grid(lines: Timelines, length: float) -> None:
    """If the rows all begin on the grid but for rounding, as months do in years to 4 decimals, put them on it."""
    later = pd.unique(lines.start[lines.start > 0])
    nearest = np.round(later / length) * length
    if not len(later) or np.array_equal(later, nearest):
        return
    for decimals in range(8):
        slack = 0.5 * 10.0**-decimals * (1 + 1e-6)
        if np.allclose(later, later.round(decimals), rtol=1e-12, atol=0):
            if slack < 0.1 * length and (np.abs(later - nearest) <= slack).all():
                for times in (lines.start, lines.stop):
                    nearest = np.round(times / length) * length
                    np.copyto(times, nearest, where=np.abs(times - nearest) <= slack)
            return


def find_grid(table: Table, start_col: str | None, stop_col: str | None) -> Grid:
    if DATED_COL in table.frame.columns:
        length = table.numbers(DATED_COL)
        table.reject(length != length[0], DATED_COL, "another length than the first row", "Clone everyone alike.")
        return Grid(float(length[0]), dated=True)
    if stop_col is None:
        return Grid(1.0, float(min(table.counter(start_col).min(), 1)))
    start = table.numbers(start_col) if table.optional(start_col, "start") else np.zeros(len(table))
    stop = table.numbers(stop_col)
    table.reject(stop < start, stop_col, "stop < start", "Correct the times; a row covers (start, stop].")
    # The commonest length among first rows that another row follows, so that a faulty row is
    # blamed and does not redefine the grid.
    later = start[start > 0]
    followed = np.isin(stop[start == 0], pd.unique(later))
    lengths = stop[start == 0][followed]
    if len(lengths):
        values, counts = np.unique(lengths, return_counts=True)
        return Grid(float(values[counts.argmax()]))
    return Grid(float((stop - start).max()) or 1.0)


def read_periods(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, grid: Grid, arm: Array | None = None
) -> Periods:
    """Sort and check a period table, in which each person has one run of rows per arm."""
    if grid.dated:
        return _read_dated(table, start_col, stop_col, event_col, grid, arm)
    if DATED_COL in table.frame.columns:
        raise ValueError("These clones were censored at exact times, but the fit was to a period table. Refit it.")
    event = table.flags(event_col)
    name = table.optional(start_col, "start") or stop_col
    split = (
        "If the rows are dated records, give CloneCensorTransformer a period_length. If each row is one period of "
        "unequal length, such as a calendar month, number them in a column and set start_col to it, with "
        "stop_col=None. Otherwise put PeriodSplitter first."
    )
    if stop_col is None:
        position, lived = table.counter(start_col) - grid.first, np.ones(len(table))
    else:
        start = table.numbers(start_col) if name == start_col else np.zeros(len(table))
        position, lived = start / grid.length, (table.numbers(stop_col) - start) / grid.length
    table.reject(lived < 0, stop_col, "stop < start", "Correct the times; a row covers (start, stop].")
    table.reject(
        event & (lived == 0), event_col, "an event in an empty interval (stop equals start)",
        "Count the first day as day 1, so that stop > start, or drop those people.",
    )  # fmt: skip
    table.reject(lived == 0, stop_col, "an empty interval (stop equals start)", "Drop those rows.")
    period: Array = np.round(position)
    off_grid = (np.abs(position - period) > GRID_TOLERANCE) | (period < 0) | (lived > 1 + GRID_TOLERANCE)
    table.reject(off_grid, name, f"an interval off the common grid of {grid.length:g} from zero", split)

    clone = _clone_numbers(table, arm)
    rows = sort_order(clone, period)
    runs = Runs(clone[rows])
    period, lived = period.astype(np.int32)[rows], lived[rows]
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
    return Periods(grid, rows, runs, table.person[rows], period, event[rows], lived)


def _clone_numbers(table: Table, arm: Array | None) -> Array:
    return table.person if arm is None else arm.astype(np.int64) * len(table.people) + table.person


def _read_dated(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, grid: Grid, arm: Array | None
) -> DatedPeriods:
    start, stop, event = table.numbers(start_col), table.numbers(stop_col), table.flags(event_col)
    remedy = "Pass all the rows that CloneCensorTransformer returned, with their times unchanged."
    clone = _clone_numbers(table, arm)
    rows = sort_order(clone, start)
    person = table.person
    if (rows[1:] < rows[:-1]).any():
        start, stop, event, clone, person = (values[rows] for values in (start, stop, event, clone, person))
    runs, period = Runs(clone), grid.period_at(start)
    table.reject(stop < start, stop_col, "stop < start", remedy, rows)
    table.reject(event & (stop == start), event_col, "an event in an empty interval", OTHER_EVENT_COLUMN, rows)
    table.reject(stop > (period + 1) * grid.length + 2 * grid.slack, stop_col, "time in two periods", remedy, rows)
    apart = runs.is_first & (start != 0)
    differing = np.flatnonzero((start[1:] != stop[:-1]) & ~runs.is_first[1:])
    apart[differing + 1] = np.abs(start[differing + 1] - stop[differing]) > grid.slack
    table.reject(apart, start_col, "a gap before it, or overlaps the row before", remedy, rows)
    check_terminal(table, event_col, event, runs, rows)
    return DatedPeriods(grid, rows, runs, person, period, event, None, start, stop)
