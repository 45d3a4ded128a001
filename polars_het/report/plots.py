"""Altair charts of a fit. Users' names are only ever titles and values, never fields."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import NoReturn, TypeAlias

import altair as alt
import numpy as np
import polars as pl
from scipy.special import ndtri

from polars_het.common import checks, distributions
from polars_het.common.capabilities import Capability
from polars_het.common.refusals import Trait
from polars_het.common.types import OneColumn
from polars_het.covariance import Cov
from polars_het.covariance.hc import Classical
from polars_het.model.expression_trees import fitted
from polars_het.report import (
    charts,
    estimate_charts,
    estimate_data,
    level_data,
    plot_data,
    pooled_data,
    spread_data,
)
from polars_het.report.charts import BLUE, GREY, LEGEND, ORANGE, Chart
from polars_het.report.estimate_data import Forest, Reference, Selection
from polars_het.report.labels import checked_labels, equation
from polars_het.report.listings import NEEDED, Listing
from polars_het.report.plot_data import Drawn
from polars_het.sources.across import planned
from polars_het.sources.call import Call

Group: TypeAlias = Mapping[str, object] | None
Terms: TypeAlias = str | Sequence[str] | None

_MEAN_ROOT = 0.8221789586624586  # E √|ε| of a standard normal


class Plots:
    """Each chart says what it leaves out. `group` picks groups, as in `{"state": "Ohio"}`."""

    def __init__(self, fit: Callable[[str, Group], Call], table: object) -> None:
        self._fit, self._table = fit, table  # The table is there only if it remembers no model.

    def __call__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "choose a chart: `.het.plot.residuals()`, `.scale_location()`, `.qq()`, "
            "`.coefficients()`, `.levels(term)`, `.precision()`, `.shrinkage(term)`, `.rolling()`, "
            "`.quantiles()`, `.band(variable)` or `.boxcox()`"
        )

    def _sample(
        self, verb: str, against: OneColumn | None, max_groups: int, group: Group
    ) -> tuple[Call, Drawn, alt.X]:
        checks.count("max_groups", max_groups, 1)
        call = self._fit(f"plot.{verb}", group)
        variable = call.inputs.label("against", fitted() if against is None else against)
        fit = call.solve()
        with np.errstate(all="ignore"):
            drawn = plot_data.residuals(
                fit, variable, max_groups, with_scale=verb == "scale_location"
            )
        x = charts.x_axis(drawn.data["x"], variable.ref.name, charts.panel_width(drawn))
        return call, drawn, x

    def residuals(
        self, against: OneColumn | None = None, *, max_groups: int = 12, group: Group = None
    ) -> Chart:
        """Residuals against the fitted values or a column. A funnel shows heteroskedasticity.

        After `wls`, `fgls` or `gls` they are the weighted or whitened ones, which should have none.

        Examples
        --------
        >>> chart = workers.het.ols("wage", "educ").het.plot.residuals("IQ")
        >>> chart.title.text
        'Residuals of wage ~ educ'
        """
        call, drawn, x = self._sample("residuals", against, max_groups, group)
        weighted = call.model.design.weights is not None
        title = "weighted residual" if weighted else call.model.kind.words.residual
        y = alt.Y("residual:Q", title=title)
        layers = [charts.points(drawn).encode(x, y), charts.zero_line("y")]
        return charts.panels(layers, drawn, _title("Residuals", call))

    def qq(self, *, max_groups: int = 12, group: Group = None) -> Chart:
        """The sorted residuals, over their root mean square, against normal quantiles.

        Examples
        --------
        >>> workers.het.ols("wage", "educ").het.plot.qq().title.text
        'Normal Q-Q of wage ~ educ'
        """
        call, drawn, _ = self._sample("qq", None, max_groups, group)
        residual = pl.col("residual")
        data = drawn.data.select(
            "group",
            (residual / (residual**2).mean().sqrt()).over("group"),
            x=((residual.rank("ordinal") - 0.5) / pl.len()).over("group"),
        )
        drawn = drawn._replace(data=data.with_columns(x=ndtri(data["x"].to_numpy())))
        x = alt.X("x:Q", title="normal quantile", axis=alt.Axis(**charts.TICKS))
        title = "scaled residual"
        layers = [
            alt.Chart().mark_line(color=GREY).encode(x, alt.Y("x:Q", title=title)),
            charts.points(drawn).encode(x, alt.Y("residual:Q", title=title)),
        ]
        return charts.panels(layers, drawn, _title("Normal Q-Q", call))

    def scale_location(
        self, against: OneColumn | None = None, *, max_groups: int = 12, group: Group = None
    ) -> Chart:
        """The size of the raw residuals, with the size that the variance function expects.

        That function is the fit's own. A plain `ols` fit gets exp(x′γ), as `fgls` would fit it.

        Examples
        --------
        >>> workers.het.fgls("wage", "educ").het.plot.scale_location().title.text
        'Scale-location of wage ~ educ'
        """
        call, drawn, x = self._sample("scale_location", against, max_groups, group)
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
        colours = alt.Scale(domain=list(names.values()), range=["#222222", ORANGE])
        lines = (
            alt.Chart()
            .transform_aggregate(
                x="min(x)" if data.schema["x"] == pl.String else "median(x)",
                groupby=["bin"],
                **{name: f"mean({field})" for field, name in names.items()},  # type: ignore[arg-type]
            )
            .transform_fold(list(names.values()), as_=["line", "size"])
            .mark_line(strokeWidth=2)
            .encode(x, y, alt.Color("line:N", scale=colours, legend=LEGEND))
        )
        drawn = drawn._replace(data=data, notes=[*drawn.notes, "The lines are means within bins."])
        layers = [charts.points(drawn).encode(x, y), lines]
        return charts.panels(layers, drawn, _title("Scale-location", call))

    def coefficients(
        self,
        terms: Terms = None,
        *,
        cov: Cov | None = None,
        level: float = 0.95,
        max_groups: int = 30,
        group: Group = None,
        labels: Mapping[str, str] | None = None,
        top: int | None = None,
        bottom: int | None = None,
        reference: Reference = 0,
        classical: bool = True,
    ) -> Chart:
        """Each term's estimate across the groups, with its classical interval beside the robust.

        One group gives a forest plot of its terms. The robust interval uses `cov`: by default the
        fit's, or HC3 if that is classical. `labels` renames terms. `top` and `bottom` keep the
        groups with the highest and the lowest estimates of the first term. `reference` is where the
        line stands, which the axis includes: a number, "pooled" or None. `classical=False` hides
        the classical intervals.

        It also draws a plain table of estimates, such as the result of `delta`. That takes no
        `cov`, `level`, `group` or pooled line.

        Examples
        --------
        >>> chart = workers.het.ols("lwage", "educ", by="age").het.plot.coefficients()
        >>> chart.data["cov"].unique().sort().to_list()
        ['HC3', 'classical']
        """
        checks.flag("classical", classical)
        reference, selection = _reference(reference), _selection(max_groups, top, bottom)
        forest = Forest(_listed(terms), checked_labels(labels), selection, reference)
        if (listing := Listing.of(self._table)) is not None:
            if cov is not None or group is not None or reference == "pooled" or level != 0.95:
                raise ValueError(
                    "a plain table is drawn as it is, so `cov`, `level`, `group` and "
                    "reference='pooled' need a fit. Give those to the verb, or filter the table."
                )
            drawn = forest.of_table(listing)
            chart = estimate_charts.coefficients(drawn.data, listing.level, reference)
            return charts.titled(chart, "Estimates", drawn)
        if self._table is not None:
            raise ValueError(
                "`plot.coefficients` needs a model, or a table with the columns "
                f"{', '.join(NEEDED)}. For the result of `rank`, use `fit.het.plot.shrinkage`."
            )
        call = self._fit("plot.coefficients", group).using(cov)
        call = call.checked(*["pool"] * (reference == "pooled"))
        robust = classical or cov is None
        if robust and isinstance(call.model.cov, Classical) and not call.runner.fitter.refusal:
            call = call.using("HC1" if call.model.design.absorbed else "HC3")
        with np.errstate(all="ignore"):
            drawn = forest.of_fit(call, level, classical)
        drawn.notes.extend(_estimator(call))
        chart = estimate_charts.coefficients(drawn.data, level, reference)
        return charts.titled(chart, _title("Coefficients", call), drawn)

    def levels(
        self,
        term: str,
        *,
        cov: Cov | None = None,
        level: float = 0.95,
        max_groups: int = 12,
        group: Group = None,
    ) -> Chart:
        """A categorical's coefficients along its levels, with the base at 0: an event study.

        `term` is the term's name, or just its columns'. It may be interacted with a number, a
        Boolean or a categorical of two levels: for `C(year, Treatment(2019)) * treated`, write
        "year:treated". A level that collinearity leaves undetermined is left out, and the subtitle
        says so.

        Examples
        --------
        >>> chart = workers.het.robust_se("lwage ~ C(educ, Treatment(12))").het.plot.levels("educ")
        >>> chart.data.filter("base").select("x", "estimate").row(0)
        (12.0, 0.0)
        """
        checks.count("max_groups", max_groups, 1)
        call = self._fit("plot.levels", group).using(cov).checked()
        chosen = level_data.term_of(term, call.model.design)
        with np.errstate(all="ignore"):
            drawn, title = level_data.levels(call, chosen, level, max_groups)
        about = level_data.described(chosen, call.model.design)
        drawn.notes[:0] = [*about, *_estimator(call), _covariance(call)]
        layers = estimate_charts.levels(drawn, title, level)
        return charts.panels(layers, drawn, _title("Coefficients", call))

    def precision(
        self,
        terms: Terms = None,
        *,
        cov: Cov | None = None,
        level: float = 0.95,
        group: Group = None,
    ) -> Chart:
        """Each group's estimate against its precision. Many groups are counted in cells.

        Groups that share one coefficient form a funnel around the pooled estimate. The share
        `level` of them lies between its limits, and those furthest outside are named.

        Examples
        --------
        >>> workers.het.ols("lwage", "educ", by="age").het.plot.precision().data["groups"].sum()
        11
        """
        checks.number("level", level, 0, 1)
        call = self._fit("plot.precision", group).using(cov).checked()
        drawn = pooled_data.precision(call, _listed(terms), level)
        drawn.notes.insert(0, _covariance(call))
        chart = estimate_charts.precision(drawn.data)
        return charts.titled(chart, _title("Coefficients", call), drawn)

    def shrinkage(
        self,
        term: str,
        *,
        within: Terms = None,
        moderate: bool = True,
        level: float = 0.95,
        max_groups: int = 30,
        top: int | None = None,
        bottom: int | None = None,
        group: Group = None,
    ) -> Chart:
        """Each group's own estimate of a term, beside the one that `shrink` gives it.

        All groups are pooled, whichever are drawn. `top` and `bottom` choose by the shrunken
        estimates, and the other options are those of `rank`.

        Examples
        --------
        >>> chart = workers.het.robust_se("wage", "educ", by="age").het.plot.shrinkage("educ")
        >>> chart.data["cov"].unique().sort().to_list()
        ['separate', 'shrunken']
        """
        selection, call = _selection(max_groups, top, bottom), self._fit("plot.shrinkage", None)
        shown = call if group is None else self._fit("plot.shrinkage", group)
        plan = planned(call, [term], within, moderate, level)
        drawn = pooled_data.shrinkage(call, plan, level, selection, shown)
        drawn.notes.insert(0, _covariance(call))
        chart = estimate_charts.coefficients(drawn.data, level, "pooled")
        return charts.titled(chart, _title("Shrinkage", call), drawn)

    def rolling(
        self,
        terms: Terms = None,
        *,
        cov: Cov | None = None,
        level: float = 0.95,
        max_groups: int = 5,
        group: Group = None,
        reference: float | None = 0,
    ) -> Chart:
        """Each term's estimate and interval at the end of each `het.Window`.

        `reference` is where the line stands, which the axis includes: a number, or None.

        Examples
        --------
        >>> workers.het.ols("lwage", "educ", by=het.Window("age", 3)).het.plot.rolling().data.height
        11
        """
        checks.count("max_groups", max_groups, 1)
        call = self._fit("plot.rolling", group).using(cov).checked()
        if call.inputs.window is None:
            raise ValueError("`plot.rolling` needs windows, as in by=het.Window('day', '90d')")
        if (line := _reference(reference)) == "pooled":
            raise ValueError("windows have no pooled estimate; give `reference` a number or None")
        drawn = estimate_data.rolling(call, _listed(terms), level, max_groups, line)
        windows = call.inputs.window.describe()
        drawn.notes.insert(0, f"Windows: {windows}. {_covariance(call)}")
        chart = estimate_charts.lines(drawn.data, call.inputs.keys[-1].ref.name, level, line, 620)
        return charts.titled(chart, _title("Coefficients", call), drawn)

    def quantiles(
        self,
        terms: Terms = None,
        *,
        cov: Cov | None = None,
        level: float = 0.95,
        max_groups: int = 5,
        group: Group = None,
        reference: float | None = 0,
    ) -> Chart:
        """Each term's estimate and interval along q. A slope that rises with q widens the spread.

        `reference` is where the line stands, which the axis includes: a number, or None.

        Examples
        --------
        >>> fit = workers.het.quantile("wage", "educ", q=[0.1, 0.5, 0.9])
        >>> fit.het.plot.quantiles().data["x"].to_list()
        [0.1, 0.5, 0.9]
        """
        checks.count("max_groups", max_groups, 1)
        call = self._fit("plot.quantiles", group).using(cov).checked()
        if (stack := call.inputs.stack) is None or len(stack.quantiles) < 2:
            raise ValueError("`plot.quantiles` needs a fit of several, as in q=[0.1, 0.5, 0.9]")
        if (line := _reference(reference)) == "pooled":
            raise ValueError("`plot.quantiles` has no pooled line; give `reference` a number")
        drawn = spread_data.along_quantiles(call, _listed(terms), level, max_groups, line)
        drawn.notes.insert(0, _covariance(call))
        chart = estimate_charts.lines(drawn.data, "quantile", level, line, 280)
        return charts.titled(chart, _title("Coefficients", call), drawn)

    def band(
        self, variable: OneColumn, *, level: float = 0.95, max_groups: int = 12, group: Group = None
    ) -> Chart:
        """The rows along a variable, with their fitted quantiles or their prediction band.

        If the model has other variables too, the lines are medians of the rows' own within bins.

        Examples
        --------
        >>> chart = workers.het.fgls("wage", "IQ").het.calibrate().het.plot.band("IQ", level=0.9)
        >>> chart.title.subtitle
        'The band is the calibrated 90% prediction interval.'
        """
        checks.count("max_groups", max_groups, 1)
        checks.number("level", level, 0, 1)
        call = self._fit("plot.band", group)
        model, along = call.model, call.inputs.label("variable", variable)
        if along.ref.uses_fitted:
            raise ValueError("`plot.band` takes a column, and not het.fitted()")
        of_mean = Capability.MEAN in model.kind.can
        call.checked(*[Trait.PREDICTION_INTERVAL] * (of_mean and not model.calibrated))
        with np.errstate(all="ignore"):
            drawn = spread_data.band(call, along, level if of_mean else None, max_groups)
        how = "calibrated" if model.calibrated else "normal"
        about = [f"The band is the {how} {100 * level:g}% prediction interval."]
        drawn.notes[:0] = about if of_mean else _estimator(call)
        layers = estimate_charts.band(drawn, along.ref.name, model.design.response.ref.name)
        return charts.panels(layers, drawn, _title("Spread", call))

    def boxcox(self, *, level: float = 0.95, max_groups: int = 12, group: Group = None) -> Chart:
        """The profile likelihood of the Box-Cox power, with its maximum and its interval.

        Examples
        --------
        >>> workers.het.ols("wage", "educ").het.plot.boxcox().title.text
        'Box-Cox profile of wage ~ educ'
        """
        checks.number("level", level, 0, 1)
        checks.count("max_groups", max_groups, 1)
        call = self._fit("plot.boxcox", group)
        with np.errstate(all="ignore"):
            drawn = plot_data.profile(call.solve(), level, max_groups)
        once = alt.Chart().transform_aggregate(
            power="min(estimate)", low="min(conf_low)", high="min(conf_high)"
        )
        x = alt.X("power:Q", title="power", scale=alt.Scale(zero=False, nice=False))
        y = alt.Y("log_likelihood:Q", title="log-likelihood below maximum")
        layers = [
            once.mark_rect(color=ORANGE, opacity=0.15).encode(
                alt.X("low:Q", title="power"), x2="high:Q"
            ),
            once.mark_rule(color=ORANGE).encode(x),
            once.mark_rule(color=GREY, strokeDash=[4, 3]).encode(
                y=alt.datum(-distributions.chi2_quantile(level) / 2)
            ),
            alt.Chart().mark_line(color=BLUE).encode(x, y),
        ]
        drawn.notes.append(f"The band is the {100 * level:g}% likelihood-ratio interval.")
        return charts.panels(layers, drawn, _title("Box-Cox profile", call))


def _title(subject: str, call: Call) -> str:
    return f"{subject} of {equation(call.model, width=120)}"


def _covariance(call: Call) -> str:
    return f"Covariance: {call.model.cov.label}."


def _estimator(call: Call) -> list[str]:
    label = call.model.estimator.label
    return [] if label == "least squares" else [f"Estimator: {label}."]


def _reference(value: object) -> Reference:
    if value is None or (isinstance(value, str) and value == "pooled"):
        return None if value is None else "pooled"
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return float(value)
    error = ValueError if isinstance(value, str | float) else TypeError
    raise error(f"`reference` must be a finite number, 'pooled' or None; got {value!r}")


def _listed(terms: Terms) -> Sequence[str] | None:
    return [terms] if isinstance(terms, str) else terms or None


def _selection(max_groups: int, top: int | None, bottom: int | None) -> Selection:
    checks.count("max_groups", max_groups, 2)
    for name, count in [("top", top), ("bottom", bottom)]:
        if count is not None:
            checks.count(name, count, 1)
    return Selection(max_groups, top, bottom)
