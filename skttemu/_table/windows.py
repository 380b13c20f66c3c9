"""Risk windows: their limits, their labels, and how a table carries both."""

import json
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.coding import encode
from skttemu._common.types import Array

from .columns import WINDOW_LIMITS_COL
from .table import Table

_LABEL = re.compile(r"(on|off) ([\d.]+)(?:-([\d.]+)|\+)")


@dataclass(frozen=True, order=True)
class Window:
    """The time (after, until] since treatment started, if `state` is "on", or since it stopped, if "off"."""

    state: str
    after: float
    until: float

    def as_text(self) -> str:
        return json.dumps([self.state, self.after, None if self.until == np.inf else self.until])

    @classmethod
    def from_text(cls, text: str) -> "Window":
        state, after, until = json.loads(text)
        return cls(state, after, np.inf if until is None else until)


def windows_between(state: str, cuts: Array) -> list[Window]:
    edges = [0.0, *cuts.tolist(), np.inf]
    return [Window(state, after, until) for after, until in pairwise(edges)]


def read_windows(table: Table, name: str) -> dict[Any, Window]:
    """The window behind each label of the column. A label that is no window is left out."""
    codes, labels = table.labels(name)
    if WINDOW_LIMITS_COL not in table.frame.columns:
        return _from_labels(labels)
    limits, texts = encode(table.column(WINDOW_LIMITS_COL))
    pairs = np.unique(codes.astype(np.int64) * (len(texts) + 1) + limits + 1)
    parts: dict[Any, list[Window | None]] = {}
    for code, text in zip(*np.divmod(pairs, len(texts) + 1), strict=True):
        parts.setdefault(labels[code], []).append(Window.from_text(texts[text - 1]) if text else None)
    return {label: window for label, own in parts.items() if (window := _merged(own)) is not None}


def _merged(parts: list[Window | None]) -> Window | None:
    """The user may have given neighbouring windows one label."""
    windows = sorted(part for part in parts if part is not None)
    if len(windows) < len(parts):
        return None
    if any(one.state != other.state or one.until != other.after for one, other in pairwise(windows)):
        return None
    return replace(windows[0], until=windows[-1].until)


def _from_labels(labels: pd.Index) -> dict[Any, Window]:
    """A table that was made by hand, such as one of totals, has only labels like "on 15-28"."""
    found = {label: match for label in labels if (match := _LABEL.fullmatch(str(label)))}
    ends = {(match[1], float(match[3] or "inf")) for match in found.values()} | {("on", 0.0), ("off", 0.0)}
    windows = {}
    for label, match in found.items():
        first = float(match[2])
        counts_days = (match[1], first) not in ends  # day 15 begins at time 14
        windows[label] = Window(match[1], first - counts_days, float(match[3] or "inf"))
    return windows
