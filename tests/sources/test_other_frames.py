"""What the types of pandas, Arrow and DuckDB mean, and how their sources are read."""

import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from polars.testing import assert_frame_equal

import polars_het as het

RANDOM = np.random.default_rng(0)
N = 120
ROWS = pl.DataFrame(
    {"y": RANDOM.normal(size=N), "x": RANDOM.normal(size=N), "i": np.arange(N)}
).with_columns(k=pl.col("i") % 3, g=pl.col("i") % 4)
CHANGED = {"expected_exception": pl.exceptions.ComputeError, "match": "other rows"}


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        connection.from_arrow(ROWS.to_arrow()).create("t")
        yield connection


def categorised(categories, ordered=False):
    frame = ROWS.to_pandas()
    return frame.assign(k=pd.Categorical.from_codes(frame["k"], categories, ordered))


@pytest.mark.parametrize("through", [lambda frame: frame, pa.Table.from_pandas])
@pytest.mark.parametrize(
    "categories",
    [["low", "mid", "high"], [30, 10, 20], [0.5, 1.0, 2.0], pd.interval_range(0, 3)],
    ids=str,
)
def test_a_categorical_keeps_its_order_and_stays_one(categories, through):
    frame = categorised(categories)
    fit, expected = het.on(through(frame)).ols("y", ["k", "x"]), smf.ols("y ~ k + x", frame).fit()
    assert fit["term"].to_list()[1:3] == [f"k[T.{each}]" for each in categories[1:]]
    assert fit["estimate"].to_numpy() == pytest.approx(expected.params.to_numpy(), rel=1e-10)
    new = frame.assign(k=frame["k"].cat.reorder_categories(categories[::-1]))
    assert fit.het.predict(new)["fitted"].to_numpy() == pytest.approx(expected.fittedvalues)


@pytest.mark.parametrize("model", [{"x": ["x", "k"]}, {"x": "x", "by": "k"}, {"absorb": "k"}])
@pytest.mark.parametrize("stored", [False, True])
def test_numbered_categories_match_plain_numbers_in_new_rows(model, stored):
    frame = categorised([30, 10, 20])
    fit = het.on(frame).ols("y", **model)
    fit = het.restore(fit.het.store()) if stored and "by" not in model else fit
    new = pd.DataFrame({"x": [*frame["x"][:3], 0, 0], "k": [30, 10, 20, 5, None]})
    expected = [*fit.het.predict(frame)["fitted"][:3], None, None]
    assert fit.het.predict(new)["fitted"].to_list() == pytest.approx(expected)


def test_a_numbered_category_can_be_the_base():
    fit = het.on(categorised([30, 10, 20])).ols("y ~ C(k, Treatment(20))")
    assert [name[-6:] for name in fit["term"][1:]] == ["[T.30]", "[T.10]"]


