import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import skttemu as st
from skttemu.datasets import make_dated_cohort, make_trial_cohort
from tests.helpers import FORMULA, close, cohort, histories, quiet, shared_tool, value

DATA = cohort(4000, n_periods=4, loss=0.03)
NO_GRACE = st.CloneCensorTransformer(grace_period=0)


def fit(data, cloning=NO_GRACE, formula="frail", **options):
    return make_pipeline(cloning, st.DoublyRobustRisk(formula, **options)).fit(data)[-1]


def test_it_equals_regressions_written_out_by_hand():
    rows = NO_GRACE.fit_transform(DATA).query("arm == 'never'").assign(stays=lambda d: 1 - d["deviated"])
    rows["kept"] = 1 - rows["lost"]

    def logistic(outcome, train, new, **options):
        model = smf.glm(f"{outcome} ~ age + sick", train, family=sm.families.Binomial(), **options)
        return model.fit(tol=1e-13).predict(new)

    first, later_rows = rows.query("start == 0"), rows.query("start > 0")
    rows["weight"] = 1 / pd.concat([logistic("stays", part, part) for part in (first, later_rows)])
    rows["adherence"] = rows.groupby("id")["weight"].cumprod()
    survivors = rows.query("stays == 1 and event == 0")
    rows["p_kept"] = logistic("kept", survivors, rows, var_weights=survivors["adherence"])
    rows["weight"] = rows["adherence"] / rows.groupby("id")["p_kept"].cumprod() * rows["p_kept"]

    for targeted in (False, True):
        later = rows.groupby("id")["event"].max().astype(float)
        influence = 0 * later
        for start in (90, 60, 30, 0):
            now = rows[rows["start"] == start].set_index("id")
            alive = now.query("stays == 1 and event == 0")
            steps = [(alive, alive["kept"] == 1, alive["weight"] / alive["p_kept"])] * (start < 90)
            for at_risk, passes, weight in [*steps, (now, now["stays"] == 1, now["weight"])]:
                train = at_risk[passes].assign(z=later)
                fitted = logistic("z", train, at_risk)
                if targeted:
                    options = {"offset": logit(fitted[passes]), "var_weights": weight[passes]}
                    shift = smf.glm("z ~ 1", train, family=sm.families.Binomial(), **options).fit(tol=1e-13).params
                    fitted = expit(logit(fitted) + shift.item())
                    influence = influence.add(weight[passes] * (train["z"] - fitted[passes]), fill_value=0)
                later.loc[at_risk.index] = fitted
        weighter = st.IPCWeighter("age + sick", loss_col="lost") if targeted else None
        model = fit(DATA, formula="age + sick", weighter=weighter)
        close(value(model, "risk", "never"), later.mean())
    close(value(model, "risk", "never", "std_error"), np.linalg.norm(influence + later - later.mean()) / len(later))


def stratified_kaplan_meier(clones):
    """Standardised over frailty, with Greenwood's variance and that of the strata's shares."""
    share = clones.query("start == 0")["frail"].value_counts(normalize=True)
    cells = clones[clones["sample_weight"] > 0].groupby(["frail", "start"])["event"].agg(["sum", "size"])
    survival = (1 - cells["sum"] / cells["size"]).groupby("frail").prod()
    greenwood = survival**2 * (cells["sum"] / cells["size"] / (cells["size"] - cells["sum"])).groupby("frail").sum()
    mean = share @ survival
    return 1 - mean, np.sqrt(share**2 @ greenwood + share @ (survival - mean) ** 2 / clones["id"].nunique())


@pytest.mark.parametrize("order", ["deviation_first", "event_first"])
@pytest.mark.parametrize("model", [None, DecisionTreeRegressor(), LogisticRegression(C=1e12, tol=1e-12)])
def test_saturated_models_give_the_stratified_kaplan_meier(order, model):
    cloning = st.CloneCensorTransformer(grace_period=0, order=order)
    risk, error = stratified_kaplan_meier(cloning.fit_transform(DATA).query("arm == 'never'"))
    close(value(fit(DATA, cloning, model=model), "risk", "never"), risk, 1e-5)
    fitted = fit(DATA, cloning, model=model, weighter=st.IPCWeighter("C(start) * frail", loss_col="lost"))
    close(fitted.summary().iloc[0][["estimate", "std_error"]], [risk, error], 1e-5)


def test_contrasts_and_curves_without_censoring_are_those_of_two_shares():
    data = cohort(3000, n_periods=3).assign(treatment=lambda rows: rows["id"] % 2)
    model = fit(data, formula="1", weighter=st.IPCWeighter("1"), cause="external", competing="total")
    died = (data["cause"] == "external").groupby([data["stop"], data["treatment"]]).sum().unstack().cumsum()
    close(model.risk_, died / 1500)
    (r0, r1), table = died.loc[60] / 1500, model.summary([70])
    v0, v1 = r0 * (1 - r0) / 1500, r1 * (1 - r1) / 1500
    close(table["estimate"], [r0, r1, r1 - r0, r1 / r0])
    close(table["std_error"] ** 2, [v0, v1, v0 + v1, v0 / r0**2 + v1 / r1**2])
    assert model.summary([10])["estimate"].iloc[0] == 0


