"""Cox models of a diagnosis as a time-varying exposure, on a population that is prepared once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.indexing import examples
from skttemu._common.types import Array
from skttemu._estimator.results.summary import result_rows
from skttemu._numerics.newton import Solution
from skttemu._numerics.partial_likelihood import PartialLikelihood
from skttemu._numerics.risk_sets import RiskSets
from skttemu._table.frames import stack
from skttemu._table.pieces import cut

from ._lives import ALL, Cases, Lives

OVERALL = "mortality_rate_ratio"
BY_AGE = "age_specific_rate_ratio"
BY_DURATION = "time_since_diagnosis_rate_ratio"


@dataclass
class _Rows:
    """At risk at the ages of death `lo` to `hi` - 1. Each stands for `copies` people, of total weight `weights`."""

    X: Array
    lo: Array
    hi: Array
    cause: Array
    weights: Array
    copies: Array
    level: Array

    def joined(self, other: "_Rows") -> "_Rows":
        return _Rows(*(np.concatenate([mine, getattr(other, name)]) for name, mine in vars(self).items()))

    def dies_of(self, cause: int | None) -> Array:
        return self.cause >= 0 if cause is None else self.cause == cause


@dataclass
class ExposureFit:
    """The exposure's coefficients come last in `solution`, one for each of `times`."""

    measure: str
    term: Any
    times: Array
    solution: Solution
    deaths: Array
    observed: Array  # whether anyone exposed was at risk when somebody died

    def rows(self, level: float) -> pd.DataFrame:
        own = slice(-len(self.times), None)
        ratio = np.where(self.observed & (self.deaths == 0), 0.0, self.solution.ratios[own])
        error = np.sqrt(np.abs(np.diag(self.solution.covariance)[own]))
        coef = self.solution.coef[own]
        return result_rows(self.measure, self.term, self.times, ratio, error, level, log_estimate=coef).assign(
            events=self.deaths
        )


def ratio_table(fits: list[ExposureFit], level: float) -> pd.DataFrame:
    return stack([fit.rows(level) for fit in fits])


