"""One item of a code list: a prefix, a range, a pattern or a whole code."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skttemu._common.types import Array

from ._hierarchy import Hierarchy
from ._spelling import Spelling

_AFTER_ALL = "\U0010ffff"
_ICD10_START = re.compile(r"[A-Z]\d")
# A lower-case x stands for any character where no real code could have a letter, or where the rest is in capitals.
_WITH_WILDCARD = re.compile(r"[A-Z]\d[\dA-Z.]*x[\dx.]*|\d[\d.]*[xX][\dxX.]*")
_OPEN_END = re.compile(r"(?:(?<=\w\w)\.[xX]+|(?<=\.\d)[xX]+|(?<=\.\d\d)[xX]+|[*%]+)$")
_ATC_START = re.compile(r"[A-Z]\d\d[A-Z]")
_MOST_ICD9_CATEGORIES = 200  # in one range of four-digit codes; the widest chapter has as many
_NDC_HINT = " If it is a National Drug Code, use CodeList(..., exact=True)."


@dataclass(frozen=True)
class Item:
    """It covers the codes from `low` to `high`, and those that begin with `high`, unless it is `whole`."""

    low: str
    high: str
    spelling: Spelling
    whole: bool = False
    pattern: str | None = None  # with "?" for any one character; `low` is then what comes before the first
    excluded: tuple["Item", ...] = ()
    descendants: bool | None = None  # whether an OMOP concept brings those below it; None if the user has not said

    def __str__(self) -> str:
        text = self.low if self.low == self.high else f"{self.low}-{self.high}"
        if self.pattern is not None:
            text = self.pattern.replace("?", "x")
        if self.spelling.exact and not self.whole:
            text += "*"
        return f"{text} (excl. {', '.join(map(str, self.excluded))})" if self.excluded else text

    def overlaps(self, other: "Item") -> bool:
        if self.descendants:  # any concept may lie below it
            return True
        return self.low <= other.high + _AFTER_ALL and other.low <= self.high + _AFTER_ALL

    @property
    def is_icd10_range(self) -> bool:
        """ICD-9's external causes would fall inside it by their spelling, but do not belong there."""
        is_icd9 = all(end[:2] in ("E8", "E9") for end in (self.low, self.high)) and self.low[:3] not in ("E80", "E90")
        is_lettered = bool(_ICD10_START.match(self.low) and _ICD10_START.match(self.high))
        return (
            is_lettered
            and not self.spelling.case_sensitive
            and len(self.low) <= 3
            and not (is_icd9 or self.low == "E9")
        )

    def covers(self, codes: pd.Index, hierarchy: Hierarchy | None = None) -> Array:
        """For sorted, tidy codes."""
        found = np.zeros(len(codes), bool)
        first = codes.searchsorted(self.low)
        end = codes.searchsorted(self.high if self.whole else self.high + _AFTER_ALL, side="right")
        found[first:end] = True
        shape = None
        if self.pattern is not None:
            shape = re.compile(self.pattern.replace("?", "."))
        elif self.low[0] != self.high[0] and _ICD10_START.match(self.low) and _ICD10_START.match(self.high):
            shape = _ICD10_START  # a word such as MISSING sorts between A00 and R99 too
        if shape is not None:
            found[first:end] = [bool(shape.match(code)) for code in codes[first:end].tolist()]
        if self.descendants:
            if hierarchy is None:
                raise ValueError(
                    "descendants=True needs OMOP's table concept_ancestor. Put it beside the other tables, and use "
                    "the list with read_omop or with the registers that it returns."
                )
            found |= codes.isin(hierarchy.below(self.low))
        for item in self.excluded:
            found &= ~item.covers(codes, hierarchy)
        return found


def read_item(text: str, spelling: Spelling) -> Item:
    if not text.isascii() and not text.replace("\N{DAGGER}", "").isascii():
        raise ValueError(
            f"{text!r} is not a code or a range of codes. It has a letter that only looks Latin; retype it."
        )
    if spelling.exact:
        return _whole_code(text, spelling)
    ends = [_without_open_end(end, spelling) for end in text.split("-")]
    if len(ends) > 2:
        raise ValueError(f"{text!r} is not a code or a range of codes. Write F10 or F10-F19.{_NDC_HINT}")
    if not spelling.case_sensitive and any(_WITH_WILDCARD.fullmatch(end) for end in ends):
        if len(ends) == 2:
            raise ValueError(f"The range {text!r} has an x inside a code. List its codes one by one.")
        pattern = _checked(spelling.tidy(re.sub("[xX]", "?", ends[0])), text, "?")
        return Item(pattern.split("?")[0], pattern.split("?")[0], spelling, pattern=pattern)
    low = _checked(spelling.tidy(ends[0]), text)
    if len(ends) == 1:
        return Item(low, low, spelling)
    return Item(low, _high_end(text, low, ends[0], ends[1], spelling), spelling)


