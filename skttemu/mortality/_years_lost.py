"""Life years lost at every age, and their average over the ages at diagnosis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skttemu._common.arguments import check_positive
from skttemu._common.limits import check_pieces
from skttemu._common.types import Array, Times
from skttemu._estimator.results.estimates import Estimate
from skttemu._estimator.results.summary import chosen_times, steps_taken
from skttemu._numerics.risk_sets import RiskSets
from skttemu._table.table import Intervals

from ._kernels import cause_hazards, years_lost
from ._lives import ALL, Lives
from ._survival_curves import TableCurves


@dataclass
class Hazards:
    """Aalen-Johansen increments by age of death and cause. `bounds` marks off the strata."""

    time: Array
    bounds: Array
    hazard: Array

    def lost(self, ages: Array, tau: float) -> Array:
        return years_lost(self.time, self.bounds, self.hazard, float(tau), ages)

    def incidence(self, age: float, grid: Array) -> Array:
        """By stratum, time and cause, the cumulative incidence among those alive at `age`."""
        curves = []
        for first, end in zip(self.bounds, self.bounds[1:], strict=False):
            first += steps_taken(self.time[first:end], np.array([age]))[0]
            hazard = self.hazard[first:end]
            alive = np.append(1.0, np.cumprod(1 - hazard.sum(axis=1)))[:-1]
            total = np.vstack([np.zeros(hazard.shape[1]), np.cumsum(alive[:, None] * hazard, axis=0)])
            curves.append(total[steps_taken(self.time[first:end], grid)])
        return np.array(curves)


class Deaths:
    """A group's risk sets, built once and then weighted in any way."""

    def __init__(self, lives: Lives, stratum: Array, n_strata: int, tau: float) -> None:
        sets = RiskSets.of(Intervals(lives.start, lives.stop, lives.event & (lives.stop <= tau)), stratum)
        self.spans = sets.rows, sets.lo, sets.hi, np.where(sets.event, lives.cause[sets.rows], -1).astype(np.int32)
        self.time = sets.time
        self.bounds = np.searchsorted(sets.stratum, np.arange(n_strata + 1))
        self.n_causes = max(len(lives.causes), 1)

    def hazards(self, weights: Array) -> Hazards:
        return Hazards(self.time, self.bounds, cause_hazards(*self.spans, weights, len(self.time), self.n_causes))


def whole_ages(tau: float, ages: Any) -> Array:
    """The ages at diagnosis that enter the average."""
    check_positive("tau", tau)
    check_pieces(f"tau={tau:g}", tau)
    if ages is None:
        return np.arange(np.ceil(tau), dtype=float)
    if np.shape(ages) != (2,) or not 0 <= ages[0] <= ages[1] < tau or ages[0] % 1 or ages[1] % 1:
        raise ValueError(f"ages must be the first and last whole age at diagnosis, below tau={tau:g}; got {ages!r}.")
    return np.arange(ages[0], ages[1] + 1, dtype=float)


class Diagnoses:
    """Counts the diagnosed by stratum and whole age."""

    def __init__(self, onset: Array, stratum: Array, n_strata: int, whole: Array) -> None:
        age = np.floor(onset + 1e-9) - whole[0]
        self.inside = (age >= 0) & (age < len(whole))
        self.shape = (n_strata, len(whole))
        self.cell = np.where(self.inside, stratum * len(whole) + age, n_strata * len(whole)).astype(np.intp)

    def counts(self, weights: Array) -> Array:
        return np.bincount(self.cell, weights, self.shape[0] * self.shape[1] + 1)[:-1].reshape(self.shape)


def stratum_shares(diagnosed: Array, whole: Array, ages: Array) -> Array:
    """By stratum, the share of those diagnosed at each age; at an age with nobody, the share of them all."""
    column = np.floor(ages + 1e-9) - whole[0]
    counts = diagnosed[:, np.clip(column, 0, len(whole) - 1).astype(int)] * ((column >= 0) & (column < len(whole)))
    counts = np.where(counts.sum(axis=0) > 0, counts, diagnosed.sum(axis=1, keepdims=True))
    return counts / counts.sum(axis=0)


