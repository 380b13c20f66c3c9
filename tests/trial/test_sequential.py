"""Sequential trials."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_dated_cohort, make_sequential_cohort
from tests.helpers import both_paths, close, quiet, reference, value

DATA = make_sequential_cohort(600, n_trials=3, n_periods=4, loss=0.02, random_state=0).data
DATED = make_dated_cohort(500, random_state=0).data
FORMULA = "age + frail + sick"


def by_hand(data, horizon=math.inf):
    trials = []
    for entry in data[data["eligible"] == 1].itertuples():
        rows = data[(data["id"] == entry.id) & data["start"].between(entry.start, entry.start + horizon - 1)]
        times = {name: rows[name] - entry.start for name in ("start", "stop")}
        trials.append(rows.assign(**times, trial=entry.start, sick_at_start=entry.sick, arm=entry.treatment))
    return pd.concat(trials, ignore_index=True)


@pytest.mark.parametrize("horizon", [None, 90])
def test_rows_equal_those_of_a_loop(horizon):
    data = DATA[DATA["id"] < 60]
    step = st.SequentialTrials(horizon=horizon, at_start="sick")
    expected = by_hand(data, horizon or math.inf)
    names = ["id", "trial", "start", "stop", "event", "treatment", "lost", "sick", "sick_at_start"]
    close(step.fit_transform(data.sample(frac=1, random_state=0))[names], expected[names])
    entries = expected.groupby(["trial", "id"]).agg({"arm": "first", "event": "max"}).groupby("trial")
    close(step.trials_, pd.concat([entries.size(), entries.sum()], axis=1))
    assert (step.n_people_, step.n_never_eligible_) == (60, 0)


def test_the_outcome_model_reads_each_trials_start_and_clusters_by_person():
    data = DATA[DATA["id"] < 250]
    outcome = st.PooledLogitHazard("sick + trial", time_formula="start")
    make_pipeline(st.SequentialTrials(), st.PropensityWeighter(None), outcome).fit(data)
    rows = by_hand(data)
    peer = smf.glm("event ~ arm + start + sick_at_start + trial", rows, family=sm.families.Binomial())
    peer = peer.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": rows["id"], "use_correction": False})
    close(outcome.coef_, peer.params)
    close(outcome.covariance_, peer.cov_params())


def test_dated_rows_washout_and_limits():
    rows = pd.DataFrame(
        {"id": 1, "start": [10, 40, 70], "stop": [40, 70, 200], "event": [0, 0, 1], "treatment": [0, 1, 0]}
    )

    def trials(**options):
        return st.SequentialTrials(None, period_length=30, **options).fit_transform(rows)

    assert trials(washout=math.inf)[["trial", "start", "stop", "event"]].to_numpy().tolist() == [
        [30, 0, 10, 0],
        [30, 10, 40, 0],
        [30, 40, 170, 1],
    ]
    assert trials(washout=50)["trial"].unique().tolist() == [30, 120, 150, 180]
    assert trials(washout=51, between=(31, None))["trial"].unique().tolist() == [150, 180]
    cut = trials(between=(90, 150), horizon=80)
    assert cut[["trial", "stop", "event"]].to_numpy().tolist() == [[90, 80, 0], [120, 80, 1], [150, 50, 1]]
    with pytest.warns(st.BiasWarning, match="1 person-trial begins in the middle of a treated row"):
        trials()


def test_a_change_of_unit_changes_nothing():
    def ratio(data, unit):
        steps = st.SequentialTrials(horizon=120 / unit), st.CloneCensorTransformer(grace_period=60 / unit)
        data = data.assign(start=data["start"] / unit + 2000, stop=data["stop"] / unit + 2000)
        return value(
            make_pipeline(*steps, st.IPCWeighter("sick"), st.PooledLogitHazard(df=1)).fit(data)[-1], "risk_ratio"
        )

    close(ratio(DATA, 365.25), ratio(DATA, 1))


def test_only_the_named_columns_are_copied():
    result = st.SequentialTrials(keep=["age"]).fit_transform(DATA)
    assert {"age", "lost", "cause"} <= set(result) and not {"sick", "eligible"} & set(result)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda rows: rows.assign(eligible=0), "Nobody is eligible"),
        ({}, lambda rows: rows.assign(eligible=2), "other than 0/1"),
        ({}, lambda rows: rows.assign(trial=2), "Name clash"),
        ({}, lambda rows: rows.assign(event=1), "after a terminal event"),
        ({}, lambda rows: rows[rows["start"] != 90], "a gap"),
        ({}, lambda rows: DATED.assign(eligible=1), "set period_length"),
        ({"between": 3}, lambda rows: rows, "first and last"),
        ({"keep": "agee"}, lambda rows: rows, "Did you mean 'age'"),
    ],
)
def test_refusals(options, change, message):
    with pytest.raises(ValueError, match=message):
        st.SequentialTrials(**options).fit(change(DATA))


def designs(**options):
    loss = {"loss_col": "lost", "loss_formula": "frail + sick"}
    outcome = st.PooledLogitHazard(**options)
    return {
        "intention_to_treat": [
            st.PropensityWeighter(FORMULA),
            st.IPCWeighter("frail + sick", loss_col="lost"),
            outcome,
        ],
        "per_protocol": [st.CloneCensorTransformer(grace_period=0), st.IPCWeighter(FORMULA, **loss), outcome],
    }


@pytest.mark.parametrize("estimand", ["intention_to_treat", "per_protocol"])
def test_weighted_risks_recover_the_truth(estimand):
    simulated = make_sequential_cohort(40_000, loss=0.02, random_state=1)
    steps = designs(time_basis="categorical")[estimand]
    model = make_pipeline(st.SequentialTrials(horizon=180), *steps).fit(simulated.data)[-1]
    risks = model.summary().query("measure == 'risk'")
    truth = simulated[estimand].iloc[-1].to_numpy()
    assert (np.abs(risks["estimate"] - truth) < 3 * risks["std_error"]).all()
    crude = make_pipeline(st.SequentialTrials(horizon=180), st.PropensityWeighter(None), steps[-1]).fit(simulated.data)
    assert abs(value(crude[-1], "risk", 1) - truth[1]) > 3 * risks["std_error"].iloc[1]


NEW_USERS = st.SequentialTrials(None, washout=math.inf, period_length=60, between=(0, 120), horizon=180)
STABILISED = [st.IPCWeighter(FORMULA, stabilize="sick", truncate=0.99), st.PooledLogitHazard("sick + trial", df=1)]


@pytest.mark.parametrize(
    ("data", "steps"),
    [
        *((DATA, [st.SequentialTrials(horizon=120), *steps]) for steps in designs(df=1).values()),
        (DATA, [st.SequentialTrials(horizon=120), st.CloneCensorTransformer(grace_period=60), *STABILISED]),
        (DATA, [st.SequentialTrials(), st.PropensityWeighter("sick"), st.StratifiedCox("arm", cluster="id")]),
        (DATA, [st.SequentialTrials(), st.PropensityWeighter("sick"), st.ExtendedKaplanMeier("arm", cluster="id")]),
        (
            DATED,
            [
                NEW_USERS,
                st.CloneCensorTransformer(grace_period=60, period_length=60),
                st.IPCWeighter("sick"),
                st.PooledLogitHazard(df=1),
            ],
        ),
        (DATED, [NEW_USERS, st.PropensityWeighter("sick"), st.PooledLogitHazard(df=1, period_length=60)]),
    ],
)
def test_people_are_drawn_on_both_paths(data, steps):
    boot = both_paths(make_pipeline(*steps), data, 3, times=[60, 120])
    assert len(boot.people_) == data["id"].nunique()


COUNTER = {"start_col": "period", "stop_col": None, "event_col": "outcome"}


@pytest.mark.parametrize("case", ["sequential_censored", "sequential_simulated_800"])
def test_rows_and_events_equal_trial_emulations(case):
    data, expected = reference(case)
    for fit in expected["fits"].values():
        spec = fit["spec"]
        horizon = spec["last_followup"] + 1 if "last_followup" in spec else None
        arms = (
            st.CloneCensorTransformer(grace_period=0)
            if spec["estimand"] == "per_protocol"
            else st.PropensityWeighter(None)
        )
        with quiet():
            rows = make_pipeline(
                st.SequentialTrials(between=spec.get("trials"), horizon=horizon, **COUNTER), arms
            ).fit_transform(data)
        by_arm = rows[rows["sample_weight"] > 0].groupby("arm", observed=True)
        assert by_arm.size().tolist() == fit["by_arm"]["rows"]
        assert by_arm["event"].sum().tolist() == fit["by_arm"]["events"]
        assert by_arm["start"].agg(lambda start: (start == 0).sum()).tolist() == fit["by_arm"]["person_trials"]


@pytest.mark.parametrize(
    ("case", "covariates", "time", "order"),
    [
        ("sequential_censored", "x1 + x2 + x3", "start", [0, 1, 4, 2, 3, 5]),
        (
            "sequential_simulated_800",
            "trial + I(trial**2) + male + age + severity",
            "start + I(start**2) + arm:start",
            [0, 1, 2, 3, 9, 4, 5, 6, 7, 8],
        ),
    ],
)
def test_the_unweighted_model_equals_trial_emulations(case, covariates, time, order):
    data, expected = reference(case)
    fit = expected["fits"]["itt_unweighted"]
    rows = make_pipeline(st.SequentialTrials(**COUNTER), st.PropensityWeighter(None)).fit_transform(data)
    with quiet(st.EmptyArmWarning):
        model = st.PooledLogitHazard(covariates, time_formula=time).fit(rows)
    close(model.curve_coef_, np.array(fit["coef"])[order])
    close(np.sqrt(np.diag(model.curve_covariance_)), np.array(fit["se_robust_hc0"])[order])
    close(model.curve_log_likelihood_, fit["loglik"])
    risks = fit["risk_all_trials"]
    close(model.risk_.iloc[: len(risks["arm0"])].T, [risks["arm0"], risks["arm1"]])


@pytest.mark.parametrize("formula", ["age + sick", "age + start", "sick_at_start"])
def test_weight_models_equal_statsmodels_on_every_copy_with_errors_by_person(formula):
    first = st.SequentialTrials(horizon=120, at_start="sick")
    clones = make_pipeline(first, st.CloneCensorTransformer(grace_period=0)).fit_transform(DATA)
    ours = st.IPCWeighter(formula).fit(clones).coefficients_.query("rule == 'start'")
    rows = clones.query("rule == 'start'").assign(stays=lambda rows: 1 - rows["deviated"])
    by_person = {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"], "use_correction": False}}
    peer = smf.glm(f"stays ~ {formula}", rows, family=sm.families.Binomial()).fit(tol=1e-13, **by_person)
    close(ours[["estimate", "std_error"]].T, [peer.params, peer.bse])


def test_the_model_of_treatment_has_errors_by_person():
    ours = make_pipeline(st.SequentialTrials(), st.PropensityWeighter("age + sick")).fit(DATA)[-1].coefficients_
    rows = DATA.query("eligible == 1")
    by_person = {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"], "use_correction": False}}
    peer = smf.glm("treatment ~ age + sick", rows, family=sm.families.Binomial()).fit(tol=1e-13, **by_person)
    close(ours[["estimate", "std_error"]].T, [peer.params, peer.bse])


@pytest.mark.parametrize("stabilize", [True, "age", "sick"])
def test_sharing_rows_among_trials_changes_no_weight(stabilize):
    clones = make_pipeline(st.SequentialTrials(horizon=120), st.CloneCensorTransformer(grace_period=0)).fit_transform(
        DATA
    )
    step = st.IPCWeighter(FORMULA, stabilize=stabilize)
    frozen = clones.groupby(["id", "trial"])["sick"].transform("first")
    apart = clones.assign(id=clones["id"] * 1000 + clones["trial"], first_sick=frozen).drop(columns="timelines_by")
    weights = step.fit_transform(clones)["sample_weight"]
    step.set_params(stabilize="first_sick" if stabilize == "sick" else stabilize)
    close(weights, step.fit_transform(apart)["sample_weight"])


@pytest.mark.parametrize(("decimals", "length"), [(4, 1 / 12), (15, None)])
def test_months_written_as_calendar_years(decimals, length):
    def fit(data, unit, **options):
        first = st.SequentialTrials(horizon=120 / unit, washout=math.inf, **options)
        return make_pipeline(first, st.PropensityWeighter("sick"), st.PooledLogitHazard(df=1)).fit(data)

    years = DATA.assign(**{name: (2005 + DATA[name] / 360).round(decimals) for name in ("start", "stop")})
    found, expected = fit(years, 360, period_length=length), fit(DATA, 1)
    close(found[0].trials_, expected[0].trials_)
    close(value(found[-1].summary([1 / 3]), "risk_ratio"), value(expected[-1], "risk_ratio"))


def test_a_loss_after_the_horizon_is_no_loss():
    data = DATED.assign(gone=DATED["id"].ne(DATED["id"].shift(-1)) * (1 - DATED["event"]))
    weighting = st.PropensityWeighter("sick", period_length=60), st.IPCWeighter("sick", loss_col="gone")
    for end_cols in (None, ["gone"]):
        first = clone(NEW_USERS).set_params(end_cols=end_cols)
        assert make_pipeline(first, *weighting).fit(data)[-1].censoring_["censored"].sum() == 0
    assert not first.fit_transform(data)["gone"].any()


@pytest.mark.parametrize(
    "model", [st.StratifiedCox("treatment"), st.PoissonRateRatio("treatment"), st.ExtendedKaplanMeier()]
)
def test_other_models_warn_of_copies_and_of_ignoring_the_arms(model):
    with pytest.warns(st.VarianceWarning, match="repeated trials"):
        make_pipeline(st.SequentialTrials(), model).fit(DATA)[-1].summary()
    with pytest.warns(st.BiasWarning, match="Name 'arm' in its place"):
        make_pipeline(st.SequentialTrials(), st.PropensityWeighter("sick"), model).fit(DATA)
