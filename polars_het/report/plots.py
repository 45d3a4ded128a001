"""The charts of estimates. Users' names are only ever titles and values, never fields."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Literal, NoReturn

import numpy as np

from polars_het.common import checks
from polars_het.covariance import Cov
from polars_het.covariance.hc import Classical
from polars_het.report import (
    charts,
    estimate_charts,
    estimate_data,
    level_data,
    pooled_data,
    spread_data,
)
from polars_het.report.answer_plots import AnswerPlots
from polars_het.report.charts import Chart
from polars_het.report.estimate_data import Forest, Reference, Selection
from polars_het.report.labels import checked_labels
from polars_het.report.listings import NEEDED, Listing
from polars_het.report.plot_base import Group, Terms, chart_title, covariance_note, estimator_note
from polars_het.report.row_plots import RowPlots
from polars_het.sources.across import planned


class Plots(RowPlots, AnswerPlots):
    """Each chart says what it leaves out. `group` picks groups, as in `{"state": "Ohio"}`."""

    def __call__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "choose a chart: `.het.plot.residuals()`, `.scale_location()`, `.qq()`, "
            "`.coefficients()`, `.levels(term)`, `.precision()`, `.shrinkage(term)`, `.rolling()`, "
            "`.quantiles()`, `.band(variable)`, `.effect(variable)`, `.stability(time)` or "
            "`.boxcox()`"
        )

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
        reference: Reference | Literal["auto"] = "auto",
        classical: bool = True,
    ) -> Chart:
        """Each term's estimate across the groups, with its classical interval beside the robust.

        One group gives a forest plot of its terms. The robust interval uses `cov`: by default the
        fit's, or HC3 if that is classical. `labels` renames terms. `top` and `bottom` keep the
        groups with the highest and the lowest estimates of the first term. `reference` is where the
        line stands, which the axis includes: a number, "pooled" or None. By default it is 0, or 1
        after `exponentiate`. `classical=False` hides the classical intervals.

        It also draws a plain table of estimates, such as the result of `delta`. That takes no
        `cov`, `level`, `group` or pooled line.

        Examples
        --------
        >>> chart = workers.het.ols("lwage", "educ", by="age").het.plot.coefficients()
        >>> chart.data["cov"].unique().sort().to_list()
        ['HC3', 'classical']
        """
        checks.flag("classical", classical)
        listing, selection = Listing.of(self._table), _selection(max_groups, top, bottom)
        ratios = listing is not None and listing.ratios.all()
        is_auto = isinstance(reference, str) and reference == "auto"
        reference = float(ratios) if is_auto else _reference(reference)
        forest = Forest(_listed(terms), checked_labels(labels), selection, reference)
        if listing is not None and not listing.ranked:
            if cov is not None or group is not None or reference == "pooled" or level != 0.95:
                raise ValueError(
                    "a plain table is drawn as it is, so `cov`, `level`, `group` and "
                    "reference='pooled' need a fit. Give those to the verb, or filter the table."
                )
            drawn = forest.of_table(listing)
            chart = estimate_charts.coefficients(drawn.data, listing.level, reference, ratios)
            return charts.titled(chart, "Ratios" if ratios else "Estimates", drawn)
        if self._table is not None:
            raise ValueError(
                "`plot.coefficients` needs a model, or a table with the columns "
                f"{', '.join(NEEDED)}. For the result of `rank`, draw that of `shrink`, or use "
                "`fit.het.plot.shrinkage`."
            )
        call = self._fit("plot.coefficients", group).using(cov)
        call = call.checked(*["pool"] * (reference == "pooled"))
        robust = classical or cov is None
        if robust and isinstance(call.model.cov, Classical) and not call.runner.fitter.refusal:
            call = call.using("HC1" if call.model.design.absorbed else "HC3")
        with np.errstate(all="ignore"):
            drawn = forest.of_fit(call, level, classical)
        drawn.notes.extend(estimator_note(call))
        chart = estimate_charts.coefficients(drawn.data, level, reference)
        return charts.titled(chart, chart_title("Coefficients", call), drawn)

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
        drawn.notes[:0] = [*about, *estimator_note(call), covariance_note(call)]
        layers = estimate_charts.levels(drawn, title, level)
        return charts.panels(layers, drawn, chart_title("Coefficients", call))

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
        drawn.notes.insert(0, covariance_note(call))
        chart = estimate_charts.precision(drawn.data)
        return charts.titled(chart, chart_title("Coefficients", call), drawn)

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
        drawn.notes.insert(0, covariance_note(call))
        chart = estimate_charts.coefficients(drawn.data, level, "pooled")
        return charts.titled(chart, chart_title("Shrinkage", call), drawn)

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
        drawn.notes.insert(0, f"Windows: {windows}. {covariance_note(call)}")
        chart = estimate_charts.lines(drawn.data, call.inputs.keys[-1].ref.name, level, line, 620)
        return charts.titled(chart, chart_title("Coefficients", call), drawn)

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
        drawn.notes.insert(0, covariance_note(call))
        chart = estimate_charts.lines(drawn.data, "quantile", level, line, 280)
        return charts.titled(chart, chart_title("Coefficients", call), drawn)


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
