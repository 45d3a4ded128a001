"""The layers of the charts of estimates."""

from typing import Any

import altair as alt
import polars as pl

from polars_het.model.responses import RESPONSE
from polars_het.report import charts
from polars_het.report.charts import BLUE, GREY, LEGEND, ORANGE, TICKS
from polars_het.report.estimate_data import Reference
from polars_het.report.plot_data import Drawn

_LEGEND_LETTERS = 80  # that fit in one line
_TOOLTIP = ["group:N", "term:N", "cov:N", "estimate:Q", "conf_low:Q", "conf_high:Q"]


def _interval(level: float | None) -> str:
    return "estimate and interval" if level is None else f"estimate and {100 * level:g}% interval"


def coefficients(
    data: pl.DataFrame, level: float | None, reference: Reference, ratios: bool = False
) -> Any:
    """A forest plot of one group's terms, or a panel for each term with a row for each group."""
    alone = data["group"].n_unique() == 1
    field = "term" if alone else "group"
    first = data.filter(panel=data["panel"].first())
    first = data if alone else first.unique(field, keep="last", maintain_order=True)
    first = first if alone else first.sort(-pl.col("estimate"), maintain_order=True)
    order = pl.concat([first[field], data[field]]).unique(maintain_order=True).to_list()
    kinds = data["cov"].unique(maintain_order=True).to_list()
    labels, n_lines = charts.wrapping(order, 60 if alone else 44)
    middle = alt.ExprRef(f"5.5 - 5.5 * length({labels})")
    axis = alt.Axis(labelExpr=labels, labelLimit=0, labelOffset=middle, labelLineHeight=11)
    rows = alt.Chart().encode(
        alt.Y(f"{field}:N", title=None, scale=alt.Scale(domain=order), axis=axis)
    )
    colours = [BLUE] if len(kinds) == 1 else [GREY, ORANGE, BLUE]
    base = rows.encode(
        alt.Color("cov:N", scale=alt.Scale(domain=kinds, range=colours), legend=LEGEND)
    )
    scale = alt.Scale(zero=False, padding=6, nice=False)
    ends = data.select(pl.min_horizontal("low", "point").min()).item()
    if ratios and ends > 0 and (not isinstance(reference, float) or reference > 0):
        scale = alt.Scale(type="log", padding=6, nice=False)
    title = _interval(level).replace("estimate", "ratio" if ratios else "estimate")
    low = alt.X("low:Q", title=title, scale=scale, axis=alt.Axis(**TICKS))
    layers = []
    if reference == "pooled":
        layers.append(rows.mark_tick(color=BLUE, thickness=1.5).encode(x="pooled:Q"))
    elif reference is not None:
        layers.append(charts.zero_line("x", float(reference)))
    paired = data.select("panel", field).is_duplicated().any()
    for kind, offset in zip(kinds, (-3, 3) if paired else [0] * len(kinds), strict=True):
        one = base.transform_filter(alt.FieldEqualPredicate(field="cov", equal=kind))
        layers.append(one.mark_rule(strokeWidth=2, yOffset=offset).encode(low, x2="high:Q"))
        for shape, sign in [("circle", "=="), ("triangle-left", "<"), ("triangle-right", ">")]:
            points = one.transform_filter(f"datum.estimate {sign} datum.point")
            mark = points.mark_point(shape=shape, filled=True, opacity=1, yOffset=offset)
            layers.append(mark.encode(x="point:Q", tooltip=_TOOLTIP))
        for shape, end in [("triangle-left", "low"), ("triangle-right", "high")]:
            if (data[end] != data[f"conf_{end}"]).any():
                cut = one.transform_filter(f"datum.{end} != datum.conf_{end}")
                mark = cut.mark_point(shape=shape, size=20, strokeWidth=1, yOffset=offset)
                layers.append(mark.encode(x=f"{end}:Q"))
    height = max(40, max(24 if alone else 18, 11 * n_lines + 6) * len(order))
    whole = alone and RESPONSE not in data.columns
    chart = alt.layer(*layers, data=data).properties(width=440 if whole else 260, height=height)
    return chart if whole else charts.faceted(chart, data, "panel", 260, same_rows=True)


def levels(drawn: Drawn, title: str, level: float) -> list[Any]:
    x = charts.x_axis(drawn.data["x"], title, charts.panel_width(drawn))
    if drawn.data.schema["x"] == pl.String:
        x = x.sort(field="place", op="min")
    base, y = alt.Chart().encode(x), alt.Y("estimate:Q", title=_interval(level))
    low = alt.Y("conf_low:Q", title=_interval(level))
    fill = alt.condition("datum.base", alt.value("white"), alt.value(BLUE))
    tooltip = ["estimate:Q", "conf_low:Q", "conf_high:Q"]
    return [
        charts.zero_line("y"),
        base.mark_rule(color=BLUE, strokeWidth=1.5).encode(low, y2="conf_high:Q"),
        base.mark_point(color=BLUE, size=45, opacity=1).encode(y, fill=fill, tooltip=tooltip),
    ]


