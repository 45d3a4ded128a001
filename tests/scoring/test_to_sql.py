"""`to_sql` equals `predict`, on real databases. Spark's run is in tests/spark."""

from datetime import datetime

import polars as pl
import pytest
import sqlglot

import polars_het as het
from tests.scoring.fits import FITS, NEW, ROWS, assert_scores
from tests.support import assert_same
from tests.support.databases import DuckDB, Postgres, SQLite, postgres_cluster

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")


@pytest.fixture(scope="module", params=["duckdb", "sqlite", "postgres"])
def database(request):
    if request.param != "postgres":
        yield DuckDB() if request.param == "duckdb" else SQLite()
        return
    with postgres_cluster() as uri:
        own = Postgres(uri)
        with own.connection:
            yield own


@pytest.mark.parametrize("name", FITS)
def test_the_query_equals_predict(database, name):
    assert_scores(database, FITS[name]())


@pytest.mark.parametrize("name", [n for n in FITS if "expression" not in n and "computed" not in n])
def test_so_does_the_script_of_a_restored_fit_when_it_is_run_again(database, name):
    fit = het.restore(FITS[name]().het.store())
    for _ in range(2):
        assert_scores(database, fit, table="the 'model'", non_estimable="null")


def test_a_lazy_fit_and_a_part_of_one(database):
    fit = ROWS.lazy().het.ols("y ~ bs(x, df=4) + k", by="g")
    assert_scores(database, fit.het.filter(pl.col("g") != "b"), name="new rows; --")


def test_hundreds_of_terms(database):
    waves = {f"x{j}": (pl.col("i") * j / 97).sin() for j in range(1, 250)}
    rows = ROWS.select("i", "y", **waves)
    assert_scores(database, rows.het.ols("y", list(waves)), rows.head(20))


def test_a_script_replaces_no_table_of_the_users(database):
    database.put("new", NEW), database.put("precious", ROWS[["i"]])
    with pytest.raises(Exception, match="__het_table"):
        database.run(FITS["plain"]().het.to_sql("new", dialect=database.dialect, table="precious"))
    assert database.run("SELECT * FROM precious").height == ROWS.height
    with pytest.raises(ValueError, match="would replace the source"):
        FITS["plain"]().het.to_sql("new", table="NEW")


def test_a_query_cannot_read_the_tables_of_another_fit(database):
    old, new = (rows.het.ols("y ~ x", by="g") for rows in (ROWS, ROWS.head(99)))
    assert_scores(database, new, table="nightly")
    query = old.het.to_sql("new", dialect=database.dialect, table="nightly").split(";\n")[-1]
    with pytest.raises(Exception, match="__het_"):
        database.run(query)


def test_a_missing_column_is_an_error(database):
    database.put("new", NEW.drop("z"))
    with pytest.raises(Exception, match=r"\bz\b"):
        database.run(FITS["plain"]().het.to_sql("new", dialect=database.dialect))


def test_text_that_is_no_number_is_not_0_in_sqlite():
    (database := SQLite()).put("new", pl.DataFrame({"x": ["n/a", "", "2.5"]}))
    found = database.run((fit := ROWS.het.ols("y ~ x")).het.to_sql("new", dialect="sqlite"))
    expected = fit.het.predict(pl.DataFrame({"x": [2.5]}))["fitted"].item()
    assert found["fitted"].to_list() == [None, None, pytest.approx(expected, 1e-14)]


def test_a_source_may_have_a_schema_or_be_a_file(tmp_path):
    database, fit = DuckDB(), FITS["plain"]()
    database.put("new", NEW), NEW.write_parquet(path := tmp_path / "new.parquet")
    database.connection.execute('CREATE SCHEMA s; CREATE TABLE s."a.b" AS FROM new')
    for source in ('s."a.b"', str(path)):
        found = database.run(fit.het.to_sql(source, table="s.model", prefix="het_"))
        assert found.columns == [*NEW.columns, "het_fitted"]


@pytest.mark.parametrize("stored", [False, True])
def test_an_expression_that_sql_lacks_is_read_from_a_column(stored):
    length = pl.col("odd").str.len_chars().alias("length")
    fit = ROWS.het.ols("y", length, by="g")
    with pytest.warns(het.HetWarning, match="from the column 'length'"):
        query = (het.restore(fit.het.store()) if stored else fit).het.to_sql("new")
    (database := DuckDB()).put("new", NEW.with_columns(length))
    assert_same(database.run(query).sort("i")[["fitted"]], fit.het.predict(NEW)[["fitted"]])


