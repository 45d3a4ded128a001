"""Seeded Monte Carlo runs, each replication a group: the methods do what they are for."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_het as het

x, error = pl.col("x"), pl.col("error")
MODEL = {"y": "y", "x": "x", "by": "replication"}


def simulate(y, *, n, replications=2000, errors="normal", regressor="uniform"):
    """`y` is an expression in `x`, `t` and `error`, which has variance 1."""
    rng = np.random.default_rng(1)
    size = n * replications
    draws = {
        "normal": lambda: rng.normal(size=size),
        "laplace": lambda: rng.laplace(scale=0.5**0.5, size=size),
        "uniform": lambda: rng.uniform(size=size),
        "lognormal": lambda: rng.lognormal(size=size),
    }
    replication, t = np.divmod(np.arange(size), n)
    columns = {
        "replication": replication,
        "t": t,
        "x": draws[regressor](),
        "error": draws[errors](),
    }
    return pl.DataFrame(columns).with_columns(y=y)


def rejections(table):
    assert set(table["status"]) == {"ok"}
    return table["p_value"] < 0.05


def slopes(table):
    return table.filter(term="x")


def coverage(table, truth=1):
    return slopes(table).select(pl.lit(truth).is_between("conf_low", "conf_high")).to_series()


def assert_rate(events, rate):
    """Within 3.5 binomial standard errors."""
    margin = 3.5 * np.sqrt(rate * (1 - rate) / len(events))
    assert abs(events.mean() - rate) < margin, f"{events.mean()} is not {rate} ± {margin:.3f}"


def test_under_laplace_errors_only_the_studentized_test_holds_its_size():
    fit = simulate(1 + x + error, n=600, errors="laplace").het.ols(**MODEL)
    inflation = (6 - 1) / 2  # (kurtosis - 1) / 2
    assert_rate(rejections(fit.het.bp()), 0.05)
    plain = stats.chi2.sf(stats.chi2.isf(0.05, 1) / inflation, 1)
    assert_rate(rejections(fit.het.bp(studentize=False)), plain)


@pytest.mark.parametrize(("errors", "kurtosis"), [("normal", 3), ("laplace", 6)])
def test_koenkers_power_follows_the_noncentral_chi_squared(errors, kurtosis):
    n, gamma = 1500, 6
    sigma = 1 + (x - 0.5) * gamma / n**0.5
    data = simulate(1 + x + sigma * error, n=n, replications=1000, errors=errors)
    noncentrality = 4 * gamma**2 * (1 / 12) / (kurtosis - 1)
    power = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, noncentrality)
    assert_rate(rejections(data.het.bp(**MODEL)), power)


TESTS = [
    ("bp", {}),
    ("bp", {"form": "f"}),
    ("bp", {"studentize": False}),
    ("white", {}),
    ("goldfeld_quandt", {"order_by": "x"}),
    ("goldfeld_quandt", {"order_by": "x", "alternative": "two-sided"}),
    ("brown_forsythe", {}),
]


@pytest.mark.parametrize(("verb", "options"), TESTS, ids=str)
def test_a_variance_test_holds_its_size_and_has_power(verb, options):
    def rejected(sigma):
        data = simulate(1 + 3 * x + sigma * error, n=150)
        return rejections(getattr(data.het, verb)(**MODEL, **options))

    assert_rate(rejected(1), 0.05)
    assert rejected(1 + 3 * x).mean() > 0.95


def test_white_sees_a_symmetric_variance_that_koenker_misses():
    z = 2 * x - 1
    fit = simulate(1 + x + (1 + z**2) * error, n=300, replications=500).het.ols(**MODEL)
    assert rejections(fit.het.white()).mean() > 0.95
    assert rejections(fit.het.bp()).mean() < 0.2


def moving_average(column):
    return pl.sum_horizontal(column.shift(lag).over("replication") for lag in range(3))


def test_durbin_watson_holds_its_size_and_has_power():
    def rejected(noise):
        return rejections(simulate(1 + x + noise, n=200).het.durbin_watson(**MODEL, time="t"))

    assert_rate(rejected(error), 0.05)
    assert rejected(moving_average(error)).mean() > 0.95


def test_a_robust_wald_test_holds_its_size_and_has_power():
    data = simulate(1 + x + 4 * (x - 0.5).abs() * error, n=200)
    fit = data.het.robust_se(**MODEL)
    ratio = pl.col("x") / pl.col("Intercept")
    assert_rate(rejections(fit.het.wald(pl.col("x") == 1, pl.col("Intercept") == 1)), 0.05)
    assert rejections(fit.het.wald(pl.col("x") == 1, cov="classical")).mean() > 0.1
    assert rejections(fit.het.wald(ratio == -0.5)).mean() > 0.95


def test_hc3_intervals_cover_better_than_hc0s_at_25_rows():
    def covered(regressor, cov):
        data = simulate(1 + x + x.sqrt() * error, n=25, regressor=regressor)
        return coverage(data.het.robust_se(**MODEL, cov=cov))

    assert_rate(covered("uniform", "HC3"), 0.95)
    assert covered("uniform", "HC0").mean() < 0.935
    # With a skewed regressor every covariance covers too seldom, and HC0 misses by far the most.
    shortfall = {cov: 0.95 - covered("lognormal", cov).mean() for cov in ["HC0", "HC3"]}
    assert abs(shortfall["HC3"]) < shortfall["HC0"] / 2


def test_clustered_intervals_cover_when_errors_are_shared():
    def shared(column):
        return column.first().over("replication", pl.col("t") // 5)

    data = simulate(pl.lit(0), n=300, replications=1000).with_columns(
        shared(x), firm=pl.col("t") // 5
    )
    fit = data.with_columns(y=1 + x + error + shared(error)).het.ols(**MODEL)
    assert_rate(coverage(fit.het.robust_se(cov=het.Cluster("firm"))), 0.95)
    assert coverage(fit.het.robust_se()).mean() < 0.85


def test_newey_west_intervals_cover_when_errors_are_serially_correlated():
    data = simulate(pl.lit(0), n=600, replications=1000, regressor="normal")
    data = data.with_columns(x=moving_average(x)).with_columns(y=1 + x + moving_average(error))
    fit = data.het.ols(**MODEL)
    assert_rate(coverage(fit.het.robust_se(cov=het.NeweyWest("t", lags=15))), 0.95)
    assert coverage(fit.het.robust_se()).mean() < 0.87


@pytest.mark.parametrize("method", ["two_step", "iterated", "ml"])
@pytest.mark.parametrize(
    ("variance", "sigma"),
    [
        ("exp", (3 * x).exp()),
        ("linear", (1 + 12 * x).sqrt()),
        ("sd", 1 + 6 * x),
        ("mean", (0.2 + x) / 10),
    ],
    ids=["exp", "linear", "sd", "mean"],
)
def test_feasible_gls_beats_ols_when_its_model_is_right(variance, sigma, method):
    data = simulate(0.2 + x + sigma * error, n=400, replications=500)
    feasible = slopes(data.het.fgls(**MODEL, variance=variance, method=method))
    # A straight line through e² can dip below zero, and that is reported, not clipped.
    # Iterating on ln e² can cycle, where a residual is near zero; the last iterate still counts.
    cycled = ["not_converged"] if (variance, method) == ("exp", "iterated") else []
    usable = feasible["status"].is_in(["ok", *cycled])
    assert usable.mean() > (0.8 if variance == "linear" else 0.97)

    def squared_error(table):
        return ((slopes(table).filter(usable)["estimate"] - 1) ** 2).mean()

    best = squared_error(data.het.wls(**MODEL, weights=sigma**-2))
    ols = squared_error(data.het.ols(**MODEL))
    assert squared_error(feasible) - best < (ols - best) / 2
    assert_rate(coverage(feasible.filter(usable)), 0.95)


def test_boxcox_intervals_cover_the_true_power():
    table = simulate((3 + 4 * x + error / 2) ** 2, n=100, replications=1000).het.boxcox(**MODEL)
    assert_rate((table["conf_low"] <= 0.5) & (table["conf_high"] >= 0.5), 0.95)
    assert (table["ladder_power"] == 0.5).mean() > 0.9


@pytest.mark.parametrize(
    ("advice", "y"),
    [
        ("transform", (1 + 2 * x + error / 3).exp()),
        ("wls", x + (2 * x).exp() * error),
        ("robust_se", x + error),
        ("robust_se", x + pl.when(x > 0.85).then(6).otherwise(1) * error),
    ],
    ids=["multiplicative error", "exponential variance", "constant variance", "a jump"],
)
def test_diagnose_gives_the_advice_that_the_data_was_made_for(advice, y):
    table = simulate(y, n=600, replications=200).het.diagnose(**MODEL)
    assert (table["advice"] == advice).mean() > 0.8


def test_diagnose_raises_no_alarms_by_chance_across_many_sound_groups():
    table = simulate(10 + x + error, n=50).het.diagnose(**MODEL)
    assert_rate(table["koenker_p_value"] < 0.05, 0.05)
    assert set(table["advice"]) == {"robust_se"}
