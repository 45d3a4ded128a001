"""One-way random effects, with the variance components of Swamy and Arora (1972)."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array, OneColumn
from polars_het.engine.memory import over_table
from polars_het.engine.seam.base import value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Rows, Summands, Vector, VectorKernel
from polars_het.estimators.gls import (
    Correlation,
    Whitening,
    attach,
    deviations,
    gls_kind,
    origin_of,
    whitened_fit,
)
from polars_het.estimators.two_way import TwoWay
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.rounding import stored_size
from polars_het.fitting.solution import Problem
from polars_het.fitting.sorted_rows import of_group, per_group
from polars_het.model.inputs import Inputs

# A mean of equal values may be off by this many times the rounding of one of them.
_SUM_NOISE = 500

KIND = gls_kind("random effects")


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """An `omega` for panels, balanced or not, where each `unit` adds one error to all its rows.

    The rows of a unit with T of them lose the share θ = 1 − σₑ/√(σₑ² + Tσᵤ²) of their mean. σₑ²
    comes from the within regression and σᵤ² from the between regression; a negative σᵤ² is 0.

    With `time`, each period adds an error of its own too, and a unit has one row in a period.

    Examples
    --------
    >>> fit = workers.het.gls("lwage", "educ", omega=het.RandomEffects("age"))
    >>> fit.het.variance_model()["term"].to_list()
    ['sigma2_idiosyncratic', 'sigma2_unit']
    """

    unit: OneColumn
    time: OneColumn | None = None

    def _bind(self, inputs: Inputs) -> Whitening:
        unit = inputs.label("unit", self.unit).slot
        if self.time is None:
            return _SwamyArora(unit)
        if (time := inputs.label("time", self.time).slot) == unit:
            raise ValueError("`unit` and `time` must be different columns")
        return TwoWay(unit, time)


@dataclass(frozen=True, eq=False)
class _SwamyArora(Whitening):
    unit: str

    kind = KIND

    def estimate(self, start: Fit) -> Fit:
        variables, n, n_groups = deviations(start), start.solution.n, start.n_groups
        units = start.engine.subtotals(
            lambda rows: rows.stack(variables(rows), 1.0), [self.unit], start.sound
        )
        *names, size = value_names(units)
        units = units.with_columns(pl.col(names) / pl.col(size))
        engine, (*mean_slots, size_slot) = attach(start.engine, units, self.unit)
        (n_units,) = per_group(units, n_groups, pl.lit(1.0))

        within = regress(
            engine,
            _component(start, lambda rows: variables(rows) - rows.columns(mean_slots)),
            start.sound,
        )
        by_unit = over_table(units.select(GROUP, *names, size), n_groups)
        between = regress(
            by_unit, _component(start, lambda rows: rows.columns(names), size), start.sound
        )

        def size_times_leverage(rows: Rows) -> Summands:
            q, _ = between.project(rows)
            return Summands(totals=rows.stack(rows.dot(q, q) * rows.column(size)))

        trace = by_unit.sum(size_times_leverage, start.sound).totals[:, 0]
        df_within, df_between = n - n_units - within.rank, n_units - between.rank
        idiosyncratic = only(df_within > 0, within.sse / df_within)
        of_units = only(
            df_between > 0,
            np.maximum((between.sse - df_between * idiosyncratic) / (n - trace), 0.0),
        )
        failure = worst(
            Status.TOO_FEW_CLUSTERS.where(df_between <= 0),
            Status.NONPOSITIVE_VARIANCE.where(within.perfect & (df_between > 0)),
            Status.TOO_FEW_ROWS.where(df_within <= 0),
        )
        ratio = of_units / idiosyncratic

        def whitened(rows: Rows) -> Vector:
            means = rows.columns(mean_slots)
            kept = 1 / rows.apply("sqrt", 1 + rows.column(size_slot) * rows.lookup(ratio))
            return variables(rows) - means + means * kept

        (log_determinant,) = per_group(
            units, n_groups, (pl.col(size) * of_group(units, ratio)).log1p()
        )
        components = {"sigma2_idiosyncratic": idiosyncratic, "sigma2_unit": of_units}
        correlation = Correlation(log_determinant, 1 + ratio, components, n_estimated=1)
        return whitened_fit(start, engine, whitened, failure, correlation)


def _component(start: Fit, variables: VectorKernel, weight: str | None = None) -> Problem:
    """A regression in which a variable may be all rounding noise, as one fixed within units is.

    The unused constant in front measures the total weight, by which the noise is scaled.
    """
    ols, origin = start.solution, origin_of(start)
    size: Array = _SUM_NOISE * np.sqrt(ols.spread / ols.n[:, None])
    if origin is not None:
        root_weight = np.sqrt(ols.pivots[:, :1] / ols.n[:, None])
        size[:, :1] = _SUM_NOISE * root_weight
        size += stored_size(ols.problem.precisions_of(size.shape[1]), origin) * root_weight
    return Problem(
        lambda rows: rows.stack(1.0, variables(rows)),
        None if weight is None else lambda rows: rows.column(weight),
        constant=False,
        included=np.insert(ols.kept, 0, False, axis=1),
        magnitude=np.insert(size, 0, 0.0, axis=1),
    )
