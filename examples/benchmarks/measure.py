"""Timing and peak memory, each measured in a process of its own."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from joblib.externals.loky import get_reusable_executor


def timed(function, *args, **options):
    """The seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - began, result


def median_seconds(function, *args, n_runs=3):
    """The first call loads the compiled kernels, and so is rarely the median."""
    return statistics.median(timed(function, *args)[0] for _ in range(n_runs))


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def alone(function, *args):
    """Call in a fresh process whose numerical libraries use one core. The caller must hold no large data."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"):
        os.environ[name] = "1"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, function, *args).result()


def _call(function, *args):
    try:
        return function(*args)
    finally:  # or else this process would wait minutes for joblib's idle workers
        get_reusable_executor().shutdown(kill_workers=True)


def in_turns(calls, n_runs):
    """Each one's results, a row per run. They take turns, each `alone`, so that a slow spell falls on all of them."""
    runs = [[alone(*call) for call in calls.values()] for _ in range(n_runs)]
    return {name: np.array(own) for name, own in zip(calls, zip(*runs, strict=True), strict=True)}


def median_and_range(values, unit):
    return f"{np.median(values):.3g}{unit} ({min(values):.3g} to {max(values):.3g})"


def show(label, text):
    print(f"{label:<58}{text}", flush=True)


def show_machine():
    show("machine", f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
