"""The flow diagram of a study: eligibility and, in a trial, the arms and how their follow-up ended."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from skttemu._estimator.steps import find_step
from skttemu.report._disclosure import SmallCountMask
from skttemu.report._words import count_text, deviation_words
from skttemu.report.labels import label, level_label

from ._axes import axes, colour, diagnostic_table, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The diagram is laid out in lines of text.
_LINE = 0.165  # inches
_ARROW = 3.0
_ARM_WIDTH = 3.4  # inches
_ENDS = {"events": "had the event", "end of follow-up": "reached the end of follow-up"}


@dataclass
class Stage:
    """A box on the diagram's trunk. `excluded` left on the way to it."""

    text: str
    excluded: Any = None


def plot_flow(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how many people each criterion leaves and, in a trial, how each arm's follow-up ended.

    Parameters
    ----------
    result : fitted Pipeline, Bootstrap or single step, or a CohortBuilder's ``attrition_``
        With a ``CohortBuilder``, a :class:`CloneCensorTransformer` or a :class:`PropensityWeighter`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    return draw_flow(result, SmallCountMask(None), ax)


def draw_flow(result: Any, mask: SmallCountMask, ax: "Axes | None" = None) -> "Axes":
    assignment = find_step(result, "strategies_") or find_step(result, "flow_")
    stages = []
    if assignment is None or find_step(result, "attrition_") is not None:
        table = diagnostic_table(result, "attrition_", "CohortBuilder or CloneCensorTransformer", "criterion")
        table = mask.counts(table, ["excluded", "remaining"])
        for criterion, excluded, remaining in table[["criterion", "excluded", "remaining"]].to_numpy():
            stages.append(Stage(f"{textwrap.fill(label(criterion), 48)}\n{count_text(remaining)}", excluded))
    arms = []
    if assignment is not None:
        stages += _entry(assignment.flow_, find_step(result, "trials_"), mask)
        arms = [_arm(name, ends, mask) for name, ends in assignment.flow_.iterrows()]
    return _draw(stages, arms, ax)


def _entry(flow: pd.DataFrame, sequential: Any, mask: SmallCountMask) -> list[Stage]:
    is_cloned = flow.columns[0] == "clones"
    entries = count_text(mask.shown(flow.iloc[:, 0].max() if is_cloned else flow.iloc[:, 0].sum()))
    how = "cloned into every arm" if is_cloned else "by treatment at time zero"
    if sequential is None:
        return [Stage(f"People, {how}\n{entries}")]
    people = sequential.n_people_
    return [
        Stage(f"People followed\n{count_text(mask.shown(people + sequential.n_never_eligible_))}"),
        Stage(f"Eligible for any trial\n{count_text(mask.shown(people))}", mask.shown(sequential.n_never_eligible_)),
        Stage(f"Entries into {len(sequential.trials_)} trials, {how}\n{entries}"),
    ]


def _arm(name: Any, ends: pd.Series, mask: SmallCountMask) -> tuple[str, str]:
    """The text of an arm's two boxes."""
    lines = []
    for end, count in ends.iloc[1:].items():
        rule = end.removeprefix("censored: ")
        if rule == end or count:  # the other arms' rules censor nobody here
            words = _ENDS.get(end, end) if rule == end else f"censored: {deviation_words(rule)}"
            lines.append(textwrap.fill(f"{count_text(mask.shown(count))} {words}", 50, subsequent_indent="    "))
    size = f"{count_text(mask.shown(ends.iloc[0]))} {ends.index[0]}"
    return f"{textwrap.fill(level_label('arm', name), 40)}\n{size}", "\n".join(lines)


def _height(text: str) -> float:
    return text.count("\n") + 1.8


def _draw(stages: list[Stage], arms: list[tuple[str, str]], ax: "Axes | None") -> "Axes":
    heights = [_height(stage.text) for stage in stages] + [max(map(_height, row)) for row in zip(*arms, strict=True)]
    tops = [sum(heights[:k]) + _ARROW * k for k in range(len(heights))]
    bottom = tops[-1] + heights[-1]
    ax = axes(ax, 0.2 + _LINE * bottom, max(6.4, _ARM_WIDTH * len(arms)))
    above = None
    for stage, top in zip(stages, tops, strict=False):
        if above is not None and stage.excluded is not None:
            level = top - _ARROW / 2 - 0.3
            arrow = {"arrowstyle": "<|-", "color": "#555555", "shrinkB": 0, "relpos": (0, 0.5)}
            text = f"{count_text(stage.excluded)} excluded"
            ax.annotate(text, (0.5, level), (0.78, level), arrowprops=arrow, va="center", fontsize=9)
        above = _box(ax, stage.text, (0.5, top), above, colour(6))
    for number, (size, ends) in enumerate(arms):
        middle = (number + 0.5) / len(arms)
        arm = _box(ax, size, (middle, tops[-2]), above, colour(number))
        _box(ax, ends, (middle, tops[-1]), arm, colour(number), align="left")
    ax.set(xlim=(0, 1), ylim=(bottom, -0.8))
    ax.set_axis_off()
    return ax


def _box(ax: "Axes", text: str, top: tuple[float, float], above: Any, edge: str, align: str = "center") -> Any:
    frame = {"boxstyle": "round,pad=0.45", "fc": "#f7f9fb", "ec": edge}
    box = ax.text(*top, literal(text), ha="center", va="top", multialignment=align, fontsize=9, bbox=frame)
    if above is not None:
        arrow = {"arrowstyle": "-|>", "color": "#555555", "shrinkA": 4, "shrinkB": 4}
        ax.annotate("", (0.5, 1), (0.5, 0), xycoords=box, textcoords=above, arrowprops=arrow)
    return box
