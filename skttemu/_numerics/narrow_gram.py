"""X' diag(weights) X for a design with few person columns and few cells, such as an outcome model's.

The general sweep sums each person's cells. This one sums the person's columns by cell, which is one addition a row.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skttemu._common.indexing import occurs
from skttemu._common.types import Array

from .kernels import lanes
from .kernels.glm import Blocks, add_narrow_products

_MOST_CELLS = 1024  # so that their sums stay in the cache


@dataclass
class NarrowGram:
    cells: Array  # the cell block, written out
    lane_of: Array  # by column and lane: 1 where a person column has that lane. None has the first.

    @classmethod
    def of(cls, person_block: sparse.csr_array, cell_block: sparse.csr_array) -> "NarrowGram | None":
        """None if there are too many person columns or cells."""
        n_cells, width = cell_block.shape
        if n_cells > _MOST_CELLS:
            return None
        columns = np.flatnonzero(occurs(person_block.indices, width))
        if len(columns) >= lanes.N_LANES:
            return None
        lane_of = lanes.zeros(width)
        lane_of[columns, 1 + np.arange(len(columns))] = 1.0
        return cls(cell_block.toarray(), lane_of)

    def half(self, blocks: Blocks, weights: Array, people: tuple[int, int]) -> Array:
        """With its transpose, it adds up to the product over this range of people, but for the continuous columns."""
        with_cell, with_own = lanes.zeros(len(self.cells)), lanes.zeros(len(self.lane_of))
        add_narrow_products(blocks, self.lane_of, weights, people, with_cell, with_own)
        cells_with_cells = (self.cells.T * with_cell[:, 0]) @ self.cells
        people_with_cells = self.lane_of @ with_cell.T @ self.cells
        people_with_people = self.lane_of @ with_own.T
        return people_with_cells + (cells_with_cells + people_with_people) / 2
