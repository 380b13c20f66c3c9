"""Loops over dated records."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def supply_ends(person: Array, drug: Array, day: Array, supply: Array, most_carried: float) -> Array:
    """For dispensings in order of person and day, the first day that they leave uncovered."""
    end = np.empty(len(day))
    for i in range(len(day)):
        end[i] = day[i] + supply[i]
        if i and person[i] == person[i - 1] and drug[i] == drug[i - 1] and end[i - 1] > day[i]:
            # A short refill does not take away what was left.
            end[i] = max(end[i] + min(end[i - 1] - day[i], most_carried), end[i - 1])
    return end


@kernel
def count_spells(keys: Array, begin: Array, end: Array, most: int, out: Array) -> None:
    """For each key, how many spells hold it, up to `most`. All three are in order, and `out` is zero to begin with."""
    first = 0
    filled = 0
    for k in range(len(begin)):
        # Spells are close to each other among the keys, so gallop there from the last one.
        step = 1
        while first + step < len(keys) and keys[first + step] < begin[k]:
            first += step
            step *= 2
        first += np.searchsorted(keys[first : first + step], begin[k])
        i = max(first, filled) if most == 1 else first
        while i < len(keys) and keys[i] < end[k]:
            out[i] += 1
            i += 1
        filled = i
