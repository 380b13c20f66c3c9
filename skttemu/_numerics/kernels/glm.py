"""Sweeps over a block design. The first ten arguments are `BlockDesign.arrays`."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def logistic_parts(eta: Array, y: Array, weights: Array) -> tuple[float, Array, Array]:
    """The log likelihood, and each row's weighted residual and variance."""
    residual = np.zeros(len(eta))
    variance = np.zeros(len(eta))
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
    within = np.zeros((width, width))
    between = np.zeros((width, width))
    cell_weight = np.zeros(len(cell_ptr) - 1)
    varying = np.zeros(width)
    any_varying = len(cell_col) + len(dense_col) > 0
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
            a = person_col[k]
            value = person_val[k]
            for m in range(person_ptr[person], person_ptr[person + 1]):
                within[a, person_col[m]] += total * value * person_val[m]
            for b in range(width if any_varying else 0):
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
        g = group[person]
        total = 0.0
        for i in range(bounds[person], bounds[person + 1]):
            total += values[i]
            for k in range(cell_ptr[cell[i]], cell_ptr[cell[i] + 1]):
                result[g, cell_col[k]] += values[i] * cell_val[k]
            for a in range(len(dense_col)):
                result[g, dense_col[a]] += values[i] * dense[i, a]
        for k in range(person_ptr[person], person_ptr[person + 1]):
            result[g, person_col[k]] += total * person_val[k]
    return result
