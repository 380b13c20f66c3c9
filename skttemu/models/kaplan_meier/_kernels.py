"""Recursions over the event times of a product-limit curve."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def influence_moments(
    slope: Array, slot: Array, cluster: Array, entering: Array, jump: Array, n_clusters: int
) -> Array:
    """By slot, the sums over clusters of a^2, ab and b^2, where (a, b) is a cluster's influence so far.

    In each slot it grows by `slope` times the cluster's weight at risk. The other arrays list changes in
    order of slot: after that many slots, a cluster's weight changes by `entering` and its influence by `jump`.
    Only the clusters that change are touched, so the cost is rows plus slots and not their product.
    """
    state = np.zeros((n_clusters, 5))  # a, b, weight at risk, and the running slopes when last touched
    result = np.empty((len(slope), 3))
    aa = ab = bb = ay = by = yy = run_a = run_b = 0.0
    k = 0
    for j in range(len(slope) + 1):
        if j > 0:
            u = slope[j - 1, 0]
            v = slope[j - 1, 1]
            aa = aa + u * (2 * ay + u * yy)
            ab = ab + u * by + v * ay + u * v * yy
            bb = bb + v * (2 * by + v * yy)
            ay = ay + u * yy
            by = by + v * yy
            run_a = run_a + u
            run_b = run_b + v
        while k < len(slot) and slot[k] == j:
            c = cluster[k]
            y = state[c, 2]
            a = state[c, 0] + y * (run_a - state[c, 3])
            b = state[c, 1] + y * (run_b - state[c, 4])
            new_a = a + jump[k, 0]
            new_b = b + jump[k, 1]
            new_y = y + entering[k]
            aa = aa + (new_a**2 - a**2)
            ab = ab + (new_a * new_b - a * b)
            bb = bb + (new_b**2 - b**2)
            ay = ay + (new_a * new_y - a * y)
            by = by + (new_b * new_y - b * y)
            yy = yy + (new_y**2 - y**2)
            state[c, 0] = new_a
            state[c, 1] = new_b
            state[c, 2] = new_y
            state[c, 3] = run_a
            state[c, 4] = run_b
            k += 1
        if j > 0:
            result[j - 1, 0] = aa
            result[j - 1, 1] = ab
            result[j - 1, 2] = bb
    return result
