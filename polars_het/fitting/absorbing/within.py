"""Least squares with absorbed effects: the fit on the variables less their effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, compress

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.parallel import parallel_map
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.layout import Pass
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import GROUP, locate
from polars_het.engine.seam.rows import ColumnKernel, Rows, Vector, VectorKernel
from polars_het.fitting.absorbing.factors import Levelled, count_sets, degrees, without_singletons
from polars_het.fitting.absorbing.projection import Projected, Projection
from polars_het.fitting.effects import Effects
from polars_het.fitting.fit import Absorption, Fit, assess
from polars_het.fitting.levels import Levels
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressors, expand, model_columns
from polars_het.fitting.rounding import SIZE_NOISE, resolutions, stored_size
from polars_het.fitting.solution import Problem
from polars_het.model.design import Design, Factor
from polars_het.model.inputs import PREFIX, USABLE, Inputs
from polars_het.model.limits import check_term_count
from polars_het.model.variables import Variable

# What is left of a variable below these shares of its spread is the solver's noise.
_ABSORBED, _EXPLAINED = 1e-8, 1e-10
_OWN_LEVERAGE = f"{PREFIX}effects_leverage"

NO_LEVERAGE = (
    "leverages are known with one or two absorbed factors, and HC2 and up need them; use "
    "cov='HC1' or het.Cluster"
)


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows that are left after the singletons, and their levels."""

    variables: Sequence[Variable]
    factors: Sequence[Levelled]
    rows: Array | slice  # among those of the frame
    groups: Array  # of those rows
    n_singletons: Array
    counts: str | None

    @staticmethod
    def of(held: MemoryEngine, design: Design) -> tuple[MemoryEngine, "Panel"]:
        frame, n_groups, ids = held.frame, len(held.groups), held.ids()
        rows: Array | slice = slice(None) if ids.min(initial=0) >= 0 else np.flatnonzero(ids >= 0)
        groups, counts = ids[rows], None if design.counts is None else design.counts.slot

        def levelled(variable: Variable) -> Levelled:
            return Levelled.of(frame[variable.slot][rows], groups, n_groups)

        factors = list(parallel_map(levelled, design.absorbed, unlocked=True))
        copies = None if counts is None else frame[counts].to_numpy()[rows]
        whole = None if copies is None else np.where(copies == 1, 1.0, 2.0)
        kept = without_singletons(factors, whole)
        n_singletons = np.bincount(groups[~kept], minlength=n_groups)
        if not kept.all():
            rows, groups = np.arange(frame.height)[rows][kept], groups[kept]
            factors = [factor.among(kept) for factor in factors]
            usable = np.zeros(frame.height, dtype=bool)
            usable[rows] = True
            frame = frame.with_columns(pl.Series(USABLE, usable))
            held = MemoryEngine.located(frame, held.keys, locate(frame, held.keys))
        return held, Panel(design.absorbed, factors, rows, groups, n_singletons, counts)

    def keeping(self, chosen: Sequence[bool]) -> "Panel":
        """With only some of its factors."""
        variables = list(compress(self.variables, chosen))
        return replace(self, variables=variables, factors=list(compress(self.factors, chosen)))

    def read(self, engine: Engine, kernel: VectorKernel) -> Array:
        """(m, rows) a kernel's values."""
        pieces = [values for _, values in in_memory(engine).rows.evaluate(Pass(kernel))]
        return (pieces[0] if len(pieces) == 1 else np.hstack(pieces))[:, self.rows]

    def write(self, engine: Engine, columns: Mapping[str, Array]) -> Engine:
        """The engine with more slots, which are NaN outside these rows."""
        series, height = [], in_memory(engine).frame.height
        for slot, values in columns.items():
            if not isinstance(self.rows, slice):
                values, own = np.full(height, np.nan), values
                values[self.rows] = own
            series.append(pl.Series(slot, values))
        return engine.extend(lambda frame: frame.with_columns(series))

    def nested_in(self, engine: Engine, slots: Sequence[str]) -> list[Array]:
        """For each factor and group, whether it is nested in one of these clusterings."""
        frame, n_groups = in_memory(engine).frame, len(self.n_singletons)
        known = {v.slot: factor for v, factor in zip(self.variables, self.factors, strict=True)}
        clusters = [
            known.get(s) or Levelled.of(frame[s][self.rows], self.groups, n_groups) for s in slots
        ]
        never = np.zeros(n_groups, dtype=bool)
        return [
            np.any([never, *(f.is_nested_in(c, n_groups) for c in clusters)], axis=0)
            for f in self.factors
        ]