class ExposureCox:
    """People who agree in covariates, risk sets and outcome share one row, which changes no sum.

    A disorder's model takes its cases out of those rows, and adds their own, split at diagnosis.
    """

    def __init__(self, lives: Lives, X: Array, names: list[str], efron: bool) -> None:
        self.lives = lives
        self.names = names
        self.efron = efron
        sets = RiskSets.of(lives, None, lives.weights > 0)
        if not len(sets.time):
            raise ValueError("There are no deaths, so there are no rates to compare.")
        rows = sets.rows
        self.time = sets.time
        keys = pd.DataFrame(dict(enumerate([sets.hi, sets.lo, lives.cause[rows], *X[rows].T])))
        pattern = keys.groupby(list(keys)).ngroup().to_numpy()
        example = examples(pattern)
        self.pattern = np.full(len(X), -1, np.int32)
        self.pattern[rows] = pattern
        self.population = _Rows(
            X[rows[example]] - X.mean(axis=0), sets.lo[example], sets.hi[example], lives.cause[rows[example]],
            np.bincount(pattern, lives.weights[rows]), np.bincount(pattern) * 1.0, np.full(len(example), -1, np.int32),
        )  # fmt: skip
        self.terms = {ALL: None} | {name: code for code, name in enumerate(lives.causes)}
        self.without_exposure = {cause: self._start(cause) for cause in self.terms.values()}

    def fit(self, cases: Cases, ages: Array | None, durations: Array | None) -> list[ExposureFit]:
        """The ratio for all causes and each; then by the bands that begin at `ages`, and at `durations`."""
        at_risk = self.pattern[cases.rows] >= 0
        cases = Cases(cases.rows[at_risk], cases.onset[at_risk])
        unexposed = self._unexposed(cases)
        zero = np.zeros(len(cases.rows))
        rows = unexposed.joined(self._exposed(cases, zero, np.zeros(1)))
        fits = [self._fit(rows, OVERALL, term, np.array([np.nan])) for term in self.terms]
        for measure, origin, limits in ((BY_AGE, zero, ages), (BY_DURATION, cases.onset, durations)):
            if limits is not None:
                fits.append(self._fit(unexposed.joined(self._exposed(cases, origin, limits)), measure, ALL, limits))
        return fits

    def _likelihood(self, rows: _Rows, cause: int | None, n_levels: int) -> PartialLikelihood:
        one_stratum = np.zeros(len(self.time), np.int32)
        sets = RiskSets(self.time, one_stratum, np.arange(len(rows.lo)), rows.lo, rows.hi, rows.dies_of(cause))
        options: dict[str, Any] = {"copies": rows.copies, "level": rows.level, "n_levels": n_levels}
        return PartialLikelihood(sets, rows.X, rows.weights, efron=self.efron, **options)

    def _start(self, cause: int | None) -> tuple[Array, Array]:
        """Coefficients and a cumulative hazard that every disorder's fit can start from."""
        likelihood = self._likelihood(self.population, cause, 0)
        solution = likelihood.solve()
        coef = np.zeros(len(solution.coef)) if solution.infinite.any() else solution.coef
        likelihood(coef)
        return coef, np.append(0.0, np.cumsum(likelihood.hazard))

    def _pieces(self, people: Array, start: Array, stop: Array, dies: Array, level: Array) -> _Rows:
        lo, hi = (np.searchsorted(self.time, limit, side="right").astype(np.int32) for limit in (start, stop))
        used = lo < hi
        people = people[used]
        cause = np.where(dies[used], self.lives.cause[people], -1)
        return _Rows(
            self.population.X[self.pattern[people]], lo[used], hi[used], cause,
            self.lives.weights[people], np.ones(len(people)), level[used].astype(np.int32),
        )  # fmt: skip

    def _unexposed(self, cases: Cases) -> _Rows:
        own = self.lives.take(cases.rows)
        everyone = self.population
        pattern = self.pattern[cases.rows]
        copies = everyone.copies - np.bincount(pattern, minlength=len(everyone.lo))
        weights = np.where(copies > 0, everyone.weights - np.bincount(pattern, own.weights, len(copies)), 0.0)
        before = self._pieces(cases.rows, own.start, cases.onset, cases.onset >= own.stop, np.full(len(pattern), -1))
        return replace(everyone, weights=weights, copies=copies).joined(before)

    def _exposed(self, cases: Cases, origin: Array, limits: Array) -> _Rows:
        own = cases.exposed(self.lives)
        row, start, stop, band = cut(own.start, own.stop, origin, limits)
        if (band == 0).any():
            raise ValueError(f"Some diagnosed people are younger than the first age band, {limits[0]:g}. Add one.")
        # A death on a limit, but for rounding, belongs to the band that ends there.
        inner = [
            np.where(edge == end[row], edge, edge * (1 + 1e-12)) for edge, end in ((start, own.start), (stop, own.stop))
        ]
        return self._pieces(cases.rows[row], inner[0], inner[1], stop == own.stop[row], band - 1)

    def _fit(self, rows: _Rows, measure: str, term: Any, times: Array) -> ExposureFit:
        cause = self.terms[term]
        coef, hazard = self.without_exposure[cause]
        at = np.flatnonzero(rows.level >= 0)
        risk = np.exp(rows.X[at] @ coef) * (hazard[rows.hi[at]] - hazard[rows.lo[at]])
        deaths, expected = (
            np.bincount(rows.level[at], rows.weights[at] * values, len(times))
            for values in (rows.dies_of(cause)[at], risk)
        )
        # A band without deaths has a ratio of zero, and so drops out of every risk set.
        rows = replace(rows, weights=rows.weights * np.append(deaths > 0, True)[rows.level])
        guess = np.log(np.divide(deaths, expected, out=np.ones(len(times)), where=deaths > 0))
        solution = self._likelihood(rows, cause, len(times)).solve(np.append(coef, guess))
        names = ["diagnosed"] if measure == OVERALL else [f"diagnosed, from {time:g}" for time in times]
        solution.warn(self.names + names, f"the Cox model for {measure}, cause {term!r}")
        return ExposureFit(measure, term, times, solution, deaths, expected > 0)
