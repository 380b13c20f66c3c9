"""Delimited text as people save it: any common encoding and separator, with titles and empty rows."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from skttemu._common.exceptions import DataWarning, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACK: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SAMPLE_LINES = 500
_BLOCK = 2**24
END_OF_FILE = "\x1a"


def plain_name(name: Any) -> str:
    """A header without its case and spacing."""
    return re.sub(r"[\s_\-]+", "_", str(name).replace("\ufeff", "").strip().strip('"')).lower()


def _open(path: Path) -> Any:
    return _UNPACK.get(path.suffix.lower(), open)(path, "rb")


def _encoding(path: Path, given: str | None) -> str:
    with _open(path) as file:
        block = file.read(_BLOCK)
        if block.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError(f"{path.name} is a spreadsheet or a zip archive. Save or unpack it as CSV.")
        if marked := next((name for mark, name in _MARKS.items() if block.startswith(mark)), given):
            return marked
        if block[:1000].count(0) > len(block[:1000]) / 4:
            return "utf-16-le" if block[1:1000:2].count(0) > block[:1000:2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while decoder.decode(block, final=not block) or block:
                block = file.read(_BLOCK)
        except UnicodeDecodeError as error:
            near = error.object[max(error.start - 12, 0) : error.start + 12].decode("cp1252", "replace")
            text = error.object.decode("utf-8", "replace")
            if len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd"):
                raise ValueError(
                    f"{path.name} is mostly UTF-8, but not at {near!r}. Mend that text, or set encoding=."
                ) from None
            warn(
                f"{path.name} is not UTF-8 and is read as Windows-1252, which gives {near!r}. If that looks "
                "wrong, set encoding=; encoding='cp1252' confirms it.",
                DataWarning,
            )
            return "cp1252"
    return "utf-8"


def _used(row: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max((j + 1 for j, cell in enumerate(row) if cell.strip()), default=0)


@dataclass
class _Layout:
    sep: str
    header: list[str]
    lines: int  # up to the end of the header
    width: int
    merit: tuple[Any, ...]


def _layout(lines: list[str], sep: str, wanted: set[str]) -> _Layout | None:
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=sep != " ")
    try:
        rows = [(row, reader.line_num) for row in reader if _used(row) and not re.fullmatch("sep=.?", sep.join(row))]
    except csv.Error:
        return None
    if not rows:
        return None
    named = [len(wanted & set(map(plain_name, row))) for row, _ in rows]
    first = named.index(max(named))
    if not max(named):
        # With no name to go by, the header is the first row as wide as the data, and nearly full.
        used = Counter(_used(row) for row, _ in reversed(rows)).most_common(1)[0][0]
        full = [_used(row) >= used and sum(bool(cell.strip()) for cell in row) >= used - 1 for row, _ in rows]
        first = full.index(True) if any(full) else 0
    (header, end) = rows[first]
    data = [row for row, _ in rows[first + 1 :]]
    width = Counter(map(len, data)).most_common(1)[0][0] if data else len(header)
    if width < _used(header) or any(_used(row) > len(header) for row in data):
        width = len(header)
    fitting = sum(len(row) == width for row in data) / max(len(data), 1)
    return _Layout(sep, header[:width], end, width, (max(named), _used(header) > 1, fitting, width))


class _AsUtf8(io.RawIOBase):
    def __init__(self, text: io.TextIOWrapper) -> None:
        self.text = text

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self.text.read(size // 4 if size > 0 else -1).encode()


class TextFile:
    def __init__(self, path: Path, wanted: set[str], encoding: str | None, sep: str | None) -> None:
        self.path = path
        self.encoding = _encoding(path, encoding)
        with self._text() as text:
            lines = self._decoding(lambda: list(islice(text, _SAMPLE_LINES)))
        layouts = [layout for each in ([sep] if sep else ",;\t|") if (layout := _layout(lines, each, wanted))]
        if not layouts:
            raise ValueError(f"{path.name} is empty, or is not a text table. Check the export.")
        self.layout = max(layouts, key=lambda layout: layout.merit)
        self.names = self.layout.header

    def _text(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(_open(self.path), self.encoding)

    def _decoding(self, read: Any) -> Any:
        try:
            return read()
        except UnicodeError as error:
            raise ValueError(f"{self.path.name} is not in the encoding {self.encoding}. Set encoding=.") from error

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        import pyarrow as pa
        from pyarrow import csv as arrow

        layout = self.layout
        chosen = [str(j) for j in positions]
        ragged = list[Any]()

        def on_ragged(row: Any) -> str:
            if not row.text.strip(f' \t"{END_OF_FILE}{layout.sep}'):
                return "skip"
            ragged.append(row)
            return "error"

        options = (
            arrow.ReadOptions(column_names=[str(j) for j in range(layout.width)], block_size=_BLOCK, use_threads=False),
            arrow.ParseOptions(delimiter=layout.sep, newlines_in_values=True, invalid_row_handler=on_ragged),
            arrow.ConvertOptions(include_columns=chosen, column_types=dict.fromkeys(chosen, pa.string())),
        )
        with self._text() as text:
            list(islice(text, layout.lines))
            try:
                batches = self._decoding(lambda: arrow.open_csv(_AsUtf8(text), *options))
                while (batch := self._decoding(lambda: next(iter(batches), None))) is not None:
                    yield batch.to_pandas(types_mapper={pa.string(): pd.StringDtype("pyarrow")}.get)
            except pa.ArrowInvalid as error:
                if ragged:
                    raise ValueError(
                        f"{self.path.name}: the row {ragged[0].text[:80]!r} has {ragged[0].actual_columns} cells where "
                        f"the others have {layout.width}. Mend or remove it, quote values that hold {layout.sep!r}, "
                        "or set sep=."
                    ) from None
                if "Empty CSV" not in str(error):
                    raise ValueError(f"{self.path.name} cannot be read as a table: {error}") from error
