"""A column's values as codes, and its times with rounding errors removed."""

import numpy as np
import pandas as pd

from .types import Array


def encode(values: pd.Series) -> tuple[Array, pd.Index]:
    """Codes (-1 for missing) and the levels in use: in category order, else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.cat.codes.to_numpy()
        used = np.zeros(len(values.cat.categories) + 1, bool)
        used[codes] = True
        used = used[:-1]
        if used.all():
            return codes.astype(np.int32), values.cat.categories
        renumber = np.append(np.cumsum(used) - 1, -1).astype(np.int32)
        return renumber[codes], values.cat.categories[used]
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        array = values.to_numpy()
        # Ids come in runs, so only the first of each run needs looking up.
        first = np.append(0, np.flatnonzero(array[1:] != array[:-1]) + 1)
        if len(first) * 4 < len(array):
            codes, levels = encode(values.take(first))
            return np.repeat(codes, np.diff(first, append=len(array))), levels
    codes, levels = pd.factorize(values)
    try:
        order = levels.argsort()
    except TypeError:
        order = np.argsort([f"{type(level).__name__}:{level!r}" for level in levels])
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return rank[codes], levels[order]


# As in R's survival package: times closer than this, relative to their mean size, are one time.
TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


def merge_close(values: Array, precision: float = 0.0) -> Array:
    """Times that differ only by rounding, replaced by the smallest of them. `precision` is `Table.precision`."""
    if np.array_equal(values, np.round(values)):
        return values
    distinct, inverse = np.unique(values, return_inverse=True)
    finite = np.abs(distinct[np.isfinite(distinct)])
    apart = np.r_[
        True, np.diff(distinct) > np.maximum(TIE_TOLERANCE * finite.mean(), 1.5 * precision * np.abs(distinct[1:]))
    ]
    return distinct[apart][np.cumsum(apart) - 1][inverse]
