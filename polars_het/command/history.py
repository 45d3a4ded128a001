"""The folder of `het update`. It is one file, so a rename changes all or nothing."""

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import click
import polars as pl
from filelock import FileLock, Timeout

from polars_het.command.failures import say
from polars_het.command.outputs import HISTORY_FILE, replacing
from polars_het.common.queries import collect
from polars_het.common.tables import key_names
from polars_het.storage.partials import PARTIAL

FORMAT_VERSION = 1
_DRAFT, _KEY, _GROUP_CELLS = ".draft", "polars_het.history", 2**22


class Setting(NamedTuple):
    """What must stay the same from night to night."""

    formula: str  # without an absorbed factor
    time: str
    by: list[str]
    absorb: list[str]
    weights: str | None
    time_zone: str | None
    day: str  # the key that has the days

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys([*self.by, *self.absorb, self.day]))

    @property
    def day_column(self) -> str:
        return key_names(self.keys, PARTIAL, fold=True)[self.keys.index(self.day)]

    def require_same(self, other: "Setting") -> None:
        def plain(value: Any) -> Any:
            return sorted(value) if isinstance(value, list) else value

        for name, was, now in zip(self._fields[:-1], self, other, strict=False):
            spaced = name == "formula" and "".join(str(was).split()) == "".join(str(now).split())
            if plain(was) != plain(now) and not spaced:
                what = "the formula" if name == "formula" else f"--{name.replace('_', '-')}"
                raise click.UsageError(
                    f"the history was made with {what} {was!r}, and this run has {now!r}. It is "
                    "unchanged; for another model, start another folder."
                )


@dataclass(frozen=True)
class History:
    setting: Setting
    days: Mapping[str, Mapping[str, Any]]  # each one's usable rows, and its first and last time
    parts: pl.LazyFrame

    @property
    def day_dtype(self) -> pl.DataType:
        return self.parts.collect_schema()[self.setting.day_column]

    def typed(self, days: Iterable[str]) -> pl.Series:
        """Some days, from their names, in order."""
        parse = date.fromisoformat if (dtype := self.day_dtype) == pl.Date else int
        return pl.Series(list(map(parse, days)), dtype=dtype).sort()

    @staticmethod
    def read(folder: Path) -> "History | None":
        if not (path := folder / HISTORY_FILE).exists():
            return None
        try:
            with path.open("rb") as file:
                fields = json.loads(pl.read_parquet_metadata(file)[_KEY])
            if (version := fields["format_version"]) > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has the format version {version}, which is newer than the "
                    f"{FORMAT_VERSION} that this polars_het reads; upgrade it"
                )
            setting = Setting(*(fields[name] for name in Setting._fields))
            return History(setting, fields["days"], pl.scan_parquet(path, glob=False))
        except (pl.exceptions.PolarsError, KeyError, TypeError, json.JSONDecodeError):
            raise ValueError(f"{path} is damaged, or is not from `het update`") from None

    @contextmanager
    def written(self, folder: Path) -> Iterator["History"]:
        """Gives itself as it was written, and takes the old one's place unless that raises."""
        fields = {"format_version": FORMAT_VERSION, **self.setting._asdict(), "days": self.days}
        width = collect(self.parts.head(1).select(pl.col("factor").list.len())).item() or 8
        with replacing(folder / HISTORY_FILE, folder / _DRAFT) as draft:
            size = max(_GROUP_CELLS * 24 // (width + 2) ** 4, 64)
            self.parts.sink_parquet(draft, metadata={_KEY: json.dumps(fields)}, row_group_size=size)
            yield History(self.setting, self.days, pl.scan_parquet(draft, glob=False))


def set_aside(folder: Path) -> Path:
    """Copy the history to a file that no pattern of Parquet files finds."""
    with replacing(copy := folder / "before-gap", folder / _DRAFT) as draft:
        shutil.copyfile(folder / HISTORY_FILE, draft)
    return copy


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when its process ends, in whatever way."""
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        say(f"Waiting for another run on {folder}")
        lock.acquire()
    try:
        (folder / _DRAFT).unlink(missing_ok=True)  # that of a run that was killed
        yield
    finally:
        lock.release()
