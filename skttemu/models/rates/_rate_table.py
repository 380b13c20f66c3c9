"""Events, person-time and exact Poisson confidence intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gamma

from skttemu._common.arguments import as_list, check_positive
from skttemu._common.types import Array, Columns
from skttemu._estimator.competing import weighted_for_outcome
from skttemu._estimator.pitfalls import check_rows_differ
from skttemu._estimator.results.summary import is_ratio, result_rows, z_value
from skttemu._table.outcomes import checked_events_of
from skttemu._table.table import Table
from skttemu._table.treatment import with_untreated_level


def exact_limits(count: Any, level: float = 0.95) -> tuple[Array, Array]:
    """Garwood's limits for the mean of a Poisson count."""
    z_value(level)
    count = np.asarray(count, dtype=float)
    tail = (1 - level) / 2
    return np.where(count > 0, gamma.ppf(tail, np.maximum(count, 1e-300)), 0.0), gamma.isf(tail, count + 1)


def rate_columns(events: Any, time: Any, per: float = 1.0, level: float = 0.95) -> dict[str, Array]:
    lower, upper = exact_limits(events, level)
    with np.errstate(all="ignore"):
        scale = np.where(np.asarray(time) > 0, per / np.asarray(time, dtype=float), np.nan)
    return {"rate": np.asarray(events) * scale, "ci_lower": lower * scale, "ci_upper": upper * scale}


def totals_by(table: Table, names: list[Any], **values: Array) -> pd.DataFrame:
    """Sums for each combination of the columns that occurs."""
    group, keys = table.labelled_groups(names)
    return keys.assign(**{name: np.bincount(group, column, len(keys)) for name, column in values.items()})


def rate_table(
    X: Any,
    *,
    by: Columns | None = None,
    units_per_year: float,
    per: float = 1.0,
    cause: Any = None,
    level: float = 0.95,
    id_col: str | None = "id",
    start_col: str | None = "start",
    stop_col: str | None = "stop",
    event_col: str = "event",
    cause_col: str = "cause",
    weight_col: str | None = "sample_weight",
) -> pd.DataFrame:
    r"""Events, person-years and rates with exact intervals. Weights count as frequencies.

    With :math:`d` events, the limits for their mean are the :math:`\alpha / 2` quantile of a gamma distribution of
    shape :math:`d`, and the :math:`1 - \alpha / 2` quantile of one of shape :math:`d + 1`.

    Parameters
    ----------
    X : DataFrame
        An interval table.
    by : str or list of str, optional
        The columns to tabulate by.
    units_per_year : float
        365.25 for a table in days, 1 for one in years.
    per : float
        Give rates per this many person-years.
    cause : label or list, optional
        Count these causes alone.
    level : float
        The level of the confidence intervals.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Returns
    -------
    DataFrame
        The ``by`` columns, ``events``, ``person_years``, ``rate``, ``ci_lower`` and ``ci_upper``.

    References
    ----------
    Garwood F. Fiducial limits for the Poisson distribution. Biometrika 1936;28:437-442.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import rate_table
    >>> rate_table(pd.DataFrame({"stop": [1, 3], "event": [1, 0]}), units_per_year=1, per=100).round(1)
       events  person_years  rate  ci_lower  ci_upper
    0     1.0           4.0  25.0       0.6     139.3
    """
    check_positive("units_per_year", units_per_year)
    check_positive("per", per)
    table = with_untreated_level(weighted_for_outcome(Table(X, id_col), weight_col, cause))
    check_rows_differ(table, stop_col or start_col)
    rows = table.intervals(start_col, stop_col, event_col)
    weights = table.weights(weight_col)
    events = checked_events_of(table, cause_col, rows.event, cause)
    years = (rows.stop - rows.start) / units_per_year
    totals = totals_by(table, as_list(by), events=weights * events, person_years=weights * years)
    return totals.assign(**rate_columns(totals["events"], totals["person_years"], per, level))


def rate_rows(measure: str, term: Any, time: Any, events: Any, years: Any, per: float, level: float) -> pd.DataFrame:
    """Summary rows of events over years, with exact intervals. A ratio gets an exact test against 1."""
    events = np.atleast_1d(events)
    years = np.atleast_1d(years)
    columns = rate_columns(events, years, per, level)
    rate = columns.pop("rate")
    with np.errstate(all="ignore"):
        error = (1.0 if is_ratio(measure) else rate) / np.sqrt(events)
    if is_ratio(measure):
        tail = np.minimum(gamma.sf(years, events + 1), np.where(events > 0, gamma.cdf(years, events), 1.0))
        columns["p_value"] = np.where(years > 0, np.minimum(2 * tail, 1.0), np.nan)
    return result_rows(measure, term, time, rate, error, level).assign(**columns)
