"""Maximum likelihood for concave models: damped Newton, and quasi-Newton from a known Hessian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skttemu._common.arguments import listing
from skttemu._common.exceptions import ConvergenceWarning, SeparationWarning, warn
from skttemu._common.types import Array

# The log likelihood, its gradient and the information matrix at given coefficients.
Evaluation = tuple[float, Array, Array]
Objective = Callable[[Array], Evaluation]

# On the Newton decrement, the squared distance to the maximum in standard errors. One more step follows.
TOLERANCE = 1e-11
_ALIAS_TOLERANCE = 1e-10
_NEARLY_THERE = 1e-4  # a decrement; later steps change the information only where a coefficient is infinite
_FAR = 15.0  # in the linear predictor
_AT_INFINITY = 10.0  # a log ratio that the data leave open, and which the search has taken further than this
_LEEWAY = 10.0  # for a replicate whose information exceeds that of the full data
_MAX_STEPS = 100
_MAX_SWEEPS = 80  # enough for a coefficient that a replicate sends to infinity


class Axes(NamedTuple):
    """Directions in which the coefficients can move, and whether the likelihood flattens out along each."""

    directions: Array  # a column each
    is_flat: Array

    @classmethod
    def of(cls, earlier: Array, last: Array, kept: Array) -> "Axes":
        """From the information when the search was nearly there, and at its end."""
        whitened = _root_of_inverse(earlier * np.outer(kept, kept))
        share_left, rotation = np.linalg.eigh(whitened.T @ last @ whitened)
        return cls(whitened @ rotation, share_left < 0.01)

    def leave_open(self, contrasts: Array) -> Array:
        """Whether each row of `contrasts` has a part along a flat direction that is more than rounding."""
        parts = (contrasts @ self.directions) ** 2
        return parts @ self.is_flat > 1e-6 * parts.sum(axis=1)


@dataclass
class Solution:
    coef: Array  # zero where not `kept`
    kept: Array
    infinite: Array  # -1, 0 or 1
    log_likelihood: float
    covariance: Array  # zero where not `kept`
    curvature: Array  # the information's diagonal
    converged: bool
    axes: Axes | None = None  # only under separation

    @property
    def ratios(self) -> Array:
        """exp(coef): 0 or infinity where there is no finite maximum, and NaN where the data say nothing."""
        is_known = self.kept & self.determines(np.eye(len(self.coef)))
        finite = np.where(is_known, np.exp(np.clip(self.coef, -700, 700)), np.nan)
        return np.where(self.infinite > 0, np.inf, np.where(self.infinite < 0, 0.0, finite))

    def determines(self, contrasts: Array) -> Array:
        """Whether each row of `contrasts`, times the coefficients, has one finite value at the likelihood's supremum.

        Separation leaves it open for more than the infinite coefficients. If a group has no events, for instance, any
        effect of treatment within it fits as well as another.
        """
        return np.ones(len(contrasts), bool) if self.axes is None else ~self.axes.leave_open(contrasts)

    def limit(self, contrasts: Array) -> float:
        """Of exp of a mean of `contrasts`, some of which are not determined: 0, infinity, or NaN if they disagree."""
        logs = contrasts[~self.determines(contrasts)] @ self.coef
        return np.inf if (logs > _AT_INFINITY).all() else 0.0 if (logs < -_AT_INFINITY).all() else np.nan

    def warn(self, names: Sequence[str], model: str) -> None:
        if self.infinite.any():
            left_open = np.asarray(names)[self.kept & np.isnan(self.ratios)]
            warn(
                f"Separation in {model}: the coefficient of {listing(np.asarray(names)[self.infinite != 0])} is "
                "infinite, because some rows' outcome is predicted perfectly."
                + (f" That of {listing(left_open)} could then be anything." if len(left_open) else ""),
                SeparationWarning,
                remedy="Merge rare categories or remove the term; if it is one of time or arm, there are too few "
                "events for the model.",
            )
        if not self.converged:
            warn(f"No convergence in {model}.", ConvergenceWarning, remedy="Simplify it, or look for extreme values.")


def has_run_off(solution: Solution, start: Solution, extent: Array) -> bool:
    """Whether a search moved some coefficient as far as it would an infinite one."""
    return bool((np.abs(solution.coef - start.coef) * extent > _AT_INFINITY).any())


def independent_columns(gram: Array, size: Array | None = None) -> Array:
    """Columns that the earlier ones do not explain. `size` is each column's sum of squares."""
    size = np.diag(gram) if size is None else size
    kept = np.zeros(len(gram), bool)
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if size[j] > 0 and rest[0] > _ALIAS_TOLERANCE * size[j]:
            kept[j] = True
            factor[j:, j] = rest / np.sqrt(rest[0])
    return kept


def invert(information: Array) -> Array:
    """The inverse, leaving out directions in which the likelihood is flat to machine precision."""
    if not information.size:
        return information
    root = _root_of_inverse(information)
    return root @ root.T


def _root_of_inverse(information: Array) -> Array:
    diagonal = np.diag(information)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    solid = values > 1e-14 * values[-1]
    return vectors[:, solid] * scale[:, None] / np.sqrt(values[solid])


