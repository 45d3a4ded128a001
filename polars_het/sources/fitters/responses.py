"""Several responses or quantiles in memory: each is fitted in turn, sharing what it can."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.queries import collect
from polars_het.common.types import Array
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.base import check_size
from polars_het.engine.seam.groups import factorise
from polars_het.engine.seam.shape import Shape
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.inference.rowwise import ByResponse, RowPlan, RowVerb
from polars_het.model.inputs import Inputs
from polars_het.model.responses import Stack
from polars_het.model.variables import USABLE
from polars_het.sources.batches import Batches, carried
from polars_het.sources.fitters.base import (
    FittedModel,
    Fitter,
    HoldingFitter,
    RowFitter,
    T,
    plan_of,
)
from polars_het.sources.fitters.memory import MemoryFitter
from polars_het.sources.query import Model


@dataclass(eq=False)
class _Shared:
    """One reading of the rows."""

    inputs: Inputs
    stack: Stack
    wide: pl.DataFrame
    first: tuple[pl.Series, MemoryEngine, Fit] | None = None  # of a response that lacks no value

    @cached_property
    def _groups(self) -> tuple[pl.DataFrame, Array | None]:
        slots = [slot for slot in self.inputs.by if slot not in self.stack.table.columns]
        if slots or self.wide.is_empty():
            return factorise(self.wide[slots or [USABLE]])
        return self.wide[:1, [USABLE]], None

    @cached_property
    def levels(self) -> dict[str, pl.Series]:
        """The levels of all responses, so that they name the same terms."""
        inputs = self.inputs
        if not (wanted := [v for v in inputs.variables if v.role == "level" and v.is_prepared]):
            return {}
        usable = pl.any_horizontal(self.one(name)[USABLE] for name in self.stack.names)
        whole = MemoryEngine.over(self.wide.with_columns(usable), [])
        return {each.slot: Levels.of(whole, each, inputs).values for each in wanted}

    def _chosen(self, name: str) -> tuple[pl.DataFrame, Array | None]:
        """The groups that have this response, and each row's place among them."""
        keys, ids = self._groups
        keys = self.stack.labelled(keys, name).select(self.inputs.by)
        for choice in self.stack.choices:
            if not (kept := choice.mask(keys).to_numpy()).all():
                places = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
                ids = places[np.zeros(self.wide.height, np.intp) if ids is None else ids]
                keys = keys.filter(kept)
        return keys, ids

    @cached_property
    def _apart(self) -> Callable[[str], pl.DataFrame]:
        return self.stack.apart(self.wide)

    def one(self, name: str) -> pl.DataFrame:
        frame = self._apart(name)
        if self.stack.choices and (ids := self._chosen(name)[1]) is not None:
            frame = frame.with_columns(pl.col(USABLE) & pl.Series(ids >= 0))
        return frame

    def start(self, model: Model, name: str, prepared: pl.DataFrame) -> Fit:
        (keys, ids), usable = self._chosen(name), prepared[USABLE]
        if self.first is not None and ids is self._groups[1] and usable.equals(self.first[0]):
            _, engine, like = self.first
            return model.start(engine.holding(prepared, keys), like)
        engine = MemoryEngine.located(prepared, keys, ids, work=len(usable) * len(self.stack.names))
        fit = model.start(engine)
        width = len(fit.x) + 1  # The fits of all responses are held together.
        check_size(fit.n_groups * len(self.stack.names), Shape(width, width, 0, 0))
        if ids is self._groups[1] and (self.first is None or usable.sum() > self.first[0].sum()):
            self.first = usable, engine, fit
        return fit


@dataclass(frozen=True, eq=False, kw_only=True)
class _Member(MemoryFitter):
    name: str
    shared: Callable[[], _Shared]

    def _prepare(self, model: Model) -> pl.DataFrame:
        return self.shared().one(self.name)

    def _start(self, model: Model, prepared: pl.DataFrame) -> Fit:
        inputs = replace(model.inputs, levels={**self.shared().levels, **model.inputs.levels})
        design = replace(
            model.design, response=self.shared().stack.alone(self.name) or model.design.response
        )
        return self.shared().start(
            replace(model, inputs=inputs, design=design), self.name, prepared
        )


class FrameFitter(MemoryFitter):
    """One layer, until a chained verb asks for several."""

    def restacked(self, model: Model) -> Fitter:
        return ResponseFitter(self.frame, None, self.filters)


@dataclass(frozen=True, eq=False)
class ResponseFitter(HoldingFitter, RowFitter):
    known: Mapping[str, FittedModel] = field(default_factory=dict)

    def restacked(self, model: Model) -> Fitter:
        if model.inputs.stack is None and isinstance(self.frame, pl.DataFrame):
            return FrameFitter(self.frame, self.filters)
        return replace(self, known={})

    def _shared(self, model: Model, carry: Mapping[str, str] | None = None) -> _Shared:
        inputs = model.inputs.choosing(self.filters)
        assert inputs.stack is not None
        rows = self._held(inputs, inputs.wide(self.frame.lazy(), carry=carry))
        for wanted in self.filters:
            rows = rows.filter(wanted.mask(rows))
        return _Shared(inputs, inputs.stack, rows)

    def _members(self, model: Model, shared: _Shared | None = None) -> Iterator[_Member]:
        assert model.inputs.stack is not None
        read = cache(lambda: shared or self._shared(model))
        for name in model.inputs.stack.names:
            yield _Member(pl.DataFrame(), known=self.known.get(name), name=name, shared=read)

    def remembering(self, model: Model) -> Self:
        if isinstance(self.frame, pl.LazyFrame):  # Its next reading may have another order.
            return self
        return replace(self, known={each.name: each.fitted(model) for each in self._members(model)})

    def solve(self, model: Model) -> Fit:
        shared = self._shared(model)
        rows = collect(shared.stack.long(shared.wide.lazy()), "in-memory")
        return model.fit(MemoryEngine.over(rows, model.inputs.by))

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> Iterable[list[T]]:
        return [[read(member.solve(model)) for member in self._members(model)]]

    def plan(self, model: Model, verb: RowVerb) -> RowPlan:
        assert model.inputs.stack is not None
        plans = [plan_of(member.solve(model), verb) for member in self._members(model)]
        return ByResponse.of(model.inputs.stack, plans)

    def augmented(
        self, model: Model, verb: RowVerb, names: Sequence[str], needed: Sequence[str]
    ) -> Batches:
        shared = self._shared(model, carry := carried(model.inputs.schema, needed))
        members = zip(self._members(model, shared), shared.stack.split(names), strict=True)
        columns = [each for one, own in members for each in one.row_columns(model, verb, own)]
        return [shared.wide[list(carry)].rename(carry).hstack(columns)]
