"""Logistic and Poisson regression on a block design."""

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import expit

from skttemu._common.types import Array
from skttemu._numerics.formula.formula import INTERCEPT

from .design import BlockDesign
from .kernels import glm as kernels
from .newton import Evaluation, Solution, independent_columns, maximise


def _start(design: BlockDesign, intercept: float) -> Array:
    start = np.zeros(len(design.names))
    if design.names[0] == INTERCEPT:
        start[0] = intercept
    return start


def mean_positive_weight(weights: Array) -> float:
    return float(weights.sum() / max(np.count_nonzero(weights), 1)) or 1.0


def probabilities(log_odds: Array) -> Array:
    """`scipy.special.expit` in place, and several times as fast. None is closer to zero than 1e-44."""
    kernels.expit_in_place(log_odds)
    return log_odds


def fit_logistic(
    design: BlockDesign, y: Array, weights: Array, *, start: Array | None = None, typical_weight: float | None = None
) -> Solution:
    """`y` may be a proportion, with `weights` the trials behind it and `typical_weight` the weight of one trial."""
    y = y.astype(float, copy=False)
    typical_weight = typical_weight or mean_positive_weight(weights)
    by_row, residual, variance = np.empty((3, len(y)))

    def objective(coef: Array) -> Evaluation:
        kernels.logistic_parts(design.dot(coef, out=by_row), y, weights, residual, variance)
        return by_row.sum(), design.transpose_dot(residual), design.gram(variance)

    if start is not None:
        at_start = objective(start)
        kept = independent_columns(at_start[2])
        if not kept.all():  # a column may be independent, and have lost its information to separation
            kept = independent_columns(design.gram(weights))
    if start is None or start[~kept].any():
        # Half a trial on each side keeps the log odds finite.
        events = weights @ y
        others = max(weights.sum() - events, 0)
        start = _start(design, np.log((events + typical_weight / 2) / (others + typical_weight / 2)))
        at_start = objective(start)
        kept = independent_columns(at_start[2])  # all rows have one variance here
    return maximise(objective, start, kept, design.extent(), typical_weight, at_start)


def fit_poisson(design: BlockDesign, events: Array, time: Array, typical_weight: float, allowed: Array) -> Solution:
    """A fit on the `allowed` columns. Events and person-time come weighted. The likelihood omits its constant."""
    kept = independent_columns(design.gram(time) * np.outer(allowed, allowed))
    return _maximise_poisson(design, events, time, typical_weight, kept)


def fit_rate(design: BlockDesign, events: Array, time: Array, typical_weight: float) -> Solution:
    """The same for events on rows that may have no time. A column that marks only those has an infinite coefficient."""
    typical_time = time.sum() / np.count_nonzero(time)
    return _maximise_poisson(
        design, events, time, typical_weight, independent_columns(design.gram(time + events * typical_time))
    )


def _maximise_poisson(design: BlockDesign, events: Array, time: Array, typical_weight: float, kept: Array) -> Solution:
    observed = design.transpose_dot(events)
    expected = np.empty(len(time))

    def objective(coef: Array) -> Evaluation:
        design.dot(coef, out=expected)
        np.exp(np.minimum(expected, 300, out=expected), out=expected)
        np.multiply(expected, time, out=expected)
        return observed @ coef - expected.sum(), observed - design.transpose_dot(expected), design.gram(expected)

    start = _start(design, np.log((events.sum() + typical_weight / 2) / time.sum()))
    return maximise(objective, start, kept, design.extent(), typical_weight)


def small_logistic(matrix: Array, y: Array, weights: Array, start: Array, tolerance: float) -> Array | None:
    """Plain Newton steps on a few dense rows. It gives up at any sign of aliasing, separation or divergence."""
    coef = start
    for _ in range(12):
        probability = expit(matrix @ coef)
        gradient = (weights * (y - probability)) @ matrix
        information = (matrix.T * (weights * probability * (1 - probability))) @ matrix
        factor, step, failed = dposv(information, gradient)
        # A squared pivot is what is left of a column's information once the earlier ones have explained theirs.
        if failed or not (factor.diagonal() ** 2 > 1e-8 * information.diagonal()).all():
            return None
        coef = coef + step
        if step @ gradient < tolerance and np.abs(step).max() < 1e-4:
            return coef
    return None
