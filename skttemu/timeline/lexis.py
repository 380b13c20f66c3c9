"""Splitting follow-up on several time scales."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive, increasing, listing
from skttemu._common.limits import check_pieces
from skttemu._common.types import Array
from skttemu._estimator.base import TableTransformer
from skttemu._table.pieces import cut, end_columns, pieces_of
from skttemu._table.table import Table


class LexisSplitter(TableTransformer):
    r"""Split rows where they cross a break on any time scale, and add each scale's band.

    At the table's time :math:`t`, a scale's value is

    .. math:: \text{offset} + \frac{t - \text{origin}}{\text{unit}} .

    A band is labelled by its lower limit, the last is open-ended, and an event on a limit belongs to the band that ends
    there.

    Parameters
    ----------
    breaks : dict
        For each new column, its lower limits, or one number for bands of that width.
    origins : dict, optional
        For a scale, the column that holds the time at which it is zero, such as the date of birth.
    offsets : dict, optional
        For a scale, the column that holds its value at time zero, such as age at entry.
    unit : float
        The table's units in one of the scales'; 365.25 for a table in days and scales in years.
    end_cols : list of str, optional
        As in :class:`PeriodSplitter`.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    References
    ----------
    Plummer M, Carstensen B. Lexis: an R class for epidemiological studies with long-term follow-up. J Stat Softw
    2011;38(5):1-12.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import LexisSplitter
    >>> rows = pd.DataFrame({"start": [1998], "stop": [2004], "event": [1], "birth": [1942]})
    >>> step = LexisSplitter({"age": 5, "period": [1995, 2000]}, origins={"age": "birth"})
    >>> step.fit_transform(rows)[["start", "stop", "event", "age", "period"]]
       start  stop  event  age  period
    0   1998  2000      0   55    1995
    1   2000  2002      0   55    2000
    2   2002  2004      1   60    2000
    """

    per_person = True

    def __init__(
        self,
        breaks: Mapping[str, float | Sequence[float]],
        *,
        origins: Mapping[str, str] | None = None,
        offsets: Mapping[str, str] | None = None,
        unit: float = 1.0,
        end_cols: Sequence[str] | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.breaks = breaks
        self.origins = origins
        self.offsets = offsets
        self.unit = unit
        self.end_cols = end_cols
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _transform(self, table: Table) -> pd.DataFrame:
        check_positive("unit", self.unit)
        if not isinstance(self.breaks, Mapping) or not self.breaks:
            raise ValueError("breaks must map each time scale to its breaks, as in {'age': [0, 40, 60]}.")
        origins = self.origins or {}
        offsets = self.offsets or {}
        unknown = [name for name in [*origins, *offsets] if name not in self.breaks]
        if unknown:
            raise ValueError(f"The time scale {listing(unknown)} has no breaks. Add it to breaks.")
        given = table.intervals(self.start_col, self.stop_col, self.event_col)
        frame = table.standardised(self._column_names(), list(self.breaks))
        source = np.arange(len(table))
        start = given.start
        stop = given.stop
        bands = dict[str, Array]()
        for name, breaks in self.breaks.items():
            origin = table.times(origins[name]) if name in origins else np.zeros(len(table))
            origin -= table.numbers(offsets[name]) * self.unit if name in offsets else 0.0
            limits = _limits(
                name, breaks, (given.start - origin).min() / self.unit, (given.stop - origin).max() / self.unit
            )
            precision = table.precision(self.start_col, self.stop_col, origins.get(name), offsets.get(name))
            row, start, stop, band = cut(start, stop, origin[source], limits * self.unit, precision)
            source = source[row]
            table.reject(band == 0, name, f"time below the first break, {limits[0]:g}", "Add a lower break.", source)
            bands = {other: values[row] for other, values in bands.items()}
            bands[name] = (limits if (limits % 1).any() else limits.astype(np.int64))[band - 1]
        result = pieces_of(frame, end_columns(table, frame, self.end_cols), source, start, stop)
        for name, values in bands.items():
            result[name] = values
        return result


def _limits(name: str, breaks: Any, low: float, high: float) -> Array:
    if np.ndim(breaks):
        if not len(breaks):
            raise ValueError(f"The breaks of {name!r} are empty. Give at least one.")
        return increasing(f"The breaks of {name!r}", breaks)
    check_positive(f"The band width of {name!r}", breaks)
    check_pieces(f"In breaks, the width {breaks:g} of {name!r}", (high - low) / breaks)
    return (np.arange(np.floor(low / breaks), np.floor(high / breaks) + 1) * breaks).round(12)
