"""Terms that learn from the data: each group learns alone, and keeps what it learned."""

import json
import re
from datetime import datetime
from fractions import Fraction

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import polars_het as het
from tests.support import REFERENCE, assert_close, assert_null, assert_same, reference_data
from tests.support.engines import frames
from tests.support.engines.chain import Chain

DATA = reference_data()
A = DATA.filter(g="a")
R = json.loads((REFERENCE / "transforms.json").read_text())
NEW = pl.concat(
    rows.head(6).with_columns(x1=pl.Series([0.2, 1.5, 3, 4.4, 7, 12]), x2=pl.col("x2") * 1.5)
    for rows in DATA.sort("g", maintain_order=True).partition_by("g")
).drop("y")
ENGINES = {
    "eager": frames.eager,
    "expressions": frames.lazy("expressions"),
    "dense": frames.lazy("dense"),
    "compiled": frames.compiled,
}
TERMS = ["scale(x1)", "poly(x1, 3)", "bs(x1, df=5)", "ns(x1, 3)", "cr(x1, 3, constraints='center')"]
MIXED = "scale(y) ~ poly(x1, 2) * region + ns(log(x2), df=3) + I(center(z) ** 2)"

each_term = pytest.mark.parametrize("term", TERMS)


@pytest.mark.parametrize("formula", R)
def test_fits_and_predictions_agree_with_r(formula):
    fit = DATA.het.robust_se(formula, by="g", cov="HC1")
    predicted = fit.het.predict(NEW, cov="classical").rename({"std_error": "fitted_error"})
    for name, table in {
        "estimate": fit,
        "std_error": fit,
        "fitted": predicted,
        "fitted_error": predicted,
    }.items():
        expected = [number for group in "abc" for number in R[formula][group][name]]
        assert_close(table[name], expected, label=name)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ center(x1) * center(x2) + I(center(x1) ** 2)",
        "y ~ standardize(x1) + scale(x2, ddof=0)",
        "y ~ I(center(x1) * (region == 'north') / x2) + np.exp(standardize(np.log(z)))",
        "y ~ bs(center(x1), df=5) + standardize(center(x2) ** 2)",
        "y ~ bs(x1, df=3, degree=0)",
        "y ~ bs(x1, knots=[3, 5], degree=1, lower_bound=0, upper_bound=11):region",
        "y ~ cr(x1, df=5) - 1",
        "y ~ cr(year, df=3) - 1",
        "y ~ cr(x1, knots=[3, 5], lower_bound=2) - 1",
        "y ~ cr(x1, df=4, constraints='center') + x2",
    ],
)
def test_names_fits_and_predictions_agree_with_statsmodels(formula):
    fit, new = DATA.het.robust_se(formula, by="g"), A.tail(9).sort("x2")
    own = fit.filter(g="a")
    theirs = smf.ols(formula, A.to_pandas()).fit(cov_type="HC3")
    assert sorted(own["term"]) == sorted(theirs.params.index)
    assert_close(own["estimate"], theirs.params[own["term"].to_list()])
    assert_close(own["std_error"], theirs.bse[own["term"].to_list()])
    assert_close(fit.het.predict(new)["fitted"], theirs.predict(new.to_pandas()))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "chain",
    [
        lambda on, by: on.robust_se(MIXED, by=by, weights="w"),
        lambda on, by: on.ols("y ~ cr(x1, 3, constraints='center')", by=by).white(),
        lambda on, by: on.fgls("y ~ poly(x1, 2)", by=by).predict(new=A, interval="prediction"),
        lambda on, by: on.ols("y ~ bs(x1, 4) + scale(x2) | firm", by=by).augment(),
        lambda on, by: on.gls("y ~ poly(x1, 2)", by=by, omega=het.AR1("t")).predict(new=A),
        lambda on, by: on.ols("y ~ ns(x1, 2)", by=by).bp(z=het.fitted()),
    ],
)
def test_a_group_gets_what_it_would_alone_whatever_the_others_hold(engine, chain):
    others = [
        A.with_columns(g=pl.lit("infinite"), x1=pl.col("x1") / (pl.col("t") != pl.min("t"))),
        A.with_columns(g=pl.lit("empty"), x1=pl.lit(None, pl.Float64)),
        A.head(1).with_columns(g=pl.lit(None, pl.String)),
        A.head(5).with_columns(x1=1e6, y=pl.lit(None, pl.Float64)),  # dropped, so nothing learns it
    ]
    together = chain(Chain(ENGINES[engine], pl.concat([DATA, *others])), "g").collect()
    alone = chain(Chain(frames.eager, A), "g").collect()
    assert_same(together.filter(g="a").head(alone.height), alone, rel=1e-7)


