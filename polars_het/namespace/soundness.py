"""The verbs that ask whether a fit can be trusted."""

from collections.abc import Sequence

from polars_het.common.tables import CHECKS, STABILITY
from polars_het.common.types import OneColumn
from polars_het.diagnostics.checks import checks
from polars_het.diagnostics.stability import stability
from polars_het.namespace.base import FrameT, Namespace
from polars_het.sources.query import Query


class SoundnessVerbs(Namespace[FrameT]):
    def checks(self) -> FrameT:
        """One row for each group's fit: its collinearity, its most extreme rows, and its form.

        `max_vif` is the largest variance inflation factor, `max_studentized` the largest absolute
        externally studentised residual, and `loo_rmse` the root mean square of e/(1 − h): the error
        of predicting each row from the others. RESET (Ramsey 1969) adds the square and the cube of
        the fitted index, and tests them under the fit's covariance. A check that has no meaning for
        the estimator is null.

        Examples
        --------
        >>> fit = workers.het.robust_se("wage ~ educ + exper + age")
        >>> fit.het.checks().select(pl.col("max_vif", "max_studentized").round(1)).row(0)
        (1.8, 6.0)
        """
        call = self._fit("checks")
        cov = call.model.cov
        return self._table(call, Query(CHECKS, lambda fit: checks(fit, cov), cov.ordered))

    def stability(
        self, time: OneColumn, *, terms: str | Sequence[str] | None = None, trim: float = 0.15
    ) -> FrameT:
        """Did the coefficients change at some time, and when? It is Andrews' (1993) sup-LM test.

        A row is one group's test, and `break_at` its last time before the change. `terms` tests
        only some coefficients, such as a slope. `trim` is the share of the rows at each end
        in which no change is looked for. Unequal variances are allowed for. If the errors are
        correlated, as those of one day's rows usually are, fit with a clustered or HAC covariance.
        A `het.Decay` is left aside, as it would hide the past that the test compares with.

        Examples
        --------
        >>> fit = workers.het.ols("wage ~ educ")
        >>> fit.het.stability("IQ").select("break_at", pl.col("p_value") < 0.001).row(0)
        (94, True)
        """
        call = self._fit("stability").checked().unfaded()
        question, cov = call.stability(time, terms, trim), call.model.cov
        columns = {**STABILITY, "break_at": question.time.ref.dtype}
        query = Query(columns, lambda fit: stability(fit, cov, question), cov.ordered, bool(terms))
        return self._table(call, query)
