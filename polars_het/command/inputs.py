"""SOURCE and MODEL."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import click
import polars as pl

from polars_het.command.failures import bad_call
from polars_het.common.queries import collect
from polars_het.namespace import Het
from polars_het.sources.databases.connections import is_database
from polars_het.sources.databases.source import DatabaseSource
from polars_het.sources.files.finding import opened
from polars_het.sources.files.options import FileError, Options
from polars_het.sources.files.tables import Table
from polars_het.sources.foreign.source import Scan
from polars_het.sources.reading.budget import budget
from polars_het.sources.reading.kept import Kept

ALL = "."  # In a formula, every other column.
_WORD = re.compile(r"""`([^`]+)`|([^\W\d][\w.]*|(?<![\w.)\]'"])\.(?![\w.'"]))""")


def names_in(*texts: object) -> set[str]:
    """The words of a formula, and the columns that options name."""
    listed = [one for each in texts for one in (each if isinstance(each, tuple | list) else [each])]
    given = [each for each in listed if isinstance(each, str)]
    words = (_WORD.findall(each) for each in given if "~" in each)
    return {*given, *(quoted or bare for found in words for quoted, bare in found)}


def _options(flags: Mapping[str, Any]) -> Options:
    given = {each.name: flags[each.name] for each in fields(Options)}
    if given["separator"] in ("tab", "\\t"):
        given["separator"] = "\t"
    if any("=" not in each for each in given["types"]):
        raise click.UsageError("--type takes COLUMN=TYPE, as in --type zip=text")
    given["types"] = dict(each.rsplit("=", 1) for each in given["types"])
    with bad_call():
        return Options(**given)


@dataclass(frozen=True, eq=False)
class Rows:
    frame: pl.LazyFrame
    remarks: Mapping[str, str]  # on the columns that are text, though most of their cells are not
    database: DatabaseSource | None = None

    @staticmethod
    def of(
        source: str, flags: Mapping[str, Any], used: Collection[str], texts: Iterable[str] = ()
    ) -> "Rows":
        """The `used` names match in any letter case. `texts` were text in an earlier file."""
        table, query, options = flags["table"], flags["query"], _options(flags)
        if is_database(source):
            if (table is None) == (query is None):
                raise click.UsageError("a database needs either --table or --query")
            if options != Options():
                raise click.UsageError("the options for files do not apply to a database")
            with _must_exist():
                database = DatabaseSource.of(source, table, query)
            return Rows(database.scan.lazy(), {}, database)
        if table or query or re.match(r"\w+://", source):
            raise click.UsageError("a database's URI starts with postgresql:// or sqlite:///")
        keys = names_in(*(flags.get(each) for each in ("by", "absorb", "cluster")))
        return _of_files(source, options, used, keys, texts)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """A model's complaint about a column of text is one about the cell that made it text."""
        try:
            yield
        except (TypeError, ValueError, pl.exceptions.PolarsError, click.UsageError) as error:
            for name, remark in self.remarks.items():
                if repr(name) in str(error):
                    raise FileError(remark) from None
            if "must be numeric" in str(error):
                raise FileError(str(error).split("; parse or cast")[0]) from None
            raise

    def held(self, names: Collection[str]) -> "Rows":
        """With only these columns, which a database is asked for once."""
        if self.database is None:
            return self
        scan = self.database.scan
        schema = {name: dtype for name, dtype in scan.schema.items() if name in names}
        kept = Kept(scan.read(list(schema or scan.schema)), budget() / 2)
        return Rows(Scan(schema or scan.schema, kept.columns).lazy(), {})

    def plan(self, call: Callable[[Het[Any]], Any]) -> None:
        """A call on no rows shows what is wrong with the arguments."""
        with bad_call():
            call(Het(pl.LazyFrame(schema=self.frame.collect_schema())))

    def run(self, call: Callable[[Het[Any]], Any]) -> Any:
        self.plan(call)
        return call(Het(self.frame, self.database))


def _respelled(columns: Sequence[str], used: Collection[str]) -> dict[str, str]:
    """The name that a column is used by, where it differs only in letter case."""
    folded = [name.casefold() for name in columns]
    found = {
        columns[folded.index(name.casefold())]: name
        for name in sorted(used)
        if name not in columns and folded.count(name.casefold()) == 1
    }
    return {old: new for old, new in found.items() if old not in used}


def _of_files(
    source: str,
    options: Options,
    used: Collection[str],
    keys: Collection[str],
    texts: Iterable[str],
) -> Rows:
    types = {**dict.fromkeys(texts, "text"), **options.types}
    with _must_exist():
        found = opened(source, replace(options, types=types))
    columns = list(found.readings if isinstance(found, Table) else found.collect_schema())
    with bad_call():
        options.require_columns(columns)
    spelled = _respelled(columns, used)
    if not isinstance(found, Table):
        if not collect(found.select(pl.len())).item():
            raise FileError(f"{source} has no rows")
        return Rows(found.rename(spelled), {})

    if not any(each.rows.height for each in found.sheets):
        raise FileError(f"{source} has no rows")
    called = {name: spelled.get(name, name) for name in columns}
    own = {n: each for n, each in found.readings.items() if called[n] in used or ALL in used}
    if doubts := [each.doubt for each in own.values() if each.doubt]:
        raise FileError(doubts[0])
    for name in own:
        if called[name] in keys and name not in options.types:
            found.require_exact(name)
    remarks = {called[name]: each.remark for name, each in own.items() if each.remark}
    return Rows(found.lazy(strict=own).rename(spelled), remarks)


@contextmanager
def _must_exist() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise click.UsageError(str(error)) from None


def stored_model(path: str) -> pl.DataFrame:
    if not Path(path).is_file():
        raise click.UsageError(f"there is no file {path!r}; `het fit --store` makes one")
    try:
        return pl.read_parquet(path, glob=False)
    except pl.exceptions.PolarsError:
        raise FileError(f"{path} is not a fit from --store, which is a Parquet file") from None


def columns_read(table: pl.DataFrame) -> dict[str, bool]:
    """Those of a stored fit's or a partial's inputs, and whether each was text."""
    if "model" not in table.columns or table.is_empty():
        return {}
    entries = table["model"][0]["inputs"]
    pairs = (zip(each["reads"], each["read_types"], strict=True) for each in entries)
    texts = ("String", "Categorical", "Enum")
    return {name: kind.startswith(texts) for each in pairs for name, kind in each}
