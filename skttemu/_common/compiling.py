"""Compiled loops. They release the GIL, so replicates can share one copy of the data across threads."""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_WORTH_COMPILING = 500_000


def is_worth_compiling(n_rows: int) -> bool:
    """For a loop that NumPy or a more general kernel can do too. On few rows, compiling costs more than it saves."""
    return n_rows >= _WORTH_COMPILING


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use. The cache lies beside the source, else in the user's cache folder, else a temporary one."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba can write to none of its own places
        pass
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _private_temporary_folder()
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = usual


@cache
def _private_temporary_folder() -> str:
    """Empty if there is none. A cache is code, so nobody else may be able to write to it."""
    user = os.getuid() if hasattr(os, "getuid") else None
    try:
        folder = Path(tempfile.gettempdir()) / f"skttemu-kernels-{user}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return ""
    return str(folder) if user is None or (found.st_uid == user and not found.st_mode & 0o022) else ""


class _Announcer(event.Listener):
    """Says once why a first fit is slow. It is no warning, as nothing is wrong."""

    has_spoken = False

    def on_start(self, started: Any) -> None:
        is_ours = str(getattr(started.data["dispatcher"], "__module__", "")).startswith("skttemu.")
        if is_ours and not self.has_spoken and sys.stderr is not None:
            self.has_spoken = True
            print("skttemu is compiling its numerical routines. This takes some seconds, once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def sweep(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that makes no array. It counts no references, which in an inner loop cost more than the arithmetic."""
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A step of a sweep's inner loop."""
    return numba.njit(inline="always", error_model="numpy")(function)
