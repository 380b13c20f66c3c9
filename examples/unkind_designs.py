"""Simulated worlds that are unkind to the within-person, window and life-years designs, each with a known truth.

A world returns its truth, and its analyses by name: the plain one first, then any remedies. Each analysis is a function
that gives the estimate.
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.registers import CohortBuilder, Eligibility, Treatment

FOUR_YEARS = 1461.0


def estimate(data, steps, measure, term=None, times=None):
    table = make_pipeline(*steps).fit(data)[-1].summary(times)
    table = table[table["measure"] == measure]
    return table["estimate"][(table["term"] == term) | (term is None)].iloc[0]


def as_rows(events, changes, end, is_treated):
    """From the (id, stop) of events and of changes of treatment, and each person's end."""
    ends = pd.DataFrame({"id": range(len(end)), "stop": end})
    rows = pd.concat([events.assign(event=1), changes.assign(event=0), ends.assign(event=0)])
    rows = rows[rows["stop"] <= end[rows["id"]]].sort_values(["id", "stop"], kind="stable")
    rows = rows.drop_duplicates(["id", "stop"]).reset_index(drop=True)
    rows["start"] = rows.groupby("id")["stop"].shift(fill_value=0.0)
    return rows.assign(treatment=1 * is_treated(rows["id"].to_numpy(), (rows["start"] + rows["stop"]).to_numpy() / 2))


def recurrent_events(rng, use, n=6000, effect=0.7):
    """Each person has a constant rate of their own, two events on average, and one change of treatment."""
    change = rng.uniform(0, FOUR_YEARS, n)
    begins_treated = {"rises": 0, "falls": 1, "steady": rng.integers(0, 2, n), "ends at an event": 1}[use] + np.zeros(n)
    who = np.repeat(np.arange(n), rng.poisson(rng.gamma(2, 1, n)))
    when = rng.uniform(0, FOUR_YEARS, len(who))
    luck = rng.random(len(who))
    if use == "ends at an event":  # as in steady use, but an event on the first treatment ends it
        begins_treated = rng.integers(0, 2, n)
        stopping = (luck < effect) & (begins_treated[who] == 1)
        np.minimum.at(change, who[stopping], when[stopping] + 1e-6)

    def is_treated(person, time):
        return (time > change[person]) != begins_treated[person]

    happens = luck < np.where(is_treated(who, when), effect, 1)
    events = pd.DataFrame({"id": who[happens], "stop": when[happens]})
    rows = as_rows(events, pd.DataFrame({"id": range(n), "stop": change}), np.full(n, FOUR_YEARS), is_treated)

    def cox(formula):
        return estimate(rows, [st.EpisodeSplitter(), st.StratifiedCox(formula, strata="id")], "hazard_ratio")

    if use == "ends at an event":
        first = rows[rows.groupby("id")["event"].cumsum() == rows["event"]]
        crossover = [
            st.CaseCrossoverSampler(1, spacing=60, time_controls=2, random_state=0),
            st.CaseCrossoverCLR("treatment", cluster="id"),
        ]
        remedy = partial(estimate, first, crossover, "odds_ratio")
        return effect, {"within-person Cox": partial(cox, "treatment"), "case-time-control of first events": remedy}
    series = [st.LexisSplitter({"band": 183}), st.SelfControlledCaseSeries("treatment + C(band)")]
    return effect, {
        "within-person Cox": partial(cox, "treatment"),
        "with the time of follow-up": partial(cox, "treatment + follow_up_start"),
        "case series with bands": partial(estimate, rows, series, "rate_ratio"),
    }


def early_symptoms(rng, n=20_000):
    """A harmless drug. Some get it in the 30 days before their event, for its first symptoms."""
    event = rng.exponential(5000, n)
    begins = np.where(rng.random(n) < 0.5, rng.uniform(0, 2 * FOUR_YEARS, n), np.inf)
    for_symptoms = np.where(rng.random(n) < 0.1, (event - rng.uniform(0, 30, n)).clip(1e-3), np.inf)
    begins = np.minimum(begins, for_symptoms)
    people = pd.DataFrame({"id": range(n)})
    rows = as_rows(
        people.assign(stop=event), people.assign(stop=begins), np.minimum(event, FOUR_YEARS), lambda i, t: t > begins[i]
    )
    return 1.0, {
        name: partial(estimate, rows, [st.TreatmentLagger(lag), st.StratifiedCox("treatment")], "hazard_ratio")
        for name, lag in {"Cox": 0, "lagged 30 days": 30}.items()
    }


