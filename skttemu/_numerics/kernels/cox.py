"""Sums over Cox risk sets. A slot is an event time in a stratum; a row is at risk in slots `lo` to `hi` - 1.

Rows both enter and leave the running sums, so each sum carries its rounding error beside it: a row of huge
risk must leave no trace in the risk sets that it has left.
"""

import numpy as np

from skttemu._common.compiling import inlined, kernel, sweep
from skttemu._common.types import Array

_FEW_SLOTS = 8


@inlined
def _two_sum(total: float, error: float, value: float) -> tuple[float, float]:
    result = total + value
    part = result - total
    return result, error + ((total - (result - part)) + (value - part))


@kernel
def risk_set_sums(
    X: Array, level: Array, width: int, risk: Array, lo: Array, hi: Array, event: Array, first: Array
) -> tuple[Array, Array]:
    """By slot, the sums of risk x (1, covariates, level indicators) over those at risk and over the events."""
    n_slots = len(first)
    p = X.shape[1]
    change = np.zeros((n_slots, width + 1))
    lost = np.zeros((n_slots, width + 1))
    tied = np.zeros((n_slots, width + 1))
    for i in range(len(risk)):
        if risk[i] == 0:
            continue
        own = p + 1 + level[i] if len(level) and level[i] >= 0 else 0
        for side in range(1 if first[lo[i]] else 2):
            j, r = (np.uint32(lo[i] - 1), -risk[i]) if side else (np.uint32(hi[i] - 1), risk[i])
            change[j, 0], lost[j, 0] = _two_sum(change[j, 0], lost[j, 0], r)
            for a in range(p):
                change[j, a + 1], lost[j, a + 1] = _two_sum(change[j, a + 1], lost[j, a + 1], r * X[i, a])
            if own:
                change[j, own], lost[j, own] = _two_sum(change[j, own], lost[j, own], r)
        if event[i]:
            j = np.uint32(hi[i] - 1)
            r = risk[i]
            tied[j, 0] += r
            for a in range(p):
                tied[j, a + 1] += r * X[i, a]
            if own:
                tied[j, own] += r
    total = np.zeros(width + 1)
    error = np.zeros(width + 1)
    for slot in range(n_slots - 1, -1, -1):
        carry = 0.0 if slot == n_slots - 1 or first[slot + 1] else 1.0
        for a in range(width + 1):
            total[a], error[a] = _two_sum(carry * total[a], carry * error[a] + lost[slot, a], change[slot, a])
            change[slot, a] = total[a] + error[a]
    return change, tied


@sweep
def add_listed(X: Array, risk: Array, members: Array, out: Array) -> None:
    """The same sums for a list of pairs of a row and a slot. Nothing is subtracted, so nothing cancels.

    It is the quicker way where rows are at risk in few slots, as they are within people.
    """
    for k in range(len(members)):
        # One flat loop, since the processor cannot foresee where a short risk set ends.
        row, slot = members[k, 0], members[k, 1]
        own = risk[row]
        out[slot, 0] += own
        for a in range(np.uint64(X.shape[1])):
            out[slot, a + np.uint64(1)] += own * X[row, a]


@kernel
def list_members(lo: Array, hi: Array, size: int) -> Array:
    """The `size` pairs of a row and a slot in which it is at risk."""
    members = np.empty((size, 2), np.uint32)
    k = 0
    for i in range(len(lo)):
        for j in range(lo[i], hi[i]):
            members[k, 0] = i
            members[k, 1] = j
            k += 1
    return members


