"""Families whose pooled mean is biased.

An estimate of `poisson`, `logit` or `iv` is a little biased, and its variance depends on it. In one
group that is lost in the noise. Pooling removes the noise, and leaves the bias.
"""

import numpy as np

from polars_het.common.status import Status
from polars_het.common.types import Array
from polars_het.pooling.evidence import Evidence
from polars_het.pooling.samples import Samples

_FEW_EVENTS = 4  # for each coefficient
_SHARE = 0.1  # of the weight on weak instruments, or of the groups that are separated
_SIGNIFICANT, _MATERIAL = 3.0, 0.5  # in errors of the shift itself, and in those of the mean


def biased(
    evidence: Evidence, samples: Samples, groups: Array, values: Array, weights: Array, lost: Array
) -> Array:
    """For each sample, of these groups' estimates. Separation has `lost` it so many others."""
    lopsided = _lopsided(samples, values, weights)
    if evidence.bias == Status.WEAK_INSTRUMENTS:
        weak = samples.sum(weights * (evidence.status[groups] == Status.WEAK_INSTRUMENTS))
        return np.asarray(lopsided | (weak > _SHARE * samples.sum(weights)))
    events = evidence.events[groups]
    few = 2 * samples.sum(events < _FEW_EVENTS) > samples.sizes
    plenty = samples.sum(1 / events) < 0.5  # The bias is at most about this root, in errors.
    selected = (lost >= 3) & (lost > _SHARE * (samples.sizes + lost))
    return np.asarray(few | selected | (lopsided & ~plenty))


def _lopsided(samples: Samples, values: Array, weights: Array) -> Array:
    """Whether the weights favour one side, so that the mean shifts under their square roots."""
    roots, total = np.sqrt(weights), samples.sum(weights)
    shift = samples.sum(roots * values) / samples.sum(roots) - samples.sum(weights * values) / total
    noise = samples.sizes / samples.sum(roots) ** 2 - 1 / total
    result: Array = shift**2 > np.maximum(_SIGNIFICANT**2 * noise, _MATERIAL**2 / total)
    return result
