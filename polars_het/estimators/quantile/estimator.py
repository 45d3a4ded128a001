"""The estimator, and its fit, whose score is a row's influence on the line."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.capabilities import Capability as Can
from polars_het.common.cautions import MISSES, Cautions
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.hc import Heteroskedastic
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, Rows, Summands, Vector
from polars_het.estimators.base import Estimator
from polars_het.estimators.quantile.density import Line, lines_with_densities
from polars_het.estimators.quantile.lines import ON_LINE, Frame, lines_at
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import USUAL, FitKind, SmallSamples, Words
from polars_het.fitting.solution import Solution
from polars_het.model.inputs import Inputs
from polars_het.model.responses import QUANTILE_KEY

_OF_MEANS = "it is about a mean and its residuals; call it on the data, or on an `ols` fit."
SEVERAL = (
    FitKind(
        "quantiles",
        "`quantile` fit",
        USUAL - {Can.STORED_CLASSICAL} | {Can.QUANTILES},
        loss="check",
        words=Words("Pseudo R²", "Loss"),
        small_samples=SmallSamples({"cluster": 9}, cure="larger groups", pooled_bias=1.0),
        first_format=3,
    )
    .lacking([Can.ABSORB], "make them dummies, as with C(...).", "`quantile`")
    .lacking(
        [Can.CLASSICAL, Can.LEVERAGE, Can.HAT_BLOCKS, Can.KNOWN_ERRORS, Can.BOOTSTRAP],
        "it has no meaning for an estimate that is not linear in y; use HC0, HC1, CR0 or CR1.",
    )
    .lacking([Can.VARIANCE_MODEL, Can.POWER, Can.ADDING, Can.MOMENTS, Can.MEAN], _OF_MEANS)
    .lacking([Can.NEW_ERROR], "fit its ends as quantiles, as in q=[0.05, 0.95].")
)
ONE = replace(SEVERAL, id="quantile", parameters={"q": 0.5})

THIN = 5  # A tail is thin with fewer rows than this.
_TIES = (
    f"y has so many ties on the line that it has no density there, {MISSES}; add uniform noise "
    "as wide as the steps of y"
)
_THIN_SLOPE = 1.5  # Those that the slope of a number rests on lie among others, which help.
_FEW_ROWS = (
    f"a coefficient rests on so few rows that its tail is thin, {MISSES}; merge rare levels, tame "
    "extreme weights and regressors, or move `q` towards 0.5"
)


@dataclass(frozen=True, eq=False)
class Quantile(Estimator):
    q: float | tuple[float, ...]

    @cached_property
    def kind(self) -> FitKind:
        return SEVERAL if isinstance(self.q, tuple) else replace(ONE, parameters={"q": self.q})

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.q if isinstance(self.q, tuple) else ()

    def estimate(self, start: Fit) -> Fit:
        keys = start.engine.groups.keys
        q = keys[QUANTILE_KEY].to_numpy() if self.quantiles else np.full(start.n_groups, self.q)
        frame = Frame.of(start, start.sound)
        (line,), solved = lines_with_densities(start, frame, q[:, None], start.sound)
        status = worst(start.status, line_status(start, line, q, solved))
        fit = replace(start, solution=_on_line(start, frame, line.values, solved), means=None)
        fit = replace(fit, status=status, estimated=start.estimated & (solved | ~start.sound))
        return QuantileFit.of(fit, start=start, frame=frame, line=line, q=q)


def line_status(start: Fit, line: Line, q: Array, solved: Array) -> Array:
    """What a sound group's line has to add to its status."""
    return np.where(
        solved,
        worst(
            Status.THIN_TAIL.where(start.solution.n * np.minimum(q, 1 - q) < THIN - 1e-9),
            Status.NONPOSITIVE_VARIANCE.where(
                np.trace(line.blind, axis1=1, axis2=2) > line.n_alone + 0.5
            ),
        ),
        Status.NOT_CONVERGED.where(start.sound),
    )


def line_cautions(fit: Fit, line: Line, q: Array) -> Cautions:
    """Ties matter where they are as many as the rows by which the line's rank is uncertain."""
    n, tied, tail = fit.solution.n, line.n_on_line - fit.solution.rank, np.minimum(q, 1 - q)
    flags = {each.slot for each in fit.x.variables if each.dtype == pl.Boolean}
    dummies = [any(p.code is not None or p.slot in flags for p in c.pieces) for c in fit.x.columns]
    thin = line.n_effective * tail[:, None] < np.where(dummies, THIN, _THIN_SLOPE)
    return {
        _TIES: tied > np.maximum(2, np.sqrt(n * q * (1 - q))),
        _FEW_ROWS: thin.any(axis=1) & (n * tail >= THIN - 1e-9),
    }


