"""The seam between the statistics and the data: what every engine offers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from time import perf_counter
from typing import NoReturn, Self, TypeAlias

import numpy as np
import polars as pl

from polars_het.common.progress import note_pass
from polars_het.common.types import Array
from polars_het.engine.seam.groups import GROUP, Groups
from polars_het.engine.seam.rows import Kernel, Sums, VectorKernel
from polars_het.engine.seam.shape import Shape, shape_of

Clusterings: TypeAlias = Sequence[Sequence[str]]
Step: TypeAlias = Callable[[pl.LazyFrame], pl.LazyFrame]
"""Adds slots to a prepared frame, and keeps its rows and their order."""

MAX_CELLS = 200_000_000
"""The limit on groups × terms²: 1.6 GB a matrix, of which a fit holds about six."""


class Engine(ABC):
    """Runs passes over the usable rows of a prepared frame.

    `active` is a mask of the groups that a pass should visit; the default is all.
    """

    steps: tuple[Step, ...] = ()
    """How the prepared frame was extended, to be replayed on other rows."""

    product_noise = 0.0
    """The relative rounding of a product of two columns, beyond that of computing it on a row."""

    @property
    @abstractmethod
    def groups(self) -> Groups:
        """Known after the first `sum` or `tally`, whose kernel can therefore look nothing up."""

    def sum(self, kernel: Kernel, active: Array | None = None) -> Sums:
        """The primitive: each group's sums of what the kernel computes from its rows."""
        shape = shape_of(kernel)
        if active is not None and not active.any():
            return shape.zeros(len(active))
        visited = "all" if active is None else int(active.sum())
        with self.passing(f"{shape.vector} by {shape.other} sums of {visited} groups", active):
            return self._sum(kernel, shape, None if active is None or active.all() else active)

    @property
    def place(self) -> str:
        """Where a pass finds the rows."""
        return "in memory"

    @contextmanager
    def passing(self, what: str, active: Array | None) -> Iterator[None]:
        def n_rows() -> int:
            return int(self.groups.n_obs[slice(None) if active is None else active].sum())

        start = perf_counter()
        yield
        note_pass(f"{self.place}: {what}", n_rows, start)

    @abstractmethod
    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums: ...

    @abstractmethod
    def tally(self, slot: str) -> pl.DataFrame:
        """Each value in each group: GROUP, `slot`, its usable rows "count", and all its "rows"."""

    @abstractmethod
    def extend(self, step: Step) -> "Engine":
        """An engine over the same rows and groups, with more slots."""

    def repeating(self, times: int) -> "Engine":
        """The same engine, told that its kernels will each run about so many times."""
        return self

    @abstractmethod
    def hold(self) -> "Engine":
        """The same engine with its rows in memory, for steps that need their order."""

    @abstractmethod
    def batches(
        self, kernel: VectorKernel, keep: Sequence[str], active: Array
    ) -> Iterator[pl.DataFrame]:
        """Rows in input order, in at least one frame: GROUP, `keep` and the kernel's "v0", "v1"…"""

    def table(self, kernel: VectorKernel, keep: Sequence[str], active: Array) -> pl.DataFrame:
        """All of `batches` in memory."""
        with self.passing("rows into memory", active):
            return pl.concat(self.batches(kernel, keep, active))

    def subtotals(self, kernel: VectorKernel, within: Sequence[str], active: Array) -> pl.DataFrame:
        """The kernel's vector summed for each value of `within` in each group."""
        with self.passing("subtotals", active):
            return sum_within(self.batches(kernel, within, active), within)

    adds_rows = False
    """Whether its `addends` are the rows themselves."""

    def addends(self, kernel: VectorKernel, slot: str, active: Array) -> pl.DataFrame:
        """What adds up to the `subtotals`, for a caller that would sort and sum them anyway.

        It must ignore any rows of other groups, or of the group −1.
        """
        return self.subtotals(kernel, [slot], active)

    def sample(self, kernel: VectorKernel, keep: Sequence[str], shares: Array) -> pl.DataFrame:
        """Like `table`, with a repeatable random share of each group's rows."""
        with self.passing("a sample of rows", shares > 0):
            return draw(self.batches(kernel, keep, shares > 0), shares)

    def drawn(self, kernel: VectorKernel, active: Array, *, every: bool = False) -> pl.DataFrame:
        """Like `table`, in any order. Unless it has `every` row, the last value is one's chance."""
        with self.passing("some rows into memory", active):
            batches = self.batches(kernel, [], active)
            return pl.concat(batches) if every else by_chance(batches)

    @property
    def uncounted(self) -> "Engine":
        """The engine on which each row counts once, whatever its frequency."""
        return self

    @abstractmethod
    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        """For each clustering, Σss′ of the clusters' subtotals s, and their number as a total.

        If the kernel is `marked`, its last entry is only 0 on the rows that make no cluster.
        """