@each_term
def test_counted_rows_teach_what_repeated_rows_do(term):
    counted = DATA.with_columns(f=pl.col("id") % 4)
    repeated = counted[np.repeat(np.arange(DATA.height), counted["f"])]
    for frame in (counted, counted.lazy()):
        fit = frame.het.robust_se(f"y ~ {term}", by="g", weights=het.Frequency("f"))
        assert_same(fit.lazy().collect(), repeated.het.robust_se(f"y ~ {term}", by="g"))


@each_term
@pytest.mark.parametrize(
    "moved",
    [
        pl.col("t") + 2**60,
        pl.col("t") + 2.0**40,
        pl.col("t") * 1e-120,
        pl.col("t") * 1e200,
        pl.lit(datetime(2026, 1, 1)) + pl.duration(microseconds=pl.col("t")),
    ],
)
def test_an_offset_or_a_unit_changes_nothing(term, moved):
    fits = (A.with_columns(x1=x).het.robust_se(f"y ~ {term}") for x in (moved, pl.col("t")))
    assert_same(*fits)


@each_term
@pytest.mark.parametrize("flat", [pl.lit(0.1), pl.lit(0.3) + pl.col("id") % 2 * 2.0**-54])
def test_a_constant_is_collinear_and_a_new_value_is_not_estimable(term, flat):
    rows = A.with_columns(x1=flat)
    fit = rows.het.ols(f"y ~ x2 + {term}")
    assert set(fit["status"]) == {"collinear"}
    assert_null(fit[2:], "estimate")
    assert_close(fit["estimate"][:2], rows.het.ols("y ~ x2")["estimate"])
    new = pl.concat([rows.head(1), rows.head(1).with_columns(x1=0.7)])
    assert fit.het.predict(new, non_estimable="null")["fitted"].is_null().to_list() == [False, True]


@pytest.mark.parametrize("term", ["poly(x1, 4)", "bs(x1, df=7)", "ns(x1, 5)", "cr(x1, 5)"])
@pytest.mark.parametrize("values", [(0.1, 0.2, 0.7), (1.0, 2.0, 1e4), (0, 0, 0, 0, 0, 1, 2)])
def test_few_distinct_values_give_their_means_and_no_more(term, values):
    rows = A.with_columns(x1=pl.Series(np.resize(values, A.height)))
    fit = rows.het.ols(f"y ~ {term}")
    assert set(fit["status"]) == {"collinear"}
    assert fit["estimate"].count() == 3
    assert_close(fit.het.augment()["fitted"], rows.select(pl.col("y").mean().over("x1"))["y"])


@pytest.mark.parametrize(("outlier", "degree"), [(999_999, 4), (9_999, 6), (999, 6), (100, 10)])
def test_a_polynomial_that_an_outlier_spoils_is_dropped(outlier, degree):
    x = np.append(np.linspace(-2, 2, 199), outlier)
    y = np.sin(2 * x) + 0.3 * np.cos(37 * x)
    fit = pl.DataFrame({"x": x, "y": y}).het.ols(f"y ~ poly(x, {degree})")
    assert set(fit["status"]) == {"collinear"}
    xs, ys = (np.array([Fraction(value) for value in each]) for each in (x, y))
    before, now, exact = 0 * xs, xs**0, []
    for _ in range(fit["estimate"].count() - 1):
        a, b = (xs * now) @ now / (now @ now), now @ now / (before @ before or 1)
        before, now = now, (xs - a) * now - b * before
        exact.append(float(now @ ys) / float(now @ now) ** 0.5)
    assert len(exact) >= 2
    assert_close(fit["estimate"].drop_nulls()[1:], exact, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "status"),
    [
        ("y ~ scale(kelvin) + scale(fahrenheit)", "collinear"),
        ("y ~ ns(kelvin, 3) + fahrenheit", "collinear"),
        ("y ~ poly(kelvin, 2) + center(fahrenheit)", "collinear"),
        ("y ~ center(seconds) + scale(center(minutes))", "collinear"),
        ("y ~ scale(seconds) + scale(minutes) | firm", "collinear"),
        ("scale(fahrenheit) ~ scale(kelvin)", "perfect_fit"),
        ("y ~ cr(tenths, 3, constraints='center')", "collinear"),
        ("y ~ scale(kelvin) + poly(x2, 2) + ns(seconds + z, 3)", "ok"),
    ],
)
def test_rounding_is_not_mistaken_for_variation(formula, status):
    kelvin, seconds = 280 + pl.col("x1"), 1.7e9 + pl.col("x1")
    rows = A.with_columns(
        kelvin=kelvin.cast(pl.Float32),
        fahrenheit=(kelvin * 1.8 - 459.67).cast(pl.Float32),
        seconds=seconds,
        minutes=seconds / 60,
        tenths=np.resize([0.1, 0.2, np.nextafter(0.2, 1), 0.3, 0.1 + 0.2], A.height),
    )
    fit = rows.het.ols(formula)
    assert set(fit["status"]) == {status}
    assert fit["estimate"].abs().max() < 1e3


