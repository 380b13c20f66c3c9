"""Period tables: interval tables on one common grid from time zero."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .runs import Runs, check_terminal, sort_order
from .table import Table, check_positive
from .types import Array

# In periods. Wide enough for times stored in single precision.
GRID_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Grid:
    """The length of a period, and the value of the start column in the first one."""

    length: float
    first: float = 0.0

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
        """The table under standard names. A period counter stays, beside the start and stop made from it."""
        start_col = names["start_col"]
        if names["stop_col"] is not None:
            frame = table.standardised(names, adds)
            if "start" not in frame.columns:
                frame["start"] = 0
            return frame
        others = {option: name for option, name in names.items() if option != "start_col"}
        frame = table.standardised(others, adds if start_col == "start" else [*adds, "start"])
        frame["start"] = (table.counter(start_col) - self.first).astype(np.int64)
        frame["stop"] = frame["start"] + 1
        return frame


@dataclass
class Periods:
    """A period table in order of clone and period. `rows` holds the positions in the user's table."""

    grid: Grid
    rows: Array
    runs: Runs
    person: Array
    period: Array
    lived: Array  # the share of its period that a row covers
    event: Array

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


def find_grid(table: Table, start_col: str | None, stop_col: str | None) -> Grid:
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
    event = table.flags(event_col)
    name = table.optional(start_col, "start") or stop_col
    split = "Put PeriodSplitter first to make a period table."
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

    clone = table.person if arm is None else arm.astype(np.int64) * len(table.people) + table.person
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
    return Periods(grid, rows, runs, table.person[rows], period, lived, event[rows])
