"""Tables of a database, which filters them before their rows travel. Nothing here writes to it."""

import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from operator import or_
from typing import Any

import pandas as pd

from skttemu._common.arguments import listing

from .typed_files import ROWS_AT_ONCE, TypedFile, from_arrow

# A row must meet each condition: in one of the columns at these positions, it has one of that column's values.
Condition = dict[int, list[Any]]

# How many values one column may be compared with in a statement. Oracle's limit serves for all other databases.
_MOST_VALUES = {"sqlite": 15_000}
_MOST_VALUES_ELSEWHERE = 1000
_SECONDS_A_DAY = 86_400
_ADDRESS = re.compile(r"\w://|\b(password|pwd)\s*=", re.IGNORECASE)


def library_of(source: Any) -> str:
    return type(source).__module__.lstrip("_").partition(".")[0]


def is_relation(source: Any) -> bool:
    return library_of(source) == "duckdb" and hasattr(source, "columns")


def refuse_address(source: Any) -> None:
    """An address may hold a password, so it must not reach the message about a missing file."""
    if isinstance(source, str) and _ADDRESS.search(source):
        raise ValueError(
            "This looks like the address of a database or a server, and only local paths are opened. Connect with "
            "DuckDB or sqlalchemy.create_engine, and pass the connection to read_omop or a query to read_register."
        )


class DatabaseTable(TypedFile, ABC):
    name: str
    names: list[Any]
    holds_integers: list[bool]

    def chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        return self.rows(positions, [])

    @abstractmethod
    def rows(self, positions: list[int], conditions: list[Condition]) -> Iterator[pd.DataFrame]:
        """At least one chunk, even if it is empty."""

    @abstractmethod
    def distinct(self, position: int) -> Iterator[pd.Series]:
        """A column's values, once each."""

    @abstractmethod
    def is_empty(self) -> bool: ...


class DuckTable(DatabaseTable):
    """Queries are built from DuckDB's own expressions, so no value is ever written into SQL."""

    def __init__(self, relation: Any, name: str = "the query") -> None:
        super().__init__()
        self.relation = relation
        self.name = name
        self.names = list(relation.columns)
        self.holds_integers = [bool(re.fullmatch(r"U?(TINY|SMALL|BIG)INT|U?INTEGER", str(t))) for t in relation.types]

    def rows(self, positions: list[int], conditions: list[Condition]) -> Iterator[pd.DataFrame]:
        relation = self.relation
        for condition in conditions:
            relation = relation.filter(reduce(or_, itertools.starmap(self._is_among, condition.items())))
        return self._fetch(relation.select(*map(self._column, positions)))

    def distinct(self, position: int) -> Iterator[pd.Series]:
        return (chunk.iloc[:, 0] for chunk in self._fetch(self.relation.select(self._column(position)).distinct()))

    def is_empty(self) -> bool:
        return not any(len(chunk) for chunk in self._fetch(self.relation.limit(1)))

    def _column(self, position: int) -> Any:
        import duckdb

        return duckdb.SQLExpression(f"#{position + 1}")  # by position, so that its name needs no quoting

    def _is_among(self, position: int, values: list[Any]) -> Any:
        import duckdb

        constants = list(map(duckdb.ConstantExpression, values))
        return self._column(position).isin(*constants) if constants else duckdb.ConstantExpression(False)

    def _fetch(self, relation: Any) -> Iterator[pd.DataFrame]:
        import duckdb
        import pyarrow as pa

        with _failing_as(self.name, (duckdb.Error, pa.ArrowException, OSError)):
            # In one piece: a stream would end early if its connection ran another query meanwhile.
            table = relation.to_arrow_table()
        for first in range(0, max(len(table), 1), ROWS_AT_ONCE):
            yield from_arrow(table.slice(first, ROWS_AT_ONCE))


