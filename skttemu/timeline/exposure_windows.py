"""Windows of days around each exposure, for the self-controlled case series."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_choice
from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.messages import Notice, PeopleCount
from skttemu._common.runs import Runs, expand, latest_before
from skttemu._common.types import Array, Columns
from skttemu._estimator.base import TableTransformer
from skttemu._table.columns import BASELINE_WINDOW
from skttemu._table.pieces import end_columns, pieces_of
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines, read_timelines
from skttemu._table.treatment import read_treatment

from ._raw_days import days_in, one_row_each, with_day_numbers
from ._treatment_episodes import opens_episode

# Overlap matters if a window takes so many events, and such a share of all its own.
_MANY_EVENTS = 10
_SHARE_OF_EVENTS = 0.05
_FROM_END = re.compile(r"end\s*(?:([+-])\s*(\d+))?")


@dataclass
class _Exposures:
    """In order of timeline and first day."""

    timeline: Array
    first_day: Array
    last_day: Array


class ExposureWindowSplitter(TableTransformer):
    r"""Split observation into windows of days around each exposure, and add ``window``.

    Times are whole days, and day :math:`d` is the interval :math:`(d - 1, d]`. Day 0 is the exposure's first. A window
    :math:`(a, b)` around an exposure on day :math:`e` covers

    .. math:: e + a \le d \le e + b .

    All other days are ``"baseline"``. Where windows overlap, the later exposure takes the day, and within one exposure
    the window that is listed later. An exposure outside observation counts where its windows reach in. A row also ends
    at each event, so :class:`LexisSplitter` can follow for bands of age or calendar time.

    Columns of dates become days since 1 January 1970. The table must then say when observation starts.

    Parameters
    ----------
    windows : dict
        By name, the first and last day, such as ``{"before": (-14, -1), "acute": (0, 28)}``. A limit such as ``"end"``
        or ``"end+14"`` counts from the episode's last day.
    exposure_col : str or list of str, optional
        Each exposure's first day, missing for none. A person's row may be repeated for several exposures, or they may
        have a column each. The default is the episodes in the ``treatment`` column.
    exposure_end_col : str or list of str, optional
        The last days of those episodes.
    event_day_col : str, optional
        In place of the ``event`` column: each event's day, on a repeat of the person's row. Events of one person on one
        day count once.
    first_day_col : str, optional
        In place of the start column: the first day that is observed. ``stop`` is the last.
    overlap : {"later", "risk"}
        With ``"risk"``, a window before an exposure gives way to the windows after an earlier one.
    name : str
        The new column. Give a second kind of exposure a step and a name of its own.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    counts_ : DataFrame
        The ``events`` and ``days`` in each window.

    References
    ----------
    Whitaker HJ, Farrington CP, Spiessens B, Musonda P. Tutorial in biostatistics: the self-controlled case series
    method. Stat Med 2006;25:1768-1797.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import ExposureWindowSplitter
    >>> child = pd.DataFrame({"id": [1], "start": 0, "stop": 365, "vaccine": 100, "fit": 110})
    >>> step = ExposureWindowSplitter({"acute": (0, 14)}, exposure_col="vaccine", event_day_col="fit")
    >>> step.fit_transform(child)[["start", "stop", "event", "window"]]
       start  stop  event    window
    0      0    99      0  baseline
    1     99   110      1     acute
    2    110   114      0     acute
    3    114   365      0  baseline
    """

    per_person = True

    def __init__(
        self,
        windows: Mapping[Any, tuple[int | str, int | str]],
        *,
        exposure_col: Columns | None = None,
        exposure_end_col: Columns | None = None,
        event_day_col: str | None = None,
        first_day_col: str | None = None,
        overlap: str = "later",
        name: str = "window",
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.windows = windows
        self.exposure_col = exposure_col
        self.exposure_end_col = exposure_end_col
        self.event_day_col = event_day_col
        self.first_day_col = first_day_col
        self.overlap = overlap
        self.name = name
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        result = self._transform(table)
        totals = pd.DataFrame({"events": result["event"].astype(int), "days": result["stop"] - result["start"]})
        self.counts_ = totals.groupby(result[self.name], observed=False).sum()
        return result

    def _transform(self, table: Table) -> pd.DataFrame:
        check_choice("overlap", self.overlap, ["later", "risk"])
        limits = self._limits()
        raw = self._standard_table(table)
        table = one_row_each(raw, self._day_cols)
        lines = read_timelines(table, "start", "stop", "event", terminal=False, gaps=True)
        timeline = table.timeline[lines.rows]
        exposures = _episodes(table, lines) if self.exposure_col is None else self._exposures(raw)

        # One sorted number stands for a timeline and a time. Windows are first clipped to the span of all rows.
        earliest = lines.start.min()
        span = lines.stop.max() - earliest + 1

        def key(owner: Array, time: Array) -> Array:
            return owner * np.int64(span) + np.clip(time - earliest, 0, span - 1).astype(np.int64)

        anchors = exposures.first_day, exposures.last_day
        opens = np.column_stack([key(exposures.timeline, anchors[end] + day - 1) for (end, day), _ in limits]).ravel()
        closes = np.column_stack([key(exposures.timeline, anchors[end] + day) for _, (end, day) in limits]).ravel()
        events = key(*self._event_days(raw, lines, timeline))
        row_starts = key(timeline, lines.start)
        row_stops = key(timeline, lines.stop)
        edges = np.unique(np.concatenate([row_starts, row_stops, opens, closes, events]))

        # The windows are in order of who takes a day, so each piece gets the last that covers it.
        later, by_risk = _takers(edges, opens, closes, limits)
        taker = later if self.overlap == "later" else by_risk
        line = np.searchsorted(row_starts, edges[:-1], side="right") - 1
        observed = np.flatnonzero((line >= 0) & (edges[1:] <= row_stops[line]))
        line = line[observed]
        window = np.where(taker < 0, 0, taker % len(limits) + 1)[observed]
        has_event = np.isin(edges[1:][observed], events)
        ends_at_event = (edges[1:][observed] == row_stops[line]) & lines.event[line]
        is_disputed = (taker != by_risk)[observed]
        self._check_once(_check_overlap, list(self.windows), window, is_disputed, has_event | ends_at_event)
        merged = Runs(np.cumsum((line != np.roll(line, 1)) | (window != np.roll(window, 1)) | np.roll(has_event, 1)))
        start, stop = (edges[at] % span + earliest for at in (observed[merged.first], observed[merged.last] + 1))

        source = lines.rows[line[merged.first]]
        result = pieces_of(table.frame, end_columns(table, table.frame, None), source, start, stop)
        if self.event_day_col is not None:
            result["event"] = has_event[merged.last].astype(np.int8)
        result[self.name] = pd.Categorical.from_codes(window[merged.first], [BASELINE_WINDOW, *self.windows])
        return result

    @property
    def _day_cols(self) -> list[Any]:
        return [*as_list(self.exposure_col), *as_list(self.exposure_end_col), *as_list(self.event_day_col)]

    def _limits(self) -> list[tuple[tuple[int, int], tuple[int, int]]]:
        """For each window's two limits: 1 if it counts from the episode's end, and its day."""
        if not isinstance(self.windows, Mapping) or not self.windows or BASELINE_WINDOW in self.windows:
            raise ValueError("windows must map names other than 'baseline' to days, as in {'acute': (0, 28)}.")
        limits = []
        for name, given in self.windows.items():
            found = [_limit(each) for each in as_list(given)]
            if len(found) != 2 or found[0] is None or found[1] is None or found[0] > found[1]:
                raise ValueError(
                    f"The window {name!r} needs a first and a later last day, each a whole number or text such as "
                    f"'end+14'; got {given!r}."
                )
            limits.append((found[0], found[1]))
        lacks_ends = self.exposure_col is not None and self.exposure_end_col is None
        if lacks_ends and any(last[0] for _, last in limits):
            raise ValueError("A window counts from the episode's end. Name its column with exposure_end_col=.")
        return limits

    def _standard_table(self, table: Table) -> Table:
        names = self._column_names()
        if self.first_day_col is not None:
            names["start_col"] = table.column(self.first_day_col).name
        table = with_day_numbers(table, names["start_col"], [self.stop_col, *self._day_cols])
        frame = table.standardised(names, [self.name, *["event"] * (self.event_day_col not in (None, "event"))])
        table = Table(frame)
        start = days_in(table, "start") if "start" in frame.columns else np.zeros(len(frame))
        frame["start"] = (start - (self.first_day_col is not None)).astype(np.int64)
        frame["stop"] = days_in(table, "stop").astype(np.int64)
        return Table(frame)

    def _exposures(self, raw: Table) -> _Exposures:
        starts = as_list(self.exposure_col)
        ends = as_list(self.exposure_end_col) or starts
        if len(ends) != len(starts):
            raise ValueError("exposure_end_col must name one column for each of exposure_col.")
        found = []
        for start_col, end_col in zip(starts, ends, strict=True):
            first, last = (days_in(raw, name, missing=True) for name in (start_col, end_col))
            raw.reject(
                (np.isnan(first) != np.isnan(last)) | (last < first), end_col,
                "an end that is missing, or has no start before it",
                "Give an episode that has not ended the last day of observation.",
            )  # fmt: skip
            found.append(np.column_stack([raw.timeline, first, last])[~np.isnan(first)])
        distinct = np.unique(np.vstack(found), axis=0)
        return _Exposures(distinct[:, 0].astype(np.int64), distinct[:, 1], distinct[:, 2])

    def _event_days(self, raw: Table, lines: Timelines, timeline: Array) -> tuple[Array, Array]:
        """The timelines and days of events that are not at the ends of rows already."""
        if self.event_day_col is None:
            return timeline[:0], lines.stop[:0]
        day = days_in(raw, self.event_day_col, missing=True)
        rows = np.flatnonzero(~np.isnan(day))
        line = latest_before(timeline, lines.start, raw.timeline[rows], day[rows])
        raw.reject(
            (line < 0) | (day[rows] > lines.stop[line]), self.event_day_col, "an event outside observation",
            "Leave it out. If the start column holds the first day that is observed, name it with first_day_col=.",
            rows,
        )  # fmt: skip
        return raw.timeline[rows], day[rows]


def _takers(edges: Array, opens: Array, closes: Array, limits: list[Any]) -> tuple[Array, Array]:
    """For each piece between the edges, which of all exposures' windows takes it, or -1: by each rule of `overlap`."""
    first_piece = np.searchsorted(edges, opens)
    covering, step = expand(np.maximum(np.searchsorted(edges, closes) - first_piece, 0))
    piece = first_piece[covering] + step
    comes_before = np.array([last < (0, 0) for _, last in limits])
    comes_after = np.array([first >= (0, 0) for first, _ in limits])[covering % len(limits)]
    last, last_after = np.full((2, len(edges) - 1), -1)
    np.maximum.at(last, piece, covering)
    np.maximum.at(last_after, piece[comes_after], covering[comes_after])
    gives_way = comes_before[last % len(limits)] & (last_after >= 0)
    return last, np.asarray(np.where(gives_way, last_after, last))


