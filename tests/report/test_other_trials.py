"""Reports and plots of baseline trials, sequential trials and subgroups."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_sequential_cohort
from tests.helpers import close, cohort, quiet, trial, value
from tests.report.reading import beside

DATA = cohort(1500, n_periods=5, loss=0.02)
OUTCOME = st.PooledLogitHazard(df=1)


def protocol(report):
    return dict(report.tables["protocol"].to_numpy())


@pytest.mark.parametrize("min_count", [None, 5])
def test_a_baseline_trial(min_count):
    steps = make_pipeline(st.PropensityWeighter("age + sick"), st.IPCWeighter("frail", loss_col="lost"), OUTCOME)
    report = st.TrialReport(st.Bootstrap(steps, n_resamples=5).fit(DATA), min_count=min_count)
    first = DATA.query("start == 0")
    assert np.abs(report.tables["flow"]["people"] - first.groupby("treatment").size()).max() < (min_count or 1)
    assert report.tables["balance"]["covariate"].tolist() == ["age", "sick"]
    assert report.tables["baseline"]["percent"].iloc[1] == pytest.approx(100 * first["sick"].mean(), abs=0.2)
    assert "intention-to-treat" in protocol(report)["Contrast"]
    assert ("Overlap of the arms" in report.to_html()) == (min_count is None)


@pytest.mark.parametrize(
    "steps",
    [
        [st.PooledLogitHazard("age", arm_col="frail")],
        [st.PropensityWeighter(None), st.PooledLogitHazard("age")],
        [st.CloneCensorTransformer(grace_period=0), st.PooledLogitHazard("age")],
        [st.PropensityWeighter("age"), st.StratifiedCox("arm", cluster="id")],
    ],
)
def test_other_endings_and_no_weights(steps):
    fitted = make_pipeline(*steps).fit(DATA)
    report = st.TrialReport(fitted)
    close(value(report.tables["effects"], "hazard_ratio"), value(fitted[-1], "hazard_ratio"))
    assert ("The clones are not weighted" in report.to_html()) == isinstance(steps[0], st.CloneCensorTransformer)


def test_sequential_trials_count_people_once():
    data = make_sequential_cohort(800, random_state=0).data.assign(eligible=lambda d: d["eligible"] * (d["id"] >= 30))
    steps = st.SequentialTrials(horizon=120), st.CloneCensorTransformer(grace_period=0), st.IPCWeighter("sick")
    fitted = make_pipeline(*steps, OUTCOME).fit(data)
    texts = [text.get_text() for text in st.plot_flow(fitted).texts if text.get_text()]
    assert texts[:3] == ["People followed\n800", "30 excluded", "Eligible for any trial\n770"]
    report = st.TrialReport(fitted)
    assert report.tables["people"]["people"].tolist() == [770, 30]
    assert report.tables["trials"]["people"].sum() == report.tables["flow"]["clones"][0] == data["eligible"].sum()
    assert protocol(report)["Strategy: initiate"].startswith("Start any treatment at time zero")


@pytest.mark.slow
def test_subgroups_in_the_forest_plot_and_the_report():
    data = DATA.assign(rare=np.where(DATA["id"] < 60, "$x$", "<b>"))
    with quiet():
        groups = st.SubgroupAnalysis(trial(outcome={"df": 1}), ["frail", "rare"]).fit(data)
    ax = st.plot_forest(groups, measure="risk_ratio", ax=Figure().subplots())
    row = groups.summary().query("measure == 'risk_ratio'").iloc[0]
    p_value = groups.heterogeneity().query("measure == 'risk_ratio'")["p_value"].iloc[0]
    robust = data.query("frail == 0")
    assert beside(ax, 0) == {"P, heterogeneity": f"{p_value:.2f}"}
    assert beside(ax, 1) == {
        "Estimate (95% CI)": f"{row['estimate']:.2f} ({row['ci_lower']:.2f}, {row['ci_upper']:.2f})",
        "People": f"{robust['id'].nunique():,}",
        "Events": str(trial()[0].fit_transform(robust).query("event == 1")["id"].nunique()),
    }
    assert len(st.plot_balance(groups, ax=Figure().subplots()).get_yticklabels()) == 16

    report = st.TrialReport(trial().fit(data), subgroups=groups, min_count=10)
    assert report.tables["subgroups"].query("by == 'rare'")["estimate"].dropna().eq("hidden").all()
    assert not report.tables["subgroups"].query("by == 'frail'")["estimate"].eq("hidden").any()
    assert "<b>" not in report.to_html()


def test_the_overlap_plot_shows_each_arms_share():
    step = st.PropensityWeighter("sick").fit(DATA)
    ax = st.plot_overlap(step, ax=Figure().subplots())
    heights = ax.patches[-1].get_data().values
    sick = DATA.query("start == 0 and treatment == 1")["sick"].mean()
    close(heights[heights > 0], [100 * (1 - sick), 100 * sick])
