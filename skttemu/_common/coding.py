"""A column's values as codes, and its times with rounding errors removed."""

from typing import Any

import numpy as np
import pandas as pd

from .compiling import sweep
from .indexing import examples, look_up, occurs
from .runs import Runs
from .types import Array

_SAMPLE = 4096
_MOST_SPARSE = 4  # possible whole numbers for each row, up to which a table of them all is quicker than hashing


def encode(values: pd.Series) -> tuple[Array, pd.Index]:
    """Codes (-1 for missing) and the levels in use: in category order, else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return without_unused(values.cat.codes.to_numpy().astype(np.int32), values.cat.categories)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        array = values.to_numpy()
        if array.itemsize > 1 and _come_in_runs(array):  # as ids do; only the first of each run needs looking up
            runs = Runs(array)
            codes, levels = encode(pd.Series(array[runs.first]))
            return runs.spread(codes), levels
        low, high = array.min(), array.max()
        if int(high) - int(low) < min(_MOST_SPARSE * len(array), 2**31 - 1):
            return _counted(array, low, high)
    codes, levels = factorise(values)
    if levels.dtype == object and levels.is_monotonic_increasing:
        return codes.astype(np.int32), levels
    try:
        order = levels.argsort()
    except TypeError:  # labels of several types
        order = np.argsort([f"{type(level).__name__}:{level!r}" for level in levels])
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return look_up(rank, codes), levels[order]


def _come_in_runs(values: Array) -> bool:
    sample = values[:_SAMPLE]
    return len(values) > _SAMPLE and int(np.count_nonzero(sample[1:] != sample[:-1])) * 4 < _SAMPLE


def _counted(values: Array, low: Any, high: Any) -> tuple[Array, pd.Index]:
    """`encode` for whole numbers in a short range, which need no hashing and no sorting."""
    above_lowest = np.subtract(values, low, dtype=np.int32 if values.itemsize < 4 else np.intp, casting="unsafe")
    codes, used = without_gaps(above_lowest, int(high) - int(low) + 1)
    return codes, pd.Index(used.astype(values.dtype) + low)


def without_unused(codes: Array, categories: pd.Index | Array) -> tuple[Array, Any]:
    """The codes and categories that are left when those that no row has are taken out."""
    codes, used = without_gaps(codes, len(categories))
    return codes, categories if len(used) == len(categories) else categories[used]


def without_gaps(codes: Array, size: int | None = None) -> tuple[Array, Array]:
    """Codes below `size`, numbered afresh in the same order, and the old ones that occur. A missing one stays -1."""
    size = int(codes.max()) + 1 if size is None else size
    # A sample usually shows that all are in use. The last place takes the missing values.
    is_used = occurs(codes[:: max(len(codes) // _SAMPLE, 1)], size + 1)[:-1]
    if not is_used.all():
        is_used = occurs(codes, size + 1)[:-1]
    used = np.flatnonzero(is_used)
    if len(used) == size:
        return codes.astype(np.int32, copy=False), used
    renumber = np.full(size + 1, -1, np.int32)
    renumber[used] = np.arange(len(used), dtype=np.int32)
    return look_up(renumber, codes), used


# As in R's survival package: times closer than this, relative to their mean size, are one time.
TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


@sweep
def are_whole(values: Array) -> bool:
    n_broken = 0
    for i in range(len(values)):
        n_broken += values[i] != np.floor(values[i])
    return n_broken == 0


def are_written_dates(times: Array) -> bool:
    """Whether all look like yyyymmdd, or all like yyyymm."""
    if not (times[:1000] > 180_000).any() and not np.isnan(times[:1000]).all():  # most tables need no more
        return False
    distinct = np.unique(times[~np.isnan(times)])
    has_days = bool((distinct > 10**7).all())
    months, days = np.divmod(distinct, 100) if has_days else (distinct, 1)
    years, months = np.divmod(months, 100)
    is_date = (years >= 1800) & (years <= 2200) & np.isin(months, range(1, 13)) & np.isin(days, range(1, 32))
    return len(distinct) > (0 if has_days else 2) and bool(is_date.all())


def merge_close(values: Array, precision: float = 0.0) -> Array:
    """Times that differ only by rounding, replaced by the smallest of them. `precision` is `Table.precision`."""
    if are_whole(values):
        return values
    distinct, inverse = np.unique(values, return_inverse=True)
    finite = np.abs(distinct[np.isfinite(distinct)])
    apart = np.r_[
        True, np.diff(distinct) > np.maximum(TIE_TOLERANCE * finite.mean(), 1.5 * precision * np.abs(distinct[1:]))
    ]
    return distinct[apart][np.cumsum(apart) - 1][inverse]


def ranked(times: Array) -> tuple[Array, Array]:
    """Each one's place among the distinct times, and those in order. Whole days are counted, and need no hashing."""
    if not len(times) or not are_whole(times) or not np.ptp(times) < min(len(times), 2**31):
        return pd.factorize(times, sort=True)
    earliest = times.min()
    day = np.subtract(times, earliest, out=np.empty(len(times), np.int32), casting="unsafe")
    rank, distinct = without_gaps(day)
    return rank, distinct + earliest


def array_of(values: pd.Series) -> Any:
    """A column's own array: NumPy's where that has its type, since pandas' wrapper around one is slow."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def is_all_finite(values: Any) -> bool:
    """A quick proof that a column holds plain, finite numbers. False proves nothing."""
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "biuf":
        return False
    if values.dtype.kind != "f":
        return True
    with np.errstate(all="ignore"):  # one sum reads the memory once, and any NaN or infinity spoils it
        return bool(np.isfinite(np.asarray(values).sum()))


def factorise(values: pd.Series, **options: Any) -> tuple[Array, pd.Index]:
    """As `pandas.factorize`, but quick for text whose rows share their objects, which their addresses tell."""
    if values.dtype != object or len(values) < _SAMPLE:
        return pd.factorize(values, **options)
    array = np.ascontiguousarray(values.to_numpy())
    addresses = np.frombuffer(array, np.intp)
    sample = addresses[:_SAMPLE]
    n_runs = np.count_nonzero(np.diff(sample)) + 1
    if 2 * len(np.unique(sample)) < n_runs:  # a few objects recur, as codes do; ids come in runs instead
        objects, seen = pd.factorize(addresses, size_hint=_SAMPLE)
        codes, distinct = pd.factorize(values.iloc[examples(objects)], **options)
        return objects if np.array_equal(codes, np.arange(len(seen))) else codes.take(objects), distinct
    compared = addresses if n_runs < _SAMPLE else array
    try:
        first = np.flatnonzero(np.append(True, compared[1:] != compared[:-1]))
    except (TypeError, ValueError):  # pandas' NA cannot be compared
        return pd.factorize(values, **options)
    codes, distinct = pd.factorize(values.iloc[first], **options)
    return np.repeat(codes, np.diff(first, append=len(array))), distinct
