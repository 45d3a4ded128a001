"""What engines share whose every pass reads the source again, batch by batch."""

import operator
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.parallel import pipeline
from polars_het.common.types import Array
from polars_het.engine.layout import Pass
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.base import Engine, check_size
from polars_het.engine.seam.groups import GROUP, Groups, count_groups, factorise, locate
from polars_het.engine.seam.rows import COMBINE, Kernel, Rows, Summands, Sums, Vector, add_into
from polars_het.engine.seam.shape import Shape
from polars_het.model.inputs import Audit

# Upstream sums in Float32 may round differently on each run, and that is not a change of rows.
_DRIFT = 1e-6
_OFF_ZERO = 0.013717
_SMALL_SUMS = 2**20
CHANGED = (
    "the source gave other rows on a later pass, as an unseeded sample or a table being written "
    "does. Collect it first (or cache it, on Spark), or make it repeatable."
)


class Part(NamedTuple):
    """The sums of some rows, by their distinct sorted keys."""

    keys: pl.DataFrame
    n_rows: Array
    sums: Sums


def merge(parts: Iterable[Part], shape: Shape) -> Part:
    """Add up at least one part, holding no more than a few times the result."""
    pending: list[Part] = []
    for part in parts:
        pending.append(part)
        if sum(len(part.n_rows) for part in pending) > 2 * len(pending[0].n_rows):
            pending = [_merge(pending, shape)]
    return _merge(pending, shape) if len(pending) > 1 else pending[0]


def _merge(parts: Sequence[Part], shape: Shape) -> Part:
    keys, ids = parts[0].keys, np.zeros(len(parts), dtype=np.intp)
    if keys.width:
        keys, ids = factorise(pl.concat([part.keys for part in parts]))
    n_groups = count_groups(keys)
    check_size(n_groups, shape)
    n_rows, sums = np.zeros(n_groups, dtype=np.int64), shape.zeros(n_groups)
    places = np.split(ids, np.cumsum([len(part.n_rows) for part in parts[:-1]]))
    for part, place in zip(parts, places, strict=True):
        n_rows[place] += part.n_rows
        for total, addend, combine in zip(sums, part.sums, COMBINE, strict=True):
            total[place] = combine(total[place], addend)
    return Part(keys, n_rows, sums)


def add_up(
    engines: Iterable[MemoryEngine], each: Pass, room: Callable[[int], Sums]
) -> Iterator[MemoryEngine]:
    """Add each batch to the sums that `room` has for so many groups, and then yield it.

    While the groups are few, each thread takes a batch and has sums of its own. With many, all
    threads share a batch.
    """

    def is_small(engine: MemoryEngine) -> bool:
        return count_groups(engine.keys) * each.width**2 <= _SMALL_SUMS

    for small, some in groupby(engines, is_small):
        if not small:
            for engine in some:
                engine.rows.add_sums(room(count_groups(engine.keys)), each)
                yield engine
            continue
        summed = pipeline(lambda engine: (engine, engine.run(each)), some, pl.thread_pool_size())
        for engine, sums in summed:
            add_into(room(len(sums.gram)), sums)
            yield engine


def discover(
    frames: Iterable[pl.DataFrame],
    by: Sequence[str],
    each: Pass,
    report: Callable[[int], None] = lambda _: None,
) -> Part:
    """Sum at least one batch, whose groups and number of rows are not known yet.

    `report` is told the number of groups so far.
    """
    assert each.shape is not None
    shape, keys = each.shape, pl.DataFrame()
    n_rows, sums = np.zeros(0 if by else 1, dtype=np.int64), shape.zeros(0 if by else 1)

    def engines() -> Iterator[MemoryEngine]:
        nonlocal keys
        work, ids = 0, None
        for frame in frames:
            work += 2 * frame.height  # As many rows are likely to follow as have come.
            if by:
                keys, ids = _enrol(frame[list(by)], keys)
                check_size(keys.height, shape)
                report(keys.height)
            yield MemoryEngine.located(frame, keys, ids, work=work)

    def room(n_groups: int) -> Sums:
        nonlocal n_rows, sums
        if n_groups > len(n_rows):
            n_rows, sums = _grown(n_rows, sums, shape, n_groups)
        return Sums(*(part[:n_groups] for part in sums))

    for engine in add_up(engines(), each, room):
        n_rows[: len(engine.groups)] += engine.groups.n_rows
    if not by:
        return Part(keys, n_rows, sums)
    keys, places = factorise(keys)
    order = np.empty(len(places), dtype=np.intp)
    order[places] = np.arange(len(places))
    return Part(keys, n_rows[order], Sums(*(part[order] for part in sums)))


