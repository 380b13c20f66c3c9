"""One analysis, refitted in each level of some baseline columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, listing
from skttemu._common.exceptions import BiasWarning, FailedFitWarning, Raised, collect_warnings, describe, warn
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.base import TableModel
from skttemu._estimator.parallel import run_tasks
from skttemu._estimator.resampling import seed_entropy
from skttemu._estimator.steps import find_balance, find_step, fresh_copy, steps_of, summary_of
from skttemu._estimator.summary import arms_in, label_column
from skttemu._numerics.formula.formula import Formula
from skttemu._table.clones import is_cloned
from skttemu._table.frames import stack
from skttemu._table.outcomes import events_of
from skttemu._table.table import Table
from skttemu.trial.censoring import IPCWeighter

from . import _interactions as interactions
from ._interactions import Effects
from .bootstrap import Bootstrap, Draws, own_id_col

_MOST_LEVELS = 100
Key = tuple[Any, Any]  # a column and one of its levels


class SubgroupAnalysis(BaseEstimator):
    r"""Refit an estimator, weights and all, in each level of one or several baseline columns, and compare the levels.

    With :math:`\theta_g` a difference, or the logarithm of a ratio, in subgroup :math:`g`, the contrasts are
    :math:`d_g = \theta_g - \theta_1` against the column's first level, and the test of heterogeneity is

    .. math:: d' V^{-1} d \sim \chi^2_{G - 1} .

    Around a :class:`Bootstrap`, each replicate is one draw from the whole cohort, and :math:`V` and the intervals come
    from those. Otherwise :math:`V` comes from the subgroups' own standard errors, and takes them as independent.

    Parameters
    ----------
    estimator : estimator
        A Bootstrap, or a Pipeline or model with a ``summary()``.
    by : str or list of str
        Columns that are constant within a person. Each is taken on its own; to cross two, make a column of both.
    n_jobs : int, optional
        How many subgroups to fit side by side, as in joblib.

    Attributes
    ----------
    estimators_ : dict
        The fitted estimator for each pair of column and level that did not fail.
    failures_ : dict
        The errors of those that did.
    counts_ : DataFrame
        For each ``by`` and ``subgroup``: the ``people`` who are analysed, and their ``events`` up to any horizon. With
        several outcomes those are of any cause. Both are missing for a subgroup that failed.
    balance_ : DataFrame
        The weighter's ``balance_`` within each subgroup. It is empty if there is no weighter.
    warnings_ : dict
        Each subgroup's warnings.

    References
    ----------
    Altman DG, Bland JM. Interaction revisited: the difference between two estimates. BMJ 2003;326:219.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import CloneCensorTransformer, IPCWeighter, PooledLogitHazard, SubgroupAnalysis
    >>> from skttemu.datasets import make_trial_cohort
    >>> trial = make_pipeline(
    ...     CloneCensorTransformer(grace_period=90), IPCWeighter("age + sick + treated_before"), PooledLogitHazard()
    ... )
    >>> groups = SubgroupAnalysis(trial, "frail").fit(make_trial_cohort(4000, random_state=0).data)
    >>> groups.summary().query("measure in ['risk_ratio', 'risk_ratio_ratio']")["subgroup"].tolist()
    [0, 1, '1 vs 0']
    """

    def __init__(self, estimator: Any, by: Columns, *, n_jobs: int | None = None) -> None:
        self.estimator = estimator
        self.by = by
        self.n_jobs = n_jobs

    @property
    def id_col(self) -> str | None:
        """The column that the estimator takes for people, which is what an outer :class:`Bootstrap` draws."""
        inner = self.estimator.estimator if isinstance(self.estimator, Bootstrap) else self.estimator
        return next((step.id_col for step in steps_of(inner) if hasattr(step, "id_col")), "id")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit every subgroup. It is an error only if all of them fail.

        Parameters
        ----------
        X : DataFrame or dict
            What the estimator takes: a table, features, or registers for a ``CohortBuilder``.
        y : array, optional
            The outcome, if it is not in `X`.

        Returns
        -------
        self
            The fitted analysis.
        """
        template = fresh_copy(self.estimator)
        if isinstance(X, Mapping):
            template, X = _build_cohort(template, X)
        inner = template.estimator if isinstance(template, Bootstrap) else template
        frame = Table(X, self.id_col if self.id_col in getattr(X, "columns", ()) else "id").frame
        table = Table(frame, own_id_col(inner, frame))
        rows = dict(self._rows_by_subgroup(table))
        draws = None
        if isinstance(template, Bootstrap):
            template.random_state = seed_entropy(template.random_state)
            with collect_warnings():  # each subgroup gives them
                draws = Draws.of(frame, inner, template.id_col)
        job = _SubgroupFits(template, frame, y, list(rows.values()), draws)
        tasks = range(len(rows))
        done = dict(run_tasks(job, tasks, n_jobs=self.n_jobs or 1, threads=False, progress=False, task_name="subgroup"))
        self._keep({key: done[number] for number, key in enumerate(rows)})
        self.counts_ = stack([_labelled(done[number].counts, key) for number, key in enumerate(rows)])
        balances = {key: find_balance(fitted) for key, fitted in self.estimators_.items()}
        found = [_labelled(step.balance_, key) for key, step in balances.items() if step is not None]
        self.balance_ = stack(found) if found else pd.DataFrame(columns=["by", "subgroup"])
        return self

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give each subgroup's results, and the contrasts between subgroups.

        Parameters
        ----------
        times : "all" or list of float, optional
            As in the estimator's own ``summary``. The default is the latest time that all subgroups reach.
        level : float
            The confidence level of the limits.

        Returns
        -------
        DataFrame
            The result table with the columns ``by`` and ``subgroup``. A contrast has a subgroup such as ``"b vs a"``,
            and a measure such as ``risk_difference_difference`` or ``risk_ratio_ratio``.
        """
        tables = self._summaries(times, level)
        parts = [_labelled(table, key) for key, table in tables.items()]
        ci = self.estimator.ci if isinstance(self.estimator, Bootstrap) else "normal"
        for column, groups in self._comparable(tables):
            parts += [_labelled(rows, (column, label)) for label, rows in interactions.contrasts(groups, ci, level)]
        return stack(parts)

    def heterogeneity(self, times: Times = None) -> pd.DataFrame:
        """Test whether each effect is the same in all levels of a column.

        An effect that is the same as a ratio differs as a difference wherever the risks do, so choose the scale first.

        Parameters
        ----------
        times : "all" or list of float, optional
            As in :meth:`summary`.

        Returns
        -------
        DataFrame
            For each ``by``, ``measure``, ``term`` and ``time``: the Wald ``statistic``, its ``df`` and ``p_value``.
        """
        found = self._comparable(self._summaries(times, 0.95))
        tests = [interactions.heterogeneity(groups).assign(by=column) for column, groups in found]
        names = ["by", "measure", "term", "time", "statistic", "df", "p_value"]
        table = stack(tests) if tests else pd.DataFrame(columns=names)
        return table[sorted(table.columns, key=lambda name: name != "by")]

    def _rows_by_subgroup(self, table: Table) -> Iterator[tuple[Key, Array]]:
        if not as_list(self.by):
            raise ValueError("by must name at least one column.")
        for name in as_list(self.by):
            codes, levels = table.labels(name)
            first_row = np.unique(table.person, return_index=True)[1]
            table.reject(
                codes != codes[first_row][table.person], name, "a value that differs from the person's first",
                "A subgroup must be known at time zero: choosing people by what happens later biases the effect. "
                "Make a column of the value at baseline; for sequential trials, at the person's first entry.",
            )  # fmt: skip
            if not 1 < len(levels) <= _MOST_LEVELS:
                raise ValueError(
                    f"Column {name!r} has {len(levels):,} distinct values, and subgroups need from 2 to "
                    f"{_MOST_LEVELS}. Group a continuous one, as with pandas.cut."
                )
            yield from (((name, level), np.flatnonzero(codes == k)) for k, level in enumerate(levels.tolist()))

    def _keep(self, fits: dict[Key, "_Fit"]) -> None:
        failures = {key: fit.error for key, fit in fits.items() if fit.error is not None}
        if len(failures) == len(fits):
            key, error = next(iter(failures.items()))
            raise ValueError(f"Every subgroup failed. The first was {_name(key)}, with {error}")
        self.failures_ = failures
        self.estimators_ = {key: fit.estimator for key, fit in fits.items() if fit.error is None}
        self.warnings_ = {key: [message for _, message in fits[key].warnings] for key in self.estimators_}
        for key in self.estimators_:
            for kind, message in dict.fromkeys(fits[key].warnings):
                warn(f"In the subgroup {_name(key)}: {message}", kind)
        for key, error in failures.items():
            warn(f"The subgroup {_name(key)} failed, and is not in summary(): {error}", FailedFitWarning)

    def _summaries(self, times: Times, level: float) -> dict[Key, pd.DataFrame]:
        check_is_fitted(self, "estimators_")
        if times is None:
            tables = {key: summary_of(fitted, None, level) for key, fitted in self.estimators_.items()}
            horizons = {table["time"].max() for table in tables.values() if table["time"].notna().any()}
            if len(horizons) < 2:
                return tables
            times = [min(horizons)]
        tables = {}
        for key, fitted in self.estimators_.items():
            try:
                tables[key] = summary_of(fitted, times, level)
            except ValueError as error:  # as for a time beyond this subgroup's follow-up
                if not tables and key == list(self.estimators_)[-1]:
                    raise
                warn(f"The subgroup {_name(key)} is left out of this summary, because {error}", FailedFitWarning)
        return tables

    def _comparable(self, tables: dict[Key, pd.DataFrame]) -> Iterator[tuple[Any, list[Effects]]]:
        """For each column, the effects that its levels measure against one and the same reference."""
        for column in as_list(self.by):
            own = {key: table for key, table in tables.items() if key[0] == column}
            arms = {key: _arms(self.estimators_[key], table) for key, table in own.items()}
            reference = max(arms.values(), key=len, default=[])[:1]
            if others := [key for key in own if arms[key][:1] != reference]:
                warn(
                    f"The subgroups {listing([level for _, level in others])} of {column!r} lack the reference arm "
                    f"{listing(reference)}, and are not compared with the others.",
                    BiasWarning,
                )
            keys = [key for key in own if key not in others]
            first_levels = pd.DataFrame([_first_levels(self.estimators_[key]) for key in keys], dtype=object)
            if unlike := [factor for factor, levels in first_levels.items() if levels.nunique() > 1]:
                warn(
                    f"The subgroups of {column!r} lack the reference level of {listing(unlike)} in part, so its terms "
                    "are not compared between them.",
                    BiasWarning,
                )
            if len(keys) > 1:
                groups = [Effects.of(key[1], own[key], self._draws(key, own[key])).without(unlike) for key in keys]
                yield column, interactions.aligned(groups)

    def _draws(self, key: Key, table: pd.DataFrame) -> Array | None:
        fitted = self.estimators_[key]
        if not isinstance(fitted, Bootstrap):
            return None
        return fitted._replicates_for(fitted._table if fitted.statistic is not None else table)


@dataclass
class _Fit:
    estimator: Any
    error: str | None
    warnings: list[Raised]
    counts: pd.DataFrame


@dataclass
class _SubgroupFits:
    """Maps a subgroup's number to its fit. `draws` describes the whole cohort, if it is bootstrapped."""

    template: Any
    frame: pd.DataFrame
    y: Any
    rows: list[Array]
    draws: Draws | None

    def __call__(self, number: int) -> _Fit:
        rows = self.rows[number]
        estimator = fresh_copy(self.template)
        if self.draws is not None:
            estimator._draw_among(len(self.draws.people), np.unique(self.draws.member[rows]))
        y = None if self.y is None else self.y.iloc[rows] if hasattr(self.y, "iloc") else np.asarray(self.y)[rows]
        with collect_warnings() as raised:
            try:
                estimator.fit(self.frame.take(rows), y)
                with collect_warnings():
                    summary_of(estimator)
                    counts = _count(estimator, self.frame.take(rows), y)
            except Exception as error:
                return _Fit(None, describe(error), [], pd.DataFrame({"people": [np.nan], "events": np.nan}))
        return _Fit(estimator, None, raised, counts)


