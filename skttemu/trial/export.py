"""A weighted table in the form that other libraries take."""

from typing import Any

import pandas as pd

from skttemu._common.arguments import check_choice
from skttemu._common.types import Array, Columns
from skttemu._estimator.competing import weighted_for_outcome
from skttemu._numerics.formula.formula import Formula
from skttemu._table.outcomes import checked_events_of, structured_outcome
from skttemu._table.table import Table


def to_xy(
    table: Any, formula: Columns, *, target: str = "survival", cause: Any = None
) -> tuple[pd.DataFrame, Array, Array]:
    """Turn a weighted interval table into ``X``, ``y`` and ``sample_weight``.

    Weights change from period to period, so a clone cannot be one row. Each row at risk stays a row, its time
    runs from its own ``start``, and ``start`` is a column of ``X``. A model then learns the hazard within a
    period, given when that period begins. For late entry, as in lifelines, a row ends at ``X["start"] +
    y["time"]``. Rows of one person are dependent: split folds and cluster errors by ``table.loc[X.index, "id"]``.
    Each call finds its own knots and levels, so split the result, not the table.

    Parameters
    ----------
    table : DataFrame
        With the standard column names, as any of this package's transformers returns it.
    formula : str or list of str
        The features, such as ``"arm + age"``.
    target : {"survival", "binary"}
        scikit-survival's structured array of ``event`` and ``time``; or 0/1, for a classifier of the period's event.
    cause : label or list, optional
        The causes that count as the event; others censor.

    Returns
    -------
    X : DataFrame
        Numeric columns, under the table's index. Rows of weight zero or length zero are not at risk, and are left out.
    y, sample_weight : ndarray

    Examples
    --------
    >>> from skttemu import CloneCensorTransformer, to_xy
    >>> from skttemu.datasets import make_trial_cohort
    >>> clones = CloneCensorTransformer(grace_period=90).fit_transform(make_trial_cohort(50, random_state=0).data)
    >>> X, y, weights = to_xy(clones, "arm + age")
    >>> list(X), y.dtype.names
    (['arm[T.initiate]', 'age', 'start'], ('event', 'time'))
    """
    check_choice("target", target, ["survival", "binary"])
    source = weighted_for_outcome(Table(table), "sample_weight", cause)
    times = source.intervals("start", "stop", "event")
    weights = source.weights("sample_weight")
    rows = ((weights > 0) & (times.stop > times.start)).nonzero()[0]
    matrix, names = Formula(formula).matrix(source, rows)
    X = pd.DataFrame(matrix, source.frame.index[rows], names).assign(start=times.start[rows])
    event = checked_events_of(source, "cause", times.event, cause)[rows]
    y = event.astype(int) if target == "binary" else structured_outcome(event, (times.stop - times.start)[rows])
    return X, y, weights[rows]
