"""The report's section on a sensitivity analysis."""

from functools import partial
from typing import Any

import pandas as pd

from skttemu._estimator.steps import is_own
from skttemu._estimator.summary import first_ratio, is_contrast
from skttemu._table.frames import stack
from skttemu.report._counts import events_beside
from skttemu.report._disclosure import SmallCountMask
from skttemu.report._fitted import FittedTrial
from skttemu.report._text import short_names, value_texts
from skttemu.report.plots.forest import draw_forest, forest_lines
from skttemu.report.plots.specifications import plot_specifications

from . import trial_tables
from .display import by_measure
from .document import Listing, Part, Picture, Text
from .protocol import intervals
from .trial_tables import FIGURES

_LONGEST_FOREST = 20


def sensitivity_section(grid: Any, disclosure: SmallCountMask, per: float) -> tuple[list[Part], list[Part]]:
    """Its main parts, and those for the appendix."""
    names = short_names(list(grid.settings_.columns))
    text = {short: value_texts(grid.settings_[name], foreign=_is_foreign(grid, name)) for name, short in names.items()}
    settings = pd.DataFrame(text, grid.settings_.index)
    tables = []
    hidden = []
    events = []
    remarks = []
    methods: dict[str, list[int]] = {}
    for number, fitted in enumerate(grid.estimators_):
        own = settings.loc[number].to_dict()
        if fitted is None:
            remarks.append({**own, "remark": f"Failed with a {grid.failures_[number].split(':')[0]}."})
            continue
        trial = FittedTrial(fitted, disclosure)
        methods.setdefault(intervals(trial), []).append(number + 1)
        table = trial_tables.effects(trial)
        table = table[table["measure"].map(is_contrast) | ~table["measure"].map(is_contrast).any()]
        tables.append(pd.concat([pd.DataFrame(own, table.index), table], axis=1))
        hidden += list(trial.is_hidden(table))
        events += events_beside(fitted, table, disclosure)
        remarks += [{**own, "remark": message} for message in trial.warnings()]
    table = stack(tables)
    hide = pd.Series(hidden).to_numpy()

    main: list[Part] = [
        Text(f"There are {len(settings)} settings, of which {len(grid.failures_)} failed. None is preferred.")
    ]
    for method, numbers in methods.items():
        where = (
            "this section" if len(methods) == 1 else f"setting {', '.join(map(str, numbers))}, counted from the top,"
        )
        main.append(Text(f"The limits in {where} are {method}"))
    if remarks:
        main.append(Text("Some settings failed or gave a warning. The appendix lists them.", "warning"))
    plotted = table[~hide & (table["measure"] == main_contrast(table))].drop(columns=FIGURES[-2:])
    if len(plotted):
        draw = partial(plot_specifications, plotted)
        if len(plotted) <= _LONGEST_FOREST and len(text) < 4:
            draw = partial(draw_forest, forest_lines(plotted, events))
        main.append(Picture("Estimates under each setting", draw))
    shown = by_measure(disclosure.hide(table, FIGURES, hide, coarsen=False).drop(columns=FIGURES[-2:]), per)
    table = disclosure.hide(table, FIGURES, hide)
    detail: list[Part] = [Listing("sensitivity", "Contrasts under each setting", table, shown)]
    if remarks:
        detail.append(Listing("sensitivity_remarks", "Settings that failed or warned", pd.DataFrame(remarks)))
    return main, detail


def main_contrast(table: pd.DataFrame) -> str:
    """The risk ratio, which the first page gives, if there is one."""
    return "risk_ratio" if "risk_ratio" in set(table["measure"]) else first_ratio(table)


def _is_foreign(grid: Any, name: str) -> bool:
    parameters = grid.estimator.get_params()
    owner = name.rpartition("__")[0]
    return bool(owner) and not is_own(parameters.get(owner, parameters.get(f"estimator__{owner}")))
