"""Koenker and Bassett's (1982) test: are the slopes the same at several quantiles?"""

from collections.abc import Sequence

import numpy as np

from polars_het.common import linalg
from polars_het.common.cautions import Cautions
from polars_het.common.distributions import f_tail
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.estimators.quantile.density import lines_with_densities
from polars_het.estimators.quantile.estimator import line_cautions, line_status
from polars_het.estimators.quantile.lines import Frame
from polars_het.fitting.estimates import Outcome
from polars_het.fitting.fit import Fit


def koenker_bassett(fit: Fit, quantiles: Sequence[float]) -> tuple[Outcome, Cautions]:
    """The lines at q and r have the covariance (min(q, r) − qr)·H(q)⁻¹·Σw²xx′·H(r)⁻¹."""
    q, solution, m = np.array(quantiles), fit.solution, len(quantiles)
    frame, each = Frame.of(fit, fit.sound), np.tile(q, (fit.n_groups, 1))
    lines, solved = lines_with_densities(fit, frame, each, fit.sound)

    def kernel(rows: Rows) -> Summands:
        x, _, weight = frame.point(rows)
        return Summands(x * weight)

    # The first coordinate is the constant's, and the others are the slopes'.
    inverses = np.stack([line.inverse[:, 1:] for line in lines], axis=1)
    steps, bridge = np.diff(np.eye(m), axis=0), np.minimum.outer(q, q) - np.outer(q, q)
    mixing = np.einsum("aq,qr,br->aqbr", steps, bridge, steps)
    spread = inverses @ fit.engine.sum(kernel, solved).gram[:, None]
    blocks = np.einsum("gqik,grjk->gqirj", spread, inverses, optimize=True)
    covariance = np.einsum("aqbr,gqirj->gaibj", mixing, blocks, optimize=True)
    gaps = np.hstack(list(np.diff([line.values[:, 1:] for line in lines], axis=0)))
    used = np.tile(solution.kept[:, 1:], m - 1)
    inverse = linalg.invert(covariance.reshape(*gaps.shape, gaps.shape[1]), used)

    df, gaps = used.sum(axis=1) * 1.0, np.where(used, gaps, 0.0)
    seen = inverse.regular & ~np.any([line.blind.any(axis=(1, 2)) for line in lines], axis=0)
    f = only(solved & seen & (df > 0), linalg.inner(linalg.times(inverse.matrix, gaps), gaps) / df)
    status = worst(
        fit.status,
        *(line_status(fit, line, own, solved) for line, own in zip(lines, each.T, strict=True)),
        Status.NONPOSITIVE_VARIANCE.where(solved & ~seen & (df > 0)),
        Status.NO_VARIATION.where(solved & (df == 0)),
    )
    df_denom, cautions = solution.n * m - df, dict[str, np.ndarray]()
    for line, own in zip(lines, each.T, strict=True):
        for text, mask in line_cautions(fit, line, own).items():
            cautions[text] = (cautions.get(text, False) | mask) & np.isfinite(f)
    outcome = Outcome("koenker_bassett", f, "F", f_tail(f, df, df_denom), status, df, df_denom)
    return outcome, cautions
