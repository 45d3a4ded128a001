"""`plot.effect` and `plot.stability` draw the numbers of their verbs."""

import numpy as np
import polars as pl
import pytest

import polars_het  # noqa: F401
from tests.support import REFERENCE, assert_same

DATA = pl.read_csv(REFERENCE / "margins.csv").with_columns(g=pl.col("firm") % 2)
ENDS = ["estimate", "conf_low", "conf_high"]


@pytest.mark.parametrize("lazy", [False, True])
def test_an_effect_is_the_mean_prediction_over_each_groups_range(lazy):
    rows = DATA.lazy() if lazy else DATA
    fit = rows.het.poisson("units ~ ns(log(price), df=3) + I(price * z) + promo", by="g")
    chart = fit.het.plot.effect("price", across="promo")
    line, own = chart.data.filter(group="g = 1", line="promo = 0"), DATA.filter(g=1)["price"]
    assert (line["x"][0], line["x"][-1]) == (own.min(), own.max())
    expected = fit.het.margins(kind="mean", at={"price": line["x"]}, across="promo", dist="normal")
    assert_same(line, expected.lazy().collect().filter(g=1, promo=0)[ENDS])
    assert chart.to_dict()


def test_a_categorical_has_a_point_for_each_level_and_absorbed_effects_no_band():
    chart = DATA.het.ols("y ~ region + z | firm").het.plot.effect("region")
    assert chart.data["x"].to_list() == ["east", "north", "west"]
    assert not chart.data["conf_low"].count() and "no interval" in str(chart.title.subtitle)
    dated = DATA.with_columns(day=pl.col("t").cast(pl.Date)).het.ols("y ~ poly(day, 2)")
    assert dated.het.plot.effect("day").data.schema["x"] == pl.Date


def test_a_long_path_keeps_its_peak_and_crosses_the_boundary_when_the_test_rejects():
    random, n = np.random.default_rng(0), 12_000
    rows = pl.DataFrame({"t": np.arange(n), "x": random.normal(size=n), "e": random.normal(size=n)})
    rows = rows.with_columns(g=pl.col("t") % 2).with_columns(
        y=pl.col("e") + pl.col("g") * pl.col("x") * (pl.col("t") > 7000) / 4
    )
    fit = rows.het.ols("y ~ x", by="g")
    chart, tests = fit.het.plot.stability("t"), fit.het.stability("t")
    peaks = chart.data.filter("peak")
    assert peaks["statistic"].to_list() == pytest.approx(tests["statistic"].to_list())
    assert peaks["x"].to_list() == tests["break_at"].to_list()
    assert (peaks["statistic"] > peaks["boundary"]).to_list() == [False, True]
    assert chart.data.height < 5_000 and chart.to_dict()
