"""The rows of the charts of a variable's effect, and of the coefficients' stability."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_het.common.suprema import sup_lm_quantile
from polars_het.common.types import Array
from polars_het.diagnostics import stability
from polars_het.diagnostics.fluctuation import Path
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.margins.questions import Question, categorical_of, is_categorical
from polars_het.inference.margins.tables import margins_on
from polars_het.model.dtypes import as_text, is_quantity
from polars_het.model.variables import Ref, Variable
from polars_het.report.labels import counted, key_labels, printable
from polars_het.report.plot_data import (
    MAX_POINTS,
    Drawn,
    first_groups,
    labelled,
    names_of,
    on_axis,
)
from polars_het.sources.call import Call

_POINTS = 41
_SKEWED = 50  # Over a range of so many times its least value, the points have equal ratios.
_MOST_LINES = 10  # in a panel, which have a colour each


def _grid(fit: Fit, question: Question, variable: Variable) -> list[pl.Series]:
    """A categorical's levels, or points over the range of each group's rows."""
    name, dtype, slot = variable.ref.name, variable.ref.dtype, variable.slot
    if is_categorical(name, question.replay) or not is_quantity(dtype):
        own = categorical_of(name, question.replay)
        known = [each.values for each in fit.x.levels if each.variable is own]
        values = known[0] if known else fit.engine.tally(slot).filter(pl.col("count") > 0)[slot]
        values = values.drop_nulls().unique().sort().head(_POINTS * 2)
        return [values[i : i + 1] for i in range(len(values))]
    ticks = f"{slot}_ticks"
    physical = pl.col(slot).to_physical() if dtype.is_temporal() else pl.col(slot)
    engine = fit.engine.extend(lambda frame: frame.with_columns(physical.alias(ticks)))

    def ends(rows: Rows) -> Summands:
        x = rows.column(ticks)
        both = (rows.where(abs(x) < np.inf, each, -np.inf) for each in (-x, x))
        return Summands(peaks=rows.stack(*both))

    low, high = np.nan_to_num(engine.sum(ends, fit.estimated).peaks * [-1, 1], posinf=1, neginf=1).T
    skewed = (low > 0) & (high > _SKEWED * low) & (not dtype.is_temporal())
    ratios = np.geomspace(np.where(skewed, low, 1.0), np.where(skewed, high, 1.0), _POINTS)
    points = map(pl.Series, np.where(skewed, ratios, np.linspace(low, high, _POINTS)))
    return [
        each.round().cast(pl.Int64).cast(dtype) if dtype.is_temporal() else each for each in points
    ]


def effect(call: Call, question: Question, variable: Variable, level: float, most: int) -> Drawn:
    """The mean prediction at each `x`, on a `line` for each cell of `across`."""
    fit, name = call.solve(), variable.ref.name
    chosen, notes = first_groups(fit.estimated, min(most, MAX_POINTS // _POINTS))
    sandwich = call.model.cov.sandwich(fit)
    sandwich = replace(sandwich, fit=replace(fit, estimated=chosen), found=[])
    grid = _grid(sandwich.fit, question, variable)
    asked = replace(question, at={name: grid[0]})
    found = margins_on(
        sandwich, asked, [{name: x} for x in grid], Inference(level, call.inference.dist)
    )
    table = found.frame(pl.DataFrame({GROUP: np.arange(fit.n_groups)}), fit.n_groups, asked.columns)
    cells = table[:, 1 : 1 + len(question.across)]
    cells.columns = [str(i) for i in range(cells.width)]
    x = table.to_series(1 + cells.width).alias("x")
    table = table[[GROUP, "estimate", "conf_low", "conf_high"]].with_columns(x, *cells)
    table = table.filter(chosen[table[GROUP].to_numpy()])
    if table["estimate"].has_nulls() and x.dtype.is_float():
        notes.append("What the rows do not determine is left out.")
    if (table := table.drop_nulls("estimate")).is_empty():
        raise ValueError(
            f"there is nothing to draw: the rows do not determine the effect of {name!r}"
        )
    table = _with_lines(table, cells.columns, question, notes)
    if len(grid[0]) == 1 and is_categorical(name, question.replay):
        table = table.with_columns(x=as_text(pl.col("x"), x.dtype), place=pl.col("x").rank("dense"))
    else:
        table = table.with_columns(
            x=on_axis(Variable.of("x", Ref("x", x.dtype), "label", table.schema))
        )
    if table["conf_low"].has_nulls():
        why = ", as absorbed effects have no errors" * bool(fit.effects.factors)
        notes.append(f"Some or all of it has no interval{why}.")
    if (call.model.design.weights or call.model.design.decay) and not fit.kind.weighs_trials:
        notes.append("Each row counts once, whatever its weight.")
    keys = fit.engine.groups.keys
    return labelled(table, keys, names_of(keys, fit.inputs), notes)


def _with_lines(
    table: pl.DataFrame, cells: list[str], question: Question, notes: list[str]
) -> pl.DataFrame:
    if not cells:
        return table.with_columns(line=pl.lit(""))
    distinct = table[cells].unique().sort(cells, nulls_last=True)
    room = max(1, min(_MOST_LINES, MAX_POINTS // (table[GROUP].n_unique() * _POINTS)))
    names = [each.ref.name for each in question.across]
    if distinct.height > room:
        of = ", ".join(map(printable, names))
        notes.append(f"The first {room} of {counted(distinct.height, 'value')} of {of}.")
    lines = distinct.head(room).with_columns(line=pl.Series(key_labels(distinct.head(room), names)))
    return lines.join(table, cells, nulls_equal=True, maintain_order="left_right").drop(cells)


def path(call: Call, question: stability.Question, level: float, most: int) -> Drawn:
    """The `statistic` at each time `x` that is not trimmed, with its `boundary` and its `peak`."""
    fit = call.solve()
    process = stability.Process.of(fit, call.model.cov, question)
    chosen, notes = first_groups(process.df > 0, most)
    room = max(2, MAX_POINTS // int(chosen.sum()) - 1)

    def rows(own: Path) -> pl.DataFrame:
        values = own.statistics(question.trim)
        columns = {GROUP: own.each(own.groups), "row": own.rows, "statistic": values}
        return pl.DataFrame(columns).filter(values >= 0)

    table = pl.concat(process.scores.read(rows, chosen))
    if table.is_empty():
        raise ValueError("there is nothing to draw: no time lies between the trimmed ends")
    if idle := int(chosen.sum()) - table[GROUP].n_unique():
        notes.append(f"With no time between the trimmed ends: {counted(idle, 'group')}.")
    place, statistic = pl.int_range(pl.len()), pl.col("statistic")
    table = table.with_columns(
        peak=(place == statistic.arg_max()).over(GROUP),
        stretch=(place * room // pl.len()).over(GROUP),
    )
    if (
        thinned := table.filter((place == statistic.arg_max()).over(GROUP, "stretch"))
    ).height < table.height:
        notes.append("Each point is the greatest of some neighbouring times.")
    boundaries: Array = np.full(fit.n_groups, np.nan)
    boundaries[chosen] = sup_lm_quantile(level, process.df[chosen], question.trim)
    table = thinned.with_columns(
        process.scores.times.gather(thinned["row"]), boundary=boundaries[thinned[GROUP].to_numpy()]
    )
    table = table.select(GROUP, "statistic", "boundary", "peak", x=on_axis(question.time))
    keys = fit.engine.groups.keys
    return labelled(table.with_row_index("place"), keys, names_of(keys, fit.inputs), notes)