def test_but_not_from_the_column_that_it_changes():
    with pytest.raises(ValueError, match="name of a column of the fit"):
        ROWS.het.ols("y", pl.col("x") - pl.col("x").mean()).het.to_sql("new")


def test_a_dropped_term_warns_at_once():
    with pytest.warns(het.HetWarning, match="the query cannot warn"):
        FITS["collinear"]().het.to_sql("new")


@pytest.mark.parametrize("dialect", ["snowflake", "bigquery", "trino", "mysql", "databricks"])
@pytest.mark.parametrize("name", ["plain", "poisson", "bs"])
def test_another_dialect_is_one_query_that_parses(dialect, name):
    (query,) = sqlglot.parse(FITS[name]().het.to_sql("new", dialect=dialect), dialect)
    assert query.named_selects[-1] == "fitted"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.to_sql("new", dialect="duck"), "no dialect 'duck'.*duckdb"),
        (lambda fit: fit.to_sql(NEW), "`source` must be the name of a table"),
        (lambda _: ROWS.het.to_sql("new"), "`to_sql` needs a model"),
        (lambda _: ROWS.with_columns(X="z").het.ols("y ~ x + X").het.to_sql("new"), "cannot tell"),
    ],
)
def test_a_bad_call_says_why(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(FITS["plain"]().het)


@pytest.mark.parametrize("verb", ["poisson", "logit"])
def test_predict_has_no_mean_for_the_logarithm_of_a_negative_number(verb):
    fit = getattr(ROWS.het, verb)("won ~ I(-log(p)) + sqrt(p + 1)", by="g")
    new = pl.DataFrame({"g": ["a", "b", "c"], "p": -0.5})
    assert fit.het.predict(new)["fitted"].to_list() == [None] * 3


@pytest.mark.parametrize(
    "term", ["I(price + 1 > 3)", "C(floor(price * 10))", "I(tenths * 2 > 1.2)"]
)
def test_a_threshold_that_doubles_could_miss_is_read_from_a_column(term):
    with pytest.warns(het.HetWarning, match="has no equal in SQL"):
        ROWS.het.ols(f"y ~ {term}").het.to_sql("new")


@pytest.mark.parametrize(("fitted", "scored"), [(int, float), (float, int), (int, int)])
def test_numbered_categories_match_either_kind_of_number(database, fitted, scored):
    rows = ROWS["y", "x", "h"].to_pandas().astype({"h": fitted}).astype({"h": "category"})
    assert_scores(database, het.on(rows).ols("y ~ x", by="h"), NEW.cast({"h": scored}))


def test_sqlite_reads_each_spelling_of_a_zone():
    texts = ["09:00:00.5", "09:00:00.5Z", "10:00:00.500+01", "10:30:00.5+0130", "08:00:00.5-01:00"]
    (database := SQLite()).put("new", pl.DataFrame({"zoned": [f"2024-03-09 {t}" for t in texts]}))
    found = database.run(ROWS.het.ols("y ~ zoned").het.to_sql("new", dialect="sqlite"))["fitted"]
    assert (found.n_unique(), found.null_count()) == (1, 0)


def test_a_column_that_may_hide_the_result_warns():
    with pytest.warns(het.HetWarning, match="give a `prefix`"):
        ROWS.with_columns(fitted=0).het.ols("y ~ x").het.to_sql("new")


def test_durations_times_of_day_and_binary_keys(database):
    own = {"span": pl.col("at") - datetime(2024, 3, 9), "clock": pl.col("at").dt.time()}
    rows, new = (
        each.select("i", "y", g=pl.col("g").cast(pl.Binary), **own) for each in (ROWS, NEW)
    )
    assert_scores(database, rows.het.ols("y ~ i", by="g"), new["i", "g"])
    fit = rows.het.ols("y ~ span", by="g")
    if database.dialect == "sqlite":
        with pytest.raises(ValueError, match="reads a duration, which sqlite has no type for"):
            fit.het.to_sql("new", dialect="sqlite")
    elif database.dialect == "duckdb":
        assert_scores(database, rows.het.ols("y ~ clock"), new["i", "clock"])
        assert_scores(database, fit, new["i", "g", "span"])
