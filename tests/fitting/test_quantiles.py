"""Quantile lines are optimal, whatever the ties, the order of the rows, and the route to them."""

import warnings

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import polars_het as het
from polars_het.estimators.quantile import lines
from tests.conformance.test_spread import DATA
from tests.coverage import worlds
from tests.storage.test_stored_fits import ADDED, score
from tests.support import ROOT, assert_close, assert_same, assert_status

SEVERAL = DATA.het.quantile("y ~ x + kind", q=[0.9, 0.5])


def tied(seed, groups, n):
    random, size = np.random.default_rng(seed), groups * n
    a, b = random.integers(0, 4, size), random.integers(0, 2, size)
    y = random.poisson(1 + a) * (random.random(size) < 0.7)
    columns = {"a": a, "b": b, "twice": 2 * a, "y": y, "w": random.integers(1, 4, size)}
    return pl.DataFrame({"g": np.arange(size) // n, **columns})


def least_loss(rows, q):
    """By the dual of the linear programme."""
    x, w = np.column_stack([np.ones(rows.height), rows["a", "b"]]), rows["w"].to_numpy()
    bounds = np.column_stack([w * (q - 1), w * q])
    return -linprog(-rows["y"].to_numpy(), A_eq=x.T, b_eq=np.zeros(3), bounds=bounds).fun


@pytest.mark.parametrize("q", [0.01, 0.25, 0.5, 0.9])
@pytest.mark.parametrize(("groups", "n"), [(30, 6), (20, 40), (2, 3000)])
def test_tied_and_collinear_rows_get_the_least_loss_in_any_order(groups, n, q):
    rows, model = tied(n, groups, n), {"by": "g", "weights": "w", "q": q}
    fit = rows.het.quantile("y", ["a", "twice", "b"], **model)
    expected = [least_loss(own, q) for own in rows.partition_by("g")]
    assert fit.het.glance()["sse"].to_list() == pytest.approx(expected, abs=1e-7)
    shuffled = rows.sample(fraction=1, shuffle=True, seed=1).lazy()
    again = shuffled.het.quantile("y", ["a", "twice", "b"], **model).collect()
    assert again["estimate"].to_list() == pytest.approx(fit["estimate"].to_list(), abs=1e-9)


@pytest.mark.parametrize("q", [0.02, 0.5, 0.8])
def test_a_band_of_rows_gives_the_line_of_all(q, monkeypatch):
    random = np.random.default_rng(1)
    x = random.lognormal(size=20_000)
    rows = pl.DataFrame({"x": x, "rare": x < 0.05, "y": x * random.standard_cauchy(len(x))})
    banded = rows.het.quantile("y", ["x", "rare"], q=q)
    monkeypatch.setattr(lines, "long_rows", 10**9)
    assert_same(banded, rows.het.quantile("y", ["x", "rare"], q=q))


def test_a_list_of_quantiles_is_one_more_key():
    predicted = SEVERAL.het.predict(DATA.head(9), "confidence")
    assert SEVERAL.schema["quantile"] == pl.Float64
    for q in (0.5, 0.9):
        alone = DATA.het.quantile("y ~ x + kind", q=q)
        assert_same(SEVERAL.filter(quantile=q).drop("quantile"), alone)
        assert_same(SEVERAL.het.filter(quantile=q).het.wald("x"), alone.het.wald("x"))
        for name, column in alone.het.predict(DATA.head(9), "confidence")[ADDED].to_dict().items():
            assert_close(predicted[f"{name}_{q}"], column)


@pytest.mark.parametrize("lazy", [False, True])
def test_quantiles_cross_with_responses_and_windows(lazy):
    rows = DATA.with_row_index("t")
    by = ["kind", het.Window("t", 650, every=650)]
    fit = (rows.lazy() if lazy else rows).het.quantile("y + z ~ x", by=by, q=[0.3, 0.6])
    own = fit.lazy().filter(kind="b", response="z", quantile=0.6, t=1300).collect()
    alone = rows.filter(pl.col("t") > 650, kind="b").het.quantile("z ~ x", q=0.6)
    assert_same(own, alone)


def test_stored_quantiles_predict_in_both_engines():
    table = pl.read_parquet(ROOT / "tests" / "storage" / "format_3" / "quantiles.parquet")
    new = DATA.head(9)
    live = SEVERAL.het.predict(new, "confidence")
    assert_same(het.restore(table).het.predict(new, "confidence"), live)
    rows = score(table, new.with_columns(quantile=0.9), ["x", "kind"], ["quantile"])
    assert_close(rows["fitted"], live["fitted_0.9"])
    assert_close(rows["std_error"], live["std_error_0.9"])


def test_each_quantile_is_pooled_and_shrunken_apart():
    model = {"y": "y ~ x", "by": (pl.col("firm") % 10).alias("g")}
    fit, alone = DATA.het.quantile(**model, q=[0.2, 0.8]), DATA.het.quantile(**model, q=0.8)
    assert_same(fit.het.pool().filter(quantile=0.8), alone.het.pool())
    assert_same(fit.het.shrink().filter(quantile=0.8), alone.het.shrink())


def test_pooling_many_small_groups_warns_of_their_bias():
    rows = worlds.spreading(np.random.default_rng(0), 300, 30)
    with pytest.warns(het.HetWarning, match="lean the same way"):
        rows.het.quantile("skewed ~ x", by="g", q=0.8).het.pool()


def test_a_tail_is_thin_below_five_rows():
    assert_status(DATA.head(49).het.quantile("y ~ x", q=0.9), "thin_tail")
    assert_status(DATA.head(50).het.quantile("y ~ x", q=0.9), "ok")


def test_ties_on_the_line_warn():
    with pytest.warns(het.HetWarning, match="ties on the line"):
        tied(0, 1, 500).het.quantile("y ~ a")


@pytest.mark.parametrize("q", [0, 1, -0.1, 50, float("nan"), [], [0.5, 0.5], [0.5, 1], "0.5", None])
def test_a_quantile_out_of_range_raises(q):
    with pytest.raises((ValueError, TypeError), match="`q`"):
        DATA.lazy().het.quantile("y ~ x", q=q)


def test_a_prediction_interval_raises_in_sql_as_in_polars():
    for fit in (DATA.het.quantile("y ~ x"), DATA.filter(pl.col("y") > 0).het.tweedie("y ~ x")):
        with pytest.raises(ValueError, match="a prediction interval takes no"):
            fit.het.predict(DATA, "prediction")
        with pytest.raises(Exception, match="no model of a new row's error"):
            score(fit.het.store(), DATA, ["x"], [], ", \"interval\" := 'prediction'")


def test_a_coefficient_that_rests_on_few_rows_warns():
    rows = DATA.head(300).with_columns(rare=pl.int_range(300) < 10)
    with warnings.catch_warnings(action="error"):
        rows.het.quantile("y ~ x + kind", q=0.9)
    for model in ({"y": "y ~ rare"}, {"y": "y ~ x", "weights": (2 * pl.col("z")).exp()}):
        with pytest.warns(het.HetWarning, match="rests on so few rows"):
            rows.het.quantile(**model, q=0.9)


def test_a_warning_names_no_covariance_that_a_quantile_lacks():
    for rows, cov in [(DATA.head(12), "HC0"), (DATA, het.Cluster(pl.col("firm") % 5))]:
        with pytest.warns(het.HetWarning, match="too often; use larger groups"):
            rows.het.quantile("y ~ x", cov=cov)


def test_the_test_of_a_clustered_fit_says_that_it_ignores_the_clusters():
    with pytest.warns(het.HetWarning, match="to be independent"):
        DATA.het.quantile("y ~ x", cov=het.Cluster("firm")).het.koenker_bassett()


@pytest.mark.parametrize("by", [None, "kind"])
@pytest.mark.parametrize("q", [0.5, [0.2, 0.5]])
def test_a_frame_with_no_rows_gives_no_estimate(by, q):
    for rows in (DATA.clear(), DATA.clear().lazy()):
        assert not rows.het.quantile("y ~ x", by=by, q=q).lazy().collect()["estimate"].count()
