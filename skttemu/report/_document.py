"""A report's parts, written as one HTML page or as CSV files. Whatever the text holds, it stays text."""

import base64
import csv
import io
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body {font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto; padding: 0 1rem}
h2 {margin-top: 2.2rem; border-bottom: 2px solid #0072b2}
nav a {margin-right: 1em; color: #005a8c; display: inline-block}
div.table {overflow-x: auto; margin: 1rem 0}
table {border-collapse: collapse; font-size: 14px}
caption, summary {text-align: left; font-weight: 600; padding-bottom: .3rem}
th, td {padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top}
th {border-bottom-color: #555; vertical-align: bottom}
td {overflow-wrap: break-word; max-width: 46rem}
.number {text-align: right; font-variant-numeric: tabular-nums}
img {max-width: 100%; display: block; margin: 1rem 0}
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
        columns = [(str(name), column.tolist()) for name, column in self.rows.items()]
        style = [' class="number"' * any(map(_is_number, values)) for _, values in columns]
        head = "".join(
            f'<th scope="col"{s}>{escape(name.replace("__", " ").replace("_", " "))}</th>'
            for s, (name, _) in zip(style, columns, strict=True)
        )
        body = "\n".join(
            "<tr>"
            + "".join(f"<td{s}>{escape(_cell(value))}</td>" for s, value in zip(style, row, strict=True))
            + "</tr>"
            for row in zip(*(values for _, values in columns), strict=True)
        )
        table, caption = (
            f"<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>",
            escape(self.caption),
        )
        if self.folded and len(self.rows) > _LONG_TABLE:
            return f'<details><summary>{caption}</summary><div class="table"><table>{table}</details>'
        return f'<div class="table"><table><caption>{caption}</caption>{table}'


@dataclass
class Picture:
    """`draw` makes the plot on a new figure, and returns its axes."""

    description: str
    draw: Callable[[], Any]

    def html(self) -> str:
        import matplotlib.pyplot as plt

        with plt.ioff():
            figure, image = self.draw().figure, io.BytesIO()
        try:
            figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        finally:
            plt.close(figure)
        source, width = base64.b64encode(image.getvalue()).decode(), round(90 * figure.get_figwidth())
        return f'<img alt="{escape(self.description)}" width="{width}" src="data:image/png;base64,{source}">'


Part = Text | Listing | Picture


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not _is_number(value):
        return "" if value is None else str(value)
    if np.isnan(value):
        return ""
    if isinstance(value, Integral) or (np.isfinite(value) and (abs(value) >= 1000 or value == round(value))):
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 100 else f"{value:#.3g}"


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
    if value is None or isinstance(value, Real):
        return "" if pd.isna(value) else value
    text = str(value)
    return f"'{text}" if text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@")) else text


def write_csv(rows: pd.DataFrame, path: Path) -> None:
    # The byte order mark tells spreadsheets the encoding; the quotes, which cells are text.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        lines = [rows.columns, *zip(*(column.tolist() for _, column in rows.items()), strict=True)]
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_inert, line) for line in lines)
