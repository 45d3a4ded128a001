"""Each window's moments, at a cost that does not depend on its length.

Neighbouring windows form a run that shares a core of rows. A window is that core, some rows before
it and some after, which are summed outwards from the core. Nothing is ever subtracted, so a row
leaves no trace in a window that it is not in. The sums are taken in the core's own orthogonal
coordinates, and a window that those suit badly is left to a shorter run, or to its own rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import comb

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.capabilities import Capability
from polars_het.common.types import Array
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.groups import GROUP, ranges
from polars_het.engine.strategies.part_moments import Feature, PartMoments, pairs
from polars_het.fitting.fading import given_weight
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressors, expand
from polars_het.fitting.solution import Solution
from polars_het.model.design import Factor, Term, term_name, variables_of
from polars_het.model.variables import PREFIX, USABLE, slot_of
from polars_het.sources.query import Model
from polars_het.sources.windows.ages import Ages
from polars_het.sources.windows.products import Products
from polars_het.sources.windows.runs import WindowRuns
from polars_het.sources.windows.spans import Spans

MAX_COLUMNS = {2: 64, 4: 16}  # by the degree of the moments
_DECAYED = f"{PREFIX}decayed"


@dataclass(frozen=True, eq=False)
class Moments:
    """The moments of the windows that their cores suit."""

    windows: Array  # their places among the spans
    run: Array
    totals: Array  # (sums, windows)
    features: Sequence[Feature]
    frame: Solution  # of each core
    scale: Array  # (runs, m) of its coordinates
    weight: str | None

    def _by_power(self, totals: Array) -> Array:
        """(powers of the weight, moments, windows)"""
        own = totals if self.weight is None else totals[:-1]
        return own.reshape(1 if self.weight is None else 3, -1, totals.shape[1])

    def parts(self) -> PartMoments:
        factor = self.scale[:, :, None] * linalg.invert_triangular(self.frame.basis)
        return PartMoments(
            np.arange(len(self.run)),
            {feature: j for j, feature in enumerate(self.features)},
            self.frame.centres[self.run],
            factor[self.run],
            np.ascontiguousarray(self._by_power(self.totals).transpose(2, 0, 1)),
            np.zeros(len(self.run)) if self.weight is None else self.totals[-1],
            self.weight,
            complete=True,
        )

    def coefficients(self) -> Array:
        """(k, windows) the last feature's fit on the others, if no core has dropped one."""
        m, sizes = len(self.features), np.bincount(self.run, minlength=len(self.scale))
        packed = self._by_power(self.totals)[int(self.weight is not None)]
        lines, _ = linalg.solve_packed(packed, m)
        # Column j of this takes coordinate j to the features, and the last is the core's own fit.
        basis = self.frame.basis / self.scale[:, None, :] * self.scale[:, -1:, None]
        result = np.repeat(-self.frame.basis[:, :-1, -1].T, sizes, axis=1)
        for i, j in zip(*pairs(m - 1), strict=True):
            result[i] += np.repeat(basis[:, i, j], sizes) * lines[j]
        if self.frame.centre is not None:
            centre = np.repeat(self.frame.centre.T, sizes, axis=1)
            result[0] += centre[-1] - (centre[:-1] * result).sum(axis=0)
        return result


