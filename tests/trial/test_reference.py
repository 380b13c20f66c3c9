"""Clone-censor-weight against R's glm."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

from skttemu import CloneCensorTransformer, IPCWeighter, PeriodSplitter, PooledLogitHazard, PositivityWarning
from tests.helpers import close, quiet, reference, shared_tool, value

SIMULATED = ["default", "truncated", "initiation_only", "event_first", "loss", "external", "paper"]


def check_fit(periods, spec, expected, tolerance=1e-6):
    weighter = IPCWeighter(
        spec["formula"],
        risk_set="pooled" if spec.get("pooled") else "at_risk",
        truncate=spec.get("truncate"),
        loss_col="lost" if "loss" in spec else None,
        loss_formula=spec.get("loss"),
    )
    order = "event_first" if spec.get("event_first") else "deviation_first"
    cloner = CloneCensorTransformer(grace_period=spec["grace"], sustained=spec.get("sustained", True), order=order)
    with quiet(PositivityWarning):
        weighted = make_pipeline(cloner, weighter).fit_transform(periods)
    cause = spec.get("cause")
    smooth = PooledLogitHazard(cause=cause).fit(weighted)
    close(value(smooth, "hazard_ratio"), expected["hazard_ratio"], tolerance)
    assert smooth.time_knots_ == expected["time_knots"]
    curves = {
        "risk": smooth,
        "risk_kaplan_meier": PooledLogitHazard(cause=cause, time_basis="categorical"),
        "risk_aalen_johansen": PooledLogitHazard(cause=cause, time_basis="categorical", competing="total"),
    }
    for name, model in curves.items():
        model = model if model is smooth else model.fit(weighted)
        for arm, risk in expected[name].items():
            close(model.risk_[arm], risk, tolerance)
    for arm, totals in expected["totals"].items():
        ours, weights = smooth.totals_.loc[arm], weighter.weight_summary_.query("arm == @arm")
        assert (ours["rows"], ours["events"]) == (totals["rows"], totals["events"])
        close(ours["weighted_events"], totals["weighted_events"], tolerance)
        close([weights["sum"].sum(), weights["largest"].max()], [totals["weight_sum"], totals["weight_max"]], tolerance)
    for rule, model in expected["censoring_models"].items():
        counts = weighter.censoring_.set_index("rule").loc[rule]
        assert (counts["rows"], counts["censored"]) == (model["rows"], model["deviations"])
        ours = weighter.coefficients_.query("rule == @rule")
        if not any("ns(start" in name for name in model["coef"]):
            assert ours.loc[ours["term"].str.startswith("ns(start"), "estimate"].isna().all()
            ours = ours[~ours["term"].str.startswith("ns(start")]
        theirs = np.array(list(model["coef"].values()), dtype=float)
        np.testing.assert_allclose(ours["estimate"], theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", SIMULATED)
def test_simulated(name):
    data, expected = reference("ccw_simulated")
    assert list(expected["fits"]) == SIMULATED
    check_fit(data, expected["fits"][name]["spec"], expected["fits"][name])


@pytest.mark.parametrize("name", ["event_first", "deviation_first"])
def test_diabetes_register(name):
    data, expected = reference("ccw_dmlate")
    periods = PeriodSplitter(30, horizon=720).fit_transform(data)
    assert len(periods) == expected["model"]["periods"]["rows"]
    check_fit(periods, expected["fits"][name]["spec"], expected["fits"][name])


@pytest.mark.slow
def test_benchmark_cohort():
    tool, expected = shared_tool("bench_cohort"), reference("ccw_benchmark")[1]
    spec = {"formula": tool.WEIGHT_FORMULA, "grace": 90, "truncate": 0.995}
    check_fit(tool.simulate(148_578), spec, expected["fits"]["truncated"], 1e-5)


@pytest.mark.parametrize("name", ["common_odds_ratio", "arm_by_time", "standardised"])
def test_pooled_logistic(name):
    data, expected = reference("pooled_logistic")
    fit = expected["fits"][name]
    model = PooledLogitHazard(
        fit["spec"]["covariates"], knots=[6, 12, 18], start_col="month", stop_col=None, weight_col="weight"
    ).fit(data)
    prefix = "curve_" if fit["spec"]["arm_by_time"] else ""
    coef, covariance = getattr(model, prefix + "coef_"), getattr(model, prefix + "covariance_")
    order = sorted(coef.index, key=lambda term: ":" in term)
    close(coef[order], fit["coef"])
    close(covariance.loc[order, order], fit["vcov_robust"])
    close(getattr(model, prefix + "log_likelihood_"), fit["loglik"])
    if prefix:
        close(model.risk_.index, fit["survival"]["time"])
        close(1 - model.risk_.T, [fit["survival"]["arm0"], fit["survival"]["arm1"]])
    else:
        close(value(model, "hazard_ratio", 1, "std_error"), fit["se_robust"][1])
