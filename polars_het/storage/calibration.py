"""The field `calibration` of a stored fit's `weighing`."""

import numpy as np
import polars as pl

from polars_het.fitting.calibration import Calibration, OrderStatistics
from polars_het.storage.columns import NUMBERS, damaged, ragged, unragged

_RANKS = pl.List(pl.Int64)
CALIBRATION = pl.Struct(
    {
        "ranks": _RANKS,
        "scores": NUMBERS,
        "family_ranks": _RANKS,
        "family_scores": NUMBERS,
        **dict.fromkeys(["df", "low", "high"], pl.Float64),
    }
)


def _lists(samples: OrderStatistics) -> list[pl.Series]:
    lengths = samples.stops - samples.starts
    groups = np.repeat(np.arange(len(lengths)), lengths)
    places = np.arange(len(groups)) + (samples.stops - np.cumsum(lengths))[groups]
    both = samples.ranks, samples.scores
    return [ragged(pl.Series(each[places]), groups, len(lengths)) for each in both]


def written(calibration: Calibration) -> pl.Series:
    numbers = (pl.Series(v, nan_to_null=True) for v in (calibration.df, *calibration.bounds.T))
    fields = [*_lists(calibration.own), *_lists(calibration.family), *numbers]
    return pl.DataFrame(dict(zip(CALIBRATION.to_schema(), fields, strict=True))).to_struct()


def _samples(of_ranks: pl.Series, of_scores: pl.Series) -> OrderStatistics:
    (ranks, groups), (scores, owners) = unragged(of_ranks), unragged(of_scores)
    ends = np.searchsorted(groups, np.arange(len(of_ranks) + 1))
    found = OrderStatistics(ranks.to_numpy(), scores.to_numpy(), ends[:-1], ends[1:])
    first = np.diff(groups, prepend=-1) > 0
    if not (
        np.array_equal(groups, owners)
        and not of_ranks.has_nulls()
        and np.isfinite(found.scores).all()
        and np.where(first, found.ranks == 1, np.diff(found.ranks, prepend=0) > 0).all()
        and (first | (np.diff(found.scores, prepend=0) >= 0)).all()
    ):
        raise damaged("its calibration does not have scores in the order of their ranks")
    return found


def read(column: pl.Series) -> Calibration:
    fields = column.struct.unnest()
    own = _samples(fields["ranks"], fields["scores"])
    family = _samples(fields["family_ranks"], fields["family_scores"])
    bounds, most = fields["low", "high"].to_numpy(), int(family.sizes.max(initial=0))
    return Calibration(own, family, fields["df"].to_numpy(), bounds, most)
