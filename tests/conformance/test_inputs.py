"""A model's answer follows the values of its inputs, and not the types that hold them."""

import warnings
from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.conformance.hazards import on_polars
from tests.support import ITERATED, assert_null, assert_same, assert_status, without

N = 120
RANDOM = np.random.default_rng(10)
BASE = pl.DataFrame(
    {
        "g": np.arange(N) % 2,
        "t": RANDOM.permutation(N) * 100,
        "u": RANDOM.normal(size=N),
        "firm": RANDOM.integers(0, 12, N),
    }
).with_columns(
    y=pl.col("t") * 2 + (20 + pl.col("t") // 100) * pl.Series(RANDOM.integers(-9, 10, N))
)

CHAINS = {
    "HC3": lambda on, new: on.robust_se("y", ["t", "u"], by="g"),
    "cluster": lambda on, new: on.ols("y", ["t", "u"], by="g", cov=het.Cluster("firm")),
    "white": lambda on, new: on.white("y", ["t", "u"], by="g"),
    "bp_fitted": lambda on, new: on.bp("y", ["t", "u"], by="g", z=het.fitted()),
    "fgls": lambda on, new: on.fgls("y", ["t", "u"], by="g"),
    "ml": lambda on, new: on.fgls("y", ["t", "u"], by="g", method="ml"),
    "goldfeld_quandt": lambda on, new: on.goldfeld_quandt("y", ["t", "u"], by="g"),
    "ar1": lambda on, new: on.gls("y", ["t", "u"], by="g", omega=het.AR1("t")),
    "random": lambda on, new: on.gls("y", ["t", "u"], by="g", omega=het.RandomEffects("firm")),
    "augment": lambda on, new: on.ols("y", ["t", "u"], by="g").augment(),
    "predict": lambda on, new: on.robust_se("y", ["t", "u"], by="g").predict(new),
}


def free_of_offsets(table):
    if "term" in table.columns:
        return without(table.filter(pl.col("term") != "Intercept"), "p_value")
    return without(table, "t", "y", "fitted", "p_value")


@pytest.mark.parametrize("name", CHAINS)
def test_an_offset_beyond_float64_changes_no_slope_error_or_test(het_on, name):
    """One group has the offset and one has none, so no single number can be subtracted."""
    stamps = BASE.with_columns(pl.col("t", "y") + pl.col("g") * 1_700_000_000_000_000_123)
    got, expected = (
        free_of_offsets(CHAINS[name](on(data), data).collect())
        for on, data in [(het_on, stamps), (on_polars, BASE)]
    )
    assert_same(got, expected, ITERATED if name == "ml" else 1e-8)


@pytest.mark.parametrize(
    ("dtype", "start", "per_unit"),
    [
        (pl.Datetime("ns"), 1_700_000_000_123_456_789, 1e9),
        (pl.Datetime("us", "UTC"), -1_700_000_000_123_457, 1e6),
        (pl.Duration("us"), 86_400_000_000_000_001, 1e6),
        (pl.UInt64, 18 * 10**18, 1),
        (pl.Int128, 10**21 + 7, 1),
        (pl.Decimal(28, 9), 1_700_000_000_123_456_789, 1e9),
    ],
    ids=str,
)
def test_every_exact_type_keeps_its_last_digits(het_on, dtype, start, per_unit):
    ticks = [start + t for t in BASE["t"]]
    if dtype.is_decimal():
        values = pl.Series([Decimal(t).scaleb(-9) for t in ticks], dtype=dtype)
    else:
        values = pl.Series(ticks, dtype=dtype if dtype.is_integer() else pl.Int64).cast(dtype)
    got, expected = (
        free_of_offsets(on(BASE.with_columns(t=t)).robust_se("y", ["t", "u"]).collect())
        for on, t in [(het_on, values), (on_polars, pl.col("t") / per_unit)]
    )
    assert_same(got, expected)


def test_an_offset_that_cannot_be_taken_off_gives_no_wrong_number(het_on):
    data = BASE.with_columns(pl.col("t") + 17 * 10**17, one=1.0)
    assert_status(het_on(data).ols("y", ["one", "t"], intercept=False).collect(), "collinear")


@pytest.mark.parametrize("seed", range(4))
def test_the_dtypes_that_hold_the_same_values_give_the_same_answer(het_on, seed):
    random = np.random.default_rng(seed)
    values = pl.DataFrame({name: random.integers(1, 100, 60) for name in "yabw"})
    values = values.with_columns(g=pl.int_range(60) % 2, firm=random.integers(0, 9, 60))
    dtypes = [pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64, pl.Decimal(9, 2)]
    typed = values.cast({name: random.choice(dtypes) for name in [*"yabw", "firm"]})
    for chain in (
        lambda on: on.ols("y", ["a", "b"], by="g", weights="w", cov=het.Cluster("firm")),
        lambda on: on.fgls("y", ["a", "b"], by="g").white(),
    ):
        assert_same(chain(het_on(typed)).collect(), chain(on_polars(values)).collect())


def shares(n_shares):
    parts = np.random.default_rng(n_shares).uniform(1, 9, (n_shares, N)).astype(np.float32)
    return BASE.with_columns(**{f"s{i}": part for i, part in enumerate(parts / parts.sum(axis=0))})


@pytest.mark.parametrize("n_shares", [3, 8])
def test_float32_shares_are_collinear_with_the_intercept(het_on, n_shares):
    data, x = shares(n_shares), [f"s{i}" for i in range(n_shares)]
    table = het_on(data).robust_se("y", x, by="g").collect()
    assert_status(table, "collinear")
    expected = on_polars(data).robust_se("y", x[:-1], by="g").collect()
    assert_same(table.filter(pl.col("term") != x[-1]), without(expected, "status"))
    assert het_on(data).bp("y", "u", z=x).collect()["df"].item() == n_shares - 1


def test_a_float32_square_adds_no_df_to_whites_test(het_on):
    u = (pl.col("u") + 3).cast(pl.Float32)
    data = BASE.with_columns(u=u, square=u * u)
    assert het_on(data).white("y", ["u", "square"]).collect()["df"].item() == 4


def test_a_float32_response_that_is_only_rounding_is_a_perfect_fit(het_on):
    data = BASE.with_columns(y=(1 + 2 * pl.col("u")).cast(pl.Float32))
    assert_status(het_on(data).ols("y", "u").collect(), "perfect_fit")


def test_data_too_small_or_large_to_square_is_non_finite(het_on):
    scales = [(1e-170, 1), (1, 1e-170), (1e-170, 1e-170), (1e130, 1e-130), (1e-130, 1e130)]
    data = pl.concat(
        BASE.select(g=i, u=pl.col("u") * x, y=pl.col("y") * float(y))
        for i, (x, y) in enumerate(scales)
    )
    for intercept in (True, False):
        table = het_on(data).ols("y", "u", by="g", intercept=intercept).collect()
        assert_status(table, "non_finite")


@pytest.mark.parametrize("x", [["u", "twice"], ["twice", "u"]])
def test_a_row_outside_the_span_of_a_collinear_fit_can_be_null(het_on, x):
    fit = het_on(BASE.with_columns(twice=2 * pl.col("u") + 1)).robust_se("y", x)
    new = pl.DataFrame({"u": [0.1, 1e4, 0.1], "twice": [1.2, 20_001.0, 1.3]})
    nulled, kept = (fit.predict(new, non_estimable=each).collect() for each in ("null", "keep"))
    assert_same(nulled[:2], on_polars(BASE).robust_se("y", "u").predict(new[:2]).collect())
    assert_null(nulled[2], "fitted", "std_error")
    assert kept["fitted"].null_count() == 0


def test_a_key_with_no_equal_in_the_fits_type_is_an_unseen_group(het_on):
    data = BASE.with_columns(g=pl.when(pl.col("firm") > 1).then(pl.col("g") + 2**53))
    new = pl.DataFrame({"g": [2.0**53, 0.5, None], "u": 1.0})
    table = het_on(data).ols("y", "u", by="g").predict(new).collect()
    assert table["fitted"].is_null().to_list() == [False, True, False]


MONTHLY = BASE.with_columns(month=pl.date_range(date(2001, 1, 1), date(2010, 12, 1), "1mo"))


@pytest.mark.parametrize("kind", [het.NeweyWest, het.DriscollKraay])
@pytest.mark.parametrize(
    "options", [{"step": "1m"}, {"lags": N}, {"lags": 10**6}, {"step": "50y"}], ids=str
)
def test_lags_that_connect_no_rows_or_outrun_them_give_no_errors(het_on, kind, options):
    with warnings.catch_warnings(action="ignore", category=het.HetWarning):
        table = het_on(MONTHLY).robust_se("y", "u", cov=kind("month", **options)).collect()
    assert_status(table, "unusable_lags")
    assert_null(table, "std_error", "p_value")
    assert table["estimate"].null_count() == 0


def test_an_iteration_that_would_collapse_is_too_few_rows(het_on):
    data = pl.DataFrame({"x": [1, 2, 3, 4], "y": [16, 7, 9, 15]})
    table = het_on(data).fgls("y", "x", method="iterated").collect()
    assert_status(table, "too_few_rows")
    assert_null(table, "estimate")


@pytest.mark.parametrize("method", ["iterated", "ml"])
def test_one_that_collapses_onto_an_isolated_row_of_many_says_that_a_variance_is_zero(
    het_on, method
):
    rows = pl.DataFrame({"t": range(200)}).with_columns(
        y=(pl.col("t") ** 2).sin(), a=pl.col("t").cos()
    )
    rows = rows.with_columns(x=pl.when(t=0).then(1.0).otherwise((3 * pl.col("t")).sin() / 1e3))
    assert_status(
        het_on(rows).fgls("y", ["x", "a"], method=method).collect(), "nonpositive_variance"
    )
