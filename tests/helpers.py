import importlib.util
import json
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skttemu import Bootstrap, CloneCensorTransformer, IPCWeighter, PooledLogitHazard, SkttemuWarning
from skttemu.datasets import make_trial_cohort

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
FORMULA = "age + frail + sick + treated_before"


def slow(case):
    """One case of a parametrised test that the quick run leaves out."""
    return pytest.param(case, marks=pytest.mark.slow)


def shared(*parts):
    path = SHARED.joinpath(*parts)
    if not path.exists():
        pytest.skip("the reference material is not beside this checkout")
    return path


def reference(case):
    """The data of a reference case, if it has any, and R's answers."""
    folder = shared("reference", case)
    data = [pd.read_csv(path) for path in folder.glob("data.csv*")]
    return data[0] if data else None, json.loads((folder / "expected.json").read_text())


@cache
def _module(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def shared_tool(name):
    return _module(shared("tools", f"{name}.py"))


def example(name):
    return _module(ROOT / "examples" / f"{name}.py")


def close(actual, expected, tolerance=1e-6):
    """Relative agreement, with an absolute floor a thousand times smaller."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance * 1e-3)


def value(result, measure, term=None, column="estimate"):
    table = result if isinstance(result, pd.DataFrame) else result.summary()
    rows = table[(table["measure"] == measure) & ((table["term"] == term) | (term is None))]
    assert len(rows) == 1
    return rows[column].iloc[0]


@contextmanager
def quiet(category=SkttemuWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def cohort(n_people=2000, seed=0, **options):
    return make_trial_cohort(n_people, random_state=seed, **options).data


def trial(clone=None, weights=None, outcome=None):
    return make_pipeline(
        CloneCensorTransformer(**{"grace_period": 90, **(clone or {})}),
        IPCWeighter(**{"formula": FORMULA, **(weights or {})}),
        PooledLogitHazard(**(outcome or {})),
    )


def histories(**people):
    """A period table from strings, a letter a period: '.' untreated, else the drug; a final '+' is death."""
    rows = []
    for name, text in people.items():
        periods = text.rstrip("+")
        for k, letter in enumerate(periods):
            died = text.endswith("+") and k == len(periods) - 1
            rows.append((name, 30 * k, 30 * k + 30, int(died), None if letter == "." else letter))
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "treatment"])


def both_paths(estimator, data, n_resamples=4, **options):
    """Check that person counts give what resampled rows do, and return the fast fit."""
    with quiet():
        fast, general = (
            Bootstrap(estimator, n_resamples=n_resamples, random_state=0, path=path, **options).fit(data)
            for path in ("auto", "general")
        )
    assert (fast.path_, fast.n_failed_, general.n_failed_) == ("fast", 0, 0)
    np.testing.assert_allclose(fast.replicates_, general.replicates_, rtol=1e-6, atol=1e-7)
    assert np.nanmax(fast.replicates_.to_numpy()[1:] != fast.replicates_.to_numpy()[0])
    return fast


def toy_example():
    """The two timelines of Lichtenstein et al. (2012), in months."""
    rows = [("A", 0, 2, 1, 0), ("A", 2, 8, 1, 0), ("A", 8, 12, 0, 0), ("A", 12, 20, 0, 1)]
    rows += [("B", 0, 9, 1, 0), ("B", 9, 10, 0, 0), ("B", 10, 17, 1, 1), ("B", 17, 32, 0, 1)]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "treatment"])


def tied_rows(n=150):
    """Weighted rows on a handful of times, three to a person."""
    rng = np.random.default_rng(0)
    start, x = rng.integers(0, 4, n), rng.integers(0, 2, n)
    columns = {"id": np.arange(n) // 3, "centre": np.arange(n) // 3 % 2, "x": x, "z": rng.normal(size=n)}
    columns |= {"start": start, "stop": start + rng.integers(1, 6 - 2 * x), "event": (rng.random(n) < 0.7) * 1}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), cause=rng.choice(["a", "b"], n))
