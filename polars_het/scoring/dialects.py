"""How each database writes a name, a value and an operation.

An operation gives what IEEE arithmetic does, where the database's own function would raise.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

import polars as pl
from sqlglot import exp

from polars_het.common.caching import cached_property

_PART = r'[^\W\d]\w*|"(?:[^"]|"")+"'
# Spark would substitute a variable in ${...}, and a script is split where a semicolon ends a line.
_BREAKS = re.compile(r"(?<=\$)(?=\{)|(?<=;)(?=\n)")
_FINITE = "CASE WHEN ABS({0}) < {inf} THEN %s({0}) ELSE {0} * {nan} END"
_TEMPLATES = {
    **{op: f"({{0}} {op.upper()} {{1}})" for op in (*"+-*/<=", "<=", "and", "or")},
    **{op: f"({{0}} {op.upper()})" for op in ("is null", "is not null")},
    **{op: _FINITE % op.upper() for op in ("sin", "cos", "tan")},
    "inf": "CAST('Infinity' AS {double})",
    "nan": "CAST('NaN' AS {double})",
    "not": "(NOT {0})",
    "abs": "ABS({0})",
    "negate": "(- {0})",
    "sign": "CAST(SIGN({0}) AS BIGINT)",
    "where": "CASE WHEN {0} THEN {1} ELSE {2} END",
    "coalesce": "COALESCE({0}, {1})",
    "is nan": "({0} = {nan})",
    "not nan": "NULLIF({0}, {nan})",
    "bit": "CASE WHEN {0} THEN 1 WHEN NOT {0} THEN 0 END",
    "indicator": "CAST(CASE WHEN {0} THEN 1 WHEN NOT {0} THEN 0 END AS {double})",
    "float": "CAST({0} AS {double})",
    "whole": "({0} + CAST(0 AS BIGINT))",  # A cast would round a column that is not whole.
    "micros": "(CAST({0} AS BIGINT) * 1000000)",
    "text": "CAST({0} AS {text})",
    "bare": "CASE WHEN {0} LIKE '%.0' THEN SUBSTR({0}, 1, LENGTH({0}) - 2) ELSE {0} END",
    "hex": "LOWER(HEX({0}))",
    "divide": "CASE WHEN {1} = 0 THEN {0} * {inf} ELSE {0} / {1} END",
    "modulo": "(({0} % NULLIF({1}, 0) + {1}) % NULLIF({1}, 0))",
    "quotient": "(({0} - ({0} % NULLIF({1}, 0) + {1}) % NULLIF({1}, 0)) {div} NULLIF({1}, 0))",
    "floor": "CASE WHEN ABS({0}) < 4e15 THEN CAST(FLOOR({0}) AS {double}) ELSE {0} END",
    "exp": "CASE WHEN {0} < -745 THEN 0 WHEN {0} < 709.78 THEN EXP({0}) ELSE {0} * {inf} END",
    "log": "CASE WHEN {0} > 0 THEN LN({0}) WHEN {0} = 0 THEN - {inf} ELSE {0} * {nan} END",
    "log1p": "CASE WHEN ABS({0}) < 1e-15 THEN {0} "
    "WHEN ABS({0}) < 0.5 THEN LN(1 + {0}) * {0} / ((1 + {0}) - 1) "
    "WHEN {0} > -1 THEN LN(1 + {0}) WHEN {0} = -1 THEN - {inf} ELSE {0} * {nan} END",
    "sqrt": "CASE WHEN {0} >= 0 THEN SQRT({0}) ELSE {0} * {nan} END",
    "arcsinh": "ASINH({0})",
    "power": "CASE WHEN {0} = 0 THEN {2} WHEN {0} > 0 OR {1} = FLOOR({1}) THEN POWER({0}, {1}) "
    "ELSE {0} * {1} * {nan} END",
    "remainder": "CASE WHEN ABS({1}) < 9e18 THEN CAST({0} - CAST({1} AS BIGINT) AS {double}) "
    "- ({1} - CAST({1} AS BIGINT)) ELSE 0 END",
    "date": "(CAST({0} AS DATE) - DATE '1970-01-01')",
}
_BIGINTS = range(-(2**63), 2**63)
_TIMES = ("datetime", "instant", "duration", "time")


@dataclass(frozen=True, eq=False)
class Dialect:
    name: str  # as sqlglot has it
    own: Mapping[str, str] = field(default_factory=dict)  # templates
    double: str = "DOUBLE"
    text: str = "TEXT"
    div: str = "/"  # of whole numbers
    excludes: str | None = None  # how `*` leaves out columns, if it can
    fence: str = ""  # keeps a subquery's expressions from being copied to where they are used

    @cached_property
    def _words(self) -> dict[str, str]:
        words = {"double": self.double, "text": self.text, "div": self.div}
        return words | {name: self.template(name).format(**words) for name in ("inf", "nan")}

    def template(self, op: str) -> str:
        if (found := self.own.get(op) or _TEMPLATES.get(op)) is None:
            raise ValueError(f"the model reads a {op}, which {self.name} has no type for")
        return found

    def applied(self, op: str, *operands: str) -> str:
        return self.template(op).format(*operands, **self._words)

    def quoted(self, name: str) -> str:
        if "\0" in name or not name or (self.name == "spark" and "${" in name):
            raise ValueError(f"{self.name} cannot read the name {name!r}")
        if self.name == "postgres" and len(name.encode()) > 63:
            raise ValueError(f"postgres would cut the name {name!r} to 63 bytes")
        return exp.to_identifier(name, quoted=True).sql(self.name)

    def type_of(self, dtype: pl.DataType) -> str:
        if isinstance(dtype, pl.Decimal) or dtype in (pl.UInt64, pl.Int128):
            return f"DECIMAL(38, {getattr(dtype, 'scale', 0)})"
        if dtype.is_integer() or dtype == pl.Boolean:
            return "BIGINT" if dtype.is_integer() else "BOOLEAN"
        return self.text if dtype == pl.String else self.double

    def value(self, value: object) -> str:
        """With every digit. NaN is null."""
        if isinstance(value, float):
            if not math.isfinite(value):
                return "NULL" if value != value else "- " * (value < 0) + self._words["inf"]
            if self.name == "sqlite":  # It may misread the shortest form by a bit.
                return f"{value:.17e}"
            return text if "e" in (text := repr(value)) else f"{text}e0"
        if isinstance(value, str):
            return self._string(value)
        if (
            self.name == "sqlite"
            and isinstance(value, int | Decimal)
            and int(value) not in _BIGINTS
        ):
            raise ValueError(f"sqlite cannot hold every digit of {value}")
        if isinstance(value, Decimal):
            return f"{value:f}"
        return "NULL" if value is None else str(value).upper()

    def _string(self, text: str) -> str:
        if "\0" in text:
            raise ValueError(f"SQL cannot hold the text {text!r}")
        pieces = [exp.Literal.string(each).sql(self.name) for each in _BREAKS.split(text)]
        return pieces[0] if len(pieces) == 1 else f"({' || '.join(pieces)})"

    def constant(self, value: object) -> str:
        """A value within an expression."""
        text = self.value(value)
        if self.name == "postgres" and isinstance(value, float):
            return f"CAST({text} AS {self.double})"
        return f"({text})" if text.startswith("-") else text


def name_parts(argument: str, name: object) -> list[str]:
    """Those of `schema.table`, where double quotes keep a part whole. Other text is one name."""
    if not isinstance(name, str) or not name:
        raise TypeError(f"`{argument}` must be the name of a table; got {name!r}")
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART}))*", name):
        return [name]
    parts = re.findall(_PART, name)
    return [part[1:-1].replace('""', '"') if part[0] == '"' else part for part in parts]


_ZONE = "LTRIM(SUBSTR({0}, 20), '.0123456789')"
_SQLITE_TIME = (  # Its own functions stop at the millisecond, and want a zone as +hh:mm.
    f"(STRFTIME('%s', SUBSTR({{0}}, 1, 19) || CASE LENGTH({_ZONE}) WHEN 3 THEN {_ZONE} || ':00' "
    f"WHEN 5 THEN SUBSTR({_ZONE}, 1, 3) || ':' || SUBSTR({_ZONE}, 4) ELSE {_ZONE} END) * 1000000 + "
    "CASE WHEN SUBSTR({0}, 20, 1) = '.' THEN CAST(ROUND(SUBSTR({0}, 20) * 1e6) AS INTEGER) "
    "ELSE 0 END)"
)
DIALECTS = {
    "duckdb": Dialect(
        "duckdb", dict.fromkeys(_TIMES, "EPOCH_US({0})"), div="//", excludes="EXCLUDE"
    ),
    "postgres": Dialect(
        "postgres",
        {
            **dict.fromkeys(_TIMES, "CAST(EXTRACT(EPOCH FROM {0}) * 1000000 AS BIGINT)"),
            "hex": "ENCODE({0}, 'hex')",
        },
        double="DOUBLE PRECISION",
        fence=" OFFSET 0",
    ),
    "spark": Dialect(
        "spark",
        {
            "date": "UNIX_DATE({0})",
            "instant": "UNIX_MICROS({0})",
            "datetime": "TIMESTAMPDIFF(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', "
            "CAST({0} AS TIMESTAMP_NTZ))",
        },
        text="STRING",
        div="DIV",
        excludes="EXCEPT",
    ),
    "sqlite": Dialect(
        "sqlite",
        {
            **dict.fromkeys(["datetime", "instant"], _SQLITE_TIME),
            "date": "CAST(JULIANDAY(DATE({0})) - 2440587.5 AS INTEGER)",
            "inf": "9e999",
            "nan": "NULL",
            "is nan": "({0} <> {0})",
            # A cast alone would make 0 of text that is no number.
            "float": "CASE WHEN CAST({0} AS NUMERIC) = {0} THEN CAST({0} AS REAL) END",
        },
        double="REAL",
        fence=" LIMIT -1 OFFSET 0",
    ),
}
