"""The regression of the squared residuals, as a coefficient table."""

from collections.abc import Sequence
from dataclasses import replace

from polars_het.common import linalg
from polars_het.common.tables import only
from polars_het.covariance.hc import Classical
from polars_het.diagnostics.white import Quadratic
from polars_het.engine.seam.rows import Column, Rows
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.model.design import Term


def variance_model(fit: Fit, terms: Sequence[Term] | None, degree: int) -> Estimates:
    if terms is None and degree == 1 and (own := fit.variance_equation()) is not None:
        if (weighing := fit.variance_function) and weighing.z:
            weighing.z.warn_of_other_bases(fit.sound)
        return own

    def squares(rows: Rows) -> Column:
        return fit.solution.residual(rows) ** 2

    if degree == 1:
        engine, z = fit.variance_regressors(terms)
        auxiliary = fit.auxiliary(z, regress(engine, z.explaining(squares), fit.sound))
        estimates = Classical().sandwich(auxiliary).estimates()
    else:
        quadratic = Quadratic.of(fit, terms, cross=True)
        z, to_raw = quadratic.regressors(), quadratic.uncentring()
        solution = quadratic.regress(squares, fit.sound)
        auxiliary = fit.auxiliary(z, solution)
        sandwich = Classical().sandwich(auxiliary)
        known = auxiliary.estimated[:, None] & solution.kept
        estimates = replace(
            sandwich.estimates(),
            values=only(known, linalg.times(to_raw, solution.coefficients)),
            variances=sandwich.variances(to_raw @ solution.loadings)[0],
        )
    auxiliary.x.warn_of_other_bases(fit.sound)
    return estimates
