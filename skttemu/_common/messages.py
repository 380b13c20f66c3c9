"""Warnings as data: their facts, apart from their remedy.

The console prints both, for a programmer. A report words the facts alone, for a co-author, and masks their counts.
"""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class PeopleCount:
    """A number of people, or of their rows, with the words that follow it in the singular and the plural."""

    value: int
    singular: str = ""
    plural: str = ""

    def worded(self, number: str) -> str:
        return f"{number} {self.singular if number == '1' else self.plural}".strip()

    def __str__(self) -> str:
        return self.worded(str(self.value))


@dataclass(frozen=True)
class Revealing:
    """Words from which a small count could be worked out. The message must still read well without them."""

    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Code:
    """Words that name an argument or a class, and what a report says in their place."""

    text: str
    plain: str

    def __str__(self) -> str:
        return self.text


Fact = str | PeopleCount | Revealing | Code


class Notice(str):
    """A warning's text, which remembers its parts. Its facts name no argument, and mark every count of people."""

    facts: tuple[Fact, ...]
    remedy: str

    @classmethod
    def of(cls, *facts: Fact, remedy: str = "") -> "Notice":
        notice = cls(f"{''.join(map(str, facts))} {remedy}".strip())
        notice.facts = facts
        notice.remedy = remedy
        return notice

    def in_plain_words(self, mask: Callable[[int], str] | None = None) -> str:
        """The facts. With `mask`, each count is as that gives it, and nothing is revealing."""
        words = []
        for fact in self.facts:
            if isinstance(fact, PeopleCount) and mask is not None:
                words.append(fact.worded(mask(fact.value)))
            elif not (isinstance(fact, Revealing) and mask is not None):
                words.append(fact.plain if isinstance(fact, Code) else str(fact))
        return "".join(words)
