"""Arithmetic on several replicates at once, and compiling."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from skttemu._numerics.kernels import lanes
from skttemu._numerics.kernels.elementary import exp, exp_of_small, log1p, unbounded_exp
from skttemu._numerics.kernels.lanes import load, store
from tests.helpers import ROOT, close


def test_lanes_compute_what_numpy_does():
    @numba.njit
    def compute(values, powers, ratios):
        for row in range(len(values)):
            store(powers, row, exp(load(values, row)))
            store(ratios, row, (2 - load(values, row)) * load(values, row) / (load(powers, row) + 0.5))

    values = lanes.folded(np.append(np.linspace(-120, 120, 4001), np.nan))
    powers, ratios = lanes.zeros(len(values)), lanes.zeros(len(values))
    compute(values, powers, ratios)
    expected = np.exp(values.clip(-100, 100))
    np.testing.assert_allclose(powers, expected, rtol=1e-14)
    close(ratios, (2 - values) * values / (expected + 0.5), 1e-13)
    one_by_one = numba.njit(lambda values: [exp(each) for each in values])
    np.testing.assert_allclose(one_by_one(values.ravel()), expected.ravel(), rtol=1e-14)


def test_exp_of_small_is_exact_for_any_power_whatever_stands_beside_it():
    @numba.njit
    def compute(values, powers):
        for row in range(len(values)):
            store(powers, row, exp_of_small(load(values, row)))
        return powers

    values = np.concatenate([np.linspace(-0.3, 0.3, 2999), np.linspace(-120, 120, 1000), [np.nan]])
    expected = np.exp(values.clip(-100, 100))
    np.testing.assert_allclose(compute(values, np.empty(len(values))), expected, rtol=2e-14)
    in_order = compute(lanes.folded(values), lanes.folded(values)).ravel()
    np.testing.assert_allclose(in_order, expected, rtol=2e-14)
    order = np.random.default_rng(0).permutation(len(values))
    np.testing.assert_array_equal(compute(lanes.folded(values[order]), lanes.folded(values)).ravel(), in_order[order])


def test_elementary_functions_over_their_whole_range():
    def each(function, values):
        return numba.njit(lambda values: [function(value) for value in values])(values)

    powers = np.append(np.linspace(-707, 707, 4001), [-np.inf, -800, 800, np.inf, np.nan])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(each(unbounded_exp, powers), np.exp(powers), rtol=5e-14)
    shares = np.concatenate([np.linspace(0, 1, 1001), np.logspace(-60, 0, 61)])
    np.testing.assert_allclose(each(log1p, shares), np.log1p(shares), rtol=1e-15)


def test_columns_beyond_a_row_are_neither_read_nor_written():
    @numba.njit
    def mark(matrix, first, seen):
        store(seen, 0, lanes.load_columns(matrix, 1, first))
        lanes.store_columns(matrix, 1, first, lanes.one_in(2) - 2.0)

    for first in (-3, 0, 4):
        matrix, seen = np.arange(1.0, 16).reshape(3, 5), lanes.zeros(1)
        expected = matrix.copy()
        mark(matrix, first, seen)
        columns = first + np.arange(lanes.N_LANES)
        exists = (columns >= 0) & (columns < 5)
        assert seen[0].tolist() == np.where(exists, 6 + columns, 0).tolist()
        expected[1, columns[exists]] = np.where(columns == first + 2, -1, -2)[exists]
        assert matrix.tolist() == expected.tolist()


@pytest.mark.slow
def test_compiling_is_announced_once_where_only_the_temporary_folder_can_be_written(tmp_path):
    code = """
import sys, tempfile
create = tempfile.TemporaryFile
def read_only(*args, dir=None, **options):
    if not str(dir).startswith(sys.argv[1]):
        raise PermissionError(dir)
    return create(*args, dir=dir, **options)
tempfile.TemporaryFile = read_only
import numpy
from skttemu._common.coding import are_whole
assert are_whole(numpy.ones(2))
"""
    environment = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    options = {"env": environment | {"TMPDIR": str(tmp_path)}, "cwd": ROOT, "capture_output": True, "check": True}
    first, second = (subprocess.run([sys.executable, "-c", code, tmp_path], **options).stderr for _ in range(2))
    assert (first.count(b"is compiling"), second) == (1, b"")
