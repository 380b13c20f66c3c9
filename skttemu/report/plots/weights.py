"""Plots of a trial's weights and balance."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_choice

from ._axes import axes, colour, diagnostic_table, literal, log_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_balance(result: Any, *, threshold: float = 0.1, ax: "Axes | None" = None) -> "Axes":
    """Plot standardised mean differences before and after weighting.

    Parameters
    ----------
    result : fitted IPCWeighter, Pipeline or Bootstrap, or a table from :meth:`IPCWeighter.balance`
    threshold : float
        Where to draw the guide lines.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    table = diagnostic_table(result, "balance_", "IPCWeighter", "smd_before")
    names = pd.Index(table["smd_before"].abs().groupby(table["covariate"]).max().sort_values().index)
    ax = axes(ax, 1.6 + 0.22 * len(names))
    for number, (arm, rows) in enumerate(table.groupby("arm", sort=False, observed=True)):
        place = names.get_indexer(rows["covariate"])
        shade = colour(number + 1)
        ax.hlines(place, rows["smd_before"], rows["smd_after"], color=shade, lw=0.6, alpha=0.5)
        ax.plot(rows["smd_before"], place, "o", mfc="white", color=shade, label=f"{literal(arm)}, before")
        ax.plot(rows["smd_after"], place, "o", color=shade, label=f"{literal(arm)}, weighted")
    for line in (-threshold, 0, threshold):
        ax.axvline(line, color="grey", lw=0.8, ls="--" if line else "-", zorder=0)
    ax.set_yticks(np.arange(len(names)), [literal(name) for name in names])
    ax.set(xlabel="Standardised mean difference from the reference arm", ylim=(-0.6, len(names) - 0.4))
    if len(table):
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def plot_weights(result: Any, *, show: str = "weights", ax: "Axes | None" = None) -> "Axes":
    """Plot the weights over time, by arm.

    Parameters
    ----------
    result : fitted IPCWeighter, Pipeline or Bootstrap, or its ``weight_summary_``
    show : {"weights", "size"}
        The mean and largest weight; or their sum and the effective sample size.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    check_choice("show", show, ["weights", "size"])
    table = diagnostic_table(result, "weight_summary_", "IPCWeighter", "n_at_risk")
    table = table[table["n_at_risk"] > 0].assign(mean=lambda rows: rows["sum"] / rows["n_at_risk"])
    ax = axes(ax)
    for number, (arm, rows) in enumerate(table.groupby("arm", sort=False, observed=True)):
        for name, dash in zip(
            ["mean", "largest"] if show == "weights" else ["sum", "effective_size"], "-:", strict=True
        ):
            ax.plot(
                rows["time"], rows[name], dash, color=colour(number), label=f"{literal(arm)}, {name.replace('_', ' ')}"
            )
    ax.set(xlabel="Time", ylabel="Weight" if show == "weights" else "People", yscale="log")
    log_axis(ax.yaxis)
    if len(table):
        ax.legend(frameon=False)
    return ax
