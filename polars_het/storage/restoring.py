"""From a stored table to a fit that has no rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.covariance import bind_covariance
from polars_het.covariance.hat_blocks import Blocks
from polars_het.covariance.hc import KINDS
from polars_het.covariance.sandwich import Covariance, KnownNoise, Meat, Sandwich
from polars_het.engine.seam.base import RowlessEngine
from polars_het.engine.seam.groups import GROUP, Groups, count_groups, factorise
from polars_het.estimators.base import Estimator
from polars_het.estimators.reweighting import with_coefficients
from polars_het.estimators.variance_functions import FUNCTIONS, inverse_variance
from polars_het.fitting.effects import Effects
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import ErrorModel, Fit, Weighing
from polars_het.fitting.levels import Levels
from polars_het.fitting.omega import NO_NEW_VARIANCE
from polars_het.fitting.regressors import expand
from polars_het.fitting.solution import Problem, Solution
from polars_het.fitting.transforms.learning import Learned
from polars_het.model.design import Design, Term, variables_of
from polars_het.model.variables import Variable
from polars_het.storage.columns import array, damaged, keys_of, opened, statuses
from polars_het.storage.fits import STORED
from polars_het.storage.model_reader import (
    ModelReader,
    is_one_model,
    key_inputs,
    level_values,
    reading,
)

NO_ROWS = (
    "this needs the rows, which a restored fit does not have. It has `predict`, `glance`, `vcov`, "
    "`wald`, `delta`, `summary` and `plot.coefficients`, with its stored covariance or the "
    "classical one."
)


@dataclass(frozen=True, eq=False)
class _StoredEstimator(Estimator):
    name: str
    needs: Sequence[Variable] | None  # for a new row's variance; None if nothing gives it

    @property
    def label(self) -> str:
        return self.name

    def variance_variables(self) -> list[Variable]:
        if self.needs is None:
            raise ValueError(NO_NEW_VARIANCE)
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
        table = opened(table, STORED, "a fit from `store`")
        if not is_one_model(table["model"]):
            raise ValueError("the table has rows of different models; filter it to those of one")
        with reading():
            names = key_inputs(model := table["model"][0])
            columns = keys_of(table, names, STORED)
            dtypes = {name: key.dtype for name, key in zip(names, columns, strict=True)}
            reader = ModelReader(model, dtypes, expressions)
        keys = pl.DataFrame(dict(zip(reader.inputs.by, columns, strict=True)))
        keys, places = factorise(keys) if names else (keys, np.zeros(table.height, dtype=np.intp))
        if count_groups(keys) < table.height:
            twice = keys.row(int(np.bincount(places).argmax())) if names else "with no key"
            raise ValueError(f"the table has a duplicated group, {twice}; keep one of its rows")
        return Stored(table[np.argsort(places)], keys, reader)

    @cached_property
    def design(self) -> Design:
        reader = self.reader
        return reader.design(reader.terms(reader.model["design"], "regressor"))

    @cached_property
    def z(self) -> tuple[Term, ...]:
        factors = self.reader.model["variance_factors"]
        return self.reader.terms(factors, "variance") if factors else ()

    @cached_property
    def estimator(self) -> Estimator:
        model = self.reader.model
        needs = None if model["variance"] == "matrix" else variables_of(self.z)
        return _StoredEstimator(model["estimator"], needs)

    @cached_property
    def cov(self) -> Covariance:
        label = self.reader.model["cov"]
        if label == "classical" or label in KINDS:
            return bind_covariance(label, self.reader.inputs)
        return _StoredCovariance(label, self.reader.with_role("omega"))

    @property
    def inference(self) -> Inference:
        return Inference(self.reader.model["level"], self.reader.model["dist"])

    def fit(self, chosen: Array | None = None) -> Fit:
        """Of all groups, or of some."""
        table, keys = (f if chosen is None else f.filter(chosen) for f in (self.table, self.keys))
        with reading(), np.errstate(all="ignore"):
            levels = self.reader.levels(table["seen"])
            fit = self._plain(table, keys, levels)
            if (kind := self.reader.model["variance"]) not in (None, "matrix"):
                fit = _reweighted(fit, kind, table["weighing"].struct.unnest(), self.z, levels)
            fit.sandwiches[self.cov] = _meat(table, len(fit.x), self.reader.with_role("omega"))
            _verify(self.cov.sandwich(fit), table)
        return fit

    def _effects(self, table: pl.DataFrame, keys: pl.DataFrame) -> Effects:
        rows, groups = unragged(table["effects"])
        every = rows.struct.unnest().with_columns(pl.Series(GROUP, groups))
        if not every["estimate"].is_finite().all(ignore_nulls=False):
            raise damaged("'effects' has an estimate that is missing")
        tables = []
        for place, factor in self.reader.variables.items():
            if factor in self.design.absorbed:
                own = every.filter(input=place)
                tables.append(
                    own.with_columns(level_values(own["level"], factor.dtype).alias(factor.slot))
                )
        return Effects(keys, self.design.absorbed, tables)

    def _plain(self, table: pl.DataFrame, keys: pl.DataFrame, levels: Sequence[Levels]) -> Fit:
        inputs, design, terms = self.reader.inputs, self.design, self.reader.model["terms"]
        summary = {each.name: each.to_numpy() for each in table["summary"].struct.unnest()}
        n_obs = table["n_obs"].to_numpy()
        groups = Groups(keys, n_obs + np.nan_to_num(summary["n_dropped"]).astype(np.int64), n_obs)
        engine, x = expand(RowlessEngine(groups, NO_ROWS), inputs, design.terms, levels)
        if x.names != terms:
            raise damaged(f"its terms are {terms}, but its inputs give {x.names}")
        numbers = self.reader.learned(table["model"], array(table["slopes"], len(x)))
        x = replace(x, learned=Learned(keys, numbers))
        k, weights, information = len(x), design.weights, table["inverse_information"]
        solution = _solution(table, x.explaining(design.response), k, summary)
        absorbed = np.nan_to_num(solution.df_resid - summary["df_resid"])
        solution, centred = (
            replace(solution, absorbed=absorbed),
            design.intercept or bool(design.absorbed),
        )
        fit = Fit(
            inputs,
            engine,
            x,
            design.response,
            None if weights is None else lambda rows: rows.column(weights.slot),
            solution,
            statuses(table["fit_status"]),
            solution.finite,
            ErrorModel(
                inverse_information=array(information, k, k) if information.count() else None
            ),
            slack=np.nan_to_num(array(table["slack"], k)),
            summary={**summary, "adj_r_squared": _adjusted(summary, n_obs - centred)},
            effects=self._effects(table, keys) if design.absorbed else None,
        )
        inflation = table["error_variance"].to_numpy() / fit.error_variance
        return replace(fit, errors=replace(fit.errors, inflation=inflation))


def unragged(column: pl.Series) -> tuple[pl.Series, Array]:
    """The entries of all lists, and the row of each."""
    lengths = column.list.len().fill_null(0).to_numpy()
    entries = pl.Series(column.name, column.rechunk().to_arrow().flatten())
    return entries, np.repeat(np.arange(len(column)), lengths)


def _adjusted(summary: Mapping[str, Array], df_total: Array) -> Array:
    result: Array = 1 - (1 - summary["r_squared"]) * df_total / summary["df_resid"]
    return result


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


def _meat(table: pl.DataFrame, k: int, omega: Variable | None) -> Meat:
    df, blind, max_rank = table["df"].to_numpy(), table["blind"], table["max_rank"]
    cells, groups = unragged(table["clusters"])
    width = math.isqrt(len(cells[0])) if len(cells) else k
    grams = array(cells, width * width).reshape(-1, width, width)
    return Meat(
        np.nan_to_num(array(table["meat"], k, k)),
        df,
        failure=statuses(table["status"]) * table["meat"].is_null().to_numpy(),
        blind=np.nan_to_num(array(blind, k, k)) if blind.count() else None,
        max_rank=max_rank.to_numpy() if max_rank.count() else None,
        known=None if omega is None else KnownNoise(table["known_scale"].to_numpy(), omega),
        rounding=array(table["rounding"], k),
        blocks=Blocks(groups, grams, table.height) if table["clusters"].count() else None,
        normal=bool(np.isinf(df).any()),
    )


def _reweighted(
    fit: Fit, kind: str, stored: pl.DataFrame, terms: Sequence[Term], levels: Sequence[Levels]
) -> Fit:
    """The fit with its variance function."""
    if kind not in (*FUNCTIONS, "mean"):
        raise damaged(f"it has the unknown variance function {kind!r}")
    slopes = array(stored["source"], len(fit.x))
    source = with_coefficients(fit, _with_slopes(fit.solution.basis, slopes))
    engine, z = fit.engine, None
    centre = gamma = np.zeros((fit.n_groups, 1))
    if terms:
        engine, z = source.variance_regressors(terms, levels)
        centre, gamma = (
            np.nan_to_num(array(stored["centre"], len(z) + 1)),
            array(stored["slopes"], len(z)),
        )
    weighing = Weighing(kind, z, centre, gamma, slopes, stored["least"].to_numpy())
    factor, given = inverse_variance(weighing, source), fit.weight
    errors = replace(
        fit.errors,
        modelled=True,
        weighing=weighing,
        steps=engine.steps[len(fit.engine.steps) :],
        levels=() if z is None else z.levels,
    )
    weight = factor if given is None else lambda rows: given(rows) * factor(rows)
    return replace(fit, weight=weight, errors=errors)


def _verify(sandwich: Sandwich, table: pl.DataFrame) -> None:
    """The estimates and their errors are stored twice over, so an edit of either side shows."""
    fit, found = sandwich.fit, sandwich.estimates()
    k, solution = len(fit.x), fit.solution
    slack = np.zeros_like(found.values)
    slack[:, 0] = 1e-13 * linalg.inner(np.abs(solution.basis[:, :, -1]), np.abs(solution.centres))
    for name, values in [("estimates", found.values), ("std_errors", np.sqrt(found.variances))]:
        stored = array(table[name], k, finite=False)
        close = np.abs(stored - values) <= 1e-9 * np.abs(values) + slack * (name == "estimates")
        if not (close | (stored == values) | (np.isnan(stored) & np.isnan(values))).all():
            raise damaged(
                f"{name!r} does not follow from its other numbers; was it edited or rounded?"
            )
