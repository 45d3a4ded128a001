"""Variables less their effects, and how much of what is left is the solver's noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import ColumnKernel
from polars_het.fitting.absorbing.panel import Panel
from polars_het.fitting.absorbing.projection import Projection
from polars_het.fitting.regression import regress
from polars_het.fitting.solution import Problem, Solution


@dataclass(frozen=True, eq=False)
class Swept:
    """The variables as they were given are `values` plus `effects`."""

    panel: Panel
    projection: Projection
    values: Sequence[Array]  # of each variable
    effects: Sequence[Array]  # for each factor, (levels, m)
    iterations: Array  # (groups, m)
    converged: Array  # (groups, m)
    lengths: Array  # (groups, m) the weighted sums of squares that went into the last sweep
    serves_again: bool  # whether it is the first sweep, and no variable was spoiled

    @staticmethod
    def of(
        panel: Panel, projection: Projection, values: Array, lengths: Array | None = None
    ) -> "Swept":
        """It overwrites the values. A variable whose length is not finite is left NaN."""
        lengths = panel.squares(values, projection.weights) if lengths is None else lengths
        spoiled = ~np.isfinite(lengths)
        if spoiled.any():  # They must not disturb the sparse algebra that all groups share.
            values[spoiled[panel.groups].T], lengths = 0.0, np.where(spoiled, 0.0, lengths)
        found = projection.solve(values, lengths)
        projection.residuals(values, found.effects)
        for _ in range(projection.refinements):
            more = projection.solve(values, lengths)
            projection.residuals(values, more.effects)
            effects = [a + b for a, b in zip(found.effects, more.effects, strict=True)]
            found = found._replace(effects=effects, converged=more.converged)
        if spoiled.any():
            values[spoiled[panel.groups].T] = np.nan
        return Swept(panel, projection, list(values), *found, lengths, not spoiled.any())

    def again(
        self, projection: Projection, correction: Array | None = None, lengths: Array | None = None
    ) -> "Swept":
        """The sweep under other weights, or under the same to remove what rounding left."""
        values = np.array(self.values) if correction is None else np.add(self.values, correction)
        more = Swept.of(self.panel, projection, values, lengths)
        effects = [a + b for a, b in zip(self.effects, more.effects, strict=True)]
        return replace(more, effects=effects, serves_again=False)

    def regress(
        self, engine: Engine, weight: ColumnKernel | None, included: Array | None, floor: Array
    ) -> tuple[Engine, Solution]:
        """The last variable's regression on the others. What is below a `floor` is noise."""
        engine, variables = self.panel.swept(engine, self.values)
        problem = Problem(variables, weight, constant=False, included=included, floor=floor)
        return engine, replace(regress(engine, problem), absorbed=self.panel.identification.degrees)

    def with_last(self, values: Array, effects: Sequence[Array]) -> "Swept":
        """The same sweep with another response."""
        both = zip(self.effects, effects, strict=True)
        return replace(
            self,
            values=[*self.values[:-1], values],
            effects=[np.column_stack([own[:, :-1], new]) for own, new in both],
        )

    def explaining(self, response: "Swept") -> "Swept":
        """The same sweep with another response, which has been swept alone."""
        arrays: dict[str, Any] = {
            name: np.hstack([getattr(self, name)[:, :-1], getattr(response, name)])
            for name in ("iterations", "converged", "lengths")
        }
        return replace(self.with_last(response.values[0], response.effects), **arrays)

    def chosen(self, places: list[int]) -> "Swept":
        """The sweep of only some variables."""
        values, effects = [self.values[j] for j in places], [e[:, places] for e in self.effects]
        return replace(self, values=values, effects=effects, lengths=self.lengths[:, places])

    def values_of(self, shares: Array) -> Array:
        """The values of a (groups, m) combination of the variables."""
        return self.panel.combination(self.values, shares)

    def effects_of(self, shares: Array) -> list[Array]:
        both = zip(self.effects, self.projection.factors, strict=True)
        return [linalg.inner(effects, shares[factor.groups]) for effects, factor in both]
