"""Code lists, and matching them against a register's codes."""

import re
from collections.abc import Mapping
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.exceptions import DataWarning, collect_warnings, warn
from skttemu._common.indexing import look_up
from skttemu._common.types import Array

from ._cells import CodeCells, one_code_each
from ._items import Item
from ._parsing import read_list
from ._spelling import Spelling

_LONG_NUMBER = re.compile(r"\d{6,}")
_ICD9_NUMBER = re.compile(r"\d{3,5}")
_IN_BOTH_SYSTEMS = re.compile(r"E8\d\d|V\d\d")


class CodeList:
    """Codes, written as papers print them. Wherever a code list is wanted, its text will do.

    A code matches a prefix if it begins with it, and a range if it lies between the ends or begins with one. Dots
    and case do not matter, in the list or in the data. A cell of the data that holds several codes matches if any of
    them does. What could be read in two ways is refused.

    ==================================== ==========================================
    written                              means
    ==================================== ==========================================
    ``I21``, ``I21.x``, ``I21*``         all codes that begin with I21
    ``250.x1``, ``F1x.2``                any one character in place of the x
    ``F10-F19``, ``F10 to F19``          a range
    ``410-4``, ``N02AA01-05``            a range whose end is shortened
    ``C00-C97 excl. C44``                the same with ``except``, or in brackets
    ==================================== ==========================================

    Parameters
    ----------
    codes : str or list of str
        Such as ``"F11-F16, F18-19, I73.0"``. A list may hold other code lists.
    danish_prefix : bool
        Read ``DF90`` as ``F90``. ``D50`` stays as it is.
    exact : bool
        Match whole codes, as OMOP's concepts and National Drug Codes need. Codes may then be integers, a dash is part
        of a code, and only an item that ends in ``*`` is a prefix.
    case_sensitive : bool
        Tell ``a`` from ``A``, as Read codes need. An x is then a letter like any other.
    descendants : bool, optional
        Let each OMOP concept bring those below it, as an ingredient brings its products. It implies ``exact``. An
        excluded concept, as in ``"1118084 excl. 1118088"``, takes its own descendants out. The registers must hold
        ``concept_ancestor``. By default a warning says if records of descendants are missed; False silences it.

    Examples
    --------
    >>> from skttemu.registers import CodeList
    >>> CodeList("F10-F19 except F17, I73.0").matches(["f16.9", "F17", "E11 I730", "I73"]).tolist()
    [True, False, True, False]
    >>> CodeList([433195], exact=True).matches([433195, 4331953]).tolist()
    [True, False]
    """

    danish_prefix: bool
    exact: bool
    case_sensitive: bool
    descendants: bool | None

    def __init__(
        self,
        codes: Any,
        *,
        danish_prefix: bool = False,
        exact: bool = False,
        case_sensitive: bool = False,
        descendants: bool | None = None,
    ) -> None:
        exact = exact or descendants is not None
        parts = as_list(codes)
        lists = [part for part in parts if isinstance(part, CodeList)]
        self.danish_prefix = danish_prefix or any(part.danish_prefix for part in lists)
        self.exact = exact or (len(lists) == len(parts) and all(part.exact for part in lists))
        self.case_sensitive = case_sensitive or (
            len(lists) == len(parts) and all(part.case_sensitive for part in lists)
        )
        spelling = Spelling(self.danish_prefix, self.case_sensitive, self.exact)
        self._items: list[Item] = []
        for part in parts:
            if isinstance(part, CodeList):
                self._items += [_with_descendants(item, descendants) for item in part._items_for(spelling)]
            elif isinstance(part, str) or (
                exact and isinstance(part, (int, np.integer)) and not isinstance(part, bool)
            ):
                read_list(str(part), spelling, self._items, descendants)
            else:
                raise ValueError(
                    f"Write codes as text, such as 'F90' or '314.0'; got {codes!r}. For OMOP's concepts, use "
                    "CodeList([...], exact=True)."
                )
        if not self._items:
            raise ValueError("The code list is empty. Give prefixes or ranges, such as 'F11-F16, F18'.")
        said = {item.descendants for item in self._items}
        self.descendants = said.pop() if len(said) == 1 else None

    def __str__(self) -> str:
        return ", ".join(f"{item}{' with descendants' * bool(item.descendants)}" for item in self._items)

    def __repr__(self) -> str:
        options = [f", {name}=True" for name in ("danish_prefix", "exact", "case_sensitive") if getattr(self, name)]
        if self.descendants is None:
            return f"CodeList({str(self)!r}{''.join(options)})"
        return f"CodeList({', '.join(map(str, self._items))!r}, descendants={self.descendants})"

    def matches(self, codes: Any) -> Array:
        """Tell which codes are on the list. A missing code is not.

        Parameters
        ----------
        codes : Series or list
            The codes.

        Returns
        -------
        ndarray of bool
            A value for each.
        """
        cells = CodeCells(codes)
        return self._in_cells(cells)[cells.position]

    def unmatched(self, codes: Any) -> list[str]:
        """Find the items of the list that none of these codes matches.

        Parameters
        ----------
        codes : Series or list
            The codes.

        Returns
        -------
        list of str
            The items, as the list has read them.
        """
        return self._unmatched(CodeCells(codes))

    def _items_for(self, outer: Spelling) -> list[Item]:
        """Its items inside another list, which may ask for more."""
        own = Spelling(self.danish_prefix, self.case_sensitive, self.exact)
        wanted = Spelling(*(mine or theirs for mine, theirs in zip(astuple(own), astuple(outer), strict=True)))
        if wanted == own:
            return self._items
        items: list[Item] = []
        for item in self._items:
            spelling = Spelling(*(a or b for a, b in zip(astuple(item.spelling), astuple(outer), strict=True)))
            own_items: list[Item] = []
            read_list(str(item), spelling, own_items, item.descendants)
            items += own_items
        return items

    def _by_item(self, cells: CodeCells) -> list[Array]:
        """For each item, the distinct cells that have it."""
        found = []
        for item in self._items:
            spelt = cells.spelt(item.spelling)
            covered = item.covers(spelt.codes, cells.hierarchy)
            if item.is_icd10_range and (covered & spelt.is_icd9).any():
                cells.warn_once(
                    f"Codes such as {spelt.codes[covered & spelt.is_icd9][0]!r} are ICD-9's external causes, and do "
                    f"not count under {item}. Name them in full if they should, as in 'E950-E959'."
                )
                covered &= ~spelt.is_icd9
            _check_system(item, cells, covered)
            found.append(spelt.cell[covered])
        return found

    def _in_cells(self, cells: CodeCells) -> Array:
        found = np.zeros(len(cells.cells), bool)
        found[np.concatenate(self._by_item(cells))] = True
        if cells.hierarchy is not None:
            self._check_descendants(cells, found)
        return found

    def _check_descendants(self, cells: CodeCells, found: Array) -> None:
        for item in self._items:
            if item.whole and item.descendants is None:
                spelt = cells.spelt(item.spelling)
                missed = _with_descendants(item, True).covers(spelt.codes, cells.hierarchy) & ~found[spelt.cell]
                if missed.any():
                    cells.warn_once(
                        f"Concept {item.low} has descendants in the data that the list misses, such as "
                        f"{listing(spelt.codes[missed], 3)}. Use CodeList(..., descendants=True) to include them, or "
                        "descendants=False if you mean the concept alone."
                    )

    def _unmatched(self, cells: CodeCells) -> list[str]:
        return [str(item) for item, found in zip(self._items, self._by_item(cells), strict=True) if not len(found)]