def passing_illness(rng, n=15_000, months=20):
    """Illness comes and goes, and brings both a harmless drug and the event. Use also rises for everyone."""
    ill = rng.random((n, months)) < 0.15
    treated = rng.random((n, months)) < 1 / (1 + np.exp(2.5 - 2 * ill - 0.08 * np.arange(months)))
    event = (rng.random((n, months)) < 0.003 * np.where(ill, 6, 1)) & (np.arange(months) >= 6)
    person, month = np.nonzero(event.cumsum(axis=1) == event)
    columns = {"ill": ill, "treatment": treated, "event": event}
    rows = pd.DataFrame({"id": person, "start": month, "stop": month + 1})
    rows = rows.assign(**{name: 1 * values[person, month] for name, values in columns.items()})
    sampler = st.CaseCrossoverSampler(6, spacing=1, time_controls=4, random_state=0)
    steps = [sampler, st.CaseCrossoverCLR("treatment + ill", cluster="id")]
    return 1.0, {"case-time-control": partial(estimate, rows, steps, "odds_ratio", "treatment")}


def two_courses(rng, n=4000):
    """Two courses of 60 days, ten days apart, during which alone the rate is five times as high."""
    days = np.arange(1, 366)
    first = rng.integers(40, 150, n)
    since = days - first[:, None]
    treated = (since >= 0) & (since < 130) & (since % 70 < 60)
    who, day = np.nonzero(rng.random(treated.shape) < 0.001 * np.where(treated, 5, 1))
    courses = [pd.DataFrame({"id": who, "began": first[who] + later, "day": day + 1}) for later in (0, 70)]
    cases = pd.concat(courses).assign(stop=365, ended=lambda rows: rows["began"] + 59)

    def before(overlap):
        columns = {"exposure_col": "began", "exposure_end_col": "ended", "event_day_col": "day"}
        windows = st.ExposureWindowSplitter({"before": (-30, -1), "on": (0, "end")}, overlap=overlap, **columns)
        return estimate(cases, [windows, st.SelfControlledCaseSeries("window")], "rate_ratio", "window[T.before]")

    return 1.0, {"case series": partial(before, "later"), "overlap left to the risk": partial(before, "risk")}


def late_refills(rng, n=10_000):
    """One episode each, in whose first 28 days deaths are four times as common. Half the refills are days late."""
    between = 30 + rng.integers(1, 6, (n, 12)) * rng.integers(0, 2, (n, 12))
    fill_day = between.cumsum(axis=1) - between
    wait = rng.exponential(2500, n)
    death = np.floor(np.where(wait < 4 * 28, wait / 4, wait - 3 * 28))
    person, fill = np.nonzero(fill_day <= death[:, None])

    def dates(days):
        return pd.Timestamp("2012-01-01") + pd.to_timedelta(days, "D")

    registers = {
        "people": pd.DataFrame(
            {"id": range(n), "birth": "1970-01-01", "death": dates(np.where(death < 360, death, np.nan))}
        ),
        "diagnoses": pd.DataFrame({"id": range(n), "date": dates(0), "code": "F11"}),
        "dispensings": pd.DataFrame({"id": person, "date": dates(fill_day[person, fill]), "code": "N07BC"}),
    }
    drug = Treatment("N07BC", supply=30, gap=14, gap_exposed="never")
    builder = CohortBuilder(Eligibility("F11"), treatment=drug, period_length=None, horizon=360, study_end="2014-12-31")
    steps = [builder, st.RiskWindowSplitter([28], off=[28]), st.PoissonRateRatio("window", reference="on 29+")]
    return 4.0, {"risk windows": partial(estimate, registers, steps, "rate_ratio", "window[T.on 1-28]")}


