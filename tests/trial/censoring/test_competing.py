"""Weights for competing causes that censor."""

import io

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from tests.helpers import both_paths, close, example, quiet, value
from tests.trial import null_world

OTHER = np.array([0.005, 0.03, 0.2])
FORMULA = "C(severity)"
KAPLAN_MEIER = {"time_basis": "categorical"}


@pytest.fixture(scope="module")
def rows():
    return null_world.periods([0.1, 0.15, 0.2], other=OTHER, n_people=30_000)


@pytest.fixture(scope="module")
def dated_clones():
    """Three causes of death, on dated rows with refills."""
    unkind = example("unkind_trials")
    rows = unkind.simulate(unkind.WORLDS["competing deaths"], 4000, 0)[0]
    cause = rows["cause"].astype(object)
    rows["cause"] = cause.mask((cause == "outcome") & (rows["id"] % 3 == 0), "third")
    return rows, st.CloneCensorTransformer(grace_period=90, period_length=30)


def trial(final, **weights):
    return make_pipeline(st.CloneCensorTransformer(grace_period=60), st.IPCWeighter(FORMULA, **weights), final)


@pytest.mark.parametrize(
    "final",
    [
        st.PooledLogitHazard(cause="outcome", **KAPLAN_MEIER),
        st.PooledLogitHazard(cause={"a": "outcome"}, **KAPLAN_MEIER),
    ],
)
def test_the_risk_is_that_without_the_other_cause(rows, final):
    # Within a period the other cause comes first, and those who have it count as at risk for the whole of it.
    hazards = null_world.HAZARDS * (1 - OTHER)
    fitted = trial(final, competing_causes="other").fit(rows)[-1]
    for arm in ("never", "initiate"):
        error = value(fitted, "risk", arm) - null_world.true_risk(hazards=hazards)
        assert abs(error) < 3 * value(fitted, "risk", arm, "std_error")


def test_a_cause_is_weighted_as_a_loss_would_be(dated_clones):
    rows, cloning = dated_clones
    rows = rows[rows["cause"] != "third"].assign(treatment=lambda table: 1 * table["treatment"].notna())
    rows = rows[rows.groupby("id")["stop"].transform("max").eq(360) | rows.groupby("id")["event"].transform("any")]
    is_other = (rows["cause"] == "other") & (rows["stop"] < 360)
    rows = rows.assign(event=rows["event"].mask((rows["cause"] == "other") & ~is_other, 0))
    rows["cause"] = rows["cause"].where(rows["event"] == 1)
    as_loss = rows.assign(lost=1 * is_other, event=rows["event"].mask(is_other, 0), cause=rows["cause"].mask(is_other))
    by_cause = st.IPCWeighter("frail * sick", competing_causes="other")
    by_loss = st.IPCWeighter("frail * sick", loss_col="lost", loss_formula="frail * sick + treatment")
    with quiet():
        first = make_pipeline(cloning, by_cause, st.StratifiedCox("arm", cause="outcome", cluster="id")).fit(rows)
        second = make_pipeline(cloning, by_loss, st.StratifiedCox("arm", cluster="id")).fit(as_loss)
    close(first[-1].summary()["estimate"], second[-1].summary()["estimate"], 1e-3)


def test_several_outcomes_get_the_weights_that_each_would_get_alone(dated_clones):
    rows, cloning = dated_clones
    outcomes = {"all": None, "outcome": "outcome", "two": ["outcome", "third"], "third": "third"}

    def risks(competing, cause):
        steps = st.IPCWeighter("frail + sick", competing_causes=competing), st.PooledLogitHazard(cause=cause)
        with quiet():
            return make_pipeline(cloning, *steps).fit(rows)[-1].summary().query("measure == 'risk'")

    for competing in (outcomes, True):
        together = risks(competing, outcomes).set_index("outcome")["estimate"]
        close(together["all"], risks(None, None)["estimate"])
        close(together["outcome"], risks(["other", "third"], "outcome")["estimate"])
        close(together["two"], risks("other", ["outcome", "third"])["estimate"], 1e-3 if competing is True else 1e-6)


def test_a_weighted_table_keeps_its_meaning_in_a_file(dated_clones):
    rows, cloning = dated_clones
    with quiet():
        weighted = make_pipeline(cloning, st.IPCWeighter("frail + sick", competing_causes=True)).fit_transform(rows)
    read = pd.read_csv(io.StringIO(weighted.to_csv(index=False)), low_memory=False)
    for model in (st.PooledLogitHazard(cause="third"), st.StratifiedCox("arm", cause="third", cluster="id")):
        close(model.fit(read).summary()["estimate"].abs()[:1], model.fit(weighted).summary()["estimate"].abs()[:1])


@pytest.mark.parametrize(
    "final",
    [
        st.PooledLogitHazard(cause={"a": "outcome", "b": ["outcome", "third"], "all": None}),
        st.StratifiedCox("arm", cause="outcome", cluster="id"),
        st.StratifiedCox("arm", cause=["outcome", "third"], cluster="id"),
    ],
)
def test_both_paths_agree(dated_clones, final):
    rows, cloning = dated_clones
    outcomes = {"a": "outcome", "b": ["outcome", "third"]}
    both_paths(make_pipeline(cloning, st.IPCWeighter("frail + sick", competing_causes=outcomes), final), rows, 2)


def test_after_propensity_weights(rows):
    steps = st.PropensityWeighter(FORMULA), st.IPCWeighter(FORMULA, competing_causes="other")
    fitted = both_paths(make_pipeline(*steps, st.PooledLogitHazard(cause="outcome", **KAPLAN_MEIER)), rows, 2)
    model = fitted.estimator_[-1]
    error = value(model, "risk", 0) - null_world.true_risk(hazards=null_world.HAZARDS * (1 - OTHER))
    assert abs(error) < 3 * value(model, "risk", 0, "std_error")


def test_cumulative_incidence_needs_no_such_weights(rows):
    final = st.PooledLogitHazard(cause="outcome", competing="total")
    close(trial(final, competing_causes="other").fit(rows)[-1].risk_.copy(), trial(final).fit(rows)[-1].risk_)


@pytest.mark.parametrize(("causes", "words"), [("cancer", "Unknown cause 'cancer'"), ([], "names no cause")])
def test_causes_must_exist(rows, causes, words):
    with pytest.raises(ValueError, match=words):
        trial(st.PooledLogitHazard(), competing_causes=causes).fit(rows)
