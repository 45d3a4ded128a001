"""Every verb on seeded, dirty groups gives the table that Polars gives."""

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.support import EXACT, ITERATED, assert_same, assert_status, without
from tests.support.engines import frames, sql
from tests.support.engines.chain import Chain


def dirty(seed, groups=60):
    """Groups of 1 to 80 rows with holes, ties, offsets, and here and there a fatal value."""
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), random.choice([1, 3, 4, 9, 25, 40, 80], groups))
    n = len(g)
    a, z = random.normal(size=n), random.uniform(1, 3, n)
    b = np.where(g % 11 == 3, 2 * a, random.integers(0, 5, n))
    y = 30 + a + b + z * random.normal(size=n) * (g % 13 != 5)
    columns = {
        "y": y,
        "a": a + 2000 * (g % 3),
        "b": b,
        "z": z,
        "w": random.uniform(0.5, 2, n) * (random.uniform(size=n) > 0.02),
        "firm": random.integers(0, 7, n).astype(float),
        "t": random.permutation(n).astype(float),
    }
    for values in columns.values():
        values[random.uniform(size=n) < 0.01] = np.nan
    for name, value in [("y", np.inf), ("a", -np.inf), ("w", -1), ("y", -2)]:
        columns[name][random.integers(n)] = value
    frame = pl.DataFrame(columns).with_columns(
        pl.col("y", "firm").fill_nan(None),
        pl.Series("region", np.array(["north", "South", None], dtype=object)[g % 3].tolist()),
        pl.Series("store", g // 3),
    )
    return frame.sample(fraction=1, shuffle=True, seed=seed)


DATA = dirty(seed=4)
MODEL = {"y": "y", "x": ["a", "b"], "by": ["region", "store"], "weights": "w"}

FITS = {
    "wls": lambda data: data.wls(**MODEL),
    "origin": lambda data: data.ols(**MODEL | {"x": ["b", "z"]}, intercept=False),
    "ar1": lambda data: data.gls(**MODEL, omega=het.AR1("t")),
    "random": lambda data: data.gls(**MODEL, omega=het.RandomEffects("firm")),
    "exp": lambda data: data.fgls(**MODEL, z=["z", het.fitted()]),
    "linear": lambda data: data.fgls(**MODEL, z="z", variance="linear"),
    "mean": lambda data: data.fgls(**MODEL, variance="mean"),
}
STEPS = {
    "HC4": lambda fit: fit.robust_se(cov="HC4"),
    "cluster": lambda fit: fit.robust_se(cov=het.Cluster("firm", "b"), level=0.8),
    "newey_west": lambda fit: fit.robust_se(cov=het.NeweyWest("t", lags=3, step=40)),
    "driscoll_kraay": lambda fit: fit.vcov(cov=het.DriscollKraay("firm")),
    "bp": lambda fit: fit.bp(form="f"),
    "white": lambda fit: fit.white(),
    "goldfeld_quandt": lambda fit: fit.goldfeld_quandt(order_by="b", alternative="two-sided"),
    "brown_forsythe": lambda fit: fit.brown_forsythe(split_by="z"),
    "durbin_watson": lambda fit: fit.durbin_watson(),
    "glance": lambda fit: fit.glance(cov="HC2"),
    "moments": lambda fit: fit.moments(),
    "wald": lambda fit: fit.wald(pl.col("b") - 1, cov="HC1"),
    "variance_model": lambda fit: fit.variance_model(),
    "augment": lambda fit: fit.augment(),
    "predict": lambda fit: fit.predict(DATA.reverse(), interval="prediction"),
    "diagnose": lambda fit: fit.diagnose(alpha=0.4),
}
# Every step on least squares, and on each other fit a third of them.
PAIRS = [
    (fit, step)
    for i, fit in enumerate(FITS)
    for j, step in enumerate(STEPS)
    if fit == "wls" or (i + j) % 3 == 0
]


def both(build, data=DATA):
    got, expected = (build(Chain(run, data)).collect() for run in (sql.run, frames.eager))
    assert got.schema == expected.schema
    if "residual" in got.columns:  # Those of an exact fit are rounding noise, with no digits.
        got, expected = (t.with_columns(pl.col("residual") + pl.col("y")) for t in (got, expected))
    inputs = [name for name in data.columns if name in expected.columns and name not in MODEL["by"]]
    return without(got, *inputs), without(expected, *inputs)


@pytest.mark.parametrize(("fit", "step"), PAIRS)
def test_a_step_on_a_fit(fit, step):
    assert_same(*both(lambda data: STEPS[step](FITS[fit](data))), EXACT)


@pytest.mark.parametrize("method", ["iterated", "ml"])
@pytest.mark.parametrize("variance", ["exp", "sd", "mean"])
def test_iterations(variance, method):
    options = {"variance": variance, "method": method} | ({} if variance == "mean" else {"z": "z"})
    # In a handful of rows the iteration can wander, and rounding then decides where it ends.
    data = DATA.filter(pl.len().over(MODEL["by"]).is_between(4, 25).not_())
    got, expected = both(lambda on: on.fgls(**MODEL, **options, cov="HC0"), data)
    assert_same(got, expected.select("status"))
    settled = pl.col("status") != "not_converged"
    assert_same(got.filter(settled), expected.filter(settled), ITERATED)


@pytest.mark.parametrize("fit", ["wls", "origin"])
def test_boxcox(fit):
    data = DATA.filter(pl.len().over(MODEL["by"]).is_between(4, 9).not_())
    assert_same(*both(lambda on: FITS[fit](on).boxcox(), data), ITERATED)


@pytest.mark.parametrize("regressors", [11, 12, 20, 26])
def test_wide_models(regressors):
    # Either side of each width at which the macros change from written-out sums to lists.
    random = np.random.default_rng(regressors)
    x = random.normal(size=(regressors, 300))
    columns = {f"x{i}": column + 1e6 * (i == 3) for i, column in enumerate(x)}
    y = x.sum(axis=0) + random.normal(size=300)
    data = pl.DataFrame(columns).with_columns(y=y, region=np.arange(300) % 2)
    got, expected = both(lambda on: on.robust_se("y", list(columns), by="region"), data)
    assert_status(got, "ok")
    assert_same(got, expected)


def test_white_on_many_regressors():
    random = np.random.default_rng(0)
    data = pl.DataFrame(random.normal(size=(500, 8)), schema=list("abcdefgy"))
    got, expected = both(lambda on: on.white("y", list("abcdefg")), data)
    assert got["df"].item() == 35
    assert_same(got, expected)
