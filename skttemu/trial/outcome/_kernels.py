"""Sweeps of the outcome model."""

import numpy as np

from skttemu._common.compiling import sweep
from skttemu._common.types import Array
from skttemu._numerics.kernels.lanes import add_to, load


@sweep
def sum_into_cells(weights: Array, bounds: Array, counts: Array, first_cell: Array, totals: Array) -> None:
    """Add the drawn clones' rows to `totals`. A clone's rows fall in consecutive cells from `first_cell`."""
    for clone in range(len(counts)):
        first, cell = np.uint64(bounds[clone]), np.uint64(first_cell[clone])
        for k in range(np.uint64(bounds[clone + 1]) - first if counts[clone] > 0 else np.uint64(0)):
            totals[cell + k] += counts[clone] * weights[first + k]


@sweep
def add_risks(
    by_period: Array, by_pattern: Array, other_by_period: Array, other_by_pattern: Array, share: Array, out: Array
) -> None:
    """Add each period's deaths in one arm to `out`, for the covariate patterns a batch of lanes at a time.

    A hazard's odds against are those of its period times those of its pattern. The `other` pair is for competing
    causes, and is empty if there are none.
    """
    for batch in range(len(share)):
        alive = load(share, batch)
        for period in range(len(by_period)):
            hazard = 1.0 / (1.0 + load(by_pattern, batch) * by_period[period])
            add_to(out, period, alive * hazard)
            alive *= 1.0 - hazard
            if len(other_by_period):
                alive *= 1.0 - 1.0 / (1.0 + load(other_by_pattern, batch) * other_by_period[period])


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
