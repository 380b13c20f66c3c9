"""A simulated population with disorders whose life years lost are known."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array

_YEAR = 365.25
_OLDEST = 100
_FOLLOW_UP = 19
_TAU = 95
_OPENING = np.datetime64("2000-01-01")
# women, men
_SLOPE = 0.095
_NATURAL = np.array([1.8e-5, 3e-5])
_EXTERNAL = np.array([3e-4, 7e-4])
_NAMED = ["F20", "C34", "I21", "E11", "F10", "J44", "G40", "F32", "I63", "K70", "M54", "C50"]
_CODES = list(dict.fromkeys(_NAMED + [f"{letter}{n:02}" for n, letter in product(range(90), "ACEFGIJKLMN")]))


@dataclass
class _Disorder:
    """Its cumulative incidence is `scale` x (age / 80) ** `shape`; it adds these multiples of the usual hazards."""

    code: str
    scale: float
    shape: float
    natural: float
    external: float


def _disorders(n: int, incidence: float, natural: float, external: float) -> list[_Disorder]:
    first = _Disorder(_CODES[0], incidence, 1.5, natural - 1, external - 1)
    rest = [
        _Disorder(_CODES[k], incidence / (1 + k) ** 0.6, 1 + k * 3 % 4, [3, 1, 0.5, 0, 0.2][k % 5], [0, 4, 1][k % 3])
        for k in range(1, n)
    ]
    return [first, *rest]


def _death_ages(rng: np.random.Generator, male: Array, since: Any, natural: float, external: float) -> Array:
    """The ages at which each cause would strike someone who meets these hazards from age `since`."""
    with np.errstate(divide="ignore"):
        luck = rng.exponential(size=(2, len(male))) / [natural * _NATURAL[male], external * _EXTERNAL[male]]
    return np.array([np.log(np.exp(_SLOPE * since) + _SLOPE * luck[0]) / _SLOPE, since + luck[1]])


def _lives(rng: np.random.Generator, n: int, disorders: list[_Disorder]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`n` births, in days of age, and their diagnoses."""
    male = rng.integers(2, size=n)
    closing = rng.integers(1, int((_OLDEST + _FOLLOW_UP) * _YEAR), n)
    death = _death_ages(rng, male, 0.0, 1, 1)
    found = []
    for number, disorder in enumerate(disorders):
        onset = 80 * (rng.exponential(size=n) / disorder.scale) ** (1 / disorder.shape)
        ill = np.flatnonzero(onset * _YEAR < closing)
        extra = _death_ages(rng, male[ill], onset[ill], disorder.natural, disorder.external)
        death[:, ill] = np.minimum(death[:, ill], extra)
        found.append(pd.DataFrame({"id": ill, "code": np.int16(number), "age": onset[ill] * _YEAR}))
    end = np.minimum(death.min(axis=0) * _YEAR, closing)
    diagnoses = pd.concat(found)
    birth = np.ceil(_FOLLOW_UP * _YEAR).astype(int) - closing
    cause = np.where(end < closing, death[0] < death[1], -1)
    people = pd.DataFrame({"male": male, "birth": birth, "stop": np.ceil(end).astype(int), "cause": cause})
    return people[people["stop"] > -birth], diagnoses[diagnoses["age"] < end[diagnoses["id"]]]


