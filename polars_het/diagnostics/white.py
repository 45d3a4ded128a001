"""White's test: Koenker's, on the regressors with their squares and products."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array, Form
from polars_het.diagnostics.breusch_pagan import regress_squares, relative_squares, score_test
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import ColumnKernel, Rows, Vector
from polars_het.fitting.estimates import Outcome
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressor, Regressors
from polars_het.fitting.rounding import SIZE_NOISE, Precision, resolutions, stored_size
from polars_het.fitting.solution import Problem, Solution
from polars_het.model.design import Term
from polars_het.model.limits import MAX_TERMS, check_term_count

_EXPLAINED = 1e-3  # the share of its variance that is left


def check_expansion(terms: Sequence[Term], cross: bool) -> None:
    """Refuse before any data is read, if the numeric regressors alone are too many."""
    k = sum(bool(term) and all(f.variable.role != "level" for f in term) for term in terms)
    _check_count(1 + k + (k * (k + 1) // 2 if cross else k), cross)


def _check_count(count: int, cross: bool) -> None:
    way_out = f"use {'`white` with `cross=False`, or ' if cross else ''}`bp` with `z=het.fitted()`"
    check_term_count(count, "White's expansion", way_out)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A constant, some columns centred and scaled, and products of those."""

    engine: Engine
    z: Regressors
    linear: Solution  # any regression on z, for its means and its rank
    left: list[int]  # the two factors of each product
    right: list[int]

    @staticmethod
    def of(fit: Fit, terms: Sequence[Term] | None, cross: bool) -> "Quadratic":
        engine, z = fit.variance_regressors(terms)
        pairs = _pairs(z, cross)
        _check_count(len(z) + len(pairs), cross)
        own = terms is None and fit.solution.problem.constant
        linear = fit.solution if own else regress_squares(fit, terms)
        return Quadratic(engine, z, linear, [i for i, _ in pairs], [j for _, j in pairs])

    @property
    def scale(self) -> Array:
        """(groups, k) one over each column's standard deviation, or 1 if it has none."""
        variance = self.linear.spread[:, :-1] / self.linear.pivots[:, :1]
        return np.where(self.linear.kept & (variance > 0), 1 / np.sqrt(variance), 1.0)

    def both(self, mask: Array) -> Array:
        """Extend a mask of the columns to the products."""
        return np.hstack([mask, mask[:, self.left] & mask[:, self.right]])

    def _straightening(self, active: Array) -> Array | None:
        """(groups, k, k) the `scale`, but for columns that the earlier ones nearly explain.

        Those lose that part, as year·x loses 2020x, or their products could not be told apart.
        """
        linear, scale = self.linear, self.scale
        variance = linear.pivots[:, :-1] / linear.pivots[:, :1]
        numbers = [
            len(c.pieces) > 1 or any(p.code is None for p in c.pieces) for c in self.z.columns
        ]
        weak = linear.kept & (variance * scale**2 < _EXPLAINED) & numbers & active[:, None]
        if not weak.any():
            return None
        straight = linear.basis[:, :-1, :-1] / np.sqrt(variance)[:, None, :]
        straight[:, 0] = 0.0
        return np.where(weak[:, None, :], straight, np.eye(len(self.z)) * scale[:, None, :])

    def regress(self, response: ColumnKernel, active: Array, *, by_span: bool = False) -> Solution:
        """`by_span` allows other columns with the same span, which needs all products."""
        linear, left, right = self.linear, self.left, self.right
        means, scale = linear.means[:, :-1], self.scale
        turn = self._straightening(active) if by_span else None

        def variables(rows: Rows) -> Vector:
            last, centred = response(rows), self.z.problem.less(rows, means)
            centred = (
                centred * rows.lookup(scale) if turn is None else rows.transform(centred, turn)
            )
            return rows.with_products(centred, left, right, last)

        # A regressor that is itself a square was rounded at its full size, before centring.
        def expanded(sizes: Array) -> Array:
            return np.hstack([sizes, sizes[:, left] + sizes[:, right], np.zeros((len(sizes), 1))])

        own = [column.precision for column in self.z.columns]
        size = stored_size(own, means) * scale
        if turn is not None:
            size = linalg.times(linalg.transpose(np.abs(turn)), (size + 1) / scale) - 1
        problem = Problem(
            variables,
            included=self.both(linear.kept),
            magnitude=expanded(size + self.engine.product_noise / SIZE_NOISE / 2),
            precisions=[
                *(Precision(g.resolution, g.reads) for g in own),
                *self._product_precisions(),
                Precision(),
            ],
            blur=expanded(resolutions(own) * (size + 1)),
        )
        return regress(self.engine, problem, active)

    def _product_precisions(self) -> Iterator[Precision]:
        for i, j in zip(self.left, self.right, strict=True):
            whole = Regressor("", self.z.columns[i].pieces + self.z.columns[j].pieces, "").precision
            yield Precision(whole.resolution, whole.reads)

    def regressors(self) -> Regressors:
        """The names of the columns, and the groups that have them."""
        columns = list(self.z.columns)
        for a, b in ((columns[i], columns[j]) for i, j in zip(self.left, self.right, strict=True)):
            name = f"{a.name}^2" if a is b else f"{a.name}:{b.name}"
            while name in (column.name for column in columns):
                name += "'"
            columns.append(Regressor(name, a.pieces + b.pieces, name))
        return Regressors(columns, self.both(self.z.shown(len(self.linear.n))), self.z.levels)

    def uncentring(self) -> Array:
        """(groups, p, p), which takes coefficients of the scaled columns to those of raw ones."""
        means, k = self.linear.means[:, :-1], len(self.z)
        matrix = np.tile(np.eye(k + len(self.left)), (len(means), 1, 1))
        matrix[:, 0, 1:k] = -means[:, 1:]
        for column, (i, j) in enumerate(zip(self.left, self.right, strict=True), start=k):
            matrix[:, 0, column] = means[:, i] * means[:, j]
            matrix[:, i, column] -= means[:, j]
            matrix[:, j, column] -= means[:, i]
        scale = self.scale
        matrix *= np.hstack([scale, scale[:, self.left] * scale[:, self.right]])[:, None, :]
        return matrix


def _pairs(z: Regressors, cross: bool) -> list[tuple[int, int]]:
    return [
        (i, j)
        for i in range(1, len(z))
        for j in range(i, len(z) if cross else i + 1)
        if not _redundant(z.columns[i], z.columns[j])
    ]


def has_room(fit: Fit) -> bool:
    """Whether the products of all pairs of regressors are within the limit on terms."""
    _, z = fit.variance_regressors(None)
    return len(z) + len(_pairs(z, cross=True)) <= MAX_TERMS


def _redundant(a: Regressor, b: Regressor) -> bool:
    """Whether both are dummies of one categorical, so that their product adds nothing."""
    if len(a.pieces) != 1 or len(b.pieces) != 1:
        return False
    return a.pieces[0].code is not None and a.pieces[0].slot == b.pieces[0].slot


def white(fit: Fit, cross: bool = True, form: Form = "lm") -> Outcome:
    auxiliary = Quadratic.of(fit, None, cross).regress(
        relative_squares(fit), fit.sound, by_span=cross
    )
    return score_test("white", fit, auxiliary, form)
