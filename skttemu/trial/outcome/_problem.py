"""One table's discrete-time hazard models, and the risks that they give for any counts of its people."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.competing import Causes
from skttemu._estimator.refitting import BaselineWeights, CloneWeights, Weights, row_weights, weights_for
from skttemu._estimator.results.estimates import Estimate
from skttemu._numerics.glm import mean_positive_weight
from skttemu._numerics.newton import Solution
from skttemu._table.clones import is_matched
from skttemu._table.columns import MATCHED_SET_COL

from ._cells import HazardCells
from ._curves import CurveReader, standardised_risk
from ._fits import OutcomeFit, Totals
from ._rows import OutcomeRows


@dataclass
class Outcome:
    """One outcome's events and weights."""

    chosen: Array  # which of the event rows are its own
    causes: Causes  # the competing ones that it is weighted for
    weights: Array  # by sorted row
    ratio: Array | None  # of those weights to the table's own, if they differ
    time_factor: Array  # for each event row: the weight of its time over that of its event


@dataclass
class OutcomeErrors:
    """Clustered by person, with the weights taken as known."""

    log_hazard_ratio: Array
    ratio_covariance: Array
    curve_covariance: Array
    risk_covariance: Array


@dataclass
class OutcomeResult:
    fit: OutcomeFit
    risk: Array  # by arm and period
    hazard_ratio: Array
    errors: OutcomeErrors | None = None  # the full data's fit adds them

    def estimates(self, reader: CurveReader, arms: list[Any], labels: dict[str, Any]) -> list[Estimate]:
        errors = self.errors
        error = np.nan if errors is None else errors.log_hazard_ratio
        ratio = Estimate("hazard_ratio", arms[1:], self.hazard_ratio, std_error=error, labels=labels)
        return [ratio, *reader.estimates(self.risk, None if errors is None else errors.risk_covariance, arms, labels)]


def all_estimates(
    results: dict[Any, OutcomeResult], reader: CurveReader, arms: list[Any], named: bool
) -> list[Estimate]:
    """`named` says whether the user gave the outcomes names."""
    return [
        estimate
        for outcome, result in results.items()
        for estimate in result.estimates(reader, arms, {"outcome": outcome} if named else {})
    ]


