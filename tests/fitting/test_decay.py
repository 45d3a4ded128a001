"""het.Decay against its formulas and statsmodels, alone, in windows and stored."""

from datetime import date, datetime, timedelta

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import polars_het as het
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
DECAY = het.Decay("t", 25)


def series(n=200, seed=0):
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, n))
    return pl.DataFrame(
        {
            "t": np.cumsum(random.integers(1, 4, n)),
            "x": x,
            "z": z,
            "y": 1 + x + random.normal(size=n),
            "count": random.poisson(np.exp(0.5 + 0.3 * x)) + 0.0,
            "cost": random.gamma(2, np.exp(0.3 * x)),
            "won": (random.random(n) < 0.5) * 1.0,
            "shop": random.integers(0, 4, n),
        }
    )


def by_hand(rows, half_life=25, x=("x", "z")):
    """The estimates, their classical covariance, σ² and the df."""
    t, y = rows["t"].to_numpy(), rows["y"].to_numpy()
    design, w = (
        np.column_stack([t**0, *(rows[name] for name in x)]),
        0.5 ** ((t.max() - t) / half_life),
    )
    b = np.linalg.lstsq(design * w[:, None] ** 0.5, y * w**0.5, rcond=None)[0]
    inverse, second = np.linalg.inv(design.T * w @ design), design.T * w**2 @ design
    variance = w @ (y - design @ b) ** 2 / (w.sum() - np.trace(inverse @ second))
    return b, variance * inverse @ second @ inverse, variance, w.sum() ** 2 / (w @ w) - len(b)


def test_least_squares_follows_the_formulas():
    rows = series()
    b, covariance, variance, df = by_hand(rows)
    fit = rows.het.ols("y", ["x", "z"], weights=DECAY)
    assert_allclose(fit["estimate"], b, 1e-11)
    assert_allclose(fit["std_error"], np.diag(covariance) ** 0.5, 1e-11)
    assert_allclose(fit["df"], df, 1e-11)
    summary = fit.het.glance().row(0, named=True)
    assert_allclose([summary["sigma"] ** 2, summary["df_resid"]], [variance, df], 1e-11)
    assert summary["aic"] is None and summary["n_obs"] == 200

    new, v = pl.DataFrame({"x": [0.5], "z": [2.0]}), np.array([1, 0.5, 2])  # It needs no time.
    margin = stats.t.ppf(0.975, df) * np.sqrt(variance + v @ covariance @ v)
    assert_allclose(fit.het.predict(new, "prediction")["upper"], v @ b + margin, 1e-10)