def test_other_causes_may_censor():
    steps = st.CloneCensorTransformer(grace_period=0), st.PooledLogitHazard(cause="external", time_basis="categorical")
    expected = make_pipeline(*steps).fit(DATA)[-1].risk_
    close(fit(DATA, formula="1", cause="external").risk_, expected, 1e-5)
    close(fit(DATA, formula="1", cause="external", weighter=st.IPCWeighter("1")).risk_, expected, 1e-5)


def check_four_combinations(data, right, wrong, truth):
    def error(regression, weights):
        weighter = st.IPCWeighter(weights, loss_col="lost")
        with quiet():
            model = fit(data, st.CloneCensorTransformer({"never": st.Never()}), regression, weighter=weighter)
        return value(model, "risk") - truth, value(model, "risk", column="std_error")

    bias, std_error = error(right, right)
    assert max(abs(bias), abs(error(right, wrong)[0]), abs(error(wrong, right)[0])) < 2.5 * std_error
    assert error(wrong, wrong)[0] < -3 * std_error


@pytest.mark.slow
def test_either_part_may_be_wrong():
    world = make_trial_cohort(100_000, n_periods=6, loss=0.03, random_state=0)
    check_four_combinations(world.data, "age + frail + sick", "age + frail", world.risk["never"].iloc[-1])


@pytest.mark.slow
def test_either_part_may_be_wrong_on_the_shared_cohort():
    tool = shared_tool("truth_cohort")
    check_four_combinations(
        tool.simulate(100_000), "frail + sick + prev", "frail + prev", tool.true_risk("never")["all"]
    )


@pytest.mark.parametrize("timing", ["natural", "uniform"])
@pytest.mark.slow
def test_dated_rows_are_right_when_the_weights_are(timing):
    world = make_dated_cohort(30_000, random_state=0)
    # The study ends early for half of the people, some as a period ends and some within one.
    end = np.array([360, 360, 120, 205])[world.data["id"] % 4]
    data = world.data.assign(event=world.data["event"] * (world.data["stop"] <= end))
    data = data.assign(stop=np.minimum(data["stop"], end)).query("stop > start")
    arms = {"never": st.Never(), "initiate": st.Initiate(timing=timing)}
    cloning = st.CloneCensorTransformer(arms, grace_period=90, period_length=30)
    with quiet(st.PositivityWarning):
        risks = fit(data, cloning, "1", weighter=st.IPCWeighter("frail * sick")).summary().iloc[:2]
        weighted = make_pipeline(
            cloning, st.IPCWeighter("frail * sick"), st.PooledLogitHazard(time_basis="categorical")
        )
        weighted.fit(data)
    truth = world.risk.loc[360, ["never", "initiate" if timing == "natural" else "uniform"]].to_numpy()
    assert (np.abs(risks["estimate"] - truth) < 3 * risks["std_error"]).all()
    assert np.abs(risks["estimate"] - weighted[-1].risk_.iloc[-1].to_numpy()).max() < 0.002
    close(risks["std_error"], weighted[-1].summary().query("measure == 'risk'")["std_error"], 0.05)


def test_uniform_timing_on_periods_follows_the_weights():
    cloning = st.CloneCensorTransformer({"never": st.Never(), "start": st.Initiate(timing="uniform")}, grace_period=90)
    data = cohort(20_000, n_periods=5)
    weighted = make_pipeline(cloning, st.IPCWeighter(FORMULA), st.PooledLogitHazard(time_basis="categorical")).fit(data)
    model = fit(data, cloning, FORMULA, weighter=st.IPCWeighter(FORMULA))
    assert np.abs(model.risk_ - weighted[-1].risk_).max().max() < 0.002


def test_cross_fitting_keeps_a_model_from_recalling_its_own_people():
    data = DATA.assign(noise=np.random.default_rng(0).normal(size=4000)[DATA["id"]])
    options = {"model": DecisionTreeRegressor(random_state=0), "weighter": st.IPCWeighter("sick", loss_col="lost")}
    recalled, crossed = (fit(data, formula="noise", cv=cv, **options) for cv in (None, 2))
    assert crossed.weighter_.cv == 2
    assert value(crossed, "risk", "initiate", "std_error") > 2 * value(recalled, "risk", "initiate", "std_error")
    assert crossed.risk_.stack().between(0, 1).all()


