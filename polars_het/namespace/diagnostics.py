"""The verbs that examine the errors, with one row for each group."""

from collections.abc import Callable
from typing import Literal

from polars_het.common import checks
from polars_het.common.progress import check_progress
from polars_het.common.tables import BOXCOX, DIAGNOSIS, TEST
from polars_het.common.types import Form, ManyColumns, OneColumn
from polars_het.diagnostics.breusch_pagan import breusch_pagan
from polars_het.diagnostics.brown_forsythe import brown_forsythe
from polars_het.diagnostics.diagnose import evidence
from polars_het.diagnostics.durbin_watson import durbin_watson
from polars_het.diagnostics.goldfeld_quandt import goldfeld_quandt
from polars_het.diagnostics.white import check_expansion, white
from polars_het.estimators.boxcox import boxcox
from polars_het.fitting.estimates import Outcome
from polars_het.fitting.fit import Fit
from polars_het.model.expression_trees import fitted
from polars_het.model.specification import Keys, ModelArguments, Response, Weights, variance_terms
from polars_het.namespace.base import FrameT, Namespace
from polars_het.sources.call import Call
from polars_het.sources.query import Query


class DiagnosticVerbs(Namespace[FrameT]):
    def _test(self, call: Call, test: Callable[[Fit], Outcome], *, ordered: bool = False) -> FrameT:
        """A test is `ordered` if it needs a group's rows together."""
        return self._table(call, Query(TEST, lambda fit: test(fit).table(fit.n_obs), ordered))

    def bp(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        z: ManyColumns | None = None,
        studentize: bool = True,
        form: Form = "lm",
    ) -> FrameT:
        """Test whether the variance depends on `z`, by default the regressors.

        A row is one group's test. Koenker's (1981) statistic is nR² of e² on z, or with
        `form="f"` that regression's F. With `studentize=False` it is Breusch and Pagan's (1979)
        half of the explained sum of squares of e²/σ̂², which assumes Gaussian disturbances.

        Examples
        --------
        >>> test = workers.het.bp("lwage", ["educ", "exper"])
        >>> test.select("test", pl.col("statistic", "p_value").round(3)).row(0)
        ('koenker', 4.079, 0.13)
        """
        checks.flag("studentize", studentize)
        checks.choice("form", form, ("lm", "f"))
        if form == "f" and not studentize:
            raise ValueError("form='f' is a studentized test, so it needs studentize=True")
        call = self._call("bp", ModelArguments(y, x, by, weights, intercept, absorb))
        terms = variance_terms(call.inputs, z)
        return self._test(call, lambda fit: breusch_pagan(fit, terms, studentize, form))

    def white(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        cross: bool = True,
        form: Form = "lm",
    ) -> FrameT:
        """Test for any heteroskedasticity that biases classical standard errors (White 1980).

        A row is one group's test: nR² of e² on the regressors, their squares and, if `cross`,
        their products. Redundant columns are not counted in `df`.

        Examples
        --------
        >>> workers.het.white("lwage", ["educ", "exper"]).select("test", "df").row(0)
        ('white', 5.0)
        """
        checks.flag("cross", cross)
        checks.choice("form", form, ("lm", "f"))
        call = self._call("white", ModelArguments(y, x, by, weights, intercept, absorb))
        check_expansion(call.model.design.terms, cross)
        return self._test(call, lambda fit: white(fit, cross, form))

    def goldfeld_quandt(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        order_by: Response = None,
        drop: float = 0.2,
        alternative: Literal["increasing", "decreasing", "two-sided"] = "increasing",
    ) -> FrameT:
        """Test whether the variance rises along `order_by` (Goldfeld and Quandt 1965).

        A row is one group's test. The rows are sorted, by default by the fitted values, and the
        middle share `drop` is left out. F is the upper part's MSE over the lower part's, each
        from its own fit. It is exact for Gaussian disturbances.

        Examples
        --------
        >>> test = workers.het.goldfeld_quandt("lwage", "educ", order_by="IQ")
        >>> test.select("df", "df_denom").row(0)
        (372.0, 372.0)
        """
        checks.number("drop", drop, 0, 1, closed=True)
        checks.choice("alternative", alternative, ("increasing", "decreasing", "two-sided"))
        call = self._call("goldfeld_quandt", ModelArguments(y, x, by, weights, intercept, absorb))
        order = call.inputs.ordering("order_by", fitted() if order_by is None else order_by)
        return self._test(
            call, lambda fit: goldfeld_quandt(fit, order, drop, alternative), ordered=True
        )

    def brown_forsythe(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        split_by: Response = None,
    ) -> FrameT:
        """Test whether the residuals' spread differs between classes (Brown and Forsythe 1974).

        A row is one group's test. The rows are split at the median of `split_by`, by default the
        fitted values, or by its levels if it is Boolean or text. The absolute deviations from each
        class's median get a pooled t test, low minus high, or beyond two classes an F test.

        Examples
        --------
        >>> test = workers.het.brown_forsythe("lwage", "educ", split_by=pl.col("south") == 1)
        >>> test.select("distribution", "df").row(0)
        ('t', 933.0)
        """
        call = self._call("brown_forsythe", ModelArguments(y, x, by, weights, intercept, absorb))
        split = call.inputs.label("split_by", fitted() if split_by is None else split_by)
        return self._test(call, lambda fit: brown_forsythe(fit, split), ordered=True)

    def durbin_watson(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        time: OneColumn | None = None,
    ) -> FrameT:
        """Test for first-order autocorrelation (Durbin and Watson 1950).

        A row is one group's test: d = Σ(eₜ − eₜ₋₁)²/Σe² in `time` order, by default input order.
        The two-sided p-value is from the large-sample N(2, 4/n).

        Examples
        --------
        >>> workers.het.durbin_watson("lwage", "educ")["statistic"].round(2).item()
        1.78
        """
        call = self._call("durbin_watson", ModelArguments(y, x, by, weights, intercept, absorb))
        slot = None if time is None else call.inputs.ordering("time", time).slot
        return self._test(call, lambda fit: durbin_watson(fit, slot), ordered=True)

    def boxcox(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        level: float = 0.95,
        progress: bool = False,
    ) -> FrameT:
        """The power λ at which (y^λ − 1)/λ best fits the model (Box and Cox 1964).

        A row is one group: the most likely power, its likelihood-ratio interval, the most likely
        of −2, −1, −½, 0, ½, 1 and 2, and the p-value of λ = 1.

        Examples
        --------
        >>> workers.het.boxcox("wage", ["educ", "exper"])["ladder_power"].item()
        0.0
        """
        checks.number("level", level, 0, 1)
        check_progress(progress)
        call = self._call("boxcox", ModelArguments(y, x, by, weights, intercept, absorb))
        return self._table(call, Query(BOXCOX, lambda fit: boxcox(fit, level, progress)))

    def diagnose(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        alpha: float = 0.05,
        cross: bool = True,
    ) -> FrameT:
        """The evidence on each group's error variance, and an `advice`.

        A row is one group. Heteroskedasticity is found if Koenker's p-value, adjusted across
        groups (Benjamini and Hochberg 1995), is below `alpha`. The advice is then "transform" if
        the `ladder_power` removes it, else "wls" if the weights of `fgls` do. Otherwise it is
        "robust_se", and never the classical covariance: choosing that by a test does harm.

        `cross` is that of `white`. If the products are too many, they are left out with a warning.

        Examples
        --------
        >>> workers.het.diagnose("wage", ["educ", "exper"]).select("ladder_power", "advice").row(0)
        (0.0, 'transform')
        """
        checks.number("alpha", alpha, 0, 1)
        checks.flag("cross", cross)
        call = self._call("diagnose", ModelArguments(y, x, by, weights, intercept, absorb))
        check_expansion(call.model.design.terms, cross=False)
        query = Query(DIAGNOSIS, lambda fit: evidence(fit, alpha, cross), alpha=alpha)
        return self._table(call, query)
