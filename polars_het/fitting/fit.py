"""A fitted model for all groups: what every estimator makes and every other verb reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine, Step
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector
from polars_het.engine.strategies.expressions import with_column
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.levels import Levels
from polars_het.fitting.regression import Problem, Solution, regress
from polars_het.fitting.regressors import Regressors, expand
from polars_het.model.design import Design, Term, variables_of
from polars_het.model.expressions import FITTED
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable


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
    # Maximum likelihood, in the orthonormal coordinates:
    inverse_information: Array | None = None
    influence: Callable[[Rows, Vector, Column], Vector] | None = None  # if it is not q·e
    departure: Array | None = None  # (groups, k) of the coefficients from those of least squares


@dataclass(frozen=True, eq=False)
class Fit:
    inputs: Inputs
    engine: Engine
    x: Regressors
    response: ColumnKernel
    weight: ColumnKernel | None  # of a raw row
    solution: Solution
    status: Array
    estimated: Array  # the groups that have coefficients
    errors: ErrorModel = ErrorModel()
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
        return Fit(self.inputs, self.engine, z, self.response, None, solution, status, estimated)

    def failing(self, status: Array) -> "Fit":
        """This fit without estimates for the groups whose `status` is not OK."""
        failed = status != Status.OK
        return replace(
            self, status=np.where(failed, status, self.status), estimated=self.estimated & ~failed
        )

    def fitted_values(self) -> ColumnKernel:
        solution, x = self.solution, self.x
        return lambda rows: solution.predict(rows, x.vector(rows))

    def providing(self, variables: Sequence[Variable]) -> Engine:
        """The engine, with the slots of these variables filled if they use het.fitted()."""
        late = [variable for variable in variables if variable.ref.uses_fitted]
        if not late:
            return self.engine
        keys, inputs, fitted = self.engine.groups.keys, self.inputs, self.fitted_values()

        def step(frame: pl.LazyFrame) -> pl.LazyFrame:
            return inputs.after_fit(with_column(frame, keys, fitted, FITTED), late).drop(FITTED)

        return self.engine.extend(step)

    def variance_regressors(
        self, z: Sequence[Term] | None, known: Sequence[Levels] = ()
    ) -> tuple[Engine, Regressors]:
        """A constant and `z`, which defaults to the regressors."""
        if z is None:
            return self.engine, self.x.beside_constant(self.solution.kept)
        variables = variables_of(z)
        computed = {v.slot: self.fitted_values() for v in variables if v.ref.is_fitted}
        engine = self.providing([v for v in variables if v.slot not in computed])
        engine, regressors = expand(engine, self.inputs, z, [*self.x.levels, *known])
        return engine, replace(regressors, computed=computed)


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
    engine, x = expand(engine, inputs, design.terms)
    y = design.response.slot
    weight = None if design.weights is None else _reader(design.weights.slot)
    problem = Problem(
        lambda rows: x.vector(rows, y), weight, constant=x.constant, included=x.included
    )
    solution = regress(engine, problem)
    return Fit(inputs, engine, x, _reader(y), weight, solution, *assess(solution, x.included))


def _reader(slot: str) -> ColumnKernel:
    return lambda rows: rows.column(slot)
