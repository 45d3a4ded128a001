"""The profile likelihood of a Box-Cox power, for many powers in each pass."""

from dataclasses import dataclass

import numpy as np

from polars_het.common import linalg
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows, Summands, Vector
from polars_het.fitting.fit import Fit

LADDER = np.array([1.0, 0.5, 2.0, 0.0, -0.5, -1.0, -2.0])  # The mildest wins a tie.

_CANCELLED = 1e-4  # An SSE that is a smaller share of the total is summed again from residuals.
_NOISE = 1e-26


@dataclass(frozen=True, eq=False)
class Profile:
    """y is transformed as ((y/g)^λ − 1)/λ, with g its geometric mean.

    This differs from (y^λ − 1)/λ by a constant, which only a model with no intercept needs back,
    and by a factor that cancels the Jacobian. So the likelihood depends on λ by the SSE alone.
    """

    fit: Fit
    status: Array
    active: Array
    scale: Array  # g
    reach: Array  # the largest |ln(y/g)|, which says how fast the profile can change

    @staticmethod
    def of(fit: Fit) -> "Profile":
        def kernel(rows: Rows) -> Summands:
            y = fit.response(rows)
            return Summands(totals=rows.stack(rows.apply("log", abs(y))), peaks=rows.stack(y, -y))

        _, totals, peaks = fit.engine.sum(kernel, fit.sound)
        high, low, log_scale = peaks[:, 0], -peaks[:, 1], totals[:, 0] / fit.n_obs
        reach = np.maximum(np.log(high) - log_scale, log_scale - np.log(low))
        if not fit.spans_constant:
            reach = np.maximum(reach, np.abs(log_scale))
        status = worst(fit.status, Status.NONPOSITIVE_RESPONSE.where(fit.sound & (low <= 0)))
        return Profile(fit, status, fit.sound & (low > 0), np.exp(log_scale), reach)

    def _logarithm(self, rows: Rows) -> Column:
        y, scale = self.fit.response(rows), rows.lookup(self.scale)
        rest = self.fit.y.rest
        excess = (y - scale if rest is None else y - scale + rows.column(rest)) / scale
        return rows.where(excess > -0.5, rows.apply("log1p", excess), rows.apply("log", y / scale))

    def transformed(self, rows: Rows, powers: Array) -> Vector:
        """A row's response at each of the (groups, p) powers."""
        powers = np.where(powers == 0, 1e-100, powers)
        each = rows.lookup(powers)
        values = rows.apply("expm1", each * rows.once(self._logarithm))
        if not self.fit.spans_constant:
            values = values - rows.lookup(np.expm1(-powers * np.log(self.scale)[:, None]))
        return values / each

    def sse(self, powers: Array, active: Array) -> Array:
        """The sums of squares at (groups, p) powers: 0 for an exact fit, and NaN if not active."""
        fit, solution = self.fit, self.fit.solution
        engine, responses = fit.effects.swept(fit, lambda rows: self.transformed(rows, powers))

        def parts(rows: Rows) -> tuple[Vector, Vector]:
            return solution.project(rows)[0], solution.weighted(rows, responses(rows))

        def directly(rows: Rows) -> Summands:
            q, y = parts(rows)
            return Summands(q, other=y, totals=rows.stack(y * y, rows.once(self._logarithm)))

        effects, totals, _ = engine.sum(directly, active)
        total, drift = totals[:, :-1], totals[:, -1] / solution.n
        sse = total - linalg.inner(linalg.transpose(effects), linalg.transpose(effects))

        def from_residuals(rows: Rows) -> Summands:
            q, y = parts(rows)
            e = y - rows.transform(q, effects)
            return Summands(q, other=e, totals=e * e)

        again = active & (sse < _CANCELLED * total).any(axis=1)
        if again.any():
            left, squares, _ = engine.sum(from_residuals, again)
            sse[again] = (squares - (left * left).sum(axis=1))[again]
        # g is rounded, so the logarithms do not quite cancel in the Jacobian.
        sse = np.where(sse <= _NOISE * total, 0.0, sse * np.exp(2 * (1 - powers) * drift[:, None]))
        return only(active[:, None] & np.isfinite(total), sse)

    def log_likelihood(self, sse: Array) -> Array:
        """The Gaussian log-likelihood of y, at SSEs of the shape (groups, p)."""
        solution = self.fit.solution
        n, scale = solution.n[:, None], self.scale[:, None]
        value = -n / 2 * (np.log(2 * np.pi * sse / n) + 2 * np.log(scale) + 1)
        return np.asarray(value + solution.log_weight[:, None] / 2)

    def ladder(self) -> tuple[Array, Array]:
        """The most likely power of the ladder, and the SSE at power 1."""
        sse = self.sse(np.tile(LADDER, (self.fit.n_groups, 1)), self.active)
        best = LADDER[np.nan_to_num(sse, nan=np.inf).argmin(axis=1)]
        return only(self.active, best), sse[:, 0]
