"""Sweeps over clones, each a run of rows. `clones` lists the runs to visit.

What differs between replicates is a flat array for one of them, or has a column for each of a batch.
"""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import inlined, sweep
from skttemu._common.types import Array
from skttemu._numerics.kernels.lanes import N_LANES, add_to, if_above, in_all, like, load, store

# Bits of a row's flags.
OPENS_PERIOD = 1
JUMPS = 2
CLONES_AT_ONCE = 16  # their rows stay in the cache between passes
_LARGE_GROWTH = 1.5


class Rows(NamedTuple):
    """What is the same in every sweep."""

    bounds: Array  # of each clone's rows
    flags: Array
    time: Array
    given: Array  # the table's own weights
    first_jump: Array  # by clone: the place of its first among the rows that are flagged JUMPS
    fall: Array  # for each of those: the share of its weight that a clone loses in it, while it waits to start


class Rates(NamedTuple):
    """A row's cumulative rate is its `growth`, unless that is empty, plus its time by the rate of each of its cells."""

    growth: Array
    cells: Array  # by layer and row
    layers: Array  # those that hold any rate
    cell_rate: Array
    cell_model: Array  # its number among the models of its arm
    clone_rate: Array  # for each clone in turn, by that number: it multiplies the rate of the model's cells


class Path(NamedTuple):
    """What a sweep finds. `mean` and `at_stop` are empty unless they are wanted."""

    largest: Array  # by clone
    at_exit: Array  # by clone: its last weight, short of the last row's fall
    mean: Array  # the mean weight of the visited clones' rows, one after another
    at_stop: Array  # the weight as those end


class Tally(NamedTuple):
    """The weighted time in each cell of an outcome model. `totals` is empty unless it is wanted."""

    first_cell: Array  # by clone: its periods fall in consecutive cells from there
    counts: Array  # by clone
    cap: float
    totals: Array


class Room(NamedTuple):
    """Working arrays. Those by row are long enough for `CLONES_AT_ONCE` clones."""

    own_rate: Array  # one clone's, by model
    growth: Array
    mean_exp: Array
    folded_growth: Array  # the same two in lanes, whether they are for one replicate or for a batch
    folded_mean_exp: Array


@inlined
def _add_time(totals: Array, cell: int, weight: Array, cap: float, time: Array) -> None:
    """A row that counts for no time may have any weight, even NaN."""
    add_to(totals, cell, if_above(time, 0.0, if_above(weight, cap, cap, weight) * time, 0.0))


@sweep
def multiply_along(rows: Rows, jump: Array, clones: Array, ends: Array, path: Path, tally: Tally) -> None:
    """`grow_along` without spans, where each row is a period and a weight is the product of the jumps so far."""
    bounds, time, given = rows.bounds, rows.time, rows.given
    largest, at_exit, row_mean, _ = path
    first_cell, counts, cap, totals = tally
    written = np.uint64(0)
    for clone in clones:
        first = np.uint64(bounds[clone])
        cell, count = (np.uint64(first_cell[clone]), counts[clone]) if len(totals) else (first, 0.0)
        weight = 1.0
        highest = 0.0
        for i in range(first, np.uint64(ends[clone])):
            weight *= jump[i]
            highest = max(highest, weight)
            if len(row_mean):
                row_mean[written] = weight
                written += np.uint64(1)
            if len(totals):
                _add_time(totals, cell + i - first, weight, cap, count * (given[i] * time[i]))
        largest[clone] = highest
        at_exit[clone] = weight


