"""Text that is numbers, new rows that would mean something else, and sources that change."""

import re
from datetime import date

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.io.plugins import register_io_source

import polars_het as het
from tests.support import assert_null, assert_same, assert_status, reference_data, wooldridge_data

DATA = reference_data().select("g", "y", "x1", "x2", "region", "firm", "t")
x1 = pl.col("x1")


@pytest.mark.parametrize(
    ("texts", "values", "cause"),
    [
        (["1,081", "769", "12,500.5"], [1081, 769, 12500.5], "thousands separator"),
        (["1.081,5", "7,25", "3"], [1081.5, 7.25, 3], "decimal comma"),
        (["$5", "$1,200.50", "($3)"], [5, 1200.5, -3], "currency"),
        (["−2.5", "3", "1e−2"], [-2.5, 3, 0.01], "Unicode minus"),
        (["1 081", " 2", "3%"], [1081, 2, 3], "thousands separator"),
        (["NA", "NA", "NA", "", "2.5", "7"], [None] * 4 + [2.5, 7], "missing"),
    ],
)
@pytest.mark.parametrize("model", [("y", "v"), ("v", "y")], ids=["regressor", "response"])
def test_the_advice_on_text_names_the_cause_and_loses_nothing(texts, values, cause, model):
    data = pl.DataFrame({"v": texts, "y": np.arange(len(texts))})
    with pytest.raises((pl.exceptions.ComputeError, TypeError), match=cause) as caught:
        data.het.ols(*model)
    message = str(caught.value)
    assert "strict=False" not in message
    assert any(repr(text) in message for text in texts)
    cure = eval(re.search(r"`(pl\.col.*?)`", message)[1])
    assert data.select(cure)["v"].to_list() == values


@pytest.mark.parametrize("template", ["{} kg", "2024-01-0{}", "0{}/11/2024", "USD {}"])
def test_text_that_may_be_meant_as_dummies_warns(template):
    data = DATA.with_columns(v=pl.format(template, pl.col("t") % 3 + 1))
    with pytest.warns(het.HetWarning, match="becomes dummies"):
        fit = data.het.ols("y", "v")
    assert_same(fit, data.cast({"v": pl.Categorical}).het.ols("y", "v"))


@pytest.mark.parametrize("value", [True, False])
@pytest.mark.parametrize("term", ["flag", "C(flag)", "I(flag == True)"])
def test_a_constant_boolean_in_a_formula_is_collinear(term, value):
    fit = DATA.with_columns(flag=value).het.ols(f"y ~ x1 + {term}")
    assert_status(fit, "collinear")
    assert_null(fit[2], "estimate")


ORDER = pl.Enum(["east", "north", "south", "west"])
REVERSED = DATA.cast({"region": pl.Enum(ORDER.categories.reverse())})


@pytest.mark.parametrize(
    ("x", "new"),
    [
        (x1 / DATA["x2"], DATA.reverse()),
        (pl.lit(DATA["x2"]), DATA.reverse()),
        (pl.when(DATA["x2"] > 5).then(x1).otherwise(0), DATA),
        (pl.col("region").to_physical(), REVERSED),
        (pl.col("region") > "north", REVERSED),
        (pl.col("region") > "north", DATA),
        (pl.sum_horizontal(cs.starts_with("x")), DATA.with_columns(x3=1.0)),
        (pl.nth(2) * 2, DATA.select("x1", "y", "x2")),
        (pl.col("t").hash() % 5, DATA.cast({"t": pl.Float64})),
    ],
)
def test_what_cannot_be_replayed_on_new_rows_raises(x, new):
    fit = DATA.cast({"region": ORDER}).het.ols("y", x.alias("term"))
    try:
        table = fit.het.predict(new)
    except (ValueError, TypeError) as error:
        assert re.search("Series|tell them apart|selects", str(error))
    else:  # A selector that was resolved to its columns reads those.
        assert table["fitted"].equals(fit.het.augment()["fitted"])


