"""Altair charts of a fit. Users' names are only ever titles and values, never fields."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias, cast

import altair as alt
import numpy as np
import polars as pl

from polars_het.common import checks, distributions
from polars_het.common.types import OneColumn
from polars_het.covariance import Cov
from polars_het.model.expressions import fitted
from polars_het.report import plot_data
from polars_het.report.labels import equation, printable
from polars_het.report.plot_data import Drawn
from polars_het.sources.call import Call

Chart: TypeAlias = alt.LayerChart | alt.FacetChart

_BLUE, _ORANGE, _GREY = "#2f6fad", "#d9730d", "#777777"
_MEAN_ROOT = 0.8221789586624586  # E √|ε| of a standard normal


class Plots:
    """Each chart has a panel for each of the first groups, and says what it leaves out."""

    def __init__(self, fit: Callable[[str], Call]) -> None:
        self._fit = fit

    def __call__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "choose a chart: `.het.plot.residuals()`, `.scale_location()`, `.coefficients()` "
            "or `.boxcox()`"
        )

    def _sample(
        self, verb: str, against: OneColumn | None, max_groups: int
    ) -> tuple[Call, Drawn, alt.X]:
        checks.count("max_groups", max_groups, 1)
        call = self._fit(f"plot.{verb}")
        variable = call.inputs.label("against", fitted() if against is None else against)
        fit = call.source.solve(call.model)
        with np.errstate(all="ignore"):
            drawn = plot_data.residuals(fit, variable, max_groups, with_scale=verb != "residuals")
        dtype, title = drawn.data.schema["x"], _title(variable.ref.name)
        if dtype == pl.String:
            return call, drawn, alt.X("x:N", title=title)
        if dtype.is_temporal():
            return call, drawn, alt.X("x:T", title=title)
        return call, drawn, alt.X("x:Q", title=title, scale=alt.Scale(zero=False))

    def residuals(self, against: OneColumn | None = None, *, max_groups: int = 12) -> Chart:
        """Residuals against the fitted values or a column. A funnel shows heteroskedasticity.

        After `wls`, `fgls` or `gls` they are the weighted or whitened ones, which should have none.

        Examples
        --------
        >>> chart = workers.het.ols("wage", "educ").het.plot.residuals("IQ")
        >>> chart.title.text
        'Residuals of wage ~ educ'
        """
        call, drawn, x = self._sample("residuals", against, max_groups)
        plain = call.model.design.weights is None and call.model.estimator.is_least_squares
        y = alt.Y("residual:Q", title="residual" if plain else "weighted residual")
        zero = (
            alt.Chart()
            .transform_aggregate(n="count()")
            .mark_rule(color=_GREY)
            .encode(y=alt.datum(0))
        )
        layers = [_points(drawn).encode(x, y), zero]
        return _panels(layers, drawn, f"Residuals of {equation(call.model)}")

    def scale_location(self, against: OneColumn | None = None, *, max_groups: int = 12) -> Chart:
        """The size of the raw residuals, with the size that the variance function expects.

        That function is the fit's own. A plain `ols` fit gets exp(x′γ), as `fgls` would fit it.

        Examples
        --------
        >>> workers.het.fgls("wage", "educ").het.plot.scale_location().title.text
        'Scale-location of wage ~ educ'
        """
        call, drawn, x = self._sample("scale_location", against, max_groups)
        rms = (pl.col("residual") ** 2).mean().sqrt().over("group")
        place = pl.col("x").rank("dense")
        if drawn.data.schema["x"] != pl.String:
            n_bins = (pl.len().sqrt() / 2).clip(3, 16).floor()
            place = ((pl.col("x").rank("min") - 1) * n_bins / pl.len()).floor()
        data = drawn.data.with_columns(
            size=(pl.col("residual").abs() / rms).sqrt(),
            expected=_MEAN_ROOT * (pl.col("sd") / rms).sqrt(),
            bin=place.over("group"),
        )
        names = {"size": "mean of the points", "expected": "variance function"}
        y = alt.Y("size:Q", title="√|residual / RMS|")
        colours = alt.Scale(domain=list(names.values()), range=["#222222", _ORANGE])
        lines = (
            alt.Chart()
            .transform_aggregate(
                x="min(x)" if data.schema["x"] == pl.String else "median(x)",
                groupby=["bin"],
                **{name: f"mean({field})" for field, name in names.items()},  # type: ignore[arg-type]
            )
            .transform_fold(list(names.values()), as_=["line", "size"])
            .mark_line(strokeWidth=2)
            .encode(x, y, alt.Color("line:N", scale=colours, legend=_LEGEND))
        )
        drawn = drawn._replace(data=data, notes=[*drawn.notes, "The lines are means within bins."])
        layers = [_points(drawn).encode(x, y), lines]
        return _panels(layers, drawn, f"Scale-location of {equation(call.model)}")

    def coefficients(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        cov: Cov | None = None,
        level: float = 0.95,
        max_groups: int = 30,
    ) -> Chart:
        """Each term's estimate across the groups, with its classical interval beside the robust.

        The robust one uses `cov`: by default the fit's, or HC3 if that is classical.

        Examples
        --------
        >>> chart = workers.het.ols("lwage", "educ", by="age").het.plot.coefficients()
        >>> chart.data["cov"].unique().sort().to_list()
        ['HC3', 'classical']
        """
        checks.count("max_groups", max_groups, 2)
        call = self._fit("plot.coefficients").using(cov)
        if call.model.cov.label == "classical" and not call.source.refusal:
            call = call.using("HC1" if call.model.design.absorbed else "HC3")
        names, robust = [terms] if isinstance(terms, str) else terms or None, call.model.cov
        with np.errstate(all="ignore"):
            data, notes = plot_data.coefficients(
                call.source.solve(call.model), robust, names, level, max_groups
            )
        kinds, n_terms = ["classical", robust.label], max(data["term"].n_unique(), 1)
        by_estimate = alt.EncodingSortField("estimate", op="min", order="descending")
        colours = alt.Scale(domain=kinds, range=[_GREY, _ORANGE])
        base = alt.Chart().encode(
            alt.Y("group:N", title=None, sort=by_estimate, axis=alt.Axis(labelLimit=300)),
            alt.Color("cov:N", scale=colours, legend=_LEGEND),
        )
        title = f"estimate and {100 * level:g}% interval"
        low = alt.X("conf_low:Q", title=title, scale=alt.Scale(zero=False))
        tooltip = ["group:N", "cov:N", "estimate:Q", "conf_low:Q", "conf_high:Q"]
        layers = []
        for kind, offset in zip(kinds, (-3, 3), strict=True):
            one = base.transform_filter(alt.FieldEqualPredicate(field="cov", equal=kind))
            layers += [
                one.mark_rule(strokeWidth=2, yOffset=offset).encode(low, x2="conf_high:Q"),
                one.mark_circle(opacity=1, yOffset=offset).encode(x="estimate:Q", tooltip=tooltip),
            ]
        height = max(40, 18 * (data.height // (2 * n_terms)))
        chart = alt.layer(*layers, data=data).properties(width=260, height=height)
        heading = _heading(f"Coefficients of {equation(call.model)}", notes)
        return _faceted(chart, data, "term", 3).properties(title=heading)

    def boxcox(self, *, level: float = 0.95, max_groups: int = 12) -> Chart:
        """The profile likelihood of the Box-Cox power, with its maximum and its interval.

        Examples
        --------
        >>> workers.het.ols("wage", "educ").het.plot.boxcox().title.text
        'Box-Cox profile of wage ~ educ'
        """
        checks.number("level", level, 0, 1)
        checks.count("max_groups", max_groups, 1)
        call = self._fit("plot.boxcox")
        call.model.estimator.require_transformable()
        call.model.require_unabsorbed("`plot.boxcox`")
        with np.errstate(all="ignore"):
            drawn = plot_data.profile(call.source.solve(call.model), level, max_groups)
        once = alt.Chart().transform_aggregate(
            power="min(estimate)", low="min(conf_low)", high="min(conf_high)"
        )
        x = alt.X("power:Q", title="power", scale=alt.Scale(zero=False, nice=False))
        y = alt.Y("log_likelihood:Q", title="log-likelihood below maximum")
        layers = [
            once.mark_rect(color=_ORANGE, opacity=0.15).encode(
                alt.X("low:Q", title="power"), x2="high:Q"
            ),
            once.mark_rule(color=_ORANGE).encode(x),
            once.mark_rule(color=_GREY, strokeDash=[4, 3]).encode(
                y=alt.datum(-distributions.chi2_quantile(level) / 2)
            ),
            alt.Chart().mark_line(color=_BLUE).encode(x, y),
        ]
        drawn.notes.append(f"The band is the {100 * level:g}% likelihood-ratio interval.")
        return _panels(layers, drawn, f"Box-Cox profile of {equation(call.model)}")


_LEGEND = alt.Legend(title=None, orient="bottom")


def _title(name: str) -> str:
    """Vega-Lite copies an axis title into an expression, and escapes only its quotes."""
    return printable(name).replace("\\", "⧵")


def _points(drawn: Drawn) -> alt.Chart:
    crowded = drawn.data.height > 1_000 * drawn.data["group"].n_unique()
    opacity = 0.25 if crowded else 0.45
    return cast(alt.Chart, alt.Chart().mark_circle(color=_BLUE, size=14, opacity=opacity))


def _heading(text: str, notes: Sequence[str]) -> alt.Title:
    text = text if len(text) <= 90 else text[:89] + "…"
    return alt.Title(text, subtitle=" ".join(notes), anchor="start", subtitleColor="#555555")


def _faceted(chart: Any, data: pl.DataFrame, field: str, columns: int) -> alt.FacetChart:
    order = data[field].unique(maintain_order=True).to_list()
    header = alt.Header(labelFontSize=12, labelLimit=300)
    facet = alt.Facet(f"{field}:N", title=None, sort=order, header=header)
    panels: alt.FacetChart = chart.facet(facet, columns=columns)
    return cast(alt.FacetChart, panels.resolve_scale(x="independent", y="independent"))


def _panels(layers: Sequence[Any], drawn: Drawn, title: str) -> Chart:
    chart: Any = alt.layer(*layers, data=drawn.data)
    groups = drawn.data["group"]
    if (groups == "").all():
        chart = chart.properties(width=520, height=320)
    else:
        columns = 2 if groups.n_unique() == 4 else 3 if groups.n_unique() < 10 else 4
        chart = _faceted(chart.properties(width=220, height=160), drawn.data, "group", columns)
    result: Chart = chart.properties(title=_heading(title, drawn.notes))
    return result
