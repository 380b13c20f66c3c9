"""Pooling the results of several databases."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2
from scipy.stats import t as student

from skttemu._common.arguments import check_choice, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Array
from skttemu._estimator.results.scales import Scales, read_summary, text_keys
from skttemu._estimator.results.summary import VALUES, key_columns
from skttemu._table.frames import stack

from ._between import between_variance


def meta_analysis(
    results: Mapping[Any, Any], method: str = "reml", *, knapp_hartung: bool = False, level: float = 0.95
) -> pd.DataFrame:
    r"""Pool each row of several sites' results by inverse-variance weights.

    With estimates :math:`y_i`, standard errors :math:`s_i` and the variance :math:`\tau^2` between sites,

    .. math:: \hat\mu = \frac{\sum w_i y_i}{\sum w_i}, \qquad w_i = \frac{1}{s_i^2 + \tau^2} .

    Ratios and rates are pooled as logarithms, and probabilities on the log-log scale. A site that lacks a row, or has
    hidden it, is named in a warning and in ``sites_missing``.

    Parameters
    ----------
    results : dict of DataFrame
        By site, a ``summary()``, which may have been read from CSV. It needs ``measure``, ``term``, ``time``,
        ``estimate`` and ``std_error``. Other key columns, such as ``outcome``, must be the same in all.
    method : {"reml", "dl", "fixed"}
        How :math:`\tau^2` is estimated: by restricted maximum likelihood, by DerSimonian and Laird's moments, or as 0.
    knapp_hartung : bool
        Rescale the variance by the sites' own spread, and use the t distribution. With few sites that covers better.
    level : float
        The level of the confidence intervals.

    Returns
    -------
    DataFrame
        A ``summary()`` of the pooled rows, with ``n_sites``, ``sites_missing``, ``tau2``, ``i2`` in percent, Cochran's
        ``q`` and its ``q_p_value``, and the prediction interval for a new site, ``pi_lower`` to ``pi_upper``.

    References
    ----------
    Viechtbauer W. Conducting meta-analyses in R with the metafor package. J Stat Softw 2010;36(3):1-48.

    DerSimonian R, Laird N. Meta-analysis in clinical trials. Control Clin Trials 1986;7:177-188.

    Knapp G, Hartung J. Improved tests for a random effects meta-regression with a single covariate. Stat Med
    2003;22:2693-2710.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import meta_analysis
    >>> row = pd.DataFrame({"measure": ["hazard_ratio"], "term": "treatment", "time": None, "std_error": 0.1})
    >>> sites = {"north": row.assign(estimate=0.5), "south": row.assign(estimate=2.0)}
    >>> meta_analysis(sites)[["estimate", "i2"]].round(2).to_numpy().tolist()
    [[1.0, 98.96]]
    """
    check_choice("method", method, ["reml", "dl", "fixed"])
    check_choice("knapp_hartung", knapp_hartung, [False, True])
    keys, estimates, errors = aligned_sites(results)
    scales = Scales.of(keys["measure"])
    centres, errors = scales.linear(estimates, errors)
    is_known = np.isfinite(centres) & np.isfinite(errors) & (errors > 0)
    missing = [[site for site, known in zip(results, own, strict=True) if not known] for own in is_known.T]
    _warn_of_missing(keys, missing)

    rows = [
        _pooled(y[known], s[known] ** 2, method, knapp_hartung)
        for y, s, known in zip(centres.T, errors.T, is_known.T, strict=True)
    ]
    pooled = pd.DataFrame(rows, columns=["centre", "error", "df", "tau2", "i2", "q", "q_p_value"])
    centre, error, df, tau2 = pooled[["centre", "error", "df", "tau2"]].to_numpy().T
    table = keys.assign(**scales.values(centre, error, df, level), n_sites=is_known.sum(axis=0))
    table["sites_missing"] = [", ".join(map(str, own)) for own in missing]
    margin = student.ppf((1 + level) / 2, df) * np.sqrt(tau2 + error**2) if method != "fixed" else np.nan
    lower, upper = scales.limits(centre, np.asarray(margin))
    return table.assign(**pooled[["tau2", "i2", "q", "q_p_value"]], pi_lower=lower, pi_upper=upper)


def aligned_sites(results: Mapping[Any, Any]) -> tuple[pd.DataFrame, Array, Array]:
    """The keys of every row that any site has; and the estimates and errors, by site and row."""
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError("results must map two or more sites to their summary() tables.")
    tables = {site: read_summary(table, f"The table of the site {site!r}") for site, table in results.items()}
    own_names = {site: set(key_columns(table)) - _NO_KEYS for site, table in tables.items()}
    names = [name for name in next(iter(tables.values())).columns if all(name in own for own in own_names.values())]
    site_keys = {site: text_keys(table, names) for site, table in tables.items()}
    for site, own in site_keys.items():
        if len(set(own)) < len(own):
            raise ValueError(
                f"The site {site!r} has several rows that agree in {listing(names)}. Keep one of each, or give every "
                "site the column that tells them apart."
            )
    everything = stack([table[names] for table in tables.values()])
    distinct = {key: row for row, key in reversed(list(enumerate(text_keys(everything, names))))}
    order = sorted(distinct, key=distinct.__getitem__)
    figures = [
        table[["estimate", "std_error"]]
        .set_axis(pd.Index(site_keys[site], tupleize_cols=False))
        .reindex(pd.Index(order, tupleize_cols=False))
        for site, table in tables.items()
    ]
    estimates, errors = np.array(figures).transpose(2, 0, 1)
    return everything.iloc[[distinct[key] for key in order]].reset_index(drop=True), estimates, errors


_NO_KEYS = {*VALUES, "withheld", "e_value", "e_value_limit", "site"}


def _warn_of_missing(keys: pd.DataFrame, missing: list[list[Any]]) -> None:
    problems = []
    for site in dict.fromkeys(site for own in missing for site in own):
        rows = [row for row, own in enumerate(missing) if site in own]
        first = ", ".join(str(value) for value in keys.iloc[rows[0]] if not pd.isna(value))
        problems.append(f"{site!r} in {len(rows)} of {len(keys)} rows (first: {first})")
    if problems:
        warn(
            f"Some sites have no estimate with a standard error, and are left out there: {'; '.join(problems)}.",
            DataWarning,
            remedy="Check that all use the same measures, terms and times. The column sites_missing names them by row.",
        )


def _pooled(y: Array, variance: Array, method: str, knapp_hartung: bool) -> tuple[float, ...]:
    """The estimate, its error and degrees of freedom; and tau2, i2, Q and its p-value."""
    k = len(y)
    if k < 2:
        return (*((y[0], np.sqrt(variance[0])) if k else (np.nan, np.nan)), np.inf, *[np.nan] * 4)
    fixed = 1 / variance
    q = fixed @ (y - np.average(y, weights=fixed)) ** 2
    spread = fixed.sum() - (fixed**2).sum() / fixed.sum()
    by_moments = max((q - (k - 1)) / spread, 0.0)
    tau2 = between_variance(y, variance, restricted=True) if method == "reml" else by_moments
    i2 = 100 * tau2 / (tau2 + (k - 1) / spread)
    tau2 *= method != "fixed"
    weights = 1 / (variance + tau2)
    centre = np.average(y, weights=weights)
    scale = weights @ (y - centre) ** 2 / (k - 1) if knapp_hartung else 1.0
    return centre, np.sqrt(scale / weights.sum()), k - 1 if knapp_hartung else np.inf, tau2, i2, q, chi2.sf(q, k - 1)
