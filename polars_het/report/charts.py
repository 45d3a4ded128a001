"""What the charts share: colours, titles, axes and panels."""

import json
import textwrap
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import altair as alt
import polars as pl

from polars_het.report.labels import printable
from polars_het.report.plot_data import Drawn, inert

Chart: TypeAlias = alt.LayerChart | alt.FacetChart

BLUE, ORANGE, GREY = "#2f6fad", "#d9730d", "#777777"
LEGEND = alt.Legend(title=None, orient="bottom")


TICKS: dict[str, Any] = {"labelFlush": False, "labelSeparation": 8}

_WIDE, _NARROW = 520, 220  # of one panel, and of each of several
_LETTER = 6.2  # pixels, about
_MOST_LINES = 4


def _lines(text: str, letters: int) -> list[str]:
    """A text that is still too long loses its middle, as names tend to differ at their ends."""
    lines = textwrap.wrap(text, letters) if len(text) > letters else [text]
    return lines if len(lines) <= _MOST_LINES else [*lines[:2], "…", lines[-1]]


def wrapping(labels: Sequence[str], letters: int) -> tuple[str, int]:
    """The expression that shows each label in lines, and their greatest number."""

    def literal(value: object) -> str:
        # Vega-Lite replaces "datum.value" even within quotes, so no name may have a plain dot.
        return json.dumps(value).replace(".", "\\u002e")

    lines = [_lines(label, letters) for label in labels]
    if (most := max(map(len, lines))) == 1:
        return "[datum.value]", 1
    return f"{literal(lines)}[indexof({literal(list(labels))}, datum.value)]", most


def axis_title(name: str, pixels: int) -> str | list[str]:
    """Vega-Lite copies it into an expression, and escapes only its quotes."""
    lines = _lines(inert(printable(name)).replace("\\", "⧵"), int(pixels / _LETTER))
    return lines[0] if len(lines) == 1 else lines


def x_axis(values: pl.Series, name: str, width: int) -> alt.X:
    """The axis of the field `x`. Whole numbers get whole ticks, and likely years no comma."""
    title = axis_title(name, width)
    if values.dtype == pl.String:
        return alt.X("x:N", title=title, axis=alt.Axis(labelAngle=-35, labelLimit=240))
    scale = alt.Scale(zero=False, padding=6, nice=False)
    if values.dtype.is_temporal():
        return alt.X("x:T", title=title, axis=alt.Axis(**TICKS))
    axis, values = dict(TICKS), values.cast(pl.Float64)
    if (values % 1 == 0).all() and values.abs().lt(1e9).all():
        axis |= {"tickMinStep": 1, "format": "d" if values.is_between(1000, 2999).all() else ",d"}
        if len(values) > 0 and (ends := values.to_numpy()).max() - ends.min() <= 6:
            axis["values"] = list(range(int(ends.min()), int(ends.max()) + 1))
    return alt.X("x:Q", title=title, scale=scale, axis=alt.Axis(**axis))


def panel_width(drawn: Drawn) -> int:
    return _WIDE if drawn.data["group"].n_unique() == 1 else _NARROW


def zero_line(axis: str, at: float = 0) -> Any:
    once = alt.Chart().transform_aggregate(n="count()")
    place: dict[str, Any] = {axis: alt.datum(at)}
    return once.mark_rule(color=GREY).encode(**place)


def points(drawn: Drawn, chart: Any = None) -> alt.Chart:
    crowded = drawn.data.height > 1_000 * drawn.data["group"].n_unique()
    opacity = 0.25 if crowded else 0.45
    return cast(alt.Chart, (chart or alt.Chart()).mark_circle(color=BLUE, size=14, opacity=opacity))


def titled(chart: Any, text: str, drawn: Drawn) -> Chart:
    """The subtitle has the notes, after the name of the group if there is only one."""

    def wrapped(words: str, width: int) -> str | list[str]:
        return inert(words) if len(words) <= width else textwrap.wrap(inert(words), width)

    groups = drawn.data.get_column("group", default=pl.Series([""])).drop_nulls().unique()
    only = [f"{groups[0]}."] if len(groups) == 1 and groups[0] else []
    subtitle = wrapped(" ".join([*only, *drawn.notes]), 100)
    title = alt.Title(wrapped(text, 80), subtitle=subtitle, anchor="start", subtitleColor="#555555")
    return cast(Chart, chart.properties(title=title))


def faceted(
    chart: Any, data: pl.DataFrame, field: str, width: int, *, same_rows: bool = False
) -> alt.FacetChart:
    """A panel of this width for each value of the field."""
    order = data[field].unique(maintain_order=True).to_list()
    labels, _ = wrapping(order, int(width / _LETTER))
    header = alt.Header(
        labelFontSize=12, labelLimit=0, labelExpr=labels, labelPadding=6, labelLineHeight=13
    )
    facet = alt.Facet(f"{field}:N", title=None, sort=order, header=header)
    columns = 1 if width > _WIDE else 2 if len(order) == 4 else 3 if len(order) < 10 else 4
    split = chart.facet(facet, columns=columns)
    return cast(
        alt.FacetChart,
        split.resolve_scale(x="independent", y="shared" if same_rows else "independent"),
    )


def panels(layers: Sequence[Any], drawn: Drawn, title: str) -> Chart:
    """One for each group."""
    width = panel_width(drawn)
    chart: Any = alt.layer(*layers, data=drawn.data)
    chart = chart.properties(width=width, height=320 if width == _WIDE else 160)
    return titled(
        chart if width == _WIDE else faceted(chart, drawn.data, "group", width), title, drawn
    )
