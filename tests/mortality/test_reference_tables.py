"""One table of population mortality serves the SMR and life years lost."""

import numpy as np
import pandas as pd
import pytest

import skttemu as st
from tests.helpers import close, quiet, value

TABLE = pd.MultiIndex.from_product([["f", "m"], [2000, 2010], [60, 70]], names=["sex", "year", "age"]).to_frame(
    index=False
)
TABLE["rate"] = [0.02, 0.06, 0.01, 0.03, 0.04, 0.12, 0.02, 0.06]
# She is 60 in 2005 and dies at 78. He is 60 in 2000 and is followed to 80.
PATIENTS = pd.DataFrame({"sex": ["f", "m"], "birth": [1945, 1940], "start": 60, "stop": [78, 80], "event": [1, 0]})
FORMS = [
    TABLE,
    TABLE.rename(columns={"year": "period"}),
    st.LifeTable(TABLE.rename(columns={"age": "x", "rate": "mx"}), kind="rates", value_col="mx", age_col="x"),
]


@pytest.mark.parametrize("reference", FORMS)
def test_by_sex_age_and_year(reference):
    def expectancy(first, second):
        return -np.expm1(-10 * first) / first - np.exp(-10 * first) * np.expm1(-10 * second) / second

    with quiet(st.SparseDataWarning), pytest.warns(st.DataWarning, match="the rates of 2010 are carried on"):
        ratio = st.StandardisedMortalityRatio(reference, match_on="sex").fit(PATIENTS)
        years = st.LifeYearsLost(80, reference=reference, match_on="sex").fit(PATIENTS)
    close(value(ratio, "expected_deaths"), 5 * 0.02 + 5 * 0.01 + 8 * 0.03 + 10 * 0.04 + 10 * 0.06)
    close(value(years, "reference_life_expectancy"), (expectancy(0.015, 0.03) + expectancy(0.04, 0.06)) / 2)
    close(value(years, "life_expectancy"), 19)


def test_a_group_without_follow_up_takes_the_calendar_of_the_others():
    with quiet():
        model = st.LifeYearsLost(80, reference=TABLE, match_on="sex", onset_col="onset")
        table = model.fit(PATIENTS.assign(onset=60, stop=[78, 60])).summary()
    assert np.isfinite(value(table, "reference_life_expectancy"))


def test_probabilities_and_survival_become_rates():
    ages = pd.DataFrame({"age": [60, 70, 80]})
    for table in (ages[:2].assign(probability=[0.2, 0.5]), ages.assign(survival=[1000, 800, 400])):
        model = st.StandardisedMortalityRatio(table).fit(PATIENTS)
        close(value(model, "expected_deaths"), 20 * 200 / 9000 + 18 * 400 / 6000)


def test_a_reference_by_year_needs_dates_of_birth():
    with pytest.raises(ValueError, match="birth_col="):
        st.LifeYearsLost(80, reference=TABLE, match_on="sex").fit(PATIENTS.drop(columns="birth"))
    with quiet(), pytest.raises(ValueError, match="no row for {'sex': 'f', 'age': 70.0, 'period': 2010.0}"):
        st.LifeYearsLost(80, reference=TABLE.drop(3), match_on="sex").fit(PATIENTS)


def test_a_table_that_stops_short():
    short = pd.DataFrame({"age": [50, 55], "rate": 0.01})
    with pytest.warns(st.DataWarning, match="ends at age 55, but 47% of the follow-up and 1 deaths come after age 70"):
        st.StandardisedMortalityRatio(short).fit(PATIENTS)
    with quiet(st.SparseDataWarning), pytest.warns(st.DataWarning, match="ends at age 60, before tau=80"):
        st.LifeYearsLost(80, reference=short).fit(PATIENTS)
