"""Sweeps over clones, each a run of rows. `clones` lists the runs to visit."""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import inlined, sweep
from skttemu._common.types import Array

# Bits of a row's flags.
OPENS_PERIOD = 1
JUMPS = 2
CLONES_AT_ONCE = 32  # their rows stay in the cache between passes


class Rows(NamedTuple):
    """What is the same in every sweep."""

    bounds: Array  # of each clone's rows
    flags: Array
    time: Array
    given: Array  # the table's own weights
    first_jump: Array  # by clone: the place of its first among the rows that are flagged JUMPS
    fall: Array  # for each of those: the share of its weight that a clone loses in it, while it waits to start
    first_period: Array  # by clone: the place of its first in `Path.period_time`


class Rates(NamedTuple):
    """A row's cumulative rate is its `growth`, unless that is empty, plus its time by the rate of each of its cells."""

    growth: Array
    cells: Array  # by layer and row
    layers: Array  # those that hold any rate
    cell_rate: Array
    cell_model: Array
    clone_rate: Array  # by clone and model: it multiplies the rate of that model's cells


class Path(NamedTuple):
    """What a sweep finds. It fills either `period_time`, or `mean` and `at_stop`; the other is empty."""

    largest: Array  # by clone
    at_exit: Array  # by clone: its last weight, short of the last row's fall
    period_time: Array  # the weighted time of each clone and period
    mean: Array  # the mean weight of the visited clones' rows, one after another
    at_stop: Array  # the weight as those end


@sweep
def multiply_along(rows: Rows, jump: Array, clones: Array, ends: Array, path: Path) -> None:
    """`grow_along` without spans, where each row is a period and a weight is the product of the jumps so far."""
    bounds, time, given = rows.bounds, rows.time, rows.given
    largest, at_exit, period_time, row_mean, _ = path
    by_row = len(row_mean) > 0
    written = np.uint64(0)
    for clone in clones:
        weight = 1.0
        highest = 0.0
        for i in range(np.uint64(bounds[clone]), np.uint64(ends[clone])):
            weight *= jump[i]
            highest = max(highest, weight)
            if by_row:
                row_mean[written] = weight
                written += np.uint64(1)
            else:
                period_time[i] = weight * (given[i] * time[i])
        largest[clone] = highest
        at_exit[clone] = weight


@inlined
def _mean_exp_into(growth: Array, size: int, mean: Array) -> None:
    """The mean of exp(g x) for x from 0 to 1, for the first `size` values g >= 0 of `growth`.

    A series at g / 8, doubled three times, is exact to rounding. Unlike expm1, it runs on several values at once.
    """
    n_large = 0
    for k in range(size):
        g = growth[k] * 0.125
        g2 = g * g
        low = (1 + g * 0.5) + g2 * (1 / 6 + g * (1 / 24))
        high = (1 / 120 + g * (1 / 720)) + g2 * (1 / 5040 + g * (1 / 40320) + g2 * (1 / 362880 + g * (1 / 3628800)))
        value = low + g2 * g2 * high
        value *= 1 + g * 0.5 * value
        value *= 1 + g * value
        mean[k] = value * (1 + g * 2 * value)
        n_large += growth[k] > 1.5
    for k in range(size if n_large else 0):
        if growth[k] > 1.5:
            mean[k] = np.expm1(growth[k]) / growth[k]


@inlined
def _mean_x_exp(g: float, mean_exp: float) -> float:
    """The mean of x exp(g x) for x from 0 to 1."""
    if g > 1e-3:
        return mean_exp - (mean_exp - 1) / g
    return 1 / 2 + g * (1 / 3 + g * (1 / 8 + g * (1 / 30)))


@inlined
def _growth_into(rows: Rows, rates: Rates, clones: Array, ends: Array, out: Array) -> int:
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
            own_rate = clone_rate[clone]
            if len(layers) == 1 and not len(growth):  # the usual case, in its quickest form
                for i in range(first, end):
                    cell = cells[layer, i]
                    out[size + i - first] = cell_rate[cell] * own_rate[cell_model[cell]] * time[i]
            else:
                for i in range(first, end):
                    so_far = out[size + i - first] if number else growth[i] if len(growth) else 0.0
                    cell = cells[layer, i] if len(layers) else 0
                    out[size + i - first] = so_far + cell_rate[cell] * own_rate[cell_model[cell]] * time[i]
            size += end - first
    return int(size)


@sweep
def grow_along(rows: Rows, rates: Rates, jump: Array, clones: Array, ends: Array, path: Path, room: Array) -> None:
    """Follow each clone's weight through its rows, up to its place in `ends`. `jump` is for the flagged rows alone.

    With x running from 0 to 1 in a row, and g its cumulative rate, the weight is its starting value times
    exp(g x) (1 - fall x). `room` has two rows, each long enough for the rows of `CLONES_AT_ONCE` clones.
    """
    bounds, flags, time, given, first_jump, fall, first_period = rows
    largest, at_exit, period_time, row_mean, at_stop = path
    g, mean_exp = room[0], room[1]
    by_row = len(row_mean) > 0
    written = np.uint64(0)
    for block in range(0, len(clones), CLONES_AT_ONCE):
        some = clones[block : block + CLONES_AT_ONCE]
        size = _growth_into(rows, rates, some, ends, g)
        _mean_exp_into(g, size, mean_exp)
        k = np.uint64(0)
        for clone in some:
            slot = np.uint64(first_jump[clone])
            period = np.uint64(first_period[clone]) - np.uint64(1)
            weight = 1.0
            unfallen = 1.0
            highest = 0.0
            in_period = 0.0
            for i in range(np.uint64(bounds[clone]), np.uint64(ends[clone])):
                if flags[i] & JUMPS:  # between such rows a weight only grows
                    before = weight
                    weight *= jump[slot]
                    unfallen = weight * (1 + g[k] * mean_exp[k])
                    mean = weight * (mean_exp[k] - fall[slot] * _mean_x_exp(g[k], mean_exp[k]))
                    weight = unfallen * (1 - fall[slot])
                    highest = max(highest, before, unfallen)
                    slot += np.uint64(1)
                else:
                    mean = weight * mean_exp[k]
                    weight = unfallen = weight * (1 + g[k] * mean_exp[k])
                if by_row:
                    row_mean[written + k] = mean
                    at_stop[written + k] = weight
                else:
                    # Without a branch, since the processor cannot foresee which rows open a period.
                    opens = flags[i] & OPENS_PERIOD
                    period += np.uint64(opens)
                    in_period = in_period * (1 - opens) + mean * (given[i] * time[i])
                    period_time[period] = in_period
                k += np.uint64(1)
            largest[clone] = max(highest, weight)
            at_exit[clone] = unfallen
        written += k


@sweep
def cap_and_scale(values: Array, weights: Array, cap: float) -> None:
    for i in range(len(values)):
        values[i] = min(values[i], cap) * weights[i] if weights[i] > 0 else 0.0


@sweep
def multiply_copies(values: Array, target: Array, factor: Array, of_copy: Array) -> None:
    for i in range(len(target)):
        values[target[i]] *= factor[of_copy[i]]
