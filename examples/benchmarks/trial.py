"""Time the clone-censor-weight bootstrap beside glum, scikit-learn and R, on simulated data.

python examples/benchmarks/trial.py [--people N] [--resamples N]
    [--only peers r robust variants continuous tenfold dated dated-tenfold]
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import trial_data
from measure import alone, in_turns, median_and_range, peak_gb, show, show_machine, timed

RATIOS = {"fit": "first fit", "replicate": "replicate", "peak": "memory"}
SIX_OUTCOMES = {
    "all": None,
    "unnatural": ["suicide", "injury", "poisoning", "other"],
    **{cause: cause for cause in ["natural", "suicide", "injury", "poisoning"]},
}


def write(path, *shape):
    trial_data.simulate(*shape).to_pickle(path)


def write_dated(path, n_people, as_periods=None):
    import skttemu as st

    rows = trial_data.dated(trial_data.simulate(n_people))
    rows.to_pickle(path)
    if as_periods is not None:
        st.PeriodSplitter(30).fit_transform(rows).astype({"start": "int16", "stop": "int16"}).to_pickle(as_periods)
    return len(rows)


def ours(path, n_resamples, n_jobs=1, n_continuous=0, cause=None, cloning=None):
    from sklearn.pipeline import make_pipeline

    import skttemu as st

    warnings.simplefilter("ignore", st.SkttemuWarning)
    data = pd.read_pickle(path)
    trial = make_pipeline(
        st.CloneCensorTransformer(grace_period=90, **(cloning or {})),
        st.IPCWeighter(trial_data.formula(n_continuous), truncate=0.995),
        st.PooledLogitHazard(cause=cause),
    )
    fit, table = timed(lambda: trial.fit(data)[-1].summary())
    result = {"fit": fit, "peak": peak_gb(), "ratio": table["estimate"][0]}
    boot = st.Bootstrap(trial, n_resamples=n_resamples, n_jobs=n_jobs, random_state=0, progress=False)
    result["total"], _ = timed(boot.fit, data)
    assert (boot.path_, boot.n_failed_) == ("fast", 0)
    return result | {"replicate": boot.resampling_seconds_ / n_resamples, "boot_peak": peak_gb()}


def doubly_robust(path):
    """Seconds for an ordinary fit, and for the doubly robust risks at the horizon."""
    from sklearn.pipeline import make_pipeline

    import skttemu as st

    warnings.simplefilter("ignore", st.SkttemuWarning)
    data = pd.read_pickle(path)
    cloning = st.CloneCensorTransformer(grace_period=90)
    weighter = st.IPCWeighter(trial_data.formula(), truncate=0.995)
    covariates = trial_data.formula().replace("ns(start, df=3)", "1")
    trials = [
        make_pipeline(cloning, weighter, st.PooledLogitHazard()),
        make_pipeline(cloning, st.DoublyRobustRisk(covariates, weighter=weighter)),
    ]
    trials[0].fit(data[data["id"] < 5000])  # loads the compiled kernels
    return [timed(lambda trial=trial: trial.fit(data)[-1].summary())[0] for trial in trials], peak_gb()


def peers(path):
    """Seconds for the three censoring models alone, their designs built beforehand."""
    import formulaic
    import numpy as np
    from glum import GeneralizedLinearRegressor
    from sklearn.linear_model import LogisticRegression

    import skttemu as st

    clones = st.CloneCensorTransformer(grace_period=90).fit_transform(pd.read_pickle(path))
    seconds = {"glum": 0.0, "scikit-learn": 0.0}
    for rule in ("start", "deadline", "stop"):
        rows = clones[clones["rule"] == rule]
        time = "1" if rule == "deadline" else "cr(start, df=3, constraints='center')"
        X = formulaic.model_matrix(trial_data.formula().replace("ns(start, df=3)", time), rows, output="sparse")
        X, y = X.tocsc()[:, 1:], (~rows["deviated"]).to_numpy(dtype=float)
        seconds["glum"] += timed(GeneralizedLinearRegressor(family="binomial", alpha=0).fit, X, y)[0]
        model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)
        seconds["scikit-learn"] += timed(model.fit, X.toarray(order="C"), y)[0]
    return seconds


def in_r(path):
    pd.read_pickle(path).to_csv(csv := path.with_suffix(".csv"), index=False)
    command = ["Rscript", Path(__file__).with_suffix(".R"), csv, trial_data.formula()]
    return [float(word) for word in subprocess.run(command, capture_output=True, check=True).stdout.split()]


def dated(folder, args):
    """Exact times beside the same people's periods."""
    rows, periods = Path(folder) / "dated.pickle", Path(folder) / "periods.pickle"
    exact, by_period = {"period_length": 30}, {"order": "event_first"}
    alone(write_dated, rows, 5000)
    alone(ours, rows, 1, 1, 0, None, exact)  # compiles the kernels
    show("dated rows", f"{alone(write_dated, rows, args.people, periods):,}")
    for n_jobs in (2, 1):
        coarse = alone(ours, periods, args.resamples, n_jobs, 0, None, by_period)
        fine = alone(ours, rows, args.resamples, n_jobs, 0, None, exact)
        for label, result in (("as periods", coarse), ("at exact times", fine)):
            figures = "{total:.0f} s, {boot_peak:.2f} GB; first fit {fit:.1f} s, replicate {replicate:.3f} s"
            show(f"{label}: fit and {args.resamples} replicates, {n_jobs} core(s)", figures.format(**result))
        show("exact times against periods", f"{fine['total'] / coarse['total']:.2f}x")
    if "dated-tenfold" in args.only:
        # From a tenth up to the full size, since a plain table of ten times that would not fit in 24 GB.
        alone(write_dated, rows, args.people // 10)
        small = alone(ours, rows, args.resamples, 1, 0, None, exact)
        show("exact times, ten times the people", f"{fine['total'] / small['total']:.1f}x")


def continuous(folder, n_people, n_resamples, n_runs=5):
    """Five continuous time-varying covariates against none. The two take turns."""
    paths = {n: Path(folder) / f"continuous-{n}.pickle" for n in (0, 5)}
    for n, path in paths.items():
        alone(write, path, n_people, 24, n)
    for n, path in paths.items():
        alone(ours, path, 1, 1, n)  # compiles the kernels that serve large tables alone
    runs = in_turns({n: (ours, path, n_resamples, 1, n) for n, path in paths.items()}, n_runs)
    for key, name in RATIOS.items():
        ratios = [five[key] / none[key] for none, five in zip(*runs.values(), strict=True)]
        show(f"five continuous time-varying covariates: {name}", median_and_range(ratios, "x"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=148_578)
    parser.add_argument("--resamples", type=int, default=500)
    parts = ["peers", "r", "robust", "variants", "continuous", "tenfold", "dated", "dated-tenfold"]
    parser.add_argument("--only", nargs="*", default=parts)
    args = parser.parse_args()
    show_machine()
    with tempfile.TemporaryDirectory() as folder:
        if "dated" in args.only:
            dated(folder, args)
        path, few = Path(folder) / "cohort.pickle", max(args.resamples // 10, 2)
        if "continuous" in args.only:
            continuous(folder, args.people, few)
        if args.only and set(args.only) <= {"dated", "dated-tenfold", "continuous"}:
            return
        alone(write, path, args.people)
        alone(ours, path, 1)  # compiles the kernels, if this is the first run
        one, two = (alone(ours, path, args.resamples, n_jobs) for n_jobs in (1, 2))
        show("first fit", f"{one['fit']:.1f} s, {one['peak']:.2f} GB")
        show("one replicate, one core", f"{one['replicate']:.3f} s")
        show(f"fit and {args.resamples} replicates, one core", f"{one['total']:.1f} s, {one['boot_peak']:.2f} GB")
        show("the same, two cores", f"{two['total']:.1f} s, {two['boot_peak']:.2f} GB")
        show(
            "two cores against one: replicates, whole",
            f"{one['replicate'] / two['replicate']:.2f}x, {one['total'] / two['total']:.2f}x",
        )
        for name, seconds in (alone(peers, path) if "peers" in args.only else {}).items():
            show(f"{name}, three censoring models", f"{seconds:.1f} s = {seconds / one['replicate']:.0f} replicates")
        if "r" in args.only and shutil.which("Rscript"):
            seconds, ratio, peak = alone(in_r, path)
            show("R, one analysis", f"{seconds:.0f} s = {seconds / one['fit']:.0f} first fits, {peak:.1f} GB")
            show("hazard ratio: ours, R's", f"{one['ratio']:.7f}, {ratio:.7f}")

        def compare(label, other):
            show(label, ", ".join(f"{name} {other[key] / one[key]:.2f}x" for key, name in RATIOS.items()))

        if "robust" in args.only:
            (ordinary, robust), peak = alone(doubly_robust, path)
            show("doubly robust risks at the horizon", f"{robust:.1f} s = {robust / ordinary:.1f} fits, {peak:.1f} GB")
        if "variants" in args.only:
            compare("six outcomes", alone(ours, path, few * 2, 1, 0, SIX_OUTCOMES))
            alone(write, path, args.people, 60)
            compare("60 periods", alone(ours, path, few))
        if "tenfold" in args.only:
            alone(write, path, args.people * 10)
            compare("ten times the people", alone(ours, path, few))


if __name__ == "__main__":
    main()
