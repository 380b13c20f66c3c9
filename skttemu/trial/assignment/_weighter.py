"""Inverse probability of treatment weights."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_choice
from skttemu._common.exceptions import collect_warnings
from skttemu._common.types import Array, Columns
from skttemu._estimator.description.facts import Arms, Facts, Weights
from skttemu._estimator.fitting import private_copy
from skttemu._estimator.resampling import Resampling
from skttemu._numerics.formula.formula import Formula
from skttemu._table import columns
from skttemu._table.frames import constant_column
from skttemu._table.table import Table
from skttemu.trial._balance import balance_table, describe_rows
from skttemu.trial._endings import count_endings
from skttemu.trial._learners.classifier import check_gives_probabilities
from skttemu.trial._learners.cross_fitting import person_folds
from skttemu.trial._truncation import check_cap_spares_arms, check_truncation

from . import _diagnostics as diagnostics
from ._entries import last_rows
from ._scores import CrossFittedScores, Entries, LogisticScores, coefficients_of, score_model
from ._time_zero import TimeZeroStep, add_arms
from ._weights import (
    POPULATIONS,
    PropensityReplicator,
    WeightRule,
    cap_at,
    check_arms_have_people,
    tilt,
    uncapped_weights,
)


class PropensityWeighter(TimeZeroStep):
    r"""Inverse probability of treatment weighting (IPTW) for the treatment at time zero, which becomes the ``arm``.

    What happens to treatment later is ignored, so the trial gives the observational counterpart of the
    intention-to-treat effect. It takes a row per person, periods or dated rows, and reads the covariates on each
    person's first row. No treatment is the arm 0, and the reference. Without it, a label such as "placebo" or
    "control" is, unless the column is an ordered categorical; and otherwise the first drug, in the order of the
    categories or the alphabet.

    With :math:`p_a(x)` the probability of treatment :math:`a`, someone in arm :math:`a` gets the weight

    .. math:: w = \frac{h(x)}{p_a(x)}, \qquad
        h(x) = 1, \quad 1 - p_0(x), \quad \text{or} \quad \Big(\sum_b 1 / p_b(x)\Big)^{-1},

    for everyone, the treated and the overlap population. It multiplies ``sample_weight``, and is also kept as
    ``weight_by_propensity``.

    Parameters
    ----------
    formula : str or list of str or None
        The confounders. None gives the arms without weighting them, as for standardising alone.
    population : {"everyone", "treated", "overlap"}
        Whose effect it is. The treated are all who are not in the reference arm. The overlap population counts people
        the more, the more evenly they could have had any treatment, and so has no extreme weights.
    model : classifier, optional
        In place of logistic regression, which is multinomial for more than two arms. It must give true
        probabilities, so no class weights. A search in it that names no ``scoring`` is scored by the log loss.
    cv : int or splitter, optional
        Cross-fit the model, with each person in one fold.
    truncate : float, optional
        Cap the weights at this quantile of the people, arms together.
    stabilize : bool, str or list of str
        Multiply by the probability of the arm, given these covariates if a formula is given. The outcome model must
        then adjust for them.
    period_length : float, optional
        Cut a row per person, or dated rows, at the ends of periods of this length. An :class:`IPCWeighter` that
        follows needs that, to model loss to follow-up at exact times.
    horizon : float, optional
        With ``period_length``, censor follow-up here.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns. With ``stop_col=None``, ``start_col`` counts periods.

    Attributes
    ----------
    arms_ : list
        The arms' names, reference first.
    propensity_ : DataFrame
        Each person's probability of each treatment, indexed by ``id`` and their own ``arm``.
    coefficients_ : DataFrame
        The log odds of each arm against the reference: ``arm``, ``term``, ``estimate``, ``std_error``. It is empty with
        a ``model`` or ``cv``.
    balance_, baseline_, weight_summary_ : DataFrame
        As those of :class:`IPCWeighter`, at time zero.
    flow_ : DataFrame
        By arm, the people and how their follow-up ended.
    cap_ : float
        Where the weights are truncated; infinite if they are not.
    warnings_ : list of str
        The warnings of the fit.

    References
    ----------
    Hernan MA, Robins JM. Causal Inference: What If. Boca Raton: Chapman & Hall/CRC, 2020. Chapters 12 and 17.

    Li F, Li F. Propensity score weighting for causal inference with multiple treatments. Ann Appl Stat
    2019;13:2389-2415.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import PropensityWeighter
    >>> people = pd.DataFrame({"stop": 5, "event": 0, "ill": [0, 0, 0, 1, 1, 1], "treatment": [0, 0, 1, 0, 1, 1]})
    >>> PropensityWeighter("ill").fit_transform(people)["sample_weight"].round(6).tolist()
    [1.5, 1.5, 3.0, 3.0, 1.5, 1.5]
    """

    def __init__(
        self,
        formula: Columns | None,
        *,
        population: str = "everyone",
        model: Any = None,
        cv: Any = None,
        truncate: float | None = None,
        stabilize: bool | Columns = False,
        period_length: float | None = None,
        horizon: float | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.population = population
        self.model = model
        self.cv = cv
        self.truncate = truncate
        self.stabilize = stabilize
        self.period_length = period_length
        self.horizon = horizon
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def balance(self, X: Any, *, covariates: Columns | None = None, threshold: float = 0.1) -> pd.DataFrame:
        """Give standardised mean differences from the reference arm at time zero, before and after weighting.

        Parameters
        ----------
        X : DataFrame
            The table, as this step gets it.
        covariates : list of str, optional
            By default, every column of the formula.
        threshold : float
            Weighted differences above it are ``flagged``.

        Returns
        -------
        DataFrame
            As from :meth:`IPCWeighter.balance`.
        """
        entries = self._fitted_entries(X)
        factor = self._capped(entries, self._scores.predict(entries))
        return balance_table(
            diagnostics.by_arm(entries, factor, self._described(entries.table, covariates)), 0.0, threshold
        )

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Any:
        """Prepare the bootstrap's fast path; see :class:`CountWeighted`.

        Parameters
        ----------
        X : DataFrame
            The table of the fit.
        resampling : Resampling
            What is drawn.

        Returns
        -------
        callable or None
            A function from counts to weights; None with a ``model`` or ``cv``.
        """
        if not isinstance(self._scores, LogisticScores) or resampling.reweighted:
            return None
        entries = self._fitted_entries(X)
        models = [self._scores] if self._numerator is None else [self._scores, self._numerator]
        rule = WeightRule(self.population, self.truncate)
        return PropensityReplicator(entries, models, rule, resampling.positions(entries.table.people))

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        check_choice("population", self.population, POPULATIONS)
        check_truncation(self.truncate)
        entries = self._entries(table)
        check_arms_have_people(entries.arms, entries.arm, entries.weight)
        with collect_warnings(reissue=True) as raised:
            with collect_warnings(reissue=True) as about_model:
                self._check_once(check_gives_probabilities, self.model)
            probability = self._fit_models(entries)
            if self.model is not None and not about_model:
                self._check_once(diagnostics.check_calibration, entries, probability)
            unstabilised = uncapped_weights(self.population, entries.arm, probability, None)
            diagnostics.check_positivity(entries, self.population, probability, unstabilised)
            self._choose_cap(entries, self._uncapped(entries, probability))
        self.warnings_ = [str(message) for _, message in raised]
        factor = self._capped(entries, probability)
        self._publish(entries, probability, factor)
        return self._weighted(entries, probability, factor)

    def _transform(self, table: Table) -> pd.DataFrame:
        entries = self._entries(table)
        probability = self._scores.predict(entries)
        return self._weighted(entries, probability, self._capped(entries, probability))

    def _fit_models(self, entries: Entries) -> Array:
        table = entries.table
        formula = self._learn("formula", lambda: Formula(self.formula).with_terms())
        self._numerator = None
        if self.stabilize or self.formula is None:  # the same model above and below leaves weights of one
            covariates = None if isinstance(self.stabilize, (bool, np.bool_)) else self.stabilize
            given = self._learn("numerator", lambda: Formula(covariates).with_terms())
            self._numerator = LogisticScores(given, "the stabilising model of treatment").fit(entries)
        original = self._originals(table.people)
        scores = score_model(self.model, formula, table, original)
        if self.cv is not None:
            scores = CrossFittedScores(scores, formula, person_folds(self.cv, table.people, original))
        self._scores = scores.fit(entries)
        return scores.predict(entries)

    def _choose_cap(self, entries: Entries, weights: Array) -> None:
        counted = entries.weight > 0
        self.cap_ = cap_at(self.truncate, weights, 1.0 * counted)
        if self.truncate is not None:
            arms = entries.arm[counted], entries.arms
            self._check_once(check_cap_spares_arms, weights[counted], *arms, self.truncate, self.cap_)

    def _uncapped(self, entries: Entries, probability: Array) -> Array:
        numerator = None if self._numerator is None else self._numerator.predict(entries)
        return uncapped_weights(self.population, entries.arm, probability, numerator)

    def _capped(self, entries: Entries, probability: Array) -> Array:
        return np.where(entries.weight > 0, np.minimum(self._uncapped(entries, probability), self.cap_), 0.0)

    def _publish(self, entries: Entries, probability: Array, factor: Array) -> None:
        names = self._described(entries.table)
        self.arms_ = entries.arms.tolist()
        self.coefficients_ = coefficients_of(self._scores)
        self.propensity_ = diagnostics.propensities(entries, probability)
        self._by_arm = diagnostics.by_arm(entries, factor, names)
        self.balance_ = balance_table(self._by_arm, 0.0, 0.1)
        self.baseline_ = describe_rows(entries.table, names, entries.rows)
        self.weight_summary_ = diagnostics.weight_summary(entries, factor)
        self.flow_ = diagnostics.flow(entries)
        self._totals = diagnostics.totals(entries, factor)

    def _facts(self, result: pd.DataFrame) -> tuple[Facts, ...]:
        has_follow_up = {"stop", "event"} <= set(result.columns)
        arms = Arms(
            method="treatment", names=self.arms_, population=self.population, period_length=self.period_length,
            has_own_weights=columns.INCOMING_COL in result.columns, horizon=self.horizon, flow=self.flow_,
            endings=count_endings(result, last_rows(Table(result)), self.arms_, ["lost"]) if has_follow_up else None,
            n_entries=self.flow_.iloc[:, 0].sum(), has_entries="people" not in self.flow_, propensity=self.propensity_,
        )  # fmt: skip
        weights = Weights(
            purpose="treatment", models={"treatment": self.formula} if len(self._by_arm) else {},
            learner=private_copy(self.model), cv=self.cv, is_stabilised=bool(self.stabilize), truncate=self.truncate,
            summary=self.weight_summary_, baseline=self.baseline_, by_arm=self._by_arm, balance=self.balance_,
            coefficients=self.coefficients_, totals=self._totals,
        )  # fmt: skip
        return arms, weights

    def _weighted(self, entries: Entries, probability: Array, factor: Array) -> pd.DataFrame:
        table = entries.table
        timeline = table.timeline
        frame = table.frame.copy(deep=False)
        given = table.weights("sample_weight")
        add_arms(frame, entries)
        if not (given == 1).all():
            frame[columns.INCOMING_COL] = given
        frame[columns.TREATMENT_WEIGHT_COL] = factor[timeline]
        frame["sample_weight"] = given * factor[timeline]
        if self.population != "everyone":
            share = entries.arm > 0 if self.population == "treated" else tilt("overlap", probability)
            frame[columns.POPULATION_COL] = (entries.weight * share)[timeline]
        names = [] if self._numerator is None else self._numerator.formula.columns(table)
        if names:
            frame[columns.STABILISED_COL] = constant_column(names, len(frame))
        return frame
