"""Sums over Cox risk sets. A slot is an event time in a stratum; a row is at risk in slots `lo` to `hi` - 1.

Rows both enter and leave the running sums, so each sum carries its rounding error beside it: a row of huge
risk must leave no trace in the risk sets that it has left.
"""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import inlined, kernel, sweep
from skttemu._common.types import Array

from .elementary import unbounded_exp
from .lanes import N_LANES, add_to, in_all, load, load_columns, one_in, store

_FEW_SLOTS = 8
_AT_ONCE = 4
_CACHED_ROWS = 256
_LARGEST_PRODUCT = 1e100


class Spans(NamedTuple):
    lo: Array
    hi: Array
    event: Array
    first: Array  # by slot: whether it begins a stratum


@inlined
def _two_sum(total: Array, error: Array, value: Array) -> tuple[Array, Array]:
    result = total + value
    part = result - total
    return result, error + ((total - (result - part)) + (value - part))


@inlined
def _columns(X: Array, level: Array, row: int, first: int) -> Array:
    """From `first` on, the row's columns: 1, its covariates, and an indicator for each level."""
    own_level = X.shape[1] + 1 + level[row] if len(level) and level[row] >= 0 else -1
    return load_columns(X, row, first - 1) + one_in(-first) + one_in(own_level - first)


@sweep
def weighted_exp(values: Array, weights: Array, out: Array) -> None:
    """Unlike NumPy's on most processors, this exp takes several values at once."""
    for i in range(len(values)):
        out[i] = weights[i] * unbounded_exp(values[i])


@sweep
def risk_set_sums(X: Array, level: Array, risk: Array, spans: Spans, room: Array, out: Array) -> None:
    """By slot, the sums of risk x `_columns` over those at risk. `room` has two rows of lanes for each slot."""
    lo, hi, _, first = spans
    n_groups = out.shape[1] // N_LANES
    for group in range(n_groups):
        column = group * N_LANES
        for slot in range(len(room)):
            store(room, slot, in_all(0.0))
        # Going back in time, a row joins in its last slot and leaves before its first.
        for i in range(len(risk)):
            if risk[i] == 0 or (column > X.shape[1] and level[i] < 0):
                continue
            value = risk[i] * _columns(X, level, i, column)
            _add_with_error(room, hi[i] - 1, value)
            if not first[np.uint32(lo[i])]:
                _add_with_error(room, lo[i] - 1, -1.0 * value)
        total = error = in_all(0.0)
        for slot in range(len(first) - 1, -1, -1):
            total, error = _two_sum(total, error + load(room, 2 * slot + 1), load(room, 2 * slot))
            store(out, slot * n_groups + group, total + error)
            if first[slot]:
                total = error = in_all(0.0)


@inlined
def _add_with_error(room: Array, slot: int, value: Array) -> None:
    total, error = _two_sum(load(room, 2 * slot), load(room, 2 * slot + 1), value)
    store(room, 2 * slot, total)
    store(room, 2 * slot + 1, error)


