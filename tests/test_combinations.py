"""Every estimator, in every wrapper and pair of wrappers, under every setting that must change nothing.

An estimator joins by being listed in `test_common_checks.CASES`. The quick run gives each case one combination, and the
slow run each wrapping once, with the conditions rotated. SKTTEMU_EVERY_COMBINATION=1 runs the whole table.
"""

import os
import re
from functools import cache
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import adhd
from tests.helpers import ROOT, close, quiet
from tests.report.reading import Page
from tests.test_common_checks import CASES, EPISODES


def contributors_estimator():
    """That of CONTRIBUTING.md."""
    namespace = {"__name__": __name__}
    exec(re.findall(r"(?s)```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text("utf-8"))[0], namespace)
    return namespace["GroupRates"]()


REGISTERS = make_registers(1500, samples=["adhd"], random_state=0).registers
BUILDER = adhd.builder().set_params(covariates=None, causes=None, horizon=360)
EXACT = clone(BUILDER).set_params(period_length=None)
ALL_CASES = CASES | {
    "a user's own": (EPISODES, [contributors_estimator()]),
    "registers, cloning": (
        REGISTERS,
        [BUILDER, st.CloneCensorTransformer(grace_period=90), st.IPCWeighter("age"), st.PooledLogitHazard(df=1)],
    ),
    "registers, cox": (REGISTERS, [EXACT, st.StratifiedCox("scale(age)")]),
}
SINGLE = ["bootstrap", "subgroups", "grid", "imputation"]
WRAPPINGS = [*permutations(SINGLE, 1), *permutations(SINGLE, 2)]  # from the outside in
CONDITIONS = ["polars", "routing", "renamed", "clusters"]
SOME_CONDITIONS = [
    {name for name, is_on in zip(CONDITIONS, on, strict=True) if is_on} for on in product([0, 1], repeat=4)
]
NEW_NAMES = {"id": "who", "start": "entered", "stop": "left", "event": "failed"}


def with_groups(data):
    """Each person gets a subgroup, and a cluster within it."""
    if isinstance(data, dict):
        return data | {"people": with_groups(data["people"])}
    number = pd.factorize(data["id"], sort=True)[0]
    return data.assign(half=number % 2, site=number % 20)


def prepared(case, conditions):
    data, steps = ALL_CASES[case]
    data, steps = with_groups(data), clone(make_pipeline(*steps))
    if "clusters" in conditions and "cluster" in steps[-1].get_params():
        steps[-1].set_params(cluster="site")
    if "renamed" in conditions:
        names = {old: new for old, new in NEW_NAMES.items() if f"{old}_col" in steps[0].get_params()}
        steps[0].set_params(**{f"{old}_col": new for old, new in names.items()})
        if steps[0].get_params().get("cluster") == "id":
            steps[0].set_params(cluster=NEW_NAMES["id"])
        data = data.rename(columns=names) if names else data
    return data, steps


def wrapped(steps, wrapping):
    estimator = steps
    for name in reversed(wrapping):
        if name == "bootstrap":
            estimator = st.Bootstrap(estimator, n_resamples=3, max_failed=1, random_state=0)
        elif name == "imputation":  # of a complete table, which must change no estimate
            estimator = st.MultipleImputation(estimator, n_imputations=2, random_state=0)
        elif name == "subgroups":
            estimator = st.SubgroupAnalysis(estimator, "half")
        else:
            estimator = st.SensitivityAnalysis(estimator, {steps.steps[-1][0]: [clone(steps[-1])] * 2})
    return estimator


def summary(case, wrapping, conditions):
    data, steps = prepared(case, conditions)
    output = "polars" if "polars" in conditions else "default"
    with quiet(), sklearn.config_context(transform_output=output, enable_metadata_routing="routing" in conditions):
        table = wrapped(steps, wrapping).fit(data).summary()
    return table[table["subgroup"].isin([0, 1])] if "subgroups" in wrapping else table


@cache
def by_hand(case, is_divided):
    """The estimates of plain fits: to everyone, or to each half at the time that both reach."""
    data, steps = prepared(case, set())
    with quiet():
        if isinstance(data, dict):
            data, steps = steps[0].fit_transform(data), steps[1:]
        if not is_divided:
            return [steps.fit(data)[-1].summary()["estimate"].to_numpy()]
        if "scale(" in str(getattr(steps[-1], "formula", "")):  # in the whole cohort's unit
            data = data.assign(z=(data["age"] - data["age"].mean()) / data["age"].std())
            steps[-1].set_params(formula="z")
        fits = [clone(steps).fit(data[data["half"] == half])[-1] for half in (0, 1)]
        horizons = {fit.summary()["time"].max() for fit in fits}
        times = [min(horizons)] if len(horizons) > 1 and np.isfinite(min(horizons)) else None
        return [fit.summary(times)["estimate"].to_numpy() for fit in fits]


# Each completed table draws replicates of its own, so the errors are not those of one bootstrap.
BOOTSTRAPS_OF_TABLES = ("imputation", "bootstrap")


def combinations():
    for (k, case), (j, wrapping) in product(enumerate(ALL_CASES), enumerate(WRAPPINGS)):
        covering = SOME_CONDITIONS[(7 * j + 3 * k) % 15 + 1]
        for conditions in SOME_CONDITIONS if os.environ.get("SKTTEMU_EVERY_COMBINATION") else [covering]:
            name = f"{case}; {' of '.join(wrapping)}; {', '.join(sorted(conditions))}"
            marks = [] if j == k % len(WRAPPINGS) else [pytest.mark.slow]
            yield pytest.param(case, wrapping, conditions, id=name, marks=marks)


@pytest.mark.parametrize(("case", "wrapping", "conditions"), list(combinations()))
def test_a_combination_gives_the_numbers_of_the_plain_way(case, wrapping, conditions):
    if case == "matching" and wrapping[0] == "bootstrap" and len(wrapping) > 1:
        with pytest.raises(ValueError, match="Put Bootstrap directly around the Pipeline"):
            summary(case, wrapping, conditions)
        return
    found = summary(case, wrapping, conditions)
    parts = by_hand(case, "subgroups" in wrapping)
    if "grid" in wrapping:
        parts = parts * 2 if wrapping[0] == "grid" or len(parts) == 1 else [part for part in parts for _ in range(2)]
    if case != "course":  # its estimates are medians of draws that no seed fixes
        close(found["estimate"], np.concatenate(parts), 1e-4 if "registers" in case else 1e-6)
    # The errors are those of one wrapper alone, under ordinary conditions.
    plain = summary(
        case,
        tuple(name for name in wrapping if name not in ("grid", "imputation")) or ("grid",),
        conditions & {"clusters"},
    )
    if case != "course" and wrapping != BOOTSTRAPS_OF_TABLES:
        close(np.unique(found["std_error"].round(7)), np.unique(plain["std_error"].round(7)), 1e-5)


@pytest.mark.parametrize("wrapping", [each for each in WRAPPINGS if "bootstrap" in each])
def test_the_bootstrap_draws_the_models_clusters_through_any_wrapper(wrapping):
    data, steps = prepared("cox", {"clusters"})
    with quiet():
        if wrapping == BOOTSTRAPS_OF_TABLES:
            fits = wrapped(steps, wrapping).fit(data).estimators_
            alone = [clone(boot).fit(data).summary()["std_error"].iloc[0] for boot in fits]
            assert all(len(boot.counts(0)) == data["site"].nunique() for boot in fits)
            close(summary("cox", wrapping, {"clusters"})["std_error"].iloc[0], np.sqrt(np.mean(np.square(alone))))
            return
        counts = wrapped(steps, ["bootstrap"]).fit(data).counts
        copies = [data.loc[data.index.repeat(counts(k)[data["site"]])].reset_index(drop=True) for k in range(3)]
        copies = [rows.assign(id=rows.index) for rows in copies]
        if "subgroups" in wrapping:
            copies = [rows[rows["half"] == 0] for rows in copies]
        by_hand = np.std([clone(steps).fit(rows)[-1].coef_.iloc[0] for rows in copies], ddof=1)
    close(summary("cox", wrapping, {"clusters"})["std_error"].iloc[0], by_hand)


@pytest.mark.slow
@pytest.mark.parametrize("case", ALL_CASES)
def test_every_fit_has_a_table_and_a_report(case):
    data, steps = prepared(case, set())
    with quiet():
        boot = wrapped(steps, ["bootstrap"]).fit(data)
        assert st.results_table(boot).size
    is_trial = isinstance(steps[-1], (st.PooledLogitHazard, st.DoublyRobustRisk))
    report = (st.TrialReport if is_trial else st.StudyReport)(boot)
    close(report.tables["effects"]["estimate"], boot.summary()["estimate"])
    assert "3 bootstrap samples of" in str(report.tables["protocol"].to_numpy())


def test_a_users_estimator_is_reported_without_claims():
    model = contributors_estimator().fit(EPISODES)
    text = Page(st.StudyReport(model).to_html()).text
    assert "does not describe its method" in text and f"{model.summary()['estimate'].iloc[-1]:.2f}" in text
    assert set(st.StudyReport(model, min_count=5).tables["effects"]["estimate"]) == {"hidden"}


@pytest.mark.parametrize("wrapping", ["bootstrap", "subgroups"])
def test_a_scan_is_refused(wrapping):
    with pytest.raises(ValueError, match="DisorderScan"), quiet():
        wrapped(make_pipeline(st.DisorderScan()), [wrapping]).fit(with_groups(CASES["profile"][0]))
