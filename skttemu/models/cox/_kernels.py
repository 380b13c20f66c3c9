"""Loops that only the Cox estimator needs."""

import numpy as np

from skttemu._common.compiling import inlined, kernel
from skttemu._common.types import Array
from skttemu._numerics.kernels.lanes import N_LANES, in_all, load_columns, store_columns


@kernel
def centre_runs(X: Array, bounds: Array) -> Array:
    """Subtract the mean of each run of rows in place, exactly for a constant column. Returns the means."""
    centre = np.zeros((len(bounds) - 1, X.shape[1]))
    for run in range(len(centre)):
        first, end = np.uint64(bounds[run]), np.uint64(bounds[run + 1])
        for column in range(0, X.shape[1] if end > first else 0, N_LANES):
            origin = load_columns(X, first, column)
            beyond = in_all(0.0)
            for i in range(first, end):
                beyond += load_columns(X, i, column) - origin
            store_columns(centre, run, column, origin + beyond / (end - first))
        for i in range(first, end):
            for a in range(X.shape[1]):
                X[i, a] -= centre[run, a]
    return centre


@kernel
def count_informative(X: Array, columns: Array, stratum: Array, lo: Array, hi: Array, event: Array) -> int:
    """The strata in which some row differs from an event's, in one of `columns`, while at risk of it."""
    event_row = np.zeros(len(stratum) + 1, np.uint32)  # one for each slot, after a spare place for the other rows
    for i in range(len(lo)):
        event_row[np.uint32(hi[i] * event[i])] = i
    example = event_row[1:]
    found = np.zeros(stratum[-1] + 1, np.bool_)
    # One column settles most strata, in a loop with no branch to foresee.
    if len(columns):
        column = columns[-1]
        for i in range(len(lo)):
            slot = np.uint32(lo[i])
            found[np.uint32(stratum[slot])] |= X[i, column] != X[example[slot], column]
    # A row that is like the event of its first slot differs from a later one only if the two events differ.
    changes = np.zeros(len(stratum), np.int32)  # between events so far, in each stratum that is not settled
    for j in range(1, len(stratum)):
        if not found[stratum[j]] and stratum[j] == stratum[j - 1]:
            changes[j] = changes[j - 1] + _differ(X, columns, example[j], example[j - 1])
    for i in range(len(lo)):
        if not found[stratum[lo[i]]]:
            found[stratum[lo[i]]] = changes[hi[i] - 1] > changes[lo[i]] or _differ(X, columns, i, example[lo[i]])
    return int(np.sum(found))


@inlined
def _differ(X: Array, columns: Array, one: int, other: int) -> bool:
    # The last first, as the exposure usually leads the formula and varies least.
    k = len(columns) - 1 if one != other else -1
    while k >= 0 and X[one, columns[k]] == X[other, columns[k]]:
        k -= 1
    return k >= 0


@kernel
def running_totals(values: Array, stratum: Array) -> Array:
    totals = values.copy()
    for j in range(1, len(values)):
        totals[j] += totals[j - 1] if stratum[j] == stratum[j - 1] else 0.0
    return totals
