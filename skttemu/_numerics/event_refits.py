"""Refits of a model of events for a batch of replicates that differ in their person counts alone."""

from typing import NamedTuple

import numpy as np

from skttemu._common.compiling import is_worth_compiling
from skttemu._common.types import Array
from skttemu._table.periods import as_bytes_if_exact

from .design import BlockDesign
from .flag_totals import ColumnTotals, starts_of_replicates
from .glm import fit_rate
from .kernels import lanes
from .kernels import refits as kernels
from .kernels.elementary import LARGEST_EXPONENT
from .newton import TOLERANCE, Solution, quasi_newton_together
from .refits import LARGEST_SAFE_EXPONENT, Refitter

_FEW_EVENTS = 500
_MOST_UNROLLED = 16


class FullFit(NamedTuple):
    """The fit to the full data, from which each replicate's search starts."""

    solution: Solution
    totals: ColumnTotals
    typical_weight: float


class Unfactored(NamedTuple):
    """A replicate's rate, or odds, in each row. Under separation its factors would overflow before they cancel."""

    by_row: Array


Fitted = kernels.Fitted | Unfactored


class EventRefitter(Refitter):
    """Logistic regression of staying, or Poisson regression of events.

    At the maximum each column's expected events are its observed ones, which are known beforehand.
    """

    def __init__(
        self, design: BlockDesign, event: Array, weights: Array, time: Array | None, full_fit: FullFit
    ) -> None:
        """With `time` it models a rate."""
        super().__init__(design)
        self.full_fit = full_fit
        self.is_rate = time is not None
        self.sign = 1 if self.is_rate else -1  # a coefficient raises the events, or the odds of staying
        self.size = as_bytes_if_exact((weights if time is None else weights * time)[self.rows])
        events = np.flatnonzero(event)
        self.event_weights = weights[events]
        self.event_person = np.argsort(self.people)[np.searchsorted(design.bounds, events, side="right") - 1]
        self.event_places = (
            self.layout.bounds[self.event_person] + events - design.bounds[self.people[self.event_person]]
        )
        # The rows with an event, in the same layout.
        order = np.argsort(self.event_places)
        places = self.event_places[order]
        columns, values = self.layout.by_row
        self.events = self.layout._replace(
            bounds=np.searchsorted(places, self.layout.bounds).astype(np.uint32),
            cell=self.layout.cell[places],
            by_row=kernels.Dense(columns, values[places]),
        )
        self.event_size = as_bytes_if_exact(self.event_weights[order])
        # The tolerance is in squared standard errors. This keeps the coefficients as exact as those of a small study.
        self.tolerance = TOLERANCE * max(len(events) / _FEW_EVENTS, 1)

        usual_coef = self.sign * full_fit.solution.coef
        # From a fit that lies far out, the way to a replicate's could be longer than any exponent may be.
        is_moderate = np.abs(usual_coef[columns]) @ self.extent[columns] < LARGEST_EXPONENT - LARGEST_SAFE_EXPONENT
        self.usual_coef = usual_coef if is_moderate else np.zeros(len(usual_coef))
        self.usual_factors = np.exp(values @ self.usual_coef[columns]) if len(columns) else np.zeros(0)

    def refit_together(self, counts: Array, used: list[int]) -> list[Array | None]:
        """`counts` is in lanes. Gives the coefficients of those that are `used`; None where a search did not settle."""
        table = self._table()

        def sweep(
            layout: kernels.Layout, continuous: kernels.Continuous | None, is_rate: bool, size: Array, coef: Array
        ) -> Array:
            totals = lanes.zeros(len(self.names))
            kernels.fill_table(layout.patterns, coef, table)
            kernels.expected_totals(layout, continuous, is_rate, size, counts, coef, table, totals)
            return totals.T[used]

        # At a rate of 1, each row counts once.
        no_coef = lanes.zeros(len(self.names))
        of_events = self._continuous(self.events, np.ones(len(self.event_size)), no_coef)
        observed = ColumnTotals(
            events=sweep(self.events, of_events, True, self.event_size, no_coef),
            most_events=np.inf if self.is_rate else sweep(self.layout, None, True, self.size, no_coef),
        )
        near, usual, typical_weight = self.full_fit
        flags = self.is_flag & (usual.information > 0)

        def gradients(coefs: Array) -> Array:
            coef, change = lanes.zeros(len(self.names)), lanes.zeros(len(self.names))
            coef.T[used] = self.sign * coefs
            change.T[used] = self.sign * coefs - self.usual_coef
            continuous = self._continuous(self.layout, self.usual_factors, change)
            return self.sign * observed.scores(sweep(self.layout, continuous, self.is_rate, self.size, coef), flags)

        starts = starts_of_replicates(near, usual, observed, flags, self.sign)
        settled = quasi_newton_together(gradients, starts, typical_weight, self.tolerance)
        return [coef if coef is not None and self._can_be_factored(self.sign * coef) else None for coef in settled]

    def refit_slowly(self, counts: Array) -> Array:
        """By full Newton steps."""
        near, _, typical_weight = self.full_fit
        events = np.zeros(len(self.size))
        if not self.is_rate:
            events[self.event_places] = 1.0
            return self._by_newton(1 - events, self.size, counts, near, typical_weight)
        events[self.event_places] = self.event_weights * counts[self.event_person]
        solution = fit_rate(self.design(), events, self._by_row(counts) * self.size, typical_weight)
        if not solution.converged:
            raise ArithmeticError("A rate model did not converge.")
        return solution.coef

    def fitted(self, coefs: list[Array]) -> list[Fitted]:
        """For a batch of replicates, exp of the linear predictor in its factors."""
        table, coef = self._table(), lanes.packed(coefs)
        by_person = np.empty((lanes.N_LANES, len(self.people)))
        kernels.fill_table(self.layout.patterns, coef, table)
        kernels.person_factors(self.layout, coef, table, lanes.zeros(1), by_person)
        by_cell = table[: 2 * self.n_cells : 2]
        factored = map(kernels.Fitted, coefs, by_cell.T.copy(), by_person)
        return [each if self._can_be_factored(each.coef) else self._unfactored(each.coef) for each in factored]

    def drawn_rows(self, fitted: kernels.Fitted, drawn: Array) -> tuple[kernels.DrawnRows, kernels.Continuous | None]:
        rows = kernels.DrawnRows(drawn, self.layout.bounds, self.layout.cell, fitted.by_person, fitted.by_cell)
        return rows, self._continuous(self.layout, self.usual_factors, fitted.coef - self.usual_coef)

    def at_events(self, fitted: Fitted) -> Array:
        """The rate in each row that has an event."""
        if isinstance(fitted, Unfactored):
            return fitted.by_row[self.event_places]
        rate = fitted.by_person[self.event_person] * fitted.by_cell[self.layout.cell[self.event_places]]
        columns, values = self.layout.by_row
        if len(columns):
            rate *= np.exp(values.take(self.event_places, axis=0) @ fitted.coef[columns])
        return rate

    def _continuous(self, layout: kernels.Layout, usual: Array, change: Array) -> kernels.Continuous | None:
        columns, values = layout.by_row
        if not len(columns):
            return None
        has_changed = bool(change[columns].any())
        if len(columns) <= _MOST_UNROLLED and is_worth_compiling(len(self.size)):
            columns = tuple(columns.tolist())  # type: ignore[assignment]  # a loop over a tuple is compiled for its length
        return kernels.Continuous(kernels.Dense(columns, values), usual, change, has_changed)

    def _unfactored(self, coef: Array) -> Unfactored:
        return Unfactored(np.exp(np.minimum(self.design().dot(coef), LARGEST_EXPONENT)))

    def _table(self) -> Array:
        return lanes.zeros(2 * (len(self.layout.patterns.bounds) - 1))
