"""Named warnings and errors, and the channel through which warnings travel."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sklearn.exceptions import ConvergenceWarning as SklearnConvergenceWarning

from .messages import Notice


class SkttemuWarning(UserWarning):
    """Base class of every warning of this package."""


class SeparationWarning(SkttemuWarning):
    """A coefficient is infinite: some covariate pattern predicts the outcome perfectly."""


class ConvergenceWarning(SkttemuWarning, SklearnConvergenceWarning):
    """A fit stopped before it reached the maximum of its likelihood."""


class PositivityWarning(SkttemuWarning):
    """Positivity is nearly violated: too few people of some kind follow a strategy to stand in for the rest."""


class EmptyArmWarning(SkttemuWarning):
    """An arm has nobody left at risk before the horizon."""


class SparseDataWarning(SkttemuWarning):
    """An estimate rests on few people or events."""


class DataWarning(SkttemuWarning):
    """Some records were left out or changed; the message counts them."""


class BiasWarning(SkttemuWarning):
    """The table or the settings are valid, but are a known way to a biased estimate."""


class VarianceWarning(SkttemuWarning):
    """The standard errors do not suit the data, though the estimates do."""


class FailedFitWarning(SkttemuWarning):
    """Some replicates, settings or disorders failed or warned; the others are reported."""


class EmptyArmError(ValueError):
    """An arm has nobody at risk at all."""


class BootstrapError(RuntimeError):
    """Too many replicates failed for the intervals to mean anything."""


_LIBRARIES = ("skttemu", "sklearn", "joblib", "contextlib")
Raised = tuple[type[Warning], str]
_collector: ContextVar[list[Raised] | None] = ContextVar("skttemu_warnings", default=None)


def _caller_level() -> int:
    """How far up the stack from `warn` the user's own line is."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level = level + 1
    return level


def warn(message: str, category: type[Warning], *, remedy: str | None = None) -> None:
    """Issue a warning, or hand it to the innermost `collect_warnings`. With a `remedy`, it is a `Notice`."""
    if remedy is not None:
        message = Notice.of(message, remedy=remedy)
    collected = _collector.get()
    if collected is None:
        warnings.warn(str(message), category, stacklevel=_caller_level())
    else:
        collected.append((category, message))


@contextmanager
def collect_warnings(*, reissue: bool = False) -> Iterator[list[Raised]]:
    """Gather this package's warnings. Unlike `warnings.catch_warnings`, it is safe in threads."""
    collected: list[Raised] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)
    if reissue:
        for category, message in collected:
            warn(message, category)


def error_text(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
