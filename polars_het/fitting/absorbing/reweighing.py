"""Refits with absorbed effects, which other weights or another response change too."""

from dataclasses import replace
from typing import cast

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import ColumnKernel, slot_reader
from polars_het.fitting.absorbing.absorbed import Absorbed
from polars_het.fitting.absorbing.panel import Panel
from polars_het.fitting.absorbing.sweeping import Swept
from polars_het.fitting.fit import Fit
from polars_het.fitting.refits import Refits
from polars_het.fitting.rounding import SPREAD_NOISE

_RESPONSE_NOISE = 1e-10


def refits_of(start: Fit) -> Refits:
    return SweptRefits(start) if start.effects.factors else Refits(start)


def _effects(fit: Fit) -> Absorbed:
    return cast(Absorbed, fit.effects)


def _residuals(fit: Fit) -> Array:
    return _effects(fit).sweep.values_of(fit.solution.basis[:, :, -1])


def _weights(fit: Fit) -> Array | float:
    """The rows' weights, times their frequencies."""
    weights = _effects(fit).sweep.projection.weights
    return 1.0 if weights is None else weights


class SweptRefits(Refits):
    """A step is the change in each row's fitted value."""

    @property
    def _panel(self) -> Panel:
        return _effects(self.start).sweep.panel

    def _read(self, engine: Engine, kernel: ColumnKernel | None) -> Array:
        return self._panel.read(engine, lambda rows: rows.stack(kernel(rows) if kernel else 1.0))

    def _solved(
        self, engine: Engine, sweep: Swept, weight: ColumnKernel | None, floor: Array
    ) -> Fit:
        start = self.start
        engine, solution = sweep.regress(engine, weight, start.solution.kept, floor)
        effects = replace(_effects(start), sweep=sweep, solution=solution)
        return replace(start, engine=engine, weight=weight, solution=solution, effects=effects)

    def reweighted(self, engine: Engine, factor: ColumnKernel, last: Fit, active: Array) -> Fit:
        panel, new = self._panel, self._read(engine, self._weight(factor))
        weights = np.where(active[panel.groups], new, self._read(last.engine, last.weight))
        engine, (slot,) = panel.write(engine, weights)
        sweep = _effects(self.start).sweep.again(panel.projection(weights[0]))
        return self._solved(engine, sweep, slot_reader(slot), SPREAD_NOISE * np.sqrt(sweep.lengths))

    def better(self, trial: Fit, chosen: Array, last: Fit) -> Fit:
        return trial

    def explaining(self, response: ColumnKernel, active: Array) -> Fit:
        start, sweep = self.start, _effects(self.start).sweep
        new = Swept.of(self._panel, sweep.projection, self._read(start.engine, response))
        floor = np.pad(_RESPONSE_NOISE * np.sqrt(new.lengths), [(0, 0), (len(start.x), 0)])
        fit = self._solved(
            start.engine, sweep.with_last(new.values[0], new.effects), start.weight, floor
        )
        return start.refitted(fit.solution, engine=fit.engine, effects=fit.effects)

    def step(self, old: Fit, new: Fit, measured_by: Fit) -> Array:
        return np.asarray((_residuals(old) - _residuals(new)) * np.sqrt(_weights(measured_by)))

    def inner(self, step: Array, other: Array) -> Array:
        return self._panel.total(step * other)

    def towards(self, old: Fit, new: Fit, shares: Array) -> Fit:
        """The start's response takes up the difference between its effects and those wanted."""
        panel, fit = self._panel, super().towards(old, new, shares)
        sweep, slopes = _effects(fit).sweep, fit.solution.basis[:, :, -1].copy()
        slopes[:, -1] = 0.0

        def blend(before: Array, after: Array, groups: Array) -> Array:
            return np.where(shares[groups] > 0, before + shares[groups] * (after - before), before)

        residuals = blend(_residuals(old), _residuals(new), panel.groups)
        ends = (_effects(end).sweep.effects_of(end.solution.basis[:, :, -1]) for end in (old, new))
        effects = [
            blend(before, after, factor.groups) - of_x
            for factor, before, after, of_x in zip(
                panel.factors, *ends, sweep.effects_of(slopes), strict=True
            )
        ]
        sweep = sweep.with_last(residuals - sweep.values_of(slopes), effects)
        engine, slots = panel.write(fit.engine, sweep.values)
        problem = replace(fit.solution.problem, variables=lambda rows: rows.columns(slots))
        solution = replace(fit.solution, problem=problem)
        moved = replace(_effects(fit), sweep=sweep, solution=solution)
        return replace(fit, engine=engine, solution=solution, effects=moved)

    def _gains(self, trial: Fit) -> tuple[Array, Array]:
        least, most = super()._gains(trial)
        before, after = (_effects(fit).sweep.projection for fit in (self.start, trial))
        groups = before.factors[before.order[0]].groups
        gains = after.level_weights / before.level_weights
        np.fmin.at(least, groups, gains)
        np.fmax.at(most, groups, gains)
        return least, most