def test_pandas_own_types_and_its_index():
    frame = ROWS.to_pandas().assign(
        mixed=[1, "a"] * (N // 2),
        month=pd.period_range("2020-01", periods=N, freq="M"),
        count=pd.array([None, *range(1, N)], dtype="Int64"),
        sparse=pd.arrays.SparseArray(ROWS["x"].to_numpy()),
    )
    frame[7] = frame["x"]
    fit = het.on(frame.set_index(["g", "i"])).ols("y", ["7", "count"], by="g")
    expected = ROWS[1:].het.ols("y", ["x", "i"], by="g")
    assert_frame_equal(fit.drop("term"), expected.drop("term"))
    rows = fit.het.augment()
    assert rows["mixed"].to_list()[:2] == [1, "a"] and rows["month"].dtype.is_temporal()
    with pytest.raises(TypeError, match="'mixed' is Object"):
        het.on(frame).ols("y", "mixed")


def test_a_fit_keeps_its_rows_when_pandas_changes_them():
    frame = ROWS.to_pandas()
    fit = het.on(frame).ols("y", "x")
    frame.loc[:50, "x"] = 0.0
    assert_frame_equal(fit.het.bp(), ROWS.het.bp("y", "x"))


def test_what_is_no_table_is_refused():
    with pytest.raises(pl.exceptions.DuplicateError, match="'x'"):
        het.on(ROWS.to_pandas()[["y", "x", "x"]])
    with pytest.raises(TypeError, match="one column"):
        het.on(pa.chunked_array([[1.0]]))


def test_a_stream_that_can_be_read_once_is_held():
    fit = het.on(ROWS.to_arrow().to_reader(7)).robust_se("y", "x", by="g")
    assert_frame_equal(fit.het.white(), ROWS.het.white("y", "x", by="g"))


def test_a_dataset_joins_the_categories_of_its_files(tmp_path):
    frame = ROWS.to_pandas().assign(k=lambda rows: rows["k"].map(dict(enumerate("cab"))))
    for g, part in frame.groupby("g"):
        part = part[part["k"] != "a"] if g == 0 else part
        (folder := tmp_path / f"g={g}").mkdir()
        table = pa.Table.from_pandas(part.drop(columns="g").astype({"k": "category"}))
        pq.write_table(table, folder / "part.parquet")
    fit = het.on(ds.dataset(tmp_path, partitioning="hive")).robust_se("y", ["x", "k", "g"])
    rows = pl.from_pandas(frame).filter((pl.col("g") > 0) | (pl.col("k") != "a"))
    assert_frame_equal(fit, rows.het.robust_se("y", ["x", "k", "g"]))


def test_pandas_is_not_needed():
    code = (
        "import sys; sys.modules['pandas'] = None; import duckdb, polars_het as het\n"
        "rows = duckdb.sql('SELECT range AS x, sin(range) AS y FROM range(9)')\n"
        "assert het.on(rows).ols('y', 'x').equals(het.on(rows.pl().to_arrow()).ols('y', 'x'))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("lossless", [False, True])
@pytest.mark.parametrize(
    ("value", "same"),
    [
        ("i::HUGEINT + 15000000000000000000000000", pl.col("i")),
        ("i::UHUGEINT", pl.col("i")),
        ("(i / 8 + 1e12)::DECIMAL(30, 3)", pl.col("i") / 8),
        ("i % 2 = 0", pl.col("i") % 2 == 0),
        ("to_days(i::INTEGER) + INTERVAL 1 MONTH", pl.col("i") * 86400),
        ("to_months(i::INTEGER)", pl.col("i") * 86400 * 30),
        ("TIMESTAMPTZ '2020-03-07' + to_hours(i)", pl.col("i") * 3600),
        ("DATE '2020-03-07' + i::INTEGER", pl.col("i")),
    ],
    ids=str,
)
def test_a_relations_numbers_keep_their_digits_and_units(con, value, same, lossless):
    con.execute(f"SET TimeZone = 'America/New_York'; SET arrow_lossless_conversion = {lossless}")
    fit = het.on(con.sql(f"SELECT y, {value} AS v FROM t")).robust_se("y", "v")
    assert_frame_equal(
        fit[1:], ROWS.het.robust_se("y", same.alias("v"))[1:], rel_tol=1e-7, abs_tol=0
    )


@pytest.mark.parametrize(
    ("key", "first"),
    [
        ("k::HUGEINT + 170141183460469231731687303715884105720", 2**127 - 8),
        ("(k + 0.25)::DECIMAL(9, 2)", Decimal("0.25")),
        ("(['z', 'a', 'm'][k + 1])::ENUM('z', 'm', 'a')", "z"),
        ("to_days(k::INTEGER)", timedelta(0)),
        (
            "('00000000-0000-0000-0000-00000000000' || k)::UUID",
            "00000000-0000-0000-0000-" + "0" * 12,
        ),
    ],
    ids=str,
)
def test_a_relations_keys_keep_their_values(con, key, first):
    fit = het.on(con.sql(f"SELECT y, x, {key} AS key FROM t")).ols("y", "x", by="key")
    assert fit.height == 6 and fit["key"][0] == first
    assert_frame_equal(fit[:2].drop("key"), ROWS.filter(k=0).het.ols("y", "x"))


def test_an_enum_has_its_own_base(con):
    rows = con.sql("SELECT y, (['z', 'a', 'm'][k + 1])::ENUM('z', 'm', 'a') AS k FROM t")
    assert het.on(rows).ols("y", "k")["term"].to_list() == ["Intercept", "k[T.m]", "k[T.a]"]


def test_windows_follow_the_connections_clock(con):
    con.execute("SET TimeZone = 'America/New_York'")
    rows = con.sql("SELECT *, TIMESTAMPTZ '2020-03-06' + to_hours(i) AS t FROM t")
    fit = het.on(rows).ols("y", "x", by=het.Window("t", "1d", every="1d"))
    assert fit["t"].dtype.time_zone == "America/New_York" and 23 in fit["n_obs"]


@pytest.mark.parametrize(
    "value",
    [
        "'24:00'::TIME",
        *(f"'infinity'::{kind}" for kind in ("DATE", "TIMESTAMPTZ", "TIMESTAMP_S", "TIMESTAMP_NS")),
        *(f"'-infinity'::{kind}" for kind in ("DATE", "TIMESTAMP", "TIMESTAMP_MS")),
    ],
)
def test_a_value_that_polars_lacks_is_an_error_only_where_it_is_read(con, value):
    rows = con.sql(f"SELECT *, CASE WHEN i = 5 THEN {value} END AS v FROM t")
    assert_frame_equal(het.on(rows).bp("y", "x"), ROWS.het.bp("y", "x"))
    con.execute("BEGIN; CREATE TABLE kept AS SELECT 1")
    with pytest.raises(Exception, match="Polars cannot hold"):
        het.on(rows).ols("y", "v")
    assert con.execute("COMMIT; FROM kept").fetchall() == [(1,)]


@pytest.mark.parametrize(
    "model",
    [
        {"y": "y", "x": "x", "by": "s"},
        {"y": "y", "x": "x", "by": ["s", "g"]},
        {"y": "y ~ x + C(s)"},
        {"y": "y ~ x + C(s, Treatment('B'))"},
        {"y": "y", "x": "x", "absorb": "s"},
        {"y": "y", "x": "x", "cov": het.Cluster("s")},
        {"y": ["y", "i"], "x": "x", "by": ["s", het.Window("i", 60, every=30)]},
    ],
    ids=str,
)
def test_spellings_that_a_collation_joins_are_one_value(con, model):
    spellings = ["A", "B", "C", "a", "b", "C"]
    con.execute("CREATE TABLE u (y DOUBLE, x DOUBLE, i BIGINT, g BIGINT, s TEXT COLLATE NOCASE)")
    con.execute("INSERT INTO u SELECT y, x, i, g, ?[i % 6 + 1] FROM t", [spellings])
    given = con.table("u").pl()
    same = given.with_columns(pl.col("s").str.to_uppercase())
    fit, expected = het.on(con.table("u")).ols(**model), same.het.ols(**model)
    assert_frame_equal(fit, expected)
    assert_frame_equal(
        fit.het.predict(con.table("u")), expected.het.predict(same).with_columns(given["s"])
    )
    lazily = fit.het.predict(given.lazy()).filter(s="a").collect()
    assert_frame_equal(lazily, fit.het.predict(given).filter(s="a"))


def test_a_collation_orders_levels_and_leaves_the_rows_as_they_are(con):
    rows = con.sql("SELECT y, ['b', 'Z', 'a', 'B'][g + 1] COLLATE NOCASE AS s FROM t")
    fit = het.on(rows).ols("y", "s")
    assert fit["term"].to_list() == ["Intercept", "s[T.B]", "s[T.Z]"]
    assert fit.het.augment()["s"].equals(rows.pl()["s"])
    with pytest.raises(ValueError, match="collation"):
        het.on(rows).ols("y", pl.col("s") == "b")


@pytest.mark.parametrize(
    "model",
    [{"y": "y"}, {"y": "y", "by": het.Window("i", 60)}, {"y": ["y", "k"], "absorb": "g"}],
    ids=str,
)
def test_rows_that_change_between_passes_raise(con, model):
    with pytest.raises(**CHANGED):
        het.on(con.sql("SELECT *, random() AS r FROM t")).ols(x="r", **model).het.robust_se()
    fit = het.on(con.table("t")).ols(x="x", **model)
    con.execute("UPDATE t SET x = x + 1 WHERE i = 3")
    with pytest.raises(**CHANGED):
        fit.het.bp()


def test_names_stay_names(con):
    rows = con.sql(
        'SELECT y AS "a""b", x AS "^x.*$", g, k AS g, error(\'read\') || i AS unread FROM t'
    )
    fit = het.on(rows).ols('a"b', "^x.*$", by="g")
    assert fit["estimate"].to_list() == pytest.approx(ROWS.het.ols("y", "x", by="g")["estimate"])


def test_a_stored_fit_comes_back_from_any_frame(con):
    fit = ROWS.het.robust_se("y", "x", by="g")
    con.from_arrow(fit.het.store().to_arrow()).create("stored")
    for table in (con.table("stored"), con.table("stored").df(), fit.het.store().to_arrow()):
        assert_frame_equal(het.restore(table), fit)


def test_categories_survive_other_backings_and_missing_values(tmp_path):
    frame = categorised(["z", "a", "m"], ordered=True)
    expected, table = het.on(frame).ols("y", "k"), pa.Table.from_pandas(frame)
    with pq.ParquetWriter(tmp_path / "rows.parquet", table.schema) as writer:
        first = frame[frame["k"] == "z"].assign(
            k=lambda rows: rows["k"].cat.remove_unused_categories()
        )
        for part in (first, frame[frame["k"] != "z"]):
            writer.write_table(pa.Table.from_pandas(part, preserve_index=False))
    filtered = ds.dataset(tmp_path).filter(ds.field("i") >= 0)
    for data in (table.to_pandas(types_mapper=pd.ArrowDtype), filtered):
        assert_frame_equal(het.on(data).ols("y", "k"), expected)
    fit = het.on(numbered := categorised([30, 1, 2])).ols("y", "k")
    found = fit.het.predict(pd.DataFrame({"k": [30, 1, None]}).astype("category"))["fitted"]
    assert found.to_list() == [*fit.het.predict(numbered)["fitted"][:2], None]


def test_each_fit_finds_the_spellings_anew_and_json_is_text(con):
    con.execute("CREATE TABLE u (y DOUBLE, s TEXT COLLATE NOCASE, j JSON)")
    con.execute("INSERT INTO u SELECT y, 'b', k::JSON FROM t")
    verbs = het.on(con.table("u"))
    fit = verbs.ols("y", by="s")
    con.execute("INSERT INTO u VALUES (1, 'B', '0')")
    assert verbs.ols("y", by="s")["s", "n_obs"].rows() == [("B", N + 1)]
    assert verbs.ols("y", by="j").height == 3
    with pytest.raises(pl.exceptions.PolarsError):
        fit.het.fgls()


@pytest.mark.parametrize("change", ["y = -y", "y = (SELECT y FROM t AS o WHERE o.i = 119 - t.i)"])
def test_windows_see_values_that_change_their_signs_or_places(con, change):
    fit = het.on(con.table("t")).ols("y", "x", by=het.Window("i", 60))
    con.execute(f"UPDATE t SET {change}")
    with pytest.raises(**CHANGED):
        fit.het.bp()


@pytest.mark.parametrize("how", ["inner", "left", "right", "outer"])
def test_a_join_on_a_shared_key_keeps_its_columns_in_their_places(con, how):
    con.execute("CREATE TABLE a AS SELECT i AS id, sin(i) AS y, cos(i) AS x FROM range(40) t(i)")
    con.execute("CREATE TABLE b AS SELECT i AS id, ln(i) AS z, i % 3 AS w FROM range(5, 50) t(i)")
    joined = con.table("a").join(con.table("b"), "id", how=how)
    for rows in (joined, joined.filter("id <> 7"), joined.order("z")):
        fit = het.on(rows).ols("y ~ x + z", by="w")
        assert_frame_equal(fit, rows.pl().het.ols("y ~ x + z", by="w"))
        assert_frame_equal(fit.het.predict(rows), fit.het.predict(rows.pl()), check_row_order=False)


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE a ALTER k TYPE ENUM('b', 'a')",
        "CREATE OR REPLACE TABLE a AS SELECT x, y, k FROM a",
        "ALTER TABLE a DROP y; ALTER TABLE a ADD y DOUBLE DEFAULT 1",
    ],
)
def test_a_table_that_was_altered_after_het_on_raises(con, change):
    con.execute("""CREATE TABLE a AS
        SELECT sin(i) AS y, cos(i) AS x, ['a', 'b'][i % 2 + 1]::ENUM('a', 'b') AS k
        FROM range(40) t(i)""")
    rows = het.on(con.table("a"))
    con.execute("ALTER TABLE a ADD unused INTEGER")
    assert set(rows.ols("y ~ x", by="k")["status"]) == {"ok"}
    con.execute(change)
    with pytest.raises(pl.exceptions.ComputeError, match="have changed since"):
        rows.ols("y ~ x", by="k")


