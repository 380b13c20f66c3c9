"""From a path, folder, pattern, list or archive to the files in it, and the format of each."""

import bz2
import glob
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from skttemu._common.arguments import as_list, listing

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\x03\x04"
_SAS_MAGIC = bytes(12) + b"\xc2\xea\x81"
# By a file's first bytes.
_FORMATS = {
    b"PAR1": "parquet",
    _SAS_MAGIC + b"\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
}
_NOT_READ = {
    (b"X\n\0\0", b"A\n2\n", b"A\n3\n", b"B\n\2\0", b"B\n\3\0"): "an R data file (.rds)",
    (b"RDX", b"RDA2", b"RDA3"): "an R workspace (.RData)",
    (b"ARROW1", b"FEA1"): "a Feather file",
    (b"\x89HDF",): "an HDF5 file",
    (b"%PDF",): "a PDF document",
    (b"7z\xbc\xaf", b"Rar!\x1a"): "a 7z or RAR archive",
    (b"\x28\xb5\x2f\xfd",): "compressed with Zstandard",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a Python pickle",
    (b"Obj\x01",): "an Avro file",
    (b"**COMPRESSED**",): "a SAS CPORT file",
    (_SAS_MAGIC + b"\x63",): "a SAS catalogue of formats",
    (b"\0\1\0\0Standard",): "an Access database",
    (b"<?xml", b"<!DOCTYPE", b"<html"): "an XML or HTML document",
    (b'{"', b"[{", b"[\n", b"{\n"): "a JSON file",
}
_BY_SUFFIX = {
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".parquet": "parquet",
}
_SPREADSHEET_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DATA_SUFFIXES = {*_BY_SUFFIX, ".csv", ".tsv", ".txt", ".gz", ".xlsx", ".zip"}


