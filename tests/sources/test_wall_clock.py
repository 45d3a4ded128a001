"""A grid of windows follows the wall clock, wherever the data starts, in Polars and in SQL."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.support import assert_same
from tests.support.engines import frames, sql
from tests.support.engines.chain import Chain

QUARTER = timedelta(minutes=15)
CHANGES = [
    ("America/New_York", datetime(2023, 3, 10)),
    ("America/New_York", datetime(2023, 11, 3)),
    ("America/Havana", datetime(2023, 3, 10)),  # It changes at midnight,
    ("America/Havana", datetime(2023, 11, 3)),
    ("Australia/Lord_Howe", datetime(2023, 3, 30)),  # and this by half an hour.
]


def series(zone, start, steps):
    times = [start.replace(tzinfo=UTC) + QUARTER * i for i in steps]
    rows = pl.DataFrame({"t": times, "y": np.sin(np.array(steps) ** 2)})
    return rows.with_columns(pl.col("t").dt.convert_time_zone(zone))


def grid(zone, start, hours):
    """By Python's own time zones, in which a skipped time has the offset from before the change."""
    points = set()
    for step in range(-48 // hours, 300 // hours):
        shown = (start + timedelta(hours=hours * step)).replace(tzinfo=ZoneInfo(zone))
        first, second = (shown.replace(fold=fold).astimezone(UTC) for fold in (0, 1))
        points |= {first, max(first, second)} if hours < 24 else {first}
    return sorted(points)


@pytest.mark.parametrize("run", [frames.eager, sql.run], ids=["polars", "sql"])
@pytest.mark.parametrize(
    ("hours", "every"), [(1, "1h"), (2, "2h"), (6, "6h"), (24, "1d"), (24, "24h")]
)
@pytest.mark.parametrize(("zone", "start"), CHANGES, ids=str)
def test_the_ends_are_on_the_wall_clock_and_reach_the_last_row(zone, start, hours, every, run):
    # Groups that start and end before the change, during it, and after it.
    spans = [(0, 752), (300, 752), *((i, i + 3) for i in range(208, 256, 3))]
    rows = pl.concat(
        series(zone, start, range(*span)).with_columns(g=g) for g, span in enumerate(spans)
    )
    fit = Chain(run, rows).ols("y", by=["g", het.Window("t", "6h", every=every)]).collect()
    points = grid(zone, start, hours)
    for (g,), own in rows.partition_by("g", as_dict=True).items():
        times = own["t"].dt.convert_time_zone("UTC").to_list()
        last = min(point for point in points if point >= times[-1])
        ends = [point for point in points if times[0] <= point <= last]
        counts = [sum(end - timedelta(hours=6) < time <= end for time in times) for end in ends]
        found = fit.filter(g=g).select(pl.col("t").dt.convert_time_zone("UTC"), "n_obs")
        assert found.rows() == list(zip(ends, counts, strict=True))


@pytest.mark.parametrize(
    ("end", "period", "start"),
    [
        (datetime(2023, 3, 13, 6, 30), "1d", datetime(2023, 3, 12, 7, 30)),
        (datetime(2023, 3, 13, 6, 30), "1d2h", datetime(2023, 3, 12, 5, 30)),
        (datetime(2023, 11, 6, 6, 30), "1d", datetime(2023, 11, 5, 6, 30)),
    ],
)
def test_a_window_may_start_at_a_time_that_the_clock_skips_or_repeats(end, period, start):
    rows = series("America/New_York", end, range(-200, 1))
    assert rows.het.ols("y", by=het.Window("t", period))["n_obs"][-1] == (end - start) / QUARTER


@pytest.mark.parametrize(
    "window", [{"period": 4, "min_rows": 7}, {"min_rows": 9}, {"rows": 4, "min_rows": 3}], ids=str
)
def test_a_window_counts_frequencies_as_rows(window):
    counts = np.array([3, 1, 2, 1, 1, 1, 1, 4, 1, 1, 1, 1, 1])
    rows = pl.DataFrame({"t": range(13), "y": np.sin(np.arange(13) ** 2), "f": counts})
    by = het.Window("t", **window)
    fit = rows.het.ols("y", by=by, weights=het.Frequency("f"))
    assert_same(fit, rows[np.repeat(np.arange(13), counts)].het.ols("y", by=by))
    assert "ok" in fit["status"] and fit["status"].n_unique() > 1