@pytest.mark.parametrize(
    "x",
    [
        pl.col("region") == "west",
        pl.col("region").is_in(["west", "east"]),
        pl.col("t").replace_strict({1: 5.0, 2: 7.0}, default=0.0),
        pl.lit(pl.Series([1.0, 5.0, 2.0])).gather(pl.col("t").fill_null(0) % 3),
    ],
)
def test_a_table_to_look_in_and_a_test_of_equality_are_replayed(x):
    fit = DATA.cast({"region": ORDER}).het.ols("y", x.alias("term"))
    try:
        table = fit.het.predict(REVERSED.reverse())
    except ValueError as error:
        assert "gather" in str(x) and "summary" in str(error)
    else:
        assert_same(table.reverse(), fit.het.augment().select("fitted"))


def test_a_row_outside_the_span_warns_and_one_inside_does_not():
    data = DATA.with_columns(x2=x1 / 3)
    fit = data.het.ols("y", ["x1", "x2"], by="g")
    assert_same(fit.het.predict(data), data.het.ols("y", "x1", by="g").het.predict(data))
    with pytest.warns(het.HetWarning, match="non_estimable"):
        assert fit.het.predict(DATA)["fitted"].null_count() == 0


def test_unusable_lags_warn_with_the_step_of_the_data():
    data = DATA.head(24).with_columns(t=pl.date_range(date(2020, 1, 1), date(2021, 12, 1), "1mo"))
    with pytest.warns(het.HetWarning, match="step of 28 days"):
        data.het.ols("y", "x1", cov=het.NeweyWest("t", step="1m"))


def test_the_summary_says_that_slopes_beside_cluster_dummies_are_sound():
    data = wooldridge_data("wagepan", ["nr", "lwage", "union", "year"]).head(160)
    fit = data.with_columns(late=pl.col("year") > 1983).het.ols(
        "lwage ~ year + C(nr)", cov=het.Cluster("nr")
    )
    assert_status(fit, "nonpositive_variance")
    assert fit.filter(term="year")["std_error"].item() > 0
    assert "are sound" in str(fit.het.summary())


@pytest.mark.parametrize("column", ["x1", "x2", "region", "firm", "t", "stamp"])
@pytest.mark.parametrize("by", [None, "g"])
def test_a_column_whose_values_change_places_between_passes_is_an_error(rereading, column, by):
    data = DATA.with_columns(stamp=pl.col("t") ** 2 + 17 * 10**17)
    seeds = iter(range(99))

    def source(columns, *_):
        yield data.with_columns(pl.col(column).shuffle(next(seeds)).over("g"))[
            columns or data.columns
        ]

    frame = register_io_source(source, schema=data.schema)
    fit = frame.het.ols("y", ["x1", "x2", "region", "stamp"], by=by, cov=het.Cluster("firm", "t"))
    with pytest.raises(pl.exceptions.ComputeError, match="other rows"):
        fit.collect()


@pytest.mark.parametrize("name", ["^a.*$", "*"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_key_named_like_a_pattern_is_a_name(name, lazy):
    data = DATA.with_columns(ab=1).rename({"g": name})
    fit = (data.lazy() if lazy else data).het.ols("y", "x1", by=name)
    for query, plain in [(fit, DATA.het.ols("y", "x1", by="g"))]:
        assert_same(query.lazy().collect(), plain.rename({"g": name}))
    for query in (fit.het.diagnose(), fit.het.glance(), fit.het.augment(), fit.het.predict(data)):
        assert name in query.lazy().collect().columns
    assert name in str(fit.het.summary())


def test_a_ufunc_in_a_filter_after_a_lazy_verb():
    fit = DATA.lazy().het.ols("y", "x1", by="g")
    kept = np.abs(pl.col("estimate")) > 1
    assert_same(fit.filter(kept).collect(), fit.collect().filter(kept))
