"""What an estimator is, and the simplest one."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass

from polars_het.covariance.sandwich import Covariance
from polars_het.fitting.estimates import Figure, Inference
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import LEAST_SQUARES, FitKind
from polars_het.model.design import Design
from polars_het.model.variables import Variable


class Estimator(ABC):
    """A way to turn the least-squares fit into its own."""

    progress: bool = False
    ordered = False
    """Whether it needs the rows of a group together."""

    @property
    @abstractmethod
    def kind(self) -> FitKind: ...

    @property
    def label(self) -> str:
        """Its name in reports."""
        return self.kind.label

    @property
    def traits(self) -> Collection[str]:
        return ()

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The values of the key `quantile`, if it adds that."""
        return ()

    @property
    def when_calibrated(self) -> Collection[str]:
        """The traits of a `calibrate` on its fit."""
        return ()

    def first_design(self, design: Design) -> Design:
        """The design of the least-squares fit that it starts from."""
        return design

    def estimate(self, start: Fit) -> Fit:
        return start

    def figures(self, fit: Fit, cov: Covariance, inference: Inference) -> list[Figure]:
        """What reports show of its fits alone."""
        return []

    def variance_variables(self) -> list[Variable]:
        """What the variance of a new row depends on, besides its weight and regressors."""
        return []


@dataclass(frozen=True)
class LeastSquares(Estimator):
    """Ordinary or weighted least squares."""

    kind = LEAST_SQUARES
