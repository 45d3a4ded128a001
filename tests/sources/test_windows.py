"""Each window equals the fit on its rows alone."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from statsmodels.regression.rolling import RollingOLS

import polars_het as het
from polars_het.sources.windows.solver import WindowSolver

X = ["a", "b"]


def series(n=330, seed=0):
    """Two shuffled series with gaps, ties and nulls."""
    rng = np.random.default_rng(seed)
    a, b, e = rng.normal(size=(3, n))
    t = np.cumsum(rng.integers(0, 3, n))
    y = np.where(rng.random(n) < 0.03, np.nan, 1 + a - b + np.exp(a / 3) * e)
    columns = {"g": rng.choice(["p", "q"], n, p=[0.8, 0.2]), "t": t, "a": a, "b": b, "y": y}
    rows = pl.DataFrame(columns | {"w": rng.uniform(1, 2, n), "k": rng.choice(["u", "v", "x"], n)})
    return rows.with_row_index("i").sample(fraction=1, shuffle=True, seed=seed)


ROWS = series()


def spelled_out(rows, start):
    """Each window's rows, with its end in `end`. `start` is an expression of that."""
    ends = rows.select("g", end="t").unique()
    both = rows.join(ends, on="g", maintain_order="left")
    return both.filter(pl.col("t") <= pl.col("end"), pl.col("t") > start)


def agree(call, rows, window, start, tolerance=1e-9):
    expected = call(spelled_out(rows, start).het, ["g", "end"]).rename({"end": "t"})
    assert_frame_equal(call(rows.het, ["g", window]), expected, rel_tol=tolerance, abs_tol=1e-11)


