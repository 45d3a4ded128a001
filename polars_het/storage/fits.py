"""A fit as a table with a row for each group."""

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.refusals import Trait
from polars_het.common.status import Status
from polars_het.common.tables import Labels, Schema, Table, floats, only
from polars_het.common.types import Array
from polars_het.covariance.hat_blocks import Blocks
from polars_het.covariance.sandwich import Covariance, Sandwich
from polars_het.estimators.base import Estimator
from polars_het.fitting.calibration import SUFFIX as CALIBRATED_SUFFIX
from polars_het.fitting.estimates import Inference
from polars_het.fitting.weighing import Weighing
from polars_het.inference.glance import glance
from polars_het.model.design import Design
from polars_het.pooling.shrunken import SUFFIX
from polars_het.storage import calibration, effects
from polars_het.storage.calibration import CALIBRATION
from polars_het.storage.columns import FIRST_FORMAT, HEAD, MATRIX, NUMBERS, lists, ragged
from polars_het.storage.model_writer import MODEL, SEEN, ModelWriter

_SHRUNKEN_FORMAT, _CALIBRATED_FORMAT, _DECAY_FORMAT = 2, 3, 3
_SUMMARY = [
    "n_dropped",
    "df_resid",
    "r_squared",
    "sse",
    "log_likelihood",
    "aic",
    "bic",
    "iterations",
    "r_squared_within",
    "n_singletons",
    "sweeps",
]
_WEIGHING = {"centre": NUMBERS, "slopes": NUMBERS, "source": NUMBERS, "least": pl.Float64()}
STORED: Schema = {
    **HEAD,
    "model": MODEL,
    "fit_status": pl.String(),
    "seen": SEEN,
    "listed": pl.List(pl.Boolean),
    **dict.fromkeys(["estimates", "std_errors", "centre", "slopes", "squares", "slack"], NUMBERS),
    **dict.fromkeys(["combinations", "meat", "blind", "inverse_information"], MATRIX),
    "rounding": NUMBERS,
    **dict.fromkeys(["df", "max_rank", "error_variance", "known_scale"], pl.Float64()),
    "weighing": pl.Struct(_WEIGHING),
    "summary": pl.Struct(dict.fromkeys(_SUMMARY, pl.Float64)),
    "effects": pl.List(effects.EFFECT),
    "clusters": MATRIX,
}
CALIBRATED: Schema = {**STORED, "weighing": pl.Struct({**_WEIGHING, "calibration": CALIBRATION})}


def store(
    sandwich: Sandwich, design: Design, estimator: Estimator, cov: Covariance, inference: Inference
) -> Table:
    fit, meat, valid = sandwich.fit, sandwich.meat, sandwich.valid
    solution, estimated, weighing = fit.solution, fit.estimated, fit.variance_function
    writer = ModelWriter(fit, design, weighing.levels if weighing else ())
    for variable in estimator.variance_variables():
        writer.add(variable, "variance")
    for variable in cov.variance_variables():
        writer.add(variable, "omega")
    kind = (
        "matrix" if Trait.MATRIX in (*estimator.traits, *cov.traits) else weighing and weighing.kind
    )
    z = None if weighing is None or weighing.z is None else writer.factors(weighing.z)

    def nulls(name: str) -> pl.Series:
        return pl.Series([None], dtype=STORED[name]).new_from_index(0, fit.n_groups)

    def matrices(name: str, values: Array | None, known: Array) -> pl.Series:
        return nulls(name) if values is None else lists(values, known)

    def with_nulls(values: Array) -> pl.Series:
        return lists(values).list.eval(pl.element().fill_nan(None))

    estimates, summary = sandwich.estimates(), dict(glance(sandwich, inference).columns)
    if design.absorbed:  # So that a group with no estimates keeps the df of its effects.
        summary["df_resid"] = np.where(estimated, fit.df, solution.n - solution.absorbed)
    nothing = np.full(fit.n_groups, np.nan)
    for name in ("r_squared_within", "n_singletons", "sweeps"):
        summary.setdefault(name, nothing)
    given = valid | meat.normal  # A scale that was stated holds for every group.
    blind = valid if meat.blind is None else valid & meat.blind.any(axis=(1, 2))
    shrunken, centres, centred = Trait.SHRUNKEN in estimator.traits, solution.centres, estimated
    version = max(estimator.kind.first_format, _SHRUNKEN_FORMAT if shrunken else FIRST_FORMAT)
    version = version if design.decay is None else _DECAY_FORMAT
    label = estimator.kind.label + SUFFIX * shrunken
    weights = nulls("weighing") if weighing is None else _weighing(weighing, fit.sound)
    if fit.calibration is not None:
        version, label = max(version, _CALIBRATED_FORMAT), label + CALIBRATED_SUFFIX
        scores = calibration.written(fit.calibration)
        weights = weights.struct.unnest().with_columns(calibration=scores).to_struct()
    if fit.means is not None and fit.x.constant:
        centres = np.where(estimated[:, None], centres, fit.means)
        centred = estimated | np.isfinite(fit.means).all(axis=1)
    columns = {
        "n_obs": fit.n_obs,
        "status": sandwich.status,
        "format_version": np.full(fit.n_groups, version),
        "model": writer.model(
            fit.x,
            estimator=label,
            cov=sandwich.label,
            dist=inference.dist,
            level=inference.level,
            variance=kind,
            variance_factors=z,
        ),
        "fit_status": Labels([status.label for status in Status], fit.status),
        "seen": writer.seen(),
        "listed": lists(estimates.shown),
        "estimates": with_nulls(estimates.values),
        "std_errors": with_nulls(np.sqrt(estimates.variances)),
        "centre": lists(centres, centred),
        "slopes": lists(solution.slopes, estimated),
        "squares": lists(np.where(solution.kept, solution.pivots[:, :-1], 0.0), estimated),
        "slack": matrices("slack", fit.x.slack, np.asarray(fit.collinear.any(axis=1))),
        "combinations": lists(linalg.transpose(solution.basis[:, :-1, :-1]), estimated),
        "meat": lists(meat.matrix, valid),
        "blind": matrices("blind", meat.blind, blind),
        "inverse_information": matrices("meat", fit.information, fit.sound),
        "rounding": lists(sandwich.noise, valid),
        "df": pl.Series(sandwich.df, nan_to_null=True),
        "max_rank": nulls("df") if meat.max_rank is None else only(valid, meat.max_rank),
        "error_variance": only(fit.sound, fit.error_variance),
        "known_scale": nulls("df") if meat.known is None else only(given, meat.known.scale),
        "weighing": weights,
        "summary": pl.DataFrame([floats(n, np.asarray(summary[n])) for n in _SUMMARY]).to_struct(),
        "effects": effects.written(fit, writer) if design.absorbed else nulls("effects"),
        "clusters": nulls("meat") if meat.blocks is None else _clusters(meat.blocks, fit.n_groups),
    }
    return Table(columns)  # type: ignore[arg-type]


def _weighing(weighing: Weighing, sound: Array) -> pl.Series:
    fields = {name: lists(getattr(weighing, name), sound) for name in _WEIGHING}
    return pl.DataFrame(fields).to_struct()


def _clusters(blocks: Blocks, n_groups: int) -> pl.Series:
    cells = blocks.corners(blocks.width).reshape(len(blocks.groups), blocks.width**2)
    return ragged(lists(cells), blocks.groups, n_groups)
