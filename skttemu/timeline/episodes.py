"""Sub-periods for recurrent events."""

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_choice, check_positive
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.pitfalls import check_treatment_is_exact
from skttemu._table.columns import FOLLOW_UP_START_COL
from skttemu._table.frames import take_rows
from skttemu._table.pieces import like
from skttemu._table.table import Table
from skttemu._table.timelines import read_timelines
from skttemu._table.treatment import is_treated, read_treatment

_ADDED = ["n_prior_events", "n_prior_switches", "prior_treated_time", "prior_treated_share", FOLLOW_UP_START_COL]


class EpisodeSplitter(TableTransformer):
    r"""Prepare recurrent events for :class:`ExtendedKaplanMeier` and :class:`StratifiedCox`.

    Each event and each switch of treatment ends a row. The clock restarts at an event, so the row after a
    switch enters late. It adds ``n_prior_events`` and ``n_prior_switches`` at each row's start; the
    ``prior_treated_time`` and ``prior_treated_share`` (of the time observed) before the latest switch; and
    ``follow_up_start``, the start on the original clock. Gaps, such as time in prison, are allowed;
    the clock runs through them.

    On the reset clock, time :math:`t` becomes

    .. math:: t - \max \{ t_j : t_j < t \},

    where the :math:`t_j` are zero and the person's events.

    Parameters
    ----------
    clock : {"reset", "running"}
        Time since the last event, or the table's own time.
    max_count : int, optional
        Cap both counts here, so that they can serve as categories.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    References
    ----------
    Prentice RL, Williams BJ, Peterson AV. On the regression analysis of multivariate failure time data. Biometrika
    1981;68:373-379.

    Lichtenstein P, Halldner L, Zetterqvist J, et al. Medication for attention deficit-hyperactivity disorder and
    criminality. N Engl J Med 2012;367:2006-2014.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import EpisodeSplitter
    >>> rows = pd.DataFrame(
    ...     {"id": 1, "start": [0, 9, 10], "stop": [9, 10, 17], "event": [1, 0, 1], "treatment": [0, 0, 1]}
    ... )
    >>> EpisodeSplitter().fit_transform(rows)[["start", "stop", "n_prior_events", "n_prior_switches"]]
       start  stop  n_prior_events  n_prior_switches
    0      0     9               0                 0
    1      0     1               1                 0
    2      1     8               1                 1
    """

    per_person = True

    def __init__(
        self,
        clock: str = "reset",
        *,
        max_count: int | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.clock = clock
        self.max_count = max_count
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _transform(self, table: Table) -> pd.DataFrame:
        check_choice("clock", self.clock, ["reset", "running"])
        if self.max_count is not None:
            check_positive("max_count", self.max_count, whole=True)
        check_treatment_is_exact(table)
        lines = read_timelines(table, self.start_col, self.stop_col, self.event_col, terminal=False, gaps=True)
        runs = lines.runs
        drug = read_treatment(table, self.treatment_col, comparators=True)[0][lines.rows]
        result = take_rows(table.standardised(self._column_names(), _ADDED), lines.rows)
        last_event = runs.previous(runs.latest(lines.event), -1)
        origin = np.where((last_event >= 0) & (self.clock == "reset"), lines.stop[last_event], 0.0)
        result[FOLLOW_UP_START_COL] = like(lines.start, result["stop"])
        result["start"] = like(lines.start - origin, result["stop"])
        result["stop"] = like(lines.stop - origin, result["stop"])
        switched = ~runs.is_first & (drug != np.roll(drug, 1))
        result["n_prior_events"] = runs.sum_before(lines.event).clip(0, self.max_count)
        result["n_prior_switches"] = (runs.sum_before(switched) + switched).clip(0, self.max_count)
        length = lines.stop - lines.start
        timeline = table.timeline[lines.rows]
        # Summed within each person, so that other people's rows cannot add rounding error.
        on_treatment = is_treated(table, self.treatment_col)[lines.rows]
        totals = pd.DataFrame({"treated": length * on_treatment, "all": length}).groupby(timeline).cumsum()
        # As of the last switch. Updated at each event too, these would tell who has had events.
        spell = runs.latest(switched | runs.is_first)
        treated, observed = (runs.previous(totals[name].to_numpy(), 0.0)[spell] for name in totals)
        result["prior_treated_time"] = treated
        result["prior_treated_share"] = treated / np.where(observed > 0, observed, 1)
        return result
