"""A verb's call as a description: the model to fit, and what to read off the fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.cautions import Tally
from polars_het.common.progress import progress_bar
from polars_het.common.refusals import Trait
from polars_het.common.status import Status
from polars_het.common.tables import COEFFICIENTS, Schema, Table, key_names
from polars_het.common.warning import warn
from polars_het.covariance.posterior import PosteriorErrors
from polars_het.covariance.sandwich import Covariance
from polars_het.covariance.small_samples import cautioned
from polars_het.diagnostics.diagnose import adjust
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import count_groups
from polars_het.estimators.base import Estimator
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import FitKind
from polars_het.fitting.least_squares import least_squares, with_decay
from polars_het.model.design import Design, variables_of
from polars_het.model.expression_trees import with_columns_as
from polars_het.model.inputs import Audit, Inputs
from polars_het.model.responses import RESPONSE
from polars_het.model.variables import exactly
from polars_het.sources.pushdown import EVERY_GROUP, KeyFilter
from polars_het.storage.columns import stored_key


@dataclass(frozen=True, eq=False)
class Model:
    """What a coefficient table remembers. It holds no data."""

    inputs: Inputs
    design: Design
    estimator: Estimator
    cov: Covariance
    progress: bool = False  # An estimator that iterates has its own.
    calibrated: bool = False

    @property
    def kind(self) -> FitKind:
        return self.estimator.kind

    @property
    def shows_progress(self) -> bool:
        return self.progress or self.estimator.progress

    def quietly(self) -> "Model":
        own: Any = self.estimator
        own = replace(own, progress=False) if own.progress else own
        return replace(self, estimator=own, progress=False)

    def start(self, engine: Engine, like: Fit | None = None) -> Fit:
        with np.errstate(all="ignore"):  # Bad groups make NaN on purpose, and get a status for it.
            return least_squares(engine, self.inputs, self.first_design, like)

    @property
    def first_design(self) -> Design:
        return self.estimator.first_design(self.design)

    def starts_as(self, other: "Model") -> bool:
        mine, its = self.first_design, other.first_design
        alike = (mine.terms, mine.bounds, mine.decay) == (its.terms, its.bounds, its.decay)
        return alike and self.inputs.by == other.inputs.by

    def serves(self, other: "Model") -> bool:
        """Whether its fit is also that of another model, which a chained verb made from it."""
        if other is self:
            return True
        mine, its = self.inputs.variables, other.inputs.variables
        alike = its[: len(mine)] == mine and all(v.ref.is_fitted for v in its[len(mine) :])
        return alike and self.estimator == other.estimator and self.starts_as(other)

    def fit(self, engine: Engine) -> Fit:
        return self.finish(self.start(engine))

    def finish(self, start: Fit) -> Fit:
        with np.errstate(all="ignore"):
            estimate = self.estimator.estimate
            fit = estimate(start) if self.design.decay is None else with_decay(start, estimate)
        return fit if fit.kind is self.kind else replace(fit, kind=self.kind)

    def of_some_rows(self) -> "Model":
        return replace(self, inputs=replace(self.inputs, whole=False))

    @property
    def has_levels(self) -> bool:
        return any(variable.role == "level" for variable in self.inputs.variables)

    @property
    def terms_by_trait(self) -> dict[str, str]:
        levels = [v for v in variables_of(self.design.terms) if v.role == "level"]
        having = {
            Trait.CATEGORICAL: levels,
            Trait.LEARNED: [v for v in self.inputs.variables if v.learns],
        }
        return {trait: found[0].ref.name for trait, found in having.items() if found}

    @property
    def traits(self) -> set[str]:
        design, window = self.design, self.inputs.window
        has = {
            Trait.ABSORB: bool(design.absorbed),
            Trait.UNABSORBED: not design.absorbed,
            Trait.THIRD_FACTOR: len(design.absorbed) > 2,
            Trait.NO_TERMS: not design.terms,
            Trait.NO_INTERCEPT: not design.intercept,
            Trait.OFFSET: design.offset is not None,
            Trait.CALIBRATED: self.calibrated,
            Trait.WINDOW: window is not None,
            Trait.FREQUENCY: design.counts is not None,
            Trait.DECAY: design.decay is not None,
            Trait.OWN_COV: Trait.SHRUNKEN in self.estimator.traits
            and not isinstance(self.cov, PosteriorErrors),
        }
        return {
            *filter(has.get, has),
            *self.terms_by_trait,
            *self.estimator.traits,
            *self.cov.traits,
        }

    @property
    def audit(self) -> Audit:
        return self.inputs.audit(self.design.response)


@dataclass(frozen=True, eq=False)
class Query:
    """A table with rows for each group."""

    columns: Schema
    compute: Callable[[Fit], Table]
    ordered: bool = False  # whether it needs a group's rows together and in order
    names_terms: bool = False  # whether it must see all groups, to know which terms there are
    alpha: float | None = None  # of `diagnose`, which adjusts across groups afterwards

    @staticmethod
    def coefficients(cov: Covariance, inference: Inference) -> "Query":
        def table(fit: Fit) -> Table:
            sandwich = cov.sandwich(fit)
            return cautioned(sandwich.estimates().table(inference), sandwich, inference)

        return Query(COEFFICIENTS, table, cov.ordered)

    @property
    def stored(self) -> bool:
        """Whether the table must read the same in every engine."""
        return "format_version" in self.columns

    def key_names(self, model: Model) -> list[str]:
        return key_names(
            [key.ref.name for key in model.inputs.keys], self.columns, fold=self.stored
        )

    def schema(self, model: Model) -> Schema:
        dtypes = [key.ref.dtype for key in model.inputs.keys]
        dtypes = list(map(stored_key, dtypes)) if self.stored else dtypes
        return {**dict(zip(self.key_names(model), dtypes, strict=True)), **self.columns}

    def wanted(self, model: Model, predicate: pl.Expr | None) -> KeyFilter:
        """The groups that must be fitted, for the table's rows that meet a predicate."""
        names_terms = self.stored or (self.names_terms and model.inputs.window is None)
        if predicate is None or self.alpha is not None or (names_terms and model.has_levels):
            return EVERY_GROUP
        keys = dict(zip(self.key_names(model), model.inputs.keys, strict=True))
        slots = {name: key.slot for name, key in keys.items()}
        if self.stored:
            casts = {name: exactly(name).cast(stored_key(key.dtype)) for name, key in keys.items()}
            predicate = with_columns_as(predicate, casts)
        return KeyFilter.of(predicate, slots, model.inputs)

    def merged(self, model: Model, frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
        """The frames of several fits, in the order of the keys."""
        if len(frames) == 1:
            return frames[0]
        table = pl.concat(frames)
        if not model.inputs.keys:
            return table
        keys = pl.DataFrame({str(i): table.to_series(i) for i in range(len(model.inputs.keys))})
        ranks = pl.arg_sort_by(keys.columns, nulls_last=True, maintain_order=True)
        return table[keys.select(ranks).to_series()]

    def finished(self, model: Model, table: pl.DataFrame) -> pl.DataFrame:
        """The table of all groups, after the steps that need them all."""
        if self.alpha is None:
            return table
        return adjust(table, self.alpha, [RESPONSE] if model.inputs.stack else [])

    def frame(self, model: Model, fit: Fit, tally: Tally | None = None) -> pl.DataFrame:
        if not fit.n_groups and (model.inputs.keys or not model.inputs.by):
            return pl.DataFrame(schema=self.schema(model))
        if not fit.n_groups:  # A group with no segments
            rows = {
                "n_obs": [0],
                "status": [Status.TOO_FEW_ROWS.label],
                "test": ["chow"],
                "distribution": ["F"],
            }
            return pl.DataFrame(
                {name: rows.get(name, [None]) for name in self.columns}, self.columns
            )
        segmented = len(model.inputs.by) > len(model.inputs.keys)
        if {"term", "estimates"} & set(self.columns) or (self.names_terms and not segmented):
            fit.warn_of_bases()
        with np.errstate(all="ignore"):
            with progress_bar(model.progress, "fit", fit.n_groups) as report:
                table = self.compute(fit)
                report(np.zeros(0, dtype=bool))
            keys = fit.engine.groups.keys if table.keys is None else table.keys
            if self.stored:
                keys = pl.DataFrame([_portable(key) for key in keys.get_columns()])
            height = count_groups(keys) if table.height is None else table.height
            frame = table.frame(keys, height, self.columns)
        if tally is not None:
            tally.add(height, table.cautions)
        if keys.width:  # Only now, as Polars may read a user's name as a pattern.
            frame.columns = [*self.key_names(model), *self.columns]
        return frame


def _portable(key: pl.Series) -> pl.Series:
    stored = key.cast(stored_key(key.dtype))
    if key.dtype.is_temporal() and not stored.cast(key.dtype).equals(key):
        raise ValueError("a key has nanoseconds and a time zone, which DuckDB cannot hold together")
    if key.dtype.is_float() and not key.is_finite().all():
        warn(
            "a stored key is NaN or infinite, which pandas or JSON would turn into null; keep the "
            "table in Parquet or DuckDB"
        )
    return stored
