"""How far life years lost rest on ages with few at risk, or on a reference from other calendar years."""

from dataclasses import dataclass

import numpy as np

from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.types import Array
from skttemu._estimator.support import AtRisk

from ._lives import Lives
from ._survival_curves import TableCurves
from ._years_lost import Hazards

_STEPS_A_YEAR = 4
_MOST_STEPS = 2000
# A shift matters if it is more than so many years, and more than this share of the excess.
_YEARS_THAT_MATTER = 0.4
_SHARE_THAT_MATTERS = 0.1
_YEARS_OF_CALENDAR = 0.15  # that shift is measured more precisely


def matters(shift: float, excess: float, years: float = _YEARS_THAT_MATTER) -> bool:
    return abs(shift) > max(years, _SHARE_THAT_MATTERS * abs(excess))


class AgeGrid:
    """Life expectancy from hazards in short steps of age, averaged over the ages at diagnosis, for the checks."""

    def __init__(self, tau: float, whole: Array, diagnosed: Array) -> None:
        """`diagnosed` is by stratum and `whole` age."""
        self.edges = np.linspace(0, tau, int(min(np.ceil(tau * _STEPS_A_YEAR), _MOST_STEPS)) + 1)
        self.middles = (self.edges[1:] + self.edges[:-1]) / 2
        self.share = diagnosed / diagnosed.sum()
        self.first_step = np.minimum(np.searchsorted(self.edges, whole - 1e-9), len(self.middles))

    def hazards(self, group: Hazards | TableCurves, stratum: int, kept: Array | bool = True) -> Array:
        """Minus the log of surviving each step. Of a group's own deaths, only those that are `kept` count."""
        if isinstance(group, TableCurves):
            survival = np.maximum(group.curves[stratum].at(self.edges), 1e-300)
            return np.nan_to_num(-np.diff(np.log(survival)))
        own = slice(*group.bounds[stratum : stratum + 2])
        jumps = -np.log(np.maximum(1 - group.hazard[own].sum(axis=1), 1e-12)) * kept
        return np.histogram(group.time[own], self.edges, weights=jumps)[0]

    def expectancy(self, hazards: Array, stratum: int) -> float:
        """The stratum's part of the mean."""
        survives = np.exp(-hazards).tolist()
        width = self.edges[1]
        years = [0.0]
        for chance in reversed(survives):
            years.append(width * (1 + chance) / 2 + chance * years[-1])
        return float(self.share[stratum] @ np.array(years[::-1])[self.first_step])


@dataclass
class ThinAges:
    """With the reference's mortality wherever few are at risk, the excess would be `shift` years larger."""

    shift: float
    first: float  # the stretch of ages that counts for most of it
    last: float

    def text(self, least: int) -> str:
        ages = f"{np.floor(self.first):g} to {np.ceil(self.last):g}"
        return f"fewer than {least} diagnosed people are at risk at ages {ages}"


def thin_ages(
    grid: AgeGrid, exposed: Lives, stratum: Array, own: Hazards, other: Hazards | TableCurves, least: int
) -> ThinAges:
    shifts = [ThinAges(0.0, 0.0, 0.0)]
    for code in np.flatnonzero(grid.share.sum(axis=1)).tolist():
        rows = stratum == code
        at_risk = AtRisk.of_people(exposed.start[rows], exposed.stop[rows], exposed.weights[rows])
        deaths = own.time[slice(*own.bounds[code : code + 2])]
        reference = grid.hazards(other, code)
        as_found = grid.expectancy(grid.hazards(own, code), code)
        for first, last in _joined(at_risk.stretches_below(least, 0, grid.edges[-1])):
            is_thin = (deaths > first) & (deaths <= last) & (at_risk.at(deaths) < least)
            covered = np.diff(np.clip(grid.edges, first, last)) / grid.edges[1] * (at_risk.at(grid.middles) < least)
            filled = grid.hazards(own, code, ~is_thin) + covered * reference
            shifts.append(ThinAges(as_found - grid.expectancy(filled, code), first, last))
    largest = max(shifts, key=lambda each: abs(each.shift))
    return ThinAges(sum(each.shift for each in shifts), largest.first, largest.last)


def _joined(stretches: Array) -> list[tuple[float, float]]:
    """A count that wavers about the limit gives many short stretches. Those within two years are taken together."""
    apart = np.flatnonzero(stretches[1:, 0] - stretches[:-1, 1] > 2) + 1
    return [(own[0, 0], own[-1, 1]) for own in np.split(stretches, apart) if len(own)]


def check_calendar(
    grid: AgeGrid, ages: Array, totals: tuple[Array, Array], own_years: Array, excess: float, remedy: str
) -> None:
    """Warn if the excess would differ against the calendar periods that the diagnosed live in.

    The population's `totals` of deaths and years, and the diagnosed's `own_years`, are by stratum, age band and period.
    """
    deaths, years = totals
    band = np.maximum(np.searchsorted(ages, grid.middles, side="right") - 1, 0)

    def shift_with(deaths: Array) -> float:
        pooled, matched = (mean_rates(deaths, years, by)[:, band] * grid.edges[1] for by in (years, own_years))
        return sum(grid.expectancy(matched[k], k) - grid.expectancy(pooled[k], k) for k in range(len(pooled)))

    shift = shift_with(deaths)
    if not matters(shift, excess, _YEARS_OF_CALENDAR):
        return
    # In a small cohort, the periods' rates differ by chance.
    by_chance = np.std([shift_with(draw) for draw in np.random.default_rng(0).poisson(deaths, (30, *deaths.shape))])
    if abs(shift) > 3 * by_chance:
        warn(
            "The diagnosed live in other calendar years than their reference, and mortality changes over those years. "
            f"Against people of the same years, the excess would change by about {shift:+.1f} years.",
            BiasWarning,
            remedy=remedy,
        )


def mean_rates(deaths: Array, years: Array, weights: Array) -> Array:
    """Over the last axis, the periods. At an age without `weights`, the periods count by their own person-years."""
    weights = np.where(weights.sum(axis=-1, keepdims=True) > 0, weights, years) * (years > 0)
    total = weights.sum(axis=-1)
    rates = np.divide(deaths, years, out=np.zeros(deaths.shape), where=years > 0)
    return np.divide((rates * weights).sum(axis=-1), total, out=np.zeros(deaths.shape[:-1]), where=total > 0)
