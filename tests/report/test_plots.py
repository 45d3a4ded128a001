"""Charts draw the fit's numbers, render, and say what they leave out."""

import re
from html import escape, unescape

import numpy as np
import polars as pl
import pytest
import vl_convert
from scipy.stats import norm

import polars_het as het
from tests.support import REFERENCE, assert_close, reference_data

DATA = reference_data().with_columns(pl.col("y").abs() + 1)
FIT = DATA.het.ols("y", ["x1", "x2"], by="g")
CHARTS = ["residuals", "scale_location", "coefficients", "boxcox"]


def svg(chart):
    return vl_convert.vegalite_to_svg(chart.to_json())


@pytest.mark.parametrize("name", CHARTS)
@pytest.mark.parametrize("by", [None, "g"])
def test_a_chart_renders_to_png(name, by, tmp_path):
    chart = getattr(DATA.lazy().het.ols("y", ["x1", "x2"], by=by).het.plot, name)()
    chart.save(tmp_path / "chart.png")
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    assert ("g = b" in svg(chart)) == (by is not None)


@pytest.mark.parametrize("name", CHARTS)
def test_names_stay_text(name):
    odd = "a.b[0]\"'<i>\\"
    data = DATA.select("y", pl.col("x1").alias(odd), g=pl.col("g") + odd)
    plots = data.het.ols("y", odd, by="g").het.plot
    drawn = svg(getattr(plots, name)(*([odd] if name != "boxcox" else [])))
    assert escape(f"g = b{odd}", quote=False) in drawn.replace("&quot;", '"')
    assert "<i>" not in drawn


@pytest.mark.parametrize("name", [*CHARTS, "qq", "precision"])
def test_long_names_are_wrapped_whole_and_stay_text(name):
    odd = "a very long name that holds datum.value, \"quotes\", 'more' and a \\ in its middle"
    data = DATA.select("y", pl.col("x1").alias(odd), "x2", g=odd + " " + pl.col("g"))
    drawn = svg(getattr(data.het.ols("y", [odd, "x2"], by="g").het.plot, name)())
    lines = " ".join(re.findall(r"<tspan[^>]*>([^<]*)</tspan>", drawn))
    assert (odd if name == "precision" else f"{odd} b") in unescape(lines)
    assert "…" not in drawn


@pytest.mark.parametrize("name", [*CHARTS, "qq", "precision", "rolling"])
def test_a_name_cannot_end_the_script_of_a_saved_page(name):
    odd = "</SCRIPT><!--"
    data = DATA.select("y", "x1", "t", (odd + pl.col("g")).alias(odd), k=odd + pl.col("region"))
    by = [odd, het.Window("t", 60)] if name == "rolling" else odd
    plots = data.het.ols("y", ["x1", "k"], by=by).het.plot
    page = getattr(plots, name)(*([odd] if name in CHARTS[:2] else [])).to_html()
    assert "/SCRIPT>" in page
    assert "</SCRIPT" not in page and "<!--" not in page


def test_terms_are_chosen_as_typed_or_whole():
    plots = DATA.het.ols("y ~ I(x1**2) + poly(x2, 2)", by="g").het.plot
    for chart in (plots.coefficients, plots.precision):
        shown = chart(["poly(x2,2)", "I(x1**2)"]).data["term"].unique(maintain_order=True)
        assert shown.to_list() == ["poly(x2, 2)[1]", "poly(x2, 2)[2]", "I(x1 ** 2)"]

    renamed = plots.coefficients(labels={"poly(x2, 2)": "Curve"}).data["term"]
    assert set(renamed) == {"I(x1 ** 2)", "Curve: 1", "Curve: 2"}


def test_a_vague_estimate_is_cut_off_and_a_precise_outlier_is_not():
    a = DATA.filter(g="a")
    vague = a.with_columns(g=pl.lit("vague"), x1=pl.col("x1") / 1e4)
    far = a.with_columns(g=pl.lit("far"), y=pl.col("y") + 50 * pl.col("x1"))
    chart = pl.concat([DATA, vague, far]).het.ols("y", "x1", by="g").het.plot.coefficients()
    assert set(chart.data.filter(pl.col("high") != pl.col("conf_high"))["group"]) == {"g = vague"}
    assert chart.data["high"].max() < 100 and "cut off" in chart.title.subtitle


