"""Exponentials and logarithms as plain arithmetic, so that they too run on vectors of rows.

Each is good to a few units in the last place.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

from polars_het.engine.seam.rows import Column

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # Adding this and taking it away rounds to a whole number.


def _polynomial(rows: Any, x: Column, coefficients: Sequence[float]) -> Column:
    """Horner's rule on the even and the odd terms, which do not wait for each other."""
    square = x * x
    even, odd = (
        reduce(lambda total, c: rows.record("fmuladd", total, square, c), part[::-1])
        for part in (coefficients[0::2], coefficients[1::2])
    )
    return rows.record("fmuladd", odd, x, even)


def _reduced(rows: Any, x: Column) -> tuple[Column, Column, Column]:
    """a, b and p, where exp(x) = a·b·(1 + p) and a and b are powers of 2."""
    x = rows.where(x > 710.0, 710.0, rows.where(x < -746.0, -746.0, x))
    k = x * (1 / math.log(2)) + _ROUNDER - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    half = k * 0.5 + _ROUNDER - _ROUNDER
    tail = _polynomial(rows, r, [1 / math.factorial(n) for n in range(2, 14)])
    a, b = (rows.record("power_of_two", each + (_ROUNDER + 1023)) for each in (half, k - half))
    return a, b, rows.record("fmuladd", r * r, tail, r)


def exp(rows: Any, x: Column) -> Column:
    a, b, p = _reduced(rows, x)
    return (1 + p) * a * b


def expm1(rows: Any, x: Column) -> Column:
    a, b, p = _reduced(rows, x)
    return rows.where(x > 40.0, (1 + p) * a * b, rows.record("fmuladd", a * b, p, a * b - 1))


def log(rows: Any, x: Column) -> Column:
    tiny = x < 2.0**-1000
    scaled = rows.where(tiny, x * 2.0**100, x)
    fraction = rows.record("mantissa", scaled)  # from 1 to 2
    high = fraction > math.sqrt(2)
    k = rows.record("exponent", scaled) - (2.0**52 + 1023) + high - rows.where(tiny, 100.0, 0.0)
    f = rows.where(high, fraction * 0.5, fraction) - 1
    s = f / (2 + f)
    series = s * s * _polynomial(rows, s * s, [2 / (2 * n + 3) for n in range(10)])
    value = k * _LN2_HIGH + (f - (s * (f - series) - k * _LN2_LOW))
    special = rows.where(x == 0.0, -math.inf, rows.where(x > 0.0, x, math.nan))
    return rows.where((x > 0.0) & (x < math.inf), value, special)


def log1p(rows: Any, x: Column) -> Column:
    u = 1 + x
    return log(rows, u) + rows.where((u > 0.0) & (u < math.inf), (x - (u - 1)) / u, 0.0)


def power(rows: Any, base: Column, exponent: Column) -> Column:
    """A negative base has a power only if the exponent is whole."""

    def is_whole(x: Column) -> Column:
        return (abs(x) >= 2.0**52) | (abs(x) + 2.0**52 - 2.0**52 == abs(x))

    size = exp(rows, exponent * log(rows, abs(base)))
    sign = rows.where(is_whole(exponent * 0.5), 1.0, rows.where(is_whole(exponent), -1.0, math.nan))
    return rows.where(
        (exponent == 0.0) | (base == 1.0), 1.0, rows.where(base < 0, sign, 1.0) * size
    )
