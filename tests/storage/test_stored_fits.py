"""A stored fit gives what the live one does, in both engines and from both."""

import duckdb
import polars as pl
import pytest

import polars_het as het
from polars_het.estimators.registry import LATEST_FORMAT
from tests.storage.models import DATA, MODELS, NEW, X, absorbed
from tests.support import ROOT, assert_same, fetched
from tests.support.engines import sql
from tests.support.engines.chain import Chain

SAME = 1e-12
ADDED = ["fitted", "std_error", "lower", "upper"]


def through_parquet(table, folder):
    """Written by Polars, copied by DuckDB, and shuffled."""
    table.write_parquet(folder / "first.parquet")
    duckdb.sql(f"COPY (FROM '{folder}/first.parquet') TO '{folder}/model.parquet'")
    return pl.read_parquet(folder / "model.parquet").sample(fraction=1, shuffle=True, seed=0)


def score(table, new, x, by, options="", columns="*"):
    connection = sql.connection()
    connection.register("model", table.rechunk().to_arrow())
    sql.store("tomorrow", new)
    call = f"het_score('model', 'tomorrow', {x}, by := {by}{options})"
    return fetched(connection, f"SELECT {', '.join(columns)} FROM {call}")


def assert_scored_alike(*tables):
    """A bound may be a difference near 0, so it is judged by its distance from the prediction."""
    assert_same(
        *(t.with_columns(pl.col("lower", "upper") - pl.col("fitted")) for t in tables), SAME
    )


def names(table, role):
    """The columns that the inputs with this role read."""
    inputs = (each for each in table["model"][0]["inputs"] if each["role"] == role)
    return list(dict.fromkeys(name for each in inputs for name in each["reads"]))


@pytest.mark.parametrize("name", MODELS)
def test_a_restored_fit_is_the_live_one(name, tmp_path):
    live = MODELS[name](DATA.het)
    restored = het.restore(through_parquet(live.het.store(), tmp_path))
    assert_same(restored, live, SAME)
    term = live["term"][1]
    for verb in (
        lambda fit: fit.predict(NEW, "prediction", non_estimable="keep"),
        lambda fit: fit.predict(NEW.lazy(), "confidence", non_estimable="null", cov="classical"),
        lambda fit: fit.vcov(),
        lambda fit: fit.delta(pl.col(term) * 2),
        lambda fit: fit.filter(g="b").het.predict(NEW, non_estimable="keep"),
    ):
        assert_same(*(verb(fit.het).lazy().collect() for fit in (restored, live)), SAME)
    assert_same(restored.het.wald(term), live.het.wald(term), 1e-10)
    assert_same(restored.het.glance(), live.het.glance(), 1e-9)
    assert "no rows" in str(restored.het.summary())
    assert restored.het.plot.coefficients().to_dict()


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_from_polars_scores_in_sql(name):
    live = MODELS[name](DATA.het)
    table, new = live.het.store(), NEW
    x, by = names(table, "regressor"), names(table, "key")
    got = score(table, new, x, by, ", \"interval\" := 'prediction', non_estimable := 'null'")
    assert_scored_alike(got, live.het.predict(new, "prediction", non_estimable="null"))


def test_the_flat_branch_and_dummies_given_as_columns_score_the_same():
    live = DATA.filter(pl.col("g") != "lone").het.robust_se("y", ["at", "x2"], by="g")
    got = score(live.het.store(), NEW, ["at", "x2"], ["g"], ", \"interval\" := 'confidence'")
    assert_scored_alike(got, live.het.predict(NEW, "confidence", non_estimable="keep"))
    live = DATA.het.ols("y", ["x1", "region"])
    dummies = {term: pl.col("region") == term[9:-1] for term in live["term"][2:]}
    got = score(
        live.het.store(), DATA.with_columns(**dummies), ["x1", *dummies], [], ", ordered := false"
    )
    assert_same(
        got.select(ADDED).sort("fitted"), live.het.predict(DATA).select(ADDED).sort("fitted"), SAME
    )


@pytest.mark.parametrize("name", list(MODELS)[:-2])
def test_a_fit_from_sql_restores_in_polars(name):
    table = MODELS[name](Chain(sql.run, DATA)).store().collect()
    live = MODELS[name](DATA.het)
    assert table.schema == live.het.store().schema
    for verb in (lambda fit: fit.predict(NEW, "prediction", non_estimable="null"), het.Het.glance):
        got, expected = (verb(fit.het) for fit in (het.restore(table), live))
        assert_same(got, expected, 1e-5 if name in ("ml", "mean") else 1e-8)


