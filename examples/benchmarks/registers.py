"""Time the way from raw files to a table and to a report, on simulated registers.

python examples/benchmarks/registers.py [--people N] [--release FOLDER]
    [--only build double filter job tenfold cluster first]

With --release, the job and the first use are also run by the checkout in that folder.
"""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import alone, peak_gb, show, show_machine, timed
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_dated_cohort, make_registers
from skttemu.registers import adhd, read_register

PARTS = ["build", "double", "filter", "job", "tenfold", "cluster", "first"]
PAPERS_COHORT = 148_578
SHARE_ELIGIBLE = 0.804  # of the simulated people


def write(folder, n_people, n_times=1):
    """A cohort of `n_times` that many is simulated in as many parts, to keep within memory."""
    import pyarrow as pa
    from pyarrow import csv

    n_records = 0
    for part in range(n_times):
        registers = make_registers(n_people, samples=["adhd"], random_state=part).registers
        del registers["convictions"]
        for name, rows in registers.items():
            n_records += len(rows)
            table = pa.Table.from_pandas(rows.assign(id=rows["id"] + part * n_people), preserve_index=False)
            kinds = [
                (each.name, pa.date32() if pa.types.is_timestamp(each.type) else each.type) for each in table.schema
            ]
            with (folder / f"{name}.csv").open("ab" if part else "wb") as file:
                file.write(b"" if part else f"{','.join(rows.columns)}\n".encode())
                csv.write_csv(
                    table.cast(pa.schema(kinds)), file, csv.WriteOptions(include_header=False, quoting_style="none")
                )
    return n_records


def read_all(folder, n_jobs=None):
    return {path.stem: read_register(path, n_jobs=n_jobs) for path in folder.iterdir()}


def read_and_build(folder):
    reading, registers = timed(read_all, folder)
    building, table = timed(adhd.builder().set_params(eligibility__exclude_types="H").fit_transform, registers)
    return reading, building, peak_gb(), table.shape


def peer(folder):
    def read(path):
        return pd.read_csv(path, dtype={"id": str}, parse_dates=["birth" if path.stem == "people" else "date"])

    return timed(lambda: [read(path) for path in folder.iterdir()])[0]


def compare_with_pandas(folder, n_people):
    n_records = alone(write, folder, n_people)
    (reading, building, peak, shape), pandas = alone(read_and_build, folder), alone(peer, folder)
    total = reading + building
    show(f"{n_people:,} people, {n_records:,} records", f"{total:.1f} s, {peak:.1f} GB")
    show(f"  reading, and building {shape[0]:,} x {shape[1]}", f"{reading:.1f} s, {building:.1f} s")
    show("  pandas.read_csv alone", f"{pandas:.1f} s; reading and building take {total / pandas:.2f}x that")


def append_dispensings(path, millions):
    """Each million records are of 50,000 people of their own."""
    import pyarrow as pa
    from pyarrow import csv

    rng = np.random.default_rng(0)
    dates = pa.array(np.datetime64("2006-01-01") + rng.integers(0, 5000, 10**6))
    codes = pa.array(rng.choice(["N06BA04", "J01CE02", "C10AA05"], 10**6))
    with path.open("ab") as file:
        for million in millions:
            ids = 10**7 + 50_000 * million + rng.integers(0, 50_000, 10**6)
            options = csv.WriteOptions(include_header=million == 0, quoting_style="none")
            csv.write_csv(pa.table({"id": ids, "date": dates, "code": codes}), file, options)


def read_some(path):
    seconds, rows = timed(read_register, path, ids=10**7 + np.arange(0, 500_000, 50))
    return seconds, len(rows), peak_gb()


def filter_by_ids(folder):
    for first, last in ((0, 10), (10, 100)):
        alone(append_dispensings, folder / "national.csv", range(first, last))
        seconds, n_kept, peak = alone(read_some, folder / "national.csv")
        show(f"ids= keeps {n_kept:,} of {last} million records", f"{seconds:.1f} s, {peak:.2f} GB")


def adhd_trial():
    """The ADHD study's trial, with all its covariates."""
    warnings.simplefilter("ignore", st.SkttemuWarning)
    builder = adhd.builder().set_params(period_length=None, eligibility__exclude_types="H")
    terms = ["ns(start, knots=[60, 150, 300])", "age", "sex", *builder.covariates]
    cloning = st.CloneCensorTransformer(grace_period=90, period_length=30)
    return make_pipeline(builder, cloning, st.IPCWeighter(" + ".join(terms)), st.PooledLogitHazard())