@pytest.mark.parametrize(
    "verb, y, family",
    [
        ("poisson", "count", sm.families.Poisson()),
        ("logit", "won", sm.families.Binomial()),
        ("tweedie", "cost", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_a_glm_has_the_sandwich_of_its_weights(verb, y, family):
    rows = series()
    x, w = sm.add_constant(rows["x"].to_numpy()), 0.5 ** ((rows["t"].max() - rows["t"]) / 25)
    peer = sm.GLM(rows[y].to_numpy(), x, family, var_weights=(w := w.to_numpy())).fit(tol=1e-13)
    working = family.weights(peer.mu)
    inverse, second = np.linalg.inv(x.T * (w * working) @ x), x.T * (w**2 * working) @ x
    scale = peer.pearson_chi2 / (w.sum() - np.trace(inverse @ second)) if verb == "tweedie" else 1
    fit = getattr(rows.het, verb)(y, "x", weights=DECAY, cov="classical")
    assert_allclose(fit["estimate"], peer.params, 1e-6)
    assert_allclose(fit["std_error"] ** 2, scale * np.diag(inverse @ second @ inverse), 1e-6)


def test_prediction_intervals_hold_their_level():
    random, groups, n = np.random.default_rng(1), 4000, 91
    x, t = random.normal(size=groups * n), np.tile(np.arange(n), groups)
    rows = pl.DataFrame({"g": np.arange(groups).repeat(n), "t": t, "x": x})
    rows = rows.with_columns(y=x + random.normal(size=groups * n))
    fit = rows.filter(t < 90).het.ols("y", "x", by="g", weights=het.Decay("t", 7))
    found = fit.het.predict(rows.filter(t == 90), "prediction", level=0.99)
    assert 0.984 < found.select(pl.col("y").is_between("lower", "upper").mean()).item() < 0.996


@pytest.mark.parametrize(
    "time, half_life",
    [
        (pl.lit(date(2024, 1, 1)) + pl.duration(days="t"), "25d"),
        (pl.lit(date(2024, 1, 1)) + pl.duration(days="t"), timedelta(hours=600)),
        (pl.lit(datetime(2024, 1, 1)) + pl.duration(minutes="t"), "25m"),
        ((pl.col("t") + 17 * 10**17).cast(pl.Datetime("ns", "Asia/Tokyo")), "25ns"),
        (pl.col("t") + 2**60, 25),
        (pl.col("t") / 10, 2.5),
    ],
)
def test_any_clock_gives_the_same_fit(time, half_life):
    rows = series()
    fit = rows.with_columns(at=time).het.ols("y ~ x", weights=het.Decay("at", half_life))
    assert_frame_equal(fit, rows.het.ols("y ~ x", weights=DECAY), rel_tol=1e-9)


def test_awkward_times_get_statuses():
    rows = series(40).with_columns(pl.col("t") * 1.0)
    groups = {
        "null": rows.with_columns(pl.when(pl.int_range(40) < 39).then("t")),
        "infinite": rows.with_columns(pl.col("t").replace(rows["t"][0], -np.inf)),
        "one row left": rows.with_columns(pl.col("t").replace(rows["t"][-1], 1e9)),
    }
    every = pl.concat(each.with_columns(g=pl.lit(name)) for name, each in groups.items())
    fit = every.het.ols("y ~ x", by="g", weights=DECAY).filter(term="x")
    assert fit["status"].to_list() == ["non_finite", "ok", "too_few_rows"]
    assert_allclose(fit["estimate"][1], by_hand(rows[:39], x=["x"])[0][1])
    assert fit["n_obs"][1] == 39 and fit["std_error"][2] is None


@pytest.mark.parametrize(
    "call, error, text",
    [
        (lambda rows: het.Decay("t", 0), ValueError, "above 0"),
        (lambda rows: het.Decay("t", "1mo"), ValueError, "'30d'"),
        (lambda rows: rows.het.ols("y", weights=het.Decay("t", "3d")), TypeError, "a number"),
        (lambda rows: rows.het.bp("y ~ x", weights=DECAY), ValueError, "for noisy ones"),
        (lambda rows: rows.het.partial("y ~ x", weights=DECAY), ValueError, "het.combine"),
    ],
)
def test_a_bad_call_says_what_to_do(call, error, text):
    with pytest.raises(error, match=text):
        call(series())


@pytest.mark.parametrize("old", ["a", "z"], ids=["the base", "another level"])
@pytest.mark.parametrize("route", ["rows", "absorbed", "combined", "poisson", "window"])
def test_a_level_of_long_ago_is_right_or_forgotten(old, route):
    """One term is its dummy or, for the base, what the others leave."""
    statuses = []
    for age in (10, 30, 45, 60, 75, 110, 400):
        rows = pl.DataFrame({"t": np.r_[[-10 * age] * 4, -39:1], "k": [old] * 4 + ["b", "c"] * 20})
        rows = rows.with_columns(y=np.r_[9.0, 10, 10, 11, series(40)["count"]], all=1)
        model, decay = "y ~ k" + " | all" * (route == "absorbed"), het.Decay("t", 10)
        if route == "combined":
            fit = het.combine(rows.het.partial(model, by="t"), weights=decay)
        else:
            verb = rows.het.poisson if route == "poisson" else rows.het.ols
            fit = verb(model, weights=decay, by=het.Window("t") if route == "window" else None)
        found = fit.het.predict(rows[:6].with_columns(t=1), non_estimable="null")["fitted"]
        statuses.append(fit["status"][-1])
        assert found[0] is None if statuses[-1] == "collinear" else abs(found[0] - 10) < 1e-4
        assert found[4] == pytest.approx(by_hand(rows.filter(k="b"), 10, x=[])[0][0])
    assert statuses[0] == "ok" and statuses[-1] == "collinear"


def test_stability_leaves_the_decay_aside():
    rows = series()
    assert_frame_equal(
        rows.het.ols("y ~ x", weights=DECAY).het.stability("t"),
        rows.het.ols("y ~ x").het.stability("t"),
    )


def test_reports_name_the_decay_and_run_no_test_of_the_variance():
    fit = series().het.ols("y ~ x", weights=DECAY)
    text = str(fit.het.summary())
    assert "decay of t by half in 25" in text and "Koenker" not in text
    assert "decay of t" in str(het.compare(fit, het.restore(fit.het.store())))


def test_a_stored_fit_is_scored_with_no_time():
    rows = series()
    fit, new = rows.het.ols("y ~ x", weights=DECAY), rows.select("x")
    table, connection = (
        pl.read_parquet(ROOT / "tests/storage/format_3/decayed.parquet"),
        duckdb.connect(),
    )
    assert fit.het.store()["format_version"].item() == 3
    assert_frame_equal(het.restore(table).het.glance(), fit.het.glance())
    het.sql.install(connection)
    connection.register("model", table), connection.register("plan", new)
    scored = connection.sql(
        """FROM het_score('model', 'plan', ['x'], "interval" := 'prediction')"""
    )
    assert_frame_equal(scored.pl(), fit.het.predict(new, "prediction"), rel_tol=1e-9)


WINDOWS = [het.Window("t"), het.Window("t", 90), het.Window("t", rows=7), het.Window("t", 900)]


def spoiled(rows, how):
    i, x = pl.int_range(pl.len()), pl.col("x")
    return rows.with_columns(
        {
            "clean": x,
            "offset": x + 1.7e9,
            "trend": (pl.col("t") + x).alias("x"),
            "holes": pl.when(i % 7 > 1).then(x),
            "spike": pl.when(i == 300).then(1e12).otherwise(x).alias("x"),
            "infinite": pl.when(i == 300).then(np.inf).otherwise(x).alias("x"),
            "flat for a while": pl.when(i.is_between(200, 260)).then(1.0).otherwise(x).alias("x"),
            "gap": (pl.col("t") + 500 * (i > 300)).alias("t"),
        }[how]
    )


@pytest.mark.parametrize("window", WINDOWS, ids=het.Window.describe)
@pytest.mark.parametrize(
    "how", ["clean", "offset", "trend", "holes", "spike", "infinite", "flat for a while", "gap"]
)
def test_each_route_through_windows_gives_the_fit_of_their_rows(window, how):
    """HC2 needs the rows, the table comes from moments, and the expression from a recursion."""
    rows = spoiled(series(700), how).with_columns(g=pl.int_range(pl.len()) // 450)
    model = {"by": ["g", window], "weights": het.Decay("t", 9)}
    exact = rows.het.ols("y", ["x", "z"], **model, cov="HC2")
    for cov in ("classical", "HC1"):
        table = rows.het.ols("y", ["x", "z"], **model, cov=cov)
        assert_frame_equal(table[:, :4], exact[:, :4], rel_tol=1e-7)
        for end in rows["t"].gather([99, 305, 449]):
            own = rows.filter(pl.col("t") <= end, pl.col("t") > end - (window.period or 1e9))
            own = own.drop_nulls().tail(window.rows or 700)
            alone = own.het.ols("y", ["x", "z"], weights=model["weights"], cov=cov)
            assert_frame_equal(table.filter(t=end).drop("g", "t"), alone, rel_tol=1e-6)
    column = rows.select(pl.col("y").het.coefficients(["x", "z"], **model)).unnest("y")
    assert_allclose(column.to_numpy().ravel(), exact["estimate"].to_numpy(), 1e-7, 1e-10)


@pytest.mark.parametrize("period", [None, 150_000])
def test_a_long_series_does_not_overflow(period):
    rows = series(160_000)  # It spans 60,000 half-lives, and several chunks of the recursion.
    model = {"by": het.Window("t", period), "weights": het.Decay("t", 5)}
    column = rows.select(pl.col("y").het.coefficients(["x", "z"], **model)).unnest("y").to_numpy()
    table = rows.het.ols("y", ["x", "z"], **model)
    assert_allclose(column[9:].ravel(), table["estimate"][27:], 1e-7, 1e-9)
    b, covariance, _, df = by_hand(rows.tail(1000), 5)
    assert_allclose(
        table[-3:]["estimate", "std_error", "df"],
        np.c_[b, np.diag(covariance) ** 0.5, [df] * 3],
        1e-9,
    )


def test_the_decay_may_follow_another_time_than_the_window():
    rows = series(120).with_columns(age=pl.col("t").shuffle(1))
    model = {"by": het.Window("t", 150), "weights": het.Decay("age", 60)}
    table, exact = (rows.het.ols("y ~ x", **model, cov=cov) for cov in ("classical", "HC2"))
    assert_frame_equal(table[:, :3], exact[:, :3])
    column = rows.select(pl.col("y").het.coefficients("x", **model)).unnest("y")
    assert_allclose(column.to_numpy().ravel(), exact["estimate"].to_numpy(), 1e-9)
