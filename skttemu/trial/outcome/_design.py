"""The arm and time columns of a discrete-time hazard model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_numbers
from skttemu._common.limits import MOST_COLUMNS, MOST_CURVE_POINTS
from skttemu._common.types import Array
from skttemu._numerics.formula.formula import INTERCEPT, Formula
from skttemu._numerics.formula.spline import NaturalSpline
from skttemu._table.grid import Grid
from skttemu._table.table import Table

from ._rows import OutcomeRows


@dataclass(frozen=True)
class ArmTimeColumns:
    arms: list[Any]
    grid: Grid
    n_periods: int
    spline: NaturalSpline | None
    formula: Formula | None = None

    @property
    def is_categorical(self) -> bool:
        """Whether each period has a level of its own."""
        return self.spline is None and self.formula is None

    def matrix(self, interact: bool, n_periods: int | None = None) -> tuple[Array, list[str]]:
        """A row for each arm and period, arm by arm, and the columns' names.

        The columns of the arms other than the reference are `arm_columns` when they do not interact.
        """
        n_periods = n_periods or self.n_periods
        arm = np.repeat(np.eye(len(self.arms)), n_periods, axis=0)
        arm_names = [f"arm[T.{name}]" for name in self.arms[1:]]
        if self.formula is not None:
            time, time_names = self._formula_columns(self.formula, interact, n_periods, arm_names)
            return np.hstack([np.ones((len(arm), 1)), arm[:, 1:], time]), [INTERCEPT, *arm_names, *time_names]
        if self.spline is None:
            time = np.tile(np.eye(n_periods), (len(self.arms), 1))
            time_names = [f"time[{end:g}]" for end in self.grid.ends(n_periods)]
            # A level for each cell, so that one without events can be left out on its own.
            if interact:
                return np.eye(len(arm)), [f"arm[{name}]:{time}" for name in self.arms for time in time_names]
            return np.hstack([time, arm[:, 1:]]), time_names + arm_names
        starts = self.grid.first + np.arange(n_periods) * self.grid.length
        time = np.tile(self.spline.basis(starts), (len(self.arms), 1))
        time_names = [f"ns(time)[{j + 1}]" for j in range(time.shape[1])]
        blocks = [np.ones((len(arm), 1)), arm[:, 1:], time]
        names = [INTERCEPT, *arm_names, *time_names]
        if interact:
            blocks += [time * arm[:, [a]] for a in range(1, len(self.arms))]
            names += [f"{name}:{time}" for name in arm_names for time in time_names]
        return np.hstack(blocks), names

    def _formula_columns(
        self, formula: Formula, interact: bool, n_periods: int, arm_names: list[str]
    ) -> tuple[Array, list[str]]:
        start = np.tile(self.grid.first + np.arange(n_periods) * self.grid.length, len(self.arms))
        arm = pd.Categorical.from_codes(np.repeat(np.arange(len(self.arms)), n_periods), self.arms)
        cells = Table(pd.DataFrame({"arm": arm, "start": start, "stop": start + self.grid.length}), None)
        matrix, names = formula.matrix(cells, np.arange(len(cells)))
        by_arm = matrix.reshape(len(self.arms), n_periods, -1)
        holds_arm = (by_arm != by_arm[0]).any(axis=(0, 1))
        chosen = np.flatnonzero((interact | ~holds_arm) & ~np.isin(names, arm_names))
        return matrix[:, chosen], [names[j] for j in chosen]

    def n_intercepts(self, interact: bool) -> int:
        """How many of the first columns together stand for the intercept."""
        if not self.is_categorical:
            return 1
        return self.n_periods * len(self.arms) if interact else self.n_periods

    @classmethod
    def choose(
        cls, rows: OutcomeRows, arms: list[Any], time_basis: str, df: int, knots: Any, formula: str | None
    ) -> "ArmTimeColumns":
        periods = rows.periods
        grid = periods.grid
        n_periods = int(periods.period.max()) + 1
        most = 2 * MOST_COLUMNS if time_basis == "categorical" else MOST_CURVE_POINTS
        if n_periods * len(arms) > most:
            raise ValueError(
                f"The arms have {n_periods * len(arms):,} periods of length {grid.length:g} in all, and the limit is "
                f"{most:,}. Use a longer period_length, or a horizon; ExtendedKaplanMeier needs no periods."
            )
        if formula is not None:
            columns = cls(arms, grid, n_periods, None, Formula(formula).with_terms())
            columns.matrix(True)  # so that any knots are those of the fitted periods
            return columns
        if time_basis == "categorical":
            return cls(arms, grid, n_periods, None)
        at_risk = np.bincount(periods.period[(rows.weights > 0) & periods.opens_period])
        lived = np.flatnonzero(at_risk)
        given = None if knots is None else as_numbers("knots", knots).tolist()
        spline = NaturalSpline.learn(grid.first + lived * grid.length, df, given, counts=at_risk[lived])
        first, last = spline.boundary
        if knots is not None and not all(first < knot < last for knot in spline.knots):
            raise ValueError(f"knots must lie strictly between the first and last start, {spline.boundary}.")
        return cls(arms, grid, n_periods, spline)

    @property
    def arm_columns(self) -> Array:
        return np.arange(len(self.arms) - 1) + (self.n_periods if self.is_categorical else 1)
