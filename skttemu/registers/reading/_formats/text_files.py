"""Delimited or aligned text as people save it.

Arrow parses a block of lines if it finds exactly one row on each. Otherwise the block is read line by line, so that
a stray quote cannot swallow the rows after it.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from skttemu._common.exceptions import DataWarning, collect_warnings, warn
from skttemu._common.threads import side_by_side

from .decoding import blocks_of_lines
from .layout import find_layout
from .lines import TOTAL, Delimited, is_decoration, stated_count
from .sources import Source

_BLOCK = 2**22
_SAMPLE_BYTES = 2**20
_SAMPLE_LINES = 500
_MOST_LINES_IN_A_CELL = 200


class TextFile:
    is_text = True

    def __init__(
        self, source: Source, wanted: set[str], encoding: str | None, sep: str | None, is_kept_whole: bool
    ) -> None:
        """If it `is_kept_whole`, each block lists its distinct values. Even a few rows would keep that whole list."""
        import pyarrow as pa

        self.cell_type = pa.dictionary(pa.int32(), pa.string()) if is_kept_whole else pa.string()
        self.dtype = pd.ArrowDtype(self.cell_type) if is_kept_whole else pd.StringDtype("pyarrow")
        self.source = source
        self.encoding = encoding
        self.labels: dict[Any, dict[Any, str]] = {}
        with collect_warnings():  # they come again when the rows are read
            sample = b"".join(islice(blocks_of_lines(source, encoding, _SAMPLE_BYTES), 1))
        layout = find_layout(sample.decode().split("\n")[:_SAMPLE_LINES], wanted, sep)
        if layout is None:
            raise ValueError(f"{source.name} is empty, or is not a text table. Check the export.")
        self.layout = layout
        self.names = layout.header
        self.points_usual = layout.sep != ";"
        self.stray_quotes: list[str] = []
        self.totals: list[str] = []
        self.stated_count: int | None = None

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        n_rows = 0
        for table in self._tables(positions):
            n_rows += len(table)
            yield table.to_pandas(types_mapper={self.cell_type: self.dtype}.get)
        self._report(n_rows)

    def _tables(self, positions: list[int]) -> Iterator[Any]:
        undecided: list[str] = []  # lines that may begin a cell which goes on in the next block
        for block, table in side_by_side(lambda block: (block, self._parse_at_once(block, positions)), self._blocks()):
            if table is None or undecided:
                rows, undecided = self._parse_by_line(undecided + block.decode().split("\n")[:-1], is_last=False)
                table = self._as_table(rows, positions)
            yield table
        yield self._as_table(self._parse_by_line(undecided, is_last=True)[0], positions)

    def _blocks(self) -> Iterator[bytes]:
        """Those of the lines under the header."""
        to_skip = self.layout.n_lines
        for block in blocks_of_lines(self.source, self.encoding, _BLOCK):
            if to_skip:
                *skipped, block = block.split(b"\n", to_skip)
                to_skip -= len(skipped)
            yield block

    def _parse_at_once(self, block: bytes, positions: list[int]) -> Any:
        """None unless each line is beyond doubt one row."""
        import pyarrow as pa
        from pyarrow import csv

        layout = self.layout
        has_quotes = b'"' in block
        if not isinstance(layout.splitter, Delimited) or not layout.sep.isascii() or (has_quotes and b'\\"' in block):
            return None
        # A rule or a footer may be as wide as a row, and lies at the top or the bottom.
        edges = block[:4096].split(b"\n")[:1] + block[-4096:].rsplit(b"\n", 8)[1:-1]
        if any(line and is_decoration(line.decode(errors="replace"), layout.sep) for line in edges):
            return None
        names = [str(j) for j in range(layout.width)]
        chosen = [names[j] for j in positions]
        try:
            table = csv.read_csv(
                pa.py_buffer(block),
                csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
                csv.ParseOptions(delimiter=layout.sep, quote_char='"' if has_quotes else False),
                csv.ConvertOptions(
                    include_columns=chosen, column_types=dict.fromkeys(chosen, self.cell_type), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        if has_quotes:
            last_line = block[:-1].rpartition(b"\n")[2].decode()
            if len(table) != block.count(b"\n") or layout.splitter.cells(last_line)[1]:
                return None
        return table

    def _parse_by_line(self, lines: list[str], is_last: bool) -> tuple[list[list[str]], list[str]]:
        """The rows, and the lines at the end that cannot be read without the next ones."""
        layout = self.layout
        rows: list[list[str]] = []
        at = 0
        while at < len(lines):
            line = lines[at]
            cells, is_open = layout.splitter.cells(line)
            n_lines = 1
            if is_open:
                if not is_last and len(lines) - at < _MOST_LINES_IN_A_CELL:
                    return rows, lines[at:]
                joined = self._over_lines(lines[at : at + _MOST_LINES_IN_A_CELL])
                if joined:
                    cells, n_lines = joined
                else:
                    self.stray_quotes.append(line)
            at += n_lines
            if is_decoration(line, layout.sep):
                self.stated_count = stated_count(line, layout.sep) or self.stated_count
            elif len(cells) >= layout.width and not any(cell.strip() for cell in cells[layout.width :]):
                rows.append(cells)
            elif TOTAL.match(line.strip(f' "{layout.sep}')) and len(cells) < layout.width:
                self.totals.append(line)
            else:
                raise ValueError(
                    f"{self.source.name}: the row {line[:80]!r} has {len(cells)} cells where the others have "
                    f"{layout.width}. Mend or remove it, quote values that hold {layout.sep!r}, or set sep=."
                )
        return rows, []

    def _over_lines(self, lines: list[str]) -> tuple[list[str], int] | None:
        """The row that a quoted line break spreads over several lines, and their number.

        None if the quote is a stray one: nothing closes it, or it would take in lines that are rows themselves.
        """
        splitter = self.layout.splitter
        width = self.layout.width
        is_row_alone = len(splitter.cells(lines[0])[0]) >= width
        for n_lines, line in enumerate(lines[1:], start=2):
            if is_row_alone and width > 1 and len(splitter.cells(line)[0]) == width:
                return None
            if '"' in line:
                cells, is_open = splitter.cells("\n".join(lines[:n_lines]))
                if not is_open:
                    return (cells, n_lines) if len(cells) == width else None
        return None

    def _report(self, n_rows: int) -> None:
        name = self.source.name
        if self.stray_quotes:
            warn(
                f"{name}: {len(self.stray_quotes)} rows open a quote that they do not close, which is read as text "
                f"(first: {self.stray_quotes[0][:80]!r}).",
                DataWarning,
            )
        if self.totals:
            warn(
                f"{name}: {len(self.totals)} rows of totals are left out (first: {self.totals[0][:80]!r}).", DataWarning
            )
        if self.stated_count not in (None, n_rows):
            warn(
                f"{name}: its footer counts {self.stated_count} rows, but it has {n_rows}. Check the export.",
                DataWarning,
            )

    def _as_table(self, rows: list[list[str]], positions: list[int]) -> Any:
        import pyarrow as pa

        return pa.table({str(j): pa.array([row[j] for row in rows], self.cell_type) for j in positions})
