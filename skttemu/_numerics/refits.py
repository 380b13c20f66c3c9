"""A block design rearranged for many refits from person counts."""

import numpy as np
import pandas as pd
from scipy import sparse

from skttemu._common.coding import without_gaps
from skttemu._common.indexing import examples
from skttemu._common.runs import expand
from skttemu._common.types import Array

from .design import BlockDesign, compressed
from .glm import fit_logistic
from .kernels import refits as kernels
from .newton import Solution, quasi_newton

# Tables of this many patterns stay in the processor's cache.
_PATTERNS = 2048
# Each factor's exponent is held within `LARGEST_EXPONENT`. That is harmless if all together add less than this.
LARGEST_SAFE_EXPONENT = 70.0
_LARGEST_PRODUCT_EXPONENT = 400.0  # far from overflow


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

    def design(self) -> BlockDesign:
        """Built again, in the order of the layout, for the rare replicate that needs full Newton steps."""
        bounds, cell, codes, _, by_person, by_row = self.layout
        width = len(self.names)
        table = self._patterns()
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

    def _can_be_factored(self, coef: Array) -> bool:
        """Whether the bound on each factor's exponent does no harm, or is not reached and no product overflows."""
        most_added = np.where(self.is_flag, np.maximum(coef, 0), np.abs(coef) * self.extent)
        if most_added.sum() < LARGEST_SAFE_EXPONENT:
            return True
        # Several rare flags may be infinite, but few of them meet in one pattern.
        _, _, codes, _, by_person, by_row = self.layout
        of_patterns = np.abs(self._patterns() @ coef).max()
        of_continuous = most_added[by_person.columns].sum() + most_added[by_row.columns].sum()
        in_all = (1 + codes.shape[1]) * of_patterns + of_continuous
        return bool(max(of_patterns, of_continuous) < LARGEST_SAFE_EXPONENT and in_all < _LARGEST_PRODUCT_EXPONENT)

    def _patterns(self) -> sparse.csr_array:
        patterns = self.layout.patterns
        entries = patterns.values, patterns.columns.view(np.int32), patterns.bounds.view(np.int32)
        return sparse.csr_array(entries, shape=(len(patterns.bounds) - 1, len(self.names)))

    def _by_row(self, counts: Array) -> Array:
        return np.repeat(counts, np.diff(self.layout.bounds))

    def _by_newton(self, y: Array, weights: Array, counts: Array, near: Solution, typical_weight: float) -> Array:
        weights = np.where(self._by_row(counts) > 0, weights, 0.0) * self._by_row(counts)
        solution = fit_logistic(self.design(), y, weights, start=near.coef, typical_weight=typical_weight)
        if not solution.converged:
            raise ArithmeticError("A logistic model did not converge.")
        return solution.coef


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
