"""From fitted hazards to standardised risks, their contrasts, and the errors of both."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.summary import steps_taken

from ._cells import OutcomeFit, predict_hazards

_BLOCK = 4096


def risks(matrix: Array, fit: OutcomeFit, covariates: Array) -> tuple[Array, Array, Array, Array]:
    """By pattern, arm and period: the risk, the hazard, the competing hazard, and survival to the start."""
    hazard = predict_hazards(matrix, fit.curve, covariates)
    other = np.zeros(1) if fit.competing is None else predict_hazards(matrix, fit.competing, covariates)
    alive = np.ones_like(hazard)
    np.cumprod(((1 - hazard) * (1 - other))[..., :-1], axis=-1, out=alive[..., 1:])
    return np.cumsum(hazard * alive, axis=-1), hazard, other, alive


def _blocks(covariates: Array, share: Array) -> Iterator[tuple[Array, Array]]:
    present = np.flatnonzero(share > 0)
    for start in range(0, len(present), _BLOCK):
        rows = present[start : start + _BLOCK]
        yield covariates[rows], share[rows] / share.sum()


def standardised_risk(matrix: Array, fit: OutcomeFit, covariates: Array, share: Array) -> Array:
    """By arm and period, averaged over the covariate patterns."""
    parts = [np.tensordot(part, risks(matrix, fit, block)[0], 1) for block, part in _blocks(covariates, share)]
    return np.minimum(np.sum(parts, axis=0), 1.0)


def risk_covariance(
    matrix: Array, fit: OutcomeFit, covariates: Array, share: Array, covariance: Array, n_people: float
) -> Array:
    """The delta method, plus the sampling of the people standardised over. Rows run arm by arm.

    `covariance` is that of the curve model's coefficients, followed by the competing model's.
    """
    n_arms, n_periods = fit.curve.fixed.shape
    by_arm, size = matrix.reshape(n_arms, n_periods, -1), n_arms * n_periods
    jacobian, second_moment, mean = np.zeros((size, len(covariance))), np.zeros((size, size)), np.zeros(size)
    for block, part in _blocks(covariates, share):
        risk, hazard, other, alive = risks(matrix, fit, block)
        flat = risk.reshape(len(block), size)
        mean += part @ flat
        second_moment += (flat * part[:, None]).T @ flat
        # The slope of risk(t) in the log odds of period j <= t is own[j] - h[j] * risk(t).
        models = [(hazard * ((1 - hazard) * alive + risk), hazard)]
        models += [] if fit.competing is None else [(other * risk, other)]
        slopes = []
        for own, h in models:
            by_period = np.tensordot(part, own, 1)[:, None, :]
            by_period = by_period - (risk * part[:, None, None]).transpose(1, 2, 0) @ h.transpose(1, 0, 2)
            slopes.append((np.tril(by_period) @ by_arm).reshape(size, -1))
            total = np.cumsum(own, axis=-1) - np.cumsum(h, axis=-1) * risk
            weighted = (block * part[:, None, None]).transpose(1, 0, 2)
            slopes.append((total.transpose(1, 2, 0) @ weighted).reshape(size, -1))
        jacobian += np.hstack(slopes)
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

    def measures(self, risk: Array, covariance: Array | None = None) -> Iterator[tuple[str, int, Array, Array]]:
        """The measure, arm, estimates and standard errors, in the order of the summary."""
        n_arms, n_periods = risk.shape

        def error(arm: int, slope: Array, reference_slope: Array | None = None) -> Array:
            if covariance is None:
                return np.zeros(0)
            gradient = np.zeros((len(slope), n_arms, n_periods))
            gradient[:, arm] = slope
            if reference_slope is not None:
                gradient[:, 0] = -reference_slope
            flat = gradient.reshape(len(slope), -1)
            return np.sqrt(np.maximum(((flat @ covariance) * flat).sum(axis=1), 0))

        read, mean = risk @ self.risk.T, self.times - risk @ self.time_lost.T
        for arm in range(n_arms):
            yield "risk", arm, read[arm], error(arm, self.risk)
        for arm in range(1, n_arms):
            yield "risk_difference", arm, read[arm] - read[0], error(arm, self.risk, self.risk)
        for arm in range(1, n_arms):
            with np.errstate(all="ignore"):
                ratio = read[arm] / read[0]
                log_error = error(arm, self.risk / read[arm, :, None], self.risk / read[0, :, None])
            yield "risk_ratio", arm, ratio, log_error
        for arm in range(n_arms):
            yield "rmst", arm, mean[arm], error(arm, self.time_lost)
        for arm in range(1, n_arms):
            yield "rmst_difference", arm, mean[arm] - mean[0], error(arm, self.time_lost, self.time_lost)
