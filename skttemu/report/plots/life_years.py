"""Plots of life years lost, for one disorder and across many."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._axes import colour, literal, need_step, result_table, rows_of
from .results import plot_curves, plot_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _age_percentile(counts: pd.Series, share: float) -> float:
    return float(counts.index[np.searchsorted(counts.cumsum(), share * counts.sum())])


def plot_life_years_lost(result: Any, *, age: float | None = None, axes: Any = None) -> Any:
    """Stack the survival and cause curves of the diagnosed beside the reference's. Areas are years.

    Parameters
    ----------
    result : fitted LifeYearsLost, Pipeline or Bootstrap
    age : float, optional
        The age at diagnosis; by default the median.
    axes : two matplotlib Axes, optional

    Returns
    -------
    two matplotlib Axes
        Those of the diagnosed and of the reference.
    """
    model = need_step(result, "n_diagnosed_", "LifeYearsLost")
    age = _age_percentile(model.n_diagnosed_, 0.5) if age is None else age
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")[1]
    curves = model.curves(age)
    years = model.summary([age]).set_index(["measure", "term"])["estimate"]
    for ax, group, prefix in zip(axes, ["diagnosed", "reference"], ["", "reference_"], strict=True):
        dead = curves[group]
        labels = [f"alive: {years[f'{prefix}life_expectancy', 'all']:.1f} years"]
        labels += [f"{literal(cause)}: {years[f'{prefix}life_years_lost', cause]:.1f} lost" for cause in dead]
        shades = ["#e6e6e6", *map(colour, range(dead.shape[1]))]
        ax.stackplot(dead.index, 1 - dead.sum(axis=1), *dead.to_numpy().T, labels=labels, colors=shades, step="post")
        ax.set(xlabel="Age", xlim=(age, model.tau), ylim=(0, 1), title=f"{group.capitalize()}, from age {age:g}")
        ax.legend(frameon=False, loc="lower left")
    axes[0].set_ylabel("Share of people")
    return axes


def plot_life_years_by_age(
    result: Any, *, disorder: str | None = None, measure: str = "excess_life_years_lost", ax: "Axes | None" = None
) -> "Axes":
    """Plot life years lost by age at diagnosis, from its 5th to its 95th percentile.

    Parameters
    ----------
    result : fitted LifeYearsLost, Pipeline, Bootstrap or DisorderScan
    disorder : str, optional
        Which of a scan's disorders.
    measure : str
        Any measure of :class:`LifeYearsLost`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    rows = rows_of(result_table(result, "all"), measure)
    if "disorder" in rows.columns:
        rows = rows[(rows["disorder"] == disorder) & rows["time"].notna()]
        if rows.empty:
            raise ValueError(f"The scan has no life years lost for disorder={disorder!r}. Name one that has them.")
    else:
        counts = need_step(result, "n_diagnosed_", "LifeYearsLost").n_diagnosed_
        rows = rows[rows["time"].between(_age_percentile(counts, 0.05), _age_percentile(counts, 0.95))]
    ax = plot_curves(rows, measure=measure, ax=ax)
    ax.set_xlabel("Age at diagnosis")
    return ax


def plot_disorders(
    result: Any,
    *,
    measure: str = "excess_life_years_lost",
    term: Any = "all",
    level: str = "code",
    top: int | None = 40,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one figure across a scan's disorders, largest first. The title counts those not shown.

    Parameters
    ----------
    result : fitted DisorderScan, or its summary
    measure, term : str
        The figure, such as ``"mortality_rate_ratio"`` and ``"external"``.
    level : str
        ``"code"``, or a level of the hierarchy.
    top : int, optional
        How many to show.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    table = result_table(result)
    table = table[(table["level"] == level) & table["time"].isna()]
    rows = table[(table["measure"] == measure) & (table["term"] == term) & table["estimate"].notna()]
    if rows.empty:
        raise ValueError(f"No disorder of level {level!r} has a figure for {measure!r} and term {term!r}.")
    shown = rows.sort_values("estimate", ascending=False)[:top]
    ax = plot_forest(shown.assign(term=shown["disorder"]).drop(columns="disorder"), measure=measure, ax=ax)
    total = table["disorder"].nunique()
    ax.set_title(f"{len(shown)} of {total} disorders; {total - len(rows)} withheld", fontsize=10)
    return ax
