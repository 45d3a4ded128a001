"""The charts of the spread draw the numbers of the verbs."""

from html import escape

import polars as pl
import pytest

import polars_het as het
from tests.conformance.test_spread import DATA
from tests.report.test_plots import svg
from tests.support import assert_close, assert_same

ROWS = DATA.head(400)


def test_the_coefficients_along_q_are_the_fits():
    fit = ROWS.het.quantile("y ~ x + z", by="kind", q=[0.9, 0.1, 0.5], level=0.8)
    chart = fit.het.plot.quantiles("x", level=0.8)
    expected = fit.filter(term="x").select(x="quantile", point="estimate", high="conf_high")
    assert_same(chart.data, expected)
    assert "quantile" in svg(chart)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_band_is_the_rows_own_prediction_interval(lazy):
    fit = (ROWS.lazy() if lazy else ROWS).het.fgls("y ~ x", by="kind").het.calibrate()
    chart = fit.het.plot.band("x", level=0.8, group={"kind": "b"})
    rows = fit.het.predict(ROWS.filter(kind="b"), "prediction", level=0.8).lazy().collect()
    assert_same(chart.data, rows["x", "y", "fitted", "lower", "upper"])
    assert "calibrated 80%" in svg(chart)


def test_each_quantile_has_its_line_in_each_groups_panel():
    fit = ROWS.het.quantile("y + z ~ ns(x, df=2)", by="kind", q=[0.2, 0.8])
    chart = fit.het.plot.band("x", max_groups=4)
    drawn = chart.data.filter(line="q=0.8", group="kind = a, response = z")
    assert_close(drawn["fitted"], fit.het.predict(ROWS.filter(kind="a"))["fitted_z_0.8"])
    assert "The first 4 of 6 groups" in svg(chart)


@pytest.mark.parametrize("variable", ["x", "kind"])
def test_other_variables_are_said_to_be_summarised(variable):
    fit = DATA.het.ols("y ~ x + z | kind", weights=het.Frequency("firm")).het.calibrate()
    chart = fit.het.plot.band(variable)
    assert chart.data["upper"].n_unique() <= 16
    assert "medians within bins" in svg(chart)


def test_names_stay_text():
    odd = "a.b[0]\"'<i>"
    rows = ROWS.select(pl.col("y").alias(f"y{odd}"), pl.col("x").alias(odd))
    plots = rows.het.quantile(f"y{odd}", odd, q=[0.3, 0.6]).het.plot
    for chart in (plots.quantiles(), plots.band(odd)):
        assert escape(odd, quote=False) in svg(chart).replace("&quot;", '"')


def test_a_fit_with_nothing_of_the_kind_to_draw_raises():
    with pytest.raises(ValueError, match="needs a fit of several"):
        ROWS.het.quantile("y ~ x").het.plot.quantiles()
    with pytest.raises(ValueError, match="call `calibrate` first"):
        ROWS.het.poisson("w ~ x").het.plot.band("x")
