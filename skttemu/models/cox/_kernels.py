"""Loops that only the Cox estimator needs."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def centre_runs(X: Array, bounds: Array) -> Array:
    """Subtract the mean of each run of rows in place, exactly for a constant column. Returns the means."""
    centre = np.zeros((len(bounds) - 1, X.shape[1]))
    for run in range(len(centre)):
        first = bounds[run]
        end = bounds[run + 1]
        if first == end:
            continue
        for i in range(first, end):
            for a in range(X.shape[1]):
                centre[run, a] += X[i, a] - X[first, a]
        for a in range(X.shape[1]):
            centre[run, a] = X[first, a] + centre[run, a] / (end - first)
        for i in range(first, end):
            for a in range(X.shape[1]):
                X[i, a] -= centre[run, a]
    return centre


@kernel
def count_informative(X: Array, columns: Array, stratum: Array, lo: Array, hi: Array, event: Array) -> int:
    """The strata in which some row differs from an event's, in one of `columns`, while at risk of it."""
    example = np.zeros(len(stratum), np.int64)
    changes = np.zeros(len(stratum), np.int64)
    for i in range(len(lo)):
        if event[i]:
            example[hi[i] - 1] = i
    for j in range(1, len(stratum)):
        changes[j] = changes[j - 1]
        for a in columns:
            if X[example[j], a] != X[example[j - 1], a]:
                changes[j] += 1
                break
    found = np.zeros(stratum[-1] + 1, np.bool_)
    for i in range(len(lo)):
        if not found[stratum[lo[i]]]:
            differs = changes[hi[i] - 1] > changes[lo[i]]
            for a in columns:
                differs |= X[i, a] != X[example[lo[i]], a]
            found[stratum[lo[i]]] = differs
    return int(np.sum(found))