CALLS = {
    "ols": lambda h, by: h.ols("y", X, by=by),
    "no constant": lambda h, by: h.ols("y", X, by=by, intercept=False, cov="HC0"),
    "weighted": lambda h, by: h.ols("y ~ a * b", by=by, weights="w", cov="HC1"),
    "glance": lambda h, by: h.ols("y", X, by=by, weights="w").het.glance(),
    "HC3": lambda h, by: h.robust_se("y", X, by=by),
    "bp": lambda h, by: h.bp("y", X, by=by),
    "bp on z": lambda h, by: h.bp("y", X, by=by, z=["w", het.fitted()]),
    "white": lambda h, by: h.white("y", X, by=by),
    "dummies": lambda h, by: h.ols("y", ["a", "k"], by=by).het.wald("k"),
    "fgls": lambda h, by: h.fgls("y", X, by=by),
    "absorbed": lambda h, by: h.ols("y", X, by=by, absorb="k", cov="HC1"),
    "input order": lambda h, by: h.durbin_watson("y", X, by=by),
    "newey-west": lambda h, by: h.ols("y", X, by=by, cov=het.NeweyWest("i")),
    "chow": lambda h, by: h.chow("y", "a", by=by, across="k", cov="classical"),
    "diagnose": lambda h, by: h.diagnose("y", X, by=by),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_verb_gives_the_table_of_the_windows_rows(name):
    agree(CALLS[name], ROWS, het.Window("t", period=120), pl.col("end") - 120, 1e-8)


def test_expanding_and_lazy_windows():
    agree(CALLS["weighted"], ROWS, het.Window("t"), -1)
    by = ["g", het.Window("t", 120)]
    lazy, fit = ROWS.lazy().het.ols("y", X, by=by), ROWS.het.ols("y", X, by=by)
    assert_frame_equal(lazy.collect(), fit)
    assert_frame_equal(lazy.het.collect().het.bp(), fit.het.bp())
    late = pl.col("t") > 200
    assert_frame_equal(lazy.filter(late).collect(), fit.filter(late))
    assert_frame_equal(fit.het.filter(late), fit.filter(late))


@pytest.mark.parametrize("column", ["a", "y"])
@pytest.mark.parametrize("trouble", [1e12, 1e4, np.inf, "constant"])
def test_a_row_leaves_no_trace_once_it_is_out(trouble, column):
    hit = pl.col("i").is_between(90, 200) if trouble == "constant" else pl.col("i") == 100
    value = pl.when(hit).then(2.0 if trouble == "constant" else trouble).otherwise(column)
    rows = ROWS.with_columns(value.alias(column), g=pl.lit("p"))
    for cov in ("classical", "HC0"):
        fit = lambda h, by, cov=cov: h.ols("y", X, by=by, cov=cov)  # noqa: E731
        agree(fit, rows, het.Window("t", 80), pl.col("end") - 80, 1e-8)


def test_a_timestamp_regressor_keeps_its_digits_and_long_windows_read_few_rows(monkeypatch):
    rng, n = np.random.default_rng(1), 60_000
    t = 1_700_000_000 + np.arange(n)
    rows = pl.DataFrame({"t": t, "y": 1e-3 * (t - t[0]) + rng.normal(size=n)})
    read, plain = [], WindowSolver.from_rows

    def counting(self, spans, **options):
        read.append((spans.high - spans.low).sum())
        return plain(self, spans, **options)

    monkeypatch.setattr(WindowSolver, "from_rows", counting)
    fit = rows.het.ols("y", "t", by=het.Window("t", rows=20_000), cov="HC1")
    assert sum(read) < n
    assert_frame_equal(
        fit.tail(2).drop("t"), rows.tail(20_000).het.ols("y", "t", cov="HC1"), rel_tol=1e-9
    )


@pytest.mark.parametrize("cov", ["nonrobust", "HC0"])
def test_windows_of_rows_agree_with_statsmodels(cov):
    rows = ROWS.filter(pl.col("y").is_not_nan()).sort("i")
    peer = RollingOLS(rows["y"].to_numpy(), sm.add_constant(rows[X].to_numpy()), 100).fit(
        cov_type=cov
    )
    window = het.Window("i", rows=100, min_rows=100)
    fit = rows.het.ols("y", X, by=window, cov=cov.replace("nonrobust", "classical"))
    assert_allclose(fit["estimate"].to_numpy(), peer.params.ravel(), rtol=1e-9)
    assert_allclose(fit["std_error"].to_numpy(), peer.bse.ravel(), rtol=1e-9)
    assert fit["status"].to_list() == ["too_few_rows"] * 297 + ["ok"] * (fit.height - 297)


def test_windows_of_rows_count_usable_rows_and_refuse_ties():
    rows = pl.DataFrame({"t": [1, 2, 3, 4, 4, 5, 6, 7, None], "y": [1, None, 4, 2, 7, 3, 8, 5, 1]})
    fit = rows.het.ols("y", by=het.Window("t", rows=2))
    assert fit["n_obs"].to_list() == [1, 1, 2, 2, 2, 2, 2]
    assert fit["status"].to_list()[2:] == ["ok", "duplicate_time", "duplicate_time", "ok", "ok"]
    assert fit["estimate"].to_list()[2:] == [2.5, None, None, 5.5, 6.5]


@pytest.mark.parametrize("period", ["2d", "36h", "1mo"])
def test_periods_are_those_of_polars_across_daylight_saving(period):
    start = pl.lit(datetime(2024, 2, 20, 1)).dt.replace_time_zone("UTC")
    time = (start + pl.duration(hours=7 * pl.col("i"))).dt.convert_time_zone("Europe/Berlin")
    rows = ROWS.with_columns(t=time, y="a", g=0)
    agree(
        lambda h, by: h.ols("y", "b", by=by),
        rows,
        het.Window("t", period),
        pl.col("end").dt.offset_by(f"-{period}"),
    )
    if period != "1mo":
        counts = rows.sort("t").rolling("t", period=period).agg(pl.len())["len"]
        assert rows.het.ols("y", by=het.Window("t", period))["n_obs"].to_list() == counts.to_list()


def test_a_grid_covers_the_rows_and_keeps_empty_windows():
    days = [date(2024, 1, 1), date(2024, 1, 20), date(2024, 1, 25), date(2024, 3, 9)]
    rows = pl.DataFrame({"day": days, "x": [0.5, 1.0, 1.2, 3.1], "y": [1.0, 2, 4, 8]})
    fit = rows.het.ols("y", by=het.Window("day", "1mo", every="1mo"))
    assert fit["day"].to_list() == [date(2024, month, 1) for month in (1, 2, 3, 4)]
    assert fit["estimate"].to_list() == [1, 3, None, 8]
    weekly = rows.het.ols("y", by=het.Window("day", every=timedelta(days=7)))
    assert set(weekly["day"].dt.weekday()) == {1}
    assert rows.het.ols("y", by=het.Window("x", 1, every=0.5))["n_obs"].to_list() == [
        1,
        2,
        2,
        1,
        0,
        0,
        1,
    ]
    assert rows.clear().het.ols("y", by=het.Window("day", every="1d")).is_empty()


@pytest.mark.parametrize("cov", ["HC1", "HC3"])
def test_predictions_use_only_windows_that_ended_before(cov):
    fit = ROWS.het.ols("y", X, by=["g", het.Window("t", 120)], cov=cov)
    new = pl.DataFrame({"g": ["p", "p", "q", "p", "z", "p"], "t": [-1, 200, 250, 9999, 200, None]})
    new = new.with_columns(a=1.0, b=0.5)
    found = fit.het.predict(new, "prediction")
    assert found["fitted"].is_null().to_list() == [True, False, False, False, True, True]
    for i in (1, 2, 3):
        earlier = ROWS.filter(pl.col("t") < new["t"][i], g=new["g"][i])
        alone = earlier.filter(pl.col("t") > pl.col("t").max() - 120).het.ols("y", X, cov=cov)
        assert_frame_equal(found[i], alone.het.predict(new[i], "prediction"), rel_tol=1e-9)
    assert_frame_equal(het.restore(fit.het.store()).het.predict(new, "prediction"), found)
    assert_frame_equal(fit.het.predict(new.lazy(), "prediction").collect(), found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.ols("y", X, by=[het.Window("t"), "g"]), "last entry"),
        (lambda h: h.ols("y", X, by=het.Window("t", "3d")), "must be a number"),
        (lambda h: h.ols("y", X, by=het.Window("k", 3)), "time must be"),
        (lambda h: het.Window("t", 3, rows=3), "not both"),
        (lambda h: het.Window("t", "-3d"), "above 0"),
        (lambda h: h.ols("y", X, by=het.Window("a", every=1e-12)), "every="),
        (lambda h: h.ols("y", X, by=het.Window("t")).het.augment(), "predict"),
        (lambda h: h.partial("y", X, by=het.Window("t")), "share rows"),
    ],
)
def test_a_bad_window_raises(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(ROWS.het)


@pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
@pytest.mark.parametrize("cov", ["classical", "HC1"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "model", ["y ~ x + late + k", "y ~ 0 + k + x", "y ~ k * x", "y ~ x + C(k, Treatment('c'))"]
)
def test_levels_that_come_and_go_need_few_windows_rows(model, weights, cov, monkeypatch):
    random, t = np.random.default_rng(0), np.arange(900)
    kinds = np.where(t < 300, random.choice(["b", "c"], 900), random.choice(["a", "b", "c"], 900))
    rows = pl.DataFrame(
        {
            "t": t,
            "y": np.where(t % 97 == 0, np.nan, random.normal(size=900)),
            "x": 1e4 + random.normal(size=900),
            "late": (t > 500) * random.normal(size=900),
            "w": random.uniform(0.5, 2, 900),
            "k": kinds,
        }
    )
    fitted, from_rows = [], WindowSolver.from_rows

    def counted(job, spans, **options):
        fitted.append(len(spans))
        return from_rows(job, spans, **options)

    monkeypatch.setattr(WindowSolver, "from_rows", counted)
    options = {"by": het.Window("t"), "weights": weights, "cov": cov}
    sliding = rows.het.ols(model, **options)
    assert sum(fitted) < 150
    monkeypatch.setattr(WindowSolver, "sliding", None)
    assert_frame_equal(sliding, rows.het.ols(model, **options), rel_tol=1e-7, abs_tol=1e-9)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", [None, "w", "wild"])
@pytest.mark.parametrize("window", [{"period": 60}, {"rows": 45, "min_rows": 30}, {}], ids=str)
def test_rolling_coefficients_are_those_of_each_windows_rows(
    window, weights, intercept, monkeypatch
):
    random, i = np.random.default_rng(1), np.arange(900)
    rows = pl.DataFrame(
        {
            "g": i % 2,
            "t": np.where(i == 7, np.nan, i // 2 + (i == 600)),
            "y": np.where(i % 97 == 0, np.nan, random.normal(size=900) + 1e8 * (i == 450)),
            "a": 1.7e9 * intercept + i + random.normal(size=900),
            "b": (i > 300) * random.normal(size=900) * np.where(i == 700, 1e7, 1),
            "w": random.uniform(0.5, 2, 900),
            "wild": 10 ** (12.0 * (i % 150 == 3)),
        }
    ).sample(fraction=1, shuffle=True, seed=0)
    model = {"by": ["g", het.Window("t", **window)], "weights": weights, "intercept": intercept}
    found = rows.select("g", "t", pl.col("y").het.coefficients(["a", "b"], **model)).unnest("y")
    monkeypatch.setattr(WindowSolver, "sliding", None)
    table = rows.het.ols("y", ["a", "b"], **model).pivot(
        "term", index=["g", "t"], values="estimate"
    )
    expected = rows["g", "t"].join(table, on=["g", "t"], how="left", maintain_order="left")
    assert_frame_equal(found, expected, rel_tol=1e-6, abs_tol=1e-10)


def test_a_long_job_over_windows_shows_its_progress(capsys):
    rows = pl.DataFrame({"t": range(50), "y": np.sin(np.arange(50))})
    rows.het.robust_se("y", "t", by=het.Window("t", 20), progress=True)
    assert "50/50" in capsys.readouterr().err
    rows.het.poisson(pl.col("y") + 1, "t", by=het.Window("t", 20), progress=True)
    assert "50/50" in (shown := capsys.readouterr().err) and "converged" not in shown


@pytest.mark.parametrize("offset", [2e3, 1e6])
@pytest.mark.parametrize("model", ["y ~ x * z", "y ~ x * k"])
def test_whites_test_of_an_interaction_does_not_depend_on_an_offset(model, offset):
    x, z, y, k = np.round(np.random.default_rng(0).normal(size=(4, 120)) * 256) / 256
    rows = pl.DataFrame({"t": range(120), "x": x, "z": z, "y": y, "k": np.where(k > 0, "a", "b")})
    moved = rows.with_columns(pl.col("x") + offset)
    for by in (None, het.Window("t", 45, min_rows=45)):
        assert_frame_equal(moved.het.white(model, by=by), rows.het.white(model, by=by))
