"""One disorder's figures, from population totals that are computed once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skttemu._common.exceptions import collect_warnings, describe
from skttemu._common.types import Array
from skttemu._estimator.intervals import with_intervals
from skttemu._estimator.parallel import run_tasks
from skttemu._estimator.resampling import draw_counts
from skttemu._estimator.summary import is_ratio, result_rows, z_value
from skttemu._table.table import stack
from skttemu.models.rates import exact_limits
from skttemu.mortality._exposure_cox import BY_AGE, BY_DURATION, OVERALL, ExposureCox, ratio_table
from skttemu.mortality._lives import ALL, Cases, Lives, tabulate
from skttemu.mortality._years_lost import Deaths, Diagnoses, Reading, thin_tail
from skttemu.mortality.disorder_profile import PERCENTILES, AgeBands, blurred_percentiles
from skttemu.mortality.smr import population_rates, smr_rows

from ._input import Disorder, Population

_PER, LEVEL = 10_000, 0.95


@dataclass
class Disclosure:
    min_cases: int
    min_deaths: int
    min_deaths_for_ages: int
    min_at_risk: int
    max_survival: float
    min_count: int


@dataclass
class _Replicate:
    """Draws everyone once, and keeps the counts at four bits a person. One above 15 has odds of 1 in 10**13."""

    deaths: Deaths
    n_people: int
    seed: int
    ages: Array
    tau: float

    def __call__(self, number: int) -> tuple[Array, Array]:
        counts = np.minimum(draw_counts(self.seed, number, self.n_people), 15)
        small = np.append(counts.astype(np.uint8), np.uint8(0))
        return small[:-1:2] | (small[1::2] << 4), self.deaths.hazards(counts).lost(self.ages, self.tau)


class SharedYearsLost:
    """The population's years lost in the data and in each replicate, with the draws that made them."""

    def __init__(
        self, lives: Lives, stratum: Array, n_strata: int, tau: float, n_resamples: int, seed: int, **parallel: Any
    ) -> None:
        self.stratum, self.n_strata, self.tau, self.whole = stratum, n_strata, tau, np.arange(np.ceil(tau), dtype=float)
        deaths, size = Deaths(lives, stratum, n_strata, tau), len(stratum)
        self.lost = deaths.hazards(lives.weights).lost(self.whole, tau)
        self.draws = np.empty((n_resamples, (size + 1) // 2), np.uint8)
        self.replicates = np.empty((n_resamples, *self.lost.shape))
        job = _Replicate(deaths, size, seed, self.whole, tau)
        for number, result in run_tasks(job, range(n_resamples), threads=True, unit="replicate", **parallel):
            self.draws[number], self.replicates[number] = result

    def table(self, cases: Cases, exposed: Lives) -> pd.DataFrame:
        """The averages, and each age from the 5th to the 95th percentile of age at diagnosis."""
        low, high = np.floor(np.nan_to_num(blurred_percentiles(cases.onset, [5, 95])))
        reading = Reading(self.tau, self.whole, "all", exposed.causes, exposed.causes)
        columns, stratum = reading.ages.astype(int), self.stratum[cases.rows]
        deaths = Deaths(exposed, stratum, self.n_strata, self.tau)
        diagnoses = Diagnoses(cases.onset, stratum, self.n_strata, self.whole)

        def estimates(weights: Array, other: Array) -> Array:
            own = deaths.hazards(weights).lost(self.whole, self.tau)
            return reading.estimates(own[:, columns], other[:, columns], diagnoses.counts(weights))

        table = reading.table(estimates(exposed.weights, self.lost))
        shown = (table["time"].isna() | table["time"].between(low, high)).to_numpy()
        if not len(self.draws):
            return table[shown]
        byte, shift = cases.rows // 2, (cases.rows % 2 * 4).astype(np.uint8)
        replicates = [
            estimates(((draws[byte] >> shift) & 15).astype(float), other)[shown]
            for draws, other in zip(self.draws, self.replicates, strict=True)
        ]
        return with_intervals(table[shown], np.array(replicates), "percentile", LEVEL)


@dataclass
class Finished:
    table: pd.DataFrame | None
    warnings: list[str]
    error: str | None = None


def withheld_rows(measures: list[str], reason: str) -> pd.DataFrame:
    return stack([result_rows(measure, ALL, np.nan, np.nan) for measure in measures]).assign(withheld=reason)


def at_level(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A scan's rows with limits at another level, from the figures that its folder keeps."""
    measure, estimate, error = table["measure"], table["estimate"].to_numpy(), table["std_error"].to_numpy()
    ratio = measure.map(is_ratio).to_numpy(dtype=bool)
    is_exact = measure.isin(["incidence_rate", "mortality_rate", "standardised_mortality_ratio"]).to_numpy()
    with np.errstate(all="ignore"):
        margin = z_value(level) * error
        wald = [np.where(ratio, estimate * np.exp(sign * margin), estimate + sign * margin) for sign in (-1, 1)]
        # The relative error of a count n is 1 / sqrt(n).
        events = np.where(estimate == 0, 0.0, np.round((np.where(ratio, 1.0, estimate) / error) ** 2))
        per_event = table["ci_upper"].to_numpy() / exact_limits(events, LEVEL)[1]
        exact = [limit * per_event for limit in exact_limits(events, level)]
        p_value = np.where(measure == "excess_life_years_lost", 2 * ndtr(-np.abs(estimate / error)), table["p_value"])
    lower, upper = np.where(is_exact, exact, wald)
    return table.assign(ci_lower=lower, ci_upper=upper, p_value=p_value)


@dataclass
class DisorderJob:
    population: Population
    disorders: list[Disorder]
    bands: AgeBands
    cox: ExposureCox
    durations: Array | None
    periods: Array
    years_lost: SharedYearsLost
    rules: Disclosure

    def __post_init__(self) -> None:
        self.rates = population_rates(*self._cells(self.population.lives, slice(None)))

    def __call__(self, number: int) -> Finished:
        with collect_warnings() as raised:
            try:
                table = self._table(self.population.cases(self.disorders[number]))
            except Exception as error:
                return Finished(None, [], describe(error))
        return Finished(table, [message for _, message in raised])

    def _cells(self, lives: Lives, rows: Any) -> tuple[Array, Array]:
        strata = self.years_lost.stratum[rows], self.years_lost.n_strata
        return tabulate(lives, self.bands.limits, self.periods, self.population.birth[rows], *strata)

    def _table(self, cases: Cases) -> pd.DataFrame:
        rules, exposed = self.rules, cases.exposed(self.population.lives)
        cases.warn_of_instant_deaths(self.population.lives)
        profile = self.bands.profile(cases, PERCENTILES)

        def fewer(count: int, least: int, what: str) -> str:
            return f"fewer than {least} {what}" if count < least else ""

        rare = fewer(profile.n_cases, rules.min_cases, "cases")
        benign = rare or fewer(profile.n_deaths, rules.min_deaths, "deaths")
        reasons = {"age_at_diagnosis": rare, "incidence_rate": rare, "mortality_rate": benign}
        reasons["age_at_death"] = rare or fewer(profile.n_deaths, rules.min_deaths_for_ages, "deaths")
        table = profile.table(_PER, LEVEL)
        reason = table["measure"].map(reasons).fillna("")
        parts = [table.assign(withheld=reason)[(reason == "") | table["time"].isna()]]

        if benign:
            parts.append(withheld_rows(["standardised_mortality_ratio", OVERALL, BY_AGE, BY_DURATION], benign))
        else:
            observed, years = self._cells(exposed, cases.rows)
            smr = smr_rows(ALL, observed.sum(), (years * self.rates).sum(), years.sum(), _PER, LEVEL)
            parts += [smr.assign(events=[observed.sum(), np.nan, np.nan])]
            parts += [ratio_table(self.cox.fit(cases, self.bands.limits, self.durations), LEVEL)]
        thin = benign or thin_tail(exposed, cases.onset, self.years_lost.tau, rules.min_at_risk, rules.max_survival)
        if not thin and cases.onset.min() >= np.ceil(self.years_lost.tau):
            thin = "nobody is diagnosed before tau"
        lost = ["life_expectancy", "life_years_lost", "excess_life_years_lost"]
        parts.append(withheld_rows(lost, thin) if thin else self.years_lost.table(cases, exposed))
        return _blank(stack([part.assign(withheld=part.get("withheld", "")) for part in parts]), rules.min_count)


def _blank(table: pd.DataFrame, min_count: int) -> pd.DataFrame:
    events = table.pop("events")
    table.loc[(events > 0) & (events < min_count) & (table["withheld"] == ""), "withheld"] = (
        f"a count below {min_count}"
    )
    table.loc[table["withheld"] != "", "estimate":"p_value"] = np.nan
    return table
