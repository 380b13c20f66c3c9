"""A simulated cohort on dated records, whose risks under each strategy are known exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skttemu._common.arguments import check_positive
from skttemu._common.runs import Runs
from skttemu._common.types import Array

_DAYS = 360
_GRACE = 90
_PERIOD = 30
_FRAIL_SHARE = 0.3
# A person's phase is NEVER, their day of treatment while that is an early one, SETTLED, or STOPPED.
_NEVER = 0
_EARLY_DAYS = 14
_SETTLED = 15
_STOPPED = 16
_STRATEGIES = ["never", "initiate", "uniform", "defer", "initiation only"]
_STATES = np.ix_(np.arange(2), np.arange(2), np.arange(_STOPPED + 1))  # by frail, sick and phase


def _is_on(phase: Array) -> Array:
    return (phase > _NEVER) & (phase < _STOPPED)


@dataclass
class _World:
    """Daily chances. Each day sickness comes or goes, then treatment starts or stops, then people die or leave."""

    effect: float
    early: float
    rebound: float

    @staticmethod
    def sick(day: int, frail: Any, was_sick: Any, phase: Array) -> Array:
        if day == 0:
            return np.broadcast_to(0.2 + 0.15 * frail, np.broadcast(frail, was_sick, phase).shape)
        return np.where(was_sick, 0.98, 0.005 * 1.8**frail * 0.6 ** _is_on(phase))

    @staticmethod
    def starts(day: int, frail: Any, sick: Any) -> Array:
        return (0.08 if day == 0 else 0.003) * 1.4**frail * 2.2**sick

    @staticmethod
    def stops(frail: Any, sick: Any) -> Array:
        return 0.002 * 1.3**frail * 2.0**sick

    def deaths(self, frail: Any, sick: Any, phase: Array) -> tuple[Array, Array]:
        """From natural and from external causes."""
        ratios = np.r_[1.0, [self.effect * self.early] * _EARLY_DAYS, self.effect, self.rebound]
        base = 2.0**frail * 3.0**sick
        return 0.0001 * base + 0 * phase, 0.0002 * base * ratios[phase]


def make_dated_cohort(
    n_people: int = 10_000,
    *,
    effect: float = 0.5,
    early: float = 1.0,
    rebound: float = 3.0,
    loss: float = 0.0,
    random_state: Any = None,
) -> Bunch:
    """Simulate 360 days of dated records, in which the sick start sooner, stop sooner and die sooner.

    A row lasts until ``sick`` or ``treatment`` changes. One in ten starts on day 1. People may stop on any day, also
    within the 90 days of grace, and do not start again. The right model of every deviation is ``frail * sick``.

    Parameters
    ----------
    n_people : int
        The size of the cohort.
    effect : float
        Treatment multiplies the rate of external deaths by this. It also keeps sickness away.
    early : float
        A further factor in the first 14 days of treatment.
    rebound : float
        The factor after stopping.
    loss : float
        The daily chance that a healthy person is lost to follow-up. For the sick it is three times as high.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``data``, the dated rows; ``risk``, the true risks every 30 days; and ``risk_by_cause``, a dict of such
        tables. Their columns are the strategies ``never``, ``initiate`` and ``uniform`` (both sustained, with natural
        and with uniform timing), ``defer`` and ``initiation only``.

    Examples
    --------
    >>> from skttemu.datasets import make_dated_cohort
    >>> make_dated_cohort(100, random_state=0).risk.loc[360, ["never", "initiate"]].round(2).tolist()
    [0.19, 0.13]
    """
    check_positive("n_people", n_people, whole=True)
    check_positive("loss", loss, zero=True)
    for name, value in (("effect", effect), ("early", early), ("rebound", rebound)):
        check_positive(name, value)
    world = _World(effect, early, rebound)
    ends = pd.Index(np.arange(_PERIOD, _DAYS + 1, _PERIOD, dtype=float), name="time")
    risks = {strategy: _true_risks(world, strategy)[_PERIOD - 1 :: _PERIOD] for strategy in _STRATEGIES}
    by_cause = {
        cause: pd.DataFrame({strategy: values[:, k] for strategy, values in risks.items()}, ends)
        for k, cause in enumerate(["natural", "external"])
    }
    data = _simulate(world, np.random.default_rng(random_state), n_people, loss)
    return Bunch(data=data, risk=by_cause["natural"] + by_cause["external"], risk_by_cause=by_cause)


def _simulate(world: _World, rng: np.random.Generator, n_people: int, loss: float) -> pd.DataFrame:
    frail = (rng.random(n_people) < _FRAIL_SHARE).astype(int)
    sick, phase = np.zeros((2, n_people), int)
    # 1 and 2 are the causes, and 3 is loss
    end = np.full(n_people, _DAYS)
    fate = np.zeros(n_people, int)
    changes = []
    every = _STATES
    natural, external = world.deaths(*every)
    limits = np.cumsum(np.broadcast_arrays(natural, external, loss * (1 + 2 * every[1])), axis=0).reshape(3, -1)
    for day in range(_DAYS):
        luck = rng.random((3, n_people), np.float32)
        was_on = _is_on(phase)
        now_sick = (luck[0] < world.sick(day, *every)[frail, sick, phase]).astype(int)
        starts = (phase == _NEVER) & (luck[1] < world.starts(day, *every[:2])[frail, now_sick, 0])
        stops = was_on & (luck[1] < world.stops(*every[:2])[frail, now_sick, 0])
        phase = np.where(stops, _STOPPED, phase + (starts | (was_on & (phase < _SETTLED))))
        who = np.flatnonzero(((now_sick != sick) | starts | stops | (day == 0)) & (fate == 0))
        sick = now_sick
        changes.append(np.column_stack([who, np.full(len(who), day), _is_on(phase[who]), sick[who]]))
        state = (frail * 2 + sick) * (_STOPPED + 1) + phase
        who = np.flatnonzero((luck[2] < limits[2][state]) & (fate == 0))
        end[who] = day + 1
        fate[who] = 1 + (luck[2][who] >= limits[:2, state[who]]).sum(axis=0)
    rows = np.concatenate(changes)
    ids, start, treatment, sick = rows[np.argsort(rows[:, 0], kind="stable")].T
    is_last = Runs(ids).is_last
    fate = fate[ids] * is_last
    columns = {"id": ids, "start": start, "stop": np.where(is_last, end[ids], np.roll(start, -1))}
    columns |= {"treatment": treatment, "event": np.isin(fate, [1, 2]) * 1}
    columns["cause"] = pd.Categorical.from_codes(np.array([-1, 1, 0, -1])[fate], ["external", "natural"])
    return pd.DataFrame(columns | {"lost": (fate == 3) * 1, "frail": frail[ids], "sick": sick})


def _chance_of_starting(strategy: str, day: int, usual: Array) -> Any:
    if strategy == "never" or (strategy == "defer" and day < _GRACE):
        return 0.0
    if day >= _GRACE:
        return usual
    spread_evenly = 1 / (_GRACE - day)
    if strategy == "uniform":
        return spread_evenly
    return usual if day < _GRACE - _PERIOD else 1 - (1 - usual) * (1 - spread_evenly)


def _true_risks(world: _World, strategy: str) -> Array:
    """By day and cause. It follows the share of the cohort in each state of frailty, sickness and phase."""
    frail, sick, phase = _STATES
    alive = np.where(frail, _FRAIL_SHARE, 1 - _FRAIL_SHARE) * (sick == 0) * (phase == _NEVER)
    causes = np.array(world.deaths(frail, sick, phase))
    deaths = np.zeros((_DAYS, 2))
    for day in range(_DAYS):
        ill = (alive * world.sick(day, frail, sick, phase)).sum(axis=1)
        alive = np.stack([alive.sum(axis=1) - ill, ill], axis=1)
        is_held = day >= _GRACE and strategy in ("initiate", "uniform")
        starting = alive[..., :1] * _chance_of_starting(strategy, day, world.starts(day, frail, sick))
        stopping = alive[..., 1:_STOPPED] * (0.0 if is_held else world.stops(frail, sick))
        staying = alive[..., 1:_STOPPED] - stopping
        stopped = alive[..., _STOPPED:] + stopping.sum(axis=-1, keepdims=True)
        # Whoever has stopped within grace goes back on treatment as it ends.
        settled = staying[..., -2:].sum(axis=-1, keepdims=True) + stopped * is_held
        parts = [alive[..., :1] - starting, starting, staying[..., :-2], settled, stopped * (not is_held)]
        alive = np.concatenate(parts, axis=-1)
        deaths[day] = (causes * alive).sum(axis=(1, 2, 3))
        alive = alive * (1 - causes.sum(axis=0))
    return deaths.cumsum(axis=0)
