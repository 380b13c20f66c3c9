"""The plot of the average rate ratio."""

from typing import TYPE_CHECKING, Any

import numpy as np

from skttemu._common.arguments import check_choice
from skttemu._common.types import Times
from skttemu._estimator.description.analysis import describe
from skttemu._estimator.description.facts import Model
from skttemu.report.labels import UNITS_PER_YEAR, units_per_year

from ._axes import axes, colour, literal, log_axis, needed, with_wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@with_wording
def plot_average_rate_ratio(
    result: Any, *, show: str = "ratio", durations: Times = "all", ax: "Axes | None" = None
) -> "Axes":
    """Plot the average rate ratio by duration of treatment.

    Parameters
    ----------
    result : fitted AverageRateRatio, or a Pipeline that ends in one
    show : {"ratio", "probability"}
        The median with its 50% and 95% bands; or the probability that the ratio is below 1.
    durations : list of float, optional
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    check_choice("show", show, ["ratio", "probability"])
    model = describe(result).model
    table = needed(model.percentiles, "AverageRateRatio")(durations)
    ax = axes(ax)
    if show == "probability":
        ax.plot(table.index, table["probability_below_one"], color=colour(0))
        ax.set(ylabel="Probability that the average ratio is below 1", ylim=(-0.02, 1.02))
    else:
        ax.plot(table.index, table["median"], color=colour(0), label="median")
        for low, high, alpha in (("25%", "75%", 0.3), ("2.5%", "97.5%", 0.14)):
            ax.fill_between(
                table.index, table[low], table[high], color=colour(0), alpha=alpha, lw=0, label=f"{low} to {high}"
            )
        ax.axhline(1, color="grey", lw=0.8)
        ax.set(ylabel="Average rate ratio")
        log_axis(ax, "y")
    if model.break_even is not None and table.index[0] <= model.break_even <= table.index[-1]:
        ax.axvline(model.break_even, color=colour(1), ls="--", lw=1, label=f"break-even, {model.break_even:.1f}")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    ax.set_xlabel(literal(duration_words(model)))
    return ax


def duration_words(model: Model) -> str:
    """A model's durations are in its own `unit`, counted in the table's."""
    days_each = 365.25 / (units_per_year() or np.nan) * model.settings["unit"]
    unit = next((name for name, count in UNITS_PER_YEAR.items() if abs(days_each * count / 365.25 - 1) < 0.02), None)
    return "Duration of treatment" + ("" if unit is None else f", {unit}")
