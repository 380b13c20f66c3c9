"""Sweeps over a block design. The first ten arguments are `BlockDesign.arrays`."""

import numpy as np

from ..types import Array
from . import kernel


@kernel
def logistic_parts(eta: Array, y: Array, weights: Array) -> tuple[float, Array, Array]:
    """The log likelihood, and each row's weighted residual and variance."""
    residual, variance = np.zeros(len(eta)), np.zeros(len(eta))
    total = 0.0
    for i in range(len(eta)):
        if weights[i] > 0:
            small = np.exp(-abs(eta[i]))
            likely = 1 / (1 + small)
            p, q = (likely, small * likely) if eta[i] > 0 else (small * likely, likely)
            wrong = 1 - y[i] if eta[i] > 0 else y[i]
            total -= weights[i] * (wrong * abs(eta[i]) + np.log1p(small))
            residual[i] = weights[i] * (y[i] * q - (1 - y[i]) * p)
            variance[i] = weights[i] * p * q
    return total, residual, variance


@kernel
def gram(
    bounds: Array, person_ptr: Array, person_col: Array, person_val: Array,
    cell: Array, cell_ptr: Array, cell_col: Array, cell_val: Array,
    dense_col: Array, dense: Array, weights: Array, width: int,
) -> Array:  # fmt: skip
    within, between = np.zeros((width, width)), np.zeros((width, width))
    cell_weight = np.zeros(len(cell_ptr) - 1)
    varying = np.zeros(width)
    for person in range(len(bounds) - 1):
        total = 0.0
        for i in range(bounds[person], bounds[person + 1]):
            w = weights[i]
            if w == 0:
                continue
            total += w
            cell_weight[cell[i]] += w
            for k in range(cell_ptr[cell[i]], cell_ptr[cell[i] + 1]):
                varying[cell_col[k]] += w * cell_val[k]
            for a in range(len(dense_col)):
                value = w * dense[i, a]
                varying[dense_col[a]] += value
                for b in range(len(dense_col)):
                    within[dense_col[a], dense_col[b]] += value * dense[i, b]
                for k in range(cell_ptr[cell[i]], cell_ptr[cell[i] + 1]):
                    between[dense_col[a], cell_col[k]] += value * cell_val[k]
        if total == 0:
            continue
        for k in range(person_ptr[person], person_ptr[person + 1]):
            a, value = person_col[k], person_val[k]
            for m in range(person_ptr[person], person_ptr[person + 1]):
                within[a, person_col[m]] += total * value * person_val[m]
            for b in range(width):
                between[a, b] += value * varying[b]
        for b in range(width):
            varying[b] = 0.0
    for c in range(len(cell_weight)):
        for k in range(cell_ptr[c], cell_ptr[c + 1]):
            for m in range(cell_ptr[c], cell_ptr[c + 1]):
                within[cell_col[k], cell_col[m]] += cell_weight[c] * cell_val[k] * cell_val[m]
    for a in range(width):
        for b in range(width):
            within[a, b] += between[a, b] + between[b, a]
    return within


@kernel
def sums_by(
    bounds: Array, person_ptr: Array, person_col: Array, person_val: Array,
    cell: Array, cell_ptr: Array, cell_col: Array, cell_val: Array,
    dense_col: Array, dense: Array, values: Array, group: Array, n_groups: int, width: int,
) -> Array:  # fmt: skip
    result = np.zeros((n_groups, width))
    for person in range(len(bounds) - 1):
        g, total = group[person], 0.0
        for i in range(bounds[person], bounds[person + 1]):
            total += values[i]
            for k in range(cell_ptr[cell[i]], cell_ptr[cell[i] + 1]):
                result[g, cell_col[k]] += values[i] * cell_val[k]
            for a in range(len(dense_col)):
                result[g, dense_col[a]] += values[i] * dense[i, a]
        for k in range(person_ptr[person], person_ptr[person + 1]):
            result[g, person_col[k]] += total * person_val[k]
    return result


