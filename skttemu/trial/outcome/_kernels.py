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


@kernel
def mean_risk(cell_odds: Array, own_odds: Array, other_cell_odds: Array, other_own_odds: Array, share: Array) -> Array:
    """By arm and period. A hazard's odds against are those of its arm and period times those of its pattern and arm.

    The `other` pair is for competing causes, and is empty if there are none.
    """
    n_arms, n_periods = cell_odds.shape
    total = np.zeros((n_arms, n_periods))
    hazard = np.empty(n_periods)
    for pattern in np.flatnonzero(share):
        for arm in range(n_arms):
            odds = own_odds[pattern, min(arm, own_odds.shape[1] - 1)]
            for k in range(n_periods):
                hazard[k] = 1 / (1 + odds * cell_odds[arm, k])
            alive = share[pattern]
            for k in range(n_periods):
                total[arm, k] += alive * hazard[k]
                alive *= 1 - hazard[k]
                if len(other_own_odds):
                    other_odds = other_own_odds[pattern, min(arm, own_odds.shape[1] - 1)] * other_cell_odds[arm, k]
                    alive *= 1 - 1 / (1 + other_odds)
    for arm in range(n_arms):
        total[arm] = np.cumsum(total[arm])
    return total / share.sum()