@dataclass(frozen=True)
class Source:
    """A file, or a `member` of a zip archive. `keys` are the columns that folders such as year=2007 stand for."""

    path: Path
    member: str | None = None
    keys: tuple[tuple[str, str | None], ...] = ()

    @property
    def name(self) -> str:
        folders = "".join(f"{key}={value}/" for key, value in self.keys)
        return folders + self.path.name + ("" if self.member is None else f"/{self.member}")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Its bytes, unpacked."""
        try:
            with ExitStack() as stack:
                file: Any = stack.enter_context(open(self.path, "rb"))
                if self.member is not None:
                    file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(self.member))
                unpack = _by_start(file.peek(8), _COMPRESSIONS)
                yield file if unpack is None else stack.enter_context(unpack(file))
        except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise ValueError(f"{self.name} is damaged or cut short, and cannot be unpacked: {error}") from error

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """For readers that need a path: its own, or that of an unpacked copy."""
        with open(self.path, "rb") as file:
            is_packed = self.member is not None or _by_start(file.read(8), _COMPRESSIONS) is not None
        if not is_packed:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"unpacked{self.suffix}"
            with self.open() as packed, open(path, "wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            yield path

    @property
    def suffix(self) -> str:
        return Path(re.sub(r"\.(gz|bz2|xz)$", "", (self.member or self.path.name).lower())).suffix

    def format(self) -> str:
        """By its first bytes, and by its name only where those do not tell."""
        with self.open() as file:
            start = file.read(1024)
        known = _by_start(start, _FORMATS)
        if known:
            return known
        if start.startswith(_ZIP):
            if self.member is not None and self.suffix == ".zip":
                raise ValueError(f"{self.name} is an archive within an archive. Unpack the outer one.")
            return "spreadsheet"
        if start[8:12] == b"DUCK" or start.startswith(b"SQLite format"):
            raise ValueError(
                f"{self.name} is {'a DuckDB' if start[8:12] == b'DUCK' else 'an SQLite'} database, which skttemu "
                "does not read as a file. Connect to it, and pass DuckDB's connection.table(name) or the chunks of "
                "pandas.read_sql."
            )
        what = next((what for starts, what in _NOT_READ.items() if start.startswith(starts)), None)
        if what is None and self.suffix in _BY_SUFFIX:
            return _BY_SUFFIX[self.suffix]
        if start[257:262] == b"ustar":
            what = "a tar archive"
        elif what is None and _is_binary(start):
            what = f"a binary file{f' ({self.suffix})' if self.suffix else ''}"
        if what is not None:
            raise ValueError(
                f"{self.name} is {what}, a format that skttemu does not read. Save it as CSV or Parquet, or open it "
                "with another library and pass the frame."
            )
        return "text"


def _by_start(start: bytes, choices: Mapping[bytes, Any]) -> Any:
    return next((choice for magic, choice in choices.items() if start.startswith(magic)), None)


def _is_binary(start: bytes) -> bool:
    """UTF-16 and UTF-32 have zeros too, but no other control characters."""
    if start.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")):
        return False
    return sum(0 < byte < 9 or 13 < byte < 26 for byte in start) > len(start) / 50


def find_sources(given: Any) -> list[Source]:
    """The files that a path, a folder, a pattern or a list of those stands for, in order of their names."""
    sources = [source for each in as_list(given) for source in _expand(Path(each).expanduser())]
    if not sources:
        raise FileNotFoundError(f"There are no files to read in {given!r}.")
    counts = Counter((source.path, source.member) for source in sources)
    repeated = [path.name for (path, _), count in counts.items() if count > 1]
    if repeated:
        raise ValueError(f"The file {listing(repeated)} is named twice, so its rows would count twice.")
    return sources


def _expand(path: Path) -> list[Source]:
    if path.is_dir():
        files = [file for file in sorted(path.rglob("*")) if file.is_file() and _is_data(file.relative_to(path).parts)]
        return [source for file in files for source in _members(file, file.relative_to(path).parts[:-1])]
    if path.exists():
        return _members(path, ())
    first_pattern = next((k for k, part in enumerate(path.parts) if re.search(r"[*?\[]", part)), None)
    found = [] if first_pattern is None else [Path(name) for name in sorted(glob.glob(str(path), recursive=True))]
    if not found:
        raise FileNotFoundError(f"There is no file {path}.")
    files = [file for file in found if file.is_file() and _is_data(file.parts[first_pattern:])]
    sources = [source for file in files for source in _members(file, file.parts[first_pattern:-1])]
    if "**" in path.parts:
        return sources
    for folder in filter(Path.is_dir, found):
        sources += [replace(each, keys=_keys(folder.parts[first_pattern:]) + each.keys) for each in _expand(folder)]
    return sources


def _is_data(parts: Sequence[str]) -> bool:
    """Leave out what operating systems, Spark and SAS keep beside the data."""
    *folders, name = parts
    if any(folder.startswith((".", "_")) and "=" not in folder for folder in folders):
        return False
    suffix = Path(name).suffix.lower()
    is_marker = name.startswith("_") and suffix not in _DATA_SUFFIXES
    return not (
        is_marker or name.startswith((".", "~$")) or name == "Thumbs.db" or suffix in (".sas7bcat", ".sas7bndx")
    )


def _keys(folders: Sequence[str]) -> tuple[tuple[str, str | None], ...]:
    pairs = [folder.split("=", 1) for folder in folders if "=" in folder]
    return tuple((key, None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)) for key, value in pairs)


def _members(path: Path, folders: Sequence[str]) -> list[Source]:
    """The file itself, unless it is a zip archive."""
    path = path.resolve()  # a worker may have another working folder
    with open(path, "rb") as file:
        is_zip = file.read(4) == _ZIP
    if not is_zip:
        return [Source(path, None, _keys(folders))]
    try:
        with zipfile.ZipFile(path) as archive:
            members = sorted(each.filename for each in archive.infolist() if not each.is_dir())
            is_locked = any(each.flag_bits & 1 for each in archive.infolist())
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path.name} is a spreadsheet or a zip archive, but is damaged or cut short.") from error
    if is_locked:
        raise ValueError(f"{path.name} is locked with a password. Unpack it first.")
    if _SPREADSHEET_MEMBERS & set(members):
        return [Source(path, None, _keys(folders))]
    return [
        Source(path, name, _keys([*folders, *name.split("/")[:-1]])) for name in members if _is_data(name.split("/"))
    ]
