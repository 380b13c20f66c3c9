"""The nonparametric bootstrap over people."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from time import perf_counter
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import check_choice, check_positive
from skttemu._common.exceptions import VarianceWarning, collect_warnings, warn
from skttemu._common.types import Array, Times
from skttemu._estimator.intervals import with_intervals
from skttemu._estimator.parallel import run_tasks
from skttemu._estimator.pitfalls import check_id_is_named
from skttemu._estimator.resampling import Replicator, keeping_work, seed_entropy
from skttemu._estimator.steps import fresh_copy, report, steps_of, with_steps
from skttemu._estimator.summary import key_columns
from skttemu._table.table import Table

from ._checks import check_failures, check_kept_warnings, check_scales, check_undefined
from ._count_path import count_path, fit_keeping_inputs
from ._curves import RowLookup
from ._draws import Draws
from ._replicates import Job, ReplicateResult
from ._row_path import RowPath
from ._stand_in import StatisticOfEstimates


class Bootstrap(BaseEstimator):
    r"""Intervals for any estimator or Pipeline, by drawing people with replacement and refitting every step.

    A person drawn twice is two people. Spline knots, category levels and the trial's order stay those of the
    full data. Results depend on ``random_state`` alone, not on ``n_jobs`` or the joblib back end.

    With :math:`q_p` the replicates' quantiles and :math:`s` their standard deviation, the intervals of an estimate
    :math:`\hat\theta` are

    .. math::

        \text{percentile: } (q_{\alpha/2},\, q_{1-\alpha/2}), \qquad
        \text{basic: } (2\hat\theta - q_{1-\alpha/2},\, 2\hat\theta - q_{\alpha/2}), \qquad
        \text{normal: } \hat\theta \pm z_{1-\alpha/2} \, s .

    Parameters
    ----------
    estimator : estimator
        Its last step needs a ``summary()``, unless ``statistic`` is given.
    n_resamples : int
        The number of replicates.
    ci : {"percentile", "basic", "normal"}
        The kind of interval. Basic and normal intervals of ratios are made on the log scale.
    statistic : callable, optional
        Takes the fitted estimator and returns a number, an array, a dict, a Series or a summary table. It stays
        on the fast path if it reads only the estimates: the last step's ``summary()``, ``risk_``, ``survival_`` or
        ``coef_``.
    times : "all" or list of float
        The times at which curves are kept. Give a grid for a curve with very many steps.
    id_col : str, optional
        The column to draw by. The default is the last step's ``cluster``, if that holds several people, or else the
        first step's ``id_col``. Without either, rows are drawn.
    path : {"auto", "general"}
        ``"auto"`` refits from person counts where every step can; ``"general"`` always resamples the rows.
    max_failed : float
        The share of replicates that may fail before :class:`BootstrapError` is raised.
    n_jobs : int, optional
        The number of workers, as in joblib.
    random_state : int, optional
        The seed.
    progress : bool, optional
        Show a progress bar. By default one appears on a terminal or in a notebook.

    Attributes
    ----------
    estimator_ : estimator
        The fit to the full data.
    replicates_ : DataFrame
        A row per replicate, NaN if it failed, and a column per row of ``summary(times="all")``.
    path_ : {"fast", "general"}
        The path taken. ``path_reason_`` says why it was not the fast one.
    drawn_col_ : str or None
        The column whose values were drawn; None if rows were.
    n_failed_ : int
        The number of failed replicates. ``failures_`` holds their errors by number.
    replicate_warnings_ : dict
        How many replicates raised each kind of this package's warnings.
    warnings_ : list of str
        The warnings of the full fit and about the replicates.
    resampling_seconds_ : float
        How long the replicates took, which helps to plan a larger run.
    seed_ : int
        Passing this as ``random_state`` repeats the run.

    References
    ----------
    Davison AC, Hinkley DV. Bootstrap Methods and Their Application. Cambridge: Cambridge University Press, 1997.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import Bootstrap, CloneCensorTransformer, IPCWeighter, PooledLogitHazard
    >>> from skttemu.datasets import make_trial_cohort
    >>> trial = make_pipeline(
    ...     CloneCensorTransformer(grace_period=90),
    ...     IPCWeighter("age + frail + sick + treated_before"),
    ...     PooledLogitHazard(),
    ... )
    >>> boot = Bootstrap(trial, n_resamples=20, random_state=0)
    >>> boot.fit(make_trial_cohort(2000, random_state=0).data).path_
    'fast'
    >>> boot.summary().shape
    (8, 8)
    """

    _among: tuple[int, Array] | None = None

    def __init__(
        self,
        estimator: Any,
        *,
        n_resamples: int = 500,
        ci: str = "percentile",
        statistic: Callable[[Any], Any] | None = None,
        times: Times = "all",
        id_col: str | None = None,
        path: str = "auto",
        max_failed: float = 0.1,
        n_jobs: int | None = None,
        random_state: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.ci = ci
        self.statistic = statistic
        self.times = times
        self.id_col = id_col
        self.path = path
        self.max_failed = max_failed
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to the full data, then to each replicate.

        Parameters
        ----------
        X : DataFrame, array or dict
            What the estimator takes: a table, features, or registers for a ``CohortBuilder``.
        y : array, optional
            The outcome, if it is not in `X`.

        Returns
        -------
        self
            The fitted bootstrap.
        """
        self._check()
        with collect_warnings(reissue=True) as raised:
            with keeping_work() if self.path == "auto" else nullcontext():
                fitted = fresh_copy(self.estimator)
                inputs = []
                if y is None:
                    inputs = fit_keeping_inputs(fitted, X)[1:]
                else:
                    fitted.fit(X, y)
                *shared, final = self._prepare(fitted, X, y, inputs, {})
            self._keep(self._resample(shared, [final], self.n_jobs, self.progress)[0])
        self.warnings_ = [message for _, message in raised]
        return self

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the estimator's results with bootstrap errors, pointwise limits, and p-values that agree with them.

        Parameters
        ----------
        times : "all" or list of float, optional
            As in the estimator's own ``summary``.
        level : float
            The confidence level of the limits.

        Returns
        -------
        DataFrame
            The result table.
        """
        check_is_fitted(self, "replicates_")
        check_choice("ci", self.ci, ["percentile", "basic", "normal"])
        if self.statistic is not None or (times is None and not isinstance(self.times, str)):
            table = self._table
        else:
            with collect_warnings() as raised:
                table = report(self.estimator_, None, self.times if isinstance(times, str) else times)
            for category, message in raised:
                if category is not VarianceWarning:
                    warn(message, category)
        return with_intervals(table, self._replicates_for(table), self.ci, level)

    def counts(self, replicate: int) -> pd.Series:
        """Tell how often each person was drawn.

        Parameters
        ----------
        replicate : int
            The replicate's number.

        Returns
        -------
        Series
            A count for each id.
        """
        check_is_fitted(self, "replicates_")
        return pd.Series(self._job([], []).counts(replicate).astype(int), index=self.people_)

    def _draw_among(self, n_people: int, members: Array) -> None:
        """Draw from a larger cohort, in which the people of this fit have these places."""
        self._among = n_people, members

    def _job(self, shared: list[Replicator], finals: list[Replicator]) -> Job:
        n_people, members = self._among or (len(self.people_), None)
        return Job(shared, finals, self.seed_, n_people, members)

    def _check(self) -> None:
        check_positive("n_resamples", self.n_resamples, whole=True)
        check_positive("max_failed", self.max_failed, zero=True)
        check_choice("ci", self.ci, ["percentile", "basic", "normal"])
        check_choice("path", self.path, ["auto", "general"])

    def _prepare(self, fitted: Any, X: Any, y: Any, inputs: list[Any], prepared: dict[int, Any]) -> list[Replicator]:
        """Take over the fit to the full data, and return the stages of a replicate.

        `inputs` holds those of the steps after the first, if they were kept.
        """
        self.estimator_ = fitted
        self.seed_ = seed_entropy(self.random_state)
        with collect_warnings():  # the steps have given theirs already
            self._table = report(fitted, self.statistic, self.times)
        check_scales(self._table)
        template = self.estimator
        statistic = self.statistic
        if isinstance(X, Mapping):
            # Raw registers are built into one table, person by person, and that table is resampled.
            with collect_warnings():
                X = inputs.pop(0) if inputs else steps_of(fitted)[0].transform(X)
            statistic = statistic and partial(_after_builder, statistic, fitted)
            fitted = make_pipeline(*steps_of(fitted)[1:])
            template = make_pipeline(*steps_of(template)[1:])
        draws = Draws.of(X, fitted, self.id_col)
        self.people_ = draws.people
        self.drawn_col_ = draws.drawn_col
        self._check_id_is_named(draws)
        y = y if y is None or hasattr(y, "iloc") else np.asarray(y)
        row_path = partial(RowPath, template, fitted, draws, y, statistic, self.times, self._table)

        with collect_warnings():
            found = self._why_not_counts(draws, y)
            if found is None:
                inputs.insert(0, draws.X)
            stages = found or self._count_path(fitted, inputs, prepared, row_path)
            inputs.clear()
            self.path_reason_ = stages if isinstance(stages, str) else None
            self.path_ = "fast" if self.path_reason_ is None else "general"
            return [row_path()] if isinstance(stages, str) else stages

    def _check_id_is_named(self, draws: Draws) -> None:
        steps = steps_of(self.estimator_)
        # A transformer looks for itself.
        if isinstance(draws.X, pd.DataFrame) and self.id_col is None and draws.own_col is None and len(steps) == 1:
            names = [getattr(steps[0], name, None) for name in ("id_col", "start_col", "stop_col")]
            check_id_is_named(Table(draws.X, names[0]), *names)

    def _why_not_counts(self, draws: Draws, y: Any) -> str | None:
        if self.path == "general":
            return "path='general' was asked for"
        if y is not None or not isinstance(draws.X, pd.DataFrame):
            return "a separate y needs the resampled rows"
        if draws.drawn_col != draws.own_col:
            return f"{draws.drawn_col!r} is drawn, which is not the estimator's own id_col"
        return None

    def _resample(
        self, shared: list[Replicator], finals: list[Replicator], n_jobs: int | None, progress: bool | None
    ) -> list[list[ReplicateResult]]:
        job = self._job(shared, finals)
        tasks = range(self.n_resamples)
        began = perf_counter()
        threads = self.path_ == "fast"
        done = dict(run_tasks(job, tasks, n_jobs=n_jobs, threads=threads, progress=progress, task_name="replicate"))
        self.resampling_seconds_ = perf_counter() - began
        return [[done[number][k] for number in tasks] for k in range(len(finals))]

    def _count_path(
        self, fitted: Any, inputs: list[Any], prepared: dict[int, Any], row_path: Callable[[], RowPath]
    ) -> list[Replicator] | str:
        if self.statistic is None:
            return count_path(fitted, inputs, self.people_, self.times, prepared)
        stage = StatisticOfEstimates.if_possible(self.estimator_, self.statistic, self._table)
        if stage is None:
            return "the statistic needs more than the estimates"
        found = count_path(fitted, inputs, self.people_, "all", prepared)
        if isinstance(found, str):
            return found
        stage.final = found[-1]
        stage.from_rows = row_path()
        return [*found[:-1], stage]

    def _keep(self, results: list[ReplicateResult]) -> None:
        self.failures_ = {number: each.error for number, each in enumerate(results) if each.error is not None}
        self.n_failed_ = len(self.failures_)
        kinds = Counter(name for each in results for name in {category.__name__ for category, _ in each.warnings})
        self.replicate_warnings_ = dict(kinds)
        check_failures(list(self.failures_.values()), len(results), self.max_failed)
        missing = np.full(len(self._table), np.nan)
        values = np.array([missing if each.estimates is None else each.estimates for each in results])
        keys = self._table[key_columns(self._table)]
        self.replicates_ = pd.DataFrame(values, columns=pd.MultiIndex.from_frame(keys) if keys.size else None)
        self.replicates_.index.name = "replicate"
        check_undefined(self._table, values, self.n_failed_)
        check_kept_warnings(results)

    def _replicates_for(self, table: pd.DataFrame) -> Array:
        """The replicates of these rows, read off the kept curves where a time was not kept itself."""
        kept = self.replicates_.to_numpy()
        return (
            kept if table is self._table else RowLookup.of(table, self._table, isinstance(self.times, str)).read(kept)
        )


def _after_builder(statistic: Callable[[Any], Any], full: Any, refitted: Any) -> Any:
    """The statistic of a Pipeline that has the full data's first step, and a replicate's others."""
    return statistic(with_steps(full, iter([steps_of(full)[0], *steps_of(refitted)])))
