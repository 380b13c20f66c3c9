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

from skttemu._common.arguments import as_list, check_choice, check_positive, listing
from skttemu._common.exceptions import BootstrapError, FailedFitWarning, VarianceWarning, collect_warnings, warn
from skttemu._common.types import Array, Times
from skttemu._estimator.base import Estimator
from skttemu._estimator.intervals import with_intervals
from skttemu._estimator.parallel import run_tasks
from skttemu._estimator.pitfalls import check_id_is_named
from skttemu._estimator.resampling import Replicator, draw_counts, keeping_work, seed_entropy
from skttemu._estimator.steps import fresh_copy, report, steps_of, with_steps
from skttemu._estimator.summary import is_ratio, key_columns
from skttemu._numerics.formula.formula import Formula
from skttemu._table.columns import STANDARD
from skttemu._table.frames import ordinary_frame
from skttemu._table.runs import lies_within
from skttemu._table.table import Table

from ._curves import RowLookup
from ._replicates import Job, Outcome, RowPath, count_path, fit_keeping_inputs
from ._stand_in import StatisticOfEstimates


class Bootstrap(BaseEstimator):
    """Intervals for any estimator or Pipeline, by drawing people with replacement and refitting every step.

    A person drawn twice is two people. Spline knots, category levels and the trial's order stay those of the
    full data. Results depend on ``random_state`` alone, not on ``n_jobs`` or the joblib back end.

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
        """Fit to the full data, then to each replicate."""
        self._check()
        with collect_warnings(reissue=True) as raised:
            with keeping_work() if self.path == "auto" else nullcontext():
                fitted, inputs = fresh_copy(self.estimator), []
                if y is None:
                    inputs = fit_keeping_inputs(fitted, X)[1:]
                else:
                    fitted.fit(X, y)
                *shared, final = self._prepare(fitted, X, y, inputs, {})
            self._keep(self._resample(shared, [final], self.n_jobs, self.progress)[0])
        self.warnings_ = [message for _, message in raised]
        return self

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """The estimator's result table with bootstrap errors, pointwise limits, and p-values that agree with them."""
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
        """How often each person was drawn in one replicate."""
        check_is_fitted(self, "replicates_")
        return pd.Series(draw_counts(self.seed_, replicate, len(self.people_)).astype(int), index=self.people_)

    def _check(self) -> None:
        check_positive("n_resamples", self.n_resamples, whole=True)
        check_positive("max_failed", self.max_failed, zero=True)
        check_choice("ci", self.ci, ["percentile", "basic", "normal"])
        check_choice("path", self.path, ["auto", "general"])

    def _prepare(self, fitted: Any, X: Any, y: Any, inputs: list[Any], prepared: dict[int, Any]) -> list[Replicator]:
        """Take over the fit to the full data, and return the stages of a replicate."""
        self.estimator_, self.seed_ = fitted, seed_entropy(self.random_state)
        with collect_warnings():  # the steps have given theirs already
            self._table = report(fitted, self.statistic, self.times)
        stages = self._choose_path(X, y, inputs, prepared)
        _check_units(self._table)
        if (
            isinstance(X, pd.DataFrame)
            and self.id_col is None
            and _own_id_col(fitted, X) is None
            and len(steps_of(fitted)) == 1
        ):
            names = [getattr(steps_of(fitted)[0], name, None) for name in ("id_col", "start_col", "stop_col")]
            check_id_is_named(Table(X, names[0]), *names)  # a transformer looks for itself
        self.path_ = "fast" if self.path_reason_ is None else "general"
        return stages

    def _resample(
        self, shared: list[Replicator], finals: list[Replicator], n_jobs: int | None, progress: bool | None
    ) -> list[list[Outcome]]:
        job, tasks, began = Job(shared, finals, self.seed_, len(self.people_)), range(self.n_resamples), perf_counter()
        threads = self.path_ == "fast"
        done = dict(run_tasks(job, tasks, n_jobs=n_jobs, threads=threads, progress=progress, unit="replicate"))
        self.resampling_seconds_ = perf_counter() - began
        return [[done[number][k] for number in tasks] for k in range(len(finals))]

    def _choose_path(self, X: Any, y: Any, inputs: list[Any], prepared: dict[int, Any]) -> list[Replicator]:
        """`inputs` holds those of the steps after the first, if they were kept."""
        fitted, template = self.estimator_, self.estimator
        if isinstance(X, Mapping):
            # Raw registers are built into one table, person by person, and that table is resampled.
            with collect_warnings():
                X = inputs.pop(0) if inputs else steps_of(fitted)[0].transform(X)
            fitted, template = (make_pipeline(*steps_of(whole)[1:]) for whole in (fitted, template))
        is_table = isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas")
        if is_table:
            id_cols = [self.id_col, *(getattr(step, "id_col", None) for step in steps_of(fitted))]
            X = ordinary_frame(X, [*id_cols, *STANDARD.values()])
            own = _own_id_col(fitted, X)
            drawn_col = self.id_col or _cluster_col(fitted, X, own) or own
            table = Table(X, drawn_col)
            if self.id_col is not None:
                table.column(self.id_col)
            elif own is None and _made_ids(fitted):
                raise ValueError("The id column is made inside the Pipeline. Name yours with Bootstrap(id_col=).")
            person, self.people_ = table.person, table.people
            unit, nested = table.id_col, None if own == table.id_col else own
            if unit != own and unit in _covariates(fitted, table):
                unit = None
        else:
            X, own, drawn_col, unit, nested = X if hasattr(X, "shape") else np.asarray(X), None, None, None, None
            person, self.people_ = np.arange(X.shape[0]), pd.RangeIndex(X.shape[0])
        self.drawn_col_ = drawn_col
        y = y if y is None or hasattr(y, "iloc") else np.asarray(y)

        def row_path() -> RowPath:
            statistic = self.statistic
            if statistic is not None and fitted is not self.estimator_:
                statistic = partial(_after_builder, statistic, self.estimator_)
            return RowPath(template, fitted, X, y, person, unit, nested, statistic, self.times, self._table)

        with collect_warnings():  # the steps have given theirs already
            if self.path == "general":
                found: list[Replicator] | str = "path='general' was asked for"
            elif y is not None or not is_table:
                found = "a separate y needs the resampled rows"
            elif drawn_col != own:
                found = f"{drawn_col!r} is drawn, which is not the estimator's own id_col"
            else:
                inputs.insert(0, X)
                found = self._count_path(fitted, inputs, prepared, row_path)
            inputs.clear()
            self.path_reason_ = found if isinstance(found, str) else None
            return [row_path()] if isinstance(found, str) else found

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
        stage.final, stage.from_rows = found[-1], row_path()
        return [*found[:-1], stage]

    def _keep(self, outcomes: list[Outcome]) -> None:
        self.failures_ = {number: o.error for number, o in enumerate(outcomes) if o.error is not None}
        self.n_failed_ = len(self.failures_)
        kinds = Counter(name for o in outcomes for name in {category.__name__ for category, _ in o.warnings})
        self.replicate_warnings_ = dict(kinds)
        total, notes = len(outcomes), []
        if self.failures_:
            commonest = Counter(self.failures_.values()).most_common(1)[0][0]
            failed = f"{self.n_failed_} of {total} bootstrap replicates failed, most often with {commonest}"
            if self.n_failed_ > self.max_failed * total or self.n_failed_ == total:
                raise BootstrapError(f"{failed}\nSimplify the models or shorten the horizon, or raise max_failed.")
            notes.append(f"{failed} They are left out of the intervals; see failures_.")
        missing = np.full(len(self._table), np.nan)
        values = np.array([missing if o.estimates is None else o.estimates for o in outcomes])
        keys = self._table[key_columns(self._table)]
        self.replicates_ = pd.DataFrame(values, columns=pd.MultiIndex.from_frame(keys) if keys.size else None)
        self.replicates_.index.name = "replicate"
        # A ratio of two risks that are still zero is undefined early in any curve, and is no cause for alarm.
        watched = self._table["estimate"].notna().to_numpy()
        if "time" in keys.columns:
            watched = watched & ~(keys["time"] < keys["time"].max()).to_numpy()
        undefined = int(np.isnan(values[:, watched]).any(axis=1).sum()) - self.n_failed_
        if undefined > 0:
            notes.append(f"In {undefined} of {total} replicates some estimate is undefined, and is left out.")
        for name in ("EmptyArmWarning", "ConvergenceWarning"):
            if kinds[name]:
                example = next(text for o in outcomes for kind, text in o.warnings if kind.__name__ == name)
                notes.append(f"{kinds[name]} of {total} replicates are kept but warned, for example: {example}")
        for note in notes:
            warn(note, FailedFitWarning)

    def _replicates_for(self, table: pd.DataFrame) -> Array:
        """The replicates of these rows, read off the kept curves where a time was not kept itself."""
        kept = self.replicates_.to_numpy()
        return (
            kept if table is self._table else RowLookup.of(table, self._table, isinstance(self.times, str)).read(kept)
        )


