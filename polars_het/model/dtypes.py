"""What each dtype counts, how finely, and how it becomes a Float64 without losing a digit."""

from numbers import Real
from typing import Any

import polars as pl

REST = "_rest"
"""Ends the name of a slot that kernels read as the `remainder` of its values."""

_TICKS_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}
_RESOLUTIONS = {"Float32": 2.0**-23, "Float16": 2.0**-10}


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def is_quantity(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() or dtype.is_temporal() or isinstance(dtype, pl.Boolean | pl.Null)


def unit_of(dtype: pl.DataType) -> str:
    """Values can stand for each other only if they have the same unit."""
    if isinstance(dtype, pl.Datetime):
        return "timestamp" if dtype.time_zone is None else "instant"
    if dtype.is_temporal() or not (is_text(dtype) or is_quantity(dtype)):
        return dtype.base_type().__name__.lower()
    return "text" if is_text(dtype) else "number"


def resolution_of(dtype: pl.DataType) -> float:
    """The relative spacing of a float narrower than Float64, and 0 for every other dtype."""
    return _RESOLUTIONS.get(dtype.base_type().__name__, 0.0)


def exceeds_float(dtype: pl.DataType) -> bool:
    """Whether it is exact, and can hold more digits than a Float64."""
    wide = dtype.is_integer() and str(dtype).endswith(("64", "128"))
    return wide or isinstance(dtype, pl.Decimal | pl.Datetime | pl.Duration | pl.Time)


def _whole_and_fraction(expr: pl.Expr, dtype: pl.DataType) -> tuple[pl.Expr, pl.Expr]:
    """The two parts of a Decimal, or of a time in seconds. Both have the value's sign."""
    if isinstance(dtype, pl.Decimal):
        scale = 10 ** (dtype.scale or 0)
        divisor = pl.lit(str(scale)).cast(pl.Int128)
    else:
        scale = _TICKS_PER_SECOND[getattr(dtype, "time_unit", "ns")]
        divisor = pl.lit(scale, pl.Int64)
    ticks = expr.to_physical()
    whole = ticks.abs() // divisor * ticks.sign()
    return whole, (ticks - whole * divisor).cast(pl.Float64) / float(scale)


def as_number(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """The nearest Float64: dates as days, and other times as seconds."""
    if isinstance(dtype, pl.Datetime | pl.Duration | pl.Time):
        whole, fraction = _whole_and_fraction(expr, dtype)
        return whole.cast(pl.Float64) + fraction
    if isinstance(dtype, pl.Date):
        expr = expr.to_physical()
    return expr if isinstance(dtype, pl.Float64) else expr.cast(pl.Float64)


def remainder(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """What `as_number` rounds away. Added back after centring, it makes an offset cost nothing."""
    if isinstance(dtype, pl.Struct):  # It was computed beforehand.
        return expr.struct[0]
    if not exceeds_float(dtype):
        return expr.is_null().cast(pl.Float64) * 0.0
    if dtype.is_integer():
        low = expr % 2**11  # What is left has at most 53 bits, up to 64-bit integers.
        high = expr - low
        rounded = high.cast(pl.Float64)
        rest = rounded - expr.cast(pl.Float64) + low.cast(pl.Float64)
        if str(dtype).endswith("128"):
            rest += (high.cast(pl.Int128) - rounded.cast(pl.Int128, strict=False)).cast(pl.Float64)
        return rest
    whole, fraction = _whole_and_fraction(expr, dtype)
    rest = whole.cast(pl.Float64) - as_number(expr, dtype) + fraction
    return rest + remainder(whole, pl.Int128()) if dtype.is_decimal() else rest


def as_read(slot: str, dtype: pl.DataType) -> pl.Expr:
    """A slot of a prepared frame as kernels see it."""
    value = pl.col(slot)
    return remainder(value, dtype) if slot.endswith(REST) else value.cast(pl.Float64)


def numbers_of(dtype: pl.DataType) -> pl.Series | None:
    """The categories of an Enum that are all different numbers, as pandas' may be."""
    if not isinstance(dtype, pl.Enum):
        return None
    for kind in (pl.Int64, pl.Int128, pl.Float64):  # An id may have more digits than a float.
        numbers = dtype.categories.cast(kind, strict=False)
        if not numbers.has_nulls():
            return numbers if numbers.n_unique() == len(numbers) > 0 else None
    return None


def category_of(value: Any, dtype: pl.DataType | None) -> Any:
    """The category that a plain number stands for, or else the value itself."""
    if isinstance(dtype, pl.Enum) and isinstance(value, Real):
        numbers = numbers_of(dtype)
        if numbers is not None:
            return dict(zip(numbers, dtype.categories, strict=True)).get(value, value)
    return value


def converted(value: pl.Expr, own: pl.DataType, dtype: pl.DataType) -> pl.Expr:
    """A label in another dtype of the same unit, or null if that dtype has no equal of it."""
    if own == dtype:
        return value
    if is_text(own):
        text = value.cast(pl.String)
        if numbers_of(own) is None or numbers_of(dtype) is None:
            return text.cast(dtype, strict=False)
        forms = (
            text,
            text.str.strip_suffix(".0"),
            text + ".0",
        )  # A null makes pandas' numbers floats.
        return pl.coalesce(each.cast(dtype, strict=False) for each in forms)
    if (numbers := numbers_of(dtype)) is not None:
        labels = dtype.categories.cast(dtype)  # type: ignore[attr-defined]
        return converted(value, own, numbers.dtype).replace_strict(numbers, labels, default=None)
    same = value.cast(dtype, strict=False)
    return pl.when(same.cast(own, strict=False).eq_missing(value)).then(same)


def is_label(dtype: pl.DataType) -> bool:
    return is_quantity(dtype) or is_text(dtype) or dtype == pl.Binary


def fields_of(dtype: pl.DataType) -> list[pl.DataType]:
    """The dtypes of a struct's fields, or else the dtype itself."""
    return list(pl.Schema(dtype.to_schema()).values()) if isinstance(dtype, pl.Struct) else [dtype]


def as_text(value: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype == pl.Binary:
        return value.bin.encode("hex")
    if dtype == pl.Time:  # A cast would drop the fraction of a second.
        return value.dt.to_string("%T%.f")
    return value.dt.to_string() if dtype == pl.Duration else value.cast(pl.String)


def as_label(value: pl.Expr, dtype: pl.DataType) -> tuple[pl.Expr, pl.DataType]:
    """A struct as text such as "7:2020", which only equal structs share, whatever their widths."""
    if not isinstance(dtype, pl.Struct):
        return value, dtype

    def text(field: pl.Expr, own: pl.DataType) -> pl.Expr:
        if is_text(own):
            return field.cast(pl.String).str.replace_all(r"[\\:]", r"\$0")
        if not (own.is_float() or own.is_decimal()):
            return as_text(field, own)
        if own.is_decimal():
            return field.cast(pl.String).str.replace(r"\.0+$|(\.\d*[1-9])0+$", "${1}")
        whole = pl.when(field % 1 == 0).then(field.cast(pl.Int128, strict=False).cast(pl.String))
        return whole.fill_null(field.cast(pl.Float64).fill_nan(None).cast(pl.String))

    parts = (text(value.struct[i], own) for i, own in enumerate(fields_of(dtype)))
    return pl.concat_str(parts, separator=":"), pl.String()
