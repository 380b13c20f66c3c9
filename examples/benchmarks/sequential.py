"""Time per-protocol sequential trials beside pySEQTarget, on one core and simulated data.

python examples/benchmarks/sequential.py [--people N] [--only peer large]
"""

import argparse
import os
import warnings

import numpy as np
import pandas as pd
from measure import alone, peak_gb, show, show_machine, timed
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


def ours(n_people, standardised):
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
    seconds = min(first, timed(lambda: trial.fit(data)[-1].summary())[0])  # as for the peer
    st.Bootstrap(trial, n_resamples=1).fit(data)  # some kernels serve large tables alone
    replicate = st.Bootstrap(trial, n_resamples=RESAMPLES, n_jobs=1).fit(data).resampling_seconds_ / RESAMPLES
    expanded = (data.groupby("id").cumcount(ascending=False) + 1) @ data["eligible"]
    return seconds, peak, replicate, expanded, first


def peer(n_people):
    os.environ.update(POLARS_MAX_THREADS="1", TQDM_DISABLE="1")
    import polars as pl
    from pySEQTarget import SEQopts, SEQuential

    data = pl.from_pandas(simulate(n_people).rename(columns={"period": "time"}))

    def analyse(n_resamples):
        resampling = {"bootstrap_nboot": n_resamples, "bootstrap_sample": 1.0}
        options = SEQopts(weighted=True, km_curves=True, glm_package="glum", ncores=1, **resampling)
        columns = ["id", "time", "eligible", "treatment", "event", ["severity"], ["male", "age"]]
        study = SEQuential(data, *columns, method="censoring", parameters=options)
        study.expand()
        if n_resamples:
            study.bootstrap()
        study.fit()
        study.survival()

    seconds = timed(analyse, 0)[0]
    peak = peak_gb()
    seconds = min(seconds, timed(analyse, 0)[0])  # the first run also loads its libraries
    return seconds, peak, (timed(analyse, RESAMPLES)[0] - seconds) / RESAMPLES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=20_000)
    parser.add_argument("--only", nargs="*", default=["peer", "large"])
    args = parser.parse_args()
    show_machine()
    theirs = alone(peer, args.people) if "peer" in args.only else None
    if theirs:
        show("pySEQTarget with glum", "{:.1f} s, {:.1f} GB; {:.2f} s a replicate".format(*theirs))
    for n_people in [args.people, *[150_000] * ("large" in args.only)]:
        for standardised in (False, True):
            seconds, peak, replicate, expanded, first = alone(ours, n_people, standardised)
            label = f"{n_people:,} people, {expanded:,} rows{', standardised' * standardised}"
            show(label, f"{seconds:.2f} s ({first:.2f} s at first), {peak:.2f} GB; {replicate:.3f} s a replicate")
            if theirs and n_people == args.people:
                show("  pySEQTarget takes", f"{theirs[0] / seconds:.1f}x, and {theirs[2] / replicate:.1f}x a replicate")


if __name__ == "__main__":
    main()
