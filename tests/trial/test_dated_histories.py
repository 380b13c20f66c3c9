"""Dated histories worked by hand. Day d is the interval (d - 1, d], so a start on day d is at time d - 1."""

import io

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from tests.helpers import close, histories, quiet


def dated(**people):
    """Rows from text such as "0 . 10 A 40 +": times with the treatment between them, and "+" for a death."""
    rows = []
    for name, text in people.items():
        words = text.rstrip(" +").split()
        for start, drug, stop in zip(words[::2], words[1::2], words[2::2], strict=False):
            died = text.endswith("+") and stop == words[-1]
            rows.append((name, int(start), int(stop), int(died), None if drug == "." else drug))
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "treatment"])


def cloner(strategies=None, **options):
    return st.CloneCensorTransformer(strategies, **{"grace_period": 90, "period_length": 30, **options})


def ends(clones):
    """By arm and id, when the clone ends and how: by the rule broken, "death" or "end"."""
    last = clones.groupby(["arm", "id"], observed=True).last()
    how = np.where(last["event"] == 1, "death", np.where(last["deviated"], last["rule"].astype(str), "end"))
    return dict(zip(last.index, zip(last["stop"], how, strict=True), strict=True))


def fate(text, strategy, **options):
    table = dated(person=text, other="0 A 1 B 2 C 400")
    clones = cloner({"arm": strategy}, **options).fit_transform(table)
    own = clones[clones["id"] == "person"]
    assert own["start"].tolist() == [0, *own["stop"][:-1]]
    assert (own["sample_weight"] == ~own["deviated"]).all() and (own["deviated"] == (own["start"] == own["stop"])).all()
    return ends(clones)["arm", "person"]


@pytest.mark.parametrize(
    ("text", "never", "initiate"),
    [
        ("0 A 200", (0, "start"), (200, "end")),  # starts on day 1
        ("0 A 1 +", (0, "start"), (1, "death")),
        ("0 . 1 +", (1, "death"), (1, "death")),
        ("0 . 1 A 200", (1, "start"), (200, "end")),
        ("0 . 30 A 31 +", (30, "start"), (31, "death")),
        ("0 . 89 A 200", (89, "start"), (200, "end")),  # on day 90, the last that is in time
        ("0 . 89 A 90 +", (89, "start"), (90, "death")),
        ("0 . 90 A 200", (90, "start"), (90, "deadline")),  # on day 91
        ("0 . 90 +", (90, "death"), (90, "death")),
        ("0 . 91 +", (91, "death"), (90, "deadline")),
        ("0 . 90", (90, "end"), (90, "end")),
        ("0 . 10 A 40 . 200", (10, "start"), (90, "stop")),  # starts and stops inside grace
        ("0 . 10 A 40 . 90 +", (10, "start"), (90, "death")),
        ("0 . 10 A 40 . 91 +", (10, "start"), (90, "stop")),
        ("0 . 10 A 40 . 90 A 200", (10, "start"), (200, "end")),
        ("0 A 90 . 200", (0, "start"), (90, "stop")),
        ("0 A 91 . 92 A 200", (0, "start"), (91, "stop")),
        ("0 A 125 . 126 +", (0, "start"), (125, "stop")),
        ("0 A 125 +", (0, "start"), (125, "death")),
        ("0 A 89 B 200", (0, "start"), (200, "end")),
        ("0 A 90 B 200", (0, "start"), (90, "stop")),
    ],
)
def test_boundary_days(text, never, initiate):
    assert fate(text, st.Never()) == never
    assert fate(text, st.Initiate()) == initiate
    assert fate(text, st.Initiate(timing="uniform")) == initiate


