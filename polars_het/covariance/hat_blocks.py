"""The clusters' blocks of the hat matrix, and the df that follow from them.

With Q_g a cluster's rows in the orthonormal basis, its block is H_g = Q_g′Q_g. Everything that CR2
needs is a function of those (Pustejovsky and Tipton 2018). A block is kept as its eigenvectors,
and has no more of them than it has rows, or than the basis has terms.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.clusters import ClusterRows, group_products, group_sums

UNIT = 1e-10  # An eigenvalue this near to 1 belongs to a direction that its cluster alone fits.
_CHUNK_CELLS = 2**18


class Axes(NamedTuple):
    """The axes of some clusters, r for each. A block is Σbb′ over its orthogonal `vectors` b."""

    clusters: Array
    values: Array  # (clusters, r) their squared lengths
    vectors: Array  # (clusters, r, K). The fit's own k coordinates are the last.

    @staticmethod
    def of_grams(clusters: Array, grams: Array) -> "Axes":
        values, vectors = np.linalg.eigh(np.nan_to_num(grams, posinf=0.0, neginf=0.0))
        values = np.maximum(values, 0.0)
        return Axes(clusters, values, linalg.transpose(vectors) * np.sqrt(values)[:, :, None])

    @staticmethod
    def of_rows(clusters: Array, rows: Array) -> "Axes":
        if rows.shape[1] >= rows.shape[2]:
            return Axes.of_grams(clusters, linalg.transpose(rows) @ rows)
        values, turns = np.linalg.eigh(
            np.nan_to_num(rows @ linalg.transpose(rows), posinf=0, neginf=0)
        )
        return Axes(clusters, np.maximum(values, 0.0), linalg.transpose(turns) @ rows)

    def of(self, function: Callable[[Array], Array | float], at_one: float = 0.0) -> Array:
        """(clusters, r, 1) a function of the eigenvalues."""
        return np.where(1 - self.values > UNIT, function(self.values), at_one)[:, :, None]


@dataclass(frozen=True, eq=False)
class Blocks:
    groups: Array  # of each cluster, in order
    parts: Sequence[Axes]
    n_groups: int
    width: int
    _known: dict[int, tuple[Array, Array, Array]] = field(default_factory=dict)

    @staticmethod
    def of_grams(groups: Array, grams: Array, n_groups: int) -> "Blocks":
        parts = [Axes.of_grams(np.arange(len(groups)), grams)]
        return Blocks(groups, parts, n_groups, grams.shape[1])

    @staticmethod
    def of_rows(rows: ClusterRows, n_groups: int) -> tuple["Blocks", Array]:
        """A row has its residual last. Also gives each cluster's score."""
        width = rows.values.shape[1] - 1
        scores = np.empty((len(rows.groups), width))

        def axes(clusters: Array) -> Axes:
            q, e = np.split(rows.stacked(clusters), [width], axis=2)
            scores[clusters] = (linalg.transpose(e) @ q)[:, 0]
            return Axes.of_rows(clusters, q)

        parts = list(parallel_map(axes, rows.alike(_CHUNK_CELLS)))
        return Blocks(rows.groups, parts, n_groups, width), scores

    def _each(self, shape: Sequence[int], compute: Callable[[Axes], Array]) -> Array:
        result = np.empty((len(self.groups), *shape))
        for axes, values in zip(self.parts, parallel_map(compute, self.parts), strict=True):
            result[axes.clusters] = values
        return result

    def corners(self, k: int, of: Callable[[Axes], Array | float] = lambda _: 1.0) -> Array:
        """The last k lines and columns of each Σbb′, with a weight for each b."""

        def corner(axes: Axes) -> Array:
            own = axes.vectors[:, :, -k:]
            return np.asarray(linalg.transpose(own) @ (own * of(axes)))

        return self._each((k, k), corner)

    def adjusted(self, scores: Array, power: float, k: int) -> Array:
        """The last k entries of (I − H) to a power, times each cluster's score."""

        def excess(h: Array) -> Array:
            return np.where(h > 1e-30, np.expm1(power * np.log1p(-h)) / h, -power)

        def change(axes: Axes) -> Array:
            shares = axes.vectors @ scores[axes.clusters, :, None]
            shares *= np.where(axes.of(np.ones_like), axes.of(excess), -1 / axes.values[:, :, None])
            return np.asarray(linalg.transpose(shares) @ axes.vectors[:, :, -k:])[:, 0]

        return scores[:, -k:] + self._each([k], change)

    def total(self, values: Array) -> Array:
        return group_sums(values, self.groups, self.n_groups)

    def _parts(self, k: int) -> tuple[Array, Array, Array]:
        """What k coordinates need of H·A, A·H·A and the expected meat. A is (I − H)^(−1/2)."""

        def pull(axes: Axes) -> Array:
            own = axes.vectors[:, :, -k:] * axes.of(lambda h: 1 / np.sqrt(1 - h))
            return np.asarray(linalg.transpose(own) @ axes.vectors)

        if k not in self._known:
            self._known[k] = (
                self._each((k, self.width), pull),
                self.corners(k, lambda axes: axes.of(lambda h: 1 / (1 - h))),
                self.total(self.corners(k, lambda axes: axes.of(np.ones_like))),
            )
        return self._known[k]

    def hotelling(self, directions: Array, used: Array) -> Array:
        """The df of the Wishart that matches the covariance along the `used` directions.

        For one direction that is Satterthwaite's.
        """
        pull, own, expected = self._parts(directions.shape[2])
        directions = np.nan_to_num(directions) * used[:, :, None]
        variance = directions @ expected @ linalg.transpose(directions)
        parts = linalg.eliminate(variance, None, ~used, np.zeros(used.shape))
        scale = np.where(used, 1 / np.sqrt(parts.pivots), 0.0)
        c = (linalg.transpose(parts.basis * scale[:, None, :]) @ directions)[self.groups]
        a, d = c @ pull, c @ own @ linalg.transpose(c)
        e = a @ linalg.transpose(a)
        trace_d, trace_e = np.trace(d, axis1=1, axis2=2), np.trace(e, axis1=1, axis2=2)
        total = self.total((d * (d - 2 * e)).sum(axis=(1, 2)) + trace_d * (trace_d - 2 * trace_e))
        for s, t in zip(*np.triu_indices(used.shape[1]), strict=True):
            m = group_products(a[:, s], a[:, t], self.groups, self.n_groups)
            total += (1 + (s != t)) * (m * (m + linalg.transpose(m))).sum(axis=(1, 2))
        q = used.sum(axis=1)
        return np.asarray(q * (q + 1) / total)

    def satterthwaite(self, directions: Array) -> Array:
        """(groups, p), for each direction on its own."""
        one = np.ones((self.n_groups, 1), dtype=bool)
        return np.column_stack([self.hotelling(d[:, None], one) for d in directions.swapaxes(0, 1)])
