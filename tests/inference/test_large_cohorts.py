"""What a bootstrap does to save memory and time changes no number, and never reaches the user."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu._common import compiling
from skttemu._table.frames import has_per_member, spread_out
from skttemu._table.per_member import read_by
from skttemu.datasets import make_dated_cohort, make_registers
from skttemu.registers import Flag, Recent, adhd, read_register
from skttemu.trial.censoring import _models, _replicates
from skttemu.trial.outcome import _cells, _curves
from tests.helpers import FORMULA, both_paths, close, cohort, quiet, trial

TERMS = "age + sex + education + depression + recent"


@pytest.fixture(scope="module")
def registers():
    found = make_registers(1500, samples=["adhd"], random_state=0).registers
    people = found["people"]
    number = np.arange(len(people))
    return found | {
        "people": people.assign(
            education=pd.Categorical(people["education"], ["none", *sorted(set(people["education"]), reverse=True)]),
            dose=np.float32(0.1) * (number % 7).astype(np.float32),
            survey=1.0 + number % 3,
            income=np.where(number % 50, number, np.nan),
            visits=pd.array(number % 4, "Int64"),
        )
    }


def builder(period_length=None):
    covariates = {"depression": Flag("diagnoses", "F32-F33"), "recent": Recent("visits", window=30)}
    return adhd.builder().set_params(covariates=covariates, period_length=period_length, horizon=180)


class WomenNever(st.Strategy):
    def rules(self, history):
        assert not has_per_member(history.table)
        return [st.Rule("start", (history.table["sex"] == "female") & (history.column("age") > 10), history.treated)]


SETTINGS = {
    "plain": ({}, {}, {}),
    "other types": ({}, {"formula": "dose + visits + C(year) + ns(age, df=2):recent"}, {}),
    "standardised": ({}, {"stabilize": "sex + age"}, {"covariates": "age + sex + arm:sex"}),
    "loss and causes": ({}, {"loss_col": "lost", "competing_causes": "natural"}, {"cause": "suicide"}),
    "own weights": ({"weight_col": "survey"}, {}, {}),
    "own strategy": ({"strategies": {"women": WomenNever(), "when": st.InitiateWhen("age > 20", within=60)}}, {}, {}),
    "classifier": ({}, {"model": LogisticRegression(solver="newton-cholesky"), "cv": 2}, {}),
}


@pytest.mark.parametrize("period_length", [None, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", [name if name == "standardised" else pytest.param(name, marks=pytest.mark.slow) for name in SETTINGS]
)
def test_registers_give_what_their_table_gives(registers, name, period_length):
    cloning, weights, outcome = SETTINGS[name]
    times = {"order": "event_first"} if period_length else {"period_length": 30}
    steps = trial(cloning | times, {"formula": TERMS} | weights, {"df": 1} | outcome)
    options = {"n_resamples": 2, "random_state": 0}
    with quiet():
        whole = st.Bootstrap(make_pipeline(builder(period_length), *steps), **options).fit(registers)
        plain = st.Bootstrap(steps, **options).fit(builder(period_length).fit_transform(registers))
    pd.testing.assert_frame_equal(whole.replicates_, plain.replicates_, rtol=1e-9)
    pd.testing.assert_frame_equal(whole.summary(), plain.summary(), rtol=1e-9)
    pd.testing.assert_index_equal(whole.people_, plain.people_)
    for table in ("balance_", "baseline_", "coefficients_", "instants_"):
        pd.testing.assert_frame_equal(*(getattr(each.estimator_[-2], table) for each in (whole, plain)), rtol=1e-9)
    assert b"PerMember" not in pickle.dumps(whole)


def test_baseline_columns_are_held_once_for_our_own_steps_alone(registers):
    class OwnCloner(st.CloneCensorTransformer):
        pass

    def built_for(step):
        with quiet(), read_by([step, st.PooledLogitHazard()]):
            return builder(30).fit_transform(registers)

    compact, plain = built_for(st.CloneCensorTransformer()), built_for(OwnCloner())
    assert has_per_member(compact) and not has_per_member(plain)
    assert compact["sex"].array.member is compact["age"].array.member
    pd.testing.assert_frame_equal(spread_out(compact), plain)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_a_folder_resumes_under_any_output(registers, output, tmp_path):
    steps = make_pipeline(builder(), *trial({"period_length": 30}, {"formula": TERMS}, {"df": 1}))
    with quiet():
        usual = st.Bootstrap(steps, n_resamples=2, random_state=0).fit(registers)
        with config_context(transform_output=output):
            for _ in range(2):
                other = st.Bootstrap(steps, n_resamples=2, random_state=0, folder=tmp_path).fit(registers)
    assert other.n_resumed_ == 2
    close(other.replicates_, usual.replicates_, 1e-9)


def test_a_missing_baseline_value_is_reported_as_in_the_table(registers):
    steps = make_pipeline(builder(), *trial({"period_length": 30}, {"formula": "income"}))
    messages = []
    for estimator in (steps, st.Bootstrap(steps)):
        with quiet(), pytest.raises(ValueError, match="'income': .* a missing value") as raised:
            estimator.fit(registers)
        messages.append(str(raised.value))
    assert messages[0] == messages[1]


def test_the_builder_reads_files(registers, tmp_path):
    paths = {name: tmp_path / f"{name}.csv" for name in registers}
    for name, rows in registers.items():
        rows.to_csv(paths[name], index=False)
    with quiet():
        expected = builder().fit_transform({name: read_register(path) for name, path in paths.items()})
        pd.testing.assert_frame_equal(builder().fit_transform(paths | {"visits": str(paths["visits"])}), expected)
    paths["deaths"].write_text("id,date,code\n1,03/04/2015,X70\n")
    with quiet(), pytest.raises(ValueError, match="In the 'deaths' table: .*dayfirst.* through read_register"):
        builder().fit(paths)


@pytest.mark.parametrize("outlier", [-60.0, -3000.0])
def test_a_continuous_column_that_takes_a_row_beyond_the_range_of_exp(outlier):
    rows = cohort(1000)
    severity = rows["treatment"] + np.random.default_rng(0).normal(size=len(rows))
    is_outlier = (rows["treatment"] == 0) & (rows["start"] == 0) & (rows["id"] % 400 == 0)
    assert is_outlier.any()
    both_paths(trial(weights={"formula": "age + severity"}), rows.assign(severity=severity.mask(is_outlier, outlier)))


@pytest.mark.slow
def test_sweeps_that_are_compiled_for_the_number_of_continuous_columns(monkeypatch):
    monkeypatch.setattr(compiling, "_WORTH_COMPILING", 0)
    rows = cohort(1000)
    rows = rows.assign(**dict(zip("ab", np.random.default_rng(0).normal(size=(2, len(rows))), strict=True)))
    both_paths(trial(weights={"formula": f"{FORMULA} + a + b"}), rows)


SHARING = {
    "plain": ({}, {}, {}),
    "truncated": ({}, {"truncate": 0.98, "loss_col": "lost", "stabilize": True}, {}),
    "cap below its floor": ({}, {"truncate": 0.9}, {}),
    "causes": ({}, {"competing_causes": "natural"}, {"cause": {"one": "external", "any": None}}),
    "few patterns": ({}, {}, {"covariates": "frail", "cause": "external"}),
}


@pytest.mark.parametrize(
    "name", [name if name == "truncated" else pytest.param(name, marks=pytest.mark.slow) for name in SHARING]
)
def test_replicates_that_share_a_sweep_over_the_clones(name, monkeypatch):
    monkeypatch.setattr(_replicates, "_WORTH_SHARING", 0)
    if name == "cap below its floor":
        monkeypatch.setattr(_models, "_CAP_SEARCH", 0.5)
    cloning, weights, outcome = SHARING[name]
    steps = trial({"period_length": 30} | cloning, {"formula": "frail * sick"} | weights, {"df": 1} | outcome)
    rows = make_dated_cohort(1500, loss=0.0005, random_state=0).data
    few = both_paths(steps, rows, 2)
    with quiet():
        many = st.Bootstrap(steps, n_resamples=11, random_state=0).fit(rows)
        nine = st.Bootstrap(steps, n_resamples=9, random_state=0).fit(rows)
    # The company that a replicate keeps in its batch changes no digit.
    for part in (few, nine):
        pd.testing.assert_frame_equal(part.replicates_, many.replicates_[: part.n_resamples], check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("competing", ["censor", "total"])
def test_the_ways_of_large_tables_change_no_number(registers, competing, monkeypatch):
    # No term separates, since rounding decides where the search for an infinite coefficient stops.
    outcome = {"covariates": "age + sex + arm:age", "df": 1, "cause": "suicide", "competing": competing}
    steps = make_pipeline(builder(), *trial({"period_length": 30}, {"formula": "age + dose + recent"}, outcome))

    def results():
        with quiet():
            return pd.concat([steps.fit(registers)[-1].summary("all"), steps[-2].coefficients_])

    usual = results()
    assert not any("Separation" in message for message in steps[-2].warnings_)
    monkeypatch.setattr(compiling, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(_curves, "_BATCHES", 7)
    pd.testing.assert_frame_equal(results(), usual, rtol=1e-9)


@pytest.mark.parametrize("time_basis", ["spline", "categorical"])
def test_the_ratio_model_may_start_from_the_curve_model(time_basis, monkeypatch):
    rows = cohort(1500)
    with quiet():
        clones = trial()[:-1].fit_transform(rows)
    model = st.PooledLogitHazard("age + frail", time_basis=time_basis)
    monkeypatch.setattr(_cells, "_MANY_CELLS", np.inf)
    usual = model.fit(clones).summary()
    monkeypatch.setattr(_cells, "_MANY_CELLS", 0)
    pd.testing.assert_frame_equal(model.fit(clones).summary(), usual, rtol=1e-7)
