"""A batch of replicates' censoring models, beside statsmodels' fits of the same matrix."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from skttemu._common import compiling
from skttemu._common.runs import Runs
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.event_refits import EventRefitter, FullFit
from skttemu._numerics.flag_totals import ColumnTotals
from skttemu._numerics.formula.formula import Formula
from skttemu._numerics.glm import fit_logistic, fit_rate
from skttemu._numerics.kernels import lanes
from skttemu._numerics.kernels import refits as kernels
from skttemu._table.table import Table
from tests.helpers import close

N_PEOPLE, N_PERIODS = 3000, 4
FLAGS = [f"flag_{j}" for j in range(8)]


class Study:
    """Rare flags, and a skewed laboratory value, whose largest rows a replicate moves far."""

    def __init__(self, is_rate, event_share, further="lab + skewed"):
        rng = np.random.default_rng(0)
        self.person = np.repeat(np.arange(N_PEOPLE), N_PERIODS)
        n_rows = len(self.person)
        rows = pd.DataFrame({"id": self.person, "age": rng.normal(size=N_PEOPLE)[self.person]})
        rows = rows.assign(lab=rng.normal(size=n_rows), skewed=rng.lognormal(size=n_rows))
        rows[FLAGS] = 1 * (rng.random((n_rows, len(FLAGS))) < 0.012)
        self.event = rng.random(n_rows) < expit(np.log(event_share / (1 - event_share)) + 0.4 * rows["lab"].to_numpy())
        # Without person 0, no row of the first flag has an event. Without person 1, all rows of the second do.
        rows["fragile"] = 1 * (~self.event & (self.person % 200 == 7))
        rows["doomed"] = 1 * (self.event & (self.person % 100 == 9))
        rows.loc[0, "fragile"], self.event[0] = 1, True
        rows.loc[N_PERIODS, "doomed"], self.event[N_PERIODS] = 1, False

        terms = Formula(" + ".join(["age", *FLAGS, further])).terms(Table(rows), np.arange(n_rows))
        self.design = BlockDesign.from_terms(terms, Runs(self.person))
        self.matrix = np.hstack([term.at(np.arange(n_rows)) for term in terms]) - self.design.shift
        self.weights = rng.uniform(0.5, 2, n_rows)
        self.time = rng.uniform(0.5, 1, n_rows) if is_rate else None
        if is_rate:
            solution = fit_rate(self.design, self.weights * self.event, self.weights * self.time, 1.0)
        else:
            solution = fit_logistic(self.design, 1.0 * ~self.event, self.weights)
        self.full_fit = FullFit(solution, ColumnTotals.of(self.design, self.weights, self.event, is_rate), 1.0)
        self.counts = 1.0 * rng.poisson(size=(lanes.N_LANES, N_PEOPLE))

    def refitter(self):
        return EventRefitter(self.design, self.event, self.weights, self.time, self.full_fit)

    def refit(self, counts):
        refitter = self.refitter()
        return refitter.refit_together(lanes.packed(counts[:, refitter.people]), list(range(len(counts))))

    def by_statsmodels(self, counts):
        """The coefficients of the event."""
        family = sm.families.Binomial() if self.time is None else sm.families.Poisson()
        weights = self.weights * counts[self.person]
        model = sm.GLM(1.0 * self.event, self.matrix, family, exposure=self.time, freq_weights=weights)
        with warnings.catch_warnings(action="ignore"):
            return model.fit(tol=1e-13, maxiter=30).params


@pytest.fixture
def sweeps(monkeypatch):
    calls, sweep = [], kernels.expected_totals
    monkeypatch.setattr(kernels, "expected_totals", lambda *given: calls.append(1) or sweep(*given))
    return calls


@pytest.mark.parametrize("long_from", [pytest.param(0, marks=pytest.mark.slow), 10**9], ids=["long", "short"])
@pytest.mark.parametrize(("is_rate", "event_share"), [(False, 0.1), (False, 0.85), (True, 0.1)])
def test_coefficients_and_rows(is_rate, event_share, long_from, monkeypatch):
    monkeypatch.setattr(compiling, "_WORTH_COMPILING", long_from)
    study = Study(is_rate, event_share)
    refitter = study.refitter()
    coefs = [refitter.sign * coef for coef in study.refit(study.counts[:2])]
    for counts, coef, fitted in zip(study.counts, coefs, refitter.fitted(coefs), strict=False):
        close(coef, study.by_statsmodels(counts), 1e-6)
        rows = refitter.drawn_rows(fitted, np.flatnonzero(counts[refitter.people]))
        expected, found = np.exp(study.matrix @ coef), np.ones(len(study.person))
        if is_rate:
            kernels.add_cumulative_rates(*rows, np.ones(len(found)), refitter.rows, found)
            close(refitter.at_events(fitted), expected[study.event], 1e-12)
        else:
            kernels.apply_probabilities(*rows, refitter.rows, True, found)
        close(found, 1 + expected * (counts[study.person] > 0), 1e-12)


def test_a_replicate_does_not_depend_on_its_batch():
    study = Study(False, 0.1)
    together = study.refit(study.counts)
    for k in (0, 5):
        assert study.refit(study.counts[[k]])[0].tolist() == together[k].tolist()


@pytest.mark.parametrize(("is_rate", "event_share"), [(False, 0.1), (False, 0.85), (True, 0.1)])
def test_flags_that_a_resample_separates_cost_no_long_search(is_rate, event_share, sweeps):
    study = Study(is_rate, event_share, "lab + fragile + doomed")
    study.counts[:, :2] = 0
    settled = study.refit(study.counts)
    assert len(sweeps) <= 11  # a search toward infinity takes over 30
    sign, is_drawn = study.refitter().sign, study.counts[0, study.person] > 0
    respond = np.exp if is_rate else expit
    found, expected = (
        respond(study.matrix @ coef) for coef in (sign * settled[0], study.by_statsmodels(study.counts[0]))
    )
    np.testing.assert_allclose(found[is_drawn], expected[is_drawn], rtol=1e-6, atol=1e-9)


def test_rare_flags_settle_in_few_sweeps(sweeps):
    study = Study(True, 0.1)
    assert all(coef is not None for coef in study.refit(study.counts))
    assert len(sweeps) <= 9  # 12 on the scale of events


def test_many_infinite_flags_need_no_full_newton_steps():
    study = Study(False, 0.97)
    for flag in study.matrix[:, 2:6].T:
        study.counts[0, study.person[(flag == 1) & ~study.event]] = 0
    (coef,) = study.refit(study.counts[:1])
    assert np.count_nonzero(coef < -20) >= 4
    refitter, found = study.refitter(), np.ones(len(study.person))
    rows = refitter.drawn_rows(refitter.fitted([-coef])[0], np.flatnonzero(study.counts[0, refitter.people]))
    kernels.apply_probabilities(*rows, refitter.rows, False, found)
    is_drawn, expected = study.counts[0, study.person] > 0, expit(-study.matrix @ study.by_statsmodels(study.counts[0]))
    np.testing.assert_allclose(found[is_drawn], expected[is_drawn], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("far", [{"flag_0": 150, "flag_1": -140}, {"lab": 40}])
def test_exponents_beyond_the_bound_are_not_factored(far):
    study = Study(False, 0.1)
    coef = np.array([far.get(name, 0.0) for name in study.design.names])
    refitter = study.refitter()
    close(refitter.fitted([coef])[0].by_row, np.exp(np.minimum(study.matrix @ coef, 100))[refitter.rows], 1e-10)


def test_a_full_fit_that_lies_far_out_does_not_bend_a_replicate():
    study = Study(False, 0.1)
    coef = study.by_statsmodels(study.counts[0])
    far = np.where(np.array(study.design.names) == "lab", 50.0, 0.0)
    study.full_fit = study.full_fit._replace(solution=replace(study.full_fit.solution, coef=far))
    refitter, found = study.refitter(), np.ones(len(study.person))
    rows = refitter.drawn_rows(refitter.fitted([coef])[0], np.arange(N_PEOPLE))
    kernels.apply_probabilities(*rows, refitter.rows, True, found)
    close(found, 1 + np.exp(study.matrix @ coef), 1e-12)
