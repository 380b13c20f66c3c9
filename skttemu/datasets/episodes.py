"""Simulated histories of going on and off treatment, with known effects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array

WINDOW_RATIOS = {"on 1-14": 2.0, "on 15-28": 2.0, "on 29+": 0.5, "off 1-14": 4.0, "off 15-28": 4.0, "off 29+": 1.0}


def alternate(rng: np.random.Generator, treated: Array, mean_on: Any, mean_off: Any, end: Any) -> pd.DataFrame:
    """Spells on and off treatment, of geometric length in whole days, from day 0 to `end`."""
    ids = np.arange(len(treated))
    start = np.zeros(len(treated), int)
    spells = []
    mean_on, mean_off, end = (np.broadcast_to(values, ids.shape) for values in (mean_on, mean_off, end))
    while len(ids):
        stop = np.minimum(
            start + rng.geometric(1 / np.maximum(np.where(treated, mean_on[ids], mean_off[ids]), 1)), end[ids]
        )
        spells.append(pd.DataFrame({"id": ids, "start": start, "stop": stop, "treatment": treated.astype(int)}))
        going = stop < end[ids]
        ids = ids[going]
        start = stop[going]
        treated = ~treated[going]
    return pd.concat(spells).sort_values(["id", "start"], ignore_index=True)


def until_death(rng: np.random.Generator, rows: pd.DataFrame, chance: Any) -> pd.DataFrame:
    """End each person at their first event, which has this chance on each day of a row."""
    day = rows["start"] + rng.geometric(np.asarray(chance))
    rows = rows.assign(event=(day <= rows["stop"]).astype(int), stop=np.minimum(day, rows["stop"]))
    return rows[rows.groupby("id")["event"].cumsum() == rows["event"]].reset_index(drop=True)


def with_recurrences(rng: np.random.Generator, rows: pd.DataFrame, wait: Callable[[Array], Array]) -> pd.DataFrame:
    """Split spells at events. `wait` draws the time to the next event for some of the rows."""
    at = np.arange(len(rows))
    start = rows["start"].to_numpy()
    pieces = []
    while len(at):
        when = start + wait(at)
        end = rows["stop"].to_numpy()[at]
        pieces.append(rows.iloc[at].assign(start=start, stop=np.minimum(when, end), event=(when <= end).astype(int)))
        at = at[when < end]
        start = when[when < end]
    return pd.concat(pieces).sort_values(["id", "start"], ignore_index=True)


def window_spells(spells: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Spells cut at days 14 and 28, and each piece's true rate ratio."""
    pieces = []
    for k, (low, high) in enumerate([(0, 14), (14, 28), (28, 10**6)]):
        ratio = np.array(list(WINDOW_RATIOS.values()))[k + 3 * (1 - spells["treatment"])]
        stop = np.minimum(spells["start"] + high, spells["stop"])
        pieces.append(spells.assign(start=spells["start"] + low, stop=stop, ratio=ratio, spell=spells.index))
    rows = pd.concat(pieces).query("stop > start").sort_values(["id", "start"], ignore_index=True)
    return rows.drop(columns="ratio"), rows["ratio"].to_numpy()


def make_recurrent_events(n_people: int = 5000, *, effect: float = 0.7, random_state: Any = None) -> Bunch:
    """Simulate four years of recurrent events, in days. People at high risk spend more time on treatment.

    That confounding is unmeasured, and constant within a person. The hazard does not depend on the past.

    Parameters
    ----------
    n_people : int
        The size of the cohort.
    effect : float
        The within-person hazard ratio of treatment.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``data``, an interval table, and ``truth``, the hazard ratio.

    Examples
    --------
    >>> from skttemu.datasets import make_recurrent_events
    >>> list(make_recurrent_events(10, random_state=0).data)
    ['id', 'start', 'stop', 'treatment', 'event']
    """
    check_positive("n_people", n_people, whole=True)
    check_positive("effect", effect)
    rng = np.random.default_rng(random_state)
    frailty = rng.gamma(2, 0.5, n_people)
    mean_on = 100 + 200 * frailty
    spells = alternate(rng, rng.random(n_people) < mean_on / (mean_on + 300), mean_on, 300, 1461)
    rate = frailty[spells["id"]] * effect ** spells["treatment"].to_numpy() / 400
    return Bunch(data=with_recurrences(rng, spells, lambda at: rng.exponential(1 / rate[at])), truth=effect)


def make_case_crossover(
    n_people: int = 20_000, *, effect: float = 2.0, spell: float = 5, rising: bool = False, random_state: Any = None
) -> Bunch:
    """Simulate a passing exposure that triggers death, in days. The frail are exposed more and die more.

    Everyone survives the first 360 days, so that twelve monthly control dates exist.

    Parameters
    ----------
    n_people : int
        The size of the cohort. About one in ten dies.
    effect : float
        The rate ratio while exposed.
    spell : float
        The mean length of an exposure. Long spells make a person's dates dependent.
    rising : bool
        Let people take up the exposure at times that are spread over follow-up, so that its use rises. The trend
        differs by ``frail``, which is then a column.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``data``, an interval table, and ``truth``, the rate ratio.

    Examples
    --------
    >>> from skttemu.datasets import make_case_crossover
    >>> make_case_crossover(10, random_state=0).truth
    2.0
    """
    check_positive("n_people", n_people, whole=True)
    check_positive("effect", effect)
    check_positive("spell", spell)
    rng = np.random.default_rng(random_state)
    frail = rng.random(n_people) < 0.3
    gap = spell * np.where(frail, 2, 8)
    spells = alternate(rng, rng.random(n_people) < spell / (spell + gap), spell, gap, 420)
    if rising:
        spells["treatment"] *= spells["stop"] > rng.uniform(0, 420, n_people)[spells["id"]]
        spells["frail"] = frail[spells["id"]].astype(int)
    early = spells.query("start < 360")
    late = spells.query("stop > 360")
    chance = np.where(frail[late["id"]], 3e-3, 7e-4) * effect ** late["treatment"]
    late = until_death(rng, late.assign(start=late["start"].clip(lower=360)), chance)
    rows = pd.concat([early.assign(stop=early["stop"].clip(upper=360), event=0), late])
    return Bunch(data=rows.sort_values(["id", "start"], ignore_index=True), truth=effect)


def make_treatment_windows(n_people: int = 20_000, *, random_state: Any = None) -> Bunch:
    """Simulate three years of mortality, in days, that peaks after starting and after leaving treatment.

    Everyone starts treatment on day 1. Older people stay on it longer and die more; the right model is
    ``window + age``.

    Parameters
    ----------
    n_people : int
        The size of the cohort.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``data``, an interval table, and ``truth``, each window's rate ratio against ``"off 29+"``.

    Examples
    --------
    >>> from skttemu.datasets import make_treatment_windows
    >>> make_treatment_windows(10, random_state=0).truth.tolist()
    [2.0, 2.0, 0.5, 4.0, 4.0, 1.0]
    """
    check_positive("n_people", n_people, whole=True)
    rng = np.random.default_rng(random_state)
    age = rng.integers(18, 60, n_people)
    rows, ratio = window_spells(alternate(rng, np.ones(n_people, bool), 7 * age, 200, 1096))
    rows = until_death(rng, rows.assign(age=age[rows["id"]]), 1e-4 * ratio * np.exp(0.04 * (age[rows["id"]] - 40)))
    how = {"id": "first", "start": "first", "stop": "last", "treatment": "first", "event": "last", "age": "first"}
    return Bunch(data=rows.groupby("spell").agg(how).reset_index(drop=True), truth=pd.Series(WINDOW_RATIOS))
