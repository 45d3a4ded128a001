"""The restricted wild (cluster) bootstrap, from the clusters' sums alone.

Under the null that a coefficient is δ from its estimate, a replication's numerator is linear in δ
and its squared denominator quadratic (Roodman, MacKinnon, Nielsen and Webb 2019). So five numbers
for each replication give the p-value at any δ, and the interval costs no further draws.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polars_het.common import checks, linalg
from polars_het.common.parallel import parallel_map
from polars_het.common.tables import Labels, Table
from polars_het.common.types import Array
from polars_het.covariance.cluster import Clustered
from polars_het.covariance.hc import Heteroskedastic
from polars_het.engine.clusters import cluster_grams
from polars_het.engine.seam.base import value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.fit import Fit

_DRAWS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([1.5, 1.0, 0.5, 0.5, 1.0, 1.5]) * [-1, -1, -1, 1, 1, 1],
}
_TIE = 1e-9
_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class Wild:
    value: float
    reps: int
    draws: str
    seed: int
    level: float

    def __post_init__(self) -> None:
        checks.number("value", self.value, -math.inf)
        checks.count("reps", self.reps, 1)
        checks.choice("draws", self.draws, tuple(_DRAWS))
        checks.count("seed", self.seed, 0)
        checks.number("level", self.level, 0, 1)

    def weights(self, n_clusters: int) -> Iterator[Array]:
        """(replications, clusters), some replications at a time."""
        values, step = _DRAWS[self.draws], max(1, _CHUNK_CELLS // n_clusters)
        every = self.draws == "rademacher" and n_clusters < int(self.reps).bit_length()
        total, random = 2**n_clusters if every else self.reps, np.random.default_rng(self.seed)
        for start in range(0, total, step):
            numbers = np.arange(start, min(start + step, total))
            if every:
                yield values[numbers[:, None] >> np.arange(n_clusters) & 1]
            else:
                yield values[
                    random.integers(len(values), size=(len(numbers), n_clusters), dtype=np.uint8)
                ]


def _replicate(wild: Wild, axis: Array, scores: Array, pulls: Array) -> Array:
    """(5, replications), given each cluster's score and its H·axis, for a unit `axis`."""
    both = [scores, pulls]  # A restricted score is the first plus δ times the second.
    own, spread, pieces = [each @ axis for each in both], pulls.T @ pulls, []
    sums = np.hstack([*both, *(each[:, None] * pulls for each in own)])
    squares = np.column_stack([own[0] ** 2, own[0] * own[1], own[1] ** 2])
    for v in wild.weights(len(scores)):
        *theta, first, second = np.split(v @ sums, 4, axis=1)
        cross, plain = [first, second], (v * v) @ squares
        forms = [
            plain[:, i + j]
            - linalg.inner(cross[i], theta[j])
            - linalg.inner(cross[j], theta[i])
            + linalg.inner(theta[i] @ spread, theta[j])
            for i, j in [(0, 0), (0, 1), (1, 1)]
        ]
        # Equal weights give the sample's own t, which rounding must not put above itself.
        varied = (v != v[:, :1]).any(axis=1)
        pieces.append(np.stack([theta[0] @ axis, theta[1] @ axis, *forms]) * varied)
    return np.hstack(pieces)


def _test(wild: Wild, axis: Array, scores: Array, pulls: Array, gap: float) -> tuple[float, ...]:
    """The p-value at δ = `gap`, the δ at each end of the interval, and the replications."""
    error = float(np.linalg.norm(scores @ axis))
    n0, n1, a, b, c = _replicate(wild, axis, scores / error, pulls)

    def p_value(t: float) -> float:
        # A draw that cancels all residuals has a t of 0/0, which rounding must not decide.
        limit = np.maximum((1 + _TIE) * t * t * (a + t * (2 * b + t * c)), _TIE**2 * (1 + t * t))
        above = (n0 + t * n1) ** 2 > limit
        return int(np.count_nonzero(above)) / len(above)

    def end(sign: float) -> float:
        inside, outside = 0.0, 1.0
        while p_value(sign * outside) > 1 - wild.level:
            inside, outside = outside, 2 * outside
            if outside > 1e6:
                return math.nan
        for _ in range(40):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if p_value(sign * middle) > 1 - wild.level else (inside, middle)
            )
        return sign * outside * error

    return p_value(gap / error), end(1), end(-1), len(a)


def _rows(fit: Fit) -> tuple[Array, Array, Callable[[slice, Array], Array]]:
    """Each row as a cluster, in an order that follows from its values."""
    (engine, kernel), raw = fit.effects.hat_rows(fit, None), fit.x.explaining(fit.y).variables
    table = engine.table(lambda rows: rows.stack(kernel(rows), raw(rows)), [], fit.sound)
    names = value_names(table)
    k = len(names) - len(fit.x) - 2
    table = table.sort(GROUP, *names[:k:-1], names[k])
    q, e = table[names[:k]].to_numpy(), table[names[k]].to_numpy()
    return table[GROUP].to_numpy(), q * e[:, None], lambda at, axis: q[at] * (q[at] @ axis)[:, None]


def wild_bootstrap(fit: Fit, cluster: str | None, terms: Sequence[str], wild: Wild) -> Table:
    if cluster is None:
        sandwich, (groups, scores, pull) = Heteroskedastic("HC1").sandwich(fit), _rows(fit)
    else:
        sandwich = Clustered((cluster,), "CR1").sandwich(fit)
        groups, grams = cluster_grams(*fit.effects.hat_rows(fit, cluster), cluster, fit.sound)
        scores, pull = grams[:, :-1, -1], lambda at, axis: grams[at, :-1, :-1] @ axis
    estimates, places = sandwich.estimates(), fit.x.places(terms)
    values, errors = estimates.values[:, places], np.sqrt(estimates.variances[:, places])
    ends = np.searchsorted(groups, np.arange(fit.n_groups + 1))
    results = np.full((4, *values.shape), np.nan)

    def run(cell: Array) -> None:
        group, term = cell
        direction, at = fit.bread[group, places[term]], slice(*ends[group : group + 2])
        length = float(np.linalg.norm(direction))
        axis = np.pad(direction / length, (scores.shape[1] - len(direction), 0))
        gap = (values[group, term] - wild.value) / length
        p_value, low, high, reps = _test(wild, axis, scores[at], pull(at, axis), gap)
        bounds = values[group, term] - length * np.array([low, high])
        results[:, group, term] = p_value, *bounds, reps

    list(parallel_map(run, list(np.argwhere(np.isfinite(errors)))))
    shown = estimates.shown[:, places]
    columns = {
        "term": Labels([fit.x.names[place] for place in places], np.arange(len(places))[None]),
        "estimate": values,
        "statistic": (values - wild.value) / errors,
        **dict(zip(["p_value", "conf_low", "conf_high"], results[:3], strict=True)),
        "reps": np.nan_to_num(results[3]),
        "n_obs": fit.n_obs,
        "status": sandwich.status,
    }
    return Table(columns, shown | ~shown.any(axis=1, keepdims=True))
