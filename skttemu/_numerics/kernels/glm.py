"""Sweeps over a block design."""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import inlined, sweep
from skttemu._common.types import Array

from .elementary import exp, log1p
from .lanes import N_LANES, add_to, in_all, load, one_in, store


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    bounds: Array
    columns: Array
    values: Array


class Dense(NamedTuple):
    """Continuous columns."""

    columns: Array
    values: Array


class Blocks(NamedTuple):
    """A row of the design is the sum of its person's, its cell's, and any continuous columns of its own."""

    bounds: Array  # of each person's rows
    cell: Array  # by row
    by_person: Sparse
    by_cell: Sparse
    by_cell_in_lanes: Sparse  # the same, where a "column" is a group of them, and its value is in lanes


@sweep
def logistic_parts(eta: Array, y: Array, weights: Array, residual: Array, variance: Array) -> None:
    """Fill in each row's weighted residual and variance, and overwrite `eta` with its weighted log likelihood.

    Nothing in the loop is a call or a branch, so the compiler works on several rows at once.
    """
    for i in range(len(eta)):
        log_odds, outcome, weight = eta[i], y[i], weights[i]
        small = exp(-abs(log_odds))  # the odds of the less likely outcome, which cannot overflow
        likely = 1 / (1 + small)
        p = likely if log_odds > 0 else small * likely
        q = small * likely if log_odds > 0 else likely
        unlikely_outcome = 1 - outcome if log_odds > 0 else outcome
        loss = log1p(small) + unlikely_outcome * abs(log_odds)
        residual[i] = weight * (outcome * q - (1 - outcome) * p) if weight > 0 else 0.0
        variance[i] = weight * p * q if weight > 0 else 0.0
        eta[i] = -weight * loss if weight > 0 else 0.0


@sweep
def expit_in_place(values: Array) -> None:
    for i in range(len(values)):
        values[i] = 1 / (1 + exp(-values[i]))


@inlined
def _row_times(matrix: Sparse, row: int, coef: Array) -> float:
    total = 0.0
    k, end = np.uint64(matrix.bounds[row]), matrix.bounds[row + 1]
    while k != end:  # a counted loop would be unrolled, which costs more than its few turns
        total += matrix.values[k] * coef[matrix.columns[k]]
        k += np.uint64(1)
    return total


@sweep
def predictor(blocks: Blocks, coef: Array, of_cell: Array, out: Array) -> None:
    """Fill `out` with X @ coef, but for the continuous columns. `of_cell` is room for each cell's part."""
    bounds, cell, by_person, by_cell, _ = blocks
    for c in range(len(of_cell)):
        of_cell[c] = _row_times(by_cell, c, coef)
    for person in range(len(bounds) - 1):
        own = _row_times(by_person, person, coef)
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            out[i] = own + of_cell[cell[i]]


@inlined
def _add_plain_row(matrix: Sparse, row: int, amount: float, out: Array) -> None:
    k, end = np.uint64(matrix.bounds[row]), matrix.bounds[row + 1]
    while k != end:
        out[matrix.columns[k]] += amount * matrix.values[k]
        k += np.uint64(1)


@sweep
def add_column_totals(blocks: Blocks, values: Array, of_cell: Array, out: Array) -> None:
    """Add values @ X to `out`, but for the continuous columns. `of_cell` comes zeroed, for each cell's total."""
    bounds, cell, by_person, by_cell, _ = blocks
    for person in range(len(bounds) - 1):
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            total += values[i]
            of_cell[cell[i]] += values[i]
        _add_plain_row(by_person, person, total, out)
    for c in range(len(of_cell)):
        _add_plain_row(by_cell, c, of_cell[c], out)


@inlined
def _add_row(matrix: Sparse, row: int, amount: float, out: Array, first: int) -> None:
    """Add `amount` times a row of a matrix in lanes to those of `out` from `first` on."""
    k, end = np.uint64(matrix.bounds[row]), matrix.bounds[np.uint64(row + 1)]
    while k != end:
        add_to(out, first + matrix.columns[k], amount * load(matrix.values, k))
        k += np.uint64(1)


