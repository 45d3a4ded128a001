"""Newton's method with absorbed effects, where a point has an index for each row of the frame."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import ColumnKernel, Rows, Summands, slot_reader
from polars_het.estimators.glm.spaces import DROPPED, ROUNDING, NewtonStep, Side, Space, Working
from polars_het.fitting.absorbing.absorbed import Absorbed
from polars_het.fitting.absorbing.panel import in_memory
from polars_het.fitting.absorbing.sweeping import Swept
from polars_het.fitting.absorbing.within import on_fewer_rows
from polars_het.fitting.fit import Fit
from polars_het.fitting.rounding import SIZE_NOISE, SPREAD_NOISE
from polars_het.fitting.solution import Solution

_ROUGH_SWEEPS = 7  # Most fits need no more, and only a proof of separation needs exact ones.
_LOOSE_SWEEPS = 2  # These only lead towards the maximum, and no fit ends on one.
_TRUSTED = 1e-2  # Under extreme weights a longer step may be rounding, so a pass must judge it.
_ASTRAY = 1e-6  # the squared distance from the maximum, in standard errors
_LONGEST = 1e6  # times its weights. A row that is far off must not loosen the solver's tolerance.


@dataclass(eq=False)
class IndexSpace(Space):
    def __post_init__(self) -> None:
        super().__post_init__()
        assert isinstance(self.start.effects, Absorbed)
        self._effects, self._panel = self.start.effects, self.start.effects.sweep.panel
        self._ids = in_memory(self.start.engine).ids()
        self._lines = np.array(self._effects.sweep.values)  # x as it was last swept, and one more
        self._sweeps = 0

    def zero(self) -> Array:
        return np.zeros(len(self._ids))

    def spread(self, values: Array) -> Array:
        return values if len(values) == 1 else values.take(self._ids, mode="wrap")

    def bind(self, *points: Array) -> tuple[Engine, list[ColumnKernel]]:
        engine, slots = self._panel.write(self.start.engine, (p[self._panel.rows] for p in points))
        return engine, list(map(slot_reader, slots))

    def given(self) -> ColumnKernel:
        assert self.held is not None
        problem = self.start.x.problem
        centre = self._effects.centre[:, :-1]
        held = np.nan_to_num(self.held)
        return lambda rows: rows.dot(problem.less(rows, centre), rows.lookup(held))

    def _weighed(self, engine: Engine, working: Working, active: Array) -> tuple[Array, Array]:
        """Each row's weight and working residual, which are harmless where they are not wanted."""
        weights, pulls = self._panel.read(engine, lambda rows: rows.stack(*working(rows)))
        wanted = active & np.isfinite(self._panel.total(weights + np.abs(pulls)))
        if wanted.all():
            return weights, pulls / weights
        used = wanted[self._panel.groups]
        return np.where(used, weights, 1.0), np.where(used, pulls / weights, 0.0)

    def _lengths(self, weights: Array, lines: Iterable[Array]) -> Array:
        panel = self._panel
        lengths = panel.squares(lines, weights)
        lengths[:, -1] = np.minimum(
            lengths[:, -1], _LONGEST * (panel.total(weights) + self.start.n_obs)
        )
        return lengths

    def solve(
        self, engine: Engine, working: Working, checks: Callable[[Rows], Summands], active: Array
    ) -> NewtonStep:
        panel, (weights, residuals) = self._panel, self._weighed(engine, working, active)
        lines, self._sweeps = self._lines, self._sweeps + 1
        lines[-1] = residuals
        lengths = self._lengths(weights, lines)
        loose = self._sweeps <= _LOOSE_SWEEPS
        if self._sweeps <= _ROUGH_SWEEPS:
            of_x, of_residuals = (1e20, 1e14) if loose else (1e16, 1e4)
            lengths *= np.append(np.full(len(lines) - 1, of_x), of_residuals)
        swept = Swept.of(panel, panel.projection(weights), lines, lengths)
        engine, slots = panel.write(engine, lines[:-1])
        solved = self._step(engine, lambda rows: rows.columns(slots), working, checks, active)
        own = sum(
            each[:, -1].take(f.codes) for each, f in zip(swept.effects, panel.factors, strict=True)
        )
        step = self.zero()
        step[panel.rows] = own = own + panel.combination(lines[:-1], solved.step)
        short = panel.total(~(np.abs(own) <= _TRUSTED)) == 0
        regular = solved.regular & swept.converged.all(axis=1) & short & (not loose)
        return solved._replace(step=step, regular=regular)

    def without(self, direction: Array, side: Side, groups: Array) -> "IndexSpace":
        sides = self._panel.read(self.start.engine, lambda rows: rows.stack(side(rows)))[0]
        dropped = sides * direction[self._panel.rows] > DROPPED
        return IndexSpace(on_fewer_rows(self.start, self._panel.among(~dropped)), self.held)

    def _unexplained(self, engine: Engine, sweep: Swept, solution: Solution, floor: Array) -> Array:
        """What the terms that are not held leave of the working response."""
        if self.held is not None:
            shares = np.pad(-np.nan_to_num(self.held), [(0, 0), (0, 1)], constant_values=1.0)
            sweep = sweep.with_last(sweep.values_of(shares), sweep.effects_of(shares))
            _, solution = sweep.regress(engine, solution.problem.weight, ~self._fixed, floor)
        return sweep.values_of(solution.basis[:, :, -1])

    def fitted(
        self, engine: Engine, point: Array, index: ColumnKernel, working: Working, active: Array
    ) -> Fit:
        panel = self._panel
        effects = self._effects
        weights, residuals = self._weighed(engine, working, active)
        response = panel.read(engine, lambda rows: rows.stack(index(rows)))[0] + residuals
        sweep = effects.sweep.with_last(response, [np.zeros(f.size) for f in panel.factors])
        sweep = sweep.again(panel.projection(weights), lengths=self._lengths(weights, sweep.values))
        floor = SPREAD_NOISE * np.sqrt(sweep.lengths)
        floor[:, -1] += SIZE_NOISE * ROUNDING * np.sqrt(panel.total(weights))
        engine, (slot,) = panel.write(self.start.engine, [weights])
        engine, solution = sweep.regress(
            engine, weight := slot_reader(slot), self.start.solution.kept, floor
        )
        # Under extreme weights, rounding can carry the indices off the model for good.
        gaps = self._unexplained(engine, sweep, solution, floor) - residuals
        allowed = _ASTRAY * (solution.sse / solution.n + 1e-8 * panel.total(weights))
        astray = panel.total(weights * gaps * gaps) > allowed
        sweep = replace(sweep, converged=sweep.converged & ~astray[:, None])
        centre = np.pad(effects.centre[:, :-1], [(0, 0), (0, 1)])
        effects = replace(effects, sweep=sweep, centre=centre, solution=solution)
        return replace(self.start, engine=engine, weight=weight, solution=solution, effects=effects)
