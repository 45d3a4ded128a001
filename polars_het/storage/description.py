"""The column `model`, which says what a stored table's numbers are of.
All rows have the same, but for what each group's transforms have learned.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.tables import Schema
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.fitting.regressors import Piece, Regressors
from polars_het.fitting.transforms.learning import learners
from polars_het.model.design import Design, Factor, Term, variables_of
from polars_het.model.dtypes import as_number, is_quantity, resolution_of
from polars_het.model.expressions import FITTED, fitted
from polars_het.model.formula import translate
from polars_het.model.inputs import PREFIX, Inputs
from polars_het.model.variables import Ref, Role, Variable, column, resolve
from polars_het.model.window import Window
from polars_het.storage.cells import NUMBERS, array, damaged, lists
from polars_het.storage.dtype_text import dtype_text, parse_dtype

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

_ROLES: dict[str, Role] = {
    "key": "key",
    "response": "number",
    "weights": "weight",
    "frequency": "weight",
    "omega": "number",
    "absorbed": "label",
}


class Describer:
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
        for weight, role in [(design.weights, "weights"), (design.counts, "frequency")]:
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

        return [list(map(pair, column.pieces)) for column in x.columns]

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
        numbers = self._fit.x.learned.numbers
        learned = {
            place: lists(np.hstack([numbers[each] for each in own]), self._fit.estimated)
            for place, (variable, _) in enumerate(self._entries)
            if (own := learners([variable]))
        }
        return _with_learned(one.new_from_index(0, self._fit.n_groups), learned)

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
        return {
            "name": ref.name,
            "role": role,
            "origin": origin,
            "column": column if variable.is_prepared else None,
            "text": _text(ref) if origin == "expression" else None,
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


def _with_learned(models: pl.Series, learned: Mapping[int, pl.Series | pl.Expr]) -> pl.Series:
    """With this field of the inputs at these places, which count from 0."""
    if not learned:
        return models
    inputs = models.struct.field("inputs")
    entries = [inputs.list.get(i, null_on_oob=True) for i in range(max(inputs.list.len()))]
    for place, numbers in learned.items():
        entries[place] = entries[place].struct.unnest().with_columns(learned=numbers).to_struct()
    return models.struct.unnest().with_columns(inputs=pl.concat_list(entries)).to_struct()


def is_one_model(models: pl.Series) -> bool:
    """Whether the rows differ in nothing but what their groups have learned."""
    if models.n_unique() == 1:
        return True
    entries = enumerate(models[0]["inputs"])
    blank = {i: pl.lit(None, NUMBERS) for i, entry in entries if entry["origin"] == "formula"}
    return _with_learned(models, blank).n_unique() == 1


def _text(ref: Ref) -> str | None:
    return ref.text if ref.expr is None else str(ref.expr.meta.undo_aliases())


def level_texts(values: pl.Series) -> pl.Series:
    if values.dtype == pl.Binary:
        return values.bin.encode("hex")
    return (values.to_physical() if values.dtype.is_temporal() else values).cast(pl.String)


def level_numbers(values: pl.Series) -> pl.Series:
    if not is_quantity(values.dtype):
        return pl.Series([None] * len(values), dtype=pl.Float64)
    return pl.select(as_number(pl.lit(values), values.dtype)).to_series()


def level_values(texts: pl.Series, dtype: pl.DataType) -> pl.Series:
    if dtype == pl.Boolean:
        return texts == "true"
    if dtype == pl.Binary:
        return texts.str.decode("hex")
    if dtype.is_temporal():
        return texts.cast(pl.Int64).cast(dtype)
    return texts if isinstance(dtype, pl.Categorical) else texts.cast(dtype)


class Described:
    """A description read back: its inputs as variables."""

    def __init__(
        self, model: dict[str, Any], keys: Mapping[str, pl.DataType], expressions: Sequence[pl.Expr]
    ) -> None:
        """Of the stored keys, only those in `keys` are kept."""
        self.model, self.entries = model, model["inputs"]
        schema = {
            name: parse_dtype(text, entry["unit"])
            for entry in self.entries
            for name, text in zip(entry["reads"], entry["read_types"], strict=True)
        }
        self.inputs, self._given = Inputs(schema), _named(expressions, schema)
        if unknown := {name for name, _ in self._given} - {entry["name"] for entry in self.entries}:
            wanted = [entry["name"] for entry in self.entries if entry["origin"] == "expression"]
            raise ValueError(
                f"`expressions` has {unknown.pop()!r}, which the stored model has no input for; "
                f"its expressions are {wanted}"
            )
        self.variables = {
            place: self._variable(entry, keys.get(entry["name"]))
            for place, entry in enumerate(self.entries, start=1)
            if entry["role"] != "key" or entry["name"] in keys
        }
        if model["window"] is not None:
            self.inputs.window = Window.described(self.inputs.keys[-1].ref.name, model["window"])

    def _variable(self, entry: dict[str, Any], key_dtype: pl.DataType | None) -> Variable:
        inputs, ref = self.inputs, self._ref(entry)
        role = _ROLES.get(entry["role"], "number" if entry["levels"] is None else "level")
        if ref.origin != "lost":
            variable = inputs.add(entry["role"], ref, role)
        else:
            reads = {name: inputs.schema[name] for name in entry["reads"]}
            slot, coarse = (
                f"{PREFIX}{len(inputs.variables)}",
                max(map(resolution_of, [ref.dtype, *reads.values()])),
            )
            variable = Variable(slot, ref, role, pl.lit(None), ref.dtype, reads, coarse)
            inputs.variables.append(variable)
        if role == "key" and key_dtype is not None:
            variable = replace(variable, dtype=key_dtype, ref=replace(ref, dtype=key_dtype))
            inputs.variables[-1] = variable
        return variable

    def _ref(self, entry: dict[str, Any]) -> Ref:
        name, schema = entry["name"], self.inputs.schema
        dtype = parse_dtype(entry["type"], entry["unit"])
        if entry["origin"] == "column":
            (root,) = entry["reads"]
            return Ref(name, dtype, None if root == name else column(root, schema).alias(name))
        if entry["origin"] == "fitted":
            return Ref(name, dtype, fitted())
        if entry["origin"] == "formula":
            return translate(name, schema)[0]
        candidates = [Ref(name, dtype, expr) for given, expr in self._given if given == name]
        if same := [ref for ref in candidates if _text(ref) == entry["text"]]:
            return same[0]
        rivals = [e for e in self.entries if (e["name"], e["origin"]) == (name, "expression")]
        if not candidates or len(rivals) > 1:
            return Ref(name, dtype, origin="lost", text=entry["text"])
        ref = candidates[0]
        if set(ref.roots) - {FITTED} != set(entry["reads"]):
            raise ValueError(f"the expression {name!r} was {entry['text']}, and not {_text(ref)}")
        warn(
            f"the expression {name!r} was stored as {entry['text']}, and is now {_text(ref)}. "
            "That is harmless only if another version of Polars prints it differently."
        )
        return ref

    def with_role(self, role: str) -> Variable | None:
        places = (place for place in self.variables if self.entries[place - 1]["role"] == role)
        return next((self.variables[place] for place in places), None)

    def terms(self, factors: Sequence[Sequence[dict[str, Any]]], role: str) -> tuple[Term, ...]:
        """The terms that expand to these columns, and then each categorical that has no column."""
        columns: dict[tuple[int, ...], set[int]] = {}
        for pieces in factors:
            full = {piece["input"] for piece in pieces if piece["level"] == 1}
            columns.setdefault(tuple(piece["input"] for piece in pieces), set()).update(full)
        terms = [
            tuple(Factor(self.variables[place], place in full) for place in places)
            for places, full in columns.items()
        ]
        used = {place for places in columns for place in places}
        return (
            *terms,
            *(
                (Factor(variable),)
                for place, variable in self.variables.items()
                if place not in used
                and variable.role == "level"
                and self.entries[place - 1]["role"] == role
            ),
        )

    def design(self, terms: tuple[Term, ...]) -> Design:
        response = self.with_role("response")
        if response is None:
            raise damaged("its model has no response")
        weights, counts = self.with_role("weights"), self.with_role("frequency")
        absorbed = tuple(v for v in self.variables.values() if v.role == "label")
        return Design(response, terms, weights, counts, absorbed)

    def learned(self, models: pl.Series, estimated: Array) -> dict[Variable, Array]:
        numbers: dict[Variable, Array] = {}
        for place, variable in self.variables.items():
            if sizes := learners([variable]):
                lines = models.struct.field("inputs").list.get(place - 1).struct.field("learned")
                if (lines.is_null().to_numpy() & estimated).any():
                    raise damaged(f"what {variable.ref.name!r} learned is missing")
                *cuts, size = np.cumsum(list(sizes.values()))
                numbers |= zip(sizes, np.hsplit(array(lines, size), cuts), strict=True)
        return numbers

    def levels(self, seen: pl.Series) -> list[Levels]:
        found = []
        for place, variable in self.variables.items():
            if (texts := self.entries[place - 1]["levels"]) is not None:
                values = level_values(pl.Series(variable.slot, texts, pl.String), variable.dtype)
                present = array(seen.list.get(place - 1), len(texts)) > 0
                found.append(Levels(variable, values, present))
        return found


def _named(expressions: Sequence[pl.Expr], schema: Schema) -> list[tuple[str, pl.Expr]]:
    named: list[tuple[str, pl.Expr]] = []
    for expr in [expressions] if isinstance(expressions, pl.Expr) else expressions:
        if not isinstance(expr, pl.Expr):
            raise TypeError(f"`expressions` must be Polars expressions; got {expr!r}")
        refs = resolve("expressions", expr, {**schema, FITTED: pl.Float64()})
        named += [(ref.name, ref.expr) for ref in refs if ref.expr is not None]
    return named


def key_inputs(model: dict[str, Any]) -> list[str]:
    return [entry["name"] for entry in model["inputs"] if entry["role"] == "key"]


@contextmanager
def reading() -> Iterator[None]:
    """Report a description that contradicts itself as damage."""
    try:
        yield
    except (KeyError, IndexError, AttributeError, SyntaxError, pl.exceptions.PolarsError) as error:
        if isinstance(error, pl.exceptions.ColumnNotFoundError):
            raise
        raise damaged(f"its `model` cannot be read ({error!r})") from error
