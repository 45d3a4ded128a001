"""The distribution of a fit's prediction errors, as order statistics of their scores.

A row's *score* is its error over the spread of its prediction. A new row that is exchangeable with
m others falls below the r-th of their scores with the chance r/(m + 1) (Vovk et al. 2005).
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common.types import Array

SUFFIX = ", calibrated"
MOST_SCORES = 128  # that are kept of a sample

_USUAL_LEVELS = np.array([0.5, 0.6, 0.75, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999])
_TIE = 1e-10  # Scores that are so close differ only by rounding.


def outer_rank(size: Array, level: Array | float) -> Array:
    """The rank of an interval's lower end. It is 0 if there are too few scores."""
    return np.asarray(np.floor((size + 1) * (1 - level) / 2 + 1e-9), dtype=np.int64)


def _kept_ranks(sizes: Array) -> tuple[Array, Array]:
    """Each kept rank's sample, and the rank. They crowd in the tails, and hold the usual ends."""
    short = np.where(sizes <= MOST_SCORES, sizes, 0)
    owners = np.repeat(np.arange(len(sizes)), short)
    ranks = np.arange(len(owners)) - (np.cumsum(short) - short)[owners] + 1
    if not len(long := np.flatnonzero(sizes > MOST_SCORES)):
        return owners, ranks
    m = sizes[long, None]
    lower = np.hstack(
        [
            np.broadcast_to(np.arange(1, 13), (len(long), 12)),
            np.rint(12 * (m / 96) ** (np.arange(1, 29) / 28)).astype(np.int64),
            m * np.arange(6, 21) // 40,
            np.maximum(outer_rank(m, _USUAL_LEVELS), 1),
        ]
    )
    both = np.sort(np.hstack([lower, m + 1 - lower]), axis=1)
    new = np.diff(both, axis=1, prepend=0) > 0
    owners = np.concatenate([owners, np.repeat(long, new.sum(axis=1))])
    order = np.argsort(owners, kind="stable")
    return owners[order], np.concatenate([ranks, both[new]])[order]


@dataclass(frozen=True, eq=False)
class OrderStatistics:
    """Of a sample for each group, which some may share. Between two, a score is linear in rank."""

    ranks: Array  # of all samples in turn, each from 1 to its size
    scores: Array
    starts: Array  # (groups,) among those
    stops: Array

    @staticmethod
    def of(owners: Array, scores: Array, counts: Array | None, n: int) -> "OrderStatistics":
        """Of n samples, in which each score may count several times."""
        alone = n == 1 and counts is None
        sizes = np.array([len(scores)] if alone else np.bincount(owners, counts, n), np.int64)
        kept, ranks = _kept_ranks(sizes)
        places = (np.cumsum(sizes) - sizes)[kept] + ranks - 1
        if counts is None:
            found = _sorted_within(owners, scores, sizes)[places]
        else:
            order = np.lexsort([scores, owners])
            found = scores[order[np.searchsorted(np.cumsum(counts[order]), places, "right")]]
        ends = np.searchsorted(kept, np.arange(n + 1))
        return OrderStatistics(ranks, found, ends[:-1], ends[1:])

    def take(self, groups: Array) -> "OrderStatistics":
        return replace(self, starts=self.starts[groups], stops=self.stops[groups])

    def with_wider_ties(self, leverage: Array) -> "OrderStatistics":
        """For left-out scores, of samples that no groups share, with these mean leverages.

        A new row lands just beside those that it equals. Far out it lands on their inner side, but
        tied scores near 0 must move apart to hold it.
        """
        lengths, scores = self.stops - self.starts, self.scores
        gaps = np.where(self.ranks > 1, np.diff(scores, prepend=0.0), np.inf)
        tied = gaps <= _TIE
        starts = np.flatnonzero(~tied)
        if not tied.any():
            return self
        runs = np.cumsum(~tied) - 1
        size = np.diff(starts, append=len(scores))[runs]
        middle = np.repeat(self.sizes + 1, lengths) / 2
        side = np.sign(self.ranks - middle) * (size > 1) * (np.abs(scores) < 1.1)
        room = np.append(gaps[starts], np.inf)[runs + (side > 0)] / 3
        reach = 3 * np.abs(scores) * np.repeat(leverage, lengths)
        return replace(self, scores=scores + side * np.minimum(room, reach))

    @property
    def sizes(self) -> Array:
        return np.where(self.stops > self.starts, np.append(self.ranks, 0)[self.stops - 1], 0)

    def _around(self, values: Array, wanted: Array) -> tuple[Array, Array]:
        """The places of each sample's last value below the wanted one, and of the next."""
        low, high = self.starts, self.stops
        for _ in range(int((high - low).max(initial=0)).bit_length()):
            middle = (low + high) // 2
            below = (middle < high) & (values.take(middle, mode="clip") < wanted)
            low, high = np.where(below, middle + 1, low), np.where(below, high, middle)
        return np.maximum(low - 1, self.starts), np.minimum(low, self.stops - 1)

    def interval(self, level: float) -> Array:
        """(2, groups) its ends, or NaN where there are too few scores."""
        sizes, ends = self.sizes, np.full((2, len(self.starts)), np.nan)
        enough = np.flatnonzero(outer := outer_rank(sizes, level))
        own, ranks, scores = self.take(enough), self.ranks, self.scores
        for end, rank in zip(ends, (outer[enough], (sizes + 1 - outer)[enough]), strict=True):
            left, right = own._around(ranks, rank)
            share = (ranks[right] - rank) / np.maximum(ranks[right] - ranks[left], 1)
            end[enough] = scores[right] - share * (scores[right] - scores[left])
        return ends

    def _below(self, values: Array, *, or_equal: bool) -> Array:
        """How many scores lie below each value. Unknown ties count towards the larger p-value."""
        tie, ranks, scores = _TIE * (1 + np.abs(values)), self.ranks, self.scores
        bound = values + (tie if or_equal else -tie)
        left, right = self._around(scores, bound)
        gap, steps = scores[right] - scores[left], ranks[right] - ranks[left]
        share = np.clip((values - scores[left]) / np.where(gap > 0, gap, 1.0), 0, 1)
        tied = np.abs(values - scores[left if or_equal else right]) <= tie
        between = np.floor(np.where(tied, 1.0 * or_equal, share) * steps)
        counted = ranks[left] + np.minimum(between, np.maximum(steps - 1, 0))
        return np.where(scores[left] < bound, counted, 0)

    def p_values(self, values: Array, members: Array) -> tuple[Array, Array]:
        """Two-sided, of a value for each sample; and whether it lies beyond all other scores.

        `members` marks the values that are among the scores themselves.
        """
        p, beyond = np.full(len(values), np.nan), np.isfinite(values)
        known = np.flatnonzero(beyond & (self.stops > self.starts))
        own, values, fresh = self.take(known), values[known], ~members[known]
        sizes = own.sizes
        outer = np.minimum(
            own._below(values, or_equal=True), sizes - own._below(values, or_equal=False)
        )
        outer = np.maximum(outer + fresh, 1)
        p[known], beyond[known] = np.minimum(2 * outer / (sizes + fresh), 1.0), outer == 1
        return p, beyond


