"""Each term pooled over each family of groups, and what a group takes from that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.engine.seam.groups import count_groups, factorise
from polars_het.inference.hypotheses import chosen_terms
from polars_het.model.design import INTERCEPT, Design
from polars_het.pooling.bias import Bias, bias_of
from polars_het.pooling.evidence import Evidence
from polars_het.pooling.heterogeneity import Pooled, pooled
from polars_het.pooling.moderation import moderated
from polars_het.pooling.samples import Samples

MIN_GROUPS = 3


class Plan(NamedTuple):
    """What a call asks for."""

    design: Design | None  # None for a plain table
    terms: Sequence[str]  # none for all but the intercept
    within: Sequence[str]  # the slots of the keys that a family shares
    moderate: bool
    warns: bool = True

    def places(self, evidence: Evidence) -> list[int]:
        names, slopes = evidence.names, evidence.slopes or evidence.names
        chosen = (
            chosen_terms(self.terms, [*filter(None, [self.design])], names)
            if self.terms
            else slopes
        )
        return [names.index(name) for name in chosen]


class Posterior(NamedTuple):
    """(groups, k), with NaN for a term that stays the group's own."""

    values: Array
    variances: Array
    shrinkage: Array  # 1 − λ


class _Fitted(NamedTuple):
    pooled: Pooled  # of (families, k) arrays
    variances: Array  # (groups, k) as they were used
    df: Array
    bias: Bias  # of (families, k) arrays, with `too_few_groups` among its statuses