def make_population(
    n_people: int = 50_000,
    *,
    n_disorders: int = 1,
    incidence: float = 0.3,
    natural_ratio: float = 2.0,
    external_ratio: float = 5.0,
    random_state: Any = None,
) -> Bunch:
    """Simulate a population of all ages, followed from 2000 to 2018, with diagnoses recorded since birth.

    Disorders arise independently and their excess hazards add up, so the truth can be integrated. They bear
    ICD-10 codes, but their ages and effects are made up. Air pollution has no effect.

    Parameters
    ----------
    n_people : int
        The size of the population.
    n_disorders : int
        The number of disorders, each rarer than the one before.
    incidence : float
        The first disorder's cumulative hazard by age 80.
    natural_ratio, external_ratio : float
        What the first disorder multiplies the usual hazards by; at least 1.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``people`` and ``diagnoses``, with dates, for :class:`~skttemu.DisorderScan`; ``data``, the people on the
        age scale with the first disorder's ``onset``; and ``truth``, by disorder and cause, the excess life
        years lost before 95 against the population of the same sex.

    Examples
    --------
    >>> from skttemu.datasets import make_population
    >>> make_population(100, natural_ratio=1, external_ratio=1).truth.loc["F20", "all"].round(6).item()
    0.0
    """
    check_positive("n_people", n_people, whole=True)
    check_positive("n_disorders", n_disorders, whole=True)
    check_positive("incidence", incidence)
    if n_disorders > len(_CODES) or not min(natural_ratio, external_ratio) >= 1:
        raise ValueError(f"There can be at most {len(_CODES)} disorders, and their ratios must be at least 1.")
    rng = np.random.default_rng(random_state)
    disorders = _disorders(n_disorders, incidence, natural_ratio, external_ratio)
    batches = []
    found = []
    size = 0
    while size < n_people:
        born, diagnoses = _lives(rng, min(2 * n_people + 10, 10**6), disorders)
        born = born[: n_people - size]
        position = born.index.get_indexer(diagnoses["id"])
        batches.append(born)
        found.append(diagnoses.assign(id=position + size)[position >= 0])
        size += len(born)
    lives = pd.concat(batches, ignore_index=True)
    diagnoses = pd.concat(found, ignore_index=True)

    birth = lives["birth"].to_numpy()
    stop = lives["stop"].to_numpy()
    start = np.maximum(-lives["birth"].to_numpy(), 0)
    people = pd.DataFrame(
        {"id": np.arange(n_people), "sex": pd.Categorical.from_codes(lives["male"], ["female", "male"])}
    )
    people = people.assign(birth=_OPENING + birth, start=_OPENING + birth + start, stop=_OPENING + birth + stop - 1)
    people["event"] = (lives["cause"] >= 0).astype(int)
    people["cause"] = pd.Categorical.from_codes(lives["cause"], ["external", "natural"])
    people["no2"] = rng.gamma(9, 2, n_people).round(1)
    people["pm25"] = (people["no2"] / 4 + rng.gamma(16, 0.4, n_people)).round(1)
    ids = diagnoses["id"].to_numpy()
    code = diagnoses["code"].to_numpy()
    day = diagnoses["age"].to_numpy().astype(int)
    codes = pd.Categorical.from_codes(code, [disorder.code for disorder in disorders])
    data = people.assign(birth=2000 + birth / _YEAR, start=start / _YEAR, stop=stop / _YEAR, onset=np.nan)
    data.loc[ids[code == 0], "onset"] = day[code == 0] / _YEAR
    diagnoses = pd.DataFrame({"id": ids, "code": codes, "date": _OPENING + birth[ids] + day})
    return Bunch(people=people, diagnoses=diagnoses, data=data, truth=_truth(disorders))


def _truth(disorders: list[_Disorder], per_year: int = 50) -> pd.DataFrame:
    """Integrate on a fine grid. Arrays run over sex and the grid's steps."""
    step = 1 / per_year
    edges = np.arange(_OLDEST * per_year + 1) * step
    middle = edges[:-1] + step / 2
    usual = np.array([np.outer(_NATURAL, np.exp(_SLOPE * middle)), np.outer(_EXTERNAL, np.ones(len(middle)))]) * step

    def midway(increments: Array) -> Array:
        return np.cumsum(increments, axis=-1) - increments / 2

    def lost(hazard: Array) -> Array:
        """By cause, sex and whole age."""
        total = hazard.sum(axis=0)
        area = (hazard * np.exp(-midway(total)) * (_TAU - middle))[..., : _TAU * per_year]
        alive = np.exp(total - np.cumsum(total, axis=-1))[:, : _TAU * per_year : per_year]
        return np.cumsum(area[..., ::-1], axis=-1)[..., ::-1][..., ::per_year] / alive

    parts = []
    for disorder in disorders:
        excess = usual * np.array([disorder.natural, disorder.external])[:, None, None]
        arising = np.diff(disorder.scale * (edges / 80) ** disorder.shape)
        spared = np.exp(-midway(excess.sum(axis=0)))
        free = np.exp(-midway(arising))
        ill = spared * midway(free * arising / spared)
        parts.append((excess, ill / (ill + free), arising))
    everyone = usual + sum(excess * prevalence for excess, prevalence, _ in parts)
    alive = np.exp(-midway(everyone.sum(axis=0)))
    rows = []
    for excess, prevalence, arising in parts:
        own = everyone + excess * (1 - prevalence)
        surviving = np.exp(-midway(own.sum(axis=0)))
        # A diagnosis is seen if it falls within follow-up, or if the person lives on until that opens.
        seen = _FOLLOW_UP + step * midway(surviving[:, ::-1])[:, ::-1] / surviving
        weights = (alive * (1 - prevalence) * arising * seen)[:, : _TAU * per_year].reshape(2, _TAU, -1).sum(axis=2)
        by_cause = ((lost(own) - lost(everyone)) * weights).sum(axis=(1, 2)) / weights.sum()
        rows.append([by_cause.sum(), *by_cause])
    codes = pd.Index([disorder.code for disorder in disorders], name="disorder")
    return pd.DataFrame(rows, codes, pd.Index(["all", "natural", "external"], name="term"))
