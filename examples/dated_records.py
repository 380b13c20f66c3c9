"""How far periods are from the truth on simulated dated records, beside censoring at exact times."""

import argparse
import warnings

import pandas as pd
from joblib import Parallel, delayed
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_dated_cohort

# What multiplies the rate of external deaths on treatment, again in its first 14 days, and after stopping.
SETTINGS = [(1, 1, 1), (0.5, 1, 1), (0.5, 1, 3), (1, 1, 3), (0.5, 4, 3)]
UNIFORM = {"never": st.Never(), "initiate": st.Initiate(timing="uniform")}


def analyses():
    """By name: the strategy that is estimated, and the steps up to the weights."""
    periods = st.PeriodSplitter(30)

    def cloning(*strategies, **options):
        return st.CloneCensorTransformer(*strategies, grace_period=90, **options)

    return {
        "exact, 30 days": ("initiate", [cloning(period_length=30)]),
        "exact, 10 days": ("initiate", [cloning(period_length=10)]),
        "exact, uniform timing": ("uniform", [cloning(UNIFORM, period_length=30)]),
        "periods, event first": ("initiate", [periods, cloning(order="event_first")]),
        "periods, deviation first": ("initiate", [periods, cloning(order="deviation_first")]),
    }


def study(n_people, setting, seed):
    warnings.simplefilter("ignore", st.SkttemuWarning)
    effect, early, rebound = setting
    world = make_dated_cohort(n_people, effect=effect, early=early, rebound=rebound, random_state=seed)
    truth, rows = world.risk.loc[360], []
    for name, (strategy, steps) in analyses().items():
        model = make_pipeline(*steps, st.IPCWeighter("frail * sick"), st.PooledLogitHazard()).fit(world.data)[-1]
        never, initiate = model.risk_.loc[360]
        ratios = {"true ratio": truth[strategy] / truth["never"], "ratio": initiate / never}
        errors = {"error, never": never - truth["never"], "error, initiate": initiate - truth[strategy]}
        rows.append({"effect, early, rebound": ", ".join(map(str, setting)), "analysis": name, **ratios, **errors})
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=50_000)
    parser.add_argument("--cohorts", type=int, default=8)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    tasks = [setting for setting in SETTINGS for _ in range(given.cohorts)]
    found = Parallel(given.jobs)(delayed(study)(given.people, setting, seed) for seed, setting in enumerate(tasks))
    groups = pd.DataFrame([row for rows in found for row in rows]).groupby(
        ["effect, early, rebound", "analysis"], sort=False
    )
    print(
        f"Risks at day 360: means of {given.cohorts} simulated cohorts of {given.people:,}, and their standard errors"
    )
    print(groups.mean().join(groups.sem().iloc[:, 1:].add_prefix("se of ")).round(4).to_string())


if __name__ == "__main__":
    main()
