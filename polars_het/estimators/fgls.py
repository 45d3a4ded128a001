"""Feasible GLS: the choice of a variance function and of a way to estimate it."""

import math
from dataclasses import dataclass

from polars_het.common import checks
from polars_het.common.capabilities import Capability as Can
from polars_het.common.progress import check_progress, progress_bar
from polars_het.common.refusals import NEEDS_DUMMIES, Trait
from polars_het.estimators import likelihood, proportional
from polars_het.estimators.base import Estimator
from polars_het.estimators.reweighting import Limits, two_step
from polars_het.estimators.variance_functions import FUNCTIONS
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import FitKind, reweighted_kind
from polars_het.model.design import Term, variables_of
from polars_het.model.variables import Variable

VARIANCES, METHODS = (*FUNCTIONS, "mean"), ("two_step", "iterated", "ml")
_MEAN_BY_ML = "`fgls` with variance='mean' and method='ml'"

KINDS = {
    (variance, method): reweighted_kind(
        f"feasible GLS ({variance}, {method})", "`fgls` fit", Can.CALIBRATION, Can.EXTENSION
    )
    for variance in VARIANCES
    for method in METHODS
}
KINDS["mean", "ml"] = (
    KINDS["mean", "ml"]
    .lacking([Can.ABSORB], NEEDS_DUMMIES, _MEAN_BY_ML)
    .lacking(
        [Can.KNOWN_ERRORS, Can.HAT_BLOCKS, Can.BOOTSTRAP],
        "it has no meaning for an estimate that is not linear in y; use method='iterated', or CR1.",
        _MEAN_BY_ML,
    )
)


@dataclass(frozen=True, eq=False)
class FeasibleGLS(Estimator):
    z: tuple[Term, ...] | None
    variance: str
    method: str
    max_iter: int
    tol: float
    progress: bool

    def __post_init__(self) -> None:
        checks.choice("variance", self.variance, VARIANCES)
        checks.choice("method", self.method, METHODS)
        checks.count("max_iter", self.max_iter, 1)
        checks.number("tol", self.tol, 0)
        check_progress(self.progress)
        if self.variance == "mean" and self.z is not None:
            raise ValueError(
                "variance='mean' takes no `z`: its variance depends on the fitted values alone"
            )

    @property
    def kind(self) -> FitKind:
        return KINDS[self.variance, self.method]

    def variance_variables(self) -> list[Variable]:
        return variables_of(self.z or ())

    @property
    def when_calibrated(self) -> list[Trait]:
        fitted = self.variance == "mean" or any(
            v.ref.uses_fitted for v in self.variance_variables()
        )
        return [Trait.OF_FGLS, *[Trait.OF_FITTED] * fitted]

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
