"""What only Spark can get wrong: partitions, retries, shuffles and the choice of a strategy."""

import os
import runpy
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from pyspark.sql import functions as f

import polars_het as het
from polars_het.sources.spark import buckets, runner, sums
from tests.support import ROOT, assert_same, reference_data
from tests.support.engines.spark import session, to_polars, to_spark
from tests.support.pages import run_page

DATA = reference_data().with_columns(
    g=pl.when(pl.col("g") != "b").then("g"),
    when=pl.lit(datetime(2024, 1, 1)).dt.replace_time_zone("UTC")
    + pl.col("t") * timedelta(hours=1),
)
MODEL = {"y": "y", "x": ["x1", "when"], "by": "g"}

either = pytest.mark.parametrize("strategy", ["sums", "groups"])


def assert_as_polars(query, frame, data=DATA, **options):
    result, expected = to_polars(query(het.on(frame, **options))), query(data.het)
    assert result.columns == expected.columns
    assert_same(result, expected)


@either
def test_null_keys_timestamps_and_empty_partitions(strategy):
    frame = to_spark(DATA).repartition(7, "year", f.lit(0)).repartition(7, "g")
    assert 0 in {len(rows) for rows in frame.rdd.glom().collect()}
    assert_as_polars(lambda on: on.robust_se(**MODEL), frame, strategy=strategy)


@either
def test_each_group_learns_its_transforms_across_partitions(strategy):
    formula, frame = "scale(y) ~ poly(when, 2) + ns(x1, 3) + I(center(x2) ** 2)", to_spark(DATA)
    assert_as_polars(lambda on: on.robust_se(formula, by="g"), frame, strategy=strategy)
    stored = het.on(frame, strategy=strategy).ols(formula, by="g").het.store()
    scored = to_polars(het.restore(stored).het.predict(frame))
    assert_same(scored, DATA.het.ols(formula, by="g").het.predict(DATA).select("fitted"))


@either
def test_a_task_that_fails_once_is_counted_once(strategy, tmp_path):
    def fail_once(batches):
        from pyspark import TaskContext

        task = TaskContext.get()
        yield from batches
        if task.partitionId() == 0 and task.attemptNumber() == 0:
            (tmp_path / f"failure {task.taskAttemptId()}").touch()
            raise RuntimeError("lost after its rows were handed on")

    frame = to_spark(DATA)
    frame = frame.mapInArrow(fail_once, frame.schema)
    assert_as_polars(
        lambda on: on.robust_se(**MODEL, cov=het.Cluster("firm")), frame, strategy=strategy
    )
    assert len(list(tmp_path.iterdir())) >= 2


@either
def test_formulas_selectors_and_computed_keys(strategy):
    key = (pl.col("year") > 2004).alias("late")
    frame = to_spark(DATA)
    assert_as_polars(lambda on: on.ols("y ~ log(x1) + C(region)", by=key), frame, strategy=strategy)
    selector = pl.selectors.starts_with("x").sqrt()
    assert_as_polars(lambda on: on.ols("y", selector).het.bp(), frame, strategy=strategy)


def test_levels_are_those_of_all_groups():
    data = DATA.with_columns(key=pl.col("id") % 12)
    data = data.with_columns(region=pl.when(key=3).then("region").otherwise(pl.lit("east")))
    assert_as_polars(
        lambda on: on.ols("y", "region", by="key").het.wald("region[T.north]"),
        to_spark(data), data, strategy="groups",
    )  # fmt: skip
    numbers = to_spark(DATA.cast({"x1": pl.String}))
    with pytest.raises(pl.exceptions.ComputeError, match="read as text"):
        het.on(numbers, strategy="groups").ols("y", "x1", by="g")


def many_groups(n_groups=1_200, size=30):
    random = np.random.default_rng(0)
    key, x = np.arange(n_groups * size) % n_groups, random.uniform(1, 5, n_groups * size)
    y = 50 + x + random.normal(size=len(x)) * x ** (3 * (key % 2)) / 20
    return pl.DataFrame({"key": key, "x": x, "y": y})


def test_many_groups_are_shuffled_adjusted_globally_and_never_collected(monkeypatch):
    data = many_groups()
    monkeypatch.setattr(sums, "gather", None)
    monkeypatch.setattr(runner, "to_spark", None)
    assert_as_polars(lambda on: on.diagnose("y", "x", by="key"), to_spark(data), data)


def test_many_groups_beside_a_giant_are_summed_in_two_stages(monkeypatch):
    data = many_groups(2_000).with_columns(pl.col("key").clip(upper_bound=1_800))
    monkeypatch.setattr(buckets, "table", None)
    assert_as_polars(
        lambda on: on.robust_se("y", "x", by="key"), to_spark(data), data, max_group_rows=100
    )


def test_an_ordered_verb_on_too_large_a_group_is_refused():
    fit = het.on(to_spark(DATA), max_group_rows=50).ols(**MODEL)
    with pytest.raises(ValueError, match=r"largest group has \d+ rows and `max_group_rows` is 50"):
        fit.het.goldfeld_quandt()
    assert het.on(fit, max_group_rows=500).goldfeld_quandt().count() == 3


