"""Install the SQL macros in a DuckDB database."""

import re
from pathlib import Path
from typing import Protocol

__all__ = ["install", "script"]


class _Connection(Protocol):
    def execute(self, query: str, /) -> object: ...


def _folder() -> Path:
    """A wheel has the SQL inside the package, and a checkout has it at the top."""
    package = Path(__file__).resolve().parent
    packaged = package / "macros"
    return packaged if packaged.is_dir() else package.parents[1] / "sql"


def script(temporary: bool = False) -> str:
    """The SQL that creates the macros, for any DuckDB client to run.

    Parameters
    ----------
    temporary
        Create macros that last as long as the connection, and write nothing to the database.

    Examples
    --------
    >>> from polars_het.sql import script
    >>> "CREATE OR REPLACE MACRO het_robust_se(" in script()
    True
    """
    files = sorted(_folder().glob("*.sql"))
    if not files:
        raise FileNotFoundError(f"{_folder()} has no SQL files; reinstall polars_het")
    text = "\n".join(file.read_text(encoding="utf-8") for file in files)
    if temporary:
        return re.sub(r"(?m)^CREATE OR REPLACE MACRO", "CREATE OR REPLACE TEMP MACRO", text)
    return text


def install(connection: _Connection, temporary: bool = False) -> None:
    """Create the `het_*` macros in a connection's current schema, replacing older ones.

    They are plain SQL and are stored in the database file, so other clients can use them, and
    views over them, with no Python.

    Parameters
    ----------
    connection
        A DuckDB connection.
    temporary
        Keep the macros in this connection only. A read-only database needs this.

    Examples
    --------
    >>> import duckdb
    >>> from polars_het.sql import install
    >>> connection = duckdb.connect()
    >>> install(connection)
    >>> connection.sql("SELECT round(het_normal_isf(0.025), 2)").fetchall()
    [(1.96,)]
    """
    try:
        connection.execute(script(temporary))
    except Exception as error:
        if "read-only" in str(error):
            error.add_note("Use install(connection, temporary=True) on a read-only database.")
        raise
