"""The evidence on each group's error variance, and what to do about it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_het.common.multiplicity import adjusted
from polars_het.common.status import worst
from polars_het.common.tables import Labels, Table, only
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.covariance.hc import Classical, Heteroskedastic
from polars_het.diagnostics.breusch_pagan import regress_squares, score_test
from polars_het.diagnostics.white import has_room, white
from polars_het.estimators.power_profile import Profile
from polars_het.estimators.reweighting import Limits, two_step
from polars_het.estimators.variance_functions import FUNCTIONS
from polars_het.fitting.absorbing.reweighing import refits_of
from polars_het.fitting.fit import Fit


def evidence(fit: Fit, alpha: float, cross: bool) -> Table:
    """Everything but the adjustment across groups. The advice assumes that it is found."""
    if cross and not (cross := has_room(fit)):
        warn(
            "White's products are too many, so `diagnose` tests only the regressors' squares. "
            "Pass cross=False to ask for that."
        )
    squares = regress_squares(fit, None)
    koenker, whites = score_test("koenker", fit, squares, "lm"), white(fit, cross)
    kurtosis = 1 + (squares.explained(skip=1) + squares.sse) / squares.n

    status, max_leverage, max_ratio = _robustness(fit)
    suspect = koenker.p_value < alpha
    ladder, transform = np.full(fit.n_groups, np.nan), np.zeros_like(suspect)
    if not fit.models_errors:
        profile = Profile.of(fit)
        ladder, _ = profile.ladder()
        powered = _transformed(profile, ladder, suspect & (np.abs(ladder - 1) > 0))
        transform = _cured(powered, alpha, cross)
    weighted, equation = two_step(fit, FUNCTIONS["exp"], None, Limits(1, math.inf))
    explained = equation.explained(skip=1)
    wls = _cured(
        replace(weighted, estimated=weighted.estimated & suspect & ~transform), alpha, cross
    )

    advice = np.select([transform, wls, fit.sound], [0, 1, 2], 3)
    return Table(
        {
            "koenker_p_value": koenker.p_value,
            "koenker_p_adjusted": koenker.p_value,
            "white_p_value": whites.p_value,
            "kurtosis": only(fit.sound & squares.finite, kurtosis),
            "max_leverage": only(fit.sound, np.minimum(max_leverage, 1.0)),
            "max_se_ratio": max_ratio,
            "ladder_power": ladder,
            "variance_r_squared": only(weighted.sound, explained / (explained + equation.sse)),
            "advice": Labels(["transform", "wls", "robust_se", None], advice),
            "n_obs": fit.n_obs,
            "status": worst(koenker.status, whites.status, status),
        }
    )


def _robustness(fit: Fit) -> tuple[Array, Array, Array]:
    """HC3's status, the largest leverage, and the largest ratio of its errors to the classical."""
    if not fit.has_leverage:
        unknown = np.full(fit.n_groups, np.nan)
        return fit.status, unknown, unknown
    robust = Heteroskedastic("HC3").sandwich(fit)
    assert robust.meat.max_leverage is not None
    ratios = robust.estimates().variances / Classical().sandwich(fit).estimates().variances
    return robust.status, robust.meat.max_leverage, np.sqrt(np.fmax.reduce(ratios, axis=1))


def _transformed(profile: Profile, power: Array, active: Array) -> Fit:
    refits = refits_of(profile.fit)
    refit = refits.explaining(lambda rows: profile.transformed(rows, power[:, None])[0], active)
    return replace(refit, estimated=refit.estimated & active)


def _cured(fit: Fit, alpha: float, cross: bool) -> Array:
    """Whether Koenker's test can be run and neither it nor White's rejects, each at alpha/2."""
    koenker = score_test("koenker", fit, regress_squares(fit, None), "lm").p_value >= alpha / 2
    whites = white(replace(fit, estimated=koenker), cross).p_value
    return koenker & ~(whites < alpha / 2)


def adjust(table: pl.DataFrame, alpha: float, within: Sequence[str]) -> pl.DataFrame:
    """Adjust across the groups, and keep a remedy only where heteroskedasticity is still found."""
    table = table.with_columns(koenker_p_adjusted=adjusted("koenker_p_value", "bh", within))
    advice = pl.col("advice")
    kept = pl.when(advice.is_null() | (pl.col("koenker_p_adjusted") < alpha)).then(advice)
    return table.with_columns(kept.otherwise(pl.lit("robust_se")))
