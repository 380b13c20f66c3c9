"""Lists of ICD and ATC codes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Array

_PUNCTUATION = re.compile(r"[\s.,\-*+\N{DAGGER}]")
_DASHES = re.compile(r"\s*[-\N{HYPHEN}-\N{EM DASH}\N{MINUS SIGN}]\s*")
_DANISH = re.compile(r"D[A-Z]\d")

ICD10_CHAPTERS = {
    "I Infections": "A00-B99",
    "II Neoplasms": "C00-D48",
    "III Blood and immune system": "D50-D89",
    "IV Endocrine and metabolic": "E00-E90",
    "V Mental and behavioural": "F00-F99",
    "VI Nervous system": "G00-G99",
    "VII Eye": "H00-H59",
    "VIII Ear": "H60-H95",
    "IX Circulatory system": "I00-I99",
    "X Respiratory system": "J00-J99",
    "XI Digestive system": "K00-K93",
    "XII Skin": "L00-L99",
    "XIII Musculoskeletal system": "M00-M99",
    "XIV Genitourinary system": "N00-N99",
    "XV Pregnancy and childbirth": "O00-O99",
    "XVI Perinatal conditions": "P00-P96",
    "XVII Congenital conditions": "Q00-Q99",
    "XVIII Symptoms and signs": "R00-R99",
    "XIX Injury and poisoning": "S00-T98",
    "XX External causes": "V01-Y98",
    "XXI Contact with health services": "Z00-Z99",
    "XXII Special purposes": "U00-U85",
}


def _tidy(code: Any, danish_prefix: bool) -> str:
    text = _PUNCTUATION.sub("", str(code)).upper()
    return text[1:] if danish_prefix and _DANISH.match(text) else text


def tidy_codes(values: Any, danish_prefix: bool = False) -> pd.Categorical:
    """Codes in upper case without punctuation, in sorted categories. Missing ones become the empty code."""
    values = values if isinstance(values, pd.Series) else pd.Series(as_list(values), dtype=object)
    position, distinct = pd.factorize(values)
    if any(isinstance(code, float) for code in distinct):
        raise ValueError("The codes were read as decimal numbers, which loses zeros. Read that column as text.")
    tidied = [_tidy(code, danish_prefix) for code in distinct]
    if not danish_prefix and (prefixed := [code for code in tidied if _DANISH.match(code)]):
        warn(f"Codes such as {prefixed[0]!r} seem to carry the Danish D. Set danish_prefix=True.", DataWarning)
    categories, renumber = np.unique(np.array([*tidied, ""]), return_inverse=True)
    return pd.Categorical.from_codes(renumber[position], pd.Index(categories.tolist(), dtype=object))


class CodeList:
    """Prefixes and ranges of codes. Dots, spaces and case do not matter, in the list or in the data.

    A code matches a prefix if it begins with it, and a range if it lies between the ends or begins with one.
    Wherever a code list is wanted, its text will do.

    Parameters
    ----------
    codes : str or list of str
        Such as ``"F11-F16, F18-19, I73.0"``.
    danish_prefix : bool
        Read ``DF90`` as ``F90``. ``D50`` stays as it is.

    Examples
    --------
    >>> from skttemu.registers import CodeList
    >>> CodeList("F11-F16, I73.0").matches(["f16.9", "F17", "I730", "I73"]).tolist()
    [True, False, True, False]
    """

    def __init__(self, codes: Any, *, danish_prefix: bool = False) -> None:
        self.danish_prefix = danish_prefix or getattr(codes, "danish_prefix", False)
        items = as_list(codes)
        if not all(isinstance(item, (str, CodeList)) for item in items):
            raise ValueError(f"Write codes as text, such as 'F90' or '314.0'; got {codes!r}.")
        parts = re.split(r"[,;\s]+", _DASHES.sub("-", ",".join(map(str, items))))
        self._ranges = [self._range(part) for part in parts if part]
        if not self._ranges:
            raise ValueError("The code list is empty. Give prefixes or ranges, such as 'F11-F16, F18'.")

    def _range(self, part: str) -> tuple[str, str]:
        ends = [_tidy(end, self.danish_prefix) for end in part.split("-")]
        if len(ends) > 2 or not all(re.fullmatch("[A-Z0-9]+", end) for end in ends) or not part.isascii():
            hint = (
                "It has a letter that only looks Latin; retype it." if not part.isascii() else "Write F10 or F10-F19."
            )
            raise ValueError(f"{part!r} is not a code or a range of codes. {hint}")
        low = ends[0]
        high = ends[-1]
        if low[0].isalpha() and high[0].isdigit():
            high = (low[:-1] if len(high) == 1 else low[0]) + high
        if low[0].isalpha() != high[0].isalpha() or low[: len(high)] > high:
            raise ValueError(f"The range {part!r} runs backwards or mixes two systems. Check its ends.")
        return low, high

    def __str__(self) -> str:
        return ", ".join(low if low == high else f"{low}-{high}" for low, high in self._ranges)

    def __repr__(self) -> str:
        return f"CodeList({str(self)!r}{', danish_prefix=True' * self.danish_prefix})"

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
        return self._matches(tidy_codes(codes, self.danish_prefix))

    def _matches(self, tidied: pd.Categorical) -> Array:
        return self._covers(tidied.categories)[tidied.codes]

    def _covers(self, categories: pd.Index) -> Array:
        """The same for sorted, tidy codes."""
        found = np.zeros(len(categories), bool)
        for low, high in self._ranges:
            found[categories.searchsorted(low) : categories.searchsorted(high + "\U0010ffff")] = True
        return found


def code_lists(lists: Any, danish_prefix: bool, name: str) -> dict[Any, CodeList]:
    if not isinstance(lists, Mapping):
        raise ValueError(f"{name} must map names to codes, as in {{'depression': 'F32-F33'}}; got {lists!r}.")
    return {label: CodeList(codes, danish_prefix=danish_prefix) for label, codes in lists.items()}


def first_match(tidied: pd.Categorical, lists: Mapping[Any, CodeList]) -> Array:
    """For each code, the position of the first list that has it, or -1."""
    position = np.full(len(tidied.categories), -1, np.int32)
    for number, codes in reversed(list(enumerate(lists.values()))):
        position[codes._covers(tidied.categories)] = number
    return position[tidied.codes]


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
    tidied = tidy_codes(codes, any(codes.danish_prefix for codes in lists.values()))
    position = first_match(tidied, lists)
    labels = list(dict.fromkeys([*lists, unmatched]))
    if (position < 0).any():
        seen = [code or "(missing)" for code in pd.Series(np.asarray(tidied[position < 0])).value_counts().index]
        warn(
            f"{(position < 0).sum()} of {len(position)} codes are in no group and are labelled {unmatched!r}: "
            f"{listing(seen, 5)}.",
            DataWarning,
        )
    return pd.Categorical.from_codes(np.where(position < 0, labels.index(unmatched), position), labels)
