"""Sweeps over clones, each a run of rows. `clones` lists the runs to visit."""

import numpy as np

from ..types import Array
from . import kernel


@kernel
def sum_into_cells(weights: Array, bounds: Array, clones: Array, counts: Array, first_cell: Array, size: int) -> Array:
    """Totals by cell, where a clone's rows fall in consecutive cells from `first_cell`."""
    totals = np.zeros(size)
    for clone in clones:
        first, count, cell = np.uint64(bounds[clone]), counts[clone], np.uint64(first_cell[clone])
        for k in range(np.uint64(bounds[clone + 1]) - first):
            totals[cell + k] += count * weights[first + k]
    return totals


@kernel
def sum_time_into_cells(
    weights: Array,
    time: Array,
    period: Array,
    bounds: Array,
    clones: Array,
    counts: Array,
    first_cell: Array,
    size: int,
) -> Array:
    """Weighted person-time by cell, where a clone may have several rows in the cell of a period."""
    totals = np.zeros(size)
    for clone in clones:
        count, cell = counts[clone], np.uint64(first_cell[clone])
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            totals[cell + np.uint64(period[i])] += count * weights[i] * time[i]
    return totals
