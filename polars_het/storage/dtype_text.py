"""A dtype as text that reads back without running anything, in every version of Polars."""

import json
import re
from typing import Any

import polars as pl

_BY_UNIT: dict[str, pl.DataType] = {
    "number": pl.Float64(),
    "text": pl.String(),
    "date": pl.Date(),
    "timestamp": pl.Datetime("us"),
    "instant": pl.Datetime("us", "UTC"),
    "duration": pl.Duration("us"),
    "time": pl.Time(),
}
_PARAMETERS = {
    "Datetime": ("time_unit", "time_zone"),
    "Duration": ("time_unit",),
    "Decimal": ("precision", "scale"),
}


def _plain(dtype: Any) -> object:
    name = dtype.base_type().__name__
    if name == "Enum":
        return [name, dtype.categories.to_list()]
    if name in ("List", "Array"):
        return [name, _plain(dtype.inner), *([dtype.size] if name == "Array" else [])]
    if name == "Struct":
        return [name, {each.name: _plain(each.dtype) for each in dtype.fields}]
    return [name, *(getattr(dtype, p) for p in _PARAMETERS[name])] if name in _PARAMETERS else name


def _typed(plain: Any) -> pl.DataType:
    parts: list[Any] = [plain] if isinstance(plain, str) else plain
    name, *parameters = parts
    kind = getattr(pl, name)
    if not (isinstance(kind, type) and issubclass(kind, pl.DataType)):
        raise TypeError(name)
    if name in ("List", "Array"):
        parameters[0] = _typed(parameters[0])
    elif name == "Struct":
        parameters[0] = {field: _typed(each) for field, each in parameters[0].items()}
    return kind(*parameters)


def dtype_text(dtype: pl.DataType) -> str:
    plain = _plain(dtype)
    return plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False)


def parse_dtype(text: str, unit: str | None = None) -> pl.DataType:
    """Another engine's type gives the widest dtype of its unit."""
    try:
        return _typed(json.loads(text) if text.startswith("[") else text)
    except (AttributeError, TypeError, ValueError):
        if re.match(r"U?(BIG|HUGE)INT|DECIMAL", text):
            return pl.Int64()
        return _BY_UNIT.get(unit or "", pl.Binary())
