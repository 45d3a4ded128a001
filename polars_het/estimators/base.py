"""What an estimator is, and the simplest one."""

from collections.abc import Collection

from polars_het.fitting.fit import Fit
from polars_het.model.design import Design
from polars_het.model.variables import Variable


class Estimator:
    """Ordinary or weighted least squares. A subclass makes its own kind of `Fit` from that one."""

    ordered = False
    """Whether it needs the rows of a group together."""

    @property
    def label(self) -> str:
        return "least squares"

    @property
    def traits(self) -> Collection[str]:
        return ()

    @property
    def is_least_squares(self) -> bool:
        return type(self) is Estimator

    def first_design(self, design: Design) -> Design:
        """The design of the least-squares fit that it starts from."""
        return design

    def estimate(self, start: Fit) -> Fit:
        return start

    def variance_variables(self) -> list[Variable]:
        """What the variance of a new row depends on, besides its weight and regressors."""
        return []
