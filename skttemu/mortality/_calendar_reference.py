"""A reference from the cohort itself, in the calendar periods that the diagnosed live in."""

from dataclasses import replace

import numpy as np

from skttemu._common.types import Array

from ._lives import Lives, tabulate
from ._years_lost import Hazards
from ._years_lost_checks import mean_rates

_STEPS = 12  # in a year of age


class CalendarCells:
    """A population by stratum, year of age and period."""

    def __init__(self, lives: Lives, birth: Array, stratum: Array, n_strata: int, periods: Array, tau: float) -> None:
        self.lives = lives
        self.birth = birth
        self.stratum = stratum
        self.n_strata = n_strata
        self.periods = periods
        self.tau = tau
        self.ages = np.arange(np.ceil(tau) + 1)  # the last band is open, and beyond tau

    def years_of(self, lives: Lives, rows: Array | slice) -> Array:
        """The person-years of some `rows` of the population, whose follow-up is `lives`."""
        return tabulate(lives, self.ages, self.periods, self.birth[rows], self.stratum[rows], self.n_strata)[1]

    def totals(self, weights: Array) -> tuple[Array, Array]:
        """The deaths, first by cause, and the person-years."""
        lives = replace(self.lives, weights=weights)
        deaths = []
        for cause in range(max(len(lives.causes), 1)):
            dead = np.flatnonzero(lives.cause == cause)
            cells = self.ages, self.periods, self.birth[dead], self.stratum[dead], self.n_strata
            deaths.append(tabulate(lives.take(dead), *cells)[0])
        return np.array(deaths), self.years_of(lives, slice(None))

    def hazards(self, deaths: Array, years: Array, own_years: Array) -> Hazards:
        """Each age's rates, weighted over the periods by the diagnosed's `own_years`, as steps of a month."""
        rates = np.repeat(mean_rates(deaths, years, own_years)[..., :-1], _STEPS, axis=-1)
        edges = np.minimum(np.arange(rates.shape[-1] + 1) / _STEPS, self.tau)
        total = rates.sum(axis=0)
        dying = -np.expm1(-total * np.diff(edges))
        by_cause = rates * np.divide(dying, total, out=np.zeros_like(total), where=total > 0)
        middles = (edges[1:] + edges[:-1]) / 2
        bounds = np.arange(self.n_strata + 1) * len(middles)
        return Hazards(
            np.tile(middles, self.n_strata), bounds, np.ascontiguousarray(by_cause.reshape(len(rates), -1).T)
        )


class CalendarReference:
    """It gives its hazards under any weights, as `Deaths` does."""

    def __init__(self, cells: CalendarCells, cases: Array, exposed: Lives) -> None:
        self.cells = cells
        self.cases = cases
        self.exposed = exposed

    def hazards(self, weights: Array) -> Hazards:
        own_years = self.cells.years_of(replace(self.exposed, weights=weights[self.cases]), self.cases)
        return self.cells.hazards(*self.cells.totals(weights), own_years)
