"""Tail probabilities and quantiles. Infinite degrees of freedom give the large-sample limit."""

import threading
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType

import numpy as np

from polars_het.common.parallel import by_chunks
from polars_het.common.types import Array

_SEARCH = threading.Lock()  # In SciPy 1.11, two searches for a quantile share their state.
_CHUNK = 2**12
_SERIES_DF = 100  # With more, the series of `_shared_tail` is too long to repay.


def _special() -> ModuleType:
    from scipy import special  # Slow to import, so it waits for the first p-value.

    return special


def _in_chunks(function: Callable[..., Array], *arguments: Array) -> Array:
    if max(each.size for each in arguments) <= _CHUNK:
        return function(*arguments)
    arrays = np.broadcast_arrays(*arguments)
    return by_chunks(lambda *parts: [function(*parts)], arrays, _CHUNK)[0]


def two_sided(statistic: Array, df: Array) -> Array:
    """P(|T| > |statistic|)."""
    if statistic.size <= _CHUNK or np.isinf(df).all():
        return _any_tail(statistic, df)
    distinct, counts = np.unique(df[(df >= 1) & (df <= _SERIES_DF)], return_counts=True)
    statistic, spread = np.broadcast_arrays(statistic, df)
    tail, rest = np.empty(statistic.shape), np.ones(statistic.shape, dtype=bool)
    for shared in distinct[counts * (spread.size // df.size) > _CHUNK]:
        own = spread == shared
        tail[own], rest = _shared_tail(statistic[own], shared), rest ^ own
    tail[rest] = _any_tail(statistic[rest], spread[rest])
    return tail


def _any_tail(statistic: Array, df: Array) -> Array:
    special, normal, lower = _special(), np.isinf(df), -np.abs(statistic)
    if normal.all():
        return 2 * _in_chunks(special.ndtr, lower + np.zeros(df.shape))
    tail = _in_chunks(special.stdtr, np.where(normal, np.nan, df), lower)
    return 2 * (np.where(normal, special.ndtr(lower), tail) if normal.any() else tail)


def _shared_tail(statistic: Array, df: float) -> Array:
    """The tails of many statistics on one df, several times as fast as by SciPy.

    With a = df/2, x = df/(df + t²) and z = (1 − √(1 − x))/2, the tail is 2·I_z(a, a), which is
    xᵃ·F(2a, 1; a + 1; z)/(a·B(a, ½)). All terms of that series are positive, and z is at most ½.
    """
    a, n = df / 2, np.arange(2 * _SERIES_DF)
    terms = np.cumprod(np.append(1.0, (2 * a + n) / (a + 1 + n)))
    terms = terms[terms * 0.5 ** np.arange(len(terms)) > 1e-17] / (a * _special().beta(a, 0.5))

    def tail(t: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            ratio, total = t * t / df, np.zeros_like(t)
            z = 0.5 - 0.5 / np.sqrt(1 + 1 / ratio)
            for term in terms[::-1]:
                total *= z
                total += term
            return [np.minimum(total * (1 + ratio) ** -a, 1.0)]

    return by_chunks(tail, [statistic], 8 * _CHUNK)[0]


def critical_value(level: float, df: Array) -> Array:
    """The t for which P(|T| < t) = level."""
    if df.size == 1:
        return np.full(df.shape, _one_critical_value(level, df.item()))
    distinct, places = np.unique(df, return_inverse=True)
    return _critical_values(level, distinct)[places.reshape(df.shape)]


@lru_cache(maxsize=1024)
def _one_critical_value(level: float, df: float) -> float:
    return float(_critical_values(level, np.array([df]))[0])


def _critical_values(level: float, distinct: Array) -> Array:
    special, tail = _special(), (1 - level) / 2
    normal = np.isinf(distinct)
    v = np.where(normal, np.nan, distinct)
    with _SEARCH:
        t = -special.stdtrit(v, tail)
    # One Newton step, since older SciPy gives only nine digits.
    density = (1 + t * t / v) ** (-(v + 1) / 2) / (np.sqrt(v) * special.beta(0.5, v / 2))
    t += (special.stdtr(v, -t) - tail) / density
    return np.asarray(np.where(normal, -special.ndtri(tail), t))


def chi2_tail(statistic: Array, df: Array) -> Array:
    return _in_chunks(_special().chdtrc, df.astype(np.float64), statistic)


def f_tail(statistic: Array, df: Array, df_denom: Array) -> Array:
    limit = np.isinf(df_denom)
    finite = np.where(limit, np.nan, df_denom)
    tail = _in_chunks(_special().fdtrc, df.astype(np.float64), finite, statistic)
    return np.where(limit, chi2_tail(statistic * df, df), tail) if limit.any() else tail


def chi2_quantile(level: float) -> float:
    """The quantile of χ² on one degree of freedom."""
    return float(_special().ndtri((1 - level) / 2) ** 2)


def f_quantile(level: float, df: Array, df_denom: Array) -> Array:
    special, limit = _special(), np.isinf(df_denom)
    finite = special.fdtri(df, np.where(limit, np.nan, df_denom), level)
    return np.asarray(np.where(limit, special.chdtri(df, 1 - level) / df, finite))
