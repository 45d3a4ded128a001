"""Is a fit sound? Its collinearity, its most influential rows, its form, and its error."""

import numpy as np

from polars_het.common import linalg
from polars_het.common.capabilities import Capability
from polars_het.common.status import Status, worst
from polars_het.common.tables import CHECKS, Table, only
from polars_het.common.types import Array
from polars_het.covariance.hc import LEVERAGE_ONE
from polars_het.covariance.sandwich import Covariance
from polars_het.diagnostics.reset import reset
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.fitting.fit import Fit

RESET = "for RESET, "
"""Starts the cautions of that test."""

_LEAST_REST = 1e-12  # of the sum of squares, below which what a row leaves of it is rounding
_NO_LEVERAGE = (
    "the absorbed effects are too many for leverages, so the checks of single rows are null"
)


def _max_vif(fit: Fit) -> Array:
    """A coefficient's variance, over what it would be beside the constant alone."""
    solution, first = fit.solution, int(fit.x.constant)
    parts = solution.factor[:, first:-1, :-1] ** 2 * np.maximum(
        solution.pivots[:, first:-1, None], 0
    )
    loadings = solution.orthonormal[:, :-1, :-1]
    inflation = only(solution.kept, parts.sum(axis=1) * linalg.inner(loadings, loadings))
    return only(fit.estimated, np.fmax.reduce(inflation[:, first:], axis=1, initial=np.nan))


def _influence(fit: Fit) -> tuple[dict[str, Array], Array]:
    """The checks of single rows, and the groups that have one which is fitted exactly."""
    solution, squares = fit.solution, fit.kind.loss == "squares"
    fit = fit if squares else fit.with_effects()
    total = solution.sse
    if not squares:
        sums = fit.engine.sum(
            lambda rows: Summands(totals=rows.stack(fit.deviance(rows))), fit.sound
        )
        total = sums.totals[:, 0]
    engine, leverage = fit.leverages()

    def kernel(rows: Rows) -> Summands:
        (_, e), h, whole = rows.once(solution.project), leverage(rows), rows.lookup(total)
        free = 1 - h > LEVERAGE_ONE
        gain = rows.indicator(free) / rows.where(free, 1 - h, 1.0)
        own = e * e if squares else fit.deviance(rows)
        rest = 1 - own * gain / whole
        jump = (own + h * e * e * gain) / rows.where(rest > _LEAST_REST, rest, _LEAST_REST)
        raw = e if fit.weight is None else e / rows.apply("sqrt", rows.once(fit.weight))
        raw = raw if squares else fit.deviation(rows)
        return Summands(
            totals=rows.stack(rows.indicator(free), (raw * gain) ** 2),
            peaks=rows.stack(h, h * (e * gain) ** 2, jump * rows.indicator(free)),
        )

    _, totals, peaks = engine.sum(kernel, fit.estimated)
    (n_free, left_out), (h, cook, jump) = totals.T, peaks.T
    exact = fit.weighted & (1 - h <= LEVERAGE_ONE)
    predicts = fit.estimated & (Capability.EXTENSION in fit.kind.can)
    return {
        "max_leverage": only(fit.weighted, np.where(exact, 1.0, h)),
        "max_cooks_d": only(fit.sound, cook / (solution.mse * solution.n_parameters)),
        "max_studentized": only(fit.sound & (fit.df > 1), np.sqrt(jump * (fit.df - 1) / total)),
        "loo_rmse": only(predicts, np.sqrt(left_out / n_free) * fit.sound),
    }, exact


def checks(fit: Fit, cov: Covariance) -> Table:
    """A check that has no meaning for the estimator is null."""
    can, status = fit.kind.can, cov.sandwich(fit).status
    columns = dict.fromkeys(CHECKS, np.full(fit.n_groups, np.nan)) | {"max_vif": _max_vif(fit)}
    of_rows = Capability.LEVERAGE in can and Capability.INSTRUMENTS not in can
    cautions = {_NO_LEVERAGE: fit.sound & (of_rows and not fit.has_leverage)}
    if of_rows and fit.has_leverage:
        found, exact = _influence(fit)
        columns, status = columns | found, worst(status, Status.LEVERAGE_ONE.where(exact))
    if Capability.EXTENSION in can:
        test = reset(fit, cov)
        columns["reset_p_value"] = np.asarray(test.columns["p_value"])
        status = worst(status, np.asarray(test.columns["status"]))
        cautions |= {f"{RESET}{text}": mask for text, mask in test.cautions.items()}
    return Table(columns | {"n_obs": fit.n_obs, "status": status}, cautions=cautions)
