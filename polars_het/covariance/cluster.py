"""Errors that may be correlated in any way within clusters."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from polars_het.common import checks
from polars_het.common.linalg import diagonal
from polars_het.common.refusals import Trait
from polars_het.common.status import Status
from polars_het.common.tables import only
from polars_het.common.types import Array, ManyColumns
from polars_het.covariance.hat_blocks import Blocks
from polars_het.covariance.sandwich import Covariance, Meat
from polars_het.covariance.small_samples import remembered
from polars_het.engine.clusters import cluster_grams, cluster_rows, group_products
from polars_het.fitting.effects import Pooling, unpooled
from polars_het.fitting.fit import Fit
from polars_het.model.arguments import copied
from polars_het.model.inputs import Inputs


class Cluster:
    """A `cov` for errors that are correlated within clusters: one-way, or multi-way.

    The meat is Σss′ over the G clusters, s = Σe·x, times G/(G − 1)·(n − 1)/(n − k), with
    t(G − 1). Several columns combine by inclusion-exclusion (Cameron, Gelbach and Miller 2011),
    each term with its own G, and the smallest G gives the df.

    That is `kind="CR1"`, and "CR0" has no factor. With few clusters prefer "CR2" (Bell and
    McCaffrey 2002): it is unbiased under equal variances, each coefficient has Satterthwaite's df,
    and `wald` is their small-sample F test. "CR3" is the jackknife, without its factor (G − 1)/G.

    Examples
    --------
    >>> fit = workers.het.ols("lwage", "educ", cov=het.Cluster("age"))
    >>> fit.select("cov", "df").row(0)
    ('cluster', 10.0)
    """

    def __init__(
        self, *columns: ManyColumns, kind: Literal["CR0", "CR1", "CR2", "CR3"] = "CR1"
    ) -> None:
        self.kind = kind.upper() if isinstance(kind, str) else kind
        checks.choice("kind", self.kind, ("CR0", "CR1", "CR2", "CR3"))
        if not columns:
            raise ValueError("het.Cluster needs a column, as in het.Cluster('firm')")
        self.columns = tuple(copied(columns))

    def __repr__(self) -> str:
        kind = "" if self.kind == "CR1" else f", kind={self.kind!r}"
        return f"Cluster({', '.join(map(repr, self.columns))}{kind})"

    def _bind(self, inputs: Inputs) -> Covariance:
        refs = inputs.find("cluster", self.columns)
        if not refs:
            raise ValueError(f"{self!r} matches no column")
        slots = tuple(dict.fromkeys(inputs.add("cluster", ref, "label").slot for ref in refs))
        if self.kind in ("CR0", "CR1"):
            return Clustered(slots, self.kind)
        return _Adjusted(slots, self.kind)


def _blocks(fit: Fit, slot: str) -> tuple[Blocks, Array]:
    """The clusters' blocks of the hat matrix, and their scores Σqe."""
    engine, kernel = fit.effects.hat_rows(fit, slot)
    if (rows := cluster_rows(engine, kernel, slot, fit.sound)) is not None:
        return Blocks.of_rows(rows, fit.n_groups)
    groups, grams = cluster_grams(engine, kernel, slot, fit.sound)
    return Blocks.of_grams(groups, grams[:, :-1, :-1], fit.n_groups), grams[:, :-1, -1]


@dataclass(frozen=True)
class Clustered(Covariance):
    slots: tuple[str, ...]
    kind: str

    @property
    def label(self) -> str:
        return "cluster" if self.kind == "CR1" else self.kind

    @property
    def traits(self) -> Collection[str]:
        return [Trait.CLUSTER, self.kind, *[Trait.MULTIWAY] * (len(self.slots) > 1)]

    @property
    def unadjusted(self) -> Covariance:
        return Clustered(self.slots, "CR0")

    def spent(self, fit: Fit) -> Array:
        degrees = fit.effects.cluster_degrees(fit, self.slots, unpooled)
        result: Array = np.maximum(degrees - 1, 0)  # Nested effects count as the constant alone.
        return result

    def parameters(self, fit: Fit, pooled: Pooling = unpooled) -> Array:
        """The k of CR1's factor."""
        absorbed = fit.effects.cluster_degrees(fit, self.slots, pooled)
        return pooled(fit.solution.rank, np.add) + absorbed

    def meat(self, fit: Fit) -> Meat:
        ways, solution = len(self.slots), fit.solution
        clusterings = [c for size in range(ways) for c in combinations(self.slots, size + 1)]
        sums = fit.engine.cluster_sums(fit.score, clusterings, fit.sound)
        counts = [part.totals[:, 0] for part in sums]
        matrix = np.zeros_like(sums[0].gram)
        k = self.parameters(fit) if self.kind == "CR1" else None
        for clustering, part, count in zip(clusterings, sums, counts, strict=True):
            sign = (-1) ** (len(clustering) + 1)
            correction = (
                count**0 if k is None else count / (count - 1) * (solution.n - 1) / (solution.n - k)
            )
            matrix += sign * correction[:, None, None] * part.gram
        gross = np.sum([diagonal(part.gram) for part in sums], axis=0)
        df = np.min(counts[:ways], axis=0) - 1
        max_rank = np.sum(counts[:ways], axis=0) - ways
        few = Status.TOO_FEW_CLUSTERS.where(df < 1)
        meat = Meat(matrix, df, few, gross=gross, max_rank=max_rank, clusters=counts[:ways])
        return meat._replace(remembered=remembered(fit, self.slots))


@dataclass(frozen=True)
class _Adjusted(Clustered):
    """Each cluster's score times (I − H)^(−1/2) for CR2, or (I − H)⁻¹ for CR3."""

    ordered = True

    def meat(self, fit: Fit) -> Meat:
        (blocks, scores), k = _blocks(fit, self.slots[0]), len(fit.x)
        adjusted = blocks.adjusted(scores, -0.5 if self.kind == "CR2" else -1.0, k)
        matrix = group_products(adjusted, adjusted, blocks.groups, fit.n_groups)
        count = blocks.total(np.ones(len(scores)))
        few = Status.TOO_FEW_CLUSTERS.where(count < 2)
        meat = Meat(matrix, count - 1, few, max_rank=count, clusters=[count])
        if self.kind == "CR2":  # A prediction has no df of its own, and takes the least of these.
            each = only(fit.solution.kept, blocks.satterthwaite(fit.bread))
            return meat._replace(df=np.fmin(np.fmin.reduce(each, axis=1), count - 1), blocks=blocks)
        alone = blocks.total(blocks.corners(k, lambda axes: axes.of(np.zeros_like, at_one=1.0)))
        alone[np.trace(alone, axis1=1, axis2=2) < 1e-12] = 0.0
        return meat._replace(blind=alone if alone.any() else None)
