"""A report's parts, written as one HTML page or as CSV files. Whatever the text holds, it stays text."""

import base64
import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from .display import is_number, readable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body {font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 58rem; margin: 2rem auto; padding: 0 1rem}
h1 {line-height: 1.2; overflow-wrap: anywhere}
h2 {margin-top: 2.2rem; border-bottom: 2px solid #0072b2}
h2, h3, caption {break-after: avoid}
nav {margin: 1.5rem 0}
nav a {margin-right: 1em; color: #005a8c; display: inline-block}
p.lead {font-size: 1.15em}
p.warning {background: #fff4e5; border-left: 4px solid #d55e00; padding: .5rem .8rem; break-inside: avoid}
div.table {overflow-x: auto; margin: 1.4rem 0}
table {border-collapse: collapse; font-size: .92em; min-width: 60%; border-bottom: 1px solid #555}
caption, figcaption {text-align: left; padding: .3rem 0; font-size: 15px}
th, td {padding: .2rem .55rem; border-bottom: 1px solid #e2e2e2; text-align: left; vertical-align: top}
th {border-bottom-color: #555; vertical-align: bottom}
th[colspan] {text-align: center}
td {overflow-wrap: break-word; max-width: 44rem}
.number {text-align: right; font-variant-numeric: tabular-nums}
td.number, td.short, span.short {white-space: nowrap}
p.item {margin: .2rem 0 .2rem 1.5rem; display: list-item}
p.note {font-size: .87em; color: #444; margin: .3rem 0; break-before: avoid}
figure {margin: 1.4rem 0; break-inside: avoid}
img {max-width: 100%; height: auto}
@page {margin: 16mm 14mm; @bottom-center {content: counter(page); font: 8pt system-ui, sans-serif}}
@media print {
  body {font-size: 9.5pt; max-width: none; margin: 0; padding: 0}
  caption, figcaption {font-size: 9.5pt}
  nav {display: none}
  div.table {overflow: visible}
  div.brief, tr {break-inside: avoid}
  div.wide table {font-size: 7pt}
  div.widest td {white-space: normal}
  tbody tr:first-child {break-before: avoid}
  th, td {padding: 1pt 5pt}
  img {zoom: .88; max-height: 215mm; object-fit: contain; object-position: left}
  h2#appendix {break-before: page}
}
"""
_FIGURES = re.compile(r"[-<\d.,() ]*|-?inf.*|hidden|withheld|reference|[<\d,]+ vs [<\d,]+")
_SHORT_TABLE = 20  # rows that are kept on one page
_SHORT_LABEL = 18  # letters
_PAGE_LETTERS = 104  # those that fit across a printed page at the usual size
_DPI = 160


@dataclass
class Text:
    """`kind` is "lead", "item", "warning" or none."""

    text: str
    kind: str = ""

    def html(self, number: str) -> str:
        return (f'<p class="{self.kind}">' if self.kind else "<p>") + f"{escape(self.text)}</p>"


class Listing:
    """`rows` go to the CSV file `name`. The page has them in words, or has `shown`, which is text, in their place."""

    def __init__(
        self, name: str, caption: str, rows: pd.DataFrame, shown: pd.DataFrame | None = None, note: str = ""
    ) -> None:
        self.name = name
        self.caption = caption
        self.rows = rows
        self.shown = readable(rows) if shown is None else shown
        self.note = note

    def html(self, number: str) -> str:
        columns = [column.tolist() for _, column in self.shown.items()]
        are_figures = [k > 0 and all(map(_FIGURES.fullmatch, texts)) for k, texts in enumerate(columns)]
        styles = [' class="number"' if is_figures else "" for is_figures in are_figures]
        cells = [[_cell(text, style) for text in texts] for style, texts in zip(styles, columns, strict=True)]
        body = "".join(f"<tr>{''.join(row)}</tr>\n" for row in zip(*cells, strict=True))
        note = f'<p class="note">{escape(self.note)}</p>' if self.note else ""
        return (
            f'<div class="{_printed_as(columns)}"><table>'
            f"<caption><strong>Table {number}.</strong> {escape(self.caption)}</caption>"
            f"<thead>{self._headings(styles)}</thead>\n<tbody>\n{body}</tbody></table>{note}</div>"
        )

    def _headings(self, styles: list[str]) -> str:
        names = self.shown.columns
        upper = ""
        if names.nlevels > 1 and any(names.get_level_values(0)):
            spans = [(text, len(list(run))) for text, run in groupby(names.get_level_values(0))]
            upper = "<tr>" + "".join(f'<th colspan="{n}">{escape(text)}</th>' for text, n in spans) + "</tr>"
        return f"{upper}<tr>{''.join(map(_heading, names.get_level_values(-1), styles))}</tr>"


def _printed_as(columns: list[list[str]]) -> str:
    """The classes that keep a brief table on one page, and make a wide one fit."""
    letters = sum(min(max(map(len, texts), default=0), _SHORT_LABEL + 4) + 3 for texts in columns)
    kinds = {
        "table": True,
        "brief": max(map(len, columns), default=0) <= _SHORT_TABLE,
        "wide": letters > _PAGE_LETTERS,
        "widest": letters > 1.35 * _PAGE_LETTERS,
    }
    return " ".join(kind for kind, applies in kinds.items() if applies)


def _cell(text: str, style: str) -> str:
    if not style and len(text) <= _SHORT_LABEL:  # it stays on one line
        style = ' class="short"'
    return f"<td{style}>{escape(text)}</td>"


def _heading(text: str, style: str) -> str:
    unbroken = escape(text).replace("(95% CI)", '<span class="short">(95% CI)</span>')
    return f'<th scope="col"{style}>{unbroken}</th>'


@dataclass
class File:
    """A table that has a CSV file, and is on the page as part of another."""

    name: str
    rows: pd.DataFrame

    def html(self, number: str) -> str:
        return ""


@dataclass
class Picture:
    """`draw` makes the plot on a new figure, and returns its axes. The caption is `title` and `remark`."""

    title: str
    draw: Callable[[], Any]
    remark: str = ""

    def html(self, number: str) -> str:
        import matplotlib.pyplot as plt

        with plt.ioff():
            figure = self.draw().figure
            image = io.BytesIO()
        try:
            figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        finally:
            plt.close(figure)
        source = base64.b64encode(image.getvalue()).decode()
        width = round(88 * figure.get_figwidth())
        return (
            f'<figure><img alt="{escape(self.title)}" width="{width}" src="data:image/png;base64,{source}">'
            f"<figcaption><strong>Figure {number}.</strong> {escape(self.title)}. {escape(self.remark)}"
            "</figcaption></figure>"
        )


Part = Text | Listing | File | Picture
Sections = list[tuple[str, list[Part]]]


def page(title: str, opening: list[Part], sections: Sections, appendix: Sections) -> str:
    lines = ['<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">']
    lines += [f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">']
    lines += ['<meta name="viewport" content="width=device-width, initial-scale=1">']
    lines += [f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>"]
    seen: Counter[tuple[str, type]] = Counter()

    def numbered(parts: list[Part], prefix: str = "") -> None:
        for part in parts:
            seen[prefix, type(part)] += 1
            lines.append(part.html(f"{prefix}{seen[prefix, type(part)]}"))

    numbered(opening)
    links = [f'<a href="#s{k}">{escape(name)}</a>' for k, (name, _) in enumerate(sections)]
    lines += ["<nav>", *links, '<a href="#appendix">Appendix</a></nav>']
    for k, (name, parts) in enumerate(sections):
        lines.append(f'<h2 id="s{k}">{escape(name)}</h2>')
        numbered(parts)
    lines.append('<h2 id="appendix">Appendix</h2>')
    for name, parts in appendix:
        lines.append(f"<h3>{escape(name)}</h3>")
        numbered(parts, "A")
    return "\n".join([*lines, "</body></html>\n"])


def _inert(value: Any) -> Any:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    if value is None or is_number(value):
        return "" if pd.isna(value) else value
    text = str(value)
    return f"'{text}" if text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@")) else text


def write_csv(rows: pd.DataFrame, path: Path) -> None:
    # The byte order mark tells spreadsheets the encoding; the quotes, which cells are text.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        lines = [rows.columns, *zip(*(column.tolist() for _, column in rows.items()), strict=True)]
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_inert, line) for line in lines)
