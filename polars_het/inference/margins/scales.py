"""Responses that are written as logarithms, whose differences are already relative."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.engine.seam.rows import Column, Rows
from polars_het.fitting.fit import Fit
from polars_het.fitting.links import Link
from polars_het.model.design import Design
from polars_het.model.inputs import Inputs
from polars_het.model.logarithms import logarithm_in
from polars_het.model.responses import RESPONSE_KEY
from polars_het.model.variables import Variable


def logarithms_of(design: Design, inputs: Inputs, noun: str) -> dict[str, float]:
    """c of each response that is c·ln y. A warning calls the relative change by the `noun`."""
    responses = (inputs.stack and inputs.stack.members.values()) or [design.response]
    units = {y.ref.name: _unit(y, noun) for y in responses}
    return {name: unit for name, unit in units.items() if unit is not None}


def _unit(response: Variable, noun: str) -> float | None:
    name, found = response.ref.name, logarithm_in(response.ref.expr)
    cure = "For that, fit the plain column, as with `poisson`."
    if response.sources or (found is not None and found.unit is None):
        warn(
            f"the {noun} is that of {name!r} itself, which has no natural zero, and is not the "
            f"relative change of what it is made from. {cure}"
        )
        return None
    if found is not None and found.shifted:
        warn(
            f"{name!r} adds a constant to a number, so the {noun} is that of their sum. It depends "
            f"on the units, and is not the relative change of the number. {cure}"
        )
    return found and found.unit


def units_of(fit: Fit, logarithms: Mapping[str, float]) -> Array:
    """(groups, 1, 1) c where the response is c·ln y, and otherwise NaN."""
    keys = fit.engine.groups.keys
    names = keys[RESPONSE_KEY] if RESPONSE_KEY in keys.columns else [fit.y.ref.name] * fit.n_groups
    return np.array([logarithms.get(name, np.nan) for name in names]).reshape(-1, 1, 1)


def relative_scale(link: Link, logged: Array) -> Link:
    """The logarithm of a prediction, which for the `logged` groups is the prediction itself."""
    if logged.all() or not logged.any():
        return link if logged.all() else link.logarithm
    return _Either(logged, link, link.logarithm)


@dataclass(frozen=True, eq=False)
class _Either(Link):
    chosen: Array
    first: Link
    second: Link
    is_linear, has_pole = False, True

    def _choose(self, rows: Rows, first: Column, second: Column) -> Column:
        return rows.where(rows.lookup(self.chosen * 1.0) > 0, first, second)

    def mean(self, rows: Rows, index: Column) -> Column:
        return self._choose(rows, self.first.mean(rows, index), self.second.mean(rows, index))

    def slope(self, rows: Rows, index: Column) -> Column:
        return self._choose(rows, self.first.slope(rows, index), self.second.slope(rows, index))

    def bend(self, rows: Rows, index: Column) -> Column:
        return self._choose(rows, self.first.bend(rows, index), self.second.bend(rows, index))

    def sign(self, rows: Rows, index: Column) -> Column:
        return self._choose(rows, self.first.sign(rows, index), self.second.sign(rows, index))
