"""Stored levels that differ only in case stay apart, whatever collation scores them."""

import duckdb
import pytest

import polars_het as het

ROWS = """
    SELECT ['a', 'A', 'b'][1 + i % 3] {} AS s, i % 7 AS x, x + 10 * (i % 3) AS y FROM range(21) r(i)
"""


@pytest.fixture(scope="module")
def con():
    with duckdb.connect() as connection:
        het.sql.install(connection)
        connection.execute(f"CREATE TABLE plain AS {ROWS.format('')}")
        connection.execute(f"CREATE TABLE collated AS {ROWS.format('COLLATE NOCASE')}")
        yield connection


@pytest.mark.parametrize(("model", "x"), [("y ~ x + s", ["x", "s"]), ("y ~ x | s", ["x"])])
@pytest.mark.parametrize(
    ("fitted", "new", "default"),
    [("plain", "collated", ""), ("plain", "plain", "nocase"), ("collated", "collated", "")],
)
def test_each_row_is_scored_once_with_its_own_level(con, model, x, fitted, new, default):
    con.execute("RESET default_collation")
    fit = het.on(con.table(fitted)).ols(model)
    expected = fit.het.augment()["fitted"].to_list()
    con.register("model", fit.het.store())
    con.execute(f"SET default_collation = '{default}'" if default else "SELECT 1")
    found = con.execute(f"SELECT fitted FROM het_score('model', '{new}', {x})").fetchall()
    assert [value for (value,) in found] == pytest.approx(expected, abs=1e-9)
