"""A fitted model for all groups: what every estimator makes and every other verb reads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.seam.base import Engine, RowlessEngine, Step
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector
from polars_het.engine.strategies.group_by import with_column
from polars_het.fitting.effects import EFFECT, Effects
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.levels import Levels
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressors, expand, model_columns
from polars_het.fitting.rounding import resolutions, stored_size
from polars_het.fitting.solution import Solution
from polars_het.model.design import Design, Term, variables_of
from polars_het.model.expression_trees import FITTED
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable


class Weighing(NamedTuple):
    """An estimated variance function, as numbers that can be stored."""

    kind: str
    z: Regressors | None  # None if its index is the fitted value
    centre: Array  # (groups, p + 1) subtracted from z; the last is added to the index
    slopes: Array  # (groups, p)
    source: Array  # (groups, k) the centred coefficients that give its fitted values
    least: Array  # an index must be above this


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """What an estimator found out about the errors, beyond least squares."""

    modelled: bool = False  # whether the rows were reweighted or whitened
    equation: Callable[[], Estimates] | None = None  # for `variance_model`
    iterations: Array | int = 0
    parameters: Array | int = 0  # counted in AIC besides the coefficients
    log_determinant: Array | float = 0.0  # of the whitened-away correlation
    inflation: Array | float = 1.0  # a raw error's variance over a whitened one's
    steps: tuple[Step, ...] = ()  # add the slots that the weight needs to new rows
    levels: Sequence[Levels] = ()  # of the categoricals in the weight
    weighing: Weighing | None = None
    # Maximum likelihood, in the orthonormal coordinates:
    inverse_information: Array | None = None
    influence: Callable[[Rows, Vector, Column], Vector] | None = None  # if it is not q·e
    departure: Array | None = None  # (groups, k) of the coefficients from those of least squares


class Absorption(ABC):
    """What statistics ask of the effects that a fit absorbed."""

    @abstractmethod
    def cluster_degrees(self, fit: "Fit", slots: Sequence[str]) -> Array:
        """Their df, when a factor that is nested in one of these clusterings costs none."""

    @abstractmethod
    def leverage(self, fit: "Fit") -> tuple[Engine, ColumnKernel]:
        """The part of a row's leverage that they account for, and an engine that has it."""

    @abstractmethod
    def reweighted(self, fit: "Fit", engine: Engine, weight: ColumnKernel) -> "Fit": ...

    @abstractmethod
    def spelled_out(self, fit: "Fit", cluster: str | None) -> "Fit":
        """The same fit, with the factors that are not nested in the clusters as first terms."""


