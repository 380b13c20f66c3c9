"""Compiled loops. They release the GIL, so replicates can share one copy of the data across threads."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and cache beside the source or else in the user's cache folder."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(**options)(function)


def sweep(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that makes no array. It counts no references, which in an inner loop cost more than the arithmetic."""
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A step of a sweep's inner loop."""
    return numba.njit(inline="always", error_model="numpy")(function)