def _enrol(rows: pl.DataFrame, keys: pl.DataFrame) -> tuple[pl.DataFrame, Array]:
    """The keys with any new ones of these rows at their end, and each row's place."""
    if not keys.height:
        return factorise(rows)
    ids = locate(rows, keys)
    if ids.min(initial=0) >= 0:
        return keys, ids
    unknown, ids = ids < 0, ids.copy()
    more, places = factorise(rows.filter(unknown))
    ids[unknown] = keys.height + places
    return pl.concat([keys, more], rechunk=True), ids


def _grown(n_rows: Array, sums: Sums, shape: Shape, n_groups: int) -> tuple[Array, Sums]:
    """The sums with room for twice these groups. Pages of zeros cost nothing until used."""
    counts, larger = np.zeros(2 * n_groups, dtype=np.int64), shape.zeros(2 * n_groups)
    for total, part in zip((counts, *larger), (n_rows, *sums), strict=True):
        total[: len(part)] = part
    return counts, larger


def among(frame: pl.DataFrame, keys: pl.DataFrame, work: float) -> MemoryEngine:
    """An engine over one batch of a job on `work` rows, in the numbering of all the groups."""
    return MemoryEngine.located(frame, keys, locate(frame, keys) if keys.width else None, work=work)


@dataclass
class Census:
    """What the first pass saw, shared by an engine and its extensions."""

    n_found: int = 0  # the groups so far, while it runs
    groups: Groups | None = None
    checksums: Array | None = None
    tolerance: Array | None = None

    def note(self, n_found: int) -> None:
        self.n_found = max(self.n_found, n_found)

    def record(self, checksums: Array, squares: Array) -> None:
        self.checksums = checksums[:, 1:].copy()
        self.tolerance = np.where(squares == 0, np.inf, _DRIFT * np.sqrt(squares))

    def verify(self, checksums: Array, active: Array | None) -> None:
        assert self.groups is not None
        with np.errstate(invalid="ignore"):
            gaps = checksums[:, 1:] - self.checksums
            moved = np.abs(gaps, out=gaps) > self.tolerance
        require_same((checksums[:, 0] != self.groups.n_obs) | moved.any(axis=1), active)

    def recounted(self, engine: MemoryEngine, audit: Audit) -> MemoryEngine:
        """The engine of rows that were read whole, with the first reading's numbers of groups."""
        if self.groups is None:
            self.groups = engine.groups
        elif not engine.keys.equals(self.groups.keys):
            engine = among(engine.frame, self.groups.keys, 0)

        def kernel(rows: Rows) -> Summands:
            checks = _checksums(rows, audit)
            return Summands(totals=rows.stack(checks, checks[1:] * checks[1:]))

        with np.errstate(all="ignore"):
            checksums, squares = np.split(engine.sum(kernel).totals, [1 + _width(audit)], axis=1)
        if self.checksums is None:
            self.record(checksums, squares)
        self.verify(checksums, None)
        return engine


