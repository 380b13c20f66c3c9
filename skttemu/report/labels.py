"""The user's words for columns, levels and time, which every table and figure uses."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class _Wording:
    labels: dict[str, str] = field(default_factory=dict)
    time_unit: str | None = None


_NONE = _Wording()
_current: ContextVar[_Wording] = ContextVar("skttemu_wording", default=_NONE)


def set_labels(labels: Mapping[Any, str] | None = None, *, time_unit: str | None = None) -> AbstractContextManager[Any]:
    """Give the words that plots, :func:`baseline_table` and :func:`results_table` use from now on.

    Parameters
    ----------
    labels : dict, optional
        The words for any column, arm, level, outcome or measure, by its name.
    time_unit : str, optional
        The unit of the table's times, such as ``"days"``. In days, weeks or months, person-time is given in years.

    Returns
    -------
    context manager
        In a ``with`` statement, the earlier words come back afterwards.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import baseline_table, set_labels
    >>> with set_labels({"age": "Age, years"}):
    ...     baseline_table(pd.DataFrame({"age": [30, 40]}), by=None).index[1]
    'Age, years, mean (SD)'
    """
    words = {str(name): str(text) for name, text in (labels or {}).items()}
    restore = ExitStack()
    restore.callback(_current.reset, _current.set(_Wording(words, time_unit)))
    return restore


def label(name: Any, default: str | None = None) -> str:
    return _current.get().labels.get(str(name), str(name) if default is None else default)


def measure_label(measure: str) -> str:
    return label(measure, measure.replace("_", " ").capitalize().replace("Rmst", "Restricted mean"))


def time_unit() -> str | None:
    return _current.get().time_unit


def time_label() -> str:
    return "Time" if time_unit() is None else f"Time, {time_unit()}"
