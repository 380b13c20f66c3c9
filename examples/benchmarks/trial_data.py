"""A simulated cohort with the shape of Li et al. (2024): 55 baseline and 28 time-varying model columns."""

import numpy as np
import pandas as pd
from scipy.special import expit

FACTORS = {"year": 12, "education": 4, "count_a": 4, "count_b": 4, "count_c": 4, "count_d": 4}
BASELINE = dict(zip([f"ever_{j}" for j in range(28)], np.geomspace(0.42, 0.004, 28), strict=True))
VARYING = dict(
    zip(
        [f"lately_{j}" for j in range(28)], [0.23, 0.11, 0.08, 0.06, 0.04, *np.geomspace(0.02, 0.0004, 23)], strict=True
    )
)
CAUSES = {"natural": 0.33, "suicide": 0.37, "injury": 0.06, "poisoning": 0.22, "other": 0.02}


def formula(n_continuous=0):
    return " + ".join(
        ["ns(start, df=3)", "age", *FACTORS, *BASELINE, *VARYING, *(f"lab_{j}" for j in range(n_continuous))]
    )


def simulate(n_people, n_periods=24, n_continuous=0):
    rng = np.random.default_rng(1)
    shape, illness = (n_people, n_periods), rng.normal(size=n_people)
    people = {
        "id": np.arange(n_people, dtype=np.int32),
        "age": np.minimum(6 + rng.gamma(1.6, 9, n_people), 64).round(1),
    }
    for name, size in FACTORS.items():
        people[name] = pd.Categorical.from_codes(rng.integers(size, size=n_people), [f"g{k:02}" for k in range(size)])
    for name, share in BASELINE.items():
        people[name] = (rng.random(n_people) < expit(np.log(share) + illness / 2)).astype(np.int8)
    load = sum(people[name] for name in BASELINE) / 6 + (people["age"] - 20) / 50

    varying, pull = {}, np.zeros(shape, np.float32) - 0.25 * load[:, None].astype(np.float32)
    for j, (name, share) in enumerate(VARYING.items()):
        varying[name] = (rng.random(shape, np.float32) < share * np.exp(load / 4)[:, None]).astype(np.int8)
        pull += np.float32(0.5 if j == 0 else -0.25) * varying[name]
    for j in range(n_continuous):
        varying[f"lab_{j}"] = rng.normal(size=shape)
        pull += 0.1 * varying[f"lab_{j}"]
    treated, before, ever = np.zeros(shape, np.int8), np.zeros(n_people, bool), np.zeros(n_people, bool)
    for k in range(n_periods):
        first = -0.6 - 0.5 * k if k < 3 else -2.3 - 1.5 * k / n_periods
        before = rng.random(n_people) < expit(np.where(before, 3.1, np.where(ever, -3, first)) + pull[:, k])
        treated[:, k], ever = before, ever | before
    died = rng.random(shape) < 1.3e-4 * np.exp(load[:, None] - pull / 2 - treated / 4)
    ended = died | (rng.random(shape) < 3e-4)
    keep = ended.cumsum(axis=1) - ended == 0
    person, period = np.nonzero(keep)
    cause = np.where(died[keep], rng.choice(len(CAUSES), len(person), p=list(CAUSES.values())), -1)
    columns = {name: values[person] for name, values in people.items()}
    columns |= {"start": (30 * period).astype(np.int16), "stop": (30 * period + 30).astype(np.int16)}
    columns |= {"treatment": treated[keep], "event": died[keep].astype(np.int8)}
    columns["cause"] = pd.Categorical.from_codes(cause, list(CAUSES))
    return pd.DataFrame(columns | {name: values[keep] for name, values in varying.items()})


def dated(periods):
    """The same people with a day for everything: a row lasts until treatment or a covariate changes.

    Each time-varying flag comes from a record on a random day of its period, and holds for the 30 days after it.
    Treatment changes on a random day too, but for half of the first period's starts, which are on day 1.
    """
    rng, span = np.random.default_rng(2), 10_000  # a person's number times span, plus the day, orders everything
    key = periods["id"].to_numpy(np.int64) * span + periods["start"].to_numpy()
    is_first = periods["start"].to_numpy() == 0
    is_last = np.roll(is_first, -1)
    end = key[is_last] + rng.integers(1, 31, is_last.sum())
    end = np.where(periods["stop"][is_last] == periods["stop"].max(), key[is_last] + 30, end)
    records = {name: (own := key[periods[name] == 1]) + rng.integers(30, size=len(own)) for name in VARYING}
    treated = periods["treatment"].to_numpy()
    changes = np.flatnonzero(is_first | (treated != np.roll(treated, 1)))
    at_once = is_first[changes] & ((treated[changes] == 0) | (rng.random(len(changes)) < 0.5))
    switches = key[changes] + rng.integers(30, size=len(changes)) * ~at_once

    cuts = np.unique(np.concatenate([key[is_first], switches, *records.values(), *(r + 30 for r in records.values())]))
    cuts = cuts[cuts < end[cuts // span]]
    person = cuts // span
    ends_follow_up = person != np.roll(person, -1)
    rows = periods[is_last].take(person).reset_index(drop=True)
    rows["start"] = (cuts % span).astype(np.int16)
    rows["stop"] = (np.where(ends_follow_up, end[person], np.roll(cuts, -1)) % span).astype(np.int16)
    rows["event"] *= ends_follow_up
    rows["cause"] = rows["cause"].where(ends_follow_up)
    latest = np.searchsorted(switches, cuts, side="right") - 1
    rows["treatment"] = treated[changes][latest] * (switches[latest] // span == person)
    for name, days in records.items():
        in_window = np.searchsorted(days, cuts, side="right") - np.searchsorted(days, cuts - 30, side="right")
        rows[name] = (in_window > 0).astype(np.int8)
    return rows
