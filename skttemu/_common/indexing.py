"""Indexing long arrays with narrow codes, which NumPy would first widen to eight bytes each."""

from functools import partial

import numpy as np

from .compiling import is_worth_compiling, kernel
from .types import Array


def look_up(values: Array, codes: Array) -> Array:
    """`values[codes]`, for flat arrays."""
    if not is_worth_compiling(len(codes)) or values.dtype.kind not in "biufmM" or values.dtype.itemsize > 8:
        return values[codes]
    result = np.empty(len(codes), values.dtype)
    bits = f"u{values.itemsize}"  # one compiled loop then serves all types of a size
    _copy_at(np.ascontiguousarray(values).view(bits), np.ascontiguousarray(codes), result.view(bits))
    return result


def occurs(codes: Array, size: int) -> Array:
    """For each number below `size`, whether it is among the codes. As in any index, -1 is the last."""
    found = np.zeros(size, bool)
    if not is_worth_compiling(len(codes)):
        found[codes] = True
    else:
        _mark(np.ascontiguousarray(codes), found)
    return found


def examples(codes: Array) -> Array:
    """For each number up to the highest code, the last row that has it, or 0."""
    rows = np.zeros(int(codes.max()) + 1, np.intp)
    if not is_worth_compiling(len(codes)):
        rows[codes] = np.arange(len(codes))
    else:
        _note_rows(np.ascontiguousarray(codes), rows)
    return rows


@partial(kernel, boundscheck=True)
def _note_rows(codes: Array, rows: Array) -> None:
    for i in range(len(codes)):
        rows[codes[i]] = i


@partial(kernel, boundscheck=True)
def _copy_at(values: Array, codes: Array, out: Array) -> None:
    for i in range(len(codes)):
        out[i] = values[codes[i]]


@partial(kernel, boundscheck=True)
def _mark(codes: Array, found: Array) -> None:
    for i in range(len(codes)):
        found[codes[i]] = True
