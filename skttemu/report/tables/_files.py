"""A table in Word, LaTeX or a spreadsheet. Whatever its text holds, it stays text."""

import re
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from skttemu._common.arguments import check_choice

_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash ",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # In LaTeX's default font these three would print as other signs.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these two would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\n": " ",
    "\r": " ",
}
# For Word, in points.
_FONT_SIZE = 8
_CELL_MARGINS = 12
_PAGE_MARGIN = 36
_WIDEST_PAGE = 1584
_LONGEST_LINE = 40  # letters


def save_table(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table for a manuscript. It needs the ``tables`` extra.

    Parameters
    ----------
    table : DataFrame
        As from :func:`baseline_table` or :func:`results_table`.
    path : path
        It ends in ``.docx``, ``.xlsx`` or ``.tex``. The last needs the LaTeX package booktabs.

    Returns
    -------
    None
        The file is written.

    Examples
    --------
    >>> import pandas as pd, tempfile
    >>> from skttemu import baseline_table, save_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_table(baseline_table(pd.DataFrame({"age": [30, 40]}), by=None), f"{folder}/table_1.docx")
    """
    path = Path(path)
    if table.index.nlevels > 1:  # a table that was turned, to fit a page
        table = table.set_axis([": ".join(filter(None, map(str, names))) for names in table.index])
    writers = {".docx": _to_word, ".xlsx": _to_spreadsheet, ".tex": _to_latex}
    check_choice("The file's ending", path.suffix.lower(), list(writers))
    try:
        writers[path.suffix.lower()](table, path)
    except ImportError as error:
        raise ImportError(f"Writing {path.suffix} files needs a library: pip install 'skttemu[tables]'.") from error


def _lines(table: pd.DataFrame) -> list[list[str]]:
    """The rows of headings, then those of the table, each with its own label first."""
    headings = [["", *table.columns.get_level_values(k)] for k in range(table.columns.nlevels)]
    return [list(map(_printable, line)) for line in [*headings, *table.itertuples()]]


def _printable(value: Any) -> str:
    """No format can hold a control character, so it is written out, as in \\x1a."""
    return _CONTROL.sub(lambda found: ascii(found[0]).strip("'"), str(value))


def _spans(table: pd.DataFrame) -> list[tuple[int, int]]:
    """The first and last place of each upper heading that several columns share."""
    upper = enumerate(table.columns.get_level_values(0), start=1) if table.columns.nlevels > 1 else []
    places = [[place for place, _ in run] for _, run in groupby(upper, key=lambda pair: pair[1])]
    return [(run[0], run[-1]) for run in places if len(run) > 1]


def _to_word(table: pd.DataFrame, path: Path) -> None:
    import docx
    from docx.shared import Pt

    document = docx.Document()
    lines = _lines(table)
    for first, last in _spans(table):
        lines[0][first + 1 : last + 1] = [""] * (last - first)
    widths = _column_widths(lines, table.columns.nlevels)
    _fit_page(document.sections[0], sum(widths))
    grid = document.add_table(len(lines), len(lines[0]), "Table Grid")
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width)
    for number, (row, line) in enumerate(zip(grid.rows, lines, strict=True)):
        for cell, text, width in zip(row.cells, line, widths, strict=True):
            cell.width = Pt(width)
            if text:
                run = cell.paragraphs[0].add_run(text)
                run.bold = number < table.columns.nlevels
                run.font.name = "Arial"
                run.font.size = Pt(_FONT_SIZE)
    for first, last in _spans(table):
        grid.cell(0, first).merge(grid.cell(0, last))
    document.save(str(path))


def _column_widths(lines: list[list[str]], n_headings: int) -> list[float]:
    """In points. Each cell gets one line if any page could hold that, and otherwise no word or number is broken."""
    columns = list(zip(*lines[n_headings - 1 :], strict=True))

    def width(pieces: list[str]) -> float:
        return _CELL_MARGINS + 0.58 * _FONT_SIZE * min(max(map(len, pieces), default=0), _LONGEST_LINE)

    whole = [width([*heading.split(), *cells]) for heading, *cells in columns]
    return (
        whole if sum(whole) <= _WIDEST_PAGE - 2 * _PAGE_MARGIN else [width(" ".join(each).split()) for each in columns]
    )


def _fit_page(page: Any, width: float) -> None:
    """Turn the page if the table is too wide for it, and widen it if that is not enough."""
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    page.left_margin = page.right_margin = Pt(_PAGE_MARGIN)
    needed = Pt(min(width + 2 * _PAGE_MARGIN, _WIDEST_PAGE))
    if needed > page.page_width:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = max(page.page_height, needed), page.page_width


def _to_spreadsheet(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book = Workbook()
    sheet = book.worksheets[0]
    lines = _lines(table)
    for number, line in enumerate(lines, start=1):
        for place, text in enumerate(line, start=1):
            cell = sheet.cell(number, place, text)
            cell.data_type = "s"  # or text that begins with = would be a formula
            cell.number_format = "@"
            cell.font = Font(bold=number <= table.columns.nlevels)
    for place, column in enumerate(zip(*lines, strict=True), start=1):
        sheet.column_dimensions[get_column_letter(place)].width = max(map(len, column)) + 2
    for first, last in _spans(table):
        sheet.merge_cells(start_row=1, end_row=1, start_column=first + 1, end_column=last + 1)
    book.save(path)


def _to_latex(table: pd.DataFrame, path: Path) -> None:
    lines = [
        [re.sub("^  ", r"\\quad ", text.translate(str.maketrans(_LATEX))) for text in line] for line in _lines(table)
    ]
    for first, last in reversed(_spans(table)):
        lines[0][first : last + 1] = [rf"\multicolumn{{{last - first + 1}}}{{c}}{{{lines[0][first]}}}"]
    rows = [" & ".join(line) + r" \\" for line in lines]
    rows.insert(table.columns.nlevels, r"\midrule")
    begin = rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}"
    path.write_text("\n".join([begin, r"\toprule", *rows, r"\bottomrule", "\\end{tabular}\n"]), encoding="utf-8")
