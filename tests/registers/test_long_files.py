"""A file that is parsed in many blocks, and on two threads, gives what one block gives."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skttemu._common import threads
from skttemu._common.coding import factorise
from skttemu.registers import read_register
from skttemu.registers.reading._formats import text_files

N_ROWS = 3000


def records():
    rng = np.random.default_rng(0)
    number = np.arange(N_ROWS)
    return pd.DataFrame(
        {
            "id": [f"{each:05}" for each in number // 7],
            "contact": [f"K{each}" for each in number],
            "date": (np.datetime64("2010-01-01") + rng.integers(0, 300, N_ROWS)).astype(str),
            "code": rng.choice(["F20.1", "F32", ""], N_ROWS),
            "days": rng.choice(["30", "90"], N_ROWS),
            "dose": np.where(number == 2000, "high", number % 9),
            "ward": np.where(number < 1500, "A", np.where(number % 2, "A", "NA")),
        }
    )


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_blocks_change_no_value_and_no_warning(n_jobs, tmp_path, monkeypatch):
    rows = records()
    lines = rows.to_csv(index=False).splitlines(keepends=True)
    # A header that comes again, and a total, must leave no value behind.
    (path := tmp_path / "long.csv").write_text("".join([*lines[:900], lines[0], *lines[900:], "Total,,,,9999,,\n"]))

    def read():
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            return read_register(path, n_jobs=n_jobs), [str(each.message) for each in raised]

    whole, said = read()
    monkeypatch.setattr(text_files, "_BLOCK", 4096)
    monkeypatch.setattr(threads, "MANY_ROWS", 0)
    in_blocks, said_again = read()
    pd.testing.assert_frame_equal(in_blocks, whole)
    assert said_again == said
    assert [word for message in said for word in ("totals", "'high'", "'NA'") if word in message] == [
        "totals", "'high'", "'NA'",
    ]  # fmt: skip
    for name in ("id", "contact", "code", "dose"):
        assert in_blocks[name].fillna("").tolist() == rows[name].tolist()
    assert in_blocks["ward"].fillna("NA").tolist() == rows["ward"].tolist()
    assert in_blocks["days"].tolist() == rows["days"].astype(int).tolist()
    assert in_blocks["date"].astype(str).tolist() == rows["date"].tolist()


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
@pytest.mark.parametrize("layout", ["shuffled", "in runs", "own objects in runs", "all distinct"])
@pytest.mark.parametrize("use_na_sentinel", [True, False])
def test_text_is_factorised_as_pandas_does_it(layout, missing, use_na_sentinel):
    rng = np.random.default_rng(0)
    # Equal labels come as different objects too.
    labels = np.array([*(f"label {k % 40}" for k in range(80)), missing], object)
    values = {
        "shuffled": rng.choice(labels, 10_000),
        "in runs": np.repeat(labels, 120),
        "own objects in runs": [*(f"label {k // 9}" for k in range(9000)), missing],
        "all distinct": [missing, *(f"label {k}" for k in range(9000))],
    }[layout]
    values = pd.Series(values, dtype=object)[::-1]
    ours, theirs = (each(values, use_na_sentinel=use_na_sentinel) for each in (factorise, pd.factorize))
    assert ours[0].tolist() == theirs[0].tolist()
    pd.testing.assert_index_equal(ours[1], theirs[1])
