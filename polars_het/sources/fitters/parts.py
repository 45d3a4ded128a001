"""Fits from partial sums. Their keys stand in for the columns that are constant within them."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import polars as pl

from polars_het.common.checks import suggestion
from polars_het.common.queries import collect
from polars_het.common.refusals import ONLY_SUMS, Trait
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.parts import COPIES, PART, PartsEngine, PartSums
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import code_slot
from polars_het.model.design import Design, Factor
from polars_het.model.dtypes import as_label
from polars_het.model.expression_trees import holds_rows, is_elementwise
from polars_het.model.inputs import Inputs
from polars_het.model.variables import USABLE, Variable, column
from polars_het.sources.fitters.base import FittedModel, Fitter
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model
from polars_het.sources.windows.fitter import WindowFitter
from polars_het.sources.windows.solver import Units
from polars_het.storage.partials import MAX_COLUMNS


@dataclass(frozen=True, eq=False)
class KeyedParts:
    keys: pl.DataFrame
    counts: pl.DataFrame
    sums: PartSums
    summed: Sequence[Variable]  # those that the moments are of
    named: Mapping[str, str]  # for some slots, the key that has their values
    plain: Collection[str]  # the keys that are columns of the rows

    def _from_keys(self, variable: Variable) -> Variable:
        ref, schema = variable.ref, self.keys.schema
        if variable.role not in ("key", "segment", "label", "time"):
            raise ValueError(ONLY_SUMS)
        name = self.named.get(variable.slot, ref.roots[0] if ref.is_column else None)
        if name is not None and name in schema:
            value, dtype = column(name, schema), schema[name]
            if isinstance(ref.dtype, pl.Enum):  # It was stored as text.
                value, dtype = value.cast(ref.dtype), ref.dtype
            if variable.role != "key":
                value, dtype = as_label(value, dtype)
            return replace(variable, value=value, dtype=dtype)
        if others := [root for root in ref.roots if root not in self.plain]:
            raise ValueError(
                f"{others[0]!r} is no key of the partials, and a combined fit has no other column; "
                f"{suggestion(others[0], self.plain)}"
            )
        assert ref.expr is not None
        if not is_elementwise(ref.expr, schema) or holds_rows(ref.expr, schema):
            raise ValueError(f"{ref.name!r} depends on other rows, which the partials do not have")
        return variable

    def prepared(self, inputs: Inputs) -> pl.DataFrame:
        """A row for each part, with the slots that its keys give."""
        wanted = [v for v in inputs.variables if v not in self.summed and not v.ref.is_fitted]
        if not wanted:
            return self.counts.with_columns((pl.col(COPIES) > 0).alias(USABLE))
        own = Inputs(self.keys.schema, list(map(self._from_keys, wanted)))
        slots = collect(own.prepare(self.keys.lazy()), "in-memory").hstack(self.counts)
        return slots.with_columns(pl.col(USABLE) & (pl.col(COPIES) > 0))

    def engine(self, held: MemoryEngine, design: Design) -> PartsEngine:
        time = design.decay and design.decay.time
        return PartsEngine(self.sums, held, [*filter(None, [time.slot, time.rest])] if time else [])


class _OfParts(Fitter):
    @property
    def refusal(self) -> str:
        return ONLY_SUMS

    def traits(self, model: Model) -> Collection[str]:
        return [Trait.COMBINED]


@dataclass(frozen=True, eq=False)
class PartsFitter(_OfParts):
    parts: KeyedParts
    filters: tuple[KeyFilter, ...] = ()
    known: FittedModel | None = None

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        return replace(self, filters=(*self.filters, wanted), known=None)

    def remembering(self, model: Model) -> Self:
        fit = self.solve(model)
        return replace(self, known=FittedModel(model, fit, fit))

    def _rows(self, model: Model) -> pl.DataFrame:
        rows = self.parts.prepared(model.inputs)
        return rows.filter(True, *(wanted.mask(rows) for wanted in self.filters))

    def solve(self, model: Model) -> Fit:
        if self.known and self.known.model.serves(model):
            return self.known.fit
        held = MemoryEngine.over(self._rows(model), model.inputs.by)
        return model.fit(self.parts.engine(held, model.design))

    def narrow_fits(self, model: Model) -> Iterator[tuple[Model, Fit]]:
        """Fits that share out the parts, so that none has more levels than a partial can hold."""
        inputs, rows = model.inputs, self._rows(model)
        if _width(model.design, {s: len(v) for s, v in inputs.levels.items()}) <= MAX_COLUMNS:
            yield model, self.solve(model)
            return
        seen = self.parts.sums.seen
        for numbers, levels in _shares(rows[PART], seen, model.design):
            some = {s: v.filter(v.is_in(list(levels[s]))) for s, v in inputs.levels.items()}
            own = replace(model, inputs=replace(inputs, levels=some))
            held = MemoryEngine.over(rows.filter(pl.col(PART).is_in(numbers)), inputs.by)
            codes = {code_slot(s): [*map(v.index_of, some[s])] for s, v in inputs.levels.items()}
            yield own, own.fit(PartsEngine(self.parts.sums.with_levels(codes), held, []))


def _width(design: Design, levels: Mapping[str, int]) -> int:
    """The columns of a partial, with the constant and the response."""

    def columns(factor: Factor) -> int:
        return levels.get(factor.variable.slot, len(factor.variable.basis) or 1)

    return 2 + sum(math.prod(map(columns, term)) for term in design.terms if term)


def _shares(
    parts: pl.Series, seen: Mapping[str, pl.DataFrame], design: Design
) -> list[tuple[list[int], dict[str, set[Any]]]]:
    """Each set of levels that some parts have joins the first share that has room for it."""
    table = parts.to_frame()
    for slot, pairs in seen.items():
        table = table.join(pairs.group_by(PART).agg(pl.col(slot).sort()), on=PART, how="left")
    shares: list[tuple[list[int], dict[str, set[Any]]]] = []
    alike = table.sort(PART).group_by(*seen, maintain_order=True).agg(PART)
    for *lists, numbers in alike.iter_rows():
        own = {slot: set(values or ()) for slot, values in zip(seen, lists, strict=True)}
        for members, levels in shares:
            if _width(design, {s: len(levels[s] | own[s]) for s in seen}) <= MAX_COLUMNS:
                members += numbers
                levels.update({slot: levels[slot] | own[slot] for slot in seen})
                break
        else:
            shares.append((numbers, own))
    return shares


@dataclass(frozen=True, eq=False, kw_only=True)
class PartWindowFitter(_OfParts, WindowFitter):
    parts: KeyedParts

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        return replace(self, filters=(*self.filters, wanted))

    def _rows(self, model: Model) -> tuple[pl.DataFrame, Units]:
        parts, design = self.parts, model.design
        units = Units(COPIES, parts.sums.cells, lambda held: parts.engine(held, design))
        return parts.prepared(model.inputs), units