def test_a_group_that_does_not_exist_is_an_error():
    for show in (FIT.het.summary, FIT.het.plot.qq, FIT.het.plot.precision):
        with pytest.raises(ValueError, match="no group has"):
            show(group={"g": "z"})


def test_residuals_are_those_of_augment():
    rows = FIT.het.augment().sort("g", maintain_order=True)
    assert_close(FIT.het.plot.residuals().data["x"], rows["fitted"])
    drawn = FIT.het.plot.residuals("x2").data
    assert_close(drawn["x"], rows["x2"])
    assert_close(drawn["residual"], rows["residual"])


@pytest.mark.parametrize("against", [pl.col("t").cast(pl.Date), pl.col("x1") > 1, "g"])
@pytest.mark.parametrize("name", CHARTS[:2])
def test_dates_and_classes_can_be_the_axis(name, against):
    chart = getattr(FIT.het.plot, name)(against)
    assert chart.data.height == DATA.height
    assert svg(chart).count("<path") > DATA.height


def test_scale_location_draws_the_variance_function_of_fgls():
    weighted = FIT.het.fgls()
    rows = weighted.het.augment().join(weighted.het.glance(), on="g", maintain_order="left")
    rows = rows.sort("g", maintain_order=True)
    for fit in (FIT, weighted):
        assert_close(
            fit.het.plot.scale_location().data["sd"], rows["sigma"] / rows["weight"].sqrt()
        )


def test_coefficients_have_both_intervals():
    drawn = FIT.het.plot.coefficients("x2", cov=het.Cluster("t")).data
    robust = FIT.het.robust_se(cov=het.Cluster("t"))
    assert_close(drawn.filter(cov="classical")["conf_low"], FIT.filter(term="x2")["conf_low"])
    assert_close(drawn.filter(cov="cluster")["conf_low"], robust.filter(term="x2")["conf_low"])


def test_the_profile_peaks_at_the_power():
    drawn, result = (
        FIT.het.plot.boxcox().data.filter(group="g = a"),
        FIT.het.boxcox().row(0, named=True),
    )
    assert -0.05 < drawn["log_likelihood"].max() <= 0
    height = drawn["log_likelihood"] + 3.841458820694124 / 2
    inside = drawn["power"].is_between(result["conf_low"], result["conf_high"])
    assert height.filter(inside).min() > -1e-9 and height.filter(~inside).max() < 1e-9


def test_large_data_is_thinned_and_the_chart_says_so():
    random, n = np.random.default_rng(0), 200_000
    data = pl.DataFrame({"g": np.arange(n) % 2_000, "x": random.random(n), "y": random.random(n)})
    pooled = data.het.ols("y", "x").het.plot.residuals()
    assert 4_000 < pooled.data.height <= 5_000
    assert "of 200,000 rows" in pooled.title.subtitle
    fit = data.het.ols("y", "x", by="g")
    assert "first 12 of 2,000 groups" in fit.het.plot.boxcox().title.subtitle
    cells = fit.het.plot.precision()
    assert cells.data.height < 700 and 1_990 < cells.data["groups"].sum() <= 2_000
    chart, slopes = fit.het.plot.coefficients(), fit.filter(term="x")["estimate"]
    assert chart.data.height == 60 and "30 of 2,000 groups" in chart.title.subtitle
    assert (chart.data["estimate"].min(), chart.data["estimate"].max()) == (
        slopes.min(),
        slopes.max(),
    )


def test_one_group_is_a_forest_plot_and_many_share_their_rows():
    forest = FIT.het.plot.coefficients(group={"g": "b"})
    assert "facet" not in forest.to_dict()
    assert_close(forest.data.filter(cov="classical")["estimate"], FIT.filter(g="b")["estimate"][1:])
    many = DATA.het.ols("y", ["x1", "x2"], by="t").het.plot.coefficients(max_groups=5).data
    assert many["group"].n_unique() == 5