@dataclass(frozen=True, eq=False, kw_only=True)
class RereadingEngine(Engine):
    """Finds the groups during the first pass, and checks that later ones see the same rows."""

    by: Sequence[str]
    audit: Audit
    census: Census = field(default_factory=Census)
    times: int = 1  # that each kernel is expected to run
    place = "streamed"

    @abstractmethod
    def _discover(self, kernel: Kernel, shape: Shape) -> Part: ...

    @abstractmethod
    def _revisit(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums: ...

    @abstractmethod
    def _count_values(self, slot: str) -> pl.DataFrame:
        """The result of `count_values` over all rows."""

    @property
    def groups(self) -> Groups:
        assert self.census.groups is not None, "no pass has found the groups yet"
        return self.census.groups

    @property
    def work(self) -> int:
        return self.times * int(self.groups.n_rows.sum())

    def repeating(self, times: int) -> "RereadingEngine":
        return replace(self, times=times)

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        census, audit, width = self.census, self.audit, _width(self.audit)
        first = census.checksums is None

        def audited(rows: Rows) -> Summands:
            summands = kernel(rows)
            own = [] if summands.totals is None else [summands.totals]
            checks = _checksums(rows, audit)
            squares = [checks[1:] * checks[1:]] if first else []
            return summands._replace(totals=rows.stack(*own, checks, *squares))

        wider = shape._replace(totals=shape.totals + 1 + width * (2 if first else 1))
        if census.groups is None:
            keys, n_rows, sums = self._discover(audited, wider)
            census.groups = Groups(keys, n_rows, sums.totals[:, shape.totals].astype(np.int64))
        else:
            check_size(len(census.groups), shape)
            sums = self._revisit(audited, wider, active) if len(census.groups) else wider.zeros(0)

        cuts = np.cumsum([shape.totals, 1 + width])
        own, checksums, squares = np.split(sums.totals, cuts, axis=1)
        if first:
            census.record(checksums, squares)
        census.verify(checksums, active)
        return sums._replace(totals=own.copy())

    def _add_up(
        self, batches: Iterable[pl.DataFrame], each: Pass, into: Sums
    ) -> Iterator[MemoryEngine]:
        keys, work = self.groups.keys, self.work
        return add_up((among(batch, keys, work) for batch in batches), each, lambda _: into)

    def verified(self, batches: Iterable[pl.DataFrame]) -> Iterator[MemoryEngine]:
        """An engine for each batch of a pass over rows, which is checked at its end."""
        shape = Shape(0, 0, 1 + _width(self.audit), 0)
        seen = shape.zeros(len(self.groups))

        def kernel(rows: Rows) -> Summands:
            return Summands(totals=_checksums(rows, self.audit))

        yield from self._add_up(batches, Pass(kernel, shape), seen)
        self.census.verify(seen.totals, None)

    def tally(self, slot: str) -> pl.DataFrame:
        with self.passing("levels", None):
            return self._tally(slot)

    def _tally(self, slot: str) -> pl.DataFrame:
        counts = self._count_values(slot)
        if self.census.groups is not None:
            keys = self.groups.keys
        else:
            keys = factorise(counts[list(self.by)])[0] if self.by else pl.DataFrame()
        ids = locate(counts, keys)
        n_rows, n_obs = (
            np.bincount(ids + 1, counts[name].to_numpy(), count_groups(keys) + 1)[1:]
            for name in ("rows", "count")
        )
        if self.census.groups is None:
            self.census.groups = Groups(keys, n_rows.astype(np.int64), n_obs.astype(np.int64))
        require_same(n_obs != self.groups.n_obs, None)
        counts = counts.select(pl.Series(GROUP, ids), slot, "count", "rows")
        return counts.filter(pl.col(GROUP) >= 0)


def _width(audit: Audit) -> int:
    return len(audit.floats) + 1 + 2 * (audit.mark is not None)


def _checksums(rows: Rows, audit: Audit) -> Vector:
    """A count, and products that also reveal a column whose values have changed places.

    Floats are summed and not hashed, as their last digits may differ between runs.
    """
    values = rows.columns(audit.floats)
    # This one also sees the rows whose response is 0.
    joint = reduce(operator.mul, (values[i] + _OFF_ZERO for i in range(len(values))))
    if audit.mark is None:
        return rows.stack(1.0, values * values[0], joint)
    mark = rows.column(audit.mark)
    return rows.stack(1.0, values * values[0], joint * mark, values[0] * mark, mark)


def require_same(changed: Array, active: Array | None) -> None:
    if (changed if active is None else changed & active).any():
        raise pl.exceptions.ComputeError(CHANGED)
