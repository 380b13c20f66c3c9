"""Other libraries' steps that look people up by id, in replicates whose ids are renumbered."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.runs import expand
from skttemu._common.types import Array
from skttemu._estimator.base import Estimator
from skttemu._estimator.composition.steps import fit_transform, steps_of
from skttemu._table.frames import take_rows

_CHANCE_ROWS = 20


def steps_that_use_ids(fitted: Any, X: pd.DataFrame, id_cols: list[str]) -> set[int]:
    """The positions of the steps whose result changes when people swap ids, as that of a join does."""
    steps = steps_of(fitted)[:-1]
    foreign = [number for number, step in enumerate(steps) if not isinstance(step, Estimator)]
    found = set()
    for number, step in enumerate(steps[: max(foreign, default=-1) + 1]):
        result = step.transform(copy.deepcopy(X) if number in foreign else X)  # it may write to its input
        names = [name for name in dict.fromkeys([*id_cols, "id"]) if name in getattr(X, "columns", ())]
        if number in foreign and names and isinstance(X, pd.DataFrame) and _minds_ids(step, X, result, names):
            found.add(number)
        X = result
    return found


def _minds_ids(step: Any, X: pd.DataFrame, result: Any, names: list[str]) -> bool:
    if not isinstance(result, pd.DataFrame) or not set(names) <= set(result.columns):
        return False
    labels = {name: pd.Index(X[name].unique(), tupleize_cols=False)[::-1] for name in names}

    def renumbered(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{name: known.get_indexer(rows[name].to_numpy()) for name, known in labels.items()})

    try:
        ours = renumbered(result)
        theirs = step.transform(renumbered(X))
        if not result.equals(step.transform(copy.deepcopy(X))):  # it draws at random
            return _is_unlike(ours, theirs)
        ours, theirs = (rows.sort_values(names, kind="stable", ignore_index=True) for rows in (ours, theirs))
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=1e-9, atol=0)
    except Exception:  # whatever the step raises, it cannot work with other ids
        return True
    return False


def _is_unlike(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether two random draws differ far beyond chance in their known values, as after a join that failed."""
    counts = first.count().to_numpy(), second.count().to_numpy()
    return bool((np.abs(counts[0] - counts[1]) > 0.5 * np.maximum(*counts) + _CHANCE_ROWS).any())


def fit_with_original_ids(estimator: Any, X: pd.DataFrame, chosen: set[int], labels: Mapping[str, Array]) -> None:
    """Fit step by step. `labels` gives, for each renumbered column from the finest on, the id behind each number."""
    *steps, final = steps_of(estimator)
    for number, step in enumerate(steps):
        X = _with_original_ids(step, X, labels) if number in chosen else fit_transform(step, X, None)
    final.fit(X)


def _with_original_ids(step: Any, X: pd.DataFrame, labels: Mapping[str, Array]) -> pd.DataFrame:
    """The step learns from all the drawn rows, and transforms one copy of each person under their own id."""
    # Our own steps call the finest column "id".
    finest, *others = labels
    own = finest if finest in X.columns else "id"
    labels = {own: labels[finest]} | {name: labels[name] for name in others if name in X.columns}
    original = X.assign(**{name: ids[X[name].to_numpy()] for name, ids in labels.items()})
    copies = X[list(labels)].drop_duplicates(own)
    source, people = pd.factorize(labels[own][copies[own].to_numpy()])
    is_first_copy = X[own].isin(copies[own].to_numpy()[np.unique(source, return_index=True)[1]]).to_numpy()
    result = step.fit(original).transform(original[is_first_copy].reset_index(drop=True))

    person = pd.Index(people, tupleize_cols=False).get_indexer(result[own].to_numpy())
    sizes = np.bincount(person, minlength=len(people))
    number, position = expand(sizes[source])
    result = take_rows(result, np.argsort(person, kind="stable")[(np.cumsum(sizes) - sizes)[source][number] + position])
    return result.assign(**{name: copies[name].to_numpy()[number] for name in labels})
