"""The fit of instrumental variables, which keeps its two stages."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from polars_het.common import linalg
from polars_het.common.cautions import MISSES, Cautions
from polars_het.common.status import Status
from polars_het.common.types import Array
from polars_het.covariance.hc import Classical
from polars_het.covariance.sandwich import Covariance
from polars_het.engine.seam.base import Engine
from polars_het.estimators.instruments import stages
from polars_het.estimators.instruments.stages import TwoStages
from polars_het.fitting.fit import Fit
from polars_het.model.inputs import Inputs

WEAK = 10.0  # Instruments are weak below this effective or conditional F.
_NOISY_WEIGHTS = (
    f"there are too few rows or clusters for GMM's weights, {MISSES}; use method='2sls'"
)
_CLASSES = (
    "a classical first-stage F is too large for a term that is 0 outside one class, so the "
    "instruments may be weak though the status does not say so; use cov='HC1'"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class IVFit(Fit):
    stages: TwoStages
    first_endogenous: str  # the term's name
    weighs_moments: bool  # as GMM does

    def further_df(self, label: str, normal: bool) -> Array | int:
        """Each spare instrument overfits the first stage a little more."""
        return self.stages.spare * (label in ("HC0", "HC1"))

    def cautions(self, label: str, df: Array) -> Cautions:
        """GMM takes its weights for known, and a classical F assumes a constant variance."""
        needed = self.stages.spare * np.where(df < self.df, 5, 20)  # Clusters have many rows each.
        found = {_NOISY_WEIGHTS: (df < needed) & self.weighs_moments}
        endogenous = self.x.columns[self.stages.space.n_exogenous :]
        classes = sum(
            len(c.pieces) > 1 and any(p.code is not None for p in c.pieces) for c in endogenous
        )
        if label == "classical" and classes > 1:  # Each has residuals only in its own class.
            strength = stages.strength(self.stages, Classical())
            found[_CLASSES] = (strength >= WEAK) & (strength < WEAK * classes)
        return found

    @property
    def explained(self) -> Array:
        """It can be negative, as the residuals are not those of least squares."""
        y = self.stages.space.y[:, int(self.x.constant) :]
        return linalg.inner(y, y) - self.solution.sse

    @property
    def log_likelihood(self) -> Array:
        return np.full(self.n_groups, np.nan)

    def on(self, engine: Engine, inputs: Inputs) -> Self:
        space = replace(self.stages.space, joint=self.stages.space.joint.on(engine, inputs))
        return replace(super().on(engine, inputs), stages=replace(self.stages, space=space))

    def caveat(self, cov: Covariance) -> Array:
        return Status.WEAK_INSTRUMENTS.where(
            self.estimated & (stages.strength(self.stages, cov) < WEAK)
        )

    def squares_added(self, cost: Array) -> Array:
        return np.full(self.n_groups, np.nan)
