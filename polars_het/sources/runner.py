"""When a call's work is done: at once, or each time that its lazy result is collected."""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self, cast

import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.cautions import tallied
from polars_het.common.queries import collect
from polars_het.common.tables import Schema
from polars_het.engine.streaming import read_batches
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.model.variables import Ref
from polars_het.sources import batches
from polars_het.sources.batches import Batches, Stream, with_floats
from polars_het.sources.fitters.base import Fitter, RowFitter, T
from polars_het.sources.pushdown import EVERY_GROUP, KeyFilter, plain_keys
from polars_het.sources.query import Model, Query
from polars_het.sources.revisions import UNREVISED, Revision
from polars_het.sources.scorer import Scorer


@dataclass(frozen=True, eq=False)
class Runner:
    fitter: Fitter
    is_lazy: bool = False
    revision: Revision = UNREVISED
    pending: tuple[Callable[[Any], Any], ...] = ()  # steps of `then`, which wait for collection

    @cached_property
    def scorers(self) -> dict[Hashable, Scorer]:
        """The last of an eager fit, by the options and the schema that it serves."""
        return {}

    def frame(self, run: Stream, schema: Schema, keys: Sequence[Ref] = ()) -> Any:
        """A result that starts with these keys. This is the one place that defers work."""
        if self.is_lazy:
            return batches.deferred(run, schema)
        return batches.joined(run(list(schema), None), schema)

    def then(self, step: Callable[[Self], Self]) -> Self:
        """The runner that a step makes, which may look at all groups."""
        return replace(self, pending=(*self.pending, step)) if self.is_lazy else step(self)

    def _now(self) -> Self:
        if not self.is_lazy:
            return self
        eager = replace(self, fitter=self.fitter.opened(), is_lazy=False, pending=())
        return reduce(lambda runner, step: step(runner), self.pending, eager)

    def _work(
        self, model: Model, wanted: KeyFilter = EVERY_GROUP
    ) -> tuple[Fitter, Model, Revision]:
        """What fits at least the wanted groups, the model that it fits, and what follows."""
        now = self._now()
        fitter, own = now.fitter, now.revision.fitted(model)
        if wanted and fitter.skips_groups:
            fitter, own = fitter.among(own, wanted), own.of_some_rows()
        return fitter, own, now.revision

    def traits(self, model: Model) -> Collection[str]:
        return self.revision.traits(model, self.fitter.traits(self.revision.fitted(model)))

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        return self.then(lambda now: replace(now, fitter=now.fitter.among(model, wanted)))

    def remembering(self, model: Model) -> Self:
        if self.is_lazy:
            return self
        return replace(self, fitter=self.fitter.remembering(self.revision.fitted(model)))

    def collected(self) -> Self:
        now = self._now()
        return replace(now, fitter=now.fitter.collected())

    def solve(self, model: Model) -> Fit:
        fitter, own, revision = self._work(model)
        return revision.revised(fitter.solve(own))

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> list[T]:
        """What is read now off fits that name the same terms, and have each group once."""
        fitter, own, revision = self._work(model)
        return [one for some in fitter.each(own, revision.before(read), ordered) for one in some]

    def plan(self, model: Model, verb: RowVerb, wanted: KeyFilter = EVERY_GROUP) -> RowPlan:
        fitter, own, revision = self._work(model, wanted)
        return fitter.plan(own, revision.before(verb))

    def _frames(self, model: Model, query: Query, wanted: KeyFilter) -> Iterator[pl.DataFrame]:
        fitter, own, revision = self._work(model, wanted)
        query = replace(query, compute=revision.before(query.compute))
        windows = model.inputs.window is not None
        shown = own.quietly() if windows else own  # Windows have a bar of their own.
        with tallied("windows" if windows else "groups") as tally:
            parts = fitter.each(own, lambda fit: query.frame(shown, fit, tally), query.ordered)
            frames = (query.merged(model, some) for some in parts)
            if query.alpha is None:
                yield from frames
            else:
                yield query.finished(model, batches.joined(frames, query.schema(model)))

    def collect(self, model: Model, query: Query) -> pl.DataFrame:
        """The query's table, now."""
        return batches.joined(self._frames(model, query, EVERY_GROUP), query.schema(model))

    def table(self, model: Model, query: Query) -> Any:
        def run(_: Sequence[str], predicate: pl.Expr | None) -> Batches:
            return self._frames(model, query, query.wanted(model, predicate))

        return self.frame(run, query.schema(model), [key.ref for key in model.inputs.keys])

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Any:
        """The fit's rows with new columns. `REFUSALS` keeps it from fits that have none."""

        def run(needed: Sequence[str], predicate: pl.Expr | None) -> Batches:
            wanted = KeyFilter.of(predicate, plain_keys(model.inputs), model.inputs)
            fitter, own, revision = self._work(model, wanted)
            return cast(RowFitter, fitter).augmented(own, revision.before(verb), names, needed)

        return self.frame(run, with_floats(model.inputs.schema, names))

    def taking(self, new: Any) -> tuple[Any, Schema]:
        """New rows as `predict` takes them, and their schema."""
        if isinstance(new, pl.DataFrame | pl.LazyFrame):
            return new, new.collect_schema()
        if self.is_lazy or not hasattr(new, "mapInArrow"):
            raise TypeError(
                f"`new` must be a frame, such as one of Polars, pandas or Arrow; got {type(new)}"
            )
        from polars_het.sources.spark.arrow import polars_schema

        return new, polars_schema(new)

    def predict(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: Any, rows: NewRows
    ) -> Any:
        """Another frame's rows with new columns. They are lazy if the fit or the frame is."""
        windows, schema = model.inputs.window is not None, rows.inputs.schema
        if not isinstance(new, pl.DataFrame | pl.LazyFrame):
            if windows:
                raise TypeError("a fit over windows predicts only on Polars frames")
            from polars_het.sources.spark.runner import scored

            return scored(new, rows, self.plan(model, verb), names)
        result = replace(self, is_lazy=self.is_lazy or isinstance(new, pl.LazyFrame))
        lazy_rows = new.lazy()  # as they are now

        def together(*_: object) -> Batches:
            fitter, own, revision = self._work(model)
            frame = collect(lazy_rows) if result.is_lazy else cast(pl.DataFrame, new)
            return [frame.hstack(fitter.predicted(own, revision.before(verb), names, frame, rows))]

        if windows or not result.is_lazy:
            return result.frame(together, with_floats(schema, names))
        known = None if self.is_lazy else self.plan(model, verb)

        def streamed(needed: Sequence[str], predicate: pl.Expr | None) -> Batches:
            wanted = KeyFilter.of(predicate, plain_keys(rows.inputs, rows.recast), model.inputs)
            plan, carry = known or self.plan(model, verb, wanted), batches.carried(schema, needed)
            prepared = plan.extend(wanted(rows.prepare(lazy_rows, carry=carry)))
            return batches.with_row_columns(read_batches(prepared), carry, plan, names)

        return result.frame(streamed, with_floats(schema, names))
