"""Simulated people with ADHD, day by day, and their exact risks under each strategy."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from skttemu._common.runs import expand
from skttemu._common.types import Array
from skttemu._table.dates import YEAR, day_of
from skttemu._table.frames import stack

CONVICTION_RATIO = 0.7
_DAYS = 30
_PERIODS = 60
_GRACE_PERIODS = 3
_MISUSE_SHARE = 0.2
_FIRST_CRISIS = 0.15
_SWITCH_SHARE = 0.25
_RESTART = 0.08
_DRUGS = {"N06BA04": 0.5, "N06BA12": 0.12, "N06BA02": 0.02, "N06BA01": 0.01, "N06BA09": 0.3, "C02AC02": 0.05}
# By cause: its code, its daily hazard at age 30, and what multiplies that before, on and after treatment.
_CAUSES = {
    "natural": ("I21.9", 2e-5, (1.0, 1.0, 1.0)),
    "suicide": ("X70", 2e-5, (1.0, 0.7, 4.0)),
    "accidental injury": ("V43.5", 6e-6, (1.0, 1.0, 1.0)),
    "accidental poisoning": ("X42", 2e-5, (1.0, 0.4, 4.0)),
    "other unnatural": ("X95", 2e-6, (1.0, 1.0, 1.0)),
}
# The study's lists are equally common, and every item of each has records.
_HARMLESS_DIAGNOSES = " ".join(
    [
        *(f"{code} " * 4 for code in ["F10.1", "F17.2", "F20.0", "F31.9", "F32.1", "F41.1", "F50.0"]),
        "F60.3 F60.3 F60.3 F69",
        *(f"{code} " * 4 for code in ["F70", "F84.0", "F91.3"]),
        "I10 I10 I73.0 I74.3",
        *(f"{code} " * 4 for code in ["E11.9", "E78.0", "G40.9"]),
        "X61 X61 X61 Y11 W19 W19 W19 Y04",
    ]
)
_HARMLESS_DRUGS = "N05AH04 N05BA04 N05CF01 N06AB06 N03AX09 N07BB01 N02AJ06 J01CE02 R03AC02"
_NEVER, _ON, _OFF = range(3)
_PERIOD_ENDS = pd.Index(np.arange(1, _PERIODS + 1) * float(_DAYS), name="time")


def _crisis(misuse: Any, before: Any) -> Array:
    return expit(-3.0 + 0.9 * misuse + 2.2 * before)


def _starts(period: int, age: Array, misuse: Any, crisis: Any) -> Array:
    return expit(-4.6 + 3.6 * np.exp(-((period / 5) ** 2)) - 0.01 * (age - 30) + 0.4 * misuse + 0.6 * crisis)


def _keeps_drug(period: int, misuse: Any, crisis: Any) -> Array:
    return expit(2.4 + 0.06 * period - 0.4 * misuse - 0.9 * crisis)


def _hazards(age: Array, misuse: Any, crisis: Any, state: Any) -> Array:
    """The daily chance of dying, by cause and person."""
    natural = np.exp(0.05 * (age - 30) + 0.4 * misuse + 0.4 * crisis)
    unnatural = np.exp(0.01 * (age - 30) + 1.0 * misuse + 1.3 * crisis)
    return np.array(
        [
            rate * np.take(ratios, state) * (natural if cause == "natural" else unnatural)
            for cause, (_, rate, ratios) in _CAUSES.items()
        ]
    )


def _follow(rng: np.random.Generator, age: Array, misuse: Array) -> dict[str, pd.DataFrame]:
    """Records with days counted from the index date, some of them after death."""
    n = len(age)
    codes = np.array(list(_DRUGS), dtype=object)
    everyone = np.arange(n)
    state = np.full(n, _NEVER)
    drug = rng.choice(len(_DRUGS), n, p=list(_DRUGS.values()))
    crisis = rng.random(n) < _FIRST_CRISIS
    offending = rng.gamma(1, 1 + 3 * misuse) * (age >= 15) * _DAYS / 1200
    found: dict[str, list[pd.DataFrame]] = {"dispensings": [], "crises": [], "deaths": [], "convictions": []}

    def note(table: str, who: Array, day: Any, **columns: Any) -> None:
        found[table].append(pd.DataFrame({"id": everyone[who], "day": day, **columns}))

    for period in range(_PERIODS):
        opening = period * _DAYS
        luck = rng.random((4, n))
        note("crises", crisis, opening - 1)  # so that a crisis lasts for the 30 days after its admission
        starts = (state == _NEVER) & (luck[0] < _starts(period, age, misuse, crisis))
        starts |= (state == _OFF) & (luck[0] < _RESTART)
        leaves = (state == _ON) & (luck[0] > _keeps_drug(period, misuse, crisis)) & (period >= _GRACE_PERIODS)
        switches = leaves & (luck[1] < _SWITCH_SHARE)
        # The period's first `change` days are spent in the old state, and the rest in the new one.
        change = np.where(starts | leaves, rng.integers(_DAYS, size=n), 0)
        before = state
        state = np.where(starts, _ON, np.where(leaves & ~switches, _OFF, state))
        last_pack = leaves & (change > 0)
        note("dispensings", last_pack, opening, code=codes[drug[last_pack]], days=change[last_pack])
        drug = np.where(switches, np.where(drug == 0, 4, 0), drug)
        # A first supply lasts to the end of grace.
        packs = starts if period < _GRACE_PERIODS else state == _ON
        first = opening + change[packs]
        note("dispensings", packs, first, code=codes[drug[packs]], days=max(period + 1, _GRACE_PERIODS) * _DAYS - first)

        old, new = (_hazards(age, misuse, crisis, each) for each in (before, state))
        early = rng.geometric(old.sum(axis=0)) - 1
        late = change + rng.geometric(new.sum(axis=0)) - 1
        day = np.where(early < change, early, late)
        shares = np.where(early < change, old, new).cumsum(axis=0)
        dies = day < _DAYS
        cause = (luck[2] * shares[-1] > shares).sum(axis=0)
        note("deaths", dies, opening + day[dies], code=np.array([code for code, *_ in _CAUSES.values()])[cause[dies]])
        who = expand(rng.poisson(offending))[0]
        day = rng.integers(_DAYS, size=len(who))
        treated = np.where(day < change[who], before[who], state[who]) == _ON
        kept = ~treated | (rng.random(len(who)) < CONVICTION_RATIO)
        note("convictions", who[kept], opening + day[kept])
        crisis = luck[3] < _crisis(misuse, crisis)
    return {name: stack(parts) for name, parts in found.items()}


def adhd_sample(rng: np.random.Generator, n: int) -> dict[str, pd.DataFrame]:
    """The sample's tables, with days since 1970."""
    age = rng.uniform(4, 67, n)
    misuse = rng.random(n) < _MISUSE_SHARE
    index = rng.integers(int(day_of("", "2006-06-01")), int(day_of("", "2019-06-30")), n)
    own = _follow(rng, age, misuse)

    def some(chosen: Array, first: int, last: int, **columns: Any) -> pd.DataFrame:
        """`chosen` is how many records each person gets, on random days of their life."""
        who = expand(chosen.astype(int))[0]
        values = {name: rng.choice(np.array(options, dtype=object), len(who)) for name, options in columns.items()}
        earliest = np.maximum(first, -(age[who] * YEAR).astype(int))
        return pd.DataFrame({"id": who, "day": rng.integers(earliest, last + 1), **values})

    end = _DAYS * _PERIODS - 1
    everyone = np.ones(n)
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


