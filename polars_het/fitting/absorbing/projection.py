"""Weighted least squares on the dummies of several factors, for all groups at once.

The factor with the most levels is swept out exactly. What is left for the others is a sparse
system S, which conjugate gradients solve.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from polars_het.common.caching import cached_property
from polars_het.common.parallel import available_threads, parallel_map
from polars_het.common.types import Array
from polars_het.fitting.absorbing.factors import (
    Levelled,
    Pattern,
    connected_sets,
    crossing,
    weighted_dummies,
)
from polars_het.fitting.absorbing.inverse import inverse_entries

_TOLERANCE = 1e-13  # of the normal equations' residual, relative to the variable's length
_ACCEPTED = 1e-10  # the same, when it is computed anew at the end
_PLAIN_ROUNDS = 150  # after which the panel is weakly connected, and S is factorised
_MAX_ROUNDS = 10_000
_CACHED_ROWS = 2**16
_ROUNDS_PER_LEVEL = 10  # One would do in exact arithmetic, so a group that needs more has stalled.


class Projected(NamedTuple):
    effects: list[Array]  # for each factor, (levels, variables)
    iterations: Array  # (groups, variables)
    converged: Array


@dataclass(frozen=True, eq=False)
class Projection:
    factors: Sequence[Levelled]
    weights: Array | None
    n_groups: int
    patterns: dict[tuple[int, int], Pattern] = field(default_factory=dict)  # shared by all weights

    @cached_property
    def order(self) -> list[int]:
        return sorted(range(len(self.factors)), key=lambda i: -self.factors[i].size)

    @cached_property
    def level_weights(self) -> Array:
        """The weights of the levels of the factor that is swept."""
        return self.factors[self.order[0]].totals(self.weights)

    @cached_property
    def refinements(self) -> int:
        """How often to solve again. S loses as many digits as the weights span."""
        if self.weights is None or len(self.factors) == 1 or not len(self.weights):
            return 0
        span = np.fmax.reduce(self.weights) / np.fmin.reduce(self.weights)
        return int(span > 1e6) + int(span > 1e11)

    @cached_property
    def _crossings(self) -> dict[tuple[int, int], Any]:
        def crossed(pair: tuple[int, int]) -> Any:
            if pair in self.patterns:
                return self.patterns[pair].weighted(self.weights)
            a, b = (self.factors[i] for i in pair)
            self.patterns[pair] = Pattern(a, b, matrix := crossing(a, b, self.weights))
            return matrix

        pairs = list(combinations(self.order, 2))
        return dict(zip(pairs, parallel_map(crossed, pairs, unlocked=True), strict=True))

    @cached_property
    def sets(self) -> dict[tuple[int, int], tuple[Array, Array]]:
        """For each pair of factors, the connected set of each one's levels."""
        crossings = {pair: each.matrix for pair, each in self.patterns.items()} or self._crossings
        found = {pair: connected_sets(matrix) for pair, matrix in crossings.items()}
        return found | {(j, i): (b, a) for (i, j), (a, b) in found.items()}

    @cached_property
    def _system(self) -> tuple[Array, Any, Any]:
        """S = inner − cross′·cross/total, where `total` is the weight of each swept level."""
        from scipy import sparse

        first, *rest = self.order
        pairs = self._crossings

        def block(i: int, j: int) -> Any:
            if i == j:
                return sparse.diags(self.factors[i].totals(self.weights))
            return pairs[i, j] if (i, j) in pairs else pairs[j, i].T

        blocks = [pairs[first, j] for j in rest]
        cross = sparse.hstack(blocks, format="csr") if len(blocks) > 1 else blocks[0]
        inner = sparse.csr_array(sparse.bmat([[block(i, j) for j in rest] for i in rest]))
        return self.level_weights, sparse.csr_array(cross), inner

    def _formed(self) -> Any:
        total, cross, inner = self._system
        return (inner - cross.T @ cross.multiply(1 / total[:, None]).tocsr()).tocsc()

    def solve(self, variables: Array, lengths: Array) -> Projected:
        """`variables` are (m, rows), and `lengths` their (groups, m) weighted sums of squares."""
        dummies = weighted_dummies([self.factors[i] for i in self.order], self.weights)

        def sums(line: Array) -> list[Array]:
            return [each @ line for each in dummies]

        by_variable = parallel_map(sums, list(variables), unlocked=True)
        swept, *others = (np.column_stack(each) for each in zip(*by_variable, strict=True))
        if not others or not len(swept):
            none = np.zeros(lengths.shape, dtype=np.int64)
            return Projected([swept / self.level_weights[:, None], *others], none, none == 0)
        total, cross, _ = self._system
        swept /= total[:, None]
        return self._completed(swept, np.vstack(others) - cross.T @ swept, lengths)

    def _completed(self, swept: Array, target: Array, lengths: Array) -> Projected:
        """The projection, from the means of the swept levels and the right side of S."""
        n_lines = target.shape[1]
        shares = np.array_split(np.arange(n_lines), min(available_threads(), n_lines))
        parts = list(
            parallel_map(
                lambda at: self._gradients(target[:, at], lengths[:, at]), shares, unlocked=True
            )
        )
        return Projected(
            self._by_factor(swept, np.hstack([part.effects[0] for part in parts])),
            np.hstack([part.iterations for part in parts]),
            np.hstack([part.converged for part in parts]),
        )

    def _by_factor(self, swept: Array, rest: Array) -> list[Array]:
        total, cross, _ = self._system
        cuts = np.cumsum([self.factors[i].size for i in self.order[1:-1]], dtype=np.intp)
        effects = [swept - cross @ rest / total[:, None], *np.split(rest, cuts)]
        return [effects[self.order.index(i)] for i in range(len(effects))]

    def _times(self, values: Array) -> Array:
        """S times the effects of the factors that are not swept."""
        total, cross, inner = self._system
        return np.asarray(inner @ values - cross.T @ (cross @ values / total[:, None]))

    def random_relations(self, count: int) -> list[Array]:
        """For each factor, (levels, count) effects that add up to 0 on every row."""
        total, cross, _ = self._system
        rest = np.random.default_rng(0).normal(size=(cross.shape[1], count))
        zeros, first = np.zeros((len(total), count)), self.factors[self.order[0]]
        lengths = np.bincount(first.groups, total, self.n_groups)[:, None].repeat(count, axis=1)
        fitted = self._completed(zeros, self._times(rest), lengths).effects
        return [a - b for a, b in zip(self._by_factor(zeros, rest), fitted, strict=True)]

    def _gradients(self, target: Array, lengths: Array) -> Projected:
        """Each group and variable has its own steps, so that none waits for or disturbs another."""
        from scipy import sparse

        inner = self._system[2]
        groups = np.concatenate([self.factors[i].groups for i in self.order[1:]])
        by_group = sparse.csr_array(
            (np.ones(len(groups)), (groups, np.arange(len(groups)))),
            shape=(self.n_groups, len(groups)),
        )
        scale = 1 / inner.diagonal()[:, None]

        def is_above(residual: Array, tolerance: float) -> Array:
            return np.asarray(by_group @ (residual * residual * scale) > tolerance**2 * lengths)

        solution, residual = np.zeros_like(target), np.ascontiguousarray(target).copy()
        direction, last, level = np.zeros_like(residual), residual, np.full(lengths.shape, np.inf)
        iterations, factorised = np.zeros(lengths.shape, dtype=np.int64), None
        patience = _ROUNDS_PER_LEVEL * (np.bincount(groups, minlength=self.n_groups)[:, None] + 3)
        for done in range(_MAX_ROUNDS):
            if not (moving := is_above(residual, _TOLERANCE) & (done < patience)).any():
                break
            if done == _PLAIN_ROUNDS and (factorised := self._incomplete) is not None:
                level = np.full(lengths.shape, np.inf)
            iterations += moving
            better = residual * scale if factorised is None else factorised.solve(residual)
            turn = np.where(moving, by_group @ (better * (residual - last)) / level, 0.0)
            direction, level = better + turn[groups] * direction, by_group @ (better * residual)
            image, wanted = np.zeros_like(direction), moving.any(axis=0)
            image[:, wanted] = self._times(direction[:, wanted])
            step = np.nan_to_num(
                np.where(moving, level / (by_group @ (direction * image)), 0.0), posinf=0.0
            )[groups]
            solution = solution + step * direction
            last = residual
            residual = residual - step * image
        failed = is_above(target - self._times(solution), _ACCEPTED) | ~np.isfinite(
            by_group @ solution
        )
        return Projected([solution], iterations, ~failed)

    @cached_property
    def _incomplete(self) -> Any:
        """A factorisation of S with a bounded size, or None if S itself would be too large."""
        from scipy import sparse
        from scipy.sparse.linalg import spilu

        _, cross, inner = self._system
        if (np.diff(cross.indptr).astype(np.float64) ** 2).sum() > 50 * cross.nnz + 1e7:
            return None
        shifted = (self._formed() + sparse.diags(1e-11 * inner.diagonal())).tocsc()
        with suppress(RuntimeError):
            return spilu(shifted, drop_tol=1e-12, fill_factor=30, diag_pivot_thresh=0.0)
        return None

    @property
    def leverage_levels(self) -> float:
        """The size of the systems that `variances` must solve, which is infinite if it cannot."""
        if len(self.factors) != 2:
            return 0 if len(self.factors) == 1 else np.inf
        return int(np.bincount(self.sets[self.order[0], self.order[1]][1]).max(initial=1))

    @property
    def swept_variances(self) -> Array:
        """The part of `variances` that the swept factor alone would give."""
        return (1 / self.level_weights)[self.factors[self.order[0]].codes]

    @cached_property
    def variances(self) -> Array:
        """Each row's d′(D′WD)⁺d, for one or two factors. Times its weight, that is a leverage."""
        first, plain = self.factors[self.order[0]], self.swept_variances
        if len(self.factors) == 1 or not len(plain):
            return plain
        second, (total, cross, _) = self.factors[self.order[1]], self._system
        sets = self.sets[self.order[0], self.order[1]][1]
        own, mixed = inverse_entries(self._formed(), cross, sets, first.codes, second.codes)
        mixed *= plain
        mean = first.totals(mixed if self.weights is None else mixed * self.weights) / total
        return np.asarray(plain + own[second.codes] - 2 * mixed + mean[first.codes])

    def residuals(self, variables: Array, effects: Sequence[Array]) -> None:
        """Take the effects off the variables, in place."""

        lines = [np.ascontiguousarray(each.T) for each in effects]

        def sweep(start: int) -> None:
            cut = slice(start, start + _CACHED_ROWS)
            for factor, own in zip(self.factors, lines, strict=True):
                codes = factor.codes[cut].astype(np.intp)
                for variable, values in zip(variables, own, strict=True):
                    variable[cut] -= values.take(codes, mode="clip")

        list(parallel_map(sweep, range(0, variables.shape[1], _CACHED_ROWS), unlocked=True))
