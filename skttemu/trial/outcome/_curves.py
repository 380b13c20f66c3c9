"""From fitted hazards to standardised risks, their contrasts, and the errors of both."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.results.estimates import Estimate
from skttemu._estimator.results.summary import steps_taken
from skttemu._numerics.kernels import lanes

from ._fits import HazardFit, OutcomeFit, log_odds, predict_hazards
from ._kernels import add_risks

_BLOCK = 1024


def risks(matrix: Array, fit: OutcomeFit, covariates: Array) -> Array:
    """By pattern, arm and period."""
    hazard = predict_hazards(matrix, fit.curve, covariates)
    other = np.zeros(1) if fit.competing is None else predict_hazards(matrix, fit.competing, covariates)
    alive = np.ones_like(hazard)
    np.cumprod(((1 - hazard) * (1 - other))[..., :-1], axis=-1, out=alive[..., 1:])
    return np.cumsum(hazard * alive, axis=-1)


def _blocks(covariates: Array, share: Array) -> Iterator[tuple[Array, Array]]:
    present = np.flatnonzero(share > 0)
    share = share / share.sum()
    for start in range(0, len(present), _BLOCK):
        rows = present[start : start + _BLOCK]
        yield covariates[rows], share[rows]


def standardised_risk(matrix: Array, fit: OutcomeFit, covariates: Array, share: Array) -> Array:
    """By arm and period, averaged over the covariate patterns."""

    n_arms, n_periods = fit.curve.fixed.shape

    def odds_against(model: HazardFit | None) -> list[tuple[Array, Array]]:
        """For each arm, those by period and by pattern."""
        if model is None:
            return [(np.zeros(0), lanes.zeros(0))] * n_arms
        by_cell, by_pattern = log_odds(matrix, model, covariates)
        with np.errstate(over="ignore"):
            own = [lanes.folded(each, fill=1.0) for each in np.exp(-np.clip(by_pattern, -300, 300)).T]
            return [(np.exp(-by_cell[arm]), own[min(arm, len(own) - 1)]) for arm in range(n_arms)]

    shares = lanes.folded(share / share.sum())
    risk = np.empty((n_arms, n_periods))
    for arm, (own, other) in enumerate(zip(odds_against(fit.curve), odds_against(fit.competing), strict=True)):
        deaths = lanes.zeros(n_periods)
        add_risks(*own, *other, shares, deaths)
        risk[arm] = deaths.sum(axis=1).cumsum()
    return np.minimum(risk, 1.0)


def risk_covariance(
    matrix: Array, fit: OutcomeFit, covariates: Array, share: Array, covariance: Array, n_people: float
) -> Array:
    """The delta method, plus the sampling of the people standardised over. Rows run arm by arm.

    `covariance` is that of the curve model's coefficients, followed by the competing model's.
    """
    n_arms, n_periods = fit.curve.fixed.shape
    size = n_arms * n_periods
    by_arm = matrix.reshape(n_arms, n_periods, -1)
    jacobian = np.zeros((size, len(covariance)))
    second_moment = np.zeros((size, size))
    mean = np.zeros(size)
    for block, part in _blocks(covariates, share):
        hazard = _hazards(matrix, fit.curve, block)
        other = None if fit.competing is None else _hazards(matrix, fit.competing, block)
        alive = _accumulate(np.multiply, 1 - hazard if other is None else (1 - hazard) * (1 - other))
        risk = hazard.copy(order="K")
        risk[:, 1:] *= alive[:, :-1]
        risk = _accumulate(np.add, risk)
        root = np.sqrt(part)  # an array times its own transpose takes half the work
        flat = np.multiply(risk, root, order="C").reshape(size, len(block))
        mean += flat @ root
        second_moment += flat @ flat.T
        if other is None:
            slopes = _slopes(hazard, hazard, risk, by_arm, block, part)
        else:
            not_taken = np.ones_like(risk)  # by another cause, as each period starts
            not_taken[:, 1:] = (alive + risk)[:, :-1]
            slopes = _slopes(hazard * not_taken, hazard, risk, by_arm, block, part)
            slopes += _slopes(other * risk, other, risk, by_arm, block, part)
        jacobian += np.hstack([slope.reshape(size, -1) for slope in slopes])
    sampling = (second_moment - np.outer(mean, mean)) / n_people if len(covariates) > 1 else 0.0
    return jacobian @ covariance @ jacobian.T + sampling


def _slopes(own: Array, hazard: Array, risk: Array, by_arm: Array, covariates: Array, share: Array) -> list[Array]:
    """The slopes of the mean risks in one model's coefficients: those of arm and time, and those of the covariates.

    The slope of a pattern's risk(t) in the log odds of period j <= t is own[j] - hazard[j] * risk(t).
    """
    by_period = (own @ share)[:, None, :] - (risk * share) @ hazard.transpose(0, 2, 1)
    # A covariate moves the log odds of all periods alike.
    weighted_covariates = (covariates * share[:, None, None]).transpose(1, 0, 2)
    so_far = _accumulate(np.add, hazard.copy(order="K"))
    so_far *= risk
    return [np.tril(by_period) @ by_arm, (own @ weighted_covariates).cumsum(axis=1) - so_far @ weighted_covariates]


def _hazards(matrix: Array, fit: HazardFit, covariates: Array) -> Array:
    """By arm, period and pattern. In memory each period lies in one piece, for `_accumulate`."""
    by_cell, by_pattern = log_odds(matrix, fit, covariates)
    with np.errstate(over="ignore"):
        odds_against = np.multiply(np.exp(-by_cell.T)[:, :, None], np.exp(-np.clip(by_pattern.T, -300, 300)), order="C")
    odds_against += 1
    return np.divide(1, odds_against, out=odds_against).transpose(1, 0, 2)


def _accumulate(operation: np.ufunc, values: Array) -> Array:
    """Running sums or products over periods, in place. NumPy's own would go through the patterns one at a time."""
    if values.shape[2] == 1:
        return operation.accumulate(values, axis=1, out=values)
    for earlier, later in pairwise(values.transpose(1, 0, 2)):
        operation(earlier, later, out=later)
    return values


