"""The passes in which transforms learn, and the steps that add their columns to any rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.counted import CountedEngine
from polars_het.engine.memory import with_vector
from polars_het.engine.seam.base import Engine, Step
from polars_het.engine.seam.groups import GROUP, count_groups, factorise
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands, Vector, VectorKernel
from polars_het.engine.seam.shape import shape_of
from polars_het.fitting.grain import SIZE_NOISE
from polars_het.fitting.transforms.polynomials import Orthogonal, Powers, Scaled
from polars_het.fitting.transforms.seam import Basis, Lesson, Request, Sample
from polars_het.fitting.transforms.splines import Splines
from polars_het.model.dtypes import as_read
from polars_het.model.inputs import Inputs
from polars_het.model.transforms import Poly, Scale, Spline, learns
from polars_het.model.variables import Variable, with_sources

_SHARED = 2  # numbers come before a basis's own: the origin, and how near to it counts as on it


def _basis(variable: Variable) -> Basis:
    match variable.ref.recipe and variable.ref.recipe.how:
        case Scale() as spec:
            return Scaled(spec)
        case Poly() as spec:
            return Powers(spec) if spec.raw else Orthogonal(spec)
        case Spline() as spec:
            return Splines(spec)
    raise AssertionError(f"{variable.ref.name} is no transform")


def learners(variables: Iterable[Variable]) -> dict[Variable, int]:
    """Those among the variables and their sources that learn, with how many numbers each does."""
    return {
        variable: _SHARED + _basis(variable).size
        for variable in with_sources(variables)
        if variable.ref.recipe and learns(variable.ref.recipe.how)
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
        return [partial(self.derive, v) for v in with_sources(variables) if v.sources]

    def derive(self, variable: Variable, frame: pl.LazyFrame, work: float = 0) -> pl.LazyFrame:
        assert variable.ref.recipe is not None
        if isinstance(how := variable.ref.recipe.how, pl.Expr):
            named = {str(i): pl.col(v.slot).fill_nan(None) for i, v in enumerate(variable.sources)}
            value = how.cast(pl.Float64).alias(variable.slot)
            return frame.with_columns(**named).with_columns(value).drop(named)
        basis, keys, numbers = _basis(variable), self.keys, self.numbers.get(variable)
        if numbers is None:
            keys, numbers = pl.DataFrame(), np.array([[0.0, 0.0, *basis.given()]])
        sound = np.where(np.isfinite(numbers).all(axis=1), 0.0, np.nan)
        with np.errstate(all="ignore"):
            columns = basis.columns(numbers[:, _SHARED:])
        (source,), schema = variable.sources, frame.collect_schema()
        reads = {"x": pl.col(source.slot)}
        if source.rest:
            reads["remainder"] = as_read(source.rest, schema[source.rest])

        def kernel(rows: Rows) -> Vector:
            u = _shifted(rows, list(reads), numbers)
            # A comparison may lose a NaN, and the last term brings it back.
            return columns(rows, u) + (u - u + rows.lookup(sound))

        return with_vector(frame, keys, kernel, reads, [*variable.basis] or [variable.slot], work)


@dataclass(frozen=True, eq=False)
class _Passes:
    """Runs lessons side by side, so that they share their passes.

    The segments of a group learn together, as their coefficients must be comparable.
    """

    engine: Engine
    n_keys: int

    @cached_property
    def _parents(self) -> Array:
        keys = self.engine.groups.keys
        if keys.width == self.n_keys:
            return np.arange(count_groups(keys))
        return factorise(keys[:, : self.n_keys])[1] if self.n_keys else np.zeros(len(keys), int)

    def _pooled(self, values: Array, combine: np.ufunc, start: float) -> Array:
        totals = np.full_like(values, start)
        combine.at(totals, self._parents, values)
        result: Array = totals[self._parents]
        return result

    def _answers(self, requests: Sequence[Request]) -> list[Array]:

        def kernel(rows: Rows) -> Summands:
            totals = [request.totals(rows) for request in requests]
            peaks = [request.peaks(rows) for request in requests if request.peaks]
            return Summands(totals=rows.stack(*totals), peaks=rows.stack(*peaks) if peaks else None)

        sums, widths = self.engine.sum(kernel), [_width(request.totals) for request in requests]
        totals = np.hsplit(self._pooled(sums.totals, np.add, 0.0), np.cumsum(widths)[:-1])
        peaks = iter(self._pooled(sums.peaks, np.maximum, -np.inf).T)
        return [
            np.column_stack([own, *(next(peaks) for _ in range(2 * bool(request.peaks)))])
            for own, request in zip(totals, requests, strict=True)
        ]

    def run(self, variables: Sequence[Variable]) -> dict[Variable, Array]:
        lessons = {variable: self._lesson(variable) for variable in variables}
        waiting = {variable: next(lesson) for variable, lesson in lessons.items()}
        numbers = {}
        while waiting:
            answers = self._answers(list(waiting.values()))
            for variable, answer in zip(list(waiting), answers, strict=True):
                try:
                    waiting[variable] = lessons[variable].send(answer)
                except StopIteration as end:
                    numbers[variable] = end.value
                    del waiting[variable]
        return numbers

    def _lesson(self, variable: Variable) -> Lesson:
        (source,) = variable.sources
        slots = [source.slot, *filter(None, [source.rest])]
        _, _, low, high = yield from _extent(lambda rows: rows.column(source.slot))
        # No difference from the value that is nearest to 0 is rounded more than x itself.
        origin = np.where(high >= low, np.clip(0.0, low, high), np.nan)
        exact = np.column_stack([origin, np.zeros_like(origin)])
        n, total, low, high = yield from _extent(lambda rows: _shifted(rows, slots, exact))
        noise = (SIZE_NOISE + source.resolution) * np.abs(origin) * (source.rest is None)
        flat = high - low <= noise
        shared = np.column_stack([origin, np.where(flat, np.maximum(high, -low), 0.0)])

        def u(rows: Rows) -> Column:
            return _shifted(rows, slots, shared)

        mean, low, high = (np.where(flat, 0.0, each) for each in (total / n, low, high))
        sample = Sample(u, origin, n, mean, low, high, noise, partial(self._quantiles, u))
        return np.hstack([shared, (yield from _basis(variable).learn(sample))])

    def _quantiles(
        self, u: ColumnKernel, shares: Array, low: Array, high: Array, *, distinct: bool
    ) -> Array:
        """R's default kind, which interpolates. It holds the column in memory."""
        engine, parents = self.engine, self._parents
        counts = engine.slot if isinstance(engine, CountedEngine) else None
        table = engine.sample(
            lambda rows: rows.stack(u(rows), rows.column(counts) if counts else 1.0),
            [],
            np.ones(len(parents)),
        )
        own, values, copies = (table[name].to_numpy() for name in (GROUP, "v0", "v1"))
        chosen = (values >= low[own]) & (values <= high[own]) & (copies >= 1) & (copies < 2**53)
        table = pl.DataFrame({"owner": parents[own], "u": values, "copies": copies}).filter(chosen)
        if distinct:
            bounds = {"owner": np.tile(parents, 2), "u": np.append(low, high), "copies": 1.0}
            table = pl.concat([table, pl.DataFrame(bounds)], how="vertical_relaxed")
            table = table.with_columns(copies=1.0).unique()
        owners, values, copies = (each.to_numpy() for each in table.sort("owner", "u"))
        ends, values = np.append(0, np.cumsum(copies.astype(np.int64))), np.append(values, np.nan)
        first, stop = (
            ends[np.searchsorted(owners, parents, s)][:, None] for s in ("left", "right")
        )
        whole, fraction = np.divmod((stop - first - 1) * shares, 1)
        below, above = (
            values[np.searchsorted(ends[1:], np.minimum(place, stop - 1), "right")]
            for place in (first + whole.astype(np.int64) + step for step in (0, 1))
        )
        return np.where(stop > first, below + fraction * (above - below), np.nan)


def _width(kernel: VectorKernel) -> int:
    return shape_of(lambda rows: Summands(kernel(rows))).vector


def _extent(value: ColumnKernel) -> Lesson:
    """(4, groups) the count, the sum, the least and the greatest."""
    answer = yield Request(
        lambda rows: rows.stack(1.0, rows.once(value)),
        lambda rows: rows.stack(0.0 - rows.once(value), rows.once(value)),
    )
    return (answer * [1, 1, -1, 1]).T


def learn(engine: Engine, inputs: Inputs) -> tuple[Engine, Learned]:
    """Add the slots of all variables that have a recipe, from the innermost outwards."""
    learned, waiting = Learned(), [variable for variable in inputs.variables if variable.sources]
    while waiting:
        ready = [v for v in waiting if not any(source in waiting for source in v.sources)]
        if wanted := [variable for variable in learners(ready) if variable in ready]:
            numbers = _Passes(engine, len(inputs.keys)).run(wanted)
            learned = Learned(engine.groups.keys, {**learned.numbers, **numbers})
        work = engine.groups.n_obs.sum() if learned.numbers else 0
        for variable in ready:
            engine = engine.extend(partial(learned.derive, variable, work=work))
            waiting.remove(variable)
    return engine, learned
