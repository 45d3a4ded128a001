"""The table of `margins`: a row for each group, cell, setting and variable."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.tables import Table
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Sandwich
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.margins.arms import Arms
from polars_het.inference.margins.averages import Averaging, Reading, averages, rows_of
from polars_het.inference.margins.errors import measured
from polars_het.inference.margins.moves import Mover, Place, Settings
from polars_het.inference.margins.questions import Question, categorical_of, is_categorical
from polars_het.inference.margins.scales import relative_scale, units_of


class _Row(NamedTuple):
    """One term under one setting. Its arrays have an entry for each group."""

    term: str
    setting: int
    reading: int
    base: Array | None  # the reading that a contrast subtracts
    shown: Array
    lacking: Array


def _arms(fit: Fit, question: Question, name: str) -> Arms | None:
    if not is_categorical(name, question.replay):
        return None
    variable = categorical_of(name, question.replay)
    for levels in fit.x.levels:
        if levels.variable is variable:
            return Arms.of_levels(fit, levels)
    return Arms.of_flag(name, np.ones(fit.n_groups, dtype=bool))


def _unseen(fit: Fit, moved: Mapping[str, Place], settings: Settings) -> Array:
    """The groups that lack a level which the settings give to all rows."""
    unseen = np.zeros(fit.n_groups, dtype=bool)
    for levels in fit.x.levels:
        if not isinstance(codes := moved.get(levels.slot), pl.Series):
            continue
        places = np.broadcast_to(codes.fill_null(-1).to_numpy().astype(np.intp), unseen.shape)
        given = {name: settings[name] for name in levels.variable.reads}
        if (
            len(levels.values)
            and all(len(each) == 1 for each in given.values())
            and (places < 0).any()
        ):
            shown = {name: each.item() for name, each in given.items()}
            raise ValueError(
                f"`at` has {shown}, which is no level of {levels.variable.ref.name!r}; its levels "
                f"are {levels.values.head(20).to_list()}"
            )
        unseen |= ~np.pad(levels.present, [(0, 0), (0, 1)])[np.arange(len(places)), places]
    return unseen


def _planned(
    fit: Fit, question: Question, grid: Sequence[Settings], mover: Mover
) -> tuple[list[Reading], list[_Row]]:
    readings, rows = list[Reading](), list[_Row]()
    every, relative = np.ones(fit.n_groups, dtype=bool), question.kind == "elasticity"
    arms = {name: _arms(fit, question, name) for name in question.variables}
    for number, settings in enumerate(grid):
        moved = mover.values(settings)
        unseen = _unseen(fit, moved, settings)
        if question.kind == "mean":
            rows.append(_Row("mean", number, len(readings), None, every, unseen))
            readings.append(Reading(moved))
        for name, own in arms.items():
            if own is None:
                rows.append(_Row(name, number, len(readings), None, every, unseen))
                readings.append(Reading(moved, mover.tangents(settings, name, relative=relative)))
                continue
            first, shown, lacking = len(readings), own.shown, own.lacking
            for i, term in enumerate(own.names):
                both = shown[:, i], lacking[:, i] | unseen
                rows.append(_Row(term, number, first + i + 1, first + own.control, *both))
            for i in range(len(own.names) + 1):
                arm = {name: own.values[i : i + 1]} if i < len(own.values) else {}
                readings.append(Reading(mover.values({**settings, **arm})))
    return readings, rows


def margins(sandwich: Sandwich, question: Question, inference: Inference) -> Table:
    choices = ([each[i : i + 1] for i in range(len(each))] for each in question.at.values())
    grid = [dict(zip(question.at, each, strict=True)) for each in product(*choices)]
    return margins_on(sandwich, question, grid, inference)


def margins_on(
    sandwich: Sandwich, question: Question, grid: Sequence[Settings], inference: Inference
) -> Table:
    """The settings may differ between groups."""
    fit, kind, link = sandwich.fit, question.kind, sandwich.fit.kind.link
    mover, weights = Mover(question.replay, fit, rows_of(fit)), question.replay.design.weights
    readings, rows = _planned(fit, question, grid, mover)
    units = units_of(fit, question.logarithms)
    logged = np.isfinite(units)
    scale = relative_scale(link, logged.ravel()) if kind == "elasticity" else link
    weighted = fit.kind.weighs_trials if question.weighted is None else question.weighted
    slots = [each.slot for each in question.across]
    how = Averaging(scale, weights, weighted, slots, kind == "mean")
    every = averages(fit, mover.engine, readings, how)

    found = every.take(np.array([row.reading for row in rows]))
    if any(contrasts := [row.base is not None for row in rows]):
        zeros = np.zeros(fit.n_groups, dtype=np.intp)
        bases = every.take(
            np.column_stack([zeros + row.reading if row.base is None else row.base for row in rows])
        )
        found = found.less(bases, np.array(contrasts) * 1.0)
    divisor = np.where(logged, units, 1.0)
    found = replace(
        found,
        values=found.values / divisor + found.level * (kind == "mean"),
        gradients=found.gradients / divisor[..., None],
        related=found.related / divisor,
    )
    exact = np.where(logged | (kind == "slope"), link.is_linear, link.logarithm.is_linear)
    n_cells = found.values.shape[1]
    estimates, cautions = measured(
        sandwich,
        found,
        [row.term for row in rows] * n_cells,
        lacking=np.column_stack([row.lacking for row in rows])[:, None],
        exact=exact & (kind != "mean"),
        unsaid=question.weighted is None and not weighted,
    )

    shown, n_obs = np.column_stack([row.shown for row in rows])[:, None], estimates.n_obs
    if found.cells is not None:
        shown = shown & ((found.cells.places >= 0) | (np.arange(n_cells) == 0))[:, :, None]
        n_obs = np.nan_to_num(found.n_rows, posinf=0).repeat(len(rows), axis=1)
    group, cell, row = np.nonzero(shown)
    labels = []
    if found.cells is not None:
        places = pl.Series(found.cells.places[group, cell]).replace(-1, None)
        labels = [found.cells.labels[each.slot].gather(places) for each in question.across]
    setting = np.array([each.setting for each in rows])[row]
    for name in grid[0]:
        size = len(grid[0][name])
        labels.append(
            pl.concat([each[name] for each in grid]).gather(setting * size + group % size)
        )
    own = {
        name: each.alias("").cast(dtype)
        for (name, dtype), each in zip(question.columns.items(), labels, strict=False)
    }
    table = replace(estimates, n_obs=n_obs, shown=shown.reshape(fit.n_groups, -1)).table(inference)
    return replace(table, columns={**own, **table.columns}, cautions=cautions)