def _cluster_col(estimator: Any, X: pd.DataFrame, own: str | None) -> str | None:
    """The column of the last step's clusters, if they hold several people each and can be drawn."""
    final = steps_of(estimator)[-1]
    names = as_list(final.cluster) if isinstance(final, Estimator) and hasattr(final, "cluster") else []
    if not names or {own, "id", getattr(final, "id_col", None)} & set(names):
        return None
    if set(names) <= set(X.columns):
        table = Table(X, own)
        cluster = table.groups(names)[0]
        if lies_within(cluster, table.person):
            return None
        if len(names) == 1 and lies_within(table.person, cluster):
            return names[0]
    warn(
        f"The model has cluster={final.cluster!r}, but the bootstrap draws people, so its intervals ignore that "
        "dependence. Give the table one column of groups that hold whole people, and name it with Bootstrap(id_col=).",
        VarianceWarning,
    )
    return None


def _check_units(table: pd.DataFrame) -> None:
    """Replicates are kept as ratios, which cannot hold a logarithm that is too near zero or too far from it."""
    if not {"measure", "term", "std_error"} <= set(table.columns):
        return
    with np.errstate(all="ignore"):
        reach = 2 * np.abs(np.log(table["estimate"])) + 6 * table["std_error"]  # of a basic interval's replicates
    is_extreme = table["std_error"].between(0, 1e-13, inclusive="neither") | (reach > np.log(np.finfo(float).max))
    extreme = table["term"][is_extreme & np.isfinite(table["std_error"]) & table["measure"].map(is_ratio).astype(bool)]
    if len(extreme):
        warn(
            f"The unit of {listing(extreme.unique())} is so small or so large that its ratio cannot be told from 1, 0 "
            "or infinity, and its bootstrap interval and p-value mean nothing. Rescale the column.",
            VarianceWarning,
        )


def _after_builder(statistic: Callable[[Any], Any], full: Any, refitted: Any) -> Any:
    """The statistic of a Pipeline that has the full data's first step, and a replicate's others."""
    return statistic(with_steps(full, iter([steps_of(full)[0], *steps_of(refitted)])))


def _own_id_col(estimator: Any, X: pd.DataFrame) -> str | None:
    """The column that the estimator takes for people, if the table has it."""
    step = next((step for step in steps_of(estimator) if hasattr(step, "id_col")), None)
    name = "id" if step is None else step._unit_col(X) if hasattr(step, "_unit_col") else step.id_col
    return name if name in X.columns else None


def _covariates(estimator: Any, table: Table) -> set[str]:
    """The columns in the fitted steps' formulas, whose values a replicate must keep."""
    learnt = [choice for step in steps_of(estimator) for choice in getattr(step, "_learnt", {}).values()]
    return {name for choice in learnt if isinstance(choice, Formula) for name in choice.columns(table)}


def _made_ids(estimator: Any) -> bool:
    """Whether the first step that reads ids was given some, though the input has none."""
    step = next((step for step in steps_of(estimator) if hasattr(step, "id_col")), None)
    return step is not None and step.id_col in getattr(step, "feature_names_in_", ())
