"""The verbs for counts, shares and costs."""

from dataclasses import replace

from polars_het.common import checks
from polars_het.common.tables import PARK
from polars_het.common.types import Dist, ManyColumns, OneColumn
from polars_het.covariance import Cov
from polars_het.estimators.glm.estimator import GLM
from polars_het.estimators.glm.families import BINOMIAL, POISSON
from polars_het.estimators.glm.park import park
from polars_het.estimators.glm.tweedie import Tweedie
from polars_het.fitting.estimates import Inference
from polars_het.model.specification import Keys, ModelArguments, Response, Weights
from polars_het.namespace.base import FrameT, Namespace
from polars_het.sources.call import Call
from polars_het.sources.query import Query


class NonlinearVerbs(Namespace[FrameT]):
    def _glm(
        self, call: Call, estimator: GLM, offset: OneColumn | None, cov: Cov, inference: Inference
    ) -> FrameT:
        design = call.model.design
        if offset is not None:
            if design.offset is not None:
                raise ValueError(f"the model already has the offset {design.offset.ref.name!r}")
            design = replace(design, offset=call.inputs.number("offset", offset))
        call = replace(call, model=replace(call.model, design=design))
        estimator = replace(estimator, offset=design.offset)
        return self._coefficients(call.using(cov, estimator), inference)

    def poisson(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        offset: OneColumn | None = None,
        cov: Cov = "HC1",
        level: float = 0.95,
        dist: Dist = "normal",
        max_iter: int = 100,
        tol: float = 1e-10,
        progress: bool = False,
    ) -> FrameT:
        """Poisson pseudo-maximum likelihood: E y = exp(x′b + offset), for any y of 0 or more.

        A row is one term of one group. With a robust `cov` it assumes nothing of the variance, and
        unlike least squares on log(y) it keeps the zeros. Rows that can be predicted perfectly are
        left out, with the status `separated`. `tol` bounds the error of every row's index.

        Examples
        --------
        >>> workers.het.poisson("wage", "educ")["estimate"].round(4).to_list()
        [6.037, 0.0608]
        """
        call = self._call("poisson", ModelArguments(y, x, by, weights, intercept, absorb))
        estimator = GLM(POISSON, max_iter, tol, progress)
        return self._glm(call, estimator, offset, cov, Inference(level, dist))

    def logit(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        offset: OneColumn | None = None,
        cov: Cov = "HC1",
        level: float = 0.95,
        dist: Dist = "normal",
        max_iter: int = 100,
        tol: float = 1e-10,
        progress: bool = False,
    ) -> FrameT:
        """Logistic regression: E y = 1/(1 + exp(−x′b − offset)), for a Boolean or a share.

        A row is one term of one group. The options are those of `poisson`.

        Examples
        --------
        >>> workers.het.logit("south", "educ")["estimate"].round(4).to_list()
        [0.6237, -0.0957]
        """
        call = self._call("logit", ModelArguments(y, x, by, weights, intercept, absorb))
        estimator = GLM(BINOMIAL, max_iter, tol, progress)
        return self._glm(call, estimator, offset, cov, Inference(level, dist))

    def tweedie(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        power: float = 2,
        offset: OneColumn | None = None,
        cov: Cov = "HC1",
        level: float = 0.95,
        dist: Dist = "normal",
        max_iter: int = 100,
        tol: float = 1e-10,
        progress: bool = False,
    ) -> FrameT:
        """E y = exp(x′b + offset), with a variance that is proportional to the mean to a `power`.

        A row is one term of one group. `power` is from 1 to 3, and 2 is the Gamma model, in which
        the errors are a share of the mean. y may be 0 only below 2. With a robust `cov` and
        enough rows, a wrong power costs only precision. The other options are those of `poisson`.

        Examples
        --------
        >>> workers.het.tweedie("wage", "educ")["estimate"].round(4).to_list()
        [6.0268, 0.0615]
        """
        checks.real("power", power)
        if not 1 <= power <= 3:
            raise ValueError(f"`power` must be from 1 to 3; got {power!r}")
        call = self._call("tweedie", ModelArguments(y, x, by, weights, intercept, absorb))
        estimator = GLM(Tweedie(float(power)), max_iter, tol, progress)
        return self._glm(call, estimator, offset, cov, Inference(level, dist))

    def park(self, level: float = 0.95) -> FrameT:
        """The power of the mean by which the variance grows, after `poisson` or `tweedie`.

        A row is one group. `power` is the slope of a Gamma regression of (y − μ)² on ln μ, with
        HC1 standard errors (Manning and Mullahy 2001). Analytic weights multiply the squares.

        Examples
        --------
        >>> round(workers.het.poisson("wage ~ educ + exper").het.park()["power"].item(), 1)
        1.7
        """
        inference = Inference(level, "normal")
        return self._table(self._fit("park"), Query(PARK, lambda fit: park(fit, inference)))