@dataclass(frozen=True, eq=False)
class Absorbed(Absorption):
    panel: Panel
    projection: Projection

    def degrees(self, used: Sequence[Array] | None = None) -> Array:
        factors, n_groups = self.panel.factors, self.projection.n_groups
        sets = {
            (i, j): count_sets(self.projection.sets[i, j][1], factors[j], n_groups)
            for i, j in combinations(range(len(factors)), 2)
        }
        every = [np.ones(n_groups, dtype=bool)] * len(factors)
        return degrees([factor.per_group(n_groups) for factor in factors], sets, used or every)

    def cluster_degrees(self, fit: Fit, slots: Sequence[str]) -> Array:
        nested = self.panel.nested_in(fit.engine, slots)
        return np.maximum(self.degrees([~each for each in nested]), 1)

    @cached_property
    def _variances(self) -> Array:
        return self.projection.variances()

    def leverage(self, fit: Fit) -> tuple[Engine, ColumnKernel]:
        if len(self.panel.factors) > 2:
            raise ValueError(NO_LEVERAGE)
        weight = fit.weight or (lambda _: 1.0)
        engine = self.panel.write(fit.engine, {_OWN_LEVERAGE: self._variances})
        return engine, lambda rows: rows.column(_OWN_LEVERAGE) * weight(rows)

    def reweighted(self, fit: Fit, engine: Engine, weight: ColumnKernel) -> Fit:
        return within(engine, fit.inputs, self.panel, fit.x, fit.y, weight)

    def spelled_out(self, fit: Fit, cluster: str | None) -> Fit:
        nested = self.panel.nested_in(fit.engine, [] if cluster is None else [cluster])
        inside = [bool(each[fit.sound].all()) for each in nested]
        if all(inside):
            return fit
        engine, levels = fit.engine, []
        for variable, factor, stays in zip(
            self.panel.variables, self.panel.factors, inside, strict=True
        ):
            if not stays:
                values = factor.values.unique().sort()
                check_term_count(
                    len(values),
                    f"the absorbed {variable.ref.name!r}, which is not nested in the clusters and "
                    "so must be spelled out for this method,",
                    "use CR1 errors",
                )
                levels.append(Levels.of(engine, replace(variable, role="level"), values))
        terms = [(Factor(each.variable, all_levels=True),) for each in levels]
        engine, dummies = expand(engine, fit.inputs, terms, levels)
        assert dummies.included is not None
        x = Regressors(
            [*dummies.columns, *fit.x.columns],
            np.hstack([dummies.included, fit.solution.kept]),
            [*dummies.levels, *fit.x.levels],
        )
        return within(engine, fit.inputs, self.panel.keeping(inside), x, fit.y, fit.weight)


def in_memory(engine: Engine) -> MemoryEngine:
    engine = engine.inner if isinstance(engine, FrequencyEngine) else engine
    assert isinstance(engine, MemoryEngine)
    return engine


def absorbed_least_squares(engine: Engine, inputs: Inputs, design: Design) -> Fit:
    engine, panel = Panel.of(in_memory(engine.hold()), design)
    if design.counts is not None:
        engine = FrequencyEngine.over(engine, design.counts.slot)
    engine, x = model_columns(engine, inputs, design.terms)
    slot = design.weights and design.weights.slot
    weight = None if slot is None else lambda rows: rows.column(slot)
    return within(engine, inputs, panel, x, design.response, weight)


