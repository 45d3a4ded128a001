"""Tables from `partial`, read as the parts of one model."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.queries import collect
from polars_het.common.refusals import ONLY_SUMS
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.engine.parts import ALL_ROWS, COPIES, FAULT, PART, PartSums
from polars_het.engine.strategies.part_moments import Feature, PartMoments, joined
from polars_het.fitting.levels import base_first, code_slot
from polars_het.model.design import Design
from polars_het.model.dtypes import exceeds_float, resolution_of
from polars_het.model.variables import Variable, slot_of
from polars_het.storage.columns import array, damaged, statuses
from polars_het.storage.dtype_text import parse_dtype
from polars_het.storage.model_reader import ModelReader, key_inputs, level_values, reading
from polars_het.storage.partials import PARTIAL, check_width
from polars_het.storage.transit import keys_of, opened

_SLICE_CELLS = 2**21  # of the moments that are held as they were stored
_SLICE_MODELS = 2**11
_NO_CHANCE = 5  # Parts of so many rows are not equal by chance.


class _Piece(NamedTuple):
    """Parts whose tables describe them alike."""

    model: dict[str, Any]
    tables: Array  # which of those that were given each part is from
    keys: list[pl.Series]
    counts: pl.DataFrame
    seen: pl.Series
    batches: list[PartMoments]  # with no names for their features yet


def _frames(table: object) -> Iterator[pl.DataFrame]:
    """A lazy table is read in slices, since the moments of dummies are mostly zeros."""
    if not isinstance(table, pl.LazyFrame) or "moments" not in table.collect_schema():
        yield opened(table, PARTIAL, "a table from `partial`")
        return
    first = opened(table.head(1), PARTIAL, "a table from `partial`")
    step = 4 * _SLICE_CELLS // math.comb(len(first["model"][0]["factors"]) + 4, 4)
    height = collect(table.select(pl.len())).item()
    if not table.explain().lstrip().startswith(("Parquet SCAN", "Ipc SCAN")):
        step = height  # It may not come in the same order twice.
    for start in range(0, height, step):
        yield opened(table.slice(start, step), PARTIAL, "a table from `partial`")


def _stacked(tables: Sequence[object]) -> Iterator[tuple[pl.DataFrame, Array]]:
    """Their frames, with each row's table. Many small ones are quicker to read as one."""
    if any(isinstance(table, pl.LazyFrame) for table in tables):
        for number, table in enumerate(tables):
            yield from ((frame, np.full(frame.height, number)) for frame in _frames(table))
        return
    numbered = enumerate(frame for table in tables for frame in _frames(table))
    for _, alike in groupby(numbered, lambda pair: pair[1].schema):
        numbers, frames = zip(*alike, strict=True)
        yield pl.concat(frames), np.repeat(numbers, list(map(len, frames)))


def _alike(models: pl.Series) -> list[tuple[dict[str, Any], list[int]]]:
    """Each description, with its rows. Comparing them takes much memory, so it goes by slices."""
    found: dict[str, tuple[dict[str, Any], list[int]]] = {}
    for start in range(0, len(models), _SLICE_MODELS):
        some = models.slice(start, _SLICE_MODELS).to_frame().with_row_index(offset=start)
        for model, places in some.group_by("model", maintain_order=True).agg("index").iter_rows():
            found.setdefault(repr(model), (model, []))[1].extend(places)
    return list(found.values())


