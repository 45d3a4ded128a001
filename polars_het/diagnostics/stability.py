"""Did the coefficients change, and when? Andrews' (1993) sup-LM test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.distributions import chi2_tail
from polars_het.common.parallel import parallel_map
from polars_het.common.refusals import Trait
from polars_het.common.status import Status, worst
from polars_het.common.suprema import sup_lm_tail
from polars_het.common.tables import Table, floats, only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Covariance, Meat, Sandwich
from polars_het.diagnostics.fluctuation import Path, Scores
from polars_het.engine.seam.rows import Rows, Summands, Vector
from polars_het.fitting.fit import Fit
from polars_het.model.variables import Variable

T = TypeVar("T")

_OWN_MEAT = {Trait.CLUSTER, Trait.NEWEY_WEST, Trait.DRISCOLL_KRAAY}
_NO_VARIANCE = 1e-11  # of the largest, below which a direction's scores are rounding
_FOUND, _EXPLAINED = 0.05, 0.1  # the p-values of a change, and of one that another cause explains
_EXCESS = 1.5  # times the variance that the test assumes
_CLEAR = 4.5  # standard errors, which chance does not reach in thousands of groups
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


class Question(NamedTuple):
    time: Variable
    terms: Sequence[str]  # none for all
    trim: float


@dataclass(frozen=True, eq=False)
class Process:
    """The scores of the chosen terms, in coordinates in which their sum has the variance I."""

    times: pl.Series
    scores: Scores
    df: Array
    status: Array
    sandwich: Sandwich

    @staticmethod
    def of(fit: Fit, cov: Covariance, question: Question) -> "Process":
        own, places = cov.sandwich(fit), fit.x.places(question.terms)
        products, totals, _ = fit.engine.sum(
            lambda rows: Summands(rows.once(fit.score), totals=rows.once(fit.score)), fit.sound
        )
        clustered = _OWN_MEAT.intersection(cov.traits)
        sandwich = own if clustered else Sandwich(fit, own.label, Meat(products, fit.df))
        chosen = np.isfinite(fit.coefficients[:, places]) & sandwich.valid[:, None]
        if question.terms:  # A term's own score is what the other terms leave of it.
            rows = np.where(chosen[:, :, None], fit.bread[:, places], 0.0)
            axes = linalg.orthonormalise_rows(rows, np.zeros(chosen.shape))[0]
        else:
            chosen = fit.solution.kept & sandwich.valid[:, None]
            axes = chosen[:, :, None] * np.eye(len(fit.x))
        whitening, df, status = _whitening(sandwich, axes, chosen)
        status = worst(own.status, status, Status.NO_VARIATION.where(sandwich.valid & (df == 0)))
        counted, slot = not fit.engine.adds_rows, question.time.slot

        means = totals / fit.solution.n[:, None]  # 0, but for the rows on a quantile's line

        def kernel(rows: Rows) -> Vector:
            scores = rows.transform(fit.score(rows) - rows.lookup(means), whitening)
            return rows.stack(scores, 1.0) if counted else scores

        table = fit.engine.addends(kernel, [slot], df > 0)
        return Process(
            table[slot], Scores(table, slot, df > 0, counted=counted), df, status, sandwich
        )

    def read(self, reader: Callable[[Path], T], wanted: Array) -> list[T]:
        scores = self.scores
        return list(parallel_map(lambda some: reader(scores.path(some)), scores.chunks(wanted)))

    def each(self, reader: Callable[[Path], Sequence[Array]], wanted: Array) -> Array:
        """(2, groups) two numbers that are read off each wanted group's path."""
        found = np.full((2, len(wanted)), np.nan)
        for groups, values in self.read(lambda path: (path.groups, reader(path)), wanted):
            found[:, groups] = values
        return found


