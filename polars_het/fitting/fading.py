"""The weights of a decay, and what they leave of a fit's rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands, slot_reader
from polars_het.fitting.core import FitCore
from polars_het.model.design import Design, Forgetting

HORIZON = 256
"""A row that is older than so many half-lives keeps the weight that it had then.

That is nothing beside a newer row's, and its square is still a Float64.
"""

_OLD = 1e-4  # the mean weight of the rows that inform a term
_TOLERATED = 1e-5  # of a standard error, that rounding may move an estimate


def given_weight(engine: Engine, design: Design) -> ColumnKernel | None:
    """A row's weight, as the call states it."""
    if design.decay is not None:
        return Ageing.of(engine, design.decay).weight
    return None if design.weights is None else slot_reader(design.weights.slot)


class Ageing(NamedTuple):
    decay: Forgetting
    newest: Array  # time of each group

    @staticmethod
    def of(engine: Engine, decay: Forgetting) -> "Ageing":
        if decay.slot is not None:
            return Ageing(decay, np.zeros(0))
        slot = decay.time.slot
        sums = engine.sum(lambda rows: Summands(peaks=rows.stack(rows.column(slot))))
        return Ageing(decay, sums.peaks[:, 0])

    def _weight(self, rows: Rows) -> Column:
        if self.decay.slot is not None:
            return rows.column(self.decay.slot)
        time = self.decay.time
        lead = rows.column(time.slot) - rows.lookup(self.newest)
        lead = (lead if time.rest is None else lead + rows.column(time.rest)) / self.decay.length
        bounded = rows.where(lead < -HORIZON, 0 * lead - HORIZON, lead)  # An infinity gives NaN.
        return rows.apply("exp", bounded * math.log(2))

    @property
    def weight(self) -> ColumnKernel:
        def kernel(rows: Rows) -> Column:
            return self._weight(rows)

        return lambda rows: rows.once(kernel)


@dataclass(frozen=True, eq=False)
class Fading:
    """The weights w of a fit that forgets say nothing of its rows' variances."""

    df: Array
    meat: Array  # (groups, k, k) B = X′W²X in the orthonormal coordinates, where A = X′WX is I
    variance: Callable[[], Array]  # σ² = Σwe²/(Σw − tr A⁻¹B), which effects make costly
    weight: ColumnKernel | None = None  # if it has its rows
    total: Array | float = math.nan  # Σw

    @staticmethod
    def of(
        fit: FitCore,
        weight: ColumnKernel,
        leverages: Callable[[], tuple[Engine, ColumnKernel]] | None,
    ) -> "Fading":
        """`leverages` are needed if absorbed effects add to them."""
        solution, project = fit.solution, fit.solution.project

        def kernel(rows: Rows) -> Summands:
            w = weight(rows)
            both = rows.stack(rows.once(project)[0], rows.apply("sqrt", w))
            return Summands(both, w, totals=rows.stack(w))

        gram, totals, _ = fit.engine.sum(kernel, fit.estimated)
        total, meat = totals[:, 0], gram[:, :-1, :-1]
        df = np.where(fit.estimated, total**2 / gram[:, -1, -1] - solution.n_parameters, fit.df)

        def spent() -> Array:
            if leverages is None:
                return np.asarray(np.trace(meat, axis1=1, axis2=2))
            engine, h = leverages()
            return engine.sum(
                lambda rows: Summands(totals=rows.stack(h(rows) * weight(rows))), fit.estimated
            ).totals[:, 0]

        known: list[Array] = []  # Spark cannot send a function under `functools.cache`.

        def variance() -> Array:
            if not known:
                with np.errstate(all="ignore"):
                    known.append(only(fit.estimated & (df > 0), solution.sse / (total - spent())))
            return known[0]

        return Fading(df, meat, variance, weight, total)

    def forgotten(self, fit: FitCore) -> Array:
        """(groups, k) the first term that rests on rows so old that rounding hides them.

        The newer rows' rounding moves its estimate by about ε·√(Σw·spread/pivot), and its error
        is √B. Least squares takes the old rows to be noisy, and so does not see that.
        """
        solution, age = fit.solution, linalg.diagonal(self.meat)
        spread = solution.spread[:, :-1] / solution.pivots[:, :-1]
        rounding = np.finfo(float).eps * np.sqrt(
            np.reshape(self.total, (-1, 1)) * np.fmax(spread, 1)
        )
        lost = (age < _OLD) & (rounding > _TOLERATED * np.sqrt(np.abs(age)))
        lost &= solution.kept & fit.estimated[:, None]
        return np.asarray(lost & (lost.cumsum(axis=1) == 1))

    def summary(self) -> dict[str, Array]:
        """Such weights have no likelihood."""
        blank = np.full(len(self.df), np.nan)
        lost = dict.fromkeys(["adj_r_squared", "log_likelihood", "aic", "bic"], blank)
        return {"sigma": np.sqrt(self.variance()), **lost}