@pytest.mark.parametrize(
    ("text", "strategy", "options", "expected"),
    [
        ("0 . 89 A 200 +", st.Defer(), {}, (89, "start")),
        ("0 . 90 A 200 +", st.Defer(), {}, (200, "death")),
        ("0 . 5 A 9 . 200 +", st.Initiate(), {"sustained": False}, (200, "death")),
        ("0 . 200 +", st.Initiate(), {"sustained": False}, (90, "deadline")),
        ("0 A 125 B 200", st.Initiate(allow_switching=True), {}, (200, "end")),
        ("0 A 125 C 200", st.Initiate(["A", "B"], allow_switching=True), {}, (125, "stop")),
        ("0 . 70 B 200", st.Initiate("A"), {}, (70, "start")),
        ("0 . 10 A 20 B 30 A 200", st.Initiate("A"), {}, (200, "end")),
        ("0 . 89 A 300", st.Initiate(window=(90, 180)), {}, (89, "start")),
        ("0 . 90 A 300", st.Initiate(window=(90, 180)), {}, (300, "end")),
        ("0 . 180 A 300", st.Initiate(window=(90, 180)), {}, (180, "deadline")),
        ("0 . 20 B 300", st.Initiate("A", window=(90, 180)), {}, (20, "wait")),
        ("0 A 120 +", st.Initiate(), {"horizon": 120}, (120, "death")),
        ("0 A 121 +", st.Initiate(), {"horizon": 120}, (120, "end")),
        ("0 A 120 . 130", st.Initiate(), {"horizon": 120}, (120, "end")),
        ("0 A 101 +", st.Initiate(), {"horizon": 100}, (100, "end")),
    ],
)
def test_other_strategies(text, strategy, options, expected):
    assert fate(text, strategy, **options) == expected


class WhenHigh(st.Strategy):
    """Written for periods: start within 60 days of a high marker, not before, and then stay on treatment."""

    def rules(self, history):
        since, started = history.since_first(history.column("marker") > 5), history.before(history.treated)
        return [
            st.Rule("start", since < 0, history.treated),
            st.Rule("deadline", (since == history.periods(60) - 1) & ~started, ~history.treated),
            st.Rule("stop", started, ~history.treated),
        ]


def test_a_strategy_of_the_user_keeps_its_own_clock():
    table = dated(early="0 . 5 A 7 A 200", timely="0 . 7 . 66 A 70 . 200", late="0 . 7 . 67 A 200")
    table["marker"] = 9 * (table["start"] >= 7)
    clones = cloner({"high": WhenHigh()}).fit_transform(table)
    assert list(ends(clones).values()) == [(5, "start"), (67, "deadline"), (70, "stop")]
    # The first treated row is time at risk of stopping, and no longer of starting.
    assert clones.query("id == 'timely' and start == 66")["rule"].tolist() == ["stop"]


class EveryPeriod(st.Strategy):
    def rules(self, history):
        return [st.Rule("deadline", True, ~history.treated)]


def test_a_deadline_that_goes_on_applying_falls_due_in_each_period():
    assert fate("0 . 5 A 6 . 30 A 31 . 200", EveryPeriod()) == (90, "deadline")
    assert fate("0 . 5 A 6 . 35 A 36 . 89 A 90 . 200", EveryPeriod()) == (120, "deadline")


class WhileHigh(st.Strategy):
    def rules(self, history):
        return [st.Rule("stop", history.before(history.column("marker") > 5), ~history.treated)]


def test_a_rule_that_looks_back_holds_as_soon_as_its_row_is_under_way():
    table = dated(untreated="0 . 7 . 200", treated="0 . 7 A 50 . 200")
    clones = cloner({"high": WhileHigh()}).fit_transform(table.assign(marker=9 * (table["start"] >= 7)))
    assert list(ends(clones).values()) == [(50, "stop"), (7, "stop")]
    assert clones.query("opening_rule == 'stop'")["start"].tolist() == [7, 7]
    # The one who is treated then stands in for both, and later stops at the rate of 1 in 43 days.
    summary = st.IPCWeighter("1").fit(clones).weight_summary_
    close(summary["sum"].iloc[0], 2 * np.exp(23 / 43))


def weighted(table, strategies, formula="1", clone=None, **options):
    with quiet():
        return make_pipeline(cloner(strategies, **(clone or {})), st.IPCWeighter(formula, **options)).fit_transform(
            table
        )


