"""Time the clustered and the within-person Cox model beside PyPI's `survival` and R's, on simulated data.

python examples/benchmarks/cox.py [--people N] [--csv FILE] [--only peer r tenfold]
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import alone, peak_gb, show, show_machine, timed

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


def three_fits(fit, *args):
    """The seconds of the median one and of the first, which pays for fresh memory; the first's peak; and a result."""
    first = timed(fit, *args)[0]
    peak = peak_gb()
    second = timed(fit, *args)[0]
    third, result = timed(fit, *args)
    return np.array([np.median([first, second, third]), first]), peak, result


def ours(path, kind):
    from skttemu import StratifiedCox

    rows, model = pd.read_pickle(path), StratifiedCox(COVARIATES, **{kind: "id"})
    model.fit(rows[:2000])  # loads the compiled kernels
    seconds, peak, _ = three_fits(model.fit, rows)
    return seconds, model.coef_["treatment"], peak, len(rows)


def peer(path, kind):
    import survival

    seconds, peak, fit = three_fits(survival.coxph, MODEL.format(kind), pd.read_pickle(path))
    return seconds, np.ravel(list(survival.coef(fit)))[0], peak


def in_r(path, kind):
    pd.read_pickle(path).to_csv(csv := path.with_suffix(".csv"), index=False)
    code = (
        "library(survival); d <- read.csv(commandArgs(TRUE));"
        f"t <- system.time(f <- coxph({MODEL.format(kind)}, d)); cat(t[3], coef(f)[1], sum(gc()[, 6]) / 1000)"
    )
    said = subprocess.run(["Rscript", "-e", code, csv], capture_output=True, check=True).stdout
    seconds, coef, peak = map(float, said.split())
    return np.array([seconds, seconds]), coef, peak  # R fits once


def both(values, unit):
    return "{0:.2f}{2} (first fit {1:.2f}{2})".format(*values, unit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=210_000)
    parser.add_argument("--csv", help="a table of your own, with the same columns")
    parser.add_argument("--only", nargs="*", default=["peer", "r", "tenfold"])
    args = parser.parse_args()
    show_machine()
    with tempfile.TemporaryDirectory() as folder:
        path, base = Path(folder) / "episodes.pickle", {}
        alone(write, path, args.people, args.csv)
        for kind in ("cluster", "strata"):
            base[kind], coef, peak, n_rows = alone(ours, path, kind)
            show(f"{kind}: ours, {n_rows:,} rows", f"{both(base[kind], ' s')}, {peak:.2f} GB, coefficient {coef:.6f}")
            for name, key, function in (("PyPI survival", "peer", peer), ("R survival", "r", in_r)):
                if key in args.only and (key != "r" or shutil.which("Rscript")):
                    seconds, coef, peak = alone(function, path, kind)
                    show(f"{kind}: {name}", f"{both(seconds / base[kind], 'x')}, {peak:.2f} GB, coefficient {coef:.6f}")
        if "tenfold" in args.only and not args.csv:
            alone(write, path, args.people * 10)
            for kind, small in base.items():
                seconds, _, peak, n_rows = alone(ours, path, kind)
                show(f"{kind}: ours, {n_rows:,} rows", f"{both(seconds / small, 'x')}, {peak:.1f} GB")


if __name__ == "__main__":
    main()
