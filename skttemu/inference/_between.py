"""The variance between estimates, beyond that of their own errors."""

import numpy as np
from scipy.optimize import brentq

from skttemu._common.types import Array

_SEARCHED = 400


def between_variance(y: Array, variance: Array, *, restricted: bool) -> float:
    """By maximum likelihood, or REML, where each `y` is normal about one mean with its `variance` plus this.

    The likelihood can have several maxima, one of them at zero, so all are found and the highest is taken.
    """

    def parts(between: float) -> tuple[Array, Array]:
        weights = 1 / (variance + between)
        return weights, y - np.average(y, weights=weights)

    def log_likelihood(between: float) -> float:
        weights, residuals = parts(between)
        return (np.log(weights).sum() - weights @ residuals**2 - restricted * np.log(weights.sum())) / 2

    def score(between: float) -> float:
        weights, residuals = parts(between)
        return weights**2 @ residuals**2 - weights.sum() + restricted * (weights**2).sum() / weights.sum()

    # No maximum lies beyond the square of the range.
    grid = np.append(0, np.geomspace(1e-6 * variance.min(), 2 * np.ptp(y) ** 2 + variance.max(), _SEARCHED))
    scores = np.array([score(between) for between in grid])
    peaks = np.flatnonzero((scores[:-1] > 0) & (scores[1:] <= 0))
    candidates = [0.0, *(brentq(score, grid[k], grid[k + 1], xtol=1e-300, rtol=1e-14) for k in peaks)]
    return max(candidates, key=log_likelihood)
