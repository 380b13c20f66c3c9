"""Supply carried from one dispensing to the next."""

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
