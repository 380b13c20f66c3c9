"""A design matrix held as blocks, never as rows x columns.

A row of the matrix is the sum of three rows: its person's, in a sparse block; its cell's, in a sparse
block with one row per distinct period and pattern of discrete time-varying covariates; and its own, in
a dense block that holds only the continuous time-varying columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from skttemu._common.compiling import is_worth_compiling
from skttemu._common.indexing import examples, look_up
from skttemu._common.runs import Runs
from skttemu._common.threads import side_by_side
from skttemu._common.types import Array
from skttemu._numerics.formula.factors import Coded
from skttemu._numerics.formula.formula import INTERCEPT, Term

from .kernels import glm as kernels
from .kernels import lanes
from .narrow_gram import NarrowGram

_FEW_VALUES = 64
_FEW_CELLS = 1024  # or else pandas makes a hash table with room for a cell a row
_MANY_PEOPLE = 50_000
Placed = tuple[int, Term]  # a term and its first column


@dataclass
class BlockDesign:
    names: list[str]
    bounds: Array  # the rows of each person
    person_block: sparse.csr_array
    cell: Array
    cell_block: sparse.csr_array
    dense_columns: Array
    dense_block: Array
    shift: Array  # subtracted from each column, so that calendar years or epoch seconds lose no digits

    @classmethod
    def from_terms(cls, terms: list[Term], runs: Runs, period: Array | None = None) -> "BlockDesign":
        """`runs` marks each person's rows."""
        names = [name for term in terms for name in term.names]
        n_rows = len(runs.is_first)
        blocks = _Blocks(len(names), centre=bool(names) and names[0] == INTERCEPT)
        per_person, per_cell, per_row = list[Placed](), list[Placed](), list[Placed]()
        key = _CellKey(n_rows)
        first_column = 0
        for term in terms:
            placed = first_column, term
            first_column += term.width
            if all(runs.is_constant(f.values if f.codes is None else f.codes) for f in term.factors):
                per_person.append(placed)
                continue
            patterns = [_patterns(factor, period) for factor in term.factors]
            if any(pattern is None for pattern in patterns):
                per_row.append(placed)
                continue
            per_cell.append(placed)
            for codes, size in filter(None, patterns):
                key.add(codes, size)
        cell = _number_cells(key.codes())
        return cls(
            names=names,
            bounds=runs.bounds,
            person_block=blocks.sparse(per_person, runs.first),
            cell=cell,
            cell_block=blocks.sparse(per_cell, examples(cell)),
            dense_columns=np.array([first + j for first, term in per_row for j in range(term.width)], np.int64),
            dense_block=blocks.dense(per_row, n_rows),
            shift=blocks.shift,
        )

    def regrouped(self, bounds: Array, person: Array, cell: Array) -> "BlockDesign":
        """The same blocks under other rows. There must be no dense block."""
        blocks = {"person_block": self.person_block[person], "dense_block": np.zeros((len(cell), 0))}
        return replace(self, bounds=bounds, cell=cell, **blocks)

    @cached_property
    def blocks(self) -> kernels.Blocks:
        by_person, by_cell = compressed(self.person_block), compressed(self.cell_block)
        return kernels.Blocks(self.bounds, self.cell.view(np.uint32), by_person, by_cell, _in_lanes(self.cell_block))

    @property
    def by_row(self) -> kernels.Dense:
        return kernels.Dense(self.dense_columns, self.dense_block)

    def dot(self, coef: Array, out: Array | None = None) -> Array:
        out = np.empty(len(self.cell)) if out is None else out
        own_coef = np.array(coef, float).reshape(len(self.names))  # the kernel checks no index
        kernels.predictor(self.blocks, own_coef, np.empty(self.cell_block.shape[0]), out)
        if len(self.dense_columns):
            out += np.dot(self.dense_block, coef[self.dense_columns])  # with one column, @ is much slower
        return out

    def rows(self, chosen: Array) -> sparse.csr_array:
        """A few rows of the matrix."""
        person = np.searchsorted(self.bounds, chosen, side="right") - 1
        placing = sparse.eye_array(len(self.names), format="csr")[self.dense_columns]
        dense = sparse.csr_array(self.dense_block[chosen]) @ placing
        return self.person_block[person] + self.cell_block[self.cell[chosen]] + dense

    def transpose_dot(self, values: Array) -> Array:
        result = np.zeros(len(self.names))
        kernels.add_column_totals(self.blocks, values, np.zeros(self.cell_block.shape[0]), result)
        if len(self.dense_columns):
            result[self.dense_columns] += np.dot(values, self.dense_block)
        return result

    def gram(self, weights: Array) -> Array:
        """X' diag(weights) X."""
        blocks, width, narrow = self.blocks, len(self.names), self._narrow
        n_people = len(self.bounds) - 1
        # The parts depend on the size alone, so that the number of threads changes no digit.
        n_parts = 4 if n_people > _MANY_PEOPLE else 1
        edges = [k * n_people // n_parts for k in range(n_parts + 1)]

        def part(people: tuple[int, int]) -> Array:
            half = lanes.padded(width, width)
            if narrow is None:
                room, cell_weight = lanes.folded(np.zeros(width)), np.zeros(self.cell_block.shape[0])
                kernels.half_gram(blocks, weights, people, half, cell_weight, (room.ravel(), room))
            else:
                half[:, :width] = narrow.half(blocks, weights, people)
            if len(self.dense_columns):
                kernels.add_continuous_gram(blocks, self.by_row, weights, people, half)
            return half[:, :width] + half[:, :width].T

        return np.sum(list(side_by_side(part, pairwise(edges), 4 * n_people)), axis=0)

    @cached_property
    def _narrow(self) -> NarrowGram | None:
        return NarrowGram.of(self.person_block, self.cell_block) if is_worth_compiling(len(self.cell)) else None

    def sums_by(self, values: Array, group: Array, n_groups: int) -> Array:
        """The sum of values x row, for groups that each hold whole persons."""
        result = lanes.padded(n_groups, len(self.names))
        kernels.sums_by(self.blocks, self.by_row, values, group.astype(np.int64), result)
        return result[:, : len(self.names)]

    def extent(self) -> Array:
        """The largest absolute value in each column."""
        result = np.zeros(len(self.names))
        for block in (self.person_block, self.cell_block):
            np.maximum.at(result, block.indices, np.abs(block.data))
        result[self.dense_columns] = np.abs(self.dense_block).max(axis=0)
        return result

    def flags(self) -> Array:
        """Which columns hold nothing but 0 and 1."""
        result = np.ones(len(self.names), bool)
        for block in (self.person_block, self.cell_block):
            result[block.indices[block.data != 1]] = False
        result[self.dense_columns] = False
        return result

    def uncentring(self) -> Array:
        """The matrix that turns this design's coefficients into those of the user's columns."""
        matrix = np.eye(len(self.names))
        matrix[0] -= self.shift
        return matrix

    def centred(self, coef: Array) -> Array:
        """The user's coefficients, NaN read as zero, for this design's columns."""
        coef = np.nan_to_num(coef)
        coef[0] += self.shift @ coef
        return coef


class _Blocks:
    """Evaluates terms into blocks. With `centre`, a column that lies to one side of zero is shifted onto it."""

    def __init__(self, width: int, centre: bool) -> None:
        self.shift = np.zeros(width)
        self.centre = centre

    def dense(self, terms: list[Placed], n_rows: int) -> Array:
        columns = [column for placed in terms for _, column in self._columns(*placed, np.arange(n_rows))]
        return np.column_stack(columns).astype(float, copy=False) if columns else np.zeros((n_rows, 0))

    def sparse(self, terms: list[Placed], rows: Array) -> sparse.csr_array:
        sizes = np.zeros(len(self.shift) + 1, np.int64)
        indices = [np.zeros(0, np.int32)]
        data = [np.zeros(0)]
        for placed in terms:
            for number, column in self._columns(*placed, rows):
                filled = np.flatnonzero(column != 0)
                sizes[number + 1] = len(filled)
                indices.append(filled.astype(np.int32))
                data.append(column[filled].astype(float))
        entries = np.concatenate(data), np.concatenate(indices), np.cumsum(sizes)
        return sparse.csc_array(entries, shape=(len(rows), len(self.shift))).tocsr()

    def _columns(self, first: int, term: Term, rows: Array) -> Iterator[tuple[int, Array]]:
        for number, column in enumerate(term.columns_at(rows), start=first):
            low = float(column.min())
            high = float(column.max())
            if self.centre and number > 0 and (low > 0 or high < 0):
                self.shift[number] = (low + high) / 2
                column = column - self.shift[number]
            yield number, column


class _CellKey:
    """A number for each row's combination of several codes."""

    def __init__(self, n_rows: int) -> None:
        self.key = np.zeros(n_rows, np.int64)
        self.size = 1
        # Flags are gathered in one byte first, which is eight times less memory to sweep.
        self.byte = np.zeros(n_rows, np.uint8)
        self.byte_size = 1

    def add(self, codes: Array, size: int) -> None:
        if self.byte_size * size > 255:
            self._flush()
        if size > 255:
            self._widen(codes, size)
            return
        self.byte *= np.uint8(size)
        self.byte += codes.astype(np.uint8, copy=False)
        self.byte_size *= size

    def codes(self) -> Array:
        self._flush()
        return self.key

    def _flush(self) -> None:
        self._widen(self.byte, self.byte_size)
        self.byte[:] = 0
        self.byte_size = 1

    def _widen(self, codes: Array, size: int) -> None:
        if self.size * size > 2**62:
            self.key, distinct = pd.factorize(self.key)
            self.size = len(distinct)
        self.key *= size
        self.key += codes
        self.size *= size


def compressed(block: sparse.csr_array | sparse.bsr_array) -> kernels.Sparse:
    # Unsigned indices spare the kernels a test for negative ones.
    indices = block.indices.astype(np.int32, copy=False).view(np.uint32)
    return kernels.Sparse(block.indptr.astype(np.int32, copy=False).view(np.uint32), indices, block.data)


def sparse_rows(matrix: Array) -> sparse.csr_array:
    """As `scipy.sparse.csr_array`, which first lists the row and column of every entry."""
    n_rows, width = matrix.shape
    columns = np.tile(np.arange(width, dtype=np.int32), n_rows)
    block = sparse.csr_array((matrix.flatten(), columns, np.arange(n_rows + 1) * width), matrix.shape)
    block.eliminate_zeros()
    return block


def _in_lanes(block: sparse.csr_array) -> kernels.Sparse:
    """With each group of neighbouring columns as one entry."""
    n_rows, width = block.shape
    shape = n_rows, width + -width % lanes.N_LANES
    grouped = sparse.csr_array((block.data, block.indices, block.indptr), shape).tobsr((1, lanes.N_LANES))
    return compressed(grouped)._replace(values=grouped.data.reshape(-1, lanes.N_LANES))


def _patterns(factor: Coded, period: Array | None) -> tuple[Array, int] | None:
    """Codes for the distinct rows of a factor and their number, or None for a continuous one."""
    if factor.codes is not None:
        return factor.codes, len(factor.values)
    values = factor.values
    if values.shape[1] == 1 and values.dtype.kind in "biu" and 0 <= values.min() <= values.max() < 8:
        return values[:, 0].astype(np.int8, copy=False), int(values.max()) + 1
    candidates = [] if period is None else [period]
    if len(pd.unique(values[:4096, 0])) <= _FEW_VALUES:
        codes, distinct = pd.factorize(values[:, 0])
        candidates += [codes] if len(distinct) <= _FEW_VALUES else []
    for codes in candidates:
        example = examples(codes)
        if all(np.array_equal(column[example][codes], column) for column in values.T):
            return codes, len(example)
    return None


def _number_cells(key: Array) -> Array:
    """Each row's cell, the commonest first so that they share the cache."""
    codes, distinct = pd.factorize(key, size_hint=_FEW_CELLS)
    rank = np.empty(len(distinct), np.int32)
    rank[np.argsort(-np.bincount(codes), kind="stable")] = np.arange(len(distinct))
    return look_up(rank, codes)
