"""The coefficients of windows that forget, by carrying means and co-moments from row to row.

The rows are cut into segments, so that a window is the end of one and the start of the next. Each
side is a running merge, which takes nothing away. Many blocks of rows take their steps together,
each from the merge of those before it. A window that is badly conditioned is left to others.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.layout import Pass
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.strategies.part_moments import pairs
from polars_het.fitting.regressors import expand
from polars_het.fitting.rounding import resolutions
from polars_het.model.variables import USABLE
from polars_het.sources.query import Model
from polars_het.sources.windows.ages import Ages
from polars_het.sources.windows.spans import Spans

_BLOCK, _CELLS = 32, 2**21
_LEAST_PIVOT = 1e-5  # of a term's sum of squares. Each power of ten costs a digit.
_LEAST_SPREAD = 1e-5  # of a term's distance from its group's first value
_LEAST_SHARE = 1e-16  # of a term's largest square, below which only forgotten rows inform it


class _Lines(NamedTuple):
    """The layout of a state: the sum of the weights, m means, and their packed co-moments."""

    m: int

    @property
    def height(self) -> int:
        return 1 + self.m + len(pairs(self.m)[0])

    def merge(self, old: Array, fade: Array, new: Array, out: Array) -> None:
        """The old state, faded, with a new one, which for a single row ends after its means."""
        m, kept = self.m, old[0] * fade
        total = kept + new[0]
        inverse = 1 / np.where(total > 0, total, 1.0)
        stays, gaps = kept * inverse, new[1 : m + 1] - old[1 : m + 1]
        scaled, at = gaps * (stays * new[0]), m + 1
        np.multiply(old[at:], fade, out=out[at:])
        if len(new) > at:
            out[at:] += new[at:]
        for i in range(m):
            out[at : at + m - i] += scaled[i] * gaps[i:]
            at += m - i
        np.multiply(old[1 : m + 1], stays, out=out[1 : m + 1])
        out[1 : m + 1] += new[1 : m + 1] * (new[0] * inverse)
        out[0] = total

    def running(self, rows: Array, fades: Array, before: Array, wanted: Array) -> Array:
        """The state after each wanted one of some (1 + m, n) weighted rows."""
        lanes = -(-len(fades) // _BLOCK)

        def blocked(values: Array, filler: float) -> Array:
            spare = [(0, 0), (0, lanes * _BLOCK - len(fades))]
            whole = np.pad(values, spare, constant_values=filler).reshape(-1, lanes, _BLOCK)
            return np.ascontiguousarray(whole.transpose(2, 0, 1))

        rows, fades = blocked(rows, 0.0), blocked(fades[None], 1.0)[:, 0]
        starts = np.zeros((self.height, lanes))
        for row, fade in zip(rows, fades, strict=True):
            self.merge(starts, fade, row, starts)
        starts = np.column_stack([before, starts[:, :-1]])
        whole, reach = np.append(0.0, fades.prod(axis=0)[:-1]), 1
        while reach < lanes and whole[reach:].any():
            later = starts[:, reach:].copy()
            self.merge(starts[:, :-reach].copy(), whole[reach:], later, starts[:, reach:])
            whole[reach:] = whole[reach:] * whole[:-reach]
            reach *= 2
        states = np.empty((self.height, _BLOCK, lanes))
        for i, (row, fade) in enumerate(zip(rows, fades, strict=True)):
            self.merge(states[:, i - 1] if i else starts, fade, row, states[:, i])
        lane, step = np.divmod(wanted, _BLOCK)
        return np.asarray(states.reshape(self.height, -1).take(step * lanes + lane, axis=1))


def _cuts(spans: Spans) -> Array:
    """Where segments start. A window that would begin after the last cut is a new one's end."""
    low = np.maximum.accumulate(spans.low)
    firsts = np.flatnonzero(np.diff(low, prepend=-1))
    if (low[firsts[1:]] >= spans.high[firsts[1:] - 1]).all():  # The windows only expand.
        return np.union1d(0, low[firsts])
    cuts, at = [0], 0
    while (at := int(low.searchsorted(cuts[-1], "right"))) < len(low):
        cuts.append(max(spans.high.item(at), low.item(at)))
    return np.array(cuts)


