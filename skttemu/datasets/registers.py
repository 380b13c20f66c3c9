"""A simulated national register with known effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skttemu._common.arguments import as_list, check_choice, check_positive
from skttemu._common.runs import expand
from skttemu._table.dates import YEAR, as_dates, day_of
from skttemu._table.frames import stack

from ._adhd_sample import CONVICTION_RATIO, adhd_net_risks, adhd_risks, adhd_sample
from .episodes import WINDOW_RATIOS, alternate, until_death, window_spells
from .population import make_population

_SAMPLES = ("adhd", "opioid", "population")
_EDUCATION = ["primary", "secondary", "higher", "unknown"]
_LABELS = ["code", "type", "setting", "direction", "sex", "sample"]


def _opioid_sample(rng: np.random.Generator, n: int) -> dict[str, pd.DataFrame]:
    age = rng.uniform(18, 60, n)
    male = rng.random(n) < 0.65
    ill = rng.random(n) < 0.25
    index = rng.integers(int(day_of("", "1990-01-01")), int(day_of("", "2001-01-01")), n)
    spells = alternate(rng, np.ones(n, bool), 7 * age, 200, 1826)
    rows, ratio = window_spells(spells)
    frailty = np.exp(0.04 * (age - 40) + 0.4 * male + 0.7 * ill)
    deaths = until_death(rng, rows, 4e-5 * ratio * frailty[rows["id"]]).query("event == 1")
    ids, start, stop = spells.query("treatment == 1")[["id", "start", "stop"]].to_numpy().T
    spell, number = expand(-((start - stop) // 14))
    day = start[spell] + 14 * number
    methadone = pd.DataFrame(
        {"id": ids[spell], "day": day, "code": "N07BC02", "days": np.minimum(stop[spell] - day, 14)}
    )
    dihydrocodeine = pd.DataFrame(
        {"id": np.flatnonzero(rng.random(n) < 0.2), "day": -60, "code": "N02AA08", "days": 14}
    )
    tables = {
        "dispensings": stack([methadone, dihydrocodeine]),
        "diagnoses": pd.DataFrame({"id": np.flatnonzero(ill), "day": -400, "code": "B18.2", "type": "A"}),
        "deaths": pd.DataFrame({"id": deaths["id"], "day": deaths["stop"] - 1, "code": "X42"}),
    }
    people = pd.DataFrame({"birth": index - (age * YEAR).astype(int), "sex": np.where(male, "male", "female")})
    return {"people": people} | {name: t.assign(day=t["day"] + index[t["id"]]) for name, t in tables.items()}


def _population_sample(rng: np.random.Generator, world: Bunch) -> dict[str, pd.DataFrame]:
    def days(dates: pd.Series) -> Any:
        return dates.to_numpy().astype("datetime64[D]").astype(int)

    people = world.people
    dead = world.people.query("event == 1")
    real = world.diagnoses[["id", "code"]].astype({"code": object}).assign(day=days(world.diagnoses["date"]), type="A")
    # Suspicions that come to nothing: referrals, and secondary diagnoses of a contact for observation.
    who = rng.choice(len(people), len(real) // 5)
    first = days(people["start"])[who]
    last = days(people["stop"])[who]
    doubts = pd.DataFrame({"id": who, "code": rng.choice(real["code"], len(who)), "day": rng.integers(first, last + 1)})
    observed = doubts[::2].assign(contact=-1 - np.arange(len(doubts[::2])))
    diagnoses = [
        real,
        doubts[1::2].assign(type="H"),
        observed.assign(type="B"),
        observed.assign(type="A", code="Z03.9"),
    ]
    return {
        "people": people[["sex", "no2", "pm25"]].astype({"sex": object}).assign(birth=days(people["birth"])),
        "diagnoses": stack(diagnoses),
        "deaths": dead[["id"]].assign(
            day=days(dead["stop"]), code=np.where(dead["cause"] == "natural", "I21.9", "W19")
        ),
    }


def _within_life(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Nothing is recorded after a death, an emigration or the end of 2020."""
    last = np.full(len(tables["people"]), day_of("", "2020-12-31"))
    for name in {"deaths", "migrations"} & set(tables):
        np.minimum.at(last, tables[name]["id"].to_numpy(), tables[name]["day"].to_numpy())
    return {name: t if name == "people" else t[t["day"] <= last[t["id"]]] for name, t in tables.items()}


