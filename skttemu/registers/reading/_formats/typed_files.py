"""Parquet, SAS, Stata and SPSS files, spreadsheets, and frames in memory, a chunk at a time."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_choice, listing
from skttemu._table.dates import as_dates
from skttemu._table.frames import as_frame

from .layout import header_row

ROWS_AT_ONCE = 1_000_000
_SAMPLE_ROWS = 500
_DAY = 86_400
_SAS_ORIGIN = -3653  # 1960, in days from 1970
# By display format: the units in a day, and the day from which they count.
_SAS = [
    (r"DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|MDYAMPM|NLDATM", _DAY, _SAS_ORIGIN),
    (r"(E|B|IS)8601(D[TNZX]|LX)|[A-Z]{3}DFDT", _DAY, _SAS_ORIGIN),
    (r"DATE|YYMM|DDMMYY|MMDDYY|MMYY|WEEKDAT|WORDDAT|NLDATE|MONYY|YYMON|JULIAN|MINGUO|NENGO", 1, _SAS_ORIGIN),
    (r"(E|B|IS)8601DA|[A-Z]{3}DF(D[DE]|WDX|WKX|MY)", 1, _SAS_ORIGIN),
]
_DATE_FORMATS = {
    "sas7bdat": _SAS,
    "xport": _SAS,
    "dta": [(r"%-?t?d", 1, _SAS_ORIGIN), (r"%-?t[cC]", 1000 * _DAY, _SAS_ORIGIN)],
    "sav": [(r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR", _DAY, -141_428)],
}
_ZERO_PADDED = re.compile(r"(?:Z|N|%0)(\d+)(?:\.0?[fg]?)?")
_LAST_DAY = 2_932_896  # 9999-12-31


class TableFile(Protocol):
    """What the reader needs of any format."""

    names: list[Any]  # None for a column that is no part of the data
    labels: dict[Any, dict[Any, str]]  # by column, what its values stand for
    is_text: bool
    points_usual: bool  # whether a point is more likely a decimal mark than a thousands one

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        """These columns, as they are stored."""


class TypedFile:
    is_text = False
    points_usual = True

    def __init__(self) -> None:
        self.labels: dict[Any, dict[Any, str]] = {}


def from_arrow(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    text = dict.fromkeys([pa.string(), pa.large_string()], pd.StringDtype("pyarrow"))
    return table.to_pandas(date_as_object=False, integer_object_nulls=True, ignore_metadata=True, types_mapper=text.get)


class InMemory(TypedFile):
    def __init__(self, frame: Any) -> None:
        super().__init__()
        self.frame = frame
        self.names = frame.collect_schema().names() if hasattr(frame, "collect_schema") else list(as_frame(frame))

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        if hasattr(self.frame, "collect_schema"):
            yield from_arrow(self.frame.lazy().select([self.names[j] for j in positions]).collect().to_arrow())
        else:
            yield as_frame(self.frame).iloc[:, positions]


class ParquetFile(TypedFile):
    def __init__(self, path: Path, name: str) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        super().__init__()
        try:
            # In nanoseconds, the old timestamps of Spark and Hive would wrap around after the year 2262.
            self.file = parquet.ParquetFile(path, coerce_int96_timestamp_unit="ms", pre_buffer=False, buffer_size=2**20)
        except pa.ArrowInvalid as error:
            raise ValueError(f"{name} cannot be read as Parquet: {error}") from error
        self.names = [None if name.startswith("__index_level_") else name for name in self.file.schema_arrow.names]

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        names = [self.names[j] for j in positions]
        with self.file:
            for batch in self.file.iter_batches(ROWS_AT_ONCE, columns=names, use_threads=False):
                yield from_arrow(batch.select(names))


class StatisticalFile(TypedFile):
    def __init__(self, path: Path, name: str, kind: str, encoding: str | None) -> None:
        super().__init__()
        self.path = path
        self.name = name
        self.kind = kind
        self.encoding = encoding
        # SAS keeps value labels in a catalogue beside the data.
        catalogues = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
        catalogue = next((file for file in catalogues if kind == "sas7bdat" and file.exists()), None)
        meta = self._read(metadataonly=True, **({} if catalogue is None else {"catalog_file": str(catalogue)}))[1]
        self.names = meta.column_names
        self.formats = meta.original_variable_types
        self.storage = meta.readstat_variable_types
        self.labels = meta.variable_value_labels

    def _read(self, **options: Any) -> Any:
        import pyreadstat

        try:
            return getattr(pyreadstat, f"read_{self.kind}")(str(self.path), encoding=self.encoding, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            is_about_text = isinstance(error, UnicodeError) or re.search("encod|convert|byte seq", str(error), re.I)
            remedy = "Set encoding=." if is_about_text else "It is damaged, or is not of the format that its name says."
            raise ValueError(f"{self.name} cannot be read: {error}. {remedy}") from error

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        names = [self.names[j] for j in positions]
        for offset in itertools.count(0, ROWS_AT_ONCE):
            # pyreadstat knows only some date formats, and makes an object of each date.
            chunk = self._read(
                usecols=names, row_offset=offset, row_limit=ROWS_AT_ONCE, disable_datetime_conversion=True
            )[0]
            if len(chunk):
                yield pd.DataFrame({name: self._as_shown(name, chunk[name]) for name in names})
            if len(chunk) < ROWS_AT_ONCE:
                return

    def _as_shown(self, name: str, values: pd.Series) -> Any:
        shown = self.formats.get(name) or ""
        if self.storage[name] == "string":
            return values
        numbers = values.astype(float)
        for pattern, per_day, origin in _DATE_FORMATS[self.kind]:
            if re.match(pattern, shown):
                day = numbers.to_numpy() // per_day + origin
                if (np.abs(day) > _LAST_DAY + 1).any():
                    raise ValueError(
                        f"{self.name}: column {name!r} has the date format {shown}, but numbers beyond any date."
                    )
                return as_dates(np.minimum(day, _LAST_DAY)).astype("datetime64[s]")
        if re.match(r"%-?tm", shown):  # Stata's months since 1960
            return numbers.map(lambda month: f"{1960 + month // 12:.0f}-{month % 12 + 1:02.0f}", na_action="ignore")
        if self.storage[name] == "float" and numbers.abs().max() > 2**24:
            return numbers.astype(np.float32)  # so that an id which has lost digits is noticed
        padded = _ZERO_PADDED.fullmatch(shown)
        if padded and not (numbers.dropna() % 1).any() and name not in self.labels:
            return numbers.map(lambda number: f"{number:0{padded[1]}.0f}", na_action="ignore")
        return values


class Spreadsheet(TypedFile):
    is_text = True  # any of its cells may hold a number as text

    def __init__(self, path: Path, name: str, wanted: set[str], sheet: str | int | None) -> None:
        import python_calamine

        super().__init__()
        try:
            book = python_calamine.CalamineWorkbook.from_path(path)
        except python_calamine.CalamineError as error:
            raise ValueError(f"{name} cannot be read as a spreadsheet: {error}") from error
        titles = book.sheet_names
        if sheet is not None:
            check_choice("sheet", sheet, [*titles, *range(len(titles))])
            titles = [sheet if isinstance(sheet, str) else titles[sheet]]
        sheets = {title: book.get_sheet_by_name(title).to_python() for title in titles}
        book.close()
        sheets = {title: [row for row in rows if any(cell != "" for cell in row)] for title, rows in sheets.items()}
        headers = {
            title: header_row([list(map(str, row)) for row in rows[:_SAMPLE_ROWS]], wanted)
            for title, rows in sheets.items()
            if rows
        }
        if not headers:
            raise ValueError(f"{name} is empty. Check the export.")
        # A sheet of notes has none of the names.
        with_data = [title for title, (_, n_named) in headers.items() if n_named] or list(headers)
        if len(with_data) > 1:
            raise ValueError(f"{name} has tables on the sheets {listing(with_data)}. Choose one with sheet=.")
        header, *self.rows = sheets[with_data[0]][headers[with_data[0]][0] :]
        self.names = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in header]

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        columns = {j: [None if row[j] == "" else row[j] for row in self.rows] for j in positions}
        yield pd.DataFrame({j: pd.Series(cells, dtype=object).infer_objects() for j, cells in columns.items()})
