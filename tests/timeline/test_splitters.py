import numpy as np
import pandas as pd
import pytest

import skttemu as st
from skttemu.datasets import make_recurrent_events
from tests.helpers import close, quiet, toy_example


def person(*rows, extra=()):
    return pd.DataFrame(rows, columns=["start", "stop", "event", "treatment", *extra]).assign(id="p")


def listed(table, *names):
    return [tuple(row) for row in table[list(names)].to_numpy().tolist()]


def test_periods():
    rows = person((0, 29, 0, 0, 1), (29, 30, 0, 1, 2), (30, 45, 0, 0, 3), (45, 61, 1, 0, 4), extra=["marker"])
    names = "stop", "event", "treatment", "marker"
    assert listed(st.PeriodSplitter(30).fit_transform(rows), *names) == [(30, 0, 1, 1), (60, 0, 0, 3), (61, 1, 0, 4)]
    assert listed(st.PeriodSplitter(30, horizon=60).fit_transform(rows), "stop", "event") == [(30, 0), (60, 0)]


def test_episodes():
    episodes = st.EpisodeSplitter().fit_transform(toy_example().iloc[::-1]).query("id == 'B'")
    names = "start", "stop", "n_prior_events", "n_prior_switches", "prior_treated_time", "follow_up_start"
    assert listed(episodes, *names) == [
        (0, 9, 0, 0, 0, 0),
        (0, 1, 1, 0, 0, 9),
        (1, 8, 1, 1, 0, 10),
        (0, 15, 2, 1, 0, 17),
    ]
    spells = person((0, 10, 0, 0), (10, 14, 1, 1), (14, 20, 0, 1), (20, 25, 1, 0), (25, 30, 0, 0), (30, 35, 0, 1))
    close(st.EpisodeSplitter().fit_transform(spells)["prior_treated_share"], [0, 0, 0, 1 / 2, 1 / 2, 1 / 3])
    running = st.EpisodeSplitter("running", max_count=1).fit_transform(toy_example())
    assert listed(running, "start", "stop") == listed(toy_example(), "start", "stop")
    assert running["n_prior_events"].max() == 1


@pytest.mark.parametrize(("day", "window"), [(14, "off 1-14"), (15, "off 15-28"), (28, "off 15-28"), (29, "off 29+")])
def test_window_boundaries(day, window):
    rows = person((0, 5, 0, None), (5, 12, 0, "a"), (12, 25, 0, "b"), (25, 25 + day, 1, None))
    split = st.RiskWindowSplitter().fit_transform(rows)
    assert listed(split[:4], "stop", "window") == [
        (5, "before treatment"),
        (12, "on 1-14"),
        (19, "on 1-14"),
        (25, "on 15-28"),
    ]
    assert listed(split.query("event == 1"), "stop", "window") == [(25 + day, window)]


def test_last_episode_and_other_cuts():
    rows = person((0, 5, 0, 1), (5, 9, 0, 0), (9, 12, 0, 1), (12, 20, 1, 0))
    split = st.RiskWindowSplitter([0.5], off=[], last_episode=True).fit_transform(rows)
    assert listed(split, "start", "window") == [(9, "on 0-0.5"), (9.5, "on 0.5+"), (12, "off 0+")]
    with pytest.raises(ValueError, match="on must be increasing"):
        st.RiskWindowSplitter([28, 14]).fit(rows)


def test_lexis():
    rows = person((0, 730.5, 1, 0, 39.0), extra=["age0"])
    split = st.LexisSplitter({"age": [0, 40, 41], "since": 1.5}, offsets={"age": "age0"}, unit=365.25).fit_transform(
        rows
    )
    assert listed(split, "stop", "event", "age", "since") == [
        (365.25, 0, 0, 0),
        (547.875, 0, 40, 0),
        (730.5, 1, 40, 1.5),
    ]
    with pytest.raises(ValueError, match="time below the first break, 40.*id 'p'"):
        st.LexisSplitter({"age": [40]}, offsets={"age": "age0"}, unit=365.25).fit(rows)


@pytest.mark.parametrize("step", [st.EpisodeSplitter(), st.RiskWindowSplitter(), st.LexisSplitter({"year": 365.25})])
def test_time_and_events_are_conserved(step):
    rows = make_recurrent_events(100, random_state=0).data.sample(frac=1, random_state=0)
    totals = [
        st.rate_table(table, units_per_year=1, by=["id", "treatment"]) for table in (rows, step.fit_transform(rows))
    ]
    close(*totals)


def test_control_dates():
    rows = person((0, 10, 0, 1), (10, 40, 0, 0), (60, 70, 0, 1), (70, 100, 1, 0))
    sampler = st.CaseCrossoverSampler(4)
    with pytest.warns(st.DataWarning, match="1 control dates fall outside follow-up"):
        dates = sampler.fit_transform(rows)
    assert listed(dates, "stop", "event", "treatment") == [(100, 1, 0), (70, 0, 1), (40, 0, 0), (10, 0, 1)]
    with quiet():
        assert sampler.set_params(washout=10).fit_transform(rows)["stop"].tolist() == [100, 30]
    assert sampler.counts_.tolist() == [1, 1, 3, 0]


def test_control_dates_by_cause_and_in_any_unit():
    rows = pd.concat([person((0, 40, 0, 1), (40, 100, 1, 0)).assign(id=name, cause=name) for name in "ab"])
    years = rows.assign(start=rows["start"] / 365.25, stop=rows["stop"] / 365.25)
    dates = st.CaseCrossoverSampler(3, spacing=30 / 365.25, cause="b").fit_transform(years)
    assert listed(dates, "id", "treatment") == [("b", 0), ("b", 0), ("b", 1), ("b", 1)]
    assert np.flatnonzero(dates["cause"].notna()).tolist() == [0]