def test_a_knot_outside_a_groups_range_is_collinear_there():
    fit = A.het.ols("y ~ bs(x1, knots=[5, 50])")
    assert set(fit["status"]) == {"collinear"}
    assert_close(
        fit.het.augment()["fitted"], A.het.ols("y ~ bs(x1, knots=5)").het.augment()["fitted"]
    )


@each_term
def test_bad_groups_get_a_status_and_bad_rows_a_null(term):
    infinite = A.with_columns(g=pl.lit("z"), x1=pl.col("x1") / (pl.col("t") != pl.min("t")))
    fit = pl.concat([A, infinite, A.head(1).with_columns(g=pl.lit("y"))]).het.ols(
        f"y ~ {term}", by="g"
    )
    statuses = dict(fit.select("g", "status").rows())
    assert statuses == {"a": "ok", "y": "too_few_rows", "z": "non_finite"}
    new = pl.DataFrame({"g": ["a", "a", "a", "y", "z", "?"], "x1": [None, np.nan, np.inf, 2, 2, 2]})
    assert_null(fit.het.predict(new), "fitted", "std_error")
    assert_null(het.restore(fit.het.store()).het.predict(new), "fitted", "std_error")
    assert A.clear().het.ols(f"y ~ {term}", by="g").is_empty()
    assert set(A.clear().lazy().het.ols(f"y ~ {term}").collect()["status"]) == {"too_few_rows"}


@pytest.mark.parametrize(
    "verb",
    [
        lambda on: on.robust_se(MIXED, by="g"),
        lambda on: on.fgls("y ~ bs(scale(x1), df=4) + cr(x2, 2, constraints='center')", by="g"),
        lambda on: on.ols("y ~ poly(x1, 2, raw=True) + center(x2)"),
    ],
)
def test_a_stored_fit_keeps_what_each_group_learned(verb, tmp_path):
    fit = verb(DATA.het)
    table = fit.het.store()
    assert table.schema["model"] == A.het.ols("y", "x1").het.store().schema["model"]
    duckdb.from_arrow(table.to_arrow()).write_parquet(str(tmp_path / "copy.parquet"))
    restored = het.restore(
        pl.read_parquet(tmp_path / "copy.parquet").sample(fraction=1, shuffle=True, seed=1)
    )
    assert_same(restored, fit)
    assert_same(restored.het.predict(NEW, "prediction"), fit.het.predict(NEW, "prediction"))
    assert_same(het.restore(restored.het.store()).het.predict(NEW), fit.het.predict(NEW))


def test_stored_groups_can_be_chosen_and_joined_but_models_cannot():
    formula = MIXED.replace(" * region", "")
    fit, new = DATA.het.ols(formula, by="g"), NEW.filter(g="c")
    apart = pl.concat(rows.het.ols(formula, by="g").het.store() for rows in DATA.partition_by("g"))
    chosen = het.restore(apart).het.filter(g="c")
    assert_same(chosen.het.predict(new), fit.het.predict(new))
    other = DATA.het.ols(formula.replace("(z)", "(w)"), by="g").het.store().filter(g="a")
    with pytest.raises(ValueError, match="different models"):
        het.restore(pl.concat([apart.filter(g="c"), other]))


def test_numbers_that_another_group_learned_are_damage():
    table = DATA.het.ols("y ~ scale(x1)", by="g").het.store()
    with pytest.raises(ValueError, match="damaged"):
        het.restore(table.with_columns(pl.col("model").first()))


