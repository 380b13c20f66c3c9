"""What the plots share."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from skttemu._common.types import Times
from skttemu._estimator.steps import find_step, summary_of
from skttemu.report import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which people with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555"]


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def axes(ax: "Axes | None", height: float = 4.2, width: float = 6.8) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: Any) -> str:
    """A user's label as plain text: not read as mathematics, nor hidden from a legend."""
    text = labels.label(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def title(measure: str) -> str:
    return literal(labels.measure_label(measure))


def log_axis(axis: Any) -> None:
    """Ticks that read as plain numbers on a log scale."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def result_table(result: Any, times: Times = None) -> pd.DataFrame:
    return result if isinstance(result, pd.DataFrame) else summary_of(result, times)


def need_step(result: Any, attribute: str, name: str) -> Any:
    step = find_step(result, attribute)
    if step is None:
        raise ValueError(f"This plot needs a fitted {name}, alone or in a Pipeline or Bootstrap.")
    return step


def diagnostic_table(result: Any, attribute: str, name: str, column: str) -> pd.DataFrame:
    """A step's table, given as it is or within a fit. `column` tells it from other tables."""
    if not isinstance(result, pd.DataFrame):
        return getattr(need_step(result, attribute, name), attribute)
    if column not in result.columns:
        raise ValueError(f"This plot needs a fitted {name} or its {attribute}, not another table.")
    return result


def rows_of(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    rows = table[table["measure"] == measure]
    if rows.empty:
        raise ValueError(f"The result has no measure {measure!r}. Choose from {list(table['measure'].unique())}.")
    return rows
