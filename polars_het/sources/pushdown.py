"""Move a later filter on the keys to before the passes, so that other groups are never read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

import polars as pl

from polars_het.engine.seam.groups import locate
from polars_het.model.expression_trees import FITTED, conjuncts, is_elementwise, root_names
from polars_het.model.inputs import Inputs
from polars_het.model.responses import Stack
from polars_het.model.variables import USABLE, Variable


@dataclass(frozen=True)
class KeyFilter:
    conditions: Sequence[pl.Expr]
    slots: Mapping[str, str]  # of the keys, by their names in the conditions
    groups: pl.DataFrame | None = None  # the only keys to keep, in place of conditions
    stack: Stack | None = None  # if it may be asked about rows that have no response yet

    def __bool__(self) -> bool:
        """Whether it may leave a group out."""
        return bool(self.conditions) or self.groups is not None

    @staticmethod
    def of(predicate: pl.Expr | None, slots: Mapping[str, str], inputs: Inputs) -> "KeyFilter":
        """The parts of a predicate that use only these keys."""
        if predicate is None or not separable(inputs):
            return EVERY_GROUP
        parts = [(part, set(part.meta.root_names())) for part in conjuncts(predicate)]
        parts = [(part, names) for part, names in parts if names and names <= slots.keys()]
        used = {name: slots[name] for _, names in parts for name in names}
        return KeyFilter([part for part, _ in parts], used)

    @staticmethod
    def asked(
        conditions: Sequence[pl.Expr], slots: Mapping[str, str], inputs: Inputs
    ) -> "KeyFilter":
        """Conditions that must all be met, and so must be on these keys alone."""
        dtypes = {key.slot: key.ref.dtype for key in inputs.keys}
        schema = {name: dtypes[slot] for name, slot in slots.items()}
        for condition in conditions:
            if others := [
                name for name in root_names(condition) if name not in {*slots, "n_obs", "status"}
            ]:
                raise ValueError(
                    f"`filter` on a fit chooses groups by their keys, which are {list(slots)}, and "
                    f"by `n_obs` and `status`; got {others[0]!r}. For rows of the table, use its "
                    "own `filter`."
                )
        for condition in conditions:
            if not is_elementwise(condition, schema):
                raise ValueError(f"{condition} compares groups; filter on the keys' own values")
        require_separable(inputs)
        return KeyFilter(conditions, slots, stack=inputs.stack)

    def narrowed(self, inputs: Inputs) -> Inputs:
        """The inputs without the layers that no group can keep."""
        if (stack := inputs.stack) is None:
            return inputs
        slots = {key.ref.name: key.slot for key in stack.keys}
        if not (own := [each for each in self.conditions if set(root_names(each)) <= slots.keys()]):
            return inputs
        return replace(
            inputs, stack=stack.among(stack.table.filter(KeyFilter(own, slots).mask(stack.table)))
        )

    def mask(self, keys: pl.DataFrame) -> pl.Series:
        """The mask of a frame with the keys' slots. A wide row passes if one layer does."""
        if (stack := self.stack) and stack.keys[0].slot not in keys.columns:
            return reduce(or_, (self.mask(stack.labelled(keys, name)) for name in stack.names))
        if self.groups is not None:
            return pl.Series(locate(keys, self.groups) >= 0)
        named = pl.DataFrame({name: keys.get_column(slot) for name, slot in self.slots.items()})
        met = pl.all_horizontal(self.conditions).fill_null(False).alias(USABLE)
        return named.with_columns(met).get_column(USABLE)

    def __call__(self, prepared: pl.LazyFrame) -> pl.LazyFrame:
        """Polars takes it from here to the scan, as far as the model's expressions allow."""
        if (groups := self.groups) is not None:
            return prepared.join(
                groups.lazy(), groups.columns, "semi", nulls_equal=True, maintain_order="left"
            )
        if not self.conditions:
            return prepared
        named = prepared.with_columns(pl.col(slot).alias(name) for name, slot in self.slots.items())
        return named.filter(self.conditions).drop(self.slots)


EVERY_GROUP = KeyFilter((), {})


def plain_keys(inputs: Inputs, but: Sequence[Variable] = ()) -> dict[str, str]:
    """The slots of the keys that are columns of the frame, by name."""
    plain = (key for key in inputs.row_keys if key.ref.expr is None and not key.spellings)
    return {key.ref.name: key.slot for key in plain if all(key.slot != v.slot for v in but)}


def require_separable(inputs: Inputs) -> None:
    if not separable(inputs):
        raise ValueError("this fit has an expression of het.fitted() that looks across groups")


def separable(inputs: Inputs) -> bool:
    """Whether no expression of het.fitted() looks across groups."""
    schema = {**inputs.schema, FITTED: pl.Float64()}
    late = (v.ref.expr for v in inputs.variables if v.ref.uses_fitted and not v.ref.is_fitted)
    return all(expr is None or is_elementwise(expr, schema) for expr in late)
