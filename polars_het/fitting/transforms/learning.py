"""What transforms learn from each group, and the steps that add their columns to any rows."""

from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.memory import WithVector
from polars_het.engine.seam.base import Engine, Step
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector
from polars_het.fitting.rounding import SIZE_NOISE
from polars_het.fitting.transforms.basis import Answer, Basis, Columns, Learner, Request, Sample
from polars_het.fitting.transforms.polynomials import Orthogonal, Scaled, powers, slopes_of_powers
from polars_het.fitting.transforms.splines import Splines
from polars_het.fitting.transforms.statistics import Passes
from polars_het.model.inputs import Inputs
from polars_het.model.transforms import Poly, Scale, Spline, Transform
from polars_het.model.variables import Variable, with_sources

_SHARED = 2  # numbers come before a basis's own: the origin, and how near to it counts as on it


def _basis(variable: Variable) -> Basis:
    match variable.ref.recipe and variable.ref.recipe.how:
        case Scale() as spec:
            return Scaled(spec)
        case Poly() as spec:
            return Orthogonal(spec)
        case Spline() as spec:
            return Splines(spec)
    raise AssertionError(f"{variable.ref.name} is no transform")


def _given(how: Transform, sloped: bool) -> Columns:
    """The columns of a transform whose arguments leave nothing to learn."""
    if isinstance(how, Poly):
        return (slopes_of_powers if sloped else powers)(how.degree)
    assert isinstance(how, Spline)
    knots = np.array([[how.bounds[0], *(how.knots or ()), how.bounds[1]]])
    return Splines(how).slopes(knots) if sloped else Splines(how).columns(knots)


def learners(variables: Iterable[Variable]) -> dict[Variable, int]:
    """The variables and sources that learn, with how many numbers each does."""
    return {
        variable: _SHARED + _basis(variable).size
        for variable in with_sources(variables)
        if variable.learns
    }


def _shifted(rows: Rows, slots: Sequence[str], numbers: Array) -> Column:
    """A slot less the origin, and then plus the slot of its remainder, if it has one."""
    u = sum(map(rows.column, slots[1:]), rows.column(slots[0]) - rows.lookup(numbers[:, 0]))
    return rows.where(abs(u) <= rows.lookup(numbers[:, 1]), 0.0, u)


@dataclass(frozen=True, eq=False)
class Learned:
    keys: pl.DataFrame = field(default_factory=pl.DataFrame)
    numbers: Mapping[Variable, Array] = field(default_factory=dict)  # a line for each group

    def steps(self, variables: Iterable[Variable]) -> list[Step]:
        """They add the slots of these variables, to rows that have only what was prepared."""
        return [self.step(v) for v in with_sources(variables) if v.sources]

    @cached_property
    def magnitudes(self) -> dict[str, Array]:
        """Each group's size of what a column was computed from, by slot."""
        found: dict[str, Array] = {}
        for variable in learners(self.numbers):
            numbers, (source,) = self.numbers[variable], variable.sources
            offset = np.abs(numbers[:, 0]) * (source.rest is None) + found.get(source.slot, 0.0)
            with np.errstate(all="ignore"):
                size = _basis(variable).magnitude(numbers[:, _SHARED:], offset)
            found |= dict.fromkeys(variable.basis or [variable.slot], np.nan_to_num(size))
        return found

    def step(self, variable: Variable, work: float = 0, *, sloped: bool = False) -> Step:
        """It adds the variable's slots, which if `sloped` get a transform's derivatives."""
        assert variable.ref.recipe is not None
        if isinstance(how := variable.ref.recipe.how, pl.Expr):
            named = {str(i): pl.col(v.slot).fill_nan(None) for i, v in enumerate(variable.sources)}
            value = how.cast(pl.Float64).alias(variable.slot)
            return lambda frame: frame.with_columns(**named).with_columns(value).drop(named)
        keys, numbers = self.keys, self.numbers.get(variable)
        with np.errstate(all="ignore"):
            if numbers is None:
                keys, numbers, columns = pl.DataFrame(), np.zeros((1, _SHARED)), _given(how, sloped)
            else:
                basis = _basis(variable)
                columns = (basis.slopes if sloped else basis.columns)(numbers[:, _SHARED:])
        sound = np.where(np.isfinite(numbers).all(axis=1), 0.0, np.nan)
        (source,) = variable.sources

        def kernel(rows: Rows, slots: Sequence[str]) -> Vector:
            u = _shifted(rows, slots, numbers)
            # A comparison may lose a NaN, and the last term brings it back.
            return columns(rows, u) + (u - u + rows.lookup(sound))

        reads = [source.slot, *filter(None, [source.rest])]
        return WithVector(keys, kernel, reads, [*variable.basis] or [variable.slot], work)


def _learner(variable: Variable, passes: Passes) -> Learner:
    """Find the origin, describe the values about it, and then let the basis learn."""
    (source,) = variable.sources
    slots = [source.slot, *filter(None, [source.rest])]
    raw = yield from _extent(lambda rows: rows.column(source.slot))
    # No difference from the value that is nearest to 0 is rounded more than x itself.
    origin = np.where(raw.high >= raw.low, np.clip(0.0, raw.low, raw.high), np.nan)
    no_radius = np.column_stack([origin, np.zeros_like(origin)])
    own = yield from _extent(lambda rows: _shifted(rows, slots, no_radius))

    rate = 0.0 if source.rest else SIZE_NOISE + source.resolution  # An exact dtype has no noise.
    noise = rate * np.abs(origin)
    # Values that differ only by rounding are one value, and the radius makes them all 0.
    flat = own.high - own.low <= noise
    shared = np.column_stack([origin, np.where(flat, np.maximum(own.high, -own.low), 0.0)])
    mean, low, high = (np.where(flat, 0.0, each) for each in (own.mean, own.low, own.high))

    def u(rows: Rows) -> Column:
        return _shifted(rows, slots, shared)

    quantiles = partial(passes.quantiles, u, lambda group, u: noise[group] + rate * np.abs(u))
    sample = Sample(u, origin, own.n, mean, low, high, noise, quantiles)
    return np.hstack([shared, (yield from _basis(variable).learn(sample))])


class _Extent(NamedTuple):
    n: Array
    mean: Array
    low: Array
    high: Array


def _extent(value: ColumnKernel) -> Generator[Request, Answer, _Extent]:
    totals, peaks = yield Request(
        lambda rows: rows.stack(1.0, rows.once(value)),
        lambda rows: rows.stack(0.0 - rows.once(value), rows.once(value)),
    )
    return _Extent(totals[:, 0], totals[:, 1] / totals[:, 0], -peaks[:, 0], peaks[:, 1])


def learn(engine: Engine, inputs: Inputs) -> tuple[Engine, Learned]:
    """Add the slots of all variables that have a recipe, from the innermost outwards."""
    learned, waiting = Learned(), [variable for variable in inputs.variables if variable.sources]
    while waiting:
        ready = [v for v in waiting if not any(source in waiting for source in v.sources)]
        if wanted := [variable for variable in ready if variable.learns]:
            passes = Passes(engine, len(inputs.keys))
            numbers = passes.run({variable: _learner(variable, passes) for variable in wanted})
            learned = Learned(engine.groups.keys, {**learned.numbers, **numbers})
        work = engine.groups.n_obs.sum() if learned.numbers else 0
        for variable in ready:
            engine = engine.extend(learned.step(variable, work))
            waiting.remove(variable)
    return engine, learned
