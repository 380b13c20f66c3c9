"""A measure across many arms, such as risk against the threshold for starting."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from skttemu.report._words import LIMITS, measure_words, time_words
from skttemu.report.labels import label

from ._axes import axes, check_scale, colour, literal, mark_no_effect, name_of, result_table, rows_of, with_wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@with_wording
def plot_by_arm(
    result: Any,
    *,
    measure: str = "risk",
    per: float = 1,
    where: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a measure against the arms. Name the arms by numbers, such as their thresholds, to get a curve.

    Parameters
    ----------
    result : fitted trial or Bootstrap, or its summary at one time
    measure, per, where
        As in :func:`plot_curves`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot. The label ``"arm"`` of :func:`set_labels` names the horizontal axis.
    """
    check_scale(per, measure)
    rows = rows_of(result_table(result), measure, where)
    if not rows["term"].is_unique:
        raise ValueError("An arm has several rows. Choose one outcome, setting and time with where=.")
    are_numbers = all(isinstance(arm, Real) for arm in rows["term"])
    rows = rows.sort_values("term") if are_numbers else rows
    place = rows["term"].to_numpy(dtype=float) if are_numbers else np.arange(len(rows))
    estimate, lower, upper = per * rows[LIMITS].to_numpy(dtype=float).T
    ax = axes(ax)
    ax.plot(place, estimate, "s-" if are_numbers else "s", color=colour(0), ms=5)
    ax.vlines(place, lower, upper, color=colour(0))
    ax.set_xticks(place, [name_of(arm) for arm in rows["term"]])
    mark_no_effect(ax, measure, "y")
    when = "" if rows["time"].isna().all() else f", at {time_words(rows['time'].max())}"
    ax.set(xlabel=literal(label("arm", "Arm")), ylabel=literal(measure_words(measure, per) + when))
    return ax
