"""The Box-Cox power and its likelihood-ratio interval.

One pass gives the SSE at the Chebyshev nodes of a window of powers. The SSE is a sum of
exponentials in the power, so the polynomial through the nodes is as good as the SSE itself,
and the maximum and both ends of the interval are usually found on it with no further pass.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from polars_het.common import distributions
from polars_het.common.progress import progress_bar
from polars_het.common.status import Status, worst
from polars_het.common.tables import Table, only
from polars_het.common.types import Array
from polars_het.estimators.power_profile import Profile
from polars_het.fitting.fit import Fit

_NODES = chebyshev.chebpts2(21)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_HALF_WIDTH = 2.0  # over the profile's reach
_STRIDE = 1.8  # half-widths, so that windows overlap
_DEPTH = 1e-4  # A valley lower than this share of its window's top needs a closer look.
_ZOOM = 30
_MAX_WINDOWS = 40


@dataclass
class Windows:
    """Each group's present window."""

    profile: Profile
    centre: Array
    half: Array
    sse: Array  # (groups, nodes)

    def visit(self, groups: Array) -> Array:
        """Evaluate these groups' windows. Gives those where that succeeded."""
        self.sse[groups] = self.profile.sse(self.powers, groups)[groups]
        return groups & np.isfinite(self.sse).all(axis=1)

    @property
    def powers(self) -> Array:
        return self.centre[:, None] + self.half[:, None] * _NODES

    def series(self, groups: Array) -> Array:
        return np.asarray(_TO_SERIES @ self.sse[groups].T)

    def copy(self) -> "Windows":
        return Windows(self.profile, self.centre.copy(), self.half.copy(), self.sse.copy())


def _root(series: Array, below: Array, above: Array) -> Array:
    """Bisect polynomials, one a column, between points where they are below and above zero."""
    for _ in range(52):
        middle = (below + above) / 2
        negative = chebyshev.chebval(middle, series, tensor=False) < 0
        below, above = np.where(negative, middle, below), np.where(negative, above, middle)
    return np.asarray((below + above) / 2)


def _valley(
    windows: Windows, active: Array, report: Callable[[Array], None]
) -> tuple[Array, Array]:
    """Move each window onto the lowest SSE. Gives the power there and the SSE, or NaN."""
    power, lowest = np.full((2, len(active)), np.nan)
    pending = active
    for _ in range(_MAX_WINDOWS):
        pending = windows.visit(pending)
        best = windows.sse.argmin(axis=1)
        side = (best == len(_NODES) - 1).astype(float) - (best == 0)
        inside = pending & (side == 0)
        series = windows.series(inside)
        at = _root(chebyshev.chebder(series), _NODES[best[inside] - 1], _NODES[best[inside] + 1])
        power[inside] = windows.centre[inside] + windows.half[inside] * at
        lowest[inside] = chebyshev.chebval(at, series, tensor=False)
        exact = pending & (windows.sse.min(axis=1) == 0)
        power[exact], lowest[exact] = windows.powers[exact, best[exact]], 0.0
        deep = inside & ~exact & (lowest < _DEPTH * windows.sse.max(axis=1))
        outside = pending & ~inside & ~exact
        windows.centre += np.where(outside, side * _STRIDE * windows.half, 0.0)
        windows.centre[deep] = power[deep]
        windows.half[deep] /= _ZOOM
        pending = deep | outside
        report(pending)
        if not pending.any():
            break
    return power, lowest


def _crossing(windows: Windows, power: Array, target: Array, side: int) -> Array:
    """The nearest power on one side of the valley where the SSE reaches the target, or NaN."""
    found, pending = np.full(len(power), np.nan), target > 0
    widest = _HALF_WIDTH / windows.profile.reach
    nodes = _NODES[::side]
    for _ in range(_MAX_WINDOWS):
        valley = (power - windows.centre) / windows.half
        beyond = (side * (nodes - valley[:, None]) > 0) & (
            windows.sse[:, ::side] >= target[:, None]
        )
        hit = pending & beyond.any(axis=1)
        series = windows.series(hit)
        series[0] -= target[hit]
        at = _root(series, np.clip(valley[hit], -1, 1), nodes[beyond[hit].argmax(axis=1)])
        found[hit] = windows.centre[hit] + windows.half[hit] * at
        pending &= ~hit
        if not pending.any():
            break
        edge = windows.centre + side * windows.half
        windows.half = np.minimum(windows.half * _ZOOM**0.5, widest)
        windows.centre = edge + side * windows.half
        pending = windows.visit(pending)
    return found


def boxcox(fit: Fit, level: float, progress: bool = False) -> Table:
    with progress_bar(progress, "boxcox", fit.n_groups) as report:
        profile, n = Profile.of(fit.repeating(4)), fit.solution.n  # Its kernels are long.
        ladder, untransformed = profile.ladder()
        blank = np.full((fit.n_groups, len(_NODES)), np.nan)
        windows = Windows(profile, ladder.copy(), _HALF_WIDTH / profile.reach, blank)
        power, lowest = _valley(windows, profile.active, report)
        target = lowest * np.exp(distributions.chi2_quantile(level) / n)
        low, high = (_crossing(windows.copy(), power, target, side) for side in (-1, 1))

    ratio = only(lowest > 0, np.maximum(n * np.log(untransformed / lowest), 0.0))
    status = worst(
        profile.status,
        Status.NOT_CONVERGED.where(profile.active & np.isnan(low + high)),
        Status.PERFECT_FIT.where(lowest == 0),
    )
    return Table(
        {
            "power": power,
            "conf_low": low,
            "conf_high": high,
            "ladder_power": ladder,
            "log_likelihood": profile.log_likelihood(lowest[:, None])[:, 0],
            "p_value": distributions.chi2_tail(ratio, np.ones(len(n))),
            "n_obs": fit.n_obs,
            "status": status,
        }
    )
