"""A value outside a function's domain is a fault of its group, and is not taken for missing."""

import numpy as np
import polars as pl
import pytest

import polars_het  # noqa: F401
from tests.support import assert_same

x = pl.col("x")
CLEAN = pl.DataFrame({"x": np.arange(2.0, 22), "y": np.sin(np.arange(20)) + 2})
ROWS = pl.concat(
    CLEAN.with_columns(g=pl.lit(name), x=pl.when(x == 9).then(value).otherwise(x))
    for name, value in {"missing": np.nan, "negative": -3.0}.items()
)


@pytest.mark.parametrize(
    "model",
    [
        *({"y": f"y ~ {term}"} for term in ["log(x)", "sqrt(x)", "I(x**0.5)", "poly(log1p(x), 2)"]),
        {"y": "log(x) ~ y"},
        *({"y": "y", "x": term} for term in [x.log10(), np.log(x), x.log().shift().over("g")]),
        {"y": "y", "weights": x.sqrt()},
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_the_logarithm_or_root_of_a_negative_number(model, lazy):
    fit = (ROWS.lazy() if lazy else ROWS).het.ols(**model, by="g").lazy().collect()
    assert dict(fit["g", "status"].rows()) == {"missing": "ok", "negative": "non_finite"}


@pytest.mark.parametrize(
    "term",
    [
        pl.when(x > 0).then(x.log()),
        pl.when(x > 0).then(x.log()).otherwise(np.nan),
        x.log().fill_nan(None),
    ],
    ids=str,
)
def test_a_user_can_still_leave_those_rows_out(term):
    expected = CLEAN.filter(x != 9).het.ols("y", x.log())
    assert_same(ROWS.het.ols("y", term, by="g").filter(g="negative"), expected)
