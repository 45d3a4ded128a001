"""Real databases that take a frame as a table, and run a script."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl
import pytest


@contextmanager
def postgres_cluster():
    """The URI of a throwaway cluster, which listens only on a socket in its own folder."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if (initdb := next(filter(None, found), None)) is None:
        (pytest.fail if os.environ.get("HET_POSTGRES") else pytest.skip)("PostgreSQL is absent")
    programs, user = Path(initdb).resolve().parent, "nobody" if os.getuid() == 0 else None
    with tempfile.TemporaryDirectory(prefix="het", dir="/tmp") as folder:
        if user:  # The server refuses to run as root.
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, capture_output=True)

        run("initdb", "-U", "het", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        options = f"-k {folder} -c listen_addresses= -c fsync=off -c timezone=Asia/Kolkata"
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", options, "start")
        try:
            yield f"postgresql://het@/postgres?host={folder}"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _plain(rows):
    return rows.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))


class DuckDB:
    dialect = "duckdb"

    def __init__(self):
        self.connection = duckdb.connect()
        self.connection.execute("SET TimeZone = 'Asia/Kolkata'")

    def put(self, name, rows):
        self.connection.register("given", rows.to_arrow())
        self.connection.execute(f"CREATE OR REPLACE TABLE {quoted(name)} AS FROM given")

    def run(self, script):
        result = self.connection.sql(script)
        plain = (
            n for n, own in zip(result.columns, result.types, strict=True) if own != "INTERVAL"
        )
        return result.select(", ".join(map(quoted, plain))).pl()


class SQLite:
    dialect = "sqlite"

    def __init__(self, path=":memory:"):
        self.connection = sqlite3.connect(path, isolation_level=None)

    def put(self, name, rows):
        texts = (pl.col(pl.Date, pl.Datetime, pl.Datetime(time_zone="*")).cast(pl.String),)
        rows = rows.with_columns(*texts, pl.selectors.decimal().cast(pl.Float64))
        self.connection.execute(f"DROP TABLE IF EXISTS {quoted(name)}")
        self.connection.execute(
            f"CREATE TABLE {quoted(name)}({','.join(map(quoted, rows.columns))})"
        )
        marks = ",".join("?" * rows.width)
        self.connection.executemany(f"INSERT INTO {quoted(name)} VALUES ({marks})", rows.rows())

    def run(self, script):
        for statement in script.split(";\n"):
            cursor = self.connection.execute(statement)
        names = [each[0] for each in cursor.description]
        return pl.DataFrame(cursor.fetchall(), names, orient="row", infer_schema_length=None)


class Postgres:
    dialect = "postgres"

    def __init__(self, uri):
        from adbc_driver_postgresql import dbapi

        self.connection = dbapi.connect(uri, autocommit=True)

    def put(self, name, rows):
        """Decimals travel as text, since older drivers write some of them wrongly."""
        decimals = rows.select(pl.selectors.decimal()).columns
        rows = _plain(rows).cast(dict.fromkeys(decimals, pl.String))
        with self.connection.cursor() as cursor:
            cursor.adbc_ingest(name, rows.to_arrow(compat_level=pl.CompatLevel.oldest()), "replace")
            for own in map(quoted, decimals):
                change = f"ALTER {own} TYPE NUMERIC USING {own}::NUMERIC"
                cursor.executescript(f"ALTER TABLE {quoted(name)} {change}")

    def run(self, script):
        *before, query = script.split(";\n")
        with self.connection.cursor() as cursor:
            for statement in before:
                cursor.executescript(statement)
            cursor.execute(query)
            table = cursor.fetch_arrow_table()
        plain = [i for i, own in enumerate(table.schema) if not hasattr(own.type, "storage_type")]
        return pl.from_arrow(table.select(plain))


class Spark:
    dialect = "spark"

    def __init__(self, session):
        self.session = session

    def put(self, name, rows):
        table = _plain(rows).to_arrow(compat_level=pl.CompatLevel.oldest())
        self.session.createDataFrame(table).createOrReplaceTempView(f"`{name}`")

    def run(self, script):
        for statement in script.split(";\n"):
            result = self.session.sql(statement)
        return pl.from_arrow(result.toArrow())
