"""Wald tests of restrictions on the coefficients, and the delta method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_het.common import distributions, linalg
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array, OneColumn
from polars_het.common.warning import warn
from polars_het.covariance.sandwich import Sandwich
from polars_het.fitting.estimates import Estimates, Inference, Outcome
from polars_het.fitting.fit import Fit
from polars_het.inference.hypotheses import Linearised, NamedCoefficients, require_distinct
from polars_het.model.expression_trees import tree


def _linearise(fit: Fit, items: Sequence[OneColumn]) -> tuple[Linearised, Array, Array]:
    """It also gives the (groups, m) functions that lack a level, and those that lack nothing."""
    scale = np.sqrt(fit.solution.mse[:, None] * linalg.inner(fit.bread, fit.bread))
    functions = NamedCoefficients(fit.x, fit.coefficients, scale).linearise(items)
    absent = ~fit.x.shown(fit.n_groups) @ functions.needs.T
    return functions, absent, ~(np.isnan(fit.coefficients) @ functions.needs.T)


def _is_finite(functions: Linearised) -> Array:
    return np.isfinite(functions.values) & np.isfinite(functions.jacobian).all(axis=2)


def wald(sandwich: Sandwich, hypotheses: Sequence[OneColumn], inference: Inference) -> Outcome:
    """W = w′(JVJ′)⁻¹w, with the rows of J made orthonormal first so that no scale matters."""
    fit = sandwich.fit
    functions, absent, computable = _linearise(fit, hypotheses)
    used = ~(absent & functions.optional)
    finite = _is_finite(functions)
    ready = used & computable & finite
    directions, values, redundant = linalg.orthonormalise_rows(
        np.where(ready[:, :, None], functions.jacobian, 0.0) @ fit.bread,
        np.where(ready, functions.values, 0.0),
    )
    nothing = ~used.any(axis=1) | (used & absent).any(axis=1) | (ready & redundant).any(axis=1)
    failure = sandwich.valid * worst(
        Status.NO_VARIATION.where(nothing),
        Status.NON_FINITE.where((used & computable & ~finite).any(axis=1)),
    )
    testable = np.asarray((ready | ~used).all(axis=1) & ~nothing)
    joint = sandwich.joint(directions, values, used & testable[:, None])
    status, m = worst(sandwich.status, failure, joint.status), used.sum(axis=1)
    f, df = joint.as_f(m, inference)
    p_value = distributions.f_tail(f, m, df)
    if inference.dist == "normal" or sandwich.meat.normal:
        return Outcome("wald", joint.chi2, "chi2", p_value, status, m)
    return Outcome("wald", f, "F", p_value, status, m, df)


def warn_of_ratios(expressions: Sequence[OneColumn]) -> None:
    for item in (each for each in expressions if not isinstance(each, str)):
        match tree(item.meta.undo_aliases()):
            case {"Function": {"function": "Exp"}}:
                warn(
                    "`delta` tests an exponential against 0, which it can never be, and gives it a "
                    "symmetric interval. For a ratio that is tested against 1, leave `exp` out and "
                    "call `exponentiate` on the result."
                )
                return


def delta(sandwich: Sandwich, expressions: Sequence[OneColumn]) -> Estimates:
    fit = sandwich.fit
    functions, absent, computable = _linearise(fit, expressions)
    require_distinct(functions.names)
    if not functions.names:
        raise ValueError("the expressions match no term of the model")
    ready = computable & _is_finite(functions)
    directions = np.where(ready[:, :, None], functions.jacobian, 0.0) @ fit.bread
    variances, status = sandwich.variances(directions)
    shown = ~(absent & functions.optional)
    shown |= ~shown.any(axis=1, keepdims=True)
    flat = (shown & absent) | (ready & ~directions.any(axis=2))
    status = worst(
        sandwich.status,
        status,
        Status.NO_VARIATION.where(fit.estimated & flat.any(axis=1)),
        Status.NON_FINITE.where((computable & ~ready).any(axis=1)),
    )
    return replace(
        sandwich.estimates(),
        names=functions.names,
        values=only(computable, functions.values),
        variances=variances,
        df=sandwich.df_along(directions),
        status=status,
        shown=shown,
    )