@pytest.mark.parametrize("value", ["[INTERVAL 1 DAY]", "{'a': [INTERVAL 1 DAY]}"])
def test_a_nested_type_that_polars_lacks_does_not_stop_a_fit(con, value):
    rows = con.sql(f"SELECT i AS x, 2 * i AS y, {value} AS odd FROM range(9) t(i)")
    assert het.on(rows).ols("y ~ x")["estimate"][1] == pytest.approx(2)


def test_numbered_categories_are_filtered_by_number_and_the_advice_to_cast_them_works():
    rows = pd.DataFrame({"y": RANDOM.normal(size=30), "k": pd.Categorical([3, 1, 2] * 10)})
    assert het.on(rows).ols("y", by="k").het.filter(k=2)["k"].to_list() == ["2"]
    with pytest.raises(TypeError, match=r"\.cast\(pl.String\)\.cast\(pl.Float64\)"):
        het.on(rows).ols("k")
    mean = het.on(rows).ols(pl.col("k").cast(pl.String).cast(pl.Float64))["estimate"].item()
    assert mean == pytest.approx(2)


@pytest.mark.parametrize("by", [None, het.Window("i", 1000, every=10**6)])
def test_a_verb_that_fails_leaves_the_connection_free(by):
    with duckdb.connect() as connection:
        connection.execute(
            "CREATE TABLE t AS SELECT i, sin(i) AS y, 'n/a' AS s FROM range(999999) r(i)"
        )
        rows, text = het.on(connection.table("t")), pl.col("s").cast(pl.Float64)
        for call in (
            lambda: rows.ols("y", text, by=by),
            lambda: rows.ols("y", by=by).het.bp(z=text),
        ):
            with pytest.raises(pl.exceptions.PolarsError, match="conversion") as caught:
                call()
            assert caught.traceback and connection.execute("SELECT 1").fetchall() == [(1,)]