def _checked(code: str, text: str, also: str = "") -> str:
    if not re.fullmatch(f"[A-Za-z0-9{also}]+", code):
        raise ValueError(f"{text!r} is not a code or a range of codes. Write F10 or F10-F19.")
    return code


def _whole_code(text: str, spelling: Spelling) -> Item:
    if re.fullmatch(r"[A-Za-z][\w.]*-[\w.]+", text):
        raise ValueError(f"With exact=True there are no ranges, such as {text!r}. List the codes, or drop the dash.")
    stem = text.rstrip("*%").removesuffix("-")
    code = _checked(spelling.tidy(stem), text)
    return Item(code, code, spelling, whole=stem == text)


def _without_open_end(end: str, spelling: Spelling) -> str:
    """I21.x, I21* and I21% all mean the prefix I21. In a Read code, x is a letter like any other."""
    if spelling.case_sensitive:
        return end.rstrip("*%")
    end = _OPEN_END.sub("", end)
    if _ATC_START.match(end) and "x" in end:
        raise ValueError(f"In {end!r}, x may be a wildcard or the letter X. Leave it out, or write it as a capital.")
    return end.rstrip("xX.") if _WITH_WILDCARD.fullmatch(end) else end


def _high_end(text: str, low: str, written_low: str, written_high: str, spelling: Spelling) -> str:
    """The end of a range in full. Papers leave out what it shares with the beginning."""
    high = _checked(spelling.tidy(written_high), text)
    readings = _readings(low, high, written_low, written_high, spelling)
    forward = {each for each in readings if each[0].isalpha() == low[0].isalpha() and low[: len(each)] <= each}
    is_number = (written_low + written_high).isdigit()
    if not forward:
        raise ValueError(
            f"The range {text!r} runs backwards or mixes two systems. Check its ends.{_NDC_HINT * is_number}"
        )
    if len(forward) > 1:
        raise ValueError(f"The range {text!r} may end at {' or at '.join(sorted(forward))}. Write its end in full.")
    (high,) = forward
    if is_number and len(low) < 3 and len(high) > len(low):
        raise ValueError(f"The range {text!r} would be read digit by digit. Write both ends with their leading zeros.")
    if is_number and len(low) > 3 and int(high[:3]) - int(low[:3]) > _MOST_ICD9_CATEGORIES:
        raise ValueError(f"The range {text!r} spans several chapters of ICD-9. Write it with three digits.{_NDC_HINT}")
    return high


def _readings(low: str, high: str, written_low: str, written_high: str, spelling: Spelling) -> list[str]:
    """What the end of a range could stand for."""

    def in_place_of_last(code: str, end: str) -> str:
        return code[: max(len(code) - len(end), 0)] + end

    category, dot, decimals = written_low.partition(".")
    category = spelling.tidy(category)
    if spelling.case_sensitive or _ICD10_START.match(high):
        return [high]
    if "." in written_high:  # 410.1-4.9, I21.0-.4
        own_category, _, own_decimals = written_high.partition(".")
        return [in_place_of_last(category, spelling.tidy(own_category)) + spelling.tidy(own_decimals)]
    if not high.isdigit():
        if high[0].isdigit():  # N05A-06A
            return [low[0] + high if low[0].isalpha() else high]
        ends_alike = re.sub(r"\d", "0", re.sub("[A-Z]", "A", low)).endswith(
            re.sub(r"\d", "0", re.sub("[A-Z]", "A", high))
        )
        return [in_place_of_last(low, high) if ends_alike and _ATC_START.match(low) else high]  # A10A-B
    if dot and decimals:  # 296.2-3, or I73.1-74
        if len(high) <= len(decimals):
            return [in_place_of_last(low, high)]
        return [in_place_of_last(category, high)] if len(high) == sum(map(str.isdigit, category)) else []
    if low.isdigit():  # 410-4; three digits are a category by themselves
        return [high if len(high) >= 3 else in_place_of_last(low, high)]
    n_last_digits = len(low) - len(low.rstrip("0123456789"))
    if len(high) > n_last_digits:  # N05A-06, F10-199
        return [low.rstrip("0123456789") + high if n_last_digits == 2 and len(low) <= 4 else low[0] + high]
    as_category = [low[0] + high] if len(high) == 2 and low[1:].isdigit() else []  # C180-89 could be either
    return [in_place_of_last(low, high), *as_category]
