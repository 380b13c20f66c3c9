"""The nonparametric bootstrap over people."""

import os
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import check_choice, check_positive
from skttemu._common.exceptions import Raised, VarianceWarning, collect_warnings, warn
from skttemu._common.memory import release_freed_memory
from skttemu._common.threads import using_cores
from skttemu._common.types import Array, Times
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.composition.parallel import run_tasks
from skttemu._estimator.composition.steps import report, steps_of, with_steps
from skttemu._estimator.composition.wrapping import (
    Results,
    Wrapper,
    analyses_in,
    built_table,
    check_can_be_divided,
    without_builder,
    without_matching,
)
from skttemu._estimator.description.analysis import Analysis, describe
from skttemu._estimator.description.facts import Resamples
from skttemu._estimator.pitfalls import check_id_is_named
from skttemu._estimator.resampling import Replicator, keeping_work, seed_entropy
from skttemu._estimator.results.intervals import with_intervals
from skttemu._estimator.results.summary import key_columns
from skttemu._table.table import Table

from ._checks import check_failures, check_kept_warnings, check_scales, check_undefined
from ._count_path import count_path, fit_keeping_inputs
from ._curves import RowLookup
from ._draws import Draws
from ._folder import ReplicateFolder
from ._replicates import Job, ReplicateResult
from ._row_path import RowPath
from ._stand_in import StatisticOfEstimates
from ._together import fit_together


