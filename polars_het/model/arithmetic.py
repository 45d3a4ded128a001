"""Sums, products and powers of typed expressions that neither wrap around nor round early."""

import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Literal, NamedTuple, TypeAlias

import polars as pl

from polars_het.model.dtypes import as_number, exceeds_float, remainder

Need: TypeAlias = Literal["rounded", "offset", "exact"]
"""What the reader of a value needs: 16 digits of it, its differences, or every digit."""

Operator: TypeAlias = Callable[[pl.Expr, pl.Expr], pl.Expr]


class Operand(NamedTuple):
    expr: pl.Expr
    dtype: pl.DataType
    bits: int | None  # a bound on the size of a whole number; None for other values
    constant: object = None  # its value, if it is a literal

    @staticmethod
    def of(expr: pl.Expr, dtype: pl.DataType, constant: object = None) -> "Operand":
        bits = None
        if dtype.is_integer():
            bits = int(re.sub(r"\D", "", str(dtype))) - dtype.is_signed_integer()
        elif isinstance(dtype, pl.Decimal) and not dtype.scale:
            bits = (10 ** (dtype.precision or 38)).bit_length()
        elif dtype == pl.Boolean:
            bits = 1
        if isinstance(constant, int):
            bits = constant.bit_length()
        return Operand(expr, dtype, bits, constant)

    @property
    def rounded(self) -> pl.Expr:
        return as_number(self.expr, self.dtype)

    def whole(self, bits: int) -> pl.Expr:
        """The operand as the narrowest of Int64 and Int128 that holds so many bits."""
        dtype = pl.Int64 if bits < 64 else pl.Int128
        return self.expr if self.dtype == dtype else self.expr.cast(dtype)


def _float(expr: pl.Expr) -> Operand:
    return Operand(expr, pl.Float64(), None)


def _whole(expr: pl.Expr, bits: int, estimate: pl.Expr) -> Operand:
    if bits > 127:  # It may not fit, and then this cast raises.
        expr = expr + estimate.cast(pl.Int128, strict=True) * 0
    return Operand(expr, pl.Int64() if bits < 64 else pl.Int128(), min(bits, 127))


def add(operation: Operator, a: Operand, b: Operand) -> Operand:
    """A sum or a difference, from which a large offset cancels exactly."""
    estimate = operation(a.rounded, b.rounded)
    if a.bits is not None and b.bits is not None:
        bits = max(a.bits, b.bits) + 1
        return _whole(operation(a.whole(bits), b.whole(bits)), bits, estimate)
    if a.constant is None and exceeds_float(a.dtype):
        estimate += remainder(a.expr, a.dtype).fill_null(0.0)
    if b.constant is None and exceeds_float(b.dtype):
        estimate = operation(estimate, remainder(b.expr, b.dtype).fill_null(0.0))
    return _float(estimate)


def multiply(a: Operand, b: Operand, need: Need) -> Operand:
    estimate = a.rounded * b.rounded
    if a.bits is None or b.bits is None:
        return _float(estimate)
    bits, rescales = a.bits + b.bits, a.constant is not None or b.constant is not None
    if need == "exact" or (need == "offset" and rescales and bits < 128):
        return _whole(a.whole(bits) * b.whole(bits), bits, estimate)
    return _float(estimate)


def power(base: Operand, exponent: Operand, need: Need) -> Operand:
    times = exponent.constant
    estimate = base.rounded ** (exponent.rounded if times is None else exponent.expr)
    if need != "exact" or base.bits is None or not isinstance(times, int) or not 0 < times < 128:
        return _float(estimate)
    bits = base.bits * times
    return _whole(reduce(operator.mul, [base.whole(bits)] * times), bits, estimate)


def divide(operation: Operator, a: Operand, b: Operand, *, whole: bool) -> Operand:
    """A quotient or a modulus. `whole` says that it is a whole number when its operands are."""
    if not whole or a.bits is None or b.bits is None:
        return _float(operation(a.rounded, b.rounded))
    bits = max(a.bits, b.bits)
    return Operand(operation(a.whole(bits), b.whole(bits)), *_whole(a.expr, bits, a.expr)[1:])


def unless_wrapped(whole: pl.Expr, estimate: pl.Expr, need: Need) -> pl.Expr:
    """A result in 64 bits, or where that overflowed its `estimate` on floats, if that will do."""
    fits = ((whole.cast(pl.Float64) - estimate).abs() < 2.0**62).fill_null(estimate.is_null())
    rough = pl.when(fits | ~estimate.is_finite() & whole.is_null()).then(0.0).otherwise(estimate)
    if need == "exact":  # The cast raises.
        return whole * (pl.when(rough == 0).then(1.0).otherwise(rough * 2.0**64)).cast(pl.Int8)
    dtype = pl.Float64 if need == "rounded" else pl.Int128
    return pl.when(rough == 0).then(whole.cast(dtype)).otherwise(rough.cast(dtype))
