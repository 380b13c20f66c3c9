"""What the splitters share: cutting rows, and keeping the outcome on the last piece."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._common.limits import check_rows
from skttemu._common.runs import Runs, expand
from skttemu._common.types import Array

from .frames import take_rows
from .table import Table


def like(times: Array, column: pd.Series, *, compact: bool = False) -> Array:
    """Whole times as integers if the user's were. A `compact` column has four bytes a row if theirs had no more."""
    if column.dtype.kind not in "iu":
        return times.astype(float, copy=False)
    is_narrow = compact and column.dtype.itemsize <= 4 and times.max() < 2**31
    whole = times.astype(np.int32 if is_narrow else np.int64)
    return whole if np.array_equal(whole, times) else times.astype(float, copy=False)


def end_columns(table: Table, frame: pd.DataFrame, end_cols: Sequence[str] | None) -> list[str]:
    names = [name for name in ["lost"] if name in frame.columns] if end_cols is None else as_list(end_cols)
    for name in names:
        table.flags(name)
    return ["event", *names]


def keep_at_end(result: pd.DataFrame, frame: pd.DataFrame, flags: list[str], source: Array, at_end: Array) -> None:
    """Give each piece its `source` row's flags and cause if it reaches that row's stop, else none."""
    for name in flags:
        happened = (frame[name] == 1).to_numpy(dtype=bool)[source] & at_end
        result[name] = happened if frame[name].dtype == bool else happened.astype(np.int8)
    if "cause" in frame.columns:
        cause = pd.Series(frame["cause"].array.take(source), index=result.index)
        result["cause"] = cause.where(at_end, 0) if cause.dtype.kind in "iu" else cause.where(at_end)


def pieces_of(frame: pd.DataFrame, flags: list[str], source: Array, start: Array, stop: Array) -> pd.DataFrame:
    """The table of pieces. Those of one `source` row are together and in order, and cover it."""
    result = take_rows(frame, source)
    result["start"] = like(start, frame["stop"])
    result["stop"] = like(stop, frame["stop"])
    keep_at_end(result, frame, flags, source, Runs(source).is_last)
    return result


def cut(
    start: Array, stop: Array, origin: Array, breaks: Array, precision: float = 0.0
) -> tuple[Array, Array, Array, Array]:
    """Cut rows where time - origin crosses the breaks.

    Returns each piece's row, start, stop and band: the number of breaks at or below its start.
    """
    # Without slack, an age such as 65 = 2005.1 - 1940.1 would leave a sliver in the wrong band.
    slack = max(precision, 1e-12) * (np.abs(start) + np.abs(stop) + np.abs(origin))
    first = np.searchsorted(breaks, start - origin + slack, side="right")
    last = np.maximum(np.searchsorted(breaks, stop - origin - slack, side="left"), first)
    check_rows("Cutting at these breaks", last - first + 1)
    row, step = expand(last - first + 1)
    band = first[row] + step
    edges = np.r_[-np.inf, breaks, np.inf]
    left = np.where(step == 0, start[row], origin[row] + edges[band])
    right = np.where(band == last[row], stop[row], origin[row] + edges[band + 1])
    return row, left, right, band
