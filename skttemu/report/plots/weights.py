"""Plots of a trial's weights and balance."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_choice
from skttemu._estimator.description.analysis import describe
from skttemu.report._disclosure import as_numbers
from skttemu.report._words import column_words, follow_up_words, term_words
from skttemu.report.labels import level_label

from ._axes import axes, colour, diagnostic_table, literal, log_axis, name_of, needed, with_wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_balance(result: Any, *, threshold: float = 0.1, ax: "Axes | None" = None) -> "Axes":
    """Plot standardised mean differences before and after weighting or matching.

    Parameters
    ----------
    result : fitted weighter, Pipeline, Bootstrap or SubgroupAnalysis, or a table from :meth:`IPCWeighter.balance`
    threshold : float
        Where to draw the guide lines.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    analysis = describe(result)
    source = analysis.subgroups or analysis.balancing
    table = diagnostic_table(result, source and source.balance, "IPCWeighter", "smd_before")
    is_matched = analysis.arms is not None and analysis.arms.method == "matching"
    return draw_balance(table, "matching" if is_matched else "weighting", threshold=threshold, ax=ax)


def draw_balance(table: pd.DataFrame, adjusting: str, *, threshold: float = 0.1, ax: "Axes | None" = None) -> "Axes":
    table, names = _with_lines(table)
    ax = axes(ax, 1.6 + 0.22 * (len(names) + 1.5 * max(table["arm"].nunique() - 1, 0)))
    for number, (arm, rows) in enumerate(table.groupby("arm", sort=False, observed=True)):
        place = rows["line"]
        shade = colour(number + 1)
        ax.hlines(place, rows["smd_before"], rows["smd_after"], color=shade, lw=0.6, alpha=0.5)
        name = f"{name_of(arm)}, " if table["arm"].nunique() > 1 else ""
        ax.plot(rows["smd_before"], place, "o", mfc="white", color=shade, label=f"{name}before {adjusting}")
        ax.plot(rows["smd_after"], place, "o", color=shade, label=f"{name}after {adjusting}")
    for line in (-threshold, 0, threshold):
        ax.axvline(line, color="grey", lw=0.8, ls="--" if line else "-", zorder=0)
    ax.set_yticks(np.arange(len(names)), [literal(text) for text in names])
    ax.set(xlabel="Standardised mean difference from the reference arm", ylim=(-0.6, len(names) - 0.4))
    if len(table):
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def _with_lines(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table with each row's `line`, counted from the bottom, and the lines' words.

    The least balanced column is at the top. Its levels and subgroups stay together, in their own order.
    """
    keys = [name for name in ("by", "subgroup", "covariate") if name in table.columns]
    table = table.reset_index(drop=True)
    column = pd.factorize(np.array([re.sub(r"\[.*\]$", "", str(name)) for name in table["covariate"]], dtype=object))[0]
    imbalance = table["smd_before"].abs().groupby(column).transform("max")
    ordered = table.iloc[np.lexsort([-np.arange(len(table)), column, imbalance])]
    table["line"] = ordered.groupby(keys, sort=False, observed=True, dropna=False).ngroup()
    words = []
    for row in ordered.drop_duplicates(keys).to_dict("records"):
        group = f"{column_words(row['by'])}={level_label(row['by'], row['subgroup'])}: " if "by" in row else ""
        words.append(group + term_words(row["covariate"]))
    return table, words


@with_wording
def plot_weights(result: Any, *, show: str = "weights", ax: "Axes | None" = None) -> "Axes":
    """Plot the weights over time, by arm.

    Parameters
    ----------
    result : fitted weighter, Pipeline or Bootstrap, or its ``weight_summary_``
    show : {"weights", "size"}
        The mean and largest weight; or their sum and the effective sample size.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    check_choice("show", show, ["weights", "size"])
    weights = describe(result).weights
    table = diagnostic_table(result, weights and weights.summary, "IPCWeighter", "n_at_risk")
    table = table.assign(
        **{name: as_numbers(table[name]) for name in ("n_at_risk", "sum", "largest", "effective_size")}
    )
    table = table[table["n_at_risk"] > 0].assign(mean=lambda rows: rows["sum"] / rows["n_at_risk"])
    ax = axes(ax, 3.9 + 0.3 * max(table["arm"].nunique() - 4, 0))
    for number, (arm, rows) in enumerate(table.groupby("arm", sort=False, observed=True)):
        styles = "-:" if len(rows) > 1 else "o^"  # a line needs two points
        for name, dash in zip(
            ["mean", "largest"] if show == "weights" else ["sum", "effective_size"], styles, strict=True
        ):
            if rows[name].notna().any():
                words = f"{name_of(arm)}, {name.replace('_', ' ')}"
                ax.plot(rows["time"], rows[name], dash, color=colour(number), label=words)
    ax.set(xlabel=literal(follow_up_words()), ylabel="Weight" if show == "weights" else "People")
    log_axis(ax, "y")
    if table["time"].nunique() == 1:
        ax.set_xticks(table["time"].unique())
    if ax.lines:
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def plot_overlap(result: Any, *, arm: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Plot how the probability of a treatment is spread in each arm.

    Where one arm has people and another has none, weights cannot make them alike.

    Parameters
    ----------
    result : fitted PropensityWeighter, Pipeline or Bootstrap
    arm : label, optional
        The treatment whose probability is shown. The default is the first after the reference.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    arms = needed(describe(result).arms, "PropensityWeighter")
    propensity = needed(arms.propensity, "PropensityWeighter")
    arm = arms.names[1] if arm is None else arm
    check_choice("arm", arm, arms.names)
    probability = propensity.iloc[:, arms.names.index(arm)]
    edges = np.linspace(0, min(1.05 * probability.max(), 1), 41)
    ax = axes(ax)
    for number, (name, own) in enumerate(probability.groupby(level="arm", observed=True)):
        percent = 100 * np.histogram(own, edges)[0] / len(own)
        ax.stairs(percent, edges, color=colour(number), fill=True, alpha=0.25)
        ax.stairs(percent, edges, color=colour(number), label=name_of(name))
    ax.set(xlabel=f"Probability of being in the arm: {name_of(arm)}", ylabel="Percent of the arm", xlim=edges[[0, -1]])
    ax.legend(frameon=False, title="Arm")
    return ax
