import numpy as np
import pandas as pd
import pytest

from skttemu._numerics.formula.formula import Formula
from skttemu._numerics.formula.spline import NaturalSpline
from skttemu._table.table import Table
from tests.helpers import close, reference

ROWS = pd.DataFrame({"x": [1.0, 2, 3, 4], "g": list("abab"), "a b": [0, 1, 1, 5], "1+1": [2, 0, 0, 1]})


def matrix(spec, rows=ROWS):
    values, names = Formula(spec).matrix(Table(rows), np.arange(len(rows)))
    return pd.DataFrame(values, columns=names)


@pytest.mark.parametrize("df", [1, 2, 3, 7])
def test_knots_from_counts_are_those_of_the_repeated_values(df):
    values, counts = np.array([0.0, 1.5, 2, 7, 9]), np.array([3, 1, 1, 4, 1])
    spline = NaturalSpline.learn(values, df, counts=counts)
    close(spline.knots, np.quantile(values.repeat(counts), np.arange(1, df) / df), 1e-14)
    assert spline.boundary == (0, 9)


def test_a_long_matrix_is_filled_as_a_short_one_is(monkeypatch):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=9000), rng.integers(0, 3, 9000)
    rows, chosen = pd.DataFrame({"x": x, "g": g, "on": x > 0}), rng.permutation(9000)[:8500]
    monkeypatch.setattr("skttemu._common.compiling._WORTH_COMPILING", 0)
    found = Formula("on + C(g) + x + I(-g) + x:on").matrix(Table(rows), np.arange(9000), chosen)[0]
    assert np.array_equal(found, np.column_stack([x > 0, g == 1, g == 2, x, -g, x * (x > 0)])[chosen])


def test_the_spline_spans_the_restricted_cubics():
    x, knots = np.linspace(-3, 14, 60), [0, 2, 5, 10]
    cubes = [np.maximum(x - k, 0) ** 3 for k in knots]
    rises = [(cube - cubes[-1]) / (knots[-1] - k) for cube, k in zip(cubes[:-1], knots, strict=False)]
    theirs = np.column_stack([x, rises[0] - rises[2], rises[1] - rises[2]])
    ours = np.column_stack([x * 0 + 1, NaturalSpline((2, 5), (0, 10)).basis(x)])
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-9)


def test_the_basis_is_that_of_r():
    spline = reference("cox_dmlate_age")[1]["spline"]
    ours = NaturalSpline(tuple(spline["knots"]), tuple(spline["boundary_knots"])).basis(np.array(spline["at"]))
    close(ours, spline["basis"])


def test_interactions_and_levels():
    assert matrix("x * g").to_numpy().T.tolist() == [[1, 2, 3, 4], [0, 1, 0, 1], [0, 2, 0, 4]]


def test_a_listed_name_is_never_read_as_a_formula():
    pd.testing.assert_frame_equal(matrix(["a b", "1+1"]), ROWS[["a b", "1+1"]].astype(float))


@pytest.mark.parametrize(("spec", "message"), [("y ~ x", "right-hand side"), ("x +", "cannot be read"), ("z", "'z'")])
def test_bad_formulas(spec, message):
    with pytest.raises(ValueError, match=message):
        matrix(spec)
