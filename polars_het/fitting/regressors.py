"""The columns of a regression, once the data has shown the levels of its categoricals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from operator import mul
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.checks import suggestion
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.engine.seam.base import Engine, Step
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector
from polars_het.fitting.levels import Levels
from polars_het.fitting.rounding import Precision
from polars_het.fitting.solution import Problem
from polars_het.fitting.transforms.learning import Learned, learn
from polars_het.model.design import INTERCEPT, Factor, Term, term_name, variables_of
from polars_het.model.dtypes import REST
from polars_het.model.inputs import Inputs
from polars_het.model.limits import check_term_count
from polars_het.model.variables import USABLE, Variable


class Piece(NamedTuple):
    """A factor of a column: a slot's number, or whether the slot holds a code."""

    slot: str
    code: int | None = None
    rest: str | None = None  # the slot of its remainder
    resolution: float = 0.0
    reads: frozenset[object] = frozenset()
    balanced: bool = False

    @staticmethod
    def of(variable: Variable) -> "Piece":
        reads, balanced = frozenset(variable.reads), variable.learns
        return Piece(variable.slot, None, variable.rest, variable.resolution, reads, balanced)


class Regressor(NamedTuple):
    name: str
    pieces: tuple[Piece, ...]  # none for the constant
    term: str  # the name that all dummies of a term share
    parts: tuple[str, ...] = ()  # of its name, one for each factor

    @property
    def rest(self) -> str | None:
        return self.pieces[0].rest if len(self.pieces) == 1 else None

    @property
    def precision(self) -> Precision:
        pieces = self.pieces
        return Precision(
            sum(piece.resolution for piece in pieces),
            frozenset().union(*(piece.reads for piece in pieces)),
            exact=self.rest is not None,
            wide=any(piece.rest for piece in pieces),
            balanced=len(pieces) == 1 and pieces[0].balanced,
        )


_CONSTANT = Regressor(INTERCEPT, (), INTERCEPT)
_BLANK = Regressor(INTERCEPT, (Piece(USABLE, -1),), INTERCEPT)
"""The one column of a model of effects alone, so that no array is empty. It is 0 and unlisted."""


