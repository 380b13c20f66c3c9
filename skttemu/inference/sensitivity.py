"""Every setting of a grid, fitted to all the data."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator
from sklearn.model_selection import ParameterGrid
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import listing
from skttemu._common.exceptions import FailedFitWarning, collect_warnings, describe, warn
from skttemu._common.types import Times
from skttemu._estimator.parallel import progress_bar, run_tasks
from skttemu._estimator.resampling import seed_entropy
from skttemu._estimator.steps import fresh_copy, steps_of, summary_of
from skttemu._estimator.summary import KEYS, VALUES, label_column
from skttemu._table.frames import stack

from ._shared_steps import Branch, Fit, Setting, spread
from .bootstrap import Bootstrap

_TASKS_PER_WORKER = 4


class SensitivityAnalysis(BaseEstimator):
    r"""Fit every setting of a grid to all the data, and report them all.

    Unlike a search, it holds nothing out and picks no winner. Steps that settings begin with in common are
    fitted once. Around a :class:`Bootstrap`, settings with the same people get the same draws, and those that
    differ only in the last step share each replicate's weights too.

    For each setting :math:`g` of the grid it gives :math:`\hat\theta_g`, the estimate from all the data. Together they
    make the specification curve

    .. math:: \hat\theta_{(1)} \le \hat\theta_{(2)} \le \dots \le \hat\theta_{(G)} .

    Parameters
    ----------
    estimator : estimator
        A final estimator, Pipeline or Bootstrap. Its last step needs a ``summary()``.
    param_grid : dict or list of dict
        As for ``GridSearchCV``. Around a Bootstrap, the prefix ``estimator__`` may be left out.
    n_jobs : int, optional
        The number of workers, as in joblib. They share out the settings, or a Bootstrap's replicates.
    progress : bool, optional
        Show a progress bar. By default one appears on a terminal or in a notebook.

    Attributes
    ----------
    settings_ : DataFrame
        A row per setting and a column per parameter. Where a grid leaves one out, it has the estimator's value.
    estimators_ : list
        Each setting's fit, or None if it failed.
    failures_ : dict
        The errors of the settings that failed, by their row in ``settings_``.
    warnings_ : dict
        The warnings of the settings that gave any, likewise.
    seed_ : int or None
        The Bootstrap's seed.

    References
    ----------
    Simonsohn U, Simmons JP, Nelson LD. Specification curve analysis. Nat Hum Behav 2020;4:1208-1214.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import CloneCensorTransformer, IPCWeighter, PooledLogitHazard, SensitivityAnalysis
    >>> from skttemu.datasets import make_trial_cohort
    >>> trial = make_pipeline(
    ...     CloneCensorTransformer(grace_period=90),
    ...     IPCWeighter("age + frail + sick + treated_before"),
    ...     PooledLogitHazard(),
    ... )
    >>> grid = {"clonecensortransformer__grace_period": [60, 90], "ipcweighter__truncate": [None, 0.99]}
    >>> table = SensitivityAnalysis(trial, grid).fit(make_trial_cohort(2000, random_state=0).data).summary()
    >>> table.query("measure == 'hazard_ratio'")["ipcweighter__truncate"].tolist()
    [None, 0.99, None, 0.99]
    """

    def __init__(
        self,
        estimator: Any,
        param_grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Sequence[Any]]],
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit every setting. It is an error only if all of them fail.

        Parameters
        ----------
        X : DataFrame, array or dict
            What the estimator takes: a table, features, or registers for a ``CohortBuilder``.
        y : array, optional
            The outcome, if it is not in `X`.

        Returns
        -------
        self
            The fitted analysis.
        """
        estimators, self.settings_ = self._configure()
        if self.seed_ is None:
            found = self._fit_plain(Branch([Setting(*pair) for pair in enumerate(estimators)], [X], y))
        else:
            root = Branch([Setting(k, fresh_copy(each.estimator)) for k, each in enumerate(estimators)], [X], y)
            found = (fit for branch in root.ends() for fit in self._fit_bootstraps(branch, estimators))
        fits = []
        with progress_bar(len(estimators), "setting", self.progress) as bar:
            for fit in found:
                fits.append(fit)
                bar.update()
        self._keep(sorted(fits, key=lambda fit: fit.number))
        return self

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the results of the settings that did not fail.

        Parameters
        ----------
        times : "all" or list of float, optional
            As in the estimator's own ``summary``.
        level : float
            The confidence level of the limits.

        Returns
        -------
        DataFrame
            Their result tables, one under another, with a column per parameter.
        """
        check_is_fitted(self, "estimators_")
        tables = []
        numbers = []
        raised = {}
        refusal = None
        for number, fitted in enumerate(self.estimators_):
            if fitted is not None:
                with collect_warnings() as raised[number]:
                    try:
                        tables.append(summary_of(fitted, times, level))
                        numbers += [number] * len(tables[-1])
                    except ValueError as error:  # as for a time beyond this setting's horizon
                        refusal = error
                        warn(f"It is left out of this summary, because {error}", FailedFitWarning)
        if refusal is not None and not tables:
            raise refusal
        self._warn_once(raised)
        table = stack(tables)
        _check_names(self.settings_.columns, table.columns)
        return pd.concat([table, self.settings_.take(numbers).reset_index(drop=True)], axis=1)

    def _configure(self) -> tuple[list[Any], pd.DataFrame]:
        base = fresh_copy(self.estimator)
        grid = list(ParameterGrid(self.param_grid))
        if not grid:
            raise ValueError("param_grid has no settings. Give a dict of lists, or a list of such dicts.")
        self.seed_ = None
        if isinstance(base, Bootstrap):
            self.seed_ = base.random_state = seed_entropy(base.random_state)

        def full(name: str) -> str:
            inner = isinstance(base, Bootstrap) and name.split("__")[0] not in base.get_params(deep=False)
            return f"estimator__{name}" if inner else name

        grids = [self.param_grid] if isinstance(self.param_grid, Mapping) else self.param_grid
        names = list(dict.fromkeys(name for each in grids for name in each))
        _check_names(names, KEYS + VALUES)
        estimators = []
        rows = []
        for given in grid:
            estimator = fresh_copy(base).set_params(**{full(name): fresh_copy(value) for name, value in given.items()})
            if not isinstance(estimator, Bootstrap) and not hasattr(final := steps_of(estimator)[-1], "summary"):
                raise ValueError(f"{type(final).__name__} has no summary(). Wrap it in Bootstrap(statistic=).")
            own = estimator.get_params()
            rows.append({name: given[name] if name in given else fresh_copy(own.get(full(name))) for name in names})
            estimators.append(estimator)
        columns = {name: _column([row[name] for row in rows]) for name in names}
        return estimators, pd.DataFrame(columns, pd.RangeIndex(len(rows), name="setting"))

    def _fit_plain(self, root: Branch) -> Iterator[Fit]:
        workers = effective_n_jobs(self.n_jobs)
        if workers == 1:
            yield from _fits(root)
            return
        branches = spread(root, _TASKS_PER_WORKER * workers)
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "threads": False, "progress": False, "task_name": "setting"}
        for _, fits in run_tasks(_Branches(branches), range(len(branches)), **options):
            yield from fits

    def _fit_bootstraps(self, branch: Branch, bootstraps: list[Bootstrap]) -> list[Fit]:
        fits = [branch.finish(setting) for setting in branch.settings]
        prepared: dict[int, Any] = {}
        alike = defaultdict(list)
        for fit in (fit for fit in fits if fit.error is None):
            boot = bootstraps[fit.number]
            try:
                boot._check()
                *shared, final = boot._prepare(fit.estimator, branch.inputs[0], branch.y, branch.inputs[1:], prepared)
            except Exception as error:
                fit.error = describe(error)
            else:
                draws = boot.seed_, boot.n_resamples, len(boot.people_), boot.path_
                alike[*draws, *map(id, shared)].append((fit, boot, shared, final))
        for group in alike.values():
            _, first, shared, _ = group[0]
            n_jobs = first.n_jobs if self.n_jobs is None else self.n_jobs
            progress = first.progress if self.progress is None else self.progress
            outcomes = first._resample(shared, [final for *_, final in group], n_jobs, progress)
            for (fit, boot, *_), own in zip(group, outcomes, strict=True):
                with collect_warnings() as raised:
                    try:
                        boot._keep(own)
                    except Exception as error:
                        fit.error = describe(error)
                fit.estimator = boot
                fit.warnings = fit.warnings + raised
                boot.resampling_seconds_ = first.resampling_seconds_
                boot.warnings_ = [message for _, message in fit.warnings]
        return fits

    def _keep(self, fits: list[Fit]) -> None:
        failures = {fit.number: fit.error for fit in fits if fit.error is not None}
        first = next((f"{self._name(number)}, with {error}" for number, error in failures.items()), None)
        if len(failures) == len(fits):
            raise ValueError(f"Every setting failed. The first was {first}")
        self.failures_ = failures
        self.estimators_ = [None if fit.error else fit.estimator for fit in fits]
        self.warnings_ = {fit.number: [message for _, message in fit.warnings] for fit in fits if fit.warnings}
        self._warn_once({fit.number: fit.warnings for fit in fits if fit.error is None})
        if failures:
            warn(
                f"{len(failures)} of {len(fits)} settings failed and are not in summary(); see failures_. "
                f"The first was {first}",
                FailedFitWarning,
            )

    def _warn_once(self, raised: Mapping[int, list[tuple[type[Warning], str]]]) -> None:
        by_kind: dict[type[Warning], dict[int, str]] = defaultdict(dict)
        for number, own in raised.items():
            for kind, message in own:
                by_kind[kind].setdefault(number, message)
        for kind, messages in by_kind.items():
            number, message = next(iter(messages.items()))
            share = f"{len(messages)} of {len(self.settings_)} settings"
            warn(f"In {share}, the first being {self._name(number)}: {message}", kind)

    def _name(self, number: int) -> str:
        given = list(ParameterGrid(self.param_grid))[number]
        return f"setting {number} ({', '.join(f'{name}={value!r}' for name, value in given.items()) or 'unchanged'})"


def _fits(branch: Branch) -> Iterator[Fit]:
    return (end.finish(setting) for end in branch.ends() for setting in end.settings)


@dataclass
class _Branches:
    branches: list[Branch]

    def __call__(self, number: int) -> list[Fit]:
        return list(_fits(self.branches[number]))


def _column(values: list[Any]) -> pd.Series:
    """Numbers and flags as such. Anything else stays as given: None is a setting, not a missing value."""
    flags = {isinstance(value, (bool, np.bool_)) for value in values}
    numeric = flags == {True} or (flags == {False} and all(isinstance(value, Real) for value in values))
    if numeric or all(isinstance(value, str) for value in values):
        return pd.Series(values) if numeric else label_column(values)
    return pd.Series(np.fromiter(values, object, len(values)), dtype=object)


def _check_names(parameters: Any, columns: Any) -> None:
    if clash := [name for name in parameters if name in columns]:
        raise ValueError(
            f"Name clash: the parameter {listing(clash)} is also a column of the result table. "
            "Put the estimator in a Pipeline, which prefixes its parameters."
        )
