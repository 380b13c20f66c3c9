"""Sweeps over clones, each a run of rows. `clones` lists the runs to visit."""

import numpy as np

from ..types import Array
from . import kernel


@kernel
def cumulative_product(values: Array, bounds: Array, clones: Array) -> None:
    for clone in clones:
        product = 1.0
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            product *= values[i]
            values[i] = product


@kernel
def upper_tail(
    values: Array, weights: Array, bounds: Array, clones: Array, counts: Array, floor: float, accumulate: bool
) -> tuple[Array, Array, float]:
    """Among rows with weight: the values from `floor` up, how often each counts, and the count of all.

    With `accumulate` it takes the cumulative product on the way, which saves a pass through memory.
    """
    found, times = np.empty(len(values)), np.empty(len(values))
    size, total = 0, 0.0
    for clone in clones:
        rows, product = 0, 1.0
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            if accumulate:
                product *= values[i]
                values[i] = product
            rows += weights[i] > 0
            if values[i] >= floor and weights[i] > 0:
                found[size], times[size] = values[i], counts[clone]
                size += 1
        total += rows * counts[clone]
    return found[:size], times[:size], total


@kernel
def cap_and_scale(values: Array, weights: Array, bounds: Array, clones: Array, cap: float) -> None:
    for clone in clones:
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            values[i] = min(values[i], cap) * weights[i] if weights[i] > 0 else 0.0


@kernel
def sum_into_cells(weights: Array, bounds: Array, clones: Array, counts: Array, first_cell: Array, size: int) -> Array:
    """Totals by cell, where a clone's rows fall in consecutive cells from `first_cell`."""
    totals = np.zeros(size)
    for clone in clones:
        first, count, cell = np.uint64(bounds[clone]), counts[clone], np.uint64(first_cell[clone])
        for k in range(np.uint64(bounds[clone + 1]) - first):
            totals[cell + k] += count * weights[first + k]
    return totals
