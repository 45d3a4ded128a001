"""The column `model` read back, as variables and terms."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.tables import Schema
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.fitting.levels import Levels
from polars_het.fitting.transforms.learning import learners
from polars_het.model.design import Design, Factor, Forgetting, Term
from polars_het.model.dtypes import resolution_of
from polars_het.model.expression_trees import FITTED, fitted
from polars_het.model.formula import interaction, translate
from polars_het.model.inputs import Inputs
from polars_het.model.responses import QUANTILE, Stack
from polars_het.model.variables import PREFIX, Ref, Role, Variable, column, resolve
from polars_het.model.window import Window
from polars_het.storage.columns import NUMBERS, array, damaged
from polars_het.storage.dtype_text import parse_dtype
from polars_het.storage.model_writer import checksum, with_learned

_SEVERAL = "response", "responses"  # a role and an origin
_ROLES: dict[str, Role] = {
    "key": "key",
    "response": "number",
    "weights": "weight",
    "frequency": "weight",
    "decay": "time",
    "omega": "number",
    "absorbed": "label",
}
_KNOWN = {
    "cov": "classical|HC[0-5]|HC4m|cluster|CR[023]|newey_west|driscoll_kraay|known",
    "role": "|".join([*_ROLES, "regressor", "offset", "variance"]),
    "origin": "column|formula|expression|fitted|responses",
}


class ModelReader:
    """A description read back: its inputs as variables."""

    def __init__(
        self, model: dict[str, Any], keys: Mapping[str, pl.DataType], expressions: Sequence[pl.Expr]
    ) -> None:
        """Only the stored keys that are in `keys` are kept."""
        self.model, self.entries = model, model["inputs"]
        for entry in self.entries:
            require_known(entry, "role", "origin")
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
        described = (e["text"] for e in self.entries if (e["role"], e["origin"]) == _SEVERAL)
        stack = next((Stack.rowless(json.loads(text)) for text in described), Stack())
        own = (e for e in self.entries if (e["name"], e["role"]) == (QUANTILE, "key"))
        texts = (e["text"] for e in own if e["text"] and e["origin"] != "expression")
        self.inputs.stack = stack.at(next(map(json.loads, texts), ()))
        self.variables = {
            place: self._variable(entry, keys.get(entry["name"]))
            for place, entry in enumerate(self.entries, start=1)
            if entry["role"] != "key" or entry["name"] in keys
        }
        if model["window"] is not None:
            self.inputs.window = Window.described(self.inputs.keys[-1].ref.name, model["window"])

    def key(self, name: str, dtype: pl.DataType, role: Role) -> Variable:
        """A stored key that was not kept, in any role."""
        entry = next(e for e in self.entries if (e["name"], e["role"]) == (name, "key"))
        return self._variable(entry, None if role == "label" else dtype, role)

    @property
    def plain_keys(self) -> list[str]:
        """Those that are columns of the rows, and not computed from them."""
        keys = (entry for entry in self.entries if entry["role"] == "key")
        return [e["name"] for e in keys if e["origin"] == "column" and e["reads"] == [e["name"]]]

    def _variable(
        self, entry: dict[str, Any], key_dtype: pl.DataType | None, role: Role | None = None
    ) -> Variable:
        inputs, stack = self.inputs, self.inputs.stack
        own = {"key": stack.keys, "response": [stack.y] * bool(stack.y)} if stack else {}
        for variable in filter(None, own.get(entry["role"], ())):
            if variable.ref.name == entry["name"]:
                inputs.variables.append(variable)
                return variable
        ref = self._ref(entry)
        role = role or _ROLES.get(entry["role"], "number" if entry["levels"] is None else "level")
        if ref.origin != "lost":
            variable = inputs.add(entry["role"], ref, role)
        else:
            reads = {name: inputs.schema[name] for name in entry["reads"]}
            slot = f"{PREFIX}{len(inputs.variables)}"
            coarse = max(map(resolution_of, [ref.dtype, *reads.values()]))
            variable = Variable(slot, ref, role, pl.lit(None), ref.dtype, reads, coarse)
            inputs.variables.append(variable)
        if entry["role"] == "key" and key_dtype is not None:
            variable = replace(variable, dtype=key_dtype, ref=replace(ref, dtype=key_dtype))
            inputs.variables[-1] = variable
        return variable

    def _ref(self, entry: dict[str, Any]) -> Ref:
        name, schema = entry["name"], self.inputs.schema
        dtype = parse_dtype(entry["type"], entry["unit"])
        if entry["role"] == "decay":
            return Ref(name, dtype, origin="lost")
        if entry["origin"] == "column":
            (root,) = entry["reads"]
            return Ref(name, dtype, None if root == name else column(root, schema).alias(name))
        if entry["origin"] == "fitted":
            return Ref(name, dtype, fitted())
        if entry["origin"] == "formula" and isinstance(dtype, pl.Struct):
            names = dtype.to_schema()
            return interaction(
                [Ref(n, schema[n]) if n in schema else translate(n, schema)[0] for n in names]
            )
        if entry["origin"] == "formula":
            return translate(name, schema)[0]
        candidates = [Ref(name, dtype, expr) for given, expr in self._given if given == name]
        if same := [ref for ref in candidates if ref.printed == entry["text"]]:
            return same[0]
        rivals = [e for e in self.entries if (e["name"], e["origin"]) == (name, "expression")]
        if not candidates or len(rivals) > 1:
            return Ref(name, dtype, origin="lost", text=entry["text"])
        ref, now = candidates[0], candidates[0].printed
        if set(ref.roots) - {FITTED} != set(entry["reads"]):
            raise ValueError(f"the expression {name!r} was {entry['text']}, and not {now}")
        warn(
            f"the expression {name!r} was stored as {entry['text']}, and is now {now}. "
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
        offset, decay = self.with_role("offset"), None
        if time := self.with_role("decay"):  # It is only described, as no row is weighed again.
            text = next(entry["text"] for entry in self.entries if entry["role"] == "decay")
            decay = Forgetting(time, str(text), math.nan)
        return Design(response, terms, weights, counts, absorbed, offset, decay=decay)

    def learned(self, models: pl.Series, slopes: Array) -> dict[Variable, Array]:
        """`slopes` are NaN for a group with no estimates."""
        found: dict[Variable, Array] = {}
        for place, variable in self.variables.items():
            if sizes := learners([variable]):
                lines = models.struct.field("inputs").list.get(place - 1).struct.field("learned")
                *cuts, size = np.cumsum(list(sizes.values()))
                numbers, seal = np.hsplit(array(lines, size + 1), [size])
                if ((checksum(numbers, slopes) != seal[:, 0]) & ~np.isnan(slopes[:, 0])).any():
                    raise damaged(
                        f"what {variable.ref.name!r} learned is not that of its group's "
                        "coefficients; each row has a `model` of its own"
                    )
                found |= zip(sizes, np.hsplit(numbers, cuts), strict=True)
        return found

    def levels(self, seen: pl.Series) -> list[Levels]:
        found = []
        for place, variable in self.variables.items():
            if (texts := self.entries[place - 1]["levels"]) is not None:
                values = level_values(pl.Series(variable.slot, texts, pl.String), variable.dtype)
                present = array(seen.list.get(place - 1), len(texts)) > 0
                found.append(Levels(variable, values, present))
        return found


def require_known(fields: Mapping[str, Any], *names: str) -> None:
    """A field that is not understood could change every prediction."""
    for name in names:
        if not re.fullmatch(_KNOWN[name], fields[name] or ""):
            raise damaged(f"its model has the unknown {name} {fields[name]!r}")


def _named(expressions: Sequence[pl.Expr], schema: Schema) -> list[tuple[str, pl.Expr]]:
    named: list[tuple[str, pl.Expr]] = []
    for expr in [expressions] if isinstance(expressions, pl.Expr) else expressions:
        if not isinstance(expr, pl.Expr):
            raise TypeError(f"`expressions` must be Polars expressions; got {expr!r}")
        refs = resolve("expressions", expr, {**schema, FITTED: pl.Float64()})
        named += [(ref.name, ref.expr) for ref in refs if ref.expr is not None]
    return named


def has_responses(model: dict[str, Any]) -> bool:
    return any((entry["role"], entry["origin"]) == _SEVERAL for entry in model["inputs"])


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


def level_values(texts: pl.Series, dtype: pl.DataType) -> pl.Series:
    if dtype == pl.Boolean:
        return texts == "true"
    if dtype == pl.Binary:
        return texts.str.decode("hex")
    if dtype.is_temporal():
        return texts.cast(pl.Int64).cast(dtype)
    return texts if isinstance(dtype, pl.Categorical | pl.Struct) else texts.cast(dtype)


def is_one_model(models: pl.Series) -> bool:
    """Whether the rows differ in nothing but what their groups have learned."""
    if models.n_unique() == 1:
        return True
    entries = enumerate(models[0]["inputs"])
    blank = {i: pl.lit(None, NUMBERS) for i, entry in entries if entry["origin"] == "formula"}
    return with_learned(models, blank).n_unique() == 1
