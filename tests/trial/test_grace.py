"""Stopping within grace, grace that ends within a period, and the labels of treatment."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_dated_cohort
from tests.helpers import both_paths, close, histories, quiet, value
from tests.trial import null_world

SPELLS = pd.DataFrame(
    {
        "stop": [200, 200, 70, 200, 200],
        "event": [0, 0, 1, 0, 0],
        "began": [10, 10, 10, 89, 90],
        "ended": [None, 40, 40, None, None],
    }
)


def ends(strategy, period_length=30, grace_period=90):
    """Each clone's last time, rule broken and event."""
    cloning = st.CloneCensorTransformer({"arm": strategy}, grace_period=grace_period, period_length=period_length)
    cloning.set_params(treatment_start_col="began", treatment_stop_col="ended")
    last = cloning.fit_transform(SPELLS).drop_duplicates("id", keep="last")
    return list(zip(last["stop"], last["rule"].astype(str).where(last["deviated"], ""), last["event"], strict=True))


@pytest.mark.parametrize("period_length", [30, 14, 7, 100])
def test_when_each_clone_ends(period_length):
    followed, missed = (200, "", 0), (90, "deadline", 0)
    assert ends(st.Initiate(), period_length) == [followed, (90, "stop", 0), (70, "", 1), followed, missed]
    from_start = ends(st.Initiate(stay_on="from_start"), period_length)
    assert from_start == [followed, (40, "stop", 0), (40, "stop", 0), followed, missed]
    assert ends(st.Defer(), period_length) == [(10, "start", 0)] * 3 + [(89, "start", 0), followed]
    assert [end for end, *_ in ends(st.Initiate(window=(20, 95)), period_length)] == [10, 10, 10, 200, 200]


def test_stay_on_in_a_period_table():
    rows = histories(stops="A..A", stays="AAAA", late=".AAA")
    cloning = st.CloneCensorTransformer({"arm": st.Initiate(stay_on="from_start")}, grace_period=90)
    deviating = cloning.fit_transform(rows).query("deviated")
    assert deviating[["id", "start", "rule"]].to_numpy().tolist() == [["stops", 30, "stop"]]
    with pytest.raises(ValueError, match="stay_on"):
        cloning.set_params(strategies={"arm": st.Initiate(stay_on="always")}).fit(rows)


@pytest.mark.parametrize("weights", [{}, {"stabilize": True, "truncate": 0.995}, {"risk_set": "pooled"}])
def test_grace_within_a_period_takes_the_fast_path(weights):
    cloning = st.CloneCensorTransformer(grace_period=90, period_length=14, horizon=336)
    steps = make_pipeline(cloning, st.IPCWeighter("frail + sick", **weights), st.PooledLogitHazard())
    both_paths(steps, make_dated_cohort(1500, random_state=0).data, 2)


def test_grace_within_a_period_meets_the_truth():
    """Uniform timing does not depend on the periods."""
    world = make_dated_cohort(30_000, random_state=0)
    cloning = st.CloneCensorTransformer({"uniform": st.Initiate(timing="uniform")}, grace_period=90, period_length=24)
    model = make_pipeline(cloning, st.IPCWeighter("frail * sick"), st.PooledLogitHazard()).fit(world.data)[-1]
    assert abs(value(model, "risk") - world.risk.loc[360, "uniform"]) < 3 * value(model, "risk", column="std_error")


@pytest.mark.parametrize("label", ["placebo", "Control", "usual care"])
def test_a_comparator_is_the_reference_and_never_the_treatment(label):
    rows = null_world.periods([0.2, 0.4, 0.6], n_people=1000)
    named = rows.assign(treatment=np.where(rows["treatment"], "drug", label))
    weighter = st.PropensityWeighter("severity", population="treated")
    close(weighter.fit_transform(rows)["sample_weight"], weighter.fit_transform(named)["sample_weight"])
    assert list(weighter.arms_) == [label, "drug"]
    for step in (
        st.CloneCensorTransformer(grace_period=60),
        st.SequentialTrials(None, washout=60),
        st.RiskWindowSplitter(),
    ):
        with pytest.raises(ValueError, match="placebo"):
            step.fit(named)
    with pytest.raises(ValueError, match="cannot be told from unknown"):
        weighter.fit(named.assign(treatment=named["treatment"].mask(named["id"] < 9)))


@pytest.mark.parametrize("label", ["missing", "Unknown", "not recorded"])
def test_an_unknown_treatment_is_no_drug(label):
    rows = histories(a="AA", b="..").fillna({"treatment": label})
    for step in (st.CloneCensorTransformer(grace_period=30), st.PropensityWeighter(None)):
        with pytest.raises(ValueError, match="would count as a drug"):
            step.fit(rows)


def test_per_protocol_among_the_treated():
    starts = np.array([0.1, 0.3, 0.6])
    rows = null_world.periods(starts, stops=[0.05, 0.1, 0.2], n_periods=3, n_people=40_000)
    steps = st.PropensityWeighter("C(severity)", population="treated"), st.CloneCensorTransformer(grace_period=0)
    analysis = make_pipeline(*steps, st.IPCWeighter("C(severity)"), st.PooledLogitHazard(time_basis="categorical"))
    model = analysis.fit(rows)[-1]
    for arm in ("never", "initiate"):
        error = value(model, "risk", arm) - null_world.true_risk(3, shares=null_world.SHARES * starts)
        assert abs(error) < 3 * value(model, "risk", arm, "std_error")
    assert "among the treated" in st.TrialReport(analysis).to_html()
    with pytest.raises(ValueError, match="PropensityWeighter"):
        analysis.set_params(clonecensortransformer__grace_period=60).fit(rows)


@pytest.mark.parametrize(
    "steps",
    [
        [st.DoublyRobustRisk("severity", weighter=st.IPCWeighter("severity"))],
        [st.IPCWeighter("severity"), st.PooledLogitHazard()],
        [st.IPCWeighter("severity"), st.ExtendedKaplanMeier("arm", cluster="id")],
    ],
)
def test_an_arm_without_events_gets_no_interval_of_no_width(steps):
    rows = null_world.periods(np.array([[0.1] * 3] + [[0.0] * 3] * 3), n_periods=4, n_people=300)
    rows["event"] *= 1 - rows["treatment"]
    analysis = make_pipeline(st.CloneCensorTransformer(grace_period=0), *steps)
    with quiet():
        boot = st.Bootstrap(analysis, n_resamples=20, random_state=0).fit(rows.drop(columns="cause"))
        tables = boot.summary(), boot.estimator_[-1].summary()
    for table in tables:
        assert value(table, "risk", "initiate") < 1e-6
        assert not value(table, "risk", "initiate", "ci_upper") < 0.01
        assert not value(table, "risk_difference", column="p_value") < 0.05
