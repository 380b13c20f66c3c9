"""Print the largest disagreement with R in each test that compares with it: python -m tests.agreement"""

import numpy as np
import pytest

from tests import helpers


class Gaps:
    def __init__(self):
        self.largest, self.test = {}, None
        compare, read = np.testing.assert_allclose, helpers.reference

        def reference(case):
            self.largest.setdefault(self.test, 0.0)
            return read(case)

        def assert_allclose(actual, expected, **options):
            compare(actual, expected, **options)
            if self.test in self.largest:
                with np.errstate(invalid="ignore"):
                    gaps = np.abs(np.asarray(actual) - expected) / np.maximum(np.abs(expected), 1e-3)
                self.largest[self.test] = np.nanmax([self.largest[self.test], *np.ravel(gaps)])

        np.testing.assert_allclose, helpers.reference = assert_allclose, reference

    def pytest_runtest_call(self, item):
        self.test = f"{item.path.name}::{item.originalname}"


if __name__ == "__main__":
    gaps = Gaps()
    files = [path for path in helpers.ROOT.glob("tests/*/test_*.py") if " reference(" in path.read_text("utf-8")]
    status = pytest.main(["-q", *map(str, sorted(files))], plugins=[gaps])
    for test, gap in gaps.largest.items():
        print(f"{gap:.0e}  {test}")
    raise SystemExit(status)
