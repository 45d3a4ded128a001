"""Very many short groups, whose rows take less memory than the matrices of their fits would.

Such a source is read once and held, and a share of its groups is fitted at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from polars_het.common.queries import collect
from polars_het.common.types import Array
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.groups import GROUP, factorise
from polars_het.model.variables import PREFIX

MANY_GROUPS = 2**17
_SHARES = 40
_SHARE = f"{PREFIX}share"
_MATRICES = 6  # of a fit, each of about the square of a row's width


def hold_if_short(
    batches: Iterator[pl.DataFrame], by: Sequence[str], report: Callable[[int], None]
) -> list[pl.DataFrame] | Iterator[pl.DataFrame]:
    """All batches: a list if the groups are many and short, and otherwise with few yet read.

    `report` is told the number of groups so far.
    """
    held: list[pl.DataFrame] = []
    n_rows = n_groups = 0
    for batch in batches:
        held.append(batch)
        n_rows, longest = n_rows + batch.height, _MATRICES * batch.width
        if n_rows >= max(longest * n_groups, MANY_GROUPS):  # The rows double between two counts.
            report(n_groups := _count(held, by))
            if 2 * n_rows > longest * n_groups:
                return chain(_let_go(held), batches)
    if 0 < n_groups < MANY_GROUPS:
        n_groups = _count(held, by)
    return held if n_groups >= MANY_GROUPS else _let_go(held)


def _keys(batches: Sequence[pl.DataFrame], by: Sequence[str]) -> pl.DataFrame:
    return pl.concat([batch[list(by)] for batch in batches], rechunk=False)


def _count(batches: Sequence[pl.DataFrame], by: Sequence[str]) -> int:
    """Roughly."""
    return int(_keys(batches, by).hash_rows().approx_n_unique())  # type: ignore[arg-type]


def _let_go(held: list[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    while held:
        yield held.pop(0)


def shares(held: Sequence[pl.DataFrame], by: Sequence[str]) -> list[Callable[[], MemoryEngine]]:
    """What makes an engine for each run of the groups, in the order of their keys."""
    keys, ids = factorise(_keys(held, by))
    size, work = -(-keys.height // _SHARES), len(ids)
    cuts = np.cumsum([batch.height for batch in held[:-1]], dtype=np.intp)

    def placed(batch: pl.DataFrame, own: Array) -> pl.DataFrame:
        """The rows in one chunk, or each filter would first copy all columns."""
        places = [pl.Series(GROUP, own % size, pl.Int32), pl.Series(_SHARE, own // size, pl.Int8)]
        return batch.rechunk().hstack(places)

    rows = pl.concat(map(placed, held, np.split(ids, cuts)), rechunk=False)

    def engine(share: int) -> MemoryEngine:
        own = rows.lazy().filter(pl.col(_SHARE) == share).drop(_SHARE)
        frame = collect(own, "in-memory").rechunk()
        places = frame.drop_in_place(GROUP).to_numpy()
        return MemoryEngine.located(frame, keys.slice(share * size, size), places, work=work)

    return [partial(engine, share) for share in range(-(-keys.height // size))]