TABLE = DATA.het.robust_se("y", X, by="g").het.store()
OTHER = DATA.with_columns(g="z" + pl.col("g")).drop_nulls("g").het.ols("y", X, by="g").het.store()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.with_columns(format_version=LATEST_FORMAT + 1), "newer"),
        (pl.concat([TABLE, TABLE[:1]]), "duplicated group"),
        (pl.concat([TABLE, OTHER]), "different models"),
        (TABLE.clear(), "no rows"),
        (TABLE.drop("slopes"), "slopes"),
        (TABLE.with_columns(pl.col("slopes").list.head(2)), "damaged"),
        (TABLE.with_columns(pl.col("slopes").list.eval(pl.element().round(2))), "damaged"),
        (TABLE.cast({"centre": pl.List(pl.Float32)}), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_that_cannot_be_trusted_names_the_cause(table, cause):
    with pytest.raises(ValueError, match=cause):
        het.restore(table)
    with pytest.raises(duckdb.Error, match=cause):
        score(table, NEW, X, ["g"])


@pytest.mark.parametrize(
    ("x", "by", "cause"),
    [(["x1"], ["g"], "x must be"), (["x1", "z"], ["g"], "x must be"), (X, [], "by must be")],
)
def test_sql_refuses_other_columns_than_the_stored(x, by, cause):
    with pytest.raises(duckdb.Error, match=cause):
        score(TABLE, NEW, x, by)


def test_an_expression_is_not_stored_and_its_column_is_not_read_in_its_place():
    x, weights = pl.col("x1").log(), 1 / pl.col("x1").alias("x1")
    live = DATA.het.ols("y", x, weights=weights.alias("x1"))
    table = live.het.store()
    assert_same(het.restore(table), live, SAME)
    with pytest.raises(ValueError, match="expressions="):
        het.restore(table).het.predict(NEW)
    with pytest.raises(duckdb.Error, match="was a Polars expression"):
        score(table, NEW, ["x1"], [])
    restored = het.restore(table, [weights.alias("x1"), x])
    assert_same(restored.het.predict(NEW, "prediction"), live.het.predict(NEW, "prediction"), SAME)
    with pytest.warns(het.HetWarning, match="was stored as"):
        het.restore(DATA.het.ols("y", x).het.store(), [pl.col("x1").sqrt()])


def test_restoring_runs_no_stored_code(tmp_path):
    table = DATA.het.ols("y ~ log(x1)").het.store()
    model = table["model"][0]
    model["inputs"][1]["name"] = f"open({str(tmp_path / 'ran')!r}, 'w')"
    with pytest.raises(ValueError, match="not supported"):
        het.restore(table.with_columns(pl.Series("model", [model], table.schema["model"])))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "verb",
    [
        lambda fit: fit.bp(),
        lambda fit: fit.augment(),
        lambda fit: fit.fgls(),
        lambda fit: fit.robust_se(cov="HC1"),
        lambda fit: fit.vcov(cov=het.Cluster("firm")),
        lambda fit: fit.plot.residuals(),
    ],
)
def test_what_needs_the_rows_raises(verb):
    with pytest.raises(ValueError, match="needs the rows"):
        verb(het.restore(TABLE).het)


@pytest.mark.parametrize("name", ["formula", "exp", "learned"])
def test_files_of_format_1_still_open(name):
    folder = ROOT / "tests" / "storage" / "format_1"
    restored, live = (
        het.restore(pl.read_parquet(folder / f"{name}.parquet")),
        MODELS[name](DATA.het),
    )
    assert_same(*(f.het.predict(NEW, "prediction", non_estimable="null") for f in (restored, live)))
    parts = pl.scan_parquet(folder / "partials.parquet")
    assert_same(
        het.combine(parts, cov="HC1"),
        DATA.het.ols("y", ["at", "region"], by="g", weights="w", cov="HC1"),
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_collect_and_filter_keep_the_model(lazy):
    fit = (DATA.lazy() if lazy else DATA).het.fgls(
        "y", [pl.col("x1") - pl.col("x1").mean(), "region"], by="g"
    )
    whole = fit.het.collect()
    for some in (
        fit.het.filter(pl.col("g") < "c").het.collect(),
        whole.het.filter(pl.col("g") < "c"),
    ):
        for verb in (
            lambda f: f,
            lambda f: f.het.white(),
            lambda f: f.het.augment(),
            lambda f: f.het.bp(z="z"),
        ):
            assert_same(verb(some), verb(whole).filter(pl.col("g") < "c"))
    assert fit.het.filter(g="none").lazy().collect().is_empty()
    with pytest.raises(ValueError, match="by their keys"):
        fit.het.filter(term="x1")
    with pytest.raises(ValueError, match=r"het\.filter.*het\.collect.*het\.store"):
        whole.clone().het.glance()


def test_a_file_of_format_1_with_absorbed_effects_still_opens():
    restored = het.restore(
        pl.read_parquet(ROOT / "tests" / "storage" / "format_1" / "absorbed.parquet")
    )
    live = absorbed(DATA.het)
    for verb in (het.Het.glance, het.Het.effects, het.Het.vcov):
        assert_same(
            *(verb(fit.het).filter(pl.col("g").ne_missing("exact")) for fit in (restored, live))
        )
    kept = [fit.het.predict(NEW, non_estimable="keep") for fit in (restored, live)]
    assert_same(*kept)
    # It does not have the relation that made a term collinear.
    found = restored.het.predict(DATA, non_estimable="null")
    assert (
        found.filter(g="flat")["fitted"].is_null().all() and found.filter(g="a")["fitted"].count()
    )