def test_day_one_is_a_probability_and_later_days_a_rate():
    table = dated(a="0 A 60", b="0 . 15 A 60", c="0 . 45 +", d="0 . 60")
    rows = weighted(table, {"never": st.Never()}, clone={"grace_period": None})
    first, rate = 4 / 3, 1 / (15 + 45 + 60)

    def integral(start, stop):
        return first * (np.exp(rate * stop) - np.exp(rate * start)) / rate

    close(rows.query("id == 'd'")["sample_weight"], [integral(0, 30) / 30, integral(30, 60) / 30])
    close(rows.query("event == 1")["sample_weight"], first * np.exp(rate * 45))
    with quiet():
        model = st.PooledLogitHazard(time_basis="categorical").fit(rows)
    close(model.totals_["weighted_person_time"], integral(0, 15) + integral(0, 45) + integral(0, 60))
    close(model.totals_["person_time"], 120)
    # Whoever dies is at risk to the end of their period.
    death = first * np.exp(rate * 45)
    close(model.risk_["never"], [0, death / ((integral(30, 45) + integral(30, 60) + 15 * death) / 30)])


def test_those_who_start_in_the_last_period_stand_in_from_the_day_they_start():
    table = dated(early="0 . 59 A 120", late="0 . 70 A 120", never="0 . 120")
    rows = weighted(table, {"initiate": st.Initiate()}).set_index(["id", "start"])["sample_weight"]
    assert (rows["early"] == 1).all()
    close(rows["late"][[70, 90]], [2, 2])
    # While waiting, the weight falls evenly from 1 at time 60 to 0 at time 90.
    close(rows["never"][[30, 60, 85, 90]], [1, 1 - 2.5 / 30, 2.5 / 30, 0])


def test_a_death_on_the_last_day_of_grace_counts_in_both_arms():
    table = dated(late="0 . 71 A 120", never="0 . 120", dies="0 . 90 +")
    with quiet():
        model = st.PooledLogitHazard(df=1).fit(weighted(table, None))
    assert model.totals_["events"].tolist() == [1, 1]
    close(model.totals_.loc["initiate", "weighted_events"], 0.5 / 30)


def test_natural_timing_needs_no_weights_if_everyone_starts_in_time():
    table = dated(a="0 . 10 A 200", b="0 . 70 A 200", c="0 . 80 A 200")
    assert (weighted(table, {"initiate": st.Initiate()})["sample_weight"] == 1).all()
    assert (weighted(table, {"uniform": st.Initiate(timing="uniform")})["sample_weight"] != 1).all()


def test_those_who_wait_keep_their_weight_if_nobody_starts_after_day_one():
    rows = weighted(dated(a="0 A 200", b="0 . 200"), {"uniform": st.Initiate(timing="uniform")})
    step = 10  # all these times are multiples of it
    close(rows.query("id == 'b' and ~deviated")["sample_weight"], 2 * (1 - step / 90))


def test_uniform_timing():
    table = dated(first="0 A 120", soon="0 . 1 A 120", later="0 . 45 A 120", never="0 . 120")
    rows = weighted(table, {"initiate": st.Initiate(timing="uniform")}).query("start == 90")
    rate, waits = 2 / (1 + 45 + 90), (1 - 1 / 90) / (3 / 4)
    starters = [waits / (90 * rate * np.exp(-rate * time)) for time in (45, 1)]
    close(rows["sample_weight"], [(1 / 90) / (1 / 4), starters[0], 0, starters[1]])


def test_uniform_timing_on_periods():
    table = histories(a="AAAA", b=".AAA", c="..AA", d="....", e=".BBB")
    for drugs, stays, starts in [(None, 1, 4 / 11), ("A", 10 / 11, 3 / 10)]:
        arms = {"initiate": st.Initiate(drugs, timing="uniform")}
        with quiet():
            steps = make_pipeline(st.CloneCensorTransformer(arms, grace_period=90), st.IPCWeighter("1"))
            weights = steps.fit_transform(table).query("start == 90").set_index("id")["sample_weight"]
        expected = [1 / 3 / starts / (1 - starts) ** k / stays ** (k + 1) for k in range(3)]
        close(weights[["a", "b", "c"]], expected)
        assert steps[0].flow_["censored: deadline"].item() == 1


