"""A call means what it meant when it was made, in any context and with any names."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_het as het
from tests.support import assert_same

RANDOM = np.random.default_rng(0)
ROWS = pl.DataFrame(
    {"g": np.arange(60) % 3, "y": RANDOM.normal(size=60), "a": RANDOM.normal(size=60)}
    | {"b": RANDOM.integers(0, 99, 60), "k": np.arange(60) % 4, "t": np.arange(60)}
)
y = pl.col("y")


@pytest.mark.parametrize("verb", ["residual", "fitted", "coefficients"])
def test_an_expression_keeps_the_arguments_that_it_was_given(verb):
    make = getattr(y.het, verb)
    expected = ROWS.select(make(["a", "b"], by=["g"], absorb=["k"]))
    once = make((pl.col(c) for c in "ab"), by=iter(["g"]), absorb=map(str, "k"))
    x, by, absorb = ["a", ["b"]], ["g"], {"k": 1}
    listed = make(x, by=by, absorb=absorb.keys())
    for changed in (x[1], by, absorb):
        changed.clear()
    for expr in (once, once, listed):
        assert ROWS.select(expr).equals(expected)


def test_so_does_every_other_call():
    cov = het.Cluster(name for name in "k")
    for _ in range(2):
        assert_same(ROWS.het.ols("y", "a", cov=cov), ROWS.het.ols("y", "a", cov=het.Cluster("k")))
    parts = ROWS.het.partial("y", "a", by=["g", "k"])
    assert_same(het.combine(parts, by=iter("g")), ROWS.het.ols("y", "a", by="g"))
    by = ["g", het.Window("t", 30)]
    fit, new = ROWS.lazy().het.ols("y", "a", by=iter(by)), ROWS.clone()
    predicted = fit.het.predict(new)
    new.extend(ROWS)
    assert_same(predicted.collect(), ROWS.het.ols("y", "a", by=by).het.predict(ROWS))
    plain = ROWS.het.ols("y", "a")
    assert str(het.compare(plain, stars=iter([0.99]))) == str(het.compare(plain, stars=[0.99]))


@pytest.mark.parametrize(
    ("selected", "named"),
    [
        (pl.nth(2), "a"),
        (pl.nth(-3) ** 2, pl.col("b") ** 2),
        ([pl.last(), cs.by_index(2)], ["t", "a"]),
        (pl.col("a", "b"), ["a", "b"]),
        (cs.float(), "a"),
        (["a", cs.string()], "a"),
        (pl.sum_horizontal(pl.nth(2, 3)), pl.col("a") + pl.col("b")),
    ],
)
def test_a_selector_means_what_it_does_in_its_context(selected, named):
    for context in (
        lambda expr: ROWS.select(expr),
        lambda expr: ROWS.select(expr.over("g")),
        lambda expr: ROWS.group_by("g").agg(expr).sort("g"),
        lambda expr: ROWS.lazy().group_by("k", "g").agg(expr).sort("g", "k").collect(),
    ):
        assert_same(
            *(
                context(y.het.residual(x, weights=w))
                for x, w in [(selected, pl.last() + 1), (named, pl.col("t") + 1)]
            )
        )


@pytest.mark.parametrize("x", ["a", "b", ["a", "b"], cs.by_name("a", "b")], ids=str)
def test_one_regression_may_feed_another(x):
    squares = ROWS.with_columns(e2=y.het.residual(x) ** 2)
    assert_same(
        ROWS.select(e2=(y.het.residual(x) ** 2).het.fitted(x)),
        squares.select(pl.col("e2").het.fitted(x)),
    )
    weighted = y.het.fitted(x, weights=1 / (y.het.residual(x) ** 2 + 1))
    assert_same(
        ROWS.select(weighted), squares.select(y.het.fitted(x, weights=1 / (pl.col("e2") + 1)))
    )


def test_residuals_on_residuals_give_the_slope():
    partialled = [pl.col(name).het.residual(["b", "t"]) for name in "ya"]
    slope = ROWS.het.ols("y", ["a", "b", "t"]).filter(term="a")["estimate"].item()
    assert ROWS.het.ols(*partialled)["estimate"][1] == pytest.approx(slope, rel=1e-10)
    assert ROWS.select(partialled[0].het.coefficients(partialled[1])).item()["a"] == pytest.approx(
        slope, rel=1e-10
    )


@pytest.mark.parametrize("name", ["1", "0", "2.5", "-1", "log(a)", "a:b", ".", "^a$"])
@pytest.mark.parametrize(
    "formula", ["y ~ .", "I(y * 1 + 0) ~ .", "y ~ a + `{}`", "y ~ . - 1", "y ~ . | k"]
)
def test_a_formula_takes_a_column_of_any_name(formula, name):
    rows = ROWS.select("y", "a", "b", *["k"] * ("k" in formula))
    expected = rows.het.ols(formula.format("b"))
    found = rows.rename({"b": name}).het.ols(formula.format(name))
    assert_same(found, expected.with_columns(pl.col("term").replace("b", name)))
