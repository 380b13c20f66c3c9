"""From a formula to model columns, which are never all built at once."""

import copy
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import formulaic
import numpy as np

from skttemu._common.compiling import is_worth_compiling, sweep
from skttemu._common.limits import MOST_COLUMNS, check_matrix
from skttemu._common.runs import Runs
from skttemu._common.types import Array, Columns
from skttemu._table.table import Table

from .expressions import hide_names, show_names, without_quoted
from .factors import Categorical, Coded, Factor

INTERCEPT = "Intercept"
_BLOCK = 4000  # rows filled at a time, to stay in the cache


@dataclass
class Term:
    """The product of some factors. With none, it is the intercept."""

    label: str
    factors: list[Coded]

    @property
    def names(self) -> list[str]:
        combinations = product(*[factor.names for factor in reversed(self.factors)])
        return [":".join(reversed(names)) or INTERCEPT for names in combinations]

    @property
    def width(self) -> int:
        return math.prod(len(factor.names) for factor in self.factors)

    @cached_property
    def is_one_number(self) -> bool:
        """Whether it is a single column with a value for each row, as most terms are."""
        return len(self.factors) == 1 and self.factors[0].codes is None and self.width == 1

    def at(self, rows: Array) -> Array:
        result = self.factors[0].at(rows).astype(float, copy=False) if self.factors else np.ones((len(rows), 1))
        for factor in self.factors[1:]:
            values = factor.at(rows)
            width = values.shape[1] * result.shape[1]
            result = (values[:, :, None] * result[:, None, :]).reshape(len(rows), width)
        return result

    def columns_at(self, rows: Array) -> Iterator[Array]:
        """The same, a column at a time. A single factor keeps its own type, which may be one byte."""
        if len(self.factors) != 1:
            return iter(self.at(rows).T)
        factor = self.factors[0]
        chosen = rows if factor.codes is None else factor.codes[rows].astype(np.intp)
        return (column[chosen] for column in factor.values.T)