def _check_overlap(names: list[Any], window: Array, is_disputed: Array, has_event: Array) -> None:
    """The arrays have a value for each piece. A disputed one is before an exposure, and after an earlier one."""
    for code in np.unique(window[is_disputed]):
        own = has_event & (window == code)
        count = int((own & is_disputed).sum())
        if count >= max(_MANY_EVENTS, _SHARE_OF_EVENTS * own.sum()):
            facts = (
                f"The window {names[code - 1]!r} takes days from the windows of earlier exposures, and with them ",
                PeopleCount(count, "event", "events"),
                ". Its rate ratio then holds some of their effect.",
            )
            warn(Notice.of(*facts, remedy="Set overlap='risk' to leave those days with them."), BiasWarning)


def _limit(given: Any) -> tuple[int, int] | None:
    if isinstance(given, Integral):
        return 0, int(given)
    if isinstance(given, str) and (found := _FROM_END.fullmatch(given.strip())):
        return 1, int(f"{found[1] or ''}{found[2] or 0}")
    return None


def _episodes(table: Table, lines: Timelines) -> _Exposures:
    treated = read_treatment(table, "treatment")[0][lines.rows] > 0
    rows = np.flatnonzero(treated)
    episodes = Runs(np.cumsum(opens_episode(table, lines, treated, across_gaps=False)[rows]))
    first = rows[episodes.first]
    return _Exposures(table.timeline[lines.rows[first]], lines.start[first] + 1, lines.stop[rows[episodes.last]])
