"""The Breusch-Pagan and Koenker tests: does a regression on z explain the squared residuals?"""

from collections.abc import Sequence

import numpy as np

from polars_het.common import distributions
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Form
from polars_het.engine.seam.rows import ColumnKernel
from polars_het.fitting.estimates import Outcome
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.solution import Solution
from polars_het.model.design import Term

_CONSTANT = 1e-18  # Squares with a mean of 1 and a smaller variance are equal but for rounding.


def relative_squares(fit: Fit) -> ColumnKernel:
    """e²/σ̂², with σ̂² = e′e/n."""
    solution = fit.solution
    scale = np.sqrt(solution.n / solution.sse)
    return lambda rows: (solution.residual(rows) * rows.lookup(scale)) ** 2


def regress_squares(fit: Fit, terms: Sequence[Term] | None) -> Solution:
    (engine, z), squares = fit.variance_regressors(terms), relative_squares(fit)
    return regress(engine, z.explaining(squares), fit.sound)


def score_test(
    test: str, fit: Fit, auxiliary: Solution, form: Form, studentize: bool = True
) -> Outcome:
    """nR² of the auxiliary regression, its F, or unstudentized half its explained sum."""
    n, df, explained = auxiliary.n, auxiliary.rank - 1, auxiliary.explained(skip=1)
    total = explained + auxiliary.sse
    failure = fit.sound * worst(
        Status.NO_VARIATION.where((df < 1) | (total <= _CONSTANT * n)),
        Status.TOO_FEW_ROWS.where(auxiliary.df_resid <= 0),
        Status.NON_FINITE.where(~auxiliary.finite),
    )
    done, status = fit.sound & (failure == Status.OK), worst(fit.status, failure)
    if form == "f":
        statistic = only(done & ~auxiliary.perfect, explained / df / auxiliary.mse)
        status = worst(status, Status.PERFECT_FIT.where(done & auxiliary.perfect))
        p_value = distributions.f_tail(statistic, df, auxiliary.df_resid)
        return Outcome(test, statistic, "F", p_value, status, df, auxiliary.df_resid)
    unexplained = np.abs(auxiliary.pivots[:, -1])  # Not 0 because rounding could account for it.
    statistic = n * explained / (explained + unexplained) if studentize else explained / 2
    statistic = only(done, statistic)
    return Outcome(test, statistic, "chi2", distributions.chi2_tail(statistic, df), status, df)


def breusch_pagan(
    fit: Fit, z: Sequence[Term] | None = None, studentize: bool = True, form: Form = "lm"
) -> Outcome:
    test = "koenker" if studentize else "breusch_pagan"
    return score_test(test, fit, regress_squares(fit, z), form, studentize)
