"""Windows in SQL give what Polars gives."""

from datetime import date, datetime

import duckdb
import polars as pl
import pytest

import polars_het as het
from tests.fitting.test_panels import same
from tests.sources.test_windows import ROWS, X
from tests.support import fetched
from tests.support.engines.sql import Sql, arguments, connection, store

TIMED = ROWS.with_columns(
    day=pl.lit(date(2024, 1, 5)) + pl.duration(days="t"),
    stamp=pl.lit(datetime(2024, 2, 20)) + pl.duration(hours=7 * pl.col("i")),
    g=pl.when(pl.col("g") == "p").then("g"),
    t=pl.when(pl.col("i") != 7).then("t"),
)


def in_sql(verb, time, window, **options):
    store("timed", TIMED)
    window = Sql(f"het_window({', '.join([repr(time), *arguments(window)])})")
    given = ", ".join(arguments(options | {"window": window}))
    return fetched(connection(), f"FROM het_{verb}('timed', 'y', {X}, {given})")


@pytest.mark.parametrize(
    ("verb", "by", "time", "window"),
    [
        ("ols", ["g"], "t", {"period": 60, "min_rows": 12}),
        ("robust_se", [], "i", {"rows": 50, "every": 7}),
        ("ols", ["g", "k"], "t", {"rows": 9}),
        ("bp", ["g"], "day", {"every": "1mo"}),
        ("ols", ["g"], "day", {"period": "10d", "every": "14d", "min_rows": 5}),
        ("ols", [], "stamp", {"period": "1mo"}),
    ],
    ids=str,
)
def test_windows_are_those_of_polars(verb, by, time, window):
    expected = getattr(TIMED.het, verb)("y", X, by=[*by, het.Window(time, **window)])
    same(in_sql(verb, time, window, by=by), expected, 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_window_that_starts_within_a_tie_is_ambiguous_in_any_row_order(seed):
    rows = ROWS.filter(pl.col("y").is_not_nan()).head(200)
    rows = rows.with_columns(t=pl.int_range(200) - (pl.int_range(200) % 10 == 1))
    store("tied", rows.sample(fraction=1, shuffle=True, seed=seed))
    query = "FROM het_ols('tied', 'y', ['a'], \"window\" := het_window('t', \"rows\" := 5))"
    found = fetched(connection(), query)
    assert set(found.filter(pl.col("t") % 10 == 5)["status"]) == {"duplicate_time"}
    same(found, rows.het.ols("y", "a", by=het.Window("t", rows=5)), 1e-7)


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ({"period": 3, "rows": 3}, "not both"),
        ({"period": "1); DROP TABLE timed; --"}, "above 0"),
        ({"rows": 0.5}, "whole number"),
        ({"every": 0.5}, "cannot hold"),
        ({"every": 1e-9}, "every"),
    ],
)
def test_a_bad_window_raises(window, message):
    with pytest.raises(duckdb.Error, match=message):
        in_sql("ols", "t", window)
