"""One table's discrete-time hazard models: the full fit with its errors, and bootstrap replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._numerics.glm import typical
from skttemu._table.clones import DatedWeights
from skttemu._table.periods import Periods
from skttemu._table.runs import expand

from ._cells import HazardCells, HazardFit, OutcomeFit, Totals
from ._curves import CurveReader, risk_covariance, standardised_risk


@dataclass
class OutcomeResult:
    fit: OutcomeFit
    risk: Array
    hazard_ratio: Array
    hazard_ratio_error: Array
    ratio_covariance: Array
    curve_covariance: Array
    risk_covariance: Array


@dataclass
class HazardProblem:
    periods: Periods
    cells: HazardCells
    weights: Array  # sorted
    time_factor: Array  # for each event row: the weight of its time over that of its event
    outcomes: dict[Any, Array]  # which of the event rows belong to each
    person_pattern: Array
    person_weight: Array  # in the population that risks are standardised over

    def solve(self) -> dict[Any, OutcomeResult]:
        cells, unit = self.cells, typical(self.weights)
        totals = cells.totals(self.weights, self.time_factor, np.ones(len(cells.pattern)))
        cells.check_arms(totals)
        share = np.bincount(self.person_pattern, self.person_weight, len(cells.covariates))
        n_people = self.person_weight.sum() ** 2 / (self.person_weight**2).sum()
        scores = _Scores(self, totals)
        results = {}
        for name, chosen in self.outcomes.items():
            fit = cells.fit(totals, chosen, unit)
            ratio, curves = scores.influence(fit, chosen)
            covariance, width = curves.T @ curves, len(fit.curve.solution.coef)
            results[name] = OutcomeResult(
                fit=fit,
                risk=standardised_risk(cells.matrices[True], fit, cells.covariates, share),
                hazard_ratio=hazard_ratios(cells, fit, totals, chosen, share),
                hazard_ratio_error=np.linalg.norm(ratio @ arm_contrasts(cells, share).T, axis=0),
                ratio_covariance=ratio.T @ ratio,
                curve_covariance=covariance[:width, :width],
                risk_covariance=risk_covariance(
                    cells.matrices[True], fit, cells.covariates, share, covariance, n_people
                ),
            )
        return results


def arm_contrasts(cells: HazardCells, share: Array) -> Array:
    """For each arm but the reference, what the ratio model's coefficients are multiplied by for its log ratio.

    Where covariates interact with the arm, that is the mean of the people's own log ratios.
    """
    width, n_others = cells.matrices[False].shape[1], len(cells.columns.arms) - 1
    contrasts = np.zeros((n_others, width + cells.covariates.shape[2]))
    contrasts[np.arange(n_others), cells.columns.arm_columns] = 1.0
    if cells.covariates.shape[1] > 1:
        means = np.tensordot(share / share.sum(), cells.covariates, 1)
        contrasts[:, width:] = means[1:] - means[0]
    return contrasts


def hazard_ratios(cells: HazardCells, fit: OutcomeFit, totals: Totals, chosen: Array, share: Array) -> Array:
    solution = fit.ratio.solution
    ratio = solution.ratios[cells.columns.arm_columns]
    ratio = np.where((ratio > 0) & (ratio < np.inf), np.exp(arm_contrasts(cells, share) @ solution.coef), ratio)
    has_events = cells.by_arm(totals.events(chosen)).sum(axis=1) > 0
    return np.where(has_events[1:] | has_events[0], ratio, np.nan)


class _Scores:
    """Each person's influence on the coefficients, for errors clustered by person."""

    def __init__(self, problem: HazardProblem, totals: Totals) -> None:
        self.problem, self.totals = problem, totals
        cells, periods = problem.cells, problem.periods
        self.cell = periods.runs.spread(cells.first_cell) + periods.period
        self.person = periods.person[periods.runs.first]

    def influence(self, fit: OutcomeFit, chosen: Array) -> tuple[Array, Array]:
        cells, weights = self.problem.cells, self.problem.weights
        events, others = np.zeros((2, len(weights)))
        for values, rows in ((events, cells.event_row[chosen]), (others, cells.event_row[~chosen])):
            values[rows] = weights[rows]
        trials = self._trials(chosen)
        rows = (cells.bounds, np.arange(len(cells.pattern)), self.cell)
        ratio = self._sums(False, fit.ratio, *rows, trials, events)
        curves = [self._sums(True, fit.curve, *rows, trials, events)]
        if fit.competing is not None:
            curves.append(self._sums(True, fit.competing, *rows, trials - events, others))
            ratio += self._after_competing_event(fit, chosen)
        return ratio, np.hstack(curves)

    def _trials(self, chosen: Array) -> Array:
        """Each row's part of its cell's weighted trials."""
        cells, weights = self.problem.cells, self.problem.weights
        if cells.event_rest is None:
            return weights
        trials = weights * cells.row_time / cells.cell_width[self.cell]
        trials[cells.event_row] *= self.problem.time_factor
        trials[cells.event_row] += weights[cells.event_row] * cells.event_rest * (chosen | cells.total)
        return trials

    def _after_competing_event(self, fit: OutcomeFit, chosen: Array) -> Array | float:
        cells, periods = self.problem.cells, self.problem.periods
        remaining = cells.columns.n_periods - 1 - periods.period[cells.event_row]
        died = np.flatnonzero(~chosen & (remaining > 0) & (self.totals.event_weight > 0))
        if not len(died):
            return 0.0
        source, step = expand(remaining[died])
        last = cells.event_cell[died][source]
        retained = cells.retention(self.totals).ravel()[cells.arm_period]
        weights = self.totals.event_weight[died][source] * retained[last + step + 1] / retained[last]
        bounds = np.append(0, np.cumsum(remaining[died]))
        return self._sums(False, fit.ratio, bounds, cells.event_clone[died], last + step + 1, weights, 0.0)

    def _sums(
        self, interact: bool, fit: HazardFit, bounds: Array, clones: Array, cell: Array, trials: Array, events: Any
    ) -> Array:
        cells = self.problem.cells
        design, fixed = cells.designs[interact], fit.fixed.ravel()[cells.arm_period]
        hazard = np.where(np.isnan(fixed), np.exp(-np.logaddexp(0, -design.dot(fit.solution.coef))), fixed)
        by_row = design.regrouped(bounds, cells.covariate_row[clones], cells.arm_period[cell])
        if (cells.period_share < 1).any():
            trials = trials - (trials - events) * (1 - cells.cell_share[cell])
        sums = by_row.sums_by(events - trials * hazard[cell], self.person[clones], len(self.problem.person_weight))
        return sums @ fit.solution.covariance