def test_defer_on_periods():
    clones = st.CloneCensorTransformer({"defer": st.Defer()}, grace_period=90)
    found = ends(clones.fit_transform(histories(early="..AA+", late="...A+")))
    assert list(found.values()) == [(90, "start"), (120, "death")]


@pytest.mark.parametrize("name", ["lost", "emigrated"])
def test_loss_is_a_rate_and_happens_where_follow_up_ends(name):
    table = dated(a="0 . 45", b="0 . 75", c="0 . 100").assign(**{name: [1, 0, 1]})
    rows = weighted(table, {"never": st.Never()}, clone={"horizon": 90}, loss_col=name)
    rate = 1 / (45 + 75 + 90)  # c leaves after the horizon
    close(rows.query("start == 0")["sample_weight"], [np.expm1(30 * rate) / (30 * rate)] * 3)


PEOPLE = pd.DataFrame(
    {
        "id": list("abcde"),
        "stop": [200, 130, 50, 200, 200],
        "event": [0, 1, 1, 0, 0],
        "began": [0, 10, np.nan, 95, 300],
        "ended": [np.nan, 125, np.nan, 400, np.nan],
    }
)
AS_ROWS = dated(a="0 A 200", b="0 . 10 A 125 . 130 +", c="0 . 50 +", d="0 . 95 A 200", e="0 . 200")
TIMES = {"treatment_start_col": "began", "treatment_stop_col": "ended"}


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d,
        lambda d: d.assign(treatment=["A", "A", None, "A", "A"]),
        lambda d: d.assign(treatment=d["began"].notna()),
        lambda d: d.fillna(np.inf),
        lambda d: d.convert_dtypes()[::-1],
    ],
)
def test_a_row_per_person(change):
    names = ["id", "start", "stop", "event", "arm", "rule", "deviated", "sample_weight"]
    ours = cloner(**TIMES).fit_transform(change(PEOPLE))
    pd.testing.assert_frame_equal(ours[names], cloner().fit_transform(AS_ROWS)[names], check_dtype=False)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"began": [-1, 10, np.nan, 95, 300]}, "a start before time zero"),
        ({"ended": [np.nan, 10, np.nan, 400, np.nan]}, "a stop that does not follow a start"),
        ({"ended": [np.nan, 125, 20, 400, np.nan]}, "a stop that does not follow a start"),
        ({"treatment": 1}, "a treatment but no time of starting"),
        ({"treatment": 0}, "a start but no treatment"),
        ({"began": pd.Timestamp("2020-01-01")}, "a date or duration"),
    ],
)
def test_bad_times_of_treatment(changes, words):
    with pytest.raises(ValueError, match=words):
        cloner(**TIMES).fit(PEOPLE.assign(**changes))


def test_a_start_on_the_day_of_death_is_queried():
    with pytest.warns(st.DataWarning, match="1 people start treatment at or after the time of their event"):
        cloner(**TIMES).fit(PEOPLE.assign(began=[0, 10, 50, 95, 300]))


