"""A block design rearranged for many refits from person counts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skttemu._common.coding import without_gaps
from skttemu._common.compiling import is_worth_compiling
from skttemu._common.indexing import examples
from skttemu._common.runs import expand
from skttemu._common.types import Array
from skttemu._table.periods import as_bytes_if_exact

from .design import BlockDesign, compressed
from .glm import fit_logistic, fit_rate
from .kernels import lanes
from .kernels import refits as kernels
from .kernels.elementary import LARGEST_EXPONENT
from .newton import TOLERANCE, Solution, quasi_newton, quasi_newton_together

# Tables of this many patterns stay in the processor's cache.
_PATTERNS = 2048
_AS_GOOD_AS_INFINITE = 40.0
_FEW_EVENTS = 500
_MOST_UNROLLED = 16
# Each factor's exponent is held within `LARGEST_EXPONENT`. That is harmless if all together add less than this.
_LARGEST_SAFE_EXPONENT = 70.0


class Unfactored(NamedTuple):
    """A replicate's rate, or odds, in each row. Under separation its factors would overflow before they cancel."""

    by_row: Array


Fitted = kernels.Fitted | Unfactored


class Refitter:
    """Odds and rates multiply, so a row's are a product of a few entries in one small table of patterns.

    The table holds the cells and, for groups of person columns, each group's distinct values. People are
    sorted by their number of rows, which lets the processor predict the inner loop.
    """

    def __init__(self, design: BlockDesign) -> None:
        self.names = design.names
        self.shift = design.shift
        self.n_cells = design.cell_block.shape[0]
        self.extent = design.extent()
        self.is_flag = design.flags()
        sizes = np.diff(design.bounds)
        self.most_rows = int(sizes.max())
        self.people = np.argsort(sizes, kind="stable")
        # The design's rows in the order of the layout. Whoever has used them may delete them.
        source, step = expand(sizes[self.people])
        self.rows = (design.bounds[self.people][source] + step).astype(np.uint32)
        block = design.person_block[self.people].tocsc()
        groups, continuous = _column_groups(block)
        tables, codes = [design.cell_block], []
        for columns, code in groups:
            codes.append(code + sum(table.shape[0] for table in tables))
            tables.append(_distinct_rows(block, columns, code))
        index_type = np.uint16 if sum(table.shape[0] for table in tables) <= 2**16 else np.uint32
        self.layout = kernels.Layout(
            bounds=np.append(0, np.cumsum(sizes[self.people])).astype(np.uint32),
            cell=design.cell[self.rows].astype(index_type),
            codes=np.ascontiguousarray(np.reshape(codes, (len(codes), len(sizes))).T, dtype=index_type),
            patterns=compressed(sparse.csr_array(sparse.vstack(tables))),
            by_person=kernels.Dense(np.array(continuous, np.int64), block[:, continuous].toarray(order="C")),
            by_row=kernels.Dense(design.dense_columns, design.dense_block[self.rows]),
        )

    @property
    def unrolled(self) -> kernels.Layout:
        """The layout for sweeps over rows. Given a tuple, a loop over continuous columns is compiled for its length."""
        columns, values = self.layout.by_row
        if not 0 < len(columns) <= _MOST_UNROLLED or not is_worth_compiling(len(values)):
            return self.layout
        return self.layout._replace(by_row=kernels.Dense(tuple(columns.tolist()), values))  # type: ignore[arg-type]

    def design(self) -> BlockDesign:
        """Built again, in the order of the layout, for the rare replicate that needs full Newton steps."""
        bounds, cell, codes, patterns, by_person, by_row = self.layout
        width = len(self.names)
        table = sparse.csr_array(
            (patterns.values, patterns.columns.view(np.int32), patterns.bounds.view(np.int32)),
            shape=(len(patterns.bounds) - 1, width),
        )
        person_block = sparse.csr_array(by_person.values) @ sparse.eye_array(width, format="csr")[by_person.columns]
        for code in codes.T:
            person_block = person_block + table[code.astype(np.intp)]
        return BlockDesign(
            self.names, bounds.astype(np.int64), person_block, cell.astype(np.int32), table[: self.n_cells],
            by_row.columns, by_row.values, self.shift,
        )  # fmt: skip

    def refit(self, y: Array, weights: Array, counts: Array, near: Solution, typical_weight: float) -> Array:
        """Logistic regression when each person counts `counts` times. Arrays are in the order of the layout."""

        def gradient(coef: Array) -> Array:
            table, result = np.zeros((len(self.layout.patterns.bounds) - 1, 2)), np.zeros(len(coef))
            kernels.gradient(self.layout, y, weights, counts, -coef, table, result)
            return result

        coef = quasi_newton(gradient, near, typical_weight)
        if coef is None or not self._can_be_factored(-coef):
            return self._by_newton(y, weights, counts, near, typical_weight)
        return coef

    def fitted(self, coefs: list[Array]) -> list[Fitted]:
        """For a batch of replicates, exp of the linear predictor in its factors."""
        table, coef = self._table(), lanes.packed(coefs)
        by_person = np.empty((lanes.N_LANES, len(self.people)))
        kernels.fill_table(self.layout.patterns, coef, table)
        kernels.person_factors(self.layout, coef, table, lanes.zeros(1), by_person)
        by_cell = table[: 2 * self.n_cells : 2]
        factored = map(kernels.Fitted, coefs, by_cell.T.copy(), by_person)
        return [each if self._can_be_factored(each.coef) else self._unfactored(each.coef) for each in factored]

    def drawn_rows(self, fitted: kernels.Fitted, drawn: Array) -> kernels.DrawnRows:
        bounds, cell, _, _, _, continuous = self.unrolled
        by_row = _row_factors(continuous, fitted.coef) if len(continuous.columns) else np.zeros(0)
        return kernels.DrawnRows(drawn, bounds, cell, fitted.by_person, fitted.by_cell, by_row)

    def _can_be_factored(self, coef: Array) -> bool:
        most_added = np.where(self.is_flag, np.maximum(coef, 0), np.abs(coef) * self.extent)
        return bool(most_added.sum() < _LARGEST_SAFE_EXPONENT)

    def _unfactored(self, coef: Array) -> Unfactored:
        return Unfactored(np.exp(np.minimum(self.design().dot(coef), LARGEST_EXPONENT)))

    def _table(self) -> Array:
        return lanes.zeros(2 * (len(self.layout.patterns.bounds) - 1))

    def _by_row(self, counts: Array) -> Array:
        return np.repeat(counts, np.diff(self.layout.bounds))

    def _by_newton(self, y: Array, weights: Array, counts: Array, near: Solution, typical_weight: float) -> Array:
        weights = np.where(self._by_row(counts) > 0, weights, 0.0) * self._by_row(counts)
        solution = fit_logistic(self.design(), y, weights, start=near.coef, typical_weight=typical_weight)
        if not solution.converged:
            raise ArithmeticError("A logistic model did not converge.")
        return solution.coef


