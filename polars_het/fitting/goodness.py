"""How well a fit does: its R², its likelihood and the criteria that follow from that."""

from typing import TYPE_CHECKING

import numpy as np

from polars_het.common.tables import only
from polars_het.common.types import Array

if TYPE_CHECKING:
    from polars_het.fitting.fit import Fit


def goodness(fit: "Fit") -> dict[str, Array]:
    solution, explained = fit.solution, fit.explained
    sse, log_likelihood = only(fit.estimated, solution.sse), only(fit.sound, fit.log_likelihood)
    # A response that does not vary has no R².
    size = solution.explained(skip=0) + solution.centres[:, -1] ** 2 * solution.pivots[:, 0]
    varies = fit.sound | (explained > 1e-28 * size)
    return {
        "df_resid": only(fit.estimated, fit.df),
        "r_squared": only(varies & (fit.df > 0), explained / (explained + sse)),
        "sse": sse,
        "log_likelihood": log_likelihood,
        "aic": -2 * log_likelihood + 2 * fit.n_parameters,
        "bic": -2 * log_likelihood + np.log(solution.n) * fit.n_parameters,
        "iterations": np.zeros(fit.n_groups),
    }
