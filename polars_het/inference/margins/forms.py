"""The regressors under any settings, and their derivatives, as linear forms of one row vector.

A regressor is a product of pieces. Those that are set are the same in all rows of a group, and
become a factor. The product of the rest is an entry of the vector u, which all forms share. So one
sum of u serves every arm of an experiment, or every point of a curve.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows, Vector, VectorKernel
from polars_het.fitting.fit import Fit
from polars_het.fitting.regressors import Piece, Regressor, Regressors
from polars_het.inference.margins.moves import Place, Products


class Form(NamedTuple):
    """Each entry adds a factor times an entry of u to a column. The offset is the last column."""

    entries: list[tuple[int, int, Array | float]]
    n_columns: int

    def image(self, weights: Array, width: int) -> Array:
        """(groups, width, …) the coefficients of u in (groups, columns, …) combinations."""
        result = np.zeros((len(weights), width, *weights.shape[2:]))
        for column, place, factor in self.entries:
            result[:, place] += (weights[:, column].T * factor).T
        return result

    def total(self, sums: Array) -> Array:
        """(groups, cells, columns) from the (groups, cells, width) sums of u."""
        result = np.zeros((*sums.shape[:2], self.n_columns))
        for column, place, factor in self.entries:
            result[:, :, column] += (sums[:, :, place].T * factor).T
        return result


class Forms:
    """It makes the forms of a fit, and learns from them what u must have."""

    def __init__(self, fit: Fit) -> None:
        origin, offset = fit.effects.origin(fit), fit.offset
        self._columns = [column.pieces for column in fit.x.columns]
        self._columns.append((Piece.of(offset),) if offset else None)  # type: ignore[arg-type]
        self._origin = None if origin is None else np.pad(origin, [(0, 0), (0, 1)])
        # The pieces of each entry, and the column whose origin it is measured from.
        self._places: dict[tuple[tuple[Piece, ...], int | None], int] = {((), None): 0}

    def __len__(self) -> int:
        return len(self._places)

    def _place(self, pieces: tuple[Piece, ...], centred: int | None = None) -> int:
        own = None if self._origin is None or not pieces else centred
        return self._places.setdefault((pieces, own), len(self._places))

    def _product(self, parts: Iterable[tuple[Piece, Place]]) -> tuple[int, Array | float] | None:
        """Its entry of u and its factor, unless that is 0."""
        factor: Array | float = 1.0
        pieces = []
        for piece, place in parts:
            if isinstance(place, str):
                pieces.append(piece if place == piece.slot else Piece(place, piece.code))
            else:
                values = place.to_numpy().astype(np.float64)
                factor = factor * (values if piece.code is None else values == piece.code)
        return (self._place(tuple(pieces)), factor) if np.any(factor) else None

    def value(self, moved: Mapping[str, Place]) -> Form:
        """The columns less their origin, with other values in some slots."""
        entries: list[tuple[int, int, Array | float]] = []
        for j, pieces in enumerate(self._columns):
            if pieces is None:
                continue
            if not any(piece.slot in moved for piece in pieces):
                entries.append((j, self._place(pieces, j), 1.0))
                continue
            place, factor = self._product((p, moved.get(p.slot, p.slot)) for p in pieces) or (
                0,
                0.0,
            )
            shift = 0.0 if self._origin is None else self._origin[:, j]
            both = [(place, factor), (0, -shift)] if place else [(0, factor - shift)]
            entries += [(j, at, share) for at, share in both if np.any(share)]
        return Form(entries, len(self._columns))

    def slope(self, moved: Mapping[str, Place], tangents: Mapping[str, Products]) -> Form:
        """Their derivatives, by the product rule."""
        entries = []
        for j, pieces in enumerate(self._columns):
            for i, piece in enumerate(pieces or ()):
                rest = [(p, moved.get(p.slot, p.slot)) for p in (*pieces[:i], *pieces[i + 1 :])]
                for places in tangents.get(piece.slot, ()):
                    if found := self._product([*rest, *((piece, place) for place in places)]):
                        entries.append((j, *found))
        return Form(entries, len(self._columns))

    def vector(self, more: Callable[[Rows], list[Column]]) -> VectorKernel:
        """u, which starts with 1, and then some more columns."""
        problem = Regressors([Regressor("", pieces, "") for pieces, _ in self._places]).problem
        origin, lines = self._origin, None
        if origin is not None:
            zeros = np.zeros(len(origin))
            lines = np.column_stack([zeros if j is None else origin[:, j] for _, j in self._places])
        own = partial(problem.less, offset=lines)

        def kernel(rows: Rows) -> Vector:
            return rows.stack(own(rows), *added) if (added := more(rows)) else own(rows)

        return kernel
