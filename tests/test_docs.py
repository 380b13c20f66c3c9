"""The documentation's code runs, and its reference lists everything public. Building the site runs the other pages."""

import re

import pytest

import skttemu
import skttemu.datasets
import skttemu.registers
from docs.pages import with_output
from tests.helpers import ROOT, quiet


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_code_blocks_run(name):
    text = (ROOT / name).read_text("utf-8")
    assert "```python" in text
    with quiet():
        with_output(text)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted((ROOT / "docs" / "tutorials").glob("*.md")), ids=lambda page: page.stem)
def test_a_tutorial_prints_what_it_shows(page):
    text = page.read_text("utf-8")
    with quiet():
        assert with_output(text) == text


@pytest.mark.parametrize("module", [skttemu, skttemu.registers, skttemu.datasets], ids=lambda module: module.__name__)
def test_the_reference_is_complete(module):
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "api.rst").read_text("utf-8")))
    assert set(module.__all__) - listed <= {"__version__"}
