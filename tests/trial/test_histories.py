"""Each kind of history, worked by hand. Periods have 30 days and grace has 90."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skttemu import CloneCensorTransformer, Initiate, IPCWeighter, Never, PeriodSplitter, Rule, Strategy
from tests.helpers import close, histories, quiet


def fate(text, strategy=None, **options):
    """How each arm's clone ends: the number of rows, and the rule broken, "death" or "end"."""
    arms = {"never": Never(), "initiate": strategy or Initiate()}
    step = CloneCensorTransformer(arms, **{"grace_period": 90, **options})
    clones = step.fit_transform(histories(person=text, other="ABCABCA")).query("id == 'person'")
    last = clones.groupby("arm", observed=True).last()
    how = np.where(last["event"] == 1, "death", np.where(last["deviated"], last["rule"].astype(str), "end"))
    return list(zip(clones.groupby("arm", observed=True).size(), how, strict=True))


@pytest.mark.parametrize(
    ("text", "never", "initiate"),
    [
        ("AAAAA", (1, "start"), (5, "end")),
        ("..AAA", (3, "start"), (5, "end")),
        ("...AA", (4, "start"), (3, "deadline")),
        (".....", (5, "end"), (3, "deadline")),
        ("..+", (2, "death"), (2, "death")),
        (".A+", (2, "start"), (2, "death")),
        ("...+", (3, "death"), (3, "deadline")),
        ("A..AA", (1, "start"), (5, "end")),
        ("A....", (1, "start"), (4, "stop")),
        ("AAAA.A", (1, "start"), (5, "stop")),
        ("AAAAB", (1, "start"), (5, "stop")),
        ("ABBBB", (1, "start"), (5, "end")),
        ("AA", (1, "start"), (2, "end")),
    ],
)
def test_deviation_first(text, never, initiate):
    assert fate(text) == [never, initiate]


@pytest.mark.parametrize(
    ("text", "never", "initiate"),
    [
        (".A+", (2, "death"), (2, "death")),
        ("...+", (3, "death"), (3, "death")),
        ("....+", (4, "death"), (3, "deadline")),
        ("AAAA.+", (1, "start"), (5, "death")),
    ],
)
def test_event_first(text, never, initiate):
    assert fate(text, order="event_first") == [never, initiate]


@pytest.mark.parametrize(
    ("text", "strategy", "options", "expected"),
    [
        ("A....+", Initiate(), {"sustained": False}, (5, "death")),
        ("AAAAB", Initiate(allow_switching=True), {}, (5, "end")),
        ("AAAAC", Initiate(["A", "B"], allow_switching=True), {}, (5, "stop")),
        (".BBBB", Initiate("A"), {}, (2, "start")),
        ("..BBB", Initiate("A"), {}, (3, "deadline")),
        ("..AAAA", Initiate(window=(90, 180)), {}, (3, "start")),
        ("...AAAA", Initiate(window=(90, 180)), {}, (7, "end")),
        ("......A", Initiate(window=(90, 180)), {}, (6, "deadline")),
        ("AAAAA+", Initiate(), {"horizon": 120}, (4, "end")),
    ],
)
def test_other_strategies(text, strategy, options, expected):
    assert fate(text, strategy, **options)[1] == expected


@pytest.mark.parametrize(("day", "deviates"), [(1, False), (90, False), (91, True)])
def test_first_treated_day(day, deviates):
    rows = pd.DataFrame({"id": 1, "start": [0, day - 1], "stop": [day - 1, 200], "event": 0, "treatment": [0, 1]})
    steps = make_pipeline(PeriodSplitter(30), CloneCensorTransformer(grace_period=90))
    clones = steps.fit_transform(rows)
    assert clones.query("arm == 'initiate'")["deviated"].any() == deviates
    assert clones.query("arm == 'never'")["stop"].max() == 30 * np.ceil(day / 30)


def test_a_switch_and_back_inside_one_period_censors():
    rows = pd.DataFrame(
        {"id": 1, "start": [0, 125, 130], "stop": [125, 130, 300], "event": 0, "treatment": list("ABA")}
    )
    clones = make_pipeline(PeriodSplitter(30), CloneCensorTransformer(grace_period=90)).fit_transform(rows)
    assert clones.query("arm == 'initiate' and deviated")["stop"].tolist() == [150]


def weights_at(table, start, arm, **options):
    with quiet():
        weighted = make_pipeline(CloneCensorTransformer(grace_period=90), IPCWeighter("1", **options))
        rows = weighted.fit_transform(table).query("arm == @arm and start == @start")
    return rows.set_index("id")["sample_weight"].to_dict()


def test_late_initiators_alone_stand_in_for_the_censored():
    table = histories(a="..AA", b="....", c="AAAA")
    assert weights_at(table, 60, "initiate") == pytest.approx({"a": 2, "b": 0, "c": 1})
    # Pooled over the deadline's three rows and the two after it, four of five stay.
    assert weights_at(table, 60, "initiate", risk_set="pooled") == pytest.approx({"a": 1.25, "b": 0, "c": 1.25})


def test_loss_acts_from_the_next_row():
    table = histories(a="A", b="AAAA", c="AA+").assign(lost=lambda rows: (rows["id"] == "a") * 1)
    # One loss among the six rows without an event.
    assert weights_at(table, 0, "initiate", loss_col="lost") == pytest.approx({"a": 1, "b": 1, "c": 1})
    assert weights_at(table, 30, "initiate", loss_col="lost") == pytest.approx({"b": 1.2, "c": 1.2})


def test_dynamic_strategy_and_three_arms():
    class WhenHigh(Strategy):
        def rules(self, history):
            since = history.since_first(history.column("marker") > 5)
            due = (since == history.periods(60) - 1) & ~history.before(history.treated)
            return [Rule("start", since < 0, history.treated), Rule("deadline", due, ~history.treated)]

    table = histories(early="A....", timely="..A..", late="...A.").assign(marker=[1, 9, 1, 1, 1] * 3)
    step = CloneCensorTransformer({"never": Never(), "soon": Initiate(), "high": WhenHigh()}, grace_period=90)
    ends = step.fit_transform(table).query("arm == 'high' and deviated")
    assert ends[["id", "stop", "rule"]].to_numpy().tolist() == [["early", 30, "start"], ["late", 90, "deadline"]]
    close(step.flow_["clones"], [3, 3, 3])
