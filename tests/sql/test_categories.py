"""het_category gives the terms and rows of Polars, wherever a regressor can stand."""

import re

import duckdb
import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.sql.test_score import assert_scored
from tests.support import assert_close, assert_same, fetched, wooldridge_data
from tests.support.engines import frames, sql
from tests.support.engines.chain import Chain

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")

RANDOM = np.random.default_rng(4)
ODD = ["it's", "NULL", "a, b", "{k}", " ", "A"]
ROWS = pl.DataFrame(
    {
        "g": np.arange(360) % 4,
        "y": RANDOM.normal(size=360),
        "x": RANDOM.normal(size=360),
        "job": RANDOM.choice(["farm", "office", "shop"], 360),
        "odd": pl.Series(RANDOM.choice(ODD[:-1], 360), dtype=pl.Enum(ODD)),
        "year": RANDOM.choice([9, 10, 11], 360),
    }
).filter(  # One group lacks the base, one another level, and one has a single level.
    pl.format("{}{}", "g", "job").is_in(["1farm", "2shop", "3farm", "3shop"]).not_()
)
NEW = ROWS.with_columns(
    pl.col("job").shuffle(1).replace("office", "mine"), pl.col("odd").shuffle(2)
)


def query(call):
    sql.store("data", ROWS)
    return fetched(sql.connection(), f"FROM {call}")


@pytest.mark.parametrize(
    "ask",
    [
        lambda on: on.robust_se("y", ["job", "x", "odd"], by="g"),
        lambda on: on.ols("y", ["x", "odd", "job"], by="g", intercept=False),
        lambda on: on.ols("y", ["job"], by="g", absorb="year"),
        lambda on: on.white("y", ["x", "job", "year"], by="g", absorb="year"),
        lambda on: on.bp("y", ["x", "job"], absorb="job"),
        lambda on: on.bp("y", ["x"], z=["odd", "job"], by="g"),
        lambda on: on.fgls("y", ["x"], z=["job", "x"], by="g").variance_model(),
        lambda on: on.ols("y", ["job", "x"], by="g").variance_model(),
        lambda on: on.ols("y", ["job", "x"], by="g").variance_model(degree=2),
        lambda on: on.ols("y", ["x", "job"], by="g").moments(),
        lambda on: on.ols("y", ["x", "job"], by="g").wald("job"),
        lambda on: on.ols("y", ["x", "job"], by="g").wald("job[T.shop]", "x"),
        lambda on: on.chow("y", ["x", "job"], across="g", terms=["job"]),
        lambda on: on.fgls("y", ["job"], z=["odd"], by="g").predict(NEW, interval="prediction"),
    ],
)
def test_a_category_is_that_of_polars(ask):
    assert_same(*(ask(Chain(run, ROWS)).collect() for run in (sql.run, frames.eager)), 1e-8)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_stored_category_restores_and_scores(intercept):
    model = {"y": "y", "x": ["job", "x", "odd"], "z": ["job"], "by": "g", "intercept": intercept}
    table, live = Chain(sql.run, ROWS).fgls(**model).store().collect(), ROWS.het.fgls(**model)
    assert_same(het.restore(table), live, 1e-8)
    assert_scored(live, NEW, table, ", \"interval\" := 'prediction'", interval="prediction")


def test_numbers_are_levels_in_their_own_order_and_restore():
    expected = ROWS.het.ols("y ~ C(year)").with_columns(
        pl.col("term").str.replace(r"C\((\w+)\)", "$1")
    )
    for levels in (3, 40, [9, 10, 11]):
        assert_same(query(f"het_ols('data', 'y', [het_category('year', {levels})])"), expected)
    table = query("het_store('data', 'y', [het_category('year', 5)])")
    assert_same(het.restore(table), expected)


@pytest.mark.parametrize(
    "level",
    ["(year / 10)::FLOAT", "make_timestamp(year * 100000)", "to_timestamp(year / 4)", "year > 9"],
)
def test_levels_of_other_types_restore(level):
    sql.store("data", ROWS)
    sql.connection().execute(f"CREATE OR REPLACE TABLE typed AS SELECT y, {level} AS v FROM data")
    stored, live = (
        fetched(sql.connection(), f"FROM het_{verb}('typed', 'y', [het_category('v', 3)])")
        for verb in ("store", "ols")
    )
    assert_same(het.restore(stored), live)


def test_a_stored_category_has_one_order():
    z = "het_fit_fgls(z := [het_category('job', ['shop', 'farm', 'office'])])"
    with pytest.raises(duckdb.Error, match="same levels in x and z"):
        query(f"het_store('data', 'y', [het_category('job', 3)], fit := {z})")


def test_a_collation_joins_levels_or_is_an_error():
    call = """
        WITH cased AS (
            SELECT ['a', 'b', 'A', 'B'][1 + i % 4] COLLATE NOCASE AS v, sin(i) AS y
            FROM range(40) AS rows(i))
        FROM het_ols('cased', 'y', [het_category('v', 4)])"""
    try:
        assert len(sql.connection().execute(call).fetchall()) == 2
    except duckdb.Error as error:
        assert "collation" in str(error)


def test_multipliers_skip_the_columns_that_no_level_needs():
    call = "het_wald('data', 'y', [het_category('job', 7), 'x'], lhs := [[0, 1, -1, 2]])"
    hypothesis = pl.col("job[T.office]") - pl.col("job[T.shop]") + 2 * pl.col("x")
    assert_same(query(call), ROWS.het.ols("y", ["job", "x"]).het.wald(hypothesis))


def test_equal_rows_all_count():
    workers = wooldridge_data("wage1", ["wage", "educ", "female"]).with_columns(
        sex=pl.when(female=1).then(pl.lit("f")).otherwise(pl.lit("m"))
    )
    got = Chain(sql.run, workers).ols("wage", ["educ", "sex"]).collect()
    assert got["n_obs"].to_list() == [526] * 3
    assert_close(got["estimate"][2:], -workers.het.ols("wage", ["educ", "female"])["estimate"][2:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("[het_category('job', ['farm', 'office'])]", "has the value 'shop', which het_category"),
        ("[het_category('job', 2)]", "has 3 levels, and het_category allows 2"),
        ("[het_category('year', [9, 10, 10.6])]", "cannot hold the listed level '10.6'"),
        ("[het_category('job', ['farm', 'farm'])]", "distinct"),
        ("[het_category('job', ['farm', NULL])]", "not NULL"),
        ("[het_category('job', NULL)]", "the most levels"),
        ("[het_category('job', 'farm')]", "a list of levels"),
        ("[het_category('job', 300)]", "the limit is 250"),
        ("[het_category('job', 3), 'job']", "two terms are named 'job'"),
        ("by := [het_category('job', 3)]", "only be used in x and z"),
        ("['job']", "het_category(name, levels)"),
    ],
)
def test_a_wrong_category_is_an_error(arguments, message):
    with pytest.raises(duckdb.Error, match=re.escape(message)):
        query(f"het_ols('data', 'y', {arguments})")
