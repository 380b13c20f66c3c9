"""What every public estimator must do. A new one fails `test_every_estimator_has_a_case` until it is given a case."""

import inspect
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import check_is_fitted

import skttemu as st
from skttemu._common.exceptions import collect_warnings
from skttemu.datasets import make_dated_cohort, make_population, make_recurrent_events
from tests.helpers import both_paths, close, cohort, quiet, slow
from tests.test_estimator_checks import parameters

PERIODS = cohort(400, 2, n_periods=6).drop(columns=["lost", "treated_before"])
DATED = make_dated_cohort(400, random_state=0).data.assign(age=lambda d: 20 + d["id"] * 7 % 60)
EPISODES = make_recurrent_events(120, random_state=0).data[["id", "start", "stop", "event", "treatment"]]
EPISODES = EPISODES.round(2).query("stop > start").assign(age=20 + EPISODES["id"] * 7 % 60)
LIVES = make_population(1500, random_state=0).data[["id", "start", "stop", "event", "cause", "onset", "birth", "sex"]]
LIVES = LIVES.round(2).query("stop > start and not onset > stop").reset_index(drop=True)
WINDOWS = DATED.assign(event=DATED["event"] | (DATED["stop"] % 5 == 0) & (DATED["stop"] < 360))
RATES = pd.DataFrame(
    {"age": np.tile([0, 50, 80, 100], 2), "year": np.repeat([1990, 2010], 4), "rate": np.arange(1, 9) / 200}
)


def cloned(data, final, cloning=None, **weights):
    cloner = st.CloneCensorTransformer(grace_period=90, **(cloning or {}))
    return data, [cloner, st.IPCWeighter("I(age * age) + I(frail + sick)", **weights), final]


DATES = {"period_length": 30, "horizon": 180}
CASES = {
    "trial": cloned(PERIODS, st.PooledLogitHazard()),
    "trial, standardised": cloned(PERIODS, st.PooledLogitHazard("frail + arm:frail", df=1), stabilize="frail"),
    "trial, competing": cloned(PERIODS, st.PooledLogitHazard(cause="external", competing="total", df=1), truncate=0.95),
    "trial, dated": cloned(DATED, st.PooledLogitHazard("age", df=1), DATES),
    "trial, split": (
        DATED,
        [
            st.PeriodSplitter(30, horizon=180),
            *cloned(None, st.StratifiedCox("arm", cluster="id"), {"order": "event_first"})[1],
        ],
    ),
    "sequential": (
        PERIODS,
        [
            st.SequentialTrials(None, washout=60, between=(0, 60), horizon=120),
            st.PropensityWeighter("I(age * age) + I(frail + sick)", population="overlap"),
            st.PooledLogitHazard("frail", time_formula="start"),
        ],
    ),
    "duration": cloned(
        PERIODS, st.PooledLogitHazard(df=1), {"strategies": {"never": st.Never(), "course": st.Initiate(duration=120)}}
    ),
    "threshold": cloned(
        DATED,
        st.PooledLogitHazard(df=1),
        DATES | {"strategies": {"now": st.Initiate(), "sick": st.InitiateWhen("sick == 1", 60)}},
    ),
    "stopping": cloned(
        PERIODS, st.PooledLogitHazard(df=1), {"strategies": {"on": st.Continue(), "off": st.Discontinue()}}
    ),
    "matching": (
        PERIODS.assign(score=PERIODS["id"] * 731 % 1000),
        [st.PropensityMatcher("age + score", ratio=2), st.PooledLogitHazard(df=1)],
    ),
    "marginal structural": (
        PERIODS,
        [
            st.TreatmentWeighter("I(frail + sick)", numerator="1", truncate=0.99),
            st.StratifiedCox("treatment", cluster="id"),
        ],
    ),
    "doubly robust": (
        PERIODS,
        [
            st.CloneCensorTransformer(grace_period=60, horizon=120),
            st.DoublyRobustRisk("I(age * age)", weighter=st.IPCWeighter("I(frail + sick)")),
        ],
    ),
    "case series": (
        WINDOWS,
        [st.ExposureWindowSplitter({"early": (0, 27), "on": (28, "end")}), st.SelfControlledCaseSeries("window")],
    ),
    "cox": (EPISODES, [st.StratifiedCox("treatment + I(age**2)", ties="breslow")]),
    "cox, within": (EPISODES, [st.EpisodeSplitter(), st.StratifiedCox("treatment", strata="id")]),
    "cox, lagged": (EPISODES, [st.TreatmentLagger(30), st.StratifiedCox("treatment", cluster="id")]),
    "kaplan-meier": (EPISODES, [st.ExtendedKaplanMeier(cluster="id")]),
    "aalen-johansen": (DATED, [st.ExtendedKaplanMeier("frail", by_cause=True)]),
    "poisson": (EPISODES, [st.PoissonRateRatio("treatment + age", reference=1)]),
    "poisson, lexis": (
        EPISODES,
        [st.LexisSplitter({"band": [0, 50]}, offsets={"band": "age"}, unit=365.25), st.PoissonRateRatio("C(band)")],
    ),
    "course": (WINDOWS, [st.RiskWindowSplitter([28], off=[28]), st.AverageRateRatio(n_draws=50)]),
    "case-crossover": (EPISODES, [st.CaseCrossoverSampler(2), st.CaseCrossoverCLR("treatment", strata="case_set")]),
    "life years": (LIVES, [st.LifeYearsLost(85, match_on="sex")]),
    "life years, reference": (LIVES, [st.LifeYearsLost(85, reference=RATES)]),
    "life years, by period": (LIVES, [st.LifeYearsLost(85, period_breaks=10)]),
    "profile": (LIVES, [st.DisorderProfile(30)]),
    "smr": (LIVES, [st.StandardisedMortalityRatio(match_on="sex", by="sex")]),
    "smr, reference": (LIVES, [st.StandardisedMortalityRatio(RATES)]),
    "rate ratio": (LIVES, [st.MortalityRateRatio(age_breaks=[0, 70], duration_breaks=[5])]),
}
# These wrap the others, and are checked through them. The scan takes two tables, and has tests of its own.
WRAPPERS = {st.Bootstrap, st.MultipleImputation, st.SensitivityAnalysis, st.SubgroupAnalysis, st.DisorderScan}
PUBLIC = {kind for kind in vars(st).values() if isinstance(kind, type) and issubclass(kind, BaseEstimator)}
NUMBERS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]


