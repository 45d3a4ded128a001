"""Which combinations of effects the rows determine, and so how many df the effects cost.

A *relation* is a set of effects that adds up to 0 on every row. Two factors have one for each
connected set. Three can have more, as age, period and cohort do. Those are found as what is left
of random effects once their fitted values are taken away (Gaure 2013).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.memory import outer_products, over_table
from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.absorbing.factors import Levelled, count_sets
from polars_het.fitting.absorbing.projection import Projection

PROBES = 2  # Random relations beyond those that there are, so that none is missed by chance.
ON_RELATION = 1e-6  # What a random relation may add up to on a row that keeps it.
_PROBED_CELLS = 2e7  # a group's rows × probes, beyond which the df stay an upper bound


@dataclass(frozen=True, eq=False)
class Identification:
    projection: Projection  # with no weights

    @property
    def factors(self) -> Sequence[Levelled]:
        return self.projection.factors

    @cached_property
    def _shared(self) -> list[Array]:
        """For each later factor, (earlier factors, groups) its connected sets with them."""
        sets, n_groups = self.projection.sets, self.projection.n_groups
        return [
            np.array([count_sets(sets[i, j][1], factor, n_groups) for i in range(j)])
            for j, factor in enumerate(self.factors[1:], start=1)
        ]

    @cached_property
    def degrees(self) -> Array:
        sizes = [factor.per_group(self.projection.n_groups) for factor in self.factors]
        shared = sum(counts.max(axis=0) for counts in self._shared)
        return np.asarray(np.sum(sizes, axis=0) - shared - self._further[1].any(axis=1).sum(axis=1))

    def degrees_of(self, used: Sequence[Array]) -> Array:
        """The df of the factors that each group uses."""
        n_groups = self.projection.n_groups
        patterns, which = np.unique(np.column_stack(used), axis=0, return_inverse=True)
        degrees = np.zeros(n_groups, dtype=np.int64)
        for number, pattern in enumerate(patterns):
            if factors := list(compress(self.factors, pattern)):
                own = self if pattern.all() else Identification(Projection(factors, None, n_groups))
                degrees += own.degrees * (which.ravel() == number)
        return degrees

    def _grounded(self, effects: Sequence[Array]) -> list[Array]:
        """The same fitted values, with each later factor's first level in a connected set at 0.

        The sets are those with the earlier factor that gives the most. Arrays are (levels, p).
        """
        values = list(effects)
        for j in range(len(values) - 1, 0, -1):
            partner = self._shared[j - 1].argmax(axis=0)[self.factors[j].groups]
            for i in np.unique(partner).tolist():
                earlier, own = self.projection.sets[i, j]
                firsts = np.unique(own, return_index=True)[1]
                shift = values[j][firsts] * (partner[firsts] == i)[:, None]
                values[i], values[j] = values[i] + shift[earlier], values[j] - shift[own]
        return values

    @cached_property
    def _probes(self) -> list[Array]:
        return self.projection.random_relations(PROBES)

    @cached_property
    def _further(self) -> tuple[list[Array], Array]:
        """Grounded relations, and (groups, p, p) the combinations that make them orthonormal."""
        n_groups, first = self.projection.n_groups, self.factors[0]
        if len(self.factors) < 3 or not first.size:
            return [], np.zeros((n_groups, 0, 0))
        groups, probes = np.concatenate([each.groups for each in self.factors]), self._probes
        largest = np.bincount(first.groups[first.codes]).max()
        while True:
            relations = self._grounded(probes)
            table = pl.DataFrame(np.vstack(relations), orient="row")
            engine = over_table(table.with_columns(pl.Series(GROUP, groups)), n_groups)
            squares, axes = np.linalg.eigh(engine.sum(outer_products(table.columns)).gram)
            real, p = squares > ON_RELATION, table.width
            if real.sum(axis=1).max() <= p - PROBES or (p > PROBES and p * largest > _PROBED_CELLS):
                return relations, axes * np.where(real, squares**-0.5, 0.0)[:, None, :]
            probes = self.projection.random_relations(3 * p)

    def normalised(self, effects: Sequence[Array]) -> list[Array]:
        """The one set of effects with these fitted values that is grounded, and then shortest."""
        values = [each[:, 0] for each in self._grounded([each[:, None] for each in effects])]
        relations, axes = self._further
        if not axes.any():
            return values
        overlap = np.zeros(axes.shape[:2])
        for factor, relation, value in zip(self.factors, relations, values, strict=True):
            np.add.at(overlap, factor.groups, relation * value[:, None])
        shares = linalg.times(axes, linalg.times(linalg.transpose(axes), overlap))
        return [
            value - linalg.inner(relation, shares[factor.groups])
            for factor, relation, value in zip(self.factors, relations, values, strict=True)
        ]

    def connected_sets(self) -> Sequence[Array]:
        """The connected sets of two factors. A row's effects are known if its levels share one."""
        if len(self.factors) == 2:
            return self.projection.sets[0, 1]
        return [np.zeros(factor.size, dtype=np.int64) for factor in self.factors]

    def random_relations(self) -> list[Array]:
        """(levels, PROBES) relations of more factors. A row's effects are known if they sum to 0.

        They are all 0 in a group where that holds for any levels.
        """
        factors, n_groups = self.factors, self.projection.n_groups
        if len(factors) < 3 or not factors[0].size:
            return [np.zeros((factor.size, PROBES)) for factor in factors]
        sizes = np.sum([factor.per_group(n_groups) for factor in factors], axis=0)
        loose = sizes - self.degrees >= len(factors)
        return [
            values * loose[factor.groups, None]
            for factor, values in zip(factors, self._probes, strict=True)
        ]
