"""Type aliases shared by the whole package."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import polars as pl
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array whose first axis is the group, unless its comment says otherwise."""

OneColumn: TypeAlias = str | pl.Expr
ManyColumns: TypeAlias = OneColumn | Sequence[OneColumn]
Dist: TypeAlias = Literal["t", "normal"]
Form: TypeAlias = Literal["lm", "f"]
NonEstimable: TypeAlias = Literal["warn", "keep", "null"]
