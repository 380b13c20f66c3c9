"""Case and control dates for the case-crossover design."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_positive
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.limits import check_rows
from skttemu._common.runs import expand, latest_before
from skttemu._common.types import Array, Columns
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.pitfalls import check_treatment_is_exact
from skttemu._estimator.resampling import seed_entropy
from skttemu._table.columns import OF_CASE_COL, SET_COL
from skttemu._table.frames import take_rows
from skttemu._table.outcomes import check_causes, events_of
from skttemu._table.pieces import keep_at_end, like
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines, read_timelines

from ._time_controls import draw_time_controls


class CaseCrossoverSampler(TableTransformer):
    r"""Take each case's exposure and covariates on the event date and on earlier control dates.

    The result has a row per date, with the values in force then. ``stop`` is the date, ``event`` marks the
    case, ``lag`` numbers the dates backwards from 0, and ``case_set`` numbers the events. Control dates
    outside the person's follow-up are left out, counted and warned of.

    For an event at time :math:`T`, control date :math:`k` is

    .. math:: T - \text{washout} - k \cdot \text{spacing}, \qquad k = 1, \dots, \text{n\_controls} .

    Parameters
    ----------
    n_controls : int
        The number of control dates.
    spacing : float
        The time between dates, in the table's unit.
    washout : float
        Extra time before the first control date: date k lies ``washout + k * spacing`` before the event.
    cause : label or list, optional
        Take only these causes as cases.
    time_controls : int
        For each case, draw this many people who are followed at the time of the event and have not had it, and take
        their dates in the same way. :class:`CaseCrossoverCLR` then divides out their trend in exposure. ``set_of_case``
        is 0 in their sets, ``event`` marks their index date, and ``matched_to`` is their case's set.
    match_on : str or list of str, optional
        Columns in which a time control must equal the case at that time, such as sex and year of entry.
    random_state : int, optional
        The seed of that draw.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns. A set takes the weight of its case.

    Attributes
    ----------
    counts_ : Series
        Cases, control dates kept, control dates outside follow-up, and cases left without any; and the time controls,
        with the cases that got fewer than were asked for.

    References
    ----------
    Maclure M. The case-crossover design: a method for studying transient effects on the risk of acute events. Am J
    Epidemiol 1991;133:144-153.

    Suissa S. The case-time-control design. Epidemiology 1995;6:248-253.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import CaseCrossoverSampler
    >>> rows = pd.DataFrame({"id": 1, "start": [0, 50], "stop": [50, 100], "event": [0, 1], "treatment": [1, 0]})
    >>> CaseCrossoverSampler(2).fit_transform(rows)[["stop", "lag", "event", "treatment"]]
       stop  lag  event  treatment
    0   100    0      1          0
    1    70    1      0          0
    2    40    2      0          1
    """

    def __init__(
        self,
        n_controls: int = 12,
        *,
        spacing: float = 30,
        washout: float = 0,
        cause: Any = None,
        time_controls: int = 0,
        match_on: Columns | None = None,
        random_state: Any = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.n_controls = n_controls
        self.spacing = spacing
        self.washout = washout
        self.cause = cause
        self.time_controls = time_controls
        self.match_on = match_on
        self.random_state = random_state
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    @property
    def per_person(self) -> bool:
        """Whether a person's result depends on their own rows alone. A bootstrap must draw time controls anew."""
        return not self.time_controls

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        self._seed = seed_entropy(self.random_state) if self.time_controls else 0
        if self.cause is not None:
            self._check_once(check_causes, table, self.cause_col, table.flags(self.event_col), as_list(self.cause))
        result, self.counts_ = self._sample(table)
        return result

    def _transform(self, table: Table) -> pd.DataFrame:
        return self._sample(table)[0]

    def _sample(self, table: Table) -> tuple[pd.DataFrame, pd.Series]:
        check_positive("n_controls", self.n_controls, whole=True)
        check_positive("spacing", self.spacing)
        check_positive("washout", self.washout, zero=True)
        check_treatment_is_exact(table)
        lines = read_timelines(table, self.start_col, self.stop_col, self.event_col, terminal=False, gaps=True)
        wanted = events_of(table, self.cause_col, table.flags(self.event_col), self.cause)
        cases = np.flatnonzero(wanted[lines.rows])
        timeline = table.timeline[lines.rows]
        if not len(cases):
            raise ValueError(f"There are no cases: column {self.event_col!r} marks no event to sample.")
        # Each set has an index row of its own person, and the time of its case.
        matched, controls = self._time_controls(table, lines, wanted[lines.rows])
        matched = np.append(np.arange(len(cases)), matched)
        index_rows = np.append(cases, controls)
        check_rows(f"n_controls={self.n_controls}", np.full(len(index_rows), self.n_controls + 1.0))
        number, lag = expand(np.full(len(index_rows), self.n_controls + 1))
        case = index_rows[number]
        index_date = lines.stop[cases[matched]][number]
        date = index_date - (lag > 0) * (self.washout + lag * self.spacing)
        # A date that rounding puts just past a boundary belongs to the row that ends there.
        earlier = (
            date
            - 1e-9 * self.spacing
            - max(2 * table.precision(self.start_col, self.stop_col), 1e-14) * np.abs(index_date)
        )
        line = np.where(lag == 0, case, latest_before(timeline, lines.start, timeline[case], earlier))
        inside = (line >= 0) & (earlier <= lines.stop[line])
        number = number[inside]
        lag = lag[inside]
        date = date[inside]
        line = line[inside]
        case = case[inside]

        frame = table.standardised(
            self._column_names(), ["lag", SET_COL, *[OF_CASE_COL, "matched_to"] * bool(self.time_controls)]
        )
        result = take_rows(frame, lines.rows[line])
        result["stop"] = like(date, frame["stop"])
        of_case = number < len(cases)
        keep_at_end(result, frame, ["event"], lines.rows[line], (lag == 0) & of_case)
        result["lag"] = lag
        result[SET_COL] = number
        if self.time_controls:
            result["event"] = (lag == 0).astype(np.int8)
            result[OF_CASE_COL] = of_case.astype(np.int8)
            result["matched_to"] = matched[number]
        if "sample_weight" in frame.columns:
            result["sample_weight"] = table.weights(self.weight_col)[lines.rows[case]]
        outside = int((~inside).sum())
        alone = int((np.bincount(number)[: len(cases)] == 1).sum())
        if outside:
            warn(
                f"{outside} control dates fall outside follow-up and are left out; {alone} of {len(cases)} cases "
                "have none left. Rows from before time zero may be added to the table.",
                DataWarning,
            )
        names = ["cases", "control dates", "control dates outside follow-up", "cases without control dates"]
        counts = pd.Series([len(cases), len(lag) - len(index_rows), outside, alone], names, name="count")
        if self.time_controls:
            counts["time controls"] = len(controls)
            counts["cases short of time controls"] = short = int((np.bincount(matched) <= self.time_controls).sum())
            if short:
                warn(
                    f"{short} of {len(cases)} cases get fewer than {self.time_controls} time controls, since too few "
                    "like them are followed then. Their trend counts for less; match on fewer columns.",
                    DataWarning,
                )
        return result, counts

    def _time_controls(self, table: Table, lines: Timelines, is_case: Array) -> tuple[Array, Array]:
        check_positive("time_controls", self.time_controls, whole=True, zero=True)
        if not self.time_controls:
            if self.match_on is not None:
                raise ValueError("match_on is for time controls. Set time_controls, such as 4.")
            return np.zeros(0, np.intp), np.zeros(0, np.intp)
        if np.ptp(table.weights(self.weight_col)):
            raise ValueError("Time controls are drawn with equal chances, so the people cannot have unequal weights.")
        check_rows(f"time_controls={self.time_controls}", np.full(is_case.sum(), float(self.time_controls)))
        group = table.groups(as_list(self.match_on))[0][lines.rows]
        return draw_time_controls(lines, is_case, group, self.time_controls, np.random.default_rng(self._seed))
