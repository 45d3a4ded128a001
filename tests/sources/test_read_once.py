"""A source is read once for each result, within the budget of memory and beyond it."""

import errno
import logging
import os
import re
import tempfile
from pathlib import Path

import duckdb
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pytest
from polars.io.plugins import register_io_source

import polars_het as het
from polars_het.sources.reading import budget, spill
from tests.sources.test_passes import DATA, MODEL, Watched
from tests.support import assert_same

COUNTS = MODEL | {"y": pl.col("y").abs().round()}
CHAINS = {
    "robust_se": lambda rows: rows.het.robust_se(**MODEL, cov=het.Cluster("t")),
    "poisson": lambda rows: rows.het.poisson(**COUNTS),
    "diagnose": lambda rows: rows.het.diagnose(**MODEL),
    "a spline": lambda rows: rows.het.ols("y ~ bs(x1, df=4) + scale(x2)", by="g").het.white(),
    "augment": lambda rows: rows.het.fgls(**MODEL).het.augment(),
    "predict": lambda rows: rows.het.fgls(**MODEL).het.calibrate().het.predict(DATA),
    "quantile": lambda rows: rows.het.quantile(**MODEL),
    "absorbed": lambda rows: rows.het.robust_se("y", "x1", absorb="g"),
    "shrink": lambda rows: rows.het.robust_se(**MODEL).het.shrink(),
    "margins": lambda rows: rows.het.poisson(**COUNTS).het.margins(),
    "stability": lambda rows: rows.het.ols(**MODEL).het.stability("t"),
    "responses": lambda rows: rows.het.robust_se(["y", "x2"], "x1", by="g"),
    "store": lambda rows: rows.het.fgls(**MODEL).het.store().select("g"),
}


