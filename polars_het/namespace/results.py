"""The verbs that read a fit."""

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from polars_het.common import checks
from polars_het.common.tables import (
    COEFFICIENTS,
    GLANCE,
    MOMENTS,
    TEST,
    VCOV,
    Table,
)
from polars_het.common.types import Dist, ManyColumns
from polars_het.covariance import Cov
from polars_het.covariance.sandwich import Sandwich
from polars_het.covariance.small_samples import cautioned
from polars_het.diagnostics.variance_model import variance_model
from polars_het.fitting.estimates import Inference
from polars_het.inference import glance, wald
from polars_het.inference import hypotheses as parsing
from polars_het.model.specification import variance_terms
from polars_het.namespace import hints
from polars_het.namespace.base import MEMORY, FrameT, Namespace
from polars_het.namespace.storage import filtered
from polars_het.sources.call import Call
from polars_het.sources.query import Query

if TYPE_CHECKING:
    from polars_het.report.plots import Plots
    from polars_het.report.summary import Summary


class ResultVerbs(Namespace[FrameT]):
    def glance(self, *, cov: Cov | None = None, dist: Dist = "t") -> FrameT:
        """One row for each group's fit: its size, R², σ, likelihood and F test.

        F is the Wald test of all slopes under the fit's covariance, or under `cov`.

        Examples
        --------
        >>> workers.het.ols("lwage", "educ").het.glance()["r_squared"].round(4).item()
        0.0974
        """
        call, inference = self._fit("glance").using(cov), Inference(dist=dist)

        def read(sandwich: Sandwich) -> Table:
            table = glance.glance(sandwich, inference)
            return cautioned(table, sandwich, inference, np.asarray(table.columns["df_model"]))

        return self._from_sandwich(call, GLANCE, read)

    def moments(self) -> FrameT:
        """One row for each group's sufficient statistics: X′X, X′y, y′y and Σe²xx′, as lists.

        Examples
        --------
        >>> workers.het.ols("lwage", "educ").het.moments()["xtx"].to_list()
        [[[935.0, 12593.0], [12593.0, 174115.0]]]
        """
        return self._table(self._fit("moments"), Query(MOMENTS, glance.moments))

    def vcov(self, *, cov: Cov | None = None) -> FrameT:
        """The covariance of the coefficients, with a row for each group and pair of terms.

        Examples
        --------
        >>> workers.het.ols("lwage", "educ").het.vcov(cov="HC3").shape
        (4, 3)
        """
        return self._from_sandwich(self._fit("vcov").using(cov), VCOV, glance.vcov)

    def wald(self, *hypotheses: ManyColumns, cov: Cov | None = None, dist: Dist = "t") -> FrameT:
        """Test restrictions on the coefficients, jointly: W = w′(JVJ′)⁻¹w (Wald 1943).

        A row is one group's test. A hypothesis is a term's name (its coefficient is 0), the name
        of a categorical (all its dummies are), text such as "a = 2 * b", or an expression in which
        `pl.col(term)` is the coefficient. It may be nonlinear, and means "equals 0" unless it is
        an equation.

        Examples
        --------
        >>> fit = workers.het.robust_se("lwage", ["educ", "exper"])
        >>> fit.het.wald(pl.col("educ") == 4 * pl.col("exper"))["p_value"].round(2).item()
        0.91
        """
        call, inference = self._fit("wald").using(cov).checked(), Inference(dist=dist)
        items = parsing.parse("wald", hypotheses, call.model.design)

        def read(sandwich: Sandwich) -> Table:
            table = wald.wald(sandwich, items, inference).table(sandwich.fit.n_obs)
            return cautioned(table, sandwich, inference, np.asarray(table.columns["df"]))

        return self._from_sandwich(call, TEST, read, names_terms=True)

    def delta(
        self,
        *expressions: ManyColumns,
        cov: Cov | None = None,
        level: float = 0.95,
        dist: Dist = "t",
    ) -> FrameT:
        """Functions of the coefficients, with standard errors by the delta method: √(JVJ′).

        A row is one function in one group: text such as "a / b", or an expression in which
        `pl.col(term)` is the coefficient.

        Examples
        --------
        >>> ratio = (pl.col("educ") / pl.col("exper")).alias("years")
        >>> fit = workers.het.robust_se("lwage", ["educ", "exper"])
        >>> fit.het.delta(ratio).select("term", pl.col("estimate").round(2)).row(0)
        ('years', 3.93)
        """
        call, inference = self._fit("delta").using(cov).checked(), Inference(level, dist)
        items = parsing.parse("delta", expressions, call.model.design)
        wald.warn_of_ratios(items)

        def read(sandwich: Sandwich) -> Table:
            return cautioned(wald.delta(sandwich, items).table(inference), sandwich, inference)

        return self._from_sandwich(call, COEFFICIENTS, read, names_terms=True)

    def variance_model(
        self,
        z: ManyColumns | None = None,
        degree: int = 1,
        *,
        level: float = 0.95,
        dist: Dist = "t",
    ) -> FrameT:
        """The regression of e² on `z`, by default the regressors. `degree=2` is White's equation.

        A row is one term of one group. With no arguments, an `fgls` fit gives the equation behind
        its weights, and a `gls` fit its ρ or its variance components.

        Examples
        --------
        >>> fit = workers.het.ols("lwage", ["educ", "exper"])
        >>> fit.het.variance_model(degree=2)["term"].to_list()
        ['Intercept', 'educ', 'exper', 'educ^2', 'educ:exper', 'exper^2']
        """
        if isinstance(degree, bool) or degree not in (1, 2):
            raise ValueError(f"`degree` must be 1 or 2; got {degree!r}")
        call, inference = self._fit("variance_model"), Inference(level, dist)
        terms = variance_terms(call.inputs, z, named=True)
        query = Query(COEFFICIENTS, lambda fit: variance_model(fit, terms, degree).table(inference))
        return self._table(call, query)

    def summary(
        self,
        *,
        max_groups: int = 3,
        level: float | None = None,
        dist: Dist | None = None,
        group: Mapping[str, object] | None = None,
    ) -> "Summary":
        """A report for people, on the first `max_groups` groups and the statuses of all.

        `level` and `dist` default to those of the fit. `group` picks groups by their keys, as in
        `{"state": "Ohio"}`.

        Examples
        --------
        >>> print(workers.het.robust_se("lwage", "educ").het.summary())
        lwage ~ educ
        ...
        """
        from polars_het.report.summary import summarise

        checks.count("max_groups", max_groups, 1)
        call = self._picked("summary", group)
        own = call.inference
        inference = Inference(own.level if level is None else level, dist or own.dist)
        fit = call.solve()
        if group is not None and not fit.n_groups:
            raise ValueError(f"no group has the keys {dict(group)}")
        return summarise(fit, call.model, inference, max_groups)

    @property
    def plot(self) -> "Plots":
        """Altair charts of a fit: its coefficients, its residuals and its Box-Cox profile."""
        checks.optional_module("altair", extra="plot", purpose="`.het.plot`")
        return _plots()(self._picked, None if MEMORY in vars(self._frame) else self._frame)

    def _picked(self, verb: str, group: Mapping[str, object] | None) -> Call:
        call = self._fit(verb).checked()
        if group is None:
            return call
        if not isinstance(group, Mapping) or not group:
            raise TypeError(f"`group` takes keys by name, as in {{'state': 'Ohio'}}; got {group!r}")
        return filtered(call, (), group)


@cache
def _plots() -> type["Plots"]:
    from polars_het.report.plots import Plots

    hints.guide(Plots, ".het.plot")
    return Plots
