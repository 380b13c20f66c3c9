"""Weights of time-varying treatment, for a marginal structural model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.exceptions import PositivityWarning, warn
from skttemu._common.messages import Notice, PeopleCount, Revealing
from skttemu._common.runs import Runs
from skttemu._common.types import Array, Columns
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.description.facts import Facts, Weights
from skttemu._estimator.fitting import private_copy
from skttemu._estimator.refitting import RowFactorWeights
from skttemu._estimator.resampling import Resampling
from skttemu._numerics.formula.formula import Formula
from skttemu._table import columns
from skttemu._table.clones import is_cloned
from skttemu._table.frames import constant_column
from skttemu._table.grid import find_grid
from skttemu._table.periods import Periods, read_periods
from skttemu._table.table import Table
from skttemu.trial._balance import balance_table, describe_rows, described_covariates
from skttemu.trial._learners.classifier import check_gives_probabilities
from skttemu.trial._truncation import check_truncation

from . import _diagnostics as diagnostics
from ._entries import read_entries, treatments
from ._scores import Entries, LogisticScores, coefficients_of, score_model
from ._weights import cap_at

_LARGE_WEIGHT = 100


@dataclass
class _Choices:
    """The periods in which treatment is chosen. `at` holds their places among the sorted rows of `periods`."""

    periods: Periods
    arm: Array  # of every sorted row
    at: Array
    entries: Entries

    def inverse(self, denominator: Array, numerator: Array | None) -> Array:
        """By sorted row, the product so far of the ratios of the probabilities of the treatment that was received."""
        own = self.entries.arm, np.arange(len(self.at))
        logs = np.zeros(len(self.arm))
        with np.errstate(all="ignore"):
            logs[self.at] = np.log((1.0 if numerator is None else numerator[own]) / denominator[own])
        return np.exp(self.periods.runs.sum_before(np.nan_to_num(logs, posinf=700)) + logs)


def _limits(truncate: float | None, weights: Array, copies: Array) -> tuple[float, float]:
    return (
        (0.0, np.inf)
        if truncate is None
        else (cap_at(1 - truncate, weights, copies), cap_at(truncate, weights, copies))
    )


class TreatmentWeighter(TableTransformer):
    r"""Weight each period by one over the probability of the treatments received so far (IPTW).

    A model of the outcome on ``treatment`` that follows is then a marginal structural model. The weight of period
    :math:`k` is

    .. math:: SW_k = \prod_{j \le k} \frac{P(A_j = a_j \mid \text{numerator})}{P(A_j = a_j \mid \text{formula})} .

    It takes a period table. Both models are logistic regressions over all periods, multinomial for several drugs. If
    nobody's treatment changes once it has started, they are fitted to the periods up to the start alone. For loss to
    follow-up, put :class:`IPCWeighter` with a ``loss_col`` after it.

    Parameters
    ----------
    formula : str or list of str
        The confounders as each period starts, with past treatment and time.
    numerator : str or list of str, optional
        The terms that stabilise the weights: past treatment, time, and any baseline covariates that the outcome model
        has too. Without it the weights are not stabilised; ``"1"`` stabilises them by the share who are treated.
    model : classifier, optional
        In place of logistic regression, for the denominator.
    truncate : float, optional
        Cap the weights at this quantile, such as 0.99, and raise them to the opposite one.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    coefficients_ : DataFrame
        Those of the denominator.
    weight_summary_ : DataFrame
        By treatment and period, the weights' sum, largest value and effective size.
    balance_ : DataFrame
        Standardised mean differences between the treatments, in the periods that follow an untreated one.

    References
    ----------
    Robins JM, Hernan MA, Brumback B. Marginal structural models and causal inference in epidemiology. Epidemiology
    2000;11:550-560.

    van der Wal WM, Geskus RB. ipw: an R package for inverse probability weighting. J Stat Softw 2011;43(13):1-23.

    Examples
    --------
    >>> from skttemu import TreatmentWeighter
    >>> from skttemu.datasets import make_trial_cohort
    >>> step = TreatmentWeighter("treated_before * (frail + sick)", numerator="treated_before")
    >>> round(float(step.fit_transform(make_trial_cohort(2000, random_state=0).data)["sample_weight"].mean()), 1)
    1.0
    """

    def __init__(
        self,
        formula: Columns,
        *,
        numerator: Columns | None = None,
        model: Any = None,
        truncate: float | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.numerator = numerator
        self.model = model
        self.truncate = truncate
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Any:
        """Prepare the bootstrap's fast path; see :class:`CountWeighted`.

        Parameters
        ----------
        X : DataFrame
            The table of the fit.
        resampling : Resampling
            The people who are drawn.

        Returns
        -------
        callable or None
            None with a ``model``.
        """
        if not isinstance(self._scores, LogisticScores) or resampling.reweighted:
            return None
        choices = self._choices(Table(X, self.id_col))
        models = [self._scores] if self._numerator is None else [self._scores, self._numerator]
        return _Replicator(choices, models, self.truncate, resampling)

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        check_truncation(self.truncate)
        self._check_once(check_gives_probabilities, self.model)
        choices = self._choices(table)
        entries = choices.entries
        formula = self._learn("formula", lambda: Formula(self.formula).with_terms())
        self._scores = score_model(self.model, formula, entries.table, self._originals(entries.table.people)).fit(
            entries
        )
        self._numerator = None
        if self.numerator is not None:
            above = self._learn("numerator", lambda: Formula(self.numerator).with_terms())
            score_model(None, above, entries.table, entries.person)  # it refuses the same columns
            self._numerator = LogisticScores(above, "the stabilising model of treatment").fit(entries)
        weights = self._uncapped(choices)
        self._check_once(_check_positivity, choices, weights)
        self._limits = _limits(self.truncate, weights, np.ones(len(weights)))
        weights = np.clip(weights, *self._limits)
        self._publish(choices, weights)
        return self._weighted(choices, weights)

    def _transform(self, table: Table) -> pd.DataFrame:
        choices = self._choices(table)
        return self._weighted(choices, np.clip(self._uncapped(choices), *self._limits))

    def _choices(self, table: Table) -> _Choices:
        if is_cloned(table):
            raise ValueError("This table has arms already. Use TreatmentWeighter in place of the step that made them.")
        grid = self._learn("grid", lambda: find_grid(table, self.start_col, self.stop_col))
        table = Table(
            grid.standardised(table, self._column_names(), [columns.TREATMENT_WEIGHT_COL, columns.STABILISED_COL])
        )
        periods = read_periods(table, "start", "stop", "event", grid)
        runs = periods.runs
        if not runs.is_constant(periods.sort(table.weights("sample_weight"))):
            raise ValueError("The table's weights change within a person. Put TreatmentWeighter before IPCWeighter.")
        codes, seen = treatments(table, periods.rows)
        arms = self._learn("arms", lambda: seen)
        if len(arms) < 2:
            raise ValueError(f"Every period has the treatment {arms[0]!r}, so there is nothing to weight for.")
        everyone = read_entries(table, periods.rows, codes, seen, arms)
        previous = runs.previous(everyone.arm, 0)
        is_for_good = self._learn("for good", lambda: bool((everyone.arm == previous)[previous > 0].all()))
        at = np.flatnonzero((previous == 0) | (not is_for_good))
        return _Choices(periods, everyone.arm, at, everyone.take(at))

    def _uncapped(self, choices: _Choices) -> Array:
        numerator = None if self._numerator is None else self._numerator.predict(choices.entries)
        weights = choices.inverse(self._scores.predict(choices.entries), numerator)
        choices.entries.table.reject(
            ~(weights < 1e300), "treatment", "probability zero of that treatment",
            "Use a smoother model, or merge rare categories.", choices.periods.rows,
        )  # fmt: skip
        return weights

    def _weighted(self, choices: _Choices, weights: Array) -> pd.DataFrame:
        table = choices.entries.table
        frame = table.frame.copy(deep=False)
        frame[columns.TREATMENT_WEIGHT_COL] = choices.periods.unsort(weights)
        frame["sample_weight"] = table.weights("sample_weight") * frame[columns.TREATMENT_WEIGHT_COL]
        baseline = self._learn("baseline", lambda: _baseline_columns(Formula(self.numerator), table, choices.periods))
        if baseline:
            frame[columns.STABILISED_COL] = constant_column(baseline, len(frame))
        return frame

    def _publish(self, choices: _Choices, weights: Array) -> None:
        entries, periods = choices.entries, choices.periods
        table = entries.table
        formula = Formula(self.formula)
        names = described_covariates(table, [formula], [name for name in formula.columns(table) if name != "start"])
        after_untreated = periods.runs.previous(choices.arm, 0)[choices.at] == 0
        by_arm = diagnostics.by_arm(entries.take(after_untreated), weights[choices.at][after_untreated], names)
        self.balance_ = balance_table(by_arm, np.nan, 0.1)
        self.coefficients_ = coefficients_of(self._scores)
        weight = weights * periods.sort(table.weights("sample_weight"))
        keys = {"arm": entries.arms[choices.arm], "time": periods.grid.ends(periods.period.max() + 1)[periods.period]}
        cells = pd.DataFrame(keys | {"weight": weight, "square": weight**2}).groupby(["arm", "time"], sort=False)
        summary = cells["weight"].agg(n_at_risk="size", sum="sum", largest="max")
        summary["effective_size"] = summary["sum"] ** 2 / cells["square"].sum()
        summary = summary.reset_index()
        self.weight_summary_ = summary.iloc[
            np.lexsort([summary["time"], entries.arms.get_indexer(summary["arm"])])
        ].reset_index(drop=True)
        models = {"treatment": self.formula} | ({} if self.numerator is None else {"numerator": self.numerator})
        self._weights = Weights(
            purpose="treatment", models=models, learner=private_copy(self.model), is_time_varying=True,
            is_stabilised=self.numerator is not None, truncate=self.truncate, summary=self.weight_summary_,
            baseline=describe_rows(table, names, periods.rows[periods.runs.first]), by_arm=by_arm,
            balance=self.balance_, coefficients=self.coefficients_,
        )  # fmt: skip

    def _facts(self, result: pd.DataFrame) -> tuple[Facts, ...]:
        return (self._weights,)


def _baseline_columns(formula: Formula, table: Table, periods: Periods) -> list[str]:
    runs: Runs = periods.runs
    return [name for name in formula.columns(table) if runs.is_constant(periods.sort(table.labels(name)[0]))]


def _check_positivity(choices: _Choices, weights: Array) -> None:
    """Unstabilised weights grow with every period, so each is judged beside the mean of its own."""
    period = choices.periods.period
    relative = weights / (np.bincount(period, weights) / np.bincount(period))[period]
    large = relative > _LARGE_WEIGHT
    if large.any():
        message = Notice.of(
            "The treatments received are next to impossible for ",
            PeopleCount(len(np.unique(choices.periods.timeline[large])), "person", "people"),
            f": their weights pass {_LARGE_WEIGHT} times the mean before any truncation",
            Revealing(f", and reach {relative.max():.0f} times"),
            ".",
            remedy="Stabilise them with past treatment in numerator=, or set truncate= and report both results.",
        )
        warn(message, PositivityWarning)


class _Replicator:
    def __init__(
        self, choices: _Choices, models: list[LogisticScores], truncate: float | None, resampling: Resampling
    ) -> None:
        table = choices.entries.table
        self.choices = choices
        self.refits = [(model.likelihood(choices.entries), model.solution, model.typical_weight) for model in models]
        self.truncate = truncate
        self.position = resampling.positions(table.people)[table.person[choices.periods.rows]]
        self.given = table.weights("sample_weight")

    def __call__(self, counts: Array, weights: Any) -> RowFactorWeights:
        choices = self.choices
        copies = counts[self.position]
        fit_weight = choices.entries.weight * copies[choices.at]
        denominator, *numerator = (
            likelihood.refit(fit_weight, near, typical) for likelihood, near, typical in self.refits
        )
        factor = choices.inverse(denominator, numerator[0] if numerator else None)
        return RowFactorWeights(
            self.given, choices.periods.unsort(np.clip(factor, *_limits(self.truncate, factor, copies)))
        )
