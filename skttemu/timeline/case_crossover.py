"""Case and control dates for the case-crossover design."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_positive
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.limits import check_rows
from skttemu._common.runs import expand, latest_before
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.pitfalls import check_treatment_is_exact
from skttemu._table.frames import take_rows
from skttemu._table.outcomes import check_causes, events_of
from skttemu._table.pieces import keep_at_end, like
from skttemu._table.table import Table
from skttemu._table.timelines import read_timelines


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
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns. A set takes the weight of its case.

    Attributes
    ----------
    counts_ : Series
        Cases, control dates kept, control dates outside follow-up, and cases left without any.

    References
    ----------
    Maclure M. The case-crossover design: a method for studying transient effects on the risk of acute events. Am J
    Epidemiol 1991;133:144-153.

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

    per_person = True

    def __init__(
        self,
        n_controls: int = 12,
        *,
        spacing: float = 30,
        washout: float = 0,
        cause: Any = None,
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
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _fit_transform(self, table: Table) -> pd.DataFrame:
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
        check_rows(f"n_controls={self.n_controls}", np.full(len(cases), self.n_controls + 1.0))
        number, lag = expand(np.full(len(cases), self.n_controls + 1))
        case = cases[number]
        date = lines.stop[case] - (lag > 0) * (self.washout + lag * self.spacing)
        # A date that rounding puts just past a boundary belongs to the row that ends there.
        earlier = (
            date
            - 1e-9 * self.spacing
            - max(2 * table.precision(self.start_col, self.stop_col), 1e-14) * np.abs(lines.stop[case])
        )
        line = np.where(lag == 0, case, latest_before(timeline, lines.start, timeline[case], earlier))
        inside = (line >= 0) & (earlier <= lines.stop[line])
        number = number[inside]
        lag = lag[inside]
        date = date[inside]
        line = line[inside]
        case = case[inside]

        frame = table.standardised(self._column_names(), ["lag", "case_set"])
        result = take_rows(frame, lines.rows[line])
        result["stop"] = like(date, frame["stop"])
        keep_at_end(result, frame, ["event"], lines.rows[line], lag == 0)
        result["lag"] = lag
        result["case_set"] = number
        if "sample_weight" in frame.columns:
            result["sample_weight"] = table.weights(self.weight_col)[lines.rows[case]]
        outside = int((~inside).sum())
        alone = int((np.bincount(number) == 1).sum())
        if outside:
            warn(
                f"{outside} control dates fall outside follow-up and are left out; {alone} of {len(cases)} cases "
                "have none left. Rows from before time zero may be added to the table.",
                DataWarning,
            )
        names = ["cases", "control dates", "control dates outside follow-up", "cases without control dates"]
        return result, pd.Series([len(cases), len(lag) - len(cases), outside, alone], names, name="count")
