"""A block design, and the fits on it, beside the same matrix written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from skttemu._common import compiling
from skttemu._common.runs import Runs
from skttemu._numerics.design import BlockDesign, sparse_rows
from skttemu._numerics.formula.formula import Formula
from skttemu._numerics.glm import fit_logistic
from skttemu._numerics.newton import Solution, quasi_newton_together
from skttemu._table.table import Table
from tests.helpers import close

N_ROWS = 1500


def design_and_matrix(formula):
    rng = np.random.default_rng(0)
    person = np.sort(rng.integers(0, 200, N_ROWS))
    rows = pd.DataFrame({"id": person, "age": rng.normal(size=200)[person], "region": person % 11})
    rows = rows.assign(month=rng.integers(0, 12, N_ROWS), sick=rng.integers(0, 2, N_ROWS))
    rows = rows.assign(**dict(zip("abc", rng.normal(size=(3, N_ROWS)), strict=True)))
    terms = Formula(formula).terms(Table(rows), np.arange(N_ROWS))
    design = BlockDesign.from_terms(terms, Runs(person))
    return design, np.hstack([term.at(np.arange(N_ROWS)) for term in terms]) - design.shift


@pytest.mark.parametrize("long_from", [0, 10**9], ids=["long", "short"])
@pytest.mark.parametrize(
    "formula",
    ["1", "age", "sick", "a", "0 + sick", "age + C(month) + a", "a + C(region) + C(month) + b + age + sick + c"]
    + [f"sick + C(region % {n_levels}) + C(month) + age" for n_levels in (6, 7)],  # as many as fit in lanes, and more
)
def test_products(formula, long_from, monkeypatch):
    monkeypatch.setattr(compiling, "_WORTH_COMPILING", long_from)
    design, matrix = design_and_matrix(formula)
    rng = np.random.default_rng(1)
    weights, coef = rng.normal(size=N_ROWS) * (rng.random(N_ROWS) < 0.7), rng.normal(size=matrix.shape[1])
    close(design.dot(coef), matrix @ coef, 1e-10)
    close(design.transpose_dot(weights), weights @ matrix, 1e-10)
    close(design.gram(np.abs(weights)), (matrix.T * np.abs(weights)) @ matrix, 1e-10)
    group = np.arange(len(design.bounds) - 1) % 3
    of_row = np.repeat(group, np.diff(design.bounds))
    close(design.sums_by(weights, group, 3), [(weights * (of_row == k)) @ matrix for k in range(3)], 1e-10)


@pytest.mark.parametrize("width", [0, 1, 4])
def test_sparse_rows_hold_no_zero_and_leave_the_matrix_alone(width):
    matrix = np.random.default_rng(0).integers(-1, 2, (9, width)) * 1.0
    given, block = matrix.copy(), sparse_rows(matrix)
    assert np.array_equal(block.toarray(), given) and np.array_equal(matrix, given) and block.data.all()


@pytest.mark.parametrize("start", [None, [0.1, 0.2, 0.0, -0.3], [0.1, 0.2, 0.5, -0.3], [0.0, 0.0, 0.0, 30.0]])
def test_an_aliased_column_is_left_out_from_any_start(start):
    design, matrix = design_and_matrix("age + I(2 * age) + a")
    y = 1.0 * (np.random.default_rng(1).random(N_ROWS) < expit(matrix[:, 1] - matrix[:, 3]))
    solution = fit_logistic(design, y, np.ones(N_ROWS), start=start and np.array(start))
    expected = sm.Logit(y, matrix[:, [0, 1, 3]]).fit(disp=0)
    assert solution.kept.tolist() == [True, True, False, True]
    close(solution.coef[solution.kept], expected.params, 1e-8)
    close(np.diag(solution.covariance)[solution.kept], expected.bse**2, 1e-7)
    close(solution.log_likelihood, expected.llf, 1e-12)


def test_each_quasi_newton_search_stops_for_itself():
    """One starts at its maximum, one must learn its curvature, and one has a minimum."""
    curvatures = np.array([np.eye(2), [[3.0, 1.0], [1.0, 0.5]], -np.eye(2)])
    centres = np.array([[0.0, 0.0], [1.0, -2.0], [1.0, 1.0]])
    near = Solution(np.zeros(2), np.ones(2, bool), np.zeros(2, int), 0.0, np.eye(2), np.ones(2), True)
    found = quasi_newton_together(
        lambda coef: np.einsum("kab,kb->ka", curvatures, centres - coef), [near] * 3, 1, 1e-18
    )
    close(found[:2], centres[:2], 1e-8)
    assert found[2] is None


@pytest.mark.parametrize("lost", [0.0, -1.0], ids=["singular", "indefinite"])
def test_a_search_whose_inverse_hessian_is_spoilt_does_not_settle_beside_the_maximum(lost):
    near = Solution(np.zeros(2), np.ones(2, bool), np.zeros(2, int), 0.0, np.diag([1.0, lost]), np.ones(2), True)
    assert quasi_newton_together(lambda coef: np.array([1.0, 3.0]) - coef, [near], 1, 1e-11) == [None]
