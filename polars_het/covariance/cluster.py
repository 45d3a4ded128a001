"""Errors that may be correlated in any way within clusters."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from polars_het.common.linalg import diagonal
from polars_het.common.status import Status
from polars_het.common.types import ManyColumns
from polars_het.covariance.sandwich import Covariance, Meat
from polars_het.fitting.fit import Fit
from polars_het.model.inputs import Inputs


class Cluster:
    """A `cov` for errors that are correlated within clusters: one-way, or multi-way.

    The meat is Σss′ over the G clusters, s = Σe·x, times G/(G − 1)·(n − 1)/(n − k), with
    t(G − 1). Several columns combine by inclusion-exclusion (Cameron, Gelbach and Miller 2011),
    each term with its own G, and the smallest G gives the df.

    Examples
    --------
    >>> fit = workers.het.ols("lwage", "educ", cov=het.Cluster("age"))
    >>> fit.select("cov", "df").row(0)
    ('cluster', 10.0)
    """

    def __init__(self, *columns: ManyColumns) -> None:
        if not columns:
            raise ValueError("het.Cluster needs a column, as in het.Cluster('firm')")
        self.columns = columns

    def __repr__(self) -> str:
        return f"Cluster({', '.join(map(repr, self.columns))})"

    def _bind(self, inputs: Inputs) -> Covariance:
        refs = inputs.find("cluster", self.columns)
        if not refs:
            raise ValueError(f"{self!r} matches no column")
        slots = (inputs.add("cluster", ref, "label").slot for ref in refs)
        return _Clustered(tuple(dict.fromkeys(slots)))


@dataclass(frozen=True)
class _Clustered(Covariance):
    slots: tuple[str, ...]

    @property
    def label(self) -> str:
        return "cluster"

    def meat(self, fit: Fit) -> Meat:
        ways, solution = len(self.slots), fit.solution
        clusterings = [c for size in range(ways) for c in combinations(self.slots, size + 1)]
        sums = fit.engine.cluster_sums(fit.score, clusterings, fit.sound)
        counts = [part.totals[:, 0] for part in sums]
        matrix = np.zeros_like(sums[0].gram)
        for clustering, part, count in zip(clusterings, sums, counts, strict=True):
            sign = (-1) ** (len(clustering) + 1)
            correction = count / (count - 1) * (solution.n - 1) / solution.df_resid
            matrix += sign * correction[:, None, None] * part.gram
        gross = np.sum([diagonal(part.gram) for part in sums], axis=0)
        df = np.min(counts[:ways], axis=0) - 1
        max_rank = np.sum(counts[:ways], axis=0) - ways
        return Meat(
            matrix, df, Status.TOO_FEW_CLUSTERS.where(df < 1), gross=gross, max_rank=max_rank
        )
