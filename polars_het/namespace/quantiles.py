"""The verbs of quantiles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_het.common import checks
from polars_het.common.refusals import Trait
from polars_het.common.tables import TEST, Table
from polars_het.common.types import Dist, ManyColumns
from polars_het.covariance import Cov
from polars_het.diagnostics.koenker_bassett import koenker_bassett
from polars_het.estimators.base import LeastSquares
from polars_het.estimators.quantile.estimator import Quantile
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.model.specification import Keys, ModelArguments, Response, Weights
from polars_het.namespace.base import FrameT, Namespace
from polars_het.sources.query import Query

_DEPENDENT = {Trait.CLUSTER, Trait.NEWEY_WEST, Trait.DRISCOLL_KRAAY}
_INDEPENDENT = (
    "`koenker_bassett` takes the rows to be independent, whatever the fit's `cov`, so it may "
    "reject too often; compare the intervals of `quantile` with a list of `q`"
)


class QuantileVerbs(Namespace[FrameT]):
    def quantile(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        q: float | Sequence[float] = 0.5,
        cov: Cov = "HC0",
        level: float = 0.95,
        dist: Dist = "t",
        progress: bool = False,
    ) -> FrameT:
        """Quantile regression: the line below which the share `q` of y lies, given x.

        A row is one term of one group. The line minimises Σw·e·(q − 1[e < 0]) exactly (Koenker and
        Bassett 1978), and its standard errors are the "nid" ones of quantreg. A list of `q` adds
        the key `quantile`, and `predict` then adds its columns for each, as in `fitted_0.9`.

        Examples
        --------
        >>> fit = workers.het.quantile("wage", "educ", q=[0.1, 0.9])
        >>> fit.filter(term="educ").select("quantile", pl.col("estimate").round(1)).rows()
        [(0.1, 24.0), (0.9, 105.5)]
        """
        estimator = Quantile(checks.quantiles(q))
        call = self._call("quantile", ModelArguments(y, x, by, weights, intercept, absorb))
        call = call.showing(progress).using(cov, estimator)
        return self._coefficients(call, Inference(level, dist))

    def koenker_bassett(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        q: Sequence[float] = (0.25, 0.5, 0.75),
    ) -> FrameT:
        """Test whether the slopes are the same at these quantiles (Koenker and Bassett 1982).

        A row is one group's test. They are the same if only the location of y depends on x, and
        not its spread or its shape. The test needs no moments of the errors, so it suits heavy
        tails. It is the joint F of quantreg's `anova.rq`.

        Examples
        --------
        >>> workers.het.koenker_bassett("wage", "educ")["p_value"].item() < 0.01
        True
        """
        if not isinstance(several := checks.quantiles(q), tuple) or len(several) < 2:
            raise ValueError(f"`q` must have at least two quantiles to compare; got {q!r}")
        call = self._call("koenker_bassett", ModelArguments(y, x, by, weights, intercept, absorb))
        dependent = bool(_DEPENDENT & set(call.model.cov.traits))
        call = call.using("classical", LeastSquares()).checked()

        def table(fit: Fit) -> Table:
            outcome, cautions = koenker_bassett(fit, sorted(several))
            cautions = {**cautions, _INDEPENDENT: np.isfinite(outcome.statistic) & dependent}
            return replace(outcome.table(fit.n_obs), cautions=cautions)

        return self._table(call, Query(TEST, table))