def precision(data: pl.DataFrame) -> Any:
    scale = alt.Scale(zero=False, padding=8)
    x = alt.X("x:Q", title="estimate", scale=scale, axis=alt.Axis(**TICKS))
    title = "1 / standard error"
    y = alt.Y("y:Q", title=title)
    marks = alt.Chart().transform_filter("datum.groups > 0").encode(x, y)
    if "group" in data.columns:
        marks = marks.mark_circle(color=BLUE, opacity=0.7).encode(tooltip="group:N")
    else:
        shades = alt.Color("groups:Q", scale=alt.Scale(type="log", range=["#bcd6ee", "#08306b"]))
        marks = marks.mark_rect().encode(shades, x2="x2:Q", y2="y2:Q")
    limits = alt.Chart().transform_filter(
        alt.FieldOneOfPredicate(field="line", oneOf=["low", "high"])
    )
    pooled = alt.Chart().transform_filter(alt.FieldEqualPredicate(field="line", equal="pooled"))
    named = alt.Chart().transform_filter("isValid(datum.name)").encode(x, y)
    layers = [
        marks,
        limits.mark_line(color=ORANGE, strokeWidth=1).encode(x, y, detail="line:N"),
        pooled.mark_rule(color=ORANGE).encode(x) if data["line"].count() else charts.zero_line("x"),
        named.mark_circle(color=ORANGE, opacity=1),
        named.mark_text(
            align=alt.ExprRef("datum.right ? 'left' : 'right'"),
            dx=alt.ExprRef("datum.right ? 5 : -5"),
            fontSize=9,
        ).encode(alt.Y("name_y:Q", title=title), text="name:N"),
    ]
    chart = alt.layer(*layers, data=data).properties(width=300, height=240)
    return charts.faceted(chart, data, "panel", 300)


def lines(data: pl.DataFrame, along: str, level: float, reference: float | None, width: int) -> Any:
    """Each group's estimates within their band, in a panel for each term."""
    groups = data["group"].unique(maintain_order=True).to_list()
    legend = alt.Legend(
        title=None,
        orient="bottom",
        direction="vertical" if len("    ".join(groups)) > _LEGEND_LETTERS else "horizontal",
        labelLimit=0,
        symbolOpacity=1,
    )
    base = alt.Chart().encode(
        charts.x_axis(data["x"], along, width),
        alt.Color("group:N", sort=groups, legend=legend if any(groups) else None),
    )
    y = alt.Y("point:Q", title=_interval(level), scale=alt.Scale(zero=False))
    layers = [
        base.mark_area(opacity=0.2).encode(alt.Y("low:Q", title=_interval(level)), y2="high:Q"),
        base.mark_line(strokeWidth=1.5).encode(y),
        *([] if reference is None else [charts.zero_line("y", float(reference))]),
    ]
    chart = alt.layer(*layers, data=data).properties(width=width, height=180)
    return charts.faceted(chart, data, "panel", width)


def band(drawn: Drawn, along: str, response: str) -> list[Any]:
    data, width = drawn.data, charts.panel_width(drawn)
    x, names = charts.x_axis(data["x"], along, width), data["line"].unique(maintain_order=True)
    title = charts.axis_title(response, 160)
    y = alt.Y("y:Q", title=title, scale=alt.Scale(zero=False))
    first = alt.Chart().transform_filter(alt.FieldEqualPredicate(field="line", equal=names[0]))
    points = charts.points(drawn, first)
    curve = alt.Chart().transform_calculate(x="datum.at") if "at" in data.columns else alt.Chart()
    curve, several = curve.encode(x), len(names) > 1
    shades = alt.Scale(domain=names.to_list(), scheme="viridis")
    colour = alt.Color("line:N", scale=shades, legend=LEGEND) if several else alt.value(ORANGE)
    area = curve.mark_area(color=ORANGE, opacity=0.2).encode(
        alt.Y("lower:Q", title=title), y2="upper:Q"
    )
    return [
        *[area] * bool(data["lower"].count()),
        points.encode(x, y),
        curve.mark_line(strokeWidth=2).encode(alt.Y("fitted:Q", title=title), color=colour),
    ]


def _along(drawn: Drawn, name: str) -> alt.X:
    x = charts.x_axis(drawn.data["x"], name, charts.panel_width(drawn))
    is_listed = drawn.data.schema["x"] == pl.String and "place" in drawn.data.columns
    return x.sort(field="place", op="min") if is_listed else x


def effect(drawn: Drawn, along: str, response: str) -> list[Any]:
    names, title = drawn.data["line"].unique(maintain_order=True), charts.axis_title(response, 160)
    legend = alt.Legend(title=None, orient="bottom", symbolOpacity=1)
    colour = alt.Color("line:N", sort=names.to_list(), legend=legend)
    base = alt.Chart().encode(_along(drawn, along), color=colour if names[0] else alt.value(BLUE))
    y, low = (
        alt.Y(f"{n}:Q", title=title, scale=alt.Scale(zero=False)) for n in ("estimate", "conf_low")
    )
    if drawn.data.schema["x"] != pl.String:
        band = base.mark_area(opacity=0.2).encode(low, y2="conf_high:Q")
        return [band, base.mark_line(strokeWidth=2).encode(y)]
    layers = []
    for place, name in enumerate(names):
        own = base.transform_filter(alt.FieldEqualPredicate(field="line", equal=name))
        aside = 7 * place - 3.5 * (len(names) - 1)
        layers.append(own.mark_rule(strokeWidth=1.5, xOffset=aside).encode(low, y2="conf_high:Q"))
        layers.append(own.mark_circle(size=45, opacity=1, xOffset=aside).encode(y))
    return layers


def path(drawn: Drawn, along: str) -> list[Any]:
    base, title = alt.Chart().encode(_along(drawn, along)), "LM statistic"
    y, once = alt.Y("statistic:Q", title=title), alt.Chart().transform_filter("datum.peak")
    peak = base.transform_filter("datum.peak && datum.statistic > datum.boundary")
    return [
        once.mark_rule(color=GREY, strokeDash=[4, 3]).encode(alt.Y("boundary:Q", title=title)),
        base.mark_line(color=BLUE, strokeWidth=1.5).encode(y),
        peak.mark_circle(color=ORANGE, size=50, opacity=1).encode(y),
    ]
