"""The variance functions of feasible GLS, each in terms of its index η = z′γ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_het.common.status import Status
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows
from polars_het.fitting.fit import Fit
from polars_het.fitting.weighing import Weighing

FEW_DF = 30  # With more, an iteration collapses only onto a row that lies apart.
NEARLY_ZERO = 1e-10
"""A residual or an index that is this small a part of its usual size is rounding noise."""


@dataclass(frozen=True)
class VarianceFunction:
    kind: str
    proxy: Callable[[Rows, Column], Column]  # of a residual: what two-step regresses on z
    index: Callable[[Array], Array]  # of a variance
    precision: Callable[[Rows, Column], Column]  # 1/σ² of an index
    log_slope: Callable[[Column], Any]  # d ln σ²/dη
    least: float | None = None  # if the index must be positive: its least share of the usual one
    bias: float = 0.0  # the proxy's mean falls short of the index by this

    def collapse(self, df: Array) -> Array:
        """The status of an iteration in which the variance of a few rows goes to zero."""
        few = (df <= FEW_DF) & (self.least is None)
        return np.where(few, Status.TOO_FEW_ROWS, Status.NONPOSITIVE_VARIANCE).astype(np.int8)


FUNCTIONS = {
    "exp": VarianceFunction(
        "exp",
        proxy=lambda rows, e: rows.apply("log", e * e),
        index=np.log,
        precision=lambda rows, index: rows.apply("exp", -index),
        log_slope=lambda _: 1.0,
        bias=float(np.euler_gamma + np.log(2)),  # −E ln χ²(1) = 1.2703628455
    ),
    "linear": VarianceFunction(
        "linear",
        proxy=lambda _, e: e * e,
        index=lambda variance: variance,
        precision=lambda _, index: 1 / index,
        log_slope=lambda index: 1 / index,
        least=NEARLY_ZERO,
    ),
    "sd": VarianceFunction(
        "sd",
        proxy=lambda _, e: abs(e),
        index=np.sqrt,
        precision=lambda _, index: 1 / (index * index),
        log_slope=lambda index: 2 / index,
        least=1e-7,
    ),
}


def least_index(function: VarianceFunction, variance: Array) -> Array:
    """What an index must exceed, given each group's usual variance."""
    return (
        np.zeros(len(variance))
        if function.least is None
        else function.least * function.index(variance)
    )


def precision(rows: Rows, kind: str, index: Column, least: Array) -> Column:
    """1/σ², or −1 if the index is too small. For the kind "mean" it is the fitted value."""
    if kind == "mean":
        return rows.where(abs(index) <= rows.lookup(least), -1.0, 1 / (index * index))
    function = FUNCTIONS[kind]
    value = function.precision(rows, index)
    return value if function.least is None else rows.where(index <= rows.lookup(least), -1.0, value)


def inverse_variance(weighing: Weighing, fit: Fit) -> ColumnKernel:
    """A row's inverse variance, where `fit` has the coefficients of the `source`."""
    kind, z, centre, slopes, _, least, _ = weighing
    fitted = fit.fitted_values()
    if z is None:
        return lambda rows: precision(rows, kind, fitted(rows), least)
    problem, offset = z.problem, centre[:, :-1] if centre[:, :-1].any() else None

    def kernel(rows: Rows) -> Column:
        rise = rows.dot(problem.less(rows, offset), rows.lookup(slopes))
        return precision(rows, kind, rise + rows.lookup(centre[:, -1]), least)

    return kernel
