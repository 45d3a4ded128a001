"""All that pooling needs to know of a fit's groups. It is small, and can come in pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Sandwich
from polars_het.engine.seam.groups import factorise
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import FitKind
from polars_het.fitting.levels import Levels
from polars_het.fitting.regressors import Regressors


@dataclass(frozen=True, eq=False)
class Evidence:
    """Every array has a line for each group."""

    keys: pl.DataFrame
    names: Sequence[str]
    slopes: Sequence[str]  # the terms but for the constant, or the dummies that stand for it
    learned: Sequence[str]  # the terms whose scale is each group's own
    dependents: Sequence[tuple[bool, list[int]]]  # of each base: whether it was chosen, its terms
    values: Array  # (groups, k)
    variances: Array  # (groups, k)
    units: Array  # (groups, k) the variances, if the errors had the variance 1
    df: Array  # (groups, k)
    listed: Array  # (groups, k)
    aliases: Array  # (groups, k, k) as bits: whether a kept term stands in for a dropped one
    bases: Array  # (groups, categoricals) the place of the group's first level
    n_obs: Array
    status: Array
    events: Array  # of a count or a share, for each coefficient; NaN where that is not known
    biases: Array  # (groups, k) 0 where none is known
    kind: FitKind
    fewest: int = 10  # groups, below which τ is too noisy for the shrunken intervals

    @staticmethod
    def of(sandwich: Sandwich) -> "Evidence":
        fit, estimates = sandwich.fit, sandwich.estimates()
        x, values, contrasts = fit.x, estimates.values, fit.x.contrasts
        contrasts = [each for each in contrasts if each.values.dtype != pl.Boolean]
        bases = [
            np.where(each.present.any(axis=1), each.present.argmax(axis=1), len(each.values))
            for each in contrasts
        ]
        rescaled = {
            slot
            for each in x.variables
            if each.learns and not each.ref.name.startswith("center(")
            for slot in (each.slot, *each.basis)
        }
        spanning = {name for each in x.levels for name, *_ in each.dummies(True)}
        df = estimates.df if estimates.df.ndim == 2 else estimates.df[:, None]
        return Evidence(
            fit.engine.groups.keys,
            x.names,
            [c.name for c in x.columns if not spanning.issuperset(c.parts)],
            [c.name for c in x.columns if any(piece.slot in rescaled for piece in c.pieces)],
            [(each.variable.ref.base is not None, _dependents(x, each)) for each in contrasts],
            values,
            estimates.variances,
            linalg.inner(fit.bread, fit.bread),
            np.broadcast_to(df, values.shape),
            estimates.shown,
            _aliases(fit),
            np.array(bases, dtype=np.intp).reshape(len(bases), fit.n_groups).T,
            fit.n_obs,
            estimates.status,
            _events(fit),
            np.zeros_like(values) if (bias := fit.bias()) is None else np.nan_to_num(bias),
            fit.kind,
        )

    @staticmethod
    def joined(pieces: Sequence["Evidence"]) -> "Evidence":
        """All pieces in the order of the keys. They have the same terms, and share no group."""
        first, *rest = pieces
        if not rest:
            return first
        keys, places = factorise(pl.concat(piece.keys for piece in pieces))
        order = np.argsort(places)
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(piece, name) for piece in pieces])[order]
            for name in (field.name for field in fields(first))
            if isinstance(getattr(first, name), np.ndarray)
        }
        return replace(first, keys=keys, **arrays)

    def stands_in_for(self, dropped: Array) -> Array:
        """(groups, k) the terms whose estimates hold the effect of one of these dropped terms."""
        return np.asarray((self.aliases & np.packbits(dropped, axis=1)[:, None, :]).any(axis=2))


def _dependents(x: Regressors, levels: Levels) -> list[int]:
    """The columns whose meaning changes with this categorical's base.

    They are its contrasts, and what those add to: the intercept for `job`, or `x` for `x:job`.
    """
    contrasts = {name for name, *_ in levels.dummies(False)}
    spanning = {name for each in x.levels for name, *_ in each.dummies(True)}
    parts = [frozenset(column.parts) for column in x.columns]
    partners = {each - contrasts for each in parts if each & contrasts}
    return [
        place
        for place, own in enumerate(parts)
        if own & contrasts or any(other <= own <= other | spanning for other in partners)
    ]


def _events(fit: Fit) -> Array:
    """The information in the constant: Σμ, or Σμ(1 − μ), over the dispersion."""
    solution = fit.solution
    known = fit.sound & (fit.kind.small_samples.by_events and fit.x.constant)
    return only(known, solution.pivots[:, 0] / fit.error_variance / solution.rank)


def _aliases(fit: Fit) -> Array:
    k, groups = len(fit.x), np.flatnonzero(fit.collinear.any(axis=1))
    bits = np.zeros((fit.n_groups, k, -(-k // 8)), dtype=np.uint8)
    if len(groups) and fit.x.slack is not None:
        bits[groups] = np.packbits(fit.aliases(groups), axis=2)
    return bits
