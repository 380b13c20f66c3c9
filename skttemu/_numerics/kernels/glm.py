"""Sweeps over a block design."""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import inlined, sweep
from skttemu._common.types import Array

from .elementary import exp, log1p
from .lanes import N_LANES, add_to, in_all, load, store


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


@sweep
def predictor(bounds: Array, by_person: Array, cell: Array, by_cell: Array, out: Array) -> None:
    """Fill `out` with the sum of each row's person's part and its cell's."""
    for person in range(len(bounds) - 1):
        own = by_person[person]
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            out[i] = own + by_cell[cell[i]]


@sweep
def sums_by_person_and_cell(bounds: Array, cell: Array, values: Array, by_person: Array, by_cell: Array) -> None:
    for person in range(len(bounds) - 1):
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            total += values[i]
            by_cell[cell[i]] += values[i]
        by_person[person] = total


@inlined
def _add_row(matrix: Sparse, row: int, amount: float, out: Array, first: int) -> None:
    """Add `amount` times a row of a matrix in lanes to those of `out` from `first` on."""
    k, end = np.uint64(matrix.bounds[row]), matrix.bounds[np.uint64(row + 1)]
    while k != end:  # a counted loop would be unrolled, which costs more than its one or two turns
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
