"""The classical covariance, and the heteroskedasticity-consistent ones."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from polars_het.common.refusals import Trait
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Covariance, Meat
from polars_het.engine.seam.rows import Column, Rows, Summands
from polars_het.fitting.effects import Pooling, unpooled
from polars_het.fitting.fit import Fit

LEVERAGE_ONE = 1e-10
"""A row with 1 − h at or below this is fitted exactly, and shows nothing of its variance."""


KINDS = ("HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")

# δ in e²/(1 − h)^δ, from r = h/mean(h) and HC5's cap on it.
_EXPONENTS: dict[str, Callable[[Rows, Column, Column], Column]] = {
    "HC4": lambda rows, r, _: rows.minimum(r, 4.0),
    "HC4m": lambda rows, r, _: rows.minimum(r, 1.0) + rows.minimum(r, 1.5),
    "HC5": lambda rows, r, cap: rows.minimum(r, cap) / 2,
}


@dataclass(frozen=True)
class Classical(Covariance):
    """s²X′X, or after maximum likelihood the expected information."""

    label = "classical"
    traits = (Trait.CLASSICAL,)

    def meat(self, fit: Fit) -> Meat:
        return Meat(fit.classical_meat, fit.df)


@dataclass(frozen=True)
class Heteroskedastic(Covariance):
    """Σ e²xx′/(1 − h)^δ. HC1 is HC0 times n/(n − k)."""

    kind: str

    @property
    def label(self) -> str:
        return self.kind

    @property
    def traits(self) -> Collection[str]:
        return [Trait.PLAIN_HC if self.kind in ("HC0", "HC1") else Trait.LEVERAGE]

    @property
    def unadjusted(self) -> Covariance:
        return Heteroskedastic("HC0")

    def meat(self, fit: Fit, pooled: Pooling = unpooled) -> Meat:
        solution, kind = fit.solution, self.kind
        engine, leverage = fit.leverages() if Trait.LEVERAGE in self.traits else (fit.engine, None)
        n, k = pooled(solution.n, np.add), pooled(solution.n_parameters, np.add)
        per_mean = cap = n / np.maximum(k, 1)
        if kind == "HC5":
            cap = np.maximum(4.0, 0.7 * per_mean * pooled(_max_leverage(fit), np.maximum))

        def kernel(rows: Rows) -> Summands:
            vector, factor = fit.score_factors(rows)
            if leverage is None:
                return Summands(vector, factor * factor)
            h = leverage(rows)
            room = discount = 1 - h
            if kind == "HC3":
                discount = room * room
            elif kind != "HC2":
                r = h * rows.lookup(per_mean)
                discount = room ** _EXPONENTS[kind](rows, r, rows.lookup(cap))
            weight = factor * factor / discount
            return Summands(
                vector, rows.where(room <= LEVERAGE_ONE, 0.0, weight), peaks=rows.stack(h)
            )

        matrix, _, peaks = engine.sum(kernel, fit.sound)
        if kind == "HC1":
            matrix *= (n / (n - k))[:, None, None]
        if not peaks.shape[1]:
            return Meat(matrix, fit.df)
        exact = 1 - peaks[:, 0] <= LEVERAGE_ONE
        blind = _exact_rows(fit, exact) if exact.any() else None
        return Meat(matrix, fit.df, blind=blind, max_leverage=peaks[:, 0])


def _max_leverage(fit: Fit) -> Array:
    engine, leverage = fit.leverages()
    sums = engine.sum(lambda rows: Summands(peaks=rows.stack(leverage(rows))), fit.sound)
    return sums.peaks[:, 0]


def _exact_rows(fit: Fit, active: Array) -> Array:
    project, (engine, leverage) = fit.solution.project, fit.leverages()

    def kernel(rows: Rows) -> Summands:
        return Summands(rows.once(project)[0], rows.indicator(1 - leverage(rows) <= LEVERAGE_ONE))

    return engine.sum(kernel, active).gram
