"""Sums of some rows that merge with those of others.

With v = (1, x, y), every sum that HC0, HC1, Koenker's and White's test need is a fourth moment of
v, whatever the coefficients turn out to be. A part keeps those moments in its own centred and
orthogonal coordinates, so that no digit is lost before the parts meet.
"""

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.status import Status, worst
from polars_het.common.tables import Schema, Table, only
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.engine.strategies.part_moments import moment_places, pairs
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import expand
from polars_het.model.design import Design, Factor
from polars_het.model.expression_trees import holds_rows, is_elementwise
from polars_het.model.inputs import Inputs
from polars_het.storage.columns import (
    FIRST_FORMAT,
    HEAD,
    MATRIX,
    NUMBERS,
    lists,
)
from polars_het.storage.model_writer import MODEL, SEEN, ModelWriter

MAX_COLUMNS = 24  # of v. A part has about m⁴/24 numbers.

PARTIAL: Schema = {
    **HEAD,
    "model": MODEL,
    "n_dropped": pl.Int64(),
    "seen": SEEN,
    "centre": NUMBERS,
    "factor": MATRIX,
    "moments": MATRIX,
    "log_weight": pl.Float64(),
}


def check_mergeable(inputs: Inputs, design: Design) -> None:
    for variable in inputs.of_rows:
        expr = variable.ref.expr
        if expr is not None and (
            not is_elementwise(expr, inputs.schema) or holds_rows(expr, inputs.schema)
        ):
            raise ValueError(
                f"{variable.ref.name!r} depends on other rows, as a mean or a shift does, so it "
                "would mean something else in each part; make it a column first"
            )
    check_width(len(design.terms) + 2 - design.intercept)


def check_width(m: int) -> None:
    if m > MAX_COLUMNS:
        raise ValueError(
            f"a partial can have at most {MAX_COLUMNS - 2} terms besides the constant, counting "
            f"every level of a categorical, and this has {m - 2}; its size grows with their "
            "fourth power"
        )


def partial_sums(fit: Fit, design: Design) -> Table:
    """Every level gets a column, as another part may bring a new base."""
    full = [
        tuple(Factor(f.variable, all_levels=True) for f in term) for term in design.terms if term
    ]
    engine, x = expand(fit.engine, fit.inputs, [(), *dict.fromkeys(full)], fit.x.levels)
    check_width(m := len(x) + 1)
    own = design.intercept and not x.levels and fit.weight is None
    frame = fit.solution if own else regress(engine, x.explaining(fit.y))
    n = np.maximum(fit.n_obs, 1)[:, None]
    sizes = np.sqrt(np.where(frame.dependent, frame.spread, frame.pivots) / n)
    scale = np.where(sizes > 0, 2.0 ** np.round(np.log2(sizes)), 1.0)
    to_coordinates, (left, right) = frame.basis / scale[:, None, :], pairs(m)
    _, firsts = np.unique(moment_places(m), return_index=True)

    def kernel(rows: Rows) -> Summands:
        u = rows.transform(frame.centred(rows), to_coordinates)
        forms = [u] if fit.weight is None else [u, fit.solution.weighted(rows, u)]
        return Summands(rows.stack(*(v[left.tolist()] * v[right.tolist()] for v in forms)))

    gram, (down, along), p = engine.sum(kernel).gram, np.divmod(firsts, len(left)), len(left)
    corners = [(0, 0)] if fit.weight is None else [(0, 0), (0, p), (p, p)]  # w⁰, w¹ and w²
    sums = np.stack([gram[:, down + i, along + j] for i, j in corners], axis=1)
    broken = ~(frame.finite & np.isfinite(sums).all(axis=(1, 2)))
    status = worst(fit.status * (fit.status >= Status.NON_FINITE), Status.NON_FINITE.where(broken))
    sound, writer = status == Status.OK, ModelWriter(fit, design)
    return Table(
        {
            "n_obs": fit.n_obs,
            "status": status,
            "format_version": np.full(fit.n_groups, FIRST_FORMAT),
            "model": writer.model(x, estimator="partial"),
            "n_dropped": fit.engine.groups.n_rows - fit.n_obs,
            "seen": writer.seen(),
            "centre": lists(frame.centres, sound),
            "factor": lists(scale[:, :, None] * linalg.invert_triangular(frame.basis), sound),
            "moments": lists(sums, sound),
            "log_weight": only(sound, fit.solution.log_weight),
        }
    )
