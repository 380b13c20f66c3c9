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
