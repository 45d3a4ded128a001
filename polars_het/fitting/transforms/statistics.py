"""The reads of the rows that transforms ask for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import parents_of
from polars_het.engine.seam.rows import ColumnKernel, Rows, Summands, slot_reader
from polars_het.engine.seam.shape import shape_of
from polars_het.engine.strategies.dense.tiles import by_group
from polars_het.fitting.transforms.basis import Answer, Learner, Request

Key = TypeVar("Key")

_LONG = 50  # rows of a group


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
        return totals[self._parents]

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

    def run(self, learners: Mapping[Key, Learner]) -> dict[Key, Array]:
        """Side by side, so that they share their passes."""
        waiting = {key: next(learner) for key, learner in learners.items()}
        numbers = {}
        while waiting:
            answers = self._answers(list(waiting.values()))
            for key, answer in zip(list(waiting), answers, strict=True):
                try:
                    waiting[key] = learners[key].send(answer)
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
        columns = [u, *([slot_reader(counts)] if counts and not distinct else [])]
        table = engine.sample(
            lambda rows: rows.stack(*(each(rows) for each in columns)), [], np.ones(len(parents))
        )
        own, values, *copies = (column.to_numpy() for column in table.get_columns())
        if not copies and not distinct and len(own) > _LONG * len(parents):
            owners = own if self.n_keys == engine.groups.keys.width else parents[own]
            return _of_long_groups(owners, values, parents, shares, low, high)
        chosen = (values >= low[own]) & (values <= high[own])
        for each in copies:
            chosen &= (each >= 1) & (each < 2**53)
        own, values = own[chosen], values[chosen]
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
        repeats = copies[0][chosen][order] if copies else np.ones(len(own))
        return _interpolated(parents[own], values, repeats.astype(np.int64), parents, shares)


def _kernel(requests: Sequence[Request]) -> Callable[[Rows], Summands]:
    def kernel(rows: Rows) -> Summands:
        totals = rows.stack(*(request.totals(rows) for request in requests))
        peaks = [request.peaks(rows) for request in requests if request.peaks]
        return Summands(totals=totals, peaks=rows.stack(*peaks) if peaks else None)

    return kernel


def _of_long_groups(
    owners: Array, values: Array, wanted: Array, shares: Array, low: Array, high: Array
) -> Array:
    """Sorting each group on its own is several times as fast as one sort by two keys."""
    values, ends = by_group(values, owners, len(wanted))
    list(parallel_map(lambda cut: values[slice(*cut)].sort(), list(pairwise(ends.tolist()))))
    spans = [
        (ends[owner] + own.searchsorted(least), ends[owner] + own.searchsorted(most, "right"))
        for owner, least, most in zip(wanted, low, high, strict=True)
        for own in [values[ends[owner] : ends[owner + 1]]]
    ]
    first, stop = np.hsplit(np.array(spans), 2)
    return _between(lambda places: values.take(places, mode="clip"), first, stop, shares)


def _interpolated(
    owners: Array, values: Array, copies: Array, wanted: Array, shares: Array
) -> Array:
    """The quantiles of values that are sorted within sorted owners."""
    ends, values = np.append(0, np.cumsum(copies)), np.append(values, np.nan)
    first, stop = (ends[np.searchsorted(owners, wanted, s)][:, None] for s in ("left", "right"))
    return _between(lambda at: values[np.searchsorted(ends[1:], at, "right")], first, stop, shares)


def _between(ranked: Callable[[Array], Array], first: Array, stop: Array, shares: Array) -> Array:
    """(groups, shares) R's default quantiles of the values at some ranks."""
    whole, fraction = np.divmod((stop - first - 1) * shares, 1)
    below, above = (
        ranked(np.minimum(first + whole.astype(np.int64) + step, stop - 1)) for step in (0, 1)
    )
    return np.where(stop > first, below + fraction * (above - below), np.nan)