def test_a_collations_spelling_does_not_follow_the_sessions_order(con):
    rows = con.sql("SELECT y, ['k', 'K'][i % 2 + 1] COLLATE NOCASE AS s FROM t")
    con.execute("SET default_order = 'DESC'")
    assert het.on(rows).ols("y", by="s")["s"].to_list() == ["K"]


def sized(*orders):
    def chunk(levels):
        codes = np.arange(30) % len(levels)
        size = pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), levels, ordered=True)
        return pa.table({"size": size, "y": np.sin(np.arange(30))})

    return pa.concat_tables(map(chunk, orders))


def test_ordered_dictionaries_keep_the_order_of_every_chunk_or_warn():
    fit = het.on(sized(["M", "L"], ["S", "M"], ["L", "XL"])).ols("y", by="size")
    assert fit["size"].to_list() == ["S", "M", "L", "XL"]
    for orders in ([["S", "L"], ["S", "M"]], [["S", "L"], ["L", "S"]]):
        with pytest.warns(het.HetWarning, match="no one order"):
            het.on(sized(*orders))


def test_pandas_row_labels_are_a_regressor_only_by_name(tmp_path):
    ROWS["x", "y"].to_pandas().sort_values("y").to_parquet(path := tmp_path / "rows.parquet")
    for rows in (pq.read_table(path), pl.read_parquet(path)):
        assert het.on(rows).ols("y ~ .")["term"].to_list() == ["Intercept", "x"]
        assert het.on(rows).ols("y", pl.all())["term"].to_list() == ["Intercept", "x"]
        assert het.on(rows).ols("y", "__index_level_0__").height == 2


