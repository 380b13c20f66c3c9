"""A diagram of a few people's clones."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._table import columns
from skttemu._table.clones import is_cloned, read_arms
from skttemu._table.table import Table
from skttemu._table.treatment import read_treatment
from skttemu.report._words import deviation_words, follow_up_words

from ._axes import BLACK, axes, colour, literal, name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXAMPLES = 5
_MOST_CLONES = 60
_EVENT, _END = "event", "end of follow-up"
_MARKS = {_EVENT: "o", _END: "|"}


def plot_clones(clones: Any, *, ids: Sequence[Any] | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a few people's clones, with their treatment, and where and why each one ends.

    It shows single people's histories, so it is for checking a protocol, and no report includes it.

    Parameters
    ----------
    clones : DataFrame
        The table that :class:`CloneCensorTransformer` returns, weighted or not.
    ids : list, optional
        The people to draw. The default is five whose clones end in the commonest ways, each in another.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import CloneCensorTransformer, plot_clones
    >>> person = pd.DataFrame({"stop": [80], "event": 1, "began": 10})
    >>> step = CloneCensorTransformer(grace_period=60, period_length=30, treatment_start_col="began")
    >>> [text.get_text() for text in plot_clones(step.fit_transform(person)).texts[1:]]
    ['censored: started a forbidden treatment', 'event']
    """
    table = Table(clones, "id") if hasattr(clones, "columns") else None
    if table is None or not is_cloned(table):
        raise ValueError("plot_clones needs the table that CloneCensorTransformer returns, from fit_transform.")
    arm, arms = read_arms(table, columns.ARM_COL)
    rows = _rows(table, arm)
    ends = rows.drop_duplicates(["timeline", "arm"], keep="last")
    chosen = _typical(ends) if ids is None else _timelines_of(table, ends, as_list(ids))
    if len(chosen) * len(arms) > _MOST_CLONES:
        raise ValueError(f"These ids have {len(chosen) * len(arms):,} clones. Choose up to {_MOST_CLONES}.")

    n_lines = len(chosen) * (len(arms) + 1)
    ax = axes(ax, 1.3 + 0.24 * n_lines, 8)
    ticks = {}
    for number, timeline in enumerate(chosen):
        own = rows[rows["timeline"] == timeline]
        top = number * (len(arms) + 1)
        ax.text(0, top + 0.15, literal(_heading(table, own.index[0])), weight="bold", va="center", fontsize=9)
        for code, clone in own.groupby("arm"):
            ticks[top + 1 + code] = name_of(arms[code])
            _draw_clone(ax, clone, top + 1 + code, colour(code))
    last = rows["stop"][rows["timeline"].isin(chosen)].max() or 1
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize=9)
    ax.set(xlabel=literal(follow_up_words()), xlim=(-0.02 * last, 1.02 * last), ylim=(n_lines - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    for width, name in ((1.2, "untreated"), (6, "treated")):
        ax.plot([], [], color="#555555", lw=width, solid_capstyle="butt", label=name)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize=9)
    return ax


def _rows(table: Table, arm: Any) -> pd.DataFrame:
    """Each clone's rows in order of time, with the words for an ending there."""
    frame = table.frame
    deviated = table.flags(columns.DEVIATED_COL)
    event = table.flags("event")
    rule = frame[columns.RULE_COL].to_numpy(dtype=object)
    if columns.STATUS_COL in frame.columns:
        rule = np.where((frame[columns.STATUS_COL] == "missed").to_numpy(), columns.DEADLINE, rule)
    ending = np.where(event, _EVENT, _END).astype(object)
    ending[deviated] = [f"censored: {deviation_words(name)}" for name in rule[deviated]]
    start = table.numbers("start")
    # In a period table, a deviating row without weight is not lived through.
    stop = np.where(deviated & (table.weights("sample_weight") == 0), start, table.numbers("stop"))
    treated = read_treatment(table, "treatment", comparators=True)[0] > 0
    rows = {"timeline": table.timeline, "arm": arm, "start": start, "stop": stop, "treated": treated, "ending": ending}
    return pd.DataFrame(rows).assign(deviated=deviated).sort_values(["timeline", "arm", "start", "deviated"])


def _typical(ends: pd.DataFrame) -> list[int]:
    """The first person with each of the commonest sets of endings."""
    endings = ends.pivot(index="timeline", columns="arm", values="ending")
    kind = endings.groupby(list(endings.columns), sort=False, dropna=False).ngroup()
    return [kind.index[kind == each][0] for each in kind.value_counts().index[:_EXAMPLES]]


def _timelines_of(table: Table, ends: pd.DataFrame, ids: list[Any]) -> list[int]:
    people = pd.Index(table.people).get_indexer(ids)
    if not ids or (people < 0).any():
        unknown = listing(name for name, code in zip(ids, people, strict=True) if code < 0)
        raise ValueError(f"ids must name people of the table, which does not have {unknown or 'an empty list'}.")
    person = table.person[ends.index]
    return list(dict.fromkeys(timeline for code in people for timeline in ends["timeline"][person == code]))


def _heading(table: Table, row: int) -> str:
    trial = f", trial {table.frame[columns.TRIAL_COL].iloc[row]}" if table.n_timelines > len(table.people) else ""
    return f"Person {table.people[table.person[row]]}{trial}"


def _draw_clone(ax: "Axes", clone: pd.DataFrame, line: int, shade: str) -> None:
    spell = (clone["treated"] != clone["treated"].shift()).cumsum()
    spells = clone.groupby(spell).agg({"start": "min", "stop": "max", "treated": "first"})
    widths = np.where(spells["treated"], 6, 1.2)
    ax.hlines(np.full(len(spells), line), spells["start"], spells["stop"], color=shade, lw=widths)
    end, words = clone[["stop", "ending"]].iloc[-1]
    ax.plot(end, line, _MARKS.get(words, "x"), color=BLACK, ms=7, mew=1.5, clip_on=False)
    ax.annotate(literal(words), (end, line), (8, 0), textcoords="offset points", va="center", fontsize=8)