def maximise(
    objective: Objective, start: Array, kept: Array, extent: Array, typical_weight: float,
    at_start: Evaluation | None = None,
) -> Solution:  # fmt: skip
    """Newton's method over the `kept` columns, halving steps that lower the likelihood.

    `extent` is each column's largest absolute value and `typical_weight` that of a row, so that
    neither the scale of a covariate nor that of the weights decides when to stop. `at_start` is the objective
    there, if the caller has it.
    """
    coef = np.where(kept, start, 0.0)
    square = np.ix_(kept, kept)
    value, gradient, information = objective(coef) if at_start is None or start[~kept].any() else at_start
    first_curvature = np.diag(information)
    earlier_information = information
    drifting = np.zeros(len(coef), int)
    has_drifted = np.zeros(len(coef), bool)
    converged = False
    for _ in range(_MAX_STEPS):
        step = np.zeros(len(coef))
        step[kept] = invert(information[square]) @ gradient[kept]
        decrement = step @ gradient / typical_weight
        if decrement > _NEARLY_THERE:
            earlier_information = information
        reach = np.abs(step) * extent
        # Near a finite maximum steps shrink at once; a coefficient that keeps moving has none.
        drifting = (drifting + 1) * ((reach > 0.02) & (decrement < 1e-3))
        has_drifted |= drifting >= 4
        if decrement < TOLERANCE and reach.max(initial=0) < 1e-8:  # too small a step to change the information
            coef = coef + step
            converged = True
            break
        for _ in range(60):
            trial = objective(coef + step)
            # The slack is above the rounding error of a sum over many millions of rows.
            if trial[0] >= value - 1e-9 * (abs(value) + typical_weight) and np.isfinite(trial[2]).all():
                break
            step /= 2
        else:
            converged = bool(decrement < 1e-6)
            break
        coef = coef + step
        value, gradient, information = trial
        if decrement < TOLERANCE:
            converged = True
            break
    curvature = np.diag(information)
    is_far = np.abs(coef) * extent > _FAR
    # One long step can land where the likelihood is flat already, so that no drifting is seen.
    has_leapt = is_far & (curvature < _ALIAS_TOLERANCE * first_curvature)
    axes = Axes.of(earlier_information, information, kept) if (has_drifted | has_leapt).any() else None
    if axes is not None and axes.is_flat.any():  # a finite coefficient may have moved along with the others for a time
        has_drifted &= is_far | axes.leave_open(np.eye(len(coef)))
    infinite = np.where(has_drifted | has_leapt, np.sign(coef), 0).astype(int)
    covariance = np.zeros_like(information)
    covariance[square] = invert(information[square])
    return Solution(coef, kept, infinite, float(value), covariance, curvature, converged, axes)


def quasi_newton(
    gradient_at: Callable[[Array], Array], near: Solution, typical_weight: float, tolerance: float = TOLERANCE
) -> Array | None:
    """The maximum of a likelihood close to the one that `near` solves, by BFGS updates of its Hessian.

    Needs gradients only. Returns None if it does not settle; the caller then takes full Newton steps.
    """
    return quasi_newton_together(lambda coefs: gradient_at(coefs[0])[None], [near], typical_weight, tolerance)[0]


def quasi_newton_together(
    gradients_at: Callable[[Array], Array], near: list[Solution], typical_weight: float, tolerance: float
) -> list[Array | None]:
    """The same for several likelihoods, whose gradients come a row each from one sweep. Each stops for itself."""
    coef = np.array([each.coef for each in near])
    inverse = np.array([each.covariance for each in near])
    # An inverse that has lost a direction hides the gradient along it, so each column's own is checked too.
    variance_alone = np.array([each.kept / np.maximum(each.curvature, tolerance * typical_weight) for each in near])
    found: list[Array | None] = [None] * len(near)
    searching = np.arange(len(near))
    step = previous = np.zeros(0)
    for _ in range(_MAX_SWEEPS):
        gradient = gradients_at(coef)[searching]
        with np.errstate(all="ignore"):
            if len(step):
                _update_inverse(inverse, step, previous - gradient)
            step = (inverse @ gradient[:, :, None])[:, :, 0]
            decrement = (step * gradient).sum(axis=1) / typical_weight
            decrement_alone = (gradient**2 * variance_alone[searching]).max(axis=1) / typical_weight
        is_sound = np.isfinite(decrement) & (decrement > -tolerance)
        has_settled = is_sound & (decrement < tolerance) & (decrement_alone < _LEEWAY * tolerance)
        coef[searching[is_sound]] += step[is_sound]
        for k in searching[has_settled]:
            found[k] = coef[k]
        goes_on = is_sound & ~has_settled
        if not goes_on.any():
            break
        searching, inverse, step, previous = searching[goes_on], inverse[goes_on], step[goes_on], gradient[goes_on]
    return found


def _update_inverse(inverse: Array, step: Array, fall: Array) -> None:
    """BFGS's update of each inverse Hessian, from a step and the gradient's fall over it. NaN if curvature is lost."""
    curvature = (step * fall).sum(axis=1, keepdims=True)
    curvature[curvature <= 0] = np.nan
    predicted = (inverse @ fall[:, :, None])[:, :, 0]  # the step that the old inverse would give for that fall
    scale = (1 + (predicted * fall).sum(axis=1, keepdims=True) / curvature) / 2
    partner = (scale * step - predicted) / curvature
    inverse += np.stack([step, partner], axis=2) @ np.stack([partner, step], axis=1)
