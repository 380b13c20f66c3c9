"""A block design rearranged for many refits from person counts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from skttemu._common.runs import expand
from skttemu._common.types import Array
from skttemu._table.periods import as_bytes_if_exact

from .design import BlockDesign, csr_arrays
from .glm import fit_logistic, fit_rate
from .kernels import refits as kernels
from .newton import TOLERANCE, Solution, quasi_newton

# Tables of this many patterns stay in the processor's cache.
_PATTERNS = 2048
_AS_GOOD_AS_INFINITE = 40.0
_FEW_EVENTS = 500


class LogisticRefitter:
    """Odds multiply, so a row's odds are a product of a few entries in one small table of patterns.

    The table holds the cells and, for groups of person columns, each group's distinct values. People are
    sorted by their number of rows, which lets the processor predict the inner loop.
    """

    def __init__(self, design: BlockDesign) -> None:
        self.design = design
        sizes = np.diff(design.bounds)
        self.people = np.argsort(sizes, kind="stable")
        source, step = expand(sizes[self.people])
        self.rows = (design.bounds[self.people][source] + step).astype(np.uint32)
        block = design.person_block[self.people].tocsc()
        tables = [design.cell_block]
        codes = []
        for columns, code in _column_groups(block):
            examples = np.zeros(code.max() + 1, np.intp)
            examples[code] = np.arange(len(code))
            part = sparse.csr_array(block[:, columns])[examples]
            codes.append(code + sum(table.shape[0] for table in tables))
            tables.append(
                sparse.csr_array(
                    (part.data, np.array(columns)[part.indices], part.indptr), (len(examples), block.shape[1])
                )
            )
        index_type = np.uint16 if sum(table.shape[0] for table in tables) <= 2**16 else np.uint32
        self.arrays = (
            np.append(0, np.cumsum(sizes[self.people])).astype(np.uint32),
            np.ascontiguousarray(np.reshape(codes, (len(codes), len(sizes))).T, dtype=index_type),
            design.cell[self.rows].astype(index_type),
            *csr_arrays(sparse.csr_array(sparse.vstack(tables))),
            design.dense_columns,
            design.dense_block[self.rows],
        )

    def refit(self, y: Array, weights: Array | None, counts: Array, near: Solution, typical_weight: float) -> Array:
        """The coefficients when each person counts `counts` times. Arrays are in the order of `rows` and `people`."""
        drawn = np.flatnonzero(counts > 0)
        given = np.zeros(0) if weights is None else weights
        times = counts[drawn]
        coef = quasi_newton(lambda at: kernels.gradient(*self.arrays, at, y, given, drawn, times), near, typical_weight)
        if coef is not None:
            return coef
        outcome, repeated = np.empty((2, len(y)))
        outcome[self.rows] = y
        repeated[self.rows] = np.repeat(counts, np.diff(self.arrays[0])) * (1.0 if weights is None else weights)
        solution = fit_logistic(self.design, outcome, repeated, start=near.coef, typical_weight=typical_weight)
        if not solution.converged:
            raise ArithmeticError("A logistic model did not converge.")
        return solution.coef


class RareEventRefitter(LogisticRefitter):
    """For a model of events that few rows have, in which a resample moves the coefficients of rare flags far.

    A flag is a column of 0 and 1. Its expected events at the maximum are its observed ones, which are known beforehand.
    """

    def __init__(self, design: BlockDesign, event: Array, weights: Array, usual_events: Array) -> None:
        """`usual_events` holds each column's weighted events in the fit to the full data."""
        super().__init__(design)
        self.events = np.flatnonzero(event)
        self.flags = design.flags()
        self.event_rows = design.rows(self.events)
        self.event_weights = weights[self.events]
        self.event_columns = sparse.csr_array(self.event_rows.T)
        self.usual_events = usual_events
        # The tolerance is in squared standard errors. This keeps the coefficients as exact as those of a small study.
        self.tolerance = TOLERANCE * max(len(self.events) / _FEW_EVENTS, 1)
        self.event_person = np.argsort(self.people)[np.searchsorted(design.bounds, self.events, side="right") - 1]

    def solve(
        self, expected_at: Callable[[Array, Array], Array], counts: Array, near: Solution, typical_weight: float,
        sign: int,
    ) -> Array | None:  # fmt: skip
        """The coefficients at which each column's expected events are its observed ones; None if none are found.

        `expected_at` takes the coefficients and the observed events. `sign` is 1 if a coefficient raises the events.
        """
        observed = self.event_columns @ (self.event_weights * counts[self.event_person])
        flags = self.flags & (observed > 0)
        # A flag that no drawn event has would take dozens of steps toward its infinite coefficient.
        empty = self.flags & ~flags & near.kept
        start = np.where(empty, -sign * _AS_GOOD_AS_INFINITE, near.coef)
        # A flag's information is nearly its expected events.
        scale = np.sqrt(np.divide(self.usual_events, observed, out=1.0 * ~empty, where=flags))
        near = replace(near, coef=start, covariance=near.covariance * scale * scale[:, None])

        def gradient(coef: Array) -> Array:
            expected = expected_at(coef, observed)
            # For a flag, the logarithm has the same root and slope as the difference, and is nearly linear.
            with np.errstate(all="ignore"):
                return sign * np.where(flags, observed * np.log(observed / expected), observed - expected)

        return quasi_newton(gradient, near, typical_weight, self.tolerance)


