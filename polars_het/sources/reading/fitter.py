"""The fitter of a LazyFrame, a relation or a stream. It hands the work to that of its rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from polars_het.engine.memory import MemoryEngine
from polars_het.engine.rereading import Census
from polars_het.engine.seam.base import Engine
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.sources.batches import Batches
from polars_het.sources.fitters.base import FittedModel, RowFitter, T
from polars_het.sources.fitters.memory import MemoryFitter
from polars_het.sources.fitters.responses import ResponseFitter
from polars_het.sources.fitters.streaming import StreamingFitter
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model
from polars_het.sources.reading.recalling import RecallingEngine
from polars_het.sources.reading.shelf import Shelf, Stream


@dataclass(frozen=True, eq=False)
class ReadingFitter(RowFitter):
    shelf: Shelf
    filters: tuple[KeyFilter, ...] = ()
    known: FittedModel | None = None

    @property
    def skips_groups(self) -> bool:
        return self.known is None

    def opened(self) -> Self:
        return replace(self, shelf=Shelf(self.shelf.source))

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        return replace(self, filters=(*self.filters, wanted), known=None)

    def _serves(self, model: Model) -> bool:
        return self.known is not None and self.known.model.serves(model)

    def _direct(self, model: Model, more: Sequence[str] = ()) -> RowFitter:
        rows, stack = self.shelf.rows(model, self.filters, more), model.inputs.stack
        if isinstance(rows, Stream):
            return StreamingFitter(rows.frame, rows.read, self.filters)
        if stack is None:
            return MemoryFitter(rows, self.filters)
        return ResponseFitter(rows, None, tuple(replace(f, stack=stack) for f in self.filters))

    def remembering(self, model: Model) -> Self:
        if self._serves(model):
            return self
        shelf, filters, census = self.shelf, self.filters, Census()
        own = replace(model, inputs=model.inputs.fork())

        def fetch() -> Engine:
            rows = shelf.rows(own, filters)
            if isinstance(rows, Stream):
                engine = StreamingFitter(rows.frame, rows.read, filters).engine(own)
                return replace(engine, census=census)
            prepared = own.inputs.prepared(rows, marked=True)
            for wanted in filters:
                prepared = prepared.filter(wanted.mask(prepared))
            return census.recounted(MemoryEngine.over(prepared, own.inputs.by), own.audit)

        start = model.start(RecallingEngine(shelf, census, fetch))
        return replace(self, known=FittedModel.of(model, start))

    def solve(self, model: Model) -> Fit:
        if self.known is not None and self._serves(model):
            return self.known.fit
        return self._direct(model).solve(model)

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> Iterable[list[T]]:
        if self._serves(model):
            return super().each(model, read, ordered)
        return self._direct(model).each(model, read, ordered)

    def plan(self, model: Model, verb: RowVerb) -> RowPlan:
        if self._serves(model):
            return super().plan(model, verb)
        return self._direct(model).plan(model, verb)

    def augmented(
        self, model: Model, verb: RowVerb, names: Sequence[str], needed: Sequence[str]
    ) -> Batches:
        more = [name for name in model.inputs.schema if name in needed]
        more = more or list(model.inputs.schema)[:1]
        return self._direct(model, more).augmented(model, verb, names, needed)