def _with_descendants(item: Item, descendants: bool | None) -> Item:
    """An item that has its own setting keeps it."""
    if descendants is None or item.descendants is not None:
        return item
    excluded = tuple(_with_descendants(each, descendants) for each in item.excluded)
    return replace(item, descendants=descendants, excluded=excluded)


def _check_system(item: Item, cells: CodeCells, covered: Array) -> None:
    """Warn where the data are of a system in which matching by prefix finds other codes than those meant."""
    if item.spelling.exact or item.spelling.case_sensitive:
        return
    codes = cells.spelt(item.spelling).codes
    numbers = codes[codes.searchsorted("0") : codes.searchsorted(":")]
    if item.low.isdigit() and (code := next(filter(_LONG_NUMBER.fullmatch, numbers), None)):
        cells.warn_once(
            f"Codes such as {code!r} look like OMOP concepts or National Drug Codes, but the list matches by prefix, "
            "so that 433195 would find 4331953 too. Use CodeList(..., exact=True)."
        )
    may_mix = item.is_icd10_range and any(map(_ICD9_NUMBER.fullmatch, numbers))
    if may_mix and (code := next(filter(_IN_BOTH_SYSTEMS.match, codes[covered]), None)):
        cells.warn_once(
            f"The codes mix ICD-9 and ICD-10, and {code!r} could be of either. It counts under {item}. Tell the two "
            "apart by a column of the version, or by date."
        )


