"""A verb's call as a description: the model to fit, and what to read off the fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.tables import Schema, Table, key_names
from polars_het.covariance.sandwich import Covariance
from polars_het.engine.seam.base import Engine
from polars_het.estimators.base import Estimator
from polars_het.fitting.fit import Fit, least_squares
from polars_het.model.design import Design
from polars_het.model.inputs import Audit, Inputs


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

    @property
    def audit(self) -> Audit:
        return self.inputs.audit(self.design.response)


@dataclass(frozen=True, eq=False)
class Query:
    """A table with rows for each group."""

    columns: Schema
    compute: Callable[[Fit], Table]
    ordered: bool = False  # whether it needs a group's rows together and in order
    names_terms: bool = False  # whether it must see all groups, to know that a term exists
    alpha: float | None = None  # of `diagnose`, which adjusts across groups afterwards

    def key_names(self, model: Model) -> list[str]:
        return key_names([key.ref.name for key in model.inputs.keys], self.columns)

    def schema(self, model: Model) -> Schema:
        dtypes = (key.ref.dtype for key in model.inputs.keys)
        return {**dict(zip(self.key_names(model), dtypes, strict=True)), **self.columns}

    def frame(self, model: Model, fit: Fit) -> pl.DataFrame:
        keys = fit.engine.groups.keys
        if not fit.n_groups:
            return pl.DataFrame(schema=self.schema(model))
        with np.errstate(all="ignore"):
            frame = self.compute(fit).frame(keys, fit.n_groups, self.columns)
        if keys.width:  # Only now, as Polars may read a user's name as a pattern.
            frame.columns = [*self.key_names(model), *self.columns]
        return frame
