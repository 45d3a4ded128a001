"""What is done to each fit after its estimator, with what was learned from all groups."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common.refusals import Trait
from polars_het.fitting.calibration import Calibration
from polars_het.fitting.fit import Fit
from polars_het.pooling.shrunken import Borrowed
from polars_het.sources.fitters.base import T
from polars_het.sources.query import Model


@dataclass(frozen=True)
class Revision:
    """No revision. One holds no rows, so that Spark can send it."""

    def fitted(self, model: Model) -> Model:
        """The model that is fitted, for a call that names this one."""
        return model

    def revised(self, fit: Fit) -> Fit:
        return fit

    def traits(self, model: Model, of_fitter: Collection[str]) -> Collection[str]:
        return of_fitter

    def before(self, read: Callable[[Fit], T]) -> Callable[[Fit], T]:
        return lambda fit: read(self.revised(fit))


UNREVISED = Revision()


@dataclass(frozen=True, eq=False)
class Borrowing(Revision):
    """The values are fixed, so a fit of some of the groups keeps those that all of them gave."""

    separate: Model
    borrowed: Borrowed | None  # None if there is no group

    def fitted(self, model: Model) -> Model:
        return replace(model, estimator=self.separate.estimator, cov=self.separate.cov)

    def revised(self, fit: Fit) -> Fit:
        with np.errstate(all="ignore"):
            return (self.borrowed or Borrowed.nothing(fit)).applied(fit)

    def traits(self, model: Model, of_fitter: Collection[str]) -> Collection[str]:
        iterated = model.design.absorbed or model.kind.loss != "squares"
        return [*of_fitter, *[Trait.STALE] * bool(Trait.RESTORED in of_fitter and iterated)]


@dataclass(frozen=True, eq=False)
class Calibrating(Revision):
    """A fit of some of the groups keeps the scores that all of them lent."""

    keys: pl.DataFrame
    calibration: Calibration

    def revised(self, fit: Fit) -> Fit:
        return fit.calibrated(self.calibration.take(fit.places_among(self.keys, "calibrate")))
