"""A measure over time or age."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.description.analysis import describe
from skttemu._estimator.description.facts import Model
from skttemu._estimator.results.summary import PROBABILITIES, arms_in, is_contrast, is_ratio, key_columns
from skttemu.report._words import LIMITS, SHARES, count_text, follow_up_words, measure_words

from ._axes import (
    LEGEND_WIDTH,
    axes,
    cause_colour,
    check_scale,
    colour,
    literal,
    log_axis,
    mark_no_effect,
    name_of,
    needed,
    result_table,
    row_labels,
    rows_of,
    with_wording,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Measures that hold for a band, whose lower limit is their time.
_BANDS = {
    "incidence_rate": "Age, years",
    "mortality_rate": "Age, years",
    "age_specific_rate_ratio": "Age, years",
    "time_since_diagnosis_rate_ratio": "Years since diagnosis",
}
_CUMULATIVE = (*SHARES, "risk_ratio")
_DASHES = ["-", "--", ":", "-."]
_RATES_OF_A_SCAN = 10_000
_MOST_TICKS = 7


@with_wording
def plot_curves(
    result: Any,
    *,
    measure: str = "risk",
    bands: bool = True,
    at_risk: bool = False,
    per: float = 1,
    where: Mapping[str, Any] | None = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a measure over time, with pointwise bands.

    A trial's risks are joined from one period's end to the next, a Kaplan-Meier curve has steps, and a rate is drawn
    across its age band.

    Parameters
    ----------
    result : fitted estimator, Pipeline or Bootstrap, or its ``summary(times="all")``
    measure : str
        Such as ``"risk"``, ``"survival"``, ``"risk_difference"`` or ``"mortality_rate"``.
    bands : bool
        Shade the intervals.
    at_risk : bool
        Write the numbers at risk under the plot. It needs a fitted trial or :class:`ExtendedKaplanMeier`.
    per : float
        Give a probability, or a difference of two, per this many people, such as 100 or 10,000.
    where : dict, optional
        Plot a part of the summary, such as ``{"outcome": "suicide"}`` or ``{"disorder": "F20"}``.
    log : bool
        Use a log scale, as a ratio always does. It cannot show a zero.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    check_scale(per, measure)
    if log and is_contrast(measure) and not is_ratio(measure):
        raise ValueError(f"A log scale cannot show {measure!r}, which may be negative.")
    table = result_table(result, "all")
    rows = rows_of(table, measure, where).dropna(subset="time")
    if rows.empty:
        raise ValueError(f"Here {measure!r} does not change over time. Use plot_forest, or pass summary('all').")
    if log or is_ratio(measure):
        rows = rows.assign(**{name: rows[name].where(rows["estimate"] > 0) for name in LIMITS})
    model = describe(result).model
    ax = draw_curves(rows, table, model, per, bands, ax)
    if log and not is_ratio(measure):
        log_axis(ax, "y")
    if at_risk:
        count = needed(model.at_risk, "PooledLogitHazard, DoublyRobustRisk or ExtendedKaplanMeier")
        write_at_risk(ax, count(tick_times(ax, model)))
    return ax


def draw_curves(
    rows: pd.DataFrame, whole: pd.DataFrame, model: Model, per: float = 1, bands: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """`rows` are one measure's among those of `whole`, which decides the colours."""
    measure = rows["measure"].iloc[0]
    # Each further arm takes a line of the legend, and one of the numbers at risk.
    ax = axes(ax, height=4.2 + 0.35 * max(rows["term"].nunique() - 4, 0))
    origin = model.origin or 0.0
    has_steps = measure in _CUMULATIVE and (model.origin is not None or not _are_period_ends(rows))
    if model.last_times is not None and measure in PROBABILITIES:
        rows = _while_followed(rows, model.last_times)
    curves = list(rows.groupby(np.array(row_labels(rows, ["time"], model.group)), sort=False))
    styles = _styles([curve for _, curve in curves], whole[whole["measure"] == measure], arms_in(whole))
    for (name, curve), style in zip(curves, styles, strict=True):
        values = curve.sort_values("time")[["time", "estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=float)
        if measure in _BANDS:
            values = _across_bands(values, np.unique(rows["time"]))
        elif measure in SHARES and values[0, 0] > origin:
            values = np.vstack([[origin, *[float(measure == "survival")] * 3], values])
        time, estimate, lower, upper = (values * [1, per, per, per]).T
        ax.plot(
            time,
            estimate,
            label=textwrap.fill(name, 2 * LEGEND_WIDTH, drop_whitespace=False),
            drawstyle="steps-post" if has_steps else "default",
            **style,
        )
        if bands:
            ax.fill_between(
                time, lower, upper, step="post" if has_steps else None, lw=0, color=style["color"], alpha=0.18
            )
    mark_no_effect(ax, measure, "y")
    if measure in PROBABILITIES and measure != "survival":
        ax.set_ylim(bottom=0, auto=None)
    ax.set(xlabel=literal(_time_words(measure)), ylabel=literal(measure_words(measure, per) + _rate_unit(rows, model)))
    if len(curves) > 1 or curves[0][0] != "all":
        ax.legend(frameon=False)
    return ax


def _while_followed(rows: pd.DataFrame, last_times: Mapping[Any, float]) -> pd.DataFrame:
    """A Kaplan-Meier curve ends with its own group's follow-up, where its summary is carried forward to the longest."""
    ends = np.array([last_times[group] for group in rows["term"]])
    return rows.assign(time=np.minimum(rows["time"], ends)).drop_duplicates(key_columns(rows))


def _are_period_ends(rows: pd.DataFrame) -> bool:
    """Whether the times are evenly spaced from zero, but for a last period that may be short."""
    steps = np.diff(np.unique(rows["time"]), prepend=0)
    return bool(np.allclose(steps[:-1], steps[0]))


def _across_bands(values: Array, limits: Array) -> Array:
    """Two points for each band, and a break after it. The last band is drawn as wide as the one before."""
    ends = np.append(limits[1:], 2 * limits[-1] - limits[-2] if len(limits) > 1 else limits[-1] + 1)
    points = np.repeat(values, 3, axis=0)
    points[1::3, 0] = points[2::3, 0] = ends[np.searchsorted(limits, values[:, 0])]
    points[2::3, 1:] = np.nan
    return points


def _styles(curves: list[pd.DataFrame], whole: pd.DataFrame, arms: list[Any]) -> list[dict[str, Any]]:
    """Where causes are compared, each has its colour and the arms differ by dashes. Otherwise the arms have colours."""
    firsts = pd.concat([curve[:1] for curve in curves])
    terms = list(dict.fromkeys([*arms, *whole["term"]]))
    if "outcome" in firsts.columns and firsts["outcome"].nunique() > 1:
        return [
            {"color": cause_colour(outcome, whole["outcome"]), "ls": _DASHES[terms.index(term) % len(_DASHES)]}
            for outcome, term in zip(firsts["outcome"], firsts["term"], strict=True)
        ]
    if not firsts["term"].is_unique:
        return [{"color": colour(number)} for number in range(len(curves))]
    if firsts["measure"].iloc[0] in _CUMULATIVE:
        return [{"color": colour(terms.index(term))} for term in firsts["term"]]
    return [{"color": cause_colour(term, terms)} for term in firsts["term"]]


def _time_words(measure: str) -> str:
    if "life_" in measure:
        return "Age at diagnosis, years"
    return "Duration of treatment" if measure == "average_rate_ratio" else _BANDS.get(measure, follow_up_words())


def _rate_unit(rows: pd.DataFrame, model: Model) -> str:
    """A bare table does not say what its rates are per, unless it is a scan's."""
    if not rows["measure"].iloc[0].endswith("_rate"):
        return ""
    per = _RATES_OF_A_SCAN if {"disorder", "withheld"} & set(rows.columns) else model.rate_unit
    return "" if per is None else " per person-year" if per == 1 else f" per {per:,.10g} person-years"


def tick_times(ax: "Axes", model: Model) -> list[float]:
    """Where to write the numbers at risk. For a trial the ticks move to the ends of periods."""
    if model.origin is not None:
        low, high = ax.get_xlim()
        return [tick for tick in ax.get_xticks() if max(low, model.origin) <= tick <= high]
    times = [time for time in [0, *model.period_ends] if time <= ax.dataLim.x1 * (1 + 1e-9)]
    n_periods = len(times) - 1
    least = max(-(-n_periods // (_MOST_TICKS - 1)), 1)
    every = next((step for step in range(least, 2 * least) if n_periods % step == 0), least)
    ax.set_xticks(times[::every], [f"{time:,.4g}" if time < 1000 else f"{time:,.0f}" for time in times[::every]])
    return times[::every]


def write_at_risk(ax: "Axes", counts: pd.DataFrame) -> None:
    """`counts` has a row per time and a column per arm."""
    style: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": 9, "annotation_clip": False}
    ax.annotate("Number at risk", (0, 0), (-14, -34), xycoords="axes fraction", ha="right", **style)
    drop = -48
    for number, group in enumerate(counts.columns):
        name = name_of(group, counts.columns.name)
        style["color"] = colour(number)
        ax.annotate(name, (0, 0), (-14, drop), xycoords="axes fraction", ha="right", **style)
        for tick, count in counts[group].items():
            ax.annotate(
                count_text(count), (tick, 0), (0, drop), xycoords=("data", "axes fraction"), ha="center", **style
            )
        drop -= 13 + 11 * name.count("\n")