@sweep
def half_gram(
    blocks: Blocks, weights: Array, people: tuple[int, int], half: Array, cell_weight: Array, room: tuple[Array, Array]
) -> None:
    """X' diag(weights) X over a range of people is `half` plus its transpose, but for the continuous columns.

    A person's own columns meet the others once, through `summed`: their weighted rows, with half of their own columns.
    `room` is that array, flat and in lanes, and `half` is `lanes.padded`. The last two arguments come zeroed.
    """
    bounds, cell, by_person, by_cell, cells = blocks
    summed, in_lanes = room
    n_groups = len(in_lanes)
    for person in range(people[0], people[1]):
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            weight, own_cell = weights[i], cell[i]
            total += weight
            cell_weight[own_cell] += weight
            _add_row(cells, own_cell, weight, in_lanes, 0)
        if total == 0:
            continue
        for k in range(by_person.bounds[person], by_person.bounds[person + 1]):
            summed[by_person.columns[k]] += total * by_person.values[k] / 2
        for k in range(by_person.bounds[person], by_person.bounds[person + 1]):
            own_column, own_value = by_person.columns[k], by_person.values[k]
            for group in range(n_groups):
                add_to(half, own_column * n_groups + group, own_value * load(in_lanes, group))
        for group in range(n_groups):
            store(in_lanes, group, in_all(0.0))
    # The cells' columns meet each other once for each cell.
    for c in range(len(cell_weight)):
        for k in range(by_cell.bounds[c], by_cell.bounds[c + 1] if cell_weight[c] else by_cell.bounds[c]):
            _add_row(cells, c, cell_weight[c] * by_cell.values[k] / 2, half, by_cell.columns[k] * n_groups)


@sweep
def add_narrow_products(
    blocks: Blocks, lane_of: Array, weights: Array, people: tuple[int, int], with_cell: Array, with_own: Array
) -> None:
    """Sum each row's weight times its person's columns: by cell, and times each of those columns again.

    The people's columns fit in one `Lanes` value, after a 1. `lane_of` has a row for each column, that marks its lane.
    """
    bounds, cell, by_person, _, _ = blocks
    for person in range(people[0], people[1]):
        first, end = np.uint64(by_person.bounds[person]), np.uint64(by_person.bounds[person + 1])
        own = one_in(0)
        for k in range(first, end):
            own += by_person.values[k] * load(lane_of, by_person.columns[k])
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            total += weights[i]
            add_to(with_cell, cell[i], weights[i] * own)
        for k in range(first, end):
            add_to(with_own, by_person.columns[k], total * by_person.values[k] * own)


@sweep
def add_continuous_gram(blocks: Blocks, by_row: Dense, weights: Array, people: tuple[int, int], half: Array) -> None:
    """What `half_gram` leaves out: each continuous column meets the others, the cell's and the person's."""
    bounds, cell, by_person, _, cells = blocks
    for person in range(people[0], people[1]):
        for a, column in enumerate(by_row.columns):
            total = 0.0
            for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
                value = weights[i] * by_row.values[i, a]
                total += value
                half[column, column] += value * by_row.values[i, a] / 2
                for b in range(a):
                    half[column, by_row.columns[b]] += value * by_row.values[i, b]
                _add_row(cells, cell[i], value, half, column * (half.shape[1] // N_LANES))
            for k in range(by_person.bounds[person], by_person.bounds[person + 1]):
                half[column, by_person.columns[k]] += total * by_person.values[k]


@sweep
def sums_by(blocks: Blocks, by_row: Dense, values: Array, group: Array, out: Array) -> None:
    """Add each row, times its value, to the row of `out` for its person's group. `out` is `lanes.padded`."""
    bounds, cell, by_person, _, cells = blocks
    for person in range(len(bounds) - 1):
        own = np.uint64(group[person])
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            value = values[i]
            total += value
            _add_row(cells, cell[i], value, out, group[person] * (out.shape[1] // N_LANES))
            for a in range(len(by_row.columns)):
                out[own, by_row.columns[a]] += value * by_row.values[i, a]
        for k in range(by_person.bounds[person], by_person.bounds[person + 1]):
            out[own, by_person.columns[k]] += total * by_person.values[k]
