"""What every kind of frame must offer to the verbs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import polars as pl

from polars_het.common.cautions import tallied
from polars_het.common.tables import Schema
from polars_het.engine.seam.base import Step
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import ByResponse, RowPlan, RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.model.responses import Stack
from polars_het.model.variables import Ref
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query

T = TypeVar("T")
Batches: TypeAlias = Iterable[pl.DataFrame]
Stream: TypeAlias = Callable[[Sequence[str], pl.Expr | None], Batches]
"""Gives the rows of a lazy result, when it is told the columns and the rows that are wanted."""


def plan_of(fit: Fit, verb: RowVerb, stack: Stack | None = None) -> RowPlan:
    """The verb's plan, which with a `stack` is for wide rows."""
    with np.errstate(all="ignore"):
        plan = verb(fit)
    return plan if stack is None else ByResponse.of(stack, [plan] * len(stack.names))


class Source(ABC):
    """The methods that give frames give them of the source's own kind."""

    refusal: str | None = None
    """Why nothing that needs the rows can be done, if they are gone."""

    @property
    def is_lazy(self) -> bool:
        """Whether its results are LazyFrames."""
        return False

    @property
    @abstractmethod
    def schema(self) -> Schema: ...

    @abstractmethod
    def solve(self, model: Model) -> Fit:
        """Fit now."""

    def traits(self, model: Model) -> Collection[str]:
        return ()

    def remembering(self, model: Model) -> "Source":
        """The source for this model and the verbs chained on it."""
        return self

    def configured(self, other: "Source") -> "Source":
        """This source with the options that `het.on` was given for a later link of the chain."""
        return self

    def explain(self, ref: Ref | None) -> str:
        """What keeps a column of text from being numbers."""
        return (
            "Remove thousands separators, units and markers such as 'NA', and then use a strict "
            "`.cast(pl.Float64)`, which drops no value."
        )

    def of_result(self, result: Any) -> "Source | None":
        """The source of a result's rows, if its kind of frame has no `.het` of its own."""
        return None

    def collect(self, model: Model, query: Query) -> pl.DataFrame:
        """Run a query now."""
        with tallied() as tally:
            return query.finished(model, query.frame(model, self.solve(model), tally))

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> list[T]:
        """What is read now off fits that name the same terms, and have each group once."""
        return [read(self.solve(model))]

    def framed(self, table: pl.DataFrame, keys: Sequence[Ref]) -> Any:
        """A table that was made in this process, and starts with these keys."""
        return table

    def with_column(self, name: str, step: Step) -> Any:
        """The source's own frame, with a Float64 column that a step makes from all its rows."""
        raise AssertionError("only the source of a plain frame has one")

    def now(self) -> "Source":
        """This source, after all that was left to decide on collection."""
        return self

    def augmented(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Stream:
        """The rows of `augment`, if they are those of a LazyFrame."""
        raise AssertionError("only a lazy source streams its rows")

    def plan(self, model: Model, verb: RowVerb) -> RowPlan:
        return plan_of(self.solve(model), verb, model.inputs.stack)

    @abstractmethod
    def among(self, model: Model, wanted: KeyFilter) -> "Source":
        """The source of only these groups."""

    @abstractmethod
    def table(self, model: Model, query: Query) -> Any: ...

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Any:
        """The source's rows with new columns."""
        raise AssertionError("`REFUSALS` must keep `augment` from a source that has none")

    def schema_of(self, new: object) -> Schema:
        if not isinstance(new, pl.DataFrame | pl.LazyFrame):
            raise TypeError(
                f"`new` must be a frame, such as one of Polars, pandas or Arrow; got {type(new)}"
            )
        return new.collect_schema()

    @abstractmethod
    def predict(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: Any, rows: NewRows
    ) -> Any:
        """Another frame's rows with new columns."""
