"""Matching on the propensity score."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_choice, check_positive
from skttemu._common.exceptions import BiasWarning, EmptyArmError, warn
from skttemu._common.messages import Notice, PeopleCount
from skttemu._common.types import Array, Columns
from skttemu._estimator.description.facts import Arms, Facts, Weights
from skttemu._estimator.fitting import private_copy
from skttemu._numerics.formula.formula import Formula
from skttemu._table import columns
from skttemu._table.frames import take_rows
from skttemu._table.table import Table
from skttemu.trial._balance import describe_rows
from skttemu.trial._endings import count_endings

from . import _diagnostics as diagnostics
from ._entries import first_rows, last_rows, read_entries, treatments
from ._matched_sets import balance_among_treated, censored_as_controls_start, matched_sets, matching_weights
from ._scores import Entries, coefficients_of, score_model
from ._time_zero import TimeZeroStep, add_arms

_MANY_UNMATCHED = 0.5  # of the treated
_SMALLEST_CHANCE = 1e-12


class PropensityMatcher(TimeZeroStep):
    r"""Match each treated person to untreated ones with a similar propensity score, and keep the matched.

    It adds ``arm``, ``matched_set`` and ``sample_weight``. With :math:`\ell_i` the logit of the score, the treated
    choose in descending order of :math:`\ell`, each the nearest control :math:`j` who is not yet taken and has

    .. math:: |\ell_i - \ell_j| \le \text{caliper} \times \operatorname{SD}(\ell) .

    With several controls, everyone chooses a first before anyone chooses a second. The treated have the weight 1, and a
    control in a set of :math:`k` a weight in proportion to :math:`1 / k`. These are MatchIt's conventions. The estimand
    is the average effect in the treated who were matched.

    The models that follow cluster their errors by set, and :class:`Bootstrap` draws whole sets without matching again.
    After :class:`SequentialTrials`, people are matched within each trial, in order of time. A person is then a control
    once at most, and may later be treated in another set.

    Parameters
    ----------
    formula : str or list of str
        The baseline covariates of the propensity score.
    ratio : int
        The most controls in a set. A set with fewer is kept.
    caliper : float, optional
        The farthest that a control may be, in standard deviations of everyone's logit. None sets no limit.
    exact : str or list of str, optional
        Columns in which a set must agree.
    model : classifier, optional
        In place of logistic regression.
    censor_sets : bool
        Censor a whole set when one of its controls starts treatment, as in the matched studies of vaccines.
    period_length, horizon : float, optional
        As in :class:`PropensityWeighter`.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    counts_ : DataFrame
        By arm, how many were ``matched`` and ``unmatched``.
    unmatched_ : DataFrame
        The id, any trial, and the arm of each who was left out.
    balance_ : DataFrame
        Standardised mean differences before and after matching, in standard deviations of all the treated.
    propensity_, coefficients_, arms_, flow_
        As in :class:`PropensityWeighter`. The scores are everyone's, and the flow is that of the matched.
    caliper_width_ : float
        The caliper on the logit scale.

    References
    ----------
    Ho DE, Imai K, King G, Stuart EA. MatchIt: nonparametric preprocessing for parametric causal inference. J Stat Softw
    2011;42(8):1-28.

    Austin PC, Small DS. The use of bootstrapping when using propensity-score matching without replacement: a simulation
    study. Stat Med 2014;33:4306-4319.

    Dagan N, Barda N, Kepten E, et al. BNT162b2 mRNA Covid-19 vaccine in a nationwide mass vaccination setting. N Engl J
    Med 2021;384:1412-1423.

    Examples
    --------
    >>> from skttemu import PropensityMatcher
    >>> from skttemu.datasets import make_trial_cohort
    >>> matched = PropensityMatcher("age + sick").fit_transform(make_trial_cohort(1000, random_state=0).data)
    >>> matched.groupby("matched_set")["id"].nunique().unique().tolist()
    [2]
    """

    _matches = True

    def __init__(
        self,
        formula: Columns,
        *,
        ratio: int = 1,
        caliper: float | None = 0.2,
        exact: Columns | None = None,
        model: Any = None,
        censor_sets: bool = False,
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
        self.ratio = ratio
        self.caliper = caliper
        self.exact = exact
        self.model = model
        self.censor_sets = censor_sets
        self.period_length = period_length
        self.horizon = horizon
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        check_positive("ratio", self.ratio, whole=True)
        check_choice("censor_sets", self.censor_sets, [False, True])
        if self.caliper is not None:
            check_positive("caliper", self.caliper)
        entries = self._people(table)
        formula = Formula(self.formula).with_terms()
        self._scores = score_model(self.model, formula, entries.table, self._originals(entries.table.people)).fit(
            entries
        )
        probability = self._scores.predict(entries)
        self.caliper_width_ = np.inf if self.caliper is None else self.caliper * np.std(_logit(probability), ddof=1)
        matched_set = self._match(entries, probability)
        result = self._matched(entries, matched_set)
        self._publish(entries, probability, matched_set, result)
        self._check_once(self._check_unmatched)
        return result

    def _transform(self, table: Table) -> pd.DataFrame:
        entries = self._people(table)
        return self._matched(entries, self._match(entries, self._scores.predict(entries)))

    def _people(self, table: Table) -> Entries:
        table.standardised({}, adds=[columns.MATCHED_SET_COL])
        entries = self._entries(table)
        if len(entries.arms) > 2:
            raise ValueError(f"Matching compares two treatments, and there are {len(entries.arms)}. Keep two.")
        if np.ptp(entries.table.weights("sample_weight")):
            raise ValueError("People with unequal weights cannot be matched one to one. Use PropensityWeighter.")
        return entries

    def _match(self, entries: Entries, probability: Array) -> Array:
        table = entries.table
        names = [columns.TRIAL_COL] * (table.has_trials and self._within_trials(table)) + as_list(self.exact)
        for name in names:
            table.column(name)
        group = Table(take_rows(table.frame, entries.rows, list(dict.fromkeys(["id", *names])))).groups(names)[0]
        # Rounded, since people who are alike must tie whatever the order in which their terms were added up.
        logit = _logit(probability).round(11)
        matched_set = matched_sets(entries, logit, group, min(int(self.ratio), len(logit)), self.caliper_width_)
        if matched_set.max() < 0:
            raise EmptyArmError(
                "Nobody can be matched: no treated person has a control within the caliper who agrees in the exact "
                "columns. Look at the arms' overlap; widen caliper, or match exactly on fewer columns."
            )
        return matched_set

    @staticmethod
    def _within_trials(table: Table) -> bool:
        """CohortBuilder numbers a person's entries as trials too, but those share no time zero."""
        if columns.TRIAL_COL not in table.frame.columns or columns.INDEX_DATE_COL not in table.frame.columns:
            return columns.TRIAL_COL in table.frame.columns
        return bool(table.frame.groupby("id", observed=True)[columns.INDEX_DATE_COL].nunique().max() == 1)

    def _matched(self, entries: Entries, matched_set: Array) -> pd.DataFrame:
        timeline = entries.table.timeline
        frame = entries.table.frame.copy(deep=False)
        add_arms(frame, entries)
        frame[columns.MATCHED_SET_COL] = matched_set[timeline]
        frame[columns.TREATMENT_WEIGHT_COL] = matching_weights(entries.arm, matched_set)[timeline]
        frame["sample_weight"] = frame[columns.TREATMENT_WEIGHT_COL]
        frame[columns.POPULATION_COL] = 1.0 * entries.arm[timeline]
        rows = np.flatnonzero(matched_set[timeline] >= 0)
        frame = take_rows(frame, rows)
        return censored_as_controls_start(frame, entries.arm[timeline][rows] == 0) if self.censor_sets else frame

    def _publish(self, entries: Entries, probability: Array, matched_set: Array, result: pd.DataFrame) -> None:
        covariates = list(dict.fromkeys([*Formula(self.formula).columns(entries.table), *as_list(self.exact)]))
        names = self._described(entries.table, covariates)
        self.arms_ = entries.arms.tolist()
        self.coefficients_ = coefficients_of(self._scores)
        self.propensity_ = diagnostics.propensities(entries, probability)
        self.unmatched_ = self.propensity_.index[matched_set < 0].to_frame(index=False)
        counts = {
            name: np.bincount(entries.arm[own], minlength=2)
            for name, own in {"matched": matched_set >= 0, "unmatched": matched_set < 0}.items()
        }
        self.counts_ = pd.DataFrame(counts, entries.arms.rename("arm"))
        by_arm = diagnostics.by_arm(entries, matching_weights(entries.arm, matched_set), names)
        self.balance_ = balance_among_treated(by_arm, 0.1)

        table = Table(result)
        rows = first_rows(table)
        self._endings = None
        if {"stop", "event"} <= set(result.columns):
            own_stop = entries.table.numbers("stop")[last_rows(entries.table)][matched_set >= 0]
            is_cut = table.numbers("stop")[last_rows(table)] < own_stop
            self._endings = count_endings(result, last_rows(table), self.arms_, ["lost"], is_cut)
        matched = read_entries(table, rows, *treatments(table, rows), entries.arms)
        self.flow_ = diagnostics.flow(matched)
        self._weights = Weights(
            purpose="treatment", models={"treatment": self.formula}, learner=private_copy(self.model),
            matching={name: getattr(self, name) for name in ("ratio", "caliper", "exact", "censor_sets")},
            summary=diagnostics.weight_summary(matched, np.ones(len(rows))), by_arm=by_arm, balance=self.balance_,
            baseline=describe_rows(table, names, rows), coefficients=self.coefficients_,
            totals=diagnostics.totals(matched, np.ones(len(rows))),
        )  # fmt: skip

    def _check_unmatched(self) -> None:
        matched, unmatched = self.counts_.iloc[1]
        if unmatched > _MANY_UNMATCHED * (matched + unmatched):
            facts = (
                "Most of the treated find no match: ", PeopleCount(int(unmatched)), " are left out, and ",
                PeopleCount(int(matched)), " kept. The estimate is for those who are kept alone.",
            )  # fmt: skip
            remedy = "If there are more treated than controls, PropensityWeighter(population='treated') keeps them all."
            warn(Notice.of(*facts, remedy=remedy), BiasWarning)

    def _facts(self, result: pd.DataFrame) -> tuple[Facts, ...]:
        arms = Arms(
            method="matching", names=self.arms_, population="matched", period_length=self.period_length,
            horizon=self.horizon, has_entries="people" not in self.flow_, flow=self.flow_,
            n_entries=self.counts_.to_numpy().sum(), unmatched=self.counts_["unmatched"], propensity=self.propensity_,
            endings=self._endings,
        )  # fmt: skip
        return arms, self._weights


def _logit(probability: Array) -> Array:
    untreated, treated = np.maximum(probability, _SMALLEST_CHANCE)
    return np.log(treated / untreated)
