"""The modified Park test: by which power of the mean does the variance grow?

Manning and Mullahy (2001) regress (y − μ)² on ln μ in a Gamma model. Pearson's residuals give the
same slope less the fit's own power, and take in the rows' weights.
"""

from dataclasses import replace

import numpy as np

from polars_het.common.cautions import MATERIAL_BIAS, MISSES
from polars_het.common.status import Status
from polars_het.common.tables import Table
from polars_het.covariance.hc import Heteroskedastic
from polars_het.engine.seam.rows import Column, Rows
from polars_het.estimators.glm.newton import Likelihood, climb
from polars_het.estimators.glm.spaces import CoefficientSpace
from polars_het.estimators.glm.tweedie import Tweedie
from polars_het.estimators.reweighting import Limits
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Piece, Regressor, Regressors

_LEAST_ROWS = 150
_FEW_ROWS = f"there are too few rows to estimate the power well, {MISSES}; fit groups together"
_ROWS_FOR_TAILS = 15  # for each unit of the squares' relative variance
_OVERFITTED = (
    f"the fit has so many parameters for its rows that the power is biased, {MISSES}; estimate "
    "it from a model without the absorbed effects or dummies that have few rows"
)
_FLAT = 1e-7  # A standard deviation of ln μ below this may be rounding.


class _Squares(Tweedie):
    """The Gamma model of squares, which may be 0."""

    def guess(self, rows: Rows, y: Column, typical: Column) -> Column:
        return rows.apply("log", (y + typical) / 2)

    def first_step(self, rows: Rows, y: Column, guess: Column) -> tuple[Column, Column]:
        return self.information(rows, y, guess)

    def side(self, rows: Rows, y: Column) -> Column:
        return 0 * y


def _gamma_regression(fit: Fit) -> Fit:
    def square(rows: Rows) -> Column:
        return residual(rows) ** 2

    residual, log_mean = fit.solution.residual, Regressor("log_mean", (Piece("log_mean"),), "")
    z = Regressors([*Regressors.constant_alone().columns, log_mean])
    z = z.computing(["log_mean"], fit.index, None)
    start = fit.auxiliary(z, regress(fit.engine, z.explaining(square), fit.sound))
    varies = start.solution.kept[:, 1] & (start.solution.pivots[:, 1] > _FLAT**2 * fit.solution.n)
    start = start.failing(Status.NO_VARIATION.where(start.estimated & ~varies)).repeating(8)

    likelihood, active = Likelihood(_Squares(2.0), square, None, None), start.estimated
    typical = fit.solution.sse / fit.solution.n
    found = climb(CoefficientSpace(start, None), likelihood, typical, active, Limits(100, 1e-10))
    engine, (index,) = found.space.bind(found.point)
    own = found.space.fitted(engine, found.point, index, likelihood.working(index), active)
    own = replace(own, status=np.where(active, fit.status, start.status))
    return own.failing(Status.NOT_CONVERGED.where(found.pending | active & ~own.solution.finite))


def park(fit: Fit, inference: Inference) -> Table:
    own = _gamma_regression(fit.with_effects())
    found = Heteroskedastic("HC1").sandwich(own).estimates()
    power = found.values + fit.kind.parameters.get("power", 1.0)
    table = replace(found, values=power).table(inference).columns
    ends = {name: np.asarray(table[name])[:, 1] for name in ("std_error", "conf_low", "conf_high")}
    columns = {"power": power[:, 1], **ends, "n_obs": fit.n_obs, "status": found.status}
    n, error = fit.solution.n, ends["std_error"]
    few = np.isfinite(error) & (n < np.fmax(_LEAST_ROWS, _ROWS_FOR_TAILS * own.solution.mse))
    bias = 2 * (fit.solution.n_parameters - 2) / n  # A simulation found 1 to 2.5 times the share.
    return Table(columns, cautions={_FEW_ROWS: few, _OVERFITTED: bias > MATERIAL_BIAS * error})
