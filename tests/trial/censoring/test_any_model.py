import numpy as np
import pandas as pd
import pytest
import sklearn
from lifelines import CoxPHFitter, KaplanMeierFitter, WeibullAFTFitter
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit, StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import skttemu as st
from skttemu.datasets import make_trial_cohort
from tests.helpers import FORMULA, close, cohort, quiet, trial, value

DATA = cohort(3000)
CLONES = st.CloneCensorTransformer(grace_period=90).fit_transform(DATA)


def exact_logistic():
    return LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)


def weights(clones=CLONES, formula=FORMULA, **options):
    return st.IPCWeighter(formula, **options).fit_transform(clones)["sample_weight"]


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", ["bare", "pipeline", "search"])
def test_an_unpenalised_classifier_gives_the_default_weights(form, weighted, routing):
    data = DATA.assign(sample_weight=1.0 + weighted * (DATA["id"] % 3))
    clones = st.CloneCensorTransformer(grace_period=90).fit_transform(data)
    with sklearn.config_context(enable_metadata_routing=routing):
        model, scaler = exact_logistic(), StandardScaler()
        if routing:
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
            scaler.set_fit_request(sample_weight=False)
        model = model if form == "bare" else make_pipeline(scaler, model)
        if form == "search":
            scoring = get_scorer("neg_log_loss").set_score_request(sample_weight=True) if routing else None
            model = GridSearchCV(model, {"logisticregression__max_iter": [50, 60]}, cv=GroupKFold(2), scoring=scoring)
        close(weights(clones, "age + frail + sick", model=model), weights(clones, "age + frail + sick"), 1e-5)


class Remembering(ClassifierMixin, BaseEstimator):
    """Says 0.5 for the people it was trained on, and 0.8 for others."""

    def fit(self, X, y):
        self.seen_, self.classes_ = set(X["who"]), np.array([0, 1])
        return self

    def predict_proba(self, X):
        stay = np.where(X["who"].isin(self.seen_), 0.5, 0.8)
        return np.c_[1 - stay, stay]


@pytest.mark.parametrize(("cv", "expected"), [(None, 2), (3, 1.25), (GroupKFold(3), 1.25)])
def test_cross_fitting_never_shows_a_model_the_person_or_their_bootstrap_copy(cv, expected):
    def largest_first_weight(fitted):
        return fitted[1].weight_summary_["largest"].iloc[0]

    steps = trial({"horizon": 120}, {"formula": "who", "model": Remembering(), "cv": cv}, {"df": 1})
    boot = st.Bootstrap(steps, n_resamples=3, statistic=largest_first_weight, random_state=0)
    with quiet(st.BiasWarning):  # this model is wrong on purpose
        boot.fit(DATA.assign(who=DATA["id"], id="p" + DATA["id"].astype(str)))
    close([largest_first_weight(boot.estimator_), *boot.replicates_.to_numpy().ravel()], [expected] * 4)


def test_cross_fitted_weights_ignore_row_order_and_repeat_in_transform():
    step = st.IPCWeighter(FORMULA, cv=4)
    first = step.fit_transform(CLONES)["sample_weight"]
    close(step.transform(CLONES)["sample_weight"], first)
    close(weights(CLONES.sample(frac=1, random_state=0), cv=4).sort_index(), first)
    assert 0 < np.abs(first - weights()).mean() < 0.1


@pytest.mark.slow
def test_boosted_weights_remove_the_bias_of_a_linear_model():
    world = make_trial_cohort(60_000, nonlinear=True, random_state=0)
    boosted = HistGradientBoostingClassifier(max_depth=3, max_iter=60, learning_rate=0.2, random_state=0)
    errors = []
    for options in ({}, {"model": boosted, "cv": 2}):
        with quiet(st.PositivityWarning):
            model = trial(weights=options).fit(world.data)[-1]
        errors.append(
            (value(model, "risk", "never") - world.truth["risk", "never"]) / value(model, "risk", "never", "std_error")
        )
    assert abs(errors[0]) > 4 and abs(errors[1]) < 2


