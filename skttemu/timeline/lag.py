"""Moving treatment later, against protopathic bias."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.runs import Runs, latest_before, sort_order
from skttemu._common.types import Array
from skttemu._estimator.base import TableTransformer
from skttemu._table.clones import is_cloned
from skttemu._table.columns import EPISODE_COL, SWITCH_COL
from skttemu._table.pieces import end_columns, pieces_of
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines, read_timelines
from skttemu._table.treatment import read_treatment


class TreatmentLagger(TableTransformer):
    r"""Move treatment later, so that a drug given for an event's early symptoms is not taken for its cause.

    That is protopathic bias. With a lag :math:`\ell`, the treatment at time :math:`t` becomes

    .. math:: A^*(t) = A(t - \ell) .

    Both starts and stops move. Nobody is treated before their first row, and through a gap between rows the last
    treatment holds. Events and covariates stay where they are. A lag also hides a real effect that comes sooner than
    it, so show several, with :class:`SensitivityAnalysis`.

    Parameters
    ----------
    lag : float
        In the table's unit. For a period table, give a whole number of periods.
    end_cols : list of str, optional
        As in :class:`PeriodSplitter`.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    References
    ----------
    Horwitz RI, Feinstein AR. The problem of "protopathic bias" in case-control studies. Am J Med 1980;68:255-258.

    Tamim H, Monfared AA, LeLorier J. Application of lag-time into exposure definitions to control for protopathic
    bias. Pharmacoepidemiol Drug Saf 2007;16:250-258.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import TreatmentLagger
    >>> rows = pd.DataFrame({"id": 1, "start": [0, 20], "stop": [20, 90], "event": [0, 1], "treatment": [0, 1]})
    >>> TreatmentLagger(30).fit_transform(rows)[["start", "stop", "event", "treatment"]]
       start  stop  event  treatment
    0      0    20      0          0
    1     20    50      0          0
    2     50    90      1          1
    """

    per_person = True

    def __init__(
        self,
        lag: float,
        *,
        end_cols: Sequence[str] | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.lag = lag
        self.end_cols = end_cols
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _transform(self, table: Table) -> pd.DataFrame:
        check_positive("lag", self.lag, zero=True)
        if is_cloned(table):
            raise ValueError("The clones are already censored by their treatment. Put TreatmentLagger before cloning.")
        lines = read_timelines(table, self.start_col, self.stop_col, self.event_col, terminal=False, gaps=True)
        drug = read_treatment(table, self.treatment_col, comparators=True)[0][lines.rows]
        frame = table.standardised(self._column_names())
        timeline = table.timeline[lines.rows]
        slack = max(table.precision(self.start_col, self.stop_col), 1e-12) * (np.abs(lines.stop).max() + self.lag)

        changes = np.flatnonzero(drug != lines.runs.previous(drug, 0))
        line, start, stop = _cut(lines, timeline, timeline[changes], lines.start[changes] + self.lag, slack)
        result = pieces_of(frame, end_columns(table, frame, self.end_cols), lines.rows[line], start, stop)
        earlier = latest_before(timeline, lines.start, timeline[line], start - self.lag + 2 * slack)
        source = np.where(earlier >= 0, lines.rows[earlier], -1)
        result["treatment"] = _taken(frame["treatment"], source, _untreated(frame["treatment"], lines.rows[drug == 0]))
        for name, nothing in {EPISODE_COL: 0, SWITCH_COL: ""}.items():
            if name in frame.columns:
                result[name] = _taken(frame[name], source, nothing)
        return result


def _cut(lines: Timelines, timeline: Array, owner: Array, time: Array, slack: float) -> tuple[Array, Array, Array]:
    """Each piece's line, start and stop, with the lines cut at these times of these timelines."""
    line = latest_before(timeline, lines.start, owner, time)
    inside = (line >= 0) & (time > lines.start[line] + slack) & (time < lines.stop[line] - slack)
    line = np.append(np.arange(len(timeline)), line[inside])
    start = np.append(lines.start, time[inside])
    order = sort_order(line, start)
    line = line[order]
    start = start[order]
    return line, start, np.where(Runs(line).is_last, lines.stop[line], np.roll(start, -1))


def _untreated(treatment: pd.Series, untreated_rows: Array) -> object:
    """No treatment, as the table itself writes it."""
    if len(untreated_rows):
        return treatment.iloc[untreated_rows[0]]
    return False if treatment.dtype.kind == "b" else 0


def _taken(values: pd.Series, source: Array, nothing: object) -> object:
    if isinstance(values.dtype, pd.CategoricalDtype) and pd.notna(nothing) and nothing not in values.cat.categories:
        values = values.cat.set_categories([nothing, *values.cat.categories])
    elif values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    return values.array.take(source, allow_fill=True, fill_value=nothing)