def _on_line(start: Fit, frame: Frame, line: Array, groups: Array) -> Solution:
    """The solution of least squares, with these groups' coefficients from a line."""
    old = start.solution
    basis = old.basis.copy()
    basis[groups, :-1, -1] = -linalg.times(frame.axes, line)[groups]
    centre = old.centre
    if centre is not None:
        centre = np.where(groups[:, None], frame.solution.centres, centre)
    return replace(
        old,
        centre=centre,
        basis=basis,
        factor=linalg.invert_triangular(basis),
        unrounded=np.where(groups, 0.0, old.unrounded),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileFit(Fit):
    """A row's score is H⁻¹w·x·(q − 1[e < 0]), whose last factor has the variance q(1 − q)."""

    start: Fit
    frame: Frame
    line: Line
    q: Array
    has_leverage = False

    def _influence(self, rows: Rows) -> Vector:
        x, _, weight = rows.once(self.frame.point)
        return rows.transform(x, self.line.inverse * self.frame.scale[:, None, None]) * weight

    def score_factors(self, rows: Rows) -> tuple[Vector, Column]:
        return self._influence(rows), rows.lookup(np.sqrt(self.q * (1 - self.q)))

    def score(self, rows: Rows) -> Vector:
        below = rows.indicator(self.frame.residual(rows, self.line.values) < 0)
        return self._influence(rows) * (rows.lookup(self.q) - below)

    def balanced_score(self, rows: Rows) -> Vector:
        return self.score(rows) * rows.indicator(self.frame.residual(rows, self.line.values) != 0)

    @property
    def blind(self) -> Array | None:
        return self.line.blind if self.line.blind.any() else None

    @property
    def total_squares(self) -> Array:
        total = linalg.inner(self.coordinates, self.coordinates)  # Outliers do not blur a sign.
        return np.where(total > 0, total, 1.0)

    @property
    def error_variance(self) -> Array:
        return np.full(self.n_groups, np.nan)

    def cautions(self, label: str, df: Array) -> Cautions:
        return line_cautions(self, self.line, self.q)

    def bias(self) -> Array:
        """Its size alone, which a simulation with skewed errors found to be at most about this."""
        errors = np.sqrt(Heteroskedastic("HC0").sandwich(self).estimates().variances)
        return np.asarray(errors / (self.solution.n * np.minimum(self.q, 1 - self.q))[:, None])

    def on(self, engine: Engine, inputs: Inputs) -> Self:
        return replace(super().on(engine, inputs), start=self.start.on(engine, inputs))

    def holding(self, held: Array) -> Fit:
        """One row suffices, if only the level is left to estimate."""
        start, solution = self.start, self.start.solution
        given = np.isfinite(held)
        levelled = (given | ~self.x.shown(len(held)))[:, int(self.x.constant) :].all(axis=1)
        few = (start.status == Status.TOO_FEW_ROWS) & levelled & (solution.rank > 0)
        active = given.any(axis=1) & (self.estimated | (few & solution.finite))
        # A dropped term takes its value along the relation that made it collinear, at no cost.
        dropped = np.where(given & ~solution.kept, held, 0.0)
        relations = solution.basis[:, :-1, :-1].copy()
        relations[:, 0] -= linalg.times(linalg.transpose(relations), solution.centres[:, :-1])
        frame, targets = (
            Frame.of(start, active | self.sound),
            held - linalg.times(relations, dropped),
        )
        lines, solved = lines_at(start, frame, self.q[:, None], active, targets)
        values = np.where(solved[:, None], lines[:, 0], self.line.values)
        return replace(
            self,
            solution=_on_line(start, frame, values, solved | (self.sound & ~active)),
            estimated=np.where(active, solved, self.estimated),
            frame=frame,
            line=self.line._replace(values=values),
        )

    def squares_added(self, cost: Array) -> Array:
        return np.zeros(self.n_groups)  # Its loss is already that of the held coefficients.

    @cached_property
    def _losses(self) -> Array:
        """(2, groups) its loss, and that of the line with no slope."""
        frame, q, solution, active = self.frame, self.q, self.solution, self.estimated
        frame = frame if (active == self.sound).all() else Frame.of(self.start, active)
        flat = np.zeros(solution.kept.shape)
        if self.x.constant:
            held = np.where(np.arange(len(self.x)) > 0, flat, np.nan)
            flat = lines_at(self.start, frame, q[:, None], active, held)[0][:, 0]

        def kernel(rows: Rows) -> Summands:
            gaps = solution.unweighted_residual(rows), frame.residual(rows, flat)
            losses = rows.stack(*(e * (rows.lookup(q) - rows.indicator(e < 0)) for e in gaps))
            return Summands(totals=losses * rows.once(frame.point)[2])

        return only(active, self.engine.sum(kernel, active).totals * frame.mean_weight[:, None]).T

    def summary(self) -> dict[str, Array]:
        """Its R² is Koenker and Machado's (1999), and its likelihood the asymmetric Laplace."""
        (loss, flat), n, k = self._losses, self.solution.n, self.n_parameters
        loss = np.where(loss < ON_LINE * flat, 0.0, loss * (flat > 0))
        likelihood = only(self.sound, n * (np.log(self.q * (1 - self.q) * n / loss) - 1))
        return {
            "df_resid": only(self.estimated, self.df),
            "r_squared": only(self.df > 0, 1 - loss / flat),
            "sigma": np.full(self.n_groups, np.nan),
            "sse": loss,
            "log_likelihood": likelihood,
            "aic": -2 * likelihood + 2 * k,
            "bic": -2 * likelihood + np.log(n) * k,
            "iterations": np.zeros(self.n_groups),
        }
