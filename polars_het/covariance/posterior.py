"""Errors that come from outside the fit, one coefficient at a time, as after `shrink`."""

from dataclasses import dataclass

import numpy as np

from polars_het.common.caching import cached_property
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Covariance, Meat, Sandwich
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit


@dataclass(frozen=True)
class PosteriorErrors(Covariance):
    """It has no meat, so no combination of the coefficients has an error."""

    name: str  # of the covariance that they were made from

    @property
    def label(self) -> str:
        return self.name

    def meat(self, fit: Fit) -> Meat:
        k = len(fit.x)
        return Meat(np.zeros((fit.n_groups, k, k)), np.full(fit.n_groups, np.inf))

    @staticmethod
    def state(fit: Fit, values: Array, variances: Array, status: Array) -> None:
        """The (groups, k) values are shown where the fit has none of its own."""
        fit.sandwiches[PosteriorErrors] = {"values": values, "stated": variances, "outcome": status}

    def sandwich(self, fit: Fit) -> Sandwich:
        return _PosteriorSandwich(
            fit, self.label, self.meat(fit), **fit.sandwiches[PosteriorErrors]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _PosteriorSandwich(Sandwich):
    values: Array
    stated: Array
    outcome: Array

    @property
    def valid(self) -> Array:
        return np.zeros(self.fit.n_groups, dtype=bool)

    @cached_property
    def status(self) -> Array:
        return self.outcome

    def of_combinations(self, weights: Array) -> tuple[Array, Array]:
        parts = np.where(weights != 0, weights**2 * self.stated[:, None], 0.0)
        return only((weights != 0).sum(axis=2) == 1, parts.sum(axis=2)), self.meat.df

    def estimates(self) -> Estimates:
        fit, own = self.fit, self.fit.coefficients
        values = np.where(np.isnan(own), self.values, own)
        return Estimates(
            fit.x.names, values, self.stated, self.meat.df, fit.n_obs, self.label, self.status,
            fit.x.shown(fit.n_groups),
        )  # fmt: skip
