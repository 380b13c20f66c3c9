"""The user's words for columns, levels and time, which every table and figure uses."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

from skttemu._estimator.description.analysis import describe
from skttemu.trial.strategies import Discontinue

UNITS_PER_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}
# A deadline is usually one to start.
_OF_STOPPING = {
    ("rule", "deadline"): "missed the deadline",
    ("rule name", "deadline"): "Meet the deadline",
    ("rule verb", "deadline"): "meeting it",
}


@dataclass(frozen=True)
class Wording:
    labels: dict[str, str] = field(default_factory=dict)
    time_unit: str | None = None

    def apply(self) -> AbstractContextManager[Any]:
        """Use these words from now on, or within a ``with`` statement."""
        restore = ExitStack()
        restore.callback(_current.reset, _current.set(self))
        return restore


_NONE = Wording()
_current: ContextVar[Wording] = ContextVar("skttemu_wording", default=_NONE)


def set_labels(labels: Mapping[Any, str] | None = None, *, time_unit: str | None = None) -> AbstractContextManager[Any]:
    """Give the words that plots, tables and reports use from now on.

    Parameters
    ----------
    labels : dict, optional
        The words for any column, arm, level, outcome or measure, by its name. A key such as ``("sex", 1)`` names a
        level of that column alone.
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
    words = {_key(name): str(text) for name, text in (labels or {}).items()}
    return Wording(words, time_unit).apply()


def _key(name: Any) -> str:
    """Keys are text, since a level of 1 comes back as "1" in a model's terms."""
    return str(tuple(map(str, name)) if isinstance(name, tuple) else name)


def wording_for(result: Any, units_per_year: float | None = None) -> Wording:
    """The current words. If they have no unit of time, it is the one that the fit or `units_per_year` implies."""
    wording = _current.get()
    analysis = describe(result).plain[0]
    if analysis.arms is not None and any(isinstance(each, Discontinue) for each in analysis.arms.strategies.values()):
        wording = replace(wording, labels={_key(name): text for name, text in _OF_STOPPING.items()} | wording.labels)
    # As columns these names have words of their own, which must not be given to an arm.
    arms = [] if analysis.arms is None else [name for name in analysis.arms.names if name in ("id", "start", "stop")]
    own = {_key(("arm", name)): wording.labels.get(name, name) for name in arms}
    wording = replace(wording, labels=own | wording.labels)
    if wording.time_unit is not None:
        return wording
    if analysis.cohort is not None:  # CohortBuilder counts in days
        return replace(wording, time_unit="days")
    implied = (unit for unit, count in UNITS_PER_YEAR.items() if abs(count / (units_per_year or 1e9) - 1) < 0.005)
    return replace(wording, time_unit=next(implied, None))


def label(name: Any, default: str | None = None) -> str:
    return _current.get().labels.get(_key(name), str(name) if default is None else default)


def level_label(column: Any, level: Any) -> str:
    return label((column, level), label(level))


def time_unit() -> str | None:
    return _current.get().time_unit


def units_per_year() -> float | None:
    return UNITS_PER_YEAR.get(standard_unit() or "")


def standard_unit() -> str | None:
    """Such as "days" for "Day"; None for a unit that is not known."""
    unit = f"{(time_unit() or '').lower().removesuffix('s')}s"
    return unit if unit in UNITS_PER_YEAR else None
