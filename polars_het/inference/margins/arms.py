"""The values of a categorical or of a treatment, and the one that each group compares them with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels


class Arms(NamedTuple):
    values: pl.Series
    control: Array  # each group's, among those
    names: Sequence[str]  # of all but the first
    present: Array  # (groups, names) those that a group has
    controlled: Array  # the groups that have their control

    @staticmethod
    def of_levels(fit: Fit, levels: Levels) -> "Arms":
        variable, zeros = levels.variable, np.zeros(fit.n_groups, dtype=np.intp)
        if levels not in fit.x.contrasts:  # The fit itself has no base to warn of.
            levels.warn_of_other_bases(fit.estimated)
        dummies = levels.dummies(all_levels=False) or [(variable.ref.name, 1, zeros > 0)]
        chosen = variable.ref.base is not None or levels.values.to_list() == [False, True]
        first = np.column_stack([levels.present, zeros + 1]).argmax(axis=1)
        names, _, groups = zip(*dummies, strict=True)
        if variable.ref.is_column:  # C(arm, Treatment('a'))[T.b] is just arm[T.b].
            column, typed = next(iter(variable.reads)), variable.ref.name
            names = tuple(column + name.removeprefix(typed) for name in names)
        control = zeros if chosen else np.minimum(first, len(names))
        return Arms(levels.values, control, names, np.column_stack(groups), first == control)

    @staticmethod
    def of_flag(name: str, able: Array) -> "Arms":
        """True against False, in the groups that are `able`."""
        zeros = np.zeros(len(able), dtype=np.intp)
        return Arms(pl.Series([False, True]), zeros, [name], able[:, None], zeros == 0)

    @property
    def shown(self) -> Array:
        """A group that has no contrast keeps one row."""
        first = np.arange(len(self.names)) == 0
        return np.asarray(self.present | (~self.present.any(axis=1, keepdims=True) & first))

    @property
    def lacking(self) -> Array:
        return np.asarray(~self.present | ~self.controlled[:, None])