def test_precision_counts_every_group_and_rolling_draws_the_table():
    assert FIT.het.plot.precision("x1").data["groups"].sum() == 3
    fit = DATA.with_columns(pl.col("t") + 1930).het.ols("y", "x1", by=["g", het.Window("t", 9)])
    chart = fit.het.plot.rolling()
    assert chart.data["conf_low"].to_list() == fit.filter(term="x1")["conf_low"].to_list()
    assert ">1,9" not in svg(chart) and ">19" in svg(chart)


def test_the_qq_plot_pairs_sorted_residuals_with_normal_quantiles():
    drawn = FIT.het.plot.qq(group={"g": "a"}).data.sort("x")
    residuals = FIT.het.augment().filter(g="a")["residual"].sort()
    assert_close(drawn["residual"], residuals / (residuals**2).mean() ** 0.5)
    assert_close(drawn["x"], norm.ppf((np.arange(drawn.height) + 0.5) / drawn.height))


def test_groups_without_a_fit_are_counted_and_none_at_all_is_an_error():
    data = DATA.with_columns(y=pl.when(pl.col("g") != "a").then("y"))
    assert (
        "by status: 1 group" in data.het.ols("y", "x1", by="g").het.plot.residuals().title.subtitle
    )
    with pytest.raises(ValueError, match="nothing to draw"):
        data.filter(g="a").het.ols("y", "x1").het.plot.residuals()


MANY = pl.read_csv(REFERENCE / "pooling.csv").het.robust_se("y", "x", by="g")


def test_the_funnel_has_the_pooled_line_its_limits_and_the_names_outside_them():
    chart, mean = MANY.het.plot.precision(level=0.9), MANY.het.pool()["estimate"].item()
    limits = chart.data.filter(pl.col("line").is_in(["low", "high"]))
    assert_close(chart.data.filter(line="pooled")["x"], [mean])
    assert_close(((limits["x"] - mean) * limits["y"]).abs(), [norm.isf(0.05)] * limits.height)
    far = ((pl.col("estimate") - mean) / pl.col("std_error")).abs()
    outside = MANY.filter(far > norm.isf(0.05), term="x").top_k(8, by=far)["g"].cast(pl.String)
    assert set(chart.data["name"].drop_nulls()) == set(outside)
    assert f">{outside[0]}</text>" in svg(chart)


def test_top_and_bottom_choose_the_ends_and_shrinkage_draws_the_ranked_table():
    slopes, ranked = MANY.filter(term="x").sort("estimate")["g"], MANY.het.rank("x")
    ends = MANY.het.plot.coefficients(top=2, bottom=1).data["group"]
    assert set(ends) == {f"g = {slopes[i]}" for i in (0, -2, -1)}
    chart = MANY.het.plot.shrinkage("x", top=3)
    for kind, name in [("separate", "estimate"), ("shrunken", "shrunken")]:
        assert_close(chart.data.filter(cov=kind)["estimate"], ranked.head(3).sort("g")[name])
    assert "the top 3" in svg(chart)
    one = MANY.het.plot.shrinkage("x", group={"g": 5}).data.filter(cov="shrunken")
    assert_close(one["estimate"], ranked.filter(g=5)["shrunken"])
    assert set(MANY.het.shrink().het.plot.coefficients().data["cov"]) == {"HC3"}


def test_the_funnel_names_outliers_beyond_its_edge_and_leaves_out_another_base():
    random, g = np.random.default_rng(0), np.repeat(np.arange(700), 30)
    kind = np.where(g == 5, np.resize(["b", "c"], len(g)), np.resize(["a", "b", "c"], len(g)))
    y = (kind == "b") * 9 + (kind == "c") * np.select([g == 7, g == 9], [40, -20], 10)
    rows = pl.DataFrame({"g": g, "kind": kind, "y": y + random.normal(size=len(g))})
    with pytest.warns(het.HetWarning, match="take another as their base"):
        chart = rows.het.ols("y", "kind", by="g").het.plot.precision("kind[T.c]")
    named = chart.data.drop_nulls("name")
    groups = {name.partition(" (at ")[0] for name in named["name"]}
    assert {"7", "9"} <= groups and "5" not in groups and named["x"].is_between(7, 13).all()
    assert "another base level" in str(chart.title.subtitle) and ">7 (at " in svg(chart)
