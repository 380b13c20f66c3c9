"""From the OMOP tables to the registers."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skttemu._common.arguments import as_list, check_choice, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Columns
from skttemu.registers.codes import ANCESTOR_COL, ANCESTORS, DESCENDANT_COL, CodeCells, CodeList, Hierarchy
from skttemu.registers.reading import PARTIAL_RULES, IdFilter

from ._conventions import from_birth, people_of, with_days
from ._fields import ALWAYS_READ, TABLES
from ._tables import Tables, naming, open_tables

_READING = ["dayfirst", "date_format", "date_origin", "latest_year", "decimal", "missing", "encoding", "sep", "sheet"]


def read_omop(
    folder: Any,
    *,
    schema: str | None = None,
    vocabulary_schema: str | None = None,
    tables: Columns | None = None,
    codes: Mapping[str, Any] | None = None,
    ids: Any = None,
    partial_dates: str = "middle",
    n_jobs: int | None = None,
    **reading: Any,
) -> dict[str, pd.DataFrame]:
    """Turn the tables of the OMOP common data model, version 5.3 or 5.4, into the registers of :class:`CohortBuilder`.

    Each ``code`` is a concept id, so match it with ``CodeList([...], descendants=True)`` or ``exact=True``.

    ================================================== ================================
    OMOP                                               register
    ================================================== ================================
    ``person``, ``death``                              ``people``, ``deaths``
    ``observation_period``                             ``enrolment``
    ``condition_occurrence``, else ``condition_era``   ``diagnoses``
    ``drug_exposure``, else ``drug_era``               ``dispensings``
    ``procedure_occurrence``, ``visit_occurrence``     ``procedures``, ``visits``
    ``measurement``, ``observation``                   ``measurements``, ``observations``
    ================================================== ================================

    A table of eras that is not needed in this way goes under its own name. The rows of ``concept_ancestor`` that
    concern the records are returned too. The manual lists the fields that are kept.

    Parameters
    ----------
    folder : path, DuckDB connection, or SQLAlchemy engine or connection
        A folder holds a file, numbered files or a folder for each table, in any format that :func:`read_register`
        reads. A database is only read, and needs the ``databases`` extra.
    schema, vocabulary_schema : str, optional
        The database's schema, and that of ``concept_ancestor`` if it lies in another.
    tables : list of str, optional
        The OMOP tables to read beside ``person``, ``observation_period`` and ``death``. The default is all of the
        above.
    codes : dict, optional
        By table or register, the concepts whose records to keep: a :class:`CodeList`, or a list of them or of ids.
    ids : list, Series, or a frame, query or cursor of one column, optional
        Keep these people alone. A database applies both filters itself.
    partial_dates : {"middle", "first", "last"}
        The day to give a birth that lacks its day or month, but never after observation begins. A warning counts them.
    n_jobs : int, optional
        How many of a table's files to read side by side.
    **reading
        ``dayfirst``, ``date_format``, ``date_origin``, ``latest_year``, ``decimal``, ``missing``, ``encoding``, ``sep``
        and ``sheet``, as in :func:`read_register`.

    Returns
    -------
    dict of DataFrame
        The registers, by name.
    """
    check_choice("partial_dates", partial_dates, PARTIAL_RULES[1:])
    unknown = [name for name in reading if name not in _READING]
    if unknown:
        raise TypeError(f"read_omop has no argument {listing(unknown)}.")
    for name in as_list(tables):
        check_choice("An OMOP table", name, list(TABLES))
    wanted = [name for name in TABLES if tables is None or name in [*ALWAYS_READ, *as_list(tables)]]
    people = None if ids is None else IdFilter(ids)
    with open_tables(folder, wanted, schema, vocabulary_schema, reading | {"n_jobs": n_jobs}) as source:
        for name in ["person", "observation_period", *as_list(tables)]:
            if name not in source.found:
                remedy = "" if isinstance(folder, str) or hasattr(folder, "__fspath__") else " Check schema=."
                raise ValueError(f"There is no OMOP table {name!r}. Found: {listing(source.found) or 'none'}.{remedy}")
        names = _register_names(source)
        lists = _lists_by_table(codes, names)
        registers = {register: _read(source, name, people, lists.get(name)) for name, register in names.items()}
        if ANCESTORS in source.found:
            used = {code for rows in registers.values() if "code" in rows for code in rows["code"].cat.categories}
            registers[ANCESTORS] = source.relatives(DESCENDANT_COL, used)
    enrolment = registers["enrolment"]
    registers["people"] = people_of(registers["people"], enrolment, partial_dates, source.options_for(["birth"]))
    registers["enrolment"] = from_birth(enrolment, registers["people"])
    if "deaths" not in registers:
        warn("There is no OMOP table 'death', so nobody is known to die.", DataWarning)
        registers["deaths"] = pd.DataFrame(columns=["id", "date", "code"])
    return registers


def _register_names(source: Tables) -> dict[str, str]:
    """By table. A schema has every table, filled or not, so an empty one gives way to its eras."""
    names = {name: name for name in TABLES if name in source.found}
    for register in dict.fromkeys(TABLES[name].register for name in names):
        first, *others = [name for name in names if TABLES[name].register == register]
        if others and source.is_empty(first) and not source.is_empty(others[0]):
            first = others[0]
        names[first] = register
    return names


def _lists_by_table(codes: Mapping[str, Any] | None, names: dict[str, str]) -> dict[str, CodeList]:
    if codes is not None and not isinstance(codes, Mapping):
        raise ValueError("codes must map tables to concepts, as in {'drug_exposure': CodeList([...], exact=True)}.")
    with_codes = [name for name in names if name not in ALWAYS_READ]
    lists: dict[str, CodeList] = {}
    for key, given in (codes or {}).items():
        check_choice("A key of codes", key, list(dict.fromkeys([*with_codes, *map(names.get, with_codes)])))
        chosen = [name for name in with_codes if key in (name, TABLES[name].register)]
        lists |= dict.fromkeys(chosen, CodeList(given, exact=True))
    return lists


def _read(source: Tables, name: str, ids: IdFilter | None, codes: CodeList | None) -> pd.DataFrame:
    rows = source.read(name, ids) if codes is None else _read_concepts(source, name, ids, codes)
    return with_days(name, rows) if TABLES[name].register == "dispensings" else rows


def _read_concepts(source: Tables, name: str, ids: IdFilter | None, codes: CodeList) -> pd.DataFrame:
    """Descendants are read even for a list that does not ask for them, so that it can tell what it misses."""
    hierarchy, wider = None, [item.low + "*" * (not item.whole) for item in codes._items]
    if ANCESTORS in source.found:
        named = {each.low for item in codes._items if item.descendants is not False for each in (item, *item.excluded)}
        hierarchy = Hierarchy(source.relatives(ANCESTOR_COL, named))
        wider += hierarchy.descendants.tolist()
    rows = source.read(name, ids, CodeList(list(dict.fromkeys(wider)), exact=True))
    with naming(name):
        cells = CodeCells(rows["code"], hierarchy)
        rows = rows[codes._in_cells(cells)[cells.position]].reset_index(drop=True)
        unmatched = codes._unmatched(cells)
        if unmatched and not source.is_empty(name):
            among = "" if ids is None else " of these ids"
            warn(f"No record{among} has the concepts {', '.join(unmatched)}. Check for a typing error.", DataWarning)
    return rows.assign(code=rows["code"].cat.remove_unused_categories())
