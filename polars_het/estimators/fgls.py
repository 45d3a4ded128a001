"""Feasible GLS: the choice of a variance function and of a way to estimate it."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from polars_het.common import checks
from polars_het.common.progress import check_progress, progress_bar
from polars_het.common.refusals import Trait
from polars_het.estimators import likelihood, proportional
from polars_het.estimators.base import Estimator
from polars_het.estimators.reweighting import Limits, two_step
from polars_het.estimators.variance_functions import FUNCTIONS
from polars_het.fitting.fit import Fit
from polars_het.model.design import Term, variables_of
from polars_het.model.variables import Variable


@dataclass(frozen=True, eq=False)
class FeasibleGLS(Estimator):
    z: tuple[Term, ...] | None
    variance: str
    method: str
    max_iter: int
    tol: float
    progress: bool

    def __post_init__(self) -> None:
        checks.choice("variance", self.variance, (*FUNCTIONS, "mean"))
        checks.choice("method", self.method, ("two_step", "iterated", "ml"))
        checks.count("max_iter", self.max_iter, 1)
        checks.number("tol", self.tol, 0)
        check_progress(self.progress)
        if self.variance == "mean" and self.z is not None:
            raise ValueError(
                "variance='mean' takes no `z`: its variance depends on the fitted values alone"
            )

    @property
    def label(self) -> str:
        return f"feasible GLS ({self.variance}, {self.method})"

    @property
    def traits(self) -> Collection[str]:
        return [Trait.FGLS, *[Trait.MEAN_BY_ML] * ((self.variance, self.method) == ("mean", "ml"))]

    def variance_variables(self) -> list[Variable]:
        return variables_of(self.z or ())

    def estimate(self, start: Fit) -> Fit:
        with progress_bar(self.progress, "fgls", start.n_groups) as report:
            limits = Limits(self.max_iter, self.tol, report)
            if self.method == "two_step":
                limits = Limits(1, math.inf, report)
            else:
                start = start.repeating(min(self.max_iter, 8))
            if self.variance == "mean":
                if self.method == "ml":
                    return proportional.maximum_likelihood(start, limits)
                return proportional.reweighted(start, limits)
            function = FUNCTIONS[self.variance]
            if self.method == "ml":
                return likelihood.maximum_likelihood(start, function, self.z, limits)
            return two_step(start, function, self.z, limits)[0]
