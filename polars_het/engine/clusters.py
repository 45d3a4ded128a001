"""Sums for each cluster of each group."""

from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.progress import note_pass
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.layout import Pass
from polars_het.engine.memory import outer_products
from polars_het.engine.rereading import discover
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Rows, Summands, Vector, VectorKernel
from polars_het.engine.seam.shape import shape_of


class ClusterGrams(NamedTuple):
    """In the order of their groups, and then their labels."""

    groups: Array
    labels: pl.Series
    grams: Array


def cluster_grams(engine: Engine, kernel: VectorKernel, slot: str, active: Array) -> ClusterGrams:
    """Σvv′ of a kernel's vector in each cell. The rows stream."""
    vector = kernel
    if isinstance(engine, FrequencyEngine):
        counts, engine = engine.slot, engine.inner

        def vector(rows: Rows) -> Vector:
            return kernel(rows) * rows.apply("sqrt", rows.column(counts))

    note_pass("sums of each cluster")
    names = [f"v{i}" for i in range(shape_of(lambda rows: Summands(vector(rows))).vector)]
    squares = outer_products(names)
    batches = (batch.rename({GROUP: "owner"}) for batch in engine.batches(vector, [slot], active))
    part = discover(batches, ["owner", slot], Pass(squares, shape_of(squares)))
    return ClusterGrams(part.keys["owner"].to_numpy(), part.keys[slot], part.sums.gram)


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """Of the lines of an array, which are in the order of their groups."""
    totals = np.zeros((n_groups, *values.shape[1:]))
    if len(groups):
        firsts = np.flatnonzero(np.diff(groups, prepend=-1))
        totals[groups[firsts]] = np.add.reduceat(values, firsts)
    return totals
