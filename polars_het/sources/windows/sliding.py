"""Each window's moments, at a cost that does not depend on its length.

Neighbouring windows form a run that shares a core of rows. A window is that core, some rows before
it and some after, which are summed outwards from the core. Nothing is ever subtracted, so a row
leaves no trace in a window that it is not in. The sums are taken in the core's own orthogonal
coordinates, and a window that those suit badly is left to be fitted from its rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.layout import Pass
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Rows, Summands, Vector
from polars_het.engine.strategies.fourth_moments import Parts, moment_places, pairs
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import expand
from polars_het.model.design import Factor, Term
from polars_het.model.variables import USABLE
from polars_het.sources.query import Model
from polars_het.sources.windows.spans import Spans, ranges

_SHORT = 40  # A window of fewer rows is quicker to fit from them,
_FEW = 4  # and so is a run of fewer windows.
_MAX_WING = 2**14
_MAX_COLUMNS = 12
_MAX_GROWTH = 1e5  # of a moment over the core's. Each power of ten costs a digit.


def features(model: Model) -> list[Term] | None:
    """The terms whose moments serve this model, after the constant; or None if none do."""
    design, variables = model.design, model.inputs.variables
    plain = all(v.role in ("key", "number", "weight") and not v.sources for v in variables)
    if not plain or design.counts or not model.estimator.is_least_squares:
        return None
    terms = [term for term in design.terms if term]
    used = {design.response, *(factor.variable for term in terms for factor in term)}
    others = [v for v in variables if v.role == "number" and v not in used]
    terms += [(Factor(v),) for v in others if not v.ref.uses_fitted]
    return terms if len(terms) + 2 <= _MAX_COLUMNS else None


def runs(spans: Spans) -> Array:
    """Where each run starts, and the last ends. Its core is at least half of its first window."""
    low, high = np.maximum.accumulate(spans.low), spans.high
    size = np.minimum(high - low, _MAX_WING)
    stop = np.minimum(
        np.searchsorted(low, low + size // 2, "right"), np.searchsorted(high, high + size, "right")
    )
    following = np.where(size < _SHORT, np.arange(len(low)) + 1, stop).tolist()
    cuts = [0]
    while cuts[-1] < len(following):
        cuts.append(following[cuts[-1]])
    return np.array(cuts)


@dataclass(frozen=True, eq=False)
class Sliding:
    model: Model
    terms: Sequence[Term]
    rows: pl.DataFrame  # sorted by group and time

    def _engine(self, low: Array, high: Array, owners: Array, n_runs: int) -> MemoryEngine:
        members, which = ranges(low, high)
        numbers = pl.DataFrame({GROUP: np.arange(n_runs)})
        return MemoryEngine.located(self.rows[members], numbers, owners[which].astype(np.int32))

    def parts(self, spans: Spans, cuts: Array, *, fourth: bool) -> tuple[Array, Parts] | None:
        """The windows that moments serve, and a part for each: with the second or the `fourth`."""
        long = np.diff(cuts) >= _FEW
        if not long.any():
            return None
        windows, run = ranges(cuts[:-1][long], cuts[1:][long])
        low, high, n_runs = spans.low[windows], spans.high[windows], int(long.sum())
        bounds = np.searchsorted(run, np.arange(n_runs + 1))
        first, start = np.minimum.reduceat(low, bounds[:-1]), np.maximum.reduceat(low, bounds[:-1])
        stop, last, each = high[bounds[:-1]], high[bounds[1:] - 1], np.arange(n_runs)

        design, inputs = self.model.design, self.model.inputs
        slot = None if design.weights is None else design.weights.slot
        core, x = expand(self._engine(start, stop, each, n_runs), inputs, [(), *self.terms])
        problem = x.explaining(design.response)
        frame, m = regress(core, problem), len(x) + 1
        n = np.maximum(core.groups.n_obs, 1)
        suited = frame.finite & ~frame.dependent.any(axis=1)
        scale = np.where(
            suited[:, None], 2.0 ** np.round(np.log2(frame.pivots / n[:, None]) / 2), 1
        )
        to_coordinates, (left, right) = frame.basis / scale[:, None, :], pairs(m)
        down, along = np.divmod(np.unique(moment_places(m), return_index=True)[1], len(left))
        powers = 1 if slot is None else 3

        def coordinates(rows: Rows) -> Vector:
            u = rows.transform(frame.centred(rows), to_coordinates)
            return rows.stack(u, 1.0 if slot is None else rows.column(slot))

        def products(rows: Rows) -> Summands:
            both = coordinates(rows)
            u, w = both[:m], both[m]
            if not fourth:
                return Summands(u)
            squares = u[left.tolist()] * u[right.tolist()]
            if slot is None:
                return Summands(squares)
            logarithm = rows.stack(rows.apply("log", w))
            return Summands(rows.stack(squares, squares * w), totals=logarithm)

        sums, p = core.sum(products), len(left)
        corners = [(0, 0), (0, p), (p, p)][:powers]
        lines = [sums.gram[:, down + i, along + j] for i, j in corners if fourth]
        shared = np.hstack([*(lines or [sums.gram[:, left, right]]), sums.totals])

        edges = np.column_stack([first, start, stop, last]).reshape(-1, 2)
        wings = self._engine(edges[:, 0], edges[:, 1], np.repeat(each, 2), n_runs)
        pieces = [values for _, values in wings.rows.evaluate(Pass(coordinates))]
        values = np.hstack([np.zeros((m + 1, 0)), *pieces])
        values[:, ~wings.frame[USABLE].to_numpy()] = np.append(np.zeros(m), 1.0)[:, None]
        places = np.append(0, np.cumsum(edges[:, 1] - edges[:, 0]))
        totals = np.empty((len(windows), shared.shape[1]))

        def outwards(rows: Array) -> Array:
            """(1 + rows, sums) the running totals of some rows' products."""
            result = np.zeros((rows.shape[1] + 1, shared.shape[1]))
            line, w = rows[left] * rows[right], rows[m]
            line = line[down] * line[along] if fourth else line
            line = line if slot is None else np.vstack([line, line * w, line * w * w, np.log(w)])
            np.cumsum(line.T, axis=0, out=result[1:])
            return result

        for r, (a, b) in enumerate(pairwise(bounds.tolist())):
            begin, middle, end = places[2 * r : 2 * r + 3]
            before = outwards(values[:, begin:middle][:, ::-1])[start[r] - low[a:b]]
            totals[a:b] = before + outwards(values[:, middle:end])[high[a:b] - stop[r]] + shared[r]

        own = np.flatnonzero(left == right)  # the squares of the coordinates
        fourths = moment_places(m)[own, own]
        width = len(down) if fourth else p
        watched = [
            power * width + at for power in range(powers) for at in (fourths if fourth else own)
        ]
        if fourth:  # A row that dominates the core would leave the others' products no digits.
            suited &= (shared[:, fourths] < 0.5 * shared[:, own] ** 2).all(axis=1)
        growth = (totals[:, watched] / shared[:, watched][run]).max(axis=1)
        good = suited[run] & (growth < _MAX_GROWTH) & np.isfinite(totals[:, -1])
        run, totals = run[good], totals if good.all() else totals[good]
        named = [frozenset((f.variable.slot, None) for f in term) for term in [(), *self.terms]]
        named.append(frozenset([(design.response.slot, None)]))
        return windows[good], Parts(
            np.arange(len(run)),
            {feature: j for j, feature in enumerate(named)},
            frame.centres[run],
            (scale[:, :, None] * linalg.invert_triangular(frame.basis))[run],
            totals[:, : powers * width].reshape(len(run), powers, width),
            np.zeros(len(run)) if slot is None else totals[:, -1],
            slot,
        )