class HazardReplicator:
    takes_dated_weights = True

    def __init__(self, problem: HazardProblem, fits: list[OutcomeFit], position: Array, reader: CurveReader) -> None:
        periods = problem.periods
        self.cells, self.reader, self.fits = problem.cells, reader, fits
        self.cells.prepare_replicates()
        self.outcomes = list(problem.outcomes.values())
        self.weights, self.unit = problem.weights, typical(problem.weights)
        self.order = None if periods.in_order else periods.rows
        self.time_factor = problem.time_factor
        self.first_rows = periods.rows[periods.runs.first]
        self.position, self.clone_person = position, position[periods.person[periods.runs.first]]
        self.person_pattern, self.person_weight = problem.person_pattern, problem.person_weight

    def _totals(self, counts: Array, weights: Array | DatedWeights | None) -> Totals:
        if isinstance(weights, DatedWeights):
            if np.array_equal(weights.first_rows, self.first_rows):
                return self.cells.totals_of_periods(weights.period_time, weights.at_event, counts)
            weights = weights.by_row()
        if weights is None:
            weights = self.weights
        elif self.order is not None:
            weights = weights[self.order]
        return self.cells.totals(weights, self.time_factor, counts)

    def __call__(self, counts: Array, weights: Array | DatedWeights | None) -> Array:
        cells = self.cells
        share: Array = np.ones(1)
        totals = self._totals(counts[self.clone_person], weights)
        cells.check_arms(totals)
        if len(cells.covariates) > 1:
            share = np.bincount(self.person_pattern, self.person_weight * counts[self.position])
        estimates = []
        for chosen, near in zip(self.outcomes, self.fits, strict=True):
            fit = cells.fit(totals, chosen, self.unit, near)
            warn_about(fit, cells, "")
            risk = standardised_risk(cells.matrices[True], fit, cells.covariates, share)
            estimates.append(hazard_ratios(cells, fit, totals, chosen, share))
            estimates += [values for _, _, values, _ in self.reader.measures(risk)]
        return np.concatenate(estimates)


def warn_about(fit: OutcomeFit, cells: HazardCells, suffix: str) -> None:
    fit.ratio.solution.warn(cells.designs[False].names, f"the hazard ratio model{suffix}")
    fit.curve.solution.warn(cells.designs[True].names, f"the risk curve model{suffix}")
    if fit.competing is not None:
        fit.competing.solution.warn(cells.designs[True].names, f"the model of competing causes{suffix}")
