"""A program that was written against any release keeps working."""

import importlib
import inspect
import json
import subprocess
import sys
from functools import reduce

import pytest

from tests.released import RECORD, arguments

RELEASED = json.loads(RECORD.read_text())


def test_every_released_module_gives_its_names():
    missing = []
    for path, names in RELEASED["modules"].items():
        module = importlib.import_module(path)
        assert reduce(getattr, path.split(".")[1:], sys.modules["skttemu"]) is module
        missing += [f"{path}.{name}" for name in names if not hasattr(module, name)]
    assert not missing


@pytest.mark.slow
def test_an_old_path_works_as_the_first_import():
    code = "from skttemu.models.pooled_logit import PooledLogitHazard as old; import skttemu as st"
    assert subprocess.run([sys.executable, "-c", f"{code}; assert old is st.PooledLogitHazard"]).returncode == 0


def keeps(released, now):
    """Positional arguments stay in place, keywords stay, and whatever is new has a default."""
    positional = [each for each in released if not each.startswith("*")]
    new = [
        each for each in now if each not in released and each.lstrip("*") not in map(lambda x: x.lstrip("*"), released)
    ]
    kept = all(each in now or each.lstrip("*") in now for each in released)
    return kept and now[: len(positional)] == positional and all("=" in each or "**" in each for each in new)


def test_arguments_and_defaults_stay():
    broken = {}
    for key, released in RELEASED["interfaces"].items():
        module, name = key.split(":")
        thing = reduce(getattr, name.split("."), importlib.import_module(module))
        if (released or inspect.isroutine(thing)) and not keeps(released, arguments(thing)):
            broken[key] = released, arguments(thing)
    assert not broken


def test_a_break_is_noticed():
    assert keeps(["a", "*b=1"], ["a", "*c=2", "*b=1"])
    for now in (["a", "*b=2"], ["a"], ["z", "*b=1"], ["c=0", "a", "*b=1"], ["a", "*b=1", "*c"], ["*a", "*b=1"]):
        assert not keeps(["a", "*b=1"], now)
