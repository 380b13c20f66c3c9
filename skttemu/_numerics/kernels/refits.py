"""Logistic and Poisson sweeps over a `Layout`.

A row's odds, or its rate, is a product: of its cell's entry in a table of patterns, of its person's entries there, and
of exp of the linear predictor in the columns that are continuous.
"""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import inlined, sweep
from skttemu._common.types import Array

from .elementary import exp, exp_of_small
from .glm import Dense, Sparse
from .lanes import add_to, in_all, like, load, prefetch, store

_ROWS_AHEAD = 24  # a cell takes about as long to reach the cache as this many rows take


class Layout(NamedTuple):
    bounds: Array  # of each person's rows
    cell: Array  # by row: its pattern
    codes: Array  # by person: a pattern for each group of columns
    patterns: Sparse  # first the cells, then the distinct values of groups of person columns
    by_person: Dense
    by_row: Dense


class Continuous(NamedTuple):
    """The rows' continuous columns. A replicate is near the fit to the full data, so its factors start from those."""

    by_row: Dense
    usual: Array  # by row: exp of their linear predictor in that fit
    change: Array  # by column: the replicate's coefficients less that fit's
    has_changed: bool  # not yet, in a search's first sweep


@inlined
def _linear(dense: Dense, row: int, coef: Array) -> Array:
    """The part of the linear predictor that one row of continuous columns gives, in each lane if `coef` has lanes."""
    total = like(coef, 0.0)
    for a in range(len(dense.columns)):
        total += dense.values[row, a] * load(coef, dense.columns[a])
    return total


@inlined
def _row_factor(continuous: Continuous, row: int) -> Array:
    """What the continuous columns multiply a row's odds or rate by."""
    by_row, usual, change, has_changed = continuous
    return usual[row] * (exp_of_small(_linear(by_row, row, change)) if has_changed else like(change, 1.0))


@inlined
def _spread(dense: Dense, row: int, amount: Array, totals: Array) -> None:
    """Add `amount` times one row of continuous columns to their totals."""
    for a in range(len(dense.columns)):
        add_to(totals, dense.columns[a], dense.values[row, a] * amount)


@sweep
def fill_table(patterns: Sparse, coef: Array, table: Array) -> None:
    """Row 2k takes exp of pattern k's linear predictor. Row 2k + 1, beside it in the cache, is cleared for its sum."""
    for pattern in range(len(patterns.bounds) - 1):
        linear = in_all(0.0)
        for k in range(patterns.bounds[pattern], patterns.bounds[pattern + 1]):
            linear += patterns.values[k] * load(coef, patterns.columns[k])
        store(table, 2 * pattern, exp(linear))
        store(table, 2 * pattern + 1, in_all(0.0))


@inlined
def _person_factor(codes: Array, by_person: Dense, person: int, coef: Array, table: Array) -> Array:
    factor = exp(_linear(by_person, person, coef)) if len(by_person.columns) else in_all(1.0)
    for group in range(codes.shape[1]):
        factor *= load(table, 2 * codes[person, group])
    return factor


@sweep
def person_factors(layout: Layout, coef: Array, table: Array, room: Array, out: Array) -> None:
    """`out` has a row for each lane. `room` holds one value on its way there."""
    for person in range(out.shape[1]):
        store(room, 0, _person_factor(layout.codes, layout.by_person, person, coef, table))
        for lane in range(len(out)):
            out[lane, person] = room[0, lane]


@sweep
def expected_totals(
    layout: Layout, continuous: Continuous | None, is_rate: bool, size: Array, counts: Array, coef: Array,
    table: Array, totals: Array,
) -> None:  # fmt: skip
    """Add up each column over the rows, weighted by their expected events, for a batch of replicates.

    A row expects `size` times its rate or, unless `is_rate`, times the probability that goes with its odds.
    """
    bounds, cell, codes, _, by_person, _ = layout
    last_row = np.uint64(len(cell) - 1)
    for person in range(len(bounds) - 1):
        if bounds[person] == bounds[person + 1]:
            continue
        count = load(counts, person)
        own = _person_factor(codes, by_person, person, coef, table)
        of_person = in_all(0.0)
        counted = count * own
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            coming = cell[min(i + np.uint64(_ROWS_AHEAD), last_row)]
            prefetch(table, 2 * coming)
            prefetch(table, 2 * coming + 1)
            of_row = load(table, 2 * cell[i])
            if continuous is not None:
                of_row *= _row_factor(continuous, i)
            expected = counted * (size[i] * of_row)
            if not is_rate:
                expected /= 1.0 + own * of_row
            add_to(table, 2 * cell[i] + 1, expected)
            of_person += expected
            if continuous is not None:
                _spread(continuous.by_row, i, expected, totals)
        for group in range(codes.shape[1]):
            add_to(table, 2 * codes[person, group] + 1, of_person)
        _spread(by_person, person, of_person, totals)
    _add_patterns(layout.patterns, table, totals)


