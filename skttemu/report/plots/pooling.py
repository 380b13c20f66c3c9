"""Plots of negative controls, and of several sites' results."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from skttemu._estimator.results.scales import Scales
from skttemu._estimator.results.summary import first_ratio, key_columns, z_value
from skttemu.inference.calibration import empirical_nulls
from skttemu.inference.meta_analysis import aligned_sites, meta_analysis
from skttemu.report._words import measure_words
from skttemu.report.labels import label

from ._axes import BLACK, axes, colour, literal, mark_no_effect, row_labels, rows_of
from .forest import ForestLine, draw_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(
    results: Any,
    controls: Any,
    *,
    measure: str | None = None,
    where: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot negative controls and a result against their standard errors.

    An estimate outside the dashed lines has p < 0.05 as it stands, and one outside the band after calibration.

    Parameters
    ----------
    results, controls : DataFrame
        As in :func:`calibrate`.
    measure : str, optional
        By default, the first ratio.
    where : dict, optional
        Choose among the results, as in :func:`plot_forest`. The default is the first row of the measure.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    table, nulls = empirical_nulls(results, controls)
    measure = measure or first_ratio(table)
    row = rows_of(table, measure, where).iloc[0]
    null = nulls[row.name]
    errors = np.linspace(0, 1.1 * np.nanmax([*null.errors, row["std_error"]]), 100)
    z = z_value(0.95)
    ax = axes(ax)
    low, high = (np.exp(null.mean + sign * z * np.hypot(errors, null.sd)) for sign in (-1, 1))
    ax.fill_betweenx(errors, low, high, color=colour(4), alpha=0.25, lw=0, label="calibrated p > 0.05")
    ax.plot(
        np.exp(z * np.append(-errors[::-1], errors)),
        np.append(errors[::-1], errors),
        "--",
        color="grey",
        lw=0.9,
        label="p = 0.05",
    )
    ax.plot(np.exp(null.log_ratios), null.errors, "o", color=colour(0), alpha=0.7, label="negative controls")
    ax.plot(row["estimate"], row["std_error"], "D", color=BLACK, label=literal(label(row.get("outcome", "result"))))
    mark_no_effect(ax, measure, "x")
    ax.set(xlabel=literal(measure_words(measure)), ylabel="Standard error of the log ratio", ylim=(0, errors[-1]))
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=9)
    return ax


def plot_meta_analysis(
    results: Mapping[Any, Any],
    method: str = "reml",
    *,
    knapp_hartung: bool = False,
    measure: str | None = None,
    where: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a forest plot of the sites, the pooled estimate and its prediction interval.

    Parameters
    ----------
    results, method, knapp_hartung
        As in :func:`meta_analysis`.
    measure, where
        As in :func:`plot_forest`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    table = meta_analysis(results, method, knapp_hartung=knapp_hartung)
    keys, estimates, errors = aligned_sites(results)
    scales = Scales.of(keys["measure"])
    centres, errors = scales.linear(estimates, errors)
    sites = [keys.assign(**scales.values(*pair, np.inf, 0.95)) for pair in zip(centres, errors, strict=True)]
    rows = rows_of(table, measure or first_ratio(table), where)
    lines = []
    for place, name in zip(rows.index, row_labels(rows[key_columns(rows)]), strict=True):
        pooled = rows.loc[place].to_dict()
        weights = np.nan_to_num(1 / (errors[:, place] ** 2 + np.nan_to_num(pooled["tau2"])))
        lines += [ForestLine(name)] * (len(rows) > 1)
        for site, own, weight in zip(results, sites, weights / (weights.sum() or 1), strict=True):
            cell = f"{100 * weight:.1f}" if weight else "missing"
            lines.append(ForestLine(literal(label(site)), own.loc[place].to_dict(), {"Weight, %": cell}))
        lines.append(ForestLine("Pooled" + f", I\u00b2 = {pooled['i2']:.0f}%" * int(pooled["n_sites"] > 1), pooled))
        if np.isfinite(pooled["pi_lower"]):
            lines.append(
                ForestLine("A new site", pooled | {"ci_lower": pooled["pi_lower"], "ci_upper": pooled["pi_upper"]})
            )
    return draw_forest(lines, ax=ax)