def starters(n=20_000):
    """Only baseline `x` drives starting, with proportional hazards; also each row's true weight under Never."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, n)
    rate = 0.1 * 3.0**x
    rows = pd.DataFrame({"id": np.repeat(np.arange(n), 4), "start": np.tile(np.arange(4), n), "x": np.repeat(x, 4)})
    rows = rows.assign(stop=rows["start"] + 1, event=0)
    rows["treatment"] = (rng.exponential(1 / rate)[rows["id"]] < rows["stop"]).astype(int)
    clones = st.CloneCensorTransformer({"never": st.Never()}).fit_transform(rows)
    return clones, np.exp(rate[clones["id"]] * clones["stop"]) * ~clones["deviated"]


def survival_models():
    from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    yield from (st.StratifiedCox(), CoxPHFitter(), WeibullAFTFitter(), CoxPHSurvivalAnalysis(ties="efron"))
    yield make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(ties="efron"))
    yield GridSearchCV(CoxPHSurvivalAnalysis(ties="efron"), {"alpha": [0.0, 0.1]}, cv=2)
    yield RandomSurvivalForest(10, random_state=0)
    yield GradientBoostingSurvivalAnalysis(n_estimators=20, learning_rate=1.0, random_state=0)


@pytest.mark.parametrize("cv", [None, 2])
@pytest.mark.slow
def test_survival_models_find_the_true_weights(cv):
    clones, true = starters(3000)
    for model in survival_models():
        np.testing.assert_allclose(weights(clones, "x", model=model, cv=cv), true, rtol=0.15, err_msg=str(model))


@pytest.mark.parametrize("model", [CoxPHFitter(), WeibullAFTFitter(), st.StratifiedCox("age + frail")])
@pytest.mark.slow
def test_survival_models_under_the_bootstrap_and_in_a_report(model):
    data = DATA[DATA["id"] < 800].assign(sample_weight=0.5 + DATA["id"] % 2)
    steps = trial(weights={"formula": "age + C(frail)", "model": model, "risk_set": "pooled"})
    with quiet():
        boot = st.Bootstrap(steps, n_resamples=2, random_state=0).fit(data)
    assert boot.n_failed_ == 0 and value(boot, "hazard_ratio", column="std_error") > 0
    assert type(model).__name__ in st.TrialReport(boot).tables["protocol"].to_csv()


def test_a_stratified_lifelines_model_keeps_people_apart():
    options = {"formula": "age + frail", "model": CoxPHFitter(strata=["frail"])}
    close(weights(**options), weights(CLONES.assign(id=CLONES["id"] + 10**6 * CLONES["frail"]), **options), 1e-4)


def test_no_covariates_and_a_search_inside_a_pipeline():
    close(weights(formula="1", model=KNeighborsClassifier()), weights(formula="1"))
    search = GridSearchCV(exact_logistic(), {"max_iter": [50]}, cv=GroupKFold(2))
    close(weights(formula="age", model=make_pipeline(StandardScaler(), search)), weights(formula="age"), 1e-5)


def test_a_cluster_bootstrap_keeps_covariates_and_folds():
    data = DATA.assign(clinic=DATA["age"] // 6, copy=DATA["age"] // 6)
    steps = trial(weights={"formula": "clinic + frail + sick", "cv": 2})
    with quiet():
        by_own, by_copy = (
            st.Bootstrap(steps, n_resamples=3, id_col=name, random_state=0).fit(data) for name in ("clinic", "copy")
        )
    assert by_own.n_failed_ == 0
    close(by_own.replicates_, by_copy.replicates_)


def test_cox_weights_follow_time_varying_covariates():
    world = make_trial_cohort(60_000, random_state=0)
    with quiet(st.PositivityWarning):
        model = trial(weights={"model": st.StratifiedCox()}).fit(world.data)[-1]
    for arm in ("never", "initiate"):
        assert abs(value(model, "risk", arm) - world.truth["risk", arm]) < 3 * value(model, "risk", arm, "std_error")


def test_the_score_is_the_held_out_log_likelihood_and_tunes_the_model():
    train, test = CLONES[CLONES["id"] % 2 == 0], CLONES[CLONES["id"] % 2 == 1]
    terms = []
    for (arm, rule), rows in test[test["rule"] != ""].groupby(["arm", "rule"], observed=True):
        known = train[(train["arm"] == arm) & (train["rule"] == rule)]
        chance = exact_logistic().fit(known[["age", "sick"]], known["deviated"]).predict_proba(rows[["age", "sick"]])
        terms += list(np.log(chance[np.arange(len(rows)), rows["deviated"] * 1]))
    close(st.IPCWeighter("age + sick").fit(train).score(test), np.mean(terms))
    steps = trial(weights={"model": LogisticRegression(max_iter=500)})[:2]
    search = GridSearchCV(steps, {"ipcweighter__model__C": [1e-6, 1.0]}, cv=GroupKFold(3), error_score="raise")
    with quiet(st.PositivityWarning):
        assert search.fit(DATA, groups=DATA["id"]).best_params_ == {"ipcweighter__model__C": 1.0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": LinearSVC()}, "LinearSVC gives no probabilities"),
        ({"model": LogisticRegression}, "instance"),
        ({"cv": ShuffleSplit(2, random_state=0)}, "every person exactly once"),
        ({"cv": 1}, "at least 2"),
        ({"cv": StratifiedKFold(2)}, "no one class"),
        ({"model": st.StratifiedCox(strata="frail")}, "cannot have strata"),
        ({"model": st.StratifiedCox("treatment")}, "'treatment' is decided in the period"),
        ({"model": KNeighborsClassifier(1), "cv": 2}, "probability zero of staying"),
    ],
)
def test_bad_models(options, message):
    with pytest.raises(ValueError, match=message):
        weights(**options)


def test_exported_rows_give_our_answers_in_other_libraries():
    from sksurv.nonparametric import kaplan_meier_estimator

    table = st.IPCWeighter(FORMULA).fit_transform(CLONES)
    X, y, weight = st.to_xy(table, "arm", cause="external")
    rows = X.assign(stop=X["start"] + y["time"], event=y["event"], weight=weight, id=table.loc[X.index, "id"])
    ours = st.StratifiedCox("arm", cause="external", cluster="id").fit(table).coef_
    with quiet(Warning):
        theirs = CoxPHFitter().fit(rows.drop(columns="id"), "stop", "event", entry_col="start", weights_col="weight")
        never = rows[X.iloc[:, 0] == 0]
        curve = KaplanMeierFitter().fit(never["stop"], never["event"], entry=never["start"], weights=never["weight"])
    close(theirs.params_, ours, 1e-3)
    assert 0.7 < curve.survival_function_.iloc[-1, 0] < 1

    X, y, weight = st.to_xy(table, "arm", target="binary")
    slope = exact_logistic().fit(X, y, sample_weight=weight).coef_[0, 0]
    close(np.exp(slope), value(st.PooledLogitHazard(df=1).fit(table), "hazard_ratio"))
    X, y, _ = st.to_xy(DATA, [])
    survival = kaplan_meier_estimator(y["event"], X["start"] + y["time"], X["start"])[1][-1]
    close(survival, st.ExtendedKaplanMeier(None).fit(DATA).survival_.iloc[-1, 0])


def logit():
    return LogisticRegression(C=1e4, max_iter=500)


@pytest.mark.parametrize(
    "model",
    [
        LogisticRegressionCV(Cs=[1e4], cv=GroupKFold(2), max_iter=500),
        GridSearchCV(make_pipeline(StandardScaler(), logit()), {"logisticregression__C": [1e4]}, cv=GroupKFold(2)),
        VotingClassifier([("a", logit()), ("b", logit())], voting="soft"),
        StackingClassifier([("a", logit())], cv=GroupKFold(2)),
        CalibratedClassifierCV(logit(), cv=2),
    ],
)
@pytest.mark.parametrize("period_length", [None, 30])
def test_searches_and_ensembles_take_the_weights(model, period_length):
    # Those who never start count three times, so a model that ignored the weights would be far off.
    data = DATA.assign(sample_weight=1 + 2 * (DATA.groupby("id")["treatment"].transform("max") == 0))
    cloning = st.CloneCensorTransformer({"never": st.Never()}, horizon=120, period_length=period_length)
    clones = cloning.fit_transform(data)
    with quiet(), quiet(FutureWarning), quiet(UserWarning):
        ours, usual = (
            st.IPCWeighter("frail + sick", model=each).fit(clones).weight_summary_["sum"] for each in (model, None)
        )
    np.testing.assert_allclose(ours, usual, rtol=0.015)


def test_an_ensemble_names_the_member_that_takes_no_weights():
    model = VotingClassifier([("a", logit()), ("b", KNeighborsClassifier())], voting="soft")
    clones = st.CloneCensorTransformer(grace_period=90).fit_transform(DATA.assign(sample_weight=1 + DATA["id"] % 2))
    with pytest.raises(ValueError, match="KNeighborsClassifier.fit takes no sample_weight"):
        st.IPCWeighter("frail", model=model).fit(clones)


def test_lifelines_before_its_first_time():
    ids, start = np.repeat(np.arange(600), 4), np.tile(np.arange(4), 600)
    begins = 1 + np.random.default_rng(0).geometric(0.1 + 0.2 * (np.arange(600) % 2))
    rows = pd.DataFrame({"id": ids, "start": start, "stop": start + 1, "event": 0, "x": ids % 2})
    clones = st.CloneCensorTransformer({"never": st.Never()}).fit_transform(rows.assign(treatment=begins[ids] <= start))
    np.testing.assert_allclose(
        st.IPCWeighter("x", model=CoxPHFitter()).fit(clones).weight_summary_["sum"], 600, rtol=0.01
    )
