"""Simulated people with ADHD, day by day, and their exact risks under each strategy."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from .._core.dates import YEAR, day_of
from .._core.runs import expand
from .._core.table import stack
from .._core.types import Array

CONVICTION_RATIO = 0.7
_DAYS, _PERIODS, _GRACE_PERIODS = 30, 60, 3
_MISUSE_SHARE, _FIRST_CRISIS, _SWITCH_SHARE, _RESTART = 0.2, 0.15, 0.25, 0.08
_DRUGS = {"N06BA04": 0.5, "N06BA12": 0.12, "N06BA02": 0.02, "N06BA01": 0.01, "N06BA09": 0.3, "C02AC02": 0.05}
# By cause: its code, its daily hazard at age 30, and what treatment multiplies that by.
_CAUSES = {
    "natural": ("I21.9", 2e-5, 1.0),
    "suicide": ("X70", 2e-5, 0.7),
    "accidental injury": ("V43.5", 6e-6, 1.0),
    "accidental poisoning": ("X42", 2e-5, 0.4),
    "other unnatural": ("X95", 2e-6, 1.0),
}
_HARMLESS_DIAGNOSES = "F10.1 F17.2 F20.0 F31.9 F32.1 F41.1 F50.0 F60.3 F70 F84.0 F91.3 I10 E11.9 E78.0 G40.9 X61 W19"
_HARMLESS_DRUGS = "N05AH04 N05BA04 N05CF01 N06AB06 N03AX09 N07BB01 N02AJ06 J01CE02 R03AC02"
_NEVER, _ON, _OFF = range(3)


def _crisis(misuse: Any, before: Any) -> Array:
    return expit(-3.0 + 0.9 * misuse + 2.2 * before)


def _starts(period: int, age: Array, misuse: Any, crisis: Any) -> Array:
    return expit(-4.6 + 3.6 * np.exp(-((period / 5) ** 2)) - 0.01 * (age - 30) + 0.4 * misuse + 0.6 * crisis)


def _keeps_drug(misuse: Any, crisis: Any) -> Array:
    return expit(3.7 - 0.4 * misuse - 0.9 * crisis)


def _hazards(age: Array, misuse: Any, crisis: Any, treated: bool) -> Array:
    """The daily chance of dying, by cause and person."""
    natural = np.exp(0.05 * (age - 30) + 0.4 * misuse + 0.4 * crisis)
    unnatural = np.exp(0.01 * (age - 30) + 1.0 * misuse + 1.3 * crisis)
    return np.array(
        [rate * ratio**treated * (natural if k == "natural" else unnatural) for k, (_, rate, ratio) in _CAUSES.items()]
    )


def _follow(rng: np.random.Generator, age: Array, misuse: Array) -> dict[str, pd.DataFrame]:
    """Records with days counted from the index date, some of them after death."""
    n, codes = len(age), np.array(list(_DRUGS), dtype=object)
    everyone, state, drug = np.arange(n), np.full(n, _NEVER), rng.choice(len(_DRUGS), n, p=list(_DRUGS.values()))
    crisis, offending = rng.random(n) < _FIRST_CRISIS, rng.gamma(1, 1 + 3 * misuse) * (age >= 15) * _DAYS / 1200
    found: dict[str, list[pd.DataFrame]] = {"dispensings": [], "crises": [], "deaths": [], "convictions": []}

    def note(table: str, who: Array, day: Any, **columns: Any) -> None:
        found[table].append(pd.DataFrame({"id": everyone[who], "day": day, **columns}))

    for period in range(_PERIODS):
        opening, luck = period * _DAYS, rng.random((5, n))
        note("crises", crisis, opening - 1 - rng.integers(_DAYS, size=crisis.sum()))
        starts = (state == _NEVER) & (luck[0] < _starts(period, age, misuse, crisis))
        if period >= _GRACE_PERIODS:
            leaves = (state == _ON) & (luck[0] > _keeps_drug(misuse, crisis))
            switches, restarts = leaves & (luck[1] < _SWITCH_SHARE), (state == _OFF) & (luck[0] < _RESTART)
            drug = np.where(switches, np.where(drug == 0, 4, 0), drug)
            state = np.where(leaves & ~switches, _OFF, np.where(restarts, _ON, state))
            note("dispensings", state == _ON, opening, code=codes[drug[state == _ON]], days=_DAYS)
        untreated = np.where(starts, rng.integers(_DAYS, size=n), np.where(state == _ON, 0, _DAYS))
        first, state = opening + untreated[starts], np.where(starts, _ON, state)
        note(
            "dispensings", starts, first, code=codes[drug[starts]], days=max(period + 1, _GRACE_PERIODS) * _DAYS - first
        )

        off, on = (_hazards(age, misuse, crisis, treated) for treated in (False, True))
        early, late = rng.geometric(off.sum(axis=0)) - 1, untreated + rng.geometric(on.sum(axis=0)) - 1
        day, shares = np.where(early < untreated, early, late), np.where(early < untreated, off, on).cumsum(axis=0)
        dies, cause = day < _DAYS, (luck[2] * shares[-1] > shares).sum(axis=0)
        note("deaths", dies, opening + day[dies], code=np.array([code for code, *_ in _CAUSES.values()])[cause[dies]])
        who = expand(rng.poisson(offending))[0]
        day = rng.integers(_DAYS, size=len(who))
        kept = (day < untreated[who]) | (rng.random(len(who)) < CONVICTION_RATIO)
        note("convictions", who[kept], opening + day[kept])
        crisis = luck[3] < _crisis(misuse, crisis)
    return {name: stack(parts) for name, parts in found.items()}


def adhd_sample(rng: np.random.Generator, n: int) -> dict[str, pd.DataFrame]:
    """The sample's tables, with days since 1970."""
    age, misuse = rng.uniform(4, 67, n), rng.random(n) < _MISUSE_SHARE
    index = rng.integers(int(day_of("", "2006-06-01")), int(day_of("", "2019-06-30")), n)
    own = _follow(rng, age, misuse)

    def some(chosen: Array, first: int, last: int, **columns: Any) -> pd.DataFrame:
        """`chosen` is how many records each person gets, on random days of their life."""
        who = expand(chosen.astype(int))[0]
        values = {name: rng.choice(np.array(options, dtype=object), len(who)) for name, options in columns.items()}
        earliest = np.maximum(first, -(age[who] * YEAR).astype(int))
        return pd.DataFrame({"id": who, "day": rng.integers(earliest, last + 1), **values})

    end, everyone = _DAYS * _PERIODS - 1, np.ones(n)
    diagnoses = [
        some(everyone, 0, 0, code=["F90.0", "F90.1", "F90.9"]),
        some(rng.poisson(2, n), 1, end, code=["F90.0", "F19.1"]),
        some(misuse, -1400, -_DAYS - 1, code=["F12.1", "F19.2"]),
        some(rng.poisson(13, n), -1400, end, code=_HARMLESS_DIAGNOSES.split()),
    ]
    referrals = some(rng.random(n) < 0.2, -200, -1, code=["F90.0"]).assign(type="H")
    dispensings = [
        own["dispensings"],
        some(rng.poisson(15, n), -1400, end, code=_HARMLESS_DRUGS.split()).assign(days=_DAYS),
        some(rng.random(n) < 0.08, -700, -_DAYS, code=list(_DRUGS)).assign(days=_DAYS),
    ]
    visits = [
        own["crises"].assign(setting="inpatient", psychiatric=1),
        some(rng.poisson(rng.gamma(0.3, 4, n)), -1400, -_DAYS - 1).assign(setting="inpatient", psychiatric=1),
        some(rng.poisson(rng.gamma(0.5, 5, n)), -1400, end).assign(setting="inpatient", psychiatric=0),
        some(rng.poisson(rng.gamma(1, 16, n)), -1400, end, psychiatric=[0, 1]).assign(setting="outpatient"),
    ]
    moves = [some(rng.random(n) < 0.04, -90, end).assign(direction="out")]
    tables = {
        "diagnoses": stack([pd.concat(diagnoses).assign(type="A"), referrals]),
        "dispensings": stack(dispensings),
        "visits": stack([part.astype({"psychiatric": int}) for part in visits]),
        "migrations": stack(moves),
        "deaths": own["deaths"].drop_duplicates("id"),
        "convictions": own["convictions"],
    }
    people = pd.DataFrame({"birth": index - (age * YEAR).astype(int), "sex": rng.choice(["female", "male"], n)})
    dated = {name: rows.assign(day=rows["day"] + index[rows["id"]]) for name, rows in tables.items()}
    return {"people": people, **dated}