def pipeline(case):
    return clone(make_pipeline(*CASES[case][1]))


def outcome(case, data):
    """The figures, and the kinds of warning."""
    with collect_warnings() as raised:
        table = pipeline(case).fit(data)[-1].summary()
    return table[NUMBERS].to_numpy(), sorted(kind.__name__ for kind, _ in raised)


@cache
def usual(case):
    data = CASES[case][0]
    return outcome(case, data.astype(dict.fromkeys(data.select_dtypes("number"), float)))


def each_number(data, change):
    return data.assign(**{name: change(data[name]) for name in data.select_dtypes("number")})


def narrowest(values):
    if values.dtype.kind == "f":
        return values
    return values.astype(bool) if values.isin([0, 1]).all() else pd.to_numeric(values, downcast="unsigned")


def arrow(data):
    """With dictionaries for text, and NaN that is not null."""
    columns = {name: pa.array(data[name].to_numpy()) for name in data.select_dtypes("number")}
    columns |= {name: pa.array(data[name].astype("category")) for name in data if name not in columns}
    return pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)


def as_decimals(values):
    return [None if np.isnan(value) else Decimal(str(value)) for value in values]


CHANGES = {
    "decimal": lambda d: each_number(d, as_decimals),
    "arrow decimal": lambda d: each_number(d, lambda v: pd.array(as_decimals(v), pd.ArrowDtype(pa.decimal128(12, 3)))),
    "sparse": lambda d: each_number(d, lambda v: pd.arrays.SparseArray(v, fill_value=0)),
    "categorical": lambda d: d.astype(
        {name: "category" for name in ("id", "start", "stop", "event", "onset") if name in d}
    ),
    "arrow": arrow,
    "nullable": lambda d: d.convert_dtypes(),
    "float32": lambda d: each_number(d, lambda v: v.astype(np.float32)),
    "boolean and narrow": lambda d: each_number(d, narrowest),
    "polars": pl.from_pandas,
    "row order": lambda d: d.sample(frac=1, random_state=0),
    "text ids": lambda d: d.assign(id=d["id"].astype(str) + "p"),
    "id in the index": lambda d: d.set_index("id"),
    "id and start in the index": lambda d: d.set_index(["id", "start"]),
}


