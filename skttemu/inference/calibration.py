"""Empirical calibration by negative control outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import foldnorm

from skttemu._common.exceptions import SparseDataWarning, warn
from skttemu._common.types import Array
from skttemu._estimator.results.scales import Scales, read_summary, text_keys
from skttemu._estimator.results.summary import is_ratio, key_columns

from ._between import between_variance

_FEW_CONTROLS = 5
_LARGEST_RATIO = 100  # beyond it, a control's fit has gone astray


@dataclass(frozen=True)
class EmpiricalNull:
    """The log ratios and errors of the controls that could be estimated, and the normal of their systematic errors."""

    log_ratios: Array
    errors: Array
    n_missing: int
    mean: float
    sd: float

    @classmethod
    def of(cls, controls: pd.DataFrame) -> "EmpiricalNull":
        with np.errstate(all="ignore"):
            y, errors = np.log(controls["estimate"].to_numpy()), controls["std_error"].to_numpy()
        is_known = (np.abs(y) <= np.log(_LARGEST_RATIO)) & np.isfinite(errors) & (errors > 0)
        y, errors = y[is_known], errors[is_known]
        if len(y) < 2:
            return cls(y, errors, len(controls) - len(y), np.nan, np.nan)
        variance = between_variance(y, errors**2, restricted=False)
        return cls(
            y, errors, len(controls) - len(y), np.average(y, weights=1 / (errors**2 + variance)), np.sqrt(variance)
        )

    @property
    def systematic_error(self) -> float:
        """The expected absolute one."""
        return abs(self.mean) if not self.sd > 0 else float(foldnorm.mean(abs(self.mean) / self.sd, scale=self.sd))


def empirical_nulls(results: Any, controls: Any) -> tuple[pd.DataFrame, list[EmpiricalNull]]:
    """The ratios among the results, and the null of each."""
    results, controls = read_summary(results, "results"), read_summary(controls, "controls")
    results = results[results["measure"].map(is_ratio).to_numpy(dtype=bool)].reset_index(drop=True)
    if results.empty:
        raise ValueError(
            "results has no ratio. A difference depends on how common its outcome is, so it cannot be calibrated."
        )
    # The outcome is what the controls differ in. Any subgroup or setting that both tables have must agree.
    names = [
        name
        for name in ("measure", "term", "time", "by", "subgroup")
        if name in key_columns(results) and name in controls
    ]
    control_keys = text_keys(controls, names)
    keys = text_keys(results, names)
    nulls = {key: EmpiricalNull.of(controls[[own == key for own in control_keys]]) for key in dict.fromkeys(keys)}
    if not set(keys) & set(control_keys):
        raise ValueError(
            f"No control has the measure, term and time of a result, such as {', '.join(filter(None, keys[0]))}. "
            "Estimate the controls with the same analysis."
        )
    return results, [nulls[key] for key in keys]


def calibrate(results: Any, controls: Any, *, level: float = 0.95) -> pd.DataFrame:
    r"""Correct ratios for the systematic error that negative control outcomes show.

    A negative control is an outcome that the treatment does not cause. Its log ratio :math:`y_i`, with standard error
    :math:`s_i`, is taken as :math:`N(\mu, \sigma^2 + s_i^2)`, and this empirical null is fitted by maximum likelihood.
    A result's log ratio :math:`y` and error :math:`s` then become

    .. math:: y - \mu, \qquad \sqrt{s^2 + \sigma^2} .

    It mends only the bias that the controls share with the outcome, and takes :math:`\mu` and :math:`\sigma` as known.

    Parameters
    ----------
    results, controls : DataFrame
        Two ``summary()`` tables. Each needs ``measure``, ``term``, ``time``, ``estimate`` and ``std_error``. A result
        is calibrated by the controls' rows of its own measure, term and time. :func:`negative_controls` makes them.
    level : float
        The level of the confidence intervals.

    Returns
    -------
    DataFrame
        The results' ratios, calibrated. Each has its ``null_mean`` and ``null_sd``, the expected absolute
        ``systematic_error``, and the ``n_controls`` that were used. ``n_controls_missing`` counts those that have no
        estimate with an error, or a ratio beyond 100 or 1/100. Risks and their differences are not returned, since
        their errors depend on how common each outcome is.

    References
    ----------
    Schuemie MJ, Ryan PB, DuMouchel W, Suchard MA, Madigan D. Interpreting observational studies: why empirical
    calibration is needed to correct p-values. Stat Med 2014;33:209-218.

    Schuemie MJ, Hripcsak G, Ryan PB, Madigan D, Suchard MA. Empirical confidence interval calibration for
    population-level effect estimation studies in observational healthcare data. PNAS 2018;115:2571-2577.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import calibrate
    >>> row = {"measure": "hazard_ratio", "term": "treatment", "time": None, "std_error": 0.1}
    >>> controls = pd.DataFrame(row | {"estimate": [1.25] * 6})
    >>> calibrate(pd.DataFrame(row | {"estimate": [1.5]}), controls)["estimate"].round(2).tolist()
    [1.2]
    """
    table, nulls = empirical_nulls(results, controls)
    details = pd.DataFrame(
        [(null.mean, null.sd, null.systematic_error, len(null.errors), null.n_missing) for null in nulls],
        columns=["null_mean", "null_sd", "systematic_error", "n_controls", "n_controls_missing"],
    )
    fewest = details["n_controls"].min()
    if fewest < _FEW_CONTROLS:
        row = details["n_controls"].idxmin()
        warn(
            f"Only {fewest} negative controls could be estimated "
            f"for the {table['measure'][row]} of {table['term'][row]!r}, "
            f"and {details['n_controls_missing'][row]} could not. With fewer than {_FEW_CONTROLS}, the calibration is "
            "unreliable.",
            SparseDataWarning,
            remedy="Add controls, and choose commoner outcomes.",
        )
    scales = Scales.of(table["measure"])
    centre, error = scales.linear(table["estimate"].to_numpy(), table["std_error"].to_numpy())
    values = scales.values(
        centre - details["null_mean"].to_numpy(), np.hypot(error, details["null_sd"].to_numpy()), np.inf, level
    )
    kept = [name for name in key_columns(table) if not str(name).startswith("e_value")]
    return table[kept].assign(**values, **details)
