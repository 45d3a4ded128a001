"""A verb's call as a description: the model to fit, and what to read off the fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.status import Status
from polars_het.common.tables import COEFFICIENTS, Schema, Table, key_names
from polars_het.covariance.hc import KINDS
from polars_het.covariance.known import KnownCovariance
from polars_het.covariance.sandwich import Covariance
from polars_het.engine.frequencies import NEEDS_ORDER
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import count_groups
from polars_het.estimators.base import Estimator
from polars_het.fitting.absorbing.within import NO_LEVERAGE, absorbed_least_squares
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit, least_squares
from polars_het.model.design import Design
from polars_het.model.inputs import Audit, Inputs
from polars_het.storage.columns import stored_key


@dataclass(frozen=True, eq=False)
class Model:
    """What a coefficient table remembers. It holds no data."""

    inputs: Inputs
    design: Design
    estimator: Estimator
    cov: Covariance

    def start(self, engine: Engine) -> Fit:
        with np.errstate(all="ignore"):  # Bad groups make NaN on purpose, and get a status for it.
            fit = absorbed_least_squares if self.design.absorbed else least_squares
            return fit(engine, self.inputs, self.design)

    def finish(self, start: Fit) -> Fit:
        with np.errstate(all="ignore"):
            return self.estimator.estimate(start)

    def require_unabsorbed(self, what: str) -> None:
        if self.design.absorbed:
            raise ValueError(
                f"{what} takes no absorbed effects; make them dummies, as with C(...). They work "
                "with HC, cluster and HAC errors, `bp`, `white`, `brown_forsythe`, "
                "`durbin_watson`, and two-step `fgls` on columns."
            )

    def require_supported(self) -> None:
        """Raise if the estimator or the covariance cannot be had with the absorbed effects."""
        if not self.estimator.absorbs or isinstance(self.cov, KnownCovariance):
            self.require_unabsorbed("het.Known" if self.estimator.absorbs else self.estimator.label)
        if len(self.design.absorbed) > 2 and self.cov.label in KINDS[2:]:
            raise ValueError(NO_LEVERAGE)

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

    @staticmethod
    def coefficients(cov: Covariance, inference: Inference) -> "Query":
        def table(fit: Fit) -> Table:
            return cov.sandwich(fit).estimates().table(inference)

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

    def frame(self, model: Model, fit: Fit) -> pl.DataFrame:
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
        with np.errstate(all="ignore"):
            table = self.compute(fit)
            keys = fit.engine.groups.keys if table.keys is None else table.keys
            if self.stored:
                keys = pl.DataFrame([_portable(key) for key in keys.get_columns()])
            height = count_groups(keys) if table.height is None else table.height
            frame = table.frame(keys, height, self.columns)
        if keys.width:  # Only now, as Polars may read a user's name as a pattern.
            frame.columns = [*self.key_names(model), *self.columns]
        return frame


def _portable(key: pl.Series) -> pl.Series:
    stored = key.cast(stored_key(key.dtype))
    if key.dtype.is_temporal() and not stored.cast(key.dtype).equals(key):
        raise ValueError("a key has nanoseconds and a time zone, which DuckDB cannot hold together")
    return stored
