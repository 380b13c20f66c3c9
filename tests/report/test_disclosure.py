"""The ways in which a small count could get past min_count."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu._estimator.description.analysis import describe
from skttemu._estimator.description.facts import Model
from skttemu.datasets import make_population, make_sequential_cohort
from skttemu.report.gate import gate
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
    assert "1 person with" in text_of(st.StudyReport(model))
    masked = text_of(st.StudyReport(model, min_count=10))
    assert "1 person" not in masked and "<10 people with" in masked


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


@pytest.mark.slow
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


def everything_in(report, tmp_path):
    """The page with its figures, and the files."""
    return [report.to_html(), *(path.read_text("utf-8") for path in report.to_csv(tmp_path))]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_one_event_of_a_cause_cannot_be_told_from_four(seed, tmp_path):
    data = cohort(800, seed, n_periods=5)
    deaths = data.query("event == 1 and treatment == 0 and start == 0").index
    outputs = []
    for count in (1, 4):
        data["cause"] = np.where(data.index.isin(deaths[:count]), "rare", "other")
        steps = trial(outcome={"cause": {"all": None, "other": "other", "rare": "rare"}, "competing": "total", "df": 1})
        with quiet():
            report = st.TrialReport(steps.fit(data), min_count=5)
            outputs.append([*everything_in(report, tmp_path), st.results_table(steps, min_count=5).to_csv()])
    assert outputs[0] == outputs[1]


@pytest.mark.parametrize("seed", range(3))
def test_one_person_in_a_level_cannot_be_told_from_four(seed, tmp_path):
    """They are alike but for their level, and the other levels' counts are such as to round alike."""
    data = cohort(800, seed, n_periods=5)
    first = data.query("start == 0")
    south = np.concatenate([first.query(f"treatment == {arm}")["id"][:n] for arm, n in ((0, 103), (1, 50))])
    outputs = []
    for count in (1, 4):
        data["region"] = np.select([data["id"].isin(south[:count]), data["id"].isin(south)], ["west", "south"], "north")
        steps = make_pipeline(st.PropensityWeighter("region"), st.PooledLogitHazard(df=1))
        with quiet():
            tables = st.TrialReport(steps.fit(data), min_count=5).tables
        described = ["baseline", "baseline_by_arm", "balance", "arm_means", "treatment_coefficients", "flow"]
        outputs.append([tables[name].to_csv() for name in described] + [set(tables["weights"]["largest"])])
        outputs[-1].append(st.baseline_table(data, "region", by="treatment", min_count=5).to_csv())
    assert outputs[0] == outputs[1]


def test_a_fact_without_a_rule_is_withheld():
    @dataclass(frozen=True, kw_only=True)
    class Richer(Model):
        n_new: int = 3

    analysis = describe(trial().fit(cohort(1500)))
    richer = replace(analysis, model=Richer(**vars(analysis.model)))
    assert gate(richer, None).model.n_new == 3 and gate(richer, 5).model.n_new is None
    assert not [step for step in gate(richer, 5).steps if step.facts]


def test_a_scans_totals_give_no_small_count_back():
    world = make_population(8000, n_disorders=1, random_state=0)
    undiagnosed = world.people[~world.people["id"].isin(world.diagnoses["id"])][:3]
    diagnoses = pd.concat([world.diagnoses, undiagnosed[["id"]].assign(code="F29", date=undiagnosed["start"])])
    with quiet():
        table, exact = (
            st.DisorderScan({"block": ["F20-F29"]}, n_resamples=0, min_count=least)
            .fit(world.people, diagnoses)
            .summary("all")
            for least in (5, 0)
        )
    assert table.query("measure == 'cases'")["estimate"].notna().tolist() == [False, True, False]
    bands, known = (
        each.query("disorder == 'F20' and measure == 'mortality_rate' and term == 'diagnosed'").dropna(subset="time")
        for each in (table, exact)
    )
    deaths = ((known["estimate"] / known["std_error"]) ** 2).round().to_numpy()
    withheld = deaths[bands["estimate"].isna().to_numpy() & (deaths > 0)]
    assert sorted(withheld) == [*sorted(deaths[deaths < 5]), deaths[deaths >= 5].min()]
