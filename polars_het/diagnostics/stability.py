"""Did the coefficients change, and when? Andrews' (1993) sup-LM test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.refusals import Trait
from polars_het.common.status import Status, worst
from polars_het.common.suprema import sup_lm_tail
from polars_het.common.tables import Table, floats, only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Covariance, Meat, Sandwich
from polars_het.diagnostics import false_alarms as doubts
from polars_het.diagnostics.fluctuation import Path, Scores
from polars_het.engine.seam.rows import Rows, Summands, Vector
from polars_het.fitting.fit import Fit
from polars_het.model.variables import Variable

_OWN_MEAT = {Trait.CLUSTER, Trait.NEWEY_WEST, Trait.DRISCOLL_KRAAY}
_FOUND = 0.05  # A change with a smaller p-value is looked into for other causes.
_NO_VARIANCE = 1e-11  # of the largest, below which a direction's scores are rounding


class Question(NamedTuple):
    time: Variable
    terms: Sequence[str]  # none for all
    trim: float


@dataclass(frozen=True, eq=False)
class Process:
    """The scores of the chosen terms, in coordinates in which their sum has the variance I."""

    scores: Scores
    df: Array
    status: Array
    sandwich: Sandwich
    axes: Array  # (groups, m, k) those terms' directions among the orthonormal regressors

    @staticmethod
    def of(fit: Fit, cov: Covariance, question: Question) -> "Process":
        own, places = cov.sandwich(fit), fit.x.places(question.terms)
        score = fit.balanced_score
        products, totals, _ = fit.engine.sum(
            lambda rows: Summands(rows.once(score), totals=rows.once(score)), fit.sound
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
        idle = sandwich.valid & (df == 0) & (fit.status == Status.OK)
        status = worst(own.status, status, Status.NO_VARIATION.where(idle))
        means = totals / fit.solution.n[:, None]  # 0, but for the rows on a quantile's line

        def kernel(rows: Rows) -> Vector:
            return rows.transform(score(rows) - rows.lookup(means), whitening)

        scores = Scores(fit.engine, kernel, question.time.slot, df > 0)
        return Process(scores, df, status, sandwich, axes)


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


def stability(fit: Fit, cov: Covariance, question: Question) -> Table:
    process = Process.of(fit, cov, question)
    trim, df = question.trim, process.df

    def peaks(path: Path) -> tuple[Array, Array]:
        top, at = path.peaks(trim)
        return top, path.rows[at]

    statistic, rows = process.scores.each(peaks, df > 0)
    status = worst(process.status, Status.NO_VARIATION.where(statistic < 0))
    statistic = only(statistic >= 0, statistic)
    p_value = sup_lm_tail(statistic, df, trim)
    found = p_value < _FOUND
    cautions = {
        **doubts.of_errors(process.scores, process.sandwich.meat, only(found, statistic), df, trim),
        **doubts.of_regressors(fit, process.axes, question.time.slot, found, trim),
        **doubts.of_covariance(process.sandwich.meat, df * np.isfinite(statistic), trim),
    }
    places = floats("", only(np.isfinite(statistic), rows)).cast(pl.Int64)
    times = process.scores.times.gather(places).cast(question.time.ref.dtype)
    columns = {"statistic": statistic, "p_value": p_value, "n_obs": fit.n_obs, "status": status}
    return Table({**columns, "break_at": times}, cautions=cautions)
