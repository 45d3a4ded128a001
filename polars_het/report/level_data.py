"""The rows of the chart of a categorical's coefficients along its levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.checks import suggestion
from polars_het.common.tables import COEFFICIENTS
from polars_het.common.types import Array
from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.inference.hypothesis_text import respelled
from polars_het.model.design import Design, Factor, Term, term_name
from polars_het.model.dtypes import as_text, numbers_of
from polars_het.report.labels import counted, printable
from polars_het.report.plot_data import MAX_POINTS, Drawn, first_groups, labelled, names_of
from polars_het.sources.call import Call


def _categoricals(term: Term) -> list[Factor]:
    """Beside another one, a Boolean is the switch whose effect is drawn."""
    every = [factor for factor in term if factor.variable.role == "level"]
    return [factor for factor in every if factor.variable.dtype != pl.Boolean] or every


def _drawable(design: Design) -> list[Term]:
    """The terms with one categorical, or with two, of which one must prove to have two levels."""
    return [term for term in design.terms if len(_categoricals(term)) in (1, 2)]


def described(term: Term, design: Design) -> list[str]:
    """Which term it is, if the model has others with the same categorical."""
    variable, name = _categoricals(term)[0].variable, term_name(term)
    alike = (term_name(t) for t in _drawable(design) if _categoricals(t)[0].variable is variable)
    others = ", ".join(dict.fromkeys(each for each in alike if each != name))
    return [printable(f"The term is {name}; the model also has {others}.")] if others else []


def term_of(name: object, design: Design) -> Term:
    """The term with this name, or these columns, as "year:treated" for C(year):treated."""
    if not isinstance(name, str):
        raise TypeError(f"`plot.levels` takes the name of one term; got {name!r}")
    if not (terms := _drawable(design)):
        raise ValueError("the model has no categorical to draw; write one as C(column)")

    def reads(factors: Sequence[Factor]) -> list[str]:
        return sorted(column for factor in factors for column in factor.variable.reads)

    absorbed = [sorted(factor.reads) for factor in design.absorbed]
    found = (
        [term for term in terms if term_name(term) == respelled(name, design)]
        or [term for term in terms if reads(term) == sorted(name.split(":")) not in absorbed]
        or [t for t in terms if reads(_categoricals(t)) == [name] and reads(t) not in absorbed]
        or [t for t in terms if name in reads(_categoricals(t)) and reads(t) not in absorbed]
        or [term for term in terms if reads(_categoricals(term)) == [name]]
    )
    if len(found) != 1 or any(factor.variable.basis for factor in found[0]):
        hint = suggestion(name, [term_name(term) for term in terms])
        raise ValueError(f"{name!r} is not the name of one categorical term; {hint}")
    return found[0]


def _along(fit: Fit, term: Term) -> tuple[Factor, Levels, Array]:
    """The categorical on the axis, its levels, and the groups that have both sides of a switch."""
    levels = {each.variable: each for each in fit.x.levels}
    axis, *others = sorted(_categoricals(term), key=lambda f: -len(levels[f.variable].values))
    whole = np.ones(fit.n_groups, dtype=bool)
    for switch in (levels[factor.variable] for factor in others):
        if len(switch.values) != 2:
            name = switch.variable.ref.name
            raise ValueError(
                f"{term_name(term)} has two categoricals, and the one whose effect is drawn must "
                f"have two levels, but {name!r} has {len(switch.values)}. Fit a Boolean for each "
                f"level, as in I({name} == 'treated'), or draw them with `plot.coefficients`."
            )
        whole &= switch.present.all(axis=1)
    return axis, levels[axis.variable], whole


def _switches(fit: Fit, term: Term, axis: Factor) -> list[str]:
    """A note of which level of a categorical treatment is compared with which."""
    variables = [factor.variable for factor in _categoricals(term) if factor is not axis]
    return [
        printable(f"The effect is that of {each.values[1]} against {each.values[0]}.")
        for each in fit.x.levels
        if each.variable in variables and each.values.dtype != pl.Boolean
    ]


def _places(levels: Levels) -> pl.Series:
    """Each level as a number, a date or text."""
    values = levels.values
    numbers = numbers_of(values.dtype)
    if values.dtype.is_numeric() or (numbers is not None and numbers.is_sorted()):
        return values.cast(pl.String if numbers is not None else values.dtype).cast(pl.Float64)
    if isinstance(values.dtype, pl.Date | pl.Datetime):
        return values
    texts = values.to_frame().select(as_text(pl.nth(0), values.dtype)).to_series()
    return pl.Series(list(map(printable, texts)), dtype=pl.String)


def _undetermined(fit: Fit, combinations: Array) -> Array:
    """(groups, m) whether a combination of coefficients depends on which term was dropped."""
    result = np.zeros(combinations.shape[:2], dtype=bool)
    if len(groups := np.flatnonzero(fit.collinear.any(axis=1))):
        involved = fit.aliases(groups) | (
            np.eye(len(fit.x), dtype=bool) & fit.collinear[groups, None]
        )
        relations, own = fit.solution.basis[groups, :-1, :-1] * involved, combinations[groups]
        result[groups] = (np.abs(own @ relations) > 1e-6 * np.abs(own) @ np.abs(relations)).any(2)
    return result


def _contrasts(fit: Fit, term: Term, axis: Factor, own: Levels) -> tuple[Array, Array, Array]:
    """Each level's (groups, levels, k) combination, the levels that a group has, and its base.

    A term with a column for every level has no base, unless only their differences are known.
    """
    lines, every = np.zeros((len(own.values), len(fit.x))), np.arange(len(own.values))
    for j, column in enumerate(fit.x.columns):
        if column.term == term_name(term):
            codes = {piece.slot: piece.code for piece in column.pieces}
            code = codes.pop(own.slot)
            lines[code, j] = (-1.0) ** list(codes.values()).count(0)  # True less False
    plain = lines * fit.x.shown(fit.n_groups)[:, None, :]
    fixed = own.variable.ref.base is not None or own.values.dtype == pl.Boolean
    base = (every == own.present.argmax(axis=1)[:, None] * (not fixed)) & own.present
    if not axis.all_levels:
        return plain, own.present, base
    base &= (_undetermined(fit, plain).sum(axis=1) > 1)[:, None]
    return plain - (plain * base[:, :, None]).sum(axis=1, keepdims=True), own.present, base


def levels(call: Call, term: Term, level: float, max_groups: int) -> tuple[Drawn, str]:
    """A row for each group and level, in their own order, and the title of their axis.

    The `base` has the estimate 0.
    """
    fit = call.solve()
    axis, own, whole = _along(fit, term)
    most = max(1, min(max_groups, MAX_POINTS // max(len(own.values), 1)))
    chosen, notes = first_groups(fit.estimated, most)
    notes += _switches(fit, term, axis)
    combinations, present, base = _contrasts(fit, term, axis, own)
    known = ~_undetermined(fit, combinations) & ~base & present & whole[:, None]
    sandwich = call.model.cov.sandwich(fit)
    variances, df = sandwich.of_combinations(combinations)
    estimates = replace(
        sandwich.estimates(),
        names=[""] * len(own.values),
        values=linalg.times(combinations, fit.solution.coefficients),
        variances=variances,
        df=df,
        shown=(known | base) & (chosen & known.any(axis=1))[:, None],
    )
    if unknown := int((present & ~known & ~base)[chosen].sum()):
        notes.append(f"Not determined by the rows, and left out: {counted(unknown, 'level')}.")
    groups, codes = np.nonzero(estimates.shown)
    if not len(groups):
        raise ValueError(
            f"there is nothing to draw: the rows determine no level of {term_name(term)}, as its "
            "base has no rows or its columns are collinear. An event study needs units that are "
            "never treated, or its first or last levels joined."
        )
    if base[groups, codes].any():
        notes.append("The hollow point is the base level.")
    if (known & estimates.shown & np.isnan(variances)).any():
        notes.append("A point with no line has no interval.")
    table = estimates.table(Inference(level, call.inference.dist))
    rows = table.frame(pl.DataFrame(), fit.n_groups, COEFFICIENTS).select(
        pl.Series(GROUP, groups),
        pl.col("estimate", "conf_low", "conf_high"),
        base=pl.Series(base[groups, codes]),
        x=_places(own)[codes],
        place=own.values.arg_sort().arg_sort()[codes],
    )
    keys, variable = fit.engine.groups.keys, axis.variable
    title = next(iter(variable.reads)) if variable.ref.is_column else variable.ref.name
    return labelled(rows.sort("place"), keys, names_of(keys, fit.inputs), notes), title
