"""A simulated, confounded cohort whose risks under each strategy are known exactly."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array

from ._trial_world import AGES, DAYS, FRAIL_SHARE, TrialWorld

_GRACE_PERIODS = 3


def make_trial_cohort(
    n_people: int = 10_000,
    *,
    effect: float = 0.5,
    n_periods: int = 12,
    sustained: bool = True,
    loss: float = 0.0,
    nonlinear: bool = False,
    random_state: Any = None,
) -> Bunch:
    """Simulate a period table in which the sick are both treated sooner and die sooner.

    Each 30-day period draws ``sick``, then treatment, then death, then loss to follow-up. The right
    censoring model is ``age + frail + sick + treated_before``, and for loss ``frail + sick``.

    Parameters
    ----------
    n_people : int
        The size of the cohort.
    effect : float
        Treatment multiplies the chance of an external death, and the odds of falling sick, by this.
    n_periods : int
        The length of follow-up.
    sustained : bool
        Whether the truth is that of staying on treatment or of initiation only. Grace is 90 days.
    loss : float
        The chance per period that a healthy person is lost.
    nonlinear : bool
        Make the young and the old the high-risk group, so that a linear term of age misses it.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``data``, the period table; ``risk``, the true risks by period end and arm; ``risk_by_cause``, a dict
        of such tables; and ``truth``, the true ``measure`` and ``term`` at the horizon.

    Examples
    --------
    >>> from skttemu.datasets import make_trial_cohort
    >>> make_trial_cohort(100, effect=1, random_state=0).truth.round(3).loc["risk_ratio", "initiate"].item()
    1.0
    """
    check_positive("n_people", n_people, whole=True)
    check_positive("n_periods", n_periods, whole=True)
    check_positive("effect", effect)
    rng = np.random.default_rng(random_state)
    world = TrialWorld(effect, nonlinear)
    people = pd.DataFrame({"id": np.arange(n_people), "age": rng.choice(AGES, n_people)})
    people = people.assign(frail=(rng.random(n_people) < FRAIL_SHARE).astype(int), sick=0, treatment=0, ever=0)
    periods = []
    for k in range(n_periods):
        age, frail, was_sick, before, ever = people.drop(columns="id").to_numpy().T
        luck = rng.random((4, len(people)))
        sick = (luck[0] < world.sick(frail, was_sick, before)).astype(int)
        treated = (luck[1] < world.treated(age, frail, sick, before, ever)).astype(int)
        natural, external = world.deaths(age, frail, sick, treated)
        died = luck[2] < natural + external
        lost = ~died & (luck[3] < loss * (1 + frail + 3 * sick))
        people = people.assign(sick=sick, treatment=treated, ever=ever | treated)
        cause = pd.Categorical.from_codes(np.where(died, luck[2] < natural, -1), ["external", "natural"])
        periods.append(
            people.assign(start=k * DAYS, stop=(k + 1) * DAYS, event=died * 1, cause=cause, lost=lost * 1)
            .assign(treated_before=before)
        )  # fmt: skip
        people = people[~died & ~lost]
    order = ["id", "start", "stop", "treatment", "event", "cause", "lost", "age", "frail", "sick", "treated_before"]
    data = pd.concat(periods).sort_values(["id", "start"], ignore_index=True)[order]

    ends = pd.Index(np.arange(1, n_periods + 1) * float(DAYS), name="time")
    arms = {arm: _true_risks(world, n_periods, arm == "initiate", sustained) for arm in ("never", "initiate")}
    by_cause = {
        cause: pd.DataFrame({arm: values[:, j] for arm, values in arms.items()}, ends)
        for j, cause in enumerate(["natural", "external"])
    }
    risk = by_cause["natural"] + by_cause["external"]
    return Bunch(data=data, risk=risk, risk_by_cause=by_cause, truth=_truth(risk))


def _true_risks(world: TrialWorld, n_periods: int, initiate: bool, sustained: bool) -> Array:
    """Sum over every path of sickness and treatment."""
    age, frail = (values.ravel() for values in np.meshgrid(AGES, [0, 1]))
    alive = {(0, 0, 0): np.where(frail, FRAIL_SHARE, 1 - FRAIL_SHARE) / len(AGES)}
    deaths = np.zeros((n_periods, 2))
    for k in range(n_periods):
        following: dict[tuple[int, int, int], Array] = {}
        for ((was_sick, before, ever), mass), sick, treated in product(alive.items(), (0, 1), (0, 1)):
            forced = (k == _GRACE_PERIODS - 1 and not ever) or (k >= _GRACE_PERIODS and sustained)
            treat = 0.0 if not initiate else 1.0 if forced else world.treated(age, frail, sick, before, ever)
            ill = world.sick(frail, was_sick, before)
            share = mass * (ill if sick else 1 - ill) * (treat if treated else 1 - treat)
            causes = np.array(world.deaths(age, frail, sick, treated))
            deaths[k] += causes @ share
            state = (sick, treated, ever | treated)
            following[state] = following.get(state, 0.0) + share * (1 - causes.sum(axis=0))
        alive = following
    return deaths.cumsum(axis=0)


def _truth(risk: pd.DataFrame) -> pd.Series:
    last = risk.iloc[-1]
    mean = DAYS * (1 - risk.shift(fill_value=0.0)).sum()
    values = {
        **{("risk", arm): last[arm] for arm in risk},
        ("risk_difference", "initiate"): last["initiate"] - last["never"],
        ("risk_ratio", "initiate"): last["initiate"] / last["never"],
        **{("rmst", arm): mean[arm] for arm in risk},
        ("rmst_difference", "initiate"): mean["initiate"] - mean["never"],
    }
    return pd.Series(values, name="truth").rename_axis(["measure", "term"])
