"""What a row adds to the moments of a run, and when those can be trusted."""

from dataclasses import dataclass

import numpy as np

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.layout import Pass
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import ColumnKernel, Rows, Summands, Vector
from polars_het.engine.strategies.part_moments import moment_places, pairs
from polars_het.fitting.solution import Solution
from polars_het.model.variables import USABLE

_MAX_GROWTH = 1e5  # of a moment over the core's. Each power of ten costs a digit.


@dataclass(frozen=True, eq=False)
class Products:
    """The moments of the cores' coordinates: for each power of any weight, and then Σ ln w."""

    frame: Solution
    to_coordinates: Array
    weight: ColumnKernel | None
    degree: int
    fades: bool = False  # whether the weights are a decay's, which a core need not outweigh

    @property
    def _m(self) -> int:
        return int(self.to_coordinates.shape[1])

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """Each moment's factors: two coordinates, or for the fourth degree two pairs."""
        if self.degree == 2:
            return pairs(self._m)
        firsts = np.unique(moment_places(self._m), return_index=True)[1]
        return np.divmod(firsts, len(pairs(self._m)[0]))

    def _coordinates(self, rows: Rows) -> Vector:
        return rows.transform(self.frame.centred(rows), self.to_coordinates)

    def summed(self, cores: Engine) -> Array:
        """(runs, sums)"""
        (left, right), (down, along), weight = pairs(self._m), self._factors, self.weight

        def kernel(rows: Rows) -> Summands:
            u = self._coordinates(rows)
            u = u if self.degree == 2 else u[left.tolist()] * u[right.tolist()]
            if weight is None:
                return Summands(u)
            w = weight(rows)
            return Summands(rows.stack(u, u * w), totals=rows.stack(rows.apply("log", w)))

        gram, totals, _ = cores.sum(kernel)
        half = gram.shape[1] // 2
        corners = [(0, 0)] if weight is None else [(0, 0), (0, half), (half, half)]
        return np.hstack([*(gram[:, down + i, along + j] for i, j in corners), totals])

    def of_rows(self, wings: MemoryEngine) -> Array:
        """The coordinates and any weight. A row that is not usable adds nothing."""
        m, weight = self._m, self.weight

        def kernel(rows: Rows) -> Vector:
            u = self._coordinates(rows)
            return u if weight is None else rows.stack(u, weight(rows))

        pieces = [values for _, values in wings.rows.evaluate(Pass(kernel))]
        values = np.hstack([np.zeros((m + (weight is not None), 0)), *pieces])
        if not (usable := wings.frame[USABLE]).all():
            values[:, ~usable.to_numpy()] = (np.arange(len(values)) == m)[:, None]
        return values

    def write(self, rows: Array, into: Array) -> None:
        m, (left, right), (down, along) = self._m, pairs(self._m), self._factors
        plain = into[: len(down)]
        if self.degree == 2:
            for i, at in enumerate(np.flatnonzero(left == right)):
                np.multiply(rows[i], rows[i:m], out=plain[at : at + m - i])
        else:
            squares = rows[left] * rows[right]
            np.multiply(squares[down], squares[along], out=plain)
        if self.weight is not None:
            into[len(down) : -1] = np.concatenate([plain * rows[m], plain * rows[m] ** 2])
            into[-1] = np.log(rows[m])

    def suit(self, shared: Array, totals: Array, run: Array) -> Array:
        """Whether each window's sums have kept their digits in its core's coordinates."""
        frame, (left, right), count = self.frame, pairs(self._m), len(self._factors[0])
        squares = np.flatnonzero(left == right)
        highest = squares if self.degree == 2 else moment_places(self._m)[squares, squares]
        unused = np.zeros_like(frame.dependent)
        if frame.problem.included is not None:
            unused[:, :-1] = ~frame.problem.included
        zero = frame.dependent & (shared[:, squares] == 0)  # It must stay so in the wings.
        suited = frame.finite & (~frame.dependent | unused | zero).all(axis=1) & ~frame.perfect
        if self.fades:
            limits = np.where(zero, 0.0, np.inf)[run].T
            stays = (totals[count + squares] <= limits).all(axis=0) & np.isfinite(totals).all(
                axis=0
            )
            return np.asarray(suited[run] & stays & self._spanning(totals, highest, run))
        if self.degree == 4:  # A row that dominates would leave the others' products no digits.
            for step in (0, count)[: 1 + (self.weight is not None)]:
                even = shared[:, 2 * step + highest] < 0.5 * shared[:, step + squares] ** 2
                suited &= (even | frame.dependent).all(axis=1)
        if self.weight is not None:
            gram = np.zeros_like(frame.basis)
            gram[:, left, right] = gram[:, right, left] = shared[:, count : count + len(left)]
            suited &= linalg.eliminate(gram, None, frame.dependent, np.zeros(unused.shape)).settled
        good, sizes = suited[run] & np.isfinite(totals[-1]), np.bincount(run)
        for start in range(0, len(totals) - (self.weight is not None), count):
            limits = np.where(unused, 1e300, _MAX_GROWTH * shared[:, start + highest])
            good &= (totals[start + highest] <= np.repeat(limits.T, sizes, axis=1)).all(axis=0)
        return np.asarray(good)

    def _spanning(self, totals: Array, highest: Array, run: Array) -> Array:
        """Whether a window's own rows spread in every direction in which its core's did."""
        (left, right), count, m = pairs(self._m), len(self._factors[0]), self._m
        squares, idle = np.flatnonzero(left == right), self.frame.dependent[run].T
        gram = totals[count : count + len(left)] / totals[count]
        gram[squares] += idle
        pivots, start = linalg.packed_pivots(gram, m), count * self.degree // 2
        sizes = np.maximum(totals[start + highest] / totals[start], 1.0)
        good = (pivots > 0) & (sizes <= _MAX_GROWTH * pivots ** (self.degree // 2))
        return np.asarray((good & (gram[squares] <= _MAX_GROWTH * pivots)).all(axis=0))

    def fade(self, totals: Array, half_lives: Array) -> None:
        """Make each window's weights those of so many half-lives later."""
        count, factor = len(self._factors[0]), np.exp2(-half_lives)
        totals[count:-1] *= factor
        totals[2 * count : -1] *= factor
        totals[-1] -= np.log(2) * half_lives * totals[0]
