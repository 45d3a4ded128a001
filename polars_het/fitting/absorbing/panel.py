"""The rows of a fit that absorbs effects: their levels, and their values as arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.layout import Pass
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.parts import PartsEngine
from polars_het.engine.seam.base import Engine, Wrapper
from polars_het.engine.seam.rows import ColumnKernel, VectorKernel
from polars_het.fitting.absorbing.factors import Levelled, without_singletons
from polars_het.fitting.absorbing.identification import Identification
from polars_het.fitting.absorbing.projection import Projection
from polars_het.model.design import Design
from polars_het.model.variables import PREFIX, USABLE, Variable


def in_memory(engine: Engine) -> MemoryEngine:
    while isinstance(engine, Wrapper):
        engine = engine.inner
    assert isinstance(engine, MemoryEngine)
    return engine


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows that are left after the singletons."""

    variables: Sequence[Variable]
    factors: Sequence[Levelled]
    rows: Array | slice  # among those of the frame
    groups: Array  # of those rows
    copies: Array | None  # their frequencies
    n_singletons: Array
    bounds: Sequence[Array] = ()  # for each bound of the response, whether a row is at it
    bounded: Sequence[tuple[Array, Array]] = ()  # the rows that were left out there, with groups

    @classmethod
    def of(cls, held: MemoryEngine | PartsEngine, design: Design, counts: str | None) -> "Panel":
        """`counts` is the slot of the rows that each stands for."""
        frame, n_groups, ids = held.frame, len(held.groups), held.ids()
        rows: Array | slice = slice(None) if ids.min(initial=0) >= 0 else np.flatnonzero(ids >= 0)
        groups = ids[rows]

        def levelled(variable: Variable) -> Levelled:
            return Levelled.of(frame[variable.slot][rows], groups, n_groups)

        factors = list(parallel_map(levelled, design.absorbed, unlocked=True))
        copies = None if counts is None else frame[counts].to_numpy()[rows].astype(np.float64)
        none = np.zeros(n_groups, dtype=np.int64)
        bounds = [frame[design.response.slot].to_numpy()[rows] == each for each in design.bounds]
        return cls(design.absorbed, factors, rows, groups, copies, none, bounds)._informative()

    def _informative(self) -> "Panel":
        """The panel without singletons, or levels whose response is always at one bound."""
        panel = self
        while True:
            copies = None if panel.copies is None else 2.0 - (panel.copies == 1)
            if not (kept := without_singletons(panel.factors, copies)).all():
                panel = panel._among(kept, alone=True)
            pairs = ((f, at) for f in panel.factors for at in panel.bounds if at.any())
            kept = np.all([(f.totals(~at) > 0)[f.codes] for f, at in pairs], axis=0)
            if kept.all():
                return panel
            panel = panel._among(kept, alone=True)

    def _among(self, kept: Array, alone: bool) -> "Panel":
        copies = self.copies
        lost = np.bincount(
            self.groups[~kept], None if copies is None else copies[~kept], self.n_groups
        )
        gone = np.flatnonzero(~kept & np.any(self.bounds, axis=0))
        bounded = gone if isinstance(self.rows, slice) else self.rows[gone], self.groups[gone]
        return type(self)(
            self.variables,
            [factor.among(kept) for factor in self.factors],
            np.flatnonzero(kept) if isinstance(self.rows, slice) else self.rows[kept],
            self.groups[kept],
            None if copies is None else copies[kept],
            self.n_singletons + alone * np.nan_to_num(lost, posinf=0).astype(np.int64),
            [at[kept] for at in self.bounds],
            [*self.bounded, *[bounded] * bool(len(gone))],
        )

    def among(self, kept: Array) -> "Panel":
        return self._among(kept, alone=False)._informative()

    def engine(self, held: MemoryEngine, counts: str | None) -> Engine:
        """An engine in which only its own rows are usable. `counts` is the frequencies' slot."""
        if held.groups.n_obs.sum() > len(self.groups):
            lost = held.groups.n_obs - np.bincount(self.groups, minlength=self.n_groups)
            ids = np.full(held.frame.height, -1, dtype=np.int32)
            ids[self.rows] = self.groups
            frame = held.frame.with_columns(pl.Series(USABLE, ids >= 0))
            kept = MemoryEngine.located(frame, held.keys, ids, usable_only=False)
            held = replace(kept, dropped=held.dropped + lost, steps=held.steps)
        return held if counts is None else FrequencyEngine.over(held, counts)

    def with_bounded(self, engine: Engine) -> Engine | None:
        """Its engine with the `bounded` rows as well, if there are any."""
        if not self.bounded:
            return None
        held = in_memory(engine)
        ids = held.ids().copy()
        for rows, groups in self.bounded:
            ids[rows] = groups
        frame = held.frame.with_columns(pl.Series(USABLE, ids >= 0))
        whole = MemoryEngine.located(frame, held.keys, ids, usable_only=False)
        whole = replace(whole, dropped=held.groups.n_rows - whole.groups.n_obs, steps=held.steps)
        return replace(engine, inner=whole) if isinstance(engine, Wrapper) else whole

    @property
    def n_groups(self) -> int:
        return len(self.n_singletons)

    @cached_property
    def identification(self) -> Identification:
        return Identification(Projection(self.factors, None, self.n_groups))

    def projection(self, weights: Array | None) -> Projection:
        """A weight that is not positive counts as 1, and its group gets a status elsewhere."""
        if self.copies is not None:
            weights = self.copies if weights is None else weights * self.copies
        if weights is None:
            return self.identification.projection
        valid = (weights > 0) & (weights < np.inf)
        return replace(self.identification.projection, weights=np.where(valid, weights, 1.0))

    def total(self, values: Array) -> Array:
        """Each group's sum."""
        if self.n_groups == 1:
            return np.array([values.sum()], dtype=np.float64)
        return np.bincount(self.groups, values, self.n_groups)

    def squares(self, lines: Iterable[Array], weights: Array | None) -> Array:
        """(groups, m) the lines' weighted sums of squares."""

        def of(line: Array) -> Array:
            if self.n_groups == 1 and weights is not None:
                return np.array([np.einsum("i,i,i", line, line, weights)])
            return self.total(line * line if weights is None else line * line * weights)

        return np.column_stack(list(parallel_map(of, list(lines), unlocked=True)))

    def combination(self, lines: Iterable[Array], shares: Array) -> Array:
        """A combination of some lines, in each group's (groups, m) shares."""
        both = zip(lines, shares.T, strict=True)
        return np.asarray(sum(line * (s if len(s) == 1 else s[self.groups]) for line, s in both))

    def read(self, engine: Engine, kernel: VectorKernel) -> Array:
        """(m, rows) a kernel's values."""
        pieces = [values for _, values in in_memory(engine).rows.evaluate(Pass(kernel))]
        return (pieces[0] if len(pieces) == 1 else np.hstack(pieces))[:, self.rows]

    def frame(self, engine: Engine) -> pl.DataFrame:
        return in_memory(engine).frame

    def padded(self, engine: Engine, values: Iterable[Array]) -> list[Array]:
        """Lines with a value for each row of the frame, which is NaN outside these."""
        if isinstance(self.rows, slice):
            return list(values)
        lines = []
        for own in values:
            lines.append(np.full(self.frame(engine).height, np.nan))
            lines[-1][self.rows] = own
        return lines

    def write(self, engine: Engine, values: Iterable[Array]) -> tuple[Engine, list[str]]:
        """The engine with a new slot for each line."""
        lines = enumerate(self.padded(engine, values))
        series = [pl.Series(f"{PREFIX}panel{len(engine.steps)}_{j}", line) for j, line in lines]
        return engine.extend(lambda frame: frame.with_columns(series)), [s.name for s in series]

    def to_sweep(
        self, engine: Engine, variables: VectorKernel, weight: ColumnKernel | None
    ) -> tuple["Panel", Array]:
        """The values of these variables, and the panel that takes them back as `swept`."""
        return self, self.read(engine, variables)

    def swept(self, engine: Engine, values: Iterable[Array]) -> tuple[Engine, VectorKernel]:
        engine, slots = self.write(engine, values)
        return engine, lambda rows: rows.columns(slots)

    def nested_in(self, engine: Engine, slots: Sequence[str]) -> list[Array]:
        """For each factor and group, whether it is nested in one of these clusterings."""
        frame, n_groups = self.frame(engine), self.n_groups
        known = {v.slot: factor for v, factor in zip(self.variables, self.factors, strict=True)}
        clusters = [
            known.get(s) or Levelled.of(frame[s][self.rows], self.groups, n_groups) for s in slots
        ]
        never = np.zeros(n_groups, dtype=bool)
        return [
            np.any([never, *(f.is_nested_in(c, n_groups) for c in clusters)], axis=0)
            for f in self.factors
        ]
