"""From a stored table to a fit that has no rows."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.capabilities import Capability
from polars_het.common.refusals import NO_ROWS, Trait
from polars_het.common.status import Status
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance import bind_covariance
from polars_het.covariance.hat_blocks import Blocks
from polars_het.covariance.hc import KINDS
from polars_het.covariance.posterior import PosteriorErrors
from polars_het.covariance.sandwich import Covariance, KnownNoise, Meat, Sandwich
from polars_het.engine.seam.base import RowlessEngine
from polars_het.engine.seam.groups import Groups, count_groups, factorise
from polars_het.engine.seam.rows import slot_reader
from polars_het.estimators import registry
from polars_het.estimators.base import Estimator
from polars_het.estimators.variance_functions import FUNCTIONS, inverse_variance
from polars_het.fitting.calibration import SUFFIX as CALIBRATED_SUFFIX
from polars_het.fitting.effects import Effects
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fading import Fading
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import FitKind
from polars_het.fitting.levels import Levels
from polars_het.fitting.refits import with_coefficients
from polars_het.fitting.regressors import expand
from polars_het.fitting.solution import Problem, Solution
from polars_het.fitting.transforms.learning import Learned
from polars_het.fitting.weighing import Weighing
from polars_het.model.design import Design, Term, variables_of
from polars_het.model.variables import Variable
from polars_het.pooling.shrunken import SUFFIX, UNKNOWN
from polars_het.storage import calibration, effects
from polars_het.storage.columns import array, damaged, statuses, unragged
from polars_het.storage.fits import CALIBRATED, STORED
from polars_het.storage.model_reader import (
    ModelReader,
    is_one_model,
    key_inputs,
    reading,
    require_known,
)
from polars_het.storage.transit import keys_of, opened

_REPEATED = ("estimates", "std_errors")


@dataclass(frozen=True, eq=False, kw_only=True)
class _RestoredFit(Fit):
    """Whatever its estimator was, what that would answer is stored."""

    numbers: dict[str, Array]
    inverse_information: Array | None
    variance: Array
    weighing: Weighing | None = None
    offset: Variable | None = None
    undetermined: Array | None = None

    @property
    def information(self) -> Array | None:
        return self.inverse_information

    @property
    def error_variance(self) -> Array:
        return self.variance

    @property
    def variance_function(self) -> Weighing | None:
        return self.weighing

    def summary(self) -> dict[str, Array]:
        return self.numbers

    def holding(self, held: Array) -> Fit:
        """Without the rows, only least squares can fit the other terms again."""
        if self.kind.loss == "squares":
            return self
        free = np.asarray(np.isnan(held).all(axis=1))
        numbers = self.numbers | {n: only(free, self.numbers[n]) for n in ("sse", "r_squared")}
        return replace(self, estimated=self.estimated & free, numbers=numbers)

    def squares_added(self, cost: Array) -> Array:
        return cost + (0.0 if self.kind.minimises_loss else np.nan)


@dataclass(frozen=True, eq=False)
class _StoredEstimator(Estimator):
    stored: FitKind
    name: str
    needs: Sequence[Variable]  # for a new row's variance
    variance: str | None  # the kind of function that gives it, or "matrix" if none does

    @property
    def kind(self) -> FitKind:
        return self.stored

    @property
    def label(self) -> str:
        return self.name

    @property
    def traits(self) -> Collection[str]:
        matrix, shrunken = self.variance == "matrix", self.name.endswith(SUFFIX)
        return [Trait.MATRIX] * matrix + [Trait.SHRUNKEN] * shrunken

    @property
    def when_calibrated(self) -> Collection[str]:
        return [Trait.OF_FGLS] * (self.variance is not None)

    def variance_variables(self) -> list[Variable]:
        return list(self.needs)


@dataclass(frozen=True, eq=False)
class _StoredCovariance(Covariance):
    name: str
    omega: Variable | None

    @property
    def label(self) -> str:
        return self.name

    def meat(self, fit: Fit) -> Meat:
        raise ValueError(NO_ROWS)

    def variance_variables(self) -> list[Variable]:
        return [] if self.omega is None else [self.omega]


@dataclass(frozen=True, eq=False)
class Stored:
    """A table that has been checked, and sorted by its keys."""

    table: pl.DataFrame
    keys: pl.DataFrame
    reader: ModelReader

    @staticmethod
    def read(table: object, expressions: Sequence[pl.Expr]) -> "Stored":
        what = "a fit from `store`"
        table = opened(table, {n: dtype for n, dtype in STORED.items() if n != "weighing"}, what)
        if not is_one_model(table["model"]):
            raise ValueError("the table has rows of different models; filter it to those of one")
        table = opened(table, CALIBRATED if _is_calibrated(table["model"][0]) else STORED, what)
        with reading():
            names = key_inputs(model := table["model"][0])
            require_known(model, "cov")
            columns = keys_of(table, model, STORED)
            dtypes = {name: key.dtype for name, key in zip(names, columns, strict=True)}
            reader = ModelReader(model, dtypes, expressions)
        keys = pl.DataFrame(dict(zip(reader.inputs.by, columns, strict=True)))
        keys, places = factorise(keys) if names else (keys, np.zeros(table.height, dtype=np.intp))
        if count_groups(keys) < table.height:
            twice = keys.row(int(np.bincount(places).argmax())) if names else "with no key"
            raise ValueError(f"the table has a duplicated group, {twice}; keep one of its rows")
        if (stack := reader.inputs.stack) is not None:
            reader.inputs.stack = stack.among(keys)
        return Stored(_with_df(table, model["cov"])[np.argsort(places)], keys, reader)

    @cached_property
    def design(self) -> Design:
        reader = self.reader
        return reader.design(reader.terms(reader.model["design"], "regressor"))

    @property
    def calibrated(self) -> bool:
        return _is_calibrated(self.reader.model)

    @cached_property
    def z(self) -> tuple[Term, ...]:
        factors = self.reader.model["variance_factors"]
        return self.reader.terms(factors, "variance") if factors else ()

    @cached_property
    def estimator(self) -> Estimator:
        name, variance = (self.reader.model[field] for field in ("estimator", "variance"))
        name = name and name.removesuffix(CALIBRATED_SUFFIX)
        kind = registry.kind_of((name or "").removesuffix("" if self.calibrated else SUFFIX))
        if kind is None or (self.calibrated and Capability.CALIBRATION not in kind.can):
            raise damaged(f"its model has the unknown estimator {name!r}")
        return _StoredEstimator(kind, name, variables_of(self.z), variance)

    @cached_property
    def cov(self) -> Covariance:
        label = self.reader.model["cov"]
        if Trait.SHRUNKEN in self.estimator.traits:
            return PosteriorErrors(label)
        if label == "classical" or label in KINDS:
            return bind_covariance(label, self.reader.inputs)
        return _StoredCovariance(label, self.reader.with_role("omega"))

    @property
    def inference(self) -> Inference:
        try:
            return Inference(self.reader.model["level"], self.reader.model["dist"])
        except (TypeError, ValueError) as error:
            raise damaged(str(error)) from None

    def fit(self, chosen: Array | None = None) -> Fit:
        """The fit of all groups, or of some."""
        table, keys = (f if chosen is None else f.filter(chosen) for f in (self.table, self.keys))
        with reading(), np.errstate(all="ignore"):
            levels = self.reader.levels(table["seen"])
            fit = self._plain(table, keys, levels)
            if (kind := self.reader.model["variance"]) not in (None, "matrix"):
                fit = _reweighted(fit, kind, table["weighing"].struct.unnest(), self.z, levels)
            if self.calibrated:
                fit = fit.calibrated(calibration.read(table["weighing"].struct["calibration"]))
            k, cov = len(fit.x), self.cov
            if isinstance(cov, PosteriorErrors):
                fit.numbers.update(dict.fromkeys(UNKNOWN, np.full(fit.n_groups, np.nan)))
                values, errors = (array(table[name], k, finite=False) for name in _REPEATED)
                cov.state(fit, values, errors**2, statuses(table["status"]))
            else:
                cov.keep(fit, _meat(table, k, cov.label, self.reader.with_role("omega")))
            _verify(self.cov.sandwich(fit), table)
        return fit

    def _plain(
        self, table: pl.DataFrame, keys: pl.DataFrame, levels: Sequence[Levels]
    ) -> _RestoredFit:
        inputs, design, terms = self.reader.inputs, self.design, self.reader.model["terms"]
        summary = {each.name: each.to_numpy() for each in table["summary"].struct.unnest()}
        n_obs = table["n_obs"].to_numpy()
        groups = Groups(keys, n_obs + np.nan_to_num(summary["n_dropped"]).astype(np.int64), n_obs)
        engine, x = expand(RowlessEngine(groups, NO_ROWS), inputs, design.terms, levels)
        if x.names != terms:
            raise damaged(f"its terms are {terms}, but its inputs give {x.names}")
        numbers = self.reader.learned(table["model"], array(table["slopes"], len(x)))
        x = replace(x, learned=Learned(keys, numbers), slack=array(table["slack"], len(x)))
        k, weights, information = len(x), design.weights, table["inverse_information"]
        solution = _solution(table, x.explaining(design.response), k, summary)
        absorbed = np.nan_to_num(solution.df_resid - summary["df_resid"])
        factors = {i: v for i, v in self.reader.variables.items() if v in design.absorbed}
        own = effects.read(table["effects"], factors, k) if factors else None
        means = only(~solution.finite & (n_obs > 0), array(table["centre"], k + 1))
        if not (x.constant or factors or numbers):
            means = only(n_obs > 0, np.zeros_like(means))
        kind, undetermined, fading = self.estimator.kind, None, None
        exact = (summary["sse"] == 0) & (summary["df_resid"] > 0) & (kind.loss != "check")
        variance = np.where(exact, 0.0, table["error_variance"].to_numpy())
        if design.decay is not None:
            fading = Fading(summary["df_resid"], np.zeros((0, k, k)), lambda: variance)
            summary |= fading.summary()
            counted = own.degrees() if own else 0
            absorbed = np.where(solution.finite, counted, absorbed)
        if kind.loss != "squares":
            summary["sigma"] = np.sqrt(variance)
            separated = (table["fit_status"] == Status.SEPARATED.label).to_numpy()
            undetermined = separated[:, None] & np.isnan(array(table["estimates"], k, finite=False))
            undetermined &= x.shown(len(n_obs))
        return _RestoredFit(
            inputs,
            engine,
            x,
            design.response,
            None if weights is None else slot_reader(weights.slot),
            replace(solution, absorbed=absorbed),
            statuses(table["fit_status"]),
            solution.finite,
            own or Effects(),
            means=means if kind.loss == "squares" else None,
            kind=kind,
            fading=fading,
            offset=design.offset,
            undetermined=undetermined,
            numbers=summary | {"df_resid": only(solution.finite, summary["df_resid"])},
            inverse_information=array(information, k, k) if information.count() else None,
            variance=table["error_variance"].to_numpy(),
        )


def _is_calibrated(model: Mapping[str, object]) -> bool:
    return str(model["estimator"]).endswith(CALIBRATED_SUFFIX)


def _with_df(table: pl.DataFrame, cov: str) -> pl.DataFrame:
    """JSON writes null for the infinite df of known errors. No other covariance lacks its df."""
    lost = pl.col("meat").is_not_null() & pl.col("df").fill_nan(None).is_null()
    if cov != "known" and table.select(lost.any()).item():
        raise damaged("'df' is missing in a group that has a covariance")
    return table.with_columns(df=pl.when(lost).then(math.inf).otherwise("df"))


def _with_slopes(basis: Array, slopes: Array) -> Array:
    basis = basis.copy()
    basis[:, :-1, -1] = -np.nan_to_num(slopes)
    return basis


def _solution(
    table: pl.DataFrame, problem: Problem, k: int, summary: Mapping[str, Array]
) -> Solution:
    estimated, n = table["slopes"].is_not_null().to_numpy(), table["n_obs"].to_numpy().astype(float)
    basis = np.tile(np.eye(k + 1), (table.height, 1, 1))
    basis[estimated, :-1, :-1] = linalg.transpose(array(table["combinations"], k, k))[estimated]
    if not np.array_equal(np.tril(basis), np.broadcast_to(np.eye(k + 1), basis.shape)):
        raise damaged("'combinations' is not triangular with a unit diagonal")
    basis = _with_slopes(basis, array(table["slopes"], k))
    pivots = np.nan_to_num(np.column_stack([array(table["squares"], k), summary["sse"]]))
    centre, zeros = np.nan_to_num(array(table["centre"], k + 1)), np.zeros(len(n))
    return Solution(
        problem, centre if centre.any() else None, basis, linalg.invert_triangular(basis), pivots,
        pivots == 0, n, estimated, np.zeros_like(estimated), zeros, zeros,
    )  # fmt: skip


def _meat(table: pl.DataFrame, k: int, cov: str, omega: Variable | None) -> Meat:
    df, blind, max_rank = table["df"].to_numpy(), table["blind"], table["max_rank"]
    scale, (cells, groups) = table["known_scale"].to_numpy(), unragged(table["clusters"])
    ranks = max_rank.to_numpy()
    width = math.isqrt(len(cells[0])) if len(cells) else k
    grams = array(cells, width * width).reshape(-1, width, width)
    return Meat(
        np.nan_to_num(array(table["meat"], k, k)),
        df,
        failure=statuses(table["status"]) * table["meat"].is_null().to_numpy(),
        blind=np.nan_to_num(array(blind, k, k)) if blind.count() else None,
        max_rank=ranks if max_rank.count() else None,
        clusters=_clusters(cov, df, ranks),
        known=None if omega is None else KnownNoise(scale, omega),
        rounding=array(table["rounding"], k),
        blocks=Blocks.of_grams(groups, grams, table.height) if table["clusters"].count() else None,
        normal=bool((np.isinf(df) | (np.isnan(df) & np.isfinite(scale))).any()),
        caveat=Status.WEAK_INSTRUMENTS.where(statuses(table["status"]) == Status.WEAK_INSTRUMENTS),
    )


def _clusters(cov: str, df: Array, max_rank: Array) -> list[Array]:
    """Their number follows from the rank that they allow, if there is one clustering."""
    if cov in ("cluster", "CR0"):
        return [only(df == max_rank, df + 1)]
    return [max_rank] if cov in ("CR2", "CR3") else []


def _reweighted(
    fit: _RestoredFit,
    kind: str,
    stored: pl.DataFrame,
    terms: Sequence[Term],
    levels: Sequence[Levels],
) -> _RestoredFit:
    """The fit with its variance function."""
    if kind not in (*FUNCTIONS, "mean"):
        raise damaged(f"it has the unknown variance function {kind!r}")
    slopes = array(stored["source"], len(fit.x))
    source = with_coefficients(fit, _with_slopes(fit.solution.basis, slopes))
    engine, z = fit.engine, None
    centre = gamma = np.zeros((fit.n_groups, 1))
    if terms:
        engine, z = source.variance_regressors(terms, levels)
        centre = np.nan_to_num(array(stored["centre"], len(z) + 1))
        gamma = array(stored["slopes"], len(z))
    steps = engine.steps[len(fit.engine.steps) :]
    weighing = Weighing(kind, z, centre, gamma, slopes, stored["least"].to_numpy(), steps)
    factor, given = inverse_variance(weighing, source), fit.weight
    weight = factor if given is None else lambda rows: given(rows) * factor(rows)
    return replace(fit, weight=weight, weighing=weighing)


def _verify(sandwich: Sandwich, table: pl.DataFrame) -> None:
    """The estimates and their errors are stored twice over, so an edit of either side shows."""
    fit, found = sandwich.fit, sandwich.estimates()
    k, solution = len(fit.x), fit.solution
    slack = np.zeros_like(found.values)
    slack[:, 0] = 1e-13 * linalg.inner(np.abs(solution.basis[:, :, -1]), np.abs(solution.centres))
    for name, values in zip(_REPEATED, (found.values, np.sqrt(found.variances)), strict=True):
        stored = array(table[name], k, finite=False)
        close = np.abs(stored - values) <= 1e-9 * np.abs(values) + slack * (name == "estimates")
        if not (close | (stored == values) | (np.isnan(stored) & np.isnan(values))).all():
            raise damaged(
                f"{name!r} does not follow from its other numbers; was it edited or rounded?"
            )
