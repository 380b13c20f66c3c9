"""Simulated worlds for strategies of duration, threshold and stopping, matching, imputation and negative controls."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.registers import CohortBuilder, Eligibility, Treatment

HORIZON = 240
GRACE = 60
# By name: the strategy, and the share of people who are treated on day 1.
STRATEGIES = {
    "a course of 90 days": (st.Initiate(duration=90, stay_on="from_start"), 0.3),
    "as soon as sick": (st.InitiateWhen("sick == 1"), 0.1),
    "within 60 days of sickness": (st.InitiateWhen("sick == 1", within=60), 0.1),
    "continue": (st.Continue(), 1.0),
    "discontinue": (st.Discontinue(), 1.0),
}


def days_of(n, rng, world, strategy=None):
    """Each day's sickness, treatment and chance of death, as they come or under one of STRATEGIES.

    Sickness comes and goes. People start on any day and, where the question is when to start, often on the day that
    they fall sick. They stop only as a supply of 30 days runs out, the sick more often.
    """
    treated_at_first = STRATEGIES[world][1]
    frail = rng.random(n) < 0.4
    sick, treated, has_been_sick, has_started, has_stopped = np.zeros((5, n), bool)
    days_on, days_sick = np.zeros((2, n), int)
    for day in range(HORIZON):
        changes = rng.random(n) < np.where(sick, 0.02, 0.006 * (1 + frail) * np.where(treated, 0.6, 1))
        sick = sick ^ changes
        days_sick += has_been_sick
        falls_sick = sick & ~has_been_sick & isinstance(STRATEGIES[world][0], st.InitiateWhen)
        has_been_sick = has_been_sick | sick
        chance = np.where(falls_sick, expit(frail - 0.5), 0.002 * 1.5**frail * 3.0**sick) if day else treated_at_first
        if strategy == "a course of 90 days" and day >= GRACE - 30:
            chance = 1 - (1 - chance) * (1 - 1 / max(GRACE - day, 1))
        if strategy == "within 60 days of sickness":
            chance = 1 - (1 - chance) * (1 - (days_sick >= 30) / np.maximum(60 - days_sick, 1))
        starts = ~treated & (rng.random(n) < chance)
        stops = treated & (days_on % 30 == 0) & (rng.random(n) < expit(-1.2 + 0.3 * frail + 0.9 * sick))
        treated = {
            None: starts | (treated & ~stops),
            "a course of 90 days": (starts & ~has_started) | (treated & (days_on < 90)),
            "as soon as sick": has_been_sick,
            "within 60 days of sickness": treated | (starts & has_been_sick),
            "continue": np.ones(n, bool),
            "discontinue": (starts | treated) & ~stops & ~has_stopped & (day < GRACE - 30),
        }[strategy]
        has_started, has_stopped = has_started | treated, has_stopped | ~treated
        days_on = (days_on + 1) * treated
        yield frail, sick, treated, 2e-4 * 2.0**frail * 5.0**sick * 0.5**treated


@cache
def true_risk(name, n=100_000):
    """With a Monte Carlo error of about 0.0002."""
    days = days_of(n, np.random.default_rng(0), name, name)
    return 1 - np.exp(sum(np.log1p(-chance) for *_, chance in days)).mean()


def dated_cohort(name, n, seed):
    rng = np.random.default_rng(seed)
    end, state, rows = np.full(n, HORIZON + 1), np.full(n, -1), []
    for day, (frail, sick, treated, chance) in enumerate(days_of(n, rng, name)):
        new = np.flatnonzero((2 * sick + treated != state) & (end > day))
        rows.append(np.column_stack([new, np.full(len(new), day), frail[new], sick[new], treated[new]]))
        state = 2 * sick + treated
        end[(rng.random(n) < chance) & (end > day + 1)] = day + 1
    rows = pd.DataFrame(np.vstack(rows), columns=["id", "start", "frail", "sick", "treatment"]).sort_values(
        ["id", "start"]
    )
    following = rows.groupby("id")["start"].shift(-1)
    rows["stop"] = following.fillna(pd.Series(np.minimum(end, HORIZON)[rows["id"]], rows.index)).astype(int)
    return rows.assign(event=1 * (following.isna() & (end[rows["id"]] <= HORIZON))).reset_index(drop=True)


def strategy_trial(name, doubly_robust=False):
    cloning = st.CloneCensorTransformer({name: STRATEGIES[name][0]}, grace_period=GRACE, period_length=30)
    weights = st.IPCWeighter("frail + sick")
    if doubly_robust:
        return make_pipeline(cloning, st.DoublyRobustRisk("frail + sick", weighter=weights))
    return make_pipeline(cloning, weights, st.PooledLogitHazard(time_basis="categorical"))


def baseline_cohort(n, seed, effect=0.6):
    """A row per person, with each one's true risks by day 360 as `risk_0` and `risk_1`."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n)
    people = pd.DataFrame({"id": range(n), "age": age, "marker": 0.5 * age + rng.normal(size=n)})
    people["smoker"] = 1 * (rng.random(n) < expit(-0.5 + 0.4 * age))
    score = 0.4 * age + 0.5 * people["marker"] + 0.6 * people["smoker"]
    people["treatment"] = 1 * (rng.random(n) < expit(score - 1.5))
    rate = 5e-4 * np.exp(0.8 * score)
    death = np.ceil(rng.exponential(1 / (rate * effect ** people["treatment"])))
    risks = {f"risk_{arm}": -np.expm1(-360 * rate * effect**arm) for arm in (0, 1)}
    return people.assign(stop=np.minimum(death, 360), event=1 * (death <= 360), **risks)


