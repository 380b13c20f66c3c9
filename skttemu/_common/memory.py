"""Giving freed memory back to the system between the stages of a large study."""

import ctypes
import sys

# Below this many rows there is little to give back, and fetching it again costs time.
_WORTH_IT = 1_000_000


def release_freed_memory(n_rows: int) -> None:
    """The GNU C library keeps what each thread has freed for that thread, where the next stage cannot use it."""
    if n_rows >= _WORTH_IT and sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