@pytest.fixture(params=["256MB", "0"])
def memory(request, monkeypatch):
    monkeypatch.setenv("POLARS_HET_MEMORY", request.param)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where temporary files go, with nothing held in memory."""
    monkeypatch.setenv("POLARS_HET_MEMORY", "0")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


def traces(folder):
    """Its files, and the open ones that have no name."""
    links = (os.path.realpath(each) for each in Path("/proc/self/fd").glob("*"))
    return [*folder.iterdir(), *(each for each in links if each.startswith(str(folder)))]


@pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
@pytest.mark.parametrize("name", CHAINS)
def test_a_costly_source_is_read_once(memory, name):
    source = Watched()
    assert_same(CHAINS[name](source.frame).collect(), CHAINS[name](DATA))
    assert len(source.reads) == 1


def test_each_collection_reads_the_rows_of_its_time(tmp_path, memory):
    DATA.write_csv(path := tmp_path / "rows.csv")
    query = pl.scan_csv(path).het.robust_se(**MODEL)
    query.collect()
    (changed := DATA.with_columns(y=pl.col("y") * 2)).write_csv(path)
    assert_same(query.collect(), changed.het.robust_se(**MODEL))


@pytest.mark.parametrize(
    "x", [pl.sum_horizontal(cs.starts_with("x")), pl.nth(DATA.columns.index("x2")) + 1], ids=str
)
def test_a_selector_reads_only_the_columns_that_it_matches(memory, x):
    source = Watched()
    assert_same(source.frame.het.robust_se("y", x).collect(), DATA.het.robust_se("y", x))
    ((columns, _),) = source.reads
    assert columns <= {"y", "x1", "x2"}


@pytest.mark.parametrize(
    "query",
    [lambda rows: rows.het.ols(**MODEL).het.store(), lambda rows: rows.het.partial(**MODEL)],
    ids=["store", "partial"],
)
def test_a_filter_on_the_keys_of_a_stored_table_reaches_the_scan(memory, query):
    source = Watched()
    assert query(source.frame).filter(g="b").collect()["g"].to_list() == ["b"]
    assert [rows for _, rows in source.reads] == [DATA.filter(g="b").height]


def test_a_relation_is_run_once_for_each_verb(memory):
    seen = []
    con = duckdb.connect()
    con.create_function(
        "noted", lambda y: seen.append(len(y)) or y, ["DOUBLE"], "DOUBLE", type="arrow"
    )
    con.register("rows", DATA.to_arrow())
    joined = "SELECT noted(y) AS y, x1, x2, g FROM rows SEMI JOIN (FROM rows) USING (g)"
    assert_same(het.on(con.sql(joined)).fgls(**MODEL), DATA.het.fgls(**MODEL))
    assert sum(seen) == DATA["y"].count()


def test_a_stream_that_is_too_large_goes_to_a_file_that_serves_later_verbs(folder):
    table = DATA.to_arrow()
    fit = het.on(pa.RecordBatchReader.from_batches(table.schema, table.to_batches(17))).ols(**MODEL)
    assert_same(fit.het.white(), DATA.het.white(**MODEL))
    assert not list(folder.iterdir())


def test_the_file_is_gone_after_a_result(folder):
    query = Watched().frame.het.fgls(**MODEL)
    query.collect()
    assert not traces(folder)


def test_a_full_disk_is_named_and_leaves_no_file(folder, monkeypatch):
    opened = tempfile.TemporaryFile

    def full(**options):
        def write(_):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        file = opened(**options)
        file.write = write
        return file

    monkeypatch.setattr(spill.tempfile, "TemporaryFile", full)
    with pytest.raises(Exception, match=r"No space left.*TMPDIR.*POLARS_HET_MEMORY"):
        Watched().frame.het.robust_se(**MODEL).collect()
    assert not traces(folder)


def test_an_interruption_leaves_no_file(folder):
    def batches():
        yield from [DATA.write_ipc_stream(None).getvalue()] * 2
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as kept:
        spill.Spill(batches())
    assert kept.traceback
    assert not traces(folder)


def test_a_source_that_fails_midway_gives_no_fit(folder):
    def source(*_):
        yield DATA
        raise ValueError("the line dropped")

    rows = register_io_source(source, schema=DATA.schema)
    with pytest.raises(Exception, match="the line dropped"):
        rows.het.ols("y", pl.exclude("y", "g", "t")).collect()
    assert not traces(folder)


def test_the_log_has_each_pass_with_its_rows_and_time(caplog, memory):
    caplog.set_level(logging.DEBUG, logger="polars_het")
    Watched().frame.het.robust_se(**MODEL).collect()
    found = [re.match(r"pass (\d): (\d+) rows in [\d.]+ s, ", text) for text in caplog.messages]
    assert [each.groups() for each in found] == [(i, str(DATA.height)) for i in "123"]
    assert caplog.messages[0].endswith("reading the source")


@pytest.mark.parametrize(
    ("text", "size"),
    [("2GB", 2e9), ("0", 0), (" 1.5 gib", 1.5 * 2**30), ("", 256e6)],
)
def test_the_budget_is_a_size(monkeypatch, text, size):
    monkeypatch.setenv("POLARS_HET_MEMORY", text)
    assert budget.budget() == size


def test_a_budget_that_is_no_size_raises(monkeypatch):
    monkeypatch.setenv("POLARS_HET_MEMORY", "lots")
    with pytest.raises(Exception, match="POLARS_HET_MEMORY must be a size"):
        DATA.lazy().het.ols(**MODEL).collect()


def test_only_what_is_cheap_to_read_again_is_read_again(tmp_path):
    DATA.write_parquet(tmp_path / "a.parquet"), DATA.write_csv(tmp_path / "a.csv")
    rows = pl.scan_parquet(tmp_path / "a.parquet")
    assert budget.survey(rows) == (True, DATA.height, 0)
    assert budget.survey(rows.filter(g="a")) == (True, None, 0)
    for costly in (pl.scan_csv(tmp_path / "a.csv"), rows.join(rows, on="t"), rows.sort("y")):
        assert not budget.survey(costly).is_cheap
