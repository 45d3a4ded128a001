"""Tails and quantiles against SciPy, from 1 to 1e9 degrees of freedom and down to p = 1e-300."""

from decimal import Decimal, localcontext

import numpy as np
import polars as pl
import pytest
from scipy import stats

from tests.support import assert_close, fetched

TOLERANCE = 1e-9
DF = np.array([1, 1.5, 2, 3, 4, 5, 7, 10, 16, 29, 45, 59, 61, 100, 1e3, 2e4, 1e5, 1e6, 1e7, 1e9])
TAILS = np.array(
    [1 - 1e-9, 0.999, 0.9, 0.6, 0.5, 0.4, 0.1, 0.025, *10.0 ** -np.arange(2, 301, 7.45)]
)


def grid(*axes):
    return [axis.ravel() for axis in np.meshgrid(*axes)]


def evaluate(db, macro, *arguments):
    names = [f"a{i}" for i in range(len(arguments))]
    db.register("points", pl.DataFrame(dict(zip(names, arguments, strict=True))).to_arrow())
    return fetched(db, f"SELECT {macro}({', '.join(names)}) FROM points").to_series().to_numpy()


def assert_tails(db, macro, expected, *arguments):
    shown = expected >= 1e-300
    assert expected[shown].min() < 1e-280 and expected.max() > 0.99
    assert_close(evaluate(db, macro, *arguments)[shown], expected[shown], TOLERANCE)


def test_normal_tail(db):
    z = np.linspace(-8, 37.1, 2000)
    assert_tails(db, "het_normal_sf", stats.norm.sf(z), z)


def test_normal_quantile(db):
    assert_close(evaluate(db, "het_normal_isf", TAILS), stats.norm.isf(TAILS), TOLERANCE)


def test_t_tail(db):
    sizes = np.concatenate([np.linspace(-6, 38, 881), np.geomspace(1e-9, 1e150, 160)])
    t, df = grid(sizes, DF)
    # At one degree of freedom SciPy loses digits near 0, and there is a closed form.
    expected = np.where(df == 1, np.arctan2(1, t) / np.pi, stats.t.sf(t, df))
    assert_tails(db, "het_t_sf", expected, t, df)


def test_t_tail_where_the_square_overflows(db):
    t = np.array([1e160, 1e250, 3e299])
    assert_close(evaluate(db, "het_t_sf", t, np.ones(3)), 1 / (np.pi * t), TOLERANCE)


def test_t_quantile_has_the_tail_that_was_asked_for(db):
    # SciPy's own quantile loses digits far out, so its tail is the judge.
    p, df = grid(TAILS, DF)
    t = evaluate(db, "het_t_isf", p, df)
    squarable = np.abs(t) < 1e150
    assert_close(stats.t.sf(t, df)[squarable], p[squarable], TOLERANCE)
    cauchy = (df == 1) & (p < 0.4)
    assert_close(t[cauchy], 1 / np.tan(np.pi * p[cauchy]), TOLERANCE)


def test_t_quantile_at_the_usual_levels(db):
    p, df = grid(np.array([0.25, 0.05, 0.025, 0.005, 0.0005]), DF)
    # One step of Newton's method, since older SciPy gives only nine digits.
    expected = stats.t.isf(p, df)
    expected += (stats.t.sf(expected, df) - p) / stats.t.pdf(expected, df)
    assert_close(evaluate(db, "het_t_isf", p, df), expected, TOLERANCE)


def test_chi2_tail(db):
    p, df = grid(TAILS, DF)
    # Below its mean SciPy sums a series of limited length, which is too short from 1e6 df on.
    usable = (df < 1e6) | (p <= 0.9)
    x, df = stats.chi2.isf(p, df)[usable], df[usable]
    assert_tails(db, "het_chi2_sf", stats.chi2.sf(x, df), x, df)


def test_f_tail(db):
    spreads, df1, df2 = grid(
        np.array([-5, -2, -0.5, 0, 0.3, 1, 2, 3, 6, 12, 25, 36, 90, 250]), DF, DF
    )
    f = np.exp(spreads * np.sqrt(2 / df1 + 2 / df2))
    # SciPy is given whichever of x and 1 - x is small, as the other would be rounded.
    x, y = df2 / (df2 + df1 * f), df1 * f / (df2 + df1 * f)
    expected = np.where(
        x < y, stats.beta.cdf(x, df2 / 2, df1 / 2), stats.beta.sf(y, df1 / 2, df2 / 2)
    )
    # At equal df F is a function of t, whose tail older SciPy has to more digits.
    expected = np.where(df1 == df2, stats.t.sf((f - 1) * np.sqrt(df1 / f) / 2, df1), expected)
    # With a small even df beside a huge one SciPy has only eight digits. The next test has those.
    fewer, more = np.minimum(df1, df2), np.maximum(df1, df2)
    good = ~((fewer % 2 == 0) & (fewer <= 100) & (more >= 1e7))
    assert_tails(db, "het_f_sf", expected[good], f[good], df1[good], df2[good])


def exact_f_tail(f, df1, df2):
    """The finite sum that there is when df1 is even."""
    a, y = Decimal(df2) / 2, df1 * f / (Decimal(df2) + df1 * f)
    term = total = Decimal(1)
    for j in range(1, df1 // 2):
        term *= (a + j - 1) * y / j
        total += term
    return total * (a * (1 - y).ln()).exp()


@pytest.mark.parametrize("small", [2, 4, 10, 16, 100])
@pytest.mark.parametrize("huge", [10**7, 10**9])
def test_f_tail_with_a_small_even_df_beside_a_huge_one(db, small, huge):
    f = np.geomspace(0.1, 1000 / small, 25)
    with localcontext(prec=200):
        above = [float(exact_f_tail(Decimal(v), small, huge)) for v in f]
        swapped = [float(1 - exact_f_tail(1 / Decimal(v), small, huge)) for v in f]
    few, many = np.full(25, float(small)), np.full(25, float(huge))
    assert_close(evaluate(db, "het_f_sf", f, few, many), above, TOLERANCE)
    assert_close(evaluate(db, "het_f_sf", f, many, few), swapped, TOLERANCE)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("het_t_sf(0, 5)", 0.5),
        ("het_t_sf('inf', 5)", 0),
        ("het_t_sf('-inf', 5)", 1),
        ("het_t_isf(0.5, 5)", 0),
        ("het_f_sf(0, 2, 3)", 1),
        ("het_chi2_sf(-1, 2)", 1),
        ("het_chi2_sf('inf', 2)", 0),
        ("het_t_sf(NULL, 5)", None),
        ("het_t_sf('nan', 5)", None),
        ("het_t_sf(1, NULL)", None),
        ("het_t_sf(1, 0)", None),
        ("het_f_sf(1, -2, 3)", None),
        ("het_chi2_sf(1, 0)", None),
        ("het_t_isf(0, 5)", None),
        ("het_normal_isf(1.5)", None),
    ],
)
def test_the_ends_and_what_lies_outside(db, call, expected):
    assert db.execute(f"SELECT {call}").fetchall() == [(expected,)]
