"""Sums of some rows that merge with those of others.

With v = (1, x, y), every sum that HC0, HC1, Koenker's and White's test need is a fourth moment of
v, whatever the coefficients turn out to be. A part keeps those moments in its own centred and
orthogonal coordinates, so that no digit is lost before the parts meet.
"""

import json
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.checks import suggestion
from polars_het.common.refusals import ONLY_SUMS
from polars_het.common.status import Status, worst
from polars_het.common.tables import Schema, Table, only
from polars_het.common.types import Array
from polars_het.engine.moments import MomentEngine
from polars_het.engine.seam.groups import GROUP, Groups, count_groups, factorise
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.engine.strategies.fourth_moments import PartMoments, moment_places, pairs
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import base_first, code_slot
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import expand
from polars_het.model.design import Design, Factor
from polars_het.model.dtypes import exceeds_float, resolution_of
from polars_het.model.expression_trees import holds_rows, is_elementwise
from polars_het.model.inputs import Inputs
from polars_het.model.responses import RESPONSE
from polars_het.model.variables import Variable
from polars_het.storage.columns import (
    FIRST_FORMAT,
    HEAD,
    MATRIX,
    NUMBERS,
    array,
    damaged,
    lists,
    statuses,
)
from polars_het.storage.dtype_text import parse_dtype
from polars_het.storage.model_reader import (
    ModelReader,
    has_responses,
    key_inputs,
    level_values,
    reading,
)
from polars_het.storage.model_writer import MODEL, SEEN, ModelWriter
from polars_het.storage.transit import keys_of, opened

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
    _check_width(len(design.terms) + 2 - design.intercept)


def _check_width(m: int) -> None:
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
    _check_width(m := len(x) + 1)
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


class Combined(NamedTuple):
    engine: MomentEngine
    inputs: Inputs
    design: Design


def _identity(model: dict[str, Any]) -> object:
    """What parts must share. Their levels and the widths of their numbers may differ."""
    fields = "name", "role", "origin", "unit", "reads", "learned"
    inputs = [
        [
            *(entry[name] for name in fields),
            {name: text for name, text, _ in json.loads(entry["text"])}
            if entry["origin"] == "responses" and entry["text"]
            else entry["text"],
            entry["levels"] is None,
            entry["type"] if "Enum" in entry["type"] else "",
        ]
        for entry in model["inputs"]
    ]
    return inputs, model["design"]


def combine(
    tables: Sequence[object], by: Sequence[str] | None, expressions: Sequence[pl.Expr]
) -> Combined:
    layouts: list[tuple[dict[str, Any], pl.DataFrame]] = []
    frames = [opened(table, PARTIAL, "a table from `partial`") for table in tables]
    with reading():
        names = key_inputs(frames[0]["model"][0])
        for frame in _stacked(frames):
            same = frame["model"].n_unique() == 1
            for rows in [frame] if same else frame.partition_by("model"):
                layouts.append((rows["model"][0], rows))
        for model, _ in layouts:
            if _identity(model) != _identity(layouts[0][0]):
                raise ValueError(
                    f"the partials are of different models: {_equation(layouts[0][0])} and "
                    f"{_equation(model)}"
                )
        for name in by or ():
            if name not in names:
                raise ValueError(
                    f"`by` has {name!r}, which is no key of the partials; {suggestion(name, names)}"
                )
        own = [RESPONSE] * has_responses(layouts[0][0])
        kept = (
            names if by is None else [name for name in dict.fromkeys(by) if name not in own] + own
        )
        return _merge(layouts, names, kept, expressions)


def _stacked(frames: Sequence[pl.DataFrame]) -> Sequence[pl.DataFrame]:
    return [pl.concat(frames)] if all(f.schema == frames[0].schema for f in frames) else frames


def _equation(model: dict[str, Any]) -> str:
    listed = (f"{e['role']} {e['text'] or e['name']} ({e['unit']})" for e in model["inputs"])
    return f"[{', '.join(listed)}; {len(model['design'])} terms]"


