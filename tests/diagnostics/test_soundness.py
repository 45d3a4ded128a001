"""`checks` and `stability` where R has no answer: by hand, and by the limiting distribution."""

from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest
from scipy import linalg, stats

import polars_het as het
from polars_het.common.suprema import sup_lm_quantile, sup_lm_tail
from tests.support import REFERENCE, assert_same

DATA = pl.read_csv(REFERENCE / "margins.csv")
t = pl.col("t")


def by_diffusion(c, k, trim, cells=3000):
    """The tail by finite volumes for the radius, whose density is that of χ."""
    edges = np.linspace(0, np.sqrt(c), cells + 1)
    mass, flow = np.diff(stats.chi.cdf(edges, k)), stats.chi.pdf(edges[1:], k) / (2 * edges[1])
    leaving = np.append(flow[:-1], 2 * flow[-1]) + np.append(0, flow[:-1])
    across = -flow[:-1] / np.sqrt(mass[1:] * mass[:-1])
    rates, modes = linalg.eigh_tridiagonal(leaving / mass, across, select="i", select_range=(0, 40))
    return 1 - (np.sqrt(mass) @ modes) ** 2 @ np.exp(-rates * 2 * np.log((1 - trim) / trim))


@pytest.mark.parametrize("trim", [0.02, 0.15, 0.45])
@pytest.mark.parametrize("k", [1, 2, 6, 20])
def test_the_tail_is_that_of_the_diffusion(k, trim):
    levels = [0.3, 0.95, 0.999]
    points = [sup_lm_quantile(level, np.array([k]), trim)[0] for level in levels]
    assert [by_diffusion(c, k, trim) for c in points] == pytest.approx(
        1 - np.array(levels), rel=2e-5
    )


def test_the_far_tail_is_delongs_approximation_and_falls_to_zero():
    c, k, time = np.array([200.0, 1000.0]), 3, 2 * np.log(0.85 / 0.15)
    expected = c * stats.chi2.pdf(c, k) * (time * (1 - k / c) + 4 / c)
    assert sup_lm_tail(c, np.array([k, k]), 0.15) == pytest.approx(expected, rel=1e-3, abs=0)
    every = sup_lm_tail(np.geomspace(1e-6, 1e5, 400), np.full(400, 40), 0.15)
    assert (np.diff(every) <= 1e-7).all() and every[[0, -1]] == pytest.approx([1, 0])


