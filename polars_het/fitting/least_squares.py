"""Ordinary or weighted least squares, from which every estimator starts."""

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from polars_het.common.status import worst
from polars_het.common.tables import only
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.seam.base import Engine, RowlessEngine
from polars_het.fitting.absorbing.within import with_regressors, within
from polars_het.fitting.core import assess
from polars_het.fitting.fading import given_weight
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressors, model_columns
from polars_het.fitting.solution import Problem
from polars_het.model.design import Design
from polars_het.model.inputs import Inputs

_POSED: WeakKeyDictionary[Design, tuple[Regressors, Problem]] = WeakKeyDictionary()


def least_squares(engine: Engine, inputs: Inputs, design: Design, like: Fit | None = None) -> Fit:
    """`like` is the fit of another response on the same rows, which may save work."""
    fit = (
        within(engine, inputs, design, like) if design.absorbed else _plain(engine, inputs, design)
    )
    faults = fit.engine.groups.faults
    return fit if faults is None else fit.failing(faults)


def with_decay(start: Fit, estimate: Callable[[Fit], Fit]) -> Fit:
    """The estimate from a start whose weights are a decay's. Forgotten terms count as collinear."""
    weight = start.weight
    assert weight is not None
    faded = start.faded(weight)
    while faded.fading and (lost := faded.fading.forgotten(start)).any():
        old = start.solution
        floor = np.pad(2 * np.sqrt(np.where(lost, old.pivots[:, :-1], 0.0)), [(0, 0), (0, 1)])
        floor += 0.0 if old.problem.floor is None else old.problem.floor
        new = replace(
            regress(start.engine, replace(old.problem, floor=floor)), absorbed=old.absorbed
        )
        x = replace(start.x, slack=new.slack()) if start.x.slack is None else start.x
        status = worst(start.status, start.estimated * assess(new, x.included)[0])
        start = replace(start, solution=new, x=x, status=status, effects=start.effects.under(new))
        faded = start.faded(weight)
    return faded if (fit := estimate(start)) is start else fit.faded(weight)


def refitted_with(fit: Fit, x: Regressors) -> Fit:
    """The fit's estimated groups with other regressors, by its own estimator."""
    weight = fit.given_weight
    if fit.effects.factors:
        start = with_regressors(fit, x, weight)
    else:
        solution = regress(fit.engine, replace(x.explaining(fit.y), weight=weight), fit.estimated)
        x = replace(x, slack=solution.slack())
        start = Fit(
            fit.inputs, fit.engine, x, fit.y, weight, solution, *assess(solution, x.included)
        )
    return fit.from_wider(replace(start, estimated=start.estimated & fit.estimated))


def _posed(engine: Engine, inputs: Inputs, design: Design) -> tuple[Engine, Regressors, Problem]:
    """Plain numbers pose the same problem on any rows, so a design that lives on keeps it."""
    plain = not any(v.sources or v.role in ("level", "time") for v in inputs.variables)
    if plain and (known := _POSED.get(design)):
        return engine, *known
    engine, x = model_columns(engine, inputs, design.terms)
    problem = replace(x.explaining(design.response), weight=given_weight(engine, design))
    if plain and design.terms:
        _POSED[design] = x, problem
    return engine, x, problem


def _plain(engine: Engine, inputs: Inputs, design: Design) -> Fit:
    if design.counts is not None and not isinstance(engine, RowlessEngine):
        engine = FrequencyEngine.over(engine, design.counts.slot)
    engine, x, problem = _posed(engine, inputs, design)
    solution, weight = regress(engine, problem), problem.weight
    if not solution.kept.all():
        x = replace(x, slack=solution.slack())
    status, estimated = assess(solution, x.included)
    known = solution.finite & ~solution.negative & (solution.n > 0)
    means = None
    if not any(each.learns for each in inputs.variables):
        means = only(known, solution.means if x.constant else np.zeros_like(solution.pivots))
    return Fit(inputs, engine, x, design.response, weight, solution, status, estimated, means=means)
