"""The random-effects model of meta-analysis, b ~ N(μ, τ² + v), with τ² by REML."""

from typing import NamedTuple

import numpy as np

from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.pooling.samples import Samples

_GRID = 16  # values of τ² that are tried first, as the likelihood can have several peaks
_MAX_STEPS = 100


class Pooled(NamedTuple):
    """A number for each sample."""

    mean: Array
    variance: Array  # of the mean
    tau_squared: Array
    i_squared: Array
    q: Array


def pooled(samples: Samples, values: Array, variances: Array) -> Pooled:
    # In units of the second smallest variance, no one estimate can make a sum overflow.
    (unit,) = samples.ranked(variances, np.ones_like(samples.sizes))
    relative = variances / samples.each(unit)
    weights = 1 / np.maximum(relative, 1e-150)
    centre = samples.sum(weights * values) / samples.sum(weights)
    deviations = (values - samples.each(centre)) / samples.each(np.sqrt(unit))
    q = samples.sum(weights * deviations**2)

    likelihood = _Restricted(samples, deviations, np.clip(relative, 1e-8, 1e300))
    between = likelihood.maximum()
    typical = (samples.sizes - 1) / _trace(samples, weights)
    weights = 1 / (1 / weights + samples.each(between))
    total = samples.sum(weights)
    mean = centre + np.sqrt(unit) * samples.sum(weights * deviations) / total
    return Pooled(mean, unit / total, unit * between, between / (between + typical), q)


def _trace(samples: Samples, weights: Array) -> Array:
    """Σw − Σw²/Σw, without the cancellation that one large weight would cause."""
    largest = samples.most(weights)
    lesser = weights < samples.each(largest)
    rest = samples.sum(weights * lesser) + largest * (samples.sum(~lesser) - 1)
    total = largest + rest
    others = np.where(lesser, samples.each(total) - weights, samples.each(rest))
    return np.asarray(samples.sum(weights * others) / total)


class _Restricted(NamedTuple):
    """The restricted likelihood. P is the matrix that takes b to w(b − μ)."""

    samples: Samples
    values: Array
    variances: Array

    def _at(self, between: Array) -> tuple[Array, Array, Array]:
        """The weights, their sums, and the residuals."""
        samples = self.samples
        weights = 1 / (self.variances + samples.each(between))
        total = samples.sum(weights)
        return weights, total, self.values - samples.each(self._dot(weights, self.values) / total)

    def _dot(self, left: Array, right: Array) -> Array:
        return self.samples.sum(left * right)

    def _deviance(self, between: Array) -> Array:
        weights, total, residuals = self._at(between)
        return self.samples.sum(weights * residuals**2 - np.log(weights)) + np.log(total)

    def _newton(self, between: Array) -> tuple[Array, Array]:
        """Whether the likelihood rises, and the step for the nearly linear tr P / b′PPb = 1."""
        weights, total, residuals = self._at(between)
        scores, squares = weights * residuals, weights * weights
        share = self.samples.sum(squares) / total
        trace = total - share
        trace_squared = share * total - 2 * self._dot(squares, weights) / total + share**2
        quadratic = self._dot(scores, scores)
        cubic = self._dot(weights, scores**2) - self._dot(weights, scores) ** 2 / total
        step = (quadratic - trace) / (2 * trace * cubic / quadratic - trace_squared)
        return quadratic > trace, step

    def maximum(self) -> Array:
        samples, every = self.samples, np.arange(len(self.samples.sizes))
        reach = np.clip((samples.most(self.values) - samples.least(self.values)) ** 2, 1.0, 1e300)
        grid = np.vstack([0 * reach, np.geomspace(0.01, reach, _GRID), 2 * reach])
        tried = parallel_map(self._deviance, list(grid[:-1]), serial=len(self.values) < 2**15)
        best = np.nan_to_num(list(tried), nan=np.inf).argmin(0)
        low, between, high = (grid[np.maximum(best + shift, 0), every] for shift in (-1, 0, 1))
        going = np.ones(len(every), dtype=bool)
        for _ in range(_MAX_STEPS):
            rises, step = self._newton(between)
            low, high = np.where(rises, between, low), np.where(rises, high, between)
            inside = (low <= between + step) & (between + step <= high)
            middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / 2)
            step = np.where(inside, step, middle - between)
            between = np.where(going, between + step, between)
            going &= np.abs(step) > 1e-10 * between + 1e-15
            if not going.any():
                break
        return np.asarray(between)
