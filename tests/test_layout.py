"""The rules of CONTRIBUTING.md that a program can check. import-linter checks the direction of imports."""

import ast
import inspect
import re
from collections import Counter

import pytest
from sklearn.base import BaseEstimator

import skttemu
import skttemu.datasets
import skttemu.registers
from tests.helpers import ROOT

SOURCES = sorted((ROOT / "skttemu").rglob("*.py"))
PUBLIC = {
    name: thing
    for package in (skttemu, skttemu.registers, skttemu.datasets)
    for name in package.__all__
    if callable(thing := getattr(package, name)) and not (inspect.isclass(thing) and issubclass(thing, BaseException))
}


def imported(path):
    """The dotted path of each name that a file imports from this package, as a list."""
    folder = list(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = folder[: len(folder) - node.level + 1] if node.level else []
            module = base + (node.module.split(".") if node.module else [])
            yield from ([*module, alias.name] for alias in node.names if module[0] == "skttemu")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names if alias.name.startswith("skttemu"))


def test_no_folder_imports_what_is_private_to_another():
    trespasses = []
    for path in SOURCES:
        folder = list(path.relative_to(ROOT).parts[:-1])
        for parts in imported(path):
            # The underscore packages at the top belong to every folder. A folder's own belong to those within it too.
            private = [k for k, part in enumerate(parts) if part.startswith("_") and not part.startswith("__")]
            if any(parts[:k] != folder[:k] for k in private):
                trespasses.append((str(path.relative_to(ROOT)), ".".join(parts)))
    assert not trespasses


def lines_of_code(path):
    """Without docstrings, which are the manual, and blank lines."""
    text = path.read_text("utf-8")
    strings = [
        node
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    ]
    prose = {line for node in strings for line in range(node.lineno, node.end_lineno + 1)}
    return sum(bool(line.strip()) and k not in prose for k, line in enumerate(text.splitlines(), start=1))


def test_folders_and_files_stay_small():
    files = Counter(path.parent for path in SOURCES if path.name != "__init__.py")
    assert max(files.values()) <= 13, files.most_common(3)
    sizes = Counter({str(path.relative_to(ROOT)): lines_of_code(path) for path in SOURCES})
    assert max(sizes.values()) <= 300, sizes.most_common(3)


def test_wrappers_and_reports_ask_only_through_the_contracts():
    wrappers = "Bootstrap|SubgroupAnalysis|SensitivityAnalysis|MultipleImputation"
    for path in SOURCES:
        text = path.read_text("utf-8")
        assert not re.search(rf"isinstance\(.*\b({wrappers})\b", text), path
        if "report" in path.relative_to(ROOT).parts:
            code = ast.walk(ast.parse(text))
            fitted = [
                node.attr for node in code if isinstance(node, ast.Attribute) and re.fullmatch(r"[a-z]\w*_", node.attr)
            ]
            assert set(fitted) <= {"bool_"}, path


def test_only_the_base_class_knows_whether_it_is_a_replicate():
    assert [path.name for path in SOURCES if "._full_fit" in path.read_text("utf-8")] == ["base.py"]


@pytest.mark.parametrize("name", [name for name in skttemu.__all__ if name in PUBLIC])
def test_each_estimator_shows_its_equation_and_references(name):
    thing = PUBLIC[name]
    wanted = ["Examples\n---"] if inspect.isclass(thing) else []
    if inspect.isclass(thing) and issubclass(thing, BaseEstimator):
        wanted += [".. math::", "References\n---"]
    assert [part for part in wanted if part not in inspect.getdoc(thing)] == []


def routines(name, thing):
    if not inspect.isclass(thing):
        return {name: thing}
    own = {member for kind in thing.__mro__ if kind.__module__.startswith("skttemu") for member in vars(kind)}
    members = {member: getattr(thing, member) for member in own if not member.startswith(("_", "set_"))}
    return {f"{name}.{member}": value for member, value in members.items() if callable(value)}


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_and_results_are_documented(name):
    missing = []
    for title, routine in routines(name, PUBLIC[name]).items():
        text = inspect.getdoc(routine) or ""
        described = {word.strip(" *") for line in text.splitlines() for word in line.split(" : ")[0].split(",")}
        missing += [
            f"{title}({each})" for each in inspect.signature(routine).parameters if each not in {"self", *described}
        ]
        if "Returns\n---" not in text:
            missing.append(f"{title} -> ?")
    assert not missing
