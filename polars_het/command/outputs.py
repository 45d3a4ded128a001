"""Where a result goes: a terminal, a pipe or a file."""

import os
import shutil
import sys
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import click
import polars as pl

from polars_het.command import spreadsheets
from polars_het.command.failures import ALERT, NOT_OK, say
from polars_het.common.queries import collect, stream
from polars_het.namespace import Het
from polars_het.sources.files.finding import FORMATS

HISTORY_FILE = "partials.parquet"
_SHOWN_ROWS = 200
_WRITTEN = [each for each in FORMATS if each not in (".txt", ".xlsm", ".xls", ".xlsb", ".ods")]


def destination(name: str, suffixes: Iterable[str] = _WRITTEN) -> Path:
    """It is checked before any work is done."""
    if (path := Path(name)).suffix.lower() not in suffixes:
        raise click.UsageError(f"{name!r} must end in {', '.join(suffixes)}")
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise click.UsageError(f"{name!r} is not a file in a folder that can be written to")
    return path.resolve()


def _sync(path: Path) -> None:
    if path.is_file() or os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def replacing(path: Path, draft: Path | None = None) -> Iterator[Path]:
    """Gives a file to write, which takes the path's place in one step, or not at all."""
    draft = draft or path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        _sync(draft)
        draft.replace(path)
        _sync(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _delimited(batches: Iterable[pl.DataFrame], file: IO[bytes], separator: str = ",") -> None:
    for i, batch in enumerate(batches):
        text = spreadsheets.flat(batch).write_csv(include_header=not i, separator=separator)
        file.write(text.encode())


def _batches(frame: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """At least one. Nothing is given before the first rows have been computed."""
    empty = True
    for batch in stream(frame):
        empty = False
        yield batch
    if empty:
        yield pl.DataFrame(schema=frame.collect_schema())


def write(frame: pl.LazyFrame, path: Path, *, raw: bool = False) -> None:
    suffix = path.suffix.lower()
    kind = FORMATS.get(suffix, "parquet")
    with replacing(path) as draft:
        if kind == "csv":
            with draft.open("wb") as file:
                batches = _batches(frame) if raw else map(spreadsheets.defused, _batches(frame))
                _delimited(batches, file, "\t" if suffix == ".tsv" else ",")
        elif kind == "workbook":
            spreadsheets.write_workbook(collect(frame), draft, raw=raw)
        elif suffix == ".json":
            collect(frame).write_json(draft)
        else:
            sinks = {
                "parquet": frame.sink_parquet,
                "arrow": frame.sink_ipc,
                "json": frame.sink_ndjson,
            }
            sinks[kind](draft)  # type: ignore[operator]


def _show(table: pl.DataFrame) -> None:
    texts = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    table = table.with_columns(texts.str.replace_all(r"\p{Cc}", "\ufffd"))
    table.columns = [name if name.isprintable() else repr(name) for name in table.columns]
    floats = [name for name, dtype in table.schema.items() if dtype.is_float()]
    shown = table if len(table) <= _SHOWN_ROWS else table.head(_SHOWN_ROWS // 4)
    cells = [
        [name, *("" if v is None else f"{v:.5g}" if name in floats else str(v) for v in values)]
        for name, values in shown.to_dict(as_series=False).items()
    ]
    aligned = [
        [(str.rjust if dtype.is_numeric() else str.ljust)(c, max(map(len, own))) for c in own]
        for own, dtype in zip(cells, table.dtypes, strict=True)
    ]
    for i, row in enumerate(zip(*aligned, strict=True)):
        click.secho("  ".join(row).rstrip(), bold=not i)
    if len(shown) < len(table):
        click.echo(f"... and {len(table) - len(shown):,} more rows; use -o FILE or a pipe for all")


@dataclass(frozen=True)
class Output:
    path: Path | None
    model: Path | None
    raw: bool
    strict: bool
    alpha: float | None
    alert: bool

    @staticmethod
    def of(flags: Mapping[str, Any]) -> "Output":
        name, model = flags["output"], flags.get("store")
        if flags.get("alert") and flags[limit := "alpha" if "alpha" in flags else "below"] is None:
            raise click.UsageError(f"--alert needs --{limit}")
        found = Output(
            None if name in (None, "-") else destination(name),
            None if model is None else destination(model, [".parquet", ".pq"]),
            *(flags.get(each) for each in ("raw", "strict", "alpha", "alert")),  # type: ignore[arg-type]
        )
        read = [Path(flags[each]).resolve() for each in ("source", "model") if each in flags]
        read += [Path(flags["history"], HISTORY_FILE).resolve()] if "history" in flags else []
        written = list(filter(None, [found.path, found.model]))
        if len({*written} - {*read}) < len(written):
            raise click.UsageError("-o and --store need files of their own, which are not read")
        return found

    def keep(self, fit: pl.DataFrame) -> None:
        if self.model is not None:
            write(Het(fit).store().lazy(), self.model)

    def send(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        if self.path is not None:
            write(frame.lazy(), self.path, raw=self.raw)
        elif sys.stdout.isatty():
            _show(collect(frame.lazy()))
        else:
            _delimited(_batches(frame.lazy()), sys.stdout.buffer)
            sys.stdout.flush()

    def _listed(self, table: pl.DataFrame) -> pl.DataFrame:
        if self.alpha is None:
            return table
        adjusted = Het(table).adjust()
        return adjusted.filter(pl.col("p_adjusted") < self.alpha).sort(
            "p_value", maintain_order=True
        )

    def finish(self, table: pl.DataFrame, n_keys: int, *, lacking: bool = False) -> None:
        """Send a table of groups, count them by status, and exit."""
        self.send(shown := self._listed(table))
        self.exit(statuses(table, n_keys), shown.height, lacking=lacking)

    def exit(self, counts: Mapping[str, int], listed: int = 0, *, lacking: bool = False) -> None:
        total = sum(counts.values())
        parts = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        say(f"{total:,} group{'s' * (total != 1)}: {parts}")
        if self.strict and (lacking or set(counts) != {"ok"}):
            sys.exit(NOT_OK)
        if self.alert and listed:
            sys.exit(ALERT)


def statuses(table: pl.DataFrame, n_keys: int) -> dict[str, int]:
    """Its groups are those of its first columns, and of any response or quantile after them."""
    own = [name for name in table.columns[n_keys : n_keys + 2] if name in ("response", "quantile")]
    keys = [table.to_series(i).alias(str(i)) for i in range(n_keys + len(own))]
    rows = pl.DataFrame([*keys, table["status"]]).sort(pl.col("status") == "ok")
    groups = rows.unique([key.name for key in keys], keep="first") if keys else rows.head(1)
    return dict(Counter(groups["status"].to_list()).most_common())
