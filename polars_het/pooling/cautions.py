"""The one warning of `pool`, `shrink` or `rank` about intervals that may mislead."""

import numpy as np

from polars_het.common.cautions import MISSES, Cautions, tallied
from polars_het.common.status import Status
from polars_het.engine.seam.groups import count_groups
from polars_het.fitting.estimates import Inference
from polars_het.pooling.families import MIN_GROUPS, Families

_FOR_NORMAL = 8  # groups, below which the normal distribution cannot stand in for t
_LONG_PERFECT_FIT = 30  # rows, which fit perfectly by no accident
_BIASED = (
    "the groups' estimates of a term may lean the same way, which biases their pooled mean, "
    f"{MISSES}; for the typical effect, fit all rows with the groups in `absorb`, or as dummies"
)
_EXACT = (
    "a group of many rows fits perfectly, as when its response never changes. It has no standard "
    "error, and so gets the family's mean whatever its rows say; to leave it out, use "
    "`fit.het.filter(status='ok')`"
)


def _few(families: Families, least: int, cure: str) -> Cautions:
    few = (families.n_groups >= MIN_GROUPS) & (families.n_groups < least)
    text = f"under {least} groups tell how much the groups differ, {MISSES}; {cure}"
    return {text: np.asarray(few.any(axis=1))}


def _warn(families: Families, cautions: Cautions) -> None:
    biased = np.asarray(families.bias.unnamed.any(axis=1))
    with tallied("families") as tally:
        tally.add(count_groups(families.keys), {**cautions, _BIASED: biased})


def warn_of_pooling(families: Families, inference: Inference) -> None:
    normal = inference.dist == "normal"
    _warn(families, _few(families, _FOR_NORMAL, "use dist='t'") if normal else {})


def warn_of_borrowing(families: Families) -> None:
    evidence = families.evidence
    exact = (evidence.status == Status.PERFECT_FIT) & (evidence.n_obs >= _LONG_PERFECT_FIT)
    overruled = families.count(families.replaced & exact[:, None]).any(axis=1)
    few = _few(families, evidence.fewest, "use the groups' own intervals, or larger families")
    _warn(families, {**few, _EXACT: np.asarray(overruled)})
