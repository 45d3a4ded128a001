"""Move a later filter on the keys to before the passes, so that other groups are never read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_het.model.expressions import FITTED, conjuncts, is_elementwise
from polars_het.model.inputs import Inputs


@dataclass(frozen=True)
class KeyFilter:
    conditions: Sequence[pl.Expr]
    slots: Mapping[str, str]  # of the keys, by their names in the conditions

    @staticmethod
    def of(predicate: pl.Expr | None, slots: Mapping[str, str], inputs: Inputs) -> "KeyFilter":
        """The parts of a predicate that use only these keys."""
        if predicate is None or not _separable(inputs):
            return EVERY_GROUP
        parts = [(part, set(part.meta.root_names())) for part in conjuncts(predicate)]
        parts = [(part, names) for part, names in parts if names and names <= slots.keys()]
        used = {name: slots[name] for _, names in parts for name in names}
        return KeyFilter([part for part, _ in parts], used)

    def __call__(self, prepared: pl.LazyFrame) -> pl.LazyFrame:
        """Polars takes it from here to the scan, as far as the model's expressions allow."""
        if not self.conditions:
            return prepared
        named = prepared.with_columns(pl.col(slot).alias(name) for name, slot in self.slots.items())
        return named.filter(self.conditions).drop(self.slots)


EVERY_GROUP = KeyFilter((), {})


def plain_keys(inputs: Inputs) -> dict[str, str]:
    """The slots of the keys that are columns of the frame, by name."""
    return {key.ref.name: key.slot for key in inputs.keys if key.ref.expr is None}


def _separable(inputs: Inputs) -> bool:
    """Whether no expression of het.fitted() looks across groups."""
    schema = {**inputs.schema, FITTED: pl.Float64()}
    late = (v.ref.expr for v in inputs.variables if v.ref.uses_fitted and not v.ref.is_fitted)
    return all(expr is None or is_elementwise(expr, schema) for expr in late)
