import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import adhd
from tests.helpers import close, cohort, quiet, slow, trial, value

DATA = cohort(3000, n_periods=6).assign(band=lambda rows: np.array(["b", "a", "c"])[rows["id"] % 3])
TRIAL = trial(outcome={"df": 1})


def rows_of(table, subgroup):
    return table[table["subgroup"] == subgroup]


def test_each_level_is_a_fit_of_its_own_and_contrasts_are_altman_and_blands():
    analysis = st.SubgroupAnalysis(TRIAL, ["band", "frail"]).fit(DATA)
    table = analysis.summary()
    fits = {level: clone(TRIAL).fit(rows) for level, rows in DATA.groupby("band")}
    for level, fit in fits.items():
        close(rows_of(table, level).iloc[:, 3:8], fit[-1].summary().iloc[:, 3:])
        close(rows_of(analysis.balance_, level)["smd_after"], fit[1].balance_["smd_after"])
    people = clone(TRIAL[0]).fit_transform(DATA).groupby(["band", "id"])["event"].max()
    close(analysis.counts_[["people", "events"]][:3], people.groupby("band").agg(["size", "sum"]))
    tests = analysis.heterogeneity().query("by == 'band'")
    for measure, scale, back in (("risk_ratio", np.log, np.exp), ("risk_difference", float, np.array)):
        effect = np.array([scale(value(fit[-1], measure)) for fit in fits.values()])
        variance = np.array([value(fit[-1], measure, column="std_error") ** 2 for fit in fits.values()])
        gap, error = effect[2] - effect[0], np.sqrt(variance[2] + variance[0])
        row = rows_of(table, "c vs a").set_index("measure").loc[f"{measure}_{measure[5:]}"]
        close(
            row[["estimate", "ci_lower", "ci_upper"]], back(gap + np.array([0, -1, 1]) * stats.norm.isf(0.025) * error)
        )
        close(row["p_value"], 2 * stats.norm.sf(abs(gap) / error))
        cochran = ((effect - np.average(effect, weights=1 / variance)) ** 2 / variance).sum()
        close(
            tests.set_index("measure").loc[measure, ["statistic", "df", "p_value"]],
            [cochran, 2, stats.chi2.sf(cochran, 2)],
        )


