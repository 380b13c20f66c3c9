"""Residuals, scores, predictions and diagnostics, against values that are worked out here from the rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import xlogy
from scipy.stats import rankdata

import skttemu as st
from skttemu._estimator.results.summary import percentile_p_values
from tests.helpers import close, cohort, quiet, tied_rows, trial

ROWS = tied_rows()


def test_cox_residuals_score_and_baseline():
    model = st.StratifiedCox("x + z", ties="breslow").fit(ROWS)
    X, event, times = ROWS[["x", "z"]].to_numpy(), ROWS["event"].to_numpy(), np.unique(ROWS["stop"][ROWS["event"] == 1])
    ratio = np.exp(X @ np.asarray(model.coef_))
    at_risk = (ROWS[["start"]].to_numpy() < times) & (times <= ROWS[["stop"]].to_numpy())
    dies = (ROWS[["stop"]].to_numpy() == times) * event[:, None]
    hazard = dies.sum(axis=0) / (ratio @ at_risk)
    surprise = dies - ratio[:, None] * at_risk * hazard
    centred = X[:, None] - (at_risk.T * ratio) @ X / (ratio @ at_risk)[:, None]
    martingale = surprise.sum(axis=1)
    close(model.residuals(ROWS), martingale)
    close(model.residuals(ROWS, kind="score"), np.einsum("it,itk->ik", surprise, centred))
    close(model.residuals(ROWS, kind="schoenfeld"), np.einsum("it,itk->ik", dies, centred)[event == 1])
    deviance = -2 * (martingale + xlogy(event, event - martingale))
    close(model.residuals(ROWS, kind="deviance"), np.sign(martingale) * np.sqrt(deviance))
    close(model.score(ROWS), np.log(ratio[:, None] / (ratio @ at_risk))[dies == 1].mean())
    close(model.baseline_hazard_[["hazard", "cumulative_hazard"]], np.transpose([hazard, hazard.cumsum()]))
    cumulative = np.outer(ratio, hazard @ (times[:, None] <= model.unique_times_))
    close(model.predict_survival_function(ROWS, True), np.exp(-cumulative))


@pytest.mark.parametrize("transform", ["km", "rank", "log"])
def test_a_transform_of_time_is_the_identity_on_that_clock(transform):
    times = np.arange(1, ROWS["stop"].max() + 1)
    hazard = [ROWS["event"][ROWS["stop"] == t].sum() / ((ROWS["start"] < t) & (t <= ROWS["stop"])).sum() for t in times]
    clock = {
        "km": 1 - np.append(1, np.cumprod(1 - np.array(hazard))[:-1]),
        "rank": pd.Series(rankdata(ROWS["stop"])).groupby(ROWS["stop"]).first().to_numpy(),
        "log": np.log(times),
    }[transform]
    clock = np.append(0, clock + 1)
    moved = ROWS.assign(start=clock[ROWS["start"]], stop=clock[ROWS["stop"]])
    close(
        st.StratifiedCox("x + z").fit(ROWS).proportional_hazards_test(ROWS, transform=transform),
        st.StratifiedCox("x + z").fit(moved).proportional_hazards_test(moved, transform="identity"),
    )


def test_conditional_logit_score():
    rows = pd.DataFrame({"id": np.arange(40) // 2, "event": [1, 0] * 20, "treatment": [1, 0] * 15 + [0, 1] * 5})
    close(st.CaseCrossoverCLR("treatment").fit(rows).score(rows), 0.75 * np.log(0.75) + 0.25 * np.log(0.25))


def test_a_spline_of_time():
    with quiet():
        rows = trial()[:2].fit_transform(cohort(800)).query("sample_weight > 0")
    model = st.PooledLogitHazard(knots=[120]).fit(rows)

    def columns(start):
        """The truncated power form of a natural spline with knots at 0, 120 and 330."""
        cubes = [(start.clip(knot) - knot) ** 3 / (330 - knot) / 1e4 for knot in (0, 120)]
        return np.column_stack([np.ones(len(start)), start / 100, cubes[0] - cubes[1]])

    for arm, own in rows.groupby("arm", observed=True):
        options = {"family": sm.families.Binomial(), "var_weights": own["sample_weight"].to_numpy()}
        fit = sm.GLM(own["event"].to_numpy(), columns(own["start"].to_numpy(float)), **options).fit(tol=1e-13)
        close(model.risk_[arm], 1 - np.cumprod(1 - fit.predict(columns(np.arange(0.0, 360, 30)))))
        close(model.totals_.loc[arm, ["rows", "events"]], [len(own), own["event"].sum()])
    assert model.coef_.index.tolist() == ["Intercept", "arm[T.initiate]", "ns(time)[1]", "ns(time)[2]"]
    with pytest.raises(ValueError, match="360"):
        model.summary(361)


def test_unsplit_times_get_twenty_periods():
    rows = pd.DataFrame({"stop": np.linspace(0.11, 10, 200), "event": [1, 0] * 100, "arm": [0, 0, 1, 1] * 50})
    close(st.PooledLogitHazard().fit(rows).risk_.index, np.arange(1, 21) / 2)


def test_balance_when_the_event_comes_first():
    steps = trial({"order": "event_first"})[:2]
    with quiet():
        rows = steps.fit_transform(cohort(800))
    rows["sick_before"] = rows["sick"].shift()
    means = {
        arm: np.average(own["sick_before"], weights=own["sample_weight"])
        for arm, own in rows.query("start == 90").groupby("arm", observed=True)
    }
    found = steps[1].balance_.set_index("covariate").loc["sick", ["mean_reference", "mean"]]
    close(found, [means["never"], means["initiate"]])


def test_a_restricted_mean_between_period_ends_is_read_from_the_kept_curves():
    with quiet():
        whole, chosen = (
            st.Bootstrap(trial(), n_resamples=4, times=times, random_state=0).fit(cohort(500)).summary([10, 100, 345])
            for times in ("all", [10, 100, 345])
        )
    pd.testing.assert_frame_equal(whole, chosen)


@pytest.mark.parametrize(
    ("ratios", "away"),
    [((0.5, 0.25, 0.8), (2, 1.25)), ((0.5, 0.25, 1.5), (2, 1)), ((1.5, 1.2, 3), (1.5, 1.2)), ((1.5, 0.8, 3), (1.5, 1))],
)
def test_e_values(ratios, away):
    table = pd.DataFrame([ratios], columns=["estimate", "ci_lower", "ci_upper"]).assign(measure="risk_ratio")
    expected = [ratio + np.sqrt(ratio * (ratio - 1)) for ratio in away]
    close(st.e_values(table)[["e_value", "e_value_limit"]].iloc[0], expected)


def test_the_curve_of_a_life_table():
    table = st.LifeTable(pd.DataFrame({"age": [70, 80, 85], "rate": [0.1, 0.2, 0.3]}), kind="rates")
    patients = pd.DataFrame({"start": 75.0, "stop": [80, 90], "event": [1, 0]})
    with quiet():
        reference = st.LifeYearsLost(90, reference=table).fit(patients).curves(75)["reference", "all"]
    close(reference[[75, 80, 90]], 1 - np.exp([0, -0.5, -3]))


def test_kaplan_meier_at_its_ends():
    rows = pd.DataFrame({"start": -2, "stop": [1, 3, 3, 3], "event": 1, "x": 0, "sample_weight": [1, 0.1, 0.2, 0.3]})
    model = st.ExtendedKaplanMeier("x", cluster="person").fit(rows.assign(person=range(4)))
    table = model.summary([0.5, 3]).query("measure == 'survival'")
    assert table["estimate"].tolist() == [1, 0] and table["std_error"].iloc[0] == 0
    by_cause = st.ExtendedKaplanMeier("x", by_cause=True).fit(rows.assign(cause=list("abab")))
    assert (by_cause.summary(0.5)["std_error"] == 0).all()
    assert model.origin_ == -2
    close(model.at_risk(None), [[0.6]])
    with pytest.warns(st.SparseDataWarning, match="Follow-up ends at 3"):
        model.summary(3.1)
    close(model.time_in_state(3).iloc[0, 0], 3 + 2 * 0.6 / 1.6)


def test_coefficients_with_a_covariate():
    with quiet():
        rows = trial()[:2].fit_transform(cohort(800)).query("sample_weight > 0")
    model = st.PooledLogitHazard("age", time_basis="categorical").fit(rows)
    X = pd.get_dummies(rows["stop"]).assign(arm=rows["arm"] == "initiate", age=rows["age"]).to_numpy(float)
    options = {"family": sm.families.Binomial(), "var_weights": rows["sample_weight"].to_numpy()}
    close(model.coef_, sm.GLM(rows["event"].to_numpy(), X, **options).fit(tol=1e-13).params)


def test_weight_summary_and_baseline():
    data, steps = cohort(800), trial()[:2]
    with quiet():
        rows = steps.fit_transform(data).query("sample_weight > 0")
    by_period = rows.groupby(["arm", "stop"], observed=True)["sample_weight"]
    expected = by_period.agg(["size", "sum", "max", lambda weight: weight.sum() ** 2 / (weight**2).sum()])
    close(steps[1].weight_summary_[["n_at_risk", "sum", "largest", "effective_size"]], expected)
    frail = data.query("start == 0")["frail"]
    baseline = steps[1].baseline_.set_index("covariate")
    close(baseline.loc["frail"], [frail.sum(), frail.mean(), frail.std(), frail.sum()])
    with quiet():
        pair = trial(weights={"formula": "age"})[:2].fit(data.query("id < 2"))[1]
    close(pair.baseline_["sd"], data.query("id < 2 and start == 0")["age"].std())
    mirrored = st.IPCWeighter("robust").fit(steps[0].fit_transform(data.assign(robust=1 - data["frail"])))
    assert mirrored.baseline_["rarest"].tolist() == [frail.sum()]


def test_a_p_value_counts_replicates_that_are_exactly_no_effect():
    draws = np.array([-1, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7.0])[:, None]
    close(percentile_p_values(draws, np.zeros(1), np.ones(1), 0.95), [2 * 3 / 10])
    close(percentile_p_values(0 * draws, np.zeros(1), np.ones(1), 0.95), [1])


@pytest.mark.parametrize(("stops", "end"), [([45, 45, 40], 45), ([45, 40, 40], 60)])
def test_the_last_period_is_short_if_several_people_end_together(stops, end):
    people = pd.DataFrame({"id": range(4), "stop": [*stops, 20], "event": [0, 0, 0, 1], "arm": 0})
    rows = st.PeriodSplitter(30).fit_transform(people)
    with quiet():
        assert st.PooledLogitHazard(time_basis="categorical").fit(rows).risk_.index.tolist() == [30, end]
    if end < 60:
        with quiet(st.SeparationWarning), pytest.warns(st.BiasWarning, match="a last period of 15, not 30"):
            st.PooledLogitHazard().fit(rows)


def test_the_cap_is_a_quantile_of_the_weights():
    with quiet():
        free = trial()[:2].fit_transform(cohort(800)).query("sample_weight > 0")["sample_weight"]
        close(trial(weights={"truncate": 0.987})[:2].fit(cohort(800))[1].cap_, free.quantile(0.987))


def test_a_spline_without_df_is_a_line_and_a_knot_beyond_the_data_adds_nothing():
    inside, beyond = (st.to_xy(ROWS, f"ns(z, knots={knots})")[0].drop(columns="start") for knots in ([0], [0, 99]))
    close(beyond, inside.assign(nothing=0))
    assert st.to_xy(ROWS, "ns(z)")[0].drop(columns="start").shape[1] == 1


def test_a_thin_tail_is_described_and_a_later_age_can_be_read():
    table = st.LifeTable(pd.DataFrame({"age": [40, 70], "rate": [0.01, 0.1]}), kind="rates")
    patients = pd.DataFrame({"start": 50.0, "stop": np.arange(51, 71), "event": [1] * 5 + [0] * 15})
    with pytest.warns(st.SparseDataWarning, match="at risk after age 61, while 75% survive"):
        model = st.LifeYearsLost(90, reference=table, ages=(50, 60)).fit(patients)
    at_80 = model.summary(80).query("time == 80 and measure == 'reference_life_expectancy'")
    close(at_80["estimate"], 10 * (1 - np.exp(-1)))


def test_life_expectancy_from_probabilities():
    table = st.LifeTable(pd.DataFrame({"age": [80, 85], "probability": [0.2, 0.5]}), kind="probabilities")
    close(table.life_expectancy([80, 85], tau=90), [5 * 0.9 + 5 * 0.6, 5 * 0.75])
    with pytest.warns(st.DataWarning, match="no years lived after it are counted"):
        close(table.life_expectancy(85, tau=95), 5 * 0.75)
