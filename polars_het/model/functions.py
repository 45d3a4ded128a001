"""What Polars' functions make of whole numbers, by their names in an expression's tree.

A function that is not named here gets its numbers widened. So a name that is missing, or that
Polars changes, can cost an error but never an overflow.
"""

from typing import Any

import polars as pl

PASSING = {
    *["Append", "AsList", "AsStruct", "Clip", "Coalesce", "ConcatExpr", "CumMax", "CumMin"],
    *["DropNans", "DropNulls", "ExtendConstant", "FillNull", "FillNullWithStrategy", "Floor"],
    *["Ceil", "GatherEvery", "MaxBy", "MaxHorizontal", "MinBy", "MinHorizontal", "Mode", "Random"],
    *["Rechunk", "Repeat", "RepeatBy", "Replace", "ReplaceStrict", "Reshape", "Reverse", "Round"],
    *["SetSortedFlag", "Shift", "ShiftAndFill", "Sign", "StructExpr", "TopK", "TopKBy", "Unique"],
    *["Concat", "Explode", "First", "Gather", "Get", "Implode", "Item", "Last", "Max", "Min"],
    *["FirstNonNull", "LastNonNull", "Quantile", "Sample", "SetOperation", "Slice", "Sort"],
    *["ToArray", "ToList", "ToStruct", "Truncate"],
    # These count, place or encode their input.
    *["ApproxNUnique", "ArgMax", "ArgMin", "ArgSort", "ArgUnique", "ArgWhere", "Count"],
    *["CountMatches", "CumCount", "Hist", "IndexOf", "Length", "NUnique", "NullCount", "Range"],
    *["Rank", "RLE", "RLEID", "SearchSorted", "UniqueCounts", "ValueCounts", "Cut", "QCut"],
    *["BinaryExpr", "Bitwise", "Boolean", "Business", "Categorical", "FfiPlugin", "Hash"],
    *["LowerBound", "Reinterpret", "StringExpr", "TemporalExpr", "ToPhysical", "UpperBound"],
}
"""They do no arithmetic that could overflow."""

KEEPING = {"Abs", "Negate", "Diff"}
"""They give no larger whole numbers."""

TOTALLING = {"Sum", "CumSum", "SumHorizontal", "CumSumHorizontal"}

ROUNDING = {
    *["Pow", "Log", "Log1p", "Exp", "Trigonometry", "Atan2", "Product", "CumProd", "PctChange"],
    *["Mean", "Median", "Std", "Var", "MeanHorizontal", "RollingExpr", "EwmMean", "EwmStd"],
    *["EwmVar", "Interpolate", "RollingExprBy", "EwmMeanBy", "InterpolateBy"],
}
"""No digit beyond a Float64's matters to them."""

ONE_OPERAND = {"RollingExprBy", "EwmMeanBy", "InterpolateBy", "Diff", "PctChange"}
"""Their other inputs are times or lags."""

LABELLING = {"partition_by", "order_by", "by", "predicate"}
"""The inputs of a node that choose or order its rows, and do not enter its value."""


def variant(node: Any) -> str:
    return str(node if isinstance(node, str) else next(iter(node)))


def name_of(function: Any) -> str:
    """A function of lists has the name of its counterpart on columns."""
    name = variant(function)
    return variant(function[name]) if name in ("ListExpr", "ArrayExpr") else name


def innermost(dtype: Any) -> list[pl.DataType]:
    """The dtypes of the values within lists and structs."""
    if isinstance(dtype, pl.Struct):
        return [each for field in dtype.fields for each in innermost(field.dtype)]
    return innermost(dtype.inner) if dtype.is_nested() else [dtype]


def with_integers_as(dtype: Any, wider: Any) -> Any:
    if isinstance(dtype, pl.Struct):
        return pl.Struct(
            {field.name: with_integers_as(field.dtype, wider) for field in dtype.fields}
        )
    if isinstance(dtype, pl.Array):
        return pl.Array(with_integers_as(dtype.inner, wider), dtype.size)
    if isinstance(dtype, pl.List):
        return pl.List(with_integers_as(dtype.inner, wider))
    return wider if dtype.is_integer() else dtype


def has_integers(dtype: pl.DataType) -> bool:
    return any(each.is_integer() for each in innermost(dtype))
