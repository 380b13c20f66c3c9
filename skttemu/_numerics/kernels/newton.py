"""The quasi-Newton update, compiled so that threads do not queue for the GIL between sweeps."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array


@kernel
def bfgs_step(coef: Array, inverse: Array, step: Array, previous: Array, gradient: Array) -> float:
    """Update the first four arguments in place, and return the Newton decrement; NaN if curvature is lost."""
    width = len(coef)
    change = previous - gradient
    moved = np.zeros(width)
    curvature = np.sum(change * step)
    if step.any():
        if not curvature > 0:
            return np.nan
        for a in range(width):
            for b in range(width):
                moved[a] += inverse[a, b] * change[b]
        scale = (curvature + np.sum(change * moved)) / curvature**2
        for a in range(width):
            for b in range(width):
                inverse[a, b] += scale * step[a] * step[b] - (moved[a] * step[b] + step[a] * moved[b]) / curvature
    for a in range(width):
        step[a] = np.sum(inverse[a] * gradient)
        coef[a] += step[a]
        previous[a] = gradient[a]
    return np.sum(step * gradient)