@dataclass(frozen=True, eq=False)
class Wrapper(Engine):
    """It changes how much each row of another engine counts."""

    inner: Engine
    counted: Groups

    @property
    def groups(self) -> Groups:
        return self.counted

    @property
    def steps(self) -> tuple[Step, ...]:  # type: ignore[override]
        return self.inner.steps

    @property
    def place(self) -> str:
        return self.inner.place

    def tally(self, slot: str) -> pl.DataFrame:
        return self.inner.tally(slot)

    def extend(self, step: Step) -> Self:
        return replace(self, inner=self.inner.extend(step))

    def repeating(self, times: int) -> Self:
        return replace(self, inner=self.inner.repeating(times))


class NoRowsError(ValueError):
    """A pass needs rows that are gone."""


class RowlessEngine(Engine):
    """The groups of a fit whose rows are gone. Every pass raises."""

    def __init__(self, groups: Groups, refusal: str) -> None:
        self._groups, self.refusal = groups, refusal

    @property
    def groups(self) -> Groups:
        return self._groups

    def extend(self, step: Step) -> "RowlessEngine":
        extended = copy.copy(self)
        extended.steps = (*self.steps, step)
        return extended

    def hold(self) -> NoReturn:
        raise NoRowsError(self.refusal)

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        self.hold()

    def tally(self, slot: str) -> pl.DataFrame:
        self.hold()

    def batches(self, kernel: VectorKernel, keep: Sequence[str], active: Array) -> NoReturn:
        self.hold()

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        self.hold()


def sum_within(batches: Iterator[pl.DataFrame], within: Sequence[str]) -> pl.DataFrame:
    def total(parts: list[pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(parts).group_by(GROUP, *within, maintain_order=True).sum()

    parts: list[pl.DataFrame] = []
    for batch in batches:
        parts.append(total([batch]))
        if sum(map(len, parts)) > 4 * len(parts[0]) + 2**16:
            parts = [total(parts)]
    return total(parts) if len(parts) > 1 else parts[0]


def draw(batches: Iterable[pl.DataFrame], shares: Array, seed: int = 0) -> pl.DataFrame:
    if (shares >= 1).all():
        return pl.concat(batches)
    random = np.random.default_rng(seed)
    return pl.concat(
        batch.filter(random.random(batch.height) < shares[batch.get_column(GROUP).to_numpy()])
        for batch in batches
    )


def by_chance(batches: Iterable[pl.DataFrame], seed: int = 0) -> pl.DataFrame:
    random = np.random.default_rng(seed)
    return pl.concat(
        batch.filter(random.random(batch.height) < batch.to_series(-1).to_numpy())
        for batch in batches
    )


def value_names(table: pl.DataFrame) -> list[str]:
    """The kernel's columns in a frame from `batches`."""
    return [name for name in table.columns if name.startswith("v")]


def marked_rows(table: pl.DataFrame) -> pl.DataFrame:
    """The rows whose last value is not 0, without that value."""
    mark = value_names(table)[-1]
    return table.filter(pl.col(mark) != 0).drop(mark)


def check_size(n_groups: int, shape: Shape) -> None:
    cells = n_groups * shape.vector * shape.other
    if cells > MAX_CELLS:
        raise MemoryError(
            f"{n_groups:,} groups × {shape.vector:,} × {shape.other:,} sums make {cells:,} cells, "
            f"and the limit is {MAX_CELLS:,}. Each response counts its own groups. Run on part of "
            "the groups or responses at a time, or use fewer terms: `cross=False` in `white` and "
            "`diagnose`, or `z=het.fitted()` in `bp`."
        )