class YearsLostAverager:
    """Averages years lost over the strata, and over the `whole` ages at diagnosis, into keyed estimates.

    It needs them at `ages`: the whole ones, and then those that `times` asks for.
    """

    def __init__(self, tau: float, whole: Array, times: Times, causes: list[Any], reference_causes: list[Any]) -> None:
        self.tau = tau
        self.whole = whole
        self.causes = causes
        self.reference_causes = reference_causes
        self.asked = np.zeros(0) if times is None else chosen_times(times, whole, np.nan)
        if ((self.asked < 0) | (self.asked >= tau)).any():
            raise ValueError(f"times are ages at diagnosis, from 0 to below tau={tau:g}; got {times!r}.")
        self.ages = np.concatenate([whole, self.asked])
        # The overall average has no time.
        self.with_average = times is None or isinstance(times, str)
        self.times = np.append(np.nan, self.asked) if self.with_average else self.asked

    def estimates(self, own: Array, other: Array, diagnosed: Array) -> list[Estimate]:
        """`own` and `other` hold years lost by stratum, age and cause; `diagnosed`, counts by stratum and whole age."""
        if not diagnosed.any():
            raise ValueError(
                f"Nobody is diagnosed at ages {self.whole[0]:g} to {self.whole[-1]:g}. Check tau and ages."
            )
        share = np.hstack([diagnosed / diagnosed.sum(), stratum_shares(diagnosed, self.whole, self.asked)])
        years_left = self._averaged(share, (self.tau - self.ages)[None, :, None])[0]
        lost = self._by_term(self._averaged(share, own), self.causes)
        reference = self._by_term(self._averaged(share, other), self.reference_causes)
        measures = {
            "life_expectancy": {ALL: years_left - lost[ALL]},
            "life_years_lost": lost,
            "excess_life_years_lost": {term: lost[term] - years for term, years in reference.items()},
            "reference_life_expectancy": {ALL: years_left - reference[ALL]},
            "reference_life_years_lost": reference,
        }
        return [
            Estimate(measure, [term], years, self.times)
            for measure, by_term in measures.items()
            for term, years in by_term.items()
        ]

    def _averaged(self, share: Array, values: Array) -> Array:
        """By cause and `times`. A stratum that has nobody at an age has no say there, though its value be NaN."""
        by_age = np.where(share[:, :, None] > 0, share[:, :, None] * values, 0.0).sum(axis=0).T
        at_asked = by_age[:, len(self.whole) :]
        overall = by_age[:, : len(self.whole)].sum(axis=1, keepdims=True)
        return np.hstack([overall, at_asked]) if self.with_average else at_asked

    @staticmethod
    def _by_term(by_cause: Array, causes: list[Any]) -> dict[Any, Array]:
        return {ALL: by_cause.sum(axis=0)} | dict(zip(causes, by_cause, strict=False))


@dataclass
class YearsLostProblem:
    """The risk sets of the diagnosed and of their reference, which may be a life table."""

    cases: Array  # their rows in the table
    own: Deaths
    other: Any  # `TableCurves`, or what gives `hazards` under any weights
    diagnoses: Diagnoses

    def solve(self, weights: Array) -> "YearsLost":
        of_cases = weights[self.cases]
        other = self.other if isinstance(self.other, TableCurves) else self.other.hazards(weights)
        return YearsLost(self.own.hazards(of_cases), other, self.diagnoses.counts(of_cases))

    def replicate(self, weights: Array, copies: Array, averager: YearsLostAverager) -> list[Estimate]:
        return self.solve(weights).estimates(averager)


@dataclass
class YearsLost:
    own: Hazards | TableCurves
    other: Hazards | TableCurves
    diagnosed: Array  # by stratum and whole age

    def estimates(self, averager: YearsLostAverager) -> list[Estimate]:
        own = self.own.lost(averager.ages, averager.tau)
        other = self.other.lost(averager.ages, averager.tau)
        return averager.estimates(own, other, self.diagnosed)


def thin_tail(exposed: Lives, onset: Array, tau: float, min_at_risk: int, max_survival: float) -> str | None:
    """What is wrong, if the diagnosed run out before `tau` while their survival is still high.

    Survival is counted from the median age at diagnosis, to the last age with `min_at_risk` people.
    """
    used = (exposed.weights > 0) & (exposed.stop > exposed.start)
    start = np.sort(exposed.start[used])
    stop = np.sort(exposed.stop[used])
    enough = stop[np.searchsorted(start, stop) - np.searchsorted(stop, stop) >= min_at_risk]
    if not len(enough):
        return f"fewer than {min_at_risk} diagnosed people are at risk at every age" if min_at_risk else None
    last = enough[-1]
    if last >= tau * (1 - 1e-9):
        return None
    hazards = Deaths(exposed, np.zeros(len(onset), np.int32), 1, tau).hazards(exposed.weights)
    survival = 1 - hazards.incidence(float(np.median(onset)), np.array([last])).sum()
    if survival < max_survival:
        return None
    age = np.floor(last)
    return f"fewer than {min_at_risk} diagnosed people are at risk after age {age:g}, while {survival:.0%} survive"
