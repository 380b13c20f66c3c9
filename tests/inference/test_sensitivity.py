import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import adhd
from skttemu.trial.censoring._replicates import WeightReplicator
from tests.helpers import close, cohort, quiet, trial

GRACE, TRUNCATE, CAUSE = "clonecensortransformer__grace_period", "ipcweighter__truncate", "pooledlogithazard__cause"
DATA = cohort(1500)


class Noting(TransformerMixin, BaseEstimator):
    """Notes each fit in a file, which other processes can reach too."""

    def __init__(self, path, label="first"):
        self.path, self.label = path, label

    def fit(self, X, y=None):
        with open(self.path, "a") as file:
            file.write(f"{self.label}\n")
        return self

    def transform(self, X):
        return X


def assert_as_if_alone(analysis, data, prefix=""):
    alone = []
    for number, setting in enumerate(analysis.settings_.to_dict("records")):
        if number not in analysis.failures_:
            fitted = clone(analysis.estimator).set_params(**{prefix + k: v for k, v in setting.items()}).fit(data)
            alone.append((fitted[-1] if isinstance(fitted, Pipeline) else fitted).summary())
    expected = pd.concat(alone, ignore_index=True)
    pd.testing.assert_frame_equal(analysis.summary()[list(expected)], expected, rtol=1e-9)


@pytest.mark.slow
def test_one_grid_varies_the_whole_protocol_from_raw_registers():
    registers = make_registers(2500, samples=["adhd"], random_state=0).registers
    steps = make_pipeline(adhd.builder().set_params(covariates=None), *trial(weights={"formula": "age"}))
    grid = {"cohortbuilder__period_length": [30, 45], "cohortbuilder__horizon": [360, 450], GRACE: [90]}
    other = {GRACE: [60, 90], TRUNCATE: [None, 0.99], CAUSE: [None, "suicide"]}
    rules = {"clonecensortransformer__sustained": [False], "ipcweighter__risk_set": ["at_risk", "pooled"]}
    with quiet():
        analysis = st.SensitivityAnalysis(steps.set_params(cohortbuilder__horizon=180), [grid, other, rules])
        assert_as_if_alone(analysis.fit(registers), registers)
    assert analysis.settings_.shape == (14, 7) and not analysis.failures_
    assert list(analysis.summary())[8:] == list(dict.fromkeys([*grid, *other, *rules]))
    assert analysis.settings_.iloc[-1][["cohortbuilder__horizon", GRACE, TRUNCATE]].tolist() == [180, 90, None]


@pytest.mark.parametrize(("n_jobs", "backend"), [(1, "threading"), (2, "threading"), (2, "loky")])
@pytest.mark.slow
def test_common_steps_are_fitted_once(tmp_path, n_jobs, backend):
    log = tmp_path / "fits"
    clone_step, weights, outcome = trial()
    steps = make_pipeline(
        Noting(log), make_pipeline(clone_step, Noting(log, "cloned")), "passthrough", weights, outcome
    )
    grid = {f"pipeline__{GRACE}": [60, 90, 120], TRUNCATE: [None, 0.99], CAUSE: [None, "natural"]}
    with parallel_config(backend):
        analysis = st.SensitivityAnalysis(steps, grid, n_jobs=n_jobs).fit(DATA)
    assert sorted(log.read_text().split()) == ["cloned"] * 3 + ["first"]
    assert_as_if_alone(analysis, DATA)
    assert not hasattr(outcome, "risk_")


@pytest.mark.parametrize("path", ["auto", "general"])
@pytest.mark.slow
def test_bootstraps_equal_those_run_alone(path):
    boot = st.Bootstrap(trial(), n_resamples=3, random_state=5, path=path)
    grid = {f"estimator__{TRUNCATE}": [None, 0.99], f"estimator__{CAUSE}": [None, "natural"], "ci": ["normal"]}
    assert_as_if_alone(st.SensitivityAnalysis(boot, grid, n_jobs=1).fit(DATA), DATA)


def test_outcomes_share_each_replicates_weights(monkeypatch):
    calls, original = [], WeightReplicator._weights
    monkeypatch.setattr(WeightReplicator, "_weights", lambda *given: calls.append(1) or original(*given))
    boot = st.Bootstrap(trial(), n_resamples=5, random_state=0)
    analysis = st.SensitivityAnalysis(boot, {CAUSE: [None, "natural", "external"]}, n_jobs=2).fit(DATA)
    assert len(calls) == 5
    assert_as_if_alone(pickle.loads(pickle.dumps(analysis)), DATA, "estimator__")


@pytest.mark.parametrize("random_state", [None, np.random.RandomState(0), np.random.default_rng(0)])
def test_draws_are_the_same_without_a_fixed_seed(random_state):
    boot = st.Bootstrap(trial(), n_resamples=2, random_state=random_state)
    analysis = st.SensitivityAnalysis(boot, {GRACE: [60, 90]}).fit(DATA)
    first, second = analysis.estimators_
    assert first.counts(1).equals(second.counts(1)) and first.seed_ == analysis.seed_
    assert boot.random_state is random_state


