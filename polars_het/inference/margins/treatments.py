"""A treatment's average effect or lift: the contrast of its arms' mean predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common import checks
from polars_het.common.status import Status, worst
from polars_het.common.tables import Table
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Sandwich
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.margins.arms import Arms
from polars_het.inference.margins.averages import Averages, Averaging, Reading, averages, rows_of
from polars_het.inference.margins.errors import measured
from polars_het.inference.margins.scales import logarithms_of, units_of
from polars_het.model.design import Design, variables_of
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable

_ROUNDING = 1e-10  # A mean that is so small a part of what it was summed from is 0.


def _pointer(column: str) -> str:
    return f"for the slope of a number, use `margins({column!r})`"


def _treatment_of(name: object, design: Design) -> Variable:
    """The treatment, found by its term's name or by the column that it reads."""
    if not isinstance(name, str):
        raise TypeError(f"`average_effect` takes the name of one regressor; got {name!r}")
    variables = variables_of(design.terms)
    named = [v for v in variables if v.ref.name == name]
    found = named or [v for v in variables if list(v.reads) == [name] and v.role == "level"]
    if not found or found[0].sources:
        columns = [column for v in found or variables for column in v.reads]
        if found or name in columns:
            column = columns[0] if found else name
            raise ValueError(
                f"{name!r} is no treatment of 0 and 1, or of levels; {_pointer(column)}"
            )
        hint = checks.suggestion(name, [v.ref.name for v in variables if not v.sources] or columns)
        raise ValueError(f"the model has no regressor {name!r}; {hint}")
    for other in [*variables, *filter(None, [design.offset]), *design.absorbed]:
        if other is not found[0] and (shared := other.reads.keys() & found[0].reads.keys()):
            raise ValueError(
                f"{other.ref.name!r} is made from the same column as {name!r}, and would not "
                "change with it; write interactions as `a:b` or `a * b` in a formula, or use "
                f"`margins({min(shared)!r})`, which moves all terms of a column"
            )
    return found[0]


@dataclass(frozen=True)
class Treatment:
    """What a call asks for."""

    variable: Variable
    relative: bool
    weights: Variable | None  # the analytic ones that the user gave
    weighted: bool | None
    logarithms: Mapping[str, float]

    @staticmethod
    def of(
        design: Design, inputs: Inputs, name: object, relative: bool, weighted: bool | None
    ) -> "Treatment":
        checks.flag("relative", relative)
        if weighted is not None:
            checks.flag("weighted", weighted)
        logarithms = logarithms_of(design, inputs, "lift") if relative else {}
        return Treatment(
            _treatment_of(name, design), relative, design.weights, weighted, logarithms
        )


def _arms(fit: Fit, variable: Variable) -> tuple[Arms, str]:
    """They are 0, 1 and so on in the slot."""
    for levels in fit.x.levels:
        if levels.variable is variable:
            return Arms.of_levels(fit, levels), levels.slot
    slot = variable.slot

    def others(rows: Rows) -> Summands:
        value = rows.column(slot)
        return Summands(totals=rows.stack(rows.indicator((value != 0) & (value != 1))))

    binary = rows_of(fit).sum(others, fit.estimated).totals[:, 0] == 0
    return Arms.of_flag(variable.ref.name, binary), slot


def _lifts(gaps: Averages, base: Averages, units: Array) -> Averages:
    """Each difference relative to the control's mean."""
    level, size = base.values + base.level, np.abs(base.values) + np.abs(base.level)
    level = np.where(np.abs(level) > _ROUNDING * (size + np.abs(gaps.values)), level, np.nan)
    # A logarithm has no natural zero, and its differences are already relative.
    logged, ratios = np.isfinite(units), gaps.values / units
    pulled = gaps.less(base, np.where(logged, 0.0, gaps.values / level))
    steep = np.where(logged, np.exp(ratios) / units, 1 / np.abs(level))
    return replace(
        gaps,
        values=np.where(logged, np.expm1(ratios), gaps.values / np.abs(level)),
        gradients=pulled.gradients * steep[..., None],
        related=pulled.related * steep,
    )


def average_effect(sandwich: Sandwich, treatment: Treatment, inference: Inference) -> Table:
    fit, variable, weights = sandwich.fit, treatment.variable, treatment.weights
    (arms, slot), link = _arms(fit, variable), fit.kind.link
    weighted = fit.kind.weighs_trials if treatment.weighted is None else treatment.weighted
    readings = [Reading({slot: pl.Series([float(i)])}) for i in range(len(arms.names) + 1)]
    how = Averaging(link, weights, weighted, levelled=treatment.relative)
    means = averages(fit, rows_of(fit), readings, how)
    base, units = means.take(arms.control[:, None]), units_of(fit, treatment.logarithms)
    found, names = means.take(np.arange(1, len(readings))).less(base), arms.names
    if treatment.relative:
        found, names = _lifts(found, base, units), [f"lift({name})" for name in names]
    estimates, cautions = measured(
        sandwich,
        found,
        names,
        lacking=arms.lacking[:, None],
        exact=link.is_linear & (np.isfinite(units) | (not treatment.relative)),
        unsaid=treatment.weighted is None and not weighted,
    )
    own = np.where(arms.lacking, Status.OK, estimates.status).max(axis=1)
    lacking = ~arms.present.any(axis=1) | (~arms.controlled & ~fit.collinear.any(axis=1))
    status = worst(sandwich.status, own, Status.NO_VARIATION.where(fit.estimated & lacking))
    if variable.role != "level":
        column = next(iter(variable.reads))
        text = f"{variable.ref.name!r} has values other than 0 and 1; {_pointer(column)}"
        cautions = {**cautions, f"{text}, or for arms write C({column})": fit.estimated & lacking}
    return replace(
        replace(estimates, status=status, shown=arms.shown).table(inference), cautions=cautions
    )
