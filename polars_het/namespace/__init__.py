"""The verbs: signatures and docstrings, and no arithmetic."""

from typing import TYPE_CHECKING, Any, Literal, overload

import polars as pl
from polars.dataframe.group_by import DynamicGroupBy, GroupBy, RollingGroupBy
from polars.lazyframe.group_by import LazyGroupBy

from polars_het.common import checks
from polars_het.namespace import hints
from polars_het.namespace.base import FrameT
from polars_het.namespace.decisions import DecisionVerbs
from polars_het.namespace.diagnostics import DiagnosticVerbs
from polars_het.namespace.estimators import EstimatorVerbs
from polars_het.namespace.expressions import Expressions
from polars_het.namespace.instruments import InstrumentVerbs
from polars_het.namespace.nonlinear import NonlinearVerbs
from polars_het.namespace.panels import PanelVerbs
from polars_het.namespace.results import ResultVerbs
from polars_het.namespace.storage import StorageVerbs

if TYPE_CHECKING:
    from pyspark.sql import DataFrame as SparkFrame


class Het(
    EstimatorVerbs[FrameT],
    DiagnosticVerbs[FrameT],
    ResultVerbs[FrameT],
    StorageVerbs[FrameT],
    PanelVerbs[FrameT],
    DecisionVerbs[FrameT],
    NonlinearVerbs[FrameT],
    InstrumentVerbs[FrameT],
):
    """Regression for each group of a frame, when the error variance is not constant.

    A verb that is given `y` treats the frame as data, and takes these model arguments:

    y
        A column name, an expression, or a formula such as "wage ~ educ + C(region)".
    x
        Names, expressions or selectors. Text columns become dummies.
    by
        The columns whose values define the groups. The last may be a `het.Window`.
    weights
        Analytic weights, proportional to 1/variance, or counts as `het.Frequency("n")`.
    intercept
        Whether the model has a constant.
    absorb
        Columns whose levels get fixed effects, which are estimated but not listed.

    Without `y`, a verb works on the model that its frame, a coefficient table, remembers.
    """


@overload
def on(frame: pl.Expr) -> Expressions: ...
@overload
def on(frame: pl.DataFrame) -> Het[pl.DataFrame]: ...
@overload
def on(frame: pl.LazyFrame) -> Het[pl.LazyFrame]: ...
@overload
def on(
    frame: "SparkFrame",
    *,
    strategy: Literal["auto", "sums", "groups"] = ...,
    max_group_rows: int = ...,
) -> "Het[SparkFrame]": ...
def on(frame: Any, **spark_options: Any) -> Het[Any] | Expressions:
    """The `.het` namespace of a frame, with types that editors can see. It also takes Spark's.

    On Spark, `strategy` is "sums" for a few large groups, "groups" for many that each fit a
    worker, or "auto" to choose by counting. A worker is trusted with `max_group_rows` rows of
    one group.

    Examples
    --------
    >>> het.on(workers).ols("lwage", "educ")["term"].to_list()
    ['Intercept', 'educ']
    """
    if isinstance(frame, pl.DataFrame | pl.LazyFrame | pl.Expr):
        if spark_options:
            raise TypeError(f"{', '.join(spark_options)}: het.on takes options only on Spark")
        return Expressions(frame) if isinstance(frame, pl.Expr) else Het(frame)
    if not any(kind.__module__.startswith("pyspark.sql") for kind in type(frame).__mro__):
        raise TypeError(
            f"het.on takes a Polars DataFrame or LazyFrame, or a Spark DataFrame; got "
            f"{type(frame)}. Convert it, as with `pl.from_pandas` or `pl.from_arrow`."
        )
    checks.optional_module("pandas", extra="spark", purpose="het.on with a Spark DataFrame")
    from polars_het.sources.spark.source import SparkSource

    return Het(frame, SparkSource.of(frame, **spark_options))


def register() -> None:
    """Polars' own registration would cache the namespace on its frame, and keep both alive."""
    hints.guide(Het, ".het")
    hints.guide(Expressions, "pl.col(...).het")
    for grouping in (GroupBy, LazyGroupBy, RollingGroupBy, DynamicGroupBy):
        grouping.het = property(hints.OnGroups)  # type: ignore[union-attr]
    for kind in (pl.DataFrame, pl.LazyFrame):
        kind.het = property(Het)  # type: ignore[union-attr]
    pl.Expr.het = property(Expressions)  # type: ignore[attr-defined]
