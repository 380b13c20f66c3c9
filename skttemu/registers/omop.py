"""Registers from tables in the OMOP common data model."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_choice, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Columns

from .reading import PARTIAL_RULES, column_names, read_register

_SEXES = {"8507": "male", "8532": "female"}
_TABLE_NAME = re.compile(r"(?:cdm[._])?([a-z_]+?)(?:[._-]*\d.*|\..*)?")


@dataclass(frozen=True)
class _Mapping:
    """One of our registers, and the OMOP columns behind ours. Those in `optional` are read if the table has them."""

    register: str
    required: dict[str, str]
    optional: dict[str, str] = field(default_factory=dict)


def _events(register: str, stem: str, date: str, **optional: str) -> _Mapping:
    return _Mapping(register, {"date": date, "code": f"{stem}_concept_id"}, optional)


# If a register could come from two tables, the first has it, and the second goes under its own name.
_TABLES = {
    "person": _Mapping(
        "people",
        {"year_of_birth": "year_of_birth"},
        {
            "month_of_birth": "month_of_birth",
            "day_of_birth": "day_of_birth",
            "sex": "gender_concept_id",
            "race": "race_concept_id",
            "ethnicity": "ethnicity_concept_id",
        },
    ),
    "observation_period": _Mapping(
        "enrolment", {"start": "observation_period_start_date", "end": "observation_period_end_date"}
    ),
    "death": _Mapping("deaths", {"date": "death_date"}, {"code": "cause_concept_id", "source": "cause_source_value"}),
    "condition_occurrence": _events("diagnoses", "condition", "condition_start_date", source="condition_source_value"),
    "condition_era": _events("diagnoses", "condition", "condition_era_start_date", end="condition_era_end_date"),
    "drug_exposure": _events(
        "dispensings",
        "drug",
        "drug_exposure_start_date",
        end="drug_exposure_end_date",
        days="days_supply",
        quantity="quantity",
        source="drug_source_value",
    ),
    "drug_era": _events("dispensings", "drug", "drug_era_start_date", end="drug_era_end_date"),
    "procedure_occurrence": _events("procedures", "procedure", "procedure_date", source="procedure_source_value"),
    "visit_occurrence": _events("visits", "visit", "visit_start_date", end="visit_end_date"),
    "measurement": _events("measurements", "measurement", "measurement_date", value="value_as_number"),
    "observation": _events("observations", "observation", "observation_date", value="value_as_number"),
}
_KINDS = {
    "dates": ("start", "end"),
    "numbers": ("year_of_birth", "month_of_birth", "day_of_birth", "quantity", "value"),
    "id_columns": ("code", "sex", "race", "ethnicity"),
}


def read_omop(
    folder: str | os.PathLike[str],
    *,
    tables: Columns | None = None,
    ids: Any = None,
    partial_dates: str = "middle",
    n_jobs: int | None = None,
) -> dict[str, pd.DataFrame]:
    """Turn a folder of OMOP tables into the registers that :class:`CohortBuilder` takes.

    Each ``code`` is a concept id, so match it with ``CodeList([...], exact=True)``. A concept does not bring in its
    descendants. Where a table keeps the source's own code, that is in ``source``.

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

    A table of eras that is not needed in this way goes under its own name.

    Parameters
    ----------
    folder : path
        It holds a file, numbered files or a folder for each table, in any format that :func:`read_register` reads.
    tables : list of str, optional
        The OMOP tables to read beside ``person``, ``observation_period`` and ``death``. The default is all of the
        above.
    ids : list or Series, optional
        Keep these people alone.
    partial_dates : {"middle", "first", "last"}
        The day to give a birth that lacks its day or month. A warning counts them.
    n_jobs : int, optional
        How many of a table's files to read side by side.

    Returns
    -------
    dict of DataFrame
        The registers, by name.
    """
    check_choice("partial_dates", partial_dates, PARTIAL_RULES[1:])
    files = _files_by_table(Path(folder).expanduser())
    wanted = ["person", "observation_period", "death", *(files if tables is None else as_list(tables))]
    for name in ["person", "observation_period", *as_list(tables)]:
        check_choice("An OMOP table", name, list(_TABLES))
        if name not in files:
            raise ValueError(f"The folder {folder} has no OMOP table {name!r}. It has {listing(files) or 'none'}.")
    registers = {}
    for name, mapping in _TABLES.items():
        if name in wanted and name in files:
            rows = _read_table(files[name], mapping, ids, n_jobs)
            registers[name if mapping.register in registers else mapping.register] = rows
    registers["people"] = _people(registers["people"], partial_dates)
    if "deaths" not in registers:
        warn("There is no OMOP table 'death', so nobody is known to die.", DataWarning)
        registers["deaths"] = pd.DataFrame(columns=["id", "date", "code"])
    return registers


def _files_by_table(folder: Path) -> dict[str, list[Path]]:
    """A table may be one file, numbered files, or a folder."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    files: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if (found := _TABLE_NAME.fullmatch(path.name.lower())) and found[1] in _TABLES:
            files.setdefault(found[1], []).append(path)
    for name, paths in files.items():
        if len({path.name.lower().replace(name, "").split(".")[0] for path in paths}) < len(paths) and not re.search(
            r"\d", paths[0].name
        ):
            raise ValueError(f"The table {name!r} is there twice, as {listing(path.name for path in paths)}. Keep one.")
    return files


def _read_table(paths: list[Path], mapping: _Mapping, ids: Any, n_jobs: int | None) -> pd.DataFrame:
    present = column_names(paths, ["person_id"])
    columns = {"id": "person_id", **mapping.required}
    columns |= {ours: theirs for ours, theirs in mapping.optional.items() if theirs in present}
    kinds: dict[str, Any] = {kind: [name for name in names if name in columns] for kind, names in _KINDS.items()}
    rows = read_register(
        paths, columns, text=["source"] if "source" in columns else None, ids=ids, n_jobs=n_jobs, **kinds
    )
    if "code" in rows.columns:
        rows["code"] = rows["code"].astype("category")
    if mapping.register == "dispensings" and "days" not in rows.columns and "end" in rows.columns:
        rows["days"] = (rows["end"] - rows["date"]).dt.days + 1
    return rows


def _people(person: pd.DataFrame, partial_dates: str) -> pd.DataFrame:
    """OMOP requires the year of birth alone."""
    parts = person.reindex(columns=["year_of_birth", "month_of_birth", "day_of_birth"])
    year, month, day = parts.to_numpy(dtype=float).T
    written = year * 10_000 + np.nan_to_num(month) * 100 + np.nan_to_num(day * (month > 0))
    birth = read_register(pd.DataFrame({"id": person["id"], "birth": written}), partial_dates=partial_dates)["birth"]
    people = person.drop(columns=parts.columns, errors="ignore")
    people.insert(1, "birth", birth)
    if "sex" in people.columns:
        people["sex"] = people["sex"].map(_SEXES).fillna("unknown")
    return people
