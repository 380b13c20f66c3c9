"""One analysis, refitted in each level of some baseline columns."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, as_numbers, listing
from skttemu._common.exceptions import BiasWarning, FailedFitWarning, Raised, collect_warnings, error_text, warn
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.composition.parallel import run_tasks
from skttemu._estimator.composition.steps import fresh_copy, summary_of
from skttemu._estimator.composition.wrapping import (
    Fit,
    Results,
    WholeCohort,
    Wrapper,
    analyses_in,
    built_table,
    check_can_be_divided,
    first_to_read_ids,
    fix_seeds,
    own_id_col,
    results_of,
    side_by_side,
    without_builder,
)
from skttemu._estimator.description.analysis import Analysis, describe
from skttemu._estimator.description.facts import Model, Subgroups
from skttemu._estimator.results.summary import arms_in, label_column, steps_taken
from skttemu._table.frames import stack
from skttemu._table.table import Table

from . import _interactions as interactions
from ._interactions import Effects

_MOST_LEVELS = 100
Key = tuple[Any, Any]  # a column and one of its levels


class SubgroupAnalysis(Wrapper):
    r"""Refit an estimator, weights and all, in each level of one or several baseline columns, and compare the levels.

    With :math:`\theta_g` a difference, or the logarithm of a ratio, in subgroup :math:`g`, the contrasts are
    :math:`d_g = \theta_g - \theta_1` against the column's first level, and the test of heterogeneity is

    .. math:: d' V^{-1} d \sim \chi^2_{G - 1} .

    Around a :class:`Bootstrap`, each replicate is one draw from the whole cohort, and :math:`V` and the intervals come
    from those. Otherwise :math:`V` comes from the subgroups' own standard errors, and takes them as independent.

    A regression's ``scale()``, ``ns()`` and the like are learnt on the whole cohort, so that a term means the same in
    every subgroup.

    Parameters
    ----------
    estimator : estimator
        A model, a Pipeline or another wrapper, with a ``summary()``.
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
        step = first_to_read_ids(analyses_in(self.estimator, fitted=False)[0])
        return "id" if step is None else step.id_col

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
        return self._fit_whole(X, y)

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give each subgroup's results, and the contrasts between subgroups.

        Parameters
        ----------
        times : "all" or list of float, optional
            As in the estimator's own ``summary``. The default is the latest time that all subgroups reach. Where their
            periods end at different times, each time is moved back to the last end that they share.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            The result table with the columns ``by`` and ``subgroup``. A contrast has a subgroup such as ``"b vs a"``,
            and a measure such as ``risk_difference_difference`` or ``risk_ratio_ratio``.
        """
        return self._results(times, level).table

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
        found = self._comparable(self._by_subgroup(times, 0.95))
        tests = [interactions.heterogeneity(groups).assign(by=column) for column, groups in found]
        names = ["by", "measure", "term", "time", "statistic", "df", "p_value"]
        table = stack(tests) if tests else pd.DataFrame(columns=names)
        return table[sorted(table.columns, key=lambda name: name != "by")]

    def _fit(self, X: Any, y: Any, raised: list[Raised]) -> None:
        check_can_be_divided(self.estimator)
        template = fresh_copy(self.estimator)
        if isinstance(X, Mapping):
            builders, template = without_builder(template)
            X = built_table(builders, X)
        fix_seeds(template)  # each replicate is then one draw from the whole cohort
        frame = Table(X, self.id_col if self.id_col in getattr(X, "columns", ()) else "id").frame
        table = Table(frame, own_id_col(template, frame))
        rows = dict(self._rows_by_subgroup(table))
        whole = self._heritage.cohort or WholeCohort(frame, y, np.arange(len(frame)))
        parts = [self._new_part(key, template, whole.narrowed(own)) for key, own in rows.items()]
        job = _SubgroupFits(parts, frame, y, list(rows.values()))
        tasks = range(len(rows))
        done = dict(run_tasks(job, tasks, n_jobs=self.n_jobs or 1, threads=False, progress=False, task_name="subgroup"))
        self._keep({key: done[number] for number, key in enumerate(rows)})

        self._analyses = {key: describe(fitted) for key, fitted in self.estimators_.items()}
        plain = {key: analysis.plain[0] for key, analysis in self._analyses.items()}
        self.counts_ = stack([_labelled(_counts(plain.get(key, Analysis()).model), key) for key in rows])
        balances = [_labelled(own.balancing.balance, key) for key, own in plain.items() if own.balancing is not None]
        self.balance_ = stack(balances) if balances else pd.DataFrame(columns=["by", "subgroup"])

    def _parts(self) -> Mapping[Any, Any]:
        return self.estimators_

    def __skttemu_analysis__(self) -> Analysis:
        check_is_fitted(self, "estimators_")
        subgroups = Subgroups(
            counts=self.counts_, balance=self.balance_, heterogeneity=self.heterogeneity, common_times=self._times
        )
        return Analysis(subgroups=subgroups, parts=self._analyses, failures=self.failures_)

    def _results(self, times: Times, level: float) -> Results:
        found = self._by_subgroup(times, level)
        parts = [replace(own, table=_labelled(own.table, key)) for key, own in found.items()]
        for column, groups in self._comparable(found):
            for label, own in interactions.contrasts(groups, parts[0].ci, level):
                parts.append(replace(own, table=_labelled(own.table, (column, label))))
        return side_by_side(stack([part.table for part in parts]), parts)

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

    def _keep(self, fits: dict[Key, Fit]) -> None:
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

    def _times(self, times: Times) -> Times:
        """The times at which every subgroup's curves are estimated, at or before those that are asked for."""
        check_is_fitted(self, "estimators_")
        if isinstance(times, str):
            return times
        if times is None:
            with collect_warnings():
                last = [summary_of(fitted)["time"].max() for fitted in self.estimators_.values()]
            horizons = {time for time in last if pd.notna(time)}
            if len(horizons) < 2:
                return None
            times = [min(horizons)]
        asked = as_numbers("times", times)
        models = [plain.model for analysis in self._analyses.values() for plain in analysis.plain]
        grids = [np.append(0.0, model.period_ends) for model in models if model.period_ends is not None]
        return [_last_shared_end(time, grids) for time in asked] if grids else times

    def _by_subgroup(self, times: Times, level: float) -> dict[Key, Results]:
        times = self._times(times)
        found: dict[Key, Results] = {}
        for key, fitted in self.estimators_.items():
            try:
                found[key] = results_of(fitted, times, level)
            except ValueError as error:  # as for a time beyond this subgroup's follow-up
                if not found and key == list(self.estimators_)[-1]:
                    raise
                warn(f"The subgroup {_name(key)} is left out of this summary, because {error}", FailedFitWarning)
        return found

    def _comparable(self, found: dict[Key, Results]) -> Iterator[tuple[Any, list[Effects]]]:
        """For each column, the effects that its levels measure against one and the same reference."""
        for column in dict.fromkeys(by for by, _ in found):
            plain = {key: self._analyses[key].plain for key in found if key[0] == column}
            arms = {key: own[0].arms.names if own[0].arms else arms_in(found[key].table) for key, own in plain.items()}
            reference = max(arms.values(), key=len, default=[])[:1]
            others = [key for key in plain if arms[key][:1] != reference]
            if others:
                warn(
                    f"The subgroups {listing([level for _, level in others])} of {column!r} lack the reference arm "
                    f"{listing(reference)}, and are not compared with the others.",
                    BiasWarning,
                )
            keys = [key for key in plain if key not in others]
            levels = [dict(ChainMap(*(dict(each.model.reference_levels) for each in plain[key]))) for key in keys]
            unlike = [factor for factor, own in pd.DataFrame(levels, dtype=object).items() if own.nunique() > 1]
            if unlike:
                warn(
                    f"The subgroups of {column!r} lack the reference level of {listing(unlike)} in part, so its terms "
                    "are not compared between them.",
                    BiasWarning,
                )
            if len(keys) > 1:
                groups = [Effects.of(key[1], found[key].table, found[key].replicates).without(unlike) for key in keys]
                yield column, interactions.aligned(groups)


