"""Run numbered tasks over one large job through joblib, sending the job to each worker once."""

import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits
from tqdm import TqdmWarning

from skttemu._common.types import Array

# In a notebook without widgets, tqdm warns and then falls back on a bar of text, which serves as well.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm

# Jobs that have reached this process, by token.
_arrived: dict[str, Any] = {}
_loading = threading.Lock()


@dataclass
class _JobTicket:
    """What travels with each task: a token, and a way to get the job if it has not arrived."""

    token: str
    pickled: Array | None = None  # as an array, which joblib writes once to its own temporary folder
    job: Any = None

    def fetch(self) -> Any:
        if self.job is not None:
            return self.job
        with _loading:
            if self.token not in _arrived and self.pickled is not None:
                _arrived.clear()  # a reused worker process keeps only its latest job
                _arrived[self.token] = pickle.loads(self.pickled.data)
            return _arrived[self.token]


def _receive(token: str, payload: bytes | None) -> None:
    if payload is None:
        _arrived.pop(token, None)
    else:
        _arrived[token] = pickle.loads(payload)


@contextmanager
def _on_dask(client: Any, token: str, job: Any) -> Iterator[_JobTicket]:
    from distributed import WorkerPlugin

    # Unlike scattered data, a plugin also reaches workers that join or restart later.
    class Delivery(WorkerPlugin):
        def __init__(self, payload: bytes) -> None:
            self.payload = payload

        def setup(self, worker: Any) -> None:
            _receive(token, self.payload)
            self.payload = b""

        def teardown(self, worker: Any) -> None:
            _receive(token, None)

    client.register_plugin(Delivery(cloudpickle.dumps(job)), name=token)
    try:
        yield _JobTicket(token)
    finally:
        client.unregister_worker_plugin(token)


@contextmanager
def _shipped(job: Any, backend: Any, n_jobs: int | None) -> Iterator[_JobTicket]:
    token = f"skttemu-{uuid.uuid4().hex}"
    kind = type(backend).__name__
    if kind == "DaskDistributedBackend" and n_jobs != 1:
        with _on_dask(backend.client, token, job) as ticket:
            yield ticket
    elif kind in ("LokyBackend", "MultiprocessingBackend") and backend.effective_n_jobs(n_jobs) != 1:
        yield _JobTicket(token, np.frombuffer(cloudpickle.dumps(job, protocol=pickle.HIGHEST_PROTOCOL), np.uint8))
    else:
        yield _JobTicket(token, job=job)


def _run(ticket: _JobTicket, task: Any, config: dict[str, Any]) -> tuple[Any, Any]:
    with config_context(**config):
        return task, ticket.fetch()(task)


def progress_bar(total: int, task_name: str, progress: bool | None) -> Any:
    """`progress=None` shows it on a terminal or in a notebook."""
    return tqdm(total=total, unit=task_name, disable=None if progress is None else not progress, leave=False)


def run_tasks(
    job: Callable[[Any], Any],
    tasks: Sequence[Any],
    *,
    n_jobs: int | None,
    threads: bool,
    progress: bool | None,
    task_name: str,
    size: Callable[[Any], int] = lambda task: 1,
) -> Iterator[tuple[Any, Any]]:
    """Yield each task with `job(task)`, as they finish.

    `threads` says that the job releases the GIL; a back end that the user has configured wins over it. `size` tells
    the progress bar how many of `task_name` a task holds.
    """
    prefer = "threads" if threads else None
    backend, configured = get_active_backend(prefer=prefer)
    if n_jobs is None:
        n_jobs = backend.default_n_jobs if configured is None else configured
    streams = backend.supports_return_generator
    parallel = Parallel(n_jobs, prefer=prefer, return_as="generator_unordered" if streams else "list")
    bar = progress_bar(sum(map(size, tasks)), task_name, progress)
    # Threaded BLAS would fight the workers for cores.
    with bar, threadpool_limits(1, user_api="blas"), _shipped(job, backend, n_jobs) as ticket:
        for result in parallel(delayed(_run)(ticket, task, get_config()) for task in tasks):
            bar.update(size(result[0]))
            yield result