def code_lists(lists: Any, danish_prefix: bool, name: str) -> dict[Any, CodeList]:
    if not isinstance(lists, Mapping):
        raise ValueError(f"{name} must map names to codes, as in {{'depression': 'F32-F33'}}; got {lists!r}.")
    return {label: CodeList(codes, danish_prefix=danish_prefix) for label, codes in lists.items()}


def first_match(codes: Any, lists: Mapping[Any, CodeList]) -> Array:
    """For each code, the position of the first list that has it, or -1."""
    cells = codes if isinstance(codes, CodeCells) else CodeCells(codes)
    position = np.full(len(cells.cells), -1, np.int32)
    for number, own in reversed(list(enumerate(lists.values()))):
        position[own._in_cells(cells)] = number
    return look_up(position, cells.position)


def classify_codes(
    codes: Any, groups: Mapping[Any, Any], *, unmatched: str = "unmatched", danish_prefix: bool = False
) -> pd.Categorical:
    """Label each code, such as a cause of death, with the first group that has it.

    Parameters
    ----------
    codes : Series or list
        The codes.
    groups : dict
        Code lists by name.
    unmatched : str
        The label of missing codes and of those in no group. A warning counts them.
    danish_prefix : bool
        As in :class:`CodeList`.

    Returns
    -------
    Categorical
        A label for each code.

    Examples
    --------
    >>> from skttemu.registers import classify_codes
    >>> list(classify_codes(["X70", "I21.9"], {"suicide": "X60-X84", "natural": "A00-R99"}))
    ['suicide', 'natural']
    """
    lists = code_lists(groups, danish_prefix, "groups")
    lists = code_lists(lists, any(own.danish_prefix for own in lists.values()), "groups")
    cells = codes if isinstance(codes, CodeCells) else CodeCells(codes)
    position = first_match(cells, lists)
    _check_cells_agree(cells, lists)
    labels = list(dict.fromkeys([*lists, unmatched]))
    if (position < 0).any():
        commonest = pd.Series(cells.position[position < 0]).value_counts().index
        warn(
            f"{(position < 0).sum()} of {len(position)} codes are in no group and are labelled {unmatched!r}: "
            f"{listing([cells.cells[k] or '(missing)' for k in commonest], 5)}.",
            DataWarning,
        )
    return pd.Categorical.from_codes(np.where(position < 0, labels.index(unmatched), position), labels)


def _check_cells_agree(cells: CodeCells, lists: Mapping[Any, CodeList]) -> None:
    cell, codes = one_code_each(
        pd.Series([str(each) if isinstance(each, float) else each for each in cells.cells], dtype=object)
    )
    if len(cell) == len(cells.cells):
        return
    with collect_warnings():  # they have been given for the whole cells
        group = first_match(codes, lists)
    n_groups = pd.Series(group[group >= 0]).groupby(cell[group >= 0]).nunique()
    mixed = n_groups.index[n_groups > 1]
    if len(mixed):
        warn(
            f"{np.isin(cells.position, mixed).sum()} cells hold codes of several groups, such as "
            f"{cells.cells[mixed[0]]!r}. The group that is named first counts. For causes of death, keep the "
            "underlying cause alone.",
            DataWarning,
        )
