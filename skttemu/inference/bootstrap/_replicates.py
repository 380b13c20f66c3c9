"""One bootstrap replicate, by either path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skttemu._common.exceptions import Raised, collect_warnings, describe
from skttemu._common.types import Array, Times
from skttemu._estimator.resampling import CountWeighted, Replicator, Resampling, draw_counts
from skttemu._estimator.steps import pipelines_in, replicate_of, report, row_keys, steps_of
from skttemu._estimator.summary import key_columns
from skttemu._table.clones import DatedWeights
from skttemu._table.runs import expand
from skttemu._table.table import take_rows

from ._original_ids import fit_with_original_ids, steps_that_use_ids


@dataclass
class Outcome:
    estimates: Array | None
    error: str | None
    warnings: list[Raised]


def _attempt(replicators: list[Replicator], counts: Array, before: Outcome) -> Outcome:
    if before.error is not None:
        return before
    with collect_warnings() as raised:
        try:
            values: Any = before.estimates
            for replicator in replicators:
                if isinstance(values, DatedWeights) and not getattr(replicator, "takes_dated_weights", False):
                    values = values.by_row()
                values = replicator(counts, values)
            return Outcome(values, None, before.warnings + raised)
        except Exception as error:
            return Outcome(None, describe(error), before.warnings + raised)


@dataclass
class Job:
    """Maps a replicate's number to an outcome for each of `finals`, which all follow the `shared` steps."""

    shared: list[Replicator]
    finals: list[Replicator]
    entropy: int
    n_people: int

    def __call__(self, replicate: int) -> list[Outcome]:
        counts = draw_counts(self.entropy, replicate, self.n_people)
        weights = _attempt(self.shared, counts, Outcome(None, None, []))
        return [_attempt([final], counts, weights) for final in self.finals]


def _takes_counts(step: Any) -> bool:
    """A subclass that changes how its parent works must itself say that it works from counts."""
    promise = "per_person" if getattr(step, "per_person", False) else "prepare_replicates"
    if promise in vars(step) or not hasattr(step, promise):
        return hasattr(step, promise)
    classes = type(step).__mro__
    promiser = next((kind for kind in classes if promise in vars(kind)), classes[0])
    inherited = {name for name in dir(promiser) if callable(getattr(promiser, name, None)) and not _is_harmless(name)}
    return not any(inherited & set(vars(kind)) for kind in classes[: classes.index(promiser)])


def _is_harmless(name: str) -> bool:
    """Methods that take no part in a fit."""
    return name.startswith(("__", "_repr_", "get_", "set_", "predict", "score"))


def fit_keeping_inputs(estimator: Any, X: Any) -> list[Any]:
    """Fit, and return each step's input if the fast path will want it, which saves transforming again."""
    steps = steps_of(estimator)
    stock = all(type(p) is Pipeline and p.memory is None and not p.verbose for p in pipelines_in(estimator))
    if not (stock and all(map(_takes_counts, steps))):
        estimator.fit(X)
        return []
    inputs = [X]
    for step in steps[:-1]:
        inputs.append(step.fit_transform(inputs[-1]))
    steps[-1].fit(inputs[-1])
    return inputs


def count_path(
    fitted: Any, inputs: list[Any], people: pd.Index, times: Times, prepared: dict[int, Replicator | None]
) -> list[Replicator] | str:
    """The fast path, or the reason why there is none.

    `inputs` holds the first steps' inputs, and is used up. `prepared` keeps the replicators by the identity of
    their step, for pipelines that have steps in common.
    """
    steps, replicators = steps_of(fitted), list[Replicator]()
    for step in steps:
        if not _takes_counts(step):
            return f"{type(step).__name__} does not work from person counts"
    for step in steps:
        X = inputs.pop(0)
        if step is not steps[0] and hasattr(step, "_unit_col") and step._unit_col(X) != step.id_col:
            return f"{type(step).__name__} groups rows by something other than the person"
        if isinstance(step, CountWeighted):
            if id(step) not in prepared or step is steps[-1]:
                prepared[id(step)] = step.prepare_replicates(X, Resampling(people, times, bool(replicators)))
            if (replicator := prepared[id(step)]) is None:
                return f"{type(step).__name__} does not work from person counts with these settings"
            replicators.append(replicator)
        elif replicators or step is steps[-1]:
            return f"{type(step).__name__} changes the rows after they are weighted"
        if step is not steps[-1] and not inputs:
            inputs.append(step.transform(X))
    return replicators


@dataclass
class RowPath:
    """Resample the rows and refit.

    Ids are renumbered, so a person drawn twice is two people: those of the units drawn in `unit_col`, and those of
    people within such units in `nested_col`.
    """

    template: Any
    fitted: Any
    X: Any
    y: Any
    person: Array
    unit_col: str | None
    nested_col: str | None
    statistic: Callable[[Any], Any] | None
    times: Times
    table: pd.DataFrame

    def __post_init__(self) -> None:
        self.rows = np.argsort(self.person, kind="stable")
        self.sizes = np.bincount(self.person)
        self.names = [name for name in ("measure", "term", "time", "outcome") if name in self.table.columns]
        if len(set(row_keys(self.table, self.names))) < len(self.table):
            self.names = key_columns(self.table)
        self.keys = row_keys(self.table, self.names)
        self.using_ids: set[int] = set()
        if self.y is None and (renumbered := [name for name in (self.nested_col, self.unit_col) if name is not None]):
            self.using_ids = steps_that_use_ids(self.fitted, self.X, renumbered)

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        origin = np.repeat(np.arange(len(counts)), counts.astype(int))
        copy, step = expand(self.sizes[origin])
        rows = self.rows[(np.cumsum(self.sizes) - self.sizes)[origin][copy] + step]
        X = take_rows(self.X, rows) if isinstance(self.X, pd.DataFrame) else self.X[rows]
        drawn = X[[name for name in (self.nested_col, self.unit_col) if name is not None]] if self.using_ids else {}
        if self.unit_col is not None:
            X[self.unit_col] = copy
        if self.nested_col is not None:
            source, distinct = pd.factorize(X[self.nested_col])
            X[self.nested_col], pairs = pd.factorize(copy.astype(np.int64) * len(distinct) + source)
            origin = pairs % len(distinct)
        estimator = replicate_of(self.template, self.fitted, origin)
        if self.using_ids:
            labels = {name: drawn[name].to_numpy()[np.unique(X[name], return_index=True)[1]] for name in drawn}
            fit_with_original_ids(estimator, X, self.using_ids, labels)
        elif self.y is None:
            estimator.fit(X)
        else:
            estimator.fit(X, self.y.iloc[rows].reset_index(drop=True) if hasattr(self.y, "iloc") else self.y[rows])
        with collect_warnings():  # those of the summary concern its own intervals, which are not used
            table = report(estimator, self.statistic, self.times)
        keys, estimates = row_keys(table, self.names), table["estimate"].to_numpy(dtype=float)
        if keys == self.keys:
            return estimates
        found = dict(zip(keys, estimates, strict=True))
        return np.array([found.get(key, np.nan) for key in self.keys])
