"""The mean prediction with a treatment set to each of its values, on the same rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_het.common import checks, linalg
from polars_het.common.status import Status, worst
from polars_het.common.tables import Table, only
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.covariance.sandwich import Sandwich
from polars_het.engine.seam.rows import Rows, Summands, VectorKernel
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.fitting.regressors import Regressors
from polars_het.fitting.rounding import resolutions
from polars_het.model.design import Design, variables_of
from polars_het.model.inputs import Inputs
from polars_het.model.logarithms import logarithm_unit
from polars_het.model.variables import Variable

_ROUNDING = 1e-10  # A mean that is so small a part of what it was summed from is 0.
_UNEQUAL = (
    "the weights are unequal, and the effect is a plain mean over the rows. If they say how many "
    "units a row stands for, pass weighted=True; if they are precisions, weighted=False"
)


def _treatment_of(name: object, design: Design) -> Variable:
    """By its term's name, or by the column that it reads."""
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
    expr, reads = response.ref.expr, response.reads
    unit = logarithm_unit(expr, reads)
    if response.sources or (unit is None and logarithm_unit(expr, reads, large=True)):
        warn(
            f"the lift is that of {response.ref.name!r} itself, which has no natural zero, and is "
            "not the relative change of what it is made from. For that, fit the plain column, "
            "as with `poisson`."
        )
    return unit


class Arms(NamedTuple):
    """The treatment's values are 0, 1 and so on, in its `slot`."""

    slot: str
    control: Array  # each group's
    names: Sequence[str]  # from the value 1
    present: Array  # (groups, names) those that a group has
    controlled: Array  # the groups that have their control


def _arms(fit: Fit, treatment: Variable) -> Arms:
    zeros = np.zeros(fit.n_groups, dtype=np.intp)
    for levels in fit.x.levels:
        if levels.variable is treatment:
            if levels not in fit.x.contrasts:  # The fit itself has no base to warn of.
                levels.warn_of_other_bases(fit.estimated)
            dummies = levels.dummies(all_levels=False) or [(treatment.ref.name, 1, zeros > 0)]
            chosen = treatment.ref.base is not None or levels.values.to_list() == [False, True]
            first = np.column_stack([levels.present, zeros + 1]).argmax(axis=1)
            names, _, groups = zip(*dummies, strict=True)
            if treatment.ref.is_column:  # C(arm, Treatment('a'))[T.b] is just arm[T.b].
                column, typed = next(iter(treatment.reads)), treatment.ref.name
                names = tuple(column + name.removeprefix(typed) for name in names)
            control = zeros if chosen else np.minimum(first, len(names))
            return Arms(levels.slot, control, names, np.column_stack(groups), first == control)
    slot = treatment.slot

    def others(rows: Rows) -> Summands:
        value = rows.column(slot)
        return Summands(totals=rows.stack(rows.indicator((value != 0) & (value != 1))))

    binary = fit.engine.sum(others, fit.estimated).totals == 0
    return Arms(slot, zeros, [treatment.ref.name], binary, zeros == 0)


class Factored(NamedTuple):
    """The regressors in every arm, from one vector u that no arm changes.

    In arm a, the centred column j is `on[a, j]`·u[`places[j]`] − `shifts[j]`.
    """

    u: VectorKernel  # starts with 1
    places: Array
    on: Array  # (arms, k)
    shifts: Array  # (groups, k)

    @staticmethod
    def of(fit: Fit, arms: Arms) -> "Factored":
        columns, centres = list(Regressors.constant_alone().columns), fit.solution.centres[:, :-1]
        known, offsets = {columns[0].pieces: 0}, [np.zeros(fit.n_groups)]
        places, on = [], np.ones((len(arms.names) + 1, len(fit.x)))
        treated = np.zeros(len(fit.x), dtype=bool)
        for j, column in enumerate(fit.x.columns):
            rest = tuple(piece for piece in column.pieces if piece.slot != arms.slot)
            for piece in set(column.pieces) - set(rest):
                on[:, j] = np.arange(len(on)) == (1 if piece.code is None else piece.code)
                treated[j] = True
            if treated[j] and rest in known:
                places.append(known[rest])
                continue
            places.append(len(columns))
            known |= {rest: len(columns)} if treated[j] else {}
            columns.append(column._replace(pieces=rest))
            offsets.append(centres[:, j] * ~treated[j])
        problem, offset = Regressors(columns).problem, np.column_stack(offsets)
        return Factored(
            lambda rows: problem.less(rows, offset), np.array(places), on, centres * treated
        )

    def coefficients(self, slopes: Array) -> Array:
        """(groups, u, arms) those of u."""
        owners = np.arange(self.places.max() + 1)[:, None] == self.places
        result: Array = owners @ (slopes[:, :, None] * self.on.T)
        result[:, 0] -= linalg.inner(slopes, self.shifts)[:, None]
        return result

    def regressors(self, sums: Array) -> Array:
        """(groups, arms, k) from (groups, arms, u) sums of u."""
        result: Array = sums[:, :, self.places] * self.on - sums[:, :, :1] * self.shifts[:, None]
        return result


