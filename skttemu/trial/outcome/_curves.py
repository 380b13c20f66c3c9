"""From fitted hazards to standardised risks, their contrasts, and the errors of both."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.results.estimates import Estimate
from skttemu._estimator.results.summary import steps_taken
from skttemu._numerics.kernels import lanes

from ._fits import HazardFit, OutcomeFit, log_odds, predict_hazards
from ._kernels import OddsAgainst, Paths, add_risks, follow_risks

_BATCHES = 129  # of patterns at a time, to stay in the cache; a power of two would crowd one part of it


def risks(matrix: Array, fit: OutcomeFit, covariates: Array) -> Array:
    """By pattern, arm and period."""
    hazard = predict_hazards(matrix, fit.curve, covariates)
    other = np.zeros(1) if fit.competing is None else predict_hazards(matrix, fit.competing, covariates)
    alive = np.ones_like(hazard)
    np.cumprod(((1 - hazard) * (1 - other))[..., :-1], axis=-1, out=alive[..., 1:])
    return np.cumsum(hazard * alive, axis=-1)


def _odds_by_arm(matrix: Array, fit: OutcomeFit, covariates: Array) -> list[tuple[OddsAgainst, OddsAgainst]]:
    """Those of the outcome, and of the competing causes."""
    n_arms = len(fit.curve.fixed)

    def of_model(model: HazardFit | None) -> list[OddsAgainst]:
        if model is None:
            return [OddsAgainst(np.zeros(0), lanes.zeros(0))] * n_arms
        by_cell, by_pattern = log_odds(matrix, model, covariates)
        with np.errstate(over="ignore"):
            own = [lanes.folded(each, fill=1.0) for each in np.exp(-np.clip(by_pattern, -300, 300)).T]
            return [OddsAgainst(np.exp(-by_cell[arm]), own[min(arm, len(own) - 1)]) for arm in range(n_arms)]

    return list(zip(of_model(fit.curve), of_model(fit.competing), strict=True))


def standardised_risk(matrix: Array, fit: OutcomeFit, covariates: Array, share: Array) -> Array:
    """By arm and period, averaged over the covariate patterns."""
    shares = lanes.folded(share / share.sum())
    risk = np.empty(fit.curve.fixed.shape)
    for arm, odds in enumerate(_odds_by_arm(matrix, fit, covariates)):
        deaths = lanes.zeros(len(risk[arm]))
        add_risks(*odds, shares, deaths)
        risk[arm] = deaths.sum(axis=1).cumsum()
    return np.minimum(risk, 1.0)


def risk_covariance(
    matrix: Array, fit: OutcomeFit, covariates: Array, share: Array, covariance: Array, n_people: float
) -> Array:
    """The delta method, plus the sampling of the people standardised over. Rows run arm by arm.

    `covariance` is that of the curve model's coefficients, followed by the competing model's.
    """
    n_arms, n_periods = fit.curve.fixed.shape
    n_models = 1 if fit.competing is None else 2
    odds = _odds_by_arm(matrix, fit, covariates)
    # Every sum below is of a product of two things, so each carries the root of its pattern's share.
    roots = lanes.folded(np.sqrt(share / share.sum()))
    in_time = np.zeros((n_models, n_arms, n_periods, n_periods))  # each risk's slope in each period's log odds
    in_covariates = np.zeros((n_models, n_arms, n_periods, covariates.shape[2]))
    mean, second_moment = np.zeros(n_arms * n_periods), np.zeros((n_arms * n_periods,) * 2)
    for first in range(0, len(roots), _BATCHES):
        batches = slice(first, first + _BATCHES)
        root = roots[batches].ravel()
        block = covariates[first * lanes.N_LANES :][: len(root)]
        block = block * root[: len(block), None, None]
        block_odds = [[each._replace(by_pattern=each.by_pattern[batches]) for each in arm] for arm in odds]
        paths = np.empty((len(Paths._fields), n_arms, n_periods, len(root)))
        risk, hazard, own, common = paths
        for model in range(n_models):
            for arm in range(n_arms):
                out = Paths(*paths[:, arm].reshape(len(paths), -1, lanes.N_LANES))
                follow_risks(*block_odds[arm], bool(model), roots[batches], out)
            in_time[model] += (own @ root)[:, None, :] - risk @ hazard.transpose(0, 2, 1)
            in_covariates[model] += common[:, :, : len(block)] @ block.transpose(1, 0, 2)
        flat = risk.reshape(-1, len(root))
        mean += flat @ root
        second_moment += flat @ flat.T
    slopes = np.concatenate([np.tril(in_time) @ matrix.reshape(n_arms, n_periods, -1), in_covariates], axis=-1)
    jacobian = np.hstack([own.reshape(len(mean), -1) for own in slopes])
    sampling = (second_moment - np.outer(mean, mean)) / n_people if len(covariates) > 1 else 0.0
    return jacobian @ covariance @ jacobian.T + sampling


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
