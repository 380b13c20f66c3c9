"""Sweeps over clones, each a run of rows. `clones` lists the runs to visit, and `counts` says how often each counts."""

import numpy as np

from ..._core.kernels import kernel
from ..._core.types import Array

# Bits of a dated row's flags.
JUMPS, FALLS, CLOSES = 1, 2, 4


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
    jump: Array, growth: Array, fall: Array, flags: Array, bounds: Array, clones: Array, counts: Array, floor: float,
    at_exit: Array, at_stop: Array,
) -> tuple[Array, Array, float]:  # fmt: skip
    """Replace each dated row's `growth` with the mean of its weight.

    Through a row, with x from 0 to 1, the weight is its starting value times exp(growth x) (1 - fall x).
    `at_exit` gets each clone's last weight, short of the last row's fall; `at_stop`, unless it is empty, the weight
    as each row ends. Returns what `multiply_along` does, for the positive weights at the ends of periods.
    """
    room = len(growth) if floor < np.inf else 0
    found, times = np.empty(room), np.empty(room)
    size, total = 0, 0.0
    for clone in clones:
        rows, weight, unfallen = 0, 1.0, 1.0
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            flag, g = flags[i], growth[i]
            if flag & JUMPS:
                weight *= jump[i]
            mean = _mean_exp(g)
            unfallen = weight * (1 + g * mean)
            if flag & FALLS:
                growth[i] = weight * (mean - fall[i] * _mean_x_exp(g, mean))
                weight = unfallen * (1 - fall[i])
            else:
                growth[i] = weight * mean
                weight = unfallen
            if len(at_stop):
                at_stop[i] = weight
            counted = (flag >= CLOSES) & (weight > 0)
            rows += counted
            if weight >= floor and counted and size < room:
                found[size], times[size] = weight, counts[clone]
                size += 1
        at_exit[clone] = unfallen
        total += rows * counts[clone]
    return found[:size], times[:size], total


@kernel
def cap_and_scale(values: Array, weights: Array, bounds: Array, clones: Array, cap: float) -> None:
    for clone in clones:
        for i in range(np.uint64(bounds[clone]), np.uint64(bounds[clone + 1])):
            values[i] = min(values[i], cap) * weights[i] if weights[i] > 0 else 0.0