def _merge(
    layouts: Sequence[tuple[dict[str, Any], pl.DataFrame]],
    names: list[str],
    by: list[str],
    expressions: Sequence[pl.Expr],
) -> Combined:
    key_rows = _key_rows([keys_of(rows, model, PARTIAL) for model, rows in layouts], names, by)
    dtypes = dict(zip(by, key_rows.dtypes, strict=True))
    reader = ModelReader(_widest([model for model, _ in layouts]), dtypes, expressions)
    inputs = reader.inputs
    inputs.variables[: len(by)] = sorted(inputs.keys, key=lambda key: by.index(key.ref.name))
    every = pl.concat([rows.select("n_obs", "n_dropped", "status") for _, rows in layouts])
    keys, ids = pl.DataFrame(), np.zeros(every.height, dtype=np.intp)
    if by:
        keys, ids = factorise(key_rows.rename(dict(zip(key_rows.columns, inputs.by, strict=True))))
    n_groups, status = count_groups(keys), statuses(every["status"])
    n_obs, n_dropped, faults = (np.zeros(n_groups, dtype=np.int64) for _ in range(3))
    np.add.at(n_obs, ids, every["n_obs"].to_numpy())
    np.add.at(n_dropped, ids, every["n_dropped"].to_numpy())
    np.maximum.at(faults, ids, status)

    groups = np.split(ids, np.cumsum([rows.height for _, rows in layouts[:-1]]))
    tallies = {
        variable.slot: _tally(place, variable, layouts, groups)
        for place, variable in reader.variables.items()
        if variable.role == "level"
    }
    inputs.levels = {
        v.slot: base_first(v, tallies[v.slot][v.slot].unique().sort())
        for v in inputs.variables
        if v.slot in tallies
    }
    inputs.levels = {
        s: pl.Series(s, [False, True]) if v.dtype == pl.Boolean else v
        for s, v in inputs.levels.items()
    }
    design = reader.design(reader.terms(reader.model["design"], "regressor"))
    parts = [
        _parts(*layout, own, reader, design) for layout, own in zip(layouts, groups, strict=True)
    ]
    counted = Groups(keys, n_obs + n_dropped, n_obs, faults.astype(np.int8))
    return Combined(MomentEngine(counted, ONLY_SUMS, parts, tallies), inputs, design)


def _key_rows(keys: Sequence[Sequence[pl.Series]], names: list[str], by: list[str]) -> pl.DataFrame:
    columns = {}
    for i, name in enumerate(by):
        pieces = [each[names.index(name)].alias("key") for each in keys]
        if zone := getattr(pieces[0].dtype, "time_zone", None):
            pieces = [piece.dt.convert_time_zone(zone) for piece in pieces]
        columns[str(i)] = pl.concat(
            map(pl.Series.to_frame, pieces), how="vertical_relaxed"
        ).to_series()
    return pl.DataFrame(columns)


def _widest(models: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The first, with each input as it is in the part that knows it least finely."""

    def coarseness(entry: dict[str, Any]) -> tuple[float, bool, bool]:
        dtypes = [parse_dtype(text) for text in (entry["type"], *entry["read_types"])]
        return max(map(resolution_of, dtypes)), dtypes[0].is_float(), exceeds_float(dtypes[0])

    versions = zip(*(model["inputs"] for model in models), strict=True)
    return {**models[0], "inputs": [max(entries, key=coarseness) for entries in versions]}


def _values(model: dict[str, Any], place: int, variable: Variable) -> pl.Series:
    texts = pl.Series(variable.slot, model["inputs"][place - 1]["levels"], pl.String)
    return level_values(texts, variable.dtype)


def _tally(
    place: int,
    variable: Variable,
    layouts: Sequence[tuple[dict[str, Any], pl.DataFrame]],
    groups: Sequence[Array],
) -> pl.DataFrame:
    pieces = []
    for (model, rows), own in zip(layouts, groups, strict=True):
        values = _values(model, place, variable)
        part, level = np.nonzero(array(rows["seen"].list.get(place - 1), len(values)))
        pieces.append(pl.DataFrame([pl.Series(GROUP, own[part]), values.gather(level)]))
    return pl.concat(pieces).unique().with_columns(count=1)


def _parts(
    model: dict[str, Any], rows: pl.DataFrame, groups: Array, reader: ModelReader, design: Design
) -> PartMoments:
    @cache
    def codes(place: int) -> list[int | None]:
        """The codes of this layout's levels among all. One with no usable row gets none."""
        variable = reader.variables[place]
        known = reader.inputs.levels[variable.slot].to_list()
        return [known.index(v) if v in known else -1 for v in _values(model, place, variable)]

    def piece(place: int, level: int | None) -> tuple[str, int | None]:
        variable = reader.variables[place]
        if level is None:
            return variable.slot, None
        if variable.basis:
            return list(variable.basis)[level - 1], None
        return code_slot(variable.slot), codes(place)[level - 1]

    features = [
        frozenset(piece(p["input"], p["level"]) for p in pieces) for pieces in model["factors"]
    ]
    features.append(frozenset([(design.response.slot, None)]))
    m, weight = len(features), None if design.weights is None else design.weights.slot
    _check_width(m)
    moments = array(rows["moments"], 1 if weight is None else 3, math.comb(m + 3, 4))
    sound = (rows["status"] == "ok").to_numpy()
    if not np.allclose(moments[sound, 0, 0], rows["n_obs"].to_numpy()[sound], 1e-9, 0):
        raise damaged("its moments do not count the rows that 'n_obs' does")
    parts = PartMoments(
        groups,
        {feature: j for j, feature in enumerate(features)},
        array(rows["centre"], m),
        array(rows["factor"], m, m),
        moments,
        rows["log_weight"].to_numpy(),
        weight,
    )
    used = np.flatnonzero(sound & (rows["n_obs"] > 0).to_numpy())
    return parts.take(used[np.argsort(groups[used], kind="stable")])
