"""What is read, and how often."""

import gc
import logging
import subprocess
import sys
import weakref

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source

import polars_het as het
from polars_het.engine import short_groups, streaming
from tests.support import assert_same, reference_data
from tests.support.engines import frames

DATA = reference_data()
MODEL = {"y": "y", "x": ["x1", "x2"], "by": "g"}


class Watched:
    """A lazy source that notes the columns and the number of rows of each read."""

    def __init__(self, data=DATA):
        self.reads = []

        def source(columns, predicate, limit, _):
            rows = data.head(limit) if limit is not None else data
            rows = rows if predicate is None else rows.filter(predicate)
            self.reads.append((set(columns or data.columns), rows.height))
            yield rows.select(columns or data.columns)

        self.frame = register_io_source(source, schema=data.schema)


@pytest.fixture
def passes(caplog):
    caplog.set_level(logging.DEBUG, logger="polars_het")
    return lambda: sum("reading the source" not in text for text in caplog.messages)


def test_nothing_is_read_before_collection():
    source = Watched()
    fit = source.frame.het.fgls(**MODEL)
    for query in (
        fit,
        fit.het.white(),
        fit.het.augment(),
        fit.het.predict(DATA),
        fit.het.wald("x1"),
    ):
        assert isinstance(query, pl.LazyFrame)
        query.collect_schema()
    assert not source.reads


@pytest.mark.parametrize(
    ("verb", "options", "count"),
    [
        ("ols", {}, 1),
        ("robust_se", {}, 2),
        ("robust_se", {"cov": "HC5"}, 3),
        ("robust_se", {"cov": het.Cluster("t")}, 2),
        ("robust_se", {"cov": het.NeweyWest("t")}, 2),
        ("bp", {}, 2),
        ("white", {}, 2),
        ("goldfeld_quandt", {}, 2),
        ("brown_forsythe", {}, 2),
        ("durbin_watson", {}, 2),
        ("fgls", {}, 3),
        ("gls", {"omega": het.AR1("t")}, 2),
        ("gls", {"omega": het.RandomEffects(pl.col("t") % 9)}, 4),
    ],
)
def test_a_large_source_is_read_as_often_as_documented(rereading, verb, options, count):
    source = Watched()
    getattr(source.frame.het, verb)(**MODEL, **options).collect()
    assert len(source.reads) == count


@pytest.mark.parametrize(
    ("many", "matrices", "count"),
    [(2, 100, 1), (4, 100, 2), (2, 1, 2)],
    ids=["many and short", "few", "long"],
)
def test_only_many_short_groups_are_held(rereading, monkeypatch, many, matrices, count):
    monkeypatch.setattr(streaming, "forced_strategy", "dense")
    monkeypatch.setattr(streaming, "batch_rows", lambda _: 40)
    monkeypatch.setattr(short_groups, "MANY_GROUPS", many)
    monkeypatch.setattr(short_groups, "_MATRICES", matrices)
    source = Watched()
    assert_same(source.frame.het.robust_se(**MODEL).collect(), DATA.het.robust_se(**MODEL))
    assert len(source.reads) == count


@pytest.mark.parametrize(
    "dtype",
    [pl.Int8, pl.Int128, pl.Float64, pl.String, pl.Boolean, pl.Date, pl.Datetime("ns", "UTC"),
     pl.Duration, pl.Time, pl.Decimal(9, 2), pl.Categorical, pl.Binary, pl.Null],
    ids=str,
)  # fmt: skip
def test_a_share_of_the_groups_takes_any_key(dtype):
    key = pl.when(pl.col("t") % 5 > 0).then(pl.col("t") % 3)
    key = key.cast(pl.String) if dtype in (pl.Categorical, pl.Binary) else key
    rows = DATA.with_columns(key=pl.lit(None) if dtype == pl.Null else key.cast(dtype))
    calls = [("robust_se", (), MODEL | {"by": ["key", "g"]})]
    assert_same(frames.in_shares(rows, calls), frames.eager(rows, calls))


def test_only_the_models_columns_are_read(rereading):
    source = Watched()
    source.frame.het.ols(**MODEL).het.augment().select("residual", "t").collect()
    assert [columns for columns, _ in source.reads] == [
        {"y", "x1", "x2", "g"},
        {"y", "x1", "x2", "g", "t"},
    ]


def test_a_filter_on_the_keys_reaches_the_scan():
    source = Watched()
    wanted = (pl.col("g") == "b") & (pl.col("term") == "x1")
    result = source.frame.het.robust_se(**MODEL).filter(wanted).collect()
    assert {rows for _, rows in source.reads} == {DATA.filter(g="b").height}
    assert_same(result, DATA.het.robust_se(**MODEL).filter(wanted))


@pytest.mark.parametrize("verb", ["augment", "predict"])
def test_a_filter_on_the_keys_reaches_the_scan_of_a_verb_on_rows(verb):
    source = Watched()
    fit, eager = source.frame.het.fgls(**MODEL), DATA.het.fgls(**MODEL)
    if verb == "augment":
        lazy, expected = fit.het.augment(), eager.het.augment()
    else:
        lazy, expected = fit.het.predict(source.frame), eager.het.predict(DATA)
    wanted = (pl.col("g") == "b") & (pl.col("x1") > 3)
    assert_same(lazy.filter(wanted).collect(), expected.filter(wanted))
    assert {rows for _, rows in source.reads} == {DATA.filter(g="b").height}