def within(
    engine: Engine,
    inputs: Inputs,
    panel: Panel,
    x: Regressors,
    y: Variable,
    weight: ColumnKernel | None,
) -> Fit:
    n_groups, counts = len(engine.groups), panel.counts
    everything = x.shown(n_groups) if x.included is None else x.included
    raw = replace(x.beside_constant(everything).explaining(y), weight=weight)
    pooled = regress(engine, raw)
    fault = assess(pooled, None)[0]
    fault = worst(
        fault * (fault >= Status.NON_FINITE),
        *([] if engine.groups.faults is None else [engine.groups.faults]),
    )
    centre, spread = np.nan_to_num(pooled.means), pooled.spread[:, 1:]

    def weights_of(rows: Rows) -> Vector:
        own = 1.0 if weight is None else weight(rows)
        return rows.stack(own if counts is None else own * rows.column(counts))

    values = panel.read(engine, lambda rows: raw.less(rows, centre)[1:])
    weights = None if weight is None and counts is None else panel.read(engine, weights_of)[0]
    if fault.any():  # Such a group must not disturb the sparse algebra that all share.
        spoiled = fault[panel.groups] != Status.OK
        values[:, spoiled], spread = 0.0, np.where(fault[:, None] == Status.OK, spread, 0.0)
        weights = None if weights is None else np.where(spoiled, 1.0, weights)
    projection = Projection(panel.factors, weights, n_groups)
    absorbed, df = Absorbed(panel, projection), np.zeros(n_groups, dtype=np.int64)
    found = Projected([], np.zeros(n_groups), np.ones(n_groups, dtype=bool))
    if panel.factors and len(panel.groups):
        df = absorbed.degrees()
        found = projection.solve(values, spread)
        projection.residuals(values, found.effects)

    slots = [f"{PREFIX}within{len(engine.steps)}_{j}" for j in range(len(values))]
    engine = panel.write(engine, dict(zip(slots, values, strict=True)))
    precisions = raw.precisions_of(len(slots) + 1)[1:]
    removed = stored_size(precisions, centre[:, 1:])
    removed = removed if raw.magnitude is None else removed + raw.magnitude[:, 1:]
    size = np.sqrt(spread) + removed * np.sqrt(pooled.pivots[:, :1])
    floor = np.append([_ABSORBED] * len(x), _EXPLAINED) * np.sqrt(spread) + SIZE_NOISE * size
    reads = [
        precision.reads for precision in precisions
    ]  # Functions of one column share its rounding.
    floor += resolutions(precisions) * size * np.array([reads.count(each) == 1 for each in reads])
    problem = Problem(
        lambda rows: rows.columns(slots), weight, constant=False, included=x.included, floor=floor
    )
    solution = replace(regress(engine, problem), absorbed=df)
    status, estimated = assess(solution, x.included)
    status = worst(status, Status.NOT_CONVERGED.where(~found.converged))
    fit = Fit(inputs, engine, x, y, weight, solution, status, estimated, absorbed=absorbed)
    fit = fit.failing(fault)

    r_squared = only(fit.estimated & (solution.df_resid > 0), 1 - solution.sse / spread[:, -1])
    explained = solution.explained(skip=0)
    summary = {
        "r_squared": r_squared,
        "adj_r_squared": 1 - (1 - r_squared) * (solution.n - 1) / solution.df_resid,
        "r_squared_within": only(np.isfinite(r_squared), explained / (explained + solution.sse)),
        "n_singletons": panel.n_singletons,
        "sweeps": found.iterations,
    }
    tables = partial(_effect_tables, fit, found.effects, centre[:, 1:])
    return replace(
        fit, summary=summary, effects=Effects(engine.groups.keys, panel.variables, tables)
    )


def _effect_tables(fit: Fit, effects: Sequence[Array], centre: Array) -> list[pl.DataFrame]:
    """The first factor holds the constant. Each other's first level in a connected set is 0."""
    assert isinstance(fit.absorbed, Absorbed)
    panel, sets = fit.absorbed.panel, fit.absorbed.projection.sets
    factors, shares = panel.factors, fit.solution.basis[:, :, -1]
    if not effects:
        effects = [np.zeros((0, shares.shape[1]))] * len(factors)
        none = np.zeros(0, dtype=np.intp)
        sets = {(0, j): (none, none) for j in range(1, len(factors))}
    values = [
        linalg.inner(each, shares[f.groups]) for each, f in zip(effects, factors, strict=True)
    ]
    values[0] += linalg.inner(centre, shares)[factors[0].groups]
    for j in range(1, len(factors)):
        own, other = sets[0, j]
        shift = values[j][np.unique(other, return_index=True)[1]]
        values[0], values[j] = values[0] + shift[own], values[j] - shift[other]
    parts = sets[0, 1] if len(factors) == 2 else [np.zeros(factor.size) for factor in factors]
    copies = (
        None
        if panel.counts is None
        else in_memory(fit.engine).frame[panel.counts].to_numpy()[panel.rows]
    )
    return [
        pl.DataFrame(
            {
                GROUP: factor.groups,
                variable.slot: factor.values,
                "estimate": value,
                "n_obs": np.nan_to_num(factor.totals(copies), posinf=0.0).astype(np.int64),
                "part": part.astype(np.int64),
            }
        ).filter(fit.estimated[factor.groups])
        for variable, factor, value, part in zip(
            panel.variables, factors, values, parts, strict=True
        )
    ]
