import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime, minimize
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_recurrent_events
from skttemu.datasets.episodes import alternate, with_recurrences
from tests.helpers import both_paths, close, cohort, quiet, tied_rows, toy_example, trial, value

ROWS = tied_rows()


def by_hand(coef, rows, efron=True, weights=None):
    """The partial log likelihood of x and z, written out."""
    eta = rows[["x", "z"]].to_numpy() @ coef
    start, stop, event, centre = (rows[name].to_numpy() for name in ("start", "stop", "event", "centre"))
    w, total = rows["w"].to_numpy() if weights is None else weights, 0.0
    for stratum, time in set(zip(centre[event == 1], stop[event == 1], strict=True)):
        at_risk = (centre == stratum) & (start < time) & (time <= stop)
        dead = at_risk & (stop == time) & (event == 1)
        fractions = np.arange(dead.sum()) / dead.sum() * efron
        left = w[at_risk] @ np.exp(eta[at_risk]) - fractions * (w[dead] @ np.exp(eta[dead]))
        total += w[dead] @ eta[dead] - w[dead].mean() * np.log(left).sum()
    return total


def fit(rows=ROWS, formula="x + z", **options):
    return st.StratifiedCox(formula, **{"strata": "centre", "cluster": "id", "weight_col": "w", **options}).fit(rows)


def test_toy_example():
    episodes = st.EpisodeSplitter().fit_transform(toy_example())
    assert value(st.StratifiedCox("treatment").fit(episodes), "hazard_ratio") == pytest.approx(0.205076, abs=5e-7)
    within = st.StratifiedCox("treatment", strata="id").fit(episodes)
    assert value(within, "hazard_ratio") == pytest.approx(0.390388, abs=5e-7)
    curves = st.ExtendedKaplanMeier().fit(episodes).survival_
    close(curves.loc[[2, 6, 9], 0], [3 / 4, 3 / 8, 0])
    close(curves.loc[[6, 8, 15], 1], [1, 2 / 3, 2 / 3])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_against_the_likelihood_by_hand(ties):
    """The rows have heavy ties, and entries tied with deaths."""
    model = fit(ties=ties)
    close(model.log_likelihood_, by_hand(model.coef_.to_numpy(), ROWS, ties == "efron"))
    best = minimize(lambda b: -by_hand(b, ROWS, ties == "efron"), [0, 0], method="Nelder-Mead", tol=1e-10)
    close(model.coef_, best.x, 1e-5)


def test_robust_errors_under_heavy_efron_ties():
    model = fit(weight_col=None)
    X, coef, scores = ROWS[["x", "z"]].to_numpy(), model.coef_.to_numpy(), np.zeros((len(ROWS), 2))
    for (centre, time), dead in ROWS.query("event == 1").groupby(["centre", "stop"]):
        at_risk = (ROWS["centre"] == centre) & (ROWS["start"] < time) & (time <= ROWS["stop"])
        died = ROWS.index.isin(dead.index)
        for k in range(len(dead)):
            share = (at_risk * np.exp(X @ coef) * (1 - died * k / len(dead))).to_numpy()
            share = share / share.sum()
            scores += (died / len(dead) - share)[:, None] * (X - share @ X)
    close(model.residuals(ROWS, kind="score"), scores)
    influence = pd.DataFrame(scores).groupby(ROWS["id"]).sum().to_numpy() @ model.model_covariance_.to_numpy()
    close(model.covariance_, influence.T @ influence)
    np.testing.assert_allclose(model.residuals(ROWS, kind="schoenfeld").sum(), 0, atol=1e-8)


def test_information_is_the_curvature():
    model = fit()
    hessian = approx_fprime(model.coef_.to_numpy(), lambda b: approx_fprime(b, by_hand, 1e-4, ROWS), 1e-4)
    close(np.linalg.inv(model.model_covariance_), -hessian, 5e-3)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.assign(id=d["id"].astype(str), centre=d["centre"].map("ab".__getitem__)),
        lambda d: d.assign(w=d["w"] * 1000),
        lambda d: d.assign(start=d["start"] * 0.1, stop=d["stop"] / 10 + d["id"] % 2 * 1e-15),
        lambda d: d.assign(start=d["start"] * 86400 + 1.6e9, stop=d["stop"] * 86400 + 1.6e9),
        lambda d: d.assign(x=d["x"] + 2015, z=d["z"] + 1.7e9),
        lambda d: pd.concat([d, d.assign(w=0.0, x=1e4, event=1)]),
        lambda d: pd.concat([d, d[:9].assign(centre=np.arange(9) + 5), d.assign(centre=4, event=0)]),
    ],
)
def test_same_answer(change):
    rows = ROWS.assign(z=ROWS["z"].round(1) * 10)
    close(fit(change(rows)).summary()[["estimate", "std_error"]], fit(rows).summary()[["estimate", "std_error"]])


