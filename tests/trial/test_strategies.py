"""Strategies of duration, threshold and stopping."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline

import skttemu as st
from tests.helpers import both_paths, close, cohort, example, histories, quiet, shared_tool, value
from tests.report.reading import Page

further = example("further_designs")


def endings(strategy, grace, data, **options):
    """For each person, the rule that censors them and when; None if none does."""
    clones = st.CloneCensorTransformer({"arm": strategy}, grace_period=grace, **options).fit_transform(data)
    last = clones.groupby("id", sort=False).last()
    return {
        name: (row["rule"] or "deadline", row["start"]) if row["deviated"] else None for name, row in last.iterrows()
    }


def test_a_course_runs_from_ones_own_start():
    data = histories(early="AA...", late=".AA..", short="A....", long="AAA..", again="AA.A.", never=".....")
    expected = {"early": None, "late": None, "short": ("stop", 30), "long": ("end", 60), "again": ("restart", 90)}
    for options in ({}, {"period_length": 30}, {"period_length": 14}):
        found = endings(st.Initiate(duration=60, stay_on="from_start"), 60, data, **options)
        assert found == expected | {"never": ("deadline", 60 if options else 30)}


def test_starting_when_a_condition_first_holds():
    data = histories(on_time="..AAA", early=".AAAA", late="...AA", never=".....", stops="..AA.")
    data["marker"] = np.where(data["start"] == 60, 1, 9)
    common = {"on_time": None, "early": ("wait", 30), "stops": ("stop", 120)}
    for options in ({}, {"period_length": 30}):
        assert endings(st.InitiateWhen("marker < 5"), None, data, **options) == common | dict.fromkeys(
            ["late", "never"], ("due", 60)
        )
        found = endings(st.InitiateWhen("marker > 0 and marker < 5 or marker == 7", 60), None, data, **options)
        assert found == common | {"late": None, "never": ("deadline", 120 if options else 90)}


def test_continuing_and_stopping():
    data = histories(on="AAAA", soon="A...", late="AA..", back="A.A.")
    assert endings(st.Continue(), 60, data) == {
        "on": None,
        "soon": ("stop", 30),
        "late": ("stop", 60),
        "back": ("stop", 30),
    }
    assert endings(st.Discontinue(), 60, data) == {
        "on": ("deadline", 30),
        "soon": None,
        "late": ("deadline", 30),
        "back": ("restart", 60),
    }


@pytest.mark.slow
@pytest.mark.parametrize("doubly_robust", [False, True])
@pytest.mark.parametrize("name", further.STRATEGIES)
def test_dated_worlds_meet_their_truths(name, doubly_robust):
    with quiet(st.PositivityWarning):
        model = further.strategy_trial(name, doubly_robust).fit(further.dated_cohort(name, 80_000, 1))[-1]
    assert (
        abs(value(model, "risk") - further.true_risk(name, 20_000))
        < 3 * value(model, "risk", column="std_error")
        < 0.025
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"period_length": 30}])
@pytest.mark.parametrize("doubly_robust", [False, True])
@pytest.mark.parametrize("kind", ["duration", "threshold"])
def test_the_exact_truths_with_the_plain_confounders(kind, doubly_robust, options):
    tool = shared_tool("strategy_cohort")
    if kind == "duration":
        arms, formula = {days: st.Initiate(duration=days) for days in (90, 180)}, "frail + sick"
    else:
        arms, formula = {limit: st.InitiateWhen(f"marker < {limit}") for limit in (350, 450)}, "frail + marker"
    weights = st.IPCWeighter(formula)
    ending = (
        [st.DoublyRobustRisk(formula, weighter=weights)]
        if doubly_robust
        else [weights, st.PooledLogitHazard(time_basis="categorical")]
    )
    with quiet(st.PositivityWarning):
        model = make_pipeline(st.CloneCensorTransformer(arms, grace_period=0, **options), *ending)
        table = model.fit(getattr(tool, f"simulate_{kind}")(60_000))[-1].summary()
    for arm in arms:
        error = value(table, "risk", arm) - getattr(tool, f"true_{kind}_risk")(arm)
        assert abs(error) < 3 * value(table, "risk", arm, "std_error")


@pytest.mark.parametrize("name", further.STRATEGIES)
def test_both_paths_and_the_report(name):
    boot = both_paths(further.strategy_trial(name), further.dated_cohort(name, 1500, 0), 2)
    protocol = dict(st.TrialReport(boot).tables["protocol"].to_numpy())
    assert "rules of" not in protocol[f"Strategy: {name} (reference)"]
    assert name != "discontinue" or "missed the deadline" in protocol["End of follow-up"]


@pytest.mark.slow
def test_many_thresholds_in_one_trial():
    arms = {age: st.InitiateWhen(f"age + start / 30 >= {age}") for age in range(75, 25, -5)}
    steps = make_pipeline(st.CloneCensorTransformer(arms), st.IPCWeighter("frail + sick"), st.PooledLogitHazard(df=1))
    with quiet():
        fitted = steps.fit(cohort(3000, n_periods=5))
        assert "first holds, and not before" in Page(st.TrialReport(fitted).to_html()).text
    line = st.plot_by_arm(fitted, ax=Figure().subplots()).lines[0]
    close(line.get_xydata(), [(age, fitted[-1].risk_[age].iloc[-1]) for age in sorted(arms)])


def test_a_rule_of_opposite_demands_warns_and_its_remedy_is_right():
    class Course(st.Strategy):
        def rules(self, history):
            return [st.Rule("course", True, history.treated == history.after(90))]

    with pytest.warns(st.BiasWarning, match="'course' mixes opposite demands.*duration="):
        st.CloneCensorTransformer({"course": Course()}, period_length=30).fit(further.dated_cohort("continue", 500, 0))


@pytest.mark.parametrize(
    ("strategy", "words"),
    [
        (st.Initiate(duration=30), "shorter than the grace period"),
        (st.Initiate(duration=100), "duration"),
        (st.InitiateWhen("1 < 2"), "names no column"),
        (st.InitiateWhen("cd4 < 350"), "'cd4' is not in the table"),
        (st.InitiateWhen("age + 1"), "not true or false"),
    ],
)
def test_bad_strategies(strategy, words):
    with pytest.raises(ValueError, match=words):
        st.CloneCensorTransformer({"arm": strategy}, grace_period=90).fit(cohort(50))


def test_cutting_rows_at_refills_by_hand_changes_no_weighted_time():
    rows = further.dated_cohort("continue", 3000, 0)
    cut = st.LexisSplitter({"refill": 30}).fit_transform(rows).drop(columns="refill")
    steps = make_pipeline(st.CloneCensorTransformer({"on": st.Continue()}, period_length=120), st.IPCWeighter("sick"))
    with quiet():
        weighted = [steps.fit_transform(each) for each in (rows, cut)]
    assert len(weighted[0]) < len(weighted[1])
    time = [
        each.eval("(stop - start) * sample_weight * person_time_factor").groupby(each["id"]).sum() for each in weighted
    ]
    close(*time)
