"""A formula gives what statsmodels gives for it, and nothing in it is run."""

import re

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import polars_het as het
from tests.support import assert_close, assert_same


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(3)
    n = 400
    columns = {name: random.normal(size=n) for name in "abcdey"}
    return pl.DataFrame(
        columns
        | {
            "x": random.uniform(1, 3, n),
            "count": random.integers(40_000, 60_000, n).astype(np.int32),
            "year": random.choice([8, 9, 10, 11], n),
            "region": random.choice(["north", "south", "west"], n),
            "kind": random.choice(["new", "used"], n),
            "flag": random.random(n) < 0.4,
            "unit price": random.uniform(1, 2, n),
            "g": random.integers(0, 2, n),
        }
    )


def log(values):
    return np.log(values)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a + b:c + d*e + I(x**2) + log(x) + C(region) - 1",
        "y ~ 1",
        "y ~ 0 + a",
        "np.log(x) ~ np.sqrt(x) + np.exp(a) + I(a * b / x) + np.power(x, 3)",
        "y ~ region * a",
        "y ~ region:a",
        "y ~ a + region:a",
        "y ~ region * kind",
        "y ~ region:kind",
        "y ~ region:kind - 1",
        "y ~ region / a",
        "y ~ (a + b + c)**2 - a:b",
        "y ~ C(year) + flag + I(x > 2)",
        "y ~ flag:a - 1",
        "y ~ I(region == 'west') + Q('unit price')",
    ],
)
def test_a_formula_agrees_with_statsmodels(data, formula):
    fit = data.lazy().het.robust_se(formula, by="g").filter(g=1).collect()
    theirs = smf.ols(formula, data.filter(g=1).to_pandas()).fit(cov_type="HC3")
    assert sorted(fit["term"]) == sorted(theirs.params.index)
    assert_close(fit["estimate"], theirs.params[fit["term"].to_list()])
    assert_close(fit["std_error"], theirs.bse[fit["term"].to_list()])


def test_backticks_hold_odd_names(data):
    odd = data.rename({"a": "a + b", "x": "^x$", "b": "it's"})
    fit = odd.het.ols("y ~ `a + b` + log(`^x$`) + I(`it's` * `unit price`)")
    plain = data.het.ols("y", ["a", pl.col("x").log(), pl.col("b") * pl.col("unit price")])
    assert fit["term"][1] == "a + b"
    assert_close(fit["estimate"], plain["estimate"])


def test_a_dot_is_every_column_that_has_no_other_role(data):
    fit = data.select("y", "a", "b", "g", "x").het.ols("y ~ .", by="g", weights="x")
    assert_same(fit, data.het.ols("y", ["a", "b"], by="g", weights="x"))


def test_integers_do_not_overflow(data):
    square = pl.col("count").cast(pl.Float64) ** 2
    assert_close(
        data.het.ols("y ~ I(count * count)")["estimate"], data.het.ols("y", square)["estimate"]
    )


def test_c_makes_dummies_of_text_that_looks_like_numbers(data):
    fit = data.cast({"year": pl.String}).het.ols("y ~ C(year)")
    assert fit["term"].to_list() == ["Intercept", "C(year)[T.11]", "C(year)[T.8]", "C(year)[T.9]"]


def test_a_comparison_of_nan_is_missing(data):
    holes = data.with_columns(x=pl.when(pl.int_range(400) < 7).then(np.nan).otherwise("x"))
    assert holes.het.ols("y ~ I(x > 2)")["n_obs"][0] == 393


def test_a_formula_predicts_and_is_tested_by_its_term_names(data):
    fit = data.het.ols("y ~ log(x) + C(year) * a")
    theirs = smf.ols("y ~ log(x) + C(year) * a", data.to_pandas()).fit()
    new = data.head(5).select("x", "year", "a")
    assert_close(fit.het.predict(new)["fitted"], theirs.predict(new.to_pandas()))
    terms = theirs.wald_test_terms(scalar=True).table
    assert_close(fit.het.wald("C(year):a")["statistic"], [terms.loc["C(year):a", "statistic"]])


@pytest.mark.parametrize(
    "term", ["te(x, a)", "I(x ^ 2)", "C(region, Sum)", "x.mean()", "log(region)"]
)
def test_an_unsupported_term_is_named(data, term):
    with pytest.raises(ValueError, match=re.escape(term)):
        data.lazy().het.ols(f"y ~ a + {term}")


def test_python_in_a_formula_is_not_run(data, tmp_path):
    trace = tmp_path / "trace"
    for code in (f"open({str(trace)!r}, 'w')", f"I(x + len(open({str(trace)!r}, 'w').name))"):
        with pytest.raises(ValueError, match="not supported"):
            data.het.ols(f"y ~ {code}")
    assert not trace.exists()


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ a +", "cannot be read"),
        ("y ~ a | region | x", "after `|`"),
        ("a:b ~ x", "one response"),
        ("a - b ~ x", "write a difference as"),
        ("y + (a - b) ~ x", "write a difference as"),
        ("~ a", "response"),
    ],
)
def test_a_malformed_formula_is_explained(data, formula, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        het.on(data).ols(formula)


def test_a_misspelt_column_is_named_with_the_nearest(data):
    with pytest.raises(pl.exceptions.ColumnNotFoundError, match=r"'regoin'.*'region'"):
        data.het.ols("y ~ C(regoin)")
