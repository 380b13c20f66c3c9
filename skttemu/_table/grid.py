"""The common grid of periods from time zero."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array

from .columns import DATED_COL
from .table import Table
from .timelines import Timelines

# In periods. Wide enough for times stored in single precision.
GRID_TOLERANCE = 1e-5
_ENOUGH_ROWS = 100_000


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

    def check_can_cut(self, name: str, time: float) -> None:
        """Dated rows can be cut at any time, and a period table between its periods."""
        if not self.dated:
            self.count(name, time, zero=True)

    def ends(self, n_periods: int) -> Array:
        return np.arange(1, n_periods + 1) * self.length

    def standardised(self, table: Table, names: Mapping[str, str | None], adds: Sequence[str] = ()) -> pd.DataFrame:
        """The table under standard names, with a start column."""
        frame = table.standardised(names, adds, self.first)
        if "start" not in frame.columns:
            frame["start"] = 0
        return frame


def time_step(grid: Grid, times: Array) -> float:
    """The resolution of the dates, such as one day: the longest step of which they are all multiples."""
    gaps = np.diff(np.unique(np.append([0.0, grid.length], pd.unique(times))))
    step = grid.length
    remainders = gaps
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
    if len(table) > _ENOUGH_ROWS:
        # The first rows nearly always tell. Every row is checked against the grid afterwards.
        with suppress(ValueError):  # the whole table then gives the error, with the right count
            usual = _commonest_length(*_times(Table(table.frame.iloc[:_ENOUGH_ROWS], None), start_col, stop_col))
            if usual:
                return Grid(usual)
    start, stop = _times(table, start_col, stop_col)
    return Grid(_commonest_length(start, stop) or float((stop - start).max()) or 1.0)


def _times(table: Table, start_col: str | None, stop_col: str) -> tuple[Array, Array]:
    start = table.numbers(start_col) if table.optional(start_col, "start") else np.zeros(len(table))
    stop = table.numbers(stop_col)
    table.reject(stop < start, stop_col, "stop < start", "Correct the times; a row covers (start, stop].")
    return start, stop


def _commonest_length(start: Array, stop: Array) -> float | None:
    """Among first rows that another row follows, so that a faulty row is blamed and does not redefine the grid."""
    first_stops = stop[start == 0]
    lengths, counts = np.unique(first_stops[np.isin(first_stops, pd.unique(start[start > 0]))], return_counts=True)
    return float(lengths[counts.argmax()]) if len(lengths) else None
