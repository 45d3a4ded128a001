"""The engine of a fit that outlasts its verb. It lets go of the rows, and fetches them again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import polars as pl

from polars_het.common.cleanup import on_exit
from polars_het.common.types import Array
from polars_het.engine.rereading import Census
from polars_het.engine.seam.base import Clusterings, Engine, Step
from polars_het.engine.seam.groups import Groups
from polars_het.engine.seam.rows import Kernel, Sums, VectorKernel
from polars_het.engine.seam.shape import Shape
from polars_het.sources.reading.shelf import Shelf


@dataclass(frozen=True, eq=False)
class RecallingEngine(Engine):
    shelf: Shelf
    census: Census
    fetch: Callable[[], Engine]  # on rows that it has checked against the census
    root: "RecallingEngine | None" = None  # that has no steps
    steps: tuple[Step, ...] = ()
    times: int = 1

    @property
    def _now(self) -> Engine:
        if (engine := self.shelf.engines.get(self)) is None:
            first = self.fetch() if self.root is None else self.root._now
            engine = reduce(lambda each, step: each.extend(step), self.steps, first)
            self._keep(engine := engine.repeating(self.times) if self.times > 1 else engine)
        return engine

    def _keep(self, engine: Engine) -> "RecallingEngine":
        if not self.shelf.engines:
            on_exit(self.shelf.empty)
        self.shelf.engines[self] = engine
        return self

    @property
    def groups(self) -> Groups:
        return self.census.groups or self._now.groups

    @property
    def adds_rows(self) -> bool:  # type: ignore[override]
        return self._now.adds_rows

    @property
    def place(self) -> str:
        engine = self.shelf.engines.get(self)
        return super().place if engine is None else engine.place

    def extend(self, step: Step) -> "RecallingEngine":
        longer = replace(self, root=self.root or self, steps=(*self.steps, step))
        return longer._keep(self._now.extend(step)) if self in self.shelf.engines else longer

    def repeating(self, times: int) -> "RecallingEngine":
        same = replace(self, root=self.root or self, times=times)
        return same._keep(self._now.repeating(times)) if self in self.shelf.engines else same

    def sum(self, kernel: Kernel, active: Array | None = None) -> Sums:
        if active is not None and not active.any():
            return super().sum(kernel, active)
        return self._now.sum(kernel, active)

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        return self._now._sum(kernel, shape, active)

    def tally(self, slot: str) -> pl.DataFrame:
        return self._now.tally(slot)

    def hold(self) -> Engine:
        return self._now.hold()

    def batches(
        self, kernel: VectorKernel, keep: Sequence[str], active: Array
    ) -> Iterator[pl.DataFrame]:
        return self._now.batches(kernel, keep, active)

    def addends(self, kernel: VectorKernel, slot: str, active: Array) -> pl.DataFrame:
        return self._now.addends(kernel, slot, active)

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        return self._now.cluster_sums(kernel, clusterings, active, marked)
