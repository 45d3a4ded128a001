"""What the charts share: colours, titles, axes and panels."""

import textwrap
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import altair as alt
import polars as pl

from polars_het.report.labels import printable
from polars_het.report.plot_data import Drawn

Chart: TypeAlias = alt.LayerChart | alt.FacetChart

BLUE, ORANGE, GREY = "#2f6fad", "#d9730d", "#777777"
LEGEND = alt.Legend(title=None, orient="bottom")


def x_axis(values: pl.Series, name: str) -> alt.X:
    """For the field `x`. Whole numbers that may be years get no separator."""
    # Vega-Lite copies an axis title into an expression, and escapes only its quotes.
    title = printable(name).replace("\\", "⧵")
    if values.dtype == pl.String:
        return alt.X("x:N", title=title)
    if values.dtype.is_temporal():
        return alt.X("x:T", title=title)
    years = values.is_between(1000, 2999).all() and (values % 1 == 0).all()
    axis = alt.Axis(format="d", tickMinStep=1) if years else alt.Axis()
    return alt.X("x:Q", title=title, scale=alt.Scale(zero=False), axis=axis)


def zero_line(axis: str) -> Any:
    once = alt.Chart().transform_aggregate(n="count()")
    zero: dict[str, Any] = {axis: alt.datum(0)}
    return once.mark_rule(color=GREY).encode(**zero)


def points(drawn: Drawn) -> alt.Chart:
    crowded = drawn.data.height > 1_000 * drawn.data["group"].n_unique()
    opacity = 0.25 if crowded else 0.45
    return cast(alt.Chart, alt.Chart().mark_circle(color=BLUE, size=14, opacity=opacity))


def heading(text: str, notes: Sequence[str]) -> alt.Title:
    def wrapped(words: str, width: int) -> str | list[str]:
        return words if len(words) <= width else textwrap.wrap(words, width)

    subtitle = wrapped(" ".join(notes), 130)
    return alt.Title(wrapped(text, 80), subtitle=subtitle, anchor="start", subtitleColor="#555555")


def faceted(
    chart: Any, data: pl.DataFrame, field: str, columns: int, *, same_rows: bool = False
) -> alt.FacetChart:
    order = data[field].unique(maintain_order=True).to_list()
    header = alt.Header(labelFontSize=12, labelLimit=300)
    facet = alt.Facet(f"{field}:N", title=None, sort=order, header=header)
    split = chart.facet(facet, columns=columns)
    return cast(
        alt.FacetChart,
        split.resolve_scale(x="independent", y="shared" if same_rows else "independent"),
    )


def panels(layers: Sequence[Any], drawn: Drawn, title: str) -> Chart:
    chart: Any = alt.layer(*layers, data=drawn.data)
    groups = drawn.data["group"]
    if (groups == "").all():
        chart = chart.properties(width=520, height=320)
    else:
        columns = 2 if groups.n_unique() == 4 else 3 if groups.n_unique() < 10 else 4
        chart = faceted(chart.properties(width=220, height=160), drawn.data, "group", columns)
    result: Chart = chart.properties(title=heading(title, drawn.notes))
    return result