@kernel
def _odds_against(ptr: Array, col: Array, val: Array, row: int, coef: Array) -> float:
    eta = 0.0
    for k in range(ptr[row], ptr[row + 1]):
        eta += val[k] * coef[col[k]]
    # The bound keeps a product of three factors finite.
    return np.exp(-min(max(eta, -230.0), 230.0))


@kernel
def _dense_odds_against(dense: Array, row: int, dense_coef: Array) -> float:
    eta = 0.0
    for a in range(len(dense_coef)):
        eta += dense[row, a] * dense_coef[a]
    return np.exp(-min(max(eta, -230.0), 230.0))


@kernel
def logistic_gradient(
    bounds: Array, person_ptr: Array, person_col: Array, person_val: Array,
    cell: Array, cell_ptr: Array, cell_col: Array, cell_val: Array,
    dense_col: Array, dense: Array, coef: Array, y: Array, weights: Array, people: Array, counts: Array,
) -> Array:  # fmt: skip
    """One sweep over the drawn `people`. Odds multiply across blocks, so discrete rows need no exp."""
    n_cells = len(cell_ptr) - 1
    cells = np.zeros((n_cells, 2))  # odds against, and summed residual, side by side in the cache
    for c in range(n_cells):
        cells[c, 0] = _odds_against(cell_ptr, cell_col, cell_val, c, coef)
    gradient, dense_gradient, dense_coef = np.zeros(len(coef)), np.zeros(len(dense_col)), coef[dense_col]
    simple = len(dense_col) == 0 and len(weights) == 0
    for person in people:
        odds = _odds_against(person_ptr, person_col, person_val, person, coef)
        count, total = counts[person], 0.0
        first, end = np.uint64(bounds[person]), np.uint64(bounds[person + 1])
        if simple:
            for i in range(first, end):
                residual = count * (y[i] - 1 / (1 + odds * cells[cell[i], 0]))
                cells[cell[i], 1] += residual
                total += residual
        else:
            for i in range(first, end):
                row_odds = odds * cells[cell[i], 0]
                if len(dense_col):
                    row_odds *= _dense_odds_against(dense, i, dense_coef)
                residual = count * (y[i] - 1 / (1 + row_odds))
                if len(weights):
                    residual *= weights[i]
                cells[cell[i], 1] += residual
                total += residual
                for a in range(len(dense_col)):
                    dense_gradient[a] += residual * dense[i, a]
        for k in range(person_ptr[person], person_ptr[person + 1]):
            gradient[person_col[k]] += total * person_val[k]
    for c in range(n_cells):
        for k in range(cell_ptr[c], cell_ptr[c + 1]):
            gradient[cell_col[k]] += cells[c, 1] * cell_val[k]
    for a in range(len(dense_col)):
        gradient[dense_col[a]] += dense_gradient[a]
    return gradient


@kernel
def apply_probabilities(
    bounds: Array, person_ptr: Array, person_col: Array, person_val: Array,
    cell: Array, cell_ptr: Array, cell_col: Array, cell_val: Array,
    dense_col: Array, dense: Array, coef: Array, people: Array, target: Array, divide: bool, out: Array,
) -> None:  # fmt: skip
    """Divide or multiply `out[target]` by each row's fitted probability."""
    cell_odds = np.empty(len(cell_ptr) - 1)
    for c in range(len(cell_odds)):
        cell_odds[c] = _odds_against(cell_ptr, cell_col, cell_val, c, coef)
    dense_coef = coef[dense_col]
    for person in people:
        odds = _odds_against(person_ptr, person_col, person_val, person, coef)
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            row_odds = odds * cell_odds[cell[i]]
            if len(dense_col):
                row_odds *= _dense_odds_against(dense, i, dense_coef)
            out[target[i]] *= 1 + row_odds if divide else 1 / (1 + row_odds)
