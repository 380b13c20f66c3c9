"""Each warning of a trial that offers a remedy: following it ends the warning, and gets closer to the truth."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import AdaBoostClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import skttemu as st
import skttemu.datasets
from skttemu._common.exceptions import collect_warnings
from tests.helpers import example, quiet, value
from tests.trial import null_world
from tests.trial.null_world import dated, periods, true_risk

FORMULA = "C(severity)"
ORDINARY = [0.05, 0.12, 0.25]
ONLY_NEVER = {"never": st.Never()}
UNIFORM = {"never": st.Never(), "initiate": st.Initiate(timing="uniform")}


def trial(**settings):
    steps = [("clone", st.CloneCensorTransformer(grace_period=60)), ("weights", st.IPCWeighter(FORMULA))]
    return Pipeline([*steps, ("outcome", st.PooledLogitHazard(time_basis="categorical"))]).set_params(**settings)


dated_trial = partial(trial, clone__period_length=30, clone__treatment_start_col="began")


def baseline(**settings):
    steps = [("weights", st.PropensityWeighter(FORMULA)), ("outcome", st.PooledLogitHazard(time_basis="categorical"))]
    return Pipeline(steps).set_params(**settings)


def run(analysis, data):
    with collect_warnings() as raised:
        return clone(analysis).fit(data), [str(message) for _, message in raised]


def follow(words, analysis, data, arm, truth, *remedies, warns_still=False):
    """A remedy is a dict of settings. It may also hold other `data`, and the `truth` of the question that it asks."""
    fitted, raised = run(analysis, data)
    assert any(re.search(words, text) for text in raised), raised
    error = abs(value(fitted[-1], "risk", arm) / truth - 1)
    for remedy in remedies:
        settings = {name: each for name, each in remedy.items() if name not in ("data", "truth")}
        mended, raised = run(clone(analysis).set_params(**settings), remedy.get("data", data))
        assert warns_still or not any(re.search(words, text) for text in raised), raised
        left = abs(value(mended[-1], "risk", arm) / remedy.get("truth", truth) - 1)
        assert left < error, (settings, left, error)


def test_stopping_within_grace():
    unkind = example("unkind_trials")
    world = unkind.World(supplies=(30,), early=12, on_day_one=0.5)
    arms = {"A": st.Initiate(stay_on="from_start")}
    analysis = trial(clone__strategies={"A": st.Initiate()}, clone__grace_period=90, clone__period_length=30)
    analysis.set_params(weights__formula="frail * sick", clone__horizon=120)
    truth = unkind.true_risks(world, days=120)["A"]
    follow("stop it again", analysis, unkind.simulate(world, 40_000, 0)[0], "A", truth, {"clone__strategies": arms})


def test_grace_in_another_unit():
    """Treatment halves the hazard here, and those who are never made to start keep the higher one."""
    world = st.datasets.make_trial_cohort(10_000, effect=0.3, random_state=0)
    months = world.data.assign(start=world.data["start"] / 30, stop=world.data["stop"] / 30)
    analysis = trial(clone__grace_period=90, weights__formula="age + frail + sick + treated_before")
    truth = world.truth["risk", "initiate"]
    follow("table's time unit", analysis, months, "initiate", truth, {"clone__grace_period": 3})


def test_dated_records_in_periods():
    world = st.datasets.make_dated_cohort(20_000, random_state=0)
    in_periods = st.PeriodSplitter(30).fit_transform(world.data)
    analysis = trial(clone__grace_period=90, weights__formula="frail * sick")
    remedy = {"data": world.data, "clone__period_length": 30}
    follow("records are dated", analysis, in_periods, "initiate", world.risk.loc[360, "initiate"], remedy)


def test_a_mistyped_end_date():
    people = dated([0.002, 0.004, 0.006], n_people=5000)
    people.loc[people.query("event == 0 and began.isna()").index[:2], "stop"] = 3000
    clones = st.CloneCensorTransformer(ONLY_NEVER, period_length=30, treatment_start_col="began", horizon=3000)
    weighted = st.IPCWeighter(FORMULA)
    with quiet():
        rows = weighted.fit_transform(clones.fit_transform(people))
        wrong = st.PooledLogitHazard().fit(rows).risk_.loc[30, "never"]
    with pytest.raises(ValueError, match="set horizon=180"):
        clones.set_params(horizon=None).fit(people)
    right = st.PooledLogitHazard().fit(weighted.fit_transform(clones.set_params(horizon=180).fit_transform(people)))
    assert abs(right.risk_.loc[30, "never"] - true_risk(1)) < abs(wrong - true_risk(1))


def test_starts_counted_from_one():
    """Days are few here, so that many die on the day on which they start."""
    rows = periods([0.1, 0.3, 0.5]).assign(start=lambda t: t["start"] // 30, stop=lambda t: t["stop"] // 30)
    people = rows.drop_duplicates("id", keep="last").set_index("id")[["stop", "event", "severity"]]
    people["began"] = rows[rows["treatment"] == 1].groupby("id")["start"].min()
    people = people.reset_index()
    analysis = dated_trial(
        clone__strategies=ONLY_NEVER, clone__period_length=1, clone__grace_period=1, clone__horizon=2
    )
    late = people.assign(began=people["began"] + 1)
    with quiet():
        assert any("A start on day 1 is time 0" in text for text in run(analysis, late)[1])
        assert not run(analysis, people)[1]
    # With a drug that does nothing, the count of those who die untreated shows the slip.
    deaths = [run(analysis, each)[0][-1].totals_["events"].sum() for each in (late, people)]
    assert deaths[0] > deaths[1] == len(rows.query("event == 1 and treatment == 0 and stop <= 2"))


def test_prevalent_users():
    """The drug triples the hazard in its first period, which those who are already on it have survived."""
    rng = np.random.default_rng(0)
    n = 20_000
    began = 30 * (rng.geometric(0.3, n) - 1)
    period = np.arange(4) * 30
    dies = rng.random((n, 4)) < np.where(period == began[:, None], 0.15, 0.05)
    stop = np.where(dies.any(axis=1), 30 * dies.argmax(axis=1) + 30, 120)
    people = pd.DataFrame({"id": range(n), "start": 0, "stop": stop, "event": 1 * dies.any(axis=1), "eligible": 1})
    before = people.assign(stop=np.minimum(stop, began), event=people["event"] * (stop <= began), treatment=0)
    rows = pd.concat([before, people.assign(start=began, treatment=1)]).query("start < stop")
    analysis = baseline(weights__formula=None)
    analysis.steps.insert(0, ("trials", st.SequentialTrials("eligible", period_length=30, horizon=30)))
    follow("new users only", analysis, rows, 1, 0.15, {"trials__washout": np.inf})


@pytest.mark.parametrize(("make", "arm"), [(trial, "never"), (baseline, 1)])
def test_class_weights(make, arm):
    analysis = make(weights__model=LogisticRegression(class_weight="balanced"))
    data = periods([0.02, 0.08, 0.2])
    follow("Leave out class_weight", analysis, data, arm, true_risk(), {"weights__model__class_weight": None})


@pytest.mark.parametrize(("make", "arm"), [(trial, "never"), (baseline, 1)])
def test_a_search_scored_by_accuracy(make, arm):
    search = GridSearchCV(LogisticRegression(), {"C": [1e-5, 10]}, cv=2)
    data = periods(ORDINARY, n_people=8000)
    remedies = {"weights__model__scoring": "neg_log_loss"}, {"weights__model__scoring": None}
    analysis = make(weights__model=search, weights__model__scoring="accuracy")
    follow("Use scoring='neg_log_loss'", analysis, data, arm, true_risk(), *remedies)


def test_distorted_propensities():
    model = AdaBoostClassifier(n_estimators=10, random_state=0)
    remedies = {"weights__model": CalibratedClassifierCV(model, cv=2)}, {"weights__model": None}
    follow("distorted", baseline(weights__model=model), periods([0.02, 0.08, 0.2]), 1, true_risk(), *remedies)


def test_people_who_are_never_treated():
    data = periods([0.0005, 0.3, 0.5], n_people=5000, seed=3)
    others = true_risk(shares=null_world.SHARES * [0, 1, 1])
    overlap = true_risk(shares=null_world.SHARES * [0.0005, 0.21, 0.25])
    remedies = (
        {"data": data[data["severity"] > 0], "truth": others},
        {"weights__population": "overlap", "truth": overlap},
    )
    follow("restrict the cohort", baseline(), data, 1, true_risk(), *remedies)


def test_truncation_that_flattens_a_rare_arm():
    data = periods([0.002, 0.006, 0.03], n_people=60_000)
    data["noise"] = np.sin(data["id"])  # so that the weights differ
    analysis = baseline(weights__truncate=0.98, weights__formula=FORMULA + " + noise")
    (advised,) = re.findall(r"raise it to (0\.\d+)", " ".join(run(analysis, data)[1]))
    remedies = {"weights__truncate": None}, {"weights__truncate": float(advised)}
    follow("undoes its adjustment", analysis, data, 1, true_risk(), *remedies)


def test_censoring_weights_that_pass_100():
    """Few of the severely ill stay untreated, so the error is that of several cohorts."""
    analysis = trial(clone__strategies=ONLY_NEVER)
    errors = []
    for seed in range(8):
        data = periods([0.05, 0.1, 0.62], n_people=4000, seed=seed)
        others = true_risk(shares=null_world.SHARES * [1, 1, 0])
        runs = [
            (run(analysis, data), true_risk()),
            (run(clone(analysis).set_params(clone__horizon=60), data), true_risk(2)),
            (run(analysis, data[data["severity"] < 2]), others),
        ]
        assert not any(raised for (_, raised), _ in runs[1:])
        is_warned = any("shorten the horizon, restrict the cohort" in text for text in runs[0][0][1])
        errors += [[value(fitted[-1], "risk") - truth for (fitted, _), truth in runs]] * is_warned
    warned, shorter, restricted = np.sqrt(np.mean(np.square(errors), axis=0))
    assert len(errors) > 3 and max(shorter, restricted) < warned


def test_nobody_starts_late():
    starts = np.array([[0.1, 0.3, 0.5], [0.1, 0.3, 0.5], *[[0.0] * 3] * 4])
    remedies = {"clone__grace_period": 60}, {"clone__strategies": UNIFORM}, {"weights__risk_set": "pooled"}
    analysis = trial(clone__grace_period=90, weights__formula=FORMULA + " + C(start)")
    follow("Few late initiators", analysis, periods(starts), "initiate", true_risk(), *remedies)


def test_sums_without_a_term_of_time():
    starts = np.outer([4, 3, 0.2, 0.2, 0.2, 0.2], [0.04, 0.1, 0.16])
    remedies = [{"weights__formula": f"{FORMULA} + {time}"} for time in ("C(start)", "ns(start, df=4)")]
    follow("needs a term of time", trial(), periods(starts), "never", true_risk(), *remedies)


def test_sums_with_a_covariate_in_the_wrong_form():
    analysis = trial(clone__strategies=ONLY_NEVER, weights__formula="severity + C(start)")
    remedy = {"weights__formula": "C(severity) + C(start)"}
    shares, hazards = [0.45, 0.45, 0.1], null_world.HAZARDS / 5
    data = periods([0.02, 0.45, 0.1], hazards=hazards, shares=shares)
    follow("act more freely", analysis, data, "never", true_risk(6, shares, hazards), remedy)


def test_sums_with_pooled_rules():
    data = periods([0.1, 0.3, 0.6], stops=[0.02, 0.1, 0.3])
    analysis = trial(weights__risk_set="pooled", clone__strategies={"initiate": st.Initiate()}, clone__grace_period=30)
    follow("Use risk_set='at_risk'", analysis, data, "initiate", true_risk(), {"weights__risk_set": "at_risk"})


def test_sums_with_distorted_probabilities():
    model = AdaBoostClassifier(n_estimators=10, random_state=0)
    analysis = trial(clone__strategies=ONLY_NEVER, weights__formula=FORMULA + " + start", weights__model=model)
    remedies = {"weights__model": CalibratedClassifierCV(model, cv=2)}, {"weights__model": None}
    follow("may be distorted", analysis, periods([0.01, 0.05, 0.15]), "never", true_risk(), *remedies)


def test_unweighted_competing_causes():
    other = np.array([0.005, 0.03, 0.2])
    hazards = null_world.HAZARDS * (1 - other)
    stays = (1 - null_world.HAZARDS) * (1 - other)
    incidence = null_world.SHARES @ (hazards * (1 - stays**6) / (1 - stays))
    remedies = {"weights__competing_causes": ["other"]}, {"outcome__competing": "total", "truth": incidence}
    data = periods([0.1, 0.15, 0.2], other=other)
    follow("have no weights", trial(outcome__cause="outcome"), data, "never", true_risk(hazards=hazards), *remedies)


def test_a_short_last_period():
    people = dated([0.002, 0.004, 0.006], days=155, n_people=40_000)
    rows = st.PeriodSplitter(30).fit_transform(people).assign(arm="all")
    models = st.PooledLogitHazard(), st.PooledLogitHazard(time_basis="categorical")
    with pytest.warns(st.BiasWarning, match="Use a horizon of 150, or time_basis='categorical'"):
        bent = clone(models[0]).fit(rows).risk_.loc[:150, "all"]
    truth = [true_risk(k) for k in range(1, 6)]
    for mended in (models[0].fit(rows[rows["stop"] <= 150]), models[1].fit(rows)):
        assert np.abs(mended.risk_.loc[30:150, "all"] - truth).max() < np.abs(bent.loc[30:] - truth).max()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "Set a horizon of 90"),
        ({"weights": "passthrough", "outcome": st.DoublyRobustRisk(FORMULA)}, "Shorten the horizon"),
    ],
)
def test_an_arm_that_runs_out(settings, words):
    data = periods(np.array([ORDINARY] * 3 + [[1.0] * 3] * 3))
    analysis = trial(weights__formula=FORMULA + " + C(start)").set_params(**settings)
    fitted, raised = run(analysis, data)
    assert any(words in text for text in raised), raised
    assert not abs(value(fitted[-1], "risk", "never") - true_risk()) < 0.05
    mended, raised = run(analysis.set_params(clone__horizon=90), data)
    assert not raised and abs(value(mended[-1], "risk", "never") - true_risk(3)) < 0.01
