import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy.stats import norm
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skttemu import Bootstrap, BootstrapError, FailedFitWarning, PeriodSplitter
from tests.helpers import FORMULA, both_paths, close, cohort, quiet, trial, value

DATA = cohort(1500, 4, loss=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": {"truncate": 0.95, "formula": f"ns(start, df=3) + ns(age, df=2) + {FORMULA}"}},
        {"weights": {"risk_set": "pooled", "truncate": 0.995}, "clone": {"order": "event_first"}},
        {"weights": {"loss_col": "lost", "stabilize": "frail", "truncate": 0.9}, "outcome": {"covariates": "frail"}},
        {"weights": {"formula": "age + noise + sick"}, "outcome": {"covariates": "age"}},
        {"outcome": {"cause": {"a": None, "b": "natural"}, "competing": "total"}},
        {"outcome": {"time_basis": "categorical"}, "clone": {"sustained": False}},
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow
def test_counts_equal_resampled_rows(options, weighted):
    data = DATA.assign(noise=np.random.default_rng(0).normal(size=len(DATA))).sample(frac=1, random_state=0)
    both_paths(trial(**options), data.assign(sample_weight=1 + data["id"] % 3 / 2) if weighted else data, 3)


def test_rare_categories_that_vanish_or_separate():
    rare = DATA.groupby("id")["treatment"].sum().loc[lambda n: n.between(1, 6)].index[:4]
    data = DATA.assign(region=np.select([DATA["id"].isin(rare[:1]), DATA["id"].isin(rare)], ["a", "z"], "m"))
    fast = both_paths(trial(weights={"formula": f"region + {FORMULA}", "truncate": 0.99}), data, 25)
    assert any(fast.counts(k)[rare[0]] == 0 for k in range(25))


def test_a_replicate_is_a_fit_to_the_drawn_people():
    steps = trial(outcome={"time_basis": "categorical"}, weights={"truncate": 0.99})
    boot = Bootstrap(steps, n_resamples=2, random_state=0, times=[360]).fit(DATA)
    counts = boot.counts(1)
    drawn = pd.DataFrame({"id": counts.index.repeat(counts), "copy": range(counts.sum())}).merge(DATA)
    close(boot.replicates_.loc[1], steps.fit(drawn.assign(id=drawn["copy"]))[-1].summary()["estimate"])


@pytest.mark.parametrize(("path", "backend"), [("auto", "threading"), ("auto", "loky"), ("general", "loky")])
@pytest.mark.slow
def test_workers_do_not_change_results(path, backend):
    boot = Bootstrap(trial(), n_resamples=4, random_state=1, path=path)
    alone = boot.fit(DATA).replicates_
    with parallel_config(backend=backend):
        close(boot.set_params(n_jobs=2).fit(DATA).replicates_, alone, 1e-10)


def test_a_foreign_step_takes_the_general_path():
    steps = make_pipeline(FunctionTransformer(), PeriodSplitter(30), *trial())
    boot = Bootstrap(steps, n_resamples=3, random_state=0).fit(DATA)
    assert (boot.path_, boot.path_reason_) == ("general", "FunctionTransformer does not work from person counts")
    close(boot.replicates_, Bootstrap(steps[1:], n_resamples=3, random_state=0).fit(DATA).replicates_)


def test_intervals_and_bands():
    boot = Bootstrap(trial(), n_resamples=40, random_state=0, times="all").fit(DATA)
    kept = boot.replicates_["risk_ratio"].iloc[:, -1]
    estimate, spread = value(boot, "risk_ratio"), np.log(kept).std()
    low, high = kept.quantile([0.05, 0.95])
    wanted = {
        "percentile": [low, high],
        "basic": [estimate**2 / high, estimate**2 / low],
        "normal": estimate * np.exp(norm.ppf([0.05, 0.95]) * spread),
    }
    for ci, limits in wanted.items():
        row = boot.set_params(ci=ci).summary(level=0.9).query("measure == 'risk_ratio'")
        close(row[["ci_lower", "ci_upper", "std_error"]].iloc[0], [*limits, spread])
    band = boot.summary("all").query("measure == 'risk' and term == 'never'").set_index("time")
    assert len(band) == 12
    close(value(boot.summary([100]), "risk", "never", "ci_upper"), band.loc[90, "ci_upper"])


def test_a_foreign_estimator_with_a_statistic():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 1))
    boot = Bootstrap(LinearRegression(), statistic=lambda fit: {"slope": fit.coef_[0]}, n_resamples=300, random_state=0)
    boot.fit(X, 2 * X[:, 0] + rng.normal(size=400))
    assert value(boot, "statistic", "slope", "std_error") == pytest.approx(0.05, rel=0.2)


class Fussy(BaseEstimator):
    def __init__(self, most=1):
        self.most = most

    def fit(self, X, y=None):
        if (X["x"] == 0).sum() > self.most:
            raise ArithmeticError("drawn too often.")
        self.mean_ = X["x"].mean()
        return self


def test_failures_are_counted_and_many_are_an_error():
    data = pd.DataFrame({"x": range(50)})
    boot = Bootstrap(Fussy(3), statistic=lambda fit: fit.mean_, n_resamples=200, random_state=0)
    with pytest.warns(FailedFitWarning, match=r"\d+ of 200 bootstrap replicates failed.*drawn too often"):
        boot.fit(data)
    assert list(boot.failures_) == [k for k in range(200) if boot.counts(k)[0] > 3]
    assert boot.replicates_.isna().sum().item() == boot.n_failed_
    with pytest.raises(BootstrapError, match="replicates failed"):
        boot.set_params(estimator__most=1).fit(data)


def test_progress_bar(capsys):
    with quiet():
        Bootstrap(trial(), n_resamples=3, progress=True, random_state=0).fit(DATA)
    assert "/3" in capsys.readouterr().err
