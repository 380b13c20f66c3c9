"""Sweeps of the outcome model."""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import inlined, sweep
from skttemu._common.types import Array
from skttemu._numerics.kernels.lanes import add_to, in_all, load, store


@sweep
def sum_into_cells(weights: Array, bounds: Array, counts: Array, first_cell: Array, totals: Array) -> None:
    """Add the drawn clones' rows to `totals`. A clone's rows fall in consecutive cells from `first_cell`."""
    for clone in range(len(counts)):
        first, cell = np.uint64(bounds[clone]), np.uint64(first_cell[clone])
        for k in range(np.uint64(bounds[clone + 1]) - first if counts[clone] > 0 else np.uint64(0)):
            totals[cell + k] += counts[clone] * weights[first + k]


class OddsAgainst(NamedTuple):
    """Those of a hazard in one arm: its period's times its pattern's. Both are empty where there is no such model."""

    by_period: Array
    by_pattern: Array  # in lanes


class Paths(NamedTuple):
    """For one arm and one model, by period and then by pattern, in lanes."""

    risk: Array
    hazard: Array
    own: Array  # the slope of risk(t) in the log odds of period j <= t is own[j] - hazard[j] * risk(t)
    common: Array  # its slope in the log odds of all periods alike


@inlined
def _hazard(odds: OddsAgainst, period: int, batch: int) -> Array:
    return 1.0 / (1.0 + load(odds.by_pattern, batch) * odds.by_period[period]) if len(odds.by_period) else in_all(0.0)


@sweep
def add_risks(outcome: OddsAgainst, competing: OddsAgainst, share: Array, out: Array) -> None:
    """Add each period's deaths in one arm to `out`, for the covariate patterns a batch of lanes at a time."""
    for batch in range(len(share)):
        alive = load(share, batch)
        for period in range(len(out)):
            hazard = _hazard(outcome, period, batch)
            add_to(out, period, alive * hazard)
            alive *= (1.0 - hazard) * (1.0 - _hazard(competing, period, batch))


@sweep
def follow_risks(outcome: OddsAgainst, competing: OddsAgainst, of_competing: bool, scale: Array, out: Paths) -> None:
    """Fill in the paths of the outcome's model, or else `of_competing`. Each pattern's come times its `scale`."""
    for batch in range(len(scale)):
        factor = load(scale, batch)
        alive = in_all(1.0)
        risk = summed_own = summed_hazard = in_all(0.0)
        for period in range(len(outcome.by_period)):
            dies, other = _hazard(outcome, period, batch), _hazard(competing, period, batch)
            not_taken = alive + risk  # by another cause, as the period starts
            risk += alive * dies
            alive *= (1.0 - dies) * (1.0 - other)
            hazard = other if of_competing else dies
            own = hazard * (risk if of_competing else not_taken)
            summed_own += own
            summed_hazard += hazard
            place = period * len(scale) + batch
            store(out.risk, place, factor * risk)
            store(out.hazard, place, factor * hazard)
            store(out.own, place, factor * own)
            store(out.common, place, factor * (summed_own - summed_hazard * risk))


@sweep
def weigh_cells(
    order: Array, events: Array, at_risk: Array, arm_period: Array, length: Array, share: Array, weights: Array
) -> None:
    """For the cells in this order: their trials, and the `share` of those that are events.

    `length` is each arm and period's, as a part of a whole period; NaN if its hazard needs no fitting.
    """
    for k in range(len(order)):
        cell = order[k]
        own_length = length[arm_period[cell]]
        # A short period has shorter odds. Counting its non-events for less fits those of a whole period.
        trials = at_risk[cell] - (at_risk[cell] - events[cell]) * (1 - own_length)
        weights[k] = 0.0 if np.isnan(own_length) else trials
        own = events[cell] / trials if trials > 0 else 0.0
        # Only rounding is undone. With exact times a share may truly pass 1, in a cell of few people.
        share[k] = 1.0 if 1 < own < 1 + 1e-9 else own


@sweep
def add_by_code(codes: Array, values: Array, out: Array) -> None:
    """As `numpy.bincount`, which would first copy the codes and search them for their range."""
    for i in range(len(codes)):
        out[codes[i]] += values[i]
