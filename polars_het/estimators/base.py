"""What an estimator is, and the simplest one."""

from polars_het.covariance.sandwich import Covariance
from polars_het.fitting.fit import Fit
from polars_het.model.variables import Variable


class Estimator:
    """Ordinary or weighted least squares. A subclass re-estimates from that fit."""

    ordered = False
    """Whether it needs the rows of a group together."""

    takes_counts = True
    """Whether a row may stand for several."""

    @property
    def absorbs(self) -> bool:
        """Whether it works with absorbed effects."""
        return True

    @property
    def label(self) -> str:
        return "least squares"

    @property
    def is_least_squares(self) -> bool:
        return type(self) is Estimator

    def estimate(self, start: Fit) -> Fit:
        return start

    def check(self, cov: Covariance) -> None:
        """Raise if the covariance has no meaning for this estimator."""

    def require_transformable(self) -> None:
        if not self.is_least_squares:
            raise ValueError(
                f"`boxcox` has no meaning after {self.label}, whose model of the errors belongs "
                "to y as it is; call it on the data, or on an `ols` or `wls` fit"
            )

    def variance_variables(self) -> list[Variable]:
        """What the variance of a new row depends on, besides its weight and regressors."""
        return []
