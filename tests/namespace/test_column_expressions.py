"""`.het` on an expression gives the columns of `augment` and the estimates of `ols`."""

import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal, assert_series_equal

import polars_het as het
from tests.sources.test_windows import ROWS, X

Y = pl.col("y")


@pytest.mark.parametrize("verb", ["fitted", "residual"])
@pytest.mark.parametrize(
    "options",
    [{}, {"by": "g", "weights": "w"}, {"intercept": False}, {"by": "g", "absorb": "k"}],
    ids=str,
)
def test_the_values_are_those_of_augment(verb, options):
    expected = ROWS.het.ols("y", X, **options).het.augment()[verb].alias("y")
    assert_series_equal(ROWS.select(getattr(Y.het, verb)(X, **options))["y"], expected)


def test_over_and_agg_fit_each_group():
    expected = ROWS.select("g", Y.het.residual(X, by="g"))
    assert_frame_equal(ROWS.select("g", Y.het.residual(X).over("g")), expected)
    assert_frame_equal(
        ROWS.group_by("g").agg(Y.het.residual(cs.by_name(X))).sort("g"),
        expected.group_by("g").agg(Y).sort("g"),
    )
    wide = ROWS.het.ols("y", X, by="g").pivot("term", index="g", values="estimate")
    assert_frame_equal(ROWS.group_by("g").agg(Y.het.coefficients(X)).sort("g").unnest("y"), wide)
    each = ROWS.select("g").join(wide, on="g", maintain_order="left")
    for column in (Y.het.coefficients(X, by="g"), Y.het.coefficients(X).over("g")):
        assert_frame_equal(ROWS.select("g", column).unnest("y"), each)


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
@pytest.mark.parametrize(
    "later", [lambda f: f.filter(pl.col("a") > 0), lambda f: f.head(9), lambda f: f.slice(50, 9)]
)
def test_a_later_filter_or_slice_does_not_change_the_fit(later, engine):
    columns = {
        "r": Y.het.residual(X, by="g"),
        "f": Y.het.fitted(X).over("k"),
        "c": Y.het.coefficients(X).struct.field("a"),
    }
    chunked = pl.concat([part.lazy() for part in ROWS.iter_slices(40)])
    found = later(chunked.with_columns(**columns)).collect(engine=engine)
    assert_frame_equal(found, later(ROWS.with_columns(**columns)))


def test_arithmetic_in_a_regressor_cannot_overflow():
    rows = ROWS.with_columns(n=(pl.col("i") * 300).cast(pl.Int32))
    narrow, wide = (Y.het.fitted(n**2) for n in (pl.col("n"), pl.col("n").cast(pl.Float64)))
    assert_frame_equal(rows.select(narrow), rows.select(wide))


def test_a_row_gets_the_coefficients_of_the_window_that_ends_at_it():
    by = ["g", het.Window("t", 100)]
    found = ROWS.select("g", "t", het.on(Y).coefficients(X, by=by).struct.field("a"))
    table = ROWS.het.ols("y", X, by=by).filter(term="a").select("g", "t", a="estimate")
    assert_frame_equal(found, found.drop("a").join(table, on=["g", "t"], maintain_order="left"))


def test_no_rows_give_no_values():
    assert ROWS.clear().with_columns(r=Y.het.residual(X, by="g")).schema["r"] == pl.Float64


def test_coefficients_refuse_terms_that_the_data_decide():
    with pytest.raises(ValueError, match="name each regressor"):
        Y.het.coefficients(cs.numeric())
    with pytest.raises((TypeError, pl.exceptions.ComputeError), match="dummies"):
        ROWS.select(Y.het.coefficients("k"))