def make_registers(
    n_people: int = 20_000, *, samples: Sequence[str] = _SAMPLES, n_disorders: int = 12, random_state: Any = None
) -> Bunch:
    """Simulate linked registers of people, diagnoses, dispensings, visits, convictions, migrations and deaths.

    The people come in up to three samples, named in their ``sample`` column. All effects are made up, and
    deaths are far commoner than in life, so that small samples give narrow intervals.

    ``"adhd"``
        A first F90 diagnosis around 2007-2018, and 1,800 days after it. Age, earlier drug use (F11-F19) and a
        psychiatric admission in the previous 30 days drive treatment and death; other covariates are noise. All
        ADHD drugs lower suicide, poisoning and convictions alike. After stopping, suicide and poisoning are four
        times as common as before starting. Some people are ineligible or emigrate.
    ``"opioid"``
        Five years from a first methadone dispensing in 1990-2000. Mortality depends on the treatment window,
        age, sex and hepatitis (B18). Some have had dihydrocodeine, which has no effect.
    ``"population"``
        :func:`make_population`, with added referrals (type H) and contacts for observation (Z03) that mean nothing.

    Parameters
    ----------
    n_people : int
        The size of each sample.
    samples : list of str
        Which samples to make.
    n_disorders : int
        The number of disorders in the population sample.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``registers``, a dict of tables for :class:`~skttemu.registers.CohortBuilder`; and ``truth``, with the
        ``adhd_risk`` of each cause by day under "never", "sustained", "initiation only" and "deferred" (90 days'
        grace), the ``adhd_net_risk`` of each outcome under the first two if nobody died of other causes, the
        within-person ``conviction_ratio``, the ``window_ratios``, and the population's ``life_years_lost``.

    Examples
    --------
    >>> from skttemu.datasets import make_registers
    >>> sorted(make_registers(100, random_state=0).registers)
    ['convictions', 'deaths', 'diagnoses', 'dispensings', 'migrations', 'people', 'visits']
    """
    check_positive("n_people", n_people, whole=True)
    if not as_list(samples):
        raise ValueError(f"samples is empty. Choose from {_SAMPLES}.")
    rng = np.random.default_rng(random_state)
    truth = Bunch()
    parts = dict[str, list[pd.DataFrame]]()
    for number, sample in enumerate(dict.fromkeys(as_list(samples))):
        check_choice("samples", sample, _SAMPLES)
        if sample == "adhd":
            tables = adhd_sample(rng, n_people)
            truth.adhd_risk = adhd_risks()
            truth.adhd_net_risk = adhd_net_risks()
            truth.conviction_ratio = CONVICTION_RATIO
        elif sample == "opioid":
            tables = _opioid_sample(rng, n_people)
            truth.window_ratios = pd.Series(WINDOW_RATIOS)
        else:
            world = make_population(n_people, n_disorders=n_disorders, random_state=rng)
            tables = _population_sample(rng, world)
            truth.life_years_lost = world.truth
        tables["people"] = tables["people"].assign(id=np.arange(n_people), sample=sample)
        for name, rows in _within_life(tables).items():
            parts.setdefault(name, []).append(rows.assign(id=rows["id"] + number * n_people))
    registers = {name: _finished(stack(rows)) for name, rows in parts.items()}
    people = registers["people"]
    diagnoses = registers["diagnoses"]
    people["born_abroad"] = (rng.random(len(people)) < 0.15).astype(np.int8)
    people["education"] = pd.Categorical.from_codes(rng.choice(4, len(people), p=[0.3, 0.4, 0.25, 0.05]), _EDUCATION)
    shared = diagnoses.get("contact", pd.Series(np.nan, diagnoses.index))
    diagnoses["contact"] = pd.factorize(shared.fillna(pd.Series(diagnoses.index)))[0]
    return Bunch(registers=registers, truth=truth)


def _finished(rows: pd.DataFrame) -> pd.DataFrame:
    """With dates for day numbers, in order of person and date."""
    old, new = ("day", "date") if "day" in rows.columns else ("birth", "birth")
    rows = rows.take(np.lexsort((rows[old], rows["id"]))).reset_index(drop=True)
    first = {"id": rows.pop("id"), new: as_dates(rows.pop(old).to_numpy(dtype=float))}
    return pd.DataFrame(
        first | {name: rows[name].astype("category") if name in _LABELS else rows[name] for name in rows}
    )
