"""The report's section on subgroups."""

from functools import partial
from typing import Any

import pandas as pd

from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.results.summary import is_contrast
from skttemu._table.frames import stack
from skttemu.report._disclosure import is_text, visible
from skttemu.report._pages.display import readable
from skttemu.report._pages.document import Listing, Part, Picture, Text
from skttemu.report._pages.methods import intervals
from skttemu.report._pages.report import warning_texts
from skttemu.report._words import column_words, quoted
from skttemu.report.labels import level_label
from skttemu.report.plots.forest import draw_forest, subgroup_lines

from .grids import main_contrast


def subgroup_section(analysis: Analysis, per: float) -> tuple[list[Part], list[Part]]:
    """Its main parts, and those for the appendix."""
    subgroups: Any = analysis.subgroups
    table = analysis.summary()
    table = table[table["measure"].map(is_contrast)]
    table = table[sorted(table.columns, key=lambda name: name not in ("by", "subgroup"))]
    tests = subgroups.heterogeneity()
    counts = subgroups.counts[["by", "subgroup", "people", "events"]]

    main: list[Part] = [
        Text(f"Each subgroup has models of its own. The confidence intervals are {intervals(analysis.plain[0])}")
    ]
    main += [
        Text(f"The subgroup {_name(*key)} failed with a {kind}.", "warning") for key, kind in analysis.failures.items()
    ]
    for by in table["by"][is_text(table["estimate"])].unique():
        main.append(
            Text(f"A level of {quoted(column_words(by))} has a small count, so all its levels' results are hidden.")
        )
    for key, trial in analysis.parts.items():
        main += [Text(f"In the subgroup {_name(*key)}: {text}", "warning") for text in warning_texts(trial)]
    shown = visible(table)
    if len(shown):
        lines = subgroup_lines(shown[shown["measure"] == main_contrast(shown)], counts, tests)
        remark = "P is for the test that the effect is the same in all levels."
        main.append(Picture("Effects within subgroups", partial(draw_forest, lines), remark))

    detail: list[Part] = [
        Listing("subgroup_counts", "People, and their events: of any cause, if there are several outcomes", counts),
        Listing("heterogeneity", "Tests that an effect is the same in all levels", tests),
        Listing("subgroups", "Contrasts within and between subgroups", table, readable(table, per)),
    ]
    are_few = {(by, level) for by, level, *_ in counts[is_text(counts["people"])].to_numpy()}
    balances = []
    for key, trial in analysis.parts.items():
        if trial.balancing is not None and key not in are_few:
            own = trial.balancing.balance.drop(columns="rarest", errors="ignore")
            balances.append(pd.concat([pd.DataFrame({"by": key[0], "subgroup": str(key[1])}, own.index), own], axis=1))
    if balances:
        detail.append(Listing("subgroup_balance", "Balance within each subgroup", stack(balances)))
    return main, detail


def _name(by: Any, level: Any) -> str:
    return quoted(f"{column_words(by)}: {level_label(by, level)}")
