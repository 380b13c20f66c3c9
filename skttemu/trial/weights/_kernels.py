"""Sweeps over clones, each a run of rows. `clones` lists the runs to visit, and `counts` says how often each counts."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array

# Bits of a dated row's flags.
OPENS_PERIOD = 1
JUMPS = 2
_CLONES_AT_ONCE = 32  # their rows stay in the cache between passes


@kernel
def multiply_along(
    values: Array, weights: Array, bounds: Array, clones: Array, counts: Array, floor: float
) -> tuple[Array, Array, float]:
    """Take each clone's cumulative product, in place.

    Returns, among the rows with weight: the products from `floor` up, how often each counts, and the count of all.
    Finding them on the way saves a pass through memory.
    """
    room = len(values) if floor < np.inf else 0
    found = np.empty(room)
    times = np.empty(room)
    size = 0
    total = 0.0
    for clone in clones:
        rows = 0
        product = 1.0
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            product *= values[i]
            values[i] = product
            rows += weights[i] > 0
            if product >= floor and weights[i] > 0 and size < room:
                found[size] = product
                times[size] = counts[clone]
                size += 1
        total += rows * counts[clone]
    return found[:size], times[:size], total


@kernel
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


@kernel
def _mean_x_exp(g: float, mean_exp: float) -> float:
    """The mean of x exp(g x) for x from 0 to 1."""
    if g > 1e-3:
        return mean_exp - (mean_exp - 1) / g
    return 1 / 2 + g * (1 / 3 + g * (1 / 8 + g * (1 / 30)))


@kernel
def _growth_into(
    bounds: Array, ends: Array, time: Array, cells: Array, cell_rate: Array, cell_model: Array, clone_rate: Array,
    growth: Array, clones: Array, out: Array,
) -> int:  # fmt: skip
    """The cumulative rates of these clones' rows, one after another. Returns their number."""
    size = np.uint64(0)
    for layer in range(max(len(cells), 1)):
        size = np.uint64(0)
        for clone in clones:
            first = np.uint64(bounds[clone])
            end = np.uint64(ends[clone])
            own_rate = clone_rate[clone]
            if len(cells) == 1 and not len(growth):  # the usual case, in its quickest form
                for i in range(first, end):
                    cell = cells[0, i]
                    out[size + i - first] = cell_rate[cell] * own_rate[cell_model[cell]] * time[i]
            else:
                for i in range(first, end):
                    so_far = out[size + i - first] if layer else growth[i] if len(growth) else 0.0
                    cell = cells[layer, i] if len(cells) else 0
                    out[size + i - first] = so_far + cell_rate[cell] * own_rate[cell_model[cell]] * time[i]
            size += end - first
    return int(size)


@kernel
def grow_along(
    bounds: Array, ends: Array, flags: Array, time: Array, given: Array, first_jump: Array, fall: Array,
    first_period: Array, cells: Array, cell_rate: Array, cell_model: Array, clone_rate: Array, growth: Array,
    jump: Array, clones: Array, longest: int, period_time: Array, largest: Array, at_exit: Array, row_mean: Array,
    at_stop: Array,
) -> None:  # fmt: skip
    """Follow each clone's weight through its dated rows, up to its place in `ends`.

    With x running from 0 to 1 in a row, the weight is its starting value times exp(g x) (1 - fall x). The cumulative
    rate g is `growth`, unless that is empty, plus the row's time by the rate of each of its `cells`. `jump` and `fall`
    hold values for the flagged rows alone. No clone has more rows than `longest`.

    By clone, `largest` gets the largest weight and `at_exit` the last one, short of the last row's fall. Either
    `row_mean` and `at_stop` are empty, and `period_time` gets the weighted time of each clone and period; or they get
    the mean and final weight of the clones' rows, one after another.
    """
    g = np.empty(_CLONES_AT_ONCE * longest)
    mean_exp = np.empty(_CLONES_AT_ONCE * longest)
    by_row = len(row_mean) > 0
    written = np.uint64(0)
    for block in range(0, len(clones), _CLONES_AT_ONCE):
        some = clones[block : block + _CLONES_AT_ONCE]
        size = _growth_into(bounds, ends, time, cells, cell_rate, cell_model, clone_rate, growth, some, g)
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


@kernel
def cap_and_scale(values: Array, weights: Array, bounds: Array, clones: Array, cap: float) -> None:
    for clone in clones:
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            values[i] = min(values[i], cap) * weights[i] if weights[i] > 0 else 0.0


@kernel
def multiply_copies(values: Array, target: Array, factor: Array, of_copy: Array) -> None:
    for i in range(len(target)):
        values[target[i]] *= factor[of_copy[i]]
