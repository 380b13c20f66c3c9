"""Reading the rows of one result table off the kept rows of another."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.composition.steps import row_keys
from skttemu._estimator.results.summary import PROBABILITIES, key_columns, steps_taken

_STEP_CURVES = (*PROBABILITIES, "risk_difference", "risk_ratio")
_LINEAR_CURVES = ("rmst", "rmst_difference")


@dataclass
class RowLookup:
    """Each wanted row lies `share` of the way from one kept row to another. Before the first, there is `at_first`."""

    before: Array
    after: Array
    share: Array
    at_first: Array

    @classmethod
    def of(cls, wanted: pd.DataFrame, kept: pd.DataFrame, has_whole_curves: bool) -> "RowLookup":
        position = {key: number for number, key in enumerate(row_keys(kept))}
        names = [name for name in key_columns(wanted) if name != "time"]
        curves: dict[tuple, list[int]] = {}
        for number, key in enumerate(row_keys(kept, names)):
            curves.setdefault(key, []).append(number)
        before, after = np.zeros((2, len(wanted)), int)
        share, at_first = np.zeros((2, len(wanted)))
        for row, (key, curve) in enumerate(zip(row_keys(wanted), row_keys(wanted, names), strict=True)):
            if key in position:
                before[row] = after[row] = position[key]
                continue
            measure, time, estimate = wanted[["measure", "time", "estimate"]].iloc[row]
            if not has_whole_curves or measure not in _STEP_CURVES + _LINEAR_CURVES:
                raise ValueError(f"Replicates at time {time:g} were not kept. Refit with Bootstrap(times=[...]).")
            points = [-1, *curves[curve]]
            grid = np.append(0.0, kept["time"].to_numpy()[curves[curve]])
            steps = steps_taken(grid[1:], np.array([time]))[0]
            before[row] = after[row] = points[steps]
            if measure in _STEP_CURVES:
                at_first[row] = estimate
            elif steps + 1 < len(grid):
                after[row] = points[steps + 1]
                share[row] = (time - grid[steps]) / (grid[steps + 1] - grid[steps])
        return cls(before, after, share, at_first)

    def read(self, kept: Array) -> Array:
        """`kept` has a value for each kept row in its last dimension."""
        low = np.where(self.before < 0, self.at_first, kept[..., self.before])
        with np.errstate(invalid="ignore"):
            return np.where(self.share > 0, low + self.share * (kept[..., self.after] - low), low)
