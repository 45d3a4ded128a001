"""The charts of a fit's rows and residuals."""

import altair as alt
import numpy as np
import polars as pl
from scipy.special import ndtri

from polars_het.common import checks, distributions
from polars_het.common.capabilities import Capability
from polars_het.common.refusals import Trait
from polars_het.common.types import OneColumn
from polars_het.model.expression_trees import fitted
from polars_het.report import (
    charts,
    estimate_charts,
    plot_data,
    spread_data,
)
from polars_het.report.charts import BLUE, GREY, LEGEND, ORANGE, Chart
from polars_het.report.plot_base import Charts, Group, chart_title, estimator_note
from polars_het.report.plot_data import Drawn
from polars_het.sources.call import Call

_MEAN_ROOT = 0.8221789586624586  # E √|ε| of a standard normal


class RowPlots(Charts):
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
        return charts.panels(layers, drawn, chart_title("Residuals", call))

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
        return charts.panels(layers, drawn, chart_title("Normal Q-Q", call))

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
        return charts.panels(layers, drawn, chart_title("Scale-location", call))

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
        drawn.notes[:0] = about if of_mean else estimator_note(call)
        layers = estimate_charts.band(drawn, along.ref.name, model.design.response.ref.name)
        return charts.panels(layers, drawn, chart_title("Spread", call))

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
        return charts.panels(layers, drawn, chart_title("Box-Cox profile", call))