@sweep
def add_listed(X: Array, level: Array, risk: Array, members: Array, out: Array) -> None:
    """The same sums for a list of pairs of a row and a slot. Nothing is subtracted, so nothing cancels.

    It is the quicker way where rows are at risk in few slots, as they are within people.
    """
    n_groups = out.shape[1] // N_LANES
    n_with_covariates = X.shape[1] // N_LANES + 1
    # One flat loop, since the processor cannot foresee where a short risk set ends.
    for k in range(len(members)):
        row, place = members[k, 0], members[k, 1] * n_groups
        own_risk = risk[row]
        add_to(out, place, own_risk * (one_in(0) + load_columns(X, row, -1)))
        group = 1
        while group != n_with_covariates:  # a counted loop would be unrolled, which costs more than its few turns
            add_to(out, place + group, own_risk * load_columns(X, row, group * N_LANES - 1))
            group += 1
        if len(level) and level[row] >= 0:
            column = X.shape[1] + 1 + level[row]
            add_to(out, place + column // N_LANES, own_risk * one_in(column % N_LANES))


@sweep
def add_products(left: Array, weights: Array, right: Array, width: int, out: Array) -> None:
    """Add at least the lower triangle of left' diag(weights) right, for `width` columns, to `out`."""
    n_groups = out.shape[1] // N_LANES
    last = len(weights) - 1
    for block in range(0, len(weights), _CACHED_ROWS):
        for group in range(n_groups):
            column = group * N_LANES
            # Four rows at a time, as each addition to a total must wait for the one before.
            for i in range(block, min(block + _CACHED_ROWS, len(weights)), 4):
                j, k, m = np.uint64(min(i + 1, last)), np.uint64(min(i + 2, last)), np.uint64(min(i + 3, last))
                of_i = weights[i] * load_columns(right, i, column)
                of_j = weights[j] * (i + 1 <= last) * load_columns(right, j, column)
                of_k = weights[k] * (i + 2 <= last) * load_columns(right, k, column)
                of_m = weights[m] * (i + 3 <= last) * load_columns(right, m, column)
                for a in range(np.uint64(column), np.uint64(width)):
                    products = left[np.uint64(i), a] * of_i + left[j, a] * of_j + left[k, a] * of_k + left[m, a] * of_m
                    add_to(out, np.int64(a) * n_groups + group, products)


@kernel
def weight_at_risk(weights: Array, spans: Spans) -> Array:
    """By slot, the first of `risk_set_sums` alone."""
    lo, hi, _, first = spans
    change = np.zeros(len(first))
    lost = np.zeros(len(first))
    for i in range(len(weights)):
        last, before = np.uint32(hi[i] - 1), np.uint32(lo[i] - 1)
        change[last], lost[last] = _two_sum(change[last], lost[last], weights[i])
        if not first[np.uint32(lo[i])]:
            change[before], lost[before] = _two_sum(change[before], lost[before], -weights[i])
    total = error = 0.0
    for slot in range(len(first) - 1, -1, -1):
        total, error = _two_sum(total, error + lost[slot], change[slot])
        change[slot] = total + error
        if first[slot]:
            total = error = 0.0
    return change


@kernel
def list_members(lo: Array, hi: Array, size: int, kind: np.dtype) -> Array:
    """The `size` pairs of a row and a slot in which it is at risk, as whole numbers of this `kind`."""
    members = np.empty((size + _AT_ONCE, 2), kind)  # with room for the last row to write past the end
    k = 0
    for i in range(len(lo)):
        # Pairs past a row's last slot are written over. Most rows then take one turn, which the processor foresees.
        for listed in range(0, hi[i] - lo[i], _AT_ONCE):
            for j in range(_AT_ONCE):
                members[np.uint64(k + listed + j), 0] = i
                members[np.uint64(k + listed + j), 1] = lo[i] + listed + j
        k += hi[i] - lo[i]
    return members[:size]


@kernel
def list_tied(hi: Array, event: Array, is_tie: Array, kind: np.dtype) -> Array:
    """The pairs of a row with an event and its tie. The slots marked `is_tie` are numbered among themselves."""
    number = np.cumsum(is_tie) - 1
    members = np.empty((np.count_nonzero(event) + 1, 2), kind)
    k = 0
    for i in range(len(hi)):
        slot = np.uint32(hi[i] - 1)
        members[k, 0] = i
        members[k, 1] = number[slot]
        k += event[i] & is_tie[slot]  # a pair that is not wanted is written over
    return members[:k].copy()


@kernel
def tie_terms(at_risk: Array, tied: Array, weight: Array, copies: Array) -> tuple[float, Array]:
    """With d = at_risk - f x tied for each Efron fraction f, these sums over f, times the slot's mean weight: that of
    log(d), for all slots together; and by slot, those of 1/d, f/d, 1/d^2, f/d^2 and f^2/d^2.

    One copy per slot gives Breslow's terms. The totals are in the first columns of `at_risk`, by slot, and of `tied`,
    by slot with several copies.
    """
    terms = np.zeros((5, len(weight)))
    logs, product, mean_weight = 0.0, 1.0, 1.0  # one logarithm serves a product of many d with the same weight
    tie = -1
    for j in range(len(weight)):
        tie += copies[j] > 1
        if not weight[j] > 0:
            continue
        n_terms = int(copies[j]) if copies[j] > 1 else 1
        step = 1 / copies[j] if copies[j] > 1 else 1.0
        if weight[j] * step != mean_weight:
            logs, product, mean_weight = logs + mean_weight * np.log(product), 1.0, weight[j] * step
        jump = spared = square = mixed = spared_square = 0.0
        for k in range(n_terms):
            f = k * step
            d = at_risk[j, 0] - f * tied[tie, 0] if k else at_risk[j, 0]
            product *= d
            if not 1 / _LARGEST_PRODUCT < product < _LARGEST_PRODUCT:
                logs, product = logs + mean_weight * np.log(product), 1.0
            over_d = 1 / d
            part = mean_weight * over_d
            jump += part
            spared += f * part
            square += part * over_d
            mixed += f * part * over_d
            spared_square += f * part * f * over_d
        terms[0, j], terms[1, j] = jump, spared
        terms[2, j], terms[3, j], terms[4, j] = square, mixed, spared_square
    return logs + mean_weight * np.log(product), terms


@kernel
def while_at_risk(values: Array, spared: Array, spans: Spans) -> Array:
    """For each row, the sum of `values` over its slots, less `spared` in the slot of its own event."""
    # Products with 0 or 1 stand in for branches, which the processor cannot foresee here. The compiler would turn
    # those with a boolean back into branches.
    lo, hi, event, first = spans.lo, spans.hi, spans.event.view(np.uint8), spans.first.view(np.uint8)
    running = np.empty((len(values), 2))
    total = error = 0.0
    for j in range(len(values)):
        goes_on = 1.0 - first[j]
        total, error = _two_sum(goes_on * total, goes_on * error, values[j])
        running[j, 0] = total
        running[j, 1] = error
    result = np.empty(len(lo))
    for i in range(len(lo)):
        last, before = np.uint32(hi[i] - 1), np.uint32(max(lo[i] - 1, 0))
        enters_late = 1.0 - first[np.uint32(lo[i])]
        total = running[last, 0] - enters_late * running[before, 0]
        error = running[last, 1] - enters_late * running[before, 1]
        result[i] = total + error - spared[last] * event[i]
    return result


@kernel
def score_residuals(
    X: Array, relative_risk: Array, expected: Array, drift: Array, spared: Array, mean: Array, spans: Spans
) -> Array:
    """`drift` is each slot's hazard jump times its mean covariates. It is summed up in place."""
    lo, hi, event, first = spans
    error = np.zeros(drift.shape)
    for j in range(len(first)):
        for a in range(0 if first[j] else X.shape[1]):
            drift[j, a], error[j, a] = _two_sum(drift[j - 1, a], error[j - 1, a], drift[j, a])
    result = np.empty(X.shape)
    for i in range(len(lo)):
        before = np.uint32(max(lo[i] - 1, 0))
        last = np.uint32(hi[i] - 1)
        late = 0.0 if first[lo[i]] else 1.0
        own = 1.0 if event[i] else 0.0
        for a in range(X.shape[1]):
            total = (drift[last, a] - late * drift[before, a]) + (error[last, a] - late * error[before, a])
            total -= own * spared[last, a]
            result[i, a] = relative_risk[i] * total - expected[i] * X[i, a] + own * (X[i, a] - mean[last, a])
    return result


@kernel
def slots_at_risk(slot_time: Array, bounds: Array, stratum: Array, start: Array, stop: Array) -> tuple[Array, Array]:
    """Each row's `lo` and `hi`: the first slots of its stratum that come after its start, and after its stop."""
    lo = np.empty(len(stop), np.int32)
    hi = np.empty(len(stop), np.int32)
    for i in range(len(stop)):
        own = np.uint32(stratum[i])
        near_start = near_stop = bounds[own]
        size = bounds[own + 1] - bounds[own]
        # Two bisections in step, so that each works while the other waits for memory.
        while size > _FEW_SLOTS:
            half = size // 2
            near_start += half * (slot_time[np.uint64(near_start + half - 1)] <= start[i])
            near_stop += half * (slot_time[np.uint64(near_stop + half - 1)] <= stop[i])
            size -= half
        # Counting the last few is quicker than searching them.
        before_start = before_stop = 0
        while size != 0:  # a counted loop would be unrolled, which costs more than its few turns
            size -= 1
            before_start += slot_time[np.uint64(near_start + size)] <= start[i]
            before_stop += slot_time[np.uint64(near_stop + size)] <= stop[i]
        lo[i] = near_start + before_start
        hi[i] = near_stop + before_stop
    return lo, hi


@kernel
def column_extent(X: Array) -> Array:
    result = np.zeros(X.shape[1])
    for block in range(0, len(X), _CACHED_ROWS):
        for a in range(X.shape[1]):
            largest = result[a]
            for i in range(np.uint64(block), np.uint64(min(block + _CACHED_ROWS, len(X)))):
                largest = max(largest, abs(X[i, a]))
            result[a] = largest
    return result
