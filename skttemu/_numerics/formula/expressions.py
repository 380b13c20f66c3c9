"""The Python inside a formula term, rewritten so that it means what it would in R or on paper.

Column names become plain identifiers, arithmetic is done on numbers, and logic on truth values.
"""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.exceptions import DataWarning, warn

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_NAME = re.compile(rf"({_STRING})|`([^`]*)`|([\w\u0300-\u036f]+)")
_ALIAS = re.compile(r"_column_(\d+)_")
CATEGORICAL_CALLS = ("C", "factor")
_REFUSED = {
    "lag": "it would run on from one person's rows into the next person's. Make a lagged column, by id",
    "hashed": "it merges levels at random. Use C(), after merging rare levels",
}
# Functions and methods that would wrap integers around, add truth values up to True, or lose digits on either.
_ARITHMETIC = {"add", "sub", "mul", "multiply", "subtract", "pow", "prod", "cumprod", "dot", "diff", "quantile"}
_ARITHMETIC |= {"exp", "exp2", "exp10", "log", "log2", "log10", "poly", "bs", "center", "scale", "standardize"}
# Methods that give each row a value which depends on the other rows.
_ACROSS_ROWS = {"rank", "transform", "shift", "diff", "cumsum", "cumcount", "cumprod", "cummax", "cummin", "pct_change"}