def _arms(fitted: Any, table: pd.DataFrame) -> list[Any]:
    """The groups that have curves, reference first."""
    if (step := find_step(fitted, "propensity_")) is not None:
        return step.arms_
    return arms_in(table)


def _first_levels(fitted: Any) -> dict[str, Any]:
    """The reference of each categorical factor in a regression."""
    formula = getattr(find_step(fitted, "_formula"), "_formula", None)
    return formula.first_levels() if isinstance(formula, Formula) else {}


def _build_cohort(template: Any, registers: Mapping[str, Any]) -> tuple[Any, pd.DataFrame]:
    """The estimator without its first step, and the table that this step makes of the registers."""
    builder, *others = steps_of(template.estimator if isinstance(template, Bootstrap) else template)
    rest = make_pipeline(*others)
    return template.set_params(estimator=rest) if isinstance(template, Bootstrap) else rest, builder.fit_transform(
        registers
    )


def _count(fitted: Any, frame: pd.DataFrame, y: Any) -> pd.DataFrame:
    """The people who reach the last step, and their events. Copies in several arms or trials count once."""
    if y is not None:
        names = getattr(getattr(y, "dtype", None), "names", None)
        return pd.DataFrame({"people": [len(frame)], "events": y[names[0]].sum() if names else np.nan})
    *steps, final = steps_of(getattr(fitted, "estimator_", fitted))
    for step in steps:
        if not isinstance(step, IPCWeighter):  # which is slow, and changes no row
            frame = step.transform(frame)
    event_col = getattr(final, "event_col", None)
    if not isinstance(final, TableModel) or event_col not in frame.columns:
        return pd.DataFrame({"people": [np.nan], "events": np.nan})
    table = Table(frame, final.id_col)
    events = table.numbers(event_col)
    if (cause := getattr(final, "cause", None)) is not None and not isinstance(cause, Mapping):
        events *= events_of(table, final._column_names()["cause_col"], events > 0, cause)
    if is_cloned(table) or table.has_trials:
        events = np.bincount(table.person, events) > 0
    return pd.DataFrame({"people": [len(table.people)], "events": int(events.sum())})


def _labelled(table: pd.DataFrame, key: Key) -> pd.DataFrame:
    if clash := [name for name in ("by", "subgroup") if name in table.columns]:
        raise ValueError(f"Name clash: the estimator's own results have a column {listing(clash)}.")
    column, level = key
    table = table.reset_index(drop=True)
    return table.assign(by=label_column([column] * len(table)), subgroup=pd.Series([level] * len(table), dtype=object))


def _name(key: Key) -> str:
    return "{}={!r}".format(*key)
