"""Threads within one fit or one file. There are none unless the user has asked for several jobs."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from joblib import cpu_count

from .exceptions import Raised, collect_warnings, warn

# Below this many rows, starting threads costs more than it saves.
MANY_ROWS = 200_000
_n_threads: ContextVar[int] = ContextVar("skttemu_threads", default=1)


@contextmanager
def using_cores(n_jobs: int | None) -> Iterator[None]:
    """`n_jobs` counts as in joblib."""
    wanted = 1 if not isinstance(n_jobs, int) else n_jobs if n_jobs > 0 else cpu_count() + 1 + n_jobs
    token = _n_threads.set(max(min(wanted, cpu_count()), 1) if wanted > 1 else 1)
    try:
        yield
    finally:
        _n_threads.reset(token)


def n_threads() -> int:
    return _n_threads.get()


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any], n_rows: int = MANY_ROWS) -> Iterator[Any]:
    """As `map`, in its results, warnings and first error. It looks only a few items ahead."""
    if n_threads() == 1 or n_rows < MANY_ROWS:
        yield from map(function, items)
        return

    def call(item: Any) -> tuple[Any, Exception | None, list[Raised]]:
        with collect_warnings() as raised:
            try:
                return function(item), None, raised
            except Exception as error:  # raised again after the warnings, which may explain it
                return None, error, raised

    def finish(future: Future[Any]) -> Any:
        result, error, raised = future.result()
        for category, message in raised:
            warn(message, category)
        if error is not None:
            raise error
        return result

    with ThreadPoolExecutor(n_threads()) as pool:
        running: deque[Future[Any]] = deque()
        for item in items:
            running.append(pool.submit(call, item))
            if len(running) > n_threads():
                yield finish(running.popleft())
        while running:
            yield finish(running.popleft())
