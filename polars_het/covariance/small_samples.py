"""When a covariance has too few rows, clusters or periods to hold its level.

The limits are where a 95% interval covers about 90% in the simulation of `tests/coverage`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_het.common.cautions import MISSES, Cautions
from polars_het.common.tables import Table
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Sandwich
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit


class Need(NamedTuple):
    """The df that a covariance needs."""

    unit: str
    first: float  # for an interval, or a test of one restriction
    further: float  # for each further restriction
    cure: str = ""


_HC3, _CR2 = "cov='HC3'", "het.Cluster(..., kind='CR2')"
_BLOCKS = f"{_CR2} on blocks of periods"
_NEEDS = {
    "classical": Need("rows", 0, 0),
    **dict.fromkeys(["HC0", "HC1"], Need("rows", 15, 15, _HC3)),
    **dict.fromkeys(["HC2", "HC5"], Need("rows", 5, 7, _HC3)),
    **dict.fromkeys(["HC3", "HC4", "HC4m"], Need("rows", 0, 3, "fewer restrictions")),
    "CR0": Need("clusters", 10, 6, _CR2),
    "cluster": Need("clusters", 0, 6, _CR2),
    "CR2": Need("clusters", 0, 0),
    "CR3": Need("clusters", 0, 4, _CR2),
    "newey_west": Need(
        "rows", 60, 40, f"{_BLOCKS} (or, for a plain linear model, `gls` with het.AR1)"
    ),
    "driscoll_kraay": Need("periods", 18, 10, _BLOCKS),
}
_NORMAL = {"rows": (7, 3), "clusters": (14, 6), "periods": (18, 10)}  # for it to stand in for t
_LEAST_REMEMBERED = 20
_FORGOTTEN = (
    f"the decay leaves the weight to a few clusters or periods, and the df count them all, {MISSES}"
    "; use a longer half-life, or het.Cluster(..., kind='CR2') on the rows"
)
_HC0_SHARE = 0.15  # of the rows that the parameters may take, as HC0 makes up for none


def too_few(
    label: str,
    normal: bool,
    df: Array,
    restrictions: Array | int,
    also: Array | bool = False,
    proviso: str = "",
    cure: str | None = None,
) -> Cautions:
    """The groups that lack the df for so many restrictions, and `also` these.

    The `proviso` says what else must change for the model to take the better covariance. A
    fit that has none gives its own `cure`.
    """
    if (need := _NEEDS.get(label)) is None:
        return {}
    few = (df < need.first + need.further * (restrictions - 1)) | also
    is_joint = bool(np.any(restrictions > 1))
    cures = [need.cure + proviso] if need.cure and (is_joint or need.first) else []
    cures = cures if cure is None else [cure]
    if normal:
        first, further = _NORMAL[need.unit]
        few, cures = few | (df < first + further * (restrictions - 1)), [*cures, "dist='t'"]
    method = "CR1" if label == "cluster" else label
    text = (
        f"there are too few {need.unit} for {method} standard errors"
        f"{' with the normal distribution' * normal}, {MISSES}; use {' and '.join(cures)}"
    )
    return {text: few}


def remembered(fit: Fit, slots: Sequence[str]) -> Array | None:
    """(ΣW)²/ΣW² of the clusters' weights under a decay, in the clustering that has least."""
    if fit.fading is None or (weight := fit.fading.weight) is None:
        return None
    each = [[slot] for slot in slots]
    sums = fit.engine.cluster_sums(lambda rows: rows.stack(weight(rows)), each, fit.sound)
    return np.asarray(fit.fading.total**2 / np.max([one.gram[:, 0, 0] for one in sums], axis=0))


def cautioned(
    table: Table, sandwich: Sandwich, inference: Inference, restrictions: Array | int = 1
) -> Table:
    """A table of intervals, or of tests of so many restrictions, with its groups' cautions."""
    fit, label, df = sandwich.fit, sandwich.label, sandwich.meat.df
    known = label == "classical" and fit.kind.small_samples.known_variance
    normal = inference.dist == "normal" and not known
    spent = label == "HC0" and fit.solution.n_parameters > _HC0_SHARE * fit.solution.n
    proviso = " with one clustering" * (len(sandwich.meat.clusters) > 1)
    proviso += " with two absorbed factors at most" * (
        label[:2] == "HC" and not fit.effects.has_leverage
    )
    spare, cure = df - fit.further_df(label, normal), fit.kind.small_samples.cure
    few = too_few(label, normal, spare, restrictions, spent, proviso, cure)
    if (left := sandwich.meat.remembered) is not None:
        few = {**few, _FORGOTTEN: (left < _LEAST_REMEMBERED) & (left < 0.9 * (df + 1))}
    answered = sandwich.valid & table.has_p_value
    found = {text: mask & answered for text, mask in {**few, **fit.cautions(label, df)}.items()}
    return replace(table, cautions={**table.cautions, **found})