@pytest.mark.parametrize("options", [{}, slow({"path": "general"}), slow({"id_col": "clinic"})])
def test_a_replicate_is_one_draw_from_the_whole_cohort(options):
    data = DATA.assign(clinic=DATA["id"] // 20)
    boot = st.Bootstrap(TRIAL, n_resamples=6, random_state=0, **options)
    analysis = st.SubgroupAnalysis(boot, "band").fit(data)
    whole = clone(boot).fit(data)
    ratios = []
    for (_, level), fitted in analysis.estimators_.items():
        pd.testing.assert_series_equal(fitted.counts(3), whole.counts(3)[fitted.people_])
        ratios.append(fitted.replicates_["risk_ratio"].iloc[:, -1].to_numpy())
        rows = data[data["band"] == level]
        rows = rows.assign(sample_weight=whole.counts(3)[rows[whole.drawn_col_]].to_numpy())
        with quiet():
            close(ratios[-1][3], value(clone(TRIAL).fit(rows)[-1], "risk_ratio"))
    row = rows_of(analysis.summary(), "b vs a").query("measure == 'risk_ratio_ratio'")
    close(row[["ci_lower", "ci_upper"]].iloc[0], np.quantile(ratios[1] / ratios[0], [0.025, 0.975]))
    gaps = np.log(analysis.summary().query("measure == 'risk_ratio_ratio'")["estimate"].to_numpy())
    statistic = gaps @ np.linalg.inv(np.cov(np.log(np.array(ratios[1:]) / ratios[0]))) @ gaps
    close(analysis.heterogeneity().query("measure == 'risk_ratio'")["statistic"], statistic)


def test_a_subgroup_that_fails_is_reported_and_the_others_are_kept():
    data = DATA.assign(treatment=DATA["treatment"] * (DATA["band"] != "a"))
    steps = make_pipeline(st.PropensityWeighter("sick"), st.PooledLogitHazard(df=1))
    with pytest.warns(st.FailedFitWarning, match="band='a' failed.*nothing to compare"):
        analysis = st.SubgroupAnalysis(steps, "band").fit(data)
    assert list(analysis.failures_) == [("band", "a")]
    assert analysis.summary()["subgroup"].unique().tolist() == ["b", "c", "c vs b"]
    with pytest.raises(ValueError, match="Every subgroup failed"):
        analysis.fit(data.assign(treatment=0))


def test_a_subgroup_with_another_reference_is_not_compared():
    data = DATA.assign(drug=np.maximum(DATA["id"] // 3 % 3, DATA["band"] == "c"))
    analysis = st.SubgroupAnalysis(st.PooledLogitHazard(arm_col="drug", df=1), "band").fit(data)
    with pytest.warns(st.BiasWarning, match="'c' of 'band' lack the reference arm"):
        assert analysis.summary()["subgroup"].unique().tolist() == ["a", "b", "c", "b vs a"]


def test_subgroups_are_compared_at_a_time_that_all_reach():
    table = st.SubgroupAnalysis(TRIAL, "band").fit(DATA.query("band != 'b' or stop <= 150")).summary()
    assert table["time"].dropna().unique().tolist() == [150]


@pytest.mark.parametrize(
    ("by", "message"),
    [("sick", "known at time zero"), ("id", "distinct values"), ("cause", "missing"), ([], "at least")],
)
def test_refusals(by, message):
    with pytest.raises(ValueError, match=message):
        st.SubgroupAnalysis(TRIAL, by).fit(DATA)


def test_it_goes_inside_a_grid_and_a_bootstrap():
    data = DATA.rename(columns={"id": "person"})
    analysis = st.SubgroupAnalysis(st.StratifiedCox("treatment", id_col="person"), "frail", n_jobs=2)
    grid = st.SensitivityAnalysis(analysis.set_params(n_jobs=None), {"by": ["frail"], "estimator__ties": ["breslow"]})
    with pytest.raises(ValueError, match="Name clash"):
        grid.fit(data).summary()
    assert len(grid.set_params(param_grid={"estimator__ties": ["breslow", "efron"]}).fit(data).summary()) == 6
    assert st.Bootstrap(analysis, n_resamples=2).fit(data).drawn_col_ == "person"


def test_from_registers():
    registers = make_registers(1500, samples=["adhd"], random_state=0).registers
    builder = adhd.builder().set_params(covariates=None, period_length=None)
    model = st.PoissonRateRatio("age")
    with quiet():
        found = st.SubgroupAnalysis(make_pipeline(builder, model), "sex").fit(registers).summary()
        expected = st.SubgroupAnalysis(model, "sex").fit(builder.fit_transform(registers)).summary()
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    "steps", [[st.PropensityWeighter("age"), st.PooledLogitHazard(df=1)], [st.StratifiedCox("treatment + age")]]
)
def test_effects_against_different_comparators_are_not_compared(steps):
    data = DATA.assign(treatment=np.where(DATA["id"] % 2, "C", np.where(DATA["frail"], "A", "B")))
    with pytest.warns(st.BiasWarning, match="lack the reference"):
        table = st.SubgroupAnalysis(make_pipeline(*steps), "frail").fit(data).summary()
    assert set(rows_of(table, "1 vs 0")["term"]) <= {"age"}


def test_the_counts_are_of_the_people_and_events_that_are_analysed():
    data = DATA.assign(eligible=1 * (DATA["id"] < 2000))
    first = st.SequentialTrials(between=(0, 30), horizon=90)
    steps = make_pipeline(
        first, st.PropensityWeighter("sick"), st.PooledLogitHazard(time_formula="start", cause="external")
    )
    rows = data.query("eligible == 1 and stop <= 120").assign(event=lambda d: d["cause"] == "external")
    close(
        st.SubgroupAnalysis(steps, "frail").fit(data).counts_[["people", "events"]],
        rows.groupby("frail").agg({"id": "nunique", "event": "sum"}),
    )


def test_bootstrapped_contrasts_are_those_of_the_subgroups_replicates():
    analysis = st.SubgroupAnalysis(st.Bootstrap(TRIAL, n_resamples=12, random_state=0), "frail").fit(DATA)
    first, second = (boot.replicates_.xs(180.0, level="time", axis=1) for boot in analysis.estimators_.values())
    draws = {
        "risk_difference_difference": second["risk_difference"] - first["risk_difference"],
        "risk_ratio_ratio": second["risk_ratio"] / first["risk_ratio"],
    }
    for measure, own in draws.items():
        limits = [value(analysis, measure, column=name) for name in ("ci_lower", "ci_upper")]
        close(limits, np.quantile(own, [0.025, 0.975]))
