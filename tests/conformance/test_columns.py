"""Data types, categorical regressors, redundant columns and the keys of a result."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.conformance.hazards import on_polars
from tests.support import assert_null, assert_same, assert_status, reference_data, without

DATA = reference_data()
MODEL = ("y", ["x1", "x2"])


def uniform_integers(low, high, seed):
    return pl.Series(np.random.default_rng(seed).integers(low, high, DATA.height))


@pytest.mark.parametrize("verb", ["robust_se", "white"])
@pytest.mark.parametrize(
    "ranges",
    [
        {pl.Int8: (-128, 128), pl.Int16: (0, 32_000), pl.Int32: (50_000, 90_000)},
        {pl.Boolean: (0, 2), pl.Float32: (2**23, 2**24), pl.Int64: (2**61, 2**62)},
        {pl.UInt8: (0, 256), pl.UInt32: (2**31, 2**32), pl.UInt64: (2**61, 2**62)},
        {pl.Int128: (2**61, 2**62), pl.Decimal(12, 2): (10**9, 10**10)},
    ],
    ids=["narrow", "mixed", "unsigned", "wide"],
)
def test_numbers_of_any_type_are_cast_before_any_arithmetic(het_on, verb, ranges):
    x = {
        f"v{i}": uniform_integers(*limits, seed=i).cast(dtype)
        for i, (dtype, limits) in enumerate(ranges.items())
    }
    typed = DATA.select(
        "g", y=(pl.col("y") * 5000).cast(pl.Int32), w=(pl.col("w") * 40).cast(pl.Int8), **x
    )
    floats = typed.with_columns(pl.exclude("g").cast(pl.Float64))
    got, expected = (
        getattr(chain, verb)("y", list(x), by="g", weights="w").collect()
        for chain in (het_on(typed), on_polars(floats))
    )
    assert_status(got, "ok")
    assert_same(got, expected)


def test_dates_count_days_and_other_times_seconds(het_on):
    per_second = {"ms": 10**3, "us": 10**6, "ns": 10**9}
    typed = {"date": uniform_integers(19_000, 19_100, 0).cast(pl.Date)}
    plain = {"date": typed["date"].cast(pl.Float64)}
    for unit, ticks in per_second.items():
        for dtype, start in [(pl.Datetime(unit), 1_700_000_000), (pl.Duration(unit), 0)]:
            name = f"time{len(typed)}"
            eighths = uniform_integers(8 * start, 8 * (start + 10_000), len(typed))
            typed[name], plain[name] = (eighths * (ticks // 8)).cast(dtype), eighths / 8
    got, expected = (
        on(DATA.with_columns(**columns)).robust_se("y", list(columns), by="g").collect()
        for on, columns in [(het_on, typed), (on_polars, plain)]
    )
    assert_status(got, "ok")
    assert_same(got, expected)


def test_a_timestamp_with_a_zone_counts_seconds_from_the_epoch(het_on):
    seconds = uniform_integers(1_700_000_000, 1_700_000_100, 0)
    stamps = (seconds * 10**6).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone("Asia/Tokyo")
    got = het_on(DATA.with_columns(at=stamps)).white("y", ["at", "x1"], by="g").collect()
    centred = DATA.with_columns(at=seconds - 1_700_000_050)
    assert_same(got, on_polars(centred).white("y", ["at", "x1"], by="g").collect())


@pytest.mark.parametrize("cov", [het.NeweyWest, het.DriscollKraay])
def test_a_step_of_a_month_follows_the_calendar(het_on, cov):
    months = pl.lit(date(2001, 1, 1)).dt.offset_by(pl.format("{}mo", "t"))
    data = DATA.with_columns(month=months)
    got = het_on(data).robust_se(*MODEL, by="g", cov=cov("month", lags=4, step="1mo")).collect()
    expected = on_polars(data).robust_se(*MODEL, by="g", cov=cov("t", lags=4, step=1)).collect()
    assert_same(got, expected)


@pytest.mark.parametrize(
    ("dtype", "dummies"),
    [
        (pl.Categorical, {"a": ["north", "west"], "b": ["west"], "c": ["west"]}),
        (
            pl.Enum(["south", "west", "north", "east"]),
            {"a": ["north", "east"], "b": ["east"], "c": ["north"]},
        ),
    ],
    ids=["categorical", "enum"],
)
def test_the_base_level_is_the_first_that_occurs_in_the_group(het_on, dtype, dummies):
    region = pl.col("region")
    data = DATA.with_columns(pl.when(pl.col("id") > 5).then(region).cast(dtype))
    table = het_on(data).robust_se("y", ["x1", "region"], by="g").collect()
    assert_status(table, "ok")
    for g, levels in dummies.items():
        coded = {f"region[T.{level}]": region.cast(pl.String) == level for level in levels}
        rows = data.filter(g=g).with_columns(**coded)
        assert_same(table.filter(g=g), on_polars(rows).robust_se("y", ["x1", *coded]).collect())


def test_all_dummies_beside_an_intercept_drop_the_last(het_on):
    levels = ["east", "north", "west"]
    data = DATA.filter(g="a").with_columns(**{r: pl.col("region") == r for r in levels})
    table = het_on(data).robust_se("y", [*levels, "x1"]).collect()
    expected = on_polars(data).robust_se("y", ["east", "north", "x1"]).collect()
    assert_status(table, "collinear")
    assert_null(table.filter(term="west"), "estimate", "std_error")
    assert_same(table.filter(pl.col("term") != "west"), without(expected, "status"))


def test_white_takes_its_df_from_the_rank(het_on):
    x = pl.col("x1")
    data = DATA.with_columns(square=x**2, dummy=pl.col("region") == "west")
    table = het_on(data).white("y", ["x1", "square", "dummy"], by="g").collect()
    distinct = {f"z{p}": x**p for p in (1, 2, 3, 4)} | {
        f"d{p}": pl.col("dummy") * x**p for p in (0, 1, 2)
    }
    fit = on_polars(data.with_columns(**distinct)).ols("y", ["x1", "square", "dummy"], by="g")
    assert table["df"].to_list() == [7, 7, 7]
    assert_same(table, without(fit.bp(z=list(distinct)).collect(), "test"))


def test_a_repeated_z_adds_no_df(het_on):
    data = DATA.with_columns(copy=pl.col("z"), affine=3 - pl.col("z") / 7, constant=2.5)
    table = het_on(data).bp(*MODEL, by="g", z=["z", "z", "copy", "constant", "affine"]).collect()
    assert table["df"].to_list() == [1, 1, 1]
    assert_same(table, on_polars(data).bp(*MODEL, by="g", z=["z"]).collect())


@pytest.mark.parametrize(
    "keys",
    [
        {"flag": pl.col("id") % 2 == 0, "small": (pl.col("id") % 3 - 1).cast(pl.Int8)},
        {"day": (19_000 - pl.col("id") % 3).cast(pl.Date), "text": pl.col("g").replace("b", "B")},
        {"level": pl.col("g").cast(pl.Enum(["c", "a", "b"]))},
        {"status": pl.col("g"), "term": pl.when(pl.col("id") % 2 == 0).then(pl.lit("even"))},
    ],
    ids=["boolean and integer", "date and string", "enum", "named like results"],
)
def test_keys_come_first_keep_their_types_and_sort_the_rows(het_on, keys):
    data = DATA.with_columns(**keys)
    table = het_on(data).ols("y", ["x2", "x1"], by=list(keys)).collect()
    groups = data.sort(list(keys), nulls_last=True).partition_by(list(keys))
    expected = pl.concat(on_polars(rows).ols("y", ["x2", "x1"]).collect() for rows in groups)
    assert table["term"].to_list() == ["Intercept", "x2", "x1"] * len(groups)
    assert_same(table, expected)