@pytest.mark.parametrize("lazy", [False, True])
def test_the_rows_of_one_time_stay_together(lazy):
    rows = DATA.with_columns(t // 10).sort("t")
    x = np.column_stack([np.ones(len(rows)), rows["price"]])
    scores = x * rows.het.ols("y ~ price").het.augment()["residual"].to_numpy()[:, None]
    ends = np.flatnonzero(np.diff(rows["t"])) + 1
    ends = ends[(ends >= 34) & (ends <= 195)]
    sums, share = scores.cumsum(axis=0)[ends - 1], ends / len(rows)
    path = (
        np.einsum("ij,ij->i", sums @ np.linalg.inv(scores.T @ scores), sums) / share / (1 - share)
    )
    shuffled = rows.sample(fraction=1, shuffle=True, seed=0)
    found = (
        (shuffled.lazy() if lazy else shuffled)
        .het.ols("y ~ price")
        .het.stability("t")
        .lazy()
        .collect()
    )
    assert found["statistic", "break_at"].row(0) == (
        pytest.approx(path.max()),
        rows["t"][int(ends[path.argmax()]) - 1],
    )


@pytest.mark.parametrize(
    "time",
    [
        t.cast(pl.Date),
        (pl.lit(datetime(2024, 1, 1, tzinfo=UTC)) + pl.duration(hours=t)).dt.convert_time_zone(
            "Asia/Tokyo"
        ),
        t.cast(pl.UInt64) + 2**63,
        t.cast(pl.Decimal(10, 2)),
        t / 7 - 9,
        t.cast(pl.String).cast(pl.Enum(map(str, range(300)))),
    ],
    ids=range(6),
)
def test_the_break_has_its_times_dtype(time):
    rows = DATA.with_columns(at=time)
    found, expected = (rows.het.ols("y ~ price").het.stability(each) for each in ("at", "t"))
    assert found["break_at"].equals(
        rows.filter(t=expected["break_at"].item())["at"], check_dtypes=True
    )
    assert found["statistic"].item() == pytest.approx(expected["statistic"].item())


def test_a_time_that_has_no_order_or_no_middle_is_not_tested():
    fit = DATA.with_columns(one=1).het.ols("y ~ price")
    with pytest.raises(TypeError, match="parse it"):
        fit.het.stability("region")
    with pytest.raises(ValueError, match="trim"):
        fit.het.stability("t", trim=0.5)
    assert fit.het.stability("one").row(0) == (None, None, None, 230, "no_variation")


def test_a_term_is_tested_whatever_the_intercept_does():
    random, n = np.random.default_rng(0), 200
    rows = pl.DataFrame({"g": np.repeat(range(200), n), "t": np.tile(range(n), 200)})
    rows = rows.with_columns(x=5 + random.normal(size=len(rows)), e=random.normal(size=len(rows)))
    late, x = t >= 120, pl.col("x")

    def found(change, **options):
        return rows.het.ols(x + change + pl.col("e"), "x", by="g").het.stability("t", **options)

    assert (found(late, terms="x")["p_value"] < 0.05).mean() < 0.08
    assert (found(late)["p_value"] < 0.05).mean() > 0.99
    slopes = found(late * (x - 5), terms="x")
    assert (slopes["p_value"] < 0.05).mean() > 0.99 and abs(slopes["break_at"].median() - 119) <= 2


def test_a_row_that_is_fitted_exactly_is_left_out_with_its_term():
    rows = DATA.with_columns(lone=t == 5)
    fit, without = rows.het.ols("y ~ price + lone"), rows.filter(t != 5).het.ols("y ~ price")
    found = fit.het.checks()
    assert found["max_leverage", "status"].row(0) == (1, "leverage_one")
    assert_same(found, without.het.checks()["max_studentized", "loo_rmse"])
    assert fit.het.stability("t")["status"].item() == "leverage_one"


@pytest.mark.parametrize(
    "right", ["1", "promo", "region", "region * promo", "0 + region", "promo | g"]
)
@pytest.mark.parametrize("verb", ["ols", "poisson"])
def test_reset_is_null_where_the_model_spans_its_powers(verb, right):
    found = getattr(DATA.with_columns(g=1).het, verb)(f"y ~ {right}").het.checks()
    assert found["reset_p_value", "status"].row(0) == (None, "ok")


def test_no_check_depends_on_an_origin():
    moved = DATA.with_columns((pl.col("y", "price") * 100).round().cast(pl.Int64) + 10**15)
    expected = (
        DATA.het.robust_se("y ~ price + z").het.checks().with_columns(pl.col("loo_rmse") * 100)
    )
    assert_same(moved.het.robust_se("y ~ price + z").het.checks(), expected, 1e-7)


def test_a_summary_says_what_the_checks_find():
    rows = DATA.with_columns(again=pl.col("z") + t / 1e4, g=t % 2)
    rows = rows.with_columns(pl.col("y") + 500 * (t == 2))
    text = str(rows.het.ols("y ~ price + z + again", by="g").het.summary(max_groups=1))
    assert "Check: some terms are nearly collinear" in text and "studentised residual" in text
    assert "2 with max_vif above 10" in text
    restored = het.restore(rows.het.ols("y ~ price + z + again").het.store())
    assert "Check" not in str(restored.het.summary())


def series(groups, n):
    random = np.random.default_rng(0)
    x, e = random.normal(size=(2, groups * n))
    return pl.DataFrame(
        {"g": np.repeat(range(groups), n), "t": np.tile(range(n), groups), "x": x, "e": e}
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_a_change_beside_a_trending_regressor_warns_and_the_cure_holds(lazy):
    rows = (
        series(50, 200)
        .with_columns(pl.col("x") + t / 50)
        .with_columns(y=pl.col("e") - pl.col("x") + 2 * (t >= 50))
    )
    rows = rows.lazy() if lazy else rows
    with pytest.warns(
        het.HetWarning, match="in (49|50) of 50 groups, a tested regressor has a trend"
    ):
        rows.het.ols("y ~ x", by="g").het.stability("t", terms="x").lazy().collect()
    cured = rows.het.ols("y ~ x + t", by="g").het.stability("t", terms="x").lazy().collect()
    assert (cured["p_value"] < 0.05).mean() < 0.1


def test_a_covariance_that_hides_any_change_warns():
    rows = series(1, 360).with_columns(t // 10).with_columns(y=pl.col("e") + 100 * (t >= 18))
    with pytest.warns(het.HetWarning, match="too few clusters or periods"):
        found = rows.het.ols("y ~ x", cov=het.DriscollKraay("t")).het.stability("t")
    assert found["p_value"].item() > 0.05


@pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
def test_a_quantile_is_tested_alike_from_either_side():
    upper, lower = (
        series(5, 100).het.quantile(f"{y} ~ x", by="g", q=q).het.stability("t")
        for y, q in [("e", 0.7), ("I(-e)", 0.3)]
    )
    assert_same(upper, lower)


@pytest.mark.parametrize("variance", ["exp", "mean"])
def test_a_perfect_fit_has_no_estimated_weights_and_so_no_leverage(variance):
    rows = pl.DataFrame({"x": [1.0, 2, 3, 5, 8]}).with_columns(y=20 + 2 * pl.col("x"))
    found = rows.het.fgls("y ~ x", variance=variance).het.checks()
    assert found.select("max_leverage", "status").row(0) == (None, "perfect_fit")
    plain = rows.het.ols("y ~ x").het
    assert plain.checks()["max_leverage"][0] == pytest.approx(plain.augment()["leverage"].max())
