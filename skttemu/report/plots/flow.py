"""The flow diagram of a cohort."""

from typing import TYPE_CHECKING, Any

from ._axes import axes, diagnostic_table, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _count(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:,}"


def plot_flow(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how many people each criterion of eligibility leaves, and how many it excludes.

    Parameters
    ----------
    result : fitted CohortBuilder, Pipeline or Bootstrap, or its ``attrition_``
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    table = diagnostic_table(result, "attrition_", "CohortBuilder", "criterion")
    ax = axes(ax, 0.3 + 0.85 * len(table), 4.5 + 0.08 * max(len(str(text)) for text in table["criterion"]))
    arrow = {"arrowstyle": "-|>", "color": "#555555"}
    text = {"va": "center", "fontsize": 9}
    above = None
    for place, (criterion, excluded, remaining) in enumerate(table[["criterion", "excluded", "remaining"]].to_numpy()):
        frame = {"boxstyle": "round,pad=0.45", "fc": "#eaf3f9", "ec": "#0072B2"}
        box = ax.text(0.35, place, f"{literal(criterion)}\n{_count(remaining)}", ha="center", bbox=frame, **text)  # type: ignore[arg-type]
        if above is not None:
            ax.annotate(
                "", (0.5, 1), (0.5, 0), xycoords=box, textcoords=above, arrowprops=arrow | {"shrinkA": 4, "shrinkB": 4}
            )
            side = {"arrowprops": {"arrowstyle": "<|-", "color": "#555555", "shrinkB": 0, "relpos": (0, 0.5)}, **text}
            ax.annotate(f"{_count(excluded)} excluded", (0.35, place - 0.5), (0.76, place - 0.5), **side)  # type: ignore[arg-type]
        above = box
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
    ax.set_axis_off()
    return ax
