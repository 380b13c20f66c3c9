"""Inverse probability of censoring weights."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_choice
from skttemu._common.exceptions import collect_warnings
from skttemu._common.memory import release_freed_memory
from skttemu._common.types import Array, Columns
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.competing import Causes, describe_weight_sets, numbered
from skttemu._estimator.description.facts import Facts, Weights
from skttemu._estimator.fitting import private_copy
from skttemu._estimator.refitting import BaselineWeights, RowFactorWeights
from skttemu._estimator.resampling import Replicator, Resampling, kept_work
from skttemu._table.columns import COMPETING_COL, STABILISED_COL, TIME_FACTOR_COL, TREATMENT_WEIGHT_COL
from skttemu._table.frames import constant_column, names_in
from skttemu._table.grid import find_grid
from skttemu._table.table import Table
from skttemu.models.cox import StratifiedCox
from skttemu.trial._balance import balance_table
from skttemu.trial._endings import count_endings
from skttemu.trial._learners.choice import external_model
from skttemu.trial._learners.classifier import check_gives_probabilities, takes_weights
from skttemu.trial._learners.cross_fitting import person_folds
from skttemu.trial._learners.mechanisms import CensoringModel, Mechanism, RiskRows, Stage
from skttemu.trial._learners.regression import Constant, Regression
from skttemu.trial._truncation import check_cap_spares_arms, check_truncation

from . import _checks as checks
from . import _diagnostics as diagnostics
from ._models import CensoringModels, GatheredFactors
from ._plan import plan_models, with_checks_between_rows
from ._replicates import AfterPropensity
from ._risk_sets import at_risk
from .clones.arrays import Clones
from .clones.exits import Exits
from .clones.reading import read_clones
from .formulas import WeightFormulas
from .products import RowWeights


class IPCWeighter(TableTransformer):
    r"""Inverse probability of censoring weights (IPCW): one over each clone's probability of staying uncensored.

    It multiplies ``sample_weight`` by that inverse probability, and keeps the rows and their order. After
    :class:`PropensityWeighter` it weights for loss to follow-up and competing causes alone, with models that are fitted
    without the weights of treatment.

    A clone passes *checks*, which happen at an instant and have a probability, and lives through *spans*, which have
    a rate. Its weight at time :math:`t` is

    .. math:: w(t) = \frac{\exp \int_0^t h(u) \, du}{\prod_{s \le t} p_s},

    where :math:`p_s` is the probability of staying uncensored at the check at :math:`s`, and :math:`h` the rate of
    being censored between checks.

    A period table has checks only, one in each row. The product includes the row's own under ``"deviation_first"``
    and stops before it under ``"event_first"``. Dated rows have a check where a rule comes into force, and at each
    instant at which many are censored at once, such as a refill, a visit or 31 December. Those instants are found in
    the data. A row gets the mean of :math:`w` over its time, and a row with an event gets :math:`w` at the event. The
    manual gives the weights of clones that are waiting to start.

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
    loss_col : str or list of str, optional
        A 0/1 column that marks the last row of those lost to follow-up, or one for each kind of loss. Each adds a
        model per arm, on the rows at risk that have no event. In a period table, the logistic one is weighted by the
        inverse probabilities of adherence. To reach the horizon or the study's end is not to be lost.
    loss_formula : str or list of str, optional
        The covariates of the loss models, by default ``formula``.
    competing_causes : label, list, dict or True, optional
        Causes that censor the outcome, and get weights as loss does, from ``formula`` and the current treatment. Give
        the causes, or True for all of them; or, for several outcomes, the same dict as the outcome model's ``cause``.
        The outcome model weights each outcome for the listed causes that are not its own.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    coefficients_ : DataFrame
        The log odds of staying uncensored: ``arm``, ``rule``, ``term``, ``estimate``, ``std_error``. With exact
        times a column ``scale`` tells those from the log rates of deviating, and of starting under ``deadline``.
    instants_ : DataFrame
        The instants that were found in dated rows: by ``arm`` and ``rule``, their ``clock`` and ``time`` on it, the
        clones ``at_risk`` and the ``events``, which under ``deadline`` are starts.
    censoring_ : DataFrame
        For each arm and rule, the ``rows`` at risk and the number ``censored``.
    weight_summary_ : DataFrame
        By arm and period end: ``n_at_risk``, and the weights' ``sum``, ``largest`` and ``effective_size``.
    baseline_ : DataFrame
        For each covariate at time zero: the ``people`` who have it, its ``mean`` and ``sd``, and ``rarest``, the
        number of people in its least common category.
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

    _reads_per_member = True

    def __init__(
        self,
        formula: Columns,
        *,
        model: Any = None,
        cv: Any = None,
        risk_set: str = "at_risk",
        truncate: float | None = None,
        stabilize: bool | Columns = False,
        loss_col: Columns | None = None,
        loss_formula: Columns | None = None,
        competing_causes: Any = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        cause_col: str = "cause",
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
        self.competing_causes = competing_causes
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def balance(
        self, X: Any, *, time: float | None = None, covariates: Columns | None = None, threshold: float = 0.1
    ) -> pd.DataFrame:
        r"""Give standardised mean differences from the reference arm, before and after weighting.

        Each is the difference in means over :math:`\sqrt{(s_0^2 + s_a^2) / 2}`, with the unweighted variances.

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

        Returns
        -------
        DataFrame
            By ``covariate`` and ``arm``: the weighted ``mean_reference`` and ``mean``, ``smd_before``, ``smd_after``,
            ``flagged``, and ``rarest``, the number of clones in its least common category.
        """
        clones = self._fitted_clones(X)
        period = diagnostics.end_of_grace(clones) if time is None else self._grid.count("time", time) - 1
        if period > clones.period.max():
            raise ValueError(f"time={time:g} is after everyone's follow-up. Choose an earlier period's end.")
        names = self._formulas.described(clones.table, covariates)
        weights = self._row_weights(clones, self._predict(clones), self._main)
        return diagnostics.balance(clones, weights.at_start, names, period, threshold)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the censoring models' log likelihood.

        Parameters
        ----------
        X : DataFrame
            A cloned table.
        y : None
            Ignored.
        sample_weight : array, optional
            It multiplies the table's weight column.

        Returns
        -------
        float
            The weighted log likelihood per period or check at risk.
        """
        clones = self._fitted_clones(X)
        return self._models.score(clones, clones.table.weights(None, sample_weight))

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """Prepare the bootstrap's fast path; see :class:`CountWeighted`.

        Parameters
        ----------
        X : DataFrame
            The cloned table of the fit.
        resampling : Resampling
            What is drawn.

        Returns
        -------
        callable or None
            A function from counts to weights; None with a ``model`` or ``cv``.
        """
        follows_propensity = TREATMENT_WEIGHT_COL in self.feature_names_in_
        if not self._works_from_counts or (resampling.reweighted and not follows_propensity):
            return None
        replicator = (kept_work() or {}).pop(id(self), None) or self._models.replicator(self._fitted_clones(X))
        replicator.finish(resampling, self._main, self._models.cap_floors)
        if not follows_propensity:
            return replicator
        return AfterPropensity(replicator, None if resampling.reweighted else _fixed_factor(Table(X, self.id_col)))

    @property
    def _works_from_counts(self) -> bool:
        return self.model is None and self.cv is None

    @property
    def _formulas(self) -> WeightFormulas:
        has_own = isinstance(self.model, StratifiedCox) and self.model.formula is not None
        numerator = None if isinstance(self.stabilize, (bool, np.bool_)) else self.stabilize
        return WeightFormulas(
            self.formula, self.model.formula if has_own else self.formula, self.loss_formula, numerator
        )

    @property
    def _main(self) -> Causes:
        """The competing causes that `sample_weight` itself is weighted for."""
        return self._exits.weight_sets[0]

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        check_choice("risk_set", self.risk_set, ["at_risk", "pooled"])
        check_truncation(self.truncate)
        if self.loss_formula is not None and not as_list(self.loss_col):
            raise ValueError("loss_formula needs loss_col, the column that marks loss to follow-up.")
        self._grid = self._learn("grid", lambda: find_grid(table, self.start_col, self.stop_col))
        clones = self._read(table)
        self._formulas.check(clones, self.loss_col)
        plan = partial(plan_models, clones, self._exits, self.risk_set == "pooled", bool(self.stabilize))
        self._models = CensoringModels(self._learn("mechanisms", plan), self.truncate)
        del plan  # it holds the clones as they are before cutting
        clones = with_checks_between_rows(clones, self._models.mechanisms)
        with collect_warnings(reissue=True) as raised:
            self._check_once(check_gives_probabilities, self.model)
            factors = self._fit_models(clones)
            self._check_weights(clones, factors)
        self.warnings_ = [str(message) for _, message in raised]
        release_freed_memory(len(table))
        weights = self._row_weights(clones, factors, self._main)
        self._publish(clones, weights)
        release_freed_memory(len(table))
        return self._weighted(clones, factors, weights)

    def _transform(self, table: Table) -> pd.DataFrame:
        clones = with_checks_between_rows(self._read(table), self._models.mechanisms)
        factors = self._predict(clones)
        return self._weighted(clones, factors, self._row_weights(clones, factors, self._main))

    def _read(self, table: Table) -> Clones:
        table = Table(self._grid.standardised(table, self._column_names()))
        if TREATMENT_WEIGHT_COL in table.frame.columns:
            factor = table.numbers(TREATMENT_WEIGHT_COL)
            others = np.divide(table.weights("sample_weight"), factor, out=np.zeros(len(table)), where=factor > 0)
            table.frame["sample_weight"] = others
        self._exits: Exits = self._learn(
            "exits", partial(Exits.of, table, self.loss_col, self.competing_causes, self.truncate is not None)
        )
        return read_clones(table, self._grid, self._exits, self._learn)

    def _fitted_clones(self, X: Any) -> Clones:
        check_is_fitted(self)
        return with_checks_between_rows(self._read(Table(X, self.id_col)), self._models.mechanisms)

    def _fit_models(self, clones: Clones) -> GatheredFactors:
        people = clones.table.people
        folds = None if self.cv is None else person_folds(self.cv, people, self._originals(people))
        kept = kept_work() if self._works_from_counts else None
        model_for = partial(self._model_for, folds=folds)
        factors, replicator = self._models.fit(clones, model_for, self._can_reweight, kept is not None)
        if kept is not None:
            kept[id(self)] = replicator
        for causes in self._exits.weight_sets:
            self._models.choose_cap(factors, causes)
        return factors

    def _can_reweight(self, stage: Stage) -> bool:
        """The user's model gets the weights of starting, if it takes any. It is left to find those of adherence."""
        return self.model is None or (stage is Stage.AFTER_STARTING and takes_weights(self.model))

    def _check_weights(self, clones: Clones, factors: GatheredFactors) -> None:
        adjusted = [arm for arm in clones.arms.tolist() if checks.check_arm(clones, arm, self._models.counts)]
        remedy = checks.remedy_for_sums(
            self._formulas.has_time(clones.table), self.risk_set == "pooled", self.model is not None
        )
        for causes in self._exits.sets_to_check:
            with collect_warnings(reissue=True) as raised:
                unstabilised = factors.unstabilised(causes)
                checks.check_positivity(clones, unstabilised)
                is_replaced = self._exits.replaced_by(causes)
                self._check_once(checks.check_sums, clones, unstabilised, is_replaced, adjusted, remedy)
            if raised:  # the other outcomes' weights would say much the same
                break
        if self.truncate is not None:
            arm = clones.arm[factors.product.counted]
            values = factors.at_period_ends(self._main)
            cap = self._models.caps[self._main]
            self._check_once(check_cap_spares_arms, values, arm, clones.arms, self.truncate, cap)

    def _predict(self, clones: Clones) -> GatheredFactors:
        factors = self._models.predict(clones)
        checks.check_positivity(clones, factors.unstabilised(self._main))
        return factors

    def _row_weights(self, clones: Clones, factors: GatheredFactors, causes: Causes) -> RowWeights:
        weights = factors.capped(causes, self._models.caps[causes])
        if TREATMENT_WEIGHT_COL not in clones.table.frame.columns:
            return weights
        factor = clones.periods.sort(clones.table.numbers(TREATMENT_WEIGHT_COL))
        return RowWeights(
            weights.row * factor, weights.at_start * factor, weights.at_stop * factor, weights.time_factor
        )

    def _weights_for(self, clones: Clones, causes: Causes) -> tuple[RowWeights, float]:
        """The weights for any set of the competing causes, and their cap."""
        factors = self._predict(clones)
        self._models.choose_cap(factors, causes)
        return self._row_weights(clones, factors, causes), self._models.caps[causes]

    def _chance_of_going_on(self, clones: Clones, causes: Causes) -> Array:
        """For each sorted row, that of passing the checks of loss and of these competing causes as it ends."""
        chance = np.ones(len(clones.arm))
        for mechanism, model in self._models.fitted.items():
            if mechanism.stage is Stage.EXITS and not mechanism.is_rate and mechanism.causes <= causes:
                risk = at_risk(clones, mechanism)
                chance[risk.at] *= np.maximum(model.predict(risk), 1e-12) if len(risk.at) else 1.0
        return chance

    def _model_for(self, mechanism: Mechanism, risk: RiskRows, folds: pd.DataFrame | None) -> CensoringModel:
        formula = self._learn(mechanism, lambda: self._formulas.of(mechanism))
        constant = risk.constant()
        if constant is not None:
            return Constant(constant)
        if mechanism.numerator:
            return Regression(formula, mechanism)
        if risk.exposure is not None:
            # The knots of time must not depend on how finely the rows happen to be cut.
            opens_period = risk.runs.is_first | (risk.period != np.roll(risk.period, 1))
            formula.learn_terms_of(["start", "stop"], risk.table, risk.rows[opens_period])
        return external_model(self.model, formula, mechanism, folds)

    def _publish(self, clones: Clones, weights: RowWeights) -> None:
        names = self._formulas.described(clones.table)
        self.cap_ = self._models.caps[self._main]
        self.instants_ = diagnostics.instants(clones, self._models.mechanisms)
        self.coefficients_ = self._models.coefficients(with_scale=clones.has_spans)
        self.censoring_ = diagnostics.censoring(clones, self._models.counts)
        self.weight_summary_ = diagnostics.weight_summary(clones, weights.at_stop)
        by_arm, time = diagnostics.by_arm(clones, weights.at_start, names, diagnostics.end_of_grace(clones))
        weights.at_start = weights.at_stop = np.zeros(0)  # to make room for what follows
        self.balance_ = balance_table(by_arm, time, 0.1)
        self.baseline_ = diagnostics.baseline(clones, names)
        self._totals = diagnostics.totals(clones, weights.row, weights.time_factor)
        losses = as_list(self.loss_col)
        last_rows = clones.periods.rows[clones.runs.last]
        self._weights = Weights(
            purpose="censoring",
            models=self._formulas.fitted(self._models.fitted),
            n_kinds_of_loss=len(losses),
            learner=private_copy(self.model),
            cv=self.cv,
            is_stabilised=bool(self.stabilize),
            truncate=self.truncate,
            is_pooled=self.risk_set == "pooled",
            has_rates=clones.has_spans,
            has_instants=len(self.instants_) > 0,
            summary=self.weight_summary_,
            baseline=self.baseline_,
            by_arm=by_arm,
            balance=self.balance_,
            coefficients=self.coefficients_,
            censoring=self.censoring_,
            totals=self._totals,
            endings=count_endings(clones.table.frame, last_rows, clones.arms.tolist(), ["lost", *losses])
            if losses
            else None,
        )

    def _facts(self, result: pd.DataFrame) -> tuple[Facts, ...]:
        return (self._weights,)

    def _weighted(self, clones: Clones, factors: GatheredFactors, weights: RowWeights) -> pd.DataFrame:
        frame = clones.table.frame.copy(deep=False)  # the other columns are shared: a copy would double the memory
        main, time_factor = factors.product.for_table(weights)
        frame["sample_weight"] = main
        if time_factor is not None:
            frame[TIME_FACTOR_COL] = time_factor
        if self._exits.has_competing:
            clones.table.standardised({}, adds=[COMPETING_COL])
            frame[COMPETING_COL] = describe_weight_sets(self._exits.weight_sets, len(frame))
        for number, causes in enumerate(self._exits.weight_sets):
            if causes != self._main:
                own, time_factor = factors.product.for_table(self._row_weights(clones, factors, causes))
                # As a ratio, it follows any later change to sample_weight.
                frame[numbered(COMPETING_COL, number)] = np.divide(own, main, out=np.ones(len(own)), where=main > 0)
                if time_factor is not None:
                    frame[numbered(TIME_FACTOR_COL, number)] = time_factor
        names = self._formulas.stabilised_on(clones.table)
        if names:
            if TREATMENT_WEIGHT_COL in frame.columns and STABILISED_COL in frame.columns:
                names = list(dict.fromkeys([*(names_in(frame[STABILISED_COL]) or []), *names]))
            else:
                clones.table.standardised({}, adds=[STABILISED_COL])
            frame[STABILISED_COL] = constant_column(names, len(frame))
        return frame


def _fixed_factor(table: Table) -> BaselineWeights | RowFactorWeights:
    by_row = table.numbers(TREATMENT_WEIGHT_COL)
    factor = np.empty(table.n_timelines)
    factor[table.timeline] = by_row
    if not np.array_equal(factor[table.timeline], by_row):
        return RowFactorWeights(None, by_row)
    return BaselineWeights(None, factor, table.timeline, None)
