"""Several responses as one: each row is repeated for each, under one more key."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import polars as pl

from polars_het.common.types import ManyColumns
from polars_het.model.arguments import copied
from polars_het.model.dtypes import remainder
from polars_het.model.variables import PREFIX, USABLE, Mixed, Ref, Variable

RESPONSE = "response"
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


@dataclass(frozen=True, eq=False)
class Stack:
    """A wide frame has a slot for each member. A long one has `key` and `y` in their place."""

    key: Variable
    y: Variable
    described: Sequence[Member]
    names: Sequence[str]  # of those that a filter has left
    members: Mapping[str, Variable]  # by name; none if the rows are gone, or are new
    choices: tuple[Choice, ...] = ()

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

        def blank(slot: str, role: Any, dtype: pl.DataType) -> Variable:
            value = pl.lit(None, dtype).alias(RESPONSE)
            return Variable(slot, Ref(RESPONSE, dtype, value), role, value, dtype, {}, 0.0)

        key, kinds = blank(PREFIX + RESPONSE, "key", pl.String()), set(resolutions.values())
        y = blank(f"{PREFIX}y", "number", pl.Int64() if None in kinds else pl.Float64())
        return Stack(
            key, replace(y, mixed=Mixed(key.slot, resolutions)), all_of, list(resolutions), {}
        )

    def among(self, names: Collection[str]) -> "Stack":
        """The stack of only these responses, if it has any of them."""
        wanted = set(names)
        return replace(self, names=[name for name in self.names if name in wanted] or self.names)

    def alone(self, name: str) -> Variable:
        """A member, as it is in a frame of `apart`."""
        return replace(self.members[name], slot=self.y.slot)

    def columns(self, names: Sequence[str]) -> list[str]:
        return [f"{name}_{response}" for response in self.names for name in names]

    def split(self, columns: Sequence[str]) -> list[Sequence[str]]:
        """The `columns` of each response."""
        width = len(columns) // len(self.names)
        return [columns[start : start + width] for start in range(0, len(columns), width)]

    def labelled(self, frame: pl.DataFrame, name: str) -> pl.DataFrame:
        return frame.with_columns(pl.lit(name, pl.String).alias(self.key.slot))

    def apart(self, wide: pl.DataFrame) -> Callable[[str], pl.DataFrame]:
        """What gives all rows with one response, at a cost that does not grow with their number."""
        own = {slot: wide.get_column(slot) for slot in set(self._slots) & set(wide.columns)}
        common = wide.drop(own)

        def one(name: str) -> pl.DataFrame:
            frame = self.labelled(common, name)
            if (member := self.members.get(name)) is None or member.slot not in own:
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
        """Each row once for each response, but for the groups that were not chosen."""
        members = [self.members[name] for name in self.names if self.members]
        lists = {self.key.slot: pl.lit(list(self.names), pl.List(pl.String))}
        if members:
            lists[self.y.slot] = pl.concat_list(v.slot for v in members)
        if members and self.y.rest:
            rests = (remainder(pl.col(v.rest or v.slot), v.dtype) for v in members)
            lists[self.y.rest] = pl.concat_list(rests)
        frame = wide.with_columns(**lists).drop(self._slots).explode(list(lists))
        if members:
            rest = {self.y.rest: pl.struct(self.y.rest)} if self.y.rest else {}
            frame = frame.with_columns(**rest, **{USABLE: _usable(self.y.slot)})
        for choice in self.choices:
            frame = choice(frame)
        return frame

    @property
    def without_values(self) -> "Stack":
        return replace(self, members={}, choices=())


def _usable(slot: str) -> pl.Expr:
    return pl.col(USABLE) & pl.col(slot).is_not_nan().fill_null(False)
