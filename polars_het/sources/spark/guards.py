"""What Spark and Polars would read differently, and so is refused."""

from collections.abc import Sequence

import polars as pl
from pyspark.sql import functions

from polars_het.common.tables import Schema
from polars_het.model.dtypes import unit_of
from polars_het.model.expression_trees import FITTED, holds_rows, is_elementwise
from polars_het.model.variables import Variable
from polars_het.sources.spark.arrow import SparkFrame, by_position, session_zone


def require_local(variables: Sequence[Variable], schema: Schema) -> None:
    schema = {**schema, FITTED: pl.Float64()}
    for ref in (variable.ref for variable in variables):
        if ref.expr is not None and (
            not is_elementwise(ref.expr, schema) or holds_rows(ref.expr, schema)
        ):
            raise ValueError(
                f"{ref.name!r} depends on other rows, as a mean, a shift or a Series does, and a "
                "Spark worker sees only some of them; compute it as a column in Spark first"
            )


def require_known_zone(frame: SparkFrame, variables: Sequence[Variable]) -> None:
    """An instant is the same in every zone, but its hour and its day are not."""
    zoned = [
        name
        for variable in variables
        if variable.ref.expr is not None
        for name, dtype in variable.reads.items()
        if unit_of(dtype) == "instant"
    ]
    if zoned and session_zone(frame) is None:
        raise ValueError(
            f"an expression reads the timestamp {zoned[0]!r}, and Polars does not know the "
            "session's time zone. Set spark.sql.session.timeZone to a region, such as "
            "'Asia/Kolkata', or compute the column in Spark first."
        )


def require_one_spelling(frame: SparkFrame, name: str) -> None:
    """Workers compare text byte by byte, which must be what the column's collation does."""
    place = frame.columns.index(name)
    collation = getattr(frame.schema[place].dataType, "collation", "UTF8_BINARY")
    if collation == "UTF8_BINARY":
        return
    text = by_position(frame).select(functions.col(f"c{place}").alias("text"))
    spellings = text.select(functions.collate("text", "UTF8_BINARY").alias("text")).distinct()
    if spellings.count() != text.distinct().count():
        raise ValueError(
            f"{name!r} has the collation {collation}, under which different spellings in it are "
            "one value. Give each value one spelling first, as with `functions.lower`."
        )
