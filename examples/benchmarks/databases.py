"""Keep 200,000 of 100 million simulated records in DuckDB, against the bare query."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import duckdb
from measure import alone, peak_gb

from skttemu.registers import CodeList, read_register

# By name: read_register's options, and the condition of the bare query.
FILTERS = {
    "a prefix of text codes": ({"codes": "N06BA"}, "code LIKE 'N06BA%'"),
    "concept ids": ({"codes": CodeList([1000, 1001], exact=True)}, "concept IN (1000, 1001)"),
    "10,000 people": ({"ids": range(0, 5_000_000, 500)}, "id IN (SELECT range FROM range(0, 5000000, 500))"),
}


def create(path, n_records):
    with duckdb.connect(path) as connection:
        connection.execute(
            """
            CREATE TABLE records AS
            SELECT id, DATE '2005-01-01' + (hash(k, 1) % 5000)::INT AS date, (hash(k, 2) % 90)::INT + 1 AS days,
                concept, IF(concept < 1002, 'N06BA0' || concept - 999, 'C' || concept) AS code
            FROM (SELECT k, hash(k) % 5000000 AS id, (hash(k, 3) % 1000)::INT + 1000 AS concept FROM range(?) t(k))
            """,
            [n_records],
        )


def compare(path, name):
    options, condition = FILTERS[name]
    code = "concept" if name == "concept ids" else "code"
    columns = {"id": "id", "date": "date", "code": code, "days": "days"}
    # Left alone, DuckDB caches the blocks that it has read in up to 80% of the machine's memory, whoever asks.
    with duckdb.connect(path, read_only=True, config={"memory_limit": "400MB"}) as connection:
        ways = {
            "bare": lambda: connection.sql(f"SELECT id, date, {code}, days FROM records WHERE {condition}").df(),
            "ours": lambda: read_register(connection.table("records"), columns, **options),
        }
        seconds = {way: [] for way in ways}
        for way in list(ways) * 5:
            began = time.perf_counter()
            n_rows = len(ways[way]())
            seconds[way].append(time.perf_counter() - began)
    bare, ours = map(median, seconds.values())
    print(f"{name}: {n_rows:,} rows in {ours:.2f} s, {ours / bare:.2f} times the bare query; {peak_gb():.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=100_000_000)
    parser.add_argument("--database", help="keep the database here, or use the one that is")
    parser.add_argument("--filter", choices=FILTERS)
    given = parser.parse_args()
    if given.filter:
        sys.exit(compare(given.database, given.filter))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(given.database or f"{folder}/records.duckdb")
        if not path.exists():
            alone(create, path, given.records)
        for name in FILTERS:  # each in a process of its own, for its memory
            subprocess.run([sys.executable, __file__, "--database", path, "--filter", name], check=True)
