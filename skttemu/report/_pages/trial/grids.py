"""The report's section on a sensitivity analysis."""

from functools import partial
from typing import Any

import pandas as pd

from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.results.summary import first_ratio, is_contrast
from skttemu._table.frames import stack
from skttemu.report._disclosure import visible
from skttemu.report._events import events_beside
from skttemu.report._pages.display import by_measure
from skttemu.report._pages.document import Listing, Part, Picture, Text
from skttemu.report._pages.methods import intervals
from skttemu.report._pages.report import FIGURES, warning_texts
from skttemu.report._text import setting_texts
from skttemu.report.plots.forest import draw_forest, forest_lines
from skttemu.report.plots.specifications import plot_specifications

from . import tables as trial_tables

_LONGEST_FOREST = 20


def sensitivity_section(analysis: Analysis, per: float) -> tuple[list[Part], list[Part]]:
    """Its main parts, and those for the appendix."""
    grid: Any = analysis.grid
    settings = setting_texts(grid)
    tables = []
    events = []
    remarks = []
    methods: dict[str, list[int]] = {}
    for number, own in enumerate(settings.to_dict("index").values()):
        if number in analysis.failures:
            remarks.append({**own, "remark": f"Failed with a {analysis.failures[number]}."})
            continue
        trial = analysis.parts[number]
        methods.setdefault(intervals(trial), []).append(number + 1)
        table = trial_tables.effects(trial)
        table = table[table["measure"].map(is_contrast) | ~table["measure"].map(is_contrast).any()]
        tables.append(pd.concat([pd.DataFrame(own, table.index), table], axis=1))
        events += events_beside(trial.model, table)
        remarks += [{**own, "remark": text} for text in warning_texts(trial)]
    table = stack(tables)

    main: list[Part] = [
        Text(f"There are {len(settings)} settings, of which {len(analysis.failures)} failed. None is preferred.")
    ]
    for method, numbers in methods.items():
        where = (
            "this section" if len(methods) == 1 else f"setting {', '.join(map(str, numbers))}, counted from the top,"
        )
        main.append(Text(f"The confidence intervals in {where} are {method}"))
    if remarks:
        main.append(Text("Some settings failed or gave a warning. The appendix lists them.", "warning"))
    plotted = visible(table[table["measure"] == main_contrast(table)].drop(columns=FIGURES[-2:]))
    if len(plotted):
        draw = partial(plot_specifications, plotted)
        if len(plotted) <= _LONGEST_FOREST and settings.shape[1] < 4:
            draw = partial(draw_forest, forest_lines(plotted, events))
        main.append(Picture("Estimates under each setting", draw))
    shown = by_measure(table.drop(columns=FIGURES[-2:]), per)
    detail: list[Part] = [Listing("sensitivity", "Contrasts under each setting", table, shown)]
    if remarks:
        detail.append(Listing("sensitivity_remarks", "Settings that failed or warned", pd.DataFrame(remarks)))
    return main, detail


def main_contrast(table: pd.DataFrame) -> str:
    """The risk ratio, which the first page gives, if there is one."""
    return "risk_ratio" if "risk_ratio" in set(table["measure"]) else first_ratio(table)