def test_partials_take_only_terms_with_nothing_to_learn():
    fixed = "y ~ bs(x1, knots=[4], lower_bound=0, upper_bound=10) + poly(x2, 2, raw=True):region"
    parts = [rows.lazy().het.partial(fixed, by="g").collect() for rows in DATA.iter_slices(70)]
    merged, whole = het.combine(parts, cov="HC1"), DATA.het.ols(fixed, by="g", cov="HC1")
    assert_same(merged, whole, rel=1e-6)
    assert_same(het.restore(merged.het.store()).het.predict(NEW), whole.het.predict(NEW), rel=1e-6)
    with pytest.raises(ValueError, match=r"'center\(x1\)' learns from its rows"):
        DATA.het.partial("y ~ I(center(x1) ** 2)")


def test_each_window_learns_alone():
    rows = DATA.sort("g", "t").with_columns(step=pl.int_range(pl.len()))
    formula = "y ~ poly(x1, 2) + ns(x2, 2)"
    fit = rows.het.ols(formula, by=het.Window("step", rows=60))
    alone = rows[41:101].het.ols(formula)
    assert_same(fit.filter(step=100), alone)
    for each in (fit, het.restore(fit.het.store())):
        assert_same(each.het.predict(rows[101]), alone.het.predict(rows[101]))


@each_term
@pytest.mark.parametrize("by", ["g", None])
def test_the_segments_of_a_chow_test_share_one_basis(term, by):
    rows = DATA.with_columns(late=pl.col("x1") + pl.col("id") % 29 > 19)
    chow = rows.het.ols(f"y ~ {term}", by=by).het.chow(across="late", cov="classical")
    joint = rows.het.ols(f"y ~ {term} * late", by=by).het.wald("late", f"{term}:late")
    assert_close(chow["statistic"], joint["statistic"], rel=1e-6)


@pytest.mark.parametrize("response", ["scale(`a.b`)", "log(`a.b`)", "I(2 * Q('a.b'))", "a.b"])
def test_a_dot_leaves_out_the_responses_column(response):
    fit = A.select(pl.col("x2").alias("a.b"), b="x1").het.ols(f"{response} ~ .")
    assert fit["term"].to_list() == ["Intercept", "b"]


def test_a_basis_is_named_whole_or_by_column():
    fit = A.het.ols("y ~ poly(x1, 2) + bs(x2, df=4)")
    assert fit["term"][1:4].to_list() == ["poly(x1, 2)[1]", "poly(x1, 2)[2]", "bs(x2, df=4)[0]"]
    assert_close(
        fit.het.wald("poly(x1,2)")["statistic"],
        A.het.ols("y ~ x1 + I(x1**2) + bs(x2, df=4)").het.wald("x1, I(x1**2)")["statistic"],
    )
    assert_close(fit.het.wald("poly(x1,2)[2] = 0")["statistic"], [fit["statistic"][2] ** 2])
    with pytest.raises(pl.exceptions.ColumnNotFoundError, match=r"\[3\]"):
        fit.het.wald("poly(x1, 2)[3]")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ poly(x1, x2, degree=2)", "it takes one column"),
        ("y ~ poly(x1, 0)", "at least 1"),
        ("y ~ poly(x1, 2.5)", "whole number"),
        ("y ~ poly()", "poly(x, degree=1, raw=False)"),
        ("y ~ bs(x1, df=2)", "at least 3"),
        ("y ~ bs(x1, df=1000000000)", "at most 1,000"),
        ("y ~ bs(x1, df=7, knots=[2])", "give 4 columns"),
        ("y ~ bs(x1, knots=[2], lower_bound=3)", "between the bounds"),
        ("y ~ bs(x1, knots=['a'])", "finite numbers"),
        ("y ~ ns(x1, intercept=True)", "include_intercept=False"),
        ("y ~ scale(region)", "not a number"),
        ("y ~ scale(2)", "uses no column"),
        ("y ~ log(poly(x1, 2))", "several columns"),
        ("y ~ C(scale(x1))", "categorical"),
        ("y ~ I(center(x1) > 0)", "categorical"),
        ("y ~ x1 | center(firm)", "labels"),
        ("poly(y, 2) ~ x1", "one response"),
    ],
)
def test_a_misused_transform_is_explained(formula, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        DATA.lazy().het.ols(formula)
