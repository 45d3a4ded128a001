"""The one pass: means over the rows of a prediction or of its slope, with their gradients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine, check_size, value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Column, Kernel, Rows, Summands, Vector, slot_reader
from polars_het.engine.seam.shape import Shape, shape_of
from polars_het.fitting.fit import Fit
from polars_het.fitting.links import Link
from polars_het.inference.margins.forms import Forms
from polars_het.inference.margins.limits import AT_LIMIT, Limits
from polars_het.inference.margins.moves import Place, Products
from polars_het.model.variables import Variable

_ROUNDING = 1e-13  # of a mean, over the root mean square of its addends


class Reading(NamedTuple):
    """A prediction with other values in some slots, or with `tangents` its derivative."""

    moved: Mapping[str, Place]
    tangents: Mapping[str, Products] | None = None


class Averaging(NamedTuple):
    """What is averaged, and over which rows."""

    scale: Link  # from a row's index to its prediction, or to the logarithm of that
    weights: Variable | None  # the user's
    weighted: bool
    across: Sequence[str] = ()  # the slots whose values make a group's cells
    levelled: bool = True  # whether predictions themselves are wanted, and not only differences


class Cells(NamedTuple):
    labels: pl.DataFrame
    places: Array  # (groups, cells) the row of each among those, or −1


@dataclass(frozen=True, eq=False)
class Averages:
    """Arrays start with the axes (groups, cells, readings)."""

    values: Array  # without `level`
    gradients: Array  # by the coefficients of the regressors less their origin
    related: Array  # what the gradient would give to the relations of absorbed effects
    mixed: Array  # whether the rows' indices differ in their sign
    level: Array  # (groups, cells, 1) what a linear prediction adds in every reading
    n_rows: Array  # (groups, cells)
    unequal: Array  # the groups whose weights differ
    cells: Cells | None

    def take(self, readings: Array) -> "Averages":
        """Some readings, which may be others in each group."""
        at = np.atleast_2d(readings)[:, None, :]
        return replace(
            self,
            values=np.take_along_axis(self.values, at, 2),
            gradients=np.take_along_axis(self.gradients, at[..., None], 2),
            related=np.take_along_axis(self.related, at, 2),
            mixed=np.take_along_axis(self.mixed, at, 2),
        )

    def less(self, other: "Averages", share: Array | float = 1.0) -> "Averages":
        return replace(
            self,
            values=self.values - share * other.values,
            gradients=self.gradients - np.asarray(share)[..., None] * other.gradients,
            related=self.related - share * other.related,
            mixed=self.mixed | other.mixed,
        )


def rows_of(fit: Fit) -> Engine:
    """The engine of all rows that count: those that were used, and the separated ones."""
    return fit.with_separated() or fit.engine


def averages(fit: Fit, engine: Engine, readings: Sequence[Reading], how: Averaging) -> Averages:
    """The `engine` is that of `rows_of`, with the slots that the readings name."""
    scale, effects, forms, linear = how.scale, fit.effects, Forms(fit), how.scale.is_linear
    distinct = {
        id(each.moved): each.moved
        for each in readings
        if not (linear and each.tangents is not None)
    }
    numbers = {key: number for number, key in enumerate(distinct)}
    settings = [forms.value(moved) for moved in distinct.values()]
    slopes = {i: forms.slope(*each) for i, each in enumerate(readings) if each.tangents is not None}  # type: ignore[arg-type]
    at_limits = not linear and fit.with_separated() is not None
    own, width = forms.value({}) if at_limits else None, len(forms)

    reads_effects = bool(effects.factors) and (how.levelled or not linear)
    for step in effects.steps(fit) if reads_effects else ():
        engine = engine.extend(step)

    def of_effects(rows: Rows) -> list[Column]:
        both = [effects.level(fit, rows), effects.related(rows)] if reads_effects else []
        return [rows.where(effects.is_known(rows), each, 0.0) for each in both]

    u, b = (
        forms.vector(of_effects),
        np.pad(fit.solution.slopes, [(0, 0), (0, 1)], constant_values=1.0),
    )
    limits = own and Limits.of(fit, engine, u, width, own, settings)
    images = (
        None
        if linear
        else np.stack([f.image(b, width) for f in (*settings, *slopes.values())], axis=2)
    )
    owners = [numbers.get(id(each.moved), 0) for each in readings]
    stated = slot_reader(how.weights.slot) if how.weights else fit.fading and fit.fading.weight

    def kernel(rows: Rows) -> Summands:
        given = stated(rows) if stated else 1.0
        weight, vector = given if how.weighted else 1.0, rows.once(u)
        scalars, totals = [weight], [weight, 1.0, given, given * given]
        if images is None:
            totals.append(vector * vector * weight)
        else:
            indices = rows.transform(vector[:width], images)
            level = vector[width] if reads_effects else effects.level(fit, rows)
            shifts = limits.shifts(rows) if limits else [0.0] * len(settings)
            at = [indices[s] + level + shift for s, shift in enumerate(shifts)]
            scalars = [weight * scale.slope(rows, index) for index in at]
            bends = {s: weight * scale.bend(rows, at[s]) for s in {owners[i] for i in slopes}}
            scalars += [bends[owners[i]] * indices[len(at) + n] for n, i in enumerate(slopes)]
            totals += [weight * scale.mean(rows, index) for index in at]
            totals += [scale.sign(rows, index) for index in at] if scale.has_pole else []
        return Summands(rows.stack(*scalars), other=vector, totals=rows.stack(*totals))

    sums, totals, cells = _summed(engine, kernel, fit.estimated, how.across)
    check_size(sums.shape[0] * sums.shape[1], Shape(len(readings), b.shape[1], 0, 0))
    total, n, first, second = np.moveaxis(totals[:, :, :4], 2, 0)
    sums, means = sums / total[:, :, None, None], totals[:, :, 4:] / total[:, :, None]

    if linear:  # The mean of a centred column is 0, and a test of its rounding would mislead.
        sums[(sums**2 < _ROUNDING**2 * means[:, :, None]) & np.isfinite(means[:, :, None])] = 0.0
    elif at_limits:
        sums, means = (np.where(np.abs(each) < AT_LIMIT, 0.0, each) for each in (sums, means))

    lines = {i: len(settings) + number for number, i in enumerate(slopes)}
    gradients = np.zeros((*total.shape, len(readings), b.shape[1]))
    values, related = np.zeros((2, *gradients.shape[:3]))
    for i, owner in enumerate(owners):
        steep = sums[:, :, 0 if linear else owner]
        if i in slopes:
            gradients[:, :, i] = slopes[i].total(steep)
        if linear and i not in slopes:
            gradients[:, :, i] = settings[owner].total(steep)
        if linear or i in slopes:
            values[:, :, i] = linalg.inner(gradients[:, :, i], b[:, None])
        if not linear:
            steep = sums[:, :, lines[i]] if i in slopes else steep
            gradients[:, :, i] += settings[owner].total(steep)
            values[:, :, i] = values[:, :, i] if i in slopes else means[:, :, owner]
        if reads_effects and not (linear and i in slopes):
            related[:, :, i] = steep[:, :, -1]

    mixed = np.zeros(values.shape, dtype=bool)
    if scale.has_pole:
        mixed = (np.abs(totals[:, :, -len(settings) :]) < n[:, :, None])[:, :, owners]
    level = np.zeros((*total.shape, 1))
    if linear:
        level += sums[:, :, :1, width] if reads_effects else fit.solution.centres[:, -1:, None]
    spread = n.sum(axis=1) * second.sum(axis=1) > (1 + 1e-12) * first.sum(axis=1) ** 2
    return Averages(values, gradients[..., :-1], related, mixed, level, n, spread, cells)


def _summed(
    engine: Engine, kernel: Kernel, active: Array, across: Sequence[str]
) -> tuple[Array, Array, Cells | None]:
    """The Gram matrices and the totals, with an axis for a group's cells."""
    if not across:
        gram, totals, _ = engine.sum(kernel, active)
        return gram[:, None], totals[:, None], None

    def flat(rows: Rows) -> Vector:
        left, _, right, totals, _ = kernel(rows)
        assert left is not None
        return rows.stack(*(right * left[i] for i in range(len(left))), totals)

    table = engine.subtotals(flat, across, np.ones_like(active))
    table = table.sort(GROUP, *across, nulls_last=True)
    groups, shape = table[GROUP].to_numpy(), shape_of(kernel)
    ranks = np.arange(len(groups)) - np.searchsorted(groups, groups)
    places = np.full((len(active), ranks.max(initial=0) + 1), -1)
    check_size(places.size, shape)
    places[groups, ranks] = np.arange(len(groups))
    sums = np.pad(table[value_names(table)].to_numpy(), [(0, 1), (0, 0)])[places]
    gram, totals = np.split(sums, [shape.vector * shape.other], axis=2)
    return gram.reshape(*places.shape, *shape[:2]), totals, Cells(table[list(across)], places)
