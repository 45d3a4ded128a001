"""The rows of the chart of a categorical's coefficients along its levels."""

import numpy as np
import polars as pl

from polars_het.common.checks import suggestion
from polars_het.common.tables import COEFFICIENTS
from polars_het.common.types import Array
from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.estimates import Inference
from polars_het.fitting.levels import Levels
from polars_het.inference.hypothesis_text import respelled
from polars_het.model.design import Design, Factor, Term, term_name
from polars_het.model.dtypes import as_text, numbers_of
from polars_het.report.labels import counted, printable
from polars_het.report.plot_data import MAX_POINTS, Drawn, first_groups, labelled, names_of
from polars_het.sources.call import Call


def _categoricals(term: Term) -> list[Factor]:
    return [factor for factor in term if factor.variable.role == "level"]


def term_of(name: object, design: Design) -> Term:
    """By its name, or by its columns' names, as "year:treated" for C(year):treated."""
    if not isinstance(name, str):
        raise TypeError(f"`plot.levels` takes the name of one term; got {name!r}")
    terms = [term for term in design.terms if len(_categoricals(term)) == 1]
    if not terms:
        raise ValueError("the model has no categorical to draw; write one as C(column)")
    found = [term for term in terms if term_name(term) == respelled(name, design)] or [
        term
        for term in terms
        if sorted(n for factor in term for n in factor.variable.reads) == sorted(name.split(":"))
    ]
    if len(found) != 1 or any(factor.variable.basis for factor in found[0]):
        hint = suggestion(name, [term_name(term) for term in terms])
        raise ValueError(f"{name!r} is not the name of one categorical term; {hint}")
    return found[0]


def axis_title(term: Term) -> str:
    variable = _categoricals(term)[0].variable
    return next(iter(variable.reads)) if variable.ref.is_column else variable.ref.name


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


def levels(call: Call, term: Term, level: float, max_groups: int) -> Drawn:
    """A row for each group and level, in their own order. The `base` has the estimate 0."""
    fit, (factor,) = call.source.solve(call.model), _categoricals(term)
    own = next(each for each in fit.x.levels if each.variable is factor.variable)
    most = max(1, min(max_groups, MAX_POINTS // max(len(own.values), 1)))
    chosen, notes = first_groups(fit, fit.estimated, most)
    codes = {
        column.name: piece.code
        for column in fit.x.columns
        for piece in column.pieces
        if column.term == term_name(term) and piece.slot == own.slot
    }
    estimates = (
        call.model.cov.sandwich(fit).estimates().table(Inference(level, call.inference.dist))
    )
    table = estimates.frame(
        pl.DataFrame({GROUP: np.arange(fit.n_groups)}), fit.n_groups, COEFFICIENTS
    )
    table = table.filter(pl.col("term").is_in(list(codes)), chosen[table[GROUP].to_numpy()])
    code = pl.col("term").replace_strict(codes, return_dtype=pl.Int64)
    table = table.select(GROUP, "estimate", "conf_low", "conf_high", code=code, base=False)
    if dropped := table["estimate"].null_count():
        notes.append(f"With no estimate, and left out: {counted(dropped, 'level')}.")
    if (table := table.drop_nulls("estimate")).is_empty():
        raise ValueError(f"there is nothing to draw: no group has an estimate of {term_name(term)}")
    if not factor.all_levels:
        table = pl.concat([table, _bases(own, chosen)], how="diagonal_relaxed")
        notes.append("The hollow point is the base level.")
    places = table["code"]
    table = table.with_columns(
        x=_places(own)[places], place=own.values.arg_sort().arg_sort()[places]
    )
    keys = fit.engine.groups.keys
    return labelled(table.sort("place").drop("code"), keys, names_of(keys, fit.inputs), notes)


def _bases(levels: Levels, chosen: Array) -> pl.DataFrame:
    """A group that lacks the base which the formula chose has none."""
    groups = np.flatnonzero(chosen)
    codes = levels.present[groups].argmax(axis=1)
    if levels.variable.ref.base is not None or levels.values.dtype == pl.Boolean:
        groups, codes = groups[codes == 0], codes[codes == 0]
    return pl.DataFrame({GROUP: groups, "code": codes}).with_columns(estimate=0.0, base=True)
