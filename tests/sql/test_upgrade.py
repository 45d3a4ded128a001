"""The views in a file of an earlier release give what they gave, also under the new macros."""

import gzip
from pathlib import Path

import duckdb
import pytest

from polars_het.sql import install
from tests.support import assert_same, fetched

FILES = sorted(Path(__file__).with_name("released").glob("*.db.gz"))


def assert_as_then(connection, only=None):
    tables = connection.sql("SELECT table_name FROM duckdb_tables() WHERE table_name <> 'points'")
    names = [name.removesuffix("_then") for (name,) in tables.fetchall()]
    assert len(names) >= 5
    for name in only or names:
        assert_same(*(fetched(connection, f"FROM {each}") for each in (name, f"{name}_then")))


@pytest.fixture(params=FILES, ids=lambda file: file.name)
def released(request, tmp_path):
    (path := tmp_path / "old.db").write_bytes(gzip.decompress(request.param.read_bytes()))
    return path


def test_views_work_before_and_after_the_macros_are_installed_again(released):
    with duckdb.connect(str(released)) as connection:
        assert_as_then(connection, ["robust"])
        install(connection)
    with duckdb.connect(str(released), read_only=True) as connection:
        assert_as_then(connection)


def test_a_copy_in_the_newer_format_needs_no_arrow_lambdas(released):
    new = released.with_name("new.db")
    with duckdb.connect() as connection:
        connection.execute(f"""
            ATTACH '{released}' AS old (READ_ONLY);
            ATTACH '{new}' AS new (STORAGE_VERSION 'v1.4.0');
            COPY FROM DATABASE old TO new""")
    with duckdb.connect(str(new)) as connection:
        install(connection)
    with duckdb.connect(str(new), read_only=True) as connection:
        query = "SELECT macro_definition FROM duckdb_functions() WHERE function_name = 'het_f_sf'"
        [(definition,)] = connection.execute(query).fetchall()
        assert "lambda" in definition and "->" not in definition
        assert_as_then(connection, ["robust"])
