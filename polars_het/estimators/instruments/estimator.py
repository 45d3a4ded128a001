"""Two-stage least squares and two-step GMM."""

from dataclasses import dataclass, replace

import numpy as np

from polars_het.common import checks, linalg
from polars_het.common.capabilities import Capability as Can
from polars_het.common.status import Status, worst
from polars_het.common.types import Array
from polars_het.covariance.hc import Classical
from polars_het.covariance.sandwich import Covariance
from polars_het.estimators.base import Estimator
from polars_het.estimators.instruments import diagnostics, stages
from polars_het.estimators.instruments.coordinates import Coordinates
from polars_het.estimators.instruments.fit import IVFit
from polars_het.fitting.core import assess
from polars_het.fitting.estimates import Figure, Inference
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import NOT_SUMS, USUAL, FitKind, SmallSamples
from polars_het.model.design import Design, term_name, variables_of

_TWO_STAGES = (
    FitKind(
        "two-stage least squares",
        "`iv` fit",
        # Whether its instruments are weak depends on the covariance.
        USUAL - {Can.STORED_CLASSICAL} | {Can.INSTRUMENTS, Can.KNOWN_ERRORS},
        minimises_loss=False,
        small_samples=SmallSamples(pooled_bias=2.0),
        first_format=2,
    )
    .lacking(
        [Can.VARIANCE_MODEL, Can.POWER, Can.NEW_ERROR],
        "it is valid only where the disturbances do not depend on the regressors. Robust "
        "standard errors and method='gmm' allow for unequal variances.",
    )
    .lacking([Can.ADDING, Can.MOMENTS, Can.BOOTSTRAP], NOT_SUMS)
    .lacking([Can.OTHER_MEAN], "it would ignore the instruments.")
)
KINDS = {"2sls": _TWO_STAGES, "gmm": replace(_TWO_STAGES, id="two-step GMM")}


@dataclass(frozen=True, eq=False)
class InstrumentalVariables(Estimator):
    design: Design
    method: str
    cov: Covariance  # whose kind gives GMM its weights

    def __post_init__(self) -> None:
        checks.choice("method", self.method, tuple(KINDS))

    @property
    def ordered(self) -> bool:  # type: ignore[override]
        return self.method == "gmm" and self.cov.unadjusted.ordered

    @property
    def kind(self) -> FitKind:
        return KINDS[self.method]

    def first_design(self, design: Design) -> Design:
        return replace(design, terms=(*design.exogenous, *design.instruments, *design.endogenous))

    def figures(self, fit: Fit, cov: Covariance, inference: Inference) -> list[Figure]:
        return diagnostics.figures(fit, cov, inference)

    def estimate(self, start: Fit) -> Fit:
        design, terms = self.design, [column.term for column in start.x.columns]
        n_exogenous, n_instruments = (
            sum(map(set(map(term_name, part)).__contains__, terms))
            for part in (design.exogenous, design.instruments)
        )
        space = Coordinates(start, n_exogenous, n_exogenous + n_instruments)
        two = stages.two_stages(space, _chosen_bases(space))
        fit, failure = two.fit, Status.NOT_IDENTIFIED.where(~two.identified)
        weighs = self.method == "gmm" and n_instruments > 0 and not isinstance(self.cov, Classical)
        if weighs:
            weights = stages.weights(two, self.cov)
            fit, failure = stages.efficient(two, weights), worst(failure, weights.failure)
        fit, name = _in_own_terms(fit, space, design), term_name(design.endogenous[0])
        own = IVFit.of(fit, stages=two, first_endogenous=name, weighs_moments=weighs)
        return own.failing(failure * start.estimated)


def _chosen_bases(space: Coordinates) -> Array:
    """(k,) the endogenous columns that hold the effect in a base level which the formula names.

    That is the base's own column in `C(t, Treatment(2)):d`, and d in `C(t, Treatment(2)) * d`.
    """
    x = space.joint.x
    chosen = {each.slot for each in x.levels if each.variable.ref.base is not None}
    pieces = {j: set(x.columns[j].pieces) for j in space.endogenous}
    bases = [
        own if piece.code == 0 else own - {piece}
        for own in pieces.values()
        for piece in own
        if piece.slot in chosen
    ]
    return np.array([pieces.get(j) in bases for j in space.regressors], dtype=bool)


def _in_own_terms(fit: Fit, space: Coordinates, design: Design) -> Fit:
    """The same fit in the model's own terms, so that it predicts from their actual values."""
    start = space.joint
    joint = space.joint.solution
    places = [*space.regressors, len(space.joint.x)]
    x = fit.x.narrowed(variables_of(design.terms))
    problem = replace(
        fit.solution.problem,
        variables=lambda rows: joint.centred(rows)[places],
        origin=None if joint.offset is None else joint.offset[:, places],
    )
    solution = replace(fit.solution, problem=problem)
    # Rounding in narrow floats can leave a residual where the variables fit exactly.
    solution.dependent[:, -1] |= joint.perfect & (
        np.sqrt(solution.sse)
        <= linalg.inner(np.abs(solution.basis[:, :, -1]), space.noise[:, places])
    )
    status, _ = assess(solution, x.included)
    saturated = joint.n - joint.absorbed <= joint.kept[:, : space.n_known].sum(axis=1)
    status = np.where(start.estimated, start.effects.qualified(status), start.status)
    fit = replace(
        fit,
        x=x,
        solution=solution,
        status=status,
        effects=start.effects.of_terms(places, solution, x),
        means=None if start.means is None else start.means[:, places],
    )
    return fit.failing(Status.TOO_FEW_ROWS.where(start.estimated & saturated))
