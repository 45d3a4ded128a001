"""What every way of fitting offers. It all runs at once, and gives Polars' own values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from polars_het.common.queries import collect
from polars_het.engine.recounting import Recounts
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import ByResponse, RowPlan, RowVerb
from polars_het.model.inputs import Inputs
from polars_het.model.new_rows import NewRows
from polars_het.model.responses import Stack
from polars_het.sources.batches import Batches
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model

T = TypeVar("T")


def plan_of(fit: Fit, verb: RowVerb, stack: Stack | None = None) -> RowPlan:
    """The verb's plan, which with a `stack` is for wide rows."""
    with np.errstate(all="ignore"):
        plan = verb(fit)
    return plan if stack is None else ByResponse.of(stack, [plan] * len(stack.names))


class Fitter(ABC):
    @property
    def refusal(self) -> str | None:
        """Why nothing that needs the rows can be done, if they are gone."""
        return None

    @property
    def skips_groups(self) -> bool:
        """Whether it saves work to leave out the groups that a result does not need."""
        return False

    def traits(self, model: Model) -> Collection[str]:
        return ()

    @abstractmethod
    def among(self, model: Model, wanted: KeyFilter) -> Self:
        """The fitter of only these groups."""

    def remembering(self, model: Model) -> Self:
        """The fitter that keeps this model's fit for the verbs that are chained on it."""
        return self

    def restacked(self, model: Model) -> "Fitter":
        """The fitter for a model that has other layers than the one it was chosen for."""
        return self

    def opened(self) -> Self:
        """The fitter for one collection of a lazy result, which shares no rows with another."""
        return self

    def collected(self) -> Self:
        """The fitter for results that are made at once, in this process."""
        return self

    @abstractmethod
    def solve(self, model: Model) -> Fit:
        """One fit of all groups."""

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> Iterable[list[T]]:
        """What is read off fits that name the same terms, and have each group once.

        A list's groups come before those of the next, in the order of the keys.
        """
        return [[read(self.solve(model))]]

    def plan(self, model: Model, verb: RowVerb) -> RowPlan:
        return plan_of(self.solve(model), verb, model.inputs.stack)

    def predicted(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: pl.DataFrame, rows: NewRows
    ) -> list[pl.Series]:
        """The verb's columns for other rows."""
        return self.plan(model, verb).of_frame(rows.prepare(new.lazy()), names)


class RowFitter(Fitter):
    """A fitter that has its rows in this process, each in one group."""

    @abstractmethod
    def augmented(
        self, model: Model, verb: RowVerb, names: Sequence[str], needed: Sequence[str]
    ) -> Batches:
        """The rows in order, with at least their `needed` columns, and then the verb's."""


class FittedModel(NamedTuple):
    model: Model
    start: Fit  # by least squares
    fit: Fit

    @staticmethod
    def of(model: Model, start: Fit) -> "FittedModel":
        return FittedModel(model, start, model.finish(start))


@dataclass(frozen=True, eq=False)
class HoldingFitter(Fitter):
    """A fitter that needs all rows together, so that each verb reads a lazy frame whole."""

    frame: pl.DataFrame | pl.LazyFrame
    recounts: Recounts | None = None  # if the verbs of a chain must see the same rows
    filters: tuple[KeyFilter, ...] = ()

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        return type(self)(self.frame, self.recounts, (*self.filters, wanted))

    def collected(self) -> Self:
        return replace(self, frame=collect(self.frame.lazy()), recounts=None)

    def _held(self, inputs: Inputs, prepared: pl.LazyFrame) -> pl.DataFrame:
        in_memory = isinstance(self.frame, pl.DataFrame)
        rows = collect(prepared, "in-memory" if in_memory else "streaming")
        if self.recounts is not None:
            self.recounts.check(inputs, rows)
        return rows
