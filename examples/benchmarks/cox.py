"""Time the clustered and the within-person Cox model beside PyPI's `survival` and R's, on simulated data.

python examples/benchmarks/cox.py [--people N] [--csv FILE] [--runs N] [--only peer r tenfold]
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import alone, in_turns, median_and_range, peak_gb, show, show_machine, timed

COVARIATES = ["treatment", *(f"x{j}" for j in range(9))]
MODEL = "Surv(start, stop, event) ~ " + " + ".join(COVARIATES) + " + {}(id)"


def write(path, n_people, csv=None):
    """About eight rows a person, on gap time in whole days."""
    from skttemu import EpisodeSplitter
    from skttemu.datasets import make_recurrent_events

    if csv:
        return pd.read_csv(csv).to_pickle(path)
    rows = make_recurrent_events(n_people, random_state=0).data
    rows = rows.assign(start=np.ceil(rows["start"]), stop=np.ceil(rows["stop"])).query("stop > start")
    rows = EpisodeSplitter().fit_transform(rows)[list(rows)]
    rng = np.random.default_rng(0)
    for j, name in enumerate(COVARIATES[1:]):
        rows[name] = (rng.normal(size=len(rows)) + rows["event"] * (j - 4) / 20).round(3)
    rows.to_pickle(path)


def ours(path, kind):
    from skttemu import StratifiedCox

    rows, model = pd.read_pickle(path), StratifiedCox(COVARIATES, **{kind: "id"})
    model.fit(rows[:2000])  # loads the compiled kernels
    return timed(model.fit, rows)[0], model.coef_["treatment"], peak_gb(), len(rows)


def peer(path, kind):
    import survival

    seconds, fit = timed(survival.coxph, MODEL.format(kind), pd.read_pickle(path))
    return seconds, np.ravel(list(survival.coef(fit)))[0], peak_gb()


def in_r(path, kind):
    pd.read_pickle(path).to_csv(csv := path.with_suffix(".csv"), index=False)
    code = (
        "library(survival); d <- read.csv(commandArgs(TRUE));"
        f"t <- system.time(f <- coxph({MODEL.format(kind)}, d)); cat(t[3], coef(f)[1], sum(gc()[, 6]) / 1000)"
    )
    said = subprocess.run(["Rscript", "-e", code, csv], capture_output=True, check=True).stdout
    return [float(word) for word in said.split()]


def compare(path, kind, peers, n_runs):
    """Print each one's first fit in a fresh process, and give our median seconds."""
    alone(ours, path, kind)  # compiles the kernels that serve large tables alone
    runs = in_turns({name: (fit, path, kind) for name, fit in {"ours": ours, **peers}.items()}, n_runs)
    seconds = runs["ours"][:, 0]
    for name, own in runs.items():
        coef, peak = np.median(own[:, 1:3], axis=0)
        label = f"ours, {own[0, 3]:,.0f} rows" if name == "ours" else name
        cost = median_and_range(seconds, " s") if name == "ours" else median_and_range(own[:, 0] / seconds, "x")
        show(f"{kind}: {label}", f"{cost}, {peak:.2f} GB, coefficient {coef:.6f}")
    return np.median(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=210_000)
    parser.add_argument("--csv", help="a table of your own, with the same columns")
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--only", nargs="*", default=["peer", "r", "tenfold"])
    args = parser.parse_args()
    show_machine()
    peers = {"PyPI survival": peer} if "peer" in args.only else {}
    if "r" in args.only and shutil.which("Rscript"):
        peers["R survival"] = in_r
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "episodes.pickle"
        alone(write, path, args.people, args.csv)
        base = {kind: compare(path, kind, peers, args.runs) for kind in ("strata", "cluster")}
        if "tenfold" in args.only and not args.csv:
            alone(write, path, args.people * 10)
            for kind, small in base.items():
                seconds, _, peak, n_rows = alone(ours, path, kind)
                show(f"{kind}: ours, {n_rows:,} rows", f"{seconds / small:.1f}x, {peak:.1f} GB")


if __name__ == "__main__":
    main()
