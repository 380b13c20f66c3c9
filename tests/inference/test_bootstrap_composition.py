"""The bootstrap describes the estimator that was fitted, however it was put together."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import adhd
from tests.helpers import FORMULA, both_paths, close, cohort, quiet, tied_rows, trial

DATA = cohort(700, 1).assign(id=lambda d: "p" + d["id"].astype(str))
BASELINE = DATA.groupby("id", as_index=False)[["age", "frail"]].first()


def replicates(estimator, data, **options):
    with quiet():
        boot = st.Bootstrap(estimator, n_resamples=3, random_state=0, **options).fit(data)
    assert boot.n_failed_ == 0
    return boot.replicates_


def join_and_lag(rows):
    rows = rows.merge(BASELINE, on="id")
    return rows.assign(
        treated_before=rows.groupby([c for c in ("arm", "id") if c in rows], observed=True)["treatment"].shift(
            fill_value=0
        )
    )


@pytest.mark.parametrize("position", [0, 1])
def test_a_step_that_joins_and_groups_by_id(position):
    steps = list(trial())
    steps.insert(position, FunctionTransformer(join_and_lag))
    close(
        replicates(make_pipeline(*steps), DATA.drop(columns=["age", "frail", "treated_before"])),
        replicates(trial(), DATA),
    )


def test_a_step_that_does_not_mind_ids_sees_every_copy():
    def total_age(fitted):
        return fitted[-1].coef_["total"]

    step = FunctionTransformer(lambda rows: rows.assign(total=rows["frail"] * rows["age"].sum()))
    boot = st.Bootstrap(
        make_pipeline(step, st.PoissonRateRatio("total")), statistic=total_age, n_resamples=2, random_state=0
    ).fit(DATA)
    plain = st.Bootstrap(st.PoissonRateRatio("frail"), n_resamples=2, random_state=0).fit(DATA)
    totals = [boot.counts(k) @ DATA.groupby("id")["age"].sum() for k in range(2)]
    close(boot.replicates_.iloc[:, 0] * totals, np.log(plain.replicates_.iloc[:, 0]))


class Capped(st.IPCWeighter):
    def fit_transform(self, X, y=None):
        rows = super().fit_transform(X)
        return rows.assign(sample_weight=rows["sample_weight"].clip(upper=3))


class Older(st.CloneCensorTransformer):
    def fit_transform(self, X, y=None):
        return super().fit_transform(X[X["age"] > X["age"].mean()])


class Doubled(st.PooledLogitHazard):
    def summary(self, times=None, *, level=0.95):
        return super().summary(times, level=level).assign(estimate=lambda table: 2 * table["estimate"])


class Renamed(st.IPCWeighter):
    def describe(self):
        return self.formula


@pytest.mark.parametrize(
    ("position", "step", "path"),
    [
        (1, Capped(FORMULA), "general"),
        (0, Older(grace_period=90), "general"),
        (2, Doubled(), "general"),
        (1, Renamed(FORMULA), "fast"),
    ],
)
@pytest.mark.slow
def test_a_subclass(position, step, path):
    steps = list(trial())
    steps[position] = step
    with quiet():
        boot = st.Bootstrap(make_pipeline(*steps), n_resamples=3, random_state=0).fit(DATA)
    assert boot.path_ == path
    close(boot.replicates_, replicates(make_pipeline(*steps), DATA, path="general"))


CLINICS = tied_rows().assign(clinic=lambda d: d["id"] // 5)


@pytest.mark.parametrize(
    "model",
    [
        st.StratifiedCox("x", cluster="clinic"),
        st.PoissonRateRatio("x", cluster="clinic"),
        st.ExtendedKaplanMeier("x", cluster="clinic"),
    ],
)
def test_clusters_are_drawn_whole(model):
    with quiet(st.FailedFitWarning):
        boot = st.Bootstrap(model, n_resamples=2, random_state=0, times=[3]).fit(CLINICS)
    counts = boot.counts(1)
    assert boot.drawn_col_ == "clinic" and counts.index.tolist() == list(range(10))
    drawn = pd.DataFrame({"clinic": counts.index.repeat(counts), "copy": range(10)}).merge(CLINICS)
    close(boot.replicates_.loc[1], model.fit(drawn).summary([3])["estimate"])


def test_clusters_that_split_people_are_warned_of():
    with pytest.warns(st.VarianceWarning, match="draws people"):
        st.Bootstrap(st.StratifiedCox("z", cluster="x"), n_resamples=2, random_state=0).fit(CLINICS)


def between_ends(fitted):
    return fitted[-1].summary(times=[15, 100]).query("measure in ['risk', 'rmst']")["estimate"].to_numpy()


NAMED = Pipeline(list(zip(["clone", "weights", "outcome"], trial(), strict=True)))


@pytest.mark.parametrize(
    ("estimator", "statistic"),
    [
        (trial(), lambda fitted: 1 / fitted[-1].risk_.iloc[-1].diff().iloc[1]),
        (trial(outcome={"cause": {"a": None, "b": "natural"}}), lambda fitted: fitted[-1].risk_.loc[180]),
        (trial(), between_ends),
        (NAMED, lambda fitted: fitted["outcome"].summary()["estimate"][0] * fitted["clone"].grace_period),
        (st.StratifiedCox("frail + sick"), lambda fitted: fitted.coef_["frail"] / fitted.coef_["sick"]),
        (st.PoissonRateRatio("frail + sick"), lambda fitted: {"both": fitted.coef_[["frail", "sick"]].sum()}),
        (st.ExtendedKaplanMeier("frail"), lambda fitted: fitted.survival_.iloc[-1]),
    ],
)
def test_a_statistic_of_the_estimates_is_on_the_fast_path(estimator, statistic, monkeypatch):
    calls = []
    refit = st.inference.bootstrap._row_path.RowPath.__call__
    monkeypatch.setattr(
        st.inference.bootstrap._row_path.RowPath, "__call__", lambda *given: calls.append(1) or refit(*given)
    )
    both_paths(estimator, DATA, 3, statistic=statistic)
    assert len(calls) == 3  # those of the general path alone


@pytest.mark.parametrize(
    "statistic",
    [
        lambda fitted: fitted[1].weight_summary_["largest"].max(),
        lambda fitted: (fitted[-1].summary()["p_value"] < 1e-9).sum(),
        lambda fitted: fitted[-1].predict(DATA[:1].assign(arm="never")),
        lambda fitted: getattr(fitted[-1], "log_likelihood_", 0.0),
    ],
)
def test_a_statistic_that_needs_more_gets_the_refitted_estimator(statistic):
    with quiet():
        boot = st.Bootstrap(trial(), statistic=statistic, n_resamples=3, random_state=0).fit(DATA)
    assert (boot.path_, boot.path_reason_) == ("general", "the statistic needs more than the estimates")


def test_a_statistic_that_needs_more_in_some_replicates_only():
    full = st.StratifiedCox("frail").fit(DATA).coef_.item()

    def statistic(fitted):
        return fitted.coef_.item() if fitted.coef_.item() <= full + 1e-9 else fitted.log_likelihood_

    assert both_paths(st.StratifiedCox("frail"), DATA, 6, statistic=statistic).replicates_.min().item() < -10


@pytest.mark.slow
def test_a_statistic_from_raw_registers():
    registers = make_registers(1500, samples=["adhd"], random_state=0).registers
    builder = adhd.builder().set_params(covariates=None, period_length=None, horizon=180)
    steps = make_pipeline(builder, *trial({"period_length": 30}, {"formula": "age"}, {"df": 1}))
    both_paths(steps, registers, 2, statistic=lambda fitted: fitted[3].risk_.iloc[-1])


def test_the_report_says_how_each_interval_was_made():
    with quiet():
        boot = st.Bootstrap(trial(), n_resamples=3, random_state=0).fit(DATA)
        grid = st.SensitivityAnalysis(trial(), {"ipcweighter__truncate": [None, 0.99]}).fit(DATA)
    page = st.TrialReport(boot, sensitivity=grid).to_html()
    sensitivity, effects = page.split("The confidence intervals in this section are ")[1:]
    assert effects.startswith("95% percentile intervals from 3 bootstrap samples of people")
    assert sensitivity.startswith(
        "95% Wald intervals from the outcome model, not bootstrapped. They are clustered by person"
    )
