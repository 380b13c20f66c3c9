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
