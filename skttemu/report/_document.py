"""A report's parts, written as one HTML page or as CSV files. Whatever the text holds, it stays text."""

import base64
import csv
import io
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body {font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 70rem; margin: 2rem auto; padding: 0 1rem}
h2 {margin-top: 2.2rem; border-bottom: 2px solid #0072b2}
nav a {margin-right: 1em; color: #005a8c; display: inline-block}
div.table {overflow-x: auto; margin: .3rem 0 1rem}
table {border-collapse: collapse; font-size: 14px}
h3, summary {font-size: 15px; font-weight: 600; margin: 1.2rem 0 0}
th, td {padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top}
th {border-bottom-color: #555; vertical-align: bottom}
td {overflow-wrap: break-word; max-width: 46rem}
.number {text-align: right; font-variant-numeric: tabular-nums}
img {max-width: 100%; margin: .5rem 0}
p.warning {background: #fff4e5; border-left: 4px solid #d55e00; padding: .5rem .8rem}
"""
_LONG_TABLE = 15
_DPI = 144


@dataclass
class Text:
    text: str
    warning: bool = False

    def html(self) -> str:
        return ('<p class="warning">' if self.warning else "<p>") + f"{escape(self.text)}</p>"


@dataclass
class Listing:
    """`name` is the table's key, and its file's name."""

    name: str
    caption: str
    rows: pd.DataFrame
    folded: bool = False

    def html(self) -> str:
        head = ""
        columns = []
        for name, column in self.rows.items():
            style = ' class="number"' * any(map(_is_number, column))
            head += f'<th scope="col"{style}>{escape(str(name).replace("_", " "))}</th>'
            columns.append([f"<td{style}>{escape(text)}</td>" for text in _cells(column.tolist())])
        body = "".join(f"<tr>{''.join(row)}</tr>\n" for row in zip(*columns, strict=True))
        table = f'<div class="table"><table><thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody></table></div>'
        if self.folded and len(self.rows) > _LONG_TABLE:
            return f"<details><summary>{escape(self.caption)}</summary>{table}</details>"
        return f"<h3>{escape(self.caption)}</h3>{table}"


@dataclass
class Picture:
    """`draw` makes the plot on a new figure, and returns its axes."""

    description: str
    draw: Callable[[], Any]

    def html(self) -> str:
        import matplotlib.pyplot as plt

        with plt.ioff():
            figure = self.draw().figure
            image = io.BytesIO()
        try:
            figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        finally:
            plt.close(figure)
        source = base64.b64encode(image.getvalue()).decode()
        width = round(80 * figure.get_figwidth())
        return f'<img alt="{escape(self.description)}" width="{width}" src="data:image/png;base64,{source}">'


Part = Text | Listing | Picture


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cells(values: list[Any]) -> list[str]:
    whole = all(value % 1 == 0 for value in values if _is_number(value) and np.isfinite(value))

    def cell(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if not _is_number(value) or np.isnan(value):
            return "" if value is None or _is_number(value) else str(value)
        return f"{value:,.0f}" if whole or abs(value) >= 1000 else f"{value:#.{3 + (abs(value) >= 100)}g}"

    return list(map(cell, values))


def page(title: str, opening: list[Part], sections: dict[str, list[Part]]) -> str:
    lines = ['<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">']
    lines += [f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">']
    lines += ['<meta name="viewport" content="width=device-width, initial-scale=1">']
    lines += [f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>"]
    lines += ["<nav>", *(f'<a href="#s{k}">{escape(name)}</a>' for k, name in enumerate(sections)), "</nav>"]
    lines += [part.html() for part in opening]
    for k, (name, parts) in enumerate(sections.items()):
        lines += [f'<h2 id="s{k}">{escape(name)}</h2>', *(part.html() for part in parts)]
    return "\n".join([*lines, "</body></html>\n"])


def _inert(value: Any) -> Any:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    if value is None or _is_number(value):
        return "" if pd.isna(value) else value
    text = str(value)
    return f"'{text}" if text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@")) else text


def write_csv(rows: pd.DataFrame, path: Path) -> None:
    # The byte order mark tells spreadsheets the encoding; the quotes, which cells are text.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        lines = [rows.columns, *zip(*(column.tolist() for _, column in rows.items()), strict=True)]
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_inert, line) for line in lines)
