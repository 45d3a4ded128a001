"""The moments of parts of the rows, up to the fourth, each in its own coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np

from polars_het.common.types import Array

Feature: TypeAlias = frozenset[tuple[str, int | None]]
"""A product of slots: of their numbers, or of whether they hold a code."""


@cache
def pairs(m: int) -> tuple[Array, Array]:
    left, right = np.triu_indices(m)
    return left, right


@cache
def moment_places(m: int) -> Array:
    """(P, P) where the product of two pairs stands among the moments, in lexicographic order."""
    left, right = pairs(m)
    grid = np.broadcast_arrays(left[:, None], right[:, None], left, right)
    codes = np.ravel_multi_index(tuple(np.sort(grid, axis=0)), (m,) * 4)
    return np.unique(codes, return_inverse=True)[1].reshape(codes.shape)


@cache
def _quadruples(m: int) -> Array:
    """(4, moments) the coordinates of each."""
    return np.array(list(combinations_with_replacement(range(m), 4))).T


@dataclass(frozen=True)
class PartMoments:
    """Some parts that have the same features, the first of them being the constant."""

    groups: Array
    features: Mapping[Feature, int]
    centre: Array  # (parts, m)
    factor: Array  # (parts, coordinates, m): the features are centre + u·factor
    moments: Array  # (parts, powers, moments): Σ wᵖ·uₐu_bu_cu_d, for p = 0 or p = 0, 1, 2
    log_weight: Array
    weight: str | None  # its slot
    complete: bool = False  # whether the levels that they lack are among the features too
    constants: Mapping[str, Array] = field(default_factory=dict)  # further slots

    def take(self, chosen: Array | slice) -> "PartMoments":
        names = "groups", "centre", "factor", "moments", "log_weight"
        constants = {slot: values[chosen] for slot, values in self.constants.items()}
        arrays = {name: getattr(self, name)[chosen] for name in names}
        return replace(self, constants=constants, **arrays)

    def marks(self) -> Array:
        """A number for each part, which another has only if it has the same sums."""
        arrays = [
            each.reshape(len(each), math.prod(each.shape[1:]))
            for each in (self.centre, self.factor, self.moments)
        ]
        bits = [np.ascontiguousarray(each + 0.0).view(np.uint64) for each in arrays]
        odd = [np.arange(1, 2 * each.shape[1], 2, dtype=np.uint64) for each in bits]
        mixed = ((b ^ b >> np.uint64(31)) @ n for b, n in zip(bits, odd, strict=True))
        return np.asarray(sum(mixed) % np.uint64(2**52 - 47), dtype=np.float64)

    def compacted(self) -> list["PartMoments"]:
        """The parts without the coordinates that are 0 in them, as those of absent levels are."""
        m, (left, right) = self.factor.shape[1], pairs(self.factor.shape[1])
        used, batches = self.moments[:, 0, np.flatnonzero(left == right)] != 0, []
        pair = np.zeros((m, m), dtype=np.intp)
        pair[left, right] = np.arange(len(left))
        for size in np.unique(sizes := used.sum(axis=1)).tolist():
            at = np.flatnonzero(sizes == size)
            kept = np.nonzero(used[at])[1].reshape(len(at), size)
            a, b, c, d = (kept[:, each] for each in _quadruples(size))
            places = moment_places(m)[pair[a, b], pair[c, d]]
            powers = np.arange(self.moments.shape[1])[:, None]
            moments = self.moments[at[:, None, None], powers, places[:, None, :]]
            names = "groups", "centre", "log_weight"
            own: dict[str, Any] = {name: getattr(self, name)[at] for name in names}
            batches.append(
                replace(self, factor=self.factor[at[:, None], kept], moments=moments, **own)
            )
        return batches

    @property
    def cells(self) -> int:
        """About how many numbers a kernel holds for each part."""
        return int(4 * self.moments.shape[2] + self.centre.shape[1] ** 2)


def joined(batches: Sequence[PartMoments]) -> list[PartMoments]:
    """One batch for each number of coordinates, with the features of all that have it."""
    results = []
    for size in sorted({batch.factor.shape[1] for batch in batches if len(batch.groups)}):
        alike = [batch for batch in batches if batch.factor.shape[1] == size]
        features = {f: j for j, f in enumerate(dict.fromkeys(f for b in alike for f in b.features))}
        ends = np.cumsum([len(batch.groups) for batch in alike])
        centre = np.zeros((ends[-1], len(features)))
        factor = np.zeros((ends[-1], size, len(features)))
        for batch, end in zip(alike, ends, strict=True):
            at, old = slice(end - len(batch.groups), end), list(batch.features.values())
            new = [features[feature] for feature in batch.features]
            centre[at, new], factor[at, :, new] = batch.centre[:, old], batch.factor[:, :, old]
        names = "groups", "moments", "log_weight"
        arrays: dict[str, Any] = {n: np.concatenate([getattr(b, n) for b in alike]) for n in names}
        results.append(replace(alike[0], features=features, centre=centre, factor=factor, **arrays))
    return results
