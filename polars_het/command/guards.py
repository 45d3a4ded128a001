"""What looks like an accident, in a run that would lose some of a history."""

from datetime import date, timedelta

import polars as pl

from polars_het.command.history import History
from polars_het.common.warning import warn
from polars_het.sources.files.options import FileError
from polars_het.sources.windows.grid import earlier

_STRAY = 0.1  # Days with less than this share of the rows may not push all the others out.


def _refuse(cause: str) -> FileError:
    return FileError(f"{cause} The history is unchanged. If this is meant, give --force.")


def check_replacing(old: History, new: History, *, force: bool) -> None:
    largest = max(each["rows"] for each in new.days.values())
    for day in (day for day in new.days if day in old.days):
        was, now = old.days[day], new.days[day]
        timed = was["first"] != was["last"] or now["first"] != now["last"]
        apart = now["first"] > was["last"] or now["last"] < was["first"]
        if timed and apart and len(was["first"]) > 10 < len(now["first"]) and not force:
            raise _refuse(
                f"the history has {day} from {was['first']} to {was['last']}, and SOURCE has "
                f"another part of it, from {now['first']}. A day is replaced whole, so give all of "
                "its rows. If a time zone cut it in two, start a history with --time-zone."
            )
        change = f"{day} had {was['rows']:,} usable rows, and SOURCE has {now['rows']:,} for it"
        stragglers = 2 * now["rows"] < min(was["rows"], largest) or now["rows"] == 0 < was["rows"]
        if stragglers and not force:
            raise _refuse(f"{change}. A day is replaced whole, so late rows need its others too.")
        if now["rows"] < was["rows"]:
            warn(change)


def follows_a_gap(days: pl.Series, kept: pl.Series, keep: str | float | None) -> bool:
    """Whether days are dropped though none of them is within `keep` of any that stays."""
    before = days.filter(days < kept[0])
    return bool(keep and len(before) and before[-1] < earlier(kept.head(1), keep).item())


def check_gap(new: History, kept: pl.Series) -> None:
    total = sum(each["rows"] for each in new.days.values())
    late = sum(new.days.get(str(day), {"rows": 0})["rows"] for day in kept)
    if late < _STRAY * total or (kept.dtype == pl.Date and kept[0] > date.today() + timedelta(1)):
        raise _refuse(
            f"{late:,} of SOURCE's {total:,} rows are of {kept[0]} or later, long after all other "
            "days, which --keep would drop. Is that date wrong?"
        )


def warn_of_lost_groups(before: pl.DataFrame, after: pl.DataFrame, new: History) -> None:
    """Given the parts of the days that are replaced."""
    if n_keys := len(new.setting.by):
        was, now = (
            set(each.filter(pl.col("n_obs") > 0)[:, :n_keys].rows()) for each in (before, after)
        )
        if lost := sorted(map(str, was - now)):
            warn(f"{len(lost):,} groups, such as {lost[0]}, lose their rows of a replaced day")