def _whitening(sandwich: Sandwich, axes: Array, chosen: Array) -> tuple[Array, Array, Array]:
    """(groups, k, m) what takes a score to those coordinates, their number, and a status.

    A direction that only exactly fitted rows rest on has no scores, and is left out.
    """
    meat = sandwich.meat
    variance = np.where(
        sandwich.valid[:, None, None], axes @ meat.matrix @ linalg.transpose(axes), 0.0
    )
    lengths = np.abs(linalg.diagonal(variance))
    noise = _NO_VARIANCE * lengths.max(axis=1, keepdims=True)
    noise = noise + np.nan_to_num(linalg.times(axes * axes, sandwich.noise))
    parts = linalg.eliminate(variance, None, ~chosen, np.sqrt(noise))
    kept = ~parts.dependent & (parts.pivots > 0)
    negative = (~parts.dependent & ~kept).any(axis=1)
    lost = (chosen & ~kept).any(axis=1)
    few = np.zeros_like(lost) if meat.max_rank is None else chosen.sum(axis=1) > meat.max_rank
    status = worst(
        Status.LEVERAGE_ONE.where(lost & (meat.max_rank is None)),
        Status.NONPOSITIVE_VARIANCE.where(negative),
        Status.TOO_FEW_CLUSTERS.where(few | (lost & ~negative & (meat.max_rank is not None))),
    )
    kept &= (status <= Status.LEVERAGE_ONE)[:, None]
    scaled = parts.basis * np.where(kept, 1 / np.sqrt(parts.pivots), 0.0)[:, None, :]
    return linalg.transpose(axes) @ scaled, kept.sum(axis=1), status


def _peaks(path: Path, trim: float) -> tuple[Array, Array]:
    """Each group's greatest statistic, and its first entry that has it."""
    values = path.statistics(trim)
    top = np.maximum.reduceat(values, path.starts)
    near = np.flatnonzero(~(values < path.each(top - 1e-9 * np.abs(top))))
    return top, near[np.searchsorted(near, path.starts)]


def _excess(path: Path, trim: float, df: Array) -> tuple[Array, Array]:
    """How much the scores' correlation, and their changing spread, add to the peak's variance.

    Each is NaN unless it is clearly more than chance.
    """
    steps, at, ends, m = path.steps(), _peaks(path, trim)[1], path.ends, df[path.groups]
    squares = np.einsum("ij,ij->j", steps, steps)
    lagged = np.append(0.0, np.einsum("ij,ij->j", steps[:, 1:], steps[:, :-1]))
    lagged[path.starts] = 0.0
    total, products, fourths = np.add.reduceat([squares, lagged, squares**2], path.starts, axis=1)
    n_times, rho = ends - path.starts + 1, (products - path.squares[at] / path.counts[ends]) / total
    rho = np.maximum(rho, 0.0)
    dependence = total / m * (1 + rho) / (1 - rho)
    clear = np.log(dependence) > _CLEAR * 2 / np.sqrt(m * n_times)
    clear |= chi2_tail(total * n_times, m * n_times) < 1e-4  # A time's rows share a shock.

    running, share = np.cumsum(squares), path.counts[at] / path.counts[ends]
    lead = 1 - (running[ends] - running[at]) / total - share
    uneven = 1 + lead * (1 - 2 * share) / (share * (1 - share))
    noise = np.sqrt(share * (1 - share) * (fourths / total**2 - 1 / n_times))
    return only(clear, dependence), only(np.abs(lead) > _CLEAR * noise, uneven)


def stability(fit: Fit, cov: Covariance, question: Question) -> Table:
    process, trim = Process.of(fit, cov, question), question.trim

    def peaks(path: Path) -> tuple[Array, Array]:
        top, at = _peaks(path, trim)
        return top, path.rows[at]

    statistic, rows = process.each(peaks, (df := process.df) > 0)
    status = worst(process.status, Status.NO_VARIATION.where(statistic < 0))
    statistic = only(statistic >= 0, statistic)
    p_value = sup_lm_tail(statistic, df, trim)
    factors = process.each(lambda path: _excess(path, trim, df), p_value < _FOUND)
    cautions = {
        text: sup_lm_tail(only(factor > _EXCESS, statistic / factor), df, trim) > _EXPLAINED
        for text, factor in zip((_DEPENDENT, _UNEVEN), factors, strict=True)
    }
    meat = process.sandwich.meat
    if meat.max_rank is not None:
        cautions[_FEW_CLUSTERS] = np.isfinite(statistic) & (meat.max_rank < 4 + 5 * df)
    places = floats("", only(np.isfinite(statistic), rows)).cast(pl.Int64)
    times = process.times.gather(places).cast(question.time.ref.dtype)
    columns = {"statistic": statistic, "p_value": p_value, "n_obs": fit.n_obs, "status": status}
    return Table({**columns, "break_at": times}, cautions=cautions)
