"""Survival and life expectancy between the ages of a life table."""

from dataclasses import dataclass, field

import numpy as np

from skttemu._common.types import Array


@dataclass
class SurvivalCurve:
    """Survival at `ages`. Between them it falls exponentially if there are `rates`, else linearly."""

    ages: Array
    survival: Array
    rates: Array | None

    def at(self, ages: Array) -> Array:
        if self.rates is None:
            return np.interp(ages, self.ages, self.survival, left=np.nan)
        band = np.clip(np.searchsorted(self.ages, ages, side="right") - 1, 0, len(self.rates) - 1)
        decay = np.exp(-self.rates[band] * np.maximum(ages - self.ages[band], 0))
        return np.where(ages < self.ages[0], np.nan, self.survival[band] * decay)

    def life_expectancy(self, ages: Array, tau: float) -> Array:
        end = tau if self.rates is not None else min(tau, self.ages[-1])
        grid = np.unique(np.clip(np.r_[self.ages, ages, end], self.ages[0], end))
        alive = self.at(grid)
        width = np.diff(grid)
        area = width * (alive[:-1] + alive[1:]) / 2
        if self.rates is not None:
            band = np.minimum(np.searchsorted(self.ages, grid[:-1], side="right"), len(self.rates)) - 1
            rate = self.rates[band]
            area = alive[:-1] * np.divide(-np.expm1(-rate * width), rate, out=width, where=rate > 0)
        remaining = np.append(np.cumsum(area[::-1])[::-1], 0.0)
        expectancy = np.divide(remaining, alive, out=np.zeros(len(grid)), where=alive > 0)
        return np.interp(ages, grid, expectancy, left=np.nan)


@dataclass
class TableCurves:
    """A life table's curve for each stratum, read as `Hazards` are."""

    curves: list[SurvivalCurve]
    _lost: dict[tuple[bytes, float], Array] = field(default_factory=dict)

    def lost(self, ages: Array, tau: float) -> Array:
        """By stratum, age and one cause. It is kept, since every replicate asks for the same."""
        key = ages.tobytes(), tau
        if key not in self._lost:
            self._lost[key] = np.array([tau - ages - curve.life_expectancy(ages, tau) for curve in self.curves])
        return self._lost[key][:, :, None]

    def incidence(self, age: float, grid: Array) -> Array:
        return np.array([1 - curve.at(grid) / curve.at(np.array([age])) for curve in self.curves])[:, :, None]
