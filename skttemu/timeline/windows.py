"""Windows of time since starting and since stopping treatment."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skttemu._common.arguments import increasing
from skttemu._common.types import Array
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.pitfalls import check_treatment_is_exact
from skttemu._table.columns import WINDOW_COL, WINDOW_LIMITS_COL
from skttemu._table.pieces import cut, end_columns, pieces_of
from skttemu._table.table import Table
from skttemu._table.timelines import read_timelines
from skttemu._table.treatment import read_treatment
from skttemu._table.windows import windows_between

from ._treatment_episodes import opens_episode

BEFORE_TREATMENT = "before treatment"


def window_labels(state: str, cuts: Array, days: bool) -> list[str]:
    """Whole cuts count days from 1, as in "on 15-28"; others are written as the limits themselves."""
    starts = [np.format_float_positional(time, trim="-") for time in np.append(0, cuts) + days]
    ends = [np.format_float_positional(time, trim="-") for time in cuts]
    closed = [f"{state} {start}-{end}" for start, end in zip(starts, ends, strict=False)]
    return [*closed, f"{state} {starts[-1]}+"]


class RiskWindowSplitter(TableTransformer):
    r"""Split follow-up by time since treatment last started or stopped, and add ``window``.

    By default the windows are ``"on 1-14"``, ``"on 15-28"``, ``"on 29+"``, the same for ``off``, and
    ``"before treatment"``. An event on day 14 is in the first. A change of drug does not restart the clock.
    Nor does a refill within one ``treatment_episode``, a column that ``CohortBuilder`` adds where a gap is untreated
    and does not end the episode. Someone treated on their first row is taken to start there.

    A second new column, ``window_limits``, tells :class:`AverageRateRatio` where each window begins and ends. So the
    windows may be renamed, and neighbours merged.

    With the latest start or stop at :math:`s`, and cuts :math:`0 = c_0 < c_1 < \dots`, time :math:`t` is in window
    :math:`k` if

    .. math:: c_k < t - s \le c_{k+1} .

    Parameters
    ----------
    on, off : list of float
        Where the windows end, in the table's unit.
    last_episode : bool
        Keep only the time from each person's last start of treatment; the never treated have none. Which
        episode is last depends on the future, so use this as a sensitivity analysis only.
    end_cols : list of str, optional
        As in :class:`PeriodSplitter`.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    References
    ----------
    Cornish R, Macleod J, Strang J, Vickerman P, Hickman M. Risk of death during and after opiate substitution treatment
    in primary care: prospective observational study in UK General Practice Research Database. BMJ 2010;341:c5475.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import RiskWindowSplitter
    >>> rows = pd.DataFrame({"id": 1, "start": [0, 20], "stop": [20, 30], "event": [0, 1], "treatment": [1, 0]})
    >>> RiskWindowSplitter().fit_transform(rows)[["start", "stop", "event", "window"]]
       start  stop  event    window
    0      0    14      0   on 1-14
    1     14    20      0  on 15-28
    2     20    30      1  off 1-14
    """

    per_person = True

    def __init__(
        self,
        on: Sequence[float] = (14, 28),
        *,
        off: Sequence[float] = (14, 28),
        last_episode: bool = False,
        end_cols: Sequence[str] | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.on = on
        self.off = off
        self.last_episode = last_episode
        self.end_cols = end_cols
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _transform(self, table: Table) -> pd.DataFrame:
        on = increasing("on", self.on, above=0)
        off = increasing("off", self.off, above=0)
        check_treatment_is_exact(table)
        lines = read_timelines(table, self.start_col, self.stop_col, self.event_col, terminal=False, gaps=True)
        runs = lines.runs
        treated = read_treatment(table, self.treatment_col)[0][lines.rows] > 0
        changed = runs.is_first | (treated != np.roll(treated, 1))
        episode = runs.latest(opens_episode(table, lines, treated, across_gaps=True))
        # Days without supply are off treatment from the first, since only the future tells that a refill will come.
        origin = lines.start[np.where(treated, episode, runs.latest(changed))]
        kept = np.ones(len(treated), bool)
        if self.last_episode:
            kept = (episode >= 0) & (episode == runs.spread(episode[runs.last]))
            table.reject(
                np.full(len(table), not kept.any()), self.treatment_col, "no treatment", "Nobody has an episode."
            )
        states = [
            (treated, on, 0),
            (~treated & (episode >= 0), off, len(on) + 1),
            (episode < 0, on[:0], len(on) + len(off) + 2),
        ]
        parts = []
        precision = table.precision(self.start_col, self.stop_col)
        for state, cuts, first_code in states:
            at = np.flatnonzero(state & kept)
            row, start, stop, band = cut(lines.start[at], lines.stop[at], origin[at], cuts, precision)
            parts.append((at[row], start, stop, band + first_code))
        line, start, stop, window = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(line, kind="stable")
        frame = table.standardised(self._column_names(), [WINDOW_COL, WINDOW_LIMITS_COL])
        flags = end_columns(table, frame, self.end_cols)
        result = pieces_of(frame, flags, lines.rows[line[order]], start[order], stop[order])
        days = not (np.append(on, off) % 1).any()
        labels = [*window_labels("on", on, days), *window_labels("off", off, days), BEFORE_TREATMENT]
        window = window[order]
        result[WINDOW_COL] = pd.Categorical.from_codes(window, labels)
        limits = [each.as_text() for each in [*windows_between("on", on), *windows_between("off", off)]]
        result[WINDOW_LIMITS_COL] = pd.Categorical.from_codes(np.where(window < len(limits), window, -1), limits)
        return result
