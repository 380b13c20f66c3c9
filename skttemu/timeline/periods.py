"""Cut dated records into periods of one length."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.limits import check_pieces, check_rows
from skttemu._common.runs import Runs, expand
from skttemu._common.types import Array
from skttemu._estimator.base import TableTransformer
from skttemu._table.columns import SWITCH_COL
from skttemu._table.frames import take_rows
from skttemu._table.grid import GRID_TOLERANCE, snap_to_grid
from skttemu._table.pieces import end_columns, keep_at_end, like
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines, read_timelines_from_zero
from skttemu._table.treatment import is_binary, read_treatment, switches_by_period


class PeriodSplitter(TableTransformer):
    r"""Turn an interval table into a period table.

    A period is treated if any part of it is. Covariates take the value in force at the period's start,
    and a person's last row keeps its exact ``stop``. With drug labels, ``treatment`` is the period's
    first drug and a new column ``switched_to`` lists any later ones, so that no switch is lost.

    With length :math:`L`, period :math:`k` of someone followed until :math:`T` is

    .. math:: \big(kL,\ \min((k + 1) L, T)\big], \qquad k = 0, 1, \dots

    Parameters
    ----------
    length : float
        The length of a period, in the table's unit.
    horizon : float, optional
        Censor follow-up here.
    end_cols : list of str, optional
        0/1 columns that, like ``event``, say what happened at ``stop``. They stay on the last period
        alone. By default this is ``lost``, if there is such a column.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    References
    ----------
    Singer JD, Willett JB. Applied Longitudinal Data Analysis. New York: Oxford University Press, 2003.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import PeriodSplitter
    >>> rows = pd.DataFrame(
    ...     {"id": 1, "start": [0, 40], "stop": [40, 70], "event": [0, 1], "treatment": [0, 1]}
    ... )
    >>> PeriodSplitter(30).fit_transform(rows)
       id  start  stop  event  treatment
    0   1      0    30      0          0
    1   1     30    60      0          1
    2   1     60    70      1          1
    """

    per_person = True

    def __init__(
        self,
        length: float,
        *,
        horizon: float | None = None,
        end_cols: Sequence[str] | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.length = length
        self.horizon = horizon
        self.end_cols = end_cols
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _transform(self, table: Table) -> pd.DataFrame:
        check_positive("length", self.length)
        lines = read_timelines_from_zero(table, self.start_col, self.stop_col, self.event_col)
        snap_to_grid(lines, self.length)
        self._check_alignment(lines)
        horizon = np.inf
        if self.horizon is not None:
            check_positive("horizon", self.horizon)
            horizon = self.horizon

        # A piece is the part of one row that lies in one period.
        reach = np.minimum(lines.stop, horizon)
        check_pieces(f"length={self.length:g}", reach.max() / self.length)
        slack = 1e-9 + 2 * table.precision(self.start_col, self.stop_col) * lines.stop / self.length
        first = np.floor(np.minimum(lines.start, reach + self.length) / self.length + slack).astype(np.int64)
        end = np.ceil(reach / self.length - slack).astype(np.int64)
        check_rows(f"length={self.length:g}", np.maximum(end - first, 0))
        line, step = expand(np.maximum(end - first, 0))
        period = first[line] + step
        cells = Runs(table.timeline[lines.rows][line] * (period.max() + 1) + period)
        opening = line[cells.first]
        closing = line[cells.last]
        period = period[cells.first]
        at_end = np.ceil(lines.stop[closing] / self.length - slack[closing]) == period + 1
        at_end &= lines.stop[closing] <= horizon * (1 + 1e-12 + table.precision(self.stop_col))

        treatment_col = table.optional(self.treatment_col, "treatment")
        frame = table.standardised(self._column_names())
        result = take_rows(frame, lines.rows[opening])
        stop = np.where(at_end, lines.stop[closing], np.minimum((period + 1) * self.length, horizon))
        stop = np.where(np.abs(stop / self.length - period - 1) <= slack[closing], (period + 1) * self.length, stop)
        result["start"] = like(period * self.length, frame["stop"])
        result["stop"] = like(stop, frame["stop"])
        ends = end_columns(table, frame, self.end_cols)
        keep_at_end(result, frame, ends, lines.rows[closing], at_end)
        if treatment_col is not None:
            self._set_treatment(table, result, lines.rows[line], cells, treatment_col)
        return result

    def _check_alignment(self, lines: Timelines) -> None:
        """Rows that are periods already, but not quite of this length, would each spill into the next."""
        whole = ((lines.stop - lines.start) / self.length)[~lines.runs.is_last]
        position = lines.start / self.length
        is_off = np.abs(position - np.round(position)).max() > GRID_TOLERANCE * max(position.max(), 1)
        if len(whole) >= 3 and (np.abs(whole - 1) < 0.1).all() and is_off:
            warn(
                f"The rows are nearly periods of {self.length:g}, as calendar months are, and splitting them moves "
                "treatment and events into other periods. If each row is one period, number them in a column, leave "
                "out this step, and set start_col to that column with stop_col=None.",
                DataWarning,
            )

    def _set_treatment(self, table: Table, result: pd.DataFrame, source: Array, cells: Runs, name: str) -> None:
        codes, drugs = read_treatment(table, name, comparators=True)
        cell = cells.spread(np.arange(len(cells)))
        used = np.flatnonzero(codes[source])
        cell = cell[used]
        drug = codes[source][used]
        uses = Runs(cell)
        chosen = source[cells.first]
        chosen[cell[uses.first]] = source[used[uses.first]]
        result["treatment"] = table.column(name).array.take(chosen)
        if self._learn("binary", lambda: is_binary(table.column(name), drugs)) and len(drugs) <= 1:
            return
        table.standardised({}, adds=[SWITCH_COL])
        result[SWITCH_COL] = switches_by_period(cell, drug, drugs, len(cells))
