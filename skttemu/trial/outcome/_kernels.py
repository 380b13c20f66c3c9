"""Sweeps over clones, each a run of rows. `clones` lists the runs to visit."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def sum_into_cells(weights: Array, bounds: Array, clones: Array, counts: Array, first_cell: Array, size: int) -> Array:
    """Totals by cell, where a clone's rows fall in consecutive cells from `first_cell`."""
    totals = np.zeros(size)
    for clone in clones:
        first = np.uint64(bounds[clone])
        count = counts[clone]
        cell = np.uint64(first_cell[clone])
        for k in range(np.uint64(bounds[clone + 1]) - first):
            totals[cell + k] += count * weights[first + k]
    return totals


@kernel
def small_logistic(matrix: Array, y: Array, weights: Array, start: Array, tolerance: float) -> tuple[Array, bool]:
    """Plain Newton steps on a few dense rows. It gives up at any sign of aliasing, separation or divergence."""
    coef = start.copy()
    width = len(start)
    for _ in range(12):
        system = np.zeros((width, width + 1))  # the information, with the gradient as its last column
        for i in range(len(y)):
            p = 1 / (1 + np.exp(-np.sum(matrix[i] * coef)))
            for a in range(width):
                if matrix[i, a] != 0:
                    system[a, width] += weights[i] * (y[i] - p) * matrix[i, a]
                    for b in range(width):
                        system[a, b] += weights[i] * p * (1 - p) * matrix[i, a] * matrix[i, b]
        original = system.copy()
        for a in range(width):
            if not system[a, a] > 1e-8 * original[a, a]:
                return coef, False
            for b in range(width):
                if b != a and system[b, a] != 0:
                    ratio = system[b, a] / system[a, a]
                    for k in range(a, width + 1):
                        system[b, k] -= ratio * system[a, k]
        decrement = largest = 0.0
        for a in range(width):
            step = system[a, width] / system[a, a]
            coef[a] += step
            decrement += step * original[a, width]
            largest = max(largest, abs(step))
        if decrement < tolerance and largest < 1e-4:
            return coef, True
    return coef, False