def test_an_expression_over_other_rows_is_refused():
    with pytest.raises(ValueError, match="'x1' depends on other rows"):
        het.on(to_spark(DATA)).ols("y", pl.col("x1") - pl.col("x1").mean())


@either
def test_rows_keep_their_order_and_columns_that_polars_lacks(strategy):
    frame = to_spark(DATA).withColumn("a.b`", f.create_map(f.lit("k"), "id"))
    fit = het.on(frame, strategy=strategy).ols("y", "x1", by="firm")
    rows = fit.het.augment()
    assert rows.schema["a.b`"] == frame.schema["a.b`"]
    expected = DATA.het.ols("y", "x1", by="firm")
    assert_same(to_polars(rows.drop("a.b`")), expected.het.augment())
    new = pl.DataFrame({"firm": [3, 99, None, 1], "x1": [1.0, 2.0, 3.0, 4.0]}).cast(
        {"firm": pl.Int32}
    )
    assert_same(
        to_polars(fit.het.predict(new, "prediction")), expected.het.predict(new, "prediction")
    )


def test_the_report_and_the_charts_are_those_of_polars():
    fit, expected = het.on(to_spark(DATA)).ols(**MODEL), DATA.het.ols(**MODEL)
    assert str(fit.het.summary()) == str(expected.het.summary())
    assert_same(fit.het.plot.residuals().data, expected.het.plot.residuals().data)


def test_the_executors_are_processes_of_their_own():
    def parents(_):
        yield os.getppid()

    assert session().sparkContext.master == "local-cluster[2,1,2048]"
    assert os.getpid() not in session().range(4).rdd.mapPartitions(parents).collect()


def test_the_example_and_the_docs_run(capsys, tmp_path, monkeypatch):
    session()
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "spark.py"))
    printed = capsys.readouterr().out
    assert "koenker" in printed and "wls" in printed
    assert run_page(ROOT / "docs" / "spark.md") > 0


@pytest.mark.parametrize("zone", ["+05:30", "GMT-3"])
def test_a_session_zone_that_is_an_offset(zone):
    data = DATA.with_columns(at=(pl.col("t") * 10**9).cast(pl.Datetime("us", "UTC")))
    frame, hour = to_spark(data), pl.col("at").dt.hour()
    session().conf.set("spark.sql.session.timeZone", zone)
    try:
        assert_same(to_polars(het.on(frame).ols("y", "at")), data.het.ols("y", "at"))
        if zone == "+05:30":
            with pytest.raises(ValueError, match="time zone"):
                het.on(frame).ols("y", hour)
        else:
            expected = data.het.ols("y", pl.col("at").dt.offset_by("-3h").dt.hour())
            assert_same(to_polars(het.on(frame).ols("y", hour)), expected)
    finally:
        session().conf.set("spark.sql.session.timeZone", "UTC")


def test_spellings_that_a_collation_joins_are_not_fitted_apart():
    frame = to_spark(DATA.select("y", "g", mixed=pl.col("g").replace("c", "A"))).selectExpr(
        "y", "collate(g, 'UTF8_LCASE') AS g", "collate(mixed, 'UTF8_LCASE') AS mixed"
    )
    assert het.on(frame).ols("y", by="g").count() == 3
    with pytest.raises(ValueError, match="UTF8_LCASE"):
        het.on(frame).ols("y", by="mixed")


@pytest.mark.parametrize("strategy", ["sums", "groups"])
def test_a_fit_from_spark_is_stored_merged_filtered_and_scores_on_spark(strategy):
    frame, model = to_spark(DATA), {"y": "y", "x": ["x1", "region"], "by": "g"}
    fit, live = het.on(frame, strategy=strategy).fgls(**model), DATA.het.fgls(**model)
    scored = het.restore(fit.het.store()).het.predict(frame, "prediction")
    assert_same(to_polars(scored), live.het.predict(DATA, "prediction"))
    parts = het.on(frame, strategy=strategy).partial(**model)
    assert_same(het.combine(parts), DATA.het.ols(**model))
    for key in ("c", "no such group"):
        assert_same(fit.het.filter(g=key).het.collect(), live.filter(g=key))


@pytest.mark.parametrize(
    "query",
    [
        lambda h: h.ols("y ~ x1 | firm + year", by="g", cov=het.Cluster("firm", kind="CR2")),
        lambda h: h.ols("y", "x1", by="g", cov=het.Cluster("firm")).het.wild_bootstrap(reps=99),
        lambda h: h.gls("y", "x1", by="g", omega=het.RandomEffects("firm", "year")),
        lambda h: h.chow("y", "x1", by="g", across="region"),
    ],
)
def test_panels_are_those_of_polars(query):
    assert_as_polars(query, to_spark(DATA))


def test_windows_and_absorbing_by_sums_are_refused():
    frame = to_spark(DATA)
    with pytest.raises(ValueError, match="Window"):
        het.on(frame).ols("y", by=het.Window("t"))
    with pytest.raises(ValueError, match="one worker"):
        het.on(frame, strategy="sums").ols("y", "x1", absorb="firm")
