"""A fitted model for all groups: what every estimator makes and every other verb reads."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.cautions import Cautions
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector
from polars_het.engine.strategies.group_by import with_column
from polars_het.fitting.calibration import Calibration
from polars_het.fitting.core import FitCore, assess
from polars_het.fitting.effects import Effects
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fading import Fading
from polars_het.fitting.kinds import LEAST_SQUARES, FitKind
from polars_het.fitting.levels import Levels
from polars_het.fitting.regressors import Regressors, expand
from polars_het.fitting.solution import Solution
from polars_het.fitting.weighing import Weighing
from polars_het.model.design import Term, variables_of
from polars_het.model.expression_trees import FITTED
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable


@dataclass(frozen=True, eq=False)
class Fit(FitCore):
    """Least squares. Another estimator's fit is a subclass, which overrides what differs."""

    effects: Effects = field(default_factory=Effects)
    means: Array | None = None  # (groups, k + 1) by which `shrink` levels a group that has no fit
    kind: FitKind = LEAST_SQUARES
    calibration: Calibration | None = None
    fading: Fading | None = None  # if its weights are those of a decay

    @cached_property
    def sandwiches(self) -> dict[Any, Any]:
        """What each covariance has computed of it. No copy of the fit shares that."""
        return {}

    @property
    def models_errors(self) -> bool:
        """Whether its rows were reweighted or whitened by what it found out about the errors."""
        return False

    @classmethod
    def of(cls, fit: "Fit", **own: Any) -> Self:
        """Another fit's numbers, with the fields that this kind adds."""
        return cls(**{each.name: getattr(fit, each.name) for each in fields(Fit)}, **own)

    # What covariances ask. Vectors are in the solution's orthonormal coordinates.

    @property
    def df(self) -> Array:
        return self.solution.df_resid if self.fading is None else self.fading.df

    @property
    def bread(self) -> Array:
        """(groups, k, k) L, with which the coefficients' covariance is L·meat·L′."""
        return self.solution.loadings

    def score_factors(self, rows: Rows) -> tuple[Vector, Column]:
        """A vector and a number, whose product is the `score`."""
        factors: tuple[Vector, Column] = rows.once(self.solution.project)
        return factors

    def score(self, rows: Rows) -> Vector:
        """A row's contribution to the error of the coefficients."""
        vector, factor = self.score_factors(rows)
        return vector * factor

    def balanced_score(self, rows: Rows) -> Vector:
        """The score, which only changes its sign when the response does."""
        return self.score(rows)

    @property
    def has_leverage(self) -> bool:
        return self.effects.has_leverage

    @property
    def weighted(self) -> Array:
        """The groups whose rows have weights. A perfect fit has no errors to estimate them by."""
        return self.sound if self.models_errors else self.estimated

    def leverages(self, *, rough: bool = False) -> tuple[Engine, ColumnKernel]:
        """A row's leverage, and the engine that has its slots. A `rough` one may be too low."""
        project = self.solution.project

        def own(rows: Rows) -> Column:
            q, _ = rows.once(project)
            return rows.dot(q, q)

        return self.effects.leverage(self, own, rough)

    @property
    def information(self) -> Array | None:
        """(groups, k, k) the `classical_meat`, unless it is that of least squares."""
        return (
            None if self.fading is None else self.error_variance[:, None, None] * self.fading.meat
        )

    @property
    def classical_meat(self) -> Array:
        """The variance of the scores' sum, if the fit's model of the errors is right."""
        own = self.information
        return self.solution.mse[:, None, None] * np.eye(len(self.x)) if own is None else own

    @property
    def total_squares(self) -> Array:
        """What the rounding of the scores is judged by."""
        return self.solution.sse + self.solution.explained(int(self.x.constant))

    @property
    def blind(self) -> Array | None:
        """(groups, k, k) the directions whose variance no covariance can tell."""
        return None

    def caveat(self, cov: Any) -> Array | None:
        """A status that holds under this covariance."""
        return None

    def further_df(self, label: str, normal: bool) -> Array | int:
        """The df that this covariance needs to hold its level, beyond those for least squares."""
        own = self.kind.small_samples
        return own.further_df.get(label, 0) + normal * own.further_df_if_normal.get(label, 0)

    def cautions(self, label: str, df: Array) -> Cautions:
        """Its own reasons to doubt its standard errors, under a covariance with these df."""
        return {}

    # What `pool` and `shrink` ask.

    def bias(self) -> Array | None:
        """(groups, k) the coefficients' bias, if their standard errors show no sign of it."""
        return None

    def holding(self, held: Array) -> "Fit":
        """The fit from which least squares reaches that with the finite coefficients held."""
        return self

    def squares_added(self, cost: Array) -> Array:
        """What the `sse` gains, when holding coefficients costs so much in the solution."""
        return cost

    # What predictions ask.

    @property
    def offset(self) -> Variable | None:
        return None

    @property
    def undetermined(self) -> Array | None:
        """(groups, k) the terms that have a number in the solution, but no estimate."""
        return None

    def with_separated(self) -> Engine | None:
        """The engine with the rows that were left out as predicted perfectly, if there are any."""
        return self.effects.with_bounded(self)

    def index(self, rows: Rows) -> Column:
        """The linear index of any row, used or not, on the engine of `with_effects`."""
        linear = self.effects.predicted(self, rows)
        return linear if self.offset is None else linear + rows.column(self.offset.slot)

    def predicted(self, rows: Rows) -> Column:
        """The mean of any row, on the scale of the response."""
        return self.kind.link.mean(rows, rows.once(self.index))

    def fitted_values(self) -> ColumnKernel:
        """The fitted values of the rows that were used."""
        return self.effects.fitted_values(self)

    def deviation(self, rows: Rows) -> Column:
        """A raw row's response less its prediction."""
        if self.kind.link.is_linear:
            return self.effects.deviation(self, rows)
        return self.response(rows) - self.predicted(rows)

    @property
    def error_variance(self) -> Array:
        """The error variance of a raw row with weight 1."""
        return self.solution.mse if self.fading is None else self.fading.variance()

    @property
    def precision(self) -> ColumnKernel | None:
        """What that is divided by for any raw row."""
        return self.weight if self.fading is None else None

    @property
    def variance_function(self) -> Weighing | None:
        """What the `weight` follows, if it was estimated."""
        return None

    def variance_without(self, rows: Rows) -> Column:
        """About what a used row's variance would be multiplied by, if the others estimated it."""
        return 1.0

    # What `checks` asks.

    def deviance(self, rows: Rows) -> Column:
        """A used row's share of the `sse`, on the engine of `with_effects`."""
        return rows.once(self.solution.project)[1] ** 2

    def from_wider(self, start: "Fit") -> "Fit":
        """Its estimate from least squares on more regressors, with the rows' `given_weight`."""
        return start

    @property
    def given_weight(self) -> ColumnKernel | None:
        """That which stays as it is when the model changes."""
        return self.weight

    # What summaries ask.

    @property
    def n_parameters(self) -> Array:
        """All that AIC counts."""
        return self.solution.n_parameters

    @property
    def log_likelihood(self) -> Array:
        n, solution = self.solution.n, self.solution
        result: Array = (solution.log_weight - n * (np.log(2 * np.pi * solution.sse / n) + 1)) / 2
        return result

    @property
    def coordinates(self) -> Array:
        """(groups, k) the coefficients of the orthonormal regressors."""
        return self.solution.coordinates

    def summary(self) -> dict[str, Array]:
        """The numbers of `glance` and `within` that no covariance changes."""
        solution, explained, k = self.solution, self.explained, self.n_parameters
        sse, likelihood = only(self.estimated, solution.sse), only(self.sound, self.log_likelihood)
        # A response that does not vary has no R².
        size = solution.explained(skip=0) + solution.centres[:, -1] ** 2 * solution.pivots[:, 0]
        varies = self.sound | (explained > 1e-28 * size)
        return {
            "df_resid": only(self.estimated, self.df),
            "r_squared": only(varies & (self.df > 0), explained / (explained + sse)),
            "sse": sse,
            "log_likelihood": likelihood,
            "aic": -2 * likelihood + 2 * k,
            "bic": -2 * likelihood + np.log(solution.n) * k,
            "iterations": np.zeros(self.n_groups),
            **self.effects.summary(self),
            **(self.fading.summary() if self.fading else {}),
        }

    def variance_equation(self) -> Estimates | None:
        """What it estimated of the errors' variance or correlation."""
        return None

    # The rest is the same for every estimator.

    @property
    def coefficients(self) -> Array:
        """(groups, k), NaN where there is none."""
        known = self.estimated[:, None] & self.solution.kept
        known = known if self.undetermined is None else known & ~self.undetermined
        return only(known, self.solution.coefficients)

    @property
    def spans_constant(self) -> bool:
        return self.x.constant or bool(self.effects.factors)

    def on(self, engine: Engine, inputs: Inputs) -> Self:
        """This fit on the same rows, with the further slots of a chained verb."""
        return replace(self, engine=engine, inputs=inputs)

    def calibrated(self, calibration: Calibration) -> Self:
        """This fit with a calibration, which keeps all that has been computed of it."""
        fit = copy.copy(self)
        vars(fit).update(calibration=calibration, sandwiches=self.sandwiches)
        return fit

    def faded(self, weight: ColumnKernel) -> Self:
        """This fit, now that the weights which it was given are known to be those of a decay."""
        fading = Fading.of(self, weight, self.leverages if self.effects.factors else None)
        few = Status.TOO_FEW_ROWS.where(self.estimated & ~(fading.df > 0))
        return replace(self, fading=fading, status=worst(self.status, few))

    def repeating(self, times: int) -> Self:
        """This fit, for a statistic that runs each of its kernels about so many times."""
        return replace(self, engine=self.engine.repeating(times))

    def with_effects(self) -> Self:
        """This fit on an engine whose rows can be `predicted`."""
        engine = self.engine
        for step in self.effects.steps(self):
            engine = engine.extend(step)
        return replace(self, engine=engine)

    def refitted(self, solution: Solution, **changes: Any) -> Self:
        """This fit with another solution for its sound groups."""
        fit = replace(self, solution=solution, **changes)
        status, estimated = assess(solution, self.x.included)
        return replace(
            fit,
            status=np.where(self.sound, fit.effects.qualified(status), self.status),
            estimated=np.where(self.sound, estimated, self.estimated),
        )

    def auxiliary(self, z: Regressors, solution: Solution) -> "Fit":
        """A regression of something made from this fit's residuals."""
        status, estimated = assess(solution, z.included)
        status = worst(self.status, self.sound * status)
        estimated &= self.sound
        return Fit(self.inputs, self.engine, z, self.y, None, solution, status, estimated)

    def failing(self, status: Array) -> Self:
        """This fit without estimates for the groups whose `status` is not OK."""
        failed = status != Status.OK
        return replace(
            self,
            status=np.where(failed, status, self.status),
            estimated=self.estimated & ~failed,
            means=None if self.means is None else only(status < Status.POOLED, self.means),
        )

    def _fitted_remainder(self) -> ColumnKernel | None:
        """What the fitted values lose when an exact response's offset is added back."""
        solution, x, offset = self.solution, self.x.problem, self.solution.offset
        if offset is None or self.y.rest is None:
            return None

        def kernel(rows: Rows) -> Column:
            rise, level = solution.rise(rows, x), rows.lookup(offset[:, -1])
            return rise - (rise + level - level)

        return kernel

    def providing(self, variables: Sequence[Variable], *, ranked: bool = False) -> Engine:
        """The engine, with the slots of these variables filled if they use het.fitted().

        Fitted values that are only `ranked` come without their offset, whose rounding makes ties.
        """
        late = [variable for variable in variables if variable.ref.uses_fitted]
        if not late:
            return self.engine
        keys, inputs = self.engine.groups.keys, self.inputs
        fitted: ColumnKernel = self.predicted
        if ranked and all(variable.ref.is_fitted for variable in late):
            fitted = partial(self.effects.rise, self)

        def step(frame: pl.LazyFrame) -> pl.LazyFrame:
            return inputs.after_fit(with_column(frame, keys, fitted, FITTED), late).drop(FITTED)

        return self.with_effects().engine.extend(step)

    def variance_regressors(
        self, z: Sequence[Term] | None, known: Sequence[Levels] = ()
    ) -> tuple[Engine, Regressors]:
        """A constant and `z`, which defaults to the regressors."""
        if z is None:
            return self.engine, self.x.beside_constant(self.solution.kept)
        variables = variables_of(z)
        computed = [variable.slot for variable in variables if variable.ref.is_fitted]
        engine = self.providing([v for v in variables if v.slot not in computed])
        engine, regressors = expand(engine, self.inputs, z, [*self.x.levels, *known])
        return engine, regressors.computing(
            computed, self.fitted_values(), self._fitted_remainder()
        )