class SqlTable(DatabaseTable):
    """Through SQLAlchemy, which quotes the names and binds the values."""

    def __init__(self, connection: Any, schema: str | None, name: str) -> None:
        import sqlalchemy as sa

        super().__init__()
        self.connection = connection
        self.name = name
        with _sql_errors(connection, name):
            found = sa.inspect(connection).get_columns(name, schema=schema)
        self.names = [column["name"] for column in found]
        self.holds_integers = [isinstance(column["type"], sa.Integer) for column in found]
        # Without their declared types, values come as they are stored, and are then read like those of any file.
        self.columns = [sa.column(each) for each in self.names]
        self.table = sa.table(name, *self.columns, schema=schema)

    def rows(self, positions: list[int], conditions: list[Condition]) -> Iterator[pd.DataFrame]:
        import sqlalchemy as sa

        query = sa.select(*(self.columns[j] for j in positions))
        batches = [self._batches(*pair) for (pair,) in map(dict.items, conditions)]
        for clauses in itertools.product(*batches):
            yield from self._fetch(query.where(*clauses))

    def distinct(self, position: int) -> Iterator[pd.Series]:
        import sqlalchemy as sa

        return (chunk.iloc[:, 0] for chunk in self._fetch(sa.select(self.columns[position]).distinct()))

    def is_empty(self) -> bool:
        import sqlalchemy as sa

        return not any(len(chunk) for chunk in self._fetch(sa.select(self.columns[0]).limit(1)))

    def _batches(self, position: int, values: list[Any]) -> list[Any]:
        """Clauses that between them find each of the rows once."""
        import sqlalchemy as sa

        column, dialect = self.columns[position], self.connection.dialect.name
        if not values:
            return [sa.false()]
        if dialect == "postgresql" and self.holds_integers[position]:
            return [column == sa.any_(sa.literal(values, sa.ARRAY(sa.BigInteger)))]
        size = _MOST_VALUES.get(dialect, _MOST_VALUES_ELSEWHERE)
        return [column.in_(values[first : first + size]) for first in range(0, len(values), size)]

    def _fetch(self, query: Any) -> Iterator[pd.DataFrame]:
        with _sql_errors(self.connection, self.name), self.connection.execute(query) as result:
            names = list(result.keys())
            yield pd.DataFrame(columns=names)
            for rows in result.partitions(ROWS_AT_ONCE // 10):
                columns = zip(names, zip(*rows, strict=True), strict=True)
                yield pd.DataFrame({name: self._typed(name, values) for name, values in columns})

    def _typed(self, name: str, stored: tuple[Any, ...]) -> pd.Series:
        values = pd.Series(stored, dtype=object)
        kind = pd.api.types.infer_dtype(values)
        if kind == "integer" and values.hasnans:  # as floats, long ids would lose digits
            values = values.astype("Int64")
        values = values.infer_objects()
        is_date = name.lower().endswith(("_date", "_datetime"))
        if is_date and self.connection.dialect.name == "sqlite" and values.dtype.kind in "if":
            # SQLite has no type for dates, and OHDSI's tools store them as seconds since 1970.
            seconds = values.dropna().abs()
            if (seconds % _SECONDS_A_DAY == 0).all() or 1e8 < seconds.max() < 1e10:
                return pd.to_datetime(values.astype(float), unit="s")
        return values


@contextmanager
def _failing_as(name: str, errors: tuple[type[BaseException], ...], password: str | None = None) -> Iterator[None]:
    try:
        yield
    except errors as error:
        # SQLAlchemy's own message lists the bound values, which are people's ids.
        cause = str(getattr(error, "orig", None) or error).strip()
        cause = cause.replace(password, "***") if password else cause
        raise ConnectionError(f"The database failed while {name} was read, so no rows are returned: {cause}") from None


def _sql_errors(connection: Any, name: str) -> Any:
    from sqlalchemy.exc import SQLAlchemyError

    url = connection.engine.url
    return _failing_as(name, (SQLAlchemyError, OSError), url.password or url.query.get("password"))


class Database:
    """The tables and views of a schema, by their names in lower case."""

    def __init__(self, connection: Any, schema: str | None) -> None:
        self.connection = connection
        self.schema = schema
        found = self._in_duckdb() if library_of(connection) == "duckdb" else self._through_sqlalchemy()
        self.places: dict[str, list[tuple[str, ...]]] = {}
        for place in found:
            self.places.setdefault(place[-1].lower(), []).append(place)

    def table(self, name: str) -> DatabaseTable:
        (place, *others) = self.places[name]
        if others:
            raise ValueError(f"The table {name!r} is there twice, as {listing(map('.'.join, [place, *others]))}.")
        if library_of(self.connection) != "duckdb":
            return SqlTable(self.connection, self.schema, place[-1])
        quoted = ".".join('"' + part.replace('"', '""') + '"' for part in place)
        return DuckTable(self.connection.sql(f"FROM {quoted}"), place[-1])

    def _in_duckdb(self) -> list[tuple[str, ...]]:
        """The schema may also be an attached database, or the two names with a dot between them."""
        import duckdb

        query = """
            SELECT table_catalog, table_schema, table_name FROM information_schema.tables
            WHERE (table_catalog IN (current_database(), 'temp')
                AND lower(table_schema) = coalesce($1, lower(current_schema())))
            OR lower(table_catalog || '.' || table_schema) IN ($1, $1 || '.main')
        """
        with _failing_as("its list of tables", (duckdb.Error,)):
            return self.connection.execute(query, [self.schema and self.schema.lower()]).fetchall()

    def _through_sqlalchemy(self) -> list[tuple[str, ...]]:
        import sqlalchemy as sa

        with _sql_errors(self.connection, "its list of tables"):
            inspector = sa.inspect(self.connection)
            names = [*inspector.get_table_names(self.schema), *inspector.get_view_names(self.schema)]
            if self.connection.dialect.name == "postgresql":
                names += inspector.get_materialized_view_names(self.schema)
        return [(name,) for name in names]


@contextmanager
def connected(source: Any) -> Iterator[Any]:
    """An open connection. One of the user's own is left as it was found."""
    library = library_of(source)
    if library == "duckdb" and hasattr(source, "cursor"):
        yield source
    elif library == "sqlalchemy" and hasattr(source, "connect"):
        with _sql_errors(source, "its list of tables"):
            connection = source.connect()
        with connection:
            yield connection
    elif library == "sqlalchemy" and hasattr(source, "engine"):
        was_idle = not source.in_transaction()
        try:
            yield source
        finally:
            if was_idle:
                source.rollback()
    else:
        raise ValueError(
            f"Expected a folder, a DuckDB connection, or an SQLAlchemy engine or connection; got {library}'s "
            f"{type(source).__name__}. For SQLite, use sqlalchemy.create_engine('sqlite:///' + path)."
        )
