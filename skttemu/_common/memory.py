"""Keeping a large study within memory: working in blocks, and giving back what is freed between its stages."""

import ctypes
import sys

# Below this many rows there is little to give back, and fetching it again costs time.
_WORTH_IT = 2_000_000
_BLOCK = 2**17  # rows whose working arrays stay near the processor


def blocks(n_rows: int) -> list[slice]:
    return [slice(first, first + _BLOCK) for first in range(0, n_rows, _BLOCK)]


def release_freed_memory(n_rows: int) -> None:
    """The GNU C library keeps what each thread has freed for that thread, where the next stage cannot use it."""
    if n_rows >= _WORTH_IT and sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
