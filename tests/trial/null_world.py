"""Cohorts in which treatment does nothing, so that every arm has one true risk, whatever drives treatment."""

import numpy as np
import pandas as pd

SHARES = np.array([0.5, 0.3, 0.2])  # of three levels of severity
HAZARDS = np.array([0.01, 0.05, 0.15])  # in each period


def true_risk(n_periods=6, shares=SHARES, hazards=HAZARDS):
    return np.average(1 - (1 - np.asarray(hazards)) ** n_periods, weights=shares)


def periods(starts, *, stops=0.0, other=0.0, n_people=20_000, n_periods=6, shares=SHARES, hazards=HAZARDS, seed=0):
    """`starts`, `stops` and `other` deaths are chances by severity, or by period and severity."""
    rng = np.random.default_rng(seed)
    severity = rng.choice(3, n_people, p=shares)

    def happens(chances):
        return rng.random((n_people, n_periods)) < np.broadcast_to(chances, (n_periods, 3)).T[severity]

    started = np.maximum.accumulate(happens(starts), axis=1)
    stopped = np.maximum.accumulate(happens(stops) & (started.cumsum(axis=1) > 1), axis=1)
    dies, dies_otherwise = happens(hazards), happens(other)
    ends = dies | dies_otherwise
    who, period = np.nonzero(ends.cumsum(axis=1) - ends == 0)
    cause = np.where(dies_otherwise, "other", np.where(dies, "outcome", None))
    return pd.DataFrame({"id": who, "start": 30 * period, "stop": 30 * period + 30}).assign(
        event=1 * ends[who, period],
        cause=cause[who, period],
        treatment=1 * (started & ~stopped)[who, period],
        severity=severity[who],
    )


def dated(start_rates, *, n_people=20_000, days=180, seed=0):
    """A row per person. Starts and deaths fall on any day, and the risks are those of `true_risk`."""
    rng = np.random.default_rng(seed)
    severity = rng.choice(3, n_people, p=SHARES)
    death = rng.geometric(1 - (1 - HAZARDS[severity]) ** (1 / 30))
    began = rng.geometric(np.asarray(start_rates)[severity]) - 1.0
    stop = np.minimum(death, days)
    return pd.DataFrame({"id": np.arange(n_people), "stop": stop, "event": 1 * (death <= days)}).assign(
        began=np.where(began < stop, began, np.nan), severity=severity
    )
