"""Runs of neighbouring windows. Each window is its run's core, with a wing of rows on each side."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.groups import ranges
from polars_het.sources.windows.spans import Spans

_SHORT = 16  # A window of fewer rows is quicker to fit from them,
_FEW = 4  # and so is a run of fewer windows.
_BLOCK_CELLS = 2**17


def run_starts(spans: Spans, wing: int) -> Array:
    """And where the last ends. A core is at least half of its run's first window."""
    low, high = np.maximum.accumulate(spans.low), spans.high
    size = np.minimum(high - low, wing)
    stop = np.minimum(
        np.searchsorted(low, low + size // 2, "right"), np.searchsorted(high, high + size, "right")
    )
    following = np.where(high - low < _SHORT, np.arange(1, len(low) + 1), stop)
    cuts = [0]
    while cuts[-1] < len(following):
        cuts.append(following.item(cuts[-1]))
    return np.array(cuts)


class WindowRuns(NamedTuple):
    windows: Array  # their places among the spans
    run: Array  # of each window
    before: Array  # the rows that each window has before its core
    after: Array
    edges: Array  # (runs, 4) where the rows start, the core starts and stops, and the rows stop

    @staticmethod
    def of(spans: Spans, wing: int) -> "WindowRuns":
        cuts = run_starts(spans, wing)
        long = np.diff(cuts) >= _FEW
        windows, run = ranges(cuts[:-1][long], cuts[1:][long])
        if not len(windows):
            return WindowRuns(windows, run, windows, windows, np.zeros((0, 4), dtype=np.intp))
        low, high, sizes = spans.low[windows], spans.high[windows], np.diff(cuts)[long]
        firsts = np.cumsum(sizes) - sizes
        least, start = np.minimum.reduceat(low, firsts), np.maximum.reduceat(low, firsts)
        edges = np.column_stack([least, start, high[firsts], high[firsts + sizes - 1]])
        return WindowRuns(windows, run, start[run] - low, high - edges[:, 2][run], edges)

    def totals(self, cores: Array, wings: Array, products: Callable[[Array, Array], None]) -> Array:
        """(sums, windows) the totals, from the cores' (runs, sums) and each wing's (m, rows).

        `products` writes the addends of some rows into an array.
        """
        result = np.repeat(cores.T, np.bincount(self.run), axis=1)
        lengths = np.diff(self.edges)[:, ::2]
        middles = np.cumsum(lengths.sum(axis=1)) - lengths[:, 1]
        firsts = np.searchsorted(self.run, np.arange(len(cores) + 1))
        sides = [(middles - 1, -1, self.before), (middles, 1, self.after)]
        for (nearest, step, counts), own in zip(sides, lengths.T, strict=True):
            for a, b in _blocks(own, _BLOCK_CELLS // len(result)):
                if not (length := own[a:b].max()):
                    continue
                # No window reaches the rows by which a shorter wing is padded.
                rows = wings.take(nearest[a:b, None] + step * np.arange(length), 1, mode="clip")
                running = np.zeros((len(result), b - a, length + 1))
                products(rows, running[:, :, 1:])
                np.cumsum(running, axis=2, out=running)
                at = slice(firsts[a], firsts[b])
                places = (self.run[at] - a) * (length + 1) + counts[at]
                result[:, at] += running.reshape(len(result), -1).take(places, axis=1)
        return result


def _blocks(lengths: Array, cells: int) -> list[tuple[int, int]]:
    """Stretches of the runs that have about so many rows, when all are as long as the longest."""
    blocks, first, longest = list[tuple[int, int]](), 0, 0
    for i, length in enumerate(lengths.tolist()):
        if i > first and (i + 1 - first) * max(longest, length) > cells:
            blocks.append((first, i))
            first, longest = i, 0
        longest = max(longest, length)
    return [*blocks, (first, len(lengths))]