class EventRefitter(Refitter):
    """For a batch of replicates that differ in their counts alone: logistic regression of staying, or Poisson.

    At the maximum each column's expected events are its observed ones, which are known beforehand.
    """

    def __init__(
        self, design: BlockDesign, event: Array, weights: Array, time: Array | None, usual_events: Array | None
    ) -> None:
        """With `time` it models a rate. `usual_events` holds each column's weighted events in the full data.

        Give those where events are rare, so that a resample moves the coefficients of rare flags far.
        """
        super().__init__(design)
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
        self.events = self.layout._replace(
            bounds=np.searchsorted(places, self.layout.bounds).astype(np.uint32),
            cell=self.layout.cell[places],
            by_row=kernels.Dense(design.dense_columns, self.layout.by_row.values[places]),
        )
        self.event_size = as_bytes_if_exact(self.event_weights[order])
        self.usual_events = usual_events
        self.flags = self.is_flag & (usual_events is not None)
        # The tolerance is in squared standard errors. This keeps the coefficients as exact as those of a small study.
        self.tolerance = TOLERANCE * (1 if usual_events is None else max(len(events) / _FEW_EVENTS, 1))

    def refit_together(
        self, counts: Array, used: list[int], near: Solution, typical_weight: float
    ) -> list[Array | None]:
        """`counts` is in lanes. Gives the coefficients of those that are `used`; None where a search did not settle."""
        table = self._table()

        def column_totals(layout: kernels.Layout, is_rate: bool, size: Array, coefs: Array | float) -> Array:
            coef, totals = lanes.zeros(len(self.names)), lanes.zeros(len(self.names))
            coef.T[used] = coefs
            kernels.fill_table(layout.patterns, coef, table)
            if len(layout.by_row.columns):
                room = lanes.zeros(self.most_rows)
                kernels.expected_totals_with_continuous(layout, is_rate, size, counts, coef, table, totals, room)
            else:
                kernels.expected_totals(layout, is_rate, size, counts, coef, table, totals)
            return totals.T[used]

        observed = column_totals(self.events, True, self.event_size, 0.0)  # at a rate of 1, each counts once
        flags = self.flags & (observed > 0)

        def gradients(coefs: Array) -> Array:
            expected = column_totals(self.unrolled, self.is_rate, self.size, self.sign * coefs)
            # For a flag, the logarithm has the same root and slope as the difference, and is nearly linear.
            with np.errstate(all="ignore"):
                return self.sign * np.where(flags, observed * np.log(observed / expected), observed - expected)

        starts = [self._start(near, each) for each in observed]
        settled = quasi_newton_together(gradients, starts, typical_weight, self.tolerance)
        return [coef if coef is not None and self._can_be_factored(self.sign * coef) else None for coef in settled]

    def refit_slowly(self, counts: Array, near: Solution, typical_weight: float) -> Array:
        """By full Newton steps."""
        events = np.zeros(len(self.size))
        if not self.is_rate:
            events[self.event_places] = 1.0
            return self._by_newton(1 - events, self.size, counts, near, typical_weight)
        events[self.event_places] = self.event_weights * counts[self.event_person]
        solution = fit_rate(self.design(), events, self._by_row(counts) * self.size, typical_weight)
        if not solution.converged:
            raise ArithmeticError("A rate model did not converge.")
        return solution.coef

    def at_events(self, fitted: Fitted) -> Array:
        """The rate in each row that has an event."""
        if isinstance(fitted, Unfactored):
            return fitted.by_row[self.event_places]
        rate = fitted.by_person[self.event_person] * fitted.by_cell[self.layout.cell[self.event_places]]
        columns, values = self.unrolled.by_row
        if len(columns):
            rate *= _row_factors(kernels.Dense(columns, values[self.event_places]), fitted.coef)
        return rate

    def _start(self, near: Solution, observed: Array) -> Solution:
        if self.usual_events is None:
            return near
        occurs = self.flags & (observed > 0)
        # A flag that no drawn event has would take dozens of steps toward its infinite coefficient.
        empty = self.flags & ~occurs & near.kept
        coef = np.where(empty, -self.sign * _AS_GOOD_AS_INFINITE, near.coef)
        # A flag's information is nearly its expected events.
        scale = np.sqrt(np.divide(self.usual_events, observed, out=1.0 * ~empty, where=occurs))
        return replace(near, coef=coef, covariance=near.covariance * scale * scale[:, None])


