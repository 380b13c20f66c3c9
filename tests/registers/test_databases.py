"""Real databases give what files give. PostgreSQL is tried where SKTTEMU_POSTGRESQL holds a scratch server's URL."""

import os
import sqlite3
import traceback
import uuid
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sqlalchemy as sa

from skttemu import DataWarning
from skttemu.datasets import make_omop
from skttemu.registers import CodeList, CohortBuilder, Eligibility, Records, Treatment, read_omop, read_register
from tests.helpers import shared

RECORDS = pd.DataFrame({
    "Pat Id": ["007", "8", " 9 ", "7", "10.0", "8"],
    'the "code"; --': ["f90.0", "I21 F901", "F90", "F90", "F91", "x'); DROP TABLE records; --"],
    "day": pd.date_range("2010-01-01", periods=6),
    "dose": [None, None, 1.5, 2, None, 3],
})  # fmt: skip
COLUMNS = dict(zip(["id", "code", "date", "dose"], RECORDS.columns, strict=True))


def postgresql():
    if "SKTTEMU_POSTGRESQL" not in os.environ:
        pytest.skip("needs a PostgreSQL server, with its URL in SKTTEMU_POSTGRESQL")
    return sa.create_engine(os.environ["SKTTEMU_POSTGRESQL"], poolclass=sa.NullPool)


@pytest.fixture(params=["duckdb", "sqlite", "postgresql"])
def load(request, tmp_path):
    """Puts tables in a schema with an awkward name, and gives read_omop's arguments."""
    schema = f'My "CDM" {uuid.uuid4().hex[:6]}'
    quoted = '"' + schema.replace('"', '""') + '"'

    def into_duckdb(tables):
        with duckdb.connect(tmp_path / "site.duckdb") as connection:
            connection.execute(f"CREATE SCHEMA {quoted}")
            for name, table in tables.items():
                connection.register("incoming", table)
                connection.execute(f"CREATE TABLE {quoted}.{name.upper()} AS FROM incoming")
        return {"folder": duckdb.connect(tmp_path / "site.duckdb", read_only=True), "schema": schema}

    def into_sqlite(tables):
        engine = sa.create_engine(f"sqlite:///{tmp_path}/cdm.sqlite", poolclass=sa.NullPool)
        for name, table in tables.items():
            table.rename(columns=str.upper).to_sql(name, engine, index=False)
        return {"folder": engine}

    def into_postgresql(tables):
        engine = postgresql()
        with engine.begin() as connection:
            connection.exec_driver_sql(f"CREATE SCHEMA {quoted}")
            for name, table in tables.items():
                table.to_sql(name, connection, schema=schema, index=False, method="multi", chunksize=2000)
        return {"folder": engine.execution_options(postgresql_readonly=True), "schema": schema}

    return {"duckdb": into_duckdb, "sqlite": into_sqlite, "postgresql": into_postgresql}[request.param]


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        tables = [each[name].astype(str).sort_values(list(each[name]), ignore_index=True) for each in (found, expected)]
        pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("id_type", [int, float, str])
def test_a_database_gives_what_its_files_give(load, tmp_path, id_type, monkeypatch):
    monkeypatch.setattr("skttemu.registers.reading._formats.databases._MOST_VALUES", {"sqlite": 2})
    world = make_omop(200, random_state=0)
    tables = {name: t.astype({"person_id": id_type}) if "person_id" in t else t for name, t in world.tables.items()}
    (tmp_path / "files").mkdir()
    for name, table in tables.items():
        table.to_csv(tmp_path / "files" / f"{name}.csv", index=False)
    database = load(tables)
    drug = world.concepts["new drug"]
    filters = {"codes": {"dispensings": CodeList([drug], descendants=True)}, "ids": range(1, 40)}
    for options in ({}, filters):
        registers = read_omop(**database, **options)
        assert_same(registers, read_omop(tmp_path / "files", **options))
    fills = world.tables["drug_exposure"]
    assert (
        len(registers["dispensings"])
        == (fills["drug_concept_id"].between(drug, drug + 3) & (fills["person_id"] < 40)).sum()
    )


def gibleed_cohort(registers):
    drugs = {"celecoxib": CodeList([1118084], exact=True), "diclofenac": CodeList([1124300], exact=True)}
    step = CohortBuilder(
        Eligibility(Records("dispensings", list(drugs.values()))), treatment=Treatment(drugs),
        outcome=Records("diagnoses", CodeList([192671], exact=True)), period_length=None, study_end="2020-12-31",
        contradictions="drop_records",
    )  # fmt: skip
    with pytest.warns(DataWarning, match="unknown_id in 'enrolment': 2649 records"):
        return step.fit_transform(registers)


def test_the_new_users_of_gibleed_from_files():
    people = gibleed_cohort(read_omop(shared("omop_gibleed"))).groupby("id").agg({"treatment": "first", "event": "max"})
    counts = people.groupby("treatment", observed=True)["event"].agg(["size", "sum"])
    assert counts.to_numpy().tolist() == [[1800, 355], [830, 124]]


@pytest.mark.slow
def test_gibleed_gives_the_same_cohort_from_a_database(load):
    folder = shared("omop_gibleed")
    tables = {path.name.split(".")[0]: pd.read_csv(path).rename(columns=str.lower) for path in folder.glob("*.gz")}
    pd.testing.assert_frame_equal(gibleed_cohort(read_omop(**load(tables))), gibleed_cohort(read_omop(folder)))


