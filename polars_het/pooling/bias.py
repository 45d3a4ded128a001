"""Families whose pooled mean is biased.

An estimate of `poisson`, `logit` or `iv` is a little biased, and its variance depends on it. In one
group that is lost in the noise. Pooling removes the noise, and leaves the bias.
"""

from typing import NamedTuple

import numpy as np

from polars_het.common.cautions import MATERIAL_BIAS
from polars_het.common.status import Status
from polars_het.common.types import Array
from polars_het.pooling.evidence import Evidence
from polars_het.pooling.samples import Samples

_FEW_EVENTS = 4  # for each coefficient
_SHARE = 0.1  # of the weight on weak instruments, or of the groups that are separated
_SIGNIFICANT = 2.5  # standard errors of the shift itself


class Bias(NamedTuple):
    """What is known of each sample's bias."""

    status: Array
    unnamed: Array  # whether it is biased though no status says so


def bias_of(
    evidence: Evidence, samples: Samples, cells: Array, weights: Array, lost: Array
) -> Bias:
    """The bias of these estimates' mean. Separation has `lost` each sample so many groups."""
    groups, values = cells // len(evidence.names), evidence.values.take(cells)
    lopsided = _lopsided(samples, values, weights, evidence.kind.small_samples.pooled_bias)
    shift = samples.sum(weights * evidence.biases.take(cells)) / np.sqrt(samples.sum(weights))
    leaning = np.abs(shift) > MATERIAL_BIAS
    if not evidence.kind.small_samples.by_events:
        heavy = samples.sum(weights * (evidence.status[groups] == Status.WEAK_INSTRUMENTS))
        weak = heavy > _SHARE * samples.sum(weights)
        return Bias(Status.WEAK_INSTRUMENTS.where(weak), (lopsided | leaning) & ~weak)
    events = evidence.events[groups]
    few = 2 * samples.sum(events < _FEW_EVENTS) > samples.sizes
    selected = (lost >= 3) & (lost > _SHARE * (samples.sizes + lost))
    plenty = samples.sum(1 / events) < MATERIAL_BIAS**2  # Its root about bounds the bias.
    sparse = few | selected | (lopsided & ~plenty)
    return Bias(Status.SPARSE.where(sparse), leaning & ~sparse)


def _lopsided(samples: Samples, values: Array, weights: Array, ratio: float) -> Array:
    """Whether the weights favour one side, so that the mean shifts under their square roots.

    The bias is about `ratio` times that shift.
    """
    roots, total = np.sqrt(weights), samples.sum(weights)
    shift = samples.sum(roots * values) / samples.sum(roots) - samples.sum(weights * values) / total
    noise = samples.sizes / samples.sum(roots) ** 2 - 1 / total
    result: Array = shift**2 > np.maximum(
        _SIGNIFICANT**2 * noise, (MATERIAL_BIAS / ratio) ** 2 / total
    )
    return result
