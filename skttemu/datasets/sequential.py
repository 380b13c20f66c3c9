"""A simulated cohort for sequential trials, with exact true risks."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array

from ._trial_world import AGES, DAYS, FRAIL_SHARE, TrialWorld
from .trial import make_trial_cohort

_ENTRY_PERIODS = 4
State = tuple[int, int, int]  # sick, treated and ever treated, in the period before


def make_sequential_cohort(
    n_people: int = 10_000,
    *,
    effect: float = 0.5,
    n_trials: int = 6,
    n_periods: int = 6,
    loss: float = 0.0,
    random_state: Any = None,
) -> Bunch:
    """Simulate the people of :func:`make_trial_cohort` as they enter a calendar at different times.

    They are ``eligible`` in their first periods, for as long as they have never been treated. Everyone can be followed
    to the horizon of each of their trials, which is ``30 * n_periods``. The right model of treatment is
    ``age + frail + sick``, and for loss ``frail + sick``.

    Parameters
    ----------
    n_people : int
        The size of the cohort.
    effect : float
        Treatment multiplies the chance of an external death, and the odds of falling sick, by this.
    n_trials : int
        In how many periods a person can be eligible.
    n_periods : int
        The length of each trial.
    loss : float
        The chance per period that a healthy person is lost.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``data``, the period table; and the true risks of all person-trials by period end: ``per_protocol``, for never
        and always being treated, and ``intention_to_treat``, for being untreated or treated in the first period.

    Examples
    --------
    >>> from skttemu.datasets import make_sequential_cohort
    >>> make_sequential_cohort(100, random_state=0).per_protocol.columns.tolist()
    ['never', 'initiate']
    """
    check_positive("n_trials", n_trials, whole=True)
    check_positive("n_periods", n_periods, whole=True)
    rng = np.random.default_rng(random_state)
    length = n_trials + n_periods - 1
    data = make_trial_cohort(n_people, effect=effect, n_periods=length, loss=loss, random_state=rng).data
    is_new = data.groupby("id")["treated_before"].cummax() == 0
    data["eligible"] = (is_new & (data["start"] < n_trials * DAYS)).astype(int)
    entry = DAYS * rng.integers(_ENTRY_PERIODS, size=n_people)[data["id"]]
    data[["start", "stop"]] += entry[:, None]

    truth = _Truth(TrialWorld(effect, False), loss, n_trials)
    ends = pd.Index(np.arange(1, n_periods + 1) * float(DAYS), name="time")
    per_protocol = {arm: truth.risks([given] * n_periods) for given, arm in enumerate(["never", "initiate"])}
    assigned = {given: truth.risks([given] + [None] * (n_periods - 1)) for given in (0, 1)}
    return Bunch(
        data=data, per_protocol=pd.DataFrame(per_protocol, ends), intention_to_treat=pd.DataFrame(assigned, ends)
    )


class _Truth:
    """Sums over every path of sickness and treatment. Arrays have a value for each age and frailty."""

    def __init__(self, world: TrialWorld, loss: float, n_trials: int) -> None:
        self.world = world
        self.age, self.frail = (values.ravel() for values in np.meshgrid(AGES, [0, 1]))
        waiting: dict[State, Array] = {(0, 0, 0): np.where(self.frail, FRAIL_SHARE, 1 - FRAIL_SHARE)}
        self.entering: dict[State, Any] = defaultdict(float)
        for _ in range(n_trials):
            for state, mass in waiting.items():
                self.entering[state] = self.entering[state] + mass
            survivors = self._step(waiting, None)
            waiting = {
                state: mass * (1 - loss * (1 + self.frail + 3 * state[0]))
                for state, mass in survivors.items()
                if not state[2]
            }

    def risks(self, plan: list[int | None]) -> list[float]:
        """`plan` has each period's treatment, or None where it is left to happen."""
        alive = self.entering
        totals = [np.sum(list(alive.values()))]
        for given in plan:
            alive = self._step(alive, given)
            totals.append(np.sum(list(alive.values())))
        return [1 - total / totals[0] for total in totals[1:]]

    def _step(self, alive: dict[State, Array], given: int | None) -> dict[State, Array]:
        following: dict[State, Any] = defaultdict(float)
        for ((was_sick, before, ever), mass), sick, treated in product(alive.items(), (0, 1), (0, 1)):
            ill = self.world.sick(self.frail, was_sick, before)
            treat = self.world.treated(self.age, self.frail, sick, before, ever) if given is None else given
            survive = 1 - sum(self.world.deaths(self.age, self.frail, sick, treated))
            share = (ill if sick else 1 - ill) * (treat if treated else 1 - treat)
            following[sick, treated, ever | treated] += mass * share * survive
        return following