def test_filters_run_in_the_database_with_bound_values_and_nothing_is_written():
    engine = sa.create_engine("sqlite://")
    world = make_omop(50, random_state=0)
    for name, table in world.tables.items():  # with dates as OHDSI's tools store them
        seconds = {
            column: table[column].astype("datetime64[s]").astype(int) * 1.0 for column in table.filter(like="_date")
        }
        table.assign(**seconds).to_sql(name, engine, index=False)
    statements = []
    sa.event.listen(engine, "before_cursor_execute", lambda *call: statements.append(call[2]))
    with engine.connect() as connection:
        drugs = CodeList([world.tables["drug_exposure"]["drug_concept_id"][36] // 100 * 100], descendants=True)
        registers = read_omop(connection, ids=[37], codes={"drug_exposure": drugs})
        assert not connection.in_transaction()
    engine.dispose()
    assert registers["dispensings"]["date"].min() == world.tables["drug_exposure"]["drug_exposure_start_date"][36]
    assert all(
        each.startswith(("SELECT", "PRAGMA")) and "37" not in each and "2000000" not in each for each in statements
    )
    assert any("person_id IN (?)" in each and "drug_concept_id IN (?" in each for each in statements)


def sources():
    arrow = pa.Table.from_pandas(RECORDS)
    yield duckdb.from_arrow(arrow)
    yield arrow
    yield pa.RecordBatchReader.from_batches(arrow.schema, arrow.to_batches(2))
    yield pl.from_pandas(RECORDS).lazy()
    with closing(sqlite3.connect(":memory:")) as connection:
        RECORDS.to_sql("records", connection, index=False)
        yield pd.read_sql("SELECT * FROM records", connection, chunksize=2)


@pytest.mark.parametrize(
    ("filters", "days"),
    [({}, [1, 2, 3, 4, 5, 6]), ({"codes": "F90"}, [1, 2, 3, 4]), ({"ids": [8, 9, 10]}, [2, 3, 5, 6]),
     ({"ids": [8, 9], "codes": "F90"}, [2, 3])],
)  # fmt: skip
def test_relations_streams_and_chunks(filters, days):
    expected = read_register(RECORDS, COLUMNS, **filters)
    assert expected["date"].dt.day.tolist() == days
    for source in sources():
        pd.testing.assert_frame_equal(read_register(source, COLUMNS, **filters), expected)


def test_a_relation_says_what_its_filters_did_not_find():
    relation = next(sources())
    with pytest.warns(DataWarning, match="No record has the codes Z99"):
        assert read_register(relation, COLUMNS, codes="Z99").empty
    with pytest.warns(DataWarning, match="only in their leading zeros"):
        assert read_register(relation, COLUMNS, ids=["007"])["id"].tolist() == ["007"]


def test_ids_from_a_query():
    query = "SELECT 8 AS id UNION SELECT 9"
    with closing(sqlite3.connect(":memory:")) as connection:
        frame = pd.read_sql(query, connection)
        forms = [frame, frame.to_numpy(), pl.from_pandas(frame), pa.table(frame), pa.array([8, 9]), duckdb.sql(query)]
        forms += [connection.execute(query), connection.execute(query).fetchall(), iter([8, 9]), np.array([8.0, 9.0])]
        for ids in forms:
            assert read_register(RECORDS, COLUMNS, ids=ids)["id"].tolist() == ["8", "9", "8"]
    for ids in (RECORDS, [(8, "a")]):
        with pytest.raises(ValueError, match="ids has"):
            read_register(RECORDS, COLUMNS, ids=ids)


def test_a_source_that_fails_or_is_used_up_gives_no_shorter_register():
    def failing(first):
        yield first
        raise OSError("connection lost")

    batch = pa.RecordBatch.from_pandas(RECORDS)
    relation = duckdb.sql(
        "SELECT CASE WHEN i < 300000 THEN i ELSE error('connection lost') END AS id FROM range(400000) t(i)"
    )
    for source in (failing(RECORDS), pa.RecordBatchReader.from_batches(batch.schema, failing(batch)), relation):
        with pytest.raises(OSError, match="connection lost"):
            read_register(source)
    with pytest.raises(ValueError, match="already been read"):
        read_register(iter([]))


def test_a_server_that_drops_the_connection_midway_is_an_error():
    engine = postgresql()
    schema = f"s{uuid.uuid4().hex}"
    with engine.begin() as connection:
        connection.execute(sa.schema.CreateSchema(schema))
        for name in ("person", "observation_period"):
            make_omop(5).tables[name].to_sql(name, connection, schema=schema, index=False)
        connection.exec_driver_sql(
            f"CREATE VIEW {schema}.death AS SELECT k AS person_id, current_date AS death_date FROM "
            "generate_series(1, 60000) k "
            "WHERE k < 50000 OR (pg_terminate_backend(pg_backend_pid()) AND pg_sleep(1) IS NULL)"
        )
    with pytest.raises(ConnectionError, match="while death was read"):
        read_omop(engine, schema=schema)


def test_no_password_reaches_a_message():
    secret = "hunter" + "2x"

    def refusing():
        raise sqlite3.OperationalError(f"cannot log in with {secret}")

    engine = sa.create_engine("sqlite://", creator=refusing)
    engine.url = engine.url.set(username="me", password=secret)
    address = f"postgresql://me:{secret}@localhost/cdm"
    for read, source in [(read_omop, engine), (read_omop, address), (read_register, address), (read_register, engine)]:
        with pytest.raises((ValueError, ConnectionError)) as raised:
            read(source)
        assert secret not in "".join(traceback.format_exception(raised.value))


def test_a_database_file_is_named_as_one(tmp_path):
    with duckdb.connect(tmp_path / "cdm.db") as connection:
        connection.execute("CREATE TABLE person AS SELECT 1")
    with pytest.raises(ValueError, match="is a DuckDB database"):
        read_register(tmp_path / "cdm.db")
    with pytest.raises(ValueError, match="pass a connection"):
        read_omop(tmp_path / "cdm.db")
