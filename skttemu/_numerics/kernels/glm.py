"""Sweeps over a block design."""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import sweep
from skttemu._common.types import Array

from .lanes import add_to, in_all, load, store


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
    """A row of the design is the sum of its person's, its cell's and its own."""

    bounds: Array  # of each person's rows
    cell: Array  # by row
    by_person: Sparse
    by_cell: Sparse
    by_row: Dense


@sweep
def logistic_parts(
    eta: Array, small: Array, y: Array, weights: Array, residual: Array, variance: Array, loss: Array
) -> None:
    """Fill in each row's weighted residual and variance. `small` is exp(-|eta|), which cannot overflow.

    `loss` comes holding log(1 + small), and leaves holding minus the log likelihood of one trial.
    """
    for i in range(len(eta)):
        likely = 1 / (1 + small[i])
        p = likely if eta[i] > 0 else small[i] * likely
        q = small[i] * likely if eta[i] > 0 else likely
        unlikely_outcome = 1 - y[i] if eta[i] > 0 else y[i]
        counts = weights[i] > 0
        residual[i] = weights[i] * (y[i] * q - (1 - y[i]) * p) if counts else 0.0
        variance[i] = weights[i] * p * q if counts else 0.0
        loss[i] = loss[i] + unlikely_outcome * abs(eta[i]) if counts else 0.0


@sweep
def predictor(bounds: Array, by_person: Array, cell: Array, by_cell: Array, out: Array) -> None:
    """Add each row's person's part and its cell's to `out`."""
    for person in range(len(bounds) - 1):
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            out[i] += by_person[person] + by_cell[cell[i]]


@sweep
def sums_by_person_and_cell(bounds: Array, cell: Array, values: Array, by_person: Array, by_cell: Array) -> None:
    for person in range(len(bounds) - 1):
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            total += values[i]
            by_cell[cell[i]] += values[i]
        by_person[person] = total


@sweep
def half_gram(
    blocks: Blocks, weights: Array, people: tuple[int, int], half: Array, cell_weight: Array, room: tuple[Array, Array]
) -> None:
    """X' diag(weights) X over a range of people is `half` plus its transpose. The last two arguments are zeroed room.

    A person's own columns meet the others once, through `summed`: their weighted rows, with half of their own columns.
    `room` is that array, flat and in lanes, and `half` is `lanes.padded`.
    """
    bounds, cell, by_person, by_cell, by_row = blocks
    summed, in_lanes = room
    n_groups = len(in_lanes)
    for person in range(people[0], people[1]):
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            weight = weights[i]
            first, end = by_cell.bounds[cell[i]], by_cell.bounds[cell[i] + np.uint32(1)]
            total += weight
            cell_weight[cell[i]] += weight
            for k in range(first, end):
                summed[by_cell.columns[k]] += weight * by_cell.values[k]
            # The row's continuous columns meet each other, and its cell's.
            for a in range(len(by_row.columns) if weight else 0):
                column, value = by_row.columns[a], weight * by_row.values[i, a]
                summed[column] += value
                for b in range(len(by_row.columns)):
                    half[column, by_row.columns[b]] += value * by_row.values[i, b] / 2
                for k in range(first, end):
                    half[column, by_cell.columns[k]] += value * by_cell.values[k]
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
        for k in range(by_cell.bounds[c], by_cell.bounds[c + 1]):
            for m in range(by_cell.bounds[c], by_cell.bounds[c + 1]):
                product = by_cell.values[k] * by_cell.values[m]
                half[by_cell.columns[k], by_cell.columns[m]] += cell_weight[c] * product / 2


@sweep
def sums_by(blocks: Blocks, values: Array, group: Array, out: Array) -> None:
    """Add each row, times its value, to the row of `out` for its person's group."""
    bounds, cell, by_person, by_cell, by_row = blocks
    for person in range(len(bounds) - 1):
        own = np.uint64(group[person])
        total = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            value = values[i]
            total += value
            for k in range(by_cell.bounds[cell[i]], by_cell.bounds[cell[i] + np.uint32(1)]):
                out[own, by_cell.columns[k]] += value * by_cell.values[k]
            for a in range(len(by_row.columns)):
                out[own, by_row.columns[a]] += value * by_row.values[i, a]
        for k in range(by_person.bounds[person], by_person.bounds[person + 1]):
            out[own, by_person.columns[k]] += total * by_person.values[k]