class CheckRefitter(RareEventRefitter):
    """Logistic regression of staying. Not staying is the event."""

    def refit(self, y: Array, weights: Array | None, counts: Array, near: Solution, typical_weight: float) -> Array:
        drawn = np.flatnonzero(counts > 0)
        given = np.zeros(0) if weights is None else weights
        times = counts[drawn]

        def expected_at(coef: Array, observed: Array) -> Array:
            return observed + kernels.gradient(*self.arrays, coef, y, given, drawn, times)

        coef = self.solve(expected_at, counts, near, typical_weight, sign=-1)
        return super().refit(y, weights, counts, near, typical_weight) if coef is None else coef


class RateRefitter(RareEventRefitter):
    """Poisson regression, in which rates multiply as odds do."""

    def __init__(self, design: BlockDesign, event: Array, time: Array, weights: Array, usual_events: Array) -> None:
        super().__init__(design, event, weights, usual_events)
        self.time = as_bytes_if_exact(time[self.rows])
        self.weighted_time = self.time if (weights == 1).all() else (time * weights)[self.rows]

    def refit_rates(self, counts: Array, near: Solution, typical_weight: float) -> Array | None:
        """The coefficients when each of `people` counts `counts` times; None if there is then no event."""
        if not counts[self.event_person].any():
            return None
        drawn = np.flatnonzero(counts > 0)
        times = counts[drawn]

        def expected_at(coef: Array, observed: Array) -> Array:
            return kernels.expected_totals(*self.arrays, coef, self.weighted_time, drawn, times)

        if (coef := self.solve(expected_at, counts, near, typical_weight, sign=1)) is not None:
            return coef
        by_row, time = np.zeros((2, len(self.rows)))
        by_row[self.events] = self.event_weights * counts[self.event_person]
        time[self.rows] = np.repeat(counts, np.diff(self.arrays[0])) * self.weighted_time
        solution = fit_rate(self.design, by_row, time, typical_weight)
        if not solution.converged:
            raise ArithmeticError("A rate model did not converge.")
        return solution.coef


def _column_groups(block: sparse.csc_array) -> list[tuple[list[int], Array]]:
    """Runs of columns with few distinct rows, and each person's code. Continuous columns share one group."""
    n_people = block.shape[0]
    groups: list[tuple[list[int], Array]] = []
    continuous = []
    for j in np.flatnonzero(np.diff(block.indptr)).tolist():
        own = slice(*block.indptr[j : j + 2])
        column = np.zeros(n_people)
        column[block.indices[own]] = block.data[own]
        code, distinct = pd.factorize(column)
        if len(distinct) > _PATTERNS:
            continuous.append(j)
            continue
        if groups:
            joint, patterns = pd.factorize(groups[-1][1] * len(distinct) + code)
            if len(patterns) <= _PATTERNS:
                groups[-1] = ([*groups[-1][0], j], joint)
                continue
        groups.append(([j], code))
    return groups + ([(continuous, np.arange(n_people))] if continuous else [])
