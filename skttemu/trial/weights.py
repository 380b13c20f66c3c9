"""Inverse probability of censoring weights."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._core.base import TableTransformer
from .._core.exceptions import PositivityWarning, collect_warnings, warn
from .._core.formula import Formula
from .._core.kernels.weights import cumulative_product
from .._core.periods import find_grid
from .._core.pitfalls import STABILISED_COL
from .._core.resampling import Replicator, Resampling, person_positions
from .._core.runs import Runs
from .._core.table import Table, as_list, check_choice, plain
from .._core.types import Array, Columns
from . import diagnostics
from ._clones import DEADLINE, LOSS, POOLED, Clones, Mechanism, RiskRows
from ._cross_fitting import person_folds
from ._external import external_model, is_own_cox
from ._logistic import PERIOD_TERM, ConstantStay, LogisticStay
from ._replicates import WeightReplicator

_LARGE_WEIGHT = 100
_FEW_LATE_INITIATORS = 20


class IPCWeighter(TableTransformer):
    r"""Weight clones by one over their probability of staying uncensored.

    It multiplies ``sample_weight`` by :math:`1 / \prod_k p_k`, where :math:`p_k` is the fitted probability
    of keeping the rule of period :math:`k`. The product includes the row's own period under
    ``"deviation_first"`` and stops before it under ``"event_first"``. Rows and their order are kept.

    Parameters
    ----------
    formula : str or list of str
        The covariates of the censoring models.
    model : estimator, optional
        In place of logistic regression: a classifier with ``predict_proba``; a scikit-survival estimator or
        lifelines regression fitter, for time to censoring from baseline covariates; or a
        :class:`StratifiedCox`, for time-varying ones; if it has a formula of its own, that is used.
    cv : int or splitter, optional
        Cross-fit the models, with each person in one fold.
    risk_set : {"at_risk", "pooled"}
        One model per arm and rule, on the rows that can break it; or one per arm, which also takes in the
        early initiators' last period of grace, as Li et al. (2024) do.
    truncate : float, optional
        Cap the inverse probabilities at this quantile of the rows at risk of the outcome, arms together.
    stabilize : bool, str or list of str
        Multiply by the probability of staying given arm and period and, if a formula is given, these
        baseline covariates. The outcome model must then adjust for the same covariates; a new column,
        ``stabilized_on``, lets it check that.
    loss_col : str, optional
        A 0/1 column that marks the last row of those lost to follow-up. It adds a model per arm, on the rows
        at risk that have no event. The logistic one is weighted by the inverse probabilities of adherence.
    loss_formula : str or list of str, optional
        The covariates of the loss models, by default ``formula``.
    id_col, start_col, stop_col, event_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    coefficients_ : DataFrame
        The log odds of staying uncensored: ``arm``, ``rule``, ``term``, ``estimate``, ``std_error``.
    censoring_ : DataFrame
        For each model, the ``rows`` at risk and the number ``censored``.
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
        period = diagnostics.end_of_grace(clones) if time is None else self._grid.count("time", time) - 1
        if period > clones.period.max():
            raise ValueError(f"time={time:g} is after everyone's follow-up. Choose an earlier period's end.")
        names = self._covariates(clones.table) if covariates is None else as_list(covariates)
        return diagnostics.balance(clones, self._weights(clones), names, period, threshold)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The censoring models' weighted log likelihood on the cloned table `X`, per row at risk."""
        clones = self._fitted_clones(X)
        extra = clones.table.weights(None, sample_weight)
        total = weight = 0.0
        for mechanism, model in self._models.items():
            risk = clones.at_risk(mechanism)
            if len(risk.rows) and not mechanism.numerator:
                stay = model.predict(risk)
                weights = risk.weight * extra[risk.rows]
                with np.errstate(divide="ignore"):
                    total += weights[weights > 0] @ np.log(np.where(risk.stay, stay, 1 - stay)[weights > 0])
                weight += weights.sum()
        return float(total / weight) if weight else 0.0

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """The bootstrap's fast path; see :class:`CountWeighted`."""
        if self.model is not None or self.cv is not None or resampling.reweighted:
            return None
        clones = self._fitted_clones(X)
        models = [(m, clones.at_risk(key)) for key, m in self._models.items() if isinstance(m, LogisticStay)]
        return WeightReplicator(clones, models, person_positions(clones.table, resampling), self.truncate)

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        check_choice("risk_set", self.risk_set, ["at_risk", "pooled"])
        if self.truncate is not None and not (isinstance(self.truncate, (int, float)) and 0.5 < self.truncate <= 1):
            raise ValueError(f"truncate is a quantile above 0.5, such as 0.995; got {self.truncate!r}.")
        if self.loss_formula is not None and self.loss_col is None:
            raise ValueError("loss_formula needs loss_col, the column that marks loss to follow-up.")
        self._grid = self._learn("grid", lambda: find_grid(table, self.start_col, self.stop_col))
        clones = self._clones(table, getattr(self, "_inherited", {}).get("event_first"))
        self._event_first = self._learn("event_first", lambda: clones.event_first)
        self._check_columns(clones)
        with collect_warnings(reissue=True) as raised:
            inverse, numerator = self._fit_models(clones)
            self._check_positivity(clones, inverse)
        self.warnings_ = [message for _, message in raised]
        factor = inverse * numerator
        self.cap_ = np.inf if self.truncate is None else float(np.quantile(factor[clones.weight > 0], self.truncate))
        weight = self._capped(clones, factor)
        self.weight_summary_ = diagnostics.weight_summary(clones, weight)
        names = self._covariates(clones.table)
        self.balance_ = diagnostics.balance(clones, weight, names, diagnostics.end_of_grace(clones), 0.1)
        self.baseline_, self._totals = diagnostics.baseline(clones, names), diagnostics.totals(clones, weight)
        return self._weighted(clones, weight)

    def _transform(self, table: Table) -> pd.DataFrame:
        clones = self._clones(table, self._event_first)
        return self._weighted(clones, self._weights(clones))

    def _weighted(self, clones: Clones, weight: Array) -> pd.DataFrame:
        frame = clones.weighted_table(weight)
        if names := [name for name in self._numerator().columns(clones.table) if name != "arm"]:
            clones.table.standardised({}, adds=[STABILISED_COL])
            frame[STABILISED_COL] = pd.Categorical.from_codes(np.zeros(len(frame), np.int8), names)
        return frame

    def _clones(self, table: Table, event_first: bool | None) -> Clones:
        frame = self._grid.standardised(table, self._column_names())
        return Clones(Table(frame), self._grid, self.loss_col, event_first)

    def _fitted_clones(self, X: Any) -> Clones:
        check_is_fitted(self)
        return self._clones(Table(X, self.id_col), self._event_first)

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

    def _check_columns(self, clones: Clones) -> None:
        table = clones.table
        for name in self._covariates(table):
            table.complete(name)
            if name in ("deviated", "event", "treatment", self.loss_col):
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

    def _fit_models(self, clones: Clones) -> tuple[Array, Array]:
        pooled, loss, stabilize = self.risk_set == "pooled", self.loss_col is not None, bool(self.stabilize)
        mechanisms = self._learn("mechanisms", lambda: clones.mechanisms(pooled, loss, stabilize))
        origin = getattr(self, "_inherited", {}).get("origin")
        folds = None if self.cv is None else person_folds(self.cv, clones.table.people, origin)
        self._models: dict[Mechanism, Any] = {}
        steps = np.ones((2, len(clones.arm) + 1))
        counts, coefficients = [], []
        for mechanism in mechanisms:
            risk = clones.at_risk(mechanism)
            formula = self._learn(mechanism, lambda: self._formula(mechanism))  # noqa: B023
            outcomes = risk.stay[risk.weight > 0]
            model: Any = LogisticStay(formula, mechanism)
            if outcomes.all() or not outcomes.any():
                model = ConstantStay(float(outcomes.all()))
            elif not mechanism.numerator:
                model = external_model(self.model, formula, mechanism, folds)
            if mechanism.is_loss and self.model is None:
                # Loss is modelled in the population that follows the strategy.
                risk.weight = risk.weight * _accumulate(steps.copy(), clones.runs)[0][risk.at]
            self._models[mechanism] = model
            _apply(steps, mechanism, risk, model.fit_predict(risk))
            if mechanism.numerator:
                continue
            _check_late_initiators(mechanism, risk)
            key = {"arm": mechanism.arm, "rule": mechanism.rule}
            counts.append({**key, "rows": len(risk.rows), "censored": int((~risk.stay).sum())})
            if isinstance(model, LogisticStay):
                coefficients += [{**key, **row} for row in model.coefficients.to_dict("records")]
        self.censoring_ = pd.DataFrame(counts, columns=["arm", "rule", "rows", "censored"])
        self.coefficients_ = pd.DataFrame(coefficients, columns=["arm", "rule", "term", "estimate", "std_error"])
        return _accumulate(steps, clones.runs)

    def _weights(self, clones: Clones) -> Array:
        steps = np.ones((2, len(clones.arm) + 1))
        for mechanism, model in self._models.items():
            risk = clones.at_risk(mechanism)
            if len(risk.rows):
                _apply(steps, mechanism, risk, model.predict(risk))
        inverse, numerator = _accumulate(steps, clones.runs)
        self._check_positivity(clones, inverse)
        return self._capped(clones, inverse * numerator)

    def _capped(self, clones: Clones, factor: Array) -> Array:
        return np.minimum(np.where(clones.weight > 0, factor, 0.0), self.cap_) * clones.weight

    def _check_positivity(self, clones: Clones, inverse: Array) -> None:
        inverse = np.where(clones.weight > 0, inverse, 0.0)
        clones.table.reject(
            ~np.isfinite(inverse), "sample_weight", "probability zero of staying uncensored, yet stayed",
            "Use a smoother censoring model, or fit it on more people.", clones.periods.rows,
        )  # fmt: skip
        for code in np.unique(clones.arm[inverse > _LARGE_WEIGHT]):
            large = (clones.arm == code) & (inverse > _LARGE_WEIGHT)
            time = (clones.period[large].min() + 1) * self._grid.length
            warn(
                f"In arm {plain(clones.arms[code])!r} the probability of staying uncensored is near zero for "
                f"{len(np.unique(clones.periods.person[large]))} of its people, from time {time:g}: their weights pass "
                f"{_LARGE_WEIGHT} before any truncation and reach {inverse[large].max():.0f}. A few people then "
                "stand in for many. Look at weight_summary_; shorten the horizon, restrict the cohort to people "
                "who could follow either strategy, or set truncate= and report both results.",
                PositivityWarning,
            )


def _apply(steps: Array, mechanism: Mechanism, risk: RiskRows, stay: Array) -> None:
    with np.errstate(all="ignore"):
        steps[int(mechanism.numerator), risk.target] *= stay if mechanism.numerator else 1 / stay


def _accumulate(steps: Array, runs: Runs) -> tuple[Array, Array]:
    for row in steps:
        cumulative_product(row, runs.bounds, np.arange(len(runs)))
    return steps[0, :-1], steps[1, :-1]


def _check_late_initiators(mechanism: Mechanism, risk: RiskRows) -> None:
    if mechanism.rule == POOLED or risk.stay.all():
        return
    stayed = int(risk.stay.sum())
    if mechanism.rule == DEADLINE and stayed < _FEW_LATE_INITIATORS:
        warn(
            f"Few late initiators in arm {mechanism.arm!r}: {stayed} people start in the last period of grace, "
            f"and must stand in for the {len(risk.rows) - stayed} censored then. Use longer periods, another "
            "grace period or fewer covariates.",
            PositivityWarning,
        )
    elif not stayed:
        warn(f"Nobody stays uncensored in {mechanism}, so weights cannot replace them.", PositivityWarning)
