"""Variances that borrow from each other (Smyth 2004), as in limma's `squeezeVar`."""

from collections.abc import Callable

import numpy as np

from polars_het.common.types import Array
from polars_het.pooling.samples import Samples

# As multiples of a sample's median:
_FLOOR = 1e-5  # limma's, below which a variance counts as this much in the prior
_LEAST, _MOST = 1e-12, 1e6  # beyond which it is wild, and has no say in the prior
_FAR = 100  # beyond which it is also wild if the prior makes it e^_SURPRISE times less likely
_SURPRISE = 25


def moderated(samples: Samples, scales: Array, df: Array) -> tuple[Array, Array]:
    """The posterior of each variance, and its df.

    One that is known, or wildly large, stays as it is.
    """
    lower, upper = samples.ranked(scales, (samples.sizes - 1) // 2, samples.sizes // 2)
    relative = scales / samples.each(lower)
    drawn = np.isfinite(df) & (relative <= _MOST)
    floored = np.maximum(scales, samples.each(_FLOOR * np.fmin((lower + upper) / 2, _MOST * lower)))
    prior_df, prior = _prior(samples, floored, df, drawn & (relative >= _LEAST))
    if (wild := drawn & _is_implausible(relative, df, samples.each(prior_df))).any():
        drawn &= ~wild
        prior_df, prior = _prior(samples, floored, df, drawn & (relative >= _LEAST))
    prior_df = np.where(drawn, samples.each(prior_df), 0.0)
    own = df / (df + prior_df)
    posterior = own * scales + (1 - own) * samples.each(prior)
    return np.where(prior_df > 0, posterior, scales), df + prior_df


def _is_implausible(relative: Array, df: Array, prior_df: Array) -> Array:
    """Whether a variance is implausible, by the logarithm of F's likelihood ratio.

    One outlier hardly lowers the d₀ of many alike groups, and would pass for a precise estimate.
    """
    if not (far := relative > _FAR).any():
        return far
    d0 = np.minimum(prior_df, 1e6)
    surprise = (df + d0) * np.log1p(df * (relative - 1) / (df + d0)) - df * np.log(relative)
    return np.asarray(far & (surprise > 2 * _SURPRISE))


def _prior(samples: Samples, scales: Array, df: Array, counted: Array) -> tuple[Array, Array]:
    """The d₀ and s₀² that give the logarithms their mean and their variance."""
    from scipy.special import digamma

    def total(values: Array) -> Array:
        return samples.sum(np.where(counted, values, 0.0))

    n = samples.sum(counted)
    bias, noise = _by_distinct(df / 2, lambda h: digamma(h) - np.log(h), _trigamma)
    logs = np.log(scales) - bias
    mean = total(logs) / n
    excess = total((logs - samples.each(mean)) ** 2) / (n - 1) - total(noise) / n
    half = _inverse_trigamma(np.where(excess > 0, excess, 1.0))
    prior = np.where(excess > 0, np.exp(mean + digamma(half) - np.log(half)), total(scales) / n)
    return np.select([n < 2, excess > 0], [0.0, 2 * half], np.inf), prior


def _by_distinct(values: Array, *functions: Callable[[Array], Array]) -> list[Array]:
    distinct = np.unique(values)
    places = np.searchsorted(distinct, values)
    return [function(distinct)[places] for function in functions]


def _trigamma(values: Array) -> Array:
    from scipy.special import zeta

    return zeta(2, values)


def _inverse_trigamma(target: Array) -> Array:
    """Newton's method on 1/ψ′, which is convex and nearly straight."""
    from scipy.special import zeta

    root = np.where(target > 1e7, 1 / np.sqrt(target), 0.5 + 1 / target)
    for _ in range(50):
        value = _trigamma(root)
        step = value * (value / target - 1) / (2 * zeta(3, root))
        root += step
        if not (np.abs(step) > 1e-9 * root).any():
            break
    return root
