"""The report's section on negative control outcomes."""

from functools import partial
from typing import Any

from skttemu._common.exceptions import collect_warnings
from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.results.summary import is_ratio
from skttemu.inference.calibration import calibrate
from skttemu.report._disclosure import visible
from skttemu.report.plots.pooling import plot_calibration

from .display import readable
from .document import Listing, Part, Picture, Text


def controls_section(analysis: Analysis, controls: Any, min_count: int | None) -> list[Part]:
    """The controls come without their counts, so under `min_count` no single one is shown."""
    if controls is None:
        return []
    results = visible(analysis.summary())
    if not results["measure"].map(is_ratio).any():
        return [Text("There is no ratio that may be shown, so none is calibrated.")]
    with collect_warnings():
        table = calibrate(results, controls)
    fewest = table.loc[table["n_controls"].idxmin()]
    text = (
        f"{fewest['n_controls']} negative control outcomes were estimated, "
        f"and {fewest['n_controls_missing']} could not "
        "be. Their estimates show the systematic error, which calibration takes out of each ratio and adds to its "
        "interval. It cannot mend a bias that the controls do not share with the outcome."
    )
    note = "The mean and SD are those of the controls' systematic error, on the log scale."
    shown = readable(table.drop(columns=["n_controls", "n_controls_missing"]))
    parts: list[Part] = [Text(text), Listing("calibration", "Calibrated ratios", table, shown, note)]
    if fewest["n_controls"] < 5:
        parts.insert(1, Text("With fewer than five controls, the calibration is unreliable.", "warning"))
    if min_count is None and table["null_sd"].notna().iloc[0]:
        parts.append(
            Picture("Negative controls against their standard errors", partial(plot_calibration, results, controls))
        )
    return parts