@inlined
def _mean_exp_into(growth: Array, n_values: int, mean: Array) -> None:
    """The mean of exp(g x) for x from 0 to 1, for the first values g >= 0 of `growth`. Both arrays are in lanes.

    The Padé approximant of degree 8 is exp(g) = (even + g odd) / (even - g odd), and is exact to rounding up to
    `_LARGE_GROWTH`. Unlike expm1, it runs on several values at once.
    """
    n_rows = -(-n_values // N_LANES)
    highest = in_all(0.0)
    for k in range(n_rows):
        g = load(growth, k)
        highest = _larger(highest, g)
        g2 = g * g
        even = 1 + g2 * (7 / 60 + g2 * (1 / 624 + g2 * (1 / 205920 + g2 * (1 / 518918400))))
        twice_odd = 1 + g2 * (1 / 30 + g2 * (1 / 4680 + g2 * (1 / 3603600)))
        store(mean, k, twice_odd / (even - 0.5 * g * twice_odd))
    store(mean, n_rows, highest)
    for lane in range(N_LANES):
        for k in range(n_rows if mean[n_rows, lane] > _LARGE_GROWTH else 0):
            if growth[k, lane] > _LARGE_GROWTH:
                mean[k, lane] = np.expm1(growth[k, lane]) / growth[k, lane]


@inlined
def _mean_x_exp(g: Array, mean_exp: Array) -> Array:
    """The mean of x exp(g x) for x from 0 to 1."""
    return if_above(g, 1e-3, mean_exp - (mean_exp - 1) / g, 1 / 2 + g * (1 / 3 + g * (1 / 8 + g * (1 / 30))))


@inlined
def _larger(one: Array, other: Array) -> Array:
    return if_above(other, one, other, one)


@inlined
def _growth_into(rows: Rows, rates: Rates, clones: Array, ends: Array, own_rate: Array, out: Array) -> int:
    """The cumulative rates of these clones' rows, one after another. Returns their number."""
    bounds, time = rows.bounds, rows.time
    growth, cells, layers, cell_rate, cell_model, clone_rate = rates
    size = np.uint64(0)
    for number in range(max(len(layers), 1)):
        layer = layers[number] if len(layers) else 0
        size = np.uint64(0)
        for clone in clones:
            first = np.uint64(bounds[clone])
            end = np.uint64(ends[clone])
            for model in range(len(own_rate)):
                store(own_rate, model, load(clone_rate, clone * len(own_rate) + model))
            for i in range(first, end):
                cell = cells[layer, i] if len(layers) else 0
                own = load(cell_rate, cell) * load(own_rate, cell_model[cell]) * time[i]
                if number:
                    own += load(out, size + i - first)
                elif len(growth):
                    own += growth[i]
                store(out, size + i - first, own)
            size += end - first
    return int(size)


@sweep
def grow_along(
    rows: Rows, rates: Rates, jump: Array, clones: Array, ends: Array, path: Path, tally: Tally, room: Room
) -> None:
    """Follow each clone's weight through its rows, up to its place in `ends`. `jump` is for the flagged rows alone.

    With x running from 0 to 1 in a row, and g its cumulative rate, the weight is its starting value times
    exp(g x) (1 - fall x).
    """
    bounds, flags, time, given, first_jump, fall = rows
    largest, at_exit, row_mean, at_stop = path
    first_cell, counts, cap, totals = tally
    own_rate, growth, mean_exps, folded_growth, folded_mean_exp = room
    written = np.uint64(0)
    for block in range(0, len(clones), CLONES_AT_ONCE):
        some = clones[block : block + CLONES_AT_ONCE]
        size = _growth_into(rows, rates, some, ends, own_rate, growth)
        _mean_exp_into(folded_growth, size * (growth.size // len(growth)), folded_mean_exp)
        k = np.uint64(0)
        for clone in some:
            slot = np.uint64(first_jump[clone])
            cell = first_cell[clone] - 1 if len(totals) else 0
            count = load(counts, clone) if len(totals) else like(jump, 0.0)
            weight = unfallen = like(jump, 1.0)
            highest = like(jump, 0.0)
            for i in range(np.uint64(bounds[clone]), np.uint64(ends[clone])):
                g, mean_exp = load(growth, k), load(mean_exps, k)
                if flags[i] & JUMPS:  # between such rows a weight only grows
                    highest = _larger(highest, weight)
                    weight *= load(jump, slot)
                    unfallen = weight * (1 + g * mean_exp)
                    mean = weight * (mean_exp - fall[slot] * _mean_x_exp(g, mean_exp))
                    weight = unfallen * (1 - fall[slot])
                    highest = _larger(highest, unfallen)
                    slot += np.uint64(1)
                else:
                    mean = weight * mean_exp
                    weight = unfallen = weight * (1 + g * mean_exp)
                if len(row_mean):
                    store(row_mean, written + k, mean)
                    store(at_stop, written + k, weight)
                if len(totals):
                    cell += flags[i] & OPENS_PERIOD
                    _add_time(totals, cell, mean, cap, count * (given[i] * time[i]))
                k += np.uint64(1)
            store(largest, clone, _larger(highest, weight))
            store(at_exit, clone, unfallen)
        written += k


@sweep
def cap_and_scale(values: Array, weights: Array, cap: float) -> None:
    for i in range(len(values)):
        values[i] = min(values[i], cap) * weights[i] if weights[i] > 0 else 0.0


@sweep
def multiply_copies(values: Array, target: Array, factor: Array, of_copy: Array) -> None:
    for i in range(len(target)):
        values[target[i]] *= factor[of_copy[i]]
