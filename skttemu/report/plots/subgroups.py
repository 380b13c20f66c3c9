"""The forest plot of a subgroup analysis."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from skttemu._estimator.summary import is_contrast, is_ratio, key_columns

from ._axes import axes, colour, literal, log_axis, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATE_AT, _TEST_AT = 12, 135  # in points from the plot's right edge
_PEOPLE_AT, _EVENTS_AT, _LABEL_AT = -62, -10, -120  # from its left edge


def subgroup_forest(rows: pd.DataFrame, counts: pd.DataFrame, tests: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """`rows` holds one measure's estimates. Each column gets a heading with its test, and a line per level."""
    measure = rows["measure"].iloc[0]
    apart = [name for name in key_columns(rows) if name not in ("by", "subgroup") and rows[name].nunique() > 1]
    blocks = list(rows.groupby(["by", *apart], sort=False, dropna=False))
    n_lines = len(rows) + len(blocks)
    ax = axes(ax, 1.3 + 0.28 * n_lines, 9.5)
    sizes = {(row["by"], row["subgroup"]): row for row in counts.to_dict("records")}
    labels: list[str] = []
    for keys, block in blocks:
        same = tests[(tests[["measure", "by", *apart]] == (measure, *keys)).all(axis=1)]
        for p_value in same["p_value"].dropna():
            _write(ax, len(labels), "<0.001" if p_value < 0.001 else f"{p_value:.2g}", _TEST_AT)
        labels.append(literal(", ".join(map(str, keys))))
        for row in block.to_dict("records"):
            line = len(labels)
            labels.append(literal(row["subgroup"]))
            ax.hlines(line, row["ci_lower"], row["ci_upper"], color=colour(0))
            ax.plot(row["estimate"], line, "s", color=colour(0), ms=5)
            _write(ax, line, "{estimate:#.3g} ({ci_lower:#.3g}, {ci_upper:#.3g})".format_map(row), _ESTIMATE_AT)
            if size := sizes.get((row["by"], row["subgroup"])):
                _write(ax, line, _count_text(size["people"]), _PEOPLE_AT)
                _write(ax, line, _count_text(size["events"]), _EVENTS_AT)
    headings = {
        "People": _PEOPLE_AT,
        "Events": _EVENTS_AT,
        "Estimate (95% CI)": _ESTIMATE_AT,
        "P, heterogeneity": _TEST_AT,
    }
    for text, offset in headings.items():
        _write(ax, -1, text, offset, weight="bold")
    if is_contrast(measure):
        ax.axvline(float(is_ratio(measure)), color="grey", lw=0.8)
    if is_ratio(measure):
        ax.set_xscale("log")
        log_axis(ax.xaxis)
    ax.set_yticks(range(n_lines), labels)
    ax.tick_params(axis="y", length=0, pad=-_LABEL_AT)
    line = 0
    for _, block in blocks:
        ax.get_yticklabels()[line].set_fontweight("bold")
        line += len(block) + 1
    ax.spines["left"].set_visible(False)
    ax.set(xlabel=title(measure), ylim=(n_lines - 0.5, -1.5))
    return ax


def _count_text(count: Any) -> str:
    return count if isinstance(count, str) else "" if pd.isna(count) else f"{count:,.0f}"


def _write(ax: "Axes", line: int, text: str, offset: float, weight: str = "normal") -> None:
    """Beside the plot: to its right if `offset` is positive."""
    ax.annotate(
        text, (float(offset > 0), line), (offset, 0), xycoords=("axes fraction", "data"), textcoords="offset points",
        ha="left" if offset > 0 else "right", va="center", fontsize=9, weight=weight, annotation_clip=False,
    )  # fmt: skip
