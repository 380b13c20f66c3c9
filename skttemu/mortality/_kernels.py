"""Loops over people on the age scale."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def cause_hazards(
    rows: Array, lo: Array, hi: Array, cause: Array, weights: Array, n_slots: int, n_causes: int
) -> Array:
    """By age of death and cause, the share of those at risk who die. `cause` is -1 for survivors."""
    change = np.zeros(n_slots + 1)
    hazard = np.zeros((n_slots, n_causes))
    for i in range(len(rows)):
        weight = weights[rows[i]]
        change[lo[i]] += weight
        change[hi[i]] -= weight
        if cause[i] >= 0:
            hazard[hi[i] - 1, cause[i]] += weight
    at_risk = 0.0
    for slot in range(n_slots):
        at_risk += change[slot]
        deaths = 0.0
        for c in range(n_causes):
            deaths += hazard[slot, c]
        if deaths > 0:
            for c in range(n_causes):
                hazard[slot, c] /= max(at_risk, deaths)
    return hazard


@kernel
def years_lost(time: Array, bounds: Array, hazard: Array, tau: float, ages: Array) -> Array:
    """By stratum, age and cause, the area under the cumulative incidence from that age to `tau`.

    Going backwards gives every starting age in one pass, and never divides by a survival of zero.
    """
    n_causes = hazard.shape[1]
    result = np.zeros((len(bounds) - 1, len(ages), n_causes))
    for stratum in range(len(bounds) - 1):
        first = bounds[stratum]
        size = bounds[stratum + 1] - bounds[stratum]
        lost = np.zeros((size + 1, n_causes))
        for k in range(size - 1, -1, -1):
            survive = 1.0
            for c in range(n_causes):
                survive -= hazard[first + k, c]
            for c in range(n_causes):
                lost[k, c] = hazard[first + k, c] * (tau - time[first + k]) + survive * lost[k + 1, c]
        passed = np.searchsorted(time[first : first + size], ages * (1 + 1e-9), side="right")
        for a in range(len(ages)):
            for c in range(n_causes):
                result[stratum, a, c] = lost[passed[a], c]
    return result


@kernel
def lexis_totals(
    start: Array, stop: Array, event: Array, weights: Array, birth: Array, group: Array, n_groups: int,
    ages: Array, periods: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Events and time by group, age band and period. The breaks begin with -inf and end with inf."""
    events = np.zeros((n_groups, len(ages) - 1, len(periods) - 1))
    time = np.zeros_like(events)
    for i in range(len(start)):
        slack = 1e-11 * (abs(stop[i]) + abs(birth[i]))
        now = start[i]
        a = np.searchsorted(ages, now + slack, side="right") - 1
        p = np.searchsorted(periods, birth[i] + now + slack, side="right") - 1
        while True:
            end = min(ages[a + 1], periods[p + 1] - birth[i])
            if end >= stop[i] - slack:
                break
            time[group[i], a, p] += weights[i] * (end - now)
            now = end
            a += ages[a + 1] <= end + slack
            p += periods[p + 1] - birth[i] <= end + slack
        time[group[i], a, p] += weights[i] * (stop[i] - now)
        events[group[i], a, p] += weights[i] * event[i]
    return events, time
