"""How each database's columns become those of Polars, where its driver would get them wrong."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import polars as pl

from polars_het.sources.databases.connections import Connector
from polars_het.sources.foreign.arrow import plain
from polars_het.sources.spelled_times import only_iso_times

Finish = Callable[[pl.Series], pl.Series]


class Column(NamedTuple):
    select: str  # from the source, which is called t
    dtype: pl.DataType
    finish: Finish = lambda values: values


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _named(name: str) -> str:
    """SQLite would take a bare name that it does not know for text."""
    return f"t.{quoted(name)}"


class Vendor:
    """Any database whose driver is taken at its word."""

    def __init__(self, connector: Connector) -> None:
        self.connector = connector

    def has_table(self, name: str) -> bool:
        return False

    def columns(self, source: str, fields: Sequence[Any], table: Sequence[str]) -> list[Column]:
        """`table` has the parts of its name, unless it is a query."""
        return [self._as_read(each) for each in fields]

    def _as_read(self, field: Any) -> Column:
        import pyarrow as pa

        return Column(_named(field.name), plain(field.name, pa.array([], field.type)).dtype)

    def query(self, source: str, columns: Sequence[Column]) -> tuple[str, int]:
        """It fetches these columns, after so many rows of its own."""
        return f"SELECT {', '.join(each.select for each in columns)} FROM {source} AS t", 0


def _finite(values: pl.Series) -> pl.Series:
    """The driver turns PostgreSQL's infinite times into huge ones."""
    ticks, most = values.to_physical(), 2e9 if values.dtype == pl.Date else 9e18
    if ((ticks > most) | (ticks < -most)).any():
        raise ValueError(f"{values.name!r} has an infinite time; filter those rows out in `query`")
    return values


def _short(values: pl.Series) -> pl.Series:
    if (values.abs().is_between(2**53, float("inf"), "left")).any():
        raise ValueError(
            f"{values.name!r} has a number with more digits than a float holds. In `query`, cast "
            "it to text if it is an identifier, or to double precision if it is a quantity."
        )
    return values


def _whole(values: pl.Series) -> pl.Series:
    return values.replace("NaN", None).cast(pl.Decimal(38, 0))


class PostgreSQL(Vendor):
    _AS_THEY_ARE = (
        *("smallint", "integer", "bigint", "real", "double precision", "boolean", "bytea"),
        "time without time zone",
    )

    def has_table(self, name: str) -> bool:
        return bool(self.connector.rows("SELECT to_regclass($1) IS NOT NULL", [quoted(name)])[0][0])

    def columns(self, source: str, fields: Sequence[Any], table: Sequence[str]) -> list[Column]:
        # With `coalesce`, a domain shows its base type.
        types = ", ".join(
            f"pg_typeof(coalesce({_named(each.name)}, NULL))::text" for each in fields
        )
        empty = f"(SELECT * FROM {source} AS t LIMIT 0)"
        (kinds,) = self.connector.rows(
            f"SELECT {types} FROM (SELECT) AS one LEFT JOIN {empty} AS t ON true"
        )
        return list(map(self._column, fields, kinds))

    def _column(self, field: Any, kind: str) -> Column:
        name = _named(field.name)
        if kind in self._AS_THEY_ARE:
            return self._as_read(field)
        if kind == "date" or kind.startswith("timestamp"):
            return self._as_read(field)._replace(finish=_finite)
        if kind == "interval":
            micros = f"(extract(epoch FROM {name}) * 1e6)::bigint"
            return Column(micros, pl.Duration("us"), lambda values: values.cast(pl.Duration("us")))
        if kind not in ("numeric", "money"):
            return Column(f"{name}::text", pl.String())
        # The driver gives text for the first of those, and cents for the other.
        digits, scale = divmod(int((field.metadata or {}).get(b"POSTGRESQL:typmod", 4)) - 4, 2**16)
        if scale == 0 and 15 < digits <= 38:
            return Column(f"{name}::text", pl.Decimal(38, 0), _whole)
        return Column(f"{name}::numeric::float8", pl.Float64(), _short)


