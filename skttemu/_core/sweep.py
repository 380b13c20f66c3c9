"""A block design rearranged for many refits from person counts."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from .design import BlockDesign, csr_arrays
from .glm import fit_logistic, fit_rate
from .kernels import sweep as kernels
from .newton import Solution, quasi_newton
from .periods import as_bytes_if_exact
from .runs import expand
from .types import Array

# Tables of this many patterns stay in the processor's cache.
_PATTERNS = 2048
_FEW_EVENTS = 30
_AS_GOOD_AS_INFINITE = 40.0


class Sweep:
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
        tables, codes = [design.cell_block], []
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

    def watch_events(self, event: Array) -> None:
        """Keep the rows of the rarer outcome, given in the design's order, for `without_empty_columns`."""
        self.events = np.flatnonzero(event)
        self.event_rows = self.design.rows(self.events)
        person = np.searchsorted(self.design.bounds, self.events, side="right") - 1
        self.event_person = np.argsort(self.people)[person]
        # Only a flag that few events have can lose them all.
        flags = np.flatnonzero(self.design.flags() & (self.event_rows.sum(axis=0) < _FEW_EVENTS))
        self.rare_flags, self.rare_events = flags, sparse.csr_array(self.event_rows[:, flags].T)

    def without_empty_columns(self, near: Solution, counts: Array, direction: int) -> Solution:
        """The starting point, with each flag that no drawn event has fixed at its infinite coefficient.

        Newton's method would take dozens of steps to get there. `direction` is the sign that makes events rare.
        """
        if not len(self.rare_flags):
            return near
        empty = self.rare_flags[self.rare_events @ counts[self.event_person] == 0]
        empty = empty[near.kept[empty]]
        if not len(empty):
            return near
        coef, covariance = near.coef.copy(), near.covariance.copy()
        coef[empty] = direction * _AS_GOOD_AS_INFINITE
        covariance[empty], covariance[:, empty] = 0.0, 0.0
        return replace(near, coef=coef, covariance=covariance)

    def refit(self, y: Array, weights: Array | None, counts: Array, near: Solution, unit: float) -> Array:
        """The coefficients when each person counts `counts` times. Arrays are in the order of `rows` and `people`."""
        drawn, given = np.flatnonzero(counts > 0), np.zeros(0) if weights is None else weights
        times = counts[drawn]
        coef = quasi_newton(lambda at: kernels.gradient(*self.arrays, at, y, given, drawn, times), near, unit)
        if coef is not None:
            return coef
        outcome, repeated = np.empty((2, len(y)))
        outcome[self.rows] = y
        repeated[self.rows] = np.repeat(counts, np.diff(self.arrays[0])) * (1.0 if weights is None else weights)
        solution = fit_logistic(self.design, outcome, repeated, start=near.coef, unit=unit)
        if not solution.converged:
            raise ArithmeticError("A logistic model did not converge.")
        return solution.coef


class RateSweep(Sweep):
    """The same for Poisson regression, in which rates multiply."""

    def __init__(self, design: BlockDesign, event: Array, time: Array, weights: Array) -> None:
        super().__init__(design)
        self.time = as_bytes_if_exact(time[self.rows])
        self.weighted_time = self.time if (weights == 1).all() else (time * weights)[self.rows]
        self.watch_events(event)
        self.event_weights = weights[self.events]

    def refit_rates(self, counts: Array, near: Solution, unit: float) -> Array:
        """The coefficients when each of `people` counts `counts` times."""
        drawn, events = np.flatnonzero(counts > 0), self.event_weights * counts[self.event_person]
        observed, times = events @ self.event_rows, counts[drawn]

        def gradient(coef: Array) -> Array:
            return observed - kernels.expected_totals(*self.arrays, coef, self.weighted_time, drawn, times)

        if (coef := quasi_newton(gradient, near, unit)) is not None:
            return coef
        by_row, time = np.zeros((2, len(self.rows)))
        by_row[self.events] = events
        time[self.rows] = np.repeat(counts, np.diff(self.arrays[0])) * self.weighted_time
        solution = fit_rate(self.design, by_row, time, unit)
        if not solution.converged:
            raise ArithmeticError("A rate model did not converge.")
        return solution.coef


def _column_groups(block: sparse.csc_array) -> list[tuple[list[int], Array]]:
    """Runs of columns with few distinct rows, and each person's code. Continuous columns share one group."""
    n_people = block.shape[0]
    groups: list[tuple[list[int], Array]] = []
    continuous = []
    for j in np.flatnonzero(np.diff(block.indptr)).tolist():
        code, distinct = pd.factorize(block[:, [j]].toarray().ravel())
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