@pytest.mark.parametrize("wrap", [lambda steps: steps, lambda steps: st.Bootstrap(steps, n_resamples=2)])
def test_a_failed_setting_is_reported_and_the_rest_kept(wrap):
    with pytest.warns(st.FailedFitWarning, match="3 of 4 settings failed.*grace_period=45"):
        analysis = st.SensitivityAnalysis(wrap(trial()), {GRACE: [45, 90], CAUSE: [None, "typo"]}).fit(DATA)
    assert list(analysis.failures_) == [0, 1, 3] and "Unknown cause 'typo'" in analysis.failures_[3]
    assert [fit is None for fit in analysis.estimators_] == [True, True, False, True]
    close(analysis.summary()["estimate"], trial().fit(DATA)[-1].summary()["estimate"])


def test_a_time_beyond_one_settings_horizon():
    analysis = st.SensitivityAnalysis(trial(), {"clonecensortransformer__horizon": [180, 360]}).fit(DATA)
    with pytest.warns(st.FailedFitWarning, match="horizon=180.*left out of this summary"):
        assert set(analysis.summary([360])["clonecensortransformer__horizon"]) == {360}


def test_a_step_that_writes_to_its_input_spoils_no_other_setting():
    def age(rows, by):
        rows["age"] *= by
        return rows

    steps = Pipeline([("scale", FunctionTransformer(age)), ("cox", st.StratifiedCox("age"))])
    slopes = st.SensitivityAnalysis(steps, {"scale__kw_args": [{"by": 2}, {"by": 4}]}).fit(DATA).summary()["estimate"]
    close(np.log(slopes) * [2, 4], [st.StratifiedCox("age").fit(DATA).coef_["age"]] * 2)


def test_warnings_name_their_setting_once():
    with pytest.warns(st.SkttemuWarning, match=r"In 2 of 2 settings, the first being setting 0 \(ipc") as caught:
        analysis = st.SensitivityAnalysis(trial(), {TRUNCATE: [None, 0.99]}).fit(cohort(120, seed=3))
    assert [w.category for w in caught].count(st.PositivityWarning) == 1 and list(analysis.warnings_) == [0, 1]


def test_levels_times_lists_and_progress(capsys):
    analysis = st.SensitivityAnalysis(trial(), {CAUSE: [["natural"], ["external"]]}, progress=True).fit(DATA)
    assert "setting" in capsys.readouterr().err
    table = analysis.summary([90, 180], level=0.5)
    close(
        table["ci_lower"][:15],
        trial(outcome={"cause": "natural"}).fit(DATA)[-1].summary([90, 180], level=0.5)["ci_lower"],
    )
    assert table[CAUSE].iloc[-1] == ["external"]
    assert [label.get_text() for label in st.plot_forest(analysis).get_yticklabels()] == [
        "cause=[natural]",
        "cause=[external]",
    ]
    ax = st.plot_specifications(analysis)
    close([line.get_ydata()[0] for line in ax.lines[:2]], table.query("measure == 'hazard_ratio'")["estimate"])
    assert [text.get_text() for text in ax.texts] == ["natural", "external"]


@pytest.mark.parametrize(
    ("estimator", "grid", "message"),
    [
        (trial(), {"ipcweighter__trim": [1]}, "Invalid parameter 'trim'"),
        (trial(), [], "no settings"),
        (trial(), {GRACE: [45, 50]}, "Every setting failed.*grace_period"),
        (trial()[:2], {}, "IPCWeighter has no summary"),
    ],
)
def test_bad_grids(estimator, grid, message):
    with pytest.raises(ValueError, match=message):
        st.SensitivityAnalysis(estimator, grid).fit(DATA)


def test_e_values_by_hand():
    rows = [
        ("risk_ratio", 2, 1.25, 3),
        ("rate_ratio", 0.5, 0.3, 0.8),
        ("risk_ratio", 2, 0.9, 4),
        ("risk", 0.2, 0.1, 0.3),
    ]
    rows += [("odds_ratio", 4, 1, 9), ("hazard_ratio", 4, np.nan, np.nan)]
    table = pd.DataFrame(rows, columns=["measure", "estimate", "ci_lower", "ci_upper"])
    two, limit, hazard = 2 + 2**0.5, 1.25 + (1.25 * 0.25) ** 0.5, 0.75 / (1 - 0.5**0.5)
    close(st.e_values(table)["e_value"], [two] * 4 + [hazard + (hazard * (hazard - 1)) ** 0.5])
    close(st.e_values(table)["e_value_limit"], [limit, limit, 1, 1, np.nan])
    close(st.e_values(table, rare=True)["e_value"][3:], [4 + 12**0.5] * 2)
    with pytest.raises(ValueError, match="need a ratio"):
        st.e_values(table[3:4])
