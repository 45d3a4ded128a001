"""A connection that the user lends, or one that is opened for each reading."""

import os
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from polars_het.common.checks import optional_module
from polars_het.common.secrets import without_passwords

_POSTGRES = re.compile(r"postgres(ql)?(\+\w+)?://")
_SQLITE = re.compile(r"sqlite3?:(///?)?|file:(//)?")
_SUFFIXES = (".db", ".sqlite", ".sqlite3")
_LOST = re.compile(r"(?i)failed to connect|connection|server closed|shutting down")


def is_database(source: object) -> bool:
    """Whether it is an ADBC connection, or names a database."""
    if isinstance(source, str | os.PathLike):
        text = os.fspath(source)
        return bool(_POSTGRES.match(text) or _SQLITE.match(text) or text.endswith(_SUFFIXES))
    return hasattr(type(source), "adbc_get_info")


def _driver(name: str) -> Any:
    optional_module(f"adbc_driver_{name}", extra="database", purpose="reading this database")
    return optional_module(f"adbc_driver_{name}.dbapi", extra="database", purpose="it")


def _sqlite_file(uri: str) -> Path:
    """After sqlite:/// a path is relative, unless only the absolute one exists."""
    prefix = _SQLITE.match(uri)
    name = uri if prefix is None else uri[prefix.end() :].partition("?")[0]
    for path in [Path(name), *[Path(f"/{name}")] * uri.startswith("sqlite:///")]:
        if path.is_file():
            return path.resolve()
    raise FileNotFoundError(f"there is no SQLite file {name!r}")


@dataclass(frozen=True, eq=False)
class Connector:
    vendor: str
    connect: Callable[[], AbstractContextManager[Any]]
    uri: str = field(default="", repr=False)

    @staticmethod
    def of(source: Any) -> "Connector":
        if not isinstance(source, str | os.PathLike):
            vendor = source.adbc_get_info().get("vendor_name", "")
            return Connector(vendor, lambda: nullcontext(source))
        if _POSTGRES.match(given := os.fspath(source)):
            vendor, uri = "PostgreSQL", _POSTGRES.sub("postgresql://", given, count=1)
        else:
            vendor, uri = "SQLite", f"{_sqlite_file(given).as_uri()}?mode=ro"
        driver = _driver(vendor.lower())
        return Connector(vendor, lambda: closing(driver.connect(uri, autocommit=True)), uri)

    @contextmanager
    def _cursor(self) -> Iterator[Any]:
        with self.connect() as connection:
            cursor = connection.cursor()
            try:
                if self.vendor == "SQLite":
                    cursor.adbc_statement.set_options(**{"adbc.sqlite.query.batch_rows": "65536"})
                yield cursor
            finally:
                with suppress(Exception):  # It would hide what broke the connection.
                    cursor.close()

    def batches(
        self, query: str, parameters: Sequence[str] | None = None
    ) -> Generator[Any, None, None]:
        """A query's Arrow batches, after an empty one that has its schema."""
        import pyarrow as pa
        from adbc_driver_manager import Error

        try:
            with self._cursor() as cursor:
                cursor.execute(query, parameters)
                reader = cursor.fetch_record_batch()
                yield pa.RecordBatch.from_pylist([], pa.schema(map(_stored, reader.schema)))
                yield from reader
            return
        except (Error, OSError, pa.ArrowException) as error:
            said = re.split(r"\n(?:LINE \d|Query was)", str(error))[0].strip()
            cause = without_passwords(" ".join(said.split()), self.uri)
        # Outside the handler, so that the driver's own error is not attached to this one.
        kind = ConnectionError if _LOST.search(cause) else ValueError
        raise kind(f"reading from {self.vendor} failed, and nothing was fitted: {cause}")

    def rows(self, query: str, parameters: Sequence[str] | None = None) -> list[tuple[Any, ...]]:
        """A small result."""
        columns = (
            [each.to_pylist() for each in b.columns] for b in self.batches(query, parameters)
        )
        return [row for each in columns for row in zip(*each, strict=True)]


def _stored(arrow_field: Any) -> Any:
    return arrow_field.with_type(getattr(arrow_field.type, "storage_type", arrow_field.type))
