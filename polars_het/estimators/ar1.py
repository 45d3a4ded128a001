"""First-order autoregressive errors, by Prais-Winsten."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common import checks
from polars_het.common.capabilities import Capability as Can
from polars_het.common.refusals import NEEDS_ORDER
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import OneColumn
from polars_het.engine.seam.base import value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.estimators.gls import (
    Correlation,
    Whitening,
    attach,
    deviations,
    gls_kind,
    read,
    whitened_fit,
)
from polars_het.fitting.fit import Fit
from polars_het.fitting.sorted_rows import SAME_GROUP, in_order, of_group, per_group, repeated_times
from polars_het.model.inputs import Inputs

_UNIT_ROOT = 1e-10  # An estimate this near to ±1 is inside the circle only by rounding.

KIND = gls_kind("AR1").lacking([Can.FREQUENCY], NEEDS_ORDER, "het.AR1")


@dataclass(frozen=True, eq=False)
class AR1:
    """An `omega` for errors εₜ = ρ·εₜ₋₁ + uₜ, with each group's rows in `time` order.

    Unless `rho` is given, it is Σeₜeₜ₋₁/Σe²ₜ₋₁ of the OLS residuals. The first row is kept, scaled
    by √(1 − ρ²) (Prais and Winsten 1954).

    Examples
    --------
    >>> fit = workers.with_row_index("t").het.gls("lwage", "educ", omega=het.AR1("t", rho=0.1))
    >>> fit.het.variance_model().select("term", "estimate").row(0)
    ('rho', 0.1)
    """

    time: OneColumn
    rho: float | None = None

    def __post_init__(self) -> None:
        if self.rho is not None:
            checks.number("rho", self.rho, -1, 1)

    def _bind(self, inputs: Inputs) -> Whitening:
        return _PraisWinsten(inputs.ordering("time", self.time).slot, self.rho)


@dataclass(frozen=True, eq=False)
class _PraisWinsten(Whitening):
    time: str
    rho: float | None

    kind = KIND

    def estimate(self, start: Fit) -> Fit:
        engine, n_groups, time = start.engine.hold(), start.n_groups, self.time
        variables, residual = deviations(start), start.solution.residual
        table = engine.table(
            lambda rows: rows.stack(variables(rows), residual(rows)), [time], start.sound
        )
        table = in_order(table, time)
        *names, last = value_names(table)

        e, lagged = pl.col(last), pl.when(SAME_GROUP).then(pl.col(last).shift())
        products, squares = per_group(table, n_groups, e * lagged, lagged * lagged)
        repeated = repeated_times(table, n_groups, time)
        rho = only(
            ~repeated,
            products / squares if self.rho is None else np.full(n_groups, float(self.rho)),
        )
        failure = worst(
            Status.NONPOSITIVE_VARIANCE.where(
                ~(np.abs(rho) < (1 - _UNIT_ROOT if self.rho is None else 1))
            ),
            Status.DUPLICATE_TIME.where(repeated),
        )

        value, r = pl.col(names), pl.col("rho")
        whitened = (
            pl.when(SAME_GROUP)
            .then(value - r * value.shift())
            .otherwise(value * (1 - r * r).sqrt())
        )
        table = table.with_columns(rho=of_group(table, rho)).filter(of_group(table, failure == 0))
        engine, slots = attach(engine, table.select(GROUP, time, whitened), time)
        correlation = Correlation(
            -np.log1p(-rho * rho), 1 / (1 - rho * rho), {"rho": rho}, int(self.rho is None)
        )
        return whitened_fit(start, engine, read(slots), failure, correlation)
