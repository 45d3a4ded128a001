"""What must not matter, for every verb, on seeded data with groups of very unequal size."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.conformance.hazards import VERBS, on_polars, run
from tests.support import assert_close, assert_same, without
from tests.support.engines.chain import Chain
from tests.support.engines.frames import apply

SIZES = [25, 26, 140, 1500]
y, x1, x2 = pl.col("y"), pl.col("x1"), pl.col("x2")
every_verb = pytest.mark.parametrize("verb", VERBS)


def simulate():
    rng = np.random.default_rng(3)
    n = sum(SIZES)
    g = np.repeat(np.arange(len(SIZES)), SIZES)
    firm, a, b = rng.integers(6, size=n), rng.uniform(1, 5, n), rng.lognormal(size=n)
    columns = {"id": np.arange(n), "g": g, "firm": firm, "year": rng.integers(9, size=n)}
    columns |= {"t": rng.permutation(n), "x1": a, "x2": b, "z": a + rng.uniform(size=n)}
    columns |= {"w": rng.uniform(0.5, 2, n), "omega": a**2}
    error = np.sin(firm) + (1 + a / 4) * rng.normal(size=n)
    return pl.DataFrame(columns | {"y": 15 + (1 + g) * a + b + error})


DATA = simulate()


def result(verb, data, on=on_polars, by="g"):
    table = run(on, verb, data, by=by, weighted=True)
    if "id" in table.columns:
        return table.sort("id").drop("y", "x1", "x2")
    return table


@cache
def grouped(verb):
    return result(verb, DATA)


def rescaled(table, **factors):
    return table.with_columns(pl.col(c) * f for c, f in factors.items() if c in table.columns)


@every_verb
def test_grouped_equals_each_group_alone(verb):
    for (g,), rows in DATA.group_by("g"):
        expected = without(result(verb, rows, by=None), "koenker_p_adjusted", "advice")
        assert_same(grouped(verb).filter(g=g), expected, VERBS[verb].rel)


@every_verb
def test_lazy_from_parquet_equals_eager(verb, tmp_path):
    def scanned(data, calls):
        data.write_parquet(tmp_path / "data.parquet", row_group_size=400)
        query = apply(pl.scan_parquet(tmp_path / "data.parquet"), calls)
        assert isinstance(query, pl.LazyFrame)
        query.sink_parquet(tmp_path / "result.parquet")
        return pl.read_parquet(tmp_path / "result.parquet")

    table = result(verb, DATA, lambda data: Chain(scanned, data))
    assert table.schema == grouped(verb).schema
    assert_same(table, without(grouped(verb), "iterations"), VERBS[verb].rel)


@every_verb
def test_the_order_and_chunks_of_the_rows_do_not_matter(verb):
    shuffled = DATA.sample(fraction=1, shuffle=True, seed=0)
    chunked = pl.concat(shuffled.iter_slices(97), rechunk=False)
    assert_same(result(verb, chunked), grouped(verb), VERBS[verb].rel)


@pytest.mark.parametrize("verb", [verb for verb in VERBS if verb != "moments"])
def test_shifting_x_in_each_group_changes_only_the_intercept(verb):
    def slopes(table):
        terms = [pl.col(c) != "Intercept" for c in ("term", "other_term") if c in table.columns]
        return without(table.filter(True, *terms), "max_se_ratio")

    shifted = DATA.with_columns(x1 + 1000 * pl.col("g"), x2 - 300)
    assert_same(slopes(result(verb, shifted)), slopes(grouped(verb)), VERBS[verb].rel)


@pytest.mark.parametrize("verb", [verb for verb in VERBS if verb != "moments"])
def test_results_follow_the_units_of_y(verb):
    c = 1000.0
    power = {"variance_model": 2, "delta": 2, "boxcox": 0}.get(verb, 1)
    linear = dict.fromkeys(["estimate", "std_error", "conf_low", "conf_high"], c**power)
    linear |= dict.fromkeys(["fitted", "residual", "lower", "upper", "sigma"], c)
    expected = rescaled(grouped(verb), **linear, sse=c**2, covariance=c**2)
    expected = without(expected, "log_likelihood", "aic", "bic")
    assert_same(result(verb, DATA.with_columns(y * c)), expected, VERBS[verb].rel)


@pytest.mark.parametrize(
    "verb", ["bp", "white", "goldfeld_quandt", "brown_forsythe", "boxcox", "glance", "augment"]
)
def test_only_the_span_of_the_regressors_matters(verb):
    mixed = DATA.with_columns(x1=x1 + 2 * x2, x2=7 - 3 * x1 + x2)
    assert_same(result(verb, mixed), grouped(verb), VERBS[verb].rel)


@pytest.mark.parametrize("verb", ["ols", "HC3", "two_way", "fgls", "fgls_ml", "ar1", "random"])
def test_adding_a_line_to_y_adds_its_coefficients_and_changes_no_error(verb):
    table = result(verb, DATA.with_columns(y + 40 + 3 * x1 - 2 * x2))
    shift = np.tile([40, 3, -2], len(SIZES))
    assert_close(table["estimate"], grouped(verb)["estimate"].to_numpy() + shift, VERBS[verb].rel)
    assert_same(table, grouped(verb).select("std_error", "status"), VERBS[verb].rel)


@pytest.mark.parametrize(
    "verb",
    [
        *["robust_se", "bp", "white", "goldfeld_quandt", "brown_forsythe", "durbin_watson"],
        *["boxcox", "diagnose"],
    ],
)
def test_a_verb_on_data_equals_the_verb_on_its_fit(verb):
    model = {"y": "y", "x": ["x1", "x2"], "by": "g", "weights": "w"}
    assert_same(getattr(DATA.het, verb)(**model), getattr(DATA.het.ols(**model).het, verb)())


def test_names_expressions_and_selectors_give_the_same_model():
    expected = DATA.with_columns(y.log(), x2.sqrt(), w=1 / x1).het.robust_se(
        "y", ["x1", "x2"], by="g", weights="w"
    )
    by_expression = DATA.het.robust_se(y.log(), [x1, x2.sqrt()], by=pl.col("g"), weights=1 / x1)
    ready = DATA.select("g", "x1", y.log(), x2.sqrt(), w=1 / x1)
    by_selector = het.on(ready).robust_se("y", pl.selectors.numeric(), by="g", weights="w")
    assert_same(by_expression, expected)
    assert_same(by_selector, expected)


@pytest.mark.parametrize(
    "term",
    [x1 - x1.mean().over("firm"), x1.shift(), x1.rank(), x1.cum_sum()],
    ids=["window", "lag", "rank", "running sum"],
)
def test_an_expression_sees_the_whole_frame_even_when_a_group_is_picked_later(term):
    expected = DATA.with_columns(term).het.robust_se("y", "x1", by="g").filter(g=2)
    assert_same(DATA.lazy().het.robust_se("y", term, by="g").filter(g=2).collect(), expected)


def test_arithmetic_on_narrow_integers_does_not_wrap_around():
    terms = [(pl.col("t") + 50_000) ** 2, pl.col("firm") - 3]
    narrow = DATA.cast({"t": pl.Int32, "firm": pl.UInt8})
    assert_same(narrow.het.ols("y", terms), DATA.with_columns(terms).het.ols("y", ["t", "firm"]))


def test_integer_weights_give_the_estimates_of_repeated_rows():
    counted = DATA.with_columns(w=1 + pl.col("id") % 3)
    repeated = counted[np.repeat(np.arange(DATA.height), counted["w"])]
    weighted = counted.het.wls("y", ["x1", "x2"], by="g", weights="w")
    assert_close(weighted["estimate"], repeated.het.ols("y", ["x1", "x2"], by="g")["estimate"])


@pytest.mark.parametrize(
    "cov", [het.Cluster("id"), het.NeweyWest("t", lags=0), het.DriscollKraay("t", lags=0)]
)
def test_with_no_dependence_left_a_covariance_is_hc1(cov):
    fit = DATA.het.ols("y", ["x1", "x2"], by="g")
    assert_same(fit.het.vcov(cov=cov), fit.het.vcov(cov="HC1"))


def test_a_coefficient_table_can_be_regressed_in_turn():
    slopes = DATA.het.ols("y", "x1", by="year")
    means = slopes.het.ols("estimate", by="term")
    expected = slopes.group_by("term").agg(pl.col("estimate").mean()).sort("term")
    assert_same(means, expected.rename({"term": "term_by"}))
