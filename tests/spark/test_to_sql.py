"""Spark runs the query of `to_sql`, and a fit from Spark has one."""

import polars as pl
import pytest

import polars_het as het
from tests.scoring.fits import FITS, NEW, ROWS, assert_scores
from tests.support import assert_same
from tests.support.databases import DuckDB, Spark
from tests.support.engines.spark import session

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")


@pytest.mark.parametrize("name", FITS)
def test_the_query_equals_predict(name):
    assert_scores(Spark(session()), FITS[name]())


def test_a_script_makes_its_tables(tmp_path):
    session().sql(f"CREATE DATABASE scores LOCATION '{tmp_path}'")
    for _ in range(2):
        assert_scores(Spark(session()), FITS["odd names"](), table="scores.model")
    session().sql("DROP DATABASE scores CASCADE")


def test_a_fit_from_spark_has_a_query():
    rows = ROWS["g", "y", "x", "k"]
    frame = session().createDataFrame(rows.to_arrow(compat_level=pl.CompatLevel.oldest()))
    (database := DuckDB()).put("new", NEW)
    found = database.run(het.on(frame).ols("y ~ x + k", by="g").het.to_sql("new")).sort("i")
    assert_same(found[["fitted"]], rows.het.ols("y ~ x + k", by="g").het.predict(NEW)[["fitted"]])