def _deaths_in_period(off: Array, on: Array, untreated: int) -> Array:
    """By cause, the chance of dying in a period whose first `untreated` days are."""
    spared_off, spared_on = (1 - off.sum(axis=0)) ** untreated, (1 - on.sum(axis=0)) ** (_DAYS - untreated)
    return off / off.sum(axis=0) * (1 - spared_off) + spared_off * on / on.sum(axis=0) * (1 - spared_on)


def _true_deaths(strategy: str) -> Array:
    """By period and cause, the share who die. It sums over every path of crises and treatment."""
    age, misuse = (values.ravel() for values in np.meshgrid(np.arange(6.5, 65), [0, 1]))
    weight = np.where(misuse, _MISUSE_SHARE, 1 - _MISUSE_SHARE) * 2 / len(age)
    alive = {(_NEVER, 0): weight * (1 - _FIRST_CRISIS), (_NEVER, 1): weight * _FIRST_CRISIS}
    dying = {}
    for crisis in (0, 1):
        off, on = (_hazards(age, misuse, crisis, treated) for treated in (False, True))
        by_start = [_deaths_in_period(off, on, untreated) for untreated in range(_DAYS + 1)]
        dying[crisis] = {"none": by_start[-1], "part": np.mean(by_start[:-1], axis=0), "whole": by_start[0]}
    deaths = np.zeros((_PERIODS, len(_CAUSES)))
    for period in range(_PERIODS):
        following: dict[tuple[int, int], Array] = {}
        for (state, crisis), mass in alive.items():
            treat: Any = _RESTART
            if state == _NEVER:
                due = period == _GRACE_PERIODS - 1
                treat = 0.0 if strategy == "never" else 1.0 if due else _starts(period, age, misuse, crisis)
            elif state == _ON:
                held = period < _GRACE_PERIODS or strategy == "sustained"
                treat = 1.0 if held else 1 - (1 - _keeps_drug(misuse, crisis)) * (1 - _SWITCH_SHARE)
            paths = [(_ON, "part" if state == _NEVER else "whole", treat), (state and _OFF, "none", 1 - treat)]
            for (then, covered, chance), next_crisis in product(paths, (0, 1)):
                share = mass * chance * np.abs(1 - next_crisis - _crisis(misuse, crisis))
                deaths[period] += dying[crisis][covered] @ share
                left = share * (1 - dying[crisis][covered].sum(axis=0))
                following[then, next_crisis] = following.get((then, next_crisis), 0.0) + left
        alive = following
    return deaths


def adhd_risks() -> pd.DataFrame:
    """The cumulative incidence by period end, with a column per strategy and cause."""
    ends = pd.Index(np.arange(1, _PERIODS + 1) * float(_DAYS), name="time")
    strategies = ["never", "sustained", "initiation only"]
    risks = {name: pd.DataFrame(_true_deaths(name).cumsum(axis=0), ends, list(_CAUSES)) for name in strategies}
    return pd.concat(risks, axis=1, names=["strategy", "cause"])
