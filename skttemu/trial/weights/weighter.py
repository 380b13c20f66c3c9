"""Inverse probability of censoring weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_choice
from skttemu._common.exceptions import collect_warnings
from skttemu._common.types import Array, Columns
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.resampling import Replicator, Resampling, kept_work
from skttemu._numerics.formula.factors import Factor
from skttemu._numerics.formula.formula import Formula
from skttemu._table.columns import STABILISED_COL, STATUS_COL, TIME_FACTOR_COL
from skttemu._table.frames import constant_column
from skttemu._table.periods import find_grid
from skttemu._table.table import Table

from . import _checks as checks
from . import _diagnostics as diagnostics
from ._classifier import takes_weights
from ._clones import Clones
from ._cross_fitting import person_folds
from ._dated_clones import DatedClones
from ._external import external_model, is_own_cox
from ._mechanisms import LOSS, Mechanism, RiskRows, Steps
from ._products import PeriodProduct, RowWeights, product_for
from ._regression import PERIOD_TERM, Constant, Regression
from ._replicates import WeightReplicator


class IPCWeighter(TableTransformer):
    r"""Weight clones by one over their probability of staying uncensored.

    It multiplies ``sample_weight`` by that inverse probability, and keeps the rows and their order.

    In a period table the weight is :math:`1 / \prod_k p_k`, where :math:`p_k` is the fitted probability of keeping
    the rule of period :math:`k`. The product includes the row's own period under ``"deviation_first"`` and stops
    before it under ``"event_first"``.

    With exact times it is

    .. math:: w(t) = \frac{\exp \int_0^t h(u) \, du}{\prod_{s \le t} p_s},

    where :math:`p_s` is the probability of keeping a rule that comes into force at :math:`s`, and :math:`h` the rate
    of deviating afterwards. A row gets the mean of :math:`w` over its time, and a row with an event gets :math:`w`
    at the event. The manual gives the weights of clones that are waiting to start.

    Parameters
    ----------
    formula : str or list of str
        The covariates of the censoring models. With exact times, ``start`` and ``stop`` are those of the period.
    model : estimator, optional
        In place of logistic and Poisson regression: a classifier with ``predict_proba``; a scikit-survival estimator or
        lifelines regression fitter, for time to censoring from baseline covariates; or a
        :class:`StratifiedCox`, for time-varying ones; if it has a formula of its own, that is used.
    cv : int or splitter, optional
        Cross-fit the models, with each person in one fold.
    risk_set : {"at_risk", "pooled"}
        One model per arm and rule, on the rows that can break it; or one per arm, which also takes in the
        early initiators' last period of grace, as Li et al. (2024) do.
    truncate : float, optional
        Cap the inverse probabilities at this quantile of the rows at risk of the outcome, arms together. With
        exact times it is the quantile of the weights at the ends of periods.
    stabilize : bool, str or list of str
        Multiply by the probability of staying given arm and period and, if a formula is given, these
        baseline covariates. The outcome model must then adjust for the same covariates; a new column,
        ``stabilized_on``, lets it check that.
    loss_col : str, optional
        A 0/1 column that marks the last row of those lost to follow-up. It adds a model per arm, on the rows
        at risk that have no event. In a period table, the logistic one is weighted by the inverse probabilities
        of adherence.
    loss_formula : str or list of str, optional
        The covariates of the loss models, by default ``formula``.
    id_col, start_col, stop_col, event_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    coefficients_ : DataFrame
        The log odds of staying uncensored: ``arm``, ``rule``, ``term``, ``estimate``, ``std_error``. With exact
        times a column ``scale`` tells those from the log rates of deviating, and of starting under ``deadline``.
    censoring_ : DataFrame
        For each arm and rule, the ``rows`` at risk and the number ``censored``.
    weight_summary_ : DataFrame
        By arm and period end: ``n_at_risk``, and the weights' ``sum``, ``largest`` and ``effective_size``.
    baseline_ : DataFrame
        For each covariate at time zero: the ``people`` who have it, its ``mean`` and ``sd``, and ``rarest``, the
        fewest people who set it apart from a constant.
    balance_ : DataFrame
        The result of :meth:`balance` at the end of grace.
    cap_ : float
        Where the weights are truncated; infinite if they are not.
    warnings_ : list of str
        The warnings of the fit.

    References
    ----------
    Robins JM, Finkelstein DM. Correcting for noncompliance and dependent censoring in an AIDS clinical trial with
    inverse probability of censoring weighted (IPCW) log-rank tests. Biometrics 2000;56:779-788.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import CloneCensorTransformer, IPCWeighter
    >>> from skttemu.datasets import make_trial_cohort
    >>> weighter = IPCWeighter("age + frail + sick + treated_before")
    >>> steps = make_pipeline(CloneCensorTransformer(grace_period=90), weighter)
    >>> weighted = steps.fit_transform(make_trial_cohort(2000, random_state=0).data)
    >>> weighter.censoring_["rule"].tolist()
    ['start', 'deadline', 'stop']
    """

    def __init__(
        self,
        formula: Columns,
        *,
        model: Any = None,
        cv: Any = None,
        risk_set: str = "at_risk",
        truncate: float | None = None,
        stabilize: bool | Columns = False,
        loss_col: str | None = None,
        loss_formula: Columns | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.model = model
        self.cv = cv
        self.risk_set = risk_set
        self.truncate = truncate
        self.stabilize = stabilize
        self.loss_col = loss_col
        self.loss_formula = loss_formula
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.weight_col = weight_col

    def balance(
        self, X: Any, *, time: float | None = None, covariates: Columns | None = None, threshold: float = 0.1
    ) -> pd.DataFrame:
        """Standardised mean differences from the reference arm, before and after weighting.

        Parameters
        ----------
        X : DataFrame
            The cloned table, as this step gets it.
        time : float, optional
            A period's end, by default that of grace. The clones compared are those still uncensored then.
        covariates : list of str, optional
            By default, every column of the formulas.
        threshold : float
            Weighted differences above it are ``flagged``.
        """
        clones = self._fitted_clones(X)
        period = clones.end_of_grace() if time is None else self._grid.count("time", time) - 1
        if period > clones.period.max():
            raise ValueError(f"time={time:g} is after everyone's follow-up. Choose an earlier period's end.")
        names = self._described(clones.table, covariates)
        return diagnostics.balance(clones, self._weights(clones).at_start, names, period, threshold)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The censoring models' weighted log likelihood on the cloned table `X`, per period or check at risk."""
        clones = self._fitted_clones(X)
        extra = clones.table.weights(None, sample_weight)
        total = weight = 0.0
        for mechanism, model in self._models.items():
            risk = clones.at_risk(mechanism)
            if len(risk.rows) and not mechanism.numerator:
                weights = risk.weight * extra[risk.rows]
                log_likelihood, trials = _log_likelihood(risk, model.predict(risk))
                total += weights[weights > 0] @ log_likelihood[weights > 0]
                weight += weights @ trials
        return float(total / weight) if weight else 0.0

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """The bootstrap's fast path; see :class:`CountWeighted`."""
        if not self._works_from_counts or resampling.reweighted:
            return None
        replicator = (kept_work() or {}).pop(id(self), None)
        if replicator is None:
            clones = self._fitted_clones(X)
            replicator = WeightReplicator(clones, product_for(clones, list(self._models)), self.truncate)
            for mechanism, model in self._models.items():
                replicator.add_model(mechanism, model, clones.at_risk(mechanism))
        return replicator.finish(resampling, self._cap_floor)

    @property
    def _works_from_counts(self) -> bool:
        return self.model is None and self.cv is None

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        check_choice("risk_set", self.risk_set, ["at_risk", "pooled"])
        if self.truncate is not None and not (isinstance(self.truncate, (int, float)) and 0.5 < self.truncate <= 1):
            raise ValueError(f"truncate is a quantile above 0.5, such as 0.995; got {self.truncate!r}.")
        if self.loss_formula is not None and self.loss_col is None:
            raise ValueError("loss_formula needs loss_col, the column that marks loss to follow-up.")
        self._grid = self._learn("grid", lambda: find_grid(table, self.start_col, self.stop_col))
        clones = self._clones(table, getattr(self, "_inherited", {}))
        self._learn("event_first", lambda: clones.event_first)
        self._learn("time step", lambda: getattr(clones, "time_step", None))
        self._check_columns(clones)
        with collect_warnings(reissue=True) as raised:
            weights = self._fit_weights(clones)
        self.warnings_ = [message for _, message in raised]
        self.weight_summary_ = diagnostics.weight_summary(clones, weights.at_stop)
        names = self._described(clones.table, None)
        self.balance_ = diagnostics.balance(clones, weights.at_start, names, clones.end_of_grace(), 0.1)
        self.baseline_ = diagnostics.baseline(clones, names)
        self._totals = diagnostics.totals(clones, weights.row, weights.time_factor)
        weights = replace(weights, at_start=weights.row, at_stop=weights.row)  # frees their memory
        return self._weighted(clones, weights)

    def _transform(self, table: Table) -> pd.DataFrame:
        clones = self._clones(table, self._learnt)
        return self._weighted(clones, self._weights(clones))

    def _weighted(self, clones: Clones, weights: RowWeights) -> pd.DataFrame:
        frame = clones.table.frame.copy(deep=False)  # the other columns are shared: a copy would double the memory
        frame["sample_weight"] = clones.periods.unsort(weights.row)
        if weights.time_factor is not None:
            factor = np.ones(len(frame))
            factor[clones.periods.rows[clones.periods.event]] = weights.time_factor
            frame[TIME_FACTOR_COL] = factor
        if names := [name for name in self._numerator().columns(clones.table) if name != "arm"]:
            clones.table.standardised({}, adds=[STABILISED_COL])
            frame[STABILISED_COL] = constant_column(names, len(frame))
        return frame

    def _clones(self, table: Table, known: dict[Any, Any]) -> Clones:
        """`known` holds what an earlier fit has learnt, if there was one."""
        table = Table(self._grid.standardised(table, self._column_names()))
        if self._grid.dated:
            return DatedClones(table, self._grid, self.loss_col, known.get("time step"))
        return Clones(table, self._grid, self.loss_col, known.get("event_first"))

    def _fitted_clones(self, X: Any) -> Clones:
        check_is_fitted(self)
        return self._clones(Table(X, self.id_col), self._learnt)

    def _formula(self, mechanism: Mechanism) -> Formula:
        if mechanism.numerator:
            return self._numerator().with_terms(PERIOD_TERM)
        return Formula(self.loss_formula if mechanism.rule == LOSS and self.loss_formula is not None else self._main)

    @property
    def _main(self) -> Columns:
        """A Cox model's own formula comes first."""
        return self.model.formula if is_own_cox(self.model) and self.model.formula is not None else self.formula

    def _numerator(self) -> Formula:
        return Formula(None if isinstance(self.stabilize, (bool, np.bool_)) else self.stabilize)

    def _covariates(self, table: Table) -> list[str]:
        names = [
            name for spec in (self.formula, self._main, self.loss_formula) for name in Formula(spec).columns(table)
        ]
        return [name for name in dict.fromkeys(names) if name not in ("start", "stop", "arm", "rule")]

    def _described(self, table: Table, chosen: Columns | None) -> list[Factor]:
        """The covariates of the balance and baseline tables. One that a formula takes as categories goes by level."""
        formulas = [Formula(spec) for spec in (self.formula, self._main, self.loss_formula)]
        terms = dict.fromkeys(factor for formula in formulas for factor in formula.categorical_factors(table))
        described = []
        for name in self._covariates(table) if chosen is None else as_list(chosen):
            own = [term for term in terms if term.columns(table.frame.columns)[:1] == [name]]
            direct = [term for term in own if term.expression(table.frame.columns).as_category == name]
            described += direct[:1] or [Factor(name, True)]
            described += [term for term in own if term not in direct]
        return described

    def _check_columns(self, clones: Clones) -> None:
        table = clones.table
        for name in self._covariates(table):
            table.complete(name)
            # With exact times, a row's treatment is known before a loss at its end.
            for_loss_alone = self._grid.dated and name not in Formula(self._main).columns(table)
            if name in ("deviated", "event", STATUS_COL, self.loss_col) or (name == "treatment" and not for_loss_alone):
                raise ValueError(
                    f"Column {name!r} is decided in the period being modelled, so it cannot predict censoring. "
                    "Use its value in the previous period."
                )
        for name in self._numerator().columns(table):
            values = table.labels(name)[0][clones.periods.rows]
            table.reject(
                values != clones.runs.spread(values[clones.runs.first]), name, "a value that differs from baseline",
                "A stabilising numerator may use baseline covariates only.", clones.periods.rows,
            )  # fmt: skip

    def _fit_weights(self, clones: Clones) -> RowWeights:
        pooled, loss, stabilize = self.risk_set == "pooled", self.loss_col is not None, bool(self.stabilize)
        mechanisms = self._learn("mechanisms", lambda: clones.mechanisms(pooled, loss, stabilize))
        origin = getattr(self, "_inherited", {}).get("origin")
        folds = None if self.cv is None else person_folds(self.cv, clones.table.people, origin)
        product = product_for(clones, mechanisms)
        inverse, numerator = product.blank_steps(), product.blank_steps()
        self._models: dict[Mechanism, Any] = {}
        counts = {}
        replicator = None
        if self._works_from_counts and (kept := kept_work()) is not None:
            replicator = kept[id(self)] = WeightReplicator(clones, product_for(clones, mechanisms), self.truncate)
        for mechanism in sorted(mechanisms, key=lambda each: each.stage):
            given = risk = clones.at_risk(mechanism)
            if mechanism.follows_adherence and (self.model is None or (self._grid.dated and takes_weights(self.model))):
                risk = replace(given, weight=given.weight * product.so_far(risk.at)(inverse, None))
            model = self._models[mechanism] = self._model_for(mechanism, risk, folds)
            design = model.design(risk) if isinstance(model, Regression) else None
            fitted = model.fit_predict(risk) if design is None else model.fit_predict(risk, design)
            product.enter(numerator if mechanism.numerator else inverse, mechanism, risk, fitted)
            if replicator is not None:
                replicator.add_model(mechanism, model, given, design)
            if not mechanism.numerator:
                counts[mechanism] = len(risk.rows), int((~risk.stay).sum())
            del given, risk, design, fitted  # before the next model's are made
        self._models = {mechanism: self._models[mechanism] for mechanism in mechanisms}
        self.censoring_ = diagnostics.censoring(clones, counts)
        self.coefficients_ = self._coefficients()
        adjusted = [arm for arm in clones.arms.tolist() if checks.check_arm(clones, arm, counts)]
        self._check_weights(clones, product, inverse, [] if self._is_replicate else adjusted)
        steps = replace(inverse, jump=inverse.jump * numerator.jump)
        self.cap_, self._cap_floor = np.inf, 0.0
        if self.truncate is not None:
            tail = product.tail(steps)
            self.cap_ = tail.quantile(self.truncate) or np.inf
            self._cap_floor = tail.quantile(max(1 - 1.5 * (1 - self.truncate), 0)) or 0.0
        return product.row_weights(steps, self.cap_)

    @staticmethod
    def _check_weights(clones: Clones, product: PeriodProduct, inverse: Steps, adjusted_arms: list[Any]) -> None:
        unstabilised = product.inverse(inverse)
        checks.check_positivity(clones, unstabilised)
        checks.check_sums(clones, unstabilised, adjusted_arms)

    def _model_for(self, mechanism: Mechanism, risk: RiskRows, folds: pd.DataFrame | None) -> Any:
        formula = self._learn(mechanism, lambda: self._formula(mechanism))
        if (constant := risk.constant()) is not None:
            return Constant(constant)
        if mechanism.numerator:
            return Regression(formula, mechanism)
        if risk.exposure is not None:
            # The knots of time must not depend on how finely the rows happen to be cut.
            opens_period = risk.runs.is_first | (risk.period != np.roll(risk.period, 1))
            formula.learn_terms_of(["start", "stop"], risk.table, risk.rows[opens_period])
        return external_model(self.model, formula, mechanism, folds)

    def _coefficients(self) -> pd.DataFrame:
        records = []
        for mechanism, model in self._models.items():
            if isinstance(model, Regression) and not mechanism.numerator:
                key = {
                    "arm": mechanism.arm,
                    "rule": mechanism.rule,
                    "scale": "log rate" if mechanism.is_rate else "log odds",
                }
                records += [key | row for row in model.coefficients.to_dict("records")]
        names = ["arm", "rule", *["scale"] * self._grid.dated, "term", "estimate", "std_error"]
        return pd.DataFrame(records, columns=names)

    def _weights(self, clones: Clones) -> RowWeights:
        product = product_for(clones, list(self._models))
        inverse, numerator = product.blank_steps(), product.blank_steps()
        for mechanism, model in self._models.items():
            if len((risk := clones.at_risk(mechanism)).rows):
                product.enter(numerator if mechanism.numerator else inverse, mechanism, risk, model.predict(risk))
        self._check_weights(clones, product, inverse, [])
        return product.row_weights(replace(inverse, jump=inverse.jump * numerator.jump), self.cap_)


def _log_likelihood(risk: RiskRows, fitted: Array) -> tuple[Array, Array]:
    """Each row's part of it, and the checks or periods that the row stands for."""
    with np.errstate(all="ignore"):
        if risk.exposure is None:
            return np.log(np.where(risk.stay, fitted, 1 - fitted)), np.ones(len(fitted))
        events = np.where(risk.stay, 0.0, np.log(fitted * risk.period_length))
        return events - np.where(risk.exposure > 0, fitted * risk.exposure, 0.0), risk.exposure / risk.period_length
