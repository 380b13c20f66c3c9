"""Time life years lost beside a curve refitted per age, and the scan across disorders, on simulated data.

python examples/benchmarks/life_years.py [--only bootstrap scan national]
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import alone, peak_gb, show, show_machine, timed

import skttemu as st
from skttemu.datasets import make_population

warnings.simplefilter("ignore", st.SkttemuWarning)


def curve_per_age(people, tau=95):
    """The baseline: a vectorised Aalen-Johansen fit for each whole age and each group, with no replicates."""
    cases = people.dropna(subset="onset")
    lost = np.zeros((2, tau, 2))
    for group, rows in enumerate([cases.assign(start=np.maximum(cases["start"], cases["onset"])), people]):
        for age in range(tau):
            left = rows[rows["stop"] > age]
            dead = left[(left["event"] == 1) & (left["stop"] <= tau)]
            deaths = dead.groupby(["stop", "cause"], observed=False).size().unstack()
            time = deaths.index.to_numpy()
            at_risk = np.searchsorted(np.sort(left["start"]), time) - np.searchsorted(np.sort(left["stop"]), time)
            hazard = deaths.to_numpy() / at_risk[:, None]
            lost[group, age] = (np.append(1, np.cumprod(1 - hazard.sum(axis=1)))[:-1] * (tau - time)) @ hazard
    return np.average((lost[0] - lost[1]).sum(axis=1), weights=np.bincount(cases["onset"].astype(int))[:tau])


def bootstrap():
    people = make_population(100_000, incidence=1.0, random_state=0).data
    st.Bootstrap(st.LifeYearsLost(), n_resamples=1).fit(people)  # loads the compiled kernels
    seconds, table = timed(lambda: st.Bootstrap(st.LifeYearsLost(), progress=False).fit(people).summary())
    ours = table.query("measure == 'excess_life_years_lost'")["estimate"].iloc[0]
    baseline, theirs = timed(curve_per_age, people)
    show(
        f"100,000 people, {people['onset'].notna().mean():.0%} diagnosed, 500 replicates", f"{seconds:.1f} s, one core"
    )
    show("a curve per age, one estimate", f"{baseline:.2f} s; 501 of them are {501 * baseline / seconds:.0f}x ours")
    show("excess years lost: ours, the baseline's", f"{ours:.7f}, {theirs:.7f}")


def write(path, n_people, n_disorders):
    world = make_population(n_people, n_disorders=n_disorders, random_state=0)
    pd.to_pickle((world.people, world.diagnoses), path)


def write_nation(path, n_people=7_400_000, n_categories=1764, n_disorders=63):
    """Each simulated disorder is shared out among categories of very unequal size, as real chapters are."""
    world = make_population(n_people, n_disorders=n_disorders, random_state=0)
    each = n_categories // n_disorders
    share = 1 / np.arange(1, each + 1) ** 1.5
    within = np.random.default_rng(0).choice(each, len(world.diagnoses), p=share / share.sum())
    names = [f"{letter}{number:02}" for letter in "ABCDEFGHIJKLMNOPQST" for number in range(100)][:n_categories]
    codes = pd.Categorical.from_codes(world.diagnoses["code"].cat.codes.astype(int) * each + within, names)
    pd.to_pickle((world.people, world.diagnoses.assign(code=codes)), path)
    return len(codes)


def scan(path, options):
    people, diagnoses = pd.read_pickle(path)
    seconds, fitted = timed(st.DisorderScan(n_jobs=2, progress=False, **options).fit, people, diagnoses)
    assert not fitted.failures_
    cases = fitted.summary().query("measure == 'cases'")["estimate"]
    return seconds, peak_gb(), len(cases), cases.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=["bootstrap", "scan", "national"])
    only = parser.parse_args().only
    show_machine()
    if "bootstrap" in only:
        alone(bootstrap)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "population.pickle"
        if "scan" in only:
            alone(write, path, 1_000_000, 100)
            seconds, peak, count, cases = alone(scan, path, {})
            show(
                f"1 million people, {count} disorders of {cases:,.0f} cases",
                f"{seconds:.0f} s, {peak:.1f} GB, two cores",
            )
        if "national" in only:
            n_diagnoses = alone(write_nation, path)
            seconds, peak, count, cases = alone(scan, path, {"hierarchy": {}})
            show(f"7.4 million people, {n_diagnoses:,} diagnoses", f"{seconds / 60:.0f} minutes, {peak:.1f} GB")
            show("  on two cores, for", f"{count:,} categories of {cases:,.0f} cases on average")


if __name__ == "__main__":
    main()