def test_an_ever_treated_flag_is_warned_of():
    flags = pd.DataFrame({"stop": np.arange(100, 140), "event": 1, "treatment": [0, 1] * 20})
    with pytest.warns(st.BiasWarning, match="immortal time.*treatment_start_col"):
        cloner().fit(flags)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"order": "event_first"}, "is for period tables"),
        ({"period_length": None, "treatment_start_col": "began"}, "need period_length"),
        ({"treatment_stop_col": "ended"}, "needs treatment_start_col"),
        ({"period_length": 0}, "period_length must be a positive"),
        ({"strategies": {"a": st.Initiate(stay_on="always")}}, "stay_on='always' is not known"),
        ({"strategies": {"a": st.Initiate(timing="even")}}, "timing='even' is not known"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(ValueError, match=words):
        cloner(**options).fit(AS_ROWS)


def test_dated_events_in_a_period_table_are_warned_of_unless_an_order_is_named():
    periods = st.PeriodSplitter(30).fit_transform(AS_ROWS)
    with pytest.warns(st.BiasWarning, match=r"CloneCensorTransformer\(period_length=30\)"):
        assert st.CloneCensorTransformer(grace_period=90).fit(periods).order_ == "event_first"
    assert st.CloneCensorTransformer(grace_period=90, order="event_first").fit(periods).order_ == "event_first"
    assert cloner().fit(AS_ROWS).order_ == "exact"


@pytest.mark.parametrize("length", [None, 30])
def test_an_arm_with_no_late_initiator_is_said_to_be_unadjusted(length):
    steps = make_pipeline(cloner(period_length=length), st.IPCWeighter("1"))
    with pytest.warns(st.PositivityWarning, match="nobody starts.*unadjusted.*timing='uniform'.*risk_set='pooled'"):
        rows = steps.fit_transform(histories(a="AAAA", b="....", c="...."))
    assert set(rows.query("arm == 'initiate' and not deviated")["sample_weight"]) == {1}


def test_clones_keep_their_meaning_in_a_csv_file():
    table = dated(early="0 . 59 A 120", late="0 . 70 A 100 . 120", never="0 . 120", dies="0 . 80 +")
    clones = cloner().fit_transform(table)
    with quiet():
        direct, saved = (
            st.IPCWeighter("1").fit_transform(rows)["sample_weight"]
            for rows in (clones, pd.read_csv(io.StringIO(clones.to_csv(index=False))))
        )
    close(saved, direct)


@pytest.mark.parametrize(("stop", "ended"), [(0.1 + 0.2, 0.3), (0.3, 0.1 + 0.2), (0.7, np.float32(0.7))])
def test_treated_until_death_but_for_rounding(stop, ended):
    people = pd.DataFrame({"id": [1, 2], "stop": [stop, 1], "event": [1, 0], "began": [0, np.nan]})
    people["ended"] = np.array([ended, np.nan], type(ended))
    step = cloner(grace_period=0.25, period_length=0.25, treatment_start_col="began", treatment_stop_col="ended")
    assert ends(step.fit_transform(people))["initiate", 1] == (pytest.approx(stop), "death")


def test_a_mistyped_end_date_is_named():
    rows = st.datasets.make_dated_cohort(300, random_state=0).data
    rows.loc[rows.index[-1], "stop"] = 3600
    with pytest.raises(ValueError, match="all but 1 of the people, whose 'stop' reaches 3600.*horizon=360"):
        cloner().fit(rows)
    with pytest.warns(st.DataWarning, match="horizon=360"):
        st.CloneCensorTransformer(grace_period=90, order="event_first").fit(st.PeriodSplitter(30).fit_transform(rows))
    assert cloner(horizon=360).fit_transform(rows)["stop"].max() == 360


def test_loss_may_depend_on_the_treatment_of_the_day():
    clones = cloner().fit_transform(st.datasets.make_dated_cohort(2000, loss=0.001, random_state=0).data)
    with quiet():
        weighter = st.IPCWeighter("sick", loss_col="lost", loss_formula="treatment").fit(clones)
    own = clones[(clones["arm"] == "initiate") & ~clones["deviated"]]
    by_treatment = own.assign(lost=own["lost"] * own["ends_follow_up"], time=own["stop"] - own["start"])
    totals = by_treatment.groupby("treatment")[["lost", "time"]].sum()
    fitted = weighter.coefficients_.query("arm == 'initiate' and rule == 'loss'")["estimate"]
    close(np.exp(fitted.cumsum()), totals["lost"] / totals["time"])
    with pytest.raises(ValueError, match="cannot predict censoring"):
        st.IPCWeighter("treatment").fit(clones)
