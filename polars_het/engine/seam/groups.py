"""The groups of a frame: their sorted keys, and the number of each row's group."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.queries import collect
from polars_het.common.types import Array
from polars_het.model.variables import PREFIX

GROUP = f"{PREFIX}group"

# Integer keys in a range this much wider than the frame is long still get a direct lookup.
_DIRECT_RANGE = 4
_LONG = 2**12
_MANY = 8  # rows of a group, which repay a table of all combinations of the keys
_FEW, _HASHED = 64, (pl.String, pl.Categorical, pl.Enum, pl.Boolean)


@dataclass(frozen=True)
class Groups:
    keys: pl.DataFrame  # sorted, nulls last; without `by` it has no columns, and there is one group
    n_rows: Array
    n_obs: Array  # the usable rows
    faults: Array | None = None  # statuses that rule out a fit, whatever the sums say

    def __len__(self) -> int:
        return len(self.n_rows)


def count_groups(keys: pl.DataFrame) -> int:
    return keys.height if keys.width else 1


def factorise(rows: pl.DataFrame) -> tuple[pl.DataFrame, Array]:
    """The sorted distinct rows of a frame of keys, and each row's place among them."""
    if rows.width == 1 and (direct := _factorise_integers(rows.to_series())):
        return direct
    if rows.width > 1 and (name := _constant(rows, rows.columns)) is not None:
        keys, ids = factorise(rows.drop(name))
        return keys.with_columns(pl.lit(rows[0, name], pl.String).alias(name))[rows.columns], ids
    keys = collect(rows.lazy().unique().sort(rows.columns, nulls_last=True), "streaming")
    return keys, locate(rows, keys)


def _constant(rows: pl.DataFrame, names: Sequence[str]) -> str | None:
    """A key that has the same text in every row of a long batch, as one response has."""
    if rows.height < _LONG:
        return None
    schema = rows.schema
    for name in names:
        if schema[name] == pl.String and rows[[0, -1], name].n_unique() == 1:
            same = pl.col(name).eq_missing(pl.lit(rows[0, name], pl.String)).all()
            if collect(rows.lazy().select(same), "in-memory").item():
                return name
    return None


def ranges(low: Array, high: Array) -> tuple[Array, Array]:
    """The members of some ranges, and which range each is of."""
    sizes = high - low
    owners = np.repeat(np.arange(len(low), dtype=np.int32), sizes)
    return np.arange(len(owners)) + np.repeat(low - np.cumsum(sizes) + sizes, sizes), owners


def parents_of(keys: pl.DataFrame, n_keys: int) -> tuple[pl.DataFrame, Array]:
    """The groups that the first keys make, and the group of each of these segments."""
    if n_keys == keys.width:
        return keys, np.arange(count_groups(keys))
    if not n_keys:
        return pl.DataFrame(), np.zeros(keys.height, dtype=np.intp)
    return factorise(keys[:, :n_keys])


def _integers(key: pl.Series) -> tuple[Array, int, int] | None:
    """The values, the least and the greatest, of a key that sorts as 64-bit integers do."""
    ordered = key.dtype.is_integer() or isinstance(key.dtype, pl.Date | pl.Enum)
    if not ordered or key.has_nulls() or key.is_empty() or str(key.dtype).endswith("128"):
        return None
    values = (key if key.dtype.is_integer() else key.to_physical()).to_numpy()
    low, high = int(values.min()), int(values.max())
    return (values, low, high) if high < 2**63 else None


def _factorise_integers(key: pl.Series) -> tuple[pl.DataFrame, Array] | None:
    if (integers := _integers(key)) is None:
        return None
    values, low, high = integers
    if high - low > _DIRECT_RANGE * len(key):
        return None
    offsets = values.astype(np.intp, copy=False)
    if not 0 <= low <= len(key):
        offsets, high = offsets - low, high - low
    else:
        low = 0
    seen = np.zeros(high + 1, dtype=bool)
    seen[offsets] = True
    distinct = pl.Series(key.name, np.flatnonzero(seen) + low)
    if isinstance(key.dtype, pl.Enum):
        distinct = key.dtype.categories.gather(distinct).alias(key.name)
    ids = offsets if seen.all() else (np.cumsum(seen, dtype=np.int32) - 1).take(offsets)
    return distinct.cast(key.dtype).to_frame(), ids