def test_a_weight_counts_as_copies_of_the_person():
    data = DATA.assign(sample_weight=1 + DATA["id"] % 2)
    copies = pd.concat([DATA, DATA.query("id % 2 == 1").assign(id=lambda rows: -rows["id"])])
    weighter = st.IPCWeighter("sick", loss_col="lost")
    close(fit(data, weighter=weighter).risk_, fit(copies, weighter=weighter).risk_)


def test_the_bootstrap_plots_and_report_take_it():
    steps = make_pipeline(NO_GRACE, st.DoublyRobustRisk("sick", weighter=st.IPCWeighter("sick")))
    boot = st.Bootstrap(steps, n_resamples=3, random_state=0).fit(DATA)
    assert boot.replicates_.notna().all().all()
    report = st.TrialReport(boot)
    assert "weighted residuals" in report.to_html()
    assert {"balance", "weights", "curves"} <= set(report.tables)
    assert "the g-formula" in st.TrialReport(steps.set_params(doublyrobustrisk__weighter=None).fit(DATA)).to_html()


def test_risks_after_an_arm_is_emptied_are_unknown():
    with pytest.warns(st.PositivityWarning, match="'initiate'.*ends at 60"):
        model = fit(histories(a="A..", b="...", c="..+", d="A+"), formula="1")
    close(model.risk_, [[0, 0.5], [0.5, np.nan], [0.5, np.nan]])


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([st.DoublyRobustRisk("sick")], "Put CloneCensorTransformer"),
        ([NO_GRACE, st.IPCWeighter("sick"), st.DoublyRobustRisk("sick")], "weighted already"),
        ([NO_GRACE, st.DoublyRobustRisk("treatment")], "decided in the period"),
        ([NO_GRACE, st.DoublyRobustRisk("sick", model=KNeighborsClassifier())], "Use a regressor"),
        ([NO_GRACE, st.DoublyRobustRisk("sick", cause="natrual")], "natrual"),
        ([st.CloneCensorTransformer(grace_period=0, period_length=30), st.DoublyRobustRisk("sick")], "Set weighter="),
    ],
)
def test_refusals(steps, message):
    with pytest.raises(ValueError, match=message):
        make_pipeline(*steps).fit(DATA)


def test_the_errors_of_contrasts_allow_for_shared_events():
    """Nobody is treated within the horizon, so the two arms are the same people, and their contrasts have no error."""
    cloning = st.CloneCensorTransformer({"a": st.Never(), "b": st.Defer()}, grace_period=60)
    with quiet():
        table = fit(DATA.assign(treatment=0), cloning, weighter=st.IPCWeighter("1")).summary()
    assert (table["std_error"][:2] > 0.004).all() and (table["std_error"][2:] < 1e-6).all()


@pytest.mark.parametrize("dated", [False, True])
def test_weights_for_loss_are_truncated_too(dated):
    """Half of the frail are lost after the first period. Weights capped at 1 leave the risk of those who stay."""
    k = np.arange(400)
    first = pd.DataFrame({"id": k, "frail": 1 * (k < 200), "start": 0, "stop": 30, "event": 0, "lost": 1 * (k < 100)})
    second = first[100:].assign(
        start=30, stop=60, lost=0, event=lambda rows: 1 * (rows["id"] % (10 - 8 * rows["frail"]) == 0)
    )
    rows = pd.concat([first, second]).assign(treatment=0)
    cloning = st.CloneCensorTransformer({"never": st.Never()}, grace_period=0, period_length=30 if dated else None)
    with quiet():
        whole, capped = (
            fit(
                rows,
                cloning,
                "1",
                weighter=st.IPCWeighter("frail" if dated else "frail * start", loss_col="lost", truncate=cap),
            )
            for cap in (None, 0.6)
        )
    close([value(whole, "risk"), value(capped, "risk")], [(0.5 + 0.1) / 2, 70 / 300], 1e-5)


@pytest.mark.parametrize("dated", [False, True])
def test_a_cap_concerns_the_censoring_weights_and_not_the_users_own(dated):
    cloning = st.CloneCensorTransformer(grace_period=0, period_length=30 if dated else None)
    copies = np.where(DATA["id"] % 3, 1, 4)
    repeated = pd.concat([DATA.assign(id=DATA["id"] * 4 + k)[copies > k] for k in range(4)], ignore_index=True)
    weighter = st.IPCWeighter("frail + sick", loss_col="lost", truncate=0.7)
    with quiet():
        weighted = fit(DATA.assign(sample_weight=copies), cloning, "age + sick", weighter=weighter).summary()
        plain = fit(repeated, cloning, "age + sick", weighter=weighter).summary()
    close(weighted["estimate"], plain["estimate"])


def test_targeting_reaches_an_outcome_that_everyone_with_weight_shares():
    from skttemu.trial.outcome.doubly_robust._backward import _targeted

    for outcome in (0.0, 1.0):
        close(_targeted(np.array([0.2, 0.6]), np.full(2, outcome), np.ones(2)), [outcome] * 2)