@dataclass(frozen=True, eq=False)
class Families:
    evidence: Evidence
    keys: pl.DataFrame
    family: Array  # of each group
    places: Sequence[int]  # of the chosen terms
    moderate: bool

    @staticmethod
    def of(evidence: Evidence, plan: Plan) -> "Families":
        keys, family = pl.DataFrame(), np.zeros(len(evidence.n_obs), dtype=np.intp)
        if plan.within:
            keys, family = factorise(evidence.keys[list(plan.within)])
        places = plan.places(evidence)
        own = [name for i in places if (name := evidence.names[i]) in evidence.learned]
        if own and plan.warns:
            warn(
                f"{own[0]!r} takes its scale or its knots from each group's rows, so its "
                "coefficient means something else in each. To pool one quantity, fix those "
                "numbers, as in I(x / 10), poly(x, 2, raw=True) or bs(x, knots=[5], lower_bound=0, "
                "upper_bound=10)."
            )
        return Families(evidence, keys, family, places, plan.moderate)

    def count(self, cells: Array) -> Array:
        """(families, k) how many groups have each term among these (groups, k)."""
        n = count_groups(self.keys)
        return np.column_stack([np.bincount(self.family[line], minlength=n) for line in cells.T])

    @cached_property
    def wanted(self) -> Array:
        """(groups, k) the chosen terms that a group has."""
        return self.evidence.listed & np.isin(range(len(self.evidence.names)), self.places)

    @cached_property
    def _other_base(self) -> Array:
        """(groups, k) the terms that compare with another level than their family's base.

        That is the commonest among its groups with errors, and the first of those in a tie.
        """
        evidence, other = self.evidence, np.zeros_like(self.evidence.listed)
        for bases, (chosen, terms) in zip(evidence.bases.T, evidence.dependents, strict=True):
            shape = count_groups(self.keys), bases.max(initial=0) + 1
            cells, inverse = np.unique(self.family * shape[1] + bases, return_inverse=True)
            votes = np.bincount(inverse, np.isfinite(evidence.variances).any(axis=1))
            family, base = np.divmod(cells, shape[1])
            order = np.lexsort((base, -votes, family))
            commonest = base[order][np.searchsorted(family[order], np.arange(shape[0]))]
            differs = bases != (0 if chosen else commonest[self.family])
            other[:, terms] |= (differs & (evidence.n_obs > 0))[:, None]
        return other

    @cached_property
    def _measured(self) -> Array:
        evidence = self.evidence
        known = np.isfinite(evidence.values) & np.isfinite(evidence.variances)
        return known & ~self._other_base

    @cached_property
    def _poolable(self) -> Array:
        """(groups, k) the terms that the group's family has evidence of."""
        return (self.count(self._measured) >= MIN_GROUPS)[self.family]

    @cached_property
    def _confounded(self) -> Array:
        """The estimates that also hold a dropped term's effect, unlike the rest of the family's."""
        if not self.evidence.aliases.any():
            return np.zeros_like(self._measured)
        return self.evidence.stands_in_for(self._poolable)

    @cached_property
    def _usable(self) -> Array:
        return self.wanted & self._measured & ~self._confounded

    @cached_property
    def n_groups(self) -> Array:
        """(families, k) the groups that have a usable estimate."""
        return self.count(self._usable)

    @cached_property
    def _enough(self) -> Array:
        return (self.n_groups >= MIN_GROUPS)[self.family]

    @cached_property
    def used(self) -> Array:
        """(groups, k) the estimates that are pooled."""
        return self._usable & self._enough

    @cached_property
    def _separated(self) -> Array:
        """(groups, k) the estimates that may be infinite, which is no lack of evidence."""
        result: Array = self.wanted & (self.evidence.status == Status.SEPARATED)[:, None]
        return result & ~self._usable

    @cached_property
    def _fitted(self) -> _Fitted:
        evidence, enough = self.evidence, self.n_groups >= MIN_GROUPS
        order = np.argsort(self.family, kind="stable")
        terms, groups = np.nonzero(self.used[order].T)
        cells = order[groups] * len(evidence.names) + terms
        samples = Samples(self.n_groups.T[enough.T])
        variances, df = evidence.variances.take(cells), evidence.df.take(cells)
        if self.moderate and len(cells):
            units = evidence.units.take(cells)
            scales, df = moderated(samples, variances / units, df)
            variances = scales * units
        summaries = np.full((len(Pooled._fields), *enough.T.shape), np.nan)
        bias = Bias(Status.TOO_FEW_GROUPS.where(~enough.T), np.zeros_like(enough.T))
        if len(cells):
            values = evidence.values.take(cells)
            summaries[:, enough.T] = found = pooled(samples, values, variances)
            if evidence.kind.small_samples.pooled_bias:
                weights = 1 / (variances + samples.each(found.tau_squared))
                lost = self.count(self._separated).T[enough.T]
                own_bias = bias_of(evidence, samples, cells, weights, lost)
                bias.status[enough.T], bias.unnamed[enough.T] = own_bias
        own = np.full((2, self.used.size), np.nan)
        own[0, cells], own[1, cells] = variances, df
        variances, df = own.reshape(2, *self.used.shape)
        bias = Bias(bias.status.T, bias.unnamed.T)
        return _Fitted(Pooled(*summaries.transpose(0, 2, 1)), variances, df, bias)

    @property
    def pooled(self) -> Pooled:
        return self._fitted.pooled

    @property
    def bias(self) -> Bias:
        """(families, k) the bias of each pooled mean."""
        return self._fitted.bias

    @cached_property
    def replaced(self) -> Array:
        """(groups, k) the terms that get their family's mean, for want of a usable estimate."""
        evidence = self.evidence
        able = self.wanted & self._enough & ~self._other_base
        able &= (evidence.status < Status.SEPARATED)[:, None]
        if self._confounded.any():
            # A stand-in gives up an effect only if the dropped term takes it back. The constant
            # stands in for every term that never varied, and goes on holding the group's level.
            able &= ~evidence.stands_in_for(self._poolable & ~able)
            able[:, 0] &= ~self._confounded[:, 0] | (evidence.names[0] != INTERCEPT)
        return able & ~self.used

    @cached_property
    def posterior(self) -> Posterior:
        mean, variance, between = (each[self.family] for each in self.pooled[:3])
        used, own = self.used, self._fitted.variances
        shrinkage = np.where(used, own / (own + between), only(self.replaced, np.ones_like(own)))
        trust = np.where(used, between / (own + between), 0.0)
        values = shrinkage * mean + np.where(used, trust * self.evidence.values, 0.0)
        return Posterior(values, shrinkage * (between + shrinkage * variance), shrinkage)

    @property
    def departures(self) -> tuple[Array, Array]:
        """(groups, k) the t statistic of each estimate against its family's mean, and its df."""
        mean, variance = (each[self.family] for each in self.pooled[:2])
        spread = np.sqrt(self._fitted.variances + variance)
        return (self.evidence.values - mean) / spread, self._fitted.df

    @cached_property
    def status(self) -> Array:
        return worst(
            self.evidence.status,
            (self.bias.status[self.family] * (self.used | self.replaced)).max(axis=1),
            Status.POOLED.where(self.replaced.any(axis=1)),
            Status.OTHER_BASE.where((self.wanted & self._other_base).any(axis=1)),
            Status.TOO_FEW_GROUPS.where(
                (self.wanted & ~self._other_base & ~self._enough).any(axis=1)
            ),
        )
