"""What goes into a hazard model, and what comes out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from skttemu._common.types import Array
from skttemu._numerics.newton import Solution


@dataclass
class Totals:
    """The weighted trials in each cell, and the cells and weights of the event rows.

    A row of a period table is one trial. With exact times a clone is the share of a trial that it was at risk for,
    and someone who has the event is at risk to the period's end, as in a life table.
    """

    at_risk: Array
    event_cell: Array
    event_weight: Array
    event_rest: Array  # the share of its period that is left after each event; none in a period table

    def events(self, chosen: Array) -> Array:
        return np.bincount(self.event_cell[chosen], self.event_weight[chosen], len(self.at_risk))

    def censoring(self, others: Array) -> "Totals":
        """The totals when these events end the time at risk as they happen."""
        if not self.event_rest[others].any():
            return self
        rest = np.bincount(self.event_cell[others], (self.event_weight * self.event_rest)[others], len(self.at_risk))
        return replace(self, at_risk=self.at_risk - rest)


@dataclass
class HazardFit:
    solution: Solution
    fixed: Array  # by arm and period: a hazard of exactly 0 or 1, or NaN where the model gives it
    offset: Array  # by period: the log of its length as a share of a whole one, where the model allows for that

    def extended(self, n_periods: int) -> "HazardFit":
        """For predicting beyond the fitted periods."""
        more = n_periods - len(self.offset)
        return HazardFit(
            self.solution, np.pad(self.fixed, [(0, 0), (0, more)], mode="edge"), np.pad(self.offset, (0, more))
        )


@dataclass
class OutcomeFit:
    ratio: HazardFit
    curve: HazardFit
    competing: HazardFit | None


def log_odds(matrix: Array, fit: HazardFit, covariates: Array) -> tuple[Array, Array]:
    """The two parts that add up to them: by arm and period, and by pattern and arm."""
    coef = fit.solution.coef
    width = matrix.shape[1]
    by_cell = (matrix @ coef[:width]).reshape(fit.fixed.shape) + fit.offset
    by_cell = np.where(np.isnan(fit.fixed), by_cell, np.where(fit.fixed == 1, np.inf, -np.inf))
    return by_cell, covariates @ coef[width:]


def predict_hazards(matrix: Array, fit: HazardFit, covariates: Array) -> Array:
    by_cell, by_pattern = log_odds(matrix, fit, covariates)
    return expit(by_cell + by_pattern[:, :, None])
