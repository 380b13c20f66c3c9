"""How strong unmeasured confounding would have to be."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array, Times
from skttemu._estimator.composition.steps import summary_of
from skttemu._estimator.results.summary import is_ratio


def _e_value(ratio: Array) -> Array:
    away = np.maximum(ratio, 1 / ratio)
    return away + np.sqrt(away * (away - 1))


def e_values(result: Any, *, rare: bool = False, times: Times = None) -> pd.DataFrame:
    r"""The ratios of a result table, with their E-values.

    An unmeasured confounder could explain a risk ratio :math:`RR > 1` away only if its risk ratio with the
    treatment, or that with the outcome, is at least

    .. math:: E = RR + \sqrt{RR (RR - 1)} .

    A ratio below 1 is inverted.

    Parameters
    ----------
    result : anything with a ``summary()``, or that table
    rare : bool
        Whether the outcome's risk stays below about 15%, so that hazard and odds ratios can be read as risk
        ratios. Otherwise they are converted, to :math:`(1 - 0.5^{\sqrt{HR}}) / (1 - 0.5^{\sqrt{1 / HR}})` and
        :math:`\sqrt{OR}`, which gives smaller E-values. Other ratios are taken as they are.
    times : "all" or list of float, optional
        As in ``summary``.

    Returns
    -------
    DataFrame
        The rows that are ratios, with ``e_value`` for the estimate and ``e_value_limit`` for the limit nearer
        to 1. That is 1 if the interval includes 1.

    References
    ----------
    VanderWeele TJ, Ding P. Sensitivity analysis in observational research: introducing the E-value. Ann Intern Med
    2017;167:268-274.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import e_values
    >>> table = pd.DataFrame({"measure": ["risk_ratio"], "estimate": 3.9, "ci_lower": 1.8, "ci_upper": 8.7})
    >>> e_values(table)[["e_value", "e_value_limit"]].round(2).to_numpy().tolist()
    [[7.26, 3.0]]
    """
    table = result if isinstance(result, pd.DataFrame) else summary_of(result, times)
    missing = [name for name in ("measure", "estimate", "ci_lower", "ci_upper") if name not in table.columns]
    if missing:
        raise ValueError(f"The table has no column {missing[0]!r}. Pass a summary(), or a table with its columns.")
    rows = table[table["measure"].map(is_ratio).to_numpy(dtype=bool)].reset_index(drop=True)
    if rows.empty:
        raise ValueError(f"E-values need a ratio, but the measures are {list(table['measure'].unique())}.")
    ratios = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=float).T
    if (ratios[0] < 0).any():
        raise ValueError("A ratio is negative. Give the ratios themselves, not their logarithms.")
    with np.errstate(all="ignore"):
        if not rare:
            hazard, odds = (rows["measure"].str.endswith(f"{kind}_ratio").to_numpy(bool) for kind in ("hazard", "odds"))
            converted = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
            ratios = np.where(hazard, converted, np.where(odds, np.sqrt(ratios), ratios))
        estimate, lower, upper = ratios
        nearer = np.where(estimate > 1, np.maximum(lower, 1), np.minimum(upper, 1))
        return rows.assign(e_value=_e_value(estimate), e_value_limit=_e_value(nearer))