def test_every_estimator_has_a_case():
    assert {type(step) for _, steps in CASES.values() for step in steps} == PUBLIC - WRAPPERS


@pytest.mark.parametrize("kind", sorted(PUBLIC, key=str))
def test_every_summary_takes_times_and_a_level(kind):
    assert not hasattr(kind, "summary") or list(inspect.signature(kind.summary).parameters) == [
        "self",
        "times",
        "level",
    ]


@pytest.mark.parametrize(
    "change", [name if name in ("row order", "text ids", "nullable") else slow(name) for name in CHANGES]
)
@pytest.mark.parametrize("case", CASES)
def test_the_form_of_the_table_changes_nothing(case, change):
    figures, warned = outcome(case, CHANGES[change](CASES[case][0]))
    assert warned == usual(case)[1]
    assert np.isfinite(figures[:, 0]).any()
    close(figures, usual(case)[0])


@pytest.mark.parametrize("case", CASES)
def test_a_fit_changes_neither_parameters_nor_data(case):
    steps, data = pipeline(case), CASES[case][0].copy()
    before = parameters(steps)
    with quiet():
        steps.fit(data)
    assert parameters(steps) == before
    pd.testing.assert_frame_equal(data, CASES[case][0])


@pytest.mark.parametrize("case", CASES)
def test_a_fit_that_fails_leaves_nothing_of_the_last(case):
    with quiet():
        first = pipeline(case).fit(CASES[case][0])[0]
    with pytest.raises(ValueError), quiet():
        first.fit(CASES[case][0].assign(stop=-1.0, treatment=0, start=0))
    with pytest.raises(NotFittedError):
        check_is_fitted(first)
    assert not [name for name in vars(first) if name.endswith("_")]


def is_fast(case):
    return hasattr(CASES[case][1][-1], "prepare_replicates")


@pytest.mark.parametrize("case", CASES)
def test_drawing_everyone_once_gives_the_fit(case, monkeypatch):
    monkeypatch.setattr("skttemu.inference.bootstrap._replicates.draw_counts", lambda seed, number, size: np.ones(size))
    for path in ("auto", "general"):
        with quiet():
            boot = st.Bootstrap(pipeline(case), n_resamples=1, path=path).fit(CASES[case][0])
            close(boot.replicates_.iloc[0], boot.estimator_[-1].summary("all")["estimate"])
        assert (boot.path_ == "fast") == (path == "auto" and is_fast(case))


@pytest.mark.parametrize("case", list(filter(is_fast, CASES)))
def test_both_bootstrap_paths_agree(case):
    both_paths(pipeline(case), CASES[case][0].set_index("id"), 2)


@pytest.mark.parametrize("case", [case for case, (_, steps) in CASES.items() if len(steps) > 1])
def test_transform_repeats_the_fit(case):
    steps = pipeline(case)[:-1]
    with quiet():
        pd.testing.assert_frame_equal(steps.fit_transform(CASES[case][0]), steps.transform(CASES[case][0]))


@pytest.mark.parametrize("case", [case for case, (_, steps) in CASES.items() if hasattr(steps[-1], "predict")])
def test_predictions_agree_with_the_fit(case):
    steps, rows = pipeline(case), CASES[case][0]
    with quiet():
        rows = steps[:-1].fit_transform(rows) if len(steps) > 1 else rows
        model = steps[-1].fit(rows)
    predicted = model.predict(rows)
    close(model.predict(rows[-3:]), predicted[-3:])
    if isinstance(model, st.PooledLogitHazard):
        people = rows.drop_duplicates([name for name in ("id", "trial") if name in rows])
        risks = [model.predict(people.assign(arm=arm)) for arm in model.risk_]
        close(np.average(risks, axis=1, weights=people.get("part_in_population")), model.risk_.iloc[-1])
    elif isinstance(model, st.PoissonRateRatio):
        # The fitted events add up to the observed ones, also among the treated.
        surplus = predicted * (rows["stop"] - rows["start"]) - rows["event"]
        close(1 + surplus.groupby(rows[model.rates_.index.name]).sum(), 1)
    else:
        close(predicted, st.to_xy(rows.assign(sample_weight=1.0), model.formula)[0][model.coef_.index] @ model.coef_)
