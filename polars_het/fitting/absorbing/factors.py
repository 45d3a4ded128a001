"""The levels of the absorbed factors, numbered over all groups, and how rows connect them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.seam.groups import factorise


class Levelled(NamedTuple):
    """A factor on some rows. A level belongs to one group, and the groups come in order."""

    codes: Array  # each row's level
    groups: Array  # each level's group
    values: pl.Series  # each level's value

    @staticmethod
    def of(values: pl.Series, groups: Array, n_groups: int) -> "Levelled":
        distinct, codes = factorise(values.to_frame())
        if n_groups == 1:
            return Levelled(codes, np.zeros(distinct.height, dtype=np.intp), distinct.to_series())
        size = max(distinct.height, 1)
        cells, codes = factorise(pl.DataFrame({"cell": groups.astype(np.int64) * size + codes}))
        owner, value = np.divmod(cells["cell"].to_numpy(), size)
        return Levelled(codes, owner, distinct.to_series().gather(value))

    @property
    def size(self) -> int:
        return len(self.groups)

    def totals(self, values: Array | None) -> Array:
        return np.bincount(self.codes, values, self.size).astype(np.float64, copy=False)

    def per_group(self, n_groups: int) -> Array:
        return np.bincount(self.groups, minlength=n_groups)

    def among(self, rows: Array) -> "Levelled":
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=self.size) > 0
        return Levelled((np.cumsum(used) - 1)[codes], self.groups[used], self.values.filter(used))

    def is_nested_in(self, other: "Levelled", n_groups: int) -> Array:
        """For each group, whether every level lies within one of the other's."""
        home = np.zeros(self.size, dtype=other.codes.dtype)
        home[self.codes] = other.codes
        strays = self.codes[home[self.codes] != other.codes]
        return np.asarray(np.bincount(self.groups[strays], minlength=n_groups) == 0)


def without_singletons(factors: Sequence[Levelled], copies: Array | None) -> Array:
    """The mask of the rows that are left once no level has only one.

    Dropping a row can leave another alone. A level's only row is then found as the sum of its
    rows' numbers, so a long chain of such rows costs no more passes.
    """
    n_rows = len(factors[0].codes)
    kept, counts = np.ones(n_rows, dtype=bool), [factor.totals(copies) for factor in factors]
    lonely = [np.flatnonzero(count == 1) for count in counts]
    if not any(map(len, lonely)):
        return kept
    sums = [factor.totals(np.arange(n_rows, dtype=np.float64)) for factor in factors]
    while len(
        rows := np.unique(np.concatenate([s[at] for s, at in zip(sums, lonely, strict=True)]))
    ):
        numbers, lonely = rows.astype(np.intp), []
        kept[numbers] = False
        for factor, count, total in zip(factors, counts, sums, strict=True):
            levels = factor.codes[numbers]
            np.subtract.at(count, levels, 1.0)
            np.subtract.at(total, levels, rows)
            lonely.append(levels[count[levels] == 1])
    return kept


def weighted_dummies(factors: Sequence[Levelled], weights: Array | None) -> list[Any]:
    """For each factor, the sparse (levels, rows) matrix that takes a line to its weighted sums."""
    from scipy import sparse

    n_rows = len(factors[0].codes)
    starts: Array = np.arange(n_rows + 1, dtype=np.int32 if n_rows < 2**31 - 1 else np.int64)
    values = np.ones(n_rows) if weights is None else weights
    return [sparse.csc_array((values, f.codes, starts), shape=(f.size, n_rows)) for f in factors]


def crossing(a: Levelled, b: Levelled, weights: Array | None = None) -> Any:
    """The sparse matrix of the weight in each pair of levels."""
    from scipy import sparse

    if 0 < a.size * b.size <= len(a.codes):
        cells = np.bincount(a.codes.astype(np.intp) * b.size + b.codes, weights, a.size * b.size)
        return sparse.csr_array(cells.reshape(a.size, b.size), dtype=np.float64)
    values = np.ones(len(a.codes)) if weights is None else weights
    return sparse.csr_array((values, (a.codes, b.codes)), shape=(a.size, b.size))


@dataclass(frozen=True, eq=False)
class Pattern:
    """The pairs of levels that occur. Other weights then cost one sum, and no sort."""

    a: Levelled
    b: Levelled
    matrix: Any  # a `crossing`

    @cached_property
    def _cells(self) -> Array:
        """Each row's place among the matrix's entries."""
        a, b, matrix = self.a, self.b, self.matrix
        known = np.repeat(np.arange(a.size) * b.size, np.diff(matrix.indptr)) + matrix.indices
        wanted = a.codes.astype(np.intp) * b.size + b.codes
        if a.size * b.size > 16 * len(wanted):
            return np.asarray(np.searchsorted(known, wanted))
        places = np.empty(a.size * b.size, dtype=np.int32)
        places[known] = np.arange(len(known))
        return np.asarray(places.take(wanted), dtype=np.intp)

    def weighted(self, weights: Array | None) -> Any:
        matrix = self.matrix
        data = np.bincount(self._cells, weights, matrix.nnz).astype(np.float64, copy=False)
        return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def connected_sets(pairs: Any) -> tuple[Array, Array]:
    """The number of each level's set, for the lines and for the columns of a `crossing`."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    if not pairs.nnz:
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    # Each line links its columns to its first, so the graph has only the columns.
    firsts = pairs.indices[pairs.indptr[:-1]]
    links = sparse.coo_array(
        (pairs.data, (np.repeat(firsts, np.diff(pairs.indptr)), pairs.indices)),
        shape=(pairs.shape[1],) * 2,
    )
    small = pairs.shape[1] ** 2 <= len(pairs.data)
    _, sets = connected_components(
        sparse.csr_array(links.toarray()) if small else links.tocsr(), directed=False
    )
    return sets[firsts], sets


def count_sets(sets: Array, factor: Levelled, n_groups: int) -> Array:
    _, firsts = np.unique(sets, return_index=True)
    return np.bincount(factor.groups[firsts], minlength=n_groups)