class Formula:
    """A right-hand side, with the knots and levels of the first data it was evaluated on."""

    def __init__(self, spec: Columns | None) -> None:
        self.state: dict[Any, Any] = {}
        self.term_of: list[str] = []  # the term behind each column of the latest `terms`
        self.text = spec if isinstance(spec, str) else ""
        if isinstance(spec, str):
            self.structure = list(_parse(spec))
        elif spec is None or np.iterable(spec):
            self.structure = [(), *[(Factor(name, True),) for name in ([] if spec is None else spec)]]
        else:
            raise ValueError(f"A formula is a string such as 'age + sex' or a list of columns; got {spec!r}.")

    def with_terms(self, *columns: str) -> "Formula":
        """The same formula with an intercept, and these columns as its first terms."""
        extended = Formula(columns)
        extended.text = self.text
        extended.structure += [term for term in self.structure if term not in extended.structure]
        return extended

    @property
    def has_functions(self) -> bool:
        """Whether any term is more than columns and their categories, and so may learn a scale from the data."""
        factors = (factor for term in self.structure for factor in term if not factor.is_column)
        return any(not re.fullmatch(r"C\(\w+\)", factor.text) for factor in factors)

    def scaled_as(self, other: "Formula | None") -> "Formula":
        """Take over the other's knots, centres and scales, but not its levels."""
        if other is not None:
            self.state |= copy.deepcopy({key: own for key, own in other.state.items() if key[0] in ("term", "summary")})
        return self

    def set_reference(self, name: str, level: Any) -> None:
        """Read this column as categories, with this one first, wherever the formula is evaluated."""
        self.state["reference", name] = level

    def first_levels(self) -> dict[str, Any]:
        """That of each categorical factor that has met several."""
        levels = {key[1]: value for key, value in self.state.items() if isinstance(key, tuple) and key[0] == "levels"}
        return {text: own[0] for text, own in levels.items() if len(own) > 1}

    def _check_names(self, table: Table) -> None:
        """A column such as age-group would be read as age without group."""
        bare = without_quoted(self.text)
        if not re.search(r"[-/]|\S\+", bare):
            return
        for name in table.frame.columns:
            is_ambiguous = isinstance(name, str) and re.search(r"\w ?[-/+] ?\w", name) and not re.search(r"[(\[]", name)
            if is_ambiguous and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
                raise ValueError(
                    f"In the formula {self.text!r}, {name} would be read as arithmetic, but it is also a column. "
                    f"Put the name in backticks, as `{name}`."
                )
        for name in _removed_columns(self.text):
            table.column(name)

    def columns(self, table: Table) -> list[str]:
        self._check_names(table)
        names = [name for term in self.structure for f in term for name in f.columns(table.frame.columns)]
        return list(dict.fromkeys(names))

    def categorical_factors(self, table: Table) -> list[Factor]:
        """Those that are written as C(...)."""
        factors = dict.fromkeys(factor for term in self.structure for factor in term if not factor.is_column)
        return [factor for factor in factors if factor.expression(table.frame.columns).is_category]

    def learn_terms_of(self, names: list[str], table: Table, rows: Array) -> None:
        """Take the knots, or the like, of the factors that read these columns alone from these rows."""
        for factor in {factor for term in self.structure for factor in term}:
            if not factor.is_column and set(factor.columns(table.frame.columns)) <= set(names):
                factor.evaluate(table, rows, self.state)

    def terms(
        self, table: Table, rows: Array, *, intercept: bool = True, alike: tuple[list[str], Array] | None = None,
        timelines: Runs | None = None,
    ) -> list[Term]:  # fmt: skip
        """The terms on the chosen rows. Without `intercept`, one is implied but not returned.

        `alike` names columns whose factors are learnt already, and gives equal codes to rows that agree in them.
        With the rows' `timelines`, a term that is a column held per member is read once for each.
        """
        self._check_names(table)
        present = {frozenset(term) for term in self.structure + ([] if intercept else [()])}
        evaluated: dict[Factor, Coded | Categorical] = {}
        terms = []
        first = timeline = None
        for term in self.structure:
            if timelines and len(term) == 1 and term[0].is_column and table.holds_per_member(term[0].text):
                first = rows[timelines.first] if first is None else first
                once = self._coded(term, term[0], term[0].evaluate(table, first, self.state), table, first, present)
                timeline = timelines.spread(np.arange(len(first), dtype=np.int32)) if timeline is None else timeline
                factors = [Coded(once.names, once.at(np.arange(len(first))), timeline)]
            else:
                evaluated |= {f: self._evaluate(f, table, rows, alike) for f in term if f not in evaluated}
                factors = [self._coded(term, f, evaluated[f], table, rows, present) for f in term]
            if factors or intercept:
                terms.append(Term(":".join(str(f.text) for f in term) or INTERCEPT, factors))
        width = sum(term.width for term in terms)
        if width > MOST_COLUMNS:
            widest = max(terms, key=lambda term: term.width)
            raise ValueError(
                f"The formula makes {width:,} columns, {widest.width:,} of them for {widest.label!r}, and the limit "
                f"is {MOST_COLUMNS:,}. Merge categories, or leave out an interaction."
            )
        self.term_of = [term.label for term in terms for _ in term.names]
        return terms

    def _coded(
        self, term: tuple[Factor, ...], factor: Factor, value: Coded | Categorical, table: Table, rows: Array,
        present: set[frozenset[Factor]],
    ) -> Coded:  # fmt: skip
        """R's rule for categories: contrasts if the rest of the term is `present` in the model, else indicators."""
        if not isinstance(value, Categorical):
            return value
        rest = frozenset(term) - {factor}
        coded = factor.code(table, rows, value, self.state, full=rest not in present)
        if not rest:
            present.add(rest)
        return coded

    def _evaluate(
        self, factor: Factor, table: Table, rows: Array, alike: tuple[list[str], Array] | None
    ) -> Coded | Categorical:
        if alike is None or not set(factor.columns(table.frame.columns)) <= set(alike[0]):
            return factor.evaluate(table, rows, self.state)
        codes = alike[1]
        example = np.full(codes.max() + 1, rows[0])
        example[codes] = rows
        few = factor.evaluate(table, example, self.state)
        if isinstance(few, Categorical):
            return replace(few, values=few.values.astype("category").take(codes))
        return Coded(few.names, few.values, codes)

    def matrix(self, table: Table, rows: Array, chosen: Array | None = None) -> tuple[Array, list[str]]:
        """A dense matrix without intercept and its column names. `chosen` picks among the evaluated `rows`."""
        terms = self.terms(table, rows, intercept=False)
        names = [name for term in terms for name in term.names]
        chosen = np.arange(len(rows)) if chosen is None else chosen
        check_matrix(len(chosen), len(names))
        matrix = np.empty((len(chosen), len(names)))
        edges = np.cumsum([0, *[len(term.names) for term in terms]])
        is_long = is_worth_compiling(len(chosen))
        for first in range(0, len(chosen), _BLOCK):
            block = chosen[first : first + _BLOCK]
            for term, left, right in zip(terms, edges, edges[1:], strict=False):
                if is_long and term.is_one_number:
                    _fill_column(term.factors[0].values, block, matrix[first:], left)
                else:
                    matrix[first : first + _BLOCK, left:right] = term.at(block)
        return matrix, names


@sweep
def _fill_column(values: Array, rows: Array, matrix: Array, column: int) -> None:
    for i in range(len(rows)):
        matrix[i, column] = values[np.uint64(rows[i]), 0]


@lru_cache(maxsize=64)
def _parse(text: str) -> tuple[tuple[Factor, ...], ...]:
    names: list[str] = []
    try:
        parsed = formulaic.Formula(hide_names(text, names))
    except Exception as error:
        reason = show_names(str(error), names, quote=True)
        raise ValueError(
            f"The formula {text!r} cannot be read: {reason}\nPut a name that is a keyword, or holds a space or "
            "a sign, in backticks."
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"Give only the right-hand side of the formula {text!r}, without '~' or '|'.")
    structure = []
    for term in parsed:
        kinds = [(factor.expr, factor.eval_method.value) for factor in term.factors]
        if any(kind == "literal" and expr != "1" for expr, kind in kinds):
            raise ValueError(f"The formula {text!r} has a bare constant. Write arithmetic inside I(...).")
        factors = [(expr, kind == "lookup") for expr, kind in kinds if kind != "literal"]
        structure.append(tuple(Factor(show_names(expr, names, quote=not plain), plain) for expr, plain in factors))
    return tuple(structure)


@lru_cache(maxsize=64)
def _removed_columns(text: str) -> tuple[str, ...]:
    """The columns that are named only to be taken out with a minus sign. A mistyped one would pass unseen."""
    names: list[str] = []
    try:
        added = _parse(show_names(hide_names(text, names).replace("-", "+"), names, quote=True))
    except ValueError:
        return ()
    kept = {factor for term in _parse(text) for factor in term}
    return tuple(factor.text for term in added for factor in term if factor.is_column and factor not in kept)
