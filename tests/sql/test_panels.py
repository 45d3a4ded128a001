"""Absorbed effects, cluster kinds and `chow` in SQL give what Polars gives."""

import duckdb
import polars as pl
import pytest

import polars_het as het
from tests.fitting.test_panels import PANELS, X, same
from tests.support import fetched
from tests.support.engines.sql import Sql, arguments, connection, covariance_options, store

BASE = PANELS.filter(g="balanced")
ROWS = pl.concat(
    [
        PANELS,
        BASE.with_columns(g=pl.lit(None, pl.String), x1=pl.col("x1") + 1e6),
        BASE.with_columns(g=pl.lit("x null"), y=pl.lit(None, pl.Float64)),
        BASE.with_columns(g=pl.lit("y inf"), x1=pl.col("x1") / (pl.col("firm") - 1)),
        BASE.head(1).with_columns(g=pl.lit("z one")),
    ]
).with_columns(odd=pl.col("firm") % 2, half=pl.when(pl.col("firm") != 3).then(pl.col("firm") > 7))


def in_sql(verb, x=X, **options):
    store("panel", ROWS)
    options |= covariance_options(options["cov"]) if "cov" in options else {}
    given = arguments({"x": x, "by": "g"} | options)
    return fetched(connection(), f"FROM het_{verb}('panel', 'y', {', '.join(given)})")


def agree(verb, x=X, **options):
    expected = getattr(ROWS.het, verb)("y", x, **{"by": "g"} | options)
    same(in_sql(verb, x, **options), expected, 1e-7)


@pytest.mark.parametrize(
    ("absorb", "options"),
    [
        (["firm"], {"cov": "HC3", "weights": "w"}),
        (["firm", "year"], {"x": ["x1", "size", "x2"]}),
        (["firm", "year"], {"cov": het.Cluster("state"), "weights": "w"}),
        (["firm", "year"], {"cov": het.Cluster("firm", "year")}),
        (["firm", "year", "shift"], {"cov": "HC1"}),
    ],
    ids=str,
)
def test_absorbed_effects(absorb, options):
    agree("ols", absorb=absorb, **options)


@pytest.mark.parametrize("verb", ["bp", "white"])
def test_score_tests_after_absorbing(verb):
    agree(verb, absorb=["firm", "year"])


def test_joint_tests_after_absorbing():
    fit = ROWS.het.ols("y", X, by="g", absorb="firm", cov="HC1")
    same(in_sql("wald", absorb="firm", cov="HC1", terms=X), fit.het.wald(*X), 1e-7)
    same(in_sql("vcov", absorb="firm", cov="HC1"), fit.het.vcov(), 1e-7)


@pytest.mark.parametrize("kind", ["CR0", "CR3"])
def test_kinds_of_cluster_errors(kind):
    agree("ols", cov=het.Cluster("state", kind=kind), weights="w")


def test_a_term_that_one_cluster_decides_has_no_cr3_error():
    rows = BASE.with_columns(own=pl.col("state") == 2)
    store("rows", rows)
    found = connection().sql(
        "FROM het_ols('rows', 'y', ['x1', 'own'], cov := 'CR3', cluster := 'state')"
    )
    same(found.pl(), rows.het.ols("y", ["x1", "own"], cov=het.Cluster("state", kind="CR3")))
    assert found.pl()["std_error"].is_null().to_list() == [False, False, True]


@pytest.mark.parametrize("weights", [None, "w"])
def test_two_way_random_effects(weights):
    fit = ROWS.het.gls("y", X, by="g", weights=weights, omega=het.RandomEffects("firm", "year"))
    options = {"omega": "random_effects", "unit": "firm", "time": "year"}
    same(in_sql("gls", weights=weights, **options), fit, 1e-6)
    estimator = Sql(f"het_fit_gls({', '.join(arguments(options))})")
    same(in_sql("variance_model", weights=weights, fit=estimator), fit.het.variance_model(), 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"across": "odd"},
        {"across": ["odd", "half"], "cov": "classical", "weights": "w"},
        {"across": "odd", "cov": "HC1", "terms": ["Intercept", "x2"], "dist": "normal"},
        {"across": "odd", "cov": het.Cluster("firm"), "by": ["g", "half"], "terms": ["x1"]},
        {"across": "g", "by": None},
    ],
    ids=str,
)
def test_chow(options):
    agree("chow", **options)


@pytest.mark.parametrize(
    ("verb", "options", "message"),
    [
        ("ols", {"cov": het.Cluster("firm", kind="CR2")}, "only in Polars"),
        ("ols", {"absorb": ["firm", "year"], "cov": "HC3"}, "only for one factor"),
        ("chow", {"across": "odd", "cov": het.Cluster("year")}, "spans"),
        ("chow", {"across": "odd", "terms": ["x9"]}, "x9"),
        ("chow", {}, "across"),
        (
            "gls",
            {"omega": "random_effects", "unit": "firm", "time": "year", "cov": "HC1"},
            "no whitened rows",
        ),
    ],
)
def test_what_sql_lacks_raises(verb, options, message):
    with pytest.raises(duckdb.Error, match=message):
        in_sql(verb, **options)
