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
    product = 1.0  # of the rows of weight one, which share a logarithm
    for i in range(len(eta)):
        if weights[i] > 0:
            # Written with exp(-|eta|), which cannot overflow.
            small = np.exp(-abs(eta[i]))
            likely = 1 / (1 + small)
            p = likely if eta[i] > 0 else small * likely
            q = small * likely if eta[i] > 0 else likely
            unlikely_outcome = 1 - y[i] if eta[i] > 0 else y[i]
            total -= weights[i] * unlikely_outcome * abs(eta[i])
            if weights[i] == 1 and product < 1e300:
                product *= 1 + small
            else:
                total -= weights[i] * np.log1p(small) + (np.log(product) if product >= 1e300 else 0.0)
                product = 1.0 if product >= 1e300 else product
            residual[i] = weights[i] * (y[i] * q - (1 - y[i]) * p)
            variance[i] = weights[i] * p * q
    return total - np.log(product), residual, variance


@kernel
def gram(
    bounds: Array, person_ptr: Array, person_col: Array, person_val: Array,
    cell: Array, cell_ptr: Array, cell_col: Array, cell_val: Array,
    dense_col: Array, dense: Array, weights: Array, width: int,
) -> Array:  # fmt: skip
    """X' diag(weights) X. A person's own columns meet the others once, through the sum of those over their rows."""
    # The result is this plus its transpose.
    half = np.zeros((width, width))
    cell_weight = np.zeros(len(cell_ptr) - 1)
    # The sum of a person's weighted rows, with half of their own columns. Its product with those gives both blocks.
    summed = np.zeros(width)
    for person in range(len(bounds) - 1):
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            w = weights[i]
            c = cell[i]
            total += w
            cell_weight[c] += w
            for k in range(cell_ptr[c], cell_ptr[c + np.uint32(1)]):
                summed[cell_col[k]] += w * cell_val[k]
            for a in range(len(dense_col) if w else 0):
                value = w * dense[i, a]
                summed[dense_col[a]] += value
                for b in range(len(dense_col)):
                    half[dense_col[a], dense_col[b]] += value * dense[i, b] / 2
                for k in range(cell_ptr[c], cell_ptr[c + np.uint32(1)]):
                    half[dense_col[a], cell_col[k]] += value * cell_val[k]
        if total == 0:
            continue
        own = range(person_ptr[person], person_ptr[person + 1])
        for k in own:
            summed[person_col[k]] += total * person_val[k] / 2
        for k in own:
            row = half[person_col[k]]
            value = person_val[k]
            for b in range(width):
                row[b] += value * summed[b]
        summed[:] = 0.0
    for c in range(len(cell_weight)):
        for k in range(cell_ptr[c], cell_ptr[c + 1]):
            for m in range(cell_ptr[c], cell_ptr[c + 1]):
                half[cell_col[k], cell_col[m]] += cell_weight[c] * cell_val[k] * cell_val[m] / 2
    return half + half.T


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
