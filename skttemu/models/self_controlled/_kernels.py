"""The exact conditional logistic and conditional Poisson likelihoods."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def conditional_logit(X: Array, case: Array, bounds: Array, weights: Array, coef: Array) -> tuple[float, Array, Array]:
    """The log likelihood, each set's weighted score, and the information.

    Rows are added one at a time to the subsets of each size. Keeping the subsets' log total, mean and
    covariance, and mixing those with and without the new row, cannot overflow or cancel in large sets.
    """
    p = len(coef)
    most = np.max(bounds[1:] - bounds[:-1]) // 2 + 1
    value = 0.0
    scores = np.zeros((len(weights), p))
    information = np.zeros((p, p))
    log_total = np.empty(most)
    mean = np.empty((most, p))
    spread = np.empty((most, p, p))
    gap = np.empty(p)
    for s in range(len(weights)):
        first = bounds[s]
        size = bounds[s + 1] - bounds[s]
        n_cases = np.sum(case[first : first + size])
        # Choosing the controls, with the signs turned, is the same and quicker when they are fewer.
        sign, chosen = (1.0, n_cases) if 2 * n_cases <= size else (-1.0, size - n_cases)
        if weights[s] == 0 or chosen == 0:
            continue
        log_total[: chosen + 1] = -np.inf
        mean[: chosen + 1] = 0.0
        spread[: chosen + 1] = 0.0
        log_total[0] = 0.0
        for n in range(size):
            i = first + n
            eta = 0.0
            for a in range(p):
                eta += sign * X[i, a] * coef[a]
            if case[i] == (sign > 0):
                value += weights[s] * eta
                for a in range(p):
                    scores[s, a] += weights[s] * sign * X[i, a]
            for k in range(min(n + 1, chosen), max(0, chosen - (size - n)), -1):
                total = np.logaddexp(log_total[k], log_total[k - 1] + eta)
                taken = np.exp(log_total[k - 1] + eta - total)
                passed = np.exp(log_total[k] - total)
                log_total[k] = total
                for a in range(p):
                    gap[a] = mean[k - 1, a] + sign * X[i, a] - mean[k, a]
                    mean[k, a] += taken * gap[a]
                for a in range(p):
                    for b in range(p):
                        spread[k, a, b] = passed * spread[k, a, b] + taken * (
                            spread[k - 1, a, b] + passed * gap[a] * gap[b]
                        )
        value -= weights[s] * log_total[chosen]
        for a in range(p):
            scores[s, a] -= weights[s] * mean[chosen, a]
            for b in range(p):
                information[a, b] += weights[s] * spread[chosen, a, b]
    return value, scores, information


@kernel
def conditional_poisson(
    X: Array, length: Array, events: Array, bounds: Array, weights: Array, coef: Array
) -> tuple[float, Array, Array]:
    """The log likelihood, each person's weighted score, and the information."""
    p = len(coef)
    value = 0.0
    scores = np.zeros((len(weights), p))
    information = np.zeros((p, p))
    share = np.empty(np.max(bounds[1:] - bounds[:-1]))
    mean = np.empty(p)
    for s in np.flatnonzero(weights):
        first = bounds[s]
        size = bounds[s + 1] - first
        for k in range(size):
            share[k] = 0.0
            for a in range(p):
                share[k] += X[first + k, a] * coef[a]
        highest = share[:size].max()
        n_events = 0.0
        for k in range(size):
            count = weights[s] * events[first + k]
            if count > 0:
                n_events += count
                value += count * (share[k] - highest + np.log(length[first + k]))
                for a in range(p):
                    scores[s, a] += count * X[first + k, a]
            share[k] = length[first + k] * np.exp(share[k] - highest)
        total = share[:size].sum()
        value -= n_events * np.log(total)
        mean[:] = 0.0
        for k in range(size):
            for a in range(p):
                part = share[k] / total * X[first + k, a]
                if part != 0:  # most columns are flags, and zero
                    mean[a] += part
                    for b in range(p):
                        information[a, b] += n_events * part * X[first + k, b]
        for a in range(p):
            scores[s, a] -= n_events * mean[a]
            for b in range(p):
                information[a, b] -= n_events * mean[a] * mean[b]
    return value, scores, information
