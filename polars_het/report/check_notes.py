"""What a summary says of `checks`: only what deserves a look."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_het.common import distributions
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Covariance
from polars_het.diagnostics.checks import RESET, checks
from polars_het.fitting.fit import Fit

_RARE = 0.01  # the chance of a warning, where a test gives it and nothing is wrong


class Finding(NamedTuple):
    rule: str
    text: str  # with a place for the value
    values: Array
    found: Array


def findings(fit: Fit, cov: Covariance) -> list[Finding]:
    table = checks(fit, cov)
    columns, misfit = table.columns, np.asarray(table.columns["reset_p_value"]) < _RARE
    vif, leverage, cook, outlier, reset = (
        np.asarray(columns[name])
        for name in ("max_vif", "max_leverage", "max_cooks_d", "max_studentized", "reset_p_value")
    )
    n = fit.solution.n
    extreme = n * distributions.two_sided(outlier, fit.df - 1) < _RARE
    extreme &= fit.kind.loss == "squares"  # The errors of counts and shares are never normal.
    apart = (leverage > 0.5) & (leverage > 3 * fit.solution.n_parameters / n)
    return [
        Finding(
            "max_vif above 10", "some terms are nearly collinear (VIF = {:.3g})", vif, vif > 10
        ),
        Finding(
            "max_leverage above 0.5 and 3 times the mean",
            "a row lies far from the others (leverage = {:.2f})",
            leverage,
            apart,
        ),
        Finding("max_cooks_d above 1", "one row moves the fit (Cook's D = {:.3g})", cook, cook > 1),
        Finding(
            "max_studentized too large for normal errors",
            "a row is too far from the fit for normal errors (studentised residual = {:.3g})",
            outlier,
            extreme,
        ),
        Finding(
            f"reset_p_value below {_RARE}, as {_RARE:.0%} or a few more have by chance",
            "the mean has another shape (RESET, p = {:.2g}); try a spline or a logarithm",
            reset,
            misfit,
        ),
        *(
            Finding(
                f"a RESET that is in doubt: {text.removeprefix(RESET)}", text, reset, mask & misfit
            )
            for text, mask in table.cautions.items()
            if text.startswith(RESET)
        ),
    ]


def of_group(found: list[Finding], group: int) -> Iterator[str]:
    return (f"Check: {each.text.format(each.values[group])}" for each in found if each.found[group])


def of_all(found: list[Finding]) -> list[str]:
    return [f"{each.found.sum():,} with {each.rule}" for each in found if each.found.any()]
