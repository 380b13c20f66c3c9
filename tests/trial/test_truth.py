"""Recovery of exactly known risks in simulated cohorts."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skttemu import CloneCensorTransformer, IPCWeighter, PeriodSplitter, PooledLogitHazard, PositivityWarning
from skttemu.datasets import make_trial_cohort
from tests.helpers import FORMULA, quiet, shared_tool, trial, value


def errors_off(model, truth):
    """How many standard errors each arm's risk lies from the truth."""
    return np.array(
        [(value(model, "risk", arm) - truth[arm]) / value(model, "risk", arm, "std_error") for arm in truth]
    )


@pytest.mark.parametrize("sustained", [True, False])
@pytest.mark.slow
def test_shared_cohort(sustained):
    tool = shared_tool("truth_cohort")
    truth = {"never": tool.true_risk("never"), "initiate": tool.true_risk("initiate" if sustained else "initiate_only")}
    clones = CloneCensorTransformer(grace_period=90, sustained=sustained).fit_transform(tool.simulate(200_000, 1))
    with quiet(PositivityWarning):
        weighter = IPCWeighter("frail + sick + prev", loss_col="lost", loss_formula="frail + sick")
        weighted = weighter.fit_transform(clones)
    for cause in ("all", "natural", "external"):
        model = PooledLogitHazard(time_basis="categorical", competing="total", cause=None if cause == "all" else cause)
        wanted = {arm: risks[cause] for arm, risks in truth.items()}
        assert np.abs(errors_off(model.fit(weighted), wanted)).max() < 3
        assert np.abs(errors_off(model.fit(clones), wanted)).max() > 5


@pytest.mark.parametrize(
    ("weights", "outcome"),
    [({}, {}), ({"stabilize": True}, {}), ({"stabilize": "frail"}, {"covariates": "frail + age"})],
)
def test_own_cohort(weights, outcome):
    study = make_trial_cohort(60_000, loss=0.01, random_state=2)
    weights = {"loss_col": "lost", "loss_formula": "frail + sick", **weights}
    with quiet(PositivityWarning):
        fitted = trial(weights=weights, outcome={"time_basis": "categorical", **outcome}).fit(study.data)
    assert np.abs(errors_off(fitted[-1], study.risk.iloc[-1].to_dict())).max() < 3


def test_weights_balance_the_arms_and_restore_their_size():
    steps = trial()[:2]
    data = make_trial_cohort(40_000, random_state=3).data
    with quiet(PositivityWarning):
        steps.fit(data)
        later = steps[1].balance(steps[0].transform(data), time=180, covariates=["age", "frail"])
    balance = steps[1].balance_.set_index("covariate")
    assert set(balance.index) == set(FORMULA.split(" + "))
    assert (balance.loc[["age", "frail"], "smd_before"] > 0.15).all()
    assert not balance.loc[["age", "frail"], "flagged"].any()
    assert later["smd_after"].abs().max() < 0.05
    sums = steps[1].weight_summary_.query("time == 90")["sum"]
    np.testing.assert_allclose(sums, (data["stop"] == 90).sum(), rtol=0.03)


@pytest.mark.slow
def test_a_useless_drug_on_dated_records():
    rng, n = np.random.default_rng(0), 400_000
    death = np.ceil(rng.exponential(1000, n))
    first = np.where(rng.random(n) < 0.7, np.floor(rng.exponential(45, n)), np.inf)
    end, ids = np.minimum(death, 360), np.arange(n)
    off = pd.DataFrame({"id": ids, "start": 0.0, "stop": np.minimum(first, end), "treatment": 0})
    on = pd.DataFrame({"id": ids, "start": first, "stop": end, "treatment": 1})[first < end]
    rows = pd.concat([off, on], ignore_index=True).assign(event=lambda t: t["stop"] == death[t["id"]])
    periods = PeriodSplitter(30).fit_transform(rows)
    ratios = {}
    for order in ("event_first", "deviation_first"):
        cloner = CloneCensorTransformer(grace_period=90, sustained=False, order=order)
        steps = make_pipeline(cloner, IPCWeighter("C(start)"), PooledLogitHazard(time_basis="categorical"))
        ratios[order] = value(steps.fit(periods)[-1], "risk_ratio")
    assert ratios["event_first"] == pytest.approx(1, abs=0.02)
    assert ratios["deviation_first"] < 0.97
