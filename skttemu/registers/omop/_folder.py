"""Which of a folder's files make up each OMOP table."""

import logging
import re
from pathlib import Path

from skttemu._common.arguments import listing
from skttemu._common.exceptions import DataWarning, warn

_LOG = logging.getLogger("skttemu")
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|parquet|snappy|sas7bdat|xpt|dta|z?sav|xls[xbm]?|ods|gz|bz2|xz|zip))+$")
_NUMBERED = re.compile(r"[._\- ]*(?:part|chunk|batch|file|p)?[._\- ]*(\d+).*")
_COPY = re.compile(r"old|bak|backup|copy|orig|tmp|temp|prev|\(\d+\)|~|\.csv\.")
_DATED = re.compile(r"(19|20)\d\d[._-]?[01]\d[._-]?[0-3]\d")


class Folder:
    """A table may be one file, numbered files, or a folder of its own."""

    def __init__(self, path: Path, tables: list[str]) -> None:
        if path.is_file():
            raise ValueError(
                f"{path.name} is a file, not a folder of tables. If it is a database, pass a connection to it: "
                "duckdb.connect(path, read_only=True), or sqlalchemy.create_engine('sqlite:///' + path)."
            )
        if not path.is_dir():
            raise FileNotFoundError(f"There is no folder {path}.")
        # For each table, the files that bear its name, and what else their names say: None if it comes before.
        self.candidates: dict[str, dict[Path, str | None]] = {}
        longest_first = "|".join(sorted(tables, key=len, reverse=True))
        for file in sorted(path.iterdir()):
            stem = re.sub(r"^cdm[._]", "", _SUFFIXES.sub("", file.name.lower()))
            found = re.search(rf"(?<![a-z])({longest_first})(?![a-z]{{2}})", stem)
            if found and not file.name.startswith((".", "~$")):
                self.candidates.setdefault(found[1], {})[file] = None if found.start() else stem[found.end() :]

    def files(self, table: str) -> list[Path]:
        """Those to read. Any other that bears the table's name is warned of."""
        candidates = self.candidates.get(table, {})
        named = {file: rest for file, rest in candidates.items() if rest is not None}
        whole = [file for file, rest in named.items() if not rest]
        parts = [file for file, rest in named.items() if _is_part(rest, beside_whole=bool(whole))]
        if not whole and not parts and len(named) == 1:  # such as person.data, or one export with its date
            whole = [file for file, rest in named.items() if rest.startswith(".") or _NUMBERED.fullmatch(rest)]
        chosen = whole + parts
        if len({named[file] for file in chosen}) < len(chosen):
            raise ValueError(f"The table {table!r} is there twice, among {_names(chosen)}. Keep one copy.")
        skipped = [file for file in candidates if file not in chosen]
        if skipped:
            warn(
                f"{_names(skipped)} is not read as the OMOP table {table!r}. If it belongs to it, name it like "
                f"{table}_2.csv; if not, move it out of the folder.",
                DataWarning,
            )
        if len(chosen) > 1:
            _report_joining(table, chosen, [named[file] for file in chosen])
        return chosen


def _is_part(rest: str, beside_whole: bool) -> bool:
    is_backup = _COPY.search(rest) or (beside_whole and _DATED.search(rest))
    return bool(_NUMBERED.fullmatch(rest)) and not is_backup


def _report_joining(table: str, files: list[Path], endings: list[str]) -> None:
    """A plain run of numbers leaves no doubt, and is only logged."""
    joined = f"The OMOP table {table!r} is joined from {_names(files)}."
    _LOG.info(joined)
    numbers = sorted({int(found[1]) for found in map(_NUMBERED.fullmatch, endings) if found})
    if "" in endings or any(map(_DATED.search, endings)):
        warn(f"{joined} If one is a copy of another, move it out of the folder; if not, number them all.", DataWarning)
    elif numbers[-1] - numbers[0] >= len(numbers):
        warn(f"{joined} Their numbers have a gap, so check that no file is missing.", DataWarning)


def _names(files: list[Path]) -> str:
    return listing([file.name for file in files], 12)