@kernel
def tie_terms(at_risk: Array, tied: Array, weight: Array, copies: Array) -> Array:
    """By slot, with d = at_risk - f x tied for each Efron fraction f: mean weight x the sums over f of
    log d, 1/d, f/d, 1/d^2, f/d^2 and f^2/d^2. One copy per slot gives Breslow's terms.
    """
    terms = np.zeros((6, len(weight)))
    for j in range(len(weight)):
        if weight[j] > 0 and copies[j] == 1:
            terms[0, j] = weight[j] * np.log(at_risk[j])
            terms[1, j] = weight[j] / at_risk[j]
            terms[3, j] = terms[1, j] / at_risk[j]
        elif weight[j] > 0:
            mean = weight[j] / copies[j]
            for k in range(int(copies[j])):
                f = k / copies[j]
                d = at_risk[j] - f * tied[j]
                share = mean / d
                terms[0, j] += mean * np.log(d)
                terms[1, j] += share
                terms[2, j] += share * f
                terms[3, j] += share / d
                terms[4, j] += share / d * f
                terms[5, j] += share / d * f * f
    return terms


@kernel
def while_at_risk(values: Array, spared: Array, lo: Array, hi: Array, event: Array, first: Array) -> Array:
    """For each row, the sum of `values` over its slots, less `spared` in the slot of its own event."""
    running = np.empty((len(values), 2))
    total = error = 0.0
    for j in range(len(values)):
        goes_on = 1.0 - first[j]
        total, error = _two_sum(goes_on * total, goes_on * error, values[j])
        running[j, 0] = total
        running[j, 1] = error
    result = np.empty(len(lo))
    for i in range(len(lo)):
        # Products with 0 or 1 stand in for branches, which the processor cannot foresee here.
        last, before = np.uint32(hi[i] - 1), np.uint32(max(lo[i] - 1, 0))
        enters_late = 1.0 - first[np.uint32(lo[i])]
        total = running[last, 0] - enters_late * running[before, 0]
        error = running[last, 1] - enters_late * running[before, 1]
        result[i] = total + error - spared[last] * event[i]
    return result


@kernel
def score_residuals(
    X: Array, relative_risk: Array, expected: Array, drift: Array, spared: Array, mean: Array,
    lo: Array, hi: Array, event: Array, first: Array,
) -> Array:  # fmt: skip
    """`drift` is each slot's hazard jump times its mean covariates. It is summed up in place."""
    for j in range(len(first)):
        for a in range(0 if first[j] else X.shape[1]):
            drift[j, a] += drift[j - 1, a]
    result = np.empty(X.shape)
    for i in range(len(lo)):
        before = np.uint32(max(lo[i] - 1, 0))
        last = np.uint32(hi[i] - 1)
        late = 0.0 if first[lo[i]] else 1.0
        own = 1.0 if event[i] else 0.0
        for a in range(X.shape[1]):
            total = drift[last, a] - late * drift[before, a] - own * spared[last, a]
            result[i, a] = relative_risk[i] * total - expected[i] * X[i, a] + own * (X[i, a] - mean[last, a])
    return result


@kernel
def slots_passed(slot_time: Array, bounds: Array, stratum: Array, time: Array) -> Array:
    """For each row, the first slot of its stratum that comes after its time."""
    result = np.empty(len(time), np.int32)
    for i in range(len(time)):
        low = bounds[stratum[i]]
        size = bounds[stratum[i] + 1] - low
        while size > _FEW_SLOTS:
            half = size // 2
            low += half * (slot_time[low + half - 1] <= time[i])
            size -= half
        # Counting the last few has no branch to foresee.
        passed = low
        for j in range(np.uint64(low), np.uint64(low + size)):
            passed += slot_time[j] <= time[i]
        result[i] = passed
    return result


@kernel
def column_extent(X: Array) -> Array:
    result = np.zeros(X.shape[1])
    for i in range(len(X)):
        for a in range(X.shape[1]):
            result[a] = max(result[a], abs(X[i, a]))
    return result


@kernel
def scaled_rows(X: Array, weights: Array) -> Array:
    """NumPy's broadcasting is slow along rows as short as these."""
    result = np.empty(X.shape)
    for i in range(len(X)):
        for a in range(X.shape[1]):
            result[i, a] = weights[i] * X[i, a]
    return result
