"""A column's cells as codes for their values, from text that a file's blocks have coded each for itself."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.coding import without_unused
from skttemu._common.types import Array

_WORTH_MERGING = 0.01  # the share of one block's values that the next has too


def is_coded_text(cells: pd.Series) -> bool:
    return isinstance(cells.dtype, pd.ArrowDtype) and str(cells.dtype).startswith("dictionary<values=string,")


def coded(cells: pd.Series) -> tuple[Array, Array]:
    """As `pandas.factorize`, but a value may be listed again where few recur, as with the numbers of contacts."""
    blocks = cells.array.__arrow_array__().chunks if is_coded_text(cells) and len(cells) else []
    if not blocks or any(block.null_count or block.dictionary.null_count for block in blocks):
        position, distinct = pd.factorize(cells)
        return position.astype(np.int32) if len(position) < 2**31 else position, distinct.to_numpy(dtype=object)
    number, values = _merged([block.dictionary for block in blocks])
    position = np.empty(len(cells), np.int32)
    n_rows = n_values = 0
    for block in blocks:
        position[n_rows : n_rows + len(block)] = number[n_values:].take(block.indices.to_numpy())
        n_rows += len(block)
        n_values += len(block.dictionary)
    # Rows may have been left out since the file was read.
    return without_unused(position, values.to_numpy(zero_copy_only=False))


def _merged(lists: list[Any]) -> tuple[Array, Any]:
    """One list of values, and the place in it of each list's values in turn."""
    import pyarrow as pa
    from pyarrow import compute

    values = pa.chunked_array(lists)
    if len(lists) > 1 and (compute.mean(compute.is_in(lists[0], lists[1])).as_py() or 0) < _WORTH_MERGING:
        return np.arange(len(values), dtype=np.int32), values
    merged = values.dictionary_encode().combine_chunks()
    return merged.indices.to_numpy(), merged.dictionary
