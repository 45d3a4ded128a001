"""A user's Python function of whole numbers, whose arithmetic cannot be seen.

It runs as it was written, and again on floats. If those differ, wider integers decide whether it
overflowed or the floats were rounded.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.model.dtypes import exceeds_float
from polars_het.model.expression_trees import from_tree
from polars_het.model.functions import with_integers_as

WIDENS_ITSELF = "__het_columns"
"""The name of the input of a function of ours."""

_MAGIC = b"PLPYFN"


@dataclass(frozen=True, eq=False)
class PythonFunction:
    body: dict[str, Any]  # of its node
    header: list[Any]  # its declared dtype, the one last found, and whether elementwise and scalar
    code: bytes

    @staticmethod
    def of(body: dict[str, Any]) -> "PythonFunction":
        unpacker, rest = msgpack.Unpacker(strict_map_key=False), body["function"][len(_MAGIC) :]
        unpacker.feed(rest)
        return PythonFunction(body, unpacker.unpack(), rest[unpacker.tell() :])

    @property
    def is_safe(self) -> bool:
        """`map_elements` works on Python's integers, which have no limit."""
        own = (
            from_tree(self.body["input"][0]).meta.output_name(raise_if_undetermined=False)
            == WIDENS_ITSELF
        )
        return own or b"Expr.map_elements" in self.code

    @property
    def is_ufunc(self) -> bool:
        declared, _, elementwise, _ = self.header
        made = any(name in self.code for name in (b"__array_ufunc__", b"numpy", b"scipy"))
        return made and elementwise and declared is None

    def on(self, inputs: list[Any], *, declared: bool) -> dict[str, Any]:
        """Its node with other inputs. Unless its dtype stays `declared`, Polars finds it anew."""
        header = msgpack.packb([self.header[0] if declared else None, None, *self.header[2:]])
        return {
            "AnonymousFunction": {
                **self.body,
                "input": inputs,
                "function": _MAGIC + header + self.code,
            }
        }

    def _run(self, inputs: Sequence[pl.Series], *, declared: bool) -> pl.Series:
        named = [{"Alias": [{"Column": str(i)}, each.name]} for i, each in enumerate(inputs)]
        node = self.on(named, declared=declared)
        height = max(map(len, inputs))
        columns = (s if len(s) == height else s.new_from_index(0, height) for s in inputs)
        return (
            pl.DataFrame({str(i): s for i, s in enumerate(columns)})
            .select(from_tree(node))
            .to_series()
        )

    def _tried_as(self, inputs: Sequence[pl.Series], dtype: Any) -> pl.Series | None:
        with suppress(Exception, pl.exceptions.PanicException), np.errstate(all="ignore"):
            return self._run(
                [each.cast(with_integers_as(each.dtype, dtype)) for each in inputs], declared=False
            )
        return None

    def _verified(self, inputs: Sequence[pl.Series]) -> pl.Series:
        given, rounded = self._run(inputs, declared=True), self._tried_as(inputs, pl.Float64)
        if _agree(given, rounded):
            return given
        wider = given if all(exceeds_float(each.dtype) for each in inputs) else None
        wider = self._tried_as(inputs, pl.Int64) if wider is None else wider
        if wider is not None and _agree(wider, rounded):
            return wider
        same = wider is None or _agree(given, wider)
        if same and rounded is None and wider is not given:
            return given
        widest = self._tried_as(inputs, pl.Int128) if self._takes_int128 else None
        if widest is None:
            sound = same and (
                rounded is None or _agree(given, rounded, self._noise(inputs, rounded))
            )
        elif wider is not None and _agree(wider, widest):
            return wider
        else:  # One that tells types apart, as a hash does, has no value but its own.
            sound = rounded is not None and not _agree(widest, rounded)
        if not sound:
            raise ValueError(
                f"a Python function of {inputs[0].name!r} gives other numbers on wider types, so "
                "its integers may be overflowing. Cast its input to the type that it needs, and "
                "make it a column first."
            )
        return given

    @property
    def _takes_int128(self) -> bool:
        """NumPy has no such type, and asking for it makes Polars panic aloud."""
        return not any(name in self.code for name in (b"numpy", b"__array_ufunc__"))

    def _noise(self, inputs: Sequence[pl.Series], rounded: pl.Series) -> float:
        """How far its result on floats moves with their last digits."""
        random = np.random.default_rng(0)
        nudged = [
            each.cast(pl.Float64) * (1 + 2.0**-51 * random.uniform(-1, 1, len(each)))
            if each.dtype.is_integer()
            else each
            for each in inputs
        ]
        moved = self._tried_as(nudged, pl.Float64)
        if moved is None or len(moved) != len(rounded):
            return 0.0
        return 4 * float(np.nanmax(np.abs(_floats(moved) - _floats(rounded)), initial=0.0))

    def checked(self, dtype: pl.DataType) -> pl.Expr:
        """The function, with what wider integers give if it overflows and 64 bits hold that."""
        wide = dtype if str(dtype) in ("UInt64", "Int128") else with_integers_as(dtype, pl.Int64)

        def run(inputs: Sequence[pl.Series]) -> pl.Series:
            return self._verified([_narrowed(each) for each in inputs]).cast(wide)

        *_, elementwise, scalar = self.header
        inputs = [from_tree(each) for each in self.body["input"]]
        return pl.map_batches(inputs, run, wide, is_elementwise=elementwise, returns_scalar=scalar)


def _narrowed(values: pl.Series) -> pl.Series:
    """Our own arithmetic may have made it Int128, which few functions take."""
    narrow = values.cast(pl.Int64, strict=False) if values.dtype == pl.Int128 else values
    return narrow if narrow.null_count() == values.null_count() else values


def _floats(values: pl.Series) -> Array:
    return values.cast(pl.Float64, strict=False).to_numpy()


def _agree(one: pl.Series, other: pl.Series | None, noise: float = 0.0) -> bool:
    """Within rounding, where both are finite."""
    if other is None or len(one) != len(other):
        return False
    a, b = _floats(one), _floats(other)
    finite = np.isfinite(a) & np.isfinite(b)
    size = np.abs(b[finite]).max(initial=0.0)
    return bool(np.allclose(a[finite], b[finite], rtol=1e-5, atol=noise + 1e-12 * size))