def _is_plain(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.normalize("NFKC", name) == name


def hide_names(text: str, names: list[str]) -> str:
    """The text with an alias for each name in backticks, or that Python would respell. They are added to `names`."""

    def alias(found: re.Match[str]) -> str:
        string, quoted, bare = found.groups()
        if string is not None or (bare is not None and unicodedata.normalize("NFKC", bare) == bare):
            return found[0]
        name = bare if quoted is None else quoted
        if name not in names:
            names.append(name)
        return f"_column_{names.index(name)}_"

    return _NAME.sub(alias, text)


def show_names(text: str, names: list[str], quote: bool) -> str:
    """The reverse of `hide_names`."""
    shown = [f"`{name}`" if quote and not _is_plain(name) else name for name in names]
    return _ALIAS.sub(lambda found: shown[int(found[1])] if int(found[1]) < len(shown) else found[0], text)


def without_quoted(text: str) -> str:
    return _NAME.sub(lambda found: found[3] or " ", text)


@dataclass
class Expression:
    """A term's code, in which column k of `columns` is called `_column_k_`."""

    code: str
    columns: list[str]
    as_category: str | None  # the column, if the term is C(column, ...)
    is_category: bool  # whether the term is C(...) of anything

    @classmethod
    def read(cls, text: str, available: Container[Any], functions: Container[str]) -> "Expression":
        columns: list[str] = []
        tree = ast.parse(hide_names(text, columns), mode="eval").body
        tree = _Rewriter(text, columns, available, functions).visit(tree)
        is_category = isinstance(tree, ast.Call) and getattr(tree.func, "id", None) in CATEGORICAL_CALLS
        direct = _ALIAS.fullmatch(getattr(tree.args[0], "id", "")) if is_category and tree.args else None
        return cls(ast.unparse(tree), columns, columns[int(direct[1])] if direct else None, is_category)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, text: str, columns: list[str], available: Container[Any], functions: Container[str]) -> None:
        self.text = text
        self.columns = columns
        self.available = available
        self.functions = functions

    def _column(self, name: str) -> ast.Name:
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column_{self.columns.index(name)}_")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_known = node.id in self.functions or hasattr(builtins, node.id)
        if _ALIAS.fullmatch(node.id) or (is_known and node.id not in self.available):
            return node
        return self._column(node.id)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """Python's own ``and`` and ``or`` cannot take columns."""
        function = ast.parse("np.logical_and" if isinstance(node.op, ast.And) else "np.logical_or", mode="eval").body
        return reduce(lambda left, right: ast.Call(function, [left, right], []), map(self.visit, node.values))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self.available:
            return self._column(dotted)
        return node if dotted.split(".")[0] in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None)
        if name in _REFUSED:
            raise ValueError(f"The formula term {self.text!r} cannot use {name}(): {_REFUSED[name]}.")
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if name is None:
            node.func = self.visit(node.func)
        # In C(x, Sum), the second is the contrast even if the table has a column of that name.
        contrast = node.args[1] if name in CATEGORICAL_CALLS and len(node.args) > 1 else None
        is_function = getattr(contrast, "id", None) in self.functions
        node.args = [each if each is contrast and is_function else self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        method = getattr(node.func, "attr", None)
        of_numpy = ast.unparse(node.func).startswith("np.")
        if name in _ARITHMETIC or method in _ARITHMETIC or (of_numpy and _is_numeric_ufunc(method)):
            node.args = [_call("_number", each) for each in node.args]
            if isinstance(node.func, ast.Attribute) and not of_numpy:
                node.func.value = _call("_number", node.func.value)
        if name in self.functions:
            return node
        place = ast.Constant(f"{self.text} {node.col_offset}-{node.end_col_offset}")
        if method in _ACROSS_ROWS:
            return _call("_across_rows", place, node, ast.Constant(self.text), ast.Constant(method))
        return _call("_learnt", place, node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        return node if isinstance(node.slice, (ast.Slice, ast.Tuple)) else _call("_pick", node.value, node.slice)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(f"In the formula term {self.text!r}, ^ is not a power. Write **, as in I(age**2).")
        kind = "_truth" if isinstance(node.op, (ast.BitAnd, ast.BitOr)) else "_number"
        return ast.BinOp(_call(kind, self.visit(node.left)), node.op, _call(kind, self.visit(node.right)))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        kind = "_truth" if isinstance(node.op, ast.Invert) else "_number"
        return ast.UnaryOp(node.op, _call(kind, self.visit(node.operand)))


def _is_numeric_ufunc(name: str | None) -> bool:
    function = getattr(np, name or "", None)
    return isinstance(function, np.ufunc) and "d" in "".join(function.types) and "logical" not in function.__name__


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def _number(values: Any) -> Any:
    is_whole = getattr(getattr(values, "dtype", None), "kind", "f") in "biu"
    return values.astype(float) if is_whole else values


def _pick(values: Any, index: Any) -> Any:
    """In `age[sick]` a column of 0 and 1 chooses rows, as one of True and False does."""
    chooses_rows = isinstance(values, pd.Series) and isinstance(index, pd.Series) and values.index.equals(index.index)
    return values[_truth(index) if chooses_rows else index]


def _truth(values: Any) -> Any:
    if not isinstance(values, (pd.Series, np.ndarray)) or values.dtype.kind == "b":
        return values
    if not np.isin(values, [0, 1]).all():
        raise ValueError("&, |, ~ and [] need True/False or 0/1 values. Put each comparison in brackets")
    return values == 1


def helpers(state: dict[Any, Any], n_rows: int) -> dict[str, Any]:
    """The functions that rewritten code calls."""

    def learnt(key: str, value: Any) -> Any:
        # A summary of a column, such as its mean, is that of the fit wherever the term is evaluated.
        if ("summary", key) not in state:
            state["summary", key] = value if _is_summary(value, n_rows) else None
        return value if state["summary", key] is None else state["summary", key]

    def across_rows(key: str, value: Any, text: str, method: str) -> Any:
        fingerprint = int(pd.util.hash_array(np.asarray(value).ravel()).sum())
        if state.setdefault(("fingerprint", key), fingerprint) != fingerprint:
            warn(
                f"In the formula term {text!r}, {method}() depends on the other rows, and these are not the rows of "
                "the fit. Make the term a column of the table, so that a row keeps its value.",
                DataWarning,
            )
        return value

    return {"_number": _number, "_truth": _truth, "_pick": _pick, "_learnt": learnt, "_across_rows": across_rows}


def _is_summary(value: Any, n_rows: int) -> bool:
    if isinstance(value, pd.Series):  # such as quantiles, or a mean for each group; rows have plain numbers
        return value.index.name is not None or value.index.dtype.kind != "i"
    return isinstance(value, (float, int, np.generic, np.ndarray)) and np.shape(value)[:1] != (n_rows,)
