"""The rows of the charts of the spread: coefficients along q, and rows within their band."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_het.engine.seam.groups import GROUP, factorise
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference import rowwise
from polars_het.model.design import variables_of
from polars_het.model.responses import QUANTILE_KEY
from polars_het.model.variables import USABLE, Variable, with_sources
from polars_het.report.estimate_data import estimates, first_lines, in_view
from polars_het.report.labels import counted, key_labels, printable
from polars_het.report.plot_data import MAX_POINTS, Drawn, first_groups, labelled, names_of, on_axis
from polars_het.sources.call import Call


def along_quantiles(
    call: Call, terms: Sequence[str] | None, level: float, max_groups: int, reference: float | None
) -> Drawn:
    (table, notes), keys, _ = estimates(call, terms, level, apart=[QUANTILE_KEY])
    most = max(1, MAX_POINTS // (table["panel"].n_unique() * table[QUANTILE_KEY].n_unique()))
    table = first_lines(table, keys, min(max_groups, most), notes)
    labels = pl.Series(key_labels(table[keys], None)) if keys else pl.lit("")
    ends = ["conf_low", "estimate", "conf_high"]
    if thin := table.filter(status="thin_tail")[QUANTILE_KEY].unique().sort().to_list():
        notes.append(f"Under 5 rows lie beyond q = {', '.join(map(str, thin))} in some group.")
    table = table.select("panel", "term", *ends, x=QUANTILE_KEY, group=labels)
    return Drawn.of(in_view(table, notes, reference, clipped=False), notes)


def _sample(fit: Fit, panels: pl.Series, chosen: pl.Series, notes: list[str]) -> pl.DataFrame:
    """Prepared rows of one fitted group for each panel, with the panel in GROUP."""
    firsts = np.zeros(fit.n_groups, dtype=bool)
    able = np.flatnonzero(fit.estimated & panels.is_in(chosen.implode()).to_numpy())
    firsts[able[np.unique(panels.to_numpy()[able], return_index=True)[1]]] = True
    room = MAX_POINTS * firsts.sum() // len(able)  # Each row has a point on each line.
    n_rows = int(fit.n_obs[firsts].sum())
    shares = np.where(firsts, 1.0 if n_rows <= room else room / firsts.sum() / fit.n_obs, 0.0)
    read = (v for v in fit.inputs.variables if v.is_prepared and v not in fit.inputs.keys)
    slots = [slot for v in read for slot in (v.slot, v.rest) if slot]
    table = fit.engine.sample(lambda rows: rows.stack(1.0), slots, shares)
    if table.height < n_rows:
        notes.append(f"A random sample of {table.height:,} of {counted(n_rows, 'row')}.")
    return table.with_columns(panels.gather(table[GROUP]).alias(GROUP), **{USABLE: True})


def band(call: Call, variable: Variable, level: float | None, max_groups: int) -> Drawn:
    """Rows with `x` and `y`, once for each `line`, and their own `fitted`, `lower` and `upper`."""
    fit, design = call.solve(), call.model.design
    keys = fit.engine.groups.keys
    shared = keys.drop(QUANTILE_KEY, strict=False)
    shared, ids = factorise(shared) if shared.width else (shared, np.zeros(fit.n_groups, np.intp))
    drawable = np.bincount(ids, fit.estimated) > 0
    chosen, notes = first_groups(drawable, max_groups)
    panels = pl.Series(GROUP, ids)
    rows = _sample(fit, panels, pl.Series(np.flatnonzero(chosen)).cast(panels.dtype), notes)
    layers = keys.with_columns(panels) if keys.width else panels.to_frame()
    rows = rows.join(layers.filter(fit.estimated), on=GROUP, maintain_order="left")

    interval = None if level is None else "prediction"
    inference = Inference(level or 0.95, "t")
    plan = rowwise.predict(call.model.cov.sandwich(fit), design, interval, inference, "keep")
    fitted, _, lower, upper = plan.of_frame(
        rows.lazy().drop(GROUP), ["fitted", "std_error", "lower", "upper"]
    )
    several = QUANTILE_KEY in rows.columns
    line = pl.format("q={}", QUANTILE_KEY) if several else pl.lit("fitted")
    y = pl.col(fit.y.slot).cast(pl.Float64)
    table = rows.select(GROUP, fitted, lower, upper, x=on_axis(variable), y=y, line=line)
    own = {*variable.reads, *(name for key in call.inputs.keys for name in key.reads)}
    reads = [*variables_of(design.terms), *design.absorbed, *filter(None, [design.offset])]
    reads += [*call.model.estimator.variance_variables(), *filter(None, [design.weights])] * bool(
        level
    )
    if others := sorted({name for each in with_sources(reads) for name in each.reads} - own):
        table = _in_bins(table)
        notes.append(
            f"The lines are medians within bins, over {', '.join(map(printable, others))}."
        )
    return labelled(table.drop_nulls("x").head(5_000), shared, names_of(shared, call.inputs), notes)


def _in_bins(table: pl.DataFrame) -> pl.DataFrame:
    """Other variables make the rows' own predictions scatter, so neighbours share their median."""
    place = pl.col("x").rank("dense")
    if table.schema["x"] != pl.String:
        n_bins = (pl.len().sqrt() / 2).clip(3, 16).floor()
        place = ((pl.col("x").rank("min") - 1) * n_bins / pl.len()).floor()
    table = table.with_columns(bin=place.over(GROUP, "line"))
    within = [GROUP, "line", "bin"]
    return table.with_columns(
        pl.col("fitted", "lower", "upper").median().over(within),
        at=pl.col("x").sort().get(pl.len() // 2).over(within),
    ).drop("bin")