@pytest.mark.parametrize("first", [2**60 + 1, 2**63 + 1])
def test_categories_with_more_digits_than_a_float_match_only_themselves(first):
    ids = np.array([first, first + 1, first + 1000], dtype=np.uint64)
    frame = ROWS["x", "y"].to_pandas().assign(k=pd.Categorical(ids[np.arange(N) % 3]))
    new = pd.DataFrame({"x": 1.0, "k": np.array([*ids, first - 1], dtype=np.uint64)})
    for fit in (het.on(frame).ols("y", "x", by="k"), het.on(frame).ols("y", ["x", "k"])):
        fitted = fit.het.predict(new)["fitted"]
        assert fitted.is_null().to_list() == [False] * 3 + [True] and fitted.n_unique() == 4


@pytest.mark.parametrize(
    "first", [date(2020, 1, 1), datetime(2020, 1, 1, tzinfo=UTC)], ids=["a date", "a zoned time"]
)
def test_objects_that_mix_kinds_of_time_are_refused(first):
    times = pd.Series([first, *(datetime(2020, 1, 1, hour) for hour in range(1, 9))], dtype=object)
    with pytest.raises(TypeError, match="Object"):
        het.on(pd.DataFrame({"t": times, "y": np.sin(range(9))})).ols("y", "t")