@dataclass(frozen=True, eq=False)
class Recursion:
    rows: Array  # (1 + m, rows) whether each counts, and its variables less its group's origin
    origins: Array  # (groups, m)
    noise: Array  # (m − 1) the relative rounding of the terms
    groups: Array
    ages: Ages
    constant: bool

    @staticmethod
    def of(model: Model, rows: pl.DataFrame, groups: Array, ages: Ages) -> "Recursion":
        design, n_groups = model.design, int(groups.max(initial=0)) + 1
        keys, ids = pl.DataFrame({GROUP: np.arange(n_groups)}), groups.astype(np.int32)
        counted = rows[USABLE].to_numpy().copy()
        counted[ages.wild] = False
        held = MemoryEngine.located(rows, keys, ids, usable_only=False)
        _, x = expand(held, model.inputs, [term for term in design.terms if term])
        problem, used = x.explaining(design.response), np.flatnonzero(counted)
        origins = np.zeros((n_groups, len(x) + 1))
        if design.intercept and len(used):
            firsts = used[np.flatnonzero(np.diff(groups[used], prepend=-1))]
            few = MemoryEngine.located(rows[firsts], keys, ids[firsts])
            origins[groups[firsts]] = _values(few, Pass(problem.variables)).T
        each = Pass(lambda row: row.stack(1.0, problem.less(row, origins)))
        values = _values(reduce(MemoryEngine.extend, x.steps, held), each)
        values[:, ~counted] = 0.0
        noise = 1e-11 + 1e3 * resolutions([column.precision for column in x.columns])
        return Recursion(values, origins, noise, groups, ages, design.intercept)

    @property
    def _lines(self) -> _Lines:
        return _Lines(len(self.rows) - 1)

    def fill(self, values: Array, spans: Spans) -> Array:
        """Write the windows' (k, windows) coefficients. Gives the places of those that are left."""
        lines, n, cuts = self._lines, self.rows.shape[1], _cuts(spans)
        own = cuts[np.searchsorted(cuts, spans.high) - 1]  # the cut in each window, or its end
        own = np.where(own < spans.low, spans.high, own)
        fades = np.exp2(-np.maximum(np.nan_to_num(self.ages.steps), 0.0))
        fades[cuts[cuts < n]] = 0.0
        longest = int((own - spans.low).max(initial=0))
        size = max(_CELLS // lines.height, 2 * longest, _BLOCK)
        bounds = [*range(0, n, size), n]
        ends = np.searchsorted(spans.high, bounds, "right")
        before, served = np.zeros(lines.height), np.zeros(len(spans), dtype=bool)
        largest = np.abs(self.rows[1:-1]).max(axis=1, initial=0.0)
        for (a, b), (first, last) in zip(pairwise(bounds), pairwise(ends), strict=True):
            at = slice(first, last)
            wanted = np.append(spans.high[at], b) - 1 - a
            states = lines.running(self.rows[:, a:b], fades[a:b], before, wanted)
            states, before = states[:, :-1], states[:, -1].copy()
            whole = self._joined(states, spans.low[at], own[at], spans.high[at], cuts)
            served[at] = whole & self._solve(states, spans.high[at] - 1, largest, values[:, at])
        return np.flatnonzero(~(served & self.ages.regular(spans)))

    def _joined(self, states: Array, low: Array, cut: Array, high: Array, cuts: Array) -> Array:
        """Add the rows before each window's cut. Says which windows that makes whole."""
        if (early := low < cut).any():
            early &= np.append(cuts, self.rows.shape[1])[cuts.searchsorted(low, "right")] == cut
        if early.any():
            states[:, cut == high] = 0.0
            a, b = int(low[early].min()), int(cut[early].max())
            places = np.arange(b - 1, a - 1, -1)
            stops = np.append(cuts, b)[np.searchsorted(cuts, places, "right")] - 1
            rows = self.rows[:, a:b][:, ::-1].copy()
            rows[0] *= np.exp2(-np.maximum(self.ages.between(places, stops), 0.0))
            wanted, lines = np.where(early, b - 1 - low, 0), self._lines
            olds = lines.running(rows, 1.0 * (places < stops), np.zeros(lines.height), wanted)
            fade = np.exp2(-np.maximum(self.ages.between(cut - 1, high - 1), 0.0))
            lines.merge(olds, fade * early, states.copy(), states)
        return np.asarray(early | ((low == cut) & (cut < high)))

    def _solve(self, states: Array, lasts: Array, largest: Array, into: Array) -> Array:
        """Write the coefficients, and say which can be trusted."""
        m, (left, right) = self._lines.m, pairs(self._lines.m)
        total, means, gram = states[0], states[1 : m + 1], states[m + 1 :]
        if not self.constant:
            gram = gram + total * means[left] * means[right]
        slopes, pivots = linalg.solve_packed(gram, m)
        origins = self.origins.T.take(self.groups[lasts], axis=1)
        good, places = total > 0, means + origins
        for j, square in enumerate(np.flatnonzero(left == right)[:-1]):
            least = np.maximum(_LEAST_SPREAD * np.abs(means[j]), self.noise[j] * np.abs(places[j]))
            good &= pivots[j] > _LEAST_PIVOT * gram[square] + total * least * least
            good &= pivots[j] > _LEAST_SHARE * largest[j] ** 2
            into[j + self.constant] = slopes[j]
        if self.constant:
            into[0] = places[-1] - sum(a * b for a, b in zip(places, slopes, strict=False))
        return np.asarray(good)


def _values(engine: MemoryEngine, each: Pass) -> Array:
    return np.hstack([np.zeros((each.width, 0)), *(part for _, part in engine.rows.evaluate(each))])
