"""The ways in which a small count could get past min_count."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_population, make_sequential_cohort
from tests.helpers import cohort, quiet, trial
from tests.report.reading import Page

# Each arm has a death at time 1, and 19 later.
PEOPLE = pd.DataFrame({"treatment": np.arange(120) % 2, "stop": np.minimum(np.arange(120) // 2 + 1, 30)})
PEOPLE["event"] = (PEOPLE["stop"] <= 20) * 1


def text_of(report):
    return Page(report.to_html()).text


def test_an_early_step_is_in_no_sentence():
    steps = make_pipeline(st.PropensityWeighter(None), st.PooledLogitHazard(period_length=1, time_basis="categorical"))
    with quiet():
        boot = st.Bootstrap(steps, n_resamples=3, times=[1], random_state=0).fit(PEOPLE)
    opening = text_of(st.TrialReport(boot))
    assert "is 1.7% under" in opening and "Events, all follow-up" in opening
    assert "1.7" not in text_of(st.TrialReport(boot, min_count=5)).partition("Software")[0]


def test_an_early_step_of_a_lone_curve():
    curves = st.ExtendedKaplanMeier().fit(PEOPLE)
    cells = st.results_table(curves, times=[1, 30], min_count=5)
    assert (cells.iloc[0] == "hidden").all() and not (cells.iloc[1] == "hidden").any()
    boot = st.Bootstrap(curves, n_resamples=3, times=[1], random_state=0).fit(PEOPLE)
    assert set(st.StudyReport(boot, min_count=5).tables["effects"]["estimate"]) == {"hidden"}


def test_a_count_in_any_models_warning():
    with quiet():
        model = st.LifeYearsLost(match_on="sex").fit(make_population(6000, n_disorders=3, random_state=0).data)
    assert "1 people with" in text_of(st.StudyReport(model))
    masked = text_of(st.StudyReport(model, min_count=10))
    assert "1 people" not in masked and "gave a warning" in masked


@pytest.mark.parametrize("cell", range(4))
@pytest.mark.parametrize("levels", [[0, 1], ["a", "b"]])
def test_any_cell_of_an_interaction(cell, levels):
    totals = pd.DataFrame({"treatment": [0, 1, 0, 1], "g": np.repeat(levels, 2), "event": 50, "years": 100.0})
    totals.loc[cell, "event"] = 2
    model = st.PoissonRateRatio("treatment * g", person_time_col="years").fit(totals)
    assert set(st.StudyReport(model, min_count=5).tables["effects"]["std_error"]) == {"hidden"}
    assert "hidden" not in set(st.StudyReport(model, min_count=2).tables["effects"]["std_error"])


def test_a_number_that_a_few_set_apart():
    people = pd.DataFrame({"arm": np.arange(400) % 2, "code": 1 + (np.arange(400) < 3), "age": np.arange(400)})
    table = st.baseline_table(people, min_count=5)
    assert set(table.iloc[1]) == {"hidden"} and "hidden" not in set(table.iloc[2])


def test_a_few_people_in_many_trials():
    data = make_sequential_cohort(1500, random_state=0).data
    untreated = data.groupby("id").agg({"treatment": "max", "event": "max", "eligible": "sum"}).query("treatment == 0")
    few = untreated.query("event == 1").nlargest(3, "eligible").index
    data = data.assign(rare=data["id"].isin(few) * 1, cause=np.where(data["id"].isin(few), "rare", "other"))
    outcome = st.PooledLogitHazard(cause={"all": None, "rare": "rare"}, df=1)
    with quiet():
        fitted = make_pipeline(st.SequentialTrials(), st.PropensityWeighter("rare + age"), outcome).fit(data)
        weighted = fitted[:-1].transform(data)
    assert fitted[-1].totals_.loc[("rare", 0), "events"] >= 5
    tables = st.TrialReport(fitted, min_count=5).tables
    assert tables["main"].iloc[2].tolist()[2:4] == ["hidden", "hidden"]
    assert tables["rates"].iloc[2][["events", "rate_per_10000"]].tolist() == ["hidden", "hidden"]
    assert tables["baseline"].set_index("covariate").loc["rare", "people"] == "hidden"
    assert st.baseline_table(weighted, "rare", min_count=5).iloc[1, 0] == "hidden"
    assert st.results_table(fitted, min_count=5).loc["rare", ("0", "Events")] == "hidden"


@pytest.mark.parametrize("model", [st.PoissonRateRatio("x"), st.StratifiedCox("x"), st.ExtendedKaplanMeier("x")])
def test_one_persons_many_events(model):
    rows = pd.DataFrame({"id": np.arange(200) // 20, "start": np.arange(200) % 20, "event": np.arange(200) % 2})
    rows = rows.assign(stop=rows["start"] + 1, x=(rows["id"] == 0) * 1)
    with quiet():
        cells = st.results_table(model.fit(rows), min_count=5).to_numpy().ravel()
    assert not [cell for cell in cells if re.search(r"\d", cell) and cell != "1.00"]


def test_a_tiny_subgroup_without_events():
    data = cohort(1000, n_periods=5)
    ends = (
        data.groupby("id")
        .agg({"event": "max", "treatment": ["min", "max"]})
        .set_axis(["died", "always", "ever"], axis=1)
    )
    tiny = [ends.query(f"died == 0 and {each}").index[0] for each in ("always == 1", "ever == 0")]
    data["place"] = np.where(data["id"].isin(tiny), "a", np.where(data["id"] % 2, "b", "c"))
    steps = trial(outcome={"df": 1})
    with quiet():
        groups = st.SubgroupAnalysis(steps, "place").fit(data)
        assert groups.heterogeneity()["p_value"].isna().all()
        assert groups.summary().query("measure == 'risk_difference_difference'")["p_value"].isna().all()
        assert set(st.results_table(groups, min_count=5).to_numpy().ravel()) <= {"hidden", ""}
    tables = st.TrialReport(steps.fit(data), subgroups=groups, min_count=5).tables
    assert set(tables["subgroups"]["estimate"].dropna()) == {"hidden"}
    assert "a" not in set(tables["subgroup_balance"]["subgroup"])


def test_a_scans_rare_cause_and_exact_deaths():
    world = make_population(5000, n_disorders=1, random_state=0)
    people = world.people.assign(cause=world.people["cause"].astype(object))
    diagnosed = people.index[world.data.eval("onset < stop and event == 1")]
    people.loc[diagnosed[:3], "cause"] = "rare"
    with quiet():
        scan = st.DisorderScan({}, n_resamples=0, min_count=5, min_at_risk=1).fit(people, world.diagnoses)
    rows = st.StudyReport(scan, min_count=5).tables["effects"]
    for table in (rows, scan.summary()):
        lost = table[table["measure"] == "life_years_lost"]
        assert lost["estimate"].isna().tolist() == (lost["term"] != "all").tolist() == [False, True, True, True]
    assert rows.query("measure == 'expected_deaths'")["estimate"].tolist() == ["hidden"]


@pytest.mark.parametrize(
    "ending",
    [
        [st.DoublyRobustRisk("age", weighter=st.IPCWeighter("age"), cause="rare")],
        [st.IPCWeighter("age"), st.StratifiedCox("arm", cluster="id", cause="rare")],
        [st.IPCWeighter("age"), st.ExtendedKaplanMeier("arm", cluster="id", by_cause=True)],
    ],
)
def test_a_rare_cause_under_any_ending(ending):
    data = cohort(1000, n_periods=5)
    few = data.query("event == 1 and start == 0 and treatment == 0")["id"][:3]
    data["cause"] = np.where(data["id"].isin(few) & data["event"], "rare", data["cause"].astype(object))
    with quiet():
        fitted = make_pipeline(trial()[0], *ending).fit(data)
    report = st.TrialReport(fitted, min_count=5)
    assert set(report.tables["effects"]["estimate"].dropna()) == {"hidden"}
    assert not re.search(r"\d\.\d", text_of(report).partition("Table 1.")[0])
    assert "hidden" not in text_of(st.TrialReport(fitted))
