"""Logistic and Poisson regression on a block design."""

import numpy as np

from skttemu._common.types import Array
from skttemu._numerics.formula.formula import INTERCEPT

from .design import BlockDesign
from .kernels import glm as kernels
from .newton import Solution, independent_columns, maximise


def _start(design: BlockDesign, intercept: float) -> Array:
    start = np.zeros(len(design.names))
    if design.names[0] == INTERCEPT:
        start[0] = intercept
    return start


def typical(weights: Array) -> float:
    return float(weights.sum() / max(np.count_nonzero(weights), 1)) or 1.0


def fit_logistic(
    design: BlockDesign, y: Array, weights: Array, *, start: Array | None = None, unit: float | None = None
) -> Solution:
    """`y` may be a proportion, with `weights` the trials behind it and `unit` the weight of one trial."""
    y = y.astype(float, copy=False)

    def objective(coef: Array) -> tuple[float, Array, Array]:
        value, residual, variance = kernels.logistic_parts(design.dot(coef), y, weights)
        return value, design.transpose_dot(residual), design.gram(variance)

    unit = unit or typical(weights)
    kept = independent_columns(design.gram(weights))
    if start is None or start[~kept].any():
        start = _start(design, np.log((weights @ y + unit / 2) / (weights @ (1 - y) + unit / 2)))
    return maximise(objective, start, kept, design.extent(), unit)


def fit_poisson(design: BlockDesign, events: Array, time: Array, unit: float, allowed: Array) -> Solution:
    """A fit on the `allowed` columns. Events and person-time come weighted. The likelihood omits its constant."""
    kept = independent_columns(design.gram(time) * np.outer(allowed, allowed))
    return _maximise_poisson(design, events, time, unit, kept)


def fit_rate(design: BlockDesign, events: Array, time: Array, unit: float) -> Solution:
    """The same for events on rows that may have no time. A column that marks only those has an infinite coefficient."""
    typical_time = time.sum() / np.count_nonzero(time)
    return _maximise_poisson(design, events, time, unit, independent_columns(design.gram(time + events * typical_time)))


def _maximise_poisson(design: BlockDesign, events: Array, time: Array, unit: float, kept: Array) -> Solution:
    observed = design.transpose_dot(events)

    def objective(coef: Array) -> tuple[float, Array, Array]:
        expected = design.dot(coef)
        np.exp(np.minimum(expected, 300, out=expected), out=expected)
        expected *= time
        return observed @ coef - expected.sum(), observed - design.transpose_dot(expected), design.gram(expected)

    start = _start(design, np.log((events.sum() + unit / 2) / time.sum()))
    return maximise(objective, start, kept, design.extent(), unit)
