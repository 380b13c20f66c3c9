"""The flow diagram of a study: eligibility and, in a trial, the arms and how their follow-up ended."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from skttemu._estimator.description.analysis import describe
from skttemu._estimator.description.facts import MEDIAN, Arms, Trials
from skttemu.report._words import count_text, ending_words
from skttemu.report.labels import label, level_label

from ._axes import axes, colour, diagnostic_table, literal, with_wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The diagram is laid out in lines of text.
_LINE = 0.165  # inches
_ARROW = 3.0
_ARM_WIDTH = 3.4  # inches


@dataclass
class Stage:
    """A box on the diagram's trunk. `excluded` left on the way to it."""

    text: str
    excluded: Any = None


@with_wording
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
    analysis = describe(result)
    stages = []
    if analysis.arms is None or analysis.cohort is not None:
        attrition = analysis.cohort and analysis.cohort.attrition
        table = diagnostic_table(result, attrition, "CohortBuilder or CloneCensorTransformer", "criterion")
        for criterion, excluded, remaining in table[["criterion", "excluded", "remaining"]].to_numpy():
            stages.append(Stage(f"{textwrap.fill(label(criterion), 48)}\n{count_text(remaining)}", excluded))
    if analysis.arms is None:
        return _draw(stages, [], ax)
    stages += _entry(analysis.arms, analysis.trials)
    return _draw(stages, [_arm(analysis.arms, number) for number in range(len(analysis.arms.names))], ax)


def _entry(arms: Arms, trials: Trials | None) -> list[Stage]:
    entries = count_text(arms.n_entries)
    how = "cloned into every arm" if arms.method == "cloning" else "by treatment at time zero"
    if trials is None:
        return [Stage(f"{'Entries into trials' if arms.has_entries else 'People'}, {how}\n{entries}")]
    return [
        Stage(f"People followed\n{count_text(trials.n_followed)}"),
        Stage(f"Eligible for any trial\n{count_text(trials.n_people)}", trials.n_never_eligible),
        Stage(f"Entries into {len(trials.sizes)} trials, {how}\n{entries}"),
    ]


def _arm(arms: Arms, number: int) -> tuple[str, str]:
    """The text of an arm's two boxes."""
    endings = {} if arms.endings is None else arms.endings.drop(columns=MEDIAN).to_dict("records")[number]
    # The other arms' rules censor nobody here.
    texts = [
        f"{count_text(n)} {ending_words(way)}" for way, n in endings.items() if n or not way.startswith("censored")
    ]
    lines = [textwrap.fill(text, 50, subsequent_indent="    ") for text in texts]
    size = f"{count_text(arms.flow.iloc[number, 0])} {arms.flow.columns[0]}"
    if arms.unmatched is not None:
        size += f" matched\n{count_text(arms.unmatched.iloc[number])} more left unmatched"
    return f"{textwrap.fill(level_label('arm', arms.names[number]), 40)}\n{size}", "\n".join(lines)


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
