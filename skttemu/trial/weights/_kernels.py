"""Sweeps over clones, each a run of rows. `clones` lists the runs to visit, and `counts` says how often each counts."""

import numpy as np

from ..._core.kernels import kernel
from ..._core.types import Array

# Bits of a dated row's flags.
OPENS_PERIOD, JUMPS, CLOSES_PERIOD = 1, 2, 4


@kernel
def multiply_along(
    values: Array, weights: Array, bounds: Array, clones: Array, counts: Array, floor: float
) -> tuple[Array, Array, float]:
    """Take each clone's cumulative product, in place.

    Returns, among the rows with weight: the products from `floor` up, how often each counts, and the count of all.
    Finding them on the way saves a pass through memory.
    """
    room = len(values) if floor < np.inf else 0
    found, times = np.empty(room), np.empty(room)
    size, total = 0, 0.0
    for clone in clones:
        rows, product = 0, 1.0
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            product *= values[i]
            values[i] = product
            rows += weights[i] > 0
            if product >= floor and weights[i] > 0 and size < room:
                found[size], times[size] = product, counts[clone]
                size += 1
        total += rows * counts[clone]
    return found[:size], times[:size], total


@kernel
def _mean_exp(g: float) -> float:
    """The mean of exp(g x) for x from 0 to 1, with g >= 0. The series is exact to rounding, and quicker."""
    if g > 0.25:
        return np.expm1(g) / g
    g2 = g * g
    g4 = g2 * g2
    low = (1 + g / 2) + g2 * (1 / 6 + g * (1 / 24))
    middle = (1 / 120 + g * (1 / 720)) + g2 * (1 / 5040 + g * (1 / 40320))
    high = (1 / 362880 + g * (1 / 3628800)) + g2 * (1 / 39916800)
    return low + g4 * (middle + g4 * high)


@kernel
def _mean_x_exp(g: float, mean_exp: float) -> float:
    """The mean of x exp(g x) for x from 0 to 1."""
    if g > 1e-3:
        return mean_exp - (mean_exp - 1) / g
    return 1 / 2 + g * (1 / 3 + g * (1 / 8 + g * (1 / 30)))


@kernel
def grow_along(
    bounds: Array, flags: Array, time: Array, given: Array, first_jump: Array, fall: Array, first_period: Array,
    cells: Array, cell_rate: Array, cell_model: Array, clone_rate: Array, growth: Array, jump: Array,
    clones: Array, counts: Array, floor: float, cap: float,
    period_time: Array, largest: Array, at_exit: Array, row_weight: Array, at_stop: Array,
) -> tuple[Array, Array, float]:  # fmt: skip
    """Follow each clone's weight through its dated rows.

    With x running from 0 to 1 in a row, the weight is its starting value times exp(g x) (1 - fall x). The cumulative
    rate g is `growth`, unless that is empty, plus the row's time by the rate of each of its `cells`. `jump` and `fall`
    hold values for the flagged rows alone.

    It fills `period_time` with the weighted time of each clone and period; `largest` with each clone's largest row
    mean; and `at_exit` with its last weight, short of the last row's fall. Unless they are empty, `row_weight` gets
    each row's mean, capped and times the `given` weight, and `at_stop` the plain weight as it ends. Returns what
    `multiply_along` does, for the positive weights at the ends of periods.
    """
    room = len(period_time) if floor < np.inf else 0
    found, times = np.empty(room), np.empty(room)
    size, total, by_row = 0, 0.0, len(row_weight) > 0
    for clone in clones:
        slot, period = np.uint64(first_jump[clone]), np.int64(first_period[clone]) - 1
        counted, weight, unfallen, highest, in_period = 0, 1.0, 1.0, 0.0, 0.0
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            rate = 0.0
            for layer in range(len(cells)):
                cell = cells[layer, i]
                rate += cell_rate[cell] * clone_rate[clone, cell_model[cell]]
            g = rate * time[i] + (growth[i] if len(growth) else 0.0)
            mean, flag = _mean_exp(g), flags[i]
            if flag & JUMPS:
                weight *= jump[slot]
                unfallen = weight * (1 + g * mean)
                mean = weight * (mean - fall[slot] * _mean_x_exp(g, mean))
                weight = unfallen * (1 - fall[slot])
                slot += np.uint64(1)
            else:
                unfallen = weight * (1 + g * mean)
                mean *= weight
                weight = unfallen
            highest = max(highest, mean)
            mean = min(mean, cap) * given[i] if given[i] > 0 else 0.0
            # Without a branch, since the processor cannot foresee which rows open a period.
            period += flag & OPENS_PERIOD
            in_period = in_period * (1 - (flag & OPENS_PERIOD)) + mean * time[i]
            period_time[np.uint64(period)] = in_period
            if by_row:
                row_weight[i], at_stop[i] = mean, weight
            counts_here = (flag >= CLOSES_PERIOD) & (weight > 0)
            counted += counts_here
            if weight >= floor and counts_here and size < room:
                found[size], times[size] = weight, counts[clone]
                size += 1
        largest[clone], at_exit[clone] = highest, unfallen
        total += counted * counts[clone]
    return found[:size], times[:size], total


@kernel
def cap_and_scale(values: Array, weights: Array, bounds: Array, clones: Array, cap: float) -> None:
    for clone in clones:
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            values[i] = min(values[i], cap) * weights[i] if weights[i] > 0 else 0.0
