"""Plots of life years lost, for one disorder and across many."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._estimator.description.analysis import describe
from skttemu._estimator.description.facts import Model
from skttemu.registers.codes import ICD10_CHAPTERS, CodeList
from skttemu.report._words import count_text
from skttemu.report.labels import label

from ._axes import cause_colour, literal, name_of, needed, result_table, rows_of
from .curves import draw_curves
from .forest import ForestLine, draw_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_ALIVE = "#d0d0d0"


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
    analysis = describe(result)
    model = analysis.model
    curves_from = needed(model.cause_curves, "LifeYearsLost")
    age = _age_percentile(model.diagnosed, 0.5) if age is None else age
    curves = curves_from(age)
    if axes is None:
        import matplotlib.pyplot as plt

        height = 4.2 + 0.2 * curves["diagnosed"].shape[1]
        axes = plt.subplots(1, 2, figsize=(9, height), sharey=True, layout="constrained")[1]
    years = analysis.model_summary([age]).set_index(["measure", "term"])["estimate"]
    for ax, group, prefix in zip(axes, ["diagnosed", "reference"], ["", "reference_"], strict=True):
        dead = curves[group]
        labels = [f"alive: {years[f'{prefix}life_expectancy', 'all']:.1f} years"]
        labels += [
            f"{name_of(cause, 'cause')}: {years[f'{prefix}life_years_lost', cause]:.1f} years lost" for cause in dead
        ]
        shades = [_ALIVE, *(cause_colour(cause, dead.columns) for cause in dead)]
        ax.stackplot(dead.index, 1 - dead.sum(axis=1), *dead.to_numpy().T, labels=labels, colors=shades, step="post")
        ax.set(
            xlabel="Age, years",
            xlim=(age, model.settings["tau"]),
            ylim=(0, 1),
            title=f"{group.capitalize()}, from age {age:g}",
        )
        # Below the plot, since a key would vanish on an area of its own colour.
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(0, -0.16), fontsize=9)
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
    whole = rows = rows_of(result_table(result, "all"), measure)
    if "disorder" in rows.columns:
        rows = rows[(rows["disorder"] == disorder) & rows["time"].notna()]
        if rows.empty:
            raise ValueError(f"The scan has no life years lost for disorder={disorder!r}. Name one that has them.")
    else:
        counts = needed(describe(result).model.diagnosed, "LifeYearsLost")
        rows = rows[rows["time"].between(_age_percentile(counts, 0.05), _age_percentile(counts, 0.95))]
    return draw_curves(rows, whole, describe(result).model, ax=ax)


def plot_disorders(
    result: Any,
    *,
    measure: str = "excess_life_years_lost",
    term: Any = "all",
    level: str = "code",
    top: int | None = 40,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one figure across a scan's disorders, largest first, with their cases and deaths.

    A code has the name of its chapter beside it, if the scan has chapters. The title counts the disorders not shown.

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
    whole = result_table(result)
    table = whole[(whole["level"] == level) & whole["time"].isna()]
    of_measure = table[table["measure"] == measure]
    rows = of_measure[(of_measure["term"] == term) & of_measure["estimate"].notna()]
    if rows.empty:
        raise ValueError(f"No disorder of level {level!r} has a figure for {measure!r} and term {term!r}.")
    shown = rows.sort_values("estimate", ascending=False)[:top]
    counts = table[table["measure"].isin(["cases", "deaths"])].set_index(["disorder", "measure"])["estimate"].to_dict()
    names = with_chapters(shown["disorder"].tolist(), chapters_of(describe(result).model, whole))
    lines = []
    for name, row in zip(names, shown.to_dict("records"), strict=True):
        cells = {kind.capitalize(): count_text(counts.get((row["disorder"], kind))) for kind in ("cases", "deaths")}
        lines.append(ForestLine(literal(name), row, cells))
    ax = draw_forest(lines, ax=ax, shade=cause_colour(term, of_measure["term"]))
    total = table["disorder"].nunique()
    cause = "" if term == "all" else f"{name_of(term, 'cause')}: "
    ax.set_title(f"{cause}{len(shown)} of {total} disorders; {total - len(rows)} withheld", fontsize=10)
    return ax


def chapters_of(model: Model, table: pd.DataFrame) -> Mapping[str, Any]:
    """The codes of each chapter: of ICD-10's that are in the table, or else of the scan's first level with names."""
    known = {name: ICD10_CHAPTERS[name] for name in table["disorder"].unique() if name in ICD10_CHAPTERS}
    if known:
        return known
    levels = model.settings.get("hierarchy") or {}
    return next((groups for groups in levels.values() if isinstance(groups, Mapping)), {})


def with_chapters(disorders: list[str], chapters: Mapping[str, Any]) -> list[str]:
    """The user's label if there is one. Otherwise a code or block with its chapter, and a chapter with its codes."""
    lists = {name: codes if isinstance(codes, CodeList) else CodeList(codes) for name, codes in chapters.items()}
    names = []
    for disorder in disorders:
        if disorder in lists:
            beside = str(lists[disorder])
        else:
            is_code = re.fullmatch(r"\w?\d{2,3}(-\w?\d{2,3})?", disorder)
            chapter = next((name for name, codes in lists.items() if is_code and codes.matches([disorder[:3]])[0]), "")
            beside = label(chapter, re.sub(r"^[IVX]+ ", "", chapter))
        names.append(label(disorder, f"{disorder} ({beside})" if beside else disorder))
    return names
