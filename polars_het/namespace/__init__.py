"""The verbs: signatures and docstrings, and no arithmetic."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import polars as pl

from polars_het.common import checks
from polars_het.namespace import hints
from polars_het.namespace.base import FrameT
from polars_het.namespace.decisions import DecisionVerbs
from polars_het.namespace.diagnostics import DiagnosticVerbs
from polars_het.namespace.effects import EffectVerbs
from polars_het.namespace.estimators import EstimatorVerbs
from polars_het.namespace.expressions import Expressions
from polars_het.namespace.instruments import InstrumentVerbs
from polars_het.namespace.nonlinear import NonlinearVerbs
from polars_het.namespace.panels import PanelVerbs
from polars_het.namespace.predictions import PredictionVerbs
from polars_het.namespace.quantiles import QuantileVerbs
from polars_het.namespace.results import ResultVerbs
from polars_het.namespace.soundness import SoundnessVerbs
from polars_het.namespace.storage import StorageVerbs
from polars_het.sources import foreign
from polars_het.sources.databases.connections import is_database
from polars_het.sources.foreign.source import ScanSource

if TYPE_CHECKING:
    from pyspark.sql import DataFrame as SparkFrame


class Het(
    EstimatorVerbs[FrameT],
    DiagnosticVerbs[FrameT],
    ResultVerbs[FrameT],
    EffectVerbs[FrameT],
    SoundnessVerbs[FrameT],
    PredictionVerbs[FrameT],
    StorageVerbs[FrameT],
    PanelVerbs[FrameT],
    DecisionVerbs[FrameT],
    NonlinearVerbs[FrameT],
    InstrumentVerbs[FrameT],
    QuantileVerbs[FrameT],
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
        Analytic weights, proportional to 1/variance, counts as `het.Frequency("n")`, or
        a memory as `het.Decay("day", "30d")`.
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
@overload
def on(
    frame: Any, *, table: str | Sequence[str] | None = ..., query: str | None = ...
) -> Het[pl.DataFrame]: ...
def on(
    frame: Any,
    *,
    table: str | Sequence[str] | None = None,
    query: str | None = None,
    **spark_options: Any,
) -> Het[Any] | Expressions:
    """The `.het` namespace of any frame, with types that editors can see.

    It takes a Polars, pandas or Spark frame, a pyarrow Table or Dataset, a DuckDB relation, and
    whatever offers Arrow's stream interface. Results are Polars DataFrames, except that those of
    a LazyFrame are lazy, and Spark's stay on Spark. A relation or a Dataset is streamed.

    With a `table` or a `query`, it takes an ADBC connection, or the URI of a PostgreSQL or SQLite
    database. A fit then fetches the model's columns, once.

    On Spark, `strategy` is "sums" for a few large groups, "groups" for many that each fit a
    worker, or "auto" to choose by counting. A worker is trusted with `max_group_rows` rows of
    one group.

    Examples
    --------
    >>> het.on(workers).ols("lwage", "educ")["term"].to_list()
    ['Intercept', 'educ']
    """
    if is_database(frame):
        from polars_het.sources.databases.source import DatabaseSource

        if spark_options:
            raise TypeError(f"{', '.join(spark_options)}: a database takes `table` or `query`")
        source = DatabaseSource.of(frame, table, query)
        return Het(source.scan.lazy(), source)
    if table is not None or query is not None:
        raise TypeError(
            "`table` and `query` go with an ADBC connection, or a URI that starts with "
            f"postgresql:// or sqlite:///; got another {type(frame)}"
        )
    if foreign.is_of(frame, "pyspark.sql"):
        checks.optional_module("pandas", extra="spark", purpose="het.on with a Spark DataFrame")
        from polars_het.sources.spark.source import SparkSource

        return Het(frame, SparkSource.of(frame, **spark_options))
    if spark_options:
        raise TypeError(f"{', '.join(spark_options)}: het.on takes options only on Spark")
    if isinstance(frame, pl.DataFrame | pl.LazyFrame | pl.Expr):
        return Expressions(frame) if isinstance(frame, pl.Expr) else Het(frame)
    if (found := foreign.adopted(frame)) is None:
        raise TypeError(f"het.on takes {foreign.KINDS}; got {type(frame)}")
    if isinstance(found, pl.DataFrame):
        return Het(found)
    return Het(found.lazy(), ScanSource(found))


hints.guide(Het, ".het")
hints.guide(Expressions, "pl.col(...).het")
OnGroups = hints.OnGroups
