"""Sums over Cox risk sets. A slot is an event time in a stratum; a row is at risk in slots `lo` to `hi` - 1.

Rows both enter and leave the running sums, so each sum carries its rounding error beside it: a row of huge
risk must leave no trace in the risk sets that it has left.
"""

import numpy as np

from ..types import Array
from . import kernel


@kernel
def _two_sum(total: float, error: float, value: float) -> tuple[float, float]:
    result = total + value
    part = result - total
    return result, error + ((total - (result - part)) + (value - part))


@kernel
def risk_set_sums(
    X: Array, level: Array, width: int, risk: Array, lo: Array, hi: Array, event: Array, first: Array
) -> tuple[Array, Array]:
    """By slot, the sums of risk x (1, covariates, level indicators) over those at risk and over the events."""
    n_slots, p = len(first), X.shape[1]
    change, tied = np.zeros((n_slots, width + 1, 2)), np.zeros((n_slots, width + 1))
    for i in range(len(risk)):
        if risk[i] == 0:
            continue
        for side in range(1 if first[lo[i]] else 2):
            j, r = (lo[i] - 1, -risk[i]) if side else (hi[i] - 1, risk[i])
            change[j, 0, 0], change[j, 0, 1] = _two_sum(change[j, 0, 0], change[j, 0, 1], r)
            for a in range(1, p + 1):
                change[j, a, 0], change[j, a, 1] = _two_sum(change[j, a, 0], change[j, a, 1], r * X[i, a - 1])
            if len(level) and level[i] >= 0:
                a = p + 1 + level[i]
                change[j, a, 0], change[j, a, 1] = _two_sum(change[j, a, 0], change[j, a, 1], r)
        if event[i]:
            tied[hi[i] - 1, 0] += risk[i]
            for a in range(p):
                tied[hi[i] - 1, a + 1] += risk[i] * X[i, a]
            if len(level) and level[i] >= 0:
                tied[hi[i] - 1, p + 1 + level[i]] += risk[i]
    sums, total, error = np.empty((n_slots, width + 1)), np.zeros(width + 1), np.zeros(width + 1)
    for j in range(n_slots - 1, -1, -1):
        for a in range(width + 1):
            total[a], error[a] = _two_sum(total[a], error[a] + change[j, a, 1], change[j, a, 0])
            sums[j, a] = total[a] + error[a]
            if first[j]:
                total[a] = error[a] = 0.0
    return sums, tied


@kernel
def tie_terms(at_risk: Array, tied: Array, weight: Array, copies: Array) -> Array:
    """By slot, with d = at_risk - f x tied for each Efron fraction f: mean weight x the sums over f of
    log d, 1/d, f/d, 1/d^2, f/d^2 and f^2/d^2. One copy per slot gives Breslow's terms.
    """
    terms = np.zeros((6, len(weight)))
    for j in range(len(weight)):
        if weight[j] > 0:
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
        if first[j]:
            total = error = 0.0
        total, error = _two_sum(total, error, values[j])
        running[j, 0], running[j, 1] = total, error
    result = np.empty(len(lo))
    for i in range(len(lo)):
        total, error = running[hi[i] - 1, 0], running[hi[i] - 1, 1]
        if not first[lo[i]]:
            total, error = total - running[lo[i] - 1, 0], error - running[lo[i] - 1, 1]
        result[i] = total + error - (spared[hi[i] - 1] if event[i] else 0.0)
    return result
