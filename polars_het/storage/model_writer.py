"""The column `model`, which says what a stored table's numbers are of.
All rows have the same, but for what each group's transforms have learned.
"""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.fitting.regressors import Piece, Regressors
from polars_het.fitting.transforms.learning import learners
from polars_het.model.design import Design, variables_of
from polars_het.model.dtypes import as_number, is_quantity
from polars_het.model.expression_trees import FITTED
from polars_het.model.responses import QUANTILE_KEY
from polars_het.model.variables import USABLE, Variable
from polars_het.storage.columns import NUMBERS, lists
from polars_het.storage.dtype_text import dtype_text

_TEXTS = pl.List(pl.String)
_FACTORS = pl.List(pl.List(pl.Struct({"input": pl.Int64, "level": pl.Int64})))
_INPUT = pl.Struct(
    {
        **dict.fromkeys(["name", "role", "origin", "column", "text", "type", "unit"], pl.String),
        "reads": _TEXTS,
        "read_types": _TEXTS,
        "levels": _TEXTS,
        "level_numbers": NUMBERS,
        "learned": NUMBERS,
    }
)
MODEL = pl.Struct(
    {
        **dict.fromkeys(["estimator", "cov", "dist", "variance", "window"], pl.String),
        "level": pl.Float64,
        "inputs": pl.List(_INPUT),
        "terms": _TEXTS,
        "design": _FACTORS,
        "factors": _FACTORS,
        "variance_factors": _FACTORS,
    }
)
SEEN = pl.List(pl.List(pl.Boolean))


