"""The mean prediction with a treatment set to each of its values, on the same rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_het.common.checks import suggestion
from polars_het.common.refusals import NO_ROWS
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Sandwich
from polars_het.engine.seam.base import RowlessEngine
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit
from polars_het.model.design import Design, variables_of
from polars_het.model.variables import Variable

_ROUNDING = 1e-10  # A mean that is so small a part of what it was summed from is 0.


def treatment_of(name: object, design: Design) -> Variable:
    """By its term's name, or by the column that it reads."""
    if not isinstance(name, str):
        raise TypeError(f"`average_effect` takes the name of one regressor; got {name!r}")
    variables = list(dict.fromkeys(variables_of(design.terms)))
    named = [v for v in variables if v.ref.name == name]
    found = named or [v for v in variables if list(v.reads) == [name] and v.role == "level"]
    if not found or found[0].sources:
        names = [v.ref.name for v in variables if not v.sources]
        raise ValueError(f"the model has no regressor {name!r}; {suggestion(name, names)}")
    for other in [*variables, *filter(None, [design.offset])]:
        if other is not found[0] and other.reads.keys() & found[0].reads.keys():
            raise ValueError(
                f"{other.ref.name!r} is made from the same column as {name!r}, and would not "
                "change with it; write interactions as `a:b` or `a * b` in a formula"
            )
    return found[0]


def _means(fit: Fit, slot: str, values: Array) -> tuple[Array, Array, Array]:
    """The mean prediction less the response's offset, its direction, and whether it is known."""
    x = fit.x.computing([slot], lambda rows: rows.lookup(values) + 0 * rows.column(slot), None)
    solution, link, offset = fit.solution, fit.link, fit.offset and fit.offset.slot
    doubtful = None
    if fit.collinear.any():  # With no engine, which Spark could not send.
        engine = RowlessEngine(fit.engine.groups, NO_ROWS)
        doubtful = replace(Fit.of(fit), x=x, engine=engine, sandwiches={})

    def kernel(rows: Rows) -> Summands:
        q, mean = solution.locate(rows, x.problem), solution.rise(rows, x.problem)
        if link is not None:
            index = solution.predict(rows, x.problem) + (rows.column(offset) if offset else 0.0)
            q, mean = q * link.variance(rows, index), link.mean(rows, index)
        doubts = (
            [rows.indicator(~doubtful.effects.is_estimable(doubtful, rows))] if doubtful else []
        )
        return Summands(totals=rows.stack(mean, q, *doubts))

    totals, k = fit.engine.sum(kernel, fit.estimated).totals / fit.n_obs[:, None], len(x)
    return totals[:, 0], totals[:, 1 : k + 1], np.asarray(~totals[:, k + 1 :].any(axis=1))


def _arms(fit: Fit, treatment: Variable) -> tuple[str, Array, Sequence[str], Array]:
    """The slot, each group's value for control, and the others' names and groups, from value 1."""
    for levels in fit.x.levels:
        if levels.variable is treatment:
            dummies = levels.dummies(all_levels=False) or [
                (treatment.ref.name, 1, np.zeros(fit.n_groups, dtype=bool))
            ]
            chosen = treatment.ref.base is not None or levels.values.to_list() == [False, True]
            first = np.column_stack([levels.present, np.ones(fit.n_groups)]).argmax(axis=1)
            names, _, groups = zip(*dummies, strict=True)
            if treatment.ref.is_column:  # C(arm, Treatment('a'))[T.b] is just arm[T.b].
                column, typed = next(iter(treatment.reads)), treatment.ref.name
                names = tuple(column + name.removeprefix(typed) for name in names)
            return levels.slot, first * (not chosen) * 1.0, names, np.column_stack(groups)
    slot = treatment.slot

    def others(rows: Rows) -> Summands:
        value = rows.column(slot)
        return Summands(totals=rows.stack(rows.indicator((value != 0) & (value != 1))))

    binary = fit.engine.sum(others, fit.estimated).totals == 0
    return slot, np.zeros(fit.n_groups), [treatment.ref.name], binary


def average_effect(sandwich: Sandwich, treatment: Variable, relative: bool) -> Estimates:
    fit = sandwich.fit
    slot, control, names, present = _arms(fit, treatment)
    base, along_base, known_base = _means(fit, slot, control)
    arms = [_means(fit, slot, np.full(fit.n_groups, i + 1.0)) for i in range(len(names))]
    means, along, known = (np.stack(each, axis=1) for each in zip(*arms, strict=True))
    values, directions = means - base[:, None], along - along_base[:, None]
    if relative:
        offset = (fit.link is None) * fit.solution.centres[:, -1]
        level, size = (base + offset)[:, None], (np.abs(base) + np.abs(offset))[:, None]
        level = np.where(np.abs(level) > _ROUNDING * (size + np.abs(values)), level, np.nan)
        values = values / np.abs(level)
        pull = (values * np.sign(level))[:, :, None] * along_base[:, None]
        directions, names = (
            (directions - pull) / np.abs(level)[:, :, None],
            [f"lift({n})" for n in names],
        )
    whole = fit.estimated & (fit.status != Status.SEPARATED)  # Those rows count in the mean too.
    known &= (whole & known_base)[:, None] & present
    finite = known & np.isfinite(values) & np.isfinite(directions).all(axis=2)
    directions = np.where(finite[:, :, None], directions, 0.0)
    variances, status = sandwich.variances(directions)
    status = worst(
        sandwich.status,
        status,
        Status.NO_VARIATION.where(fit.estimated & ~present.any(axis=1)),
        Status.NON_FINITE.where((known & ~finite).any(axis=1)),
    )
    return replace(
        sandwich.estimates(),
        names=names,
        values=only(finite, values),
        variances=variances,
        df=sandwich.df_along(directions),
        status=status,
        shown=present | (~present.any(axis=1, keepdims=True) & (np.arange(len(names)) == 0)),
    )
