"""Quick ways to index and code long columns, beside NumPy's and pandas' own."""

import numpy as np
import pandas as pd
import pytest

from skttemu._common import compiling, indexing
from skttemu._common.coding import encode
from skttemu._common.runs import Runs, ranges


@pytest.fixture(params=[0, 10**9], ids=["compiled", "plain"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(compiling, "_WORTH_COMPILING", request.param)


@pytest.mark.parametrize("kind", [bool, np.int8, float, "datetime64[s]", object])
def test_look_up(kind, either_way):
    values = np.array([5, 0, 7, 0, 0, 9, 2, 4]).astype(kind)[::2]
    codes = np.array([3, 9, -1, 9, 0, 9, 2, 9], np.int32)[::2]
    found = indexing.look_up(values, codes)
    assert found.dtype == values.dtype and found.tolist() == values[[3, 3, 0, 2]].tolist()
    with pytest.raises(IndexError):
        indexing.look_up(values, np.array([4], np.int32))


def test_which_codes_occur_and_where(either_way):
    assert indexing.occurs(np.array([2, -1, 2, 0], np.int32), 5).tolist() == [True, False, True, False, True]
    assert indexing.examples(np.array([2, 3, 2, 0], np.int32)).tolist() == [3, 0, 2, 1]


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.int16, np.int32, np.int64, np.uint64])
@pytest.mark.parametrize("run", [1, 9])
def test_whole_numbers_are_coded_in_order_up_to_the_limits_of_their_type(kind, run):
    rng, (low, high) = np.random.default_rng(0), (int(np.iinfo(kind).min), int(np.iinfo(kind).max))
    for first, last in ((low, low + 100), (high - 100, high), (low, high)):
        values = np.append(rng.integers(first, last, 700, kind), np.array([first, last], kind)).repeat(run)
        codes, levels = encode(pd.Series(values))
        distinct, expected = np.unique(values, return_inverse=True)
        assert (levels.dtype, levels.tolist(), codes.tolist()) == (values.dtype, distinct.tolist(), expected.tolist())


def test_the_first_row_of_a_run_where_something_holds():
    runs = Runs(np.array([0, 0, 0, 1, 1, 2, 2, 3]))
    first = runs.first_where(np.array([0, 1, 1, 1, 1, 0, 0, 0], bool))
    assert first[:2].tolist() == [1, 3] and (first[2:] > runs.last[2:]).all()


def test_ranges():
    assert ranges(np.array([7, 100, 2]), np.array([2, 0, 3])).tolist() == [7, 8, 2, 3, 4]
