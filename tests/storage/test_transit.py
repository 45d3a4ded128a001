"""A stored table is whole after other tools have carried it, or the error names what they lost."""

from datetime import date, datetime
from decimal import Decimal

import polars as pl
import pytest

import polars_het as het
from tests.laws.routes import TRANSIT
from tests.storage.models import DATA, MODELS, NEW
from tests.storage.test_stored_fits import score
from tests.support import assert_same

KEYS = {
    "zoned": pl.Series([datetime(2023, 11, d, 1, 0, 0, 5) for d in (4, 6)]).dt.replace_time_zone(
        "America/New_York"
    ),
    "naive": pl.Series([datetime(2023, 11, 4), datetime(2023, 11, 6, 3)]).dt.cast_time_unit("ns"),
    "date": pl.Series([date(2023, 11, 4), None]),
    "integer": pl.Series([7, None], dtype=pl.Int16),
    "float": pl.Series([0.1, 2.0], dtype=pl.Float32),
    "decimal": pl.Series([Decimal("1.50"), Decimal("2.25")]),
    "boolean": pl.Series([True, None]),
    "text": pl.Series(["1", None]),
}


def keyed(key):
    return DATA.with_columns(key=key.gather(DATA["id"] % 2))


@pytest.mark.parametrize("route", TRANSIT)
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_comes_back_whole(name, route):
    live = MODELS[name](DATA.het)
    restored = het.restore(TRANSIT[route](live.het.store()))
    assert_same(restored, live, 1e-12)
    assert_same(
        *(f.het.predict(NEW, "prediction", non_estimable="null") for f in (restored, live)), 1e-12
    )


@pytest.mark.parametrize("route", TRANSIT)
@pytest.mark.parametrize("key", KEYS)
def test_a_key_comes_back_in_its_type_and_merges_with_a_fresh_one(key, route):
    rows = keyed(KEYS[key])
    live = rows.het.ols("y", "x1", by="key")
    old, new = (part.het.partial("y", "x1", by="key") for part in (rows[:200], rows[200:]))
    carried = TRANSIT[route](old)
    for fit in (
        het.restore(TRANSIT[route](live.het.store())),
        het.combine([carried, new]),
        het.combine([new, carried]),
    ):
        assert fit.schema == live.schema
        assert_same(fit.het.predict(rows), live.het.predict(rows))


def test_what_was_lost_on_the_way_is_named():
    large = keyed(pl.Series([2**60 + 1, None])).het.ols("y", "x1", by="key").het.store()
    with pytest.raises(ValueError, match="has lost digits as Float64"):
        het.restore(TRANSIT["pandas"](large))
    zoned = keyed(KEYS["zoned"]).het.ols("y", "x1", by="key").het.store()
    with pytest.raises(ValueError, match="time zone"):
        het.restore(zoned.with_columns(pl.col("key").dt.replace_time_zone(None)))
    with pytest.raises(ValueError, match="'df' is missing"):
        het.restore(zoned.with_columns(df=None))


@pytest.mark.parametrize("value", ["nan", "inf"])
def test_a_key_that_would_become_null_warns(value):
    rows = keyed(pl.Series([float(value), 1.0]))
    for store in (rows.het.ols("y", by="key").het.store, lambda: rows.het.partial("y", by="key")):
        with pytest.warns(het.HetWarning, match="would turn into null"):
            assert store().height == 2


@pytest.mark.parametrize("route", ["pandas", "ndjson"])
def test_sql_scores_a_table_that_has_lost_its_types(route):
    table, options = MODELS["ols"](DATA.het).het.store(), ", \"interval\" := 'prediction'"
    assert_same(
        *(score(t, NEW, ["x1", "x2"], ["g"], options) for t in (TRANSIT[route](table), table))
    )


def test_sql_restores_an_infinite_df_too():
    table = MODELS["known"](DATA.het).het.store()
    lost = table.with_columns(df=pl.lit(None, pl.Float64))
    scored = (
        score(each, NEW, ["x1", "x2"], ["g"], ", \"interval\" := 'confidence'")
        for each in (lost, table)
    )
    assert_same(*scored)


def test_a_part_or_a_chosen_group_may_lack_the_base_level():
    formula, rows = "y ~ x1 + C(region, Treatment('west'))", DATA.filter(g="c")
    lacking = pl.col("region") != "west"
    parts = [rows.filter(each).het.partial(formula) for each in (lacking, ~lacking)]
    assert_same(het.combine(parts, cov="HC1"), rows.het.ols(formula, cov="HC1"))
    with pytest.raises(ValueError, match="no usable row has the base level"):
        het.combine(parts[:1])
    rows = rows.with_columns(part=lacking)
    expected = rows.het.ols(formula, by="part").filter(part=True)
    lazy = rows.lazy().het.ols(formula, by="part")
    for some in (
        lazy.filter(part=True),
        lazy.het.filter(part=True),
        lazy.het.collect().het.filter(part=True),
    ):
        assert_same(some.lazy().collect(), expected)
