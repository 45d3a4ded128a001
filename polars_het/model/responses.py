"""Several responses or quantiles as one: each row is repeated for each, under more keys."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple, Protocol

import polars as pl

from polars_het.common.types import ManyColumns
from polars_het.model.arguments import copied
from polars_het.model.dtypes import remainder
from polars_het.model.variables import PREFIX, USABLE, Mixed, Ref, Variable

RESPONSE, QUANTILE = "response", "quantile"
RESPONSE_KEY, QUANTILE_KEY = PREFIX + RESPONSE, PREFIX + QUANTILE
_LONG_PIECE = 2**15  # rows


class Responses:
    """A `y` of several columns, each fitted on its own usable rows.

    Results gain the key `response`. `augment` and `predict` add their columns once for each, as
    in `fitted_wage`. A list of two or more, or the formula "a + b ~ x", means the same.

    Examples
    --------
    >>> fit = workers.het.robust_se(het.Responses("wage", "hours"), "educ")
    >>> fit.filter(term="educ").select("response", pl.col("estimate").round(2)).rows()
    [('hours', 0.3), ('wage', 60.21)]
    """

    def __init__(self, *columns: ManyColumns) -> None:
        self.columns: list[Any] = copied(columns)

    def __repr__(self) -> str:
        return f"Responses({', '.join(map(repr, self.columns))})"


class Member(NamedTuple):
    """What a stored table says of a response."""

    name: str
    expression: str | None
    resolution: float | None  # None if it is exact, and wider than a Float64


class Choice(Protocol):
    """A choice of groups by their keys, the response among them."""

    def mask(self, keys: pl.DataFrame) -> pl.Series: ...

    def __call__(self, prepared: pl.LazyFrame) -> pl.LazyFrame: ...


def _blank(name: str, slot: str, role: Any, dtype: pl.DataType) -> Variable:
    value = pl.lit(None, dtype).alias(name)
    return Variable(slot, Ref(name, dtype, value), role, value, dtype, {}, 0.0)


@dataclass(frozen=True, eq=False)
class Stack:
    """Each *layer* is a response, a quantile, or one of each.

    A wide frame has a slot for each response. A long one has the `keys` and `y` in their place.
    """

    keys: Sequence[Variable] = ()  # the response, the quantile, or both
    layers: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)  # that a filter has left
    y: Variable | None = None  # if there are several responses
    described: Sequence[Member] = ()
    quantiles: Sequence[float] = ()
    members: Mapping[str, Variable] = field(default_factory=dict)  # none for gone or new rows
    choices: tuple[Choice, ...] = ()

    @property
    def names(self) -> list[str]:
        return list(self.layers)

    @property
    def responses(self) -> list[str]:
        return list(dict.fromkeys(own[0] for own in self.layers.values())) if self.y else []

    @property
    def table(self) -> pl.DataFrame:
        """The layers' keys, by their slots."""
        schema = {key.slot: key.dtype for key in self.keys}
        return pl.DataFrame(list(self.layers.values()), schema, orient="row")

    @staticmethod
    def of(refs: Sequence[Ref], schema: Mapping[str, pl.DataType]) -> "Stack":
        members = {
            ref.name: Variable.of(f"{PREFIX}y{i}", ref, "number", schema)
            for i, ref in enumerate(refs)
        }
        described = [
            Member(name, v.ref.printed, None if v.rest else v.resolution)
            for name, v in members.items()
        ]
        return replace(Stack.rowless(described), members=members)

    @staticmethod
    def rowless(described: Sequence[Sequence[Any]]) -> "Stack":
        all_of = tuple(Member(*each) for each in described)
        resolutions = {each.name: each.resolution for each in all_of}

        key, kinds = _blank(RESPONSE, RESPONSE_KEY, "key", pl.String()), set(resolutions.values())
        y = _blank(RESPONSE, f"{PREFIX}y", "number", pl.Int64() if None in kinds else pl.Float64())
        layers = {name: (name,) for name in resolutions}
        return Stack([key], layers, replace(y, mixed=Mixed(key.slot, resolutions)), all_of)

    def at(self, quantiles: Sequence[float]) -> "Stack | None":
        """The stack of its responses at these quantiles, or None if it has neither."""
        keys = [*self.keys[: self.y is not None]]
        keys += [_blank(QUANTILE, QUANTILE_KEY, "key", pl.Float64())] * bool(quantiles)
        layers = product(*filter(None, [self.responses, quantiles]))
        named = {"_".join(map(str, own)): own for own in layers}
        return replace(self, keys=keys, layers=named, quantiles=quantiles) if keys else None

    def among(self, layers: pl.DataFrame) -> "Stack":
        """The stack of only the layers in a frame with its keys, if it has any of them."""
        wanted = set(layers[[key.slot for key in self.keys]].unique().rows())
        left = {name: own for name, own in self.layers.items() if own in wanted}
        return replace(self, layers=left or self.layers)

    def _member(self, name: str) -> Variable | None:
        return self.members.get(self.layers[name][0])

    def alone(self, name: str) -> Variable | None:
        """A layer's own response, as it is in a frame of `apart`."""
        return None if (own := self._member(name)) is None else replace(own, slot=f"{PREFIX}y")

    def columns(self, names: Sequence[str]) -> list[str]:
        return [f"{name}_{layer}" for layer in self.layers for name in names]

    def split(self, columns: Sequence[str]) -> list[Sequence[str]]:
        """The `columns` of each layer."""
        width = len(columns) // len(self.names)
        return [columns[start : start + width] for start in range(0, len(columns), width)]

    def labelled(self, frame: pl.DataFrame, name: str) -> pl.DataFrame:
        both = zip(self.keys, self.layers[name], strict=True)
        return frame.with_columns(pl.lit(own, key.dtype).alias(key.slot) for key, own in both)

    def apart(self, wide: pl.DataFrame) -> Callable[[str], pl.DataFrame]:
        """What gives all rows with one layer, at a cost that does not grow with their number."""
        own = {slot: wide.get_column(slot) for slot in set(self._slots) & set(wide.columns)}
        common = wide.drop(own)

        def one(name: str) -> pl.DataFrame:
            frame = self.labelled(common, name)
            if self.y is None or (member := self._member(name)) is None or member.slot not in own:
                return frame
            values = [own[member.slot].alias(self.y.slot)]
            if self.y.rest:
                values.append(own[member.rest or member.slot].alias(self.y.rest))
            return frame.hstack(values).with_columns(_usable(self.y.slot).alias(USABLE))

        return one

    def pieces(self, wide: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """The long form of a batch. Each piece costs a visit to all groups, so few are short."""
        one = self.apart(wide)
        step = 1 if wide.height >= _LONG_PIECE else 8 * _LONG_PIECE // max(wide.height, 1)
        for start in range(0, len(self.names), step):
            yield pl.concat(map(one, self.names[start : start + step]), rechunk=step > 1)

    @property
    def _slots(self) -> list[str]:
        return [slot for v in self.members.values() for slot in (v.slot, v.rest) if slot]

    def long(self, wide: pl.LazyFrame) -> pl.LazyFrame:
        """Each row once for each layer, but for the groups that were not chosen."""
        members, y = list(filter(None, map(self._member, self.layers))), self.y
        lists = {own.name: pl.lit(own.to_list(), pl.List(own.dtype)) for own in self.table}
        if y and members:
            lists[y.slot] = pl.concat_list(v.slot for v in members)
        if y and members and y.rest:
            rests = (remainder(pl.col(v.rest or v.slot), v.dtype) for v in members)
            lists[y.rest] = pl.concat_list(rests)
        frame = wide.with_columns(**lists).drop(self._slots).explode(list(lists))
        if y and members:
            rest = {y.rest: pl.struct(y.rest)} if y.rest else {}
            frame = frame.with_columns(**rest, **{USABLE: _usable(y.slot)})
        for choice in self.choices:
            frame = choice(frame)
        return frame


def _usable(slot: str) -> pl.Expr:
    return pl.col(USABLE) & pl.col(slot).is_not_nan().fill_null(False)
