"""Rows that come once, in pieces: an Arrow stream, or frames such as those of `pandas.read_sql` with a chunksize."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from skttemu._common.arguments import listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._table.frames import as_frame

from .typed_files import TypedFile, from_arrow


class ArrowStream(TypedFile):
    def __init__(self, source: Any) -> None:
        import pyarrow as pa

        super().__init__()
        self.reader = source if isinstance(source, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(source)
        self.names = self.reader.schema.names

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        yield from_arrow(self.reader.schema.empty_table().select(positions))
        n_rows = 0
        for batch in self.reader:
            n_rows += len(batch)
            yield from_arrow(batch.select(positions))
        if not n_rows:
            warn("The stream has no rows. A stream can be read only once, so run its query again.", DataWarning)


class Frames(TypedFile):
    def __init__(self, frames: Iterable[Any]) -> None:
        super().__init__()
        rest = map(as_frame, frames)
        first = next(rest)
        self.frames = itertools.chain([first], rest)
        self.names = list(first.columns)

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        for number, frame in enumerate(self.frames, start=1):
            if list(frame.columns) != self.names:
                raise ValueError(
                    f"Chunk {number} has the columns {listing(frame.columns)}, and the first has {listing(self.names)}."
                )
            yield frame.iloc[:, positions]


def stacked(chunks: list[pd.DataFrame]) -> pd.DataFrame:
    """A query gives each chunk the type of its own values, so that a column may have none in some."""
    unsettled = [name for name in chunks[0] if len({str(chunk[name].dtype) for chunk in chunks}) > 1]
    if not unsettled:
        return pd.concat(chunks)
    frame = pd.concat([chunk.drop(columns=unsettled) for chunk in chunks])
    for name in unsettled:
        values = [value for chunk in chunks for value in chunk[name].astype(object).where(chunk[name].notna(), None)]
        column = pd.Series(values, frame.index, dtype=object)
        is_long = pd.api.types.infer_dtype(column) == "integer" and column.dropna().abs().max() > 2**53
        frame[name] = column if is_long else pd.Series(values, frame.index)
    return frame[list(chunks[0])]