@dataclass(frozen=True, eq=False)
class Regressors:
    columns: Sequence[Regressor]
    included: Array | None = None  # (groups, k); None if every group has every column
    levels: Sequence[Levels] = ()
    computed: Mapping[str, ColumnKernel] = field(default_factory=dict)  # slots not in the frame
    listed: Array | None = None  # the rows of a table, if it also has columns known to be dropped
    learned: Learned = field(default_factory=Learned)  # by the model's terms and its response
    variables: Sequence[Variable] = ()
    slack: Array | None = None  # (groups, k) that of the first solution, if it dropped a term

    @staticmethod
    def constant_alone() -> "Regressors":
        return Regressors([_CONSTANT])

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def constant(self) -> bool:
        return not self.columns[0].pieces

    @property
    def steps(self) -> list[Step]:
        """They add the slots that these columns read to newly prepared rows."""
        return [*self.learned.steps(self.variables), *(each.encode for each in self.levels)]

    @property
    def contrasts(self) -> list[Levels]:
        """The categoricals that have a column which compares a level with the base."""
        names = {part for column in self.columns for part in column.parts}
        return [
            each for each in self.levels if any(name in names for name, *_ in each.dummies(False))
        ]

    def warn_of_other_bases(self, groups: Array) -> None:
        for levels in self.contrasts:
            levels.warn_of_other_bases(groups)

    def warn_of_unused_bases(self, dropped: Array) -> None:
        """Warn if a term with a column for every level lost another than its chosen base."""
        chosen = {each.slot for each in self.levels if each.variable.ref.base is not None}
        for base, column in enumerate(self.columns if chosen else ()):
            if any(piece.slot in chosen and piece.code == 0 for piece in column.pieces):
                own = [each.term == column.term for each in self.columns]
                if (dropped[:, own].any(axis=1) & ~dropped[:, base]).any():
                    warn(
                        f"{column.term!r} has a column for every level, and one was dropped as "
                        "collinear, so its coefficients compare with that level and not with the "
                        "chosen base. Write * in place of : to use the base."
                    )
                    return

    def places(self, terms: Sequence[str]) -> list[int]:
        """The columns with these names, or of these categoricals. No names stand for all."""
        found: list[int] = []
        for term in terms:
            own = [i for i, column in enumerate(self.columns) if term in (column.name, column.term)]
            if not own:
                raise pl.exceptions.ColumnNotFoundError(
                    f"the model has no term {term!r}; {suggestion(term, self.names)}"
                )
            found += own
        return list(dict.fromkeys(found)) or list(range(len(self)))

    def shown(self, n_groups: int) -> Array:
        """(groups, k) the rows of a coefficient table. If there are terms, a group has one."""
        if self.columns[0] is _BLANK:
            return np.zeros((n_groups, 1), dtype=bool)
        listed = self.included if self.listed is None else self.listed
        if listed is None:
            return np.ones((n_groups, len(self)), dtype=bool)
        return listed | ~listed.any(axis=1, keepdims=True)

    @cached_property
    def _slots(self) -> list[str | None] | None:
        """The columns' slots, if they can be read as they are."""
        pieces = [column.pieces for column in self.columns]
        coded = any(piece.code is not None for factors in pieces for piece in factors)
        if coded or self.computed or any(len(factors) > 1 for factors in pieces):
            return None
        return [factors[0].slot if factors else None for factors in pieces]

    def _read(self, rows: Rows, slot: str) -> Column:
        return rows.once(self.computed[slot]) if slot in self.computed else rows.column(slot)

    def vector(self, rows: Rows) -> Vector:
        if self._slots is not None:
            return rows.columns(self._slots)
        pieces = [column.pieces for column in self.columns]
        values = {
            slot: self._read(rows, slot)
            for slot in dict.fromkeys(piece.slot for factors in pieces for piece in factors)
        }

        def value(piece: Piece) -> Column:
            column = values[piece.slot]
            return column if piece.code is None else rows.indicator(column == piece.code)

        columns = (reduce(mul, map(value, factors)) if factors else 1.0 for factors in pieces)
        return rows.stack(*columns)

    def _remainders(self, rows: Rows) -> Vector:
        return rows.stack(*(self._read(rows, c.rest) if c.rest else 0.0 for c in self.columns))

    def _magnitude(self) -> Array | None:
        """(groups, k) the size of what a learned column was computed from, and 0 for others."""
        if not (sizes := self.learned.magnitudes):
            return None
        zeros = np.zeros_like(next(iter(sizes.values())))
        numbers = ([p.slot for p in column.pieces if p.code is None] for column in self.columns)
        return np.column_stack([sizes.get(s[0], zeros) if len(s) == 1 else zeros for s in numbers])

    @cached_property
    def problem(self) -> Problem:
        """These columns as the variables of a problem."""
        return Problem(
            self.vector,
            constant=self.constant,
            included=self.included,
            magnitude=self._magnitude(),
            remainders=self._remainders if any(c.rest for c in self.columns) else None,
            precisions=[column.precision for column in self.columns],
        )

    def explaining(self, response: Variable | ColumnKernel) -> Problem:
        """The regression of a slot, or of what a kernel computes, on these columns."""
        if isinstance(response, Variable):
            last = Regressor("", (Piece.of(response),), "")
            problem = replace(self, columns=[*self.columns, last]).problem
            return replace(problem, mixed=response.mixed)
        own = self.problem

        def variables(rows: Rows) -> Vector:
            last = response(rows)  # First, as it reads the model's columns and so often these.
            return rows.stack(self.vector(rows), last)

        return replace(
            own,
            variables=variables,
            magnitude=None if own.magnitude is None else np.pad(own.magnitude, [(0, 0), (0, 1)]),
            remainders=own.remainders and (lambda rows: rows.stack(self._remainders(rows), 0.0)),
            precisions=[*own.precisions_of(len(self)), Precision()],
        )

    def computing(
        self, slots: Sequence[str], value: ColumnKernel, rest: ColumnKernel | None
    ) -> "Regressors":
        """The regressors with a kernel's value, and maybe its remainder, in these slots."""
        computed = dict.fromkeys(slots, value)
        if rest is None:
            return replace(self, computed=computed)
        computed |= {slot + REST: rest for slot in slots}

        def piece(old: Piece) -> Piece:
            return old._replace(rest=old.slot + REST) if old.slot in slots else old

        columns = [c._replace(pieces=tuple(map(piece, c.pieces))) for c in self.columns]
        return replace(self, columns=columns, computed=computed)

    def beside_constant(self, kept: Array) -> "Regressors":
        """The columns that a fit kept, after a constant, as an auxiliary regression needs them."""
        if self.columns[0] is _BLANK:
            return Regressors.constant_alone()
        own = replace(self, included=kept, listed=self.shown(len(kept)))
        return own if self.constant else own.after_constant()

    def chosen(self, places: Sequence[int]) -> "Regressors":
        included, listed, slack = (
            None if each is None else each[:, list(places)]
            for each in (self.included, self.listed, self.slack)
        )
        columns = [self.columns[j] for j in places]
        return replace(self, columns=columns, included=included, listed=listed, slack=slack)

    def narrowed(self, variables: Sequence[Variable]) -> "Regressors":
        """The regressors, for columns that read only these variables."""
        levels = [each for each in self.levels if each.variable in variables]
        return replace(self, levels=levels, variables=variables)

    def after_constant(self) -> "Regressors":
        included, listed = (
            None if mask is None else np.insert(mask, 0, True, axis=1)
            for mask in (self.included, self.listed)
        )
        return replace(self, columns=[_CONSTANT, *self.columns], included=included, listed=listed)


