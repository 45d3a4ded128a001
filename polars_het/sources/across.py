"""The steps that look at all of a fit's groups first, on any source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_het.common import checks
from polars_het.common.tables import TEST, Table
from polars_het.covariance.posterior import PosteriorErrors
from polars_het.fitting.fit import Fit
from polars_het.model.arguments import listed_names
from polars_het.pooling.cautions import warn_of_borrowing
from polars_het.pooling.evidence import Evidence
from polars_het.pooling.families import Families, Plan
from polars_het.pooling.shrunken import Borrowed, Shrinkage
from polars_het.sources.call import Call
from polars_het.sources.pushdown import KeyFilter, require_separable
from polars_het.sources.query import Model
from polars_het.sources.revisions import Borrowing
from polars_het.sources.runner import Runner

OUTCOMES = {name: TEST[name] for name in ("n_obs", "status")}
"""What `filter` can ask of a group, besides its keys."""


def family_slots(call: Call, within: object) -> list[str]:
    """The slots of the keys that a family shares: those `within`, and the model's own."""
    slots, names = call.key_slots, [] if within is None else listed_names("within", within)
    if others := [name for name in names if name not in slots]:
        hint = checks.suggestion(others[0], slots) if slots else "the fit has none"
        raise ValueError(
            f"`within` takes the fit's keys, and {others[0]!r} is none of them; {hint}"
        )
    shared = {slots[name] for name in names} | set(call.inputs.own_keys)
    return [slot for slot in call.inputs.by if slot in shared]


def checked_terms(terms: object, moderate: bool, level: float) -> list[str]:
    checks.flag("moderate", moderate)
    checks.number("level", level, 0, 1)
    chosen = [] if terms is None else listed_names("terms", terms)
    if terms is not None and not chosen:
        raise ValueError("`terms` is empty; leave it out for all but the intercept")
    return chosen


def planned(call: Call, terms: object, within: object, moderate: bool, level: float) -> Plan:
    chosen = checked_terms(terms, moderate, level)
    return Plan(call.model.design, call.term_names([chosen]), family_slots(call, within), moderate)


def families(runner: Runner, model: Model, plan: Plan) -> Families | None:
    """The families, or None if the fit has no group."""
    cov = model.cov

    def read(fit: Fit) -> Evidence:
        with np.errstate(all="ignore"):
            return Evidence.of(cov.sandwich(fit))

    pieces = [piece for piece in runner.each(model, read, cov.ordered) if len(piece.n_obs)]
    return Families.of(Evidence.joined(pieces), plan) if pieces else None


def shrunken(call: Call, plan: Plan) -> Call:
    model = call.model

    def borrowing(runner: Runner) -> Runner:
        if call.runner.is_lazy:  # So that the groups are fitted once, and not for each step.
            runner = runner.collected().remembering(model)
        found = families(runner, model, plan)
        with np.errstate(all="ignore"):
            if found is not None:
                warn_of_borrowing(found)
            borrowed = None if found is None else Borrowed.of(found)
        return replace(runner, revision=Borrowing(model, borrowed))

    own = replace(model, estimator=Shrinkage(model.estimator), cov=PosteriorErrors(model.cov.label))
    return replace(call, runner=call.runner.then(borrowing), model=own, verb="shrunken")


def among_outcomes(call: Call, conditions: Sequence[pl.Expr], slots: Mapping[str, str]) -> Call:
    """The groups that meet conditions on `OUTCOMES`, and on their keys by these names."""
    model, cov = call.model, call.model.cov
    some = replace(model, inputs=KeyFilter(conditions, slots).narrowed(model.inputs)).of_some_rows()
    require_separable(model.inputs)

    def read(fit: Fit) -> pl.DataFrame:
        with np.errstate(all="ignore"):
            table = Table({"n_obs": fit.n_obs, "status": cov.sandwich(fit).status})
        return table.frame(fit.engine.groups.keys, fit.n_groups, OUTCOMES)

    def choosing(runner: Runner) -> Runner:
        if not (pieces := runner.each(model, read, cov.ordered)):
            return runner
        groups = pl.concat(pieces)
        met = KeyFilter(conditions, {name: name for name in OUTCOMES} | dict(slots)).mask(groups)
        if model.inputs.by:
            kept = groups.filter(met)[model.inputs.by]
            return runner.among(some, KeyFilter((), {}, kept, model.inputs.stack))
        if not met.all():
            raise ValueError("this fit has no `by`, and its one group does not pass the filter")
        return runner

    return replace(call, runner=call.runner.then(choosing), model=some)
