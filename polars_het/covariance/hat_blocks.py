"""The clusters' k×k blocks of the hat matrix, and the df that follow from them.

With Q_g a cluster's rows in the orthonormal basis, its block is H_g = Q_g′Q_g. Everything that CR2
needs is a function of those, so no matrix has a line for each row (Pustejovsky and Tipton 2018).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.clusters import group_sums

UNIT = 1e-10  # An eigenvalue this near to 1 belongs to a direction that its cluster alone fits.


@dataclass(frozen=True, eq=False)
class Blocks:
    groups: Array  # of each cluster, in order
    grams: Array  # (clusters, K, K). The fit's own k coordinates are the last.
    n_groups: int

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(np.nan_to_num(self.grams, posinf=0.0, neginf=0.0))
        return values, vectors

    def function(self, of: Callable[[Array], Array], at_one: float = 0.0) -> Array:
        """Each block with a function applied to its eigenvalues."""
        values, vectors = self._eigen
        applied = np.where(1 - values > UNIT, of(values), at_one)
        result: Array = (vectors * applied[:, None, :]) @ linalg.transpose(vectors)
        return result

    def total(self, values: Array) -> Array:
        return group_sums(values, self.groups, self.n_groups)

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """H·A, A·H·A and the expected meat, with A = (I − H)^(−1/2)."""
        return (
            self.function(lambda h: h / np.sqrt(1 - h)),
            self.function(lambda h: h / (1 - h)),
            self.total(self.function(lambda h: h)),
        )

    def hotelling(self, directions: Array, used: Array) -> Array:
        """The df of the Wishart that matches the covariance along the `used` directions.

        For one direction that is Satterthwaite's.
        """
        pull, own, expected = self._parts
        extra = [(0, 0), (0, 0), (pull.shape[1] - directions.shape[2], 0)]
        directions = np.pad(np.nan_to_num(directions) * used[:, :, None], extra)
        variance = directions @ expected @ linalg.transpose(directions)
        parts = linalg.eliminate(variance, None, ~used, np.zeros(used.shape))
        scale = np.where(used, 1 / np.sqrt(parts.pivots), 0.0)
        c = (linalg.transpose(parts.basis * scale[:, None, :]) @ directions)[self.groups]
        a, d = c @ pull, c @ own @ linalg.transpose(c)
        e = a @ linalg.transpose(a)
        trace_d, trace_e = np.trace(d, axis1=1, axis2=2), np.trace(e, axis1=1, axis2=2)
        total = self.total((d * (d - 2 * e)).sum(axis=(1, 2)) + trace_d * (trace_d - 2 * trace_e))
        for s, t in zip(*np.triu_indices(used.shape[1]), strict=True):
            m = self.total(a[:, s, :, None] * a[:, t, None, :])
            total += (1 + (s != t)) * (m * (m + linalg.transpose(m))).sum(axis=(1, 2))
        q = used.sum(axis=1)
        result: Array = q * (q + 1) / total
        return result

    def satterthwaite(self, directions: Array) -> Array:
        """(groups, p), for each direction on its own."""
        one = np.ones((self.n_groups, 1), dtype=bool)
        return np.column_stack([self.hotelling(d[:, None], one) for d in directions.swapaxes(0, 1)])
