"""Looking inside an estimator that may be a Pipeline."""

import copy
import inspect
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cloudpickle
import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skttemu._common.types import Times
from skttemu._estimator.results.summary import KEYS, key_columns, result_rows


def is_own_class(kind: type) -> bool:
    return kind.__module__.startswith("skttemu.")


def is_own(thing: Any) -> bool:
    return is_own_class(type(thing))


def steps_of(estimator: Any) -> list[Any]:
    """The steps in order, with nested pipelines opened and "passthrough" left out."""
    if not isinstance(estimator, Pipeline):
        return [] if estimator is None or isinstance(estimator, str) else [estimator]
    return [inner for _, step in estimator.steps for inner in steps_of(step)]


def pipelines_in(estimator: Any) -> Iterator[Pipeline]:
    if isinstance(estimator, Pipeline):
        yield estimator
        for _, step in estimator.steps:
            yield from pipelines_in(step)


def summary_of(estimator: Any, times: Times = None, level: float = 0.95) -> pd.DataFrame:
    """The last step's summary, at `times` if it takes them."""
    final = steps_of(estimator)[-1]
    if not hasattr(final, "summary"):
        raise ValueError(
            f"{type(final).__name__} has no summary(). Give Bootstrap a statistic=, a function of the fitted estimator."
        )
    if not callable(final.summary):
        raise ValueError(f"{type(final).__name__}.summary is not a method. Give Bootstrap a statistic=.")
    takes_times = times is not None and "times" in inspect.signature(final.summary).parameters
    options: dict[str, Any] = {} if level == 0.95 else {"level": level}
    return final.summary(times=times, **options) if takes_times else final.summary(**options)


def fresh_copy(estimator: Any) -> Any:
    """An unfitted copy; a deep one of an estimator that does not follow scikit-learn."""
    return clone(estimator, safe=False)


def fit_transform(step: Any, X: Any, y: Any) -> Any:
    """As a Pipeline does it, also for a step that has no such method."""
    return step.fit_transform(X, y) if hasattr(step, "fit_transform") else step.fit(X, y).transform(X)


def report(fitted: Any, statistic: Callable[[Any], Any] | None, times: Times) -> pd.DataFrame:
    """A fit's result table: its own summary, or the user's statistic in that form."""
    value = summary_of(fitted, times) if statistic is None else statistic(fitted)
    if isinstance(value, pd.DataFrame):
        if "estimate" in value.columns:
            return value.reset_index(drop=True)
        if statistic is None:
            raise ValueError("The estimator's summary() has no 'estimate' column. Give Bootstrap a statistic=.")
        value = {(row, name): value.loc[row, name] for row in value.index for name in value.columns}
    if isinstance(value, (Mapping, pd.Series)):
        terms = [key for key, _ in value.items()]
        values = [number for _, number in value.items()]
    else:
        values = list(np.ravel(value))
        terms = list(range(len(values)))
    return result_rows("statistic", terms, np.nan, values)


def row_keys(table: pd.DataFrame, names: list[str] | None = None) -> list[tuple[Any, ...]]:
    """A grid's settings may be lists or estimators, which each replicate copies, so those go by what they hold."""
    keys = table[key_columns(table) if names is None else names].astype(object)
    keys = keys.where(keys.notna(), None)
    for name in keys.columns.difference(KEYS, sort=False):
        objects = {id(value): value for value in keys[name] if not pd.api.types.is_scalar(value)}
        digests = {number: fingerprint(value) for number, value in objects.items()}
        if digests:
            keys[name] = pd.Series([digests.get(id(value), value) for value in keys[name]], keys.index, dtype=object)
    return list(keys.itertuples(index=False, name=None))


def with_steps(estimator: Any, fitted: Iterator[Any]) -> Any:
    """The same Pipeline around other steps."""
    if not isinstance(estimator, Pipeline):
        return next(fitted) if steps_of(estimator) else estimator
    result = copy.copy(estimator)
    result.steps = [(name, with_steps(step, fitted)) for name, step in estimator.steps]
    return result


def fingerprint(step: Any) -> Any:
    """Equal for unfitted steps that are alike. Where that cannot be told, it is unique."""
    for digest in (joblib.hash, cloudpickle.dumps):
        try:
            return digest(step)
        except Exception:
            continue
    return uuid.uuid4()
