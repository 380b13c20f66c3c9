"""One disorder's figures, from population totals that are computed once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skttemu._common.exceptions import collect_warnings, error_text
from skttemu._common.messages import Notice
from skttemu._common.types import Array
from skttemu._estimator.results.summary import is_ratio, result_rows, z_value
from skttemu._table.frames import stack
from skttemu.models.rates import exact_limits
from skttemu.mortality._exposure_cox import BY_AGE, BY_DURATION, OVERALL, ExposureCox, ratio_table
from skttemu.mortality._lives import ALL, Cases, Lives, tabulate
from skttemu.mortality._years_lost import thin_tail
from skttemu.mortality._years_lost_checks import check_calendar, matters
from skttemu.mortality.disorder_profile import PERCENTILES, AgeBands
from skttemu.mortality.smr import population_rates, smr_rows

from ._input import Disorder, Population
from ._shared_years_lost import LEVEL, SharedYearsLost
from ._suppression import beside_small, suppressed

PER = 10_000  # person-years
_YEARS_LOST = ["life_expectancy", "life_years_lost", "excess_life_years_lost"]


@dataclass
class WithholdingRules:
    min_cases: int
    min_deaths: int
    min_deaths_for_ages: int
    min_at_risk: int
    max_survival: float
    min_count: int


@dataclass
class DisorderResult:
    table: pd.DataFrame | None
    warnings: list[str]
    error: str | None = None


def withheld_rows(measures: list[str], reason: str) -> pd.DataFrame:
    return stack([result_rows(measure, ALL, np.nan, np.nan) for measure in measures]).assign(withheld=reason)


def _masked(message: str, min_count: int) -> str:
    if not min_count or not isinstance(message, Notice):
        return str(message)
    facts = message.in_plain_words(lambda count: f"<{min_count}" if 0 < count < min_count else str(count))
    return f"{facts} {message.remedy}".strip()


def at_level(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A scan's rows with limits at another level, from the figures that its folder keeps."""
    measure = table["measure"]
    estimate = table["estimate"].to_numpy()
    error = table["std_error"].to_numpy()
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
    rules: WithholdingRules

    def __post_init__(self) -> None:
        self.totals = self._cells(self.population.lives, slice(None))
        self.rates = population_rates(*self.totals)

    def __call__(self, number: int) -> DisorderResult:
        if self._reveals_a_member(self.disorders[number]):
            return DisorderResult(withheld_rows(["cases", "deaths"], beside_small(self.rules.min_count)), [])
        with collect_warnings() as raised:
            try:
                table = self._table(self.population.cases(self.disorders[number]))
            except Exception as error:
                return DisorderResult(None, [], error_text(error))
        return DisorderResult(table, [_masked(message, self.rules.min_count) for _, message in raised])

    def _cells(self, lives: Lives, rows: Any) -> tuple[Array, Array]:
        strata = self.years_lost.stratum[rows], self.years_lost.n_strata
        return tabulate(lives, self.bands.limits, self.periods, self.population.birth[rows], *strata)

    def _table(self, cases: Cases) -> pd.DataFrame:
        rules = self.rules
        exposed = cases.exposed(self.population.lives)
        cases.warn_of_instant_deaths(self.population.lives)
        profile = self.bands.profile(cases, PERCENTILES)

        def fewer(count: int, least: int, what: str) -> str:
            return f"fewer than {least} {what}" if count < least else ""

        rare = fewer(profile.n_cases, rules.min_cases, "cases")
        benign = rare or fewer(profile.n_deaths, rules.min_deaths, "deaths")
        reasons = {"age_at_diagnosis": rare, "incidence_rate": rare, "mortality_rate": benign}
        reasons["age_at_death"] = rare or fewer(profile.n_deaths, rules.min_deaths_for_ages, "deaths")
        table = profile.table(PER, LEVEL)
        reason = table["measure"].map(reasons).fillna("")
        parts = [table.assign(withheld=reason)[(reason == "") | table["time"].isna()]]

        if benign:
            parts.append(withheld_rows(["standardised_mortality_ratio", OVERALL, BY_AGE, BY_DURATION], benign))
        else:
            observed, years = self._cells(exposed, cases.rows)
            smr = smr_rows(ALL, observed.sum(), (years * self.rates).sum(), years.sum(), PER, LEVEL)
            parts += [smr.assign(events=[observed.sum(), np.nan, np.nan])]
            parts += [ratio_table(self.cox.fit(cases, self.bands.limits, self.durations), LEVEL)]
        thin = benign or thin_tail(exposed, cases.onset, self.years_lost.tau, rules.min_at_risk, rules.max_survival)
        if not thin and cases.onset.min() >= np.ceil(self.years_lost.tau):
            thin = "nobody is diagnosed before tau"
        parts.append(withheld_rows(_YEARS_LOST, thin) if thin else self._years_lost(cases, exposed, years))
        return suppressed(stack([part.assign(withheld=part.get("withheld", "")) for part in parts]), rules.min_count)

    def _years_lost(self, cases: Cases, exposed: Lives, own_years: Array) -> pd.DataFrame:
        table = self.years_lost.table(cases, exposed)
        excess = table["estimate"][table["measure"] == "excess_life_years_lost"].iloc[0]
        thin = self.years_lost.thin_ages(cases, exposed, self.rules.min_at_risk)
        if matters(thin.shift, excess):
            return withheld_rows(_YEARS_LOST, thin.text(self.rules.min_at_risk))
        if self.years_lost.cells is None:
            remedy = "Set match_period=True."
            check_calendar(self.years_lost.age_grid(cases), self.bands.limits, self.totals, own_years, excess, remedy)
        return table

    def _counts(self, disorder: Disorder) -> Array:
        """Its cases and their deaths."""
        rows = self.population.cases(disorder).rows
        return np.array([len(rows), np.count_nonzero(self.population.lives.cause[rows] >= 0)])

    def _reveals_a_member(self, group: Disorder) -> bool:
        """Whether its count, less those that are shown of the disorders within it, is a withheld one."""
        least = self.rules.min_count
        members: dict[str, list[Array]] = {}
        for each in self.disorders if least else []:
            if set(each.codes) < set(group.codes):
                members.setdefault(each.level, []).append(self._counts(each))
        for counts in map(np.array, members.values()):
            is_small = (counts > 0) & (counts < least)
            rest = self._counts(group) - (counts * ~is_small).sum(axis=0)
            if (is_small.any(axis=0) & (rest > 0) & (rest < least) & (rest == (counts * is_small).sum(axis=0))).any():
                return True
        return False
