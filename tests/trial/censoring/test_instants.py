"""Instants at which many are censored at once get a probability. The weights here are worked by hand."""

import numpy as np
import pandas as pd
import pytest

import skttemu as st
from skttemu.datasets import make_dated_cohort
from tests.helpers import close


def people(*groups):
    """Each group is a number of people and what they have in common."""
    rows = pd.DataFrame([columns for count, columns in groups for _ in range(count)])
    return rows.assign(id=np.arange(len(rows)), event=0)


def weigh(rows, strategy, formula="frail", grace=30, **options):
    cloning = st.CloneCensorTransformer({"arm": strategy}, grace_period=grace, period_length=30)
    cloning.set_params(treatment_start_col="began", treatment_stop_col="ended")
    weighter = st.IPCWeighter(formula, **options)
    return weighter.fit_transform(cloning.fit_transform(rows)), weighter


def weight_at(weighted, time, **where):
    rows = weighted[(weighted["start"] < time) & (time <= weighted["stop"])]
    for name, wanted in where.items():
        rows = rows[rows[name] == wanted]
    assert len(rows)
    return rows["sample_weight"]


def test_those_who_refill_stand_in_for_those_who_do_not():
    """They start on three different days, so the refills fall on one day of treatment, and on none of follow-up."""
    groups = [
        (count, {"frail": frail, "began": began, "ended": began + 100 if stops else np.nan, "stop": 180})
        for began in (0, 7, 11)
        for count, frail, stops in [(10, 0, True), (40, 0, False), (30, 1, True), (20, 1, False)]
    ]
    weighted, weighter = weigh(people(*groups), st.Initiate())
    assert weighter.instants_[["rule", "clock", "time", "at_risk", "events"]].to_numpy().tolist() == [
        ["stop", "time on treatment", 100, 300, 120]
    ]
    close(weight_at(weighted, 90), 1)
    close(weight_at(weighted, 180, frail=0), 50 / 40)
    close(weight_at(weighted, 180, frail=1), 50 / 20)
    # The row of days 91 to 120 holds the mean over its time. These people refill after 17 of its 30 days.
    close(weight_at(weighted, 120, frail=1, began=7), (17 + 13 * 2.5) / 30)


def test_each_visit_has_its_own_probability():
    begins = [(20, 45), (40, 135), (40, np.nan)]
    rows = people(*[(n, {"frail": 0, "began": began, "ended": np.nan, "stop": 180}) for n, began in begins])
    weighted, weighter = weigh(rows, st.Never(), formula="1")
    assert weighter.instants_[["time", "at_risk", "events"]].to_numpy().tolist() == [[45, 100, 20], [135, 80, 40]]
    for time, weight in {30: 1, 60: (1 + 100 / 80) / 2, 120: 100 / 80, 180: 100 / 40}.items():
        close(weight_at(weighted, time, stop=time), weight)


@pytest.mark.parametrize("clock", ["follow-up", "calendar"])
def test_loss_on_one_day(clock):
    days_to_new_year = range(40, 100) if clock == "calendar" else [70] * 60
    groups = [
        (count, {"frail": frail, "lost": lost, "stop": days if lost else 120, "days": days})
        for days in days_to_new_year
        for count, frail, lost in [(1, 0, 1), (3, 0, 0), (1, 1, 1), (1, 1, 0)]
    ]
    rows = people(*groups).assign(began=np.nan, ended=np.nan)
    rows["index_date"] = pd.Timestamp("2020-01-01") - pd.to_timedelta(rows["days"], "D")
    weighted, weighter = weigh(rows, st.Never(), loss_col="lost")
    assert weighter.instants_["clock"].tolist() == [clock]
    close(weight_at(weighted, 120, frail=0, days=70), 4 / 3)
    close(weight_at(weighted, 120, frail=1, days=70), 2)
    close(weight_at(weighted, 30), 1)


def test_each_kind_of_loss_has_its_own_model():
    """The frail move away and the fit lose their insurance. One model would see no difference between them."""
    fates = [(40, 1, 45, 1, 0), (60, 1, 120, 0, 0), (40, 0, 75, 0, 1), (60, 0, 120, 0, 0)]
    names = ["frail", "stop", "moved", "uninsured"]
    rows = people(*[(n, dict(zip(names, fate, strict=True))) for n, *fate in fates]).assign(began=np.nan, ended=np.nan)
    weighted, weighter = weigh(rows, st.Never(), loss_col=["moved", "uninsured"])
    assert weighter.censoring_.set_index("rule")["censored"].to_dict() == {
        "start": 0, "loss: moved": 40, "loss: uninsured": 40,
    }  # fmt: skip
    close(weight_at(weighted, 60, frail=1, stop=60), (1 + 100 / 60) / 2, 1e-4)
    close(weight_at(weighted, 60, frail=0), 1, 1e-4)
    close(weight_at(weighted, 120), 100 / 60, 1e-4)


def test_to_reach_the_horizon_is_not_to_be_lost():
    rows = people((50, {"frail": 1, "lost": 1, "stop": 90}), (50, {"frail": 0, "lost": 0, "stop": 90}))
    weighted, weighter = weigh(rows.assign(began=np.nan, ended=np.nan), st.Never(), loss_col="lost")
    assert weighter.censoring_["censored"].sum() == 0
    close(weighted["sample_weight"], 1)


def test_smooth_data_have_no_instant_after_day_one():
    clones = st.CloneCensorTransformer(grace_period=90, period_length=30).fit_transform(
        make_dated_cohort(5000, random_state=0).data
    )
    assert (st.IPCWeighter("frail * sick").fit(clones).instants_["time"] == 0).all()


def test_new_data_are_weighted_at_the_instants_of_the_fit():
    begins = [(30, 45), (70, np.nan)]
    rows = people(*[(n, {"frail": 0, "began": began, "ended": np.nan, "stop": 90}) for n, began in begins])
    weighted, weighter = weigh(rows, st.Never(), formula="1")
    one = weighted[weighted["id"] == 99].assign(sample_weight=1.0)[list(weighter.feature_names_in_)]
    close(weighter.transform(one)["sample_weight"], [1, (1 + 1 / 0.7) / 2, 1 / 0.7])
