"""Time per-protocol sequential trials beside pySEQTarget, on one core and simulated data.

python examples/benchmarks/sequential.py [--people N] [--runs N] [--only peer large]
"""

import argparse
import os
import warnings

import numpy as np
import pandas as pd
from measure import alone, in_turns, median_and_range, peak_gb, show, show_machine, timed
from scipy.special import expit

N_PERIODS = 24
RESAMPLES = 20


def simulate(n_people):
    """People are eligible until they are first treated. Age and severity are continuous."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {"id": np.arange(n_people), "male": rng.integers(0, 2, n_people), "treatment": 0, "eligible": 1}
    )
    people = people.assign(age=rng.normal(size=n_people), severity=rng.normal(size=n_people))
    periods = []
    for period in range(N_PERIODS):
        before = people["treatment"]
        severity = 0.8 * people["severity"] - 0.2 * before + rng.normal(0, 0.6, len(people))
        treated = rng.random(len(people)) < expit(-1.95 + 4.6 * before + 0.3 * people["male"] + 0.4 * severity)
        dies = rng.random(len(people)) < expit(-5 + 0.4 * people["age"] + 0.5 * severity - 0.4 * treated)
        people = people.assign(severity=severity, treatment=1 * treated, eligible=people["eligible"] * (1 - before))
        periods.append(people.assign(period=period, event=1 * dies))
        people = people[~dies]
    return pd.concat(periods).sort_values(["id", "period"], ignore_index=True)


def ours(n_people, standardised, n_resamples):
    from sklearn.pipeline import make_pipeline

    import skttemu as st

    warnings.simplefilter("ignore", st.PositivityWarning)  # nobody is cut off, so a few late weights are large

    trial = make_pipeline(
        st.SequentialTrials(start_col="period", stop_col=None),
        st.CloneCensorTransformer(grace_period=0),
        st.IPCWeighter("male + age + severity", stabilize="male + age" if standardised else True),
        st.PooledLogitHazard("male + age + severity + trial + I(trial**2)" if standardised else None),
    )
    data = simulate(n_people)
    st.Bootstrap(trial, n_resamples=2).fit(data[data["id"] < 1000])  # loads the compiled kernels
    first = timed(lambda: trial.fit(data)[-1].summary())[0]
    peak = peak_gb()
    second = timed(lambda: trial.fit(data)[-1].summary())[0]
    replicate = st.Bootstrap(trial, n_resamples=n_resamples, n_jobs=1).fit(data).resampling_seconds_ / n_resamples
    expanded = (data.groupby("id").cumcount(ascending=False) + 1) @ data["eligible"]
    return first, second, replicate, peak, expanded


def peer(n_people, n_resamples):
    os.environ.update(POLARS_MAX_THREADS="1", TQDM_DISABLE="1")
    import polars as pl
    from pySEQTarget import SEQopts, SEQuential

    data = pl.from_pandas(simulate(n_people).rename(columns={"period": "time"}))

    def analyse(data, n_resamples):
        resampling = {"bootstrap_nboot": n_resamples, "bootstrap_sample": 1.0}
        options = SEQopts(weighted=True, km_curves=True, glm_package="glum", ncores=1, **resampling)
        columns = ["id", "time", "eligible", "treatment", "event", ["severity"], ["male", "age"]]
        study = SEQuential(data, *columns, method="censoring", parameters=options)
        study.expand()
        if n_resamples:
            study.bootstrap()
        study.fit()
        study.survival()

    analyse(data.filter(pl.col("id") < 1000), 0)  # loads its libraries
    first = timed(analyse, data, 0)[0]
    peak = peak_gb()
    second = timed(analyse, data, 0)[0]
    replicate = (timed(analyse, data, n_resamples)[0] - second) / n_resamples
    return first, second, replicate, peak


def show_costs(label, runs):
    first, second, replicate, peak = np.median(runs[:, :4], axis=0)
    show(label, f"{first:.2f} s, then {second:.2f} s; {replicate:.3f} s a replicate; {peak:.2f} GB")


def compare(n_people, with_peer, n_runs):
    calls = {name: (ours, n_people, name == "standardised", RESAMPLES) for name in ("plain", "standardised")}
    for standardised in (False, True):
        alone(ours, n_people, standardised, 1)  # compiles the kernels that serve large tables alone
    runs = in_turns(calls | ({"peer": (peer, n_people, RESAMPLES)} if with_peer else {}), n_runs)
    if with_peer:
        show_costs("pySEQTarget with glum", runs["peer"])
    for name in calls:
        show_costs(f"{n_people:,} people, {runs[name][0, 4]:,.0f} rows, {name}", runs[name])
        for k, part in enumerate(["first fit", "second fit", "replicate"] * with_peer):
            show(f"  pySEQTarget's {part} takes", median_and_range(runs["peer"][:, k] / runs[name][:, k], "x"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=20_000)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--only", nargs="*", default=["peer", "large"])
    args = parser.parse_args()
    show_machine()
    compare(args.people, "peer" in args.only, args.runs)
    if "large" in args.only:
        compare(150_000, with_peer=False, n_runs=1)


if __name__ == "__main__":
    main()