def study(folder, by_paths=False):
    """With `by_paths` the builder reads the files itself, which a release may not be able to."""
    paths = {path.stem: path for path in folder.iterdir()}
    reading, registers = (0.0, paths) if by_paths else timed(read_all, folder, 2)
    fitting, fitted = timed(st.Bootstrap(adhd_trial(), n_resamples=500, n_jobs=2, random_state=0).fit, registers)
    reporting, _ = timed(lambda: st.TrialReport(fitted).to_html(folder / "report.html"))
    (folder / "report.html").unlink()
    seconds = reading, fitting - fitted.resampling_seconds_, fitted.resampling_seconds_, reporting
    return sum(seconds), peak_gb(), *seconds, fitted.summary()["estimate"][0]


def first_use(folder):
    """With nothing compiled, and again."""
    cloning = st.CloneCensorTransformer(grace_period=90, period_length=30)
    boot = st.Bootstrap(make_pipeline(cloning, st.IPCWeighter("frail + sick"), st.PooledLogitHazard()), n_resamples=20)
    data = make_dated_cohort(3000, random_state=0).data
    first, again = (timed(boot.fit, data)[0] for _ in range(2))
    return (first - again,)


def medians(function, folder, release, n_runs=5):
    """Of each figure, for this checkout and for any release, whose runs take turns."""
    checkouts = {"this checkout": Path(__file__).parents[2]} | ({"the release": release} if release else {})
    runs = {name: [] for name in checkouts}
    call = f"pickle.dump(registers.{function.__name__}(pathlib.Path(sys.argv[1])), sys.stdout.buffer)"
    for name in list(checkouts) * n_runs:
        with tempfile.TemporaryDirectory() as cache:
            settings = {"PYTHONPATH": f"{checkouts[name]}{os.pathsep}{Path(__file__).parent}", "OMP_NUM_THREADS": "1"}
            settings |= {"NUMBA_CACHE_DIR": cache} if function is first_use else {}
            command = [sys.executable, "-c", f"import pathlib, pickle, sys, registers; {call}", folder]
            said = subprocess.run(command, env=os.environ | settings, cwd=cache, capture_output=True, check=True)
        runs[name].append(pickle.loads(said.stdout))
    return {name: [statistics.median(figure) for figure in zip(*own, strict=True)] for name, own in runs.items()}


def whole_job(folder, release):
    show("whole job, records", f"{alone(write, folder, round(PAPERS_COHORT / SHARE_ELIGIBLE)):,}")
    for name, (total, peak, *seconds, ratio) in medians(study, folder, release).items():
        show(name, f"{total:.1f} s, {peak:.2f} GB; hazard ratio {ratio:.7f}")
        show("  reading, first fit, 500 replicates, report", ", ".join(f"{each:.1f} s" for each in seconds))


def tenfold(folder):
    usual = None
    for n_times, n_runs in ((1, 3), (10, 1)):
        n_records = alone(write, folder, round(150_000 / SHARE_ELIGIBLE), n_times)
        total, peak = sorted(alone(study, folder, True)[:2] for _ in range(n_runs))[n_runs // 2]
        usual = usual or total
        label = f"{n_times * 150_000:,} eligible people, {n_records:,} records"
        show(label, f"{total:.0f} s = {total / usual:.1f}x, {peak:.1f} GB")


def compiling(folder, release):
    for name, (seconds,) in medians(first_use, folder, release).items():
        show(f"compiling for a first trial, {name}", f"{seconds:.1f} s")


def on_a_cluster(folder):
    """Show how often the whole job's cohort reaches each worker of a local Dask cluster."""
    from distributed import Client, LocalCluster
    from joblib import parallel_config

    alone(write, folder, round(PAPERS_COHORT / SHARE_ELIGIBLE))
    registers = read_all(folder, 2)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client, parallel_config(backend="dask"):
        client.run(note_arrivals)
        boot = st.Bootstrap(adhd_trial(), n_resamples=96, n_jobs=-1, random_state=0).fit(registers)
        for sizes in client.run(lambda: sys.modules["skttemu"].arrivals).values():
            show(f"a worker of two, {len(boot.replicates_)} replicates: MB received", f"{sizes}")


def note_arrivals():
    """Have this worker record the size of each job that it is sent."""
    from skttemu._estimator.composition import parallel

    receive, st.arrivals = parallel._receive, []
    parallel._receive = lambda token, job: (job and st.arrivals.append(round(len(job) / 1e6)), receive(token, job))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=150_000)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--release", type=Path)
    args = parser.parse_args()
    show_machine()
    runs = {
        "build": lambda folder: compare_with_pandas(folder, args.people),
        "double": lambda folder: compare_with_pandas(folder, 2 * args.people),
        "filter": filter_by_ids,
        "job": lambda folder: whole_job(folder, args.release),
        "tenfold": tenfold,
        "cluster": on_a_cluster,
        "first": lambda folder: compiling(folder, args.release),
    }
    for part in args.only:
        with tempfile.TemporaryDirectory() as name:
            runs[part](Path(name))


if __name__ == "__main__":
    main()
