"""Bread and meat. A covariance is only its meat, in the orthonormal coordinates of a fit.

A linear function c′b of the coefficients has the *direction* d = c′L there, L being the fit's
`bread`, and so the variance d·meat·d′.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.parallel import by_chunks
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.hat_blocks import Blocks
from polars_het.fitting.estimates import Estimates, Inference
from polars_het.fitting.fit import Fit
from polars_het.model.variables import Variable

CANCELLATION = 1e-12  # of the squares that a variance is summed from
RELIANCE = 1e-12  # the share of a direction that may lie on rows of leverage 1
_NO_DF = 1e-6  # Below this, the df of a joint test are 0 but for rounding.
_SMALLEST = 1e-315  # A variance with less noise than this is near the end of Float64's range.
_RESIDUAL_NOISE = 1e-13  # of the spread of y


class KnownNoise(NamedTuple):
    scale: Array
    omega: Variable


class Meat(NamedTuple):
    matrix: Array  # (groups, k, k)
    df: Array
    failure: Array | None = None  # the status of groups that have no meat
    blind: Array | None = None  # (groups, k, k) Σqq′ of the rows whose variance is unknown
    gross: Array | None = None  # (groups, k) its diagonal before anything was subtracted
    max_rank: Array | None = None  # if the number of clusters limits it
    n_blocks: Array | None = None  # of periods, each as long as the lags reach
    max_leverage: Array | None = None
    clusters: Sequence[Array] = ()  # the number in each clustering
    remembered: Array | None = None  # the clusters or periods that a decay leaves, in effect
    known: KnownNoise | None = None  # a raw row's error variance, if not the fit's own
    blocks: Blocks | None = None  # if each direction has df of its own
    rounding: Array | None = None  # the sandwich's `noise`, if that was stored
    normal: bool = False  # whether nothing in it is estimated
    caveat: Array | None = None  # a status of the fit that depends on the covariance


class Covariance(ABC):
    """An estimator of the meat, bound to its columns."""

    ordered = False
    """Whether it needs the rows of a group together and in order."""

    @property
    def traits(self) -> Collection[str]:
        return ()

    @property
    @abstractmethod
    def label(self) -> str: ...

    @abstractmethod
    def meat(self, fit: Fit) -> Meat:
        """The meat of the fit's sound groups."""

    @property
    def unadjusted(self) -> "Covariance":
        """Its kind with no correction for leverage or for few rows, for GMM's weights."""
        return self

    def spent(self, fit: Fit) -> Array | int:
        """The df of the absorbed effects by which the `unadjusted` meat falls short."""
        return fit.solution.absorbed

    def variance_variables(self) -> list[Variable]:
        """What its `known` variance needs of a new row."""
        return []

    def sandwich(self, fit: Fit) -> "Sandwich":
        if self not in fit.sandwiches:
            meat = self.meat(fit)._replace(caveat=fit.caveat(self))
            self.keep(fit, meat if fit.blind is None else meat._replace(blind=fit.blind))
        return Sandwich(fit, self.label, *fit.sandwiches[self])

    def keep(self, fit: Fit, meat: Meat) -> None:
        """The fit holds a sandwich's parts, since a cycle would keep its rows from being freed."""
        fit.sandwiches[self] = meat, []


class Joint(NamedTuple):
    chi2: Array
    status: Array  # why there is none
    df: Array
    shrinkage: Array | float = 1.0  # of Hotelling's T²

    def as_f(self, m: Array, inference: Inference) -> tuple[Array, Array]:
        """The statistic for m restrictions, and its denominator's df."""
        return self.chi2 / m * (self.shrinkage if inference.dist == "t" else 1.0), inference.df(
            self.df
        )