@dataclass(frozen=True)
class CurveReader:
    """Reads risks and restricted means at chosen times. Both are linear in the risks at the period ends."""

    times: Array
    risk: Array
    time_lost: Array

    @classmethod
    def at(cls, times: Array, ends: Array, lived: float) -> "CurveReader":
        """`lived` is the share of their last period that those with an event live through."""
        if times.min() < 0 or times.max() > ends[-1] * (1 + 1e-9):
            raise ValueError(f"times must lie between 0 and the horizon, {ends[-1]:g}.")
        levels = np.vstack([np.zeros(len(ends)), np.eye(len(ends))])
        widths = np.diff(ends, prepend=0.0)
        spent = np.clip(times[:, None] - (ends - widths), 0, widths)
        return cls(times, levels[steps_taken(ends, times)], spent @ (lived * levels[:-1] + (1 - lived) * levels[1:]))

    def estimates(
        self, risk: Array, covariance: Array | None, arms: list[Any], labels: dict[str, Any]
    ) -> list[Estimate]:
        """From the risks by arm and period, and their covariance if errors are wanted."""
        at_times = risk @ self.risk.T
        mean_time = self.times - risk @ self.time_lost.T
        found = []

        def add(measure: str, arm: int, values: Array, slope: Array, reference_slope: Array | None = None) -> None:
            error = np.nan if covariance is None else _delta_error(covariance, len(arms), arm, slope, reference_slope)
            found.append(Estimate(measure, [arms[arm]], values, self.times, error, labels=labels))

        every_arm = range(len(arms))
        for arm in every_arm:
            add("risk", arm, at_times[arm], self.risk)
        for arm in every_arm[1:]:
            add("risk_difference", arm, at_times[arm] - at_times[0], self.risk, self.risk)
        for arm in every_arm[1:]:
            with np.errstate(all="ignore"):  # the slopes are those of the ratio's logarithm
                slopes = self.risk / at_times[arm, :, None], self.risk / at_times[0, :, None]
                add("risk_ratio", arm, at_times[arm] / at_times[0], *slopes)
        for arm in every_arm:
            add("rmst", arm, mean_time[arm], self.time_lost)
        for arm in every_arm[1:]:
            add("rmst_difference", arm, mean_time[arm] - mean_time[0], self.time_lost, self.time_lost)
        return found


def _delta_error(covariance: Array, n_arms: int, arm: int, slope: Array, reference_slope: Array | None) -> Array:
    """The standard error of `slope` times an arm's risks, less `reference_slope` times the reference's."""
    gradient = np.zeros((len(slope), n_arms, slope.shape[1]))
    gradient[:, arm] = slope
    if reference_slope is not None:
        gradient[:, 0] = -reference_slope
    flat = gradient.reshape(len(slope), -1)
    return np.sqrt(np.maximum(((flat @ covariance) * flat).sum(axis=1), 0))
