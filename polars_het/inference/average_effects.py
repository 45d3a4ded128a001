"""A treatment's average effect or lift: what a call asks for, and the contrasts of the arms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from polars_het.common import checks
from polars_het.common.status import Status, worst
from polars_het.common.tables import Table, only
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.covariance.sandwich import Sandwich
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.arms import arms_of, mean_predictions
from polars_het.model.design import Design, variables_of
from polars_het.model.inputs import Inputs
from polars_het.model.logarithms import logarithm_in
from polars_het.model.responses import RESPONSE_KEY
from polars_het.model.variables import Variable

_ROUNDING = 1e-10  # A mean that is so small a part of what it was summed from is 0.
_UNEQUAL = (
    "the weights are unequal, and the effect is a plain mean over the rows. If they say how many "
    "units a row stands for, pass weighted=True; if they are precisions, weighted=False"
)


def _treatment_of(name: object, design: Design) -> Variable:
    """The treatment, found by its term's name or by the column that it reads."""
    if not isinstance(name, str):
        raise TypeError(f"`average_effect` takes the name of one regressor; got {name!r}")
    variables = list(dict.fromkeys(variables_of(design.terms)))
    named = [v for v in variables if v.ref.name == name]
    found = named or [v for v in variables if list(v.reads) == [name] and v.role == "level"]
    if not found or found[0].sources:
        names = [v.ref.name for v in variables if not v.sources]
        raise ValueError(f"the model has no regressor {name!r}; {checks.suggestion(name, names)}")
    for other in [*variables, *filter(None, [design.offset])]:
        if other is not found[0] and other.reads.keys() & found[0].reads.keys():
            raise ValueError(
                f"{other.ref.name!r} is made from the same column as {name!r}, and would not "
                "change with it; write interactions as `a:b` or `a * b` in a formula"
            )
    return found[0]


@dataclass(frozen=True)
class Question:
    """What a call asks for."""

    treatment: Variable
    relative: bool
    weights: Variable | None  # the analytic ones that the user gave
    weighted: bool | None
    logarithms: Mapping[str, float]  # for a lift, c of each response that is c·ln y

    @staticmethod
    def of(
        design: Design, inputs: Inputs, treatment: object, relative: bool, weighted: bool | None
    ) -> "Question":
        checks.flag("relative", relative)
        if weighted is not None:
            checks.flag("weighted", weighted)
        responses = inputs.stack.members.values() if inputs.stack else [design.response]
        units = {y.ref.name: _logarithm_unit(y) for y in responses if relative}
        logarithms = {name: unit for name, unit in units.items() if unit is not None}
        variable = _treatment_of(treatment, design)
        return Question(variable, relative, design.weights, weighted, logarithms)


def _logarithm_unit(response: Variable) -> float | None:
    name, found = response.ref.name, logarithm_in(response.ref.expr)
    cure = "For that, fit the plain column, as with `poisson`."
    if response.sources or (found is not None and found.unit is None):
        warn(
            f"the lift is that of {name!r} itself, which has no natural zero, and is not the "
            f"relative change of what it is made from. {cure}"
        )
        return None
    if found is not None and found.shifted:
        warn(
            f"{name!r} adds a constant to a number, so the lift is that of their sum. It depends "
            f"on the units, and is not the relative change of the number. {cure}"
        )
    return found and found.unit


def _logarithms(fit: Fit, question: Question) -> Array:
    """(groups, 1) c where the response is c·ln y, and otherwise NaN."""
    known, stack = question.logarithms, fit.inputs.stack
    names = fit.engine.groups.keys[RESPONSE_KEY] if stack else [fit.y.ref.name]
    return np.array([known.get(name, np.nan) for name in names])[:, None]


def _lifts(
    fit: Fit, question: Question, gaps: Array, along: Array, base: Array, along_base: Array
) -> tuple[Array, Array]:
    """Each difference relative to the control's mean, and its direction."""
    offset = fit.kind.link.is_linear * fit.solution.centres[:, -1:]
    level, size = base + offset, np.abs(base) + np.abs(offset)
    level = np.where(np.abs(level) > _ROUNDING * (size + np.abs(gaps)), level, np.nan)
    lifts = gaps / np.abs(level)
    pull = (lifts * np.sign(level))[:, :, None] * along_base
    directions = (along - pull) / np.abs(level)[:, :, None]
    # A logarithm has no natural zero, and its differences are already relative.
    logged = np.isfinite(unit := _logarithms(fit, question))
    steep = (np.exp(gaps / unit) / unit)[:, :, None] * along
    return (
        np.where(logged, np.expm1(gaps / unit), lifts),
        np.where(logged[:, :, None], steep, directions),
    )


def average_effect(sandwich: Sandwich, question: Question, inference: Inference) -> Table:
    fit, arms = sandwich.fit, arms_of(sandwich.fit, question.treatment)
    weighted = fit.kind.weighs_trials if question.weighted is None else question.weighted
    means = mean_predictions(fit, arms, question.weights, weighted)
    base, along_base, known_base = (
        each[np.arange(fit.n_groups), arms.control][:, None] for each in means[:3]
    )
    values, directions = means.values[:, 1:] - base, means.directions[:, 1:] - along_base
    names, present = arms.names, arms.present
    if question.relative:
        values, directions = _lifts(fit, question, values, directions, base, along_base)
        names = [f"lift({name})" for name in names]
    whole = fit.estimated & (fit.status != Status.SEPARATED)  # Those rows count in the mean too.
    known = means.known[:, 1:] & known_base & (whole & arms.controlled)[:, None] & present
    finite = known & np.isfinite(values) & np.isfinite(directions).all(axis=2)
    directions = np.where(finite[:, :, None], directions, 0.0)
    variances, status = sandwich.variances(directions)
    lacking = ~present.any(axis=1) | (~arms.controlled & ~fit.collinear.any(axis=1))
    status = worst(
        sandwich.status,
        status,
        Status.NO_VARIATION.where(fit.estimated & lacking),
        Status.NON_FINITE.where((known & ~finite).any(axis=1)),
    )
    table = replace(
        sandwich.estimates(),
        names=names,
        values=only(finite, values),
        variances=variances,
        df=sandwich.df_along(directions),
        status=status,
        shown=present | (~present.any(axis=1, keepdims=True) & (np.arange(len(names)) == 0)),
    ).table(inference)
    unsaid = question.weighted is None and not weighted
    return replace(table, cautions={_UNEQUAL: means.unequal & finite.any(axis=1) & unsaid})
