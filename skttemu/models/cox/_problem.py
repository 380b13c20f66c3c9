"""One table as Cox's model sees it, and what is computed from it beside the coefficients."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import chi2, rankdata

from skttemu._common.types import Array
from skttemu._estimator.description.small_counts import EventCounts, is_yes_or_no
from skttemu._estimator.regression import ratio_estimate
from skttemu._estimator.results.estimates import Estimate
from skttemu._numerics.newton import Solution, invert
from skttemu._numerics.partial_likelihood import PartialLikelihood
from skttemu._numerics.risk_sets import RiskSets
from skttemu._table.table import Intervals

from ._kernels import running_totals


@dataclass
class CoxProblem:
    """`X` and `offset` are centred in each stratum, and hold the rows of `sets` alone."""

    intervals: Intervals
    stratum: Array
    weights: Array
    sets: RiskSets
    names: list[str]
    X: Array
    offset: Array | float
    centre: Array
    offset_centre: Array
    efron: bool
    own_strata: bool  # whether a person who is drawn twice is two strata
    event_col: str

    def likelihood(self, weights: Array | None = None, copies: Array | None = None) -> PartialLikelihood:
        """`weights` and `copies` have a value for each of the table's rows."""
        rows = self.sets.rows
        weights = self.weights if weights is None else weights
        # The copies of an event tie with each other, unless each is in a stratum of its own.
        tied = None if copies is None or self.own_strata else copies[rows]
        return PartialLikelihood(self.sets, self.X, weights[rows], efron=self.efron, offset=self.offset, copies=tied)

    def solve(
        self, weights: Array, copies: Array | None = None, start: Array | None = None
    ) -> tuple[PartialLikelihood, Solution]:
        likelihood = self.likelihood(weights, copies)
        if not likelihood.event.any():
            raise ValueError(f"There are no events: column {self.event_col!r} marks none on a row with weight.")
        return likelihood, likelihood.solve(start)

    def replicate(self, weights: Array, copies: Array, near: Solution) -> list[Estimate]:
        """`near` is the full data's solution."""
        _, solution = self.solve(weights, copies, None if near.infinite.any() else near.coef)
        if not solution.converged and not solution.infinite.any():
            raise ArithmeticError("The Cox model did not converge.")
        return hazard_ratios(self.names, solution)

    def event_counts(self, person: Array) -> EventCounts:
        events = np.flatnonzero(self.sets.event)
        stratum = self.stratum[self.sets.rows[events]]

        def column(k: int, n_rows: int | None = None) -> Array:
            return self.X[events[:n_rows], k] + self.centre[stratum[:n_rows], k]

        # A few rows rule out the continuous columns, which spares reading them all.
        columns = {name: column(k) for k, name in enumerate(self.names) if is_yes_or_no(column(k, 100))}
        return EventCounts.of(self.names, columns, np.ones(len(events)), person[self.sets.rows[events]])

    def transformed_time(self, transform: str) -> Array:
        """By slot, the function of time that the proportional-hazards test uses."""
        used = self.weights > 0
        start, stop, event = (x[used] for x in (self.intervals.start, self.intervals.stop, self.intervals.event))
        time = self.sets.time
        if transform == "km":
            pooled = RiskSets.of(Intervals(start, stop, event))
            ones = np.ones(len(pooled.rows))
            before = np.append(1.0, np.cumprod(1 - pooled.events(ones) / pooled.at_risk(ones)))
            return 1 - before[np.searchsorted(pooled.time, time)]
        if transform == "rank":
            ordered = np.sort(stop)
            return rankdata(ordered)[np.minimum(np.searchsorted(ordered, time), len(stop) - 1)]
        if transform == "log" and time.min() <= 0:
            raise ValueError("transform='log' needs positive event times.")
        return np.log(time) if transform == "log" else time

    def time_trend_test(self, solution: Solution, term_of: list[str], transform: str) -> pd.DataFrame:
        """The score test of adding covariate x g(t), by term and for all together."""
        likelihood = self.likelihood()
        g = self.transformed_time(transform)
        g = (g - g.mean()) / (g.std() or 1.0)  # this changes no test, and keeps digits
        _, score, cross_information = likelihood(solution.coef, g)
        _, _, own_information = likelihood(solution.coef, g**2)
        # What is left of the new terms' information once the old coefficients are estimated.
        variance = own_information - cross_information @ solution.covariance @ cross_information

        groups = [(term, solution.kept & (np.array(term_of) == term)) for term in dict.fromkeys(term_of)]
        tests = []
        for term, columns in [*groups, ("GLOBAL", solution.kept)]:
            if columns.any():
                chi_square = score[columns] @ invert(variance[np.ix_(columns, columns)]) @ score[columns]
                tests.append((term, chi_square, columns.sum()))
        table = pd.DataFrame(tests, columns=["term", "chi_square", "df"]).set_index("term")
        return table.assign(p_value=chi2.sf(table["chi_square"], table["df"]))


@dataclass
class Baseline:
    """Hazard jumps of a row whose linear predictor is its stratum's `centre`."""

    stratum: Array
    time: Array
    jump: Array
    centre: Array

    def cumulative(self, strata: Array, predictor: Array, times: Array) -> Array:
        """The cumulative hazard by row and time."""
        result = np.empty((len(strata), len(times)))
        for code, rows in pd.Series(strata).groupby(strata).indices.items():
            own = slice(*np.searchsorted(self.stratum, [code, code + 1]))
            curve = np.append(0.0, np.cumsum(self.jump[own]))[np.searchsorted(self.time[own], times, side="right")]
            result[rows] = np.exp(np.minimum(predictor[rows] - self.centre[code], 600))[:, None] * curve
        return result

    def at_zero(self) -> dict[str, Array]:
        """The columns of the baseline hazard, for a row whose covariates are all zero."""
        with np.errstate(over="ignore"):
            hazard = self.jump * np.exp(-self.centre)[self.stratum]
        return {"time": self.time, "hazard": hazard, "cumulative_hazard": running_totals(hazard, self.stratum)}


def hazard_ratios(names: list[str], solution: Solution, covariance: Array | None = None) -> list[Estimate]:
    return [ratio_estimate("hazard_ratio", names, solution, covariance)]