_DAY = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"
_KINDS: dict[str, pl.DataType] = {
    "integer": pl.Int64(),
    "real": pl.Float64(),
    "blob": pl.Binary(),
    "date": pl.Date(),
    "local": pl.Datetime("us"),
    "zoned": pl.Datetime("us", "UTC"),
}
_KIND_OF = f"""CASE WHEN typeof(@) <> 'text' THEN typeof(@) WHEN @ GLOB '{_DAY}' THEN 'date'
    WHEN @ NOT GLOB '{_DAY}[ T][0-9][0-9]:[0-9][0-9]*' THEN 'text'
    WHEN substr(@, 17) GLOB '*[-+Z]*' THEN 'zoned' ELSE 'local' END"""


class SQLite(Vendor):
    """A value has its own type there, and the driver guesses a column's from its first rows."""

    def has_table(self, name: str) -> bool:
        return bool(self.connector.rows("SELECT name FROM pragma_table_info(?)", [name]))

    def columns(self, source: str, fields: Sequence[Any], table: Sequence[str]) -> list[Column]:
        declared: dict[str, str] = {}
        if table:
            marks = ", ".join("?" * len(table))
            query = f"SELECT name, upper(type) FROM pragma_table_xinfo({marks})"
            declared = dict(self.connector.rows(query, table[::-1]))
        dtypes = {each.name: _affinity(declared.get(each.name, "")) for each in fields}
        mixed = set[str]()  # whole numbers and fractions
        for name in (name for name, dtype in dtypes.items() if dtype == pl.String):
            kind, value = _KIND_OF.replace("@", _named(name)), _named(name)
            first = self.connector.rows(
                f"SELECT {kind} FROM {source} AS t WHERE {value} NOTNULL LIMIT 1"
            )
            dtypes[name] = pl.String() if first in ([], [("text",)]) else None  # It may be dates.
        if unknown := [name for name, dtype in dtypes.items() if dtype is None]:
            kinds = (_KIND_OF.replace("@", _named(name)) for name in unknown)
            listed = ", ".join(f"group_concat(DISTINCT {each})" for each in kinds)
            (found,) = self.connector.rows(f"SELECT {listed} FROM {source} AS t")
            for name, own in zip(unknown, found, strict=True):
                dtypes[name] = _joint(held := {*(own or "null").split(",")} - {"null"})
                mixed.update([name] * (held >= {"integer", "real"}))
        return [
            Column(_named(name), pl.Float64(), _short)
            if name in mixed
            else _typed(name, dtype or pl.String())
            for name, dtype in dtypes.items()
        ]

    def query(self, source: str, columns: Sequence[Column]) -> tuple[str, int]:
        """A first row tells the driver the types."""
        samples = {pl.Int64: "0", pl.Float64: "0.5", pl.Binary: "x'00'"}
        first = ", ".join(samples.get(each.dtype.base_type(), "''") for each in columns)
        return f"SELECT {first} UNION ALL {super().query(source, columns)[0]}", 1


def _affinity(declared: str) -> pl.DataType | None:
    if "INT" in declared:
        return pl.Int64()
    if any(word in declared for word in ("CHAR", "CLOB", "TEXT")):
        return pl.String()
    return pl.Float64() if any(word in declared for word in ("REAL", "FLOA", "DOUB")) else None


def _joint(kinds: set[str]) -> pl.DataType:
    """A column with numbers is one of numbers, so that stray text in it raises."""
    for kind in ("real", "integer", "blob"):
        if kind in kinds:
            return _KINDS[kind]
    kinds = kinds - {"date"} if "local" in kinds else kinds
    return _KINDS.get("".join(kinds) or "real", pl.String())


def _typed(name: str, dtype: pl.DataType) -> Column:
    if not dtype.is_temporal():
        return Column(_named(name), dtype)

    def complaint(odd: str) -> ValueError:
        return ValueError(f"{name!r} has {odd!r} among its dates")

    return Column(_named(name), dtype, lambda values: only_iso_times(values, dtype, complaint))


VENDORS = {"PostgreSQL": PostgreSQL, "SQLite": SQLite}
