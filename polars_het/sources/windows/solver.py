"""One model on one reading of a frame. Its windows are fitted some at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.parallel import pipeline
from polars_het.common.progress import counter
from polars_het.common.refusals import ONLY_SUMS
from polars_het.common.status import Status, worst
from polars_het.common.types import Array
from polars_het.engine.frequencies import whole_copies
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.moments import MomentEngine
from polars_het.engine.seam.base import Engine, NoRowsError
from polars_het.engine.seam.groups import Groups, locate, ranges
from polars_het.fitting.fit import Fit
from polars_het.model.variables import USABLE
from polars_het.sources.fitters.base import T
from polars_het.sources.query import Model
from polars_het.sources.windows.ages import Ages
from polars_het.sources.windows.recursion import Recursion
from polars_het.sources.windows.sliding import MAX_COLUMNS, Moments, Sliding
from polars_het.sources.windows.spans import Spans

_CHUNK_CELLS = 2**23  # of the rows or sums that are held for some windows
_WINGS = (2**14, 2**10, 2**6, 8)  # The windows that a run does not suit get a shorter one.


class Units(NamedTuple):
    """What a row of the frame stands for."""

    counts: str | None  # the slot of its number of rows
    cells: int  # the numbers that are held for it
    engine: Callable[[MemoryEngine], Engine] | None = None  # if it is a part, that over such parts


@dataclass(eq=False)
class WindowSolver:
    model: Model
    rows: pl.DataFrame  # sorted by group and time
    order: Array  # each row's place in the frame
    groups: Array  # of the rows
    units: Units
    spans: Spans
    degree: int = 2  # of the moments that have served so far, or 0 if only the rows do
    progress: bool = False
    _count: Callable[[int], object] = lambda _: None  # told of windows that are done

    def from_rows(self, spans: Spans, *, ordered: bool = True) -> Fit:
        members, owners = ranges(spans.low, spans.high)
        if ordered:
            members = members[np.lexsort((self.order[members], owners))]
        rows, inputs = self.rows[members].with_columns(spans.keys[owners, -1:]), self.model.inputs
        if (counts := self.units.counts) and inputs.window and inputs.window.rows:
            # The first row may be in a window with only some of its copies.
            own = rows[counts].to_numpy()
            copies = np.where(rows[USABLE].to_numpy(), whole_copies(own), 0.0)
            excess = (np.bincount(owners, copies, len(spans)) - spans.n_obs)[owners]
            rows = rows.with_columns(
                pl.Series(counts, own - excess * (members == spans.low[owners]))
            )
        if len(inputs.by) == len(inputs.keys):
            engine, faults = MemoryEngine.located(rows, spans.keys, owners), spans.faults
        else:  # Segments divide each window further.
            engine = MemoryEngine.over(rows, inputs.by)
            faults = spans.faults[locate(engine.keys, spans.keys)]
        opened = self.units.engine
        return self.model.finish(_start(self.model, opened(engine) if opened else engine, faults))

    def _from_moments(self, moments: Moments, spans: Spans) -> Fit:
        assert self.sliding is not None
        groups = Groups(spans.keys, spans.high - spans.low, spans.n_obs)
        engine = MomentEngine(groups, ONLY_SUMS, [moments.parts()], self.sliding.tallies(spans))
        model = self.sliding.summed
        return model.finish(_start(model, engine, spans.faults))

    def each(self, read: Callable[[Fit], T], *, ordered: bool) -> Iterator[list[T]]:
        """What is read off some fits, for each stretch of the windows in turn."""
        sliding = None if ordered else self.sliding

        def from_moments(moments: Moments, own: Spans) -> T:
            return read(self._from_moments(moments, own))

        def from_rows(own: Spans) -> T:
            return read(self.from_rows(own, ordered=sliding is None))

        def stretch(some: Spans) -> list[T]:
            return [part for _, part in self._solved(some, sliding, from_moments, from_rows)]

        return self._by_stretches(stretch, self.spans)

    def estimates(self) -> Array:
        """(terms, windows + 1) the coefficients of windows that have no fault, and then NaN."""
        constant, k = self.model.design.intercept, len(self.model.design.terms)

        def from_moments(moments: Moments, own: Spans) -> Array:
            if not constant or self._ages or moments.frame.dependent[moments.run].any():
                return self._from_moments(moments, own).coefficients.T
            return moments.coefficients()

        def from_rows(own: Spans) -> Array:
            return self.from_rows(own, ordered=False).coefficients.T

        def stretch(some: Spans) -> Array:
            values = np.empty((k, len(some)))
            for at, part in self._solved(some, self.sliding, from_moments, from_rows):
                values[:, at] = part
            return values

        values, left = np.full((k, len(self.spans) + 1), np.nan), np.arange(len(self.spans))
        if self._ages is not None and self.sliding is not None and k > constant:
            with np.errstate(all="ignore"):
                recursion = Recursion.of(self.model, self.rows, self.groups, self._ages)
                left = recursion.fill(values, self.spans)
        if len(left):
            some = self.spans if len(left) == len(self.spans) else self.spans.take(left)
            at = slice(-1) if some is self.spans else left
            values[:, at] = np.hstack([*self._by_stretches(stretch, some)])
        return values

    @cached_property
    def _ages(self) -> Ages | None:
        decay = self.model.design.decay
        return decay and Ages.of(self.rows, self.model.inputs, decay)

    @cached_property
    def sliding(self) -> Sliding | None:
        return None if self.units.engine else Sliding.of(self.model, self.rows, self._ages)

    def _by_stretches(self, run: Callable[[Spans], T], spans: Spans) -> Iterator[T]:
        sliding = self.sliding
        if not len(spans):
            return
        costs = np.full(len(spans), 64 if sliding is None else 64 + 8 * sliding.width**2)
        stretches = [spans.take(slice(*bounds)) for bounds in _chunks(costs)]
        with counter(self.progress, "windows", len(spans)) as self._count:
            # One stretch leaves the threads to its parts.
            yield from pipeline(run, stretches, min(len(stretches), pl.thread_pool_size()))

    def _solved(
        self,
        spans: Spans,
        sliding: Sliding | None,
        from_moments: Callable[[Moments, Spans], T],
        from_rows: Callable[[Spans], T],
    ) -> Iterator[tuple[Array, T]]:
        """Some of the windows at a time, with their places. Moments serve as many as they can."""
        left, wings = np.arange(len(spans)), list(_WINGS)
        odd = left[:0]
        if sliding and sliding.ages and not (even := sliding.ages.regular(spans)).all():
            left, odd = left[even], left[~even]
        while sliding and wings and len(left) and sliding.width <= MAX_COLUMNS.get(self.degree, 0):
            degree, served = self.degree, np.zeros(len(left), dtype=bool)
            most = _CHUNK_CELLS // sliding.n_sums(degree)
            try:
                for a in range(0, len(left), most):
                    some = spans.take(left[a : a + most])
                    if moments := sliding.moments(some, min(wings[0], most), degree):
                        at = a + moments.windows
                        yield left[at], from_moments(moments, some.take(moments.windows))
                        served[at] = True
                        self._count(len(at))
                del wings[0]
            except NoRowsError:
                self.degree = self.degree and (4 if degree == 2 else 0)
            left = left[~served]
        left = np.union1d(left, odd) if len(odd) else left
        costs = (spans.high - spans.low + 16)[left] * self.units.cells
        chunks = [left[a:b] for a, b in _chunks(costs)]
        fits = pipeline(lambda at: from_rows(spans.take(at)), chunks, pl.thread_pool_size())
        for at, part in zip(chunks, fits, strict=True):
            yield at, part
            self._count(len(at))


def _start(model: Model, engine: Engine, faults: Array) -> Fit:
    fit = model.start(engine)
    return fit.failing(np.where(faults == Status.OK, faults, worst(faults, fit.status)))


def _chunks(costs: Array) -> list[tuple[int, int]]:
    starts = np.flatnonzero(np.diff((np.cumsum(costs) - costs) // _CHUNK_CELLS, prepend=-1))
    return list(pairwise([*starts.tolist(), len(costs)]))