def two_curves(rng, treated_from, treated_until, n=8000):
    """The same rate in both groups, of which one is followed over other years than 0 to 4."""
    treated = np.arange(n) % 2
    start = treated * treated_from
    end = np.where(treated, treated_until, 4.0)
    death = start + rng.exponential(10, n)
    people = pd.DataFrame({"treatment": treated, "start": start, "stop": np.minimum(death, end), "event": death <= end})
    analyses = {"Kaplan-Meier": partial(estimate, people, [st.ExtendedKaplanMeier()], "risk_ratio")}
    if treated_from:
        later = [st.ExtendedKaplanMeier(origin=treated_from)]
        analyses["from a later origin"] = partial(estimate, people, later, "risk_ratio")
    return 1.0, analyses


def lives(rng, youngest, fall, n):
    """A population that is followed for 20 years from 2000, while Gompertz mortality falls by this share a year."""
    entry = rng.uniform(youngest, 90, n)
    slope = 0.085 - fall
    wait = np.log1p(rng.exponential(size=n) * slope / (1e-4 * np.exp(0.085 * entry))) / slope
    return pd.DataFrame({"birth": 2000 - entry, "start": entry, "stop": entry + wait.clip(max=20), "event": wait < 20})


def harmless(people, onset, **remedies):
    people = people.assign(onset=np.where(onset < people["stop"].clip(upper=90), onset, np.nan))
    options = {"years lost": {}} | {name.replace("_", " "): own for name, own in remedies.items()}
    return 0.0, {
        name: partial(estimate, people, [st.LifeYearsLost(90, **own)], "excess_life_years_lost")
        for name, own in options.items()
    }


def diagnoses_over_time(rng, fall, rising, n=60_000):
    people = lives(rng, 0, fall, n)
    when = 20 * rng.random(n) ** (0.5 if rising else 1)
    # Some are diagnosed before entry, unless diagnoses rise.
    when = np.where(rng.random(n) < 0.3, np.where(rising | (rng.random(n) < 0.5), when, 0), np.nan)
    return harmless(people, people["start"] + when, by_period={"period_breaks": 2})


def nobody_in_midlife(rng, n=60_000):
    people = lives(rng, 0, 0, n)
    onset = np.where(rng.random(n) < 0.6, rng.uniform(5, 15, n), rng.uniform(70, 90, n))
    return harmless(people, np.where(onset > people["start"], onset, np.nan), from_age_71={"ages": (71, 89)})


def lone_early_death(rng, n=30_000):
    """Half are diagnosed just before 18, and one of them dies before any other has entered."""
    people = lives(rng, 10, 0, n)
    onset = np.where(rng.random(n) < 0.1, 17.5, np.where(rng.random(n) < 0.1, people["start"] + 1, np.nan))
    onset[people["start"] < 18] = np.nan
    people.loc[0, ["start", "stop", "event"]] = 17.6, 17.9, True
    onset[0] = 17.5
    return harmless(people, onset, from_age_19={"ages": (19, 89)})


WORLDS = {
    "steady use": partial(recurrent_events, use="steady"),
    "rising use": partial(recurrent_events, use="rises"),
    "falling use": partial(recurrent_events, use="falls"),
    "events end treatment": partial(recurrent_events, use="ends at an event", n=30_000),
    "early symptoms": early_symptoms,
    "passing illness": passing_illness,
    "two courses": two_courses,
    "late refills": late_refills,
    "equal follow-up": partial(two_curves, treated_from=0, treated_until=4),
    "short follow-up": partial(two_curves, treated_from=0, treated_until=1),
    "late entry": partial(two_curves, treated_from=3, treated_until=4),
    "steady mortality": partial(diagnoses_over_time, fall=0, rising=True),
    "falling mortality": partial(diagnoses_over_time, fall=0.03, rising=False),
    "and rising diagnoses": partial(diagnoses_over_time, fall=0.03, rising=True),
    "nobody in midlife": nobody_in_midlife,
    "a lone early death": lone_early_death,
}
