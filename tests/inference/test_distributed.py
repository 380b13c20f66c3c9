"""Replicates on a cluster of local processes, and stopping a long run."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from joblib import parallel_config
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu import Bootstrap
from skttemu._estimator.composition.parallel import run_tasks
from skttemu.registers import read_register
from tests.helpers import ROOT, close, cohort, trial

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(processes=True, **options) as cluster, distributed.Client(cluster) as client:
        yield client


def test_data_reach_each_worker_once(client, tmp_path):
    log = tmp_path / "arrivals"

    class Job:
        def __getstate__(self):
            return {"log": log}

        def __setstate__(self, state):
            with open(state["log"], "a") as file:
                file.write(f"{os.getpid()}\n")

        def __call__(self, task):
            return os.getpid()

    with parallel_config(backend="dask"):
        workers = dict(run_tasks(Job(), range(40), n_jobs=None, threads=True, progress=False, task_name="task"))
    assert os.getpid() not in workers.values()
    assert sorted(map(int, log.read_text().split())) == sorted(client.run(os.getpid).values())


def test_sequential_trials_in_subgroups_equal_the_local_ones(client):
    weights = st.PropensityWeighter("sick"), st.IPCWeighter("sick", loss_col="lost")
    steps = make_pipeline(st.SequentialTrials(None, washout=60, horizon=90), *weights, st.PooledLogitHazard(df=1))
    analysis = st.SubgroupAnalysis(Bootstrap(steps, n_resamples=4, random_state=0), "frail")
    data = cohort(1500, n_periods=6, loss=0.02)
    local = analysis.fit(data).summary()
    with parallel_config(backend="dask"):
        close(analysis.fit(data).summary()["ci_upper"], local["ci_upper"], 1e-10)


def test_files_are_read_side_by_side(client, tmp_path):
    for year in (2007, 2008):
        (tmp_path / f"{year}.csv").write_text(f"id,date,code\n01,{year}-01-31,F90\n02,{year}-01-31,F90\n")
    with parallel_config(backend="dask"):
        rows = read_register(tmp_path, ids=["01"], codes="F9", n_jobs=2)
    assert (rows["id"].tolist(), rows["date"].dt.year.tolist()) == (["01", "01"], [2007, 2008])


@pytest.mark.parametrize("kill", [False, True])
def test_results_equal_the_local_ones(client, kill):
    data, boot = cohort(3000), Bootstrap(trial(), n_resamples=200 if kill else 20, random_state=0)
    local = boot.fit(data).replicates_
    address, pid = next(iter(client.run(os.getpid).items()))
    finished, killed = threading.Event(), threading.Event()

    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count, workers=[address])[address]

    def kill_once_it_works(before):
        while not finished.is_set() and executed() < before + 2:
            time.sleep(0.005)
        if not finished.is_set():
            os.kill(pid, signal.SIGKILL)
            killed.set()

    watcher = threading.Thread(target=kill_once_it_works, args=[executed()])
    if kill:
        watcher.start()
    try:
        with parallel_config(backend="dask"):
            close(boot.fit(data).replicates_, local, 1e-10)
    finally:
        finished.set()
    assert killed.is_set() == kill


@pytest.mark.parametrize("path", ["auto", "general"])
def test_an_interrupt_stops_the_run(path):
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from skttemu import Bootstrap; from tests.helpers import cohort, trial\n"
        f"Bootstrap(trial(), n_resamples=10**7, n_jobs=2, progress=True, path={path!r}).fit(cohort())"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stderr=subprocess.PIPE) as run:
        try:
            seen = b""
            while seen.count(b"/10000000") < 2 and run.poll() is None:
                seen += run.stderr.read1()
            run.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]
        finally:
            run.kill()