@dataclass
class _SubgroupFits:
    """Maps a subgroup's number to its fit."""

    estimators: list[Any]
    frame: pd.DataFrame
    y: Any
    rows: list[Array]

    def __call__(self, number: int) -> Fit:
        rows = self.rows[number]
        estimator = self.estimators[number]
        y = None if self.y is None else self.y.iloc[rows] if hasattr(self.y, "iloc") else np.asarray(self.y)[rows]
        with collect_warnings() as raised:
            try:
                estimator.fit(self.frame.take(rows), y)
                with collect_warnings():
                    summary_of(estimator)
            except Exception as error:
                return Fit(number, None, error_text(error), [])
        return Fit(number, estimator, None, raised)


def _counts(model: Model) -> pd.DataFrame:
    counts = {"people": model.n_people, "events": model.n_events}
    return pd.DataFrame({name: [np.nan if count is None else count] for name, count in counts.items()})


def _last_shared_end(time: float, grids: list[Array]) -> float:
    """A risk is that of the last period's end, which must be the same end in all that are followed so long."""
    followed = [ends[: steps_taken(ends, np.array([time]))[0]] for ends in grids if time <= ends[-1] * (1 + 1e-9)]
    if time < 0 or len({ends[-1] for ends in followed}) < 2:
        return time
    return float(reduce(np.intersect1d, followed)[-1])


def _labelled(table: pd.DataFrame, key: Key) -> pd.DataFrame:
    clash = [name for name in ("by", "subgroup") if name in table.columns]
    if clash:
        raise ValueError(f"Name clash: the estimator's own results have a column {listing(clash)}.")
    column, level = key
    table = table.reset_index(drop=True)
    return table.assign(by=label_column([column] * len(table)), subgroup=pd.Series([level] * len(table), dtype=object))


def _name(key: Key) -> str:
    return "{}={!r}".format(*key)
