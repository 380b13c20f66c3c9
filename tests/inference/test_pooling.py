"""Negative controls, calibration and meta-analysis."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import Records, adhd
from tests.helpers import close, cohort, example, quiet, reference, trial, value
from tests.report.reading import Page, beside

further = example("further_designs")


def ratios(log_ratio, error):
    rows = {"measure": "hazard_ratio", "term": "treatment", "time": np.nan}
    return pd.DataFrame(rows | {"estimate": np.exp(np.atleast_1d(log_ratio)), "std_error": np.atleast_1d(error)})


@pytest.mark.parametrize("case", ["main", "no_spread"])
def test_calibration_equals_rs(case):
    data, answers = reference("calibration")
    spec, expected = answers["fits"][case]["spec"], answers["fits"][case]["exact"]
    table = st.calibrate(ratios(*answers["targets"].values()), ratios(data[spec["estimate"]], data["se"]))
    close(
        table[["null_mean", "null_sd", "systematic_error"]].iloc[0], [expected[name] for name in ("mean", "sd", "ease")]
    )
    close(np.log(table[["ci_lower", "ci_upper"]]).T, [expected["lower"], expected["upper"]])
    close(table["p_value"], expected["p"])


@pytest.mark.parametrize("far", [0.9, 1.6])
def test_the_higher_of_two_maxima(far):
    y, errors = np.array([0, 0, 0, far, -far, far, -far]), np.array([0.01] * 3 + [0.3] * 4)
    grid = np.linspace(0, 2, 20_001)
    likelihood = norm.logpdf(y, 0, np.hypot(errors, grid[:, None])).sum(axis=1)
    assert likelihood[1] < likelihood[0] and (np.diff(likelihood) > 0).any()
    assert st.calibrate(ratios(0, 1), ratios(y, errors))["null_sd"][0] == pytest.approx(
        grid[likelihood.argmax()], abs=1e-4
    )


def test_controls_that_cannot_be_used_are_counted():
    controls = ratios([0.1, 0.2, 0.3, np.nan, -np.inf, 9], [0.1, 0.1, 0.1, 0.1, np.nan, 1])
    with pytest.warns(st.SparseDataWarning, match="Only 3 negative controls.*3 could not"):
        row = st.calibrate(ratios(0.5, 0.2), controls).iloc[0]
    close(row[["estimate", "std_error", "systematic_error", "n_controls_missing"]], [np.exp(0.3), 0.2, 0.2, 3])
    with pytest.raises(ValueError, match="No control has the measure"):
        st.calibrate(ratios(0.5, 0.2), controls.assign(term="other"))


@pytest.mark.slow
def test_calibration_takes_out_a_shared_confounder():
    registers, codes = further.confounded_registers(15_000, 3, 25)
    study = further.confounded_study(Records("diagnoses", "I21"))
    with pytest.warns(st.FailedFitWarning, match="1 of 26 control outcomes"):
        controls = st.negative_controls(study, registers, [*codes, "Q99"])
    plain = study.fit(registers)[-1].summary()
    calibrated = st.calibrate(plain, controls)
    assert value(plain, "hazard_ratio", column="ci_lower") > 0.7 > value(calibrated, "hazard_ratio", column="ci_lower")
    assert value(calibrated, "hazard_ratio", column="n_controls_missing") == 1
    assert len(st.plot_calibration(plain, controls, ax=Figure().subplots()).lines[1].get_xdata()) == 25
    for min_count in (None, 5):
        page = Page(st.TrialReport(study, controls=controls, min_count=min_count).to_html())
        assert "25 negative control outcomes were estimated, and 1 could not" in page.text
        assert any("Negative controls" in title for title in page.figures) == (min_count is None)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["cox", "baseline", "sequential", "cloning", "doubly robust"])
def test_a_control_gets_what_its_own_analysis_gives(design):
    registers = make_registers(6000, samples=["adhd"], random_state=0).registers
    builder = adhd.builder().set_params(
        covariates=None, causes=None, period_length=None, horizon=360, index_day="baseline"
    )
    builder.set_params(treatment__drugs=list(adhd.DRUGS.values()))
    cloning = st.CloneCensorTransformer(grace_period=90, period_length=30)
    steps = {
        "cox": [st.StratifiedCox("treatment + age")],
        "baseline": [st.PropensityWeighter("age", period_length=30), st.PooledLogitHazard()],
        "sequential": [st.SequentialTrials(None, period_length=30, between=(0, 0)), st.StratifiedCox("age")],
        "cloning": [cloning, st.IPCWeighter("age"), st.PooledLogitHazard()],
        "doubly robust": [cloning, st.DoublyRobustRisk("age", weighter=st.IPCWeighter("age"))],
    }[design]
    study, control = make_pipeline(builder, *steps), Records("diagnoses", "F30-F49")
    with quiet():
        shared = st.negative_controls(study, registers, {"mood": control})
        own = clone(study).set_params(cohortbuilder__outcome=control).fit(registers)[-1].summary()
    # With clones, the shared weights are also fitted to the time after the control's events.
    gap = np.abs(shared["estimate"] - own["estimate"]) / own["std_error"]
    assert gap.max() < (0.5 if design == "cloning" else 1e-5)


@pytest.mark.parametrize("case", ["fixed", "dl", "dl_knha", "reml", "reml_knha"])
def test_meta_analysis_equals_metafors(case):
    data, answers = reference("meta")
    expected = answers["fits"][case]
    sites = {site: ratios(y, error) for site, y, error in data.to_numpy()}
    row = st.meta_analysis(sites, case.partition("_")[0], knapp_hartung="knha" in case).iloc[0]
    limits = {
        "estimate": "estimate",
        "ci_lower": "lower",
        "ci_upper": "upper",
        "pi_lower": "pi_lower",
        "pi_upper": "pi_upper",
    }
    close(np.log(row[list(limits)].astype(float)), [expected[name] for name in limits.values()])
    close(
        row[["std_error", "p_value", "tau2", "i2", "q", "q_p_value"]],
        [expected[name] for name in ("se", "p", "tau2", "i2", "q", "q_p")],
    )


@pytest.mark.parametrize("method", ["reml", "dl"])
def test_equal_errors_give_the_t_test(method):
    y = np.array([-0.5, 0.1, 0.2, 0.6])
    sites = {k: ratios(each, 0.1) for k, each in enumerate(y)}
    row = st.meta_analysis(sites, method, knapp_hartung=True).iloc[0]
    close(row[["tau2", "std_error"]], [y.var(ddof=1) - 0.01, y.std(ddof=1) / 2])
    close(np.log(row["ci_upper"]), y.mean() + 3.182446305 * y.std(ddof=1) / 2)
    ax = st.plot_meta_analysis(sites, method, ax=Figure().subplots())
    assert beside(ax, 0) == {"Estimate (95% CI)": "0.61 (0.50, 0.74)", "Weight, %": "25.0"}


def test_sites_that_differ_are_named():
    with quiet():
        tables = {
            site: trial().fit(cohort(1500, seed))[-1].summary() for seed, site in enumerate(["north", "south", "west"])
        }
    whole = st.meta_analysis(tables)
    files = {site: pd.read_csv(io.StringIO(table.to_csv())) for site, table in tables.items()}
    close(st.meta_analysis(files)["estimate"], whole["estimate"])
    files["south"]["estimate"] = files["south"]["estimate"].astype(object).mask(files["south"].index == 0, "hidden")
    files["west"].loc[1, "time"] = 180
    with pytest.warns(st.DataWarning, match="'south' in 2 of 9 rows.*'west' in 1 of 9"):
        table = st.meta_analysis(files)
    assert table["sites_missing"].tolist() == ["south", "west", *[""] * 6, "north, south"]


def test_a_control_with_a_few_events_has_no_estimate():
    worlds = example("further_designs")
    registers, codes = worlds.confounded_registers(1500, 0, 2)
    rare = registers["diagnoses"].query("code == 'I21'")[:8].assign(code="Q99")
    registers["diagnoses"] = pd.concat([registers["diagnoses"], rare])
    with pytest.warns(st.FailedFitWarning, match="'Q99'.*too few events"):
        controls = st.negative_controls(
            worlds.confounded_study(Records("diagnoses", "I21")), registers, [*codes, "Q99"]
        )
    assert controls.groupby("outcome")["estimate"].count().gt(0).tolist() == [True, True, False]


@pytest.mark.parametrize("n_controls", [1, 6])
def test_controls_are_the_same_on_several_threads(n_controls):
    registers, codes = further.confounded_registers(5000, 0, n_controls)
    study = further.confounded_study(Records("diagnoses", "I21"))
    one, two = (st.negative_controls(study, registers, codes, n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)
