"""The report says what the tables say, in words, and keeps names as text."""

import polars as pl
import pytest

import polars_het as het
from polars_het.common.status import MEANINGS, Status
from tests.support import reference_data, wooldridge_data

DATA = reference_data()


@pytest.mark.parametrize("lazy", [False, True])
def test_the_report_has_the_published_values(lazy):
    data = wooldridge_data("wage2", ["lwage", "educ", "exper", "IQ"])
    frame = data.lazy() if lazy else data
    text = str(
        frame.het.robust_se("lwage ~ educ + exper + I(exper**2) + IQ", cov="HC1").het.summary()
    )
    for words in ["Covariance: HC1", "935 used, 0 dropped", "0.05733", "0.007919", "R2 = 0.1623"]:
        assert words in text
    assert "White's test: chi2(13) = 28.09, p = 0.0088" in text
    assert "Koenker's test: chi2(4)" in text


def test_many_groups_are_cut_short_and_counted_by_status():
    data = DATA.with_columns(
        y=pl.when(pl.int_range(pl.len()) > 0).then("y"),
        key=pl.int_range(pl.len()).clip(upper_bound=20),
    )
    text = str(data.het.ols("y", "x1", by="key").het.summary(max_groups=2))
    assert "key = 1" in text and "key = 2" not in text
    assert "19 more groups not shown" in text and "1 dropped" in text
    assert f"20 too_few_rows: {MEANINGS[Status.TOO_FEW_ROWS]}" in text
    assert "1 ok" in text


def test_every_status_has_words():
    assert set(MEANINGS) == set(Status)


def test_names_stay_text():
    name = "<b>x</b>\x1b[31m"
    data = DATA.select("y", pl.col("x1").alias(name), g=pl.lit("<script>"))
    report = data.het.ols("y", name, by="g").het.summary()
    assert "\x1b" not in str(report)
    html = report._repr_html_()
    assert "&lt;script&gt;" in html and "<script>" not in html and "<b>" not in html


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lambda: DATA.het.fgls("y", "x1", method="iterated"), "iterations"),
        (lambda: DATA.het.gls("y", "x1", by="g", omega=het.AR1("t")), "GLS (AR1)"),
        (lambda: DATA.het.ols("y"), "not run, as there is nothing to test"),
        (lambda: DATA.clear().het.ols("y", "x1", by="g"), "Groups: 0"),
        (lambda: DATA.clear().het.ols("y", "x1"), "too_few_rows"),
    ],
)
def test_any_fit_has_a_report(fit, words):
    assert words in str(fit().het.summary())


def test_the_report_follows_the_fits_level_and_shows_each_groups_base():
    data = DATA.filter((pl.col("g") != "b") | (pl.col("region") != "east"))
    fit = data.het.ols("y", "region", by="g", level=0.9, dist="normal")
    text = str(fit.het.summary(max_groups=2))
    assert " z " in text and " 95%" in text
    first, second = text.split("g = b")
    assert "Base of region: east" in first
    assert f"Base of region: {data.filter(g='b')['region'].min()}" in second
    assert "base level" in fit.het.plot.coefficients("region").title.subtitle


def test_an_option_given_in_place_of_y_is_explained():
    with pytest.raises(pl.exceptions.ColumnNotFoundError, match="name the option"):
        DATA.het.ols("y", "x1").het.robust_se("HC1")
