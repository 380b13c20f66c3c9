"""What a report says, against facts that are counted from the data here."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skttemu as st
from skttemu.datasets import make_population, make_sequential_cohort
from skttemu.registers import CohortBuilder, Eligibility, Flag, Latest, Records, Treatment
from tests.helpers import close, cohort, example, quiet, trial
from tests.report.reading import Page

DATA = cohort(1500, n_periods=6, loss=0.03)
FIRST = DATA.query("start == 0")
CLONES = st.CloneCensorTransformer(grace_period=90)


def said(*steps, data=DATA, report=st.TrialReport):
    with quiet():
        return " ".join(Page(report(make_pipeline(*steps).fit(data)).to_html()).text.split())


def test_why_follow_up_ended_and_how_long_it_was():
    steps = make_pipeline(st.PropensityWeighter("age"), st.IPCWeighter("sick", loss_col="lost"), st.PooledLogitHazard())
    tables = st.TrialReport(steps.fit(DATA)).tables
    last = DATA.groupby("id").last().assign(arm=FIRST["treatment"].to_numpy())
    reached = (last["stop"] == 180) & (last["event"] == 0)
    expected = last.assign(reached=reached, lost=(last["event"] == 0) & ~reached).groupby("arm")
    endings = tables["endings"]
    close(endings[["events", "reached the horizon", "lost to follow-up"]], expected[["event", "reached", "lost"]].sum())
    close(endings["median follow-up"], expected["stop"].median())
    ages = FIRST.groupby("treatment")["age"]
    close(tables["baseline_by_arm"][["size", "mean", "sd"]], ages.agg(["size", "mean", "std"]))


SENTENCES = {
    "g-formula": ([CLONES, st.DoublyRobustRisk("age")], ["the g-formula"], ["and weighting", "95% bands", "targeted"]),
    "targeted": ([CLONES, st.DoublyRobustRisk("age", weighter=st.IPCWeighter("age"))], ["TMLE", "95% bands"], []),
    "standardised": (
        [st.PropensityWeighter(None), st.PooledLogitHazard("age")],
        ["standardised over age", "conditional on the covariates"],
        ["no covariates to", "Weighted pooled", "positivity.", "no adjustment"],
    ),
    "crude": ([st.PropensityWeighter(None), st.PooledLogitHazard()], ["no adjustment for confounding"], []),
    "loss alone": (
        [
            st.PropensityWeighter("frail"),
            st.IPCWeighter("age", loss_col="lost", loss_formula="sick"),
            st.PooledLogitHazard(),
        ],
        ["Loss to follow-up is modelled on sick"],
        ["Deviation is modelled"],
    ),
    "subdistribution": (
        [st.PropensityWeighter("age"), st.PooledLogitHazard(cause="external", competing="total")],
        ["subdistribution hazard ratio", "cumulative incidence"],
        ["cause-specific"],
    ),
    "cause-specific": (
        [st.PropensityWeighter("age"), st.PooledLogitHazard(cause="external")],
        ["cause-specific", "That censoring is taken as uninformative"],
        ["subdistribution"],
    ),
    "weights for causes": (
        trial(weights={"competing_causes": True}, outcome={"cause": "external"}),
        ["Weights account for that censoring"],
        ["That censoring is taken"],
    ),
    "own weights": (
        [FunctionTransformer(lambda rows: rows.assign(sample_weight=1 + rows["frail"])), *trial()],
        ["The table came with weights", "passed through FunctionTransformer", "not known"],
        ["Everyone in the table that was given."],
    ),
    "landmark": (
        [st.PropensityWeighter("age"), st.ExtendedKaplanMeier("arm", cluster="id", origin=60)],
        ["landmark, time 60", "sums of weights"],
        [],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SENTENCES)
def test_a_trial_says_what_was_done_and_no_more(case):
    steps, present, absent = SENTENCES[case]
    text = said(*steps).partition("Parameters that differ")[0]
    assert [words for words in present if words not in text] == [words for words in absent if words in text] == []
    assert not re.findall(r"\w+_\w*|\w=", text.partition("Table 1.")[0])


def test_entries_are_not_called_people():
    steps = st.SequentialTrials(horizon=120), st.PropensityWeighter("age"), st.PooledLogitHazard(df=1)
    assert "at risk are entries into trials" in said(*steps, data=make_sequential_cohort(400, random_state=0).data)


@pytest.mark.parametrize("model", [st.StratifiedCox("arm", cluster="id"), st.ExtendedKaplanMeier("arm", cluster="id")])
def test_a_study_report_has_the_weights(model):
    text = said(st.PropensityWeighter("age", population="overlap"), model, report=st.StudyReport)
    assert "Weighted " in text and "could well have had any treatment" in text and "not adjusted" not in text


def registers(n=600):
    rng = np.random.default_rng(0)
    entry = pd.Timestamp("2010-01-01")
    death, stroke = (entry + pd.to_timedelta(rng.integers(1, 900, n), "D") for _ in range(2))
    index = pd.DataFrame({"id": range(n), "date": entry, "code": "I48"})
    return {
        "people": pd.DataFrame({"id": range(n), "birth": "1940-01-01", "death": death}),
        "diagnoses": pd.concat([index, index.assign(date=stroke, code="I63")[stroke < death]]),
        "dispensings": index.assign(code="B01", days=1000)[::2],
        "labs": index.assign(date=entry - pd.Timedelta(days=9), value=rng.normal(size=n))[123:],
    }


@pytest.mark.parametrize(
    ("death", "words"), [("competes", "or death, whichever comes first"), ("censors", "censored at death")]
)
def test_what_was_done_about_death_and_missing_values(death, words):
    builder = CohortBuilder(
        Eligibility("I48"), treatment=Treatment("B01"), outcome=Records("diagnoses", "I63"), death=death,
        covariates={"lab": Latest("labs", default=0.0, baseline=True), "old": Flag("labs", lookback=30)},
        period_length=None, horizon=360, study_end="2013-12-31",
    )  # fmt: skip
    with quiet():
        steps = make_pipeline(builder, st.PropensityWeighter("lab + old", period_length=30), st.PooledLogitHazard())
        report = st.TrialReport(steps.fit(registers()), protocol={"Data source": "Simulated."})
    protocol = dict(report.tables["protocol"].to_numpy())
    assert words in protocol["Outcome"] and "Index dates fall in 2010" in protocol["Registers"]
    assert report.tables["missing"]["missing"].tolist() == ["123", "0"]
    assert "in the 30 days before the index date" in report.tables["definitions"]["definition"][1]

    page = Page(report.to_html())
    where = {int(item): place for item, _, place in page.table("TARGET")[1:]}
    assert list(where) == list(range(1, 22)) and "authors" in where[15] and "authors" not in where[5]
    for item, caption in {9: "Covariates by arm", 10: "Length of follow-up", 11: "Missing values"}.items():
        assert page.table(f"{where[item]}. {caption}")


def test_a_custom_strategy_is_given_in_its_authors_words():
    class Abstain(st.Strategy):
        """Never take the drug."""

        def rules(self, history):
            return [st.Rule("start", True, history.treated)]

    assert "Never take the drug." in said(*trial({"strategies": {"a": Abstain(), "b": st.Initiate()}}))


def test_years_lost_rest_on_the_deaths_before_tau():
    people = make_population(4000, random_state=0).data
    with quiet():
        fitted = st.LifeYearsLost(tau=50, ages=(0, 49)).fit(people)
        counts = st.StudyReport(fitted).tables["counts"]["count"].tolist()
        masked = Page(st.StudyReport(fitted, min_count=50).to_html()).text
    dead = people.query("onset < stop <= 50 and event == 1")
    assert counts[1:] == dead["cause"].value_counts(sort=False).tolist()
    assert "so they are hidden" in masked


def test_an_arm_named_stop_and_a_deadline_to_stop():
    data = example("further_designs").dated_cohort("discontinue", 40, 0)
    cloning = st.CloneCensorTransformer({"stop": st.Discontinue()}, grace_period=60, period_length=30, horizon=90)
    with quiet():
        fitted = make_pipeline(cloning, st.IPCWeighter("frail"), st.PooledLogitHazard(df=1)).fit(data)
    text = Page(st.TrialReport(fitted).to_html()).text
    n_stopping = data.query("start == 30 and treatment == 0")["id"].nunique()
    assert f"{n_stopping} people stop in the last period" in text
    assert "\u201cfollow-up time\u201d" not in text


def test_sets_that_are_censored_as_a_control_starts_are_counted_so():
    data = cohort(1500, n_periods=6)
    tables = {each: st.PropensityMatcher("age + sick", censor_sets=each).fit_transform(data) for each in (False, True)}
    whole, cut = (table.groupby(["arm", "id"], observed=True)["stop"].max() for table in tables.values())
    with quiet():
        fitted = make_pipeline(st.PropensityMatcher("age + sick", censor_sets=True), st.PooledLogitHazard(df=1)).fit(
            data
        )
    endings = st.TrialReport(fitted).tables["endings"]
    expected = (cut < whole).groupby("arm", observed=True).sum()
    assert endings["censored as a control in the set started treatment"].tolist() == expected.tolist()


def test_odds_at_instants_are_those_of_keeping_a_rule():
    unkind = example("unkind_trials")
    world = unkind.WORLDS["monthly visits"]
    with quiet():
        fitted = unkind.analysis(world, "cloning").fit(unkind.simulate(world, 4000, 0)[0])
        text = Page(st.TrialReport(fitted).to_html()).text
    found = fitted[-2].coefficients_.query("arm == 'never' and scale == 'log odds at instants'")
    assert found.loc[found["term"].str.lower().str.contains("intercept"), "estimate"].gt(0).tolist() == [True]
    assert "log odds at instants of keeping it" in text and "at instants of breaking" not in text
