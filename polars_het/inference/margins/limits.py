"""Separated rows, which a fit leaves out and a mean over the rows must count at their limit.

Their index is infinite. What tells them from other rows is their *gap*: the values that they give
to the combinations of the terms that the other rows leave without an estimate.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, Rows, Summands, Vector, VectorKernel
from polars_het.fitting.fit import Fit
from polars_het.inference.margins.forms import Form

AT_LIMIT = 1e-90
"""A mean or a slope below this is that of rows at their limit of 0."""

_FAR = 500.0  # An index that is shifted so far is at its limit, and keeps its differences.
_TOLERANCE = 1e3  # times the slack of a row


class Limits(NamedTuple):
    shifts: Callable[[Rows], list[Column]]  # of a row's index under each form; NaN if unknown

    @staticmethod
    def of(
        fit: Fit, engine: Engine, u: VectorKernel, width: int, own: Form, forms: Sequence[Form]
    ) -> "Limits":
        """`own` is the form of the rows as they are."""
        effects, y = fit.effects, fit.y.slot
        relations, slack = (
            np.zeros((fit.n_groups, len(fit.x), 1)),
            np.zeros(fit.x.shown(1).shape[1]),
        )
        if fit.collinear.any():
            assert fit.x.slack is not None
            relations, slack = effects.relations(fit), fit.x.slack
        allowed = _TOLERANCE * (np.abs(relations) * slack[..., None]).sum(axis=1)
        padded, p = np.pad(relations, [(0, 0), (0, 1), (0, 0)]), relations.shape[2]
        images = [form.image(padded, width) for form in (own, *forms)]

        def gap(rows: Rows, number: int) -> Vector:
            return rows.transform(rows.once(u)[:width], images[number]) - effects.related(rows)

        def is_zero(rows: Rows, vector: Vector) -> Column:
            limits = rows.lookup(allowed)
            return reduce(and_, (abs(vector[j]) <= limits[j] for j in range(p)))

        def side(rows: Rows) -> Column:
            return rows.where(rows.column(y) > 0, 1.0, -1.0)

        def separating(rows: Rows) -> Summands:
            mine = gap(rows, 0)
            apart = rows.indicator(effects.is_known(rows) & ~is_zero(rows, mine))
            return Summands(rows.stack(mine, side(rows)), apart)

        # The regression of their sides on their gaps gives each separated cell its side.
        separated = np.asarray(fit.estimated & relations.any(axis=(1, 2)))
        gram = engine.sum(separating, separated).gram
        lengths = np.abs(linalg.diagonal(gram))
        noise = 1e-6 * np.sqrt(lengths) + np.pad(allowed, [(0, 0), (0, 1)])
        sides = -linalg.eliminate(gram, None, lengths == 0, noise).basis[:, :-1, -1]

        def shifts(rows: Rows) -> list[Column]:
            mine, unknown, found = gap(rows, 0), ~effects.is_known(rows), []
            for number in range(1, len(images)):
                moved = gap(rows, number)
                cell = rows.dot(moved, rows.lookup(sides))
                other = rows.where(abs(abs(cell) - 1) < 1e-6, cell / abs(cell), np.nan)
                limit = rows.where(is_zero(rows, moved - mine), side(rows), other)
                limit = rows.where(is_zero(rows, mine) | is_zero(rows, moved), 0.0, limit)
                found.append(_FAR * rows.where(unknown, side(rows), limit))
            return found

        return Limits(shifts)
