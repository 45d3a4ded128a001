"""`het update` and `het drift`."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import polars as pl

from polars_het.command import guards
from polars_het.command.failures import bad_call, say
from polars_het.command.flags import span
from polars_het.command.history import History, Setting, locked, set_aside
from polars_het.command.inputs import ALL, Rows, columns_read, names_in
from polars_het.command.models import covariance
from polars_het.command.outputs import Output
from polars_het.common.queries import collect
from polars_het.common.warning import warn
from polars_het.covariance.cluster import Cluster
from polars_het.model.decay import Decay
from polars_het.model.variables import exactly
from polars_het.model.window import check_spans, normal_span
from polars_het.namespace import Het
from polars_het.namespace.storage import combine
from polars_het.sources.files.options import FileError
from polars_het.sources.spelled_times import only_iso_times
from polars_het.sources.windows.grid import earlier


def _setting(flags: Mapping[str, Any]) -> Setting:
    formula, time, absorb = flags["formula"], flags["time"], list(flags["absorb"])
    rest, bar, factor = formula.rpartition("|")
    if bar and (name := factor.strip().strip("`")) in names_in(f"~{factor}"):
        formula, absorb = rest, [*absorb, name]
    if len(absorb) > 1:
        raise click.UsageError("`het update` absorbs one factor; make the others regressors")
    if ALL in names_in(formula):
        raise click.UsageError("`het update` needs its regressors named, in place of the '.'")
    day = f"{time}_day" if time in names_in(formula) else time
    by = list(dict.fromkeys(flags["by"]))
    return Setting(formula.strip(), time, by, absorb, flags["weights"], flags["time_zone"], day)


def _require_zone(name: str) -> None:
    pl.Series([0], dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(name)


def _times(frame: pl.LazyFrame, setting: Setting, dated: bool) -> pl.Expr:
    """The time on the wall clock. It is `dated` if a span of it was given as a duration."""
    name, schema = setting.time, frame.collect_schema()
    if name not in schema:
        raise click.UsageError(f"--time is {name!r}, and the columns are {schema.names()}")
    time, dtype = exactly(name), schema[name]
    if dtype == pl.String:
        return time.map_batches(_parsed, pl.Datetime("us"), is_elementwise=True)
    if not (dtype in (pl.Date, pl.Datetime) or (dtype.is_integer() and not dated)):
        raise FileError(
            f"--time {name!r} is {dtype}, and not dates. If it has a spreadsheet's serial numbers "
            f"or ones such as 20240131, give --type {name}=date"
        )
    if getattr(dtype, "time_zone", None) is None:
        return time
    local = time.dt.convert_time_zone(setting.time_zone) if setting.time_zone else time
    return local.dt.replace_time_zone(None)


def _parsed(text: pl.Series) -> pl.Series:
    def complaint(odd: str) -> FileError:
        return FileError(f"--time {text.name!r} has {odd!r}, which is no date")

    return only_iso_times(text, pl.Datetime("us"), complaint)


def _summed(rows: Rows, setting: Setting, dated: bool) -> History:
    """The history of these rows alone."""
    frame, mark = rows.frame, "__het_time"
    keys = list(dict.fromkeys([*setting.by, *setting.absorb])) or None
    rows.plan(lambda on: on.partial(setting.formula, by=keys, weights=setting.weights))
    frame = frame.with_columns(_times(frame, setting, dated).alias(mark))
    time = pl.col(mark)
    day = time.dt.date() if frame.collect_schema()[mark].is_temporal() else time.cast(pl.Int64)
    frame = frame.with_columns(day.alias(setting.day))
    spans = frame.group_by(day.alias("day")).agg(rows=pl.len(), first=time.min(), last=time.max())
    days = collect(spans.sort("day"))
    if lost := days.filter(pl.col("day").is_null())["rows"].sum():
        warn(f"{lost:,} rows have no {setting.time!r}, and are left out")
    if (days := days.drop_nulls("day")).is_empty():
        raise FileError(f"no row has a {setting.time!r}, so there is no day to add")
    timed = Het(frame.filter(time.is_not_null()).drop(mark))
    parts = collect(timed.partial(setting.formula, by=setting.keys, weights=setting.weights))
    used = dict(parts.group_by(exactly(setting.day_column)).agg(pl.sum("n_obs")).iter_rows())
    described = {
        str(day): {"rows": used[day], "first": str(first), "last": str(last)}
        for day, _, first, last in days.iter_rows()
    }
    return History(setting, described, parts.lazy())


def _merged(
    old: History | None, new: History, keep: str | float | None, flags: Mapping[str, Any]
) -> History:
    """The old one itself, if nothing changes."""
    if old and old.day_dtype != new.day_dtype:
        raise FileError(
            f"--time {new.setting.time!r} has dates in only one of SOURCE and the history"
        )
    days = {**(old.days if old else {}), **new.days}
    if unknown := [name for name in flags["drop"] if name not in days]:
        warn(f"the history has no day {unknown[0]!r} to drop; one is spelled as {max(days)}")
    every = new.typed(name for name in days if name not in flags["drop"])
    if every.is_empty():
        raise click.UsageError("--drop would leave no day")
    kept = every if keep is None else every.filter(every > earlier(every.tail(1), keep).item())
    wanted, day = {str(each): days[str(each)] for each in kept}, exactly(new.setting.day_column)
    fresh = {name: own for name, own in new.days.items() if name in wanted}
    if not fresh and not flags["drop"]:
        warn(f"every day of SOURCE is --keep or more before {kept[-1]}, so none is added")
    if (gap := bool(fresh) and guards.follows_a_gap(every, kept, keep)) and not flags["force"]:
        guards.check_gap(new, kept)
    parts = new.parts.filter(day.is_in(kept.implode()))
    if old is None:
        return History(new.setting, wanted, parts)
    guards.check_replacing(old, new, force=flags["force"])
    replaced = day.is_in(new.typed(fresh).implode())
    before, after = collect(old.parts.filter(replaced)), collect(parts)
    if wanted == old.days and before.equals(after):
        return old
    guards.warn_of_lost_groups(before, after, new)
    if gap and not wanted.keys() & old.days.keys():
        warn(f"--keep drops every earlier day. They stay in {set_aside(Path(flags['history']))}")
    others = old.parts.filter(day.is_in(kept.implode()), ~replaced)
    return History(old.setting, wanted, pl.concat([others, parts], how="vertical_relaxed"))


def _fit(history: History, **options: Any) -> pl.DataFrame:
    setting = history.setting
    return combine(history.parts, setting.by, absorb=setting.absorb or None, **options)


def _existing(folder: Path, setting: Setting) -> History | None:
    if (old := History.read(folder)) is not None:
        old.setting.require_same(setting)
    return old


def update(flags: Mapping[str, Any]) -> None:
    output, setting, folder = Output.of(flags), _setting(flags), Path(flags["history"])
    clusters = [setting.day if name == setting.time else name for name in flags["cluster"]]
    if others := [name for name in clusters if name not in setting.keys]:
        raise click.UsageError(f"--cluster takes --time, --by or --absorb; got {others[0]!r}")
    with bad_call():
        cov = covariance({**flags, "cluster": clusters}) or "HC1"
        half_life, keep = span(flags["half_life"]), span(flags["keep"])
        decay = None if half_life is None else Decay(setting.day, half_life)
        keep = None if keep is None else normal_span("--keep", keep)
        _require_zone(setting.time_zone or "UTC")
    if decay and setting.weights:
        raise click.UsageError("--half-life does not go with --weights")
    old = _existing(folder, setting)
    known = columns_read(collect(old.parts.head(1))) if old else {}
    used = names_in(setting.formula, setting.time, setting.by, setting.absorb, setting.weights)
    rows = Rows.of(flags["source"], flags, used, filter(known.get, known)).held(used)
    with rows.explaining():
        dated = isinstance(keep, str) or isinstance(half_life, str)
        new = _summed(rows, old.setting if old else setting, dated)
    with bad_call():
        check_spans("a history", setting.time, new.day_dtype, keep=keep, half_life=half_life)
    texts = [name for name, dtype in rows.frame.collect_schema().items() if dtype == pl.String]
    in_file = {**flags, "table": None, "query": None}
    recent = flags["calibrate_on"] and Rows.of(flags["calibrate_on"], in_file, used, texts)

    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        old = _existing(folder, setting)  # Another run may have come in between.
        merged = _merged(old, new, keep, flags)
        with nullcontext(merged) if merged is old else merged.written(folder) as history:
            fit = _fit(history, cov=cov, weights=decay, level=flags["level"] or 0.95)
            fit = Het(fit).calibrate(recent.frame) if recent else fit
        output.keep(fit)
        first, *_, last = [*merged.days] * 2
        say(f"{len(merged.days):,} day{'s' * (len(merged.days) > 1)}, from {first} to {last}")
        stale = not flags["drop"] and not new.days.keys() & merged.days.keys()
        output.finish(fit, len(setting.by), lacking=stale)


def drift(flags: Mapping[str, Any]) -> None:
    output, folder = Output.of(flags), Path(flags["history"])
    if History.read(folder) is None:
        raise click.UsageError(f"{folder} has no history; `het update` makes one")
    with locked(folder):
        history = History.read(folder)
        assert history is not None
        day = history.setting.day
        fit = _fit(history, cov=Cluster(day))
    with bad_call():
        table = Het(fit).stability(day, terms=list(flags["term"]) or None)
    output.finish(table, len(history.setting.by))
