"""The documentation's code runs, and its reference lists everything public."""

import re

import pytest

import skttemu
import skttemu.datasets
import skttemu.registers
from tests.helpers import ROOT, quiet

PAGES = [
    page
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M), {"__name__": "__main__"}
    assert blocks
    with quiet():
        for block in blocks:
            exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("module", [skttemu, skttemu.registers, skttemu.datasets], ids=lambda module: module.__name__)
def test_the_reference_is_complete(module):
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "api.rst").read_text("utf-8")))
    assert set(module.__all__) - listed <= {"__version__"}
