"""The report's section on subgroups."""

from functools import partial

import pandas as pd

from skttemu._common.exceptions import collect_warnings
from skttemu._estimator.summary import VALUES, is_contrast, is_ratio
from skttemu._table.frames import stack
from skttemu.inference.subgroups import SubgroupAnalysis
from skttemu.report.plots.subgroups import subgroup_forest

from ._disclosure import SmallCountMask
from ._document import Listing, Part, Picture, Text
from ._fitted_trial import FittedTrial
from ._protocol import intervals


def subgroup_section(analysis: SubgroupAnalysis, disclosure: SmallCountMask) -> list[Part]:
    trials = {key: FittedTrial(fitted, disclosure) for key, fitted in analysis.estimators_.items()}
    with collect_warnings():
        table = analysis.summary()
        tests = analysis.heterogeneity()
    table = table[table["measure"].map(is_contrast)]
    table = table[sorted(table.columns, key=lambda name: name not in ("by", "subgroup"))]
    # With the whole cohort's result, the other levels would give away the one that has a small count.
    thin = {by for (by, _), trial in trials.items() if trial.is_hidden(trial.at_horizon).any()}
    hidden = table["by"].isin(thin).to_numpy()
    counts = disclosure.counts(analysis.counts_[["by", "subgroup", "people", "events"]], ["people", "events"])

    parts: list[Part] = [
        Text(f"Each subgroup has models of its own. The limits are {intervals(next(iter(trials.values())))}")
    ]
    for (by, level), error in analysis.failures_.items():
        parts.append(Text(f"The subgroup {by}={level} failed with a {error.split(':')[0]}.", warning=True))
    for (by, level), trial in trials.items():
        parts += [Text(f"In the subgroup {by}={level}: {message}", warning=True) for message in trial.warnings()]
    shown = table[~hidden]
    if len(shown):
        measures = set(shown["measure"])
        measure = "risk_ratio" if "risk_ratio" in measures else next(filter(is_ratio, shown["measure"]), min(measures))
        forest = partial(subgroup_forest, shown[shown["measure"] == measure], counts, tests, None)
        parts.append(Picture("Effects within subgroups", forest))
    tests = disclosure.hide(tests, ["statistic", "p_value"], tests["by"].isin(thin).to_numpy())
    parts += [
        Listing("subgroup_counts", "People, and their events: of any cause, if there are several outcomes", counts),
        Listing("heterogeneity", "Tests that an effect is the same in all levels", tests),
        Listing("subgroups", "Contrasts within and between subgroups", disclosure.hide(table, VALUES, hidden), True),
    ]
    balances = [
        pd.concat([pd.DataFrame({"by": by, "subgroup": str(level)}, (own := trial.balance()[0]).index), own], axis=1)
        for (by, level), trial in trials.items()
        if trial.balancer is not None
    ]
    if balances:
        parts.append(Listing("subgroup_balance", "Balance within each subgroup", stack(balances), folded=True))
    return parts
