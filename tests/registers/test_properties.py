import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import CohortBuilder, Eligibility, Latest, Recent, Records, Treatment, adhd
from tests.helpers import close, quiet, value

REGISTERS = make_registers(400, samples=["adhd"], random_state=0).registers
FORMULA = "ns(start, knots=[60, 150, 300]) + age + drug_use + recent_psychiatric_inpatient"


def study(**options):
    return adhd.builder().set_params(eligibility__exclude_types="H", **options)


@pytest.mark.parametrize(("length", "period"), [(30, 0), (30, 1), (30, 7), (14, 3), (1, 20)])
def test_no_record_in_or_after_a_period_changes_its_covariates(length, period):
    covariates = adhd.covariates() | {"n": Recent("visits", window=45, count=True), "last": Latest("tests", default=-1)}
    registers = REGISTERS | {"tests": REGISTERS["visits"].drop_duplicates(["id", "date"]).reset_index(names="value")}
    step = study(covariates=covariates, period_length=length, horizon=length * (period + 2))
    whole = step.fit_transform(registers)
    opens = whole.groupby("id")["index_date"].first() + pd.Timedelta(days=length * period)
    living = whole.loc[whole["start"] == length * period, "id"]
    changed = dict(registers)
    for name in ("diagnoses", "dispensings", "visits", "tests"):
        rows = registers[name]
        later = (rows["date"] >= rows["id"].map(opens)) & rows["id"].isin(living)
        later &= ~rows["code"].astype(str).str.startswith("F90") if name == "diagnoses" else True
        # All later records go, and one of each person's comes back on the period's first day.
        moved = rows[later].drop_duplicates("id")
        changed[name] = pd.concat([rows[~later], moved.assign(date=moved["id"].map(opens))])
    after = step.fit_transform(changed)
    known, following = (whole["start"] <= length * period), list(covariates)
    pd.testing.assert_frame_equal(after.loc[known, following], whole.loc[known, following])
    assert not after.loc[~known, following].equals(whole.loc[~known, following])


def test_periods_equal_the_split_interval_table():
    step = study(covariates=adhd.covariates(window=30))
    periods = step.fit_transform(REGISTERS)
    split = st.PeriodSplitter(30).fit_transform(step.set_params(period_length=None).fit_transform(REGISTERS))
    pd.testing.assert_frame_equal(split[list(periods)], periods, check_dtype=False, check_categorical=False)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.sample(frac=1, random_state=0),
        lambda rows: rows.assign(id=rows["id"].map("{:05}".format)),
        lambda rows: rows.astype({"id": "category"}),
        lambda rows: rows.astype({name: str for name in ("date", "birth") if name in rows}),
        pl.from_pandas,
    ],
)
def test_same_table(change):
    ours, theirs = (study().fit_transform(r) for r in (REGISTERS, {n: change(t) for n, t in REGISTERS.items()}))
    pd.testing.assert_frame_equal(ours, theirs.astype({"id": int}), check_dtype=False, check_categorical=False)


def test_the_attrition_adds_up_and_is_drawn():
    step = study()
    table, flow = step.fit_transform(REGISTERS), step.attrition_
    assert flow["remaining"].tolist() == (400 - flow["excluded"].cumsum()).tolist()
    assert flow["remaining"].iloc[-1] == table["id"].nunique() == step.follow_up_.sum()
    assert step.follow_up_["death"] == step.causes_.sum() == table["event"].sum()
    assert f"{flow['excluded'].iloc[-1]} excluded" in [text.get_text() for text in st.plot_flow(step).texts]


def test_a_bootstrap_of_raw_registers_is_that_of_their_table():
    steps = [st.CloneCensorTransformer(grace_period=90), st.IPCWeighter("age"), st.PooledLogitHazard(df=1)]
    with quiet():
        raw, built = (
            st.Bootstrap(make_pipeline(*first, *steps), n_resamples=3, random_state=0).fit(X)
            for first, X in (([study()], REGISTERS), ([], study().fit_transform(REGISTERS)))
        )
    assert raw.path_ == "fast"
    close(raw.replicates_, built.replicates_)


@pytest.mark.slow
def test_the_true_risks_are_recovered_from_dated_registers():
    world = make_registers(60_000, samples=["adhd"], random_state=1)
    needed = {name: adhd.covariates()[name] for name in ("drug_use", "recent_psychiatric_inpatient")}
    rows = study(covariates=needed, period_length=None).fit_transform(world.registers)
    for sustained, arms in [
        (True, {"never": st.Never(), "sustained": st.Initiate()}),
        (False, {"deferred": st.Defer(), "initiation only": st.Initiate()}),
    ]:
        clone = st.CloneCensorTransformer(arms, grace_period=90, period_length=30, sustained=sustained)
        with quiet(st.PositivityWarning):
            table = make_pipeline(clone, st.IPCWeighter(FORMULA), st.PooledLogitHazard()).fit(rows)[-1].summary()
        for arm in arms:
            error = value(table, "risk", arm) - world.truth.adhd_risk[arm].loc[720].sum()
            assert abs(error) < 3 * value(table, "risk", arm, "std_error") < 0.015


def test_the_preset_gives_dated_rows_whose_covariates_agree_with_its_periods():
    with quiet(st.DataWarning):
        periods = adhd.builder().fit_transform(REGISTERS)
        dated = adhd.builder().set_params(period_length=None).fit_transform(REGISTERS)
    recent = [name for name in periods if name.startswith("recent_")]
    assert (dated["start"] % 30 != 0).mean() > 0.5
    assert st.PeriodSplitter(30).fit_transform(dated)[recent].equals(periods[recent])


def test_the_simulated_risk_is_higher_after_stopping():
    registers = make_registers(15_000, samples=["adhd"], random_state=2).registers
    needed = {name: adhd.covariates()[name] for name in ("drug_use", "recent_psychiatric_inpatient")}
    rows = study(covariates=needed, period_length=None, horizon=1800).fit_transform(registers)
    windows = st.RiskWindowSplitter([], off=[]).fit_transform(rows)
    model = st.PoissonRateRatio("window + age + " + " + ".join(needed), reference="before treatment", cause="suicide")
    row = model.fit(windows).summary().query("measure == 'rate_ratio' and term == 'window[T.off 1+]'").iloc[0]
    assert 2.5 < row["ci_lower"] < 4 < row["ci_upper"]


def test_the_true_ratios_are_recovered():
    world = make_registers(8000, samples=["adhd", "opioid"], random_state=1)
    crimes = study(covariates=None, causes=None, outcome=Records("convictions"), recurrent=True, period_length=None)
    crimes.set_params(treatment=Treatment(list(adhd.DRUGS.values())), horizon=1800)
    opioid = CohortBuilder(
        Eligibility(Records("dispensings", "N07BC02")),
        treatment=Treatment("N07BC02"),
        period_length=None,
        horizon=1826,
        study_end="2020-12-31",
    )
    with quiet(st.DataWarning):
        within = make_pipeline(
            crimes, st.EpisodeSplitter(), st.StratifiedCox("treatment + follow_up_start", strata="id")
        ).fit(world.registers)
    windows = make_pipeline(opioid, st.RiskWindowSplitter(), st.PoissonRateRatio("window + age", reference="off 29+"))
    table = pd.concat([within[-1].summary()[:1], windows.fit(world.registers)[-1].summary()[:5]])
    truth = [world.truth.conviction_ratio, *world.truth.window_ratios[:5]]
    assert (np.abs(np.log(table["estimate"] / truth)) < 3 * table["std_error"]).all()
