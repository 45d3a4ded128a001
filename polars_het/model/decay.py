"""Rows that matter less as they grow old."""

import re
from dataclasses import dataclass

import polars as pl

from polars_het.common.types import OneColumn
from polars_het.model.window import Span, check_spans, normal_span, seconds

_DAY = 86_400


@dataclass(frozen=True, eq=False)
class Decay:
    """A `weights` that forgets: a row's weight halves with each `half_life` of its age.

    Age counts from the newest row of the group or window. Old rows matter less, and are not taken
    to be noisier, so classical errors and prediction intervals hold their level. The df are
    (Σw)²/Σw² − k. `half_life` is a duration such as "30d" for a date, and otherwise a number.

    Examples
    --------
    >>> fit = workers.het.ols("lwage", "educ", weights=het.Decay("age", half_life=2))
    >>> round(fit["df"][0], 1)
    466.5
    """

    time: OneColumn
    half_life: Span

    def __post_init__(self) -> None:
        span = normal_span("half_life", self.half_life)
        if isinstance(span, str) and re.search("mo|q|y", span):
            raise ValueError(
                f"`half_life` is {span!r}, but months and years differ in length; give it in days, "
                f"as in '{seconds(span) // _DAY:.0f}d'"
            )
        object.__setattr__(self, "half_life", span)

    def length(self, name: str, dtype: pl.DataType) -> float:
        """The half-life in the units of such a time as a number."""
        check_spans("a decay", name, dtype, half_life=self.half_life)
        if isinstance(self.half_life, str):
            return seconds(self.half_life) / (_DAY if dtype == pl.Date else 1)
        assert isinstance(self.half_life, int | float)
        return self.half_life
