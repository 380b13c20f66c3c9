"""Sizes beyond any study, which a mistyped argument would otherwise turn into a hang or a MemoryError."""

import os

from .types import Array

MOST_PIECES = 50_000  # periods or bands in one person's follow-up; 130 years hold 47,500 days
MOST_ROWS = 2**31 - 1
MOST_COLUMNS = 2_500  # of one model
MOST_PEOPLE_AS_LEVELS = 500
MOST_CURVE_POINTS = 10_000  # arms times periods of a risk curve
MOST_YEARS = 150  # of one person's follow-up
_LEAST_BYTES_PER_ROW = 64


def _memory() -> float:
    """The bytes that this process could ever have."""
    try:
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        return min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), limit if limit > 0 else float("inf"))
    except (ImportError, OSError, ValueError):
        return float("inf")


def check_pieces(setting: str, n_pieces: float) -> None:
    """`setting` is an argument as the user would write it, such as "length=0.001"."""
    if n_pieces > MOST_PIECES:
        raise ValueError(
            f"{setting} cuts follow-up into {n_pieces:,.0f} pieces, and the limit is {MOST_PIECES:,}. "
            "Check that it, and the table's times, are in one unit and typed rightly."
        )


def check_rows(setting: str, n_pieces: Array) -> None:
    """`n_pieces` says how many rows each of the table's would become."""
    check_pieces(setting, float(n_pieces.max(initial=0)))
    total = float(n_pieces.sum(dtype=float))
    if total > MOST_ROWS or total * _LEAST_BYTES_PER_ROW > _memory():
        limit = f"the limit is {MOST_ROWS:,}" if total > MOST_ROWS else "they would not fit in this machine's memory"
        raise ValueError(f"{setting} would make {total:,.0f} rows, and {limit}. Check it, or set a horizon.")


def check_matrix(n_rows: int, n_columns: int) -> None:
    if 8.0 * n_rows * n_columns > _memory():
        raise ValueError(
            f"The formula makes {n_columns:,} columns for {n_rows:,} rows, which would not fit in this machine's "
            "memory. Merge categories, or use strata."
        )
