"""The reads of the rows that transforms ask for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import GROUP, parents_of
from polars_het.engine.seam.rows import ColumnKernel, Rows, Summands
from polars_het.engine.seam.shape import shape_of
from polars_het.fitting.transforms.basis import Answer, Lesson, Request

Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Passes:
    """The segments of a group learn together, as their coefficients must be comparable."""

    engine: Engine
    n_keys: int

    @cached_property
    def _parents(self) -> Array:
        return parents_of(self.engine.groups.keys, self.n_keys)[1]

    def _pooled(self, values: Array, combine: np.ufunc, start: float) -> Array:
        totals = np.full_like(values, start)
        combine.at(totals, self._parents, values)
        result: Array = totals[self._parents]
        return result

    def _answers(self, requests: Sequence[Request]) -> list[Answer]:
        sums = self.engine.sum(_kernel(requests))
        shapes = [shape_of(_kernel([request])) for request in requests]
        totals = self._pooled(sums.totals, np.add, 0.0)
        peaks = self._pooled(sums.peaks, np.maximum, -np.inf)
        return list(
            map(
                Answer,
                np.hsplit(totals, np.cumsum([shape.totals for shape in shapes[:-1]], dtype=int)),
                np.hsplit(peaks, np.cumsum([shape.peaks for shape in shapes[:-1]], dtype=int)),
            )
        )

    def run(self, lessons: Mapping[Key, Lesson]) -> dict[Key, Array]:
        """Side by side, so that they share their passes."""
        waiting = {key: next(lesson) for key, lesson in lessons.items()}
        numbers = {}
        while waiting:
            answers = self._answers(list(waiting.values()))
            for key, answer in zip(list(waiting), answers, strict=True):
                try:
                    waiting[key] = lessons[key].send(answer)
                except StopIteration as end:
                    numbers[key] = end.value
                    del waiting[key]
        return numbers

    def quantiles(
        self,
        u: ColumnKernel,
        noise: Callable[[Array, Array], Array],
        shares: Array,
        low: Array,
        high: Array,
        *,
        distinct: bool,
    ) -> Array:
        """It holds the column in memory. Values are `distinct` only beyond their `noise`."""
        engine, parents = self.engine, self._parents
        counts = engine.slot if isinstance(engine, FrequencyEngine) else None
        table = engine.sample(
            lambda rows: rows.stack(u(rows), rows.column(counts) if counts else 1.0),
            [],
            np.ones(len(parents)),
        )
        own, values, copies = (table[name].to_numpy() for name in (GROUP, "v0", "v1"))
        chosen = (values >= low[own]) & (values <= high[own]) & (copies >= 1) & (copies < 2**53)
        own, values, copies = own[chosen], values[chosen], copies[chosen].astype(np.int64)
        if distinct:
            own = np.append(own, np.tile(np.arange(len(parents)), 2))
            values = np.concatenate([values, low, high])
        sortable = pl.DataFrame({"owner": parents[own], "u": values})
        order = sortable.select(pl.arg_sort_by("owner", "u")).to_series().to_numpy()
        own, values = own[order], values[order]
        if distinct:
            apart = np.diff(values, prepend=-np.inf) > noise(own, values)
            firsts = apart | (np.diff(parents[own], prepend=-1) > 0)
            own, values = own[firsts], values[firsts]
        copies = np.ones(len(own), dtype=np.int64) if distinct else copies[order]
        return _interpolated(parents[own], values, copies, parents, shares)


def _kernel(requests: Sequence[Request]) -> Callable[[Rows], Summands]:
    def kernel(rows: Rows) -> Summands:
        totals = rows.stack(*(request.totals(rows) for request in requests))
        peaks = [request.peaks(rows) for request in requests if request.peaks]
        return Summands(totals=totals, peaks=rows.stack(*peaks) if peaks else None)

    return kernel


def _interpolated(
    owners: Array, values: Array, copies: Array, wanted: Array, shares: Array
) -> Array:
    """(wanted, shares) R's default quantiles, of values that are sorted within sorted owners."""
    ends, values = np.append(0, np.cumsum(copies)), np.append(values, np.nan)
    first, stop = (ends[np.searchsorted(owners, wanted, s)][:, None] for s in ("left", "right"))
    whole, fraction = np.divmod((stop - first - 1) * shares, 1)
    below, above = (
        values[np.searchsorted(ends[1:], np.minimum(place, stop - 1), "right")]
        for place in (first + whole.astype(np.int64) + step for step in (0, 1))
    )
    return np.where(stop > first, below + fraction * (above - below), np.nan)
