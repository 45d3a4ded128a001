"""The mean prediction with a treatment set to each of its values, on the same rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Rows, Summands, VectorKernel
from polars_het.fitting.fit import Fit
from polars_het.fitting.regressors import Regressors
from polars_het.fitting.rounding import resolutions
from polars_het.model.variables import Variable


class Arms(NamedTuple):
    """The treatment's values are 0, 1 and so on, in its `slot`."""

    slot: str
    control: Array  # each group's
    names: Sequence[str]  # from the value 1
    present: Array  # (groups, names) those that a group has
    controlled: Array  # the groups that have their control


def arms_of(fit: Fit, treatment: Variable) -> Arms:
    zeros = np.zeros(fit.n_groups, dtype=np.intp)
    for levels in fit.x.levels:
        if levels.variable is treatment:
            if levels not in fit.x.contrasts:  # The fit itself has no base to warn of.
                levels.warn_of_other_bases(fit.estimated)
            dummies = levels.dummies(all_levels=False) or [(treatment.ref.name, 1, zeros > 0)]
            chosen = treatment.ref.base is not None or levels.values.to_list() == [False, True]
            first = np.column_stack([levels.present, zeros + 1]).argmax(axis=1)
            names, _, groups = zip(*dummies, strict=True)
            if treatment.ref.is_column:  # C(arm, Treatment('a'))[T.b] is just arm[T.b].
                column, typed = next(iter(treatment.reads)), treatment.ref.name
                names = tuple(column + name.removeprefix(typed) for name in names)
            control = zeros if chosen else np.minimum(first, len(names))
            return Arms(levels.slot, control, names, np.column_stack(groups), first == control)
    slot = treatment.slot

    def others(rows: Rows) -> Summands:
        value = rows.column(slot)
        return Summands(totals=rows.stack(rows.indicator((value != 0) & (value != 1))))

    binary = fit.engine.sum(others, fit.estimated).totals == 0
    return Arms(slot, zeros, [treatment.ref.name], binary, zeros == 0)


class Factored(NamedTuple):
    """The regressors in every arm, from one vector u that no arm changes.

    In arm a, the centred column j is `on[a, j]`·u[`places[j]`] − `shifts[j]`.
    """

    u: VectorKernel  # starts with 1
    places: Array
    on: Array  # (arms, k)
    shifts: Array  # (groups, k)

    @staticmethod
    def of(fit: Fit, arms: Arms) -> "Factored":
        columns, centres = list(Regressors.constant_alone().columns), fit.solution.centres[:, :-1]
        known, offsets = {columns[0].pieces: 0}, [np.zeros(fit.n_groups)]
        places, on = [], np.ones((len(arms.names) + 1, len(fit.x)))
        treated = np.zeros(len(fit.x), dtype=bool)
        for j, column in enumerate(fit.x.columns):
            rest = tuple(piece for piece in column.pieces if piece.slot != arms.slot)
            for piece in set(column.pieces) - set(rest):
                on[:, j] = np.arange(len(on)) == (1 if piece.code is None else piece.code)
                treated[j] = True
            if treated[j] and rest in known:
                places.append(known[rest])
                continue
            places.append(len(columns))
            known |= {rest: len(columns)} if treated[j] else {}
            columns.append(column._replace(pieces=rest))
            offsets.append(centres[:, j] * ~treated[j])
        problem, offset = Regressors(columns).problem, np.column_stack(offsets)
        return Factored(
            lambda rows: problem.less(rows, offset), np.array(places), on, centres * treated
        )

    def coefficients(self, slopes: Array) -> Array:
        """(groups, u, arms) the coefficients of u."""
        owners = np.arange(self.places.max() + 1)[:, None] == self.places
        result: Array = owners @ (slopes[:, :, None] * self.on.T)
        result[:, 0] -= linalg.inner(slopes, self.shifts)[:, None]
        return result

    def regressors(self, sums: Array) -> Array:
        """(groups, arms, k) from (groups, arms, u) sums of u."""
        return np.asarray(sums[:, :, self.places] * self.on - sums[:, :, :1] * self.shifts[:, None])


class Means(NamedTuple):
    values: Array  # (groups, arms) the mean prediction, less a linear response's offset
    directions: Array  # (groups, arms, k)
    known: Array  # (groups, arms) whether the rows determine it
    unequal: Array  # the groups whose weights differ


def mean_predictions(fit: Fit, arms: Arms, weights: Variable | None, weighted: bool) -> Means:
    """One pass serves all arms."""
    solution, link, offset = fit.solution, fit.kind.link, fit.offset and fit.offset.slot
    factored, n_arms = Factored.of(fit, arms), len(arms.names) + 1
    u, coefficients = factored.u, factored.coefficients(solution.slopes)
    level, slot = solution.centres[:, -1], weights and weights.slot

    def kernel(rows: Rows) -> Summands:
        given = rows.column(slot) if slot else 1.0
        weight, own = given if weighted else 1.0, u(rows)
        slopes, means = [weight], []
        if not link.is_linear:
            indices = rows.transform(own, coefficients)
            shift = rows.lookup(level) + (rows.column(offset) if offset else 0.0)
            slopes = [weight * link.slope(rows, indices[a] + shift) for a in range(n_arms)]
            means = [weight * link.mean(rows, indices[a] + shift) for a in range(n_arms)]
        totals, peaks = rows.stack(weight, *means), rows.stack(given, -given)
        return Summands(rows.stack(*slopes), other=own, totals=totals, peaks=peaks)

    sums, totals, peaks = fit.engine.sum(kernel, fit.estimated)
    sums = sums / totals[:, :1, None]
    gradients = factored.regressors(sums)
    values = (
        linalg.times(gradients, solution.slopes)
        if link.is_linear
        else totals[:, 1:] / totals[:, :1]
    )
    return Means(
        values,
        gradients @ solution.orthonormal[:, :-1, :-1],
        _estimable(fit, gradients / sums[:, :, :1]),
        peaks[:, 0] > -peaks[:, 1],
    )


def _estimable(fit: Fit, x: Array) -> Array:
    """Whether each (groups, arms, k) mean row keeps the relations that made terms collinear."""
    if fit.x.slack is None:
        return np.ones(x.shape[:2], dtype=bool)
    relations = fit.effects.relations(fit)
    rates = 1e-8 + 8 * resolutions([column.precision for column in fit.x.columns])
    allowed = (np.abs(x) * rates + fit.x.slack[:, None]) @ np.abs(relations)
    return np.asarray(~(np.abs(x @ relations) > allowed).any(axis=2))
