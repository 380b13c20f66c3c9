"""A diagram of a few people's follow-up."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_choice, listing
from skttemu._table.clones import is_cloned
from skttemu._table.columns import FOLLOW_UP_START_COL
from skttemu._table.table import Table
from skttemu._table.treatment import read_treatment
from skttemu.report._words import follow_up_words
from skttemu.report.labels import label, level_label, time_unit

from ._axes import BLACK, axes, colour, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXAMPLES = 5
_MOST_LINES = 80


def plot_follow_up(table: Any, *, ids: Sequence[Any] | None = None, by: str = "id", ax: "Axes | None" = None) -> "Axes":
    """Draw a few people's follow-up, with their treatment, their events and where they are censored.

    After :class:`EpisodeSplitter`, each sub-period has a line of its own, on the clock that the models see. It shows
    single people's histories, so it is for checking and teaching, and no report includes it.

    Parameters
    ----------
    table : DataFrame
        An interval table under the standard names.
    ids : list, optional
        The people to draw. The default is five, first of those with an event and a change of treatment.
    by : {"id", "treatment"}
        How sub-periods are grouped: by person, as a within-person model compares them, or by treatment, as the
        extended Kaplan-Meier curves do.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import EpisodeSplitter, plot_follow_up
    >>> rows = pd.DataFrame({"id": "A", "start": [0, 9], "stop": [9, 20], "event": [1, 0], "treatment": [0, 1]})
    >>> [text.get_text() for text in plot_follow_up(EpisodeSplitter().fit_transform(rows)).get_yticklabels()]
    ['A, 1', 'A, 2']
    """
    check_choice("by", by, ["id", "treatment"])
    if not hasattr(table, "columns") or is_cloned(given := Table(table, "id")):
        raise ValueError("plot_follow_up needs an interval table from before cloning. Clones have plot_clones.")
    rows, drugs = _rows(given)
    rows = rows[rows["person"].isin(_chosen(given, rows, ids))].sort_values(["person", "timeline", "order"])
    is_split = FOLLOW_UP_START_COL in given.frame.columns
    has_own_line = rows["timeline"] != rows["timeline"].shift()
    if is_split or by == "treatment":
        has_own_line |= (rows["drug"] != rows["drug"].shift()) | rows["event"].shift(fill_value=False)
    lines = [own for _, own in rows.groupby(has_own_line.cumsum())]
    if len(lines) > _MOST_LINES:
        raise ValueError(f"These people need {len(lines):,} lines. Choose fewer with ids=, for up to {_MOST_LINES}.")

    people = pd.Series([line["person"].iloc[0] for line in lines])
    numbers = (people.groupby(people).cumcount() + 1).where(people.duplicated(keep=False), 0)
    names = [f"{given.people[person]}{f', {k}' if k else ''}" for person, k in zip(people, numbers, strict=True)]
    group = people if by == "id" else pd.Series([line["drug"].iloc[0] for line in lines])
    order = np.argsort(group, kind="stable")
    # Groups of several lines stand apart.
    places = np.arange(len(lines)) + 0.7 * pd.factorize(group[order])[0] * group.duplicated().any()
    ax = axes(ax, 1.4 + 0.28 * (places[-1] + 1))
    for place, number in zip(places, order, strict=True):
        _draw_line(ax, lines[number], place)
    ax.set_yticks(places, [literal(names[number]) for number in order], fontsize=9)
    is_reset = is_split and (rows["order"] != rows["start"]).any()
    since = "Time since entry or the last event" + ("" if time_unit() is None else f", {time_unit()}")
    ax.set(xlabel=literal(since if is_reset else follow_up_words()), ylim=(places[-1] + 0.7, -0.7))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    _legend(ax, np.unique(rows["drug"]), drugs)
    return ax


def _rows(table: Table) -> tuple[pd.DataFrame, list[Any]]:
    given = table.intervals("start", "stop", "event")
    has_treatment = "treatment" in table.frame.columns
    drug, drugs = read_treatment(table, "treatment", comparators=True) if has_treatment else (0, [])
    order = table.numbers(FOLLOW_UP_START_COL) if FOLLOW_UP_START_COL in table.frame.columns else given.start
    columns = {"person": table.person, "timeline": table.timeline, "order": order, "drug": drug}
    return pd.DataFrame(columns | {"start": given.start, "stop": given.stop, "event": given.event}), drugs


def _chosen(table: Table, rows: pd.DataFrame, ids: Sequence[Any] | None) -> Any:
    if ids is None:
        by_person = rows.groupby("person")
        telling = by_person["event"].any() & (by_person["drug"].nunique() > 1) & (by_person.size() <= 12)
        return telling.sort_values(ascending=False, kind="stable").index[:_EXAMPLES]
    people = pd.Index(table.people).get_indexer(as_list(ids))
    if not len(people) or (people < 0).any():
        unknown = listing(name for name, code in zip(as_list(ids), people, strict=True) if code < 0)
        raise ValueError(f"ids must name people of the table, which does not have {unknown or 'an empty list'}.")
    return people


def _draw_line(ax: "Axes", rows: pd.DataFrame, place: float) -> None:
    widths = np.where(rows["drug"] > 0, 6, 1.2)
    ax.hlines(np.full(len(rows), place), rows["start"], rows["stop"], colors=list(map(colour, rows["drug"])), lw=widths)
    events = rows["stop"][rows["event"]]
    ax.plot(events, np.full(len(events), place), "o", color=BLACK, ms=6, clip_on=False)
    if not rows["event"].iloc[-1]:
        ax.plot(rows["stop"].iloc[-1], place, "o", mfc="white", color=BLACK, ms=6, clip_on=False)


def _legend(ax: "Axes", codes: Any, drugs: list[Any]) -> None:
    for code in codes:
        level = [0, *drugs][code]
        usual = "untreated" if code == 0 else "treated" if drugs == [1] else level_label("treatment", level)
        words = literal(label(("treatment", level), usual))
        ax.plot([], [], color=colour(code), lw=6 if code else 1.2, solid_capstyle="butt", label=words)
    ax.plot([], [], "o", color=BLACK, label=literal(label("event")))
    ax.plot([], [], "o", mfc="white", color=BLACK, label="censored")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize=9)
