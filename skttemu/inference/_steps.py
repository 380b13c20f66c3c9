"""Looking inside an estimator that may be a Pipeline."""

import inspect
from collections.abc import Iterator
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._core.base import Estimator
from .._core.types import Array, Times


def is_own(thing: Any) -> bool:
    return type(thing).__module__.startswith("skttemu.")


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


def replicate_of(template: Any, fitted: Any, origin: Array) -> Any:
    """An unfitted copy whose steps keep the knots, levels and order of the full data."""
    copy = fresh_copy(template)
    for pipeline in pipelines_in(copy):
        pipeline.set_params(memory=None, verbose=False)
    for step, full in zip(steps_of(copy), steps_of(fitted), strict=True):
        if isinstance(step, Estimator):
            step._inherit(full, origin)
    return copy
