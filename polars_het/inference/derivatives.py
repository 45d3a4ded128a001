"""Numerical derivatives of functions of the coefficients, for all groups at once."""

from collections.abc import Callable

import numpy as np

from polars_het.common.types import Array

_RATIO = 2.7  # between steps; not a power of 2, so that their rounding errors are unrelated
_MAX_STEPS = 80
_EPSILON = float(np.finfo(np.float64).eps)


def jacobian(function: Callable[[Array], Array], point: Array, scale: Array) -> Array:
    """(groups, m, k) for a function from (groups, k) to (groups, m). `scale` is like the point.

    No one step suits all functions, so the steps grow from tiny ones, which rounding spoils,
    until curvature spoils them instead. The best of their Richardson extrapolations is kept.
    """
    size = np.abs(point)
    least = np.fmin(np.where(size > 0, size, np.nan), np.where(scale > 0, scale, np.nan))
    first = np.maximum(1e-6 * np.nan_to_num(least, nan=1.0), 1e-13 * size)

    def difference(j: int, step: Array) -> tuple[Array, Array]:
        above, below = point.copy(), point.copy()
        above[:, j] += step
        below[:, j] -= step
        high, low, width = function(above), function(below), (above - below)[:, j, None]
        return (high - low) / width, (np.abs(high) + np.abs(low)) / width

    # Rounding follows the size of what a function adds up, which may be far above its value.
    columns = range(point.shape[1])
    addends = sum(
        np.nan_to_num(np.abs(difference(j, first[:, j])[0]) * size[:, j, None]) for j in columns
    )

    def derivative(j: int) -> Array:
        row: list[Array] = []
        best, least_error, settled = np.array(np.nan), np.array(np.inf), np.array(False)
        for step in (first[:, j] * _RATIO**i for i in range(_MAX_STEPS)):
            slope, values = difference(j, step)
            previous, row = row, [slope]
            for order, finer in enumerate(previous[:3], start=1):
                row.append(finer + (finer - row[-1]) / (_RATIO ** (2 * order) - 1))
            if len(previous) < 4:
                continue
            rounding = _EPSILON * _RATIO**3 * (values + addends / step[:, None])
            error = np.abs(row[3] - previous[3]) + rounding
            better = ~settled & (error < least_error)
            best, least_error = np.where(better, row[3], best), np.where(better, error, least_error)
            settled = (
                settled | ~(error < 100 * least_error) | (error <= 50 * _EPSILON * np.abs(best))
            )
            if settled.all():
                break
        return best

    return np.stack([derivative(j) for j in columns], axis=2)