def with_missing_values(people, seed):
    """Two confounders are missing at random: more often for the treated who have the event."""
    rng = np.random.default_rng([seed, 1])
    chance = expit(-1.8 + 0.3 * people["event"] + 1.8 * people["event"] * people["treatment"])
    return people.assign(**{name: people[name].mask(rng.random(len(people)) < chance) for name in ("marker", "smoker")})


def roll_out(n, seed, effect=0.3, days=60):
    """A vaccine goes first to the old, who are also infected more often, while an epidemic grows."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n)
    vaccinated = rng.geometric(0.008 * np.exp(0.7 * age).clip(max=20)) - 1
    day = np.arange(days)
    infected = rng.random((n, days)) < 0.001 * np.exp(0.6 * age[:, None] + day / days) * effect ** (
        day >= vaccinated[:, None]
    )
    end = np.where(infected.any(axis=1), infected.argmax(axis=1) + 1, days)
    people = pd.DataFrame({"id": range(n), "age": age, "stop": end, "event": 1 * infected.any(axis=1)})
    before = people.assign(
        start=0, stop=np.minimum(vaccinated, end), treatment=0, event=people["event"] * (vaccinated >= end)
    )
    return pd.concat([before, people.assign(start=vaccinated, treatment=1)]).query("stop > start")


def vaccine_study():
    trials = st.SequentialTrials(None, washout=np.inf, period_length=1, horizon=30, between=(0, 30))
    return make_pipeline(trials, st.PropensityMatcher("age", censor_sets=True), st.StratifiedCox("arm"))


def marginal_structural(n, seed, effect=0.6, n_periods=8):
    """Sickness brings treatment and death, and treatment leaves it alone, so the marginal ratio is about `effect`."""
    rng = np.random.default_rng(seed)
    rows, ids, previous = [], np.arange(n), np.zeros(n, int)
    for period in range(n_periods):
        sick = 1 * (rng.random(len(ids)) < 0.3)
        treated = 1 * (rng.random(len(ids)) < expit(-1.2 + 1.5 * previous + 1.2 * sick))
        event = rng.random(len(ids)) < 0.015 * 4.0**sick * effect**treated
        columns = {"id": ids, "start": period, "stop": period + 1, "sick": sick, "previous": previous}
        rows.append(pd.DataFrame(columns | {"treatment": treated, "event": 1 * event}))
        ids, previous = ids[~event], treated[~event]
    return pd.concat(rows, ignore_index=True)


def confounded_registers(n, seed, n_controls=50, effect=0.7):
    """Unrecorded frailty brings treatment and every outcome, each to its own degree. The drug acts on I21 alone."""
    rng = np.random.default_rng(seed)
    frail = rng.normal(size=n)
    treated = rng.random(n) < expit(0.7 * frail)
    entry = pd.Timestamp("2015-01-01")
    index = pd.DataFrame({"id": range(n), "date": entry, "code": "E11"})
    codes = ["I21", *(f"L{k:02d}" for k in range(n_controls))]
    records = [index]
    for code in codes:
        rate = 2e-4 * np.exp(rng.normal(0.4, 0.15) * frail) * (effect if code == "I21" else 1) ** treated
        day = np.floor(rng.exponential(1 / rate))
        records.append(index[day < 360].assign(code=code, date=entry + pd.to_timedelta(day[day < 360], "D")))
    people = pd.DataFrame(
        {"id": range(n), "birth": entry - pd.to_timedelta(rng.integers(15_000, 30_000, n), "D"), "death": pd.NaT}
    )
    dispensings = index[treated].assign(code="A10", days=400)
    return {"people": people, "diagnoses": pd.concat(records), "dispensings": dispensings}, codes[1:]


def confounded_study(outcome):
    builder = CohortBuilder(
        Eligibility("E11"),
        treatment=Treatment("A10"),
        outcome=outcome,
        period_length=None,
        horizon=360,
        study_end="2016-12-31",
    )
    return make_pipeline(
        builder, st.PropensityWeighter("age", period_length=90), st.PooledLogitHazard(time_basis="categorical")
    )
