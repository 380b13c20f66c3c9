"""Time the self-controlled case series beside R's clogit, on one core and simulated data.

python examples/benchmarks/case_series.py [--people N]
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import alone, peak_gb, show, show_machine, timed

INTERVALS = 10
IN_R = (
    "library(survival); d <- read.csv(commandArgs(TRUE));"
    "t <- system.time(f <- clogit(event ~ factor(window) + factor(age) + strata(id) + offset(log(stop - start)), d));"
    "cat(t[3], coef(f)[1])"
)


def write(path, n_people):
    """Each person has one event, and ten intervals in four windows and six age bands."""
    rng = np.random.default_rng(0)
    shape = n_people, INTERVALS
    length = rng.integers(5, 60, shape)
    window = rng.integers(0, 4, shape) * (rng.random(shape) < 0.4)
    age = np.sort(rng.integers(0, 6, shape))
    chosen = (np.log(length) + 0.4 * window - 0.1 * age + rng.gumbel(size=shape)).argmax(axis=1)
    stop = length.cumsum(axis=1)
    columns = {"start": stop - length, "stop": stop, "event": 1 * (chosen[:, None] == np.arange(INTERVALS))}
    columns |= {"window": window, "age": age, "id": np.arange(n_people).repeat(INTERVALS)}
    pd.DataFrame({name: values.ravel() for name, values in columns.items()}).to_csv(path, index=False)


def ours(path):
    from skttemu import SelfControlledCaseSeries

    rows, model = pd.read_csv(path), SelfControlledCaseSeries("C(window) + C(age)")
    model.fit(rows[:2000])  # loads the compiled kernels
    return timed(model.fit, rows)[0], model.coef_.iloc[0], peak_gb()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=100_000)
    n_people = parser.parse_args().people
    show_machine()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "intervals.csv"
        alone(write, path, n_people)
        seconds, coef, peak = alone(ours, path)
        show(f"ours, {INTERVALS * n_people:,} intervals", f"{seconds:.2f} s, {peak:.2f} GB, coefficient {coef:.6f}")
        if shutil.which("Rscript"):
            printed = subprocess.run(["Rscript", "-e", IN_R, path], capture_output=True, check=True).stdout
            theirs, coef = map(float, printed.split())
            show("R's clogit", f"{theirs:.1f} s = {theirs / seconds:.1f}x, coefficient {coef:.6f}")


if __name__ == "__main__":
    main()
