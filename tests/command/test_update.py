"""The history is that of before a run or of after it, whatever happens to the run."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from datetime import date, datetime, timedelta
from pathlib import Path

import polars as pl
import pytest

import polars_het as het
from tests.command.history_1 import make
from tests.command.rows import assert_same, sales
from tests.support import ROOT
from tests.support.databases import SQLite

pytestmark = pytest.mark.filterwarnings("default::polars_het.HetWarning")
MODEL, FILE = "units ~ price", Path("h/partials.parquet")
FLAGS = ["--history", "h", "--time", "day", "--by", "store"]
HET = [sys.executable, "-m", "polars_het"]


@pytest.fixture
def update(het_):
    def run(rows, *more, model=MODEL):
        rows.write_csv("today.csv")
        return het_("update", model, "today.csv", *FLAGS, *more)

    return run


def kept():
    return het.combine(pl.read_parquet(FILE), "store", cov="HC1")


def fitted(*rows, model=MODEL, **options):
    return pl.concat(rows).het.ols(model, by="store", **{"cov": "HC1"} | options)


@pytest.mark.parametrize("model", [MODEL, f"{MODEL} + brand + day", f"{MODEL} | brand"])
def test_nights_give_the_fit_of_the_days_that_are_kept(update, model):
    more = "--keep", "30d", "--half-life", "20d", "--cluster", "day", "--store", "m.parquet"
    first, second, restated = sales(range(38)), sales([38, 39], 1), sales([20], 2)
    update(first, *more, model=model), update(second, *more, model=model)
    found = update(restated, *more, model=model).table
    rest = first.filter(pl.col("day") > date(2024, 1, 10), pl.col("day") != restated["day"][0])
    roles = {"weights": het.Decay("day", "20d"), "cov": het.Cluster("day")}
    assert_same(found, expected := fitted(rest, second, restated, model=model, **roles))
    assert_same(het.restore(pl.read_parquet("m.parquet")), expected)


def test_a_second_run_changes_nothing(update):
    update(sales())
    first, before = (
        update(sales([40]), "--keep", "30d"),
        (FILE.read_bytes(), FILE.stat().st_mtime_ns),
    )
    assert update(sales([40]), "--keep", "30d") == first
    assert (FILE.read_bytes(), FILE.stat().st_mtime_ns) == before


@pytest.mark.parametrize(
    "change, code, text",
    [
        (lambda run: run(sales([41]), model="units ~ cost"), 2, "the formula"),
        (lambda run: run(sales([41]), "--by", "brand"), 2, "--by"),
        (lambda run: run(sales([41]), "--weights", "price"), 2, "--weights"),
        (lambda run: run(sales([41]), "--keep", "30"), 2, "a duration"),
        (lambda run: run(sales([41]).with_columns(price="day")), 1, "different models"),
        (lambda run: run(sales([41]).with_columns(day=None)), 1, "not dates"),
        (lambda run: run(sales([41]).clear()), 1, "no rows"),
        (lambda run: run(pl.concat([sales([41]), sales([4100])[:1]]), "--keep", "90d"), 1, "wrong"),
        (lambda run: run(sales([99_000]), "--keep", "90d"), 1, "wrong"),
        (lambda run: run(sales([39, 40])[23:]), 1, "late rows"),
        (lambda run: run(sales([39]).with_columns(units=None)), 1, "has 0 for it"),
    ],
)
def test_what_is_refused_leaves_the_history_as_it_was(update, change, code, text):
    update(sales())
    before = {path: path.read_bytes() for path in FILE.parent.iterdir()}
    run = change(update)
    assert run.code == code and text in run.err
    assert {path: path.read_bytes() for path in FILE.parent.iterdir()} == before


def test_what_a_run_loses_is_said_and_can_be_undone(update):
    update(rows := sales())
    other = sales([39], 1).with_columns(store=pl.lit("Oslo"))
    assert "Zürich" in update(other).err
    assert update(sales([38, 39], 2)[23:], "--force").code == 0
    assert_same(update(rows[-48:-24], "--drop", "2024-02-09").table, fitted(rows[:-24]))
    before = FILE.read_bytes()
    assert "before-gap" in update(sales([400]), "--keep", "90d").err
    assert Path("h/before-gap").read_bytes() == before
    assert update(sales([41]), "--keep", "90d", "--strict").code == 3


def test_times_count_by_their_day_and_part_of_a_day_replaces_no_other(update):
    start = datetime(2024, 1, 1, 5)
    rows = sales([0, 1]).with_columns(
        day=pl.Series([start + timedelta(hours=i) for i in range(48)])
    )
    rows = rows.with_columns(pl.col("day").dt.replace_time_zone("UTC"))
    update(rows[:24])
    run = update(rows[24:])
    assert run.code == 1 and "--time-zone" in run.err
    shutil.rmtree("h")
    for day in (rows[:24], rows[24:]):
        run = update(day, "--time-zone", "America/New_York")
    assert_same(run.table, fitted(rows))


def test_a_database_as_the_source(het_):
    SQLite("shop.db").put("sales", rows := sales())
    assert_same(het_("update", MODEL, "shop.db", "--table", "sales", *FLAGS).table, fitted(rows))


def test_drift_lists_the_group_that_changed(update, het_):
    late = (pl.col("day") > date(2024, 2, 9)) & (pl.col("store") == "Oslo")
    update(sales(range(80)).with_columns(pl.col("units") + 3 * late * pl.col("price")))
    run = het_("drift", "--history", "h", "--alpha", 0.001, "--alert")
    ((store, day),) = run._replace(code=0).table.select("store", "break_at").rows()
    assert (run.code, store) == (4, "Oslo") and abs(day - date(2024, 2, 9)) <= timedelta(2)


def test_the_first_format_opens_and_a_newer_one_is_refused(het_):
    shutil.copytree(make.HISTORY, "h")
    sales([10], 1).write_csv("today.csv")
    call = ["update", *make.MODEL, "today.csv", "--history", "h"]
    assert_same(het_(*call).table, fitted(sales(range(10)), sales([10], 1), model=make.MODEL[0]))
    newer = {"polars_het.history": json.dumps({"format_version": 2})}
    pl.read_parquet(FILE.read_bytes()).write_parquet(FILE, metadata=newer)
    assert "upgrade" in het_(*call).err
    FILE.write_bytes(FILE.read_bytes()[:-9])
    assert "damaged" in het_(*call).err


def started(name):
    call = [*HET, "update", MODEL, name, *FLAGS, "--store", "m.parquet"]
    return subprocess.Popen(call, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def test_a_run_that_is_killed_leaves_the_history_of_before_or_after(update):
    old, new = sales(range(300)), sales(range(290, 320), 1)
    update(old, "--store", "m.parquet")
    new.write_csv("new.csv")
    states = [fitted(old), fitted(old.filter(pl.col("day") < new["day"][0]), new)]
    before, caught = FILE.read_bytes(), 0
    for delay in (0, 0.003, 0.02, 0.06, 0.2):  # after it has begun to write
        FILE.write_bytes(before), Path("h/.draft").unlink(missing_ok=True)
        process = started("new.csv")
        while process.poll() is None and not Path("h/.draft").exists():
            time.sleep(0.0005)
        time.sleep(delay)
        process.kill()
        caught += process.wait() == -signal.SIGKILL
        for found in (kept(), het.restore(pl.read_parquet("m.parquet"))):
            assert_same(found, states[found["n_obs"][0] != states[0]["n_obs"][0]])
    assert caught
    Path("h/.draft").write_text("half")
    assert_same(update(new).table, states[1])
    assert set(os.listdir("h")) <= {".lock", FILE.name}


def test_runs_at_once_take_turns(update):
    days = [sales([day], day) for day in range(3)]
    for i, rows in enumerate(days):
        rows.write_csv(f"{i}.csv")
    assert [each.wait() for each in [started(f"{i}.csv") for i in range(3)]] == [0, 0, 0]
    assert_same(kept(), fitted(*days))
    assert_same(het.restore(pl.read_parquet("m.parquet")), fitted(*days))


def test_the_crontab_of_the_docs_runs_on_the_flights(tmp_path):
    page, job = (ROOT / "docs/examples/nightly.md").read_text(), ROOT / "examples/nightly"
    crontab = (job / "crontab").read_text()
    assert crontab in page
    (folder := tmp_path / "flights").mkdir()
    (mail := tmp_path / "mail").write_text(f"#!/bin/sh\ncat >> {shlex.quote(str(mail))}.txt\n")
    mail.chmod(0o755)
    subprocess.run([sys.executable, job / "export.py", "2013-07-10"], cwd=folder, check=True)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    settings = [line for line in crontab.splitlines() if re.match(r"(MODEL|FIT)=", line)]
    lines = [line.split(None, 5)[5] for line in crontab.splitlines() if line[:1].isdigit()]
    first = re.search(r"^het update .* days .*", page, re.MULTILINE)[0]
    script = "\n".join(["set -e", *settings, "cd flights", first, *lines])
    environment = os.environ | {"PATH": path, "HOME": str(tmp_path)}
    subprocess.run(["sh", "-c", script], cwd=tmp_path, env=environment, check=True)
    assert pl.read_csv(folder / "scored.csv").height == pl.read_csv(folder / "today.csv").height
    assert pl.read_csv(folder / "anomalies.csv")["route"][1] == "JFK-SFO"
    assert "EWR-MKE" in (tmp_path / "mail.txt").read_text()


def test_a_dot_is_refused_since_a_later_file_may_have_other_columns(update):
    run = update(sales(), model="units ~ .")
    assert run.code == 2 and "named" in run.err and not FILE.exists()
    assert update(sales(), model="units ~ I(price * .5) + I(2. * price**2)").code == 0


def test_dropping_a_day_that_is_not_there_warns(update):
    assert "no day '2024-1-2'" in update(sales(), "--drop", "2024-1-2").err


def test_text_among_the_times_is_named(het_):
    rows = sales().with_columns(pl.col("day").cast(pl.String).replace("2024-01-03", "soon"))
    rows.write_parquet("today.parquet")
    run = het_("update", MODEL, "today.parquet", *FLAGS)
    assert run.code == 1 and "'soon', which is no date" in run.err and not FILE.exists()
