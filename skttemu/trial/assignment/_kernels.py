"""Greedy nearest-neighbour matching."""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


class Side(NamedTuple):
    """The treated or the controls, in order of group and then of score."""

    bounds: Array  # of each group
    score: Array
    person: Array


@kernel
def _nearest_free(link: Array, place: int) -> int:
    """Follow the links past those who are taken, and shorten them for the next search."""
    while link[place] != place:
        link[place] = link[link[place]]
        place = link[place]
    return place


@kernel
def match_nearest(treated: Side, controls: Side, ratio: int, width: float, has_served: Array) -> Array:
    """For each of the treated and each round, the place of their control, or -1.

    In each round the treated choose from the highest score down. `has_served` marks people who are a control already.
    """
    chosen = np.full((len(treated.score), ratio), -1)
    for group in range(len(treated.bounds) - 1):
        first, end = controls.bounds[group], controls.bounds[group + 1]
        score = controls.score[first:end]
        # Place k + 1 is control k. The two outer places stand for nobody, and are never taken.
        lower = np.arange(len(score) + 2)
        higher = np.arange(len(score) + 2)
        for k in range(len(score)):
            if has_served[controls.person[first + k]]:
                lower[k + 1], higher[k + 1] = k, k + 2
        for turn in range(ratio):
            for i in range(treated.bounds[group + 1] - 1, treated.bounds[group] - 1, -1):
                own = treated.score[i]
                place = np.searchsorted(score, own)
                below = _nearest_free(lower, place)
                above = _nearest_free(higher, place + 1)
                gap_below = own - score[below - 1] if below > 0 else np.inf
                gap_above = score[above - 1] - own if above <= len(score) else np.inf
                gap = min(gap_below, gap_above)
                if gap <= width and gap < np.inf:
                    best = below if gap_below < gap_above else above
                    chosen[i, turn] = first + best - 1
                    has_served[controls.person[first + best - 1]] = True
                    lower[best], higher[best] = best - 1, best + 1
    return chosen
