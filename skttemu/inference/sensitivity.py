"""Every setting of a grid, fitted to all the data."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.model_selection import ParameterGrid
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import listing
from skttemu._common.exceptions import FailedFitWarning, Raised, collect_warnings, warn
from skttemu._common.types import Times
from skttemu._estimator.composition.parallel import progress_bar, run_tasks
from skttemu._estimator.composition.steps import fresh_copy, is_own, steps_of
from skttemu._estimator.composition.wrapping import (
    Fit,
    Results,
    Wrapper,
    fitter_of_copies,
    fix_seeds,
    full_name,
    results_of,
    side_by_side,
)
from skttemu._estimator.description.analysis import Analysis, describe
from skttemu._estimator.description.facts import Grid
from skttemu._estimator.results.summary import KEYS, VALUES, label_column
from skttemu._table.frames import stack

from ._shared_steps import Branch, Setting, spread

_TASKS_PER_WORKER = 4


class SensitivityAnalysis(Wrapper):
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
        A final estimator, a Pipeline or another wrapper. Its last step needs a ``summary()``.
    param_grid : dict or list of dict
        As for ``GridSearchCV``. Around a wrapper, the prefix ``estimator__`` may be left out.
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
        return self._fit_whole(X, y)

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the results of the settings that did not fail.

        Parameters
        ----------
        times : "all" or list of float, optional
            As in the estimator's own ``summary``.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            Their result tables, one under another, with a column per parameter.
        """
        return self._results(times, level).table

    def _fit(self, X: Any, y: Any, raised: list[Raised]) -> None:
        base = fresh_copy(self.estimator)
        self.seed_ = fix_seeds(base)
        variants = self._variants(base)
        self.settings_ = self._settings(base, variants)
        estimators = [self._new_part(number, variant) for number, variant in enumerate(variants)]
        fit_together = fitter_of_copies(base)
        if fit_together is None:
            found = self._fit_plain(Branch([Setting(*pair) for pair in enumerate(estimators)], [X], y))
        else:
            found = fit_together(estimators, X, y, self.n_jobs, self.progress)
        fits = []
        with progress_bar(len(estimators), "setting", self.progress) as bar:
            for fit in found:
                fits.append(fit)
                bar.update()
        self._keep(sorted(fits, key=lambda fit: fit.number))
        owners = {name: full_name(base, name).rpartition("__")[0] for name in self.settings_.columns}
        foreign = [name for name, owner in owners.items() if owner and not is_own(base.get_params().get(owner))]
        self._grid = Grid(settings=self.settings_, foreign=frozenset(foreign), seed=self.seed_)

    def _parts(self) -> Mapping[Any, Any]:
        check_is_fitted(self, "estimators_")
        return {number: fitted for number, fitted in enumerate(self.estimators_) if fitted is not None}

    def __skttemu_analysis__(self) -> Analysis:
        parts = {number: describe(fitted) for number, fitted in self._parts().items()}
        return Analysis(grid=self._grid, parts=parts, failures=self.failures_)

    def _results(self, times: Times, level: float) -> Results:
        found = {}
        raised = {}
        refusal = None
        for number, fitted in self._parts().items():
            with collect_warnings() as raised[number]:
                try:
                    found[number] = results_of(fitted, times, level)
                except ValueError as error:  # as for a time beyond this setting's horizon
                    refusal = error
                    warn(f"It is left out of this summary, because {error}", FailedFitWarning)
        if refusal is not None and not found:
            raise refusal
        self._warn_once(raised)
        table = stack([each.table for each in found.values()])
        _check_names(self.settings_.columns, table.columns)
        numbers = [number for number, each in found.items() for _ in range(len(each.table))]
        table = pd.concat([table, self.settings_.take(numbers).reset_index(drop=True)], axis=1)
        return side_by_side(table, list(found.values()))

    def _variants(self, base: Any = None) -> list[Any]:
        base = self.estimator if base is None else base
        grid = list(ParameterGrid(self.param_grid))
        if not grid:
            raise ValueError("param_grid has no settings. Give a dict of lists, or a list of such dicts.")
        return [_with_parameters(base, given) for given in grid]

    def _settings(self, base: Any, variants: list[Any]) -> pd.DataFrame:
        grids = [self.param_grid] if isinstance(self.param_grid, Mapping) else self.param_grid
        names = list(dict.fromkeys(name for each in grids for name in each))
        _check_names(names, KEYS + VALUES)
        rows = []
        for given, variant in zip(ParameterGrid(self.param_grid), variants, strict=True):
            final = steps_of(variant)[-1]
            if not hasattr(final, "summary"):
                raise ValueError(f"{type(final).__name__} has no summary(). Wrap it in Bootstrap(statistic=).")
            own = variant.get_params()
            rows.append({name: given[name] if name in given else own.get(full_name(base, name)) for name in names})
        columns = {name: _column([row[name] for row in rows]) for name in names}
        return pd.DataFrame(columns, pd.RangeIndex(len(rows), name="setting"))

    def _fit_plain(self, root: Branch) -> Iterator[Fit]:
        workers = effective_n_jobs(self.n_jobs)
        if workers == 1:
            yield from _fits(root)
            return
        branches = spread(root, _TASKS_PER_WORKER * workers)
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "threads": False, "progress": False, "task_name": "setting"}
        for _, fits in run_tasks(_Branches(branches), range(len(branches)), **options):
            yield from fits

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


def _with_parameters(base: Any, given: Mapping[str, Any]) -> Any:
    return fresh_copy(base).set_params(**{full_name(base, name): fresh_copy(value) for name, value in given.items()})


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
    clash = [name for name in parameters if name in columns]
    if clash:
        raise ValueError(
            f"Name clash: the parameter {listing(clash)} is also a column of the result table. "
            "Put the estimator in a Pipeline, which prefixes its parameters."
        )
