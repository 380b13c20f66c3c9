"""Trials in which the arm is the treatment at time zero."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

import skttemu as st
from skttemu.datasets import make_dated_cohort
from tests.helpers import both_paths, close, cohort, histories, quiet, value


def people(n=900, n_arms=2, seed=0):
    """A row per person. Drug k multiplies the rate by 1 / (1 + k), and the ill are treated and lost more."""
    rng = np.random.default_rng(seed)
    age, ill = rng.normal(size=n), rng.integers(0, 2, n)
    arm = (np.arange(n_arms) * (0.4 * age + ill - 0.6)[:, None] + rng.gumbel(size=(n, n_arms))).argmax(axis=1)
    death = np.ceil(rng.exponential(600 * (1 + arm) / (1 + 3 * ill)))
    loss = np.ceil(rng.exponential(1500 / (1 + 5 * ill)))
    stop = np.minimum(np.minimum(death, loss), 360)
    rows = pd.DataFrame({"id": np.arange(n), "age": age, "ill": ill, "treatment": arm, "stop": stop})
    return rows.assign(event=1 * (death == stop), lost=1 * ((loss == stop) & (death > stop) & (stop < 360)))


def true_risk(arm, share_ill=0.5):
    return 1 - (1 - share_ill) * np.exp(-0.6 / (1 + arm)) - share_ill * np.exp(-2.4 / (1 + arm))


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("population", ["everyone", "treated", "overlap"])
def test_weights_equal_those_from_statsmodels(n_arms, population):
    data = people(n_arms=n_arms)
    model = smf.mnlogit("treatment ~ age + ill", data).fit(disp=0, tol=1e-12)
    p = model.predict(data).to_numpy()
    tilt = {"everyone": 1, "treated": 1 - p[:, 0], "overlap": 1 / (1 / p).sum(axis=1)}[population]
    step = st.PropensityWeighter("age + ill", population=population)
    weighted = step.fit_transform(data)
    close(weighted["sample_weight"], tilt / p[data.index, data["treatment"]])
    close(step.propensity_, p)
    close(step.coefficients_["estimate"], model.params.to_numpy().T.ravel())
    close(step.coefficients_["std_error"], model.bse.to_numpy().T.ravel())
    close(step.score(data), model.llf / len(data))
    close(step.transform(data[:40])["sample_weight"], weighted["sample_weight"][:40])
    assert weighted["arm"].tolist() == data["treatment"].tolist()


def test_stabilising_truncation_and_the_tables():
    data = people()
    p, q = (smf.logit(f"treatment ~ {f}", data).fit(disp=0).predict(data) for f in ("age + ill", "ill"))
    weight = np.where(data["treatment"], q / p, (1 - q) / (1 - p))
    weight = np.minimum(weight, cap := np.quantile(weight, 0.9))
    step = st.PropensityWeighter("age + ill", stabilize="ill", truncate=0.9)
    weighted = step.fit_transform(data)
    close([*weighted["sample_weight"], step.cap_], [*weight, cap])
    arms = [rows for _, rows in data.assign(w=weight).groupby("treatment")]
    spread = np.sqrt(np.mean([rows["age"].var(ddof=0) for rows in arms]))
    before = np.diff([rows["age"].mean() for rows in arms])
    after = np.diff([np.average(rows["age"], weights=rows["w"]) for rows in arms])
    close(step.balance_[["smd_before", "smd_after"]].iloc[0], np.append(before, after) / spread)
    pd.testing.assert_frame_equal(step.balance(data), step.balance_)
    sizes = [[len(w), w.sum(), w.max(), w.sum() ** 2 / (w**2).sum()] for w in (rows["w"] for rows in arms)]
    close(step.weight_summary_.iloc[:, 2:], sizes)
    close(step.flow_, [[len(rows), rows["event"].sum(), (1 - rows["event"]).sum()] for rows in arms])
    close(step._totals["weighted_person_time"], [rows["w"] @ rows["stop"] for rows in arms])
    with pytest.warns(st.BiasWarning, match="stabilised on 'ill'"):
        st.PooledLogitHazard(period_length=90).fit(weighted)


def test_overlap_weights_balance_the_means_exactly():
    close(st.PropensityWeighter("age + ill", population="overlap").fit(people()).balance_["smd_after"], [0, 0], 1e-5)


def test_a_weight_counts_as_copies_of_the_person():
    data = people(300).assign(sample_weight=lambda rows: 1 + rows["id"] % 3)
    copies = data.loc[data.index.repeat(data["sample_weight"])].drop(columns=["id", "sample_weight"])
    steps = make_pipeline(
        st.PropensityWeighter("age", population="treated"), st.PooledLogitHazard("ill", period_length=90)
    )
    close(steps.fit(data)[-1].risk_.copy(), steps.fit(copies)[-1].risk_)


@pytest.mark.parametrize("model", [None, LogisticRegression(C=1e12, tol=1e-12)])
def test_cross_fitting_equals_scikit_learns(model):
    data = people(n_arms=3)
    folds = KFold(3, shuffle=True, random_state=1)
    peer = LogisticRegression(C=1e12, tol=1e-12)
    expected = cross_val_predict(peer, data[["age", "ill"]], data["treatment"], cv=folds, method="predict_proba")
    close(st.PropensityWeighter("age + ill", model=model, cv=folds).fit(data).propensity_, expected, 1e-4)


@pytest.mark.parametrize("population", ["everyone", "treated"])
def test_weights_for_treatment_and_loss_recover_the_truth(population):
    data = people(60_000)
    share_ill = data["ill"][(data["treatment"] == 1) | (population == "everyone")].mean()
    truth = [true_risk(arm, share_ill) for arm in (0, 1)]
    weighter = st.PropensityWeighter("age + ill", population=population, period_length=30)
    outcome = st.PooledLogitHazard(time_basis="categorical")
    risk = make_pipeline(weighter, st.IPCWeighter("ill", loss_col="lost"), outcome).fit(data)[-1].risk_.iloc[-1]
    assert np.abs(risk - truth).max() < 0.011  # three standard errors
    assert np.abs(make_pipeline(weighter, outcome).fit(data)[-1].risk_.iloc[-1] - truth).min() > 0.015
    standardised = make_pipeline(weighter, st.PooledLogitHazard("ill")).fit(data)[-1].risk_.iloc[-1]
    assert np.abs(standardised - truth).max() < 0.011


def test_standardising_is_over_the_overlap_population():
    data = people()
    steps = make_pipeline(
        st.PropensityWeighter("age", population="overlap"), st.PooledLogitHazard("ill", period_length=90)
    )
    p = steps.fit(data)[0].propensity_[1].to_numpy()
    close(steps[-1].risk_.iloc[-1, 1], np.average(steps[-1].predict(data.assign(arm=1)), weights=p * (1 - p)))


DATED = make_dated_cohort(700, random_state=0).data
PERIODS = cohort(700, loss=0.02, n_periods=5)
LOSS = st.IPCWeighter("ill", loss_col="lost", stabilize=True, truncate=0.98)


@pytest.mark.parametrize(
    ("data", "steps"),
    [
        (people(n_arms=3), [st.PropensityWeighter("age + ill", truncate=0.9, stabilize=True), st.PooledLogitHazard()]),
        (people().drop(columns="id"), [st.PropensityWeighter("age"), st.StratifiedCox("arm", cluster="id")]),
        (
            people(),
            [st.PropensityWeighter("age", population="overlap", period_length=60), LOSS, st.PooledLogitHazard("ill")],
        ),
        (people(), [st.PropensityWeighter("age", period_length=60, horizon=200), LOSS, st.ExtendedKaplanMeier("arm")]),
        (people(), [st.PooledLogitHazard("ill", arm_col="treatment", period_length=60)]),
        (DATED, [st.PropensityWeighter("frail + sick"), st.PooledLogitHazard(period_length=90, df=1)]),
        (
            PERIODS,
            [st.PropensityWeighter("age + sick"), st.IPCWeighter("sick", loss_col="lost"), st.PooledLogitHazard(df=1)],
        ),
        (PERIODS, [st.CloneCensorTransformer(grace_period=0), st.IPCWeighter("sick"), st.PooledLogitHazard(df=1)]),
        (
            DATED,
            [
                st.CloneCensorTransformer(grace_period=0, period_length=90),
                st.IPCWeighter("sick"),
                st.PooledLogitHazard(df=1),
            ],
        ),
    ],
)
def test_counts_give_what_resampled_rows_do(data, steps):
    both_paths(make_pipeline(*steps), data, 3, times=[90, 150])


def test_dated_rows_may_be_cut_by_either_step():
    early = make_pipeline(st.PropensityWeighter("frail", period_length=90), st.PooledLogitHazard(df=1)).fit(DATED)
    late = make_pipeline(st.PropensityWeighter("frail"), st.PooledLogitHazard(df=1, period_length=90))
    late.fit(DATED.sample(frac=1, random_state=0))
    close(late[-1].summary().iloc[:, 3:], early[-1].summary().iloc[:, 3:])


def test_labels_and_a_saved_table(tmp_path):
    data = people(n_arms=3)
    data["treatment"] = pd.Categorical.from_codes(data["treatment"] - 1, ["z", "a"])
    step = st.PropensityWeighter("age")
    step.fit_transform(data).to_csv(tmp_path / "weighted.csv", index=False)
    assert step.arms_ == [0, "z", "a"]
    assert st.PooledLogitHazard().fit(pd.read_csv(tmp_path / "weighted.csv")).risk_.columns.tolist() == ["0", "z", "a"]
    assert step.fit(data.dropna()).arms_ == ["z", "a"]


@pytest.mark.parametrize(
    ("steps", "change", "message"),
    [
        ([st.PropensityWeighter("age")], {"treatment": 0}, "nothing to compare"),
        ([st.PropensityWeighter("age")], {"id": 1}, "same start"),
        ([st.PropensityWeighter("age")], {"age": np.nan}, "missing value"),
        ([st.PropensityWeighter("age")], {"arm": 1}, "Name clash"),
        ([st.PropensityWeighter("event")], {}, "not known before"),
        ([st.PropensityWeighter("age", horizon=9)], {}, "needs period_length"),
        ([st.PropensityWeighter("age", population="att")], {}, "population"),
        ([st.PropensityWeighter("age", model=DecisionTreeClassifier(), cv=2)], {}, "probability zero"),
        ([st.PropensityWeighter("age"), st.IPCWeighter("ill", loss_col="lost")], {}, "a period_length"),
    ],
)
def test_refusals(steps, change, message):
    with pytest.raises(ValueError, match=message):
        make_pipeline(*steps).fit(people().assign(**change))


def test_people_who_are_never_treated_are_warned_of():
    data = people().assign(treatment=lambda rows: rows["treatment"] * rows["ill"])
    with quiet(st.SeparationWarning):
        with pytest.warns(st.PositivityWarning, match="next to no chance of the treatment 1"):
            st.PropensityWeighter("ill").fit(data)
        st.PropensityWeighter("ill", population="treated").fit(data)


@pytest.mark.parametrize("order", ["deviation_first", "event_first"])
def test_no_grace_between_two_drugs(order):
    rows = histories(a="AAB", b="B+", c=".A", d="AA.+")
    arms = {"A": st.Initiate("A"), "B": st.Initiate("B")}
    clones = st.CloneCensorTransformer(arms, grace_period=0, order=order).fit_transform(rows)
    at_risk = clones[clones["sample_weight"] > 0].groupby(["arm", "id"], observed=True)
    last = 60 if order == "deviation_first" else 90
    assert at_risk["stop"].max().to_dict() == {("A", "a"): last, ("A", "d"): last, ("B", "b"): 30}
    assert clones["event"].sum() == 1 + (order == "event_first")
    assert clones.query("start == 0")["rule"].eq("time zero").all()


@pytest.mark.parametrize("options", [{"order": "deviation_first"}, {"order": "event_first"}, {"period_length": 30}])
def test_no_grace_without_later_rules_is_the_propensity_trial(options):
    data = cohort(1500, n_periods=4)
    cloning = st.CloneCensorTransformer({0: st.Defer(), 1: st.Initiate()}, grace_period=0, sustained=False, **options)
    cloned = make_pipeline(cloning, st.IPCWeighter("age + sick"), st.PooledLogitHazard(df=1)).fit(data)
    weighted = make_pipeline(st.PropensityWeighter("age + sick"), st.PooledLogitHazard(df=1)).fit(data)
    close(cloned[-1].summary().iloc[:, 3:], weighted[-1].summary().iloc[:, 3:])
    close(cloned[1].coefficients_["estimate"].tail(3), weighted[0].coefficients_["estimate"])


def test_a_formula_of_time_equals_statsmodels():
    data = cohort(1500, n_periods=6).assign(arm=lambda rows: rows["frail"])
    model = st.PooledLogitHazard("age", time_formula="start + I(start**2) + arm:start").fit(data)
    for ours, terms in ((model.curve_coef_, " + arm:start"), (model.coef_, "")):
        peer = smf.glm(f"event ~ arm + start + I(start**2){terms} + age", data, family=sm.families.Binomial())
        close(ours, peer.fit(tol=1e-13).params)
    close(value(model, "hazard_ratio"), np.exp(model.coef_.iloc[1]))


def test_nhefs_as_in_what_if():
    data = pytest.importorskip("causaldata").nhefs.load_pandas().data
    month = np.where(data["death"] == 1, (data["yrdth"] - 83) * 12 + data["modth"], 120)
    data = data.assign(stop=month, event=data["death"], treatment=data["qsmk"].astype(int))
    squared = " + ".join(f"{x} + I({x}**2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71"))
    formula = f"sex + race + C(education) + C(exercise) + C(active) + {squared}"
    outcome = st.PooledLogitHazard(period_length=1, time_formula="arm * (start + I(start**2))")
    trial = make_pipeline(st.PropensityWeighter(formula, stabilize=True), outcome).fit(data)
    assert (100 - 100 * trial[-1].risk_.loc[120]).round(1).tolist() == [80.5, 80.7]


def test_the_outcome_model_reads_covariates_at_time_zero():
    steps = make_pipeline(st.PropensityWeighter(None), st.PooledLogitHazard("sick", df=1))
    frozen = PERIODS.assign(sick=PERIODS.groupby("id")["sick"].transform("first"))
    close(steps.fit(PERIODS.sample(frac=1, random_state=0))[-1].risk_.copy(), steps.fit(frozen)[-1].risk_)
