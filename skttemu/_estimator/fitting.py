"""What every fit has in common: it is all or nothing, and it ends with a record of what was done."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from sklearn.base import clone

from skttemu._common.exceptions import Raised, collect_warnings, warn

from .description.facts import Facts


@dataclass(frozen=True)
class Step:
    name: str
    is_known: bool = False  # if not, it is another library's or the user's, and nothing is claimed of it
    kind: type | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: list[Raised] = field(default_factory=list)
    facts: tuple[Facts, ...] = ()


def step_of(estimator: Any) -> Step:
    return getattr(estimator, "_step", None) or Step(type(estimator).__name__)


def settings_of(estimator: Any) -> dict[str, Any]:
    """Its parameters, with copies of the user's learners, which they may go on to change."""
    given = estimator.get_params(deep=False)
    return {name: private_copy(value) for name, value in given.items()}


def private_copy(value: Any) -> Any:
    return clone(value, safe=False) if hasattr(value, "get_params") and not isinstance(value, type) else value


def record(estimator: Any, facts: tuple[Facts, ...], warnings: list[Raised]) -> None:
    """Mark the estimator as fitted, with these facts."""
    kind = type(estimator)
    estimator._step = Step(kind.__name__, True, kind, settings_of(estimator), warnings, facts)


def is_recorded(estimator: Any) -> bool:
    return hasattr(estimator, "_step")


@contextmanager
def all_or_nothing(estimator: Any) -> Iterator[list[Raised]]:
    """A fit that fails, or is interrupted, leaves the estimator unfitted. It yields the fit's warnings."""
    _forget(estimator)
    raised: list[Raised] = []
    try:
        with collect_warnings() as raised:
            yield raised
    except BaseException:
        _forget(estimator)
        raise
    finally:  # the warnings of a fit that failed may say why
        _reissue(estimator, raised)


def _reissue(estimator: Any, raised: list[Raised]) -> None:
    try:
        for kind, message in raised:
            warn(message, kind)
    except Warning:  # the user has made it an error
        _forget(estimator)
        raise


def _forget(estimator: Any) -> None:
    parameters = estimator.get_params(deep=False)
    for name in list(vars(estimator)):
        if name == "_step" or (name.endswith("_") and not name.startswith("_") and name not in parameters):
            delattr(estimator, name)
