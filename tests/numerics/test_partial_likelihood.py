"""The partial likelihood beside one written out by hand, at widths on both sides of a group of lanes."""

import numpy as np
import pytest

from skttemu._numerics.partial_likelihood import PartialLikelihood
from skttemu._numerics.risk_sets import RiskSets
from skttemu._table.table import Intervals
from tests.helpers import close


def efron_by_hand(rows, stratum, X, weights, coef):
    risk = weights * np.exp(X @ coef)
    value, gradient, information = 0.0, 0.0, 0.0
    for own, time in set(zip(stratum[rows.event], rows.stop[rows.event], strict=True)):
        at_risk = (stratum == own) & (rows.start < time) & (time <= rows.stop)
        dies = at_risk & rows.event & (rows.stop == time)
        value += weights[dies] @ X[dies] @ coef
        gradient += weights[dies] @ X[dies]
        for k in range(dies.sum()):
            left = risk * (at_risk - dies * k / dies.sum())
            mean = left @ X / left.sum()
            value -= weights[dies].mean() * np.log(left.sum())
            gradient -= weights[dies].mean() * mean
            information += weights[dies].mean() * ((X - mean).T * left) @ (X - mean) / left.sum()
    return value, gradient, information


@pytest.mark.parametrize(("width", "n_levels"), [(1, 0), (7, 0), (8, 0), (17, 0), (0, 3), (4, 3), (7, 1), (5, 14)])
@pytest.mark.parametrize(
    ("n_rows", "n_strata", "n_times"),
    [(301, 1, 60), (302, 3, 60), (303, 70, 4), (1500, 1, 1)],
    ids=["one", "few", "many", "all tied"],
)
def test_value_gradient_and_information(width, n_levels, n_rows, n_strata, n_times):
    rng = np.random.default_rng(width)
    start = rng.integers(0, n_times, n_rows) * 1.0
    rows = Intervals(start, start + rng.integers(1, n_times + 1, n_rows), rng.random(n_rows) < 0.9)
    stratum, level = rng.integers(0, n_strata, n_rows), rng.integers(-1, n_levels, n_rows).astype(np.int32)
    X, weights = rng.normal(size=(n_rows, width)), rng.uniform(0.5, 2, n_rows)
    coef = rng.normal(0, 0.3, width + n_levels)
    sets = RiskSets.of(rows, stratum)
    levels = {"level": level[sets.rows], "n_levels": n_levels} if n_levels else {}
    ours = PartialLikelihood(sets, X[sets.rows], weights[sets.rows], efron=True, **levels)(coef)
    with_levels = np.hstack([X, level[:, None] == np.arange(n_levels)])
    for found, expected in zip(ours, efron_by_hand(rows, stratum, with_levels, weights, coef), strict=True):
        close(found, expected, 1e-9)


@pytest.mark.parametrize("n_times", [1, 8, 9, 17, 300])
def test_each_row_is_at_risk_from_after_its_start_until_its_stop(n_times):
    rng = np.random.default_rng(n_times)
    start, stratum = rng.integers(-1, n_times, 900) * 1.0, rng.integers(0, 3, 900) * 2
    rows = Intervals(start, np.minimum(start + rng.integers(1, n_times + 1, 900), n_times - 1), rng.random(900) < 0.5)
    rows.event &= rows.stop > rows.start
    sets = RiskSets.of(rows, stratum)
    found = np.zeros((900, len(sets.time)), bool)
    for row, lo, hi in zip(sets.rows, sets.lo, sets.hi, strict=True):
        found[row, lo:hi] = True
    is_then = (rows.start[:, None] < sets.time) & (sets.time <= rows.stop[:, None])
    assert found.any() and np.array_equal(found, is_then & (stratum[:, None] == sets.stratum))


def test_a_stratum_with_more_rows_than_two_bytes_can_number():
    rng, n_rows = np.random.default_rng(0), 70_000
    stop = rng.integers(1, 4, n_rows) * 1.0
    rows = Intervals(stop - 1, stop, np.arange(n_rows) >= n_rows - 12)
    X, weights, coef = rng.normal(size=(n_rows, 2)), rng.uniform(0.5, 2, n_rows), np.array([0.3, -0.2])
    sets = RiskSets.of(rows)
    ours = PartialLikelihood(sets, X[sets.rows], weights[sets.rows], efron=True)(coef)
    assert len(sets.rows) == n_rows
    for found, expected in zip(ours, efron_by_hand(rows, np.zeros(n_rows), X, weights, coef), strict=True):
        close(found, expected, 1e-9)
