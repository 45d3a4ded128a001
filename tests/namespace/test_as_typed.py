"""Hypotheses as people type them, and the errors for habits from other tools."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_het as het
from tests.sources.test_windows import ROWS

FIT = ROWS.het.robust_se("y ~ a + b + I(b**2) + log(w) + k + a:b")
A, B = pl.col("a"), pl.col("b")


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("a = b", [A == B]),
        ("2*a + b = 1, Intercept = 0", [2 * A + B == 1, "Intercept"]),
        ("a = b = 1e-1", [A == B, B == 0.1]),
        ("I(b**2)", ["I(b ** 2)"]),
        ("k, a : b", ["k", "a:b"]),
        ("k = b:a = 0", ["k", "a:b"]),
        ("k[T.v] == -`k[T.x]`", [pl.col("k[T.v]") == -pl.col("k[T.x]")]),
        ("log(w) = log(a)^2", [pl.col("log(w)") == A.log() ** 2]),
    ],
)
def test_text_means_what_the_expression_does(text, meant):
    assert_frame_equal(FIT.het.wald(text), FIT.het.wald(*meant))


def test_delta_is_named_by_its_text_and_an_exact_name_wins():
    assert_frame_equal(FIT.het.delta("a / b"), FIT.het.delta((A / B).alias("a / b")))
    fit = ROWS.het.ols("y", ["a", "b", pl.col("w").alias("a / b")])
    assert fit.het.delta("a / b")["estimate"].item() == fit["estimate"][-1]
    assert fit.het.delta("a/b")["estimate"].item() == fit["estimate"][1] / fit["estimate"][2]


@pytest.mark.parametrize("text", ["a + __import__('os').getpid()", "a > b", "a = bb", "a +", "1"])
def test_other_text_is_an_error(text):
    with pytest.raises((ValueError, pl.exceptions.ColumnNotFoundError)):
        FIT.het.wald(text)


@pytest.mark.parametrize(
    ("guess", "advice"),
    [
        (lambda: ROWS.het.ols("y", "a", cluster="g"), "cov=het.Cluster"),
        (lambda: ROWS.het.ols("y", "a", cov_type="HC1"), "cov='HC3'"),
        (lambda: ROWS.lazy().het.bp("y", "a", groupby="g"), "by='store'"),
        (lambda: ROWS.het.ols("y", "a", wieghts="w"), "did you mean 'weights'"),
        (lambda: ROWS.group_by("g").het.ols("y"), "groups go in `by`"),
        (lambda: ROWS.rolling("t", period="3i").het.ols("y"), "het.Window"),
        (lambda: FIT.het.params, "estimate"),
        (lambda: FIT.het.summary(cov="HC1"), "robust_se"),
        (lambda: FIT.het.plot.coefficients(vcov="HC1"), "cov='HC3'"),
        (lambda: FIT.het.plot.residual(), "did you mean 'residuals'"),
        (lambda: FIT.het.predict(ROWS.to_dict()), "must be a frame"),
        (lambda: A.het.residual("b", groupby="g"), "by='store'"),
        (lambda: het.ols(ROWS, "y"), r"df\.het\.ols"),
        (lambda: het.cluster("g"), "did you mean 'Cluster'"),
        (lambda: het.compare(FIT, digit=2), "did you mean 'digits'"),
        (lambda: het.on(ROWS.to_dict()), "a DuckDB relation"),
    ],
)
def test_a_wrong_guess_names_the_right_spelling(guess, advice):
    with pytest.raises((TypeError, AttributeError), match=advice):
        guess()


@pytest.mark.parametrize(
    ("guess", "advice"),
    [
        (lambda: FIT.het.wald("k = a"), "square brackets"),
        (lambda: FIT.het.bp(["a", "b"]), "bp.z="),
        (lambda: ROWS.rename({"a": "a b"}).het.ols("y ~ a b"), "backticks, as in `a b`"),
        (lambda: ROWS.het.ols("y ~ 1 | g | a ~ b"), "no instruments"),
        (lambda: ROWS.het.ols("y ~ i.t"), r"C\(t\)"),
        (lambda: ROWS.het.ols("y", "a", weights="1/w"), "pl.col"),
    ],
)
def test_a_habit_in_a_name_or_a_formula_is_explained(guess, advice):
    with pytest.raises((ValueError, pl.exceptions.ColumnNotFoundError), match=advice):
        guess()


@pytest.mark.parametrize("power", ["a^2", "a**2"])
def test_a_power_outside_of_i_is_no_square_and_warns(power):
    with pytest.warns(het.HetWarning, match=r"I\(a\*\*2\)"):
        assert ROWS.het.ols(f"y ~ a + {power}")["term"].to_list() == ["Intercept", "a"]


def test_other_frames_keep_their_own_errors():
    for frame in (ROWS, ROWS.lazy(), FIT.head()):
        with pytest.raises(AttributeError, match="object has no attribute 'params'"):
            frame.params  # noqa: B018
    assert not hasattr(FIT, "params")


def test_diagnose_falls_back_to_the_squares_and_says_so():
    rows = pl.DataFrame(np.random.default_rng(0).normal(size=(400, 61)))
    y, *x = rows.columns
    with pytest.warns(het.HetWarning, match="squares"):
        found = rows.het.diagnose(y, x)
    assert found["white_p_value"].item() == rows.het.white(y, x, cross=False)["p_value"].item()
    assert_frame_equal(rows.het.diagnose(y, x, cross=False), found)
    assert "White's test, on the squares only: chi2(120)" in str(rows.het.ols(y, x).het.summary())


def test_a_formula_can_choose_the_base_level():
    formula = 'y ~ a + C(k, Treatment("v"))'
    fit = ROWS.het.ols(formula)
    ordered = ROWS.with_columns(pl.col("k").cast(pl.Enum(["v", "u", "x"]))).het.ols("y", ["a", "k"])
    assert_frame_equal(fit.drop("term"), ordered.drop("term"))
    assert fit["term"][2] == "C(k, Treatment('v'))[T.u]"
    assert_frame_equal(het.combine([p.het.partial(formula) for p in ROWS.iter_slices(99)]), fit)
    assert_frame_equal(het.restore(fit.het.store()).het.predict(ROWS), fit.het.predict(ROWS))
    lacking = ROWS.filter((pl.col("g") == "p") | (pl.col("k") != "v")).het.ols(formula, by="g")
    assert set(lacking.filter(g="q")["status"]) == {"collinear"}
    with pytest.raises(ValueError, match="base level"):
        ROWS.het.ols("y ~ C(k, Treatment('z'))")


def test_importing_the_package_leaves_polars_own_attributes_alone():
    for kind in (pl.DataFrame, pl.LazyFrame):
        assert "polars_het" not in getattr(getattr(kind, "__getattr__", None), "__module__", "")
