"""The rows of a SQL table, as the kernel of a prediction sees them."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.memory import WithVector
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Function, Rows
from polars_het.engine.seam.symbols import SymbolVector
from polars_het.fitting.absorbing.estimated import added, addends
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.model.variables import USABLE, Variable
from polars_het.scoring.expressions import of_recipe
from polars_het.scoring.inputs import SqlInputs
from polars_het.scoring.nodes import Lookup, Node, call, node, stored, values_in, where

_LONGEST_SUM = 32  # Parsers limit an expression's depth.


class SqlRows(Rows):
    """Rows that find their own among some groups of a fit, and their numbers by joins."""

    def __init__(self, fit: Fit, inputs: SqlInputs, among: Array) -> None:
        super().__init__()
        self._fit, self._inputs = fit, inputs
        self._chosen = np.flatnonzero(among & fit.estimated)
        self._places = np.full(fit.n_groups, -1)
        self._places[self._chosen] = np.arange(len(self._chosen))
        self._groups = inputs.groups(fit.engine.groups.keys, among, fit.estimated)
        self._group = Node("stored", value=np.arange(len(self._chosen)), table=self._groups)
        self._slots: dict[str, Node] = {USABLE: node(1.0)}

    def if_found(self, value: Node) -> Node:
        """Null for the rows of other groups."""
        if not (self._groups.on or self._groups.span):
            return value
        return where(Node("is not null", (self._group,)), value)

    def column(self, slot: str) -> Node:
        if slot not in self._slots:
            self._slots |= self._made(slot)
        return self._slots[slot]

    def _made(self, slot: str) -> dict[str, Node]:
        """That slot, and any that come with it."""
        for levels in self._fit.x.levels:
            if slot == levels.slot:
                return {slot: self._code(levels)}
        for variable in self._fit.inputs.variables:
            if variable.sources and slot in (variable.slot, *variable.basis):
                return self._derived(variable)
            if slot in (variable.slot, variable.rest):
                read = self._inputs.number if slot == variable.slot else self._inputs.remainder
                return {slot: read(variable)}
        return self._effects()

    def _table(self, variable: Variable, groups: Array, levels: pl.Series) -> Lookup:
        table = Lookup(len(groups), groups, self._inputs.matching(variable, levels))
        if self._groups.on or self._groups.span:
            table.on.insert(0, (self._group, pl.Series(groups)))
        return table

    def _code(self, levels: Levels) -> Node:
        groups, codes = np.nonzero(levels.present[self._chosen])
        return stored(codes, self._table(levels.variable, groups, levels.values.gather(codes)))

    def _derived(self, variable: Variable) -> dict[str, Node]:
        if isinstance(step := self._fit.x.learned.step(variable), WithVector):
            return dict(zip(step.slots, step.kernel(self, step.reads).entries, strict=True))
        sources = [self.column(source.slot) for source in variable.sources]
        return {variable.slot: of_recipe(variable.ref, sources)}

    def _effects(self) -> dict[str, Node]:
        effects, found = self._fit.effects, []
        tables = addends(effects.factors, effects.tables)
        for factor, table in zip(effects.factors, tables, strict=True):
            places = self._places[table[GROUP].to_numpy()]
            own, level = table.filter(places >= 0), factor.slot
            lookup = self._table(factor, places[places >= 0], own[level])
            numbers = own.drop(GROUP, level)
            found.append({each.name: stored(each.to_numpy(), lookup) for each in numbers})
        return added(found, where, node)

    def columns(self, slots: Sequence[str | None]) -> SymbolVector:
        return self.stack(*(1.0 if slot is None else self.column(slot) for slot in slots))

    def stack(self, *parts: Any) -> SymbolVector:
        return SymbolVector.joining(parts, node)

    def lookup(self, values: Array) -> Any:
        if values.ndim == 2:
            return SymbolVector([self.lookup(each) for each in values.T])
        return node(values[0]) if len(values) == 1 else stored(values[self._chosen], self._groups)

    def transform(self, vector: SymbolVector, matrix: Array) -> SymbolVector:
        return self.stack(*(self.dot(vector, self.lookup(m)) for m in np.moveaxis(matrix, 2, 0)))

    def dot(self, left: SymbolVector, right: SymbolVector) -> Node:
        """The terms of a categorical are added up beforehand, into a number for each level."""
        terms, by_level = list[Node](), dict[Lookup, Any]()
        for term in (left * right).entries:
            if term.is_known and term.table is not None and term.table.groups is not None:
                by_level[term.table] = by_level.get(term.table, 0.0) + values_in(term, term.table)
            else:
                terms.append(term)
        return _sum([*terms, *(stored(values, table) for table, values in by_level.items())])

    def apply(self, function: Function, value: Any) -> Node:
        return call(function, value)

    def where(self, condition: Any, then: Any, otherwise: Any) -> Node:
        return where(condition, then, otherwise)


def _sum(terms: Sequence[Node]) -> Node:
    if len(terms) <= _LONGEST_SUM:
        return reduce(operator.add, terms, node(0.0))
    size = math.ceil(len(terms) / _LONGEST_SUM)
    return _sum([_sum(terms[i : i + size]) for i in range(0, len(terms), size)])
