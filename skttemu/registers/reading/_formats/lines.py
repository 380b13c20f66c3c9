"""Cells from lines of text, for the lines that a fast parser cannot be trusted with."""

import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .decoding import END_OF_FILE

_RULE = re.compile(r"[-=+|\s,;]*[-=]{2}[-=+|\s,;]*")
# What databases print under a result.
_COUNT_OF_ROWS = re.compile(
    r"\(?(\d+) (?:rows?|row\(s\)|records?)(?: affected| selected| fetched| in set)?\)?\.?(?: \(.*\))?", re.I
)
_REMARK = re.compile(r"(?:Completion time|Elapsed|Time): .*", re.I)
TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totalt|totale|totaal|sum|summa|summe|i alt|gesamt|insgesamt|yhteensä)\s*:?",
    re.I,
)
_WORD = re.compile(r'"[^"]*"|\S+')


def is_decoration(line: str, sep: str) -> bool:
    """An empty line, a rule under the header, or a database's footer."""
    text = line.strip(f' \t"{END_OF_FILE}{sep}')
    return not text or any(pattern.fullmatch(text) for pattern in (_RULE, _COUNT_OF_ROWS, _REMARK))


def stated_count(line: str, sep: str) -> int | None:
    found = _COUNT_OF_ROWS.fullmatch(line.strip(f' \t"{sep}'))
    return None if found is None else int(found[1])


class Splitter(Protocol):
    def cells(self, line: str) -> tuple[list[str], bool]:
        """The cells, and whether one of them opens a quote that it does not close."""


class Delimited:
    """A quote counts only if it begins its cell and another ends it. Any other is text."""

    def __init__(self, sep: str) -> None:
        self.sep = sep
        padding = "" if sep == " " else " *"
        end = rf"{padding}(?={re.escape(sep)}|\Z)"
        # A quote within is doubled or, as R writes it, follows a backslash.
        self.quoted = [
            re.compile(rf'{padding}"((?:[^"]|"")*+)"{end}'),
            re.compile(rf'{padding}"((?:[^"\\]|\\.)*+)"{end}'),
        ]

    def cells(self, line: str) -> tuple[list[str], bool]:
        if '"' not in line:
            return line.split(self.sep), False
        cells = []
        is_open = False
        at = 0
        while at <= len(line):
            found = self.quoted[0].match(line, at)
            if found:
                cells.append(found[1].replace('""', '"'))
            elif found := self.quoted[1].match(line, at):
                cells.append(found[1].replace('\\"', '"'))
            else:
                cells.append(line[at:].split(self.sep, 1)[0])
                is_open |= cells[-1].lstrip().startswith('"') and cells[-1].count('"') % 2 == 1
            at = (found.end() if found else at + len(cells[-1])) + 1
        return cells, is_open


@dataclass
class Aligned:
    """Columns that are padded with spaces. `spans` holds where each lies, if the first lines show that."""

    width: int
    spans: list[tuple[int, int]] | None

    @classmethod
    def of(cls, lines: list[str]) -> "Aligned":
        """`lines` begins with the header."""
        filled = np.zeros(max(map(len, lines)) + 2, bool)
        for line in lines:
            for word in _WORD.finditer(line):
                filled[word.start() + 1 : word.end() + 1] = True
        edges = np.flatnonzero(np.diff(filled)).tolist()
        spans: list[tuple[int, int]] = []
        for first, end in zip(edges[::2], edges[1::2], strict=True):
            if spans and not lines[0][first:end].strip():  # the second word of a value, under no name
                spans[-1] = spans[-1][0], end
            else:
                spans.append((first, end))
        by_place = cls(len(spans), spans)
        names = by_place.cells(lines[0])[0]
        n_words = len(_WORD.findall(lines[0]))
        all_have_every_word = all(len(_WORD.findall(line)) == n_words for line in lines)
        return cls(n_words, None) if all_have_every_word and len(names) != n_words else by_place

    def cells(self, line: str) -> tuple[list[str], bool]:
        words = list(_WORD.finditer(line))
        in_order = [word[0].strip('"') for word in words]
        if self.spans is None:
            return in_order, False
        cells = [""] * self.width
        all_in_place = True
        for word, text in zip(words, in_order, strict=True):
            # Negative where the two overlap.
            gaps = [max(first - word.end(), word.start() - end) for first, end in self.spans]
            if sum(gap < 0 for gap in gaps) > 1:  # a long value has pushed the others along
                return in_order, False
            column = gaps.index(min(gaps))
            cells[column] = f"{cells[column]} {text}".lstrip()
            first, end = self.spans[column]
            all_in_place &= first <= word.start() and word.end() <= end
        was_pushed = not all_in_place and "" in cells and len(words) == self.width
        return (in_order if was_pushed else cells), False
