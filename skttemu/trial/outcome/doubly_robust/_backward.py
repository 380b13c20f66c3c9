"""Iterated conditional expectations: the pass from a horizon back to time zero."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from skttemu._common.types import Array

from ._censoring_steps import CensoringStep
from ._regressions import Regressions

_WIDEST_SHIFT = 40.0


@dataclass
class ArmProblem:
    """What every horizon shares. Rows are counted from the arm's first, and arrays have a value for each clone."""

    steps: list[CensoringStep]
    regressions: Regressions
    clone_of: Array  # by row
    event_period: Array  # of the outcome; beyond every horizon if there is none
    weight: Array  # the user's own
    is_targeted: bool

    def risk(self, horizon: int) -> tuple[float, Array]:
        """The risk by the end of this period, and each clone's influence on it. NaN if it cannot be known."""
        # Each clone's outcome where it is known, and otherwise the risk fitted at the last step that it reached.
        later = (self.event_period <= horizon).astype(float)
        residuals = np.zeros(len(later))
        for step in reversed(self.steps):
            if step.period > horizon or (step.period == horizon and not step.comes_first):
                continue
            if not step.fit_weight.any():
                return np.nan, np.full(len(later), np.nan)
            clones = self.clone_of[step.rows]
            observed = later[clones]
            fitted = self.regressions.predict(step.rows, clones, observed, step.fit_weight)
            if self.is_targeted:
                fitted = _targeted(fitted, observed, step.weight)
                residuals[clones] += step.weight * (observed - fitted)
            later[clones] = fitted
        total = self.weight.sum()
        risk = self.weight @ later / total
        if not (self.event_period <= horizon).any():  # the fitted risks were only kept off zero
            return 0.0, np.zeros(len(later))
        return risk, (self.weight * (later - risk) + residuals) / total


def _targeted(fitted: Array, observed: Array, weight: Array) -> Array:
    """TMLE's fluctuation: move all logits alike until the weighted residuals add up to zero. Risks stay in (0, 1)."""
    used = weight > 0
    odds = logit(fitted)
    own_odds = odds[used]
    own_weight = weight[used]
    target = own_weight @ observed[used]

    def surplus(shift: float) -> float:
        return float(own_weight @ expit(own_odds + shift) - target)

    if not used.any():
        return fitted
    # A narrow bracket usually holds the root, and takes fewer steps to search.
    for width in (0.1, 1.0, _WIDEST_SHIFT):
        if surplus(-width) < 0 < surplus(width):
            return expit(odds + brentq(surplus, -width, width, xtol=1e-11))
    return expit(odds + (_WIDEST_SHIFT if surplus(0) < 0 else -_WIDEST_SHIFT))
