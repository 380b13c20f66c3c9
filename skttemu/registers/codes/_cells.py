"""A register's column of codes. Each distinct cell is read once, and may hold several codes."""

import copy
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._common.coding import factorise
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.indexing import look_up
from skttemu._common.runs import expand
from skttemu._common.types import Array

from ._hierarchy import Hierarchy
from ._spelling import DANISH, READ_CODE, Spelling

_SEPARATORS = re.compile(r"([\s,;|/+*\N{DAGGER}]+)")
_WHOLE_CODE = re.compile(r"[A-Za-z]{1,4}\d\w|\d{3}")
_SPACED_ATC = re.compile(r"[ABCDGHJLMNPRSV] *\d\d *[A-Z] *[A-Z]( *\d\d)?", re.IGNORECASE)
_FILLED_ICD10 = re.compile(r"[A-Z]\d\dX +[A-Z]\d\d", re.IGNORECASE)
# ICD-10 has no E81, E82 or E91 to E99, nothing below E90, and only two digits before the dot.
_ICD9_EXTERNAL = re.compile(r"E(?:(?:8[12]|9\d)\d|8\d\d\.\d)", re.IGNORECASE)


def _as_text(cell: Any, whole_floats: bool) -> str:
    if isinstance(cell, bytes):
        return cell.decode("latin-1").strip()
    if isinstance(cell, (float, np.floating)):
        if not (whole_floats and float(cell).is_integer()):
            raise ValueError("The codes were read as decimal numbers, which loses zeros. Read that column as text.")
        return str(int(cell))
    return str(cell).strip()


def split_cell(cell: str) -> list[str]:
    """The codes in a cell. A piece that is no code by itself belongs to the one before, as in "F90,0" or "F 90"."""
    pieces = _SEPARATORS.split(cell)
    if len(pieces) == 1:
        return pieces
    if _SPACED_ATC.fullmatch(cell):
        # English hospitals fill three-character codes with an X, so "J22X D64" may be either.
        return [cell, *cell.split()] if _FILLED_ICD10.fullmatch(cell) else [cell]
    codes = [pieces[0]]
    for separator, piece in zip(pieces[1::2], pieces[2::2], strict=True):
        follows_code = len(codes[-1]) > 1 and bool(_WHOLE_CODE.match(piece))
        is_listed = bool(set(separator) & set(";|")) or ("," in separator and piece[:1].isalpha())
        if follows_code or is_listed:
            codes.append(piece)
        else:
            codes[-1] += piece
    return [code for code in codes if code]


@dataclass
class SpeltCodes:
    """The codes in sorted order, and the distinct cell that each is in."""

    codes: pd.Index
    cell: Array
    is_icd9: Array  # external causes that can only be ICD-9


class CodeCells:
    """`position` says which of the distinct `cells` each row has. The last stands for a missing one."""

    def __init__(self, values: Any, hierarchy: Hierarchy | None = None) -> None:
        self.hierarchy = hierarchy
        if not isinstance(values, (pd.Series, pd.Categorical)):
            values = pd.Series(as_list(values), dtype=object)
        position, distinct = factorise(pd.Series(values, copy=False))
        self.cells = [*distinct.tolist(), ""]
        self.position = np.where(position < 0, len(distinct), position).astype(np.min_scalar_type(len(distinct)))
        self._spelt: dict[Spelling, SpeltCodes] = {}
        self._warned: set[str] = set()

    def at(self, rows: Array) -> Self:
        """The same cells for these rows, which may repeat."""
        chosen = copy.copy(self)
        chosen.position = look_up(self.position, rows)
        return chosen

    def spelt(self, spelling: Spelling) -> SpeltCodes:
        if spelling not in self._spelt:
            split = [split_cell(_as_text(cell, spelling.exact)) for cell in self.cells]
            written = [code for codes in split for code in codes]
            tidy = np.array([spelling.tidy(code) for code in written], dtype=object)
            order = np.argsort(tidy, kind="stable")
            cell = np.repeat(np.arange(len(split)), [len(codes) for codes in split])
            is_icd9 = np.array([bool(_ICD9_EXTERNAL.match(code)) for code in written])
            self._spelt[spelling] = SpeltCodes(pd.Index(tidy[order], dtype=object), cell[order], is_icd9[order])
            self._check_system(written, tidy, spelling)
        return self._spelt[spelling]

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message, DataWarning)

    def _check_system(self, written: list[str], tidy: Array, spelling: Spelling) -> None:
        if not (spelling.danish_prefix or spelling.case_sensitive) and (code := next(filter(DANISH.match, tidy), None)):
            self.warn_once(f"Codes such as {code!r} seem to carry the Danish D. Set danish_prefix=True.")
        if not spelling.case_sensitive and (code := next(filter(READ_CODE.fullmatch, written), None)):
            self.warn_once(
                f"Codes such as {code!r} look like Read codes, in which case matters. Use CodeList(..., "
                "case_sensitive=True)."
            )


def tidy_codes(values: Any, danish_prefix: bool = False) -> pd.Categorical:
    """Whole cells in upper case without punctuation, in sorted categories. Missing ones become the empty code."""
    cells = CodeCells(values)
    spelling = Spelling(danish_prefix)
    cells.spelt(spelling)  # for its warnings
    tidy = [spelling.tidy(_as_text(cell, whole_floats=False)) for cell in cells.cells]
    categories, renumber = np.unique(np.array(tidy), return_inverse=True)
    return pd.Categorical.from_codes(renumber[cells.position], pd.Index(categories.tolist(), dtype=object))


def one_code_each(values: pd.Series) -> tuple[Array, pd.Series]:
    """The codes, one at a time, and the row that each comes from."""
    cells = CodeCells(values)
    split = [split_cell(_as_text(cell, whole_floats=False)) or [""] for cell in cells.cells]
    sizes = np.array([len(codes) for codes in split])
    if (sizes == 1).all():
        return np.arange(len(values)), values
    row, number = expand(sizes[cells.position])
    codes = np.array([code for codes in split for code in codes], dtype=object)
    return row, pd.Series(codes[(np.cumsum(sizes) - sizes)[cells.position[row]] + number])
