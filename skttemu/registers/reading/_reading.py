"""Read a register from a file or a frame."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_choice, listing
from skttemu._common.exceptions import collect_warnings, warn
from skttemu._common.types import Columns
from skttemu.registers.codes import CodeList

from ._text_files import TextFile, plain_name
from ._typed_files import STATISTICAL, InMemory, ParquetFile, StatisticalFile
from ._values import Column, DateColumn, read_labels, read_numbers

_DATES = ("date", "birth", "death", "immigration", "emigration")
_LABELS = ("id", "code", "contact")


def read_register(
    source: Any,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    *,
    dates: Columns | None = None,
    numbers: Columns | None = None,
    text: Columns | None = None,
    codes: Any = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    date_origin: Any = None,
    decimal: str | None = None,
    missing: Any = None,
    encoding: str | None = None,
    sep: str | None = None,
) -> pd.DataFrame:
    """Read a register into a DataFrame with standard names, typed dates, and ids as text.

    The encoding, separator, header row and the forms of dates and numbers are found from the file. What it
    leaves ambiguous is an error that names the argument to set. Files need the ``files`` extra.

    Parameters
    ----------
    source : path, pandas or Polars frame
        Parquet, ``.sas7bdat``, ``.xpt``, ``.dta``, ``.sav``, or delimited text, which may be compressed.
    columns : dict or list, optional
        The columns to read, as ``{"id": "LopNr", "date": "EDATUM"}``. Case and spacing do not matter. The
        default is all, with their names in lower case.
    dates : list of str, optional
        Date columns beside ``date``, ``birth``, ``death``, ``immigration`` and ``emigration``. This and the next
        two use the new names.
    numbers : list of str, optional
        Columns that must be numbers, beside ``days``. Others become numbers if all their values are.
    text : list of str, optional
        Columns to keep as text, beside ``id``, ``code`` and ``contact``.
    codes : str or CodeList, optional
        Keep the rows whose ``code`` is on this list. Large files are filtered as they are read.
    dayfirst : bool, optional
        Whether 01/02/2007 is in February. By default a day above 12 in the file settles it.
    date_format : str, optional
        A ``strptime`` format, for two-digit years and other forms.
    date_origin : date, optional
        Day zero of dates that are stored as plain counts of days.
    decimal : {".", ","}, optional
        The decimal mark.
    missing : list, optional
        Further values that mean missing. By default, NA, NULL and the like do in a text column, with a warning.
    encoding, sep : str, optional
        The file's encoding and separator.

    Returns
    -------
    DataFrame
        The chosen rows and columns.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu.registers import read_register
    >>> raw = pd.DataFrame({"LopNr ": ["007", "008"], "EDATUM": ["31/01/2007", "01/02/2007"]})
    >>> read_register(raw, {"id": "lopnr", "date": "edatum"})
        id       date
    0  007 2007-01-31
    1  008 2007-02-01
    """
    check_choice("decimal", decimal, [None, ".", ","])
    check_choice("dayfirst", dayfirst, [None, True, False])
    if columns is not None and not isinstance(columns, Mapping):
        columns = {name: name for name in as_list(columns)}
    declared = [*as_list(dates), *as_list(numbers), *as_list(text)]
    try:
        file = _open(source, list(columns.values()) if columns else [*declared, *_LABELS, *_DATES], encoding, sep)
        positions = _positions(file.names, columns)
        if unknown := [name for name in declared + ["code"] * (codes is not None) if name not in positions]:
            raise ValueError(
                f"Column {listing(unknown)} is not among those read: {listing(positions)}. Add it to columns."
            )
        rows = _rows(file, positions, None if codes is None else CodeList(codes))
    except ModuleNotFoundError as error:
        raise ImportError(f"Reading this needs {error.name}: pip install 'skttemu[files]'.") from error

    absent = {*as_list(missing), *map(str, as_list(missing))}
    found = {name: Column(name, rows[name], absent) for name in rows}
    empty = np.logical_and.reduce([_is_empty(column, file.names[positions[name]]) for name, column in found.items()])
    if empty.any():
        found = {name: Column(name, rows[name][~empty], absent) for name in rows}
    kinds = dict.fromkeys(_DATES, "date") | dict.fromkeys(_LABELS, "label") | {"days": "number"}
    for kind, names in (("date", dates), ("number", numbers), ("label", text)):
        kinds |= dict.fromkeys(as_list(names), kind)
    dated = {
        name: DateColumn(column, date_format, date_origin)
        for name, column in found.items()
        if kinds.get(name) == "date"
    }
    orders = {order for column in dated.values() for order in column.orders}
    points_usual = not isinstance(file, TextFile) or file.layout.sep != ";"
    result = {}
    for name, column in found.items():
        required = kinds.get(name) == "number"
        if isinstance(file, TextFile) and missing is None and name not in kinds:
            column.drop_markers()
        if name in dated:
            result[name] = dated[name].read(dayfirst, orders)
        elif kinds.get(name) == "label":
            result[name] = read_labels(column)
        elif isinstance(file, TextFile) or (required and column.given.dtype.kind not in "iuf"):
            result[name] = read_numbers(column, decimal, required=required, points_usual=points_usual)
        elif column.given.dtype.kind == "O" and not isinstance(column.given.dtype, pd.CategoricalDtype):
            result[name] = column.text()
        else:
            result[name] = (
                column.given.mask(column.given.isin(as_list(missing))).array if absent else column.given.array
            )
    return pd.DataFrame(result)


def _open(source: Any, expected: list[str], encoding: str | None, sep: str | None) -> Any:
    if not isinstance(source, (str, os.PathLike)):
        return InMemory(source)
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.suffix.lower() in STATISTICAL:
        return StatisticalFile(path, encoding)
    if path.suffix.lower() in (".parquet", ".pq") or path.is_dir():
        return ParquetFile(path)
    return TextFile(path, set(map(plain_name, expected)), encoding, sep)


def _positions(header: list[Any], columns: Mapping[str, str] | None) -> dict[str, int]:
    """Where each wanted column stands in the file."""
    plain = [plain_name(name) for name in header]
    if columns is None:
        plain = [name or f"column_{j + 1}" for j, name in enumerate(plain)]
        columns = {name: name for name in plain}
    positions = {}
    for name, theirs in columns.items():
        found = [j for j, each in enumerate(plain) if each == plain_name(theirs)]
        if len(found) > 1 and header.count(theirs) == 1 and theirs != name:
            found = [header.index(theirs)]
        if len(found) != 1:
            problem = "appears more than once" if found else "is not"
            raise ValueError(
                f"Column {theirs!r} {problem} in the header: {listing(header, 30)}. Check columns= and sep=."
            )
        positions[name] = found[0]
    return positions


def _rows(file: Any, positions: dict[str, int], codes: CodeList | None) -> pd.DataFrame:
    """The wanted cells as they are stored, indexed by their row in the file."""
    distinct = sorted(set(positions.values()))
    chunks = []
    seen = 0
    with collect_warnings() as raised:
        for chunk in file.chunks(distinct):
            chunk = chunk.iloc[:, [distinct.index(j) for j in positions.values()]].set_axis(list(positions), axis=1)
            chunk.index = pd.RangeIndex(seen, seen := seen + len(chunk))
            if codes is not None:
                chunk = chunk[codes.matches(pd.Series(read_labels(Column("code", chunk["code"], set()))))]
            chunks.append(chunk)
    for category, message in raised[:1]:
        warn(message, category)
    chunks = [chunk for chunk in chunks if len(chunk)] or chunks[:1]
    return pd.concat(chunks) if chunks else pd.DataFrame(columns=list(positions))


def _is_empty(column: Column, header: Any) -> Any:
    """Cells that hold nothing, or repeat the header, as where files were joined."""
    heading = str(header).strip()
    return np.array([*(value is None or value == heading for value in column.values), True])[column.position]