class Means(NamedTuple):
    values: Array  # (groups, arms) the mean prediction, less a linear response's offset
    directions: Array  # (groups, arms, k)
    known: Array  # (groups, arms) whether the rows determine it
    unequal: Array  # the groups whose weights differ


def _means(fit: Fit, arms: Arms, weights: Variable | None, weighted: bool) -> Means:
    """One pass serves all arms."""
    solution, link, offset = fit.solution, fit.link, fit.offset and fit.offset.slot
    factored, n_arms = Factored.of(fit, arms), len(arms.names) + 1
    u, coefficients = factored.u, factored.coefficients(solution.slopes)
    level, slot = solution.centres[:, -1], weights and weights.slot

    def kernel(rows: Rows) -> Summands:
        given = rows.column(slot) if slot else 1.0
        weight, own = given if weighted else 1.0, u(rows)
        slopes, means = [weight], []
        if link is not None:
            indices = rows.transform(own, coefficients)
            shift = rows.lookup(level) + (rows.column(offset) if offset else 0.0)
            slopes = [weight * link.variance(rows, indices[a] + shift) for a in range(n_arms)]
            means = [weight * link.mean(rows, indices[a] + shift) for a in range(n_arms)]
        totals, peaks = rows.stack(weight, *means), rows.stack(given, -given)
        return Summands(rows.stack(*slopes), other=own, totals=totals, peaks=peaks)

    sums, totals, peaks = fit.engine.sum(kernel, fit.estimated)
    sums = sums / totals[:, :1, None]
    gradients = factored.regressors(sums)
    values = totals[:, 1:] / totals[:, :1] if link else linalg.times(gradients, solution.slopes)
    return Means(
        values,
        gradients @ solution.orthonormal[:, :-1, :-1],
        _estimable(fit, gradients / sums[:, :, :1]),
        peaks[:, 0] > -peaks[:, 1],
    )


def _estimable(fit: Fit, x: Array) -> Array:
    """Whether each (groups, arms, k) mean row keeps the relations that made terms collinear."""
    if fit.x.slack is None:
        return np.ones(x.shape[:2], dtype=bool)
    relations = fit.effects.relations(fit)
    rates = 1e-8 + 8 * resolutions([column.precision for column in fit.x.columns])
    allowed = (np.abs(x) * rates + fit.x.slack[:, None]) @ np.abs(relations)
    return np.asarray(~(np.abs(x @ relations) > allowed).any(axis=2))


def _logarithms(fit: Fit, question: Question) -> Array:
    """(groups, 1) c where the response is c·ln y, and otherwise NaN."""
    known, stack = question.logarithms, fit.inputs.stack
    names = fit.engine.groups.keys[stack.key.slot] if stack else [fit.y.ref.name]
    return np.array([known.get(name, np.nan) for name in names])[:, None]


def _lifts(
    fit: Fit, question: Question, gaps: Array, along: Array, base: Array, along_base: Array
) -> tuple[Array, Array]:
    """Each difference relative to the control's mean, and its direction."""
    offset = (fit.link is None) * fit.solution.centres[:, -1:]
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
    fit, arms = sandwich.fit, _arms(sandwich.fit, question.treatment)
    are_trials = fit.link is not None and fit.link.weighs_trials
    weighted = are_trials if question.weighted is None else question.weighted
    means = _means(fit, arms, question.weights, weighted)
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
