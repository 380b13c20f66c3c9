"""Read a register from files, a frame or a query."""

import itertools
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from skttemu._common.arguments import as_list, check_choice, check_positive, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.threads import using_cores
from skttemu._common.types import Columns
from skttemu._estimator.composition.parallel import run_tasks
from skttemu.registers.codes import CodeList

from ._dates import PARTIAL_RULES
from ._filters import IdFilter
from ._formats.databases import refuse_address
from ._formats.layout import plain_name
from ._formats.sources import find_sources
from ._selection import Selection, StoredRows
from ._typing import DATES, IDS, ColumnKind, ColumnOptions, typed_frame

_CHOICES: dict[str, list[Any]] = {"dayfirst": [None, True, False], "partial_dates": PARTIAL_RULES}
_MOST_WARNINGS = 20


def read_register(
    source: Any,
    columns: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    dates: Columns | None = None,
    numbers: Columns | None = None,
    text: Columns | None = None,
    id_columns: Columns | None = None,
    codes: Any = None,
    ids: Any = None,
    dayfirst: bool | Mapping[str, bool] | None = None,
    date_format: str | Mapping[str, str] | None = None,
    date_origin: Any = None,
    partial_dates: str | Mapping[str, str] | None = None,
    latest_year: int | Mapping[str, int] | None = None,
    decimal: str | None = None,
    missing: Any = None,
    value_labels: bool = True,
    encoding: str | None = None,
    sep: str | None = None,
    sheet: str | int | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Read a register into a DataFrame with standard names, typed dates, and ids as text.

    The format, encoding, separator, header row and the forms of dates and numbers are found from the file. What it
    leaves ambiguous is an error that names the argument to set. Files need the ``files`` extra.

    The options for dates, and `missing`, take one value for all columns or a dict by column. They, and the arguments
    that name columns, use the new names.

    Parameters
    ----------
    source : path, list of paths, frame, DuckDB relation, Arrow stream, or iterator of frames
        Text, Parquet, SAS, Stata, SPSS or a spreadsheet, which may be compressed or in a zip archive. A folder, or
        a pattern such as ``"lmed/*.csv"``, stands for its files, which may differ in format and in the case and
        order of their columns. Folders such as ``year=2007`` become a column. A DuckDB relation is filtered
        by `codes` and `ids` in the database. For any other database, pass the chunks of ``pandas.read_sql``.
    columns : dict or list, optional
        The columns to read, as ``{"id": "LopNr", "date": "EDATUM"}``. Case and spacing do not matter. The default
        is all, with their names in lower case. ``code`` may come from several, as ``["HDIA", "DIA1-DIA30"]`` or
        ``"DIA*"``: each code then gets a row, and ``code_column`` says where it stood.
    dates : list of str, optional
        Date columns beside ``date``, ``birth``, ``death``, ``immigration`` and ``emigration``.
    numbers : list of str, optional
        Columns that must be numbers, beside ``days``. Others become numbers if all their values are.
    text : list of str, optional
        Columns to keep as text, beside ``code``.
    id_columns : list of str, optional
        Columns to read as ``id`` and ``contact`` are, such as a mother's id: as text, in which 100000.0 and 1e+05
        are 100000.
    codes : str or CodeList, optional
        Keep the rows whose ``code`` is on this list.
    ids : list, Series, or a frame, query or cursor of one column, optional
        Keep the rows of these people. Rows are filtered as they are read, so memory follows those that are kept.
    dayfirst : bool or dict, optional
        Whether 01/02/2007 is in February. By default a day above 12 settles it.
    date_format : str or dict, optional
        A ``strptime`` format, for two-digit years and other forms.
    date_origin : date or dict, optional
        Day zero of dates that are stored as plain counts of days.
    partial_dates : {"first", "middle", "last"} or dict, optional
        The day to give a date such as 20070300, 195001 or 1950. The middle is the 15th, or 1 July. A warning counts
        them. By default they are an error.
    latest_year : int or dict, optional
        A two-digit year is among the hundred that end with this one. The default is this year for births and
        deaths, and ten years on for other dates.
    decimal : {".", ","}, optional
        The decimal mark.
    missing : list or dict, optional
        Further values that mean missing, such as 999 or "9999-12-31", in any format. By default, NA, NULL and the
        like do in a text column, with a warning.
    value_labels : bool
        Give a labelled column of Stata, SPSS or SAS as categories. Name one in `numbers` to keep its numbers.
    encoding, sep : str, optional
        A text file's encoding and separator.
    sheet : str or int, optional
        Which of a spreadsheet's sheets, if several hold tables.
    n_jobs : int, optional
        How many files, or parts of one, to read side by side, as in joblib. Under Dask the workers must see the
        same paths.

    Returns
    -------
    DataFrame
        The chosen rows and columns, file after file.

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
    if columns is not None and not isinstance(columns, Mapping):
        columns = {name: name for name in as_list(columns)}
    declared = {ColumnKind.DATE: dates, ColumnKind.NUMBER: numbers, ColumnKind.TEXT: text, ColumnKind.ID: id_columns}
    by_column = {
        "dayfirst": dayfirst,
        "date_format": date_format,
        "date_origin": date_origin,
        "partial_dates": partial_dates,
        "latest_year": latest_year,
        "missing": missing,
    }
    options, named = _column_options(declared, decimal, by_column)
    expected = [name for theirs in columns.values() for name in as_list(theirs)] if columns else list(options.kinds)
    try:
        selection = Selection(
            columns=columns,
            expected=set(map(plain_name, expected)),
            codes=None if codes is None else CodeList(codes),
            ids=ids if ids is None or isinstance(ids, IdFilter) else IdFilter(ids),
            encoding=encoding,
            sep=sep,
            sheet=sheet,
            value_labels=value_labels,
        )
        files = _read_all(selection, source, n_jobs)
    except ModuleNotFoundError as error:
        raise ImportError(f"Reading this needs {error.name}: pip install 'skttemu[files]'.") from error
    found = list(dict.fromkeys(name for file in files for name in file.frame.columns))
    unknown = [name for name in named if name not in found]
    if unknown:
        raise ValueError(f"Column {listing(unknown)} is not among those read: {listing(found)}. Add it to columns.")
    _report(selection, files)
    with using_cores(n_jobs):
        frame = typed_frame(files, options)
    del files
    if "pyarrow" in sys.modules:  # it would keep the memory of the raw text for itself
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    return frame


def _column_options(
    declared: dict[ColumnKind, Columns | None], decimal: str | None, by_column: dict[str, Any]
) -> tuple[ColumnOptions, list[str]]:
    """The options, checked, and the columns that they name."""
    check_choice("decimal", decimal, [None, ".", ","])
    kinds = dict.fromkeys(DATES, ColumnKind.DATE) | dict.fromkeys(IDS, ColumnKind.ID)
    kinds |= {"code": ColumnKind.TEXT, "days": ColumnKind.NUMBER}
    named = []
    for option, given in by_column.items():
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if option in _CHOICES:
                check_choice(option, value, _CHOICES[option])
            elif option == "latest_year" and value is not None:
                check_positive(option, value, whole=True)
        if isinstance(given, Mapping):
            named += list(given)
            if option != "missing":  # an option for dates says that its column holds them
                kinds |= dict.fromkeys(given, ColumnKind.DATE)
    for kind, names in declared.items():
        named += as_list(names)
        kinds |= {name: kind for name in as_list(names) if not (kind is ColumnKind.TEXT and name in IDS)}
    return ColumnOptions(kinds, decimal, by_column), named


def _read_all(selection: Selection, source: Any, n_jobs: int | None) -> list[StoredRows]:
    if isinstance(source, Iterator) and not hasattr(source, "__arrow_c_stream__") and not hasattr(source, "fetchall"):
        first = list(itertools.islice(source, 1))
        if not first:
            raise ValueError("The source is empty: no file was found, or its chunks have already been read.")
        source = itertools.chain(first, source)
        if isinstance(first[0], (str, os.PathLike)):
            source = set(source)
    is_path = isinstance(source, (str, os.PathLike))
    if not is_path and not isinstance(source, (list, tuple, set)):
        return [selection(source)]
    given = [source] if is_path else sorted(source) if isinstance(source, set) else list(source)
    if not all(isinstance(each, (str, os.PathLike)) for each in given):
        raise ValueError("A list of sources must hold paths. Join frames with pandas.concat.")
    for each in given:
        refuse_address(each)
    sources = find_sources(given)
    if len(sources) == 1:
        with using_cores(n_jobs):
            return [selection(sources[0])]
    done = dict(run_tasks(selection, sources, n_jobs=n_jobs, threads=True, progress=False, task_name="file"))
    return [done[each] for each in sources]


def _report(selection: Selection, files: list[StoredRows]) -> None:
    """Give the files' warnings, and say what a filter did not find."""
    raised = dict.fromkeys(each for file in files for each in file.warnings)
    for category, message in list(raised)[:_MOST_WARNINGS]:
        warn(message, category)
    if len(raised) > _MOST_WARNINGS:
        warn(f"There are {len(raised) - _MOST_WARNINGS} more warnings. Read fewer files to see them.", DataWarning)
    if selection.codes is not None and any(file.n_rows or file.is_prefiltered for file in files):
        matched = {item for file in files for item in file.matched_items}
        unmatched = [item for item in map(str, selection.codes._items) if item not in matched]
        if unmatched:
            among = "" if selection.ids is None else " of these ids"
            warn(f"No record{among} has the codes {', '.join(unmatched)}. Check for a typing error.", DataWarning)
    near = list(dict.fromkeys(label for file in files for label in file.near_ids))
    if near:
        warn(
            f"{len(near)} ids are left out that differ from one in ids= only in their leading zeros, such as "
            f"{near[0]!r}. Give ids as the same text.",
            DataWarning,
        )
    elif selection.ids is not None and selection.codes is None and not any(len(file.frame) for file in files):
        warn("No record has any of the ids. Check that they are written as in the file.", DataWarning)


class Files:
    """What can be told of a table's files without reading their rows."""

    def __init__(self, paths: list[Path], expected: list[str], reading: Mapping[str, Any]) -> None:
        encoding, sep, sheet = map(reading.get, ["encoding", "sep", "sheet"])
        self.selection = Selection(None, set(expected), None, None, encoding, sep, sheet, value_labels=False)
        self.sources = find_sources(paths)

    @property
    def names(self) -> list[str]:
        """The columns that all the files have, in lower case."""
        return sorted(set.intersection(*map(self.selection.names, self.sources)))

    def is_empty(self) -> bool:
        return all(map(self.selection.is_empty, self.sources))
