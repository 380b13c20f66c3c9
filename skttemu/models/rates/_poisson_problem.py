"""A table of events and person-time, and the Poisson models that it gives under any weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy
from scipy.stats import chi2

from skttemu._common.types import Array
from skttemu._estimator.regression import ratio_estimate
from skttemu._estimator.results.estimates import Estimate
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.formula.formula import INTERCEPT
from skttemu._numerics.glm import fit_poisson, mean_positive_weight
from skttemu._numerics.newton import Solution


@dataclass
class RateRatios:
    """The adjusted model, and that of the exposure alone. They are one if there are no other terms."""

    names: list[str]
    term_of: Array  # for each column
    exposure: Array  # which columns make up the exposure
    adjusted: Solution
    crude: Solution
    # The full data's fit adds these.
    covariance: Array | None = None
    crude_covariance: Array | None = None

    def estimates(self) -> list[Estimate]:
        after_intercept = slice(1, None)
        found = [ratio_estimate("rate_ratio", self.names, self.adjusted, self.covariance, after_intercept)]
        if self.crude is not self.adjusted:
            found.append(
                ratio_estimate("crude_rate_ratio", self.names, self.crude, self.crude_covariance, self.exposure)
            )
        return found


@dataclass
class PoissonProblem:
    """Rows in order of cluster. `rows` holds their positions in the table."""

    rows: Array
    design: BlockDesign
    events: Array
    time: Array
    weights: Array  # in the table's order
    term_of: Array  # for each column

    @property
    def exposure(self) -> Array:
        """The columns of the first term after the intercept."""
        return self.term_of == self.term_of[min(1, len(self.term_of) - 1)]

    @property
    def crude_columns(self) -> Array:
        return self.exposure | (self.term_of == INTERCEPT)

    def solve(self, weights: Array) -> RateRatios:
        adjusted = self._maximise(weights, np.ones(len(self.term_of), bool))
        crude = adjusted if self.crude_columns.all() else self._maximise(weights, self.crude_columns)
        return RateRatios(self.design.names, self.term_of, self.exposure, adjusted, crude)

    def replicate(self, weights: Array, copies: Array) -> list[Estimate]:
        return self.solve(weights).estimates()

    def _maximise(self, weights: Array, allowed: Array) -> Solution:
        weights = weights[self.rows]
        if not weights @ self.events:
            raise ValueError("There are no events, so there are no rates to compare.")
        typical_weight = mean_positive_weight(weights)
        return fit_poisson(self.design, weights * self.events, weights * self.time, typical_weight, allowed)

    def expected(self, coef: Array) -> Array:
        return self.time * np.exp(self.design.dot(coef))

    def log_likelihood(self, expected: Array) -> float:
        by_row = xlogy(self.events, expected) - expected - gammaln(self.events + 1)
        return float(self.weights[self.rows] @ by_row)

    def covariance(self, solution: Solution, robust: bool) -> Array:
        """For the user's columns, which the design has centred."""
        covariance = solution.covariance
        if robust:
            residual = self.weights[self.rows] * (self.events - self.expected(solution.coef))
            n_clusters = len(self.design.bounds) - 1
            influence = self.design.sums_by(residual, np.arange(n_clusters), n_clusters) @ covariance
            covariance = influence.T @ influence
        uncentre = self.design.uncentring()
        return uncentre @ covariance @ uncentre.T

    def drop_tests(self, ratios: RateRatios) -> pd.DataFrame:
        """Likelihood ratio tests of the exposure in the crude model, and of each term in the adjusted one."""
        terms = list(dict.fromkeys(self.term_of.tolist()))[1:]
        tests = [("crude", term, ratios.crude, self.crude_columns) for term in terms[:1]]
        tests += [("adjusted", term, ratios.adjusted, np.ones(len(self.term_of), bool)) for term in terms]
        records = []
        for model, term, full, columns in tests:
            reduced = self._maximise(self.weights, columns & (self.term_of != term))
            chi_square = max(2 * (full.log_likelihood - reduced.log_likelihood), 0.0)
            df = int(full.kept.sum() - reduced.kept.sum())
            records.append((model, term, chi_square, df, chi2.sf(chi_square, df)))
        table = pd.DataFrame(records, columns=["model", "term", "chi_square", "df", "p_value"])
        return table.set_index(["model", "term"])
