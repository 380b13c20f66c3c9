"""The report's section on subgroups."""

from functools import partial
from typing import Any

import pandas as pd

from skttemu._common.exceptions import collect_warnings
from skttemu._estimator.summary import VALUES, is_contrast
from skttemu._table.frames import stack
from skttemu.inference.subgroups import SubgroupAnalysis
from skttemu.report._disclosure import SmallCountMask
from skttemu.report._fitted import FittedTrial, thin_columns
from skttemu.report._words import column_words, quoted
from skttemu.report.labels import level_label
from skttemu.report.plots.forest import draw_forest, subgroup_lines

from . import trial_tables
from .display import readable
from .document import Listing, Part, Picture, Text
from .grids import main_contrast
from .protocol import intervals


def subgroup_section(
    analysis: SubgroupAnalysis, disclosure: SmallCountMask, per: float
) -> tuple[list[Part], list[Part]]:
    """Its main parts, and those for the appendix."""
    trials = {key: FittedTrial(fitted, disclosure) for key, fitted in analysis.estimators_.items()}
    with collect_warnings():
        table = analysis.summary()
        tests = analysis.heterogeneity()
    table = table[table["measure"].map(is_contrast)]
    table = table[sorted(table.columns, key=lambda name: name not in ("by", "subgroup"))]
    thin = thin_columns(analysis, disclosure)
    hidden = table["by"].isin(thin).to_numpy()
    counts = disclosure.counts(analysis.counts_[["by", "subgroup", "people", "events"]], ["people", "events"])

    main: list[Part] = [
        Text(f"Each subgroup has models of its own. The limits are {intervals(next(iter(trials.values())))}")
    ]
    for key, error in analysis.failures_.items():
        main.append(Text(f"The subgroup {_name(*key)} failed with a {error.split(':')[0]}.", "warning"))
    for by in (by for by in analysis.counts_["by"].unique() if by in thin):
        main.append(
            Text(f"A level of {quoted(column_words(by))} has a small count, so all its levels' results are hidden.")
        )
    for key, trial in trials.items():
        messages = [] if key[0] in thin else trial.warnings()
        main += [Text(f"In the subgroup {_name(*key)}: {message}", "warning") for message in messages]
    if len(shown := table[~hidden]):
        lines = subgroup_lines(shown[shown["measure"] == main_contrast(shown)], counts, tests)
        remark = "P is for the test that the effect is the same in all levels."
        main.append(Picture("Effects within subgroups", partial(draw_forest, lines), remark))

    tests = disclosure.hide(tests, ["statistic", "p_value"], tests["by"].isin(thin).to_numpy())
    in_words = readable(disclosure.hide(table, VALUES, hidden, coarsen=False), per)
    table = disclosure.hide(table, VALUES, hidden)
    detail: list[Part] = [
        Listing("subgroup_counts", "People, and their events: of any cause, if there are several outcomes", counts),
        Listing("heterogeneity", "Tests that an effect is the same in all levels", tests),
        Listing("subgroups", "Contrasts within and between subgroups", table, in_words),
    ]
    sizes = {(by, level): people for by, level, people in analysis.counts_[["by", "subgroup", "people"]].to_numpy()}
    balances = [
        pd.concat(
            [pd.DataFrame({"by": by, "subgroup": str(level)}, (own := trial_tables.balance(trial)[0]).index), own],
            axis=1,
        )
        for (by, level), trial in trials.items()
        if trial.balancer is not None and not disclosure.is_small(sizes[by, level])
    ]
    if balances:
        detail.append(Listing("subgroup_balance", "Balance within each subgroup", stack(balances)))
    return main, detail


def _name(by: Any, level: Any) -> str:
    return quoted(f"{column_words(by)}: {level_label(by, level)}")