class HazardProblem:
    """What the fit and every replicate share. It keeps none of the table."""

    def __init__(self, rows: OutcomeRows, cells: HazardCells, pattern: Array, outcomes: dict[Any, Outcome]) -> None:
        periods = rows.periods
        self.cells = cells
        self.outcomes = outcomes
        self.typical_weight = mean_positive_weight(rows.weights)
        # Each sorted row's place in the user's table.
        self.order = None if periods.in_order else periods.rows
        if rows.source is not None:
            self.order = rows.source[periods.rows]
        self.first_rows = periods.rows[periods.runs.first]
        self.clone_timeline = rows.clone_timeline
        self.people = rows.table.people
        # By timeline.
        self.pattern = pattern
        self.population = rows.population()
        self.person = rows.table.person_of(np.arange(len(pattern)))
        self.cluster = rows.table.labels(MATCHED_SET_COL)[0][rows.first_row] if is_matched(rows.table) else self.person

    def solve(
        self, counts: Array, weights: Weights = None, near: dict[Any, OutcomeResult] | None = None
    ) -> dict[Any, OutcomeResult]:
        """The results when each timeline counts `counts` times. `near` holds the full data's, to start from."""
        cells = self.cells
        share = self.shares(counts, weights)
        results: dict[Any, OutcomeResult] = {}
        by_causes: dict[Causes, Totals] = {}
        for name, outcome in self.outcomes.items():
            if outcome.causes not in by_causes:
                by_causes[outcome.causes] = self.totals(outcome, counts, weights)
            totals = by_causes[outcome.causes]
            if not results:
                cells.check_arms(totals)
            fit = cells.fit(totals, outcome.chosen, self.typical_weight, None if near is None else near[name].fit)
            self._warn_about(fit, "" if name is None else f" of outcome {name!r}")
            risk = standardised_risk(cells.matrices[True], fit, cells.covariates, share)
            results[name] = OutcomeResult(fit, risk, self._hazard_ratios(fit, totals, outcome.chosen, share))
        return results

    def totals(self, outcome: Outcome, counts: Array, weights: Weights = None) -> Totals:
        if isinstance(weights, BaselineWeights):  # a factor for a whole timeline acts as its count does
            return self.totals(outcome, counts * weights.factor, weights.others)
        cells = self.cells
        per_clone = counts[self.clone_timeline]
        own = weights_for(weights, outcome.causes)
        if isinstance(own, CloneWeights) and np.array_equal(own.first_rows, self.first_rows):
            return cells.totals_of_cells(*own.in_cells(cells.first_cell, len(cells.arm_period), per_clone), per_clone)
        given = row_weights(own)
        if given is None:
            return cells.totals(outcome.weights, outcome.time_factor, per_clone)
        given = given if self.order is None else given[self.order]
        if own is weights and outcome.ratio is not None:  # a step of the user's has refitted the table's own alone
            given = given * outcome.ratio
        return cells.totals(given, outcome.time_factor, per_clone)

    def shares(self, counts: Array, weights: Weights = None) -> Array:
        """Each covariate pattern's weight in the population."""
        n_patterns = len(self.cells.covariates)
        refitted = weights.population if isinstance(weights, BaselineWeights) else None
        population = self.population if refitted is None else refitted
        return np.ones(1) if n_patterns == 1 else np.bincount(self.pattern, population * counts, n_patterns)

    def arm_contrasts(self, share: Array) -> Array:
        """For each arm but the reference, what the ratio model's coefficients are multiplied by for its log ratio.

        Where covariates interact with the arm, that is the mean of the people's own log ratios.
        """
        cells = self.cells
        width = cells.matrices[False].shape[1]
        n_others = len(cells.columns.arms) - 1
        contrasts = np.zeros((n_others, width + cells.covariates.shape[2]))
        contrasts[np.arange(n_others), cells.columns.arm_columns] = 1.0
        if cells.covariates.shape[1] > 1:
            means = np.tensordot(share / share.sum(), cells.covariates, 1)
            contrasts[:, width:] = means[1:] - means[0]
        return contrasts

    def _hazard_ratios(self, fit: OutcomeFit, totals: Totals, chosen: Array, share: Array) -> Array:
        solution = fit.ratio.solution
        plain = solution.ratios[self.cells.columns.arm_columns]
        ratio = plain if self.cells.covariates.shape[1] == 1 else self._mean_ratios(solution, share)
        has_events = self.cells.by_arm(totals.events(chosen)).sum(axis=1) > 0
        return np.where(has_events[1:] | has_events[0], ratio, np.nan)

    def _mean_ratios(self, solution: Solution, share: Array) -> Array:
        """The geometric mean of people's own ratios. It is not finite if one of those is not."""
        arm_columns, covariates = self.cells.columns.arm_columns, self.cells.covariates
        contrasts = self.arm_contrasts(share)
        plain = solution.ratios[arm_columns]
        ratios = np.where((plain > 0) & (plain < np.inf), np.exp(contrasts @ solution.coef), plain)
        for other in np.flatnonzero(~solution.determines(contrasts)):
            drawn = np.flatnonzero(share)
            own = np.tile(contrasts[other], (len(drawn), 1))
            own[:, -covariates.shape[2] :] = covariates[drawn, other + 1] - covariates[drawn, 0]
            ratios[other] = solution.limit(own)
        return ratios

    def _warn_about(self, fit: OutcomeFit, suffix: str) -> None:
        designs = self.cells.designs
        fit.ratio.solution.warn(designs[False].names, f"the hazard ratio model{suffix}")
        fit.curve.solution.warn(designs[True].names, f"the risk curve model{suffix}")
        if fit.competing is not None:
            fit.competing.solution.warn(designs[True].names, f"the model of competing causes{suffix}")


@dataclass
class HazardRefit:
    problem: HazardProblem
    near: dict[Any, OutcomeResult]
    position: Array  # each timeline's place in the vector of counts
    reader: CurveReader
    named: bool

    def __call__(self, counts: Array, weights: Weights) -> list[Estimate]:
        results = self.problem.solve(counts[self.position], weights, self.near)
        return all_estimates(results, self.reader, self.problem.cells.columns.arms, self.named)