def _pieces(frame: pl.DataFrame, tables: Array) -> Iterator[_Piece]:
    for model, places in _alike(frame["model"]):
        check_width(m := len(model["factors"]) + 1)
        powers = 3 if any(entry["role"] == "weights" for entry in model["inputs"]) else 1
        step = max(1, _SLICE_CELLS // (powers * math.comb(m + 3, 4)))
        for start in range(0, len(places), step):
            some = places[start : start + step]
            whole = some[-1] - some[0] + 1 == len(some)
            rows = frame.slice(some[0], len(some)) if whole else frame.drop("model")[some]
            counts = rows.select(
                pl.col("n_obs").alias(COPIES),
                (pl.col("n_obs") + pl.col("n_dropped")).alias(ALL_ROWS),
                pl.Series(FAULT, statuses(rows["status"])),
            )
            keys, moments = keys_of(rows, model, PARTIAL), _moments(rows, m, powers)
            batches = moments.compacted() if _has_levels(model) else [moments]
            yield _Piece(model, tables[some], keys, counts, rows["seen"].rechunk(), batches)


def _has_levels(model: dict[str, Any]) -> bool:
    return any(entry["levels"] is not None for entry in model["inputs"])


def _moments(rows: pl.DataFrame, m: int, powers: int) -> PartMoments:
    moments = array(rows["moments"], powers, math.comb(m + 3, 4))
    sound, n_obs = (rows["status"] == "ok").to_numpy(), rows["n_obs"].to_numpy()
    if not np.allclose(moments[sound, 0, 0], n_obs[sound], 1e-9, 0):
        raise damaged("its moments do not count the rows that 'n_obs' does")
    centre, factor = array(rows["centre"], m), array(rows["factor"], m, m)
    logs = rows["log_weight"].to_numpy()
    parts = PartMoments(np.arange(rows.height), {}, centre, factor, moments, logs, None)
    return parts if (used := sound & (n_obs > 0)).all() else parts.take(used)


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


def _equation(model: dict[str, Any]) -> str:
    listed = (f"{e['role']} {e['text'] or e['name']} ({e['unit']})" for e in model["inputs"])
    return f"[{', '.join(listed)}; {len(model['design'])} terms]"


@dataclass(frozen=True, eq=False)
class StoredParts:
    pieces: Sequence[_Piece]

    @staticmethod
    def read(tables: Sequence[object]) -> "StoredParts":
        pieces: list[_Piece] = []
        for frame, numbers in _stacked(tables):
            with reading():
                pieces += _pieces(frame, numbers)
        with reading():
            for piece in pieces:
                if _identity(piece.model) != _identity(pieces[0].model):
                    raise ValueError(
                        f"the partials are of different models: {_equation(pieces[0].model)} and "
                        f"{_equation(piece.model)}"
                    )
            (parts := StoredParts(pieces))._warn_of_repeats()
        return parts

    @cached_property
    def model(self) -> dict[str, Any]:
        """The first, with each input as it is in the part that knows it least finely."""

        def coarseness(entry: dict[str, Any]) -> tuple[float, bool, bool]:
            dtypes = [parse_dtype(text) for text in (entry["type"], *entry["read_types"])]
            return max(map(resolution_of, dtypes)), dtypes[0].is_float(), exceeds_float(dtypes[0])

        models = {
            repr([(e["type"], e["read_types"]) for e in p.model["inputs"]]): p.model
            for p in self.pieces
        }
        versions = zip(*(model["inputs"] for model in models.values()), strict=True)
        return {**self.pieces[0].model, "inputs": [max(each, key=coarseness) for each in versions]}

    @cached_property
    def keys(self) -> pl.DataFrame:
        """Each part's, under their own names."""
        columns = []
        for i, name in enumerate(key_inputs(self.model)):
            own = [piece.keys[i].alias("key") for piece in self.pieces]
            if zone := getattr(own[0].dtype, "time_zone", None):
                own = [each.dt.convert_time_zone(zone) for each in own]
            stacked = pl.concat(map(pl.Series.to_frame, own), how="vertical_relaxed")
            columns.append(stacked.to_series().rechunk().alias(name))
        return pl.DataFrame(columns)

    @cached_property
    def counts(self) -> pl.DataFrame:
        return pl.concat(piece.counts for piece in self.pieces).rechunk().with_row_index(PART)

    def _numbered(self) -> Iterable[tuple[int, _Piece]]:
        """Each piece, after the number of its first part."""
        firsts = np.cumsum([0, *(piece.counts.height for piece in self.pieces)])
        return zip(firsts.tolist(), self.pieces, strict=False)

    def _warn_of_repeats(self) -> None:
        """Small parts are equal by chance, unless a date is among their keys."""
        marks = np.full(self.counts.height, np.nan)
        tables = np.concatenate([piece.tables for piece in self.pieces])
        for first, piece in self._numbered():
            for batch in piece.batches:
                marks[first + batch.groups] = batch.marks()
        names = [str(i) for i in range(self.keys.width)]
        parts = pl.DataFrame(
            [*map(pl.Series.alias, self.keys, names), *self.counts.select(n=COPIES)]
        )
        parts = parts.with_columns(mark=marks, table=tables).filter(pl.col("mark").is_not_nan())
        content, again = pl.struct(*names, "n", "mark"), pl.col("again")
        dated = any(dtype.is_temporal() for dtype in self.keys.dtypes)
        parts = parts.with_columns(
            again=~content.is_first_distinct(), whole=content.hash() // 2**32
        )
        parts = parts.with_columns(pl.col("whole").sum().over("table"))
        copied = pl.col("table") > pl.col("table").min().over("whole")  # an earlier table
        wholly = (copied | (pl.len().over(content) == 2).all()) & (pl.len().over("table") > 2)
        repeats = parts.filter(again & (wholly | dated | (pl.col("n") >= _NO_CHANCE)))
        if repeats.height:
            first_keys = dict(zip(self.keys.columns, map(str, repeats.row(0)), strict=False))
            warn(
                f"{repeats.height:,} parts have the keys and the sums of others, so their "
                f"{repeats['n'].sum():,} rows count twice{f', as at {first_keys}' * bool(names)}. "
                "Was a table given twice, or a day's job run again? Keep one file for each day."
            )

    def sums(self, reader: ModelReader, design: Design) -> PartSums:
        """Their numbers in the reader's slots. It also tells the reader's inputs the levels."""
        inputs, seen = reader.inputs, {}
        for place, variable in reader.variables.items():
            if variable.role == "level":
                seen[variable.slot] = found = self._seen(place, variable)
                values = base_first(variable, found[variable.slot].unique().sort())
                values = (
                    pl.Series(values.name, [False, True]) if values.dtype == pl.Boolean else values
                )
                inputs.levels = {**inputs.levels, variable.slot: values}
        weight, batches = slot_of(design.weights), list[PartMoments]()
        for first, piece in self._numbered():
            features = _features(piece.model, reader, design)
            batches += [
                replace(each, groups=each.groups + first, features=features, weight=weight)
                for each in piece.batches
            ]
        return PartSums(joined(batches), seen, ONLY_SUMS)

    def _seen(self, place: int, variable: Variable) -> pl.DataFrame:
        tables = []
        for first, piece in self._numbered():
            values = _values(piece.model, place, variable)
            part, level = np.nonzero(array(piece.seen.list.get(place - 1), len(values)))
            numbers = pl.Series(PART, part + first, self.counts[PART].dtype)
            tables.append(pl.DataFrame([numbers, values.gather(level)]))
        return pl.concat(tables)


def _values(model: dict[str, Any], place: int, variable: Variable) -> pl.Series:
    texts = pl.Series(variable.slot, model["inputs"][place - 1]["levels"], pl.String)
    return level_values(texts, variable.dtype)


def _features(model: dict[str, Any], reader: ModelReader, design: Design) -> dict[Feature, int]:
    codes = {}  # of this model's levels among all. One with no usable row gets none.
    for place, variable in reader.variables.items():
        if variable.role == "level":
            known = {value: i for i, value in enumerate(reader.inputs.levels[variable.slot])}
            codes[place] = [known.get(value, -1) for value in _values(model, place, variable)]

    def piece(place: int, level: int | None) -> tuple[str, int | None]:
        variable = reader.variables[place]
        if level is None:
            return variable.slot, None
        if variable.basis:
            return list(variable.basis)[level - 1], None
        return code_slot(variable.slot), codes[place][level - 1]

    features = [frozenset(piece(p["input"], p["level"]) for p in each) for each in model["factors"]]
    features.append(frozenset([(design.response.slot, None)]))
    return {feature: j for j, feature in enumerate(features)}
