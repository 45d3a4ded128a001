"""The rows of the charts of many estimates: against their precision, and over windows."""

from collections.abc import Sequence

import polars as pl

from polars_het.common.tables import COEFFICIENTS
from polars_het.fitting.estimates import Inference
from polars_het.inference.hypotheses import unknown_term
from polars_het.model.design import INTERCEPT
from polars_het.report.labels import counted, printable
from polars_het.report.plot_data import MAX_POINTS, Drawn
from polars_het.sources.call import Call
from polars_het.sources.query import Query

_MAX_TERMS = 6
_BINS = 26  # along each axis, so that all panels' cells are within MAX_POINTS


def _estimates(call: Call, terms: Sequence[str] | None, level: float) -> Drawn:
    """The coefficient table, with its keys named by their places."""
    cov, inference, notes = call.model.cov, Inference(level, call.inference.dist), []
    table = call.source.collect(call.model, Query.coefficients(cov, inference))
    table.columns = [*(f"key{i}" for i in range(len(call.inputs.keys))), *COEFFICIENTS]
    known = table["term"].unique(maintain_order=True).to_list()
    for term in terms or ():
        if term not in known:
            raise unknown_term(term, known)
    chosen = list(terms or [term for term in known if term != INTERCEPT] or known)
    if len(chosen) > _MAX_TERMS:
        notes.append(f"The first {_MAX_TERMS} of {len(chosen)} terms; choose with `terms`.")
    table = table.filter(pl.col("term").is_in(chosen[:_MAX_TERMS]))
    if not table["std_error"].count():
        raise ValueError("there is nothing to draw: no group could be fitted; see its `status`")
    return Drawn(
        table.with_columns(pl.col("term").replace(known, list(map(printable, known)))), notes
    )


def precision(call: Call, terms: Sequence[str] | None) -> Drawn:
    """The number of groups in each cell of estimate and 1/std_error."""
    table, notes = _estimates(call, terms, 0.95)
    points = table.drop_nulls("std_error").select("term", x="estimate", y=1 / pl.col("std_error"))

    def is_central(value: pl.Expr) -> pl.Expr:
        low, high = (value.quantile(share, "nearest").over("term") for share in (0.001, 0.999))
        return value.is_between(low, high)

    inside = points.filter(is_central(pl.col("x")), is_central(pl.col("y")))
    if left_out := table.height - inside.height:
        notes.append(f"Extreme or with no error, and left out: {counted(left_out, 'estimate')}.")
    edges: dict[str, pl.Expr] = {}
    for axis in "xy":
        value = pl.col(axis)
        low, width = value.min().over("term"), (value.max() - value.min()).over("term") / _BINS
        width = pl.when(width > 0).then(width).otherwise(low.abs() / _BINS + 1e-300)
        start = low + ((value - low) / width).floor().clip(0, _BINS - 1) * width
        edges |= {axis: start, f"{axis}2": start + width}
    cells = inside.with_columns(**edges).group_by("term", *edges, maintain_order=True)
    return Drawn(cells.agg(groups=pl.len()), notes)


def rolling(call: Call, terms: Sequence[str] | None, level: float, max_groups: int) -> Drawn:
    """The first groups' estimates at each window's end, thinned evenly if they are many."""
    table, notes = _estimates(call, terms, level)
    *keys, time = [f"key{i}" for i in range(len(call.inputs.keys))]
    table = table.with_columns(number=pl.struct(keys).rle_id() if keys else pl.lit(0))
    if (total := table["number"].n_unique()) > max_groups:
        notes.append(f"The first {max_groups} of {counted(total, 'group')}; choose with `group`.")
    table = table.filter(pl.col("number") < max_groups)
    if (step := -(-table.height // MAX_POINTS)) > 1:
        notes.append(f"One window in {step}.")
        table = table.filter(pl.int_range(pl.len()).over("number", "term") % step == 0)
    names = [
        ", ".join(map(printable, row[: len(keys)])) for row in table.select(*keys, time).iter_rows()
    ]
    drawn = table.select("term", "estimate", "conf_low", "conf_high", x=time)
    return Drawn(drawn.with_columns(group=pl.Series(names, dtype=pl.String)), notes)
