"""Error components by unit and by period (Swamy and Arora 1972), balanced or not.

The components make the sums of squares of the within and both between regressions equal their
expectations (Baltagi and Chang 1994).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.capabilities import Capability as Can
from polars_het.common.refusals import NEEDS_ORDER
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.clusters import group_sums
from polars_het.engine.memory import over_table
from polars_het.engine.seam.base import value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.estimators.gls import (
    Correlation,
    Whitening,
    attach,
    deviations,
    gls_kind,
    read,
    whitened_fit,
)
from polars_het.fitting.absorbing.factors import Levelled, count_sets, crossing
from polars_het.fitting.absorbing.projection import Projection
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.solution import Problem, Solution

_MAX_LEVELS = 5_000  # of the smaller of the two, which gets a dense matrix
_NOISE = 1e-9

KIND = gls_kind("two-way random effects").lacking(
    [Can.FREQUENCY], NEEDS_ORDER, "two-way het.RandomEffects"
)


@dataclass(frozen=True, eq=False)
class TwoWay(Whitening):
    unit: str
    time: str

    kind = KIND

    def estimate(self, start: Fit) -> Fit:
        engine, n_groups, n = start.engine.hold(), start.n_groups, start.solution.n
        table = engine.table(deviations(start), [self.unit, self.time], start.sound)
        table = table.sort(GROUP, maintain_order=True)
        groups, names = table[GROUP].to_numpy(), value_names(table)
        values = np.array(table[names].to_numpy().T, order="C")  # A copy, to whiten in place.
        factors = [Levelled.of(table[slot], groups, n_groups) for slot in (self.unit, self.time)]
        twice = table[GROUP, self.unit, self.time].is_duplicated().to_numpy()
        lengths = group_sums(values.T**2, groups, n_groups)

        def fit(columns: Array, owners: Array, weights: Array | None = None) -> Solution:
            rows = pl.DataFrame(
                {
                    GROUP: owners,
                    **dict(zip(names, columns, strict=True)),
                    "w": 1.0 if weights is None else weights,
                }
            )
            problem = Problem(
                lambda rows: rows.columns(names),
                lambda rows: rows.column("w"),
                constant=False,
                included=start.solution.kept,
                floor=_NOISE * np.sqrt(lengths),
            )
            return regress(over_table(rows, n_groups), problem, start.sound)

        swept = values.copy()
        absorbed = np.zeros(n_groups)
        converged = np.ones(n_groups, dtype=bool)
        if len(groups):
            projection = Projection(factors, None, n_groups)
            effects, _, each_converged = projection.solve(values, lengths)
            converged = np.logical_and.reduce(each_converged, axis=1)
            projection.residuals(swept, effects)
            absorbed = sum(f.per_group(n_groups) for f in factors) - count_sets(
                projection.sets[0, 1][1], factors[1], n_groups
            )
        within = fit(swept, groups)
        df_within = n - absorbed - within.rank
        idiosyncratic = only(df_within > 0, within.sse / df_within)

        equations, few = [], np.zeros(n_groups, dtype=bool)
        for own, other in (factors, factors[::-1]):
            sizes, count = own.totals(None), own.per_group(n_groups)
            means = np.array([own.totals(line) / sizes for line in values])
            between = fit(means, own.groups, sizes)
            q = linalg.times(linalg.transpose(between.orthonormal[own.groups]), means.T)[:, :-1]
            across = crossing(other, own) @ q
            equations.append(
                (
                    n - np.bincount(own.groups, sizes**2 * linalg.inner(q, q), n_groups),
                    count - np.bincount(other.groups, linalg.inner(across, across), n_groups),
                    between.sse - (count - between.rank) * idiosyncratic,
                )
            )
            few |= count <= between.rank
        (a, b, e), (d, c, f) = equations
        components = only(
            ~few,
            np.maximum(
                np.column_stack([e * d - b * f, a * f - c * e]) / (a * d - b * c)[:, None], 0.0
            ),
        )
        failure = worst(
            Status.NOT_CONVERGED.where(~converged),
            Status.TOO_FEW_CLUSTERS.where(few),
            Status.NONPOSITIVE_VARIANCE.where(
                ~few & (within.perfect | ~np.isfinite(components).all(axis=1))
            ),
            Status.DUPLICATE_TIME.where(np.bincount(groups, twice, n_groups) > 0),
            Status.TOO_FEW_ROWS.where(df_within <= 0),
        )

        ratios, log_determinant = components / idiosyncratic[:, None], np.zeros(n_groups)
        ends = np.searchsorted(groups, np.arange(n_groups + 1))
        for group in np.flatnonzero(start.sound & (failure == Status.OK)):
            at = slice(*ends[group : group + 2])
            codes = [factor.codes[at] - factor.codes[at].min() for factor in factors]
            log_determinant[group] = _whiten(values[:, at], codes, ratios[group])
        whitened = table.with_columns(**dict(zip(names, values, strict=True))).filter(
            failure[groups] == Status.OK
        )
        engine, slots = attach(engine, whitened, self.unit, self.time)
        shown = {
            "sigma2_idiosyncratic": idiosyncratic,
            "sigma2_unit": components[:, 0],
            "sigma2_time": components[:, 1],
        }
        correlation = Correlation(log_determinant, 1 + ratios.sum(axis=1), shown, n_estimated=2)
        return whitened_fit(start, engine, read(slots), failure, correlation)


def _whiten(values: Array, codes: Sequence[Array], ratios: Array) -> float:
    """One group's (m, rows), in place. Gives the log-determinant of the correlation.

    With V the covariance from the larger factor, and U = V^(−1/2)·D for the other's dummies, the
    rows are multiplied by V^(−1/2) and then by (I + r·UU′)^(−1/2).
    """
    from scipy import sparse

    order = np.argsort([-each.max() for each in codes], kind="stable")
    (many, few), (first, second) = (codes[i] for i in order), ratios[order]
    if few.max() >= _MAX_LEVELS:
        raise ValueError(
            f"two-way random effects need at most {_MAX_LEVELS:,} periods, or as few units"
        )
    sizes = np.bincount(many)
    kept = 1 / np.sqrt(1 + first * sizes)

    def shrunk(line: Array) -> Array:
        return np.asarray(line - (np.bincount(many, line) * (1 - kept) / sizes)[many])

    cells = sparse.csr_array((np.ones(len(many)), (many, few)))
    overlap = (cells.T @ cells.multiply(((1 - kept**2) / sizes)[:, None]).tocsr()).toarray()
    lengths, axes = np.linalg.eigh(np.diag(np.bincount(few)) - overlap)
    root = np.sqrt(1 + second * lengths)
    shares = (axes * (second / (root * (root + 1)))) @ axes.T
    for line in values:
        line[:] = shrunk(line)
        line -= shrunk((shares @ np.bincount(few, shrunk(line)))[few])
    return float(2 * (np.log(root).sum() - np.log(kept).sum()))
