"""Sums for each cluster of each group."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.progress import noted
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.layout import Pass
from polars_het.engine.memory import outer_products
from polars_het.engine.rereading import discover
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import GROUP, factorise
from polars_het.engine.seam.rows import Rows, Summands, Vector, VectorKernel
from polars_het.engine.seam.shape import shape_of

_NARROW = 12


class ClusterGrams(NamedTuple):
    """The clusters' Gram matrices, in the order of their groups and then their labels."""

    groups: Array
    grams: Array


class ClusterRows(NamedTuple):
    """The clusters are in the same order."""

    groups: Array
    sizes: Array
    starts: Array  # of each cluster's places in the `order`
    order: Array
    values: Array  # (rows, m)

    def alike(self, cells: int) -> list[Array]:
        """Clusters of equal size, in lots of about so many numbers."""
        ranked = np.argsort(self.sizes, kind="stable")
        sizes = self.sizes[ranked]
        lots = np.cumsum(sizes * self.values.shape[1]) // cells
        cuts = np.flatnonzero(np.diff(sizes) | np.diff(lots)) + 1
        return np.split(ranked, cuts) if len(ranked) else []

    def stacked(self, clusters: Array) -> Array:
        """(clusters, rows, m) the rows of such a lot."""
        places = self.starts[clusters, None] + np.arange(self.sizes[clusters[0]])
        return np.asarray(self.values[self.order[places]])


def _batches(
    engine: Engine, kernel: VectorKernel, slot: str, active: Array
) -> Iterator[pl.DataFrame]:
    """A counted row comes once, with as much as its copies add to Σvv′."""
    vector = kernel
    if isinstance(engine, FrequencyEngine):
        counts, engine = engine.slot, engine.inner

        def vector(rows: Rows) -> Vector:
            return kernel(rows) * rows.apply("sqrt", rows.column(counts))

    batches = noted(f"{engine.place}: sums of each cluster", engine.batches(vector, [slot], active))
    return (batch.rename({GROUP: "owner"}) for batch in batches)


def _names(kernel: VectorKernel) -> list[str]:
    return [f"v{i}" for i in range(shape_of(lambda rows: Summands(kernel(rows))).vector)]


def cluster_grams(engine: Engine, kernel: VectorKernel, slot: str, active: Array) -> ClusterGrams:
    """Σvv′ of a kernel's vector in each cell. The rows stream."""
    squares, batches = outer_products(_names(kernel)), _batches(engine, kernel, slot, active)
    part = discover(batches, ["owner", slot], Pass(squares, shape_of(squares)))
    return ClusterGrams(part.keys["owner"].to_numpy(), part.sums.gram)


def cluster_rows(
    engine: Engine, kernel: VectorKernel, slot: str, active: Array
) -> ClusterRows | None:
    """The rows themselves, if those are fewer numbers than the cells' sums would be."""
    if len(names := _names(kernel)) <= _NARROW:
        return None
    counts = engine.tally(slot).filter(pl.col("count") > 0)
    if counts["count"].sum() >= counts.height * len(names):
        return None
    table = pl.concat(_batches(engine, kernel, slot, active))
    cells, ids = factorise(table["owner", slot])
    sizes, order = np.bincount(ids, minlength=cells.height), np.argsort(ids, kind="stable")
    values = table[names].to_numpy(order="c")
    return ClusterRows(cells["owner"].to_numpy(), sizes, np.cumsum(sizes) - sizes, order, values)


def group_products(left: Array, right: Array, groups: Array, n_groups: int) -> Array:
    """Each group's sum of the outer products of two arrays' lines."""
    if left.size * right.shape[1] < 2**12 * n_groups:
        return group_sums(left[:, :, None] * right[:, None, :], groups, n_groups)
    ends = np.searchsorted(groups, np.arange(n_groups + 1))
    return np.stack([left[a:b].T @ right[a:b] for a, b in pairwise(ends)])


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """The groups' sums of an array's lines, which are in the order of their groups."""
    totals = np.zeros((n_groups, *values.shape[1:]))
    if len(groups):
        firsts = np.flatnonzero(np.diff(groups, prepend=-1))
        totals[groups[firsts]] = np.add.reduceat(values, firsts)
    return totals
