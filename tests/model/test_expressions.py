"""Selectors and expressions give what the columns that they stand for would."""

import polars as pl
import polars.selectors as cs
import pytest

import polars_het as het
from tests.support import assert_same, reference_data

DATA = reference_data().select(
    "g", "y", "x1", "x2", "region", big=(pl.col("t") * 500).cast(pl.Int32)
)
FIT = DATA.het.robust_se("y", ["x1", "x2", "region"], by="g")
x1, x2 = pl.col("x1"), pl.col("x2")


def test_selected_integers_do_not_overflow_and_the_response_is_left_out():
    squares = (cs.numeric() * cs.numeric()).name.suffix("²")
    spelled = [
        (pl.col(name).cast(pl.Float64) ** 2).alias(f"{name}²") for name in ("x1", "x2", "big")
    ]
    assert_same(DATA.het.ols("y", squares, by="g"), DATA.het.ols("y", spelled, by="g"))


def test_selected_regressors_predict_on_a_frame_with_other_columns():
    new = DATA.select("x2", "x1", x3=1.0).head(3)
    by_selector, by_name = (
        DATA.het.ols("y", x) for x in (cs.starts_with("x").log(), [x1.log(), x2.log()])
    )
    assert_same(by_selector.het.predict(new), by_name.het.predict(new))


@pytest.mark.parametrize(
    ("several", "spelled"),
    [
        (pl.col("x1", "x2").exp().name.suffix("!"), [x1.exp().alias("x1!"), x2.exp().alias("x2!")]),
        (
            cs.starts_with("x") / pl.col("Intercept"),
            [x1 / pl.col("Intercept"), x2 / pl.col("Intercept")],
        ),
        (pl.sum_horizontal(cs.starts_with("x")).alias("sum"), [(x1 + x2).alias("sum")]),
    ],
)
def test_functions_of_selected_coefficients(several, spelled):
    assert_same(FIT.het.delta(several), FIT.het.delta(spelled))
    assert_same(FIT.het.wald(several), FIT.het.wald(spelled))


def test_a_dropped_term_spoils_only_its_own_output():
    fit = DATA.with_columns(x2=2 * x1).het.ols("y", ["x1", "x2"])
    assert fit.het.delta(pl.all() * 2)["estimate"].is_null().to_list() == [False, False, True]


def test_a_categorical_is_tested_by_its_name_or_by_a_selector():
    assert_same(FIT.het.wald(cs.starts_with("region")), FIT.het.wald("region"))
    for group in "abc":
        dummies = FIT.filter(pl.col("term").str.starts_with("region"), g=group)["term"].to_list()
        assert_same(FIT.het.wald("region").filter(g=group), FIT.het.wald(dummies).filter(g=group))


big, FITTED = pl.col("big"), het.fitted()


@pytest.mark.parametrize(
    "make",
    [
        lambda i: (i**2 / 1000).round(2),
        lambda i: i * i * (pl.col("region").is_in(["east", "north"]) & (x1 > 2)).cast(pl.Int8),
        lambda i: (i * i) // 7,
        lambda i: i.fill_null(0).shift().over("g") ** 3,
        lambda i: (i * 30_000 + i * 30_000).sqrt(),
        lambda i: (i - i.mean()) ** 2,
    ],
)
@pytest.mark.parametrize("dtype", [pl.Int32, pl.UInt32, pl.UInt64, pl.Float32, pl.Decimal(12, 0)])
def test_arithmetic_on_narrow_types_is_that_of_float64(make, dtype):
    narrow, wide = (DATA.cast({"big": each}).het for each in (dtype, pl.Float64))
    assert_same(narrow.ols("y", make(big)), wide.ols("y", make(big)))


def test_so_it_is_beside_the_fitted_values_and_in_an_order():
    narrow, wide = (DATA.cast({"big": each}).het.ols("y", "x1") for each in (pl.Int32, pl.Float64))
    assert_same(narrow.het.bp(z=big**2 * FITTED), wide.het.bp(z=big**2 * FITTED))
    assert_same(*(fit.het.goldfeld_quandt(order_by=big**2) for fit in (narrow, wide)))
    month = (big // 500).cast(pl.Int32).cast(pl.Date).dt.day()
    assert_same(DATA.het.ols("y", month**2), DATA.het.ols("y", month.cast(pl.Float64) ** 2))


def test_large_ids_stay_distinct():
    small = DATA.with_columns(id=(big // 500 % 4).cast(pl.Int64))
    large, key = small.with_columns(pl.col("id") + 2**60), pl.col("id")
    for x in (x1 - x1.mean().over("id"), key == key.max(), key - key.min()):
        assert_same(large.het.ols("y", x), small.het.ols("y", x))
    assert_same(*(data.het.ols("y ~ C(id)").drop("term") for data in (large, small)))


def test_a_selector_keeps_a_regressor_that_the_weights_are_made_from():
    fit = DATA.het.wls("y", cs.starts_with("x"), weights=1 / x1**2, by=x2 > 5)
    assert fit["term"].unique(maintain_order=True).to_list() == ["Intercept", "x1", "x2"]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_test_on_new_fitted_values_leaves_the_weights_alone(lazy):
    z = FITTED.log()
    fit = (DATA.lazy() if lazy else DATA).het.fgls("y", "x1", z=z)
    assert_same(*(fit.het.bp(z=each).lazy().collect() for each in (z, z.alias("other"))))


def test_a_column_beside_the_fitted_values_drops_a_row_only_if_the_expression_is_missing():
    data = DATA.with_columns(x2=pl.when(big % 1500 > 0).then(x2))
    fit = data.het.ols("y", "x1")
    assert fit.het.bp(z=FITTED * x2.fill_null(1))["n_obs"].item() == data.height
    assert_same(fit.het.bp(z=FITTED * x2), data.drop_nulls().het.bp("y", "x1", z=FITTED * x2))


def test_predict_refuses_times_that_an_expression_would_read_differently():
    data = DATA.with_columns(at=(big * 10**7).cast(pl.Datetime("us", "UTC")))
    fit = data.het.ols("y", pl.col("at").dt.hour())
    with pytest.raises(TypeError, match=r"'at' is .*New_York"):
        fit.het.predict(data.with_columns(pl.col("at").dt.convert_time_zone("America/New_York")))
