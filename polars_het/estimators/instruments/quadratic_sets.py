"""Where a matrix M(t) = constant + t·linear + t²·square is positive definite, for all groups."""

import numpy as np

from polars_het.common.tables import only
from polars_het.common.types import Array

_FAR = 1e6  # A singular `square` has roots at infinity, which rounding brings in to about 1e8.
_TRIALS = np.array([-2.3, -0.7, 0.1, 1.3])


def definite_interval(constant: Array, linear: Array, square: Array, used: Array) -> Array:
    """(groups, 2) the ends of that set on the `used` axes, or NaN unless it is one bounded piece.

    It can only end where M is singular. The unit of t should make the three matrices alike in size.
    """
    n, both = used.shape[1], used[:, :, None] & used[:, None, :]
    ends = np.full((len(used), 2), np.nan)
    groups = np.isfinite(constant + linear + square).all(axis=(1, 2)) & used.any(axis=1)
    if not groups.any():
        return ends
    parts = [
        np.where(both, each, np.eye(n) * pad)[groups]
        for each, pad in [(constant, 1), (linear, 0), (square, 1)]
    ]
    roots = _real_roots(*parts)
    # One trial between each two roots, and beyond the outermost as many as fill the line.
    beyond = 1 + 2 * np.fmax.reduce(np.abs(roots), axis=1, initial=0.0, keepdims=True)
    middles = np.hstack([-beyond, (roots[:, 1:] + roots[:, :-1]) / 2, beyond])
    definite = np.linalg.eigvalsh(_at(np.where(np.isnan(middles), beyond, middles), *parts))
    accepted = definite[:, :, 0] > 0
    starts, stops = accepted[:, 1:] & ~accepted[:, :-1], accepted[:, :-1] & ~accepted[:, 1:]
    single = (starts.sum(axis=1) == 1) & ~accepted[:, 0] & ~accepted[:, -1]
    found = [np.fmin.reduce(only(each, roots), axis=1) for each in (starts, stops)]
    ends[groups] = only(single, np.column_stack(found))
    return ends


def _at(t: Array, constant: Array, linear: Array, square: Array) -> Array:
    """(groups, p, n, n) M at (groups, p) values."""
    t = t[:, :, None, None]
    return np.asarray(constant[:, None] + t * (linear[:, None] + t * square[:, None]))


def _real_roots(constant: Array, linear: Array, square: Array) -> Array:
    """(groups, 2n) the real roots of det M, sorted, and then NaN.

    With t = t₀ + 1/s, s²·M is a quadratic in s that leads with M(t₀), so `square` may be singular.
    """
    (count, n, _), every = square.shape, np.arange(len(square))
    trials = _at(np.tile(_TRIALS, (count, 1)), constant, linear, square)
    best = np.abs(np.linalg.eigvalsh(trials)).min(axis=2).argmax(axis=1)
    origin, leading = _TRIALS[best], trials[every, best]
    lower = np.concatenate([square, linear + 2 * origin[:, None, None] * square], axis=2)
    companion = np.zeros((count, 2 * n, 2 * n))
    companion[:, :n, n:], companion[:, n:] = np.eye(n), -np.linalg.pinv(leading) @ lower
    s = np.linalg.eigvals(companion)
    return np.sort(origin[:, None] + 1 / only((s.imag == 0) & (np.abs(s) * _FAR > 1), s.real))
