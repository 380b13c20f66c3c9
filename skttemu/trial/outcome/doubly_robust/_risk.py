"""Doubly robust risks of a cloned trial."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import check_choice, listing
from skttemu._common.exceptions import EmptyArmError, PositivityWarning, SparseDataWarning, collect_warnings, warn
from skttemu._common.runs import Runs
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.base import TableModel
from skttemu._estimator.description.at_risk import AtRiskMixin, NumbersAtRisk
from skttemu._estimator.description.facts import Facts
from skttemu._estimator.description.small_counts import events_and_people
from skttemu._estimator.fitting import private_copy, step_of
from skttemu._estimator.pitfalls import check_causes_have_events, check_competing_are_weighted
from skttemu._estimator.results.estimates import Estimate, summary_table
from skttemu._estimator.results.summary import chosen_times, steps_taken
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.formula.formula import Formula
from skttemu._table import columns
from skttemu._table.grid import Grid, find_grid
from skttemu._table.outcomes import events_of
from skttemu._table.table import Table
from skttemu.trial._balance import arms_at_time_zero
from skttemu.trial._learners.classifier import check_gives_probabilities, feature_names
from skttemu.trial._learners.cross_fitting import person_folds
from skttemu.trial.censoring import IPCWeighter
from skttemu.trial.censoring.clones.arrays import Clones
from skttemu.trial.censoring.clones.exits import Exits
from skttemu.trial.censoring.clones.reading import read_clones
from skttemu.trial.censoring.formulas import WeightFormulas

from ._backward import ArmProblem
from ._censoring_steps import Weighting, dated_exits, dated_steps, period_steps
from ._regressions import Regressions, check_model


class DoublyRobustRisk(AtRiskMixin, TableModel):
    r"""Risks of a cloned trial by targeted maximum likelihood estimation (TMLE), or by the g-formula.

    On a period table TMLE is doubly robust: it is consistent if either the censoring or the outcome model is right.
    On dated rows the regressions see the covariates only as each period starts, so there the weights must be right.

    It follows :class:`CloneCensorTransformer` directly. For each arm and horizon it starts from :math:`Z`, the
    outcome, and works back through the checks :math:`j` at which clones are censored, apart for each period and rule:

    .. math::

        Q_j(x) = E[Z \mid X_j = x, \text{ uncensored at } j], \qquad
        \operatorname{logit} Q_j^* = \operatorname{logit} Q_j + \epsilon_j, \qquad Z \leftarrow Q_j^*(X_j) .

    The risk is the mean of the last :math:`Z`. With :math:`\epsilon_j = 0` that is the g-formula. With a ``weighter``,
    :math:`\epsilon_j` makes the weighted residuals :math:`W_j (Z - Q_j^*)` add up to zero, and a clone's influence is
    the sum of those residuals and its last :math:`Z`, less the risk. Loss to follow-up is a check among each period's
    survivors.

    The fit works out the risks at the horizon. Those at other times are worked out when first asked for, and each
    costs about as much again.

    Parameters
    ----------
    formula : str or list of str
        The baseline and time-varying covariates of the regressions.
    weighter : IPCWeighter, optional
        The censoring models. They are fitted here, and never stabilised. Without one there are no standard errors, so
        use :class:`Bootstrap`. Dated rows and uniform timing need one.
    model : regressor or classifier, optional
        In place of logistic regression. A classifier must take ``sample_weight``.
    cv : int or splitter, optional
        Cross-fit the regressions, and the weighter unless it has a ``cv`` of its own, with each person in one fold.
    cause : label or list, optional
        The outcome: one cause, or any of a list.
    competing : {"censor", "total"}
        Other causes censor follow-up; or they stay present, which gives the cumulative incidence.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    risk_ : DataFrame
        Risks by period end, a column per arm. Each time is estimated on its own, so a curve may dip.
    weighter_ : IPCWeighter or None
        The fitted weighter, with its diagnostics.

    References
    ----------
    Bang H, Robins JM. Doubly robust estimation in missing data and causal inference models. Biometrics
    2005;61:962-973.

    van der Laan MJ, Gruber S. Targeted minimum loss based estimation of causal effects of multiple time point
    interventions. Int J Biostat 2012;8(1):9.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import CloneCensorTransformer, DoublyRobustRisk, IPCWeighter
    >>> from skttemu.datasets import make_trial_cohort
    >>> formula = "age + frail + sick + treated_before"
    >>> trial = make_pipeline(
    ...     CloneCensorTransformer(grace_period=90), DoublyRobustRisk(formula, weighter=IPCWeighter(formula))
    ... ).fit(make_trial_cohort(2000, random_state=0).data)
    >>> trial[-1].summary()["measure"].tolist()
    ['risk', 'risk', 'risk_difference', 'risk_ratio']
    """

    _design = "doubly robust"
    _chooses_weights = True
    _compares_within_people = True

    def __init__(
        self,
        formula: Columns,
        *,
        weighter: IPCWeighter | None = None,
        model: Any = None,
        cv: Any = None,
        cause: Any = None,
        competing: str = "censor",
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.weighter = weighter
        self.model = model
        self.cv = cv
        self.cause = cause
        self.competing = competing
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    @property
    def risk_(self) -> pd.DataFrame:
        check_is_fitted(self)
        risks = [self._at(period)[0] for period in range(len(self._ends))]
        return pd.DataFrame(risks, pd.Index(self._ends, name="time"), pd.Index(self._arms, name="arm"))

    def __dir__(self) -> list[str]:
        """A notebook reads every fitted attribute that is listed, and this one would fit the regressions."""
        return [name for name in object.__dir__(self) if name != "risk_" and hasattr(self, name)]

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the risks and their contrasts, with confidence intervals from the influence function, by person.

        Between period ends, a risk is that of the last end.

        Parameters
        ----------
        times : "all" or list of float, optional
            Every period end, or these times. The default is the horizon.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``risk``, ``risk_difference`` and ``risk_ratio`` by arm. Contrasts are against the reference arm.
        """
        check_is_fitted(self)
        chosen = chosen_times(times, self._ends, self._ends[-1])
        if chosen.min() < 0 or chosen.max() > self._ends[-1] * (1 + 1e-9):
            raise ValueError(f"times must lie between 0 and the horizon, {self._ends[-1]:g}.")
        risks, covariances = zip(*(self._at(period - 1) for period in steps_taken(self._ends, chosen)), strict=True)
        return summary_table(_estimates(np.array(risks).T, np.array(covariances), self._arms, chosen), level)

    def _at(self, period: int) -> tuple[Array, Array]:
        """The arms' risks by the end of a period, and their covariance."""
        if period not in self._results:
            risks, influences = zip(*(arm.risk(period) for arm in self._problems), strict=True)
            size = max(people.max() for people in self._people) + 1
            by_person = np.array([np.bincount(*pair, size) for pair in zip(self._people, influences, strict=True)])
            self._results[period] = np.array(risks), by_person @ by_person.T * (np.nan if self.weighter_ is None else 1)
        return self._results[period]

    def _fit(self, table: Table, sample_weight: Any) -> None:
        self._check_settings(table, sample_weight)
        grid = self._learn("grid", lambda: find_grid(table, self.start_col, self.stop_col))
        table = Table(grid.standardised(table, self._column_names()))
        clones, weighting = self._weigh(table, grid)
        formula = self._learn("formula", lambda: Formula(self.formula).with_terms())
        WeightFormulas(self.formula, self.formula, None, None).check(clones, getattr(self.weighter, "loss_col", None))
        periods = clones.periods
        outcome = periods.event & periods.sort(events_of(table, "cause", table.flags("event"), self.cause))
        self._arms = clones.arms.tolist()
        self._ends = self._learn("ends", lambda: periods.period_ends(clones.period[clones.weight > 0].max()))
        self._numbers_at_risk = NumbersAtRisk.of(periods, clones.arm, self._arms, clones.weight)
        counted = outcome & (clones.weight > 0)
        self._events = events_and_people(
            clones.arm[counted], table.person_of(periods.timeline[counted]), clones.arms.rename("arm")
        )
        self._terms = self.formula
        self._variables = [name for name in formula.columns(table) if name not in ("start", "stop", "arm", "rule")]
        first = periods.runs.first
        self._by_arm = arms_at_time_zero(
            table, formula, self._variables, periods.rows[first], clones.arm[first], clones.arms
        )
        self._problems = [self._problem(clones, arm, formula, outcome, weighting) for arm in range(len(self._arms))]
        person = table.person_of(periods.timeline[clones.runs.first])
        self._people = [person[clones.arm[clones.runs.first] == arm] for arm in range(len(self._arms))]
        self._results: dict[int, tuple[Array, Array]] = {}
        risks = self._at(len(self._ends) - 1)[0]
        empty = [self._arms[arm] for arm in np.flatnonzero(risks == 0)]
        if not outcome.any():
            warn("There are no events: risks are zero and ratios undefined.", SparseDataWarning)
        elif empty:
            warn(
                f"There are no events in arm {listing(empty)}, so its risk has no confidence interval.",
                SparseDataWarning,
            )
        for arm in np.flatnonzero(np.isnan(risks)):
            period = next(each.period for each in self._problems[arm].steps if not each.fit_weight.any())
            warn(
                f"In arm {self._arms[arm]!r}, nobody under one of the rules stays uncensored in the period that ends "
                f"at {self._ends[period]:g}, so the later risks are unknown.",
                PositivityWarning,
                remedy="Shorten the horizon, or use longer periods.",
            )

    def _facts(self) -> dict[str, Any]:
        return self._facts_of_curves() | {"has_steps": True}  # each time is estimated on its own

    def _facts_of_parts(self) -> tuple[Facts, ...]:
        return step_of(self.weighter_).facts

    def _check_settings(self, table: Table, sample_weight: Any) -> None:
        check_choice("competing", self.competing, ["censor", "total"])
        check_model(self.model)
        self._check_once(check_gives_probabilities, self.model)
        if isinstance(self.cause, dict):
            raise ValueError("cause is one outcome here. Fit several with SensitivityAnalysis.")
        if self.weighter is not None and not isinstance(self.weighter, IPCWeighter):
            raise ValueError(f"weighter must be an IPCWeighter; got {type(self.weighter).__name__}.")
        if sample_weight is not None:
            raise ValueError("Put weights in a 'sample_weight' column before CloneCensorTransformer.")
        if not {columns.ARM_COL, columns.RULE_COL, columns.DEVIATED_COL} <= set(table.frame.columns):
            raise ValueError("Put CloneCensorTransformer before this step; grace_period=0 gives a baseline trial.")
        weight = table.weights(self.weight_col)
        incoming = table.weights(table.optional(columns.INCOMING_COL, columns.INCOMING_COL))
        used = weight > 0
        if columns.TREATMENT_WEIGHT_COL in table.frame.columns or np.ptp(weight[used] / incoming[used]) > 1e-9:
            raise ValueError(
                "The clones are weighted already. Take that step out, and pass an IPCWeighter as weighter=."
            )
        self._check_cause(table, self.cause, self.event_col)
        if self.competing == "total":
            self._check_once(check_causes_have_events, table, self.cause_col, self.event_col)

    def _weigh(self, table: Table, grid: Grid) -> tuple[Clones, Weighting | None]:
        self.weighter_ = None
        if self.weighter is None:
            clones = read_clones(table, grid, Exits.of(table, None, None, False), self._learn)
            if clones.has_spans or clones.status.any():
                raise ValueError(
                    "On dated rows, and with timing='uniform', the regressions need weights. Set weighter=."
                )
            return clones, None
        standard = {option: columns.STANDARD[option] for option in self.weighter._column_names()}
        cv = self.cv if self.weighter.cv is None else self.weighter.cv
        weighter = self.weighter_ = clone(self.weighter).set_params(stabilize=False, cv=cv, **standard)
        if weighter.risk_set != "at_risk":
            raise ValueError("The weights must be those of each rule's own model. Use risk_set='at_risk'.")
        self._fit_inner("weighter", weighter, table.frame)
        clones = weighter._fitted_clones(table.frame)
        cause = self.cause if self.competing == "censor" else None
        causes = weighter._exits.weighted_for(cause)
        if clones.has_spans:  # in a period table, the regressions adjust for other causes
            self._check_once(check_competing_are_weighted, table, columns.STANDARD, [(cause, causes)])
        with collect_warnings():  # the fit has given them
            weights, cap = weighter._weights_for(clones, causes)
        is_replaced = weighter._exits.replaced_by(causes)[clones.exit]
        return clones, Weighting(weights, weighter._chance_of_going_on(clones, causes), is_replaced, cap)

    def _problem(
        self, clones: Clones, arm: int, formula: Formula, outcome: Array, weighting: Weighting | None
    ) -> ArmProblem:
        periods = clones.periods
        own = slice(*np.searchsorted(clones.arm, [arm, arm + 1]))
        if not clones.weight[own].any():
            raise EmptyArmError(f"Arm {self._arms[arm]!r} is empty: nobody in it is ever at risk. Check the strategy.")
        censored_event = periods.event & ~outcome & (self.competing == "censor")
        if clones.has_spans and weighting is not None:
            both = (find(clones, arm, censored_event, weighting) for find in (dated_steps, dated_exits))
            steps = sorted(
                (each for found in both for each in found), key=lambda each: (each.period, not each.comes_first)
            )
        else:
            steps = list(period_steps(clones, arm, censored_event, weighting))
        for step in steps:
            step.rows = step.rows - own.start

        runs = Runs(periods.timeline[own])
        table = clones.model_table
        design = BlockDesign.from_terms(formula.terms(table, periods.rows[own]), runs, clones.period[own])
        person = table.person_of(periods.timeline[own][runs.first])
        original = self._originals(table.people)
        fold = None if self.cv is None else person_folds(self.cv, table.people, original)["fold"].to_numpy()[person]
        regressions = Regressions(
            design, private_copy(self.model), feature_names(design.names[1:], table), fold, original[person]
        )
        event_period = np.where(outcome[own][runs.last], clones.period[own][runs.last], np.iinfo(np.int32).max)
        clone_of = runs.spread(np.arange(len(runs), dtype=np.int32))
        weight = np.array(clones.fit_weight[own][runs.first])
        return ArmProblem(steps, regressions, clone_of, event_period, weight, weighting is not None)


def _estimates(risk: Array, covariance: Array, arms: list[Any], times: Array) -> list[Estimate]:
    """`risk` is by arm and time, and `covariance` by time and two arms."""
    variance = np.diagonal(covariance, axis1=1, axis2=2).T
    found = [Estimate("risk", [arm], risk[a], times, np.sqrt(variance[a])) for a, arm in enumerate(arms)]
    others = list(enumerate(arms))[1:]
    with np.errstate(all="ignore"):
        for a, arm in others:
            error = np.sqrt(np.abs(variance[a] + variance[0] - 2 * covariance[:, a, 0]))
            found.append(Estimate("risk_difference", [arm], risk[a] - risk[0], times, error))
        for a, arm in others:
            relative = variance[a] / risk[a] ** 2 + variance[0] / risk[0] ** 2
            error = np.sqrt(np.abs(relative - 2 * covariance[:, a, 0] / (risk[a] * risk[0])))
            found.append(Estimate("risk_ratio", [arm], risk[a] / risk[0], times, error))
    return found
