"""From a path, a pattern or a folder to the rows of its files."""

import filecmp
import glob
import gzip
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import polars as pl

from polars_het.common.warning import warn
from polars_het.sources.files.delimited import Opener
from polars_het.sources.files.options import FileError, Options
from polars_het.sources.files.tables import Sheet, Table
from polars_het.sources.reading.budget import budget

FORMATS = {
    suffix: kind
    for kind, suffixes in {
        "csv": ".csv .tsv .txt",
        "parquet": ".parquet .pq",
        "arrow": ".arrow .ipc .feather",
        "json": ".ndjson .jsonl .json",
        "workbook": ".xlsx .xlsm .xls .xlsb .ods",
    }.items()
    for suffix in suffixes.split()
}
_MAGIC = {b"PAR1": "parquet", b"ARROW1": "arrow", b"PK\x03\x04": "workbook"}


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _paths(source: str) -> list[Path]:
    """Hidden files, and the lock files of a spreadsheet, are no part of a folder."""
    if (path := Path(source)).exists() and not path.is_dir():
        return [path]
    pattern = os.path.join(glob.escape(source), "**", "*") if path.is_dir() else source
    found = [Path(each) for each in sorted(glob.glob(pattern, recursive=True))]
    found = [each for each in found if each.is_file() and not each.name.startswith(("~$", "_"))]
    if path.is_dir():
        found = [each for each in found if _suffix(each) in FORMATS]
        found = [each for each in found if not each.name.lower().startswith("readme")]
    if not found:
        raise FileNotFoundError(f"there is no file of rows at {source!r}")
    _warn_of_copies(found)
    return found


def _warn_of_copies(paths: Sequence[Path]) -> None:
    by_size: dict[int, list[Path]] = {}
    for path in paths:
        alike = by_size.setdefault(path.stat().st_size, [])
        if same := [each for each in alike[-3:] if filecmp.cmp(each, path, shallow=False)]:
            warn(f"{same[0]} and {path} are the same, so their rows count twice")
        alike.append(path)


def _kind(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(8)
    told = [kind for magic, kind in _MAGIC.items() if start.startswith(magic)]
    return told[0] if told else FORMATS.get(_suffix(path), "csv")


def _opener(path: Path) -> Opener:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return lambda: cast(IO[bytes], gzip.open(path)) if zipped else path.open("rb")


@contextmanager
def _copied(stream: IO[bytes]) -> Iterator[Path]:
    """A pipe can be read only once."""
    with tempfile.TemporaryDirectory(prefix="polars_het") as folder:
        with (path := Path(folder, "rows.csv")).open("wb") as file:
            shutil.copyfileobj(stream, file)
        yield path


def _scanned(paths: Sequence[Path], kind: str) -> pl.LazyFrame:
    scan = pl.scan_parquet if kind == "parquet" else pl.scan_ipc
    try:
        if len(paths) > 1 and all("=" in path.parent.name for path in paths):
            frame = scan(list(paths), glob=False, hive_partitioning=True)
            frame.collect_schema()
            return frame
        frames = [scan(path, glob=False) for path in paths]
        schemas = [frame.collect_schema() for frame in frames]
    except (pl.exceptions.PolarsError, OSError) as error:
        raise FileError(f"{paths[0]} cannot be read as {kind}: {error}") from None
    for path, schema in zip(paths, schemas, strict=True):
        if odd := sorted(set(schema) ^ set(schemas[0])):
            raise FileError(f"only one of {paths[0]} and {path} has the column {odd[0]!r}")
    return frames[0] if len(frames) == 1 else pl.concat(frames, how="diagonal_relaxed")


def _table(paths: Sequence[Path], kind: str, options: Options, name: str | None = None) -> Table:
    room, sheets = budget() / 2 / len(paths), []
    for path in paths:
        read = Sheet.of_json if kind == "json" else Sheet.of_text
        sheets.append(
            Sheet.of_workbook(path, options, room)
            if kind == "workbook"
            else read(_opener(path), name or str(path), options, room)
        )
    return Table.of(sheets, options)


def opened(source: str, options: Options) -> Table | pl.LazyFrame:
    """A format that has types is only scanned."""
    if source == "-":
        with _copied(sys.stdin.buffer) as path:
            return _table([path], "csv", options, "the standard input")
    paths = _paths(source)
    if not paths[0].is_file():
        with paths[0].open("rb") as pipe, _copied(pipe) as path:
            return _table([path], "csv", options, source)
    kinds = {_kind(path): path for path in paths}
    if len(kinds) > 1:
        first, second, *_ = kinds.values()
        raise FileError(f"{first} and {second} differ in their format; choose with a pattern")
    (kind,) = kinds
    return _scanned(paths, kind) if kind in ("parquet", "arrow") else _table(paths, kind, options)
