"""A seeded part of the validation's grid: lumpy cohorts with exact truths. Any warning of bias is a failure."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_registers
from tests.helpers import both_paths, close, example, quiet, shared_tool, slow, value

unkind = example("unkind_trials")
QUICK = ["90-day fills", "monthly visits", "loss on 31 December", "competing deaths"]
WORLDS = [name if name in QUICK else slow(name) for name in unkind.WORLDS]


def assert_meets(model, truths):
    for arm, truth in truths.items():
        assert abs(value(model, "risk", arm) - truth) < 3 * value(model, "risk", arm, "std_error"), arm


@pytest.mark.parametrize("name", WORLDS)
def test_cloning_meets_the_truth(name):
    world = unkind.WORLDS[name]
    with quiet(st.PositivityWarning):
        fitted = unkind.analysis(world, "cloning").fit(unkind.simulate(world, 20_000, 0)[0])
    assert_meets(fitted[-1], unkind.true_risks(world))


@pytest.mark.slow
@pytest.mark.parametrize("design", ["sequential", "doubly robust"])
@pytest.mark.parametrize("name", [*QUICK, "visits every 45 days", "most start on day 1"])
def test_the_other_designs_meet_it(name, design):
    world = unkind.WORLDS[name]
    with quiet(st.PositivityWarning):
        fitted = unkind.analysis(world, design).fit(unkind.simulate(world, 20_000, 0)[0])
    assert_meets(fitted[-1], unkind.true_risks(world, design))


@pytest.mark.parametrize("name", WORLDS)
def test_raw_dispensings_and_both_paths_give_the_same(name):
    world = unkind.WORLDS[name]
    rows, registers = unkind.simulate(world, 2000, 1)
    boot = both_paths(unkind.analysis(world, "cloning"), rows, n_resamples=2)
    with quiet():
        raw = unkind.analysis(world, "cloning", raw=True).fit(registers)
    close(raw[-1].risk_, boot.estimator_[-1].risk_)


@pytest.mark.parametrize("name", ["visits every 45 days", slow("fills of 30 to 100 days"), slow("competing deaths")])
def test_both_paths_agree_in_sequential_trials(name, monkeypatch):
    # A batch also sweeps the clones that were not drawn, whose weights are not numbers here.
    monkeypatch.setattr("skttemu.trial.censoring._replicates._WORTH_SHARING", 0)
    world = unkind.WORLDS[name]
    both_paths(unkind.analysis(world, "sequential"), unkind.simulate(world, 1500, 1)[0], n_resamples=2)


@pytest.mark.parametrize("name", ["fills of 30 to 100 days", "visits every 45 days", "loss on day 200"])
def test_row_order_ids_time_unit_and_weight_scale_change_nothing(name):
    world = unkind.WORLDS[name]
    rows = unkind.simulate(world, 2000, 2)[0].drop(columns="index_date")
    other = rows.sample(frac=1, random_state=0).assign(sample_weight=7.0)
    other = other.assign(id="p" + other["id"].astype(str), start=other["start"] / 365.25, stop=other["stop"] / 365.25)
    years = {"grace_period": 90 / 365.25, "period_length": 30 / 365.25}
    with quiet():
        in_days = unkind.analysis(world, "cloning").fit(rows)
        in_years = unkind.analysis(world, "cloning")
        in_years[0].set_params(**years)
        in_years.fit(other)
    assert len(in_days[1].instants_) == len(in_years[1].instants_) > 1
    close(in_years[-1].risk_, in_days[-1].risk_)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["frail * sick", "frail * sick + C(start)"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"supply": 30, "gap": 7},
        {"first_refill": 0.0},
        {"visits": (0, 89, 180, 270)},
        {"stop_in_grace": True, "supply": 30},
    ],
)
def test_an_independent_simulator_of_dispensings(settings, formula):
    tool = shared_tool("dispensed_cohort")
    stay_on = "from_start" if "stop_in_grace" in settings else "after_grace"
    arms = {"never": st.Never(), "natural": st.Initiate(stay_on=stay_on)}
    cloning = st.CloneCensorTransformer(arms, grace_period=90, period_length=30)
    with quiet(st.PositivityWarning):
        fitted = make_pipeline(cloning, st.IPCWeighter(formula), st.PooledLogitHazard())
        fitted.fit(tool.simulate(40_000, **settings))
    truths = {arm: tool.true_risk(arm, **settings) for arm in arms}
    assert np.isfinite(list(truths.values())).all()
    assert_meets(fitted[-1], truths)


@pytest.mark.slow
def test_both_paths_agree_where_a_few_deaths_separate_their_model():
    registers = make_registers(5000, samples=["adhd"], random_state=0).registers
    both_paths(
        example("adhd_trial").make_trial(), registers, 4, statistic=lambda fitted: fitted[-1].summary()["estimate"][:6]
    )


@pytest.mark.parametrize("name", ["monthly visits", "competing deaths"])
def test_replicates_are_the_same_without_their_factors(name, monkeypatch):
    monkeypatch.setattr("skttemu._numerics.refits.LARGEST_SAFE_EXPONENT", 0)
    world = unkind.WORLDS[name]
    both_paths(unkind.analysis(world, "cloning"), unkind.simulate(world, 2000, 1)[0], n_resamples=2)
