"""The outcome model's own standard errors: a sandwich clustered by person, and the delta method for risks."""

from typing import Any

import numpy as np
from scipy.special import expit

from skttemu._common.runs import expand
from skttemu._common.types import Array
from skttemu._table.periods import Periods

from ._curves import risk_covariance
from ._fits import HazardFit, OutcomeFit
from ._problem import HazardProblem, Outcome, OutcomeErrors


class Sandwich:
    """Each person's influence on the coefficients is their score times the inverse information."""

    def __init__(self, problem: HazardProblem, periods: Periods, outcome: Outcome) -> None:
        self.problem = problem
        self.outcome = outcome
        self.periods = periods
        self.everyone = np.ones(len(problem.person))
        self.totals = problem.totals(outcome, self.everyone)
        self.cell = periods.runs.spread(problem.cells.first_cell) + periods.period  # of each sorted row

    def errors(self, fit: OutcomeFit) -> OutcomeErrors:
        problem = self.problem
        cells = problem.cells
        share = problem.shares(self.everyone)
        of_ratio, of_curves = self._influence(fit, self.outcome.chosen)
        covariance = of_curves.T @ of_curves  # of the curve model's coefficients, then the competing model's
        width = len(fit.curve.solution.coef)
        by_person = np.bincount(problem.person, problem.population)
        effective_size = by_person.sum() ** 2 / (by_person**2).sum()
        return OutcomeErrors(
            log_hazard_ratio=np.linalg.norm(of_ratio @ problem.arm_contrasts(share).T, axis=0),
            ratio_covariance=of_ratio.T @ of_ratio,
            curve_covariance=covariance[:width, :width],
            risk_covariance=risk_covariance(
                cells.matrices[True], fit, cells.covariates, share, covariance, effective_size
            ),
        )

    def _influence(self, fit: OutcomeFit, chosen: Array) -> tuple[Array, Array]:
        cells = self.problem.cells
        events = self._weights_at(cells.event_row[chosen])
        trials = self._trials(chosen)
        rows = cells.bounds, np.arange(len(cells.pattern)), self.cell
        of_ratio = self._sums(False, fit.ratio, *rows, trials, events)
        of_curves = [self._sums(True, fit.curve, *rows, trials, events)]
        if fit.competing is not None:
            others = self._weights_at(cells.event_row[~chosen])
            of_curves.append(self._sums(True, fit.competing, *rows, trials - events, others))
            of_ratio += self._after_competing_event(fit, chosen)
        return of_ratio, np.hstack(of_curves)

    def _weights_at(self, rows: Array) -> Array:
        """The weights, with zero on all other rows."""
        result = np.zeros(len(self.cell))
        result[rows] = self.outcome.weights[rows]
        return result

    def _trials(self, chosen: Array) -> Array:
        """Each row's part of its cell's weighted trials."""
        cells = self.problem.cells
        weights = self.outcome.weights
        trials = weights * cells.row_time / cells.cell_width[self.cell]
        trials[cells.event_row] *= self.outcome.time_factor
        trials[cells.event_row] += weights[cells.event_row] * cells.event_rest * (chosen | cells.total)
        return trials

    def _after_competing_event(self, fit: OutcomeFit, chosen: Array) -> Array | float:
        """The influence of the periods that people stay in the subdistribution risk set after another cause."""
        cells = self.problem.cells
        remaining = cells.columns.n_periods - 1 - self.periods.period[cells.event_row]
        died = np.flatnonzero(~chosen & (remaining > 0) & (self.totals.event_weight > 0))
        if not len(died):
            return 0.0
        source, step = expand(remaining[died])
        at_death = cells.event_cell[died][source]
        later = at_death + step + 1
        retained = cells.retention(self.totals).ravel()[cells.arm_period]
        weights = self.totals.event_weight[died][source] * retained[later] / retained[at_death]
        bounds = np.append(0, np.cumsum(remaining[died]))
        return self._sums(False, fit.ratio, bounds, cells.event_clone[died], later, weights, 0.0)

    def _sums(
        self, interact: bool, fit: HazardFit, bounds: Array, clones: Array, cell: Array, trials: Array, events: Any
    ) -> Array:
        """By person or matched set, the influence of some rows. `bounds` marks off those of each of `clones`."""
        problem = self.problem
        cells = problem.cells
        design = cells.designs[interact]
        fixed = fit.fixed.ravel()[cells.arm_period]
        hazard = np.where(np.isnan(fixed), expit(design.dot(fit.solution.coef)), fixed)
        if (cells.period_share < 1).any():
            trials = trials - (trials - events) * (
                1 - cells.period_share[cells.arm_period[cell] % cells.columns.n_periods]
            )
        by_row = design.regrouped(bounds, cells.covariate_row[clones], cells.arm_period[cell])
        cluster = problem.cluster[problem.clone_timeline[clones]]
        scores = by_row.sums_by(events - trials * hazard[cell], cluster, problem.cluster.max() + 1)
        return scores @ fit.solution.covariance
