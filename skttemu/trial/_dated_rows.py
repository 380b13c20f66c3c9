"""Dated records, cut so that each row lies within one period."""

import numpy as np

from skttemu._common.limits import check_pieces, check_rows
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.grid import GRID_TOLERANCE, Grid
from skttemu._table.periods import Periods
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines


def cut_at_period_ends(table: Table, lines: Timelines, grid: Grid, horizon: float) -> Periods:
    """The pieces up to the horizon. In the result, `rows` repeats the position of a row that has several."""
    stop = np.where(lines.stop > horizon + grid.slack, horizon, lines.stop)
    check_rows(f"period_length={grid.length:g}", np.ceil(np.maximum(stop - lines.start, 0) / grid.length))
    check_pieces(f"period_length={grid.length:g}", stop.max() / grid.length)
    first = grid.period_at(np.minimum(lines.start, horizon))
    end = np.ceil(stop / grid.length - GRID_TOLERANCE).astype(np.int64)
    within = (lines.start < horizon - grid.slack) | (lines.stop <= horizon)
    n_pieces = np.maximum(end - first, 1) * within
    first_piece = np.cumsum(n_pieces) - n_pieces
    period = np.repeat((first - first_piece).astype(np.int32), n_pieces)
    period += np.arange(len(period), dtype=np.int32)
    # A row's first piece keeps its start, and its last piece its stop and event.
    opening = first_piece[within]
    closing = (first_piece + n_pieces - 1)[within]
    piece_start = period * grid.length
    piece_stop = (period + 1) * grid.length
    event = np.zeros(len(period), bool)
    piece_start[opening] = lines.start[within]
    piece_stop[closing] = stop[within]
    event[closing] = (lines.event & (stop == lines.stop))[within]
    timeline = np.repeat(table.timeline[lines.rows], n_pieces)
    rows = np.repeat(lines.rows, n_pieces)
    return Periods(grid, rows, Runs(timeline), timeline, period, event, piece_start, piece_stop)


def cut_at_ticks(pieces: Periods, origin: Array) -> Periods:
    """Cut each piece where a whole number of periods has passed since its `origin`, which is NaN for none."""
    grid = pieces.grid
    timed = np.flatnonzero(~np.isnan(origin))
    origin = origin[timed]
    # No piece is longer than a period, so it holds one such time at most.
    following = origin + (grid.period_at(pieces.start[timed] - origin) + 1) * grid.length
    inside = following < pieces.stop[timed] - grid.slack
    return pieces.cut(timed[inside], following[inside])[0] if inside.any() else pieces
