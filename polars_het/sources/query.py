"""A verb's call as a description: the model to fit, and what to read off the fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.tables import Schema, Table, key_names
from polars_het.covariance.sandwich import Covariance
from polars_het.engine.counted import NEEDS_ORDER
from polars_het.engine.seam.base import Engine
from polars_het.estimators.base import Estimator
from polars_het.fitting.fit import Fit, least_squares
from polars_het.model.design import Design
from polars_het.model.inputs import Audit, Inputs
from polars_het.storage.cells import stored_key


@dataclass(frozen=True, eq=False)
class Model:
    """What a coefficient table remembers. It holds no data."""

    inputs: Inputs
    design: Design
    estimator: Estimator
    cov: Covariance

    def start(self, engine: Engine) -> Fit:
        with np.errstate(all="ignore"):  # Bad groups make NaN on purpose, and get a status for it.
            return least_squares(engine, self.inputs, self.design)

    def finish(self, start: Fit) -> Fit:
        with np.errstate(all="ignore"):
            return self.estimator.estimate(start)

    def require_countable(self, query: "Query") -> None:
        cov, estimator = self.cov, self.estimator
        if self.design.counts is None:
            return
        if not estimator.takes_counts:
            raise ValueError(f"{estimator.label}: {NEEDS_ORDER}")
        if query.ordered and (query.name or not cov.takes_counts):
            raise ValueError(f"`{query.name or cov.label}`: {NEEDS_ORDER}")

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
    name: str = ""  # of a test that is `ordered` on its own account
    alpha: float | None = None  # of `diagnose`, which adjusts across groups afterwards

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

    def frame(self, model: Model, fit: Fit) -> pl.DataFrame:
        keys = fit.engine.groups.keys
        if self.stored:
            keys = pl.DataFrame([_portable(key) for key in keys.get_columns()])
        if not fit.n_groups:
            return pl.DataFrame(schema=self.schema(model))
        with np.errstate(all="ignore"):
            frame = self.compute(fit).frame(keys, fit.n_groups, self.columns)
        if keys.width:  # Only now, as Polars may read a user's name as a pattern.
            frame.columns = [*self.key_names(model), *self.columns]
        return frame


def _portable(key: pl.Series) -> pl.Series:
    stored = key.cast(stored_key(key.dtype))
    if key.dtype.is_temporal() and not stored.cast(key.dtype).equals(key):
        raise ValueError("a key has nanoseconds and a time zone, which DuckDB cannot hold together")
    return stored
