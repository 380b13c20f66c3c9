"""A simulated database in the OMOP common data model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils import Bunch

from skttemu._common.arguments import check_positive

# OMOP leaves the ids above two billion to local use, so these stand for no real concept.
_CONCEPTS = {"new drug": 2_000_000_100, "old drug": 2_000_000_200, "ulcer": 2_000_000_300, "bleeding": 2_000_000_400}
_N_DESCENDANTS = 3
_MALE, _FEMALE = 8507, 8532


def make_omop(n_people: int = 20_000, *, hazard_ratio: float = 0.7, random_state: Any = None) -> Bunch:
    """Simulate the OMOP tables of people who start a new or an old drug, and may then bleed.

    Older people and those with an ulcer more often get the new drug, and more often bleed. Drugs and conditions are
    recorded as descendants of their concepts. Everyone stays on their drug for a year.

    Parameters
    ----------
    n_people : int
        The number of people.
    hazard_ratio : float
        Of bleeding, for the new drug against the old, given age and ulcer.
    random_state : int, optional
        The seed.

    Returns
    -------
    Bunch
        ``tables`` holds a DataFrame for each OMOP table, and ``concepts`` the ids by name. ``truth`` holds the risks
        of bleeding within 360 days if everyone took the one drug or the other, and nobody died.

    Examples
    --------
    >>> from skttemu.datasets import make_omop
    >>> list(make_omop(100, random_state=0).tables)[:3]
    ['person', 'observation_period', 'death']
    """
    check_positive("n_people", n_people, whole=True)
    check_positive("hazard_ratio", hazard_ratio)
    rng = np.random.default_rng(random_state)
    ids = np.arange(1, n_people + 1)
    start = np.datetime64("2012-01-01") + rng.integers(0, 2500, n_people)
    age = rng.uniform(40, 85, n_people)
    birth = pd.DatetimeIndex(start - (age * 365.25).astype(int))
    ulcer = rng.random(n_people) < 0.2
    takes_new = rng.random(n_people) < expit(0.04 * (age - 62) + 1.2 * ulcer - 0.3)
    rate = 2e-4 * np.exp(0.03 * (age - 62) + ulcer)
    bleeding = start + rng.exponential(1 / (rate * hazard_ratio**takes_new)).astype(int)
    death = start + rng.exponential(20_000, n_people).astype(int)
    end = np.minimum(death, start + rng.integers(200, 1500, n_people))

    def records(stem: str, concept: Any, date: Any, kept: Any = True) -> pd.DataFrame:
        recorded_as = concept + rng.integers(0, _N_DESCENDANTS + 1, n_people)
        first_day = "condition_start_date" if stem == "condition" else "drug_exposure_start_date"
        rows = pd.DataFrame({"person_id": ids, f"{stem}_concept_id": recorded_as, first_day: pd.to_datetime(date)})
        return rows[kept & (date <= end)]

    drug = np.where(takes_new, _CONCEPTS["new drug"], _CONCEPTS["old drug"])
    fills = pd.concat([records("drug", drug, start + day) for day in range(0, 360, 90)], ignore_index=True)
    conditions = [
        records("condition", _CONCEPTS["ulcer"], start - rng.integers(1, 365, n_people), ulcer),
        records("condition", _CONCEPTS["bleeding"], bleeding),
    ]
    pairs = [(concept, concept + step) for concept in _CONCEPTS.values() for step in range(_N_DESCENDANTS + 1)]
    tables = {
        "person": pd.DataFrame({
            "person_id": ids, "gender_concept_id": rng.choice([_MALE, _FEMALE], n_people),
            "year_of_birth": birth.year, "month_of_birth": birth.month, "day_of_birth": birth.day,
        }),
        "observation_period": pd.DataFrame({
            "person_id": ids, "observation_period_start_date": start - rng.integers(400, 2000, n_people),
            "observation_period_end_date": end,
        }),
        "death": pd.DataFrame({"person_id": ids, "death_date": death})[death == end].reset_index(drop=True),
        "drug_exposure": fills.assign(
            drug_exposure_end_date=fills["drug_exposure_start_date"] + np.timedelta64(89, "D"), days_supply=90
        ),
        "condition_occurrence": pd.concat(conditions, ignore_index=True),
        "concept_ancestor": pd.DataFrame(pairs, columns=["ancestor_concept_id", "descendant_concept_id"]),
    }  # fmt: skip
    ratios = {"old drug": 1, "new drug": hazard_ratio}
    truth = pd.Series({name: -np.expm1(-360 * rate * ratio).mean() for name, ratio in ratios.items()}, name="risk")
    return Bunch(tables=tables, concepts=dict(_CONCEPTS), truth=truth)
