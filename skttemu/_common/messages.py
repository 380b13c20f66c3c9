"""Warnings that say which of their parts are counts of people, so that a report can mask those."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class PeopleCount:
    """A number of people, or of their rows, in a message."""

    value: int

    def __str__(self) -> str:
        return str(self.value)


@dataclass(frozen=True)
class Revealing:
    """Words from which a small count could be worked out. The message must still read well without them."""

    text: str

    def __str__(self) -> str:
        return self.text


class CountedMessage(str):
    """Ordinary text that remembers its parts."""

    parts: tuple[str | PeopleCount | Revealing, ...]

    @classmethod
    def of(cls, *parts: str | PeopleCount | Revealing) -> "CountedMessage":
        message = cls("".join(map(str, parts)))
        message.parts = parts
        return message

    def masked(self, show: Callable[[int], str]) -> str:
        """The text with each count as `show` gives it, and nothing that is revealing."""
        kept = [part for part in self.parts if not isinstance(part, Revealing)]
        return "".join(show(part.value) if isinstance(part, PeopleCount) else part for part in kept)
