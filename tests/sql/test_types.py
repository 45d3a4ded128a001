"""Every type that DuckDB has is read right, or refused, by the macros and by `het.on`."""

import duckdb
import numpy as np
import polars as pl
import polars.testing
import pytest

import polars_het as het
from tests.support import assert_close, fetched

TYPES = sorted(
    row[0] for row in duckdb.sql("SELECT DISTINCT logical_type FROM duckdb_types()").fetchall()
)
STAMP = "(TIMESTAMP '2020-03-08 06:59:40' + to_seconds(i))"

# A column that rises by one unit with i.
RISING = {
    **{
        name: f"i::{name}"
        for name in TYPES
        if name.endswith(("INT", "INTEGER")) or name in ("BIGNUM", "DECIMAL", "DOUBLE", "FLOAT")
    },
    **{name: f"{STAMP}::{name}" for name in TYPES if name.startswith("TIMESTAMP")},
    "TIMESTAMP WITH TIME ZONE": f"({STAMP} || '+00')::TIMESTAMPTZ",  # The clocks change in it.
    "TIMESTAMPTZ_NS": f"({STAMP} || '.000000501+00')::TIMESTAMPTZ_NS",
    "DATE": "DATE '2020-01-01' + i::INTEGER",
    "INTERVAL": "to_seconds(i)",
    "TIME": "TIME '01:00:00' + to_seconds(i)",
    "TIME_NS": "(TIME '01:00:00' + to_seconds(i))::VARCHAR::TIME_NS",
}
OTHERS = {
    "ARRAY": "[i, 1]::INTEGER[2]",
    "BIT": "i::BIT",
    "BLOB": "encode(i::VARCHAR)",
    "BOOLEAN": "i % 2 = 0",
    "ENUM": "['a', 'b'][1 + i % 2]::ENUM('b', 'a')",
    "GEOMETRY": "('POINT(' || i || ' 1)')::GEOMETRY",
    "LIST": "[i]",
    "MAP": "MAP {'a': i}",
    "NULL": "NULL",
    "STRUCT": "{'a': i}",
    "TIME WITH TIME ZONE": "((TIME '01:00:00' + to_seconds(i)) || '+02')::TIMETZ",
    "TUPLE": "(i, 1)",
    "TYPE": "get_type(i)",
    "UNION": "union_value(a := i)",
    "UUID": "md5(i::VARCHAR)::UUID",
    "VARCHAR": "'n' || i",
    "VARIANT": "i::VARIANT",
}


@pytest.fixture
def typed(db):
    def make(value):
        db.execute("SET TimeZone = 'America/New_York'")
        db.execute(
            f"CREATE OR REPLACE TEMP VIEW typed AS SELECT {value} AS v, i, 2 * i + sin(i) AS y "
            "FROM range(40) AS t(i)"
        )
        return db.sql("FROM typed")

    return make


def test_every_type_is_listed_here():
    assert set(TYPES) <= {*RISING, *OTHERS}


@pytest.mark.parametrize("name", [name for name in TYPES if name in RISING])
def test_a_number_or_a_time_counts_its_own_unit(db, typed, name):
    relation, i = typed(RISING[name]), np.arange(40)
    line = np.polyfit(i, 2 * i + np.sin(i), 1)
    assert_close(het.on(relation).ols("y", "v")["estimate"][1], line[0])
    stored = fetched(db, "FROM het_store('typed', 'y', ['v'])")
    assert_close(stored["estimates"][0][1], line[0])
    db.register("stored", stored.to_arrow())
    for more in ("", ", non_estimable := 'null'"):  # the flat branch, and the other
        scored = fetched(db, f"SELECT fitted FROM het_score('stored', 'typed', ['v']{more})")
        assert_close(scored["fitted"] + 1, np.polyval(line, i) + 1, 1e-6)
    assert_close(het.restore(stored).het.predict(relation)["fitted"], scored["fitted"], 1e-6)


@pytest.mark.parametrize("name", [name for name in TYPES if name in OTHERS])
def test_another_type_is_no_number_and_stops_no_model_that_ignores_it(db, typed, name):
    assert het.on(typed(OTHERS[name])).ols("y", "i")["status"].to_list() == ["ok"] * 2
    if name not in ("BOOLEAN", "NULL"):
        with pytest.raises(duckdb.Error, match="must be numeric"):
            fetched(db, "FROM het_ols('typed', 'y', ['v'])")


@pytest.mark.skipif("TIMESTAMPTZ_NS" not in TYPES, reason="DuckDB 2 has brought this type")
@pytest.mark.parametrize(
    "options",
    [
        """cov := 'newey_west', "time" := 'v', lags := 2, step := '1d'""",
        """cov := 'driscoll_kraay', "time" := 'v', lags := 2, step := '24h'""",
        """"window" := het_window('v', period := '9d')""",
        """"window" := het_window('v', period := '9d', every := '1w')""",
        "by := ['v']",
    ],
)
def test_zoned_nanoseconds_are_times_as_zoned_microseconds_are(db, typed, options):
    def fit(kind):
        typed(f"(TIMESTAMPTZ '2020-02-20 19:30:00' + to_days(i::INTEGER))::{kind}")
        table = fetched(db, f"FROM het_ols('typed', 'y', ['i'], {options})")
        return table.with_columns(pl.selectors.datetime().dt.epoch("us"))

    pl.testing.assert_frame_equal(fit("TIMESTAMPTZ_NS"), fit("TIMESTAMPTZ"))


@pytest.mark.skipif("TIMESTAMPTZ_NS" not in TYPES, reason="DuckDB 2 has brought this type")
def test_zoned_nanoseconds_keep_every_digit_and_serve_as_levels(db, typed):
    relation = typed("('2020-03-08 01:00:00.00000' || 1480 + i || '+00')::TIMESTAMPTZ_NS")
    expected = het.on(relation).ols("y", "i")["estimate"][1] * 1e9
    assert_close(fetched(db, "FROM het_ols('typed', 'y', ['v'])")["estimate"][1], expected, 1e-6)
    typed("('2020-03-08 01:00:00.00000' || 1480 + 1000 * (i % 3) || '+00')::TIMESTAMPTZ_NS")
    x = "[het_category('v', 3)]"
    db.execute(f"CREATE TEMP TABLE levels AS FROM het_store('typed', 'y', {x})")
    scored = fetched(db, f"FROM het_score('levels', 'typed', {x})")
    assert_close(scored["fitted"], scored.select(pl.col("y").mean().over("v")).to_series())
