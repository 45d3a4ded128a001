"""From averages to a table: which of them the rows determine, and their standard errors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.cautions import Cautions
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Sandwich
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit
from polars_het.fitting.rounding import resolutions
from polars_het.inference.margins.averages import Averages

_HUGE = 1e150  # A mean beyond this is that of an index at its limit.
_UNEQUAL = (
    "the weights are unequal, and the effect is a plain mean over the rows. If they say how many "
    "units a row stands for, or how much it matters, pass weighted=True; if they are precisions, "
    "weighted=False"
)
_NO_ERRORS = (
    "the result depends on the absorbed effects, whose own uncertainty is not known, so it has no "
    "standard error. Make them dummies, as with C(...), or ask for what the coefficients alone "
    "decide: a slope of a linear model, or an elasticity of `poisson` or of log(y)"
)
_POLE = (
    "the predictions are not all of one sign, so the elasticity is undefined; fit log(y), or use "
    "`poisson`"
)


class Measured(NamedTuple):
    estimates: Estimates  # with a status for each of its (groups, p) values
    cautions: Cautions


def measured(
    sandwich: Sandwich,
    found: Averages,
    names: Sequence[str],
    *,
    lacking: Array,
    exact: Array | bool,
    unsaid: bool,
) -> Measured:
    """Some averages are `lacking` a level, and some are not `exact` without the effects' errors.

    It is `unsaid` whether the user's weights count, if they were left out by default.
    """
    fit = sandwich.fit

    def flat(array: Array | bool) -> Array:
        return np.broadcast_to(array, found.values.shape).reshape(fit.n_groups, -1)

    values, lacking, mixed = flat(found.values), flat(lacking), flat(found.mixed)
    gradients = found.gradients.reshape(*values.shape, -1)
    directions = gradients @ fit.solution.orthonormal[:, :-1, :-1]
    able = fit.estimated[:, None] & ~lacking
    known = able & _estimable(fit, gradients, directions, flat(found.related))
    separated = (fit.status == Status.SEPARATED)[:, None]
    finite = known & ~mixed & np.isfinite(values) & np.isfinite(directions).all(axis=2)
    finite &= ~separated | (np.abs(values) < _HUGE)
    exact = flat(exact) | (not fit.effects.factors)
    directions = np.where((finite & exact)[:, :, None], directions, 0.0)
    variances, failure = sandwich.variances(directions)
    status = worst(
        *np.broadcast_arrays(
            sandwich.status[:, None],
            failure[:, None] * (finite & np.isnan(variances)),
            Status.NO_INTERVAL.where(finite & ~exact),
            Status.NO_VARIATION.where(fit.estimated[:, None] & lacking),
            Status.NO_VARIATION.where(finite & exact & ~directions.any(axis=2)),
            Status.NON_FINITE.where(known & ~finite & ~separated),
        )
    )
    estimates = replace(
        sandwich.estimates(),
        names=names,
        values=only(finite, values),
        variances=variances,
        df=sandwich.df_along(directions),
        status=status,
    )
    cautions = {
        _UNEQUAL: found.unequal & finite.any(axis=1) & unsaid,
        _NO_ERRORS: (finite & ~exact).any(axis=1),
        _POLE: (known & mixed).any(axis=1),
    }
    return Measured(estimates, cautions)


def _estimable(fit: Fit, gradients: Array, directions: Array, related: Array) -> Array:
    """Whether each (groups, p) gradient keeps the relations that made terms collinear.

    It has the slack of so many rows as its direction is long, whatever its units.
    """
    if fit.x.slack is None or not fit.collinear.any():
        return np.ones(related.shape, dtype=bool)
    relations, solution = fit.effects.relations(fit), fit.solution
    rates = 1e-8 + 8 * resolutions([column.precision for column in fit.x.columns])
    weight = solution.n * np.exp(solution.log_weight / solution.n)
    weight = solution.pivots[:, 0] if solution.problem.constant else weight
    lengths = np.sqrt(weight[:, None] * linalg.inner(directions, directions))
    allowed = (np.abs(gradients) * rates + lengths[:, :, None] * fit.x.slack[:, None]) @ np.abs(
        relations
    )
    broken = (np.abs(gradients @ relations - related[:, :, None]) > allowed).any(axis=2)
    return np.asarray(~broken | ~fit.collinear.any(axis=1, keepdims=True))
