"""The limiting distribution of Andrews' (1993) sup-LM statistic.

It is that of the greatest ‖B(π)‖²/(π(1 − π)) of a Brownian bridge in k dimensions. In the time
ln(π/(1 − π)) that is a squared radial Ornstein-Uhlenbeck process, which starts as χ². So the tail
at c is the chance to start above c, and the chance to start below and reach c in time. With the
density f of χ², b = k/2 and Kummer's function M, the second has the Laplace transform

    c·f(c)/(bλ) · M(λ + 1, b + 1, c/2)/M(λ, b, c/2).

Since f(c) is a factor, inverting that keeps the digits of the smallest tails.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev

from polars_het.common.distributions import chi2_tail
from polars_het.common.types import Array

_NODES = 16  # on Talbot's contour
_DEGREE = 160
_REACH = 37.0  # So far beyond √k, the root of a statistic has a tail of about 1e-300.


def _kummer_ratio(a: Array, b: float, z: Array) -> Array:
    """M(a + 1, b + 1, z)/M(a, b, z), by the recurrence in b, which is stable downwards."""
    top = float(z.max())
    ratio: Array = np.ones_like(a * z)  # M(a, β + 1, z)/M(a, β, z)
    for beta in b + np.arange(
        int(top + 8 * math.sqrt(top * (1 + np.abs(a).max() ** 0.5)) + 40), 0, -1
    ):
        ratio = beta * (beta - 1) / (beta * (beta + z - 1) - z * (beta - a) * ratio)
    return np.asarray((b - (b - a) * ratio) / a)


def _log_tail(c: Array, k: int, trim: float) -> Array:
    """By the fixed Talbot method (Abate and Valkó 2004)."""
    time, b = 2 * math.log((1 - trim) / trim), k / 2
    angles = np.arange(1, _NODES) * math.pi / _NODES
    cotangents, radius = 1 / np.tan(angles), 0.4 * _NODES / time
    points = radius * np.append(1.0, angles * (cotangents + 1j))
    slopes = np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    transform = _kummer_ratio(points, b, c[:, None] / 2) / (b * points)
    reached = (transform @ (np.exp(time * points) * slopes)).real * radius / _NODES
    log_density = b * np.log(c / 2) - c / 2 - math.lgamma(b)
    with np.errstate(all="ignore"):
        above = chi2_tail(c, np.array([k]))
        whole = np.logaddexp(np.log(above), log_density + np.log(reached))
    return np.where(above > 1 - 1e-12, 0.0, whole)


@lru_cache(maxsize=256)
def _curves(k: int, trim: float) -> tuple[Chebyshev, Chebyshev]:
    """ln(tail) along √c, in the body of the distribution and beyond."""
    ends = max(math.sqrt(k) - 6, 0.0), math.sqrt(k) + 4, math.sqrt(k) + _REACH
    body, tail = (
        Chebyshev.interpolate(lambda root: _log_tail(root**2, k, trim), degree, ends[i : i + 2])
        for i, degree in enumerate([_DEGREE, _DEGREE // 4])
    )
    return body, tail


def sup_lm_tail(statistic: Array, df: Array, trim: float) -> Array:
    """The p-values of statistics with these numbers of parameters, to about five digits."""
    found, roots = np.full(statistic.shape, np.nan), np.sqrt(statistic)
    for k in np.unique(df[np.isfinite(statistic)]):
        own, (body, tail) = np.isfinite(statistic) & (df == k), _curves(int(k), trim)
        inside = np.clip(roots[own], body.domain[0], tail.domain[1])
        logs = np.where(
            inside < tail.domain[0],
            body(np.minimum(inside, body.domain[1])),
            tail(np.maximum(inside, tail.domain[0])),
        )
        found[own] = np.exp(np.minimum(logs, 0.0)) * (roots[own] <= tail.domain[1])
    return found


def sup_lm_quantile(level: float, df: Array, trim: float) -> Array:
    """The statistic that is exceeded with the chance 1 − `level`, by bisection."""
    low, high = np.zeros(len(df)), (np.sqrt(df) + _REACH) ** 2
    for _ in range(50):
        middle = (low + high) / 2
        below = sup_lm_tail(middle, df, trim) > 1 - level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