class Bootstrap(Wrapper):
    r"""Confidence intervals for any estimator or Pipeline, by resampling people and refitting every step.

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
    folder : path, optional
        Keep each finished replicate here. Fitting again resumes an interrupted run, or adds replicates, with the
        results of one whole run. A folder that was made from other data or settings is refused.
    n_jobs : int, optional
        The number of workers, as in joblib. The fit to the full data uses them too.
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
    n_resumed_ : int
        The number of replicates that were read from ``folder``.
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

    _fit_together = staticmethod(fit_together)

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
        folder: str | os.PathLike[str] | None = None,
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
        self.folder = folder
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
        return self._fit_whole(X, y)

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the estimator's results with bootstrap errors, pointwise intervals, and p-values that agree with them.

        Parameters
        ----------
        times : "all" or list of float, optional
            As in the estimator's own ``summary``.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            The result table.
        """
        return self._results(times, level).table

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

    def _fit(self, X: Any, y: Any, raised: list[Raised]) -> None:
        self._check(X)
        with keeping_work() if self.path == "auto" else nullcontext(), using_cores(self.n_jobs):
            fitted = self._new_part(None, self.estimator)
            inputs = []
            if y is None:
                inputs = fit_keeping_inputs(fitted, X)[1:]
            else:
                fitted.fit(X, y)
            *shared, final = self._prepare(fitted, X, y, inputs, {})
        self._keep(self._resample(shared, [final], self.n_jobs, self.progress)[0])
        self.warnings_ = [message for _, message in raised]

    def _parts(self) -> Mapping[Any, Any]:
        return {None: self.estimator_}

    def _results(self, times: Times, level: float) -> Results:
        check_is_fitted(self, "replicates_")
        check_choice("ci", self.ci, ["percentile", "basic", "normal"])
        replicates = self.replicates_.to_numpy()
        table = self._table
        has_curves = isinstance(self._times, str)
        if not self._resamples.has_statistic and (times is not None or has_curves):
            with collect_warnings() as raised:
                table = report(self.estimator_, None, self._times if isinstance(times, str) else times)
            for category, message in raised:
                if category is not VarianceWarning:  # it concerns intervals that are replaced here
                    warn(message, category)
            replicates = RowLookup.of(table, self._table, has_curves).read(replicates)
        return Results(with_intervals(table, replicates, self.ci, level), replicates, self.ci)

    def __skttemu_analysis__(self) -> Analysis:
        check_is_fitted(self, "replicates_")
        # The parts of a wrapper within have intervals of their own, which are not this one's.
        inner = describe(self.estimator_)
        resamples = replace(self._resamples, ci=self.ci)
        return Analysis(
            steps=inner.steps, model_summary=inner.model_summary, resamples=resamples, imputations=inner.imputations
        )

    def _job(self, shared: list[Replicator], finals: list[Replicator]) -> Job:
        return Job(shared, finals, self.seed_, *self._among)

    def _check(self, X: Any) -> None:
        check_can_be_divided(self.estimator)
        without_matching(self.estimator)
        if isinstance(X, Mapping):
            without_builder(self.estimator)  # so that it refuses before the fit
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
        self._times = self.times
        with collect_warnings():  # the steps have given theirs already
            self._table = report(fitted, self.statistic, self.times)
        check_scales(self._table)
        template = self.estimator
        statistic = self.statistic
        builders, template = without_matching(template)
        if not builders and isinstance(X, Mapping):
            builders, template = without_builder(template)
        if builders:
            # Raw registers are built into one table, person by person, or matched, and that table is resampled.
            n_built = len(steps_of(fitted)) - len(steps_of(template))
            with collect_warnings():
                X = inputs[n_built - 1] if 0 < n_built <= len(inputs) else built_table(builders, X)
            del inputs[:n_built]
            statistic = statistic and partial(_after_builder, statistic, fitted)
            fitted = with_steps(fitted, iter(["passthrough"] * n_built + steps_of(fitted)[n_built:]))
        draws = self._choose_draws(X, template, fitted)
        y = y if y is None or hasattr(y, "iloc") else np.asarray(y)
        self._folder = None if self.folder is None else self._open_folder(draws, y)
        row_path = partial(RowPath, template, fitted, draws, y, statistic, self.times, self._table)

        with collect_warnings():
            found = self._why_not_counts(draws, y)
            if found is None:
                inputs.insert(0, draws.X)
            stages = found or self._count_path(fitted, inputs, prepared, row_path, draws)
            inputs.clear()
            release_freed_memory(len(draws.member))
            self.path_reason_ = stages if isinstance(stages, str) else None
            self.path_ = "fast" if self.path_reason_ is None else "general"
            return [row_path()] if isinstance(stages, str) else stages

    def _open_folder(self, draws: Draws, y: Any) -> ReplicateFolder:
        settings = {name: getattr(self, name) for name in ("estimator", "statistic", "times", "id_col", "path")}
        estimates = self._table["estimate"].to_numpy(dtype=float)
        folder = ReplicateFolder(self.folder, draws, y, settings, estimates, self.seed_, self.random_state is not None)
        self.seed_ = folder.seed
        return folder

    def _choose_draws(self, X: Any, template: Any, fitted: Any) -> Draws:
        """A subgroup's replicates are parts of draws from the whole cohort."""
        id_col = self.id_col
        whole = None
        cohort = self._heritage.cohort
        if cohort is not None and without_matching(self.estimator)[0]:  # each subgroup has sets, and draws, of its own
            self.seed_ += 1 + int(cohort.rows[0])
            cohort = None
        if cohort is not None:
            with collect_warnings():  # the subgroup's own draws give them
                whole = Draws.of(cohort.X, template, fitted, id_col)
            id_col = id_col or (whole.nested_col and whole.drawn_col)
        draws = Draws.of(X, template, fitted, id_col)
        self.people_ = draws.people
        self.drawn_col_ = draws.drawn_col
        self._among: tuple[int, Array | None] = len(draws.people), None
        if cohort is not None and whole is not None:
            self._among = len(whole.people), np.unique(whole.member[cohort.rows])
        first = analyses_in(template, fitted=False)[0][0]
        if isinstance(draws.X, pd.DataFrame) and id_col is None and not isinstance(first, TableTransformer):
            names = [getattr(first, f"{name}_col", name) for name in ("id", "start", "stop")]
            if draws.own_col is None:  # a transformer looks for itself
                check_id_is_named(Table(draws.X, names[0]), *names)
        return draws

    def _why_not_counts(self, draws: Draws, y: Any) -> str | None:
        if self.path == "general":
            return "path='general' was asked for"
        if y is not None or not isinstance(draws.X, pd.DataFrame):
            return "a separate y needs the resampled rows"
        if draws.drawn_col != draws.own_col and draws.set_of_person is None:
            return f"{draws.drawn_col!r} is drawn, which is not the estimator's own id_col"
        return None

    def _resample(
        self, shared: list[Replicator], finals: list[Replicator], n_jobs: int | None, progress: bool | None
    ) -> list[list[ReplicateResult]]:
        job = self._job(shared, finals)
        numbers = list(range(self.n_resamples))
        began = perf_counter()
        threads = self.path_ == "fast"
        # Only a bootstrap that stands alone has a folder, so there is then one final step.
        folder = self._folder
        saved = {} if folder is None else {number: folder.load(number) for number in numbers}
        done = {number: [result] for number, result in saved.items() if result is not None}
        self.n_resumed_ = len(done)
        batches = job.batches([number for number in numbers if number not in done])
        parallel: dict[str, Any] = {"n_jobs": n_jobs, "threads": threads, "progress": progress}
        for batch, results in run_tasks(job, batches, task_name="replicate", size=len, **parallel):
            for number, result in zip(batch, results, strict=True):
                done[number] = result
                if folder is not None:
                    folder.save(number, result[0])
        self.resampling_seconds_ = perf_counter() - began
        return [[done[number][k] for number in numbers] for k in range(len(finals))]

    def _count_path(
        self, fitted: Any, inputs: list[Any], prepared: dict[int, Any], row_path: Callable[[], RowPath], draws: Draws
    ) -> list[Replicator] | str:
        set_of_person = draws.set_of_person
        if set_of_person is not None:
            if self.statistic is not None:
                return "a statistic of matched sets needs the resampled rows"
            stages = count_path(fitted, inputs, set_of_person.index, self.times, prepared)
            return (
                stages
                if isinstance(stages, str)
                else [partial(_by_person, set_of_person.to_numpy(), each) for each in stages]
            )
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
        own_ids = {"id", *(getattr(step, "id_col", None) for step in analyses_in(self.estimator_, fitted=True)[0])}
        self._resamples = Resamples(
            n_resamples=len(results), drawn_col=None if self.drawn_col_ in own_ids else self.drawn_col_,
            has_statistic=self.statistic is not None, seed=self.seed_, n_failed=self.n_failed_,
            warned=self.replicate_warnings_,
        )  # fmt: skip


def _by_person(set_of_person: Array, replicator: Replicator, counts: Array, weights: Any) -> Array:
    """Everyone is drawn as often as their matched set."""
    return replicator(counts[set_of_person], weights)


def _after_builder(statistic: Callable[[Any], Any], full: Any, refitted: Any) -> Any:
    """The statistic of a Pipeline that has the full data's builder, and a replicate's other steps."""
    later = steps_of(refitted)
    return statistic(with_steps(full, iter([*steps_of(full)[: -len(later)], *later])))
