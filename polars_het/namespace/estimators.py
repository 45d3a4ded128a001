"""The verbs that give a fit: a coefficient table that remembers its model."""

from typing import Literal

from numpy.typing import ArrayLike

from polars_het.common.types import Dist, ManyColumns
from polars_het.covariance import Cov
from polars_het.estimators.ar1 import AR1
from polars_het.estimators.base import Estimator, LeastSquares
from polars_het.estimators.fgls import FeasibleGLS
from polars_het.estimators.gls import KnownCorrelation
from polars_het.estimators.random_effects import RandomEffects
from polars_het.fitting.estimates import Inference
from polars_het.fitting.omega import covariance_matrix
from polars_het.model.specification import Keys, ModelArguments, Response, Weights, variance_terms
from polars_het.namespace.base import FrameT, Namespace


class EstimatorVerbs(Namespace[FrameT]):
    def ols(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        cov: Cov = "classical",
        level: float = 0.95,
        dist: Dist = "t",
        progress: bool = False,
    ) -> FrameT:
        """Least squares in each group: b = (X′X)⁻¹X′y.

        A row is one term of one group. A group that cannot be estimated keeps its rows, with
        nulls and a `status`. `cov` names the covariance behind `std_error` (see `robust_se`).

        Examples
        --------
        >>> fit = workers.het.ols("lwage", ["educ", "exper"], by="south")
        >>> fit.select("south", "term", pl.col("estimate").round(3)).rows()[:3]
        [(0, 'Intercept', 5.823), (0, 'educ', 0.062), (0, 'exper', 0.014)]
        """
        call = self._call("ols", ModelArguments(y, x, by, weights, intercept, absorb))
        call = call.showing(progress)
        return self._coefficients(call.using(cov, LeastSquares()), Inference(level, dist))

    def wls(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        cov: Cov = "classical",
        level: float = 0.95,
        dist: Dist = "t",
        progress: bool = False,
    ) -> FrameT:
        """Weighted least squares: b = (X′WX)⁻¹X′Wy, with `weights` proportional to 1/variance.

        A row is one term of one group. Rows of weight 0 are left out, also from n.

        Examples
        --------
        >>> fit = workers.het.wls("lwage", "educ", weights=1 / pl.col("educ") ** 2)
        >>> fit["estimate"].round(4).to_list()
        [5.9575, 0.061]
        """
        call = self._call("wls", ModelArguments(y, x, by, weights, intercept, absorb))
        call = call.showing(progress)
        if not ((design := call.model.design).weights or design.counts or design.decay):
            raise ValueError(
                "`wls` needs `weights`, proportional to 1/variance; to estimate them, use `fgls`"
            )
        return self._coefficients(call.using(cov, LeastSquares()), Inference(level, dist))

    def gls(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        omega: AR1 | RandomEffects | ArrayLike,
        cov: Cov = "classical",
        level: float = 0.95,
        dist: Dist = "t",
        progress: bool = False,
    ) -> FrameT:
        """Generalised least squares (Aitken 1935): b = (X′Ω⁻¹X)⁻¹X′Ω⁻¹y.

        A row is one term of one group. `omega` is `het.AR1(time)`, `het.RandomEffects(unit)`, or
        an n×n array that matches the rows of every group in input order. Later verbs see the
        whitened rows, and `variance_model()` gives ρ or the variance components.

        Examples
        --------
        >>> workers.het.gls("lwage", "educ", omega=het.RandomEffects("age"))["status"][0]
        'ok'
        """
        call = self._call("gls", ModelArguments(y, x, by, weights, intercept, absorb))
        call = call.showing(progress)
        estimator: Estimator
        if isinstance(omega, AR1 | RandomEffects):
            estimator = omega._bind(call.inputs)
        elif isinstance(omega, str) or not hasattr(omega, "__len__"):
            raise TypeError(
                "`omega` must be het.AR1('time'), het.RandomEffects('unit') or an n×n array; "
                f"got {omega!r}. For a column of variances, use `wls` with their inverses."
            )
        else:
            estimator = KnownCorrelation(covariance_matrix(omega, definite=True))
        return self._coefficients(call.using(cov, estimator), Inference(level, dist))

    def fgls(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        z: ManyColumns | None = None,
        variance: Literal["exp", "linear", "sd", "mean"] = "exp",
        method: Literal["two_step", "iterated", "ml"] = "two_step",
        cov: Cov = "classical",
        max_iter: int = 100,
        tol: float = 1e-8,
        progress: bool = False,
        level: float = 0.95,
        dist: Dist = "t",
    ) -> FrameT:
        """Feasible GLS: estimate a variance function, and weight by its inverse.

        A row is one term of one group. `z` defaults to the regressors, and `variance` is

        - "exp": σ² = exp(z′γ) (Harvey 1976), from ln e² on z
        - "linear": σ² = z′γ, from e² on z
        - "sd": σ = z′γ, from |e| on z
        - "mean": σ² = σ₀²(x′β)² (Amemiya 1973)

        "iterated" repeats both steps, and "ml" maximises the Gaussian likelihood. A group has
        converged when a step is shorter than `tol` standard errors.

        Examples
        --------
        >>> fit = workers.het.fgls("lwage", ["educ", "exper"], method="ml")
        >>> fit.het.variance_model()["term"].to_list()
        ['Intercept', 'educ', 'exper']
        """
        call = self._call("fgls", ModelArguments(y, x, by, weights, intercept, absorb))
        terms = variance_terms(call.inputs, z, named=True)
        estimator = FeasibleGLS(terms, variance, method, max_iter, tol, progress)
        return self._coefficients(call.using(cov, estimator), Inference(level, dist))

    def robust_se(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        cov: Cov = "HC3",
        level: float = 0.95,
        dist: Dist = "t",
        progress: bool = False,
    ) -> FrameT:
        """Coefficients with robust standard errors: (X′X)⁻¹ M (X′X)⁻¹ (White 1980).

        A row is one term of one group. `cov` is "classical", "HC0" to "HC5", "HC4m", or one of
        `het.Cluster`, `het.NeweyWest`, `het.DriscollKraay` and `het.Known`. The default has
        M = Σ e²xx′/(1 − h)², which Long and Ervin (2000) recommend for routine use.

        Examples
        --------
        >>> workers.het.robust_se("lwage", "educ")["std_error"].round(4).to_list()
        [0.0825, 0.0061]
        """
        call = self._call("robust_se", ModelArguments(y, x, by, weights, intercept, absorb))
        call = call.showing(progress)
        return self._coefficients(call.using(cov), Inference(level, dist))