@dataclass(frozen=True, eq=False)
class Sandwich:
    fit: Fit
    label: str
    meat: Meat
    found: list[Array] = field(default_factory=list)  # the coefficients' variances, and a status

    @cached_property
    def failure(self) -> Array:
        overflow = Status.NON_FINITE.where(~np.isfinite(linalg.diagonal(self.meat.matrix)).all(1))
        own = self.meat.failure
        return self.fit.sound * (overflow if own is None else np.where(own, own, overflow))

    @cached_property
    def valid(self) -> Array:
        return np.asarray(self.fit.sound & (self.failure == Status.OK))

    @property
    def df(self) -> Array:
        return only(self.valid, self.meat.df)

    def df_along(self, directions: Array) -> Array:
        blocks = self.meat.blocks
        return self.df if blocks is None else only(self.valid, blocks.satterthwaite(directions))

    @cached_property
    def noise(self) -> Array:
        """(groups, k) the variance along each axis that rounding alone could give."""
        if self.meat.rounding is not None:
            return self.meat.rounding
        solution, gross = self.fit.solution, self.meat.gross
        total = self.fit.total_squares
        summed = np.abs(linalg.diagonal(self.meat.matrix)) if gross is None else gross
        return CANCELLATION * summed + (_RESIDUAL_NOISE**2 * total / solution.n)[:, None]

    def is_blind(self, directions: Array) -> Array:
        """(groups, p) whether each direction depends on a row of leverage 1."""
        if self.meat.blind is None:
            return np.zeros(directions.shape[:2], dtype=bool)
        reliance = linalg.inner(directions @ self.meat.blind, directions)
        return reliance > RELIANCE * linalg.inner(directions, directions)

    def variances(self, directions: Array) -> tuple[Array, Array]:
        """The (groups, p) variances along (groups, p, k) directions, and a status."""
        arrays = [directions, self.meat.matrix, self.noise]
        variances, noise = by_chunks(_forms, arrays, linalg.groups_in_cache(directions))
        known = self.valid[:, None] & (noise > 0) & ~self.is_blind(directions)
        nonpositive = known & (variances <= noise)
        status = Status.NONPOSITIVE_VARIANCE.where(nonpositive.any(axis=1))
        if (extreme := ~((noise > _SMALLEST) & (variances < np.inf))).any():
            extreme &= self.valid[:, None] & directions.any(axis=2)
            status = worst(status, Status.NON_FINITE.where(extreme.any(axis=1)))
            known = known & ~extreme
        return only(known & ~nonpositive, variances), status

    def of_combinations(self, weights: Array) -> tuple[Array, Array]:
        """The variances and the df of (groups, p, k) combinations of the coefficients."""
        directions = weights @ self.fit.bread
        return self.variances(directions)[0], self.df_along(directions)

    @cached_property
    def _of_coefficients(self) -> tuple[Array, Array]:
        if not self.found:
            self.found[:] = self.variances(self.fit.bread)
        (variances, status), lost = self.found, self.fit.undetermined
        return variances if lost is None else only(~lost, variances), status

    @cached_property
    def status(self) -> Array:
        status = worst(self.fit.status, self.failure, self._of_coefficients[1])
        status = status if self.meat.caveat is None else worst(status, self.meat.caveat)
        if self.meat.blind is None:
            return status
        return worst(status, Status.LEVERAGE_ONE.where(self.meat.blind.any(axis=(1, 2))))

    def estimates(self) -> Estimates:
        fit = self.fit
        return Estimates(
            fit.x.names, fit.coefficients, self._of_coefficients[0],
            self.df_along(fit.bread), fit.n_obs, self.label, self.status,
            fit.x.shown(fit.n_groups),
        )  # fmt: skip

    def joint(self, directions: Array, values: Array, used: Array) -> Joint:
        """w′V⁻¹w, where w are the `used` values along orthonormal directions."""
        matrix = self.meat.matrix
        inverse = linalg.invert(directions @ matrix @ linalg.transpose(directions), used)
        noise = linalg.times(directions * directions, self.noise)
        regular = inverse.regular & (linalg.diagonal(inverse.matrix) * noise < 1).all(axis=1)
        few = np.zeros_like(regular)
        if self.meat.max_rank is not None:
            few = (used.sum(axis=1) > self.meat.max_rank) | (~regular & ~inverse.indefinite)
        df, shrinkage = self.df, np.ones(len(used))
        if self.meat.blocks is not None:
            wishart = self.meat.blocks.hotelling(directions, used)
            df = wishart - used.sum(axis=1) + 1
            few, shrinkage = few | ~(df > _NO_DF), df / wishart
        wanted = self.valid & used.any(axis=1) & ~(self.is_blind(directions) & used).any(axis=1)
        values = np.where(used, values, 0.0)
        chi2 = linalg.inner(linalg.times(inverse.matrix, values), values)
        status = np.where(few, Status.TOO_FEW_CLUSTERS, Status.NONPOSITIVE_VARIANCE.where(~regular))
        return Joint(only(wanted & regular & ~few, chi2), wanted * status, df, shrinkage)


def _forms(d: Array, matrix: Array, noise: Array) -> tuple[Array, Array]:
    """d·matrix·d′ and d²·noise. Many small products are quicker with the group as the last axis."""
    if len(d) < 100 or d.shape[2] > 6:
        return linalg.inner(d @ matrix, d), linalg.times(d * d, noise)
    d, matrix, noise = (np.moveaxis(each, 0, -1).copy() for each in (d, matrix, noise))
    images = np.einsum("pig,ijg->pjg", d, matrix)
    return np.einsum("pjg,pjg->gp", images, d), np.einsum("pig,pig,ig->gp", d, d, noise)