def _deaths_in_period(old: Array, new: Array) -> Array:
    """By cause, the chance of dying in a period in which the hazards change on a random day."""
    change = np.arange(_DAYS)[:, None]
    spared_old = (1 - old.sum(axis=0)) ** change
    spared_new = (1 - new.sum(axis=0)) ** (_DAYS - change)
    early = (1 - spared_old).mean(axis=0)
    late = (spared_old * (1 - spared_new)).mean(axis=0)
    return old / old.sum(axis=0) * early + new / new.sum(axis=0) * late


def _chance_of_treatment(strategy: str, period: int, state: int, age: Array, misuse: Array, crisis: int) -> Any:
    """That of being on treatment as the period ends."""
    in_grace = period < _GRACE_PERIODS
    if state == _OFF:
        return _RESTART
    if state == _ON:
        held = in_grace or strategy == "sustained"
        return 1.0 if held else 1 - (1 - _keeps_drug(period, misuse, crisis)) * (1 - _SWITCH_SHARE)
    if strategy == "never" or (strategy == "deferred" and in_grace):
        return 0.0
    return 1.0 if period == _GRACE_PERIODS - 1 else _starts(period, age, misuse, crisis)


def _true_deaths(strategy: str, causes: Sequence[str] = tuple(_CAUSES)) -> Array:
    """By period and cause, the share who die if these causes alone act. It sums over all crises and treatments."""
    acting = [cause in causes for cause in _CAUSES]
    age, misuse = (values.ravel() for values in np.meshgrid(np.arange(6.5, 65), [0, 1]))
    weight = np.where(misuse, _MISUSE_SHARE, 1 - _MISUSE_SHARE) * 2 / len(age)
    alive = {(_NEVER, 0): weight * (1 - _FIRST_CRISIS), (_NEVER, 1): weight * _FIRST_CRISIS}
    dying = {
        (crisis, old, new): _deaths_in_period(*(_hazards(age, misuse, crisis, each)[acting] for each in (old, new)))
        for crisis, old, new in product((0, 1), range(3), range(3))
    }
    deaths = np.zeros((_PERIODS, len(causes)))
    for period in range(_PERIODS):
        following: dict[tuple[int, int], Array] = {}
        for (state, crisis), mass in alive.items():
            treat = _chance_of_treatment(strategy, period, state, age, misuse, crisis)
            paths = [(_ON, treat), (_NEVER if state == _NEVER else _OFF, 1 - treat)]
            for (then, chance), next_crisis in product(paths, (0, 1)):
                share = mass * chance * np.abs(1 - next_crisis - _crisis(misuse, crisis))
                deaths[period] += dying[crisis, state, then] @ share
                left = share * (1 - dying[crisis, state, then].sum(axis=0))
                following[then, next_crisis] = following.get((then, next_crisis), 0.0) + left
        alive = following
    return deaths


def adhd_risks() -> pd.DataFrame:
    """The cumulative incidence by period end, with a column per strategy and cause."""
    strategies = ["never", "sustained", "initiation only", "deferred"]
    risks = {name: pd.DataFrame(_true_deaths(name).cumsum(axis=0), _PERIOD_ENDS, list(_CAUSES)) for name in strategies}
    return pd.concat(risks, axis=1, names=["strategy", "cause"])


def adhd_net_risks() -> pd.DataFrame:
    """The risk if nobody died of other causes, by period end, with a column per strategy and outcome."""
    unnatural = [cause for cause in _CAUSES if cause != "natural"]
    outcomes = {"all": list(_CAUSES), "unnatural": unnatural} | {cause: [cause] for cause in _CAUSES}
    risks = {
        (strategy, outcome): _true_deaths(strategy, causes).sum(axis=1).cumsum()
        for strategy in ("never", "sustained")
        for outcome, causes in outcomes.items()
    }
    return pd.DataFrame(risks, _PERIOD_ENDS).rename_axis(columns=["strategy", "outcome"])
