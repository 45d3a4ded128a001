"""The polynomial strategy: a kernel runs on parts of the rows, of which only moments are left.

Within a part, every variable is a linear form in the part's own coordinates u, with u₀ = 1. So a
kernel's columns are polynomials in u and the weight w, and their sums follow from the moments of
u, up to the fourth. Anything can be done to what is constant within each part. A kernel that is no
such polynomial raises.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Function, Kernel, Rows, Vector
from polars_het.engine.seam.symbols import SymbolVector
from polars_het.engine.strategies.part_moments import Feature, PartMoments, moment_places, pairs
from polars_het.model.dtypes import REST


class NoPolynomialError(Exception):
    pass


class _Column:
    """Arithmetic for all kinds of column, by way of their polynomials."""

    __array_ufunc__ = None

    def __init__(self, rows: "PolynomialRows") -> None:
        self.rows = rows

    def polynomial(self) -> "_Polynomial":
        raise NoPolynomialError

    def __add__(self, other: Any) -> Any:
        return self.polynomial().plus(self.rows.polynomial(other))

    def __mul__(self, other: Any) -> Any:
        return self.polynomial().times(self.rows.polynomial(other))

    def __sub__(self, other: Any) -> Any:
        return self + self.rows.polynomial(other) * -1.0

    def __pow__(self, exponent: Any) -> Any:
        return self * self if exponent == 2 else self.refuse()

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / self.rows.constant(other))

    def __lt__(self, other: Any) -> Any:
        return self.rows.polynomial(1.0 * (self.rows.constant(self) < self.rows.constant(other)))

    def __abs__(self) -> Any:
        return self.rows.polynomial(np.abs(self.rows.constant(self)))

    def refuse(self, *_: Any) -> Any:
        raise NoPolynomialError

    __radd__, __rmul__ = __add__, __mul__
    __rsub__ = __rtruediv__ = __neg__ = refuse
    __le__ = __gt__ = __ge__ = __eq__ = __ne__ = refuse


class _Polynomial(_Column):
    """`level` + terms. The level stays apart, so that a centre cancels from it exactly.

    Linear terms are (parts, m), and are times √w if `rooted`. Quadratic ones are (parts, P), or
    with weights (parts, 2P), of which the second half is times w.
    """

    def __init__(
        self, rows: "PolynomialRows", degree: int, level: Any, terms: Any, rooted: bool = False
    ) -> None:
        super().__init__(rows)
        self.degree, self.level, self.terms, self.rooted = degree, level, terms, rooted

    def polynomial(self) -> "_Polynomial":
        return self

    def raised(self, degree: int) -> Array:
        """Its terms, level included, as those of a polynomial of this degree."""
        rows = self.rows
        if self.degree > degree or (self.rooted and degree == 2):
            raise NoPolynomialError
        terms = np.zeros((len(rows.parts.groups), rows.widths[degree]))
        if self.degree:  # The first m pairs are u₀ times each coordinate.
            terms[:, : self.terms.shape[1]] = self.terms
        terms[:, 0] += self.level
        return terms

    def plus(self, other: "_Polynomial") -> "_Polynomial":
        low, high = sorted([self, other], key=lambda each: each.degree)
        if low.rooted != high.rooted:
            raise NoPolynomialError
        terms = high.terms
        if low.degree:
            terms = terms.copy()
            terms[:, : low.terms.shape[1]] += low.terms
        return _Polynomial(self.rows, high.degree, low.level + high.level, terms, high.rooted)

    def times(self, other: "_Polynomial") -> "_Polynomial":
        rows = self.rows
        low, high = sorted([self, other], key=lambda each: (each.degree, each is not rows.root))
        if low is rows.root and high.degree == 1 and not high.rooted:
            return _Polynomial(rows, 1, 0.0, high.raised(1), rooted=True)
        if not low.degree:
            terms = high.terms * np.reshape(low.level, (-1, 1))
            return _Polynomial(rows, high.degree, high.level * low.level, terms, high.rooted)
        if low.rooted != high.rooted:
            raise NoPolynomialError
        a, b, (left, right) = low.raised(1), high.raised(1), pairs(rows.widths[1])
        terms = np.zeros((len(a), rows.widths[2]))
        terms[:, rows.half(low.rooted)] = a[:, left] * b[:, right] + (left != right) * (
            a[:, right] * b[:, left]
        )
        return _Polynomial(rows, 2, 0.0, terms)


class _Product(_Column):
    """Slots multiplied together, which may be one of the features."""

    def __init__(self, rows: "PolynomialRows", feature: Feature) -> None:
        super().__init__(rows)
        self.feature = feature

    def __eq__(self, code: Any) -> Any:
        ((slot, _),) = self.feature
        return _Product(self.rows, frozenset([(slot, int(code))]))

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, _Product) and not self.feature & other.feature:
            return _Product(self.rows, self.feature | other.feature)
        return super().__mul__(other)

    def polynomial(self) -> _Polynomial:
        parts = self.rows.parts
        if (j := parts.features.get(self.feature)) is not None:
            return _Polynomial(self.rows, 1, parts.centre[:, j], parts.factor[:, :, j])
        if parts.complete or all(code is None for _, code in self.feature):
            raise NoPolynomialError
        return self.rows.polynomial(0.0)  # a level that these parts lack


class _Weight(_Column):
    """Besides its powers, least squares asks for its logarithm and its sign."""

    def __abs__(self) -> "_Weight":
        return self

    def __lt__(self, _: Any) -> Any:
        return self.rows.polynomial(0.0)  # A part with a negative one has a status.

    def polynomial(self) -> _Polynomial:
        terms = np.zeros((len(self.rows.parts.groups), self.rows.widths[2]))
        terms[:, self.rows.half(True).start] = 1.0
        return _Polynomial(self.rows, 2, 0.0, terms)


class PolynomialRows(Rows):
    def __init__(self, parts: PartMoments) -> None:
        super().__init__()
        self.parts, m = parts, parts.factor.shape[1]
        self.n_pairs = len(pairs(m)[0])
        self.widths = {1: m, 2: self.n_pairs * (1 if parts.weight is None else 2)}
        self.root = _Polynomial(self, 1, 1.0, np.zeros((len(parts.groups), m)), rooted=True)

    def half(self, weighted: bool) -> slice:
        return slice(weighted * self.n_pairs, (weighted + 1) * self.n_pairs)

    def polynomial(self, value: Any) -> _Polynomial:
        return (
            value.polynomial() if isinstance(value, _Column) else _Polynomial(self, 0, value, 0.0)
        )

    def constant(self, value: Any) -> Array:
        """(parts,) a column that does not vary within them."""
        if (own := self.polynomial(value)).degree:
            raise NoPolynomialError
        return np.broadcast_to(own.level, self.parts.groups.shape)

    def column(self, slot: str) -> Column:
        if slot in self.parts.constants:
            return self.polynomial(self.parts.constants[slot])
        if slot.endswith(REST):  # A part's coordinates hold all the digits.
            return self.polynomial(0.0)
        return (
            _Weight(self)
            if slot == self.parts.weight
            else _Product(self, frozenset([(slot, None)]))
        )

    def columns(self, slots: Sequence[str | None]) -> Vector:
        return self.stack(*(1.0 if slot is None else self.column(slot) for slot in slots))

    def stack(self, *parts: Column | Vector | float) -> Vector:
        return SymbolVector.joining(parts, self.polynomial)

    def lookup(self, values: Array) -> Column | Vector:
        own = values[self.parts.groups]
        return self.polynomial(own) if own.ndim == 1 else self.stack(*own.T)

    def _matrix(self, vector: Vector, least: int = 1) -> tuple[Array, int, bool]:
        """(parts, length, terms), its degree, and whether it is rooted."""
        entries = [self.polynomial(entry) for entry in vector.entries]
        degree, rooted = max(least, *(e.degree for e in entries)), {e.rooted for e in entries}
        if len(rooted) > 1:
            raise NoPolynomialError
        return np.stack([entry.raised(degree) for entry in entries], axis=1), degree, rooted.pop()

    def transform(self, vector: Vector, matrix: Array) -> Vector:
        terms, degree, rooted = self._matrix(vector)
        result = linalg.transpose(matrix[self.parts.groups]) @ terms
        return self.stack(
            *(_Polynomial(self, degree, 0.0, t, rooted) for t in result.swapaxes(0, 1))
        )

    def dot(self, left: Vector, right: Vector) -> Column:
        return reduce(operator.add, (left * right).entries)

    def apply(self, function: Function, value: Any) -> Any:
        if not isinstance(value, _Weight):
            return self.polynomial(getattr(np, function)(self.constant(value)))
        if function not in ("sqrt", "log"):
            raise NoPolynomialError
        mean = self.parts.log_weight / np.maximum(self.parts.moments[:, 0, 0], 1)
        return self.root if function == "sqrt" else self.polynomial(mean)

    def indicator(self, condition: Column) -> Column:
        return condition

    def where(self, condition: Column, then: Column | float, otherwise: Column | float) -> Column:
        return self.polynomial(np.where(*map(self.constant, (condition, then, otherwise))))

    def _expectations(self, n_lines: int | None = None) -> Array:
        """(parts, terms, terms) the sums of the products of quadratic terms, or its first lines."""
        moments = self.parts.moments
        if n_lines != 1 and moments.shape[2] == self.n_pairs > 1:  # Only the second were taken.
            raise NoPolynomialError
        places = np.arange(self.n_pairs)[None] if n_lines else moment_places(self.widths[1])
        blocks = [moments[:, power, places] for power in range(moments.shape[1])]
        if len(blocks) == 1:
            return blocks[0]
        return np.block([blocks[:2], blocks[1:]][: 1 if n_lines else 2])

    def totals(self, vector: Vector) -> Array:
        """(parts, length) each part's sums."""
        return linalg.times(self._matrix(vector, 2)[0], self._expectations(1)[:, 0])

    def _gram(self, vector: Vector, weight: Column | None) -> Array:
        (terms, degree, rooted), m = self._matrix(vector), self.widths[1]
        if isinstance(weight, _Polynomial) and not weight.degree:
            return self._gram(vector, None) * self.constant(weight)[:, None, None]
        if degree == 2 and weight is not None:
            raise NoPolynomialError
        if degree == 2:
            return np.asarray(terms @ self._expectations() @ linalg.transpose(terms))
        if weight is None or isinstance(weight, _Weight):
            products = self.parts.moments[:, rooted + (weight is not None), : self.n_pairs]
        else:
            weighted = linalg.times(self._expectations(), self.polynomial(weight).raised(2))
            products = weighted[:, self.half(rooted)]
        inner, (left, right) = np.empty((len(terms), m, m)), pairs(m)
        inner[:, left, right] = inner[:, right, left] = products
        return np.asarray(terms @ inner @ linalg.transpose(terms))

    def sums(self, kernel: Kernel) -> tuple[Array | None, ...]:
        """Each part's Gram matrix, totals and peaks."""
        vector, weight, other, totals, peaks = kernel(self)
        if other is not None:
            raise NoPolynomialError
        return (
            None if vector is None else self._gram(vector, weight),
            None if totals is None else self.totals(totals),
            None if peaks is None else np.column_stack(list(map(self.constant, peaks.entries))),
        )
