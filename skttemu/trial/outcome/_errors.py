"""The outcome model's own standard errors: a sandwich clustered by person, and the delta method for risks."""

from typing import NamedTuple

import numpy as np

from skttemu._common.indexing import look_up
from skttemu._common.runs import expand, ranges
from skttemu._common.types import Array
from skttemu._numerics.glm import probabilities
from skttemu._table.periods import Periods

from ._curves import risk_covariance
from ._fits import HazardFit, OutcomeFit
from ._problem import HazardProblem, Outcome, OutcomeErrors


class _Rows(NamedTuple):
    """Some clones' periods, with their weighted trials and events."""

    bounds: Array  # of the rows of each of `clones`
    clones: Array
    cell: Array
    trials: Array
    with_event: Array  # the rows that `events` are in
    events: Array


class Sandwich:
    """Each person's influence on the coefficients is their score times the inverse information."""

    def __init__(self, problem: HazardProblem, periods: Periods, outcome: Outcome) -> None:
        self.problem = problem
        self.outcome = outcome
        self.periods = periods
        self.everyone = np.ones(len(problem.person))
        cells = problem.cells
        self.period_time = cells.time_by_period(outcome.weights, outcome.time_factor)
        at_event = outcome.weights[cells.event_row]
        self.totals = cells.totals_of_periods(self.period_time, at_event, np.ones(len(cells.pattern)))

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
        at_event = self.outcome.weights[cells.event_row]
        # A score depends on a clone's events and trials in each period alone.
        n_periods = np.diff(cells.period_bounds)
        cell = ranges(cells.first_cell, n_periods)
        last_period = cells.period_bounds[cells.event_clone + 1] - 1
        trials = self.period_time / cells.cell_width[cell]
        trials[last_period] += at_event * cells.event_rest * (chosen | cells.total)

        rows = _Rows(cells.period_bounds, np.arange(len(cells.pattern)), cell, trials, last_period, at_event * chosen)
        of_ratio = self._sums(False, fit.ratio, rows)
        of_curves = [self._sums(True, fit.curve, rows)]
        if fit.competing is not None:
            trials[last_period] -= rows.events
            of_curves.append(self._sums(True, fit.competing, rows._replace(events=at_event * ~chosen)))
            of_ratio += self._after_competing_event(fit, chosen)
        return of_ratio, np.hstack(of_curves)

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
        no_events = np.zeros(0, np.intp), np.zeros(0)
        return self._sums(False, fit.ratio, _Rows(bounds, cells.event_clone[died], later, weights, *no_events))

    def _sums(self, interact: bool, fit: HazardFit, rows: _Rows) -> Array:
        """By person or matched set, the influence of some rows."""
        problem = self.problem
        cells = problem.cells
        design = cells.designs[interact]
        arm_period = cells.arm_period[rows.cell]
        by_row = design.regrouped(rows.bounds, cells.covariate_row[rows.clones], arm_period)
        hazard = probabilities(by_row.dot(fit.solution.coef))
        if not np.isnan(fit.fixed).all():
            fixed = fit.fixed.ravel()[arm_period]
            hazard = np.where(np.isnan(fixed), hazard, fixed)
        # In a short period, a trial without an event counts for that share of one.
        share = np.tile(cells.period_share, len(cells.columns.arms))
        of_events = rows.events * (1 - hazard[rows.with_event] * (1 - share[arm_period[rows.with_event]]))
        residual = hazard  # its memory serves again
        residual *= look_up(-share, arm_period)
        residual *= rows.trials
        residual[rows.with_event] += of_events
        cluster = problem.cluster[problem.clone_timeline[rows.clones]]
        return by_row.sums_by(residual, cluster, problem.cluster.max() + 1) @ fit.solution.covariance
