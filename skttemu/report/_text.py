"""Parameters as text."""

import dataclasses
import datetime
import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import plain
from skttemu._estimator.composition.steps import fingerprint, is_own
from skttemu._estimator.description.facts import Grid
from skttemu._estimator.results.summary import KEYS, VALUES
from skttemu.registers.codes import CodeList


def short_names(names: Sequence[str]) -> dict[str, str]:
    """Each parameter without its steps' prefixes, unless that would make two columns alike."""
    last = [name.split("__")[-1] for name in names]
    taken = [*last, *KEYS, *VALUES, "outcome"]
    return {name: short if taken.count(short) == 1 else name for name, short in zip(names, last, strict=True)}


def setting_texts(grid: Grid) -> pd.DataFrame:
    """A row for each setting of a grid, and a column of text for each parameter."""
    names = short_names(list(grid.settings.columns))
    texts = {short: value_texts(grid.settings[name], foreign=name in grid.foreign) for name, short in names.items()}
    return pd.DataFrame(texts, grid.settings.index)


def changed_parameters(thing: Any) -> dict[str, Any]:
    """The arguments that differ from their defaults."""
    if not dataclasses.is_dataclass(thing):
        return changed_settings(type(thing), thing.get_params(deep=False))
    names = [field.name for field in dataclasses.fields(thing) if field.init]
    return changed_settings(type(thing), {name: getattr(thing, name) for name in names})


def changed_settings(kind: type, given: Mapping[str, Any]) -> dict[str, Any]:
    defaults = inspect.signature(kind).parameters
    return {
        name: value
        for name, value in given.items()
        if name not in defaults or value_text(value) != value_text(defaults[name].default)
    }


def value_texts(values: Any, *, foreign: bool = False) -> list[str]:
    """The text of each value, numbered where different values would read alike."""
    texts = [value_text(value, foreign=foreign) for value in values]
    keys = [text if np.isscalar(v) or v is None else fingerprint(v) for text, v in zip(texts, values, strict=True)]
    alike: dict[str, list[Any]] = {}
    for text, key in dict.fromkeys(zip(texts, keys, strict=True)):
        alike.setdefault(text, []).append(key)
    return [t if len(alike[t]) == 1 else f"{t} ({alike[t].index(key) + 1})" for t, key in zip(texts, keys, strict=True)]


def value_text(value: Any, *, foreign: bool = False) -> str:
    """A parameter's value.

    Tables, functions and unknown objects may hold data, so only their name is given. So may any collection in a
    `foreign` parameter, one of another library's.
    """
    value = plain(value)
    if isinstance(value, float):
        return f"{value:g}"
    if value is None or isinstance(value, (str, int, datetime.date, CodeList)):
        return str(value)
    if foreign and isinstance(value, Collection):
        return f"a {type(value).__name__}"
    if isinstance(value, Mapping):
        return "{" + "; ".join(f"{value_text(key)}: {value_text(each)}" for key, each in value.items()) + "}"
    if isinstance(value, (list, tuple, range)) or (
        isinstance(value, np.ndarray) and value.ndim == 1 and len(value) < 20
    ):
        return "[" + ", ".join(map(value_text, value)) + "]"
    if isinstance(value, (set, frozenset)):
        return value_text(sorted(map(value_text, value)))
    if not isinstance(value, type) and (dataclasses.is_dataclass(value) or hasattr(value, "get_params")):
        arguments = [
            f"{name}={value_text(each, foreign=not is_own(value))}" for name, each in changed_parameters(value).items()
        ]
        return f"{type(value).__name__.lstrip('_')}({', '.join(arguments)})"
    kind = type(value).__name__
    return getattr(value, "__name__", kind) if callable(value) else kind
