"""A model's inputs in a SQL table, and the conditions on which its rows are joined."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.fitting.fit import Fit
from polars_het.model.dtypes import is_text, numbers_of
from polars_het.model.spellings import joined
from polars_het.model.variables import Variable
from polars_het.scoring.expressions import Untranslatable, Value, in_sql, translate
from polars_het.scoring.nodes import Lookup, Node, call, literal, node

_FIELD = re.compile(r"((?:\\.|[^\\:])*):", re.DOTALL)
_PARTS = "in SQL, the parts of an interacted factor must be text, numbers or dates"
# From these sizes on, what a Float64 rounds away of a whole number or a decimal can matter.
_LARGE_WHOLE, _LARGE_DECIMAL = 2.0**52, 1e3


@dataclass(frozen=True, eq=False)
class SqlInputs:
    fit: Fit
    _values: dict[Variable, list[Value]] = field(default_factory=dict)

    def values(self, variable: Variable) -> list[Value]:
        """Several for an interacted factor."""
        if variable not in self._values:
            self._values[variable] = _read(variable, self.fit.inputs.schema)
        return self._values[variable]

    def number(self, variable: Variable) -> Node:
        return self.values(variable)[0].number

    def remainder(self, variable: Variable) -> Node:
        ((own, dtype, _),), rounded = self.values(variable), self.number(variable)
        if dtype.is_temporal():
            whole = call("floor", rounded)
            fraction = call("float", Node("-", (own, call("micros", whole)))) / 1e6
            return whole - rounded + fraction
        origins = [numbers[:, 0] for numbers in self.fit.x.learned.numbers.values()]
        origins += [each for each in [self.fit.effects.origin(self.fit)] if each is not None]
        least = _LARGE_DECIMAL if dtype.is_decimal() else _LARGE_WHOLE
        if dtype.is_float() or not any((np.abs(each) >= least).any() for each in origins):
            return node(0.0)
        return call("remainder", own, rounded)

    def matching(self, variable: Variable, labels: pl.Series) -> list[tuple[Node, pl.Series]]:
        """The pairs that are equal where a row has a label. Null is a label like any other."""
        values = self.values(variable)
        if isinstance(variable.ref.dtype, pl.Struct):
            if labels.has_nulls():
                raise ValueError(f"{variable.ref.name!r} has a null key; group by its parts")
            sides = _fields(labels, [each.dtype for each in values])
        else:
            sides = [labels]
        pairs = []
        for value, side in zip(values, map(in_sql, sides), strict=True):
            own = value.node
            if side.dtype == pl.Boolean:
                own, side = call("bit", own), side.cast(pl.Int64)
            if numbers_of(value.dtype) is not None:  # As from pandas, where 1 may become 1.0.
                own, side = call("bare", own), side.str.strip_suffix(".0")
            if side.has_nulls():  # PostgreSQL cannot hash IS NOT DISTINCT FROM.
                pairs.append((call("bit", call("is null", own)), side.is_null().cast(pl.Int64)))
                if side.null_count() == len(side):
                    continue
                filler = side.drop_nulls()[0]
                own, side = call("coalesce", own, _label(filler)), side.fill_null(filler)
            pairs.append((own, side))
        return pairs

    def groups(self, keys: pl.DataFrame, among: Array, estimated: Array) -> Lookup:
        """The table of the groups that have estimates, among those of one response."""
        inputs, keys, kept = self.fit.inputs, keys.filter(among), estimated[among]
        own, table = inputs.row_keys, Lookup(int(kept.sum()))
        if inputs.window is not None:
            time = own.pop()
            ends, owners = in_sql(keys[time.slot]), [pl.col(key.slot) for key in own]
            same = pl.all_horizontal(pl.lit(True), *(k.eq_missing(k.shift(-1)) for k in owners))
            following = keys.select(pl.when(same).then(ends.shift(-1))).to_series()
            ((clock, dtype, _),) = self.values(time)
            clock = call("not nan", clock) if dtype.is_float() else clock
            table.span = clock, ends.filter(kept), following.filter(kept)
        table.on = [pair for key in own for pair in self.matching(key, keys[key.slot].filter(kept))]
        return table


def _label(value: object) -> Node:
    return Node("nan") if value != value else literal(value)


def _read(variable: Variable, columns: Collection[str]) -> list[Value]:
    """An expression that SQL cannot compute is a column of its name."""
    ref, exact = variable.ref, variable.role != "number"
    if joined(variable.spellings):
        warn(
            f"the fit took several spellings of {ref.name!r} for one, by a collation. Unless "
            "`source` has that collation too, the query gives nulls for all but the first"
        )
    try:
        if ref.expr is not None:
            found = translate(ref.expr, variable.reads, exact=exact)
            if not (exact and ref.dtype.is_decimal()) or ref.is_column:
                return found
        elif ref.origin != "lost":
            return [Value.of_column(ref.name, ref.dtype)]
    except Untranslatable:
        pass
    if ref.dtype.is_nested():
        raise ValueError(f"{ref.name!r} cannot be read in SQL; make its parts plain columns")
    why = "was not stored" if ref.origin == "lost" else "has no equal in SQL"
    if ref.name in columns:
        raise ValueError(
            f"the expression {ref.printed} {why}, and has the name of a column of the fit's rows; "
            "give it another with `.alias`, and fit again"
        )
    warn(
        f"the expression {ref.printed} {why}, so the query reads its value from the column "
        f"{ref.name!r}, which `source` must have"
    )
    return [Value.of_column(ref.name, ref.dtype)]


def _fields(labels: pl.Series, dtypes: list[pl.DataType]) -> list[pl.Series]:
    """The parts of the labels that `as_label` made."""
    rows = [[re.sub(r"\\(.)", r"\1", part) for part in _FIELD.findall(f"{v}:")] for v in labels]
    if any(len(row) != len(dtypes) for row in rows):
        raise ValueError(_PARTS)

    def parsed(texts: pl.Series, dtype: pl.DataType) -> pl.Series:
        if dtype == pl.Boolean:
            return texts == "true"
        if dtype == pl.Date:
            return texts.str.to_date("%F")
        if dtype.is_temporal():
            raise ValueError(_PARTS)
        return texts if is_text(dtype) or dtype == pl.Binary else texts.cast(dtype)

    columns = (pl.Series([row[i] for row in rows], dtype=pl.String) for i in range(len(dtypes)))
    return list(map(parsed, columns, dtypes))