def join_groups(frame: pl.LazyFrame, table: pl.DataFrame, on: list[str]) -> pl.LazyFrame:
    """Add a small table's columns to the rows, keeping their order, with null as a key."""
    return frame.join(table.lazy(), on=on, how="left", nulls_equal=True, maintain_order="left")


def locate(rows: pl.DataFrame, keys: pl.DataFrame) -> Array:
    """Each row's group, or −1 if the keys do not have it."""
    if not keys.width:
        return np.zeros(rows.height, dtype=np.int32)
    if (
        keys.width == 1
        and (direct := _locate_integers(rows[keys.columns[0]], keys.to_series())) is not None
    ):
        return direct
    if (name := _constant(rows, keys.columns)) is not None and keys.schema[name] == pl.String:
        own = keys[name].eq_missing(rows[name][:1])
        places = np.append(own.arg_true().to_numpy(), -1).astype(np.int32)
        return places.take(locate(rows, keys.filter(own).drop(name)))
    if (
        keys.width > 1
        and _MANY * keys.height < rows.height
        and (direct := _locate_cells(rows, keys)) is not None
    ):
        return direct
    joined = join_groups(rows.lazy().select(keys.columns), keys.with_row_index(GROUP), keys.columns)
    ids = collect(joined.select(pl.col(GROUP).cast(pl.Int32).fill_null(-1)), "streaming")
    return ids.to_series().to_numpy()


class Locator:
    """`locate`, in a time that does not grow with the groups once it is often asked for few."""

    def __init__(self, keys: pl.DataFrame) -> None:
        self._keys, self._calls = keys, 0
        self._places: dict[tuple[object, ...], int] | None = None
        # Python must tell their values apart just as Polars does.
        self._exact = all(each.is_integer() or each in _HASHED for each in keys.dtypes)

    def __call__(self, rows: pl.DataFrame) -> Array:
        self._calls += (few := self._exact and rows.height <= _FEW)
        if not few or self._calls < 3:
            return locate(rows, self._keys)
        if self._places is None:
            self._places = {key: i for i, key in enumerate(self._keys.iter_rows())}
        keys = zip(*(rows.get_column(name).to_list() for name in self._keys.columns), strict=True)
        return np.array([self._places.get(key, -1) for key in keys], dtype=np.int32)


def _locate_integers(column: pl.Series, keys: pl.Series) -> Array | None:
    if (
        column.dtype != keys.dtype
        or not (rows := _integers(column))
        or not (known := _integers(keys))
    ):
        return None
    low, high = min(rows[1], known[1]), max(rows[2], known[2])
    if high - low > _DIRECT_RANGE * max(len(column), len(keys)):
        return None
    places = np.full(high - low + 1, -1, dtype=np.int32)
    places[known[0].astype(np.intp) - low] = np.arange(len(keys))
    offsets = rows[0].astype(np.intp, copy=False)
    return places.take(offsets - low if low else offsets, mode="clip")


def _codes(column: pl.Series, distinct: pl.Series) -> Array | None:
    if column.dtype != pl.String or distinct.dtype != pl.String:
        return _locate_integers(column, distinct)
    if distinct.has_nulls():
        return None
    codes = column.cast(pl.Enum(distinct), strict=False).to_physical()
    return codes.cast(pl.Int32).fill_null(-1).to_numpy()


def _locate_cells(rows: pl.DataFrame, keys: pl.DataFrame) -> Array | None:
    """The rows' groups, where several keys of integers or text have few combinations."""
    distinct = [key.unique() for key in keys]
    sizes = [len(each) + 1 for each in distinct]  # The last is for a value that the keys lack.
    if math.prod(sizes) > rows.height:
        return None
    known, found = [], []
    for key, values in zip(keys, distinct, strict=True):
        known.append(_codes(key, values))
        if known[-1] is None or (codes := _codes(rows[key.name], values)) is None:
            return None
        found.append(codes)
    places = np.full(sizes, -1, dtype=np.int32)
    places[tuple(known)] = np.arange(keys.height)
    return places[tuple(found)]