@dataclass(frozen=True, eq=False)
class Fit:
    inputs: Inputs
    engine: Engine
    x: Regressors
    y: Variable
    weight: ColumnKernel | None  # of a raw row
    solution: Solution
    status: Array
    estimated: Array  # the groups that have coefficients
    errors: ErrorModel = ErrorModel()
    slack: Array | None = None  # (groups, k) each regressor's noise, if any term was dropped
    summary: Mapping[str, Array] = field(default_factory=dict)  # columns of `glance`, if known
    absorbed: Absorption | None = None
    effects: Effects | None = None
    sandwiches: dict[Any, Any] = field(default_factory=dict)  # computed once per covariance

    @property
    def n_groups(self) -> int:
        return len(self.status)

    @property
    def n_obs(self) -> Array:
        return self.engine.groups.n_obs

    @cached_property
    def sound(self) -> Array:
        """The groups whose residuals say something about the errors."""
        result: Array = self.estimated & ~self.solution.perfect & (self.solution.df_resid > 0)
        return result

    @property
    def coefficients(self) -> Array:
        """(groups, k), NaN where there is none."""
        return only(self.estimated[:, None] & self.solution.kept, self.solution.coefficients)

    @cached_property
    def collinear(self) -> Array:
        """(groups, k) the terms that a group has, but that were dropped."""
        result: Array = self.estimated[:, None] & self.x.shown(self.n_groups) & ~self.solution.kept
        return result

    @property
    def error_variance(self) -> Array:
        """Of a raw row with weight 1."""
        solution, errors = self.solution, self.errors
        scale = solution.mse if errors.inverse_information is None else solution.sse / solution.n
        result: Array = scale * errors.inflation
        return result

    def repeating(self, times: int) -> "Fit":
        """This fit, for a statistic that runs each of its kernels about so many times."""
        return replace(self, engine=self.engine.repeating(times))

    def response(self, rows: Rows) -> Column:
        return rows.column(self.y.slot)

    def deviation(self, rows: Rows) -> Column:
        """A raw row's y − x′b."""
        deviation = self.solution.deviation(rows, self.x.explaining(self.y))
        if self.effects is None:
            return deviation
        exact = self.solution.unweighted_residual(rows)  # on the rows that were used
        return rows.where(exact == exact, exact, deviation - rows.column(EFFECT))

    def leverages(self) -> tuple[Engine, Callable[[Rows, Vector], Column]]:
        """A row's leverage from its q, and the engine on which that can be computed."""
        if self.absorbed is None:
            return self.engine, lambda rows, q: rows.dot(q, q)
        engine, own = self.absorbed.leverage(self)
        return engine, lambda rows, q: rows.dot(q, q) + own(rows)

    def with_effects(self) -> "Fit":
        """This fit on an engine that has the slot EFFECT, if there are absorbed effects."""
        return (
            self
            if self.effects is None
            else replace(self, engine=self.engine.extend(self.effects.attach))
        )

    def predicted(self, rows: Rows) -> Column:
        """Of any row, also one that the fit did not use. It reads EFFECT."""
        value = self.solution.predict(rows, self.x.problem)
        return value if self.effects is None else value + rows.column(EFFECT)

    def score(self, rows: Rows) -> Vector:
        """A row's contribution to the error of the coefficients, in orthonormal coordinates."""
        q, e = self.solution.project(rows)
        return q * e if self.errors.influence is None else self.errors.influence(rows, q, e)

    def refitted(self, solution: Solution, **changes: Any) -> "Fit":
        """This fit with another solution for its sound groups."""
        status, estimated = assess(solution, self.x.included)
        return replace(
            self,
            solution=solution,
            status=np.where(self.sound, status, self.status),
            estimated=np.where(self.sound, estimated, self.estimated),
            sandwiches={},
            **changes,
        )

    def auxiliary(self, z: Regressors, solution: Solution) -> "Fit":
        """A regression of something made from this fit's residuals."""
        status, estimated = assess(solution, z.included)
        status = worst(self.status, self.sound * status)
        estimated &= self.sound
        return Fit(self.inputs, self.engine, z, self.y, None, solution, status, estimated)

    def failing(self, status: Array) -> "Fit":
        """This fit without estimates for the groups whose `status` is not OK."""
        failed = status != Status.OK
        return replace(
            self, status=np.where(failed, status, self.status), estimated=self.estimated & ~failed
        )

    def fitted_values(self) -> ColumnKernel:
        """Of the rows that were used."""
        solution, x, y = self.solution, self.x.problem, self.y.slot
        if self.effects is not None:
            return lambda rows: rows.column(y) - solution.unweighted_residual(rows)
        return lambda rows: solution.predict(rows, x)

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
        keys, inputs, fitted = self.engine.groups.keys, self.inputs, self.fitted_values()
        if self.effects is not None:  # Equal rows must get equal values.
            fitted = self.predicted
        elif ranked and all(variable.ref.is_fitted for variable in late):
            fitted = partial(self.solution.rise, x=self.x.problem)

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


def assess(solution: Solution, included: Array | None) -> tuple[Array, Array]:
    """Each group's status, and whether it has coefficients."""
    n_terms = solution.kept.shape[1] if included is None else included.sum(axis=1)
    valid = solution.finite & ~solution.negative
    enough = solution.n >= np.maximum(n_terms, 1)
    status = worst(
        Status.COLLINEAR.where(solution.rank < n_terms),
        Status.PERFECT_FIT.where(solution.perfect),
        Status.TOO_FEW_ROWS.where(~enough | (solution.df_resid <= 0)),
        Status.NON_FINITE.where(~solution.finite),
        Status.NEGATIVE_WEIGHT.where(solution.negative),
    )
    return status, valid & enough


def least_squares(engine: Engine, inputs: Inputs, design: Design) -> Fit:
    """Ordinary or weighted least squares, from which every estimator starts."""
    if design.counts is not None and not isinstance(engine, RowlessEngine):
        engine = FrequencyEngine.over(engine, design.counts.slot)
    engine, x = model_columns(engine, inputs, design.terms)
    weight = None if design.weights is None else _reader(design.weights.slot)
    solution = regress(engine, replace(x.explaining(design.response), weight=weight))
    status, estimated = assess(solution, x.included)
    slack = None if solution.kept.all() else _slack(solution)
    fit = Fit(inputs, engine, x, design.response, weight, solution, status, estimated, slack=slack)
    return fit if engine.groups.faults is None else fit.failing(engine.groups.faults)


def _slack(solution: Solution) -> Array:
    """How far a row's regressors may be off, by rounding alone, from a relation among them."""
    problem, m = solution.problem, solution.pivots.shape[1]
    precisions = problem.precisions_of(m)
    total = (
        solution.pivots[:, 0]
        if problem.constant
        else solution.n * np.exp(solution.log_weight / solution.n)
    )
    spread = np.sqrt(solution.spread / total[:, None])
    size = spread + (stored_size(precisions, solution.means) if problem.constant else 0.0)
    size = size if problem.magnitude is None else size + problem.magnitude
    slack: Array = 1e-8 * spread + (1e-14 + 8 * resolutions(precisions)) * size
    return slack[:, :-1]


def _reader(slot: str) -> ColumnKernel:
    return lambda rows: rows.column(slot)