def test_a_row_of_huge_risk_leaves_no_trace():
    rows = pd.concat([ROWS, ROWS.query("event == 1")[:1].assign(start=3.0, stop=3.5, x=0, z=0)], ignore_index=True)
    rows["offset"] = np.where(rows.index == len(ROWS), 45.0, 0.0)
    close(fit(rows, offset_col="offset").coef_, fit().coef_)


def test_constant_within_strata_and_informative_strata():
    rows = pd.concat([ROWS, ROWS[:5].assign(centre=7, x=1, z=0.1), ROWS[:3].assign(centre=8, event=0)])
    model = fit(rows.assign(size=rows["centre"] * 0.1), "size + x + z")
    assert np.isnan(model.coef_["size"])
    close(model.coef_[1:], fit().coef_)
    assert (model.n_strata_, model.n_informative_strata_) == (4, 2)


@pytest.mark.parametrize("formula", ["x", "x + z", "z + x"])
def test_informative_strata_are_those_with_unlike_rows_in_a_risk_set(formula):
    rows = tied_rows(900).assign(centre=np.arange(900) // 4, z=lambda rows: 1 * (rows["z"] > 1))

    def is_informative(own):
        at_risk = (own[(own["start"] < time) & (time <= own["stop"])] for time in own["stop"][own["event"] == 1])
        return any(len(each.drop_duplicates(formula.split(" + "))) > 1 for each in at_risk)

    expected = sum(is_informative(own) for _, own in rows.groupby("centre"))
    assert 0 < fit(rows, formula).n_informative_strata_ == expected < 225


def test_the_fit_neither_changes_the_table_nor_follows_later_changes_to_it():
    rows = ROWS.astype({"start": float, "stop": float})
    given, model = rows.copy(), fit(rows)
    pd.testing.assert_frame_equal(rows, given)
    rows.loc[:, ["start", "stop", "w", "z"]] = 7.0
    close(model.unique_times_, np.unique(given["stop"]))
    close(model.predict_survival_function(given, True), fit(given).predict_survival_function(given, True))


def test_an_infinite_coefficient_is_named():
    with pytest.warns(st.SeparationWarning, match="coefficient of 'safe' is infinite"):
        model = fit(ROWS.assign(safe=(ROWS["event"] == 0) & (ROWS["id"] < 20)), "x + z + safe")
    assert value(model, "hazard_ratio", "safe") == 0
    close(model.coef_[:2], fit(ROWS.query("event == 1 or id >= 20")).coef_)


def test_offset_and_cause():
    full = fit()
    close(fit(ROWS.assign(known=ROWS["z"] * full.coef_["z"]), "x", offset_col="known").coef_, full.coef_[:1])
    close(fit(cause="a").coef_, fit(ROWS.assign(event=ROWS["event"] * (ROWS["cause"] == "a"))).coef_)


def test_drug_labels_with_missing_for_none():
    labelled = ROWS.assign(treatment=ROWS["x"].map({1: "drug"}))
    close(fit(labelled, "treatment + z").coef_, fit().coef_)


def test_scikit_survival():
    from sksurv.datasets import load_whas500
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.metrics import as_concordance_index_ipcw_scorer, as_integrated_brier_score_scorer

    X, y = load_whas500()
    X = X[["age", "bmi", "hr"]].to_numpy(dtype=float)
    ours, theirs = st.StratifiedCox(ties="breslow").fit(X, y), CoxPHSurvivalAnalysis().fit(X, y)
    close(ours.predict(X), theirs.predict(X), 1e-5)
    close(
        ours.predict_survival_function(X[:2])[1]([10, 900]), theirs.predict_survival_function(X[:2])[1]([10, 900]), 1e-5
    )
    for scorer in (as_concordance_index_ipcw_scorer, lambda m: as_integrated_brier_score_scorer(m, [100, 500, 900])):
        close(scorer(ours).fit(X, y).score(X, y), scorer(theirs).fit(X, y).score(X, y), 1e-5)


def test_predicted_hazard_by_stratum():
    model = fit()
    curves = model.predict_cumulative_hazard_function(pd.DataFrame({"x": 1, "z": 0, "centre": [1, 0]}), True)
    last = model.baseline_hazard_.groupby("centre")["cumulative_hazard"].last()
    close(curves[:, -1], last[[1, 0]] * np.exp(model.coef_["x"]))
    with pytest.raises(ValueError, match="a stratum that the fit did not see"):
        model.predict_survival_function(pd.DataFrame({"x": [1], "z": 0, "centre": 9}))


def test_history_without_an_effect_is_not_found_among_people_of_unequal_risk():
    rng, n = np.random.default_rng(0), 6000
    spells = alternate(rng, rng.random(n) < 0.5, 700, 700, 1461)
    rate = rng.gamma(1, 1 / 500, n)[spells["id"]]
    rows = with_recurrences(rng, spells, lambda at: rng.exponential(1 / rate[at]))
    model = st.StratifiedCox("treatment + prior_treated_share", cluster="id")
    table = model.fit(st.EpisodeSplitter("running").fit_transform(rows)).summary()
    assert (np.abs(np.log(table["estimate"])) < 2.5 * table["std_error"]).all()


def test_within_person_removes_fixed_confounding():
    episodes = st.EpisodeSplitter().fit_transform(make_recurrent_events(8000, random_state=1).data)
    within = st.StratifiedCox("treatment", strata="id").fit(episodes).summary()
    assert within["ci_lower"][0] < 0.7 < within["ci_upper"][0]
    assert st.StratifiedCox("treatment", cluster="id").fit(episodes).summary()["ci_lower"][0] > 0.8


@pytest.mark.parametrize("strata", [None, "centre", "id", "own"])
def test_bootstrap_paths_agree_under_efron_ties(strata):
    both_paths(st.StratifiedCox("x + z", strata=strata, weight_col="w"), ROWS.assign(own=-ROWS["id"]))


def test_a_person_drawn_twice_is_two_strata():
    model = st.StratifiedCox("x + z", strata="id")
    boot = both_paths(model, ROWS)
    counts = boot.counts(0)
    drawn = pd.DataFrame({"id": counts.index.repeat(counts), "copy": range(counts.sum())}).merge(ROWS)
    close(boot.replicates_.loc[0], np.exp(model.set_params(strata="copy").fit(drawn).coef_))


@pytest.mark.parametrize("last", [st.StratifiedCox("arm", cluster="id"), st.ExtendedKaplanMeier("arm", cluster="id")])
def test_ending_a_trial(last):
    both_paths(make_pipeline(*trial()[:2], last), cohort())


def test_clones_need_a_cluster():
    with quiet():
        fitted = make_pipeline(*trial()[:2], st.StratifiedCox("arm")).fit(cohort())
    with pytest.warns(st.VarianceWarning, match="cluster='id'"):
        fitted[-1].summary()


def test_no_events():
    with pytest.raises(ValueError, match="There are no events"):
        fit(ROWS.assign(event=0))


@pytest.mark.parametrize("cluster", [None, "id"])
def test_an_offset_that_all_at_risk_share_changes_nothing_or_is_warned_of(cluster):
    rows = cohort(600)
    model = st.StratifiedCox("treatment + age", offset_col="drift", cluster=cluster)
    figures = ["estimate", "std_error"]
    usual = model.fit(rows.assign(drift=0.0)).summary()[figures]
    share_of_follow_up = rows["start"] / rows["start"].max()
    for total in (50, -150):
        close(model.fit(rows.assign(drift=total * share_of_follow_up)).summary()[figures], usual, 1e-8)
    with pytest.warns(st.ConvergenceWarning, match="extreme values"):
        model.fit(rows.assign(drift=100 * share_of_follow_up))


def test_separation_that_one_step_reaches_is_found():
    rows = cohort(1200)
    with pytest.warns(st.SeparationWarning, match="'dies'"):
        model = st.StratifiedCox("dies + age").fit(rows.assign(dies=rows["event"]))
    assert value(model, "hazard_ratio", "dies") == np.inf
