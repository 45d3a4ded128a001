"""The charts of a variable's effect, and of the coefficients' stability."""

import numpy as np

from polars_het.common import checks
from polars_het.common.types import ManyColumns, OneColumn
from polars_het.inference.margins.questions import Question, require_variable
from polars_het.report import (
    answer_data,
    charts,
    estimate_charts,
)
from polars_het.report.charts import Chart
from polars_het.report.plot_base import (
    Charts,
    Group,
    Terms,
    chart_title,
    covariance_note,
    estimator_note,
)


class AnswerPlots(Charts):
    def effect(
        self,
        variable: str,
        across: ManyColumns | None = None,
        level: float = 0.95,
        max_groups: int = 12,
        *,
        group: Group = None,
    ) -> Chart:
        """The mean prediction along a variable, with its confidence band.

        Each point sets the variable in all rows, and leaves their other columns as they are: it is
        `margins(kind="mean", at=...)`. `across` draws a line for each level of other columns.

        Examples
        --------
        >>> fit = workers.het.poisson("wage ~ ns(IQ, df=3) * south")
        >>> chart = fit.het.plot.effect("IQ", across="south")
        >>> chart.data["line"].unique(maintain_order=True).to_list()
        ['south = 0', 'south = 1']
        """
        checks.count("max_groups", max_groups, 1)
        checks.number("level", level, 0, 1)
        call = self._fit("plot.effect", group)
        design = call.model.design
        require_variable(variable, design)
        question = Question.of(design, call.inputs, (), "mean", None, across, None)
        if any(each.ref.name == variable for each in question.across):
            raise ValueError(f"{variable!r} is on the axis, so it cannot also be in `across`")
        question.replay.allow(variable, sloped=False)
        with np.errstate(all="ignore"):
            drawn = answer_data.effect(
                call, question, question.replay.column(variable), level, max_groups
            )
        about = f"The mean prediction over the rows, with its {100 * level:g}% interval."
        drawn.notes[:0] = [about, *estimator_note(call), covariance_note(call)]
        layers = estimate_charts.effect(drawn, variable, design.response.ref.name)
        return charts.panels(layers, drawn, chart_title("Predictions", call))

    def stability(
        self,
        time: OneColumn,
        *,
        terms: Terms = None,
        trim: float = 0.15,
        level: float = 0.95,
        max_groups: int = 12,
        group: Group = None,
    ) -> Chart:
        """The statistic of `stability` at each time, with the boundary that a change crosses.

        With no change, the whole path stays below the boundary with the probability `level`.

        Examples
        --------
        >>> chart = workers.het.ols("wage ~ educ").het.plot.stability("age")
        >>> chart.data.filter("peak")["x"].item()
        31.0
        """
        checks.count("max_groups", max_groups, 1)
        checks.number("level", level, 0, 1)
        call = self._fit("plot.stability", group).unfaded()
        question = call.stability(time, terms, trim)
        with np.errstate(all="ignore"):
            drawn = answer_data.path(call, question, level, max_groups)
        about = f"The dashed line is the boundary of a test at {100 * (1 - level):g}%."
        tested = [f"Terms: {', '.join(question.terms)}."] * bool(question.terms)
        drawn.notes[:0] = [about, *tested, covariance_note(call)]
        layers = estimate_charts.path(drawn, question.time.ref.name)
        return charts.panels(layers, drawn, chart_title("Stability", call))
