"""Ramsey's (1969) RESET: do the square and the cube of the fitted index add to the model?"""

from dataclasses import replace

import numpy as np

from polars_het.common import distributions, linalg
from polars_het.common.refusals import Trait
from polars_het.common.status import Status, worst
from polars_het.common.tables import Table
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Covariance
from polars_het.covariance.small_samples import cautioned
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands
from polars_het.fitting.estimates import Inference, Outcome
from polars_het.fitting.fit import Fit
from polars_het.fitting.least_squares import refitted_with
from polars_het.fitting.regressors import Piece, Regressor, Regressors

_POWERS = {"index^2": 2, "index^3": 3}
_FLAT = 1e-7  # A spread of the index that is so small a part of its size may be rounding.
_CONCENTRATED = 0.1  # Σh² of the powers' leverages, above which HC1 has a level under 90%
_NEW = 1e-14  # the share of a power's sum of squares that the other terms must leave


def _standardised(fit: Fit) -> tuple[ColumnKernel, Array]:
    """The index with a spread of 1, and the groups in which it varies.

    It loses its mean where that changes nothing, as the model has the index and a constant.
    """
    centred = fit.spans_constant and fit.offset is None

    def index(rows: Rows) -> Column:
        return fit.effects.rise(fit, rows) if centred else fit.index(rows)

    def kernel(rows: Rows) -> Summands:
        return Summands(rows.stack(1.0, index(rows)))

    (n, first), (_, second) = fit.engine.sum(kernel, fit.sound).gram.transpose(1, 2, 0)
    mean, size = first / n, np.sqrt(second / n)
    spread = np.sqrt(second / n - mean * mean)
    varies = spread > _FLAT * size
    if centred and not fit.effects.factors:
        varies &= fit.explained > _NEW * fit.solution.sse
    middle, unit = mean * centred, spread if centred else size
    return lambda rows: (index(rows) - rows.lookup(middle)) / rows.lookup(unit), varies


def _with_powers(x: Regressors, index: ColumnKernel, included: Array) -> Regressors:
    columns = [Regressor(name, (Piece(name),), name) for name in _POWERS]

    def power(exponent: int) -> ColumnKernel:
        return lambda rows: rows.once(index) ** exponent

    computed = {name: power(exponent) for name, exponent in _POWERS.items()}
    return replace(
        x,
        columns=[*x.columns, *columns],
        computed=computed,
        included=included,
        listed=None,
        slack=None,
    )


def _extended(fit: Fit) -> Fit:
    fit = fit.with_effects()
    index, varies = _standardised(fit)
    fit = replace(fit, estimated=fit.sound & varies)
    kept, added = fit.solution.kept, np.repeat(fit.estimated[:, None], len(_POWERS), axis=1)
    for _ in range(2):  # A power that is only rounding away from the others is left out.
        wider = refitted_with(fit, _with_powers(fit.x, index, np.hstack([kept, added])))
        own = wider.solution
        sizes = own.spread[:, -3:-1] + own.pivots[:, :1] * own.problem.constant
        idle = wider.estimated[:, None] & own.kept[:, -2:] & (own.pivots[:, -3:-1] < _NEW * sizes)
        if not idle.any():
            break
        added &= ~idle
    return wider


def _rests_on_few(wider: Fit, directions: Array, tested: Array) -> Array:
    """The groups in which the powers' estimates rest on a few extreme rows."""

    def kernel(rows: Rows) -> Summands:
        q = rows.transform(wider.solution.project(rows)[0], linalg.transpose(directions))
        return Summands(totals=rows.stack(rows.dot(q, q) ** 2))

    return np.asarray(wider.engine.sum(kernel, tested).totals[:, 0] > _CONCENTRATED)


def reset(fit: Fit, cov: Covariance) -> Table:
    """The Wald test of both powers in the wider model."""
    wider = _extended(fit)
    sandwich, used = cov.sandwich(wider), wider.solution.kept[:, -2:] & wider.sound[:, None]
    used &= (
        np.isfinite(wider.coefficients[:, -2:]) & (wider.status != Status.NOT_CONVERGED)[:, None]
    )
    directions, values, _ = linalg.orthonormalise_rows(
        np.where(used[:, :, None], wider.bread[:, -2:], 0.0),
        np.where(used, wider.coefficients[:, -2:], 0.0),
    )
    joint, m = sandwich.joint(directions, values, used), used.sum(axis=1)
    f, df = joint.as_f(m, Inference())
    p_value = distributions.f_tail(f, m, df)
    # If the powers leave nothing of the residuals, the misfit is certain.
    exact = wider.estimated & wider.solution.perfect & (wider.df > 0)
    status = worst(joint.status, sandwich.failure * used.any(axis=1))
    outcome = Outcome(
        "reset", np.where(exact, 0.0, f), "F", np.where(exact, 0.0, p_value), status, m, df
    )
    table = cautioned(outcome.table(fit.n_obs), sandwich, Inference(), m)
    if Trait.PLAIN_HC not in cov.traits or fit.kind.weighs_trials:  # Its residuals are bounded.
        return table
    text = f"a few extreme rows carry the powers, so {cov.label} rejects too often; use cov='HC3'"
    return replace(table, cautions={text: _rests_on_few(wider, directions, np.isfinite(p_value))})
