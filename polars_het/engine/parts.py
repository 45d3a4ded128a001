"""The engine over stored parts, whose keys can label, weigh and group them anew."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine import memory
from polars_het.engine.layout import Pass
from polars_het.engine.moments import MomentEngine
from polars_het.engine.seam.base import Clusterings, sum_within
from polars_het.engine.seam.groups import GROUP, Groups, count_groups, locate
from polars_het.engine.seam.rows import Sums, VectorKernel
from polars_het.engine.strategies.fourth_moments import PolynomialRows
from polars_het.engine.strategies.part_moments import Feature, PartMoments
from polars_het.model.dtypes import as_read
from polars_het.model.variables import PREFIX

PART, COPIES, ALL_ROWS, FAULT = (PREFIX + name for name in ("part", "copies", "rows", "fault"))
"""The slots of a part's number, its usable rows, all its rows, and its status."""

_LINE = f"{PREFIX}line"  # a part's place in the engine's frame


class PartSums(NamedTuple):
    """All that is left of the rows. A part with no usable row, or with a fault, has no moments."""

    batches: Sequence[PartMoments]  # whose `groups` are the parts' numbers
    seen: Mapping[str, pl.DataFrame]  # for a categorical's slot, each PART with each of its levels
    refusal: str

    @property
    def cells(self) -> int:
        return max((batch.cells for batch in self.batches), default=1)

    def with_levels(self, kept: Mapping[str, Sequence[int | None]]) -> "PartSums":
        """The sums when these slots have only some of their codes, which are numbered anew."""

        def renumbered(slot: str, code: int | None) -> tuple[str, int | None]:
            if slot not in kept:
                return slot, code
            return slot, kept[slot].index(code) if code in kept[slot] else -1

        def features(batch: PartMoments) -> dict[Feature, int]:
            return {frozenset(starmap(renumbered, old)): j for old, j in batch.features.items()}

        return self._replace(batches=[replace(b, features=features(b)) for b in self.batches])


class PartsEngine(MomentEngine):
    """Its frame has a line for each part, or with windows for each part of each window."""

    def __init__(self, sums: PartSums, held: memory.MemoryEngine, numbers: Sequence[str]) -> None:
        """`numbers` are the slots of the frame that kernels may read."""
        self.frame, self._keys, self._seen = held.frame, held.keys, sums.seen
        self._ids = ids = held.ids()
        self._owners = ids if ids.min(initial=0) >= 0 else locate(held.frame, held.keys)
        parts, batches = held.frame[PART].to_numpy(), []
        lines = np.argsort(ids, kind="stable")[np.count_nonzero(ids < 0) :]
        for batch in sums.batches:
            places = np.full(max(parts.max(initial=0), batch.groups.max(initial=0)) + 1, -1)
            places[batch.groups] = np.arange(len(batch.groups))
            own = lines[places[parts[lines]] >= 0]
            taken = batch.take(places[parts[own]])
            batches.append(replace(taken, groups=ids[own], constants={_LINE: own}))
        super().__init__(self._counted(), sums.refusal, batches, {})
        read = held.frame.select(as_read(slot, held.frame.schema[slot]) for slot in numbers)
        self._parts = self._with(
            {s: each.to_numpy() for s, each in zip(numbers, read, strict=True)}
        )

    def _counted(self) -> Groups:
        n_groups = count_groups(self._keys)
        n_rows, n_obs, faults = np.zeros((3, n_groups + 1), dtype=np.int64)  # The last is for −1.
        np.add.at(n_rows, self._owners, self.frame[ALL_ROWS].to_numpy())
        np.add.at(n_obs, self._ids, self.frame[COPIES].to_numpy().astype(np.int64))
        np.maximum.at(faults, self._ids, self.frame[FAULT].to_numpy())
        return Groups(self._keys, n_rows[:-1], n_obs[:-1], faults[:-1].astype(np.int8))

    def _with(self, columns: Mapping[str, Array]) -> list[PartMoments]:
        def wider(parts: PartMoments) -> PartMoments:
            own = {slot: values[parts.constants[_LINE]] for slot, values in columns.items()}
            return replace(parts, constants={**parts.constants, **own})

        return list(map(wider, self._parts))

    def ids(self) -> Array:
        """Each line's group, or −1 if it is not usable."""
        return self._ids

    def with_numbers(self, lines: Sequence[Array]) -> tuple[Self, list[str]]:
        """The engine with a new slot for each array, which has a value for each line."""
        known = max((len(parts.constants) for parts in self._parts), default=0)
        columns = {f"{PREFIX}constant{known + j}": line for j, line in enumerate(lines)}
        engine = copy.copy(self)
        engine._parts = self._with(columns)
        return engine, list(columns)

    def only(self, lines: Array | slice) -> Self:
        """The engine in which the other lines are not usable."""
        engine = copy.copy(self)
        engine._ids = np.full(len(self._ids), -1, dtype=self._ids.dtype)
        engine._ids[lines] = self._ids[lines]
        if (engine._ids != self._ids).any():
            engine._parts = [p.take(engine._ids[p.constants[_LINE]] >= 0) for p in self._parts]
            engine._groups = engine._counted()
        return engine

    def of_lines(self, kernel: VectorKernel, active: Array | None = None) -> Array:
        """(lines, m) the sums of a kernel's vector in each part, and 0 where there are none."""

        def totals(rows: PolynomialRows) -> Array:
            return rows.totals(kernel(rows))

        result = np.zeros((self.frame.height, Pass(kernel).width))
        for chunk, values in self.each_chunk(totals, active):
            result[chunk.constants[_LINE]] = values
        return result

    def subtotals(self, kernel: VectorKernel, within: Sequence[str], active: Array) -> pl.DataFrame:
        with self.passing("subtotals", active):
            values = self.of_lines(kernel, active)
        columns = {GROUP: self._ids.astype(np.int32), **{slot: self.frame[slot] for slot in within}}
        table = pl.DataFrame(columns | {f"v{i}": line for i, line in enumerate(values.T)})
        return sum_within(iter([table.filter(np.append(active, False)[self._ids])]), within)

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        return memory.cluster_sums(self, kernel, clusterings, active, marked)

    def tally(self, slot: str) -> pl.DataFrame:
        lines = self.frame.with_columns(pl.Series(GROUP, self._ids)).filter(self._ids >= 0)
        if slot in self._seen:
            lines = lines.join(self._seen[slot], on=PART)
        elif slot not in lines.columns:
            return self.hold()
        return lines.group_by(GROUP, slot).agg(count=pl.sum(COPIES), rows=pl.sum(ALL_ROWS))
