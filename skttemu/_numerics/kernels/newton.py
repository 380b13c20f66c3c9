"""The quasi-Newton update, compiled so that threads do not queue for the GIL between sweeps."""

import numpy as np

from skttemu._common.compiling import sweep
from skttemu._common.types import Array


@sweep
def bfgs_step(coef: Array, inverse: Array, step: Array, previous: Array, gradient: Array, moved: Array) -> float:
    """Update the first four arguments in place, and return the Newton decrement; NaN if curvature is lost.

    `moved` is room for the step that the old inverse Hessian predicts from the change in the gradient.
    """
    width = len(coef)
    curvature = predicted = length = 0.0
    for a in range(width):
        moved[a] = 0.0
        for b in range(width):
            moved[a] += inverse[a, b] * (previous[b] - gradient[b])
        curvature += (previous[a] - gradient[a]) * step[a]
        predicted += (previous[a] - gradient[a]) * moved[a]
        length += abs(step[a])
    if length != 0:  # there was a step to learn from
        if not curvature > 0:
            return np.nan
        scale = (curvature + predicted) / (curvature * curvature)
        for a in range(width):
            for b in range(width):
                inverse[a, b] += scale * step[a] * step[b] - (moved[a] * step[b] + step[a] * moved[b]) / curvature
    decrement = 0.0
    for a in range(width):
        step[a] = 0.0
        for b in range(width):
            step[a] += inverse[a, b] * gradient[b]
        coef[a] += step[a]
        previous[a] = gradient[a]
        decrement += step[a] * gradient[a]
    return decrement
