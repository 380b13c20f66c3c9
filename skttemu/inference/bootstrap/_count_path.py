"""The fast path, on which a replicate is a vector of counts."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from skttemu._common.memory import release_freed_memory
from skttemu._common.types import Array, Times
from skttemu._estimator.composition.steps import is_own, is_own_class, pipelines_in, steps_of
from skttemu._estimator.refitting import Weights, row_weights
from skttemu._estimator.resampling import ChoosesWhatIsDrawn, CountWeighted, Replicator, Resampling
from skttemu._table.per_member import read_by


def _takes_counts(step: Any) -> bool:
    """A user's subclass that changes how its parent works must itself say that it works from counts."""
    promise = "per_person" if getattr(step, "per_person", False) else "prepare_replicates"
    if not hasattr(step, promise):
        return False
    if promise in vars(step):
        return True
    classes = type(step).__mro__
    promisers = (kind for kind in classes if {promise, "_refit"} & set(vars(kind)) or is_own_class(kind))
    promiser = next(promisers, classes[0])
    methods = {name for name in dir(promiser) if callable(getattr(promiser, name, None)) and not _is_harmless(name)}
    subclasses = classes[: classes.index(promiser)]
    return not any(methods & set(vars(kind)) for kind in subclasses)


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
    for number, step in enumerate(steps[:-1], start=1):
        with read_by(steps[number:]):
            inputs.append(step.fit_transform(inputs[-1]))
        release_freed_memory(getattr(inputs[-1], "shape", [0])[0])
    steps[-1].fit(inputs[-1])
    return inputs


def count_path(
    fitted: Any, inputs: list[Any], people: pd.Index, times: Times, prepared: dict[int, Replicator | None]
) -> list[Replicator] | str:
    """The fast path, or the reason why there is none.

    `inputs` holds the first steps' inputs, and is used up. `prepared` keeps the replicators by the identity of
    their step, for pipelines that have steps in common.
    """
    steps = steps_of(fitted)
    replicators = list[Replicator]()
    for step in steps:
        if not _takes_counts(step):
            return f"{type(step).__name__} does not work from person counts"
    for step in steps:
        X = inputs.pop(0)
        if step is not steps[0] and isinstance(step, ChoosesWhatIsDrawn) and step._drawn_col(X) != step.id_col:
            return f"{type(step).__name__} groups rows by something other than the person"
        if isinstance(step, CountWeighted):
            if id(step) not in prepared or step is steps[-1]:
                prepared[id(step)] = _prepare(step, X, Resampling(people, times, bool(replicators)))
            replicator = prepared[id(step)]
            if replicator is None:
                return f"{type(step).__name__} does not work from person counts with these settings"
            replicators.append(replicator)
        elif replicators or step is steps[-1]:
            return f"{type(step).__name__} changes the rows after they are weighted"
        if step is not steps[-1] and not inputs:
            inputs.append(step.transform(X))
    return replicators


def _prepare(step: CountWeighted, X: Any, resampling: Resampling) -> Replicator | None:
    replicator = step.prepare_replicates(X, resampling)
    return replicator if replicator is None or is_own(replicator) else _UsersReplicator(replicator)


@dataclass
class _UsersReplicator:
    """It is promised a weight for each row, which this package's steps may hand on in a compact form."""

    replicator: Replicator

    def __call__(self, counts: Array, weights: Weights) -> Array:
        return self.replicator(counts, row_weights(weights))