@dataclass(frozen=True, eq=False)
class Sliding:
    model: Model
    terms: Sequence[Term]  # whose moments serve the model, after the constant
    rows: pl.DataFrame  # sorted by group and time
    ages: Ages | None  # if it forgets

    @staticmethod
    def of(model: Model, rows: pl.DataFrame, ages: Ages | None) -> "Sliding | None":
        """The sliding moments, or None if none serve this model."""
        design, variables = model.design, model.inputs.variables
        terms = [term for term in design.terms if term]
        used = {design.response, *variables_of(terms)}
        others = [v for v in variables if v.role not in ("key", "weight", "time") and v not in used]
        plain = all(v.role == "number" for v in others) and not any(v.sources for v in variables)
        if not plain or design.counts or Capability.ADDING not in model.kind.can:
            return None
        terms += [(Factor(v),) for v in others if not v.ref.uses_fitted]
        sliding = Sliding(model, terms, rows, ages)
        return sliding if sliding.width <= MAX_COLUMNS[2] else None

    @property
    def width(self) -> int:
        """The most features, with the constant and the response."""
        levels = self.model.inputs.levels

        def columns(factor: Factor) -> int:
            own = levels.get(factor.variable.slot)
            return 1 if own is None else len(own) - (not factor.all_levels)

        return 2 + sum(int(np.prod(list(map(columns, term)))) for term in self.terms)

    @property
    def _weight(self) -> str | None:
        return _DECAYED if self.model.design.decay else slot_of(self.model.design.weights)

    @cached_property
    def summed(self) -> Model:
        """The model as it is fitted to the moments."""
        if (decay := (design := self.model.design).decay) is None:
            return self.model
        return replace(self.model, design=replace(design, decay=decay._replace(slot=_DECAYED)))

    def n_sums(self, degree: int) -> int:
        return comb(self.width + degree - 1, degree) * (1 if self._weight is None else 3)

    def _engine(self, low: Array, high: Array, owners: Array, n_runs: int) -> MemoryEngine:
        members, which = ranges(low, high)
        numbers, ids = pl.DataFrame({GROUP: np.arange(n_runs, dtype=np.int32)}), owners[which]
        rows = self._columns[pl.Series(members.astype(np.uint32))]
        return MemoryEngine.located(rows.hstack([pl.Series(GROUP, ids)]), numbers, ids)

    @cached_property
    def _columns(self) -> pl.DataFrame:
        return self.rows.drop(self.model.inputs.by).rechunk()

    def moments(self, spans: Spans, wing: int, degree: int) -> Moments | None:
        """The moments of some windows, in runs whose wings have at most so many rows."""
        ages = self.ages
        if not len((runs := WindowRuns.of(ages.recent(spans) if ages else spans, wing)).run):
            return None
        design, each = self.model.design, np.arange(len(runs.edges), dtype=np.int32)
        own = self._engine(runs.edges[:, 1], runs.edges[:, 2], each, len(each))
        core, x = expand(own, self.model.inputs, [(), *self.terms])
        problem = replace(x.explaining(design.response), included=_beside_constant(x, self.terms))
        weight = given_weight(core, design)
        frame = regress(core, problem if ages is None else replace(problem, weight=weight))
        sizes = frame.pivots / frame.pivots[:, :1]
        regular = frame.finite[:, None] & ~frame.dependent
        scale = np.where(regular, 2.0 ** np.round(np.log2(sizes) / 2), 1.0)
        products = Products(frame, frame.basis / scale[:, None, :], weight, degree, bool(ages))

        sides = runs.edges.reshape(-1, 2)
        wings = self._engine(sides[:, 0], sides[:, 1], np.repeat(each, 2), len(each))
        shared = products.summed(core)
        totals = runs.totals(
            shared, products.of_rows(reduce(MemoryEngine.extend, x.steps, wings)), products.write
        )
        if ages is not None:
            ends = spans.high[runs.windows]
            products.fade(totals, ages.between(runs.edges[runs.run, 2] - 1, ends - 1))
        good = products.suit(shared, totals, runs.run)
        if not good.any():
            return None
        features = [frozenset((p.slot, p.code) for p in column.pieces) for column in x.columns]
        features.append(frozenset([(design.response.slot, None)]))
        totals = totals if good.all() else totals[:, good]
        own_runs = runs.windows[good], runs.run[good]
        moments = Moments(*own_runs, totals, features, frame, scale, self._weight)
        return moments if not x.levels else self._with_same_levels(moments, x, spans)

    def _with_same_levels(self, moments: Moments, x: Regressors, spans: Spans) -> Moments | None:
        """A core's coordinates say nothing of a level that it lacks."""
        same = np.ones(len(moments.run), dtype=bool)
        for levels in x.levels:
            counts = self.counts(levels.variable.slot, spans.take(moments.windows))
            same &= ((counts > 0) == levels.present[moments.run]).all(axis=1)
        own = moments.windows[same], moments.run[same], moments.totals[:, same]
        return replace(moments, windows=own[0], run=own[1], totals=own[2]) if same.any() else None

    def counts(self, slot: str, spans: Spans) -> Array:
        """(windows, levels) the usable rows."""
        places = self._places[slot]
        counts = [np.searchsorted(at, spans.high) - np.searchsorted(at, spans.low) for at in places]
        return np.column_stack([*counts, spans.low])[:, :-1]

    @cached_property
    def _places(self) -> dict[str, list[Array]]:
        rows = self.rows
        return {
            slot: [
                (rows[USABLE] & (rows[slot] == each)).arg_true().to_numpy().astype(np.intp)
                for each in values
            ]
            for slot, values in self.model.inputs.levels.items()
        }

    def tallies(self, spans: Spans) -> dict[str, pl.DataFrame]:
        tallies = {}
        for slot, values in self.model.inputs.levels.items():
            windows, codes = np.nonzero(counts := self.counts(slot, spans))
            own = counts[windows, codes]
            tallies[slot] = pl.DataFrame(
                {GROUP: windows, slot: values[codes], "count": own, "rows": own}
            )
        return tallies


def _beside_constant(x: Regressors, terms: Sequence[Term]) -> Array | None:
    """A core's columns, less the last of a full set of dummies, whose coordinate is then 0."""
    if x.included is None:
        return None
    included = x.included.copy()
    for term in terms:
        if all(factor.all_levels and factor.variable.role == "level" for factor in term):
            places = [j for j, column in enumerate(x.columns) if column.term == term_name(term)]
            included[:, places[::-1]] &= included[:, places[::-1]].cumsum(axis=1) > 1
    return included
