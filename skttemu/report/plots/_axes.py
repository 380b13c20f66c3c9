"""What the plots share."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any

import pandas as pd

from skttemu._common.arguments import as_list, check_choice, check_positive, listing
from skttemu._common.types import Times
from skttemu._estimator.description.analysis import describe
from skttemu._estimator.results.summary import is_contrast, is_ratio, key_columns
from skttemu.report import labels
from skttemu.report._text import short_names, value_texts
from skttemu.report._words import SHARES, column_words, term_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which people with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555"]
# Causes of death may be many more. These are harder to tell apart.
COLOURS += [
    "#F0E442",
    "#332288",
    "#882255",
    "#999933",
    "#44AA99",
    "#661100",
    "#AA4499",
    "#117733",
    "#DDAA88",
    "#8899CC",
]
LEGEND_WIDTH = 28  # letters
BLACK = "#1c1c1c"


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def cause_colour(cause: Any, causes: Iterable[Any]) -> str:
    """By name, so that it is the same in every plot of these causes, whatever their order. All together are black."""
    singles = sorted(set(map(str, causes)) - {"all"})
    return colour(singles.index(str(cause))) if str(cause) in singles else BLACK


def axes(ax: "Axes | None", height: float = 4.2, width: float = 6.8) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(words: str) -> str:
    """A user's words as plain text: not read as mathematics, nor hidden from a legend."""
    text = words.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def name_of(level: Any, column: Any = "arm") -> str:
    """For a legend, where a long name would push the plot aside."""
    return literal(textwrap.fill(labels.level_label(column, level), LEGEND_WIDTH))


def with_wording(plot: Callable[..., Any]) -> Any:
    """Let a plot of a fit know the unit of time that the fit implies."""

    @wraps(plot)
    def worded(result: Any, **options: Any) -> Any:
        with labels.wording_for(result).apply():
            return plot(result, **options)

    return worded


def mark_no_effect(ax: "Axes", measure: str, axis: str) -> None:
    """On the "x" or "y" axis. A ratio also gets a log scale."""
    if is_contrast(measure):
        (ax.axvline if axis == "x" else ax.axhline)(float(is_ratio(measure)), color="grey", lw=0.8, zorder=0)
    if is_ratio(measure):
        log_axis(ax, axis)


def log_axis(ax: "Axes", which: str) -> None:
    """A log scale on the "x" or "y" axis, with ticks that read as plain numbers."""
    from matplotlib import ticker

    (ax.set_xscale if which == "x" else ax.set_yscale)("log", nonpositive="mask")
    ax.autoscale_view()
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = sorted(axis.get_view_interval())
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 2, 3, 5) if high / low < 12 else (1, 2, 5) if high / low < 500 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=20))
    axis.set_major_formatter(ticker.FuncFormatter(_plain_number))
    axis.set_minor_locator(ticker.NullLocator())


def _plain_number(value: float, position: Any) -> str:
    return f"{value:,.10f}".rstrip("0").removesuffix(".")


def result_table(result: Any, times: Times = None) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame):
        return result
    return needed(describe(result).summary, "estimator with a summary()")(times)


def needed(fact: Any, name: str) -> Any:
    if fact is None:
        raise ValueError(f"This plot needs a fitted {name}, alone or in a Pipeline or Bootstrap.")
    return fact


def diagnostic_table(result: Any, own: Any, name: str, column: str) -> pd.DataFrame:
    """A step's table: `result` itself, or else the fit's `own`. `column` tells it from other tables."""
    if not isinstance(result, pd.DataFrame):
        return needed(own, name)
    if column not in result.columns:
        raise ValueError(f"This plot needs a fitted {name} or its own table, not another table.")
    return result


def check_scale(per: float, measure: str) -> None:
    check_positive("per", per)
    if per != 1 and measure not in SHARES:
        raise ValueError(f"per scales probabilities and their differences, not {measure!r}.")


def rows_of(table: pd.DataFrame, measure: str, where: Mapping[Any, Any] | None = None) -> pd.DataFrame:
    rows = table[table["measure"] == measure]
    if rows.empty:
        raise ValueError(f"The result has no measure {measure!r}. Choose from {list(table['measure'].unique())}.")
    for name, wanted in (where or {}).items():
        check_choice("A key of where", name, key_columns(table))
        chosen = rows[name].map(lambda value, wanted=wanted: value == wanted or value in as_list(wanted))
        if not chosen.any():
            raise ValueError(
                f"No row has {name}={wanted!r}. Choose from {listing(dict.fromkeys(map(str, rows[name])))}."
            )
        rows = rows[chosen.to_numpy(dtype=bool)]
    return rows


def choices(rows: pd.DataFrame, leave_out: Iterable[str], group: Any = "arm") -> dict[str, list[str]]:
    """For each key column that differs between rows, the rows' values in words. A term may be a level of `group`."""
    names = [name for name in key_columns(rows) if name not in {*leave_out, "measure", "withheld"}]
    texts = {name: value_texts(rows[name]) for name in names}
    varying = [name for name in texts if len(set(texts[name])) > 1] or ["term"]
    found = {}
    for name, short in short_names(varying).items():
        prefix = "" if name in ("term", "outcome", "by", "disorder") else f"{column_words(short)}="
        if name == "term":
            found[name] = [labels.label((group, text), term_words(text)) for text in texts[name]]
        else:
            found[name] = [prefix + labels.label(text) for text in texts[name]]
    return found


def row_labels(rows: pd.DataFrame, leave_out: Iterable[str] = (), group: Any = "arm") -> list[str]:
    return [literal(", ".join(words)) for words in zip(*choices(rows, leave_out, group).values(), strict=True)]
