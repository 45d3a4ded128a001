"""The verbs of instrumental variables."""

import math
from typing import Literal

from polars_het.common import checks
from polars_het.common.tables import ANDERSON_RUBIN, FIRST_STAGE, TEST
from polars_het.common.types import Dist, ManyColumns
from polars_het.covariance import Cov
from polars_het.estimators.instruments import diagnostics as tests
from polars_het.estimators.instruments.estimator import InstrumentalVariables
from polars_het.fitting.estimates import Inference
from polars_het.model.design import term_name
from polars_het.model.exogeneity import check_exogeneity
from polars_het.model.specification import Keys, ModelArguments, Response, Weights
from polars_het.namespace.base import FrameT, Namespace
from polars_het.sources.query import Query


class InstrumentVerbs(Namespace[FrameT]):
    def iv(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        endogenous: ManyColumns | None = None,
        instruments: ManyColumns | None = None,
        method: Literal["2sls", "gmm"] = "2sls",
        cov: Cov = "HC1",
        level: float = 0.95,
        dist: Dist = "t",
        progress: bool = False,
    ) -> FrameT:
        """Two-stage least squares, or two-step GMM, for regressors that depend on the error.

        A row is one term of one group, with the `endogenous` terms after `x`. A formula says it as
        "y ~ x + [d ~ z]". A group whose first stage has an effective F below 10 keeps its numbers,
        with the status `weak_instruments`.

        Examples
        --------
        >>> workers.het.iv("lwage ~ 1 + [educ ~ sibs]")["estimate"].round(3).to_list()
        [5.13, 0.122]
        """
        call = self._call(
            "iv", ModelArguments(y, x, by, weights, intercept, absorb, endogenous, instruments)
        )
        if not call.model.design.endogenous:
            raise ValueError(
                "`iv` needs a model with `endogenous` terms and their `instruments`, or a formula "
                "such as 'y ~ x + [d ~ z]'. R's 'y ~ d | z' means absorbed effects here."
            )
        check_exogeneity(call.model.design, call.inputs.schema)
        call = call.using(cov).showing(progress)
        estimator = InstrumentalVariables(call.model.design, method, call.model.cov)
        return self._coefficients(call.using(None, estimator), Inference(level, dist))

    def first_stage(self, *, cov: Cov | None = None, dist: Dist = "t") -> FrameT:
        """How well the instruments explain each endogenous term, under the fit's covariance.

        `effective_f` is Olea and Pflueger's, for one endogenous term, and `conditional_f` is
        Sanderson and Windmeijer's, which allows for the other endogenous terms.

        Examples
        --------
        >>> workers.het.iv("lwage ~ 1 + [educ ~ sibs]").het.first_stage()["effective_f"].round(1)[0]
        65.3
        """
        call, inference = self._fit("first_stage").using(cov), Inference(dist=dist)
        bound = call.model.cov
        query = Query(
            FIRST_STAGE, lambda fit: tests.first_stage(fit, bound, inference), bound.ordered
        )
        return self._table(call, query)

    def overidentification(self, *, cov: Cov | None = None) -> FrameT:
        """Do the instruments agree? Sargan's test under `cov='classical'`, or else Hansen's J.

        A row is one group's test. It needs more instruments than endogenous terms.

        Examples
        --------
        >>> fit = workers.het.iv("lwage ~ 1 + [educ ~ sibs + IQ]")
        >>> fit.het.overidentification().select("test", "df").row(0)
        ('hansen_j', 1.0)
        """
        call = self._fit("overidentification").using(cov)
        bound = call.model.cov
        query = Query(TEST, lambda fit: tests.overidentification(fit, bound), bound.ordered)
        return self._table(call, query)

    def endogeneity(self, *, cov: Cov | None = None, dist: Dist = "t") -> FrameT:
        """Would least squares do? The F test of the first stages' residuals, added to that model.

        Examples
        --------
        >>> workers.het.iv("lwage ~ 1 + [educ ~ sibs]").het.endogeneity()["p_value"].round(2)[0]
        0.01
        """
        call, inference = self._fit("endogeneity").using(cov), Inference(dist=dist)
        bound = call.model.cov
        query = Query(TEST, lambda fit: tests.endogeneity(fit, bound, inference), bound.ordered)
        return self._table(call, query)

    def anderson_rubin(
        self, value: float = 0, level: float = 0.95, *, cov: Cov | None = None, dist: Dist = "t"
    ) -> FrameT:
        """A test of one endogenous term's `value`, and its interval, that weak instruments allow.

        The interval has the values that the test accepts. If those are no single bounded interval,
        its ends are null and the status is `no_interval`.

        Examples
        --------
        >>> found = workers.het.iv("lwage ~ 1 + [educ ~ sibs]").het.anderson_rubin()
        >>> found.select(pl.col("conf_low", "conf_high").round(2)).row(0)
        (0.08, 0.18)
        """
        checks.number("value", value, -math.inf)
        call, inference = self._fit("anderson_rubin").using(cov).checked(), Inference(level, dist)
        bound, names = call.model.cov, list(map(term_name, call.model.design.endogenous))
        if len(names) > 1:
            raise ValueError(f"`anderson_rubin` takes one endogenous term, and the fit has {names}")
        query = Query(
            ANDERSON_RUBIN,
            lambda fit: tests.anderson_rubin(fit, bound, value, inference),
            bound.ordered,
        )
        return self._table(call, query)
