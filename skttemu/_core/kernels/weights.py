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