@inlined
def _add_patterns(patterns: Sparse, table: Array, totals: Array) -> None:
    """Each pattern hands its sum on to its columns."""
    for pattern in range(len(patterns.bounds) - 1):
        for k in range(patterns.bounds[pattern], patterns.bounds[pattern + 1]):
            add_to(totals, patterns.columns[k], patterns.values[k] * load(table, 2 * pattern + 1))


@sweep
def gradient(
    layout: Layout, y: Array, weights: Array, counts: Array, against: Array, table: Array, result: Array
) -> None:
    """Of the logistic log likelihood, for one replicate whose rows have outcomes or weights of their own.

    `against` is minus the coefficients. `table` takes each pattern's odds against, and beside them its summed residual.
    """
    bounds, cell, codes, patterns, by_person, by_row = layout
    for pattern in range(len(table)):
        linear = 0.0
        for k in range(patterns.bounds[pattern], patterns.bounds[pattern + 1]):
            linear += patterns.values[k] * against[patterns.columns[k]]
        table[pattern, 0] = exp(linear)
    for person in range(len(counts)):
        if not counts[person] > 0:
            continue
        own = exp(_linear(by_person, person, against)) if len(by_person.columns) else 1.0
        for group in range(codes.shape[1]):
            own *= table[codes[person, group], 0]
        of_person = 0.0
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            odds = own * table[cell[i], 0]
            if len(by_row.columns):
                odds *= exp(_linear(by_row, i, against))
            residual = counts[person] * weights[i] * (y[i] - 1 / (1 + odds))
            table[cell[i], 1] += residual
            of_person += residual
            for a in range(len(by_row.columns)):
                result[by_row.columns[a]] += residual * by_row.values[i, a]
        for group in range(codes.shape[1]):
            table[codes[person, group], 1] += of_person
        for a in range(len(by_person.columns)):
            result[by_person.columns[a]] += of_person * by_person.values[person, a]
    for pattern in range(len(table)):
        for k in range(patterns.bounds[pattern], patterns.bounds[pattern + 1]):
            result[patterns.columns[k]] += table[pattern, 1] * patterns.values[k]


class Fitted(NamedTuple):
    """One replicate's rates, or odds of the event, in their factors."""

    coef: Array
    by_cell: Array
    by_person: Array


class DrawnRows(NamedTuple):
    """The same for the people who were drawn."""

    drawn: Array
    bounds: Array
    cell: Array
    by_person: Array
    by_cell: Array


@sweep
def apply_probabilities(
    rows: DrawnRows, continuous: Continuous | None, target: Array, divide: bool, out: Array
) -> None:
    """Divide or multiply `out[target]` by the probability that each of the drawn people's rows has no event."""
    drawn, bounds, cell, by_person, by_cell = rows
    for person in drawn:
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            odds = by_person[person] * by_cell[cell[i]]
            if continuous is not None:
                odds *= _row_factor(continuous, i)
            out[target[i]] *= 1 + odds if divide else 1 / (1 + odds)


@sweep
def add_cumulative_rates(rows: DrawnRows, continuous: Continuous, time: Array, target: Array, out: Array) -> None:
    """Add each of the drawn people's rows' rate, times its `time`, to `out[target]`."""
    drawn, bounds, cell, by_person, by_cell = rows
    for person in drawn:
        for i in range(np.uint64(bounds[person]), np.uint64(bounds[person + 1])):
            out[target[i]] += by_person[person] * by_cell[cell[i]] * _row_factor(continuous, i) * time[i]
