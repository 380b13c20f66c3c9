"""Where a text table's header is, and what separates its cells."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .lines import Aligned, Delimited, Splitter, is_decoration

_SEPARATORS = ",;\t|"


def plain_name(name: Any) -> str:
    """A header without its case and spacing."""
    return re.sub(r"[\s_\-]+", "_", str(name).replace("\ufeff", "").strip().strip('"')).lower()


def _used(row: Sequence[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max((j + 1 for j, cell in enumerate(row) if cell.strip()), default=0)


def header_row(rows: Sequence[Sequence[str]], wanted: set[str]) -> tuple[int, int]:
    """Which of these rows it is, and how many of the `wanted` names it has."""
    named = [len(wanted & set(map(plain_name, row))) for row in rows]
    if max(named):
        return named.index(max(named)), max(named)
    # With no name to go by, the header is the first row as wide as the data, and nearly full.
    usual = Counter(_used(row) for row in reversed(rows)).most_common(1)[0][0]
    is_full = [_used(row) >= usual and sum(bool(cell.strip()) for cell in row) >= usual - 1 for row in rows]
    return (is_full.index(True) if any(is_full) else 0), 0


@dataclass
class Layout:
    sep: str
    splitter: Splitter
    header: list[str | None]  # None for R's row names
    n_lines: int  # up to the end of the header
    merit: tuple[Any, ...]

    @property
    def width(self) -> int:
        return len(self.header)


def find_layout(lines: list[str], wanted: set[str], sep: str | None) -> Layout | None:
    """The best reading of a file's first lines."""
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character; got {sep!r}. For aligned columns give ' ', or leave it out.")
    layouts = [layout for each in sep or _SEPARATORS if (layout := _delimited(lines, each, wanted))]
    best = max(layouts, key=lambda layout: layout.merit, default=None)
    if best is None or (sep != " " and (sep is not None or _used([name or "" for name in best.header]) > 1)):
        return best
    # Spaces come last, since names and values hold them too.
    spaced = [layout for layout in (_delimited(lines, " ", wanted), _aligned(lines, wanted)) if layout]
    sound = [layout for layout in spaced if layout.merit[2] > 0.5 and layout.merit[0] >= best.merit[0]]
    return max(sound, key=lambda layout: layout.merit[:3], default=best)


def _numbered(lines: list[str], sep: str) -> list[tuple[int, str]]:
    return [
        (k, line) for k, line in enumerate(lines) if not is_decoration(line, sep) and not re.fullmatch("sep=.?", line)
    ]


def _delimited(lines: list[str], sep: str, wanted: set[str]) -> Layout | None:
    splitter = Delimited(sep)
    numbered = _numbered(lines, sep)
    if not numbered:
        return None
    rows = [splitter.cells(line)[0] for _, line in numbered]
    first, n_named = header_row(rows, wanted)
    if not n_named and first == 1 and _has_row_names(rows, [line for _, line in numbered], sep):
        first = 0
    names = rows[first]
    data = rows[first + 1 :]
    if sep == " " and "" in names:
        return None
    header: list[str | None]
    if _has_row_names(rows[first:], [line for _, line in numbered[first:]], sep):
        header = [None, *names]
    else:
        # Spreadsheets add empty cells to the ends of some lines and not of others.
        width = Counter(map(len, data)).most_common(1)[0][0] if data else len(names)
        if width < _used(names) or any(_used(row) > len(names) for row in data):
            width = len(names)
        header = [*names[:width], *[None] * (width - len(names))]
    fitting = sum(len(row) == len(header) for row in data) / len(data) if data else 1.0
    return Layout(sep, splitter, header, numbered[first][0] + 1, (n_named, _used(names) > 1, fitting, len(header)))


def _has_row_names(rows: list[list[str]], lines: list[str], sep: str) -> bool:
    """R's write.table begins each row with a name that the header has no cell for.

    A decimal comma adds a cell too, so there must be other signs of R.
    """
    header, *data = rows
    if not data or any(len(row) != len(header) + 1 for row in data) or len({row[0] for row in data}) < len(data):
        return False
    if not any(row[-1].strip() for row in data):
        return False
    counts_rows = [row[0] for row in data] == [str(k + 1) for k in range(len(data))]
    return all(line.startswith('"') for line in lines) or (sep in "\t " and counts_rows)


def _aligned(lines: list[str], wanted: set[str]) -> Layout | None:
    numbered = _numbered(lines, " ")
    if not numbered:
        return None
    first, _ = header_row([line.split() for _, line in numbered], wanted)
    splitter = Aligned.of([line for _, line in numbered[first:]])
    header, *data = (splitter.cells(line)[0] for _, line in numbered[first:])
    fitting = sum(len(row) == len(header) for row in data) / len(data) if data else 1.0
    merit = len(wanted & set(map(plain_name, header))), len(header) > 1, fitting
    return Layout(" ", splitter, [name or None for name in header], numbered[first][0] + 1, merit)
