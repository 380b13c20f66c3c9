"""Boosted censoring models remove a bias that a linear one leaves, on a simulated non-linear cohort."""

import argparse

import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_trial_cohort

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--people", type=int, default=100_000)
n_people = parser.parse_args().people
world = make_trial_cohort(n_people, nonlinear=True, random_state=0)
train, test = (world.data[world.data["id"] % 2 == half] for half in (0, 1))
boosted = HistGradientBoostingClassifier(max_depth=3, max_iter=60, learning_rate=0.2, random_state=0)

results = {}
for name, options in {"linear": {}, "boosted": {"model": boosted, "cv": 3}}.items():
    weights = st.IPCWeighter("age + frail + sick + treated_before", **options)
    trial = make_pipeline(st.CloneCensorTransformer(grace_period=90), weights, st.PooledLogitHazard())
    # The censoring models' own held-out likelihood chooses between them; the outcome has no say.
    print(f"{name}: held-out log likelihood {trial[:2].fit(train).score(test):.4f}")
    results[name] = trial.fit(world.data)[-1].summary().query("measure in ['risk', 'risk_ratio']")

table = pd.concat(results, names=["weights"]).reset_index("weights").join(world.truth, on=["measure", "term"])
print(f"\nSimulated data: {n_people:,} people. The young and the old are both treated sooner and die sooner.")
print(
    table[["weights", "measure", "term", "estimate", "ci_lower", "ci_upper", "truth"]].round(3).to_string(index=False)
)
