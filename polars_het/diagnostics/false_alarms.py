"""What else than a change of the coefficients can move the statistic of `stability`."""

import numpy as np

from polars_het.common import linalg
from polars_het.common.cautions import Cautions
from polars_het.common.distributions import chi2_tail
from polars_het.common.suprema import sup_lm_tail
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Meat
from polars_het.diagnostics.fluctuation import Path, Scores
from polars_het.engine.seam.base import RowlessEngine
from polars_het.engine.seam.rows import Rows, Vector
from polars_het.fitting.fit import Fit

_EXPLAINED = 0.1  # the p-value of a change that another cause explains
_DRIFT = 0.2  # the share of a step in time that the regressors explain
_EXCESS = 1.5  # times the variance that the test assumes
_CLEAR = 5.0  # standard errors, which chance does not reach in thousands of groups
_FEW_CLUSTERS = (
    "there are too few clusters or periods for so many terms, so the test may miss a change or "
    "reject too often; choose fewer with `terms`"
)
_DEPENDENT = (
    "the errors are correlated within a time or from one to the next, which is enough to explain "
    "the change that was found; fit with cov=het.Cluster(time) for many rows at a time, or with "
    "het.NeweyWest(time) or het.DriscollKraay(time) and more `lags`, or use `gls` with het.AR1"
)
_UNEVEN = (
    "the variance of the errors or of a regressor changes over time, which is enough to explain "
    "the change that was found; use `fgls` with the time in `z`, or `chow` at a date that is known"
)
_TRENDING = (
    "a tested regressor has a trend or a step in time, which the test does not allow for. The "
    "model has changed, but `break_at` may be far off, and the change may be in other terms. Use "
    "`terms` that have no trend, with the time among the regressors, or `chow` at a known date"
)


def _excess(path: Path, trim: float, df: Array, independent: bool) -> tuple[Array, Array]:
    """How much the scores' correlation, and their changing spread, add to the peak's variance.

    Each is NaN unless it is clearly more than chance.
    """
    steps, at, ends, m = path.steps(), path.peaks(trim)[1], path.ends, df[path.groups]
    squares = np.einsum("ij,ij->j", steps, steps)
    lagged = np.append(0.0, np.einsum("ij,ij->j", steps[:, 1:], steps[:, :-1]))
    lagged[path.starts] = 0.0
    total, products, fourths = np.add.reduceat([squares, lagged, squares**2], path.starts, axis=1)
    n_times, rho = ends - path.starts + 1, (products - path.squares[at] / path.counts[ends]) / total
    rho = np.maximum(rho, 0.0)
    dependence = total / m * (1 + rho) / (1 - rho)
    clear = np.log(dependence) > _CLEAR * 2 / np.sqrt(m * n_times)
    if independent:  # Then `total` is m, unless a time's rows share a shock.
        clear |= chi2_tail(total * n_times, m * n_times) < 1e-4

    running, share = np.cumsum(squares), path.counts[at] / path.counts[ends]
    lead = 1 - (running[ends] - running[at]) / total - share
    uneven = 1 + lead * (1 - 2 * share) / (share * (1 - share))
    noise = np.sqrt(share * (1 - share) * (fourths / total**2 - 1 / n_times))
    return only(clear, dependence), only(np.abs(lead) > _CLEAR * noise, uneven)


def of_errors(scores: Scores, meat: Meat, statistic: Array, df: Array, trim: float) -> Cautions:
    """The statistic is NaN where no change was found."""
    independent = meat.max_rank is None and meat.n_blocks is None
    factors = scores.each(lambda path: _excess(path, trim, df, independent), np.isfinite(statistic))
    return {
        text: sup_lm_tail(only(factor > _EXCESS, statistic / factor), df, trim) > _EXPLAINED
        for text, factor in zip((_DEPENDENT, _UNEVEN), factors, strict=True)
    }


def of_regressors(fit: Fit, axes: Array, time: str, found: Array, trim: float) -> Cautions:
    """The same statistic for the regressors' own means is n times the R² of the best step."""
    weighted_parts = fit.weight is not None and isinstance(fit.engine, RowlessEngine)
    if not found.any() or weighted_parts:  # Their moments have no sums of √w·x.
        return {}
    project, n = fit.solution.project, fit.solution.n

    def kernel(rows: Rows) -> Vector:
        return rows.transform(project(rows)[0], linalg.transpose(axes))

    scores = Scores(fit.engine, kernel, time, found, centred=False)
    drift = scores.each(lambda path: path.peaks(trim), found)[0]
    df = np.maximum(axes.any(axis=2).sum(axis=1), 1)
    return {_TRENDING: sup_lm_tail(only(drift > _DRIFT * n, drift), df, trim) < 1e-5}


def of_covariance(meat: Meat, df: Array, trim: float) -> Cautions:
    """No change gives a statistic far above the number of independent blocks of time."""
    few = np.zeros(len(df), dtype=bool)
    if meat.max_rank is not None:
        few |= meat.max_rank < 4 + 5 * df
    if meat.n_blocks is not None:
        few |= sup_lm_tail(only(df > 0, meat.n_blocks), df, trim) > 0.05
    return {_FEW_CLUSTERS: few & (df > 0)}
