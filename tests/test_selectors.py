"""An expression with several outputs is the same as its outputs, written one by one."""

import polars as pl
import polars.selectors as cs
import pytest

import polars_het  # noqa: F401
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