def _row_factors(continuous: kernels.Dense, coef: Array) -> Array:
    factors = np.empty(len(continuous.values))
    kernels.row_factors(continuous, coef, factors)
    return factors


def _distinct_rows(block: sparse.csc_array, columns: list[int], code: Array) -> sparse.csr_array:
    """A row for each code, with these columns in their own places and nothing in the others."""
    part = sparse.csr_array(block[:, columns])[examples(code)]
    return sparse.csr_array((part.data, np.array(columns)[part.indices], part.indptr), (part.shape[0], block.shape[1]))


def _column_groups(block: sparse.csc_array) -> tuple[list[tuple[list[int], Array]], list[int]]:
    """Runs of columns with few distinct rows, each with the people's codes; and the continuous columns."""
    n_people = block.shape[0]
    groups: list[tuple[list[int], Array]] = []
    continuous = []
    for j in np.flatnonzero(np.diff(block.indptr)).tolist():
        own = slice(*block.indptr[j : j + 2])
        of_filled, distinct = pd.factorize(block.data[own])
        if len(distinct) >= _PATTERNS:
            continuous.append(j)
            continue
        code = np.zeros(n_people, np.int32)
        code[block.indices[own]] = of_filled + 1
        if groups:
            joint, occurring = without_gaps(groups[-1][1] * np.int32(len(distinct) + 1) + code)
            if len(occurring) <= _PATTERNS:
                groups[-1] = ([*groups[-1][0], j], joint)
                continue
        groups.append(([j], without_gaps(code)[0]))
    return groups, continuous
