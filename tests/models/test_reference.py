"""Cox, Kaplan-Meier, conditional logistic and Poisson models against R."""

import numpy as np
import pandas as pd
import pytest

import skttemu as st
from tests.helpers import close, quiet, reference

COX = ["book_right_censored", "book_counting", "book_weighted", "heart", "dmlate_age"]
COX += ["cgd_calendar", "cgd_gap", "cgd_within", "cgd_weighted"]


def columns(spec):
    return {"start_col": spec.get("start"), "stop_col": spec["stop"], "weight_col": spec.get("weights")}


@pytest.mark.parametrize("case", COX)
def test_cox(case):
    data, expected = reference(f"cox_{case}")
    for fit in expected["fits"].values():
        spec = fit["spec"]
        options = {"strata": spec.get("strata"), "cluster": spec["cluster"], "ties": spec["ties"], **columns(spec)}
        model = st.StratifiedCox(spec["covariates"], **options).fit(data)
        close(model.coef_, fit["coef"])
        close(model.model_covariance_, fit["vcov"])
        close(model.covariance_, fit["vcov_robust"])
        close(model.summary()["std_error"], fit["se_robust"])
        ours = [model.log_likelihood_, model.null_log_likelihood_, model.score_test_, model.n_events_]
        close(ours, [fit[name] for name in ("loglik", "loglik_null", "score_test", "n_events")])
        if "baseline" in fit:
            close(
                model.baseline_hazard_[["time", "cumulative_hazard"]].T,
                [fit["baseline"][k] for k in ("time", "cumhaz")],
            )
        if "zph" in fit:
            close(model.proportional_hazards_test(data).T, [fit["zph"][name] for name in ("chisq", "df", "p")])
        for kind in ("martingale", "score"):
            if f"{kind}_residuals" in fit:
                close(model.residuals(data, kind=kind), fit[f"{kind}_residuals"])


def test_spline_of_birth():
    data, expected = reference("cox_dmlate_age")
    knots = {name: expected["spline"][name] for name in ("knots", "boundary_knots")}
    formula = "insulin + male + ns(birth, knots={knots}, boundary_knots={boundary_knots})".format(**knots)
    close(st.StratifiedCox(formula).fit(data).coef_, expected["fits"]["efron"]["coef"])


@pytest.mark.parametrize("case", ["heart", "weighted"])
def test_kaplan_meier(case):
    data, expected = reference(f"km_extended_{case}")
    for fit in expected["fits"].values():
        spec = fit["spec"]
        model = st.ExtendedKaplanMeier(spec["group"], cluster=spec.get("cluster"), **columns(spec)).fit(data)
        close(model.event_table_, pd.DataFrame(fit["curve"]))


def test_aalen_johansen():
    data, expected = reference("aalen_johansen_mgus2")
    for fit in expected["fits"].values():
        spec, curve = fit["spec"], pd.DataFrame(fit["curve"])
        model = st.ExtendedKaplanMeier(None, by_cause=True, origin=spec.get("from"), **columns(spec))
        table = model.fit(data.assign(event=data["cause"] > 0)).summary(curve["time"]).query("measure != 'risk'")
        close(table["estimate"], curve[["p0", "p1", "p2"]].T.to_numpy().ravel())
        close(table["std_error"], curve[["se0", "se1", "se2"]].T.to_numpy().ravel())
        close(model.at_risk(curve["time"])["all"], curve["n_risk"])
        close(model.time_in_state(spec["tau"]).iloc[0], fit["time_in_state"])


@pytest.mark.parametrize("case", ["infert", "multicase", "case_crossover"])
def test_conditional_logit(case):
    data, expected = reference(f"clogit_{case}")
    for fit in [fit for fit in expected["fits"].values() if fit["spec"]["method"] == "exact"]:
        model = st.CaseCrossoverCLR(fit["spec"]["covariates"], strata=fit["spec"]["strata"], event_col="case").fit(data)
        close(model.coef_, fit["coef"])
        close(model.covariance_, fit["vcov"])
        close([model.log_likelihood_, model.null_log_likelihood_], [fit["loglik"], fit["loglik_null"]])
    if case == "case_crossover":
        crude, fit = model.summary().query("measure == 'crude_odds_ratio'"), expected["fits"]["crude"]
        close([np.log(crude["estimate"]), crude["std_error"]], [fit["coef"], fit["se"]])


def test_infinite_conditional_coefficient():
    data, expected = reference("clogit_book_infinite")
    with pytest.warns(st.SeparationWarning, match="'x' is infinite"):
        model = st.CaseCrossoverCLR("x", strata="set", event_col="case").fit(data)
    assert model.summary()["estimate"][0] == np.inf
    close([model.log_likelihood_, model.null_log_likelihood_], [expected["loglik_supremum"], expected["loglik_null"]])


def test_lexis_and_poisson():
    data, expected = reference("lexis_poisson_dmlate")
    data = data.query("exit > entry").rename(columns={"entry": "start", "exit": "stop", "dead": "event"})
    switch = data["insulin_start"].fillna(np.inf)
    before = data.assign(
        stop=np.minimum(switch, data["stop"]), event=data["event"] * (switch >= data["stop"]), insulin=0
    )
    rows = pd.concat([before, data.assign(start=np.maximum(switch, data["start"]), insulin=1)]).query("stop > start")
    split = st.LexisSplitter({"age": 5, "period": 5}, origins={"age": "birth"}).fit_transform(rows)
    split["age_group"] = split["age"].clip(40, 90)
    close(st.rate_table(split, units_per_year=1, by="male"), pd.DataFrame(expected["by_sex"]))
    cells = st.rate_table(split, units_per_year=1, by=["male", "age", "period"])
    close(cells, pd.DataFrame(expected["cells"]).drop(columns="age_group"))
    for name, terms in (("sex_age_period", "male"), ("insulin", "insulin + male")):
        fit, formula = expected["fits"][name], f"{terms} + C(age_group) + C(period)"
        model = st.PoissonRateRatio(formula).fit(split)
        close([model.coef_, np.sqrt(np.diag(model.covariance_))], [fit["coef"], fit["se"]])
        ratios = model.summary().query("measure == 'rate_ratio'")
        close(ratios[["estimate", "ci_lower", "ci_upper"]].T, [fit[k][1:] for k in ("rate_ratio", "lower", "upper")])
        totals = st.rate_table(split, units_per_year=1, by=[*terms.split(" + "), "age_group", "age", "period"])
        with quiet():
            model.set_params(person_time_col="person_years", event_col="events").fit(totals)
        close([model.log_likelihood_, model.deviance_], [fit["loglik"], fit["deviance"]])
