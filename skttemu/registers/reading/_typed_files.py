"""Parquet, SAS, Stata and SPSS files, and frames in memory, a chunk at a time."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from skttemu._table.dates import as_dates
from skttemu._table.frames import as_frame

STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav"}
_ROWS = 2_000_000
# By display format: the units in a day, and the day from which they count, relative to 1970.
_SAS = [
    (r"DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM|(E|B|IS)8601D[TNZX]", 86_400, -3653),
    (r"DATE|YYMMDD|DDMMYY|MMDDYY|(E|B|IS)8601DA|WEEKDAT|WORDDAT|EURDFD|NLDATE|MONYY|YYMON|JULIAN", 1, -3653),
]
_DATE_FORMATS = {
    "sas7bdat": _SAS,
    "xport": _SAS,
    "dta": [(r"%-?t?d", 1, -3653), (r"%-?t[cC]", 86_400_000, -3653)],
    "sav": [(r"[AEJS]?DATE|YMDHMS", 86_400, -141_428)],
}
_ZERO_PADDED = re.compile(r"(?:Z|N|%0)(\d+)(?:\.0?f?)?")


class InMemory:
    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.names = frame.collect_schema().names() if hasattr(frame, "collect_schema") else list(as_frame(frame))

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        if hasattr(self.frame, "collect_schema"):
            chosen = self.frame.lazy().select([self.names[j] for j in positions]).collect()
            yield chosen.to_arrow().to_pandas(date_as_object=False, integer_object_nulls=True)
        else:
            yield as_frame(self.frame).iloc[:, positions]


class ParquetFile:
    def __init__(self, path: Path) -> None:
        from pyarrow import dataset

        self.data = dataset.dataset(path, partitioning="hive")
        self.names = [name for name in self.data.schema.names if not name.startswith("__index_level_")]

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        for batch in self.data.to_batches(columns=[self.names[j] for j in positions], batch_size=_ROWS):
            yield batch.to_pandas(date_as_object=False, integer_object_nulls=True, ignore_metadata=True)


class StatisticalFile:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.kind = STATISTICAL[path.suffix.lower()]
        self.encoding = encoding
        meta = self._read(metadataonly=True)[1]
        self.names = meta.column_names
        self.formats = meta.original_variable_types

    def _read(self, **options: Any) -> Any:
        import pyreadstat

        try:
            return getattr(pyreadstat, f"read_{self.kind}")(str(self.path), encoding=self.encoding, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise ValueError(
                f"{self.path.name} cannot be read: {error}. Check its format, or set encoding=."
            ) from error

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        names = [self.names[j] for j in positions]
        offset = 0
        size = _ROWS
        while size == _ROWS:
            # pyreadstat knows only some date formats, and makes an object of each date.
            chunk = self._read(usecols=names, row_offset=offset, row_limit=_ROWS, disable_datetime_conversion=True)[0]
            size = len(chunk)
            offset = offset + _ROWS
            if size:
                yield pd.DataFrame({name: self._as_shown(chunk[name], self.formats.get(name) or "") for name in names})

    def _as_shown(self, values: pd.Series, shown: str) -> Any:
        for pattern, per_day, origin in _DATE_FORMATS[self.kind]:
            if re.match(pattern, shown):
                return as_dates(values.astype(float).to_numpy() // per_day + origin)
        if (padded := _ZERO_PADDED.fullmatch(shown)) and values.dtype.kind in "iuf" and not (values % 1).any():
            return values.map(lambda number: f"{number:0{padded[1]}.0f}", na_action="ignore")
        return values