def model_columns(
    engine: Engine, inputs: Inputs, terms: Sequence[Term]
) -> tuple[Engine, Regressors]:
    """Let a model's transforms learn from the rows, and expand its terms."""
    engine, learned = learn(engine, inputs)
    engine, x = expand(engine, inputs, terms)
    return engine, replace(x, learned=learned)


def expand(
    engine: Engine, inputs: Inputs, terms: Sequence[Term], known: Sequence[Levels] = ()
) -> tuple[Engine, Regressors]:
    """Turn terms into columns, and add the codes of their categoricals to the engine.

    Each categorical whose levels are not `known` costs a pass.
    """
    if not terms:
        return engine, Regressors([_BLANK], np.zeros((len(engine.groups), 1), dtype=bool))
    levels: dict[str, Levels] = {}
    for variable in (factor.variable for term in terms for factor in term):
        if variable.role == "level" and variable.slot not in levels:
            found = next((each for each in known if each.variable is variable), None)
            found = found or Levels.of(engine, variable, inputs)
            levels[variable.slot], engine = found, engine.extend(found.encode)
    everywhere = np.ones(len(engine.groups) if levels else 1, dtype=bool)

    def choices(factor: Factor) -> list[tuple[str, Piece, Array]]:
        variable = factor.variable
        if variable.role == "level":
            own = levels[variable.slot]
            dummies = own.dummies(factor.all_levels)
            return [(name, _dummy(own.slot, code), groups) for name, code, groups in dummies]
        names, piece = variable.basis or {variable.slot: variable.ref.name}, Piece.of(variable)
        return [(name, piece._replace(slot=slot), everywhere) for slot, name in names.items()]

    columns: list[Regressor] = []
    included: list[Array] = []
    for term in terms:
        options = list(map(choices, term))
        count = len(columns) + reduce(mul, map(len, options), 1)
        check_term_count(count, "the model", "merge rare levels, or move a categorical to `by`")
        for backwards in product(*reversed(options)):  # The first factor varies fastest, as in R.
            parts = backwards[::-1]
            names, pieces = tuple(part[0] for part in parts), tuple(part[1] for part in parts)
            columns.append(
                Regressor(":".join(names) or term_name(term), pieces, term_name(term), names)
            )
            included.append(reduce(np.logical_and, (part[2] for part in parts), everywhere))
    if not columns:  # No usable row has shown a level, but each group still needs a row.
        name, slot = term_name(terms[0]), next(iter(levels.values())).slot
        columns, included = [Regressor(name, (Piece(slot, 0),), name)], [~everywhere]
    _require_distinct(columns)
    mask = np.column_stack(included) if levels else None
    return engine, Regressors(columns, mask, list(levels.values()), variables=variables_of(terms))


def _dummy(slot: str, code: int) -> Piece:
    return Piece(slot, code, reads=frozenset([(slot, code)]))


def _require_distinct(columns: Sequence[Regressor]) -> None:
    seen: set[str] = set()
    for column in columns:
        if column.name in seen:
            raise ValueError(f"two terms are named {column.name!r}; rename one with `.alias`")
        seen.add(column.name)
