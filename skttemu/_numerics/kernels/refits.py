"""Logistic and Poisson sweeps over the drawn people. The first eight arguments are `LogisticRefitter.arrays`."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def _odds_against(eta: float) -> float:
    # The bound keeps a product of several factors finite, and lies far beyond any fitted probability.
    return np.exp(-min(max(eta, -100.0), 100.0))


@kernel
def _pattern_table(ptr: Array, col: Array, val: Array, coef: Array) -> Array:
    """Each pattern's odds against, with room beside it in the cache for its summed residual."""
    table = np.zeros((len(ptr) - 1, 2))
    for row in range(len(table)):
        eta = 0.0
        for k in range(ptr[row], ptr[row + 1]):
            eta += val[k] * coef[col[k]]
        table[row, 0] = _odds_against(eta)
    return table


@kernel
def gradient(
    bounds: Array, codes: Array, cell: Array, ptr: Array, col: Array, val: Array, dense_col: Array, dense: Array,
    coef: Array, y: Array, weights: Array, drawn: Array, counts: Array,
) -> Array:  # fmt: skip
    """`counts` has a value for each of `drawn`. Empty `weights` stand for ones."""
    table = _pattern_table(ptr, col, val, coef)
    result = np.zeros(len(coef))
    dense_result = np.zeros(len(dense_col))
    dense_coef = coef[dense_col]
    simple = len(dense_col) == 0 and len(weights) == 0
    scratch = np.empty(bounds[-1] - bounds[-2])  # the last person has the most rows
    for n in range(len(drawn)):
        person = np.uint64(drawn[n])
        count = counts[n]
        odds = 1.0
        total = 0.0
        for g in range(codes.shape[1]):
            odds *= table[codes[person, g], 0]
        first = np.uint64(bounds[person])
        end = np.uint64(bounds[person + np.uint64(1)])
        if simple:
            for i in range(first, end):
                c = cell[i]
                residual = count * y[i] - count / (1 + odds * table[c, 0])
                table[c, 1] += residual
                total += residual
        else:
            # Short loops one after another overlap in the processor better than one long one.
            size = np.int64(end - first)
            for k in range(size):
                eta = 0.0
                for a in range(len(dense_coef)):
                    eta += dense[first + np.uint64(k), a] * dense_coef[a]
                scratch[k] = eta
            for k in range(size):
                scratch[k] = _odds_against(scratch[k]) if len(dense_coef) else 1.0
            for k in range(size):
                i = first + np.uint64(k)  # type: ignore[assignment]
                c = cell[i]
                residual = count * (y[i] - 1 / (1 + odds * table[c, 0] * scratch[k]))
                if len(weights):
                    residual *= weights[i]
                table[c, 1] += residual
                total += residual
                scratch[k] = residual
            for a in range(len(dense_coef)):
                part = 0.0
                for k in range(size):
                    part += scratch[k] * dense[first + np.uint64(k), a]
                dense_result[a] += part
        for g in range(codes.shape[1]):
            table[codes[person, g], 1] += total
    for row in range(len(table)):
        for k in range(ptr[row], ptr[row + 1]):
            result[col[k]] += table[row, 1] * val[k]
    for a in range(len(dense_col)):
        result[dense_col[a]] += dense_result[a]
    return result


@kernel
def apply_probabilities(
    bounds: Array, codes: Array, cell: Array, ptr: Array, col: Array, val: Array, dense_col: Array, dense: Array,
    coef: Array, drawn: Array, target: Array, divide: bool, out: Array,
) -> None:  # fmt: skip
    """Divide or multiply `out[target]` by each row's fitted probability."""
    table = _pattern_table(ptr, col, val, coef)
    dense_coef = coef[dense_col]
    for person in drawn:
        odds = 1.0
        for g in range(codes.shape[1]):
            odds *= table[codes[person, g], 0]
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            row_odds = odds * table[cell[i], 0]
            if len(dense_col):
                eta = 0.0
                for a in range(len(dense_coef)):
                    eta += dense[i, a] * dense_coef[a]
                row_odds *= _odds_against(eta)
            out[target[i]] *= 1 + row_odds if divide else 1 / (1 + row_odds)


@kernel
def _dense_rate(dense: Array, row: int, dense_coef: Array) -> float:
    eta = 0.0
    for a in range(len(dense_coef)):
        eta += dense[row, a] * dense_coef[a]
    return _odds_against(-eta)


@kernel
def expected_totals(
    bounds: Array, codes: Array, cell: Array, ptr: Array, col: Array, val: Array, dense_col: Array, dense: Array,
    coef: Array, time: Array, drawn: Array, counts: Array,
) -> Array:  # fmt: skip
    """Each column's sum over the rows, weighted by their expected events. `counts` has a value for each of `drawn`."""
    table = _pattern_table(ptr, col, val, -coef)  # the odds against under -coef are the rate ratios
    result = np.zeros(len(coef))
    dense_coef = coef[dense_col]
    for n in range(len(drawn)):
        person = np.uint64(drawn[n])
        rate = counts[n]
        total = 0.0
        for g in range(codes.shape[1]):
            rate *= table[codes[person, g], 0]
        first = np.uint64(bounds[person])
        end = np.uint64(bounds[person + np.uint64(1)])
        if len(dense_col) == 0:
            for i in range(first, end):
                c = cell[i]
                expected = rate * time[i] * table[c, 0]
                table[c, 1] += expected
                total += expected
        else:
            for i in range(first, end):
                c = cell[i]
                expected = rate * time[i] * table[c, 0] * _dense_rate(dense, i, dense_coef)
                table[c, 1] += expected
                total += expected
                for a in range(len(dense_col)):
                    result[dense_col[a]] += expected * dense[i, a]
        for g in range(codes.shape[1]):
            table[codes[person, g], 1] += total
    for row in range(len(table)):
        for k in range(ptr[row], ptr[row + 1]):
            result[col[k]] += table[row, 1] * val[k]
    return result


@kernel
def add_cumulative_rates(
    bounds: Array, codes: Array, cell: Array, ptr: Array, col: Array, val: Array, dense_col: Array, dense: Array,
    coef: Array, drawn: Array, time: Array, target: Array, out: Array,
) -> None:  # fmt: skip
    """Add each row's fitted rate, times its `time`, to `out[target]`."""
    table = _pattern_table(ptr, col, val, -coef)
    dense_coef = coef[dense_col]
    for person in drawn:
        rate = 1.0
        for g in range(codes.shape[1]):
            rate *= table[codes[person, g], 0]
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            out[target[i]] += rate * time[i] * table[cell[i], 0] * _dense_rate(dense, i, dense_coef)


@kernel
def factored_rates(
    bounds: Array, codes: Array, cell: Array, ptr: Array, col: Array, val: Array, dense_col: Array, dense: Array,
    coef: Array, drawn: Array, target: Array, by_cell: Array, by_person: Array,
) -> None:  # fmt: skip
    """Without dense columns, a row's rate is `by_cell` of its cell times `by_person[target]` of its person."""
    table = _pattern_table(ptr, col, val, -coef)
    by_cell[:] = table[: len(by_cell), 0]
    for person in drawn:
        rate = 1.0
        for g in range(codes.shape[1]):
            rate *= table[codes[person, g], 0]
        by_person[target[person]] = rate