def _sorted_within(owners: Array, scores: Array, sizes: Array) -> Array:
    if len(sizes) == 1:
        return np.sort(scores)
    if len(scores) < 200 * len(sizes) or len(sizes) > 2**16:
        rows = pl.DataFrame({"owner": owners, "score": scores})
        return rows.sort("owner", "score")["score"].to_numpy()
    scores = scores.take(np.argsort(owners.astype(np.uint16), kind="stable"))
    for sample in np.split(scores, np.cumsum(sizes)[:-1]):
        sample.sort()
    return scores


def as_normal(scores: Array, df: Array) -> Array:
    """The normal deviate that is about as rare as a t of these df (Wallace 1959)."""
    size = scores * scores
    np.log1p(np.divide(size, df, out=size), out=size)
    np.sqrt(np.multiply(size, df, out=size), out=size)
    size -= size / (4 * df + 1.5)
    return np.asarray(np.copysign(size, scores, out=size))


def _as_t(deviates: Array, df: Array) -> Array:
    squares = (deviates * (8 * df + 3) / (8 * df + 1)) ** 2
    return np.asarray(np.copysign(np.sqrt(df * np.expm1(squares / df)), deviates))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A group's scores, and its family's for what those cannot tell.

    A small group's spread is noisy, which widens its scores. So a family holds them `as_normal`.
    """

    own: OrderStatistics
    family: OrderStatistics
    df: Array  # of a group's spread
    bounds: Array  # (groups, 2) of the variance function, as a factor of the error variance
    most_scores: int = 0  # that any family has, also one that a filter has left out
    of_own_rows: bool = False

    def take(self, groups: Array) -> "Calibration":
        own, family = self.own.take(groups), self.family.take(groups)
        return replace(self, own=own, family=family, df=self.df[groups], bounds=self.bounds[groups])

    def interval(self, level: float) -> Array:
        """(2, groups) the scores at its ends, or NaN where even the family has too few."""
        if self.most_scores and not outer_rank(np.array(self.most_scores), level):
            raise ValueError(
                f"a calibrated interval of level {level} needs "
                f"{int(np.ceil(2 / (1 - level) - 1 - 1e-6)):,} scores, and no family has over "
                f"{self.most_scores:,}; lower `level`, or calibrate on more rows"
            )
        own = self.own.interval(level)
        ends = np.where(np.isnan(own), _as_t(self.family.interval(level), self.df), own)
        return np.asarray(ends + _TIE * (1 + np.abs(ends)) * [[-1], [1]] / 100)

    def p_values(self, groups: Array, scores: Array, *, own_rows: bool) -> Array:
        """A score beyond all of its group's is judged by the family, if that tells more."""
        members = np.full(len(scores), own_rows and self.of_own_rows)
        p, beyond = self.own.take(groups).p_values(scores, members)
        groups, members = groups[beyond], members[beyond]
        deviates = as_normal(scores[beyond], self.df[groups] - own_rows)
        p[beyond] = np.fmin(p[beyond], self.family.take(groups).p_values(deviates, members)[0])
        return p