class ModelWriter:
    """Collects the inputs that a table names, and numbers them from 1."""

    def __init__(self, fit: Fit, design: Design, more: Sequence[Levels] = ()) -> None:
        self._design = design
        self._fit, self._entries = fit, list[tuple[Variable, str]]()
        self._levels = {each.variable: each for each in [*fit.x.levels, *more]}
        for key in fit.inputs.keys:
            self.add(key, "key")
        self.add(design.response, "response")
        for variable in variables_of(design.terms):
            self.add(variable, "regressor")
        for weight, role in [
            (design.weights, "weights"),
            (design.counts, "frequency"),
            (design.offset, "offset"),
            (design.decay and design.decay.time, "decay"),
        ]:
            if weight is not None:
                self.add(weight, role)

        for factor in design.absorbed:
            self.add(factor, "absorbed")

    def place(self, variable: Variable, role: str) -> int:
        return self._entries.index((variable, role)) + 1

    def add(self, variable: Variable, role: str) -> None:
        if role != "variance" or (variable, "regressor") not in self._entries:
            self._entries.append((variable, role))

    def factors(self, x: Regressors) -> list[list[dict[str, int | None]]]:
        places: dict[str, tuple[int, int | None]] = {}
        for place, (variable, role) in enumerate(self._entries, start=1):
            if role in ("regressor", "variance"):
                places[self._levels.get(variable, variable).slot] = place, None
                places |= {slot: (place, j) for j, slot in enumerate(variable.basis, start=1)}

        def pair(piece: Piece) -> dict[str, int | None]:
            place, column = places[piece.slot]
            return {"input": place, "level": column if piece.code is None else piece.code + 1}

        return [[pair(p) for p in column.pieces if p.slot != USABLE] for column in x.columns]

    def model(self, x: Regressors, **fields: object) -> pl.Series:
        import pyarrow as pa

        inputs = [self._input(*entry) for entry in self._entries]
        places = {v: i for i, (v, role) in enumerate(self._entries, start=1) if role == "regressor"}
        design = [
            [{"input": places[f.variable], "level": 1 if f.all_levels else None} for f in term]
            for term in self._design.terms
        ]
        value = {
            "inputs": inputs,
            "design": design,
            "window": None if (window := self._fit.inputs.window) is None else window.describe(),
            "terms": x.names,
            "factors": self.factors(x),
            **fields,
        }
        one = pl.Series(pa.array([value], pl.Series(dtype=MODEL).to_arrow().type))
        fit, learned = self._fit, {}
        for place, (variable, _) in enumerate(self._entries):
            if own := learners([variable]):
                numbers = np.hstack([fit.x.learned.numbers[each] for each in own])
                sealed = np.column_stack([numbers, checksum(numbers, fit.solution.slopes)])
                learned[place] = lists(sealed, fit.estimated)
        return with_learned(one.new_from_index(0, self._fit.n_groups), learned)

    def _input(self, variable: Variable, role: str) -> dict[str, object]:
        ref, levels = variable.ref, self._levels.get(variable)
        origin = "formula" if ref.origin == "formula" else "expression"
        column = None if ref.name in variable.reads else ref.name
        if ref.is_fitted:
            origin, column = "fitted", None
        elif ref.origin != "lost" and ref.is_column:
            column = ref.roots[0]
            origin = "formula" if ref.origin == "formula" else "column"
        reads = {name: dtype for name, dtype in variable.reads.items() if name != FITTED}
        text, inputs = ref.printed if origin == "expression" else None, self._fit.inputs
        if (stack := inputs.stack) and variable is stack.y:
            origin, column, text = "responses", None, json.dumps(stack.described)
        elif stack and variable in stack.keys:
            origin = "responses"
            text = json.dumps(stack.quantiles) if variable.slot == QUANTILE_KEY else None
            if not any(ref.name in each.reads for each in inputs.variables):
                # Other readers take it for a column that new rows must have.
                origin, reads = "column", {ref.name: ref.dtype}
        if role == "decay" and self._design.decay:
            text = self._design.decay.half_life
        return {
            "name": ref.name,
            "role": role,
            "origin": origin,
            "column": column if variable.is_prepared else None,
            "text": text,
            "type": dtype_text(ref.dtype),
            "unit": variable.unit,
            "reads": list(reads),
            "read_types": [dtype_text(dtype) for dtype in reads.values()],
            "levels": None if levels is None else level_texts(levels.values).to_list(),
            "level_numbers": None if levels is None else level_numbers(levels.values).to_list(),
            "learned": [] if variable.sources else None,
        }

    def seen(self) -> pl.Series:
        """For each group and input, whether it has each level."""
        import pyarrow as pa

        n_groups, blank = self._fit.n_groups, np.zeros((self._fit.n_groups, 0), dtype=bool)
        masks = [getattr(self._levels.get(v), "present", blank) for v, _ in self._entries]
        ends = np.cumsum([0, *np.tile([mask.shape[1] for mask in masks], n_groups)])
        inner = pa.LargeListArray.from_arrays(ends, pa.array(np.hstack(masks).ravel()))
        return pl.Series(pa.LargeListArray.from_arrays(np.arange(n_groups + 1) * len(masks), inner))


def checksum(numbers: Array, slopes: Array) -> Array:
    """Ties what a group learned to its coefficients, so that another group's numbers show."""
    bits = (np.hstack([numbers, slopes]) + 0.0).view(np.uint64)  # An engine may drop the sign of 0.
    odd = np.arange(1, 2 * bits.shape[1], 2, dtype=np.uint64)
    return np.asarray((bits * odd).sum(axis=1) >> np.uint64(12), dtype=np.float64)


def with_learned(models: pl.Series, learned: Mapping[int, pl.Series | pl.Expr]) -> pl.Series:
    """The models with this field of the inputs at these places, which count from 0."""
    if not learned:
        return models
    inputs = models.struct.field("inputs")
    entries = [inputs.list.get(i, null_on_oob=True) for i in range(max(inputs.list.len()))]
    for place, numbers in learned.items():
        entries[place] = entries[place].struct.unnest().with_columns(learned=numbers).to_struct()
    return models.struct.unnest().with_columns(inputs=pl.concat_list(entries)).to_struct()


def level_texts(values: pl.Series) -> pl.Series:
    if values.dtype == pl.Binary:
        return values.bin.encode("hex")
    return (values.to_physical() if values.dtype.is_temporal() else values).cast(pl.String)


def level_numbers(values: pl.Series) -> pl.Series:
    if not is_quantity(values.dtype):
        return pl.Series([None] * len(values), dtype=pl.Float64)
    return pl.select(as_number(pl.lit(values), values.dtype)).to_series()