def test_a_filter_on_a_renamed_key_reaches_the_scan():
    source = Watched(DATA.rename({"g": "status"}))
    result = (
        source.frame.het.bp("y", "x1", by="status").filter(status_by="b", status="ok").collect()
    )
    assert result.height == 1
    assert {rows for _, rows in source.reads} == {DATA.filter(g="b").height}


@pytest.mark.parametrize(
    "query",
    [
        lambda frame: frame.het.diagnose(**MODEL),
        lambda frame: frame.het.ols("y", pl.col("x1") - pl.col("x1").mean(), by="g"),
        lambda frame: frame.het.bp(**MODEL, z=(het.fitted() - het.fitted().mean()) ** 2),
    ],
)
def test_a_filter_does_not_change_what_is_computed_across_groups(query):
    assert_same(query(DATA.lazy()).filter(g="b").collect(), query(DATA).filter(g="b"))


@pytest.mark.parametrize(
    "after",
    [
        lambda frame: frame.head(4).filter(pl.col("g") != "a"),
        lambda frame: frame.filter(pl.col("g") != "a").head(4),
        lambda frame: frame.filter((pl.col("g") == "a") | (pl.col("estimate") > 1)),
        lambda frame: frame.filter(g="nowhere"),
        lambda frame: frame.sort("g", "term", descending=True).head(2),
        lambda frame: frame.select(pl.len()),
        lambda frame: frame.tail(2).select("estimate"),
        lambda frame: frame.join(frame, on=["g", "term"], maintain_order="left"),
    ],
)
@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_later_steps_give_what_they_give_eagerly(after, engine):
    lazy = after(DATA.lazy().het.ols(**MODEL)).collect(engine=engine)
    assert_same(lazy, after(DATA.het.ols(**MODEL)))


def test_augment_streams_from_parquet_to_parquet(tmp_path):
    DATA.write_parquet(tmp_path / "in.parquet", row_group_size=20)
    pl.scan_parquet(tmp_path / "in.parquet").het.fgls(**MODEL).het.augment().sink_parquet(
        tmp_path / "out.parquet"
    )
    assert_same(pl.read_parquet(tmp_path / "out.parquet"), DATA.het.fgls(**MODEL).het.augment())


def test_a_chain_on_an_eager_fit_reuses_its_solution(passes):
    fit = DATA.het.ols(**MODEL)
    fit.het.glance(), fit.het.vcov(), fit.het.wald("x1")
    assert passes() == 1
    robust = fit.het.robust_se()
    robust.het.glance(), robust.het.delta(pl.col("x1") ** 2)
    assert passes() == 2
    fit.het.bp(z="t")
    assert passes() == 3
    fit.het.fgls()
    assert passes() == 5


def test_a_fit_is_not_changed_by_later_edits_of_its_data():
    data = DATA.clone()
    fit = data.het.ols(**MODEL)
    data[0, "t"] = 10**6
    assert_same(fit.het.bp(z="t"), DATA.het.bp(**MODEL, z="t"))


def test_a_fit_is_freed_without_the_cycle_collector():
    gc.disable()
    try:
        fit = DATA.het.robust_se(**MODEL)
        fit.het.bp()
        watcher = weakref.ref(fit)
        del fit
        assert watcher() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(("verb", "options"), [("fgls", {"method": "ml"}), ("boxcox", {})])
def test_progress_shows_passes_and_converged_groups(capsys, verb, options):
    getattr(DATA.het, verb)(pl.col("y").abs(), "x1", by="g", progress=True, **options)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{verb}: 3/3 groups converged" in last
    assert "pass " in last


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("formulaic", "formula", lambda: DATA.het.ols("y ~ x1")),
        ("altair", "plot", lambda: DATA.het.ols(**MODEL).het.plot),
        ("tqdm", "progress", lambda: DATA.lazy().het.fgls(**MODEL, progress=True)),
    ],
)
def test_a_missing_extra_gives_the_install_command(monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install .*\[{extra}\]"):
        use()


def test_heavy_packages_are_imported_only_when_used():
    heavy = "{'scipy', 'duckdb', 'pyarrow', 'altair', 'formulaic', 'pyspark', 'pandas', 'tqdm'}"
    code = f"import sys, polars_het; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_an_error_late_in_a_pass_reaches_the_caller(tmp_path):
    x = pl.Series(np.sin(np.arange(300_000)))
    rows = pl.DataFrame({"x": x.cast(pl.String).scatter(len(x) - 1, "n/a"), "y": x * x})
    rows.write_parquet(path := tmp_path / "rows.parquet", row_group_size=20_000)
    with pytest.raises(pl.exceptions.PolarsError, match="n/a"):
        pl.scan_parquet(path).cast({"x": pl.Float64}).het.ols("y", "x").collect()


@pytest.mark.parametrize("name", [*het.__all__, "namespace"])
def test_the_import_loads_nothing_and_any_name_can_come_first(name):
    code = (
        "import sys, polars_het as het; "
        "assert not [m for m in sys.modules if m.startswith('polars_het.')]; "
        f"from polars_het import {name}; assert {name!r} in dir(het)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
