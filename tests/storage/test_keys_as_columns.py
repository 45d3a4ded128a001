"""What `combine` does with the keys of partials. The laws hold each feature to the rows' fit."""

import warnings
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_het as het

pytestmark = pytest.mark.filterwarnings("ignore:there are too few", "ignore:some groups lack")
KEYS = ["route", "carrier", "date"]
DECAY, BY_DAY = het.Decay("date", "30d"), het.Cluster("date")


def flights(n=3000, seed=0):
    random = np.random.default_rng(seed)
    day, carrier, x = random.integers(0, 60, n), random.integers(0, 4, n), random.normal(size=n)
    return pl.DataFrame(
        {
            "route": random.choice(["a", "b"], n),
            "carrier": pl.Series(np.array(["UA", "AA", "DL", "B6"])[carrier]),
            "date": [date(2013, 1, 1) + timedelta(int(each)) for each in day],
            "x": x,
            "y": x * (1 + (day > 40))
            + carrier
            + random.normal(size=60)[day]
            + random.normal(size=n),
        }
    )


ROWS = flights()
PARTS = ROWS.het.partial("y ~ x", by=KEYS)


def same(found, expected):
    assert_frame_equal(found, expected, rel_tol=1e-9)


def test_all_roles_at_once_give_the_fit_of_the_rows():
    roles = {"absorb": "carrier", "weights": DECAY, "cov": BY_DAY}
    fit, live = het.combine(PARTS, **roles), ROWS.het.ols("y ~ x", by="route", **roles)
    same(fit, live)  # `by` is the key that is left.
    same(fit.het.stability("date"), live.het.stability("date"))
    same(fit.het.effects(), live.het.effects())
    same(het.restore(fit.het.store()).het.predict(ROWS), live.het.predict(ROWS))
    same(fit.het.filter(route="b").het.glance(), live.het.glance().filter(route="b"))
    fit.het.plot.stability("date").to_dict()


def test_a_change_is_found_in_partials_with_weights():
    model = {"y": "y ~ x", "weights": pl.col("x").abs() + 1}
    fit = het.combine(ROWS.het.partial(**model, by="date"), cov=BY_DAY)
    same(
        found := fit.het.stability("date"), ROWS.het.ols(**model, cov=BY_DAY).het.stability("date")
    )
    assert found["p_value"].item() < 0.01


def test_expressions_of_keys_serve_too():
    month, both = pl.col("date").dt.month(), pl.struct("route", "carrier")
    model = {"by": month, "absorb": both, "cov": het.Cluster(pl.col("date").dt.week())}
    fit, live = het.combine(PARTS, **model), ROWS.het.ols("y ~ x", **model)
    same(fit, live)
    same(fit.het.predict(ROWS), live.het.predict(ROWS))
    chow = {"across": month, "cov": BY_DAY}
    same(het.combine(PARTS, "route").het.chow(**chow), ROWS.het.chow("y ~ x", by="route", **chow))


def test_a_computed_key_is_computed_for_new_rows_too():
    initial = pl.col("carrier").str.head(1).alias("initial")
    parts = ROWS.het.partial("y ~ x", by=[initial, "date"])
    fit = het.combine(parts, [], absorb="initial", expressions=[initial])
    same(fit.het.predict(ROWS), ROWS.het.ols("y ~ x", absorb=initial).het.predict(ROWS))
    with pytest.raises(ValueError, match="was a Polars expression"):
        het.combine(parts, [], absorb="initial").het.predict(ROWS)


def test_a_key_may_also_be_a_regressor():
    parts = ROWS.het.partial("y ~ x * date + carrier", by=KEYS)
    model = {"by": "route", "weights": DECAY, "cov": BY_DAY}
    assert_frame_equal(het.combine(parts, **model), ROWS.het.ols("y ~ x * date + carrier", **model))
    fit = het.combine(parts, "route", absorb="carrier")
    assert_frame_equal(fit, ROWS.het.ols("y ~ x * date + carrier", by="route", absorb="carrier"))


def test_an_enum_keeps_its_order_as_a_time():
    names = ["one", "two", "three", "four", "five", "six"]
    stage = (pl.col("date").dt.ordinal_day() - 1) // 10
    rows = ROWS.with_columns(stage=stage.replace_strict(range(6), names).cast(pl.Enum(names)))
    fit = het.combine(rows.het.partial("y ~ x", by="stage"), [])
    with warnings.catch_warnings(action="ignore"):
        same(fit.het.stability("stage"), rows.het.ols("y ~ x").het.stability("stage"))


@pytest.mark.parametrize(
    "call, text",
    [
        (lambda: het.combine(PARTS, absorb="x"), "no key of the partials"),
        (lambda: het.combine(PARTS, "route", het.Cluster("x")), "no key of the partials"),
        (lambda: het.combine(PARTS, "route").het.stability("x"), "no key of the partials"),
        (lambda: het.combine(PARTS, [], absorb=["route", "carrier"]), "absorbs one factor"),
        (lambda: het.combine(PARTS, [], het.Cluster("date", kind="CR2")), "needs the rows"),
        (lambda: het.combine(PARTS, [], het.NeweyWest("date")), "needs the rows"),
        (lambda: het.combine(PARTS, []).het.chow(across="route"), "'HC1'"),
        (lambda: het.combine(PARTS, [], het.Cluster(pl.col("date").rank())), "other rows"),
        (lambda: het.combine(PARTS, weights=DECAY).het.partial(), "takes no het.Decay"),
        (lambda: het.combine(PARTS, weights="x"), "is a het.Decay"),
        (
            lambda: het.combine(ROWS.het.partial("y", by=KEYS, weights="x"), weights=DECAY),
            "weights of their own",
        ),
    ],
)
def test_what_the_sums_cannot_give_raises(call, text):
    with pytest.raises((ValueError, TypeError), match=text):
        call()


def test_a_part_that_is_given_twice_warns():
    day = PARTS.filter(date=date(2013, 1, 5))
    for parts in ([PARTS, day], pl.concat([PARTS, day]).sort("date"), [day, day]):
        with pytest.warns(het.HetWarning, match=f"{day['n_obs'].sum()} rows count twice"):
            het.combine(parts, [])
    undated = ROWS.het.partial("y ~ x", by="route")
    with pytest.warns(het.HetWarning, match="count twice"):
        het.combine([undated, undated])


def test_small_parts_that_are_equal_by_chance_do_not_warn():
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"shop": np.tile(np.arange(30), 20), "sold": random.integers(0, 2, 600)})
    with warnings.catch_warnings(action="error"):
        fit = het.combine([day.het.partial("sold", by="shop") for day in rows.iter_slices(30)])
    assert fit["n_obs"].to_list() == [20] * 30


def test_a_history_with_more_levels_than_one_partial_holds_can_be_saved(tmp_path):
    rows = ROWS.with_columns(kind=(pl.int_range(pl.len()) % 46).cast(pl.String) + "th")
    shares = rows.with_columns(share=pl.int_range(pl.len()) % 46 // 16).partition_by("share")
    parts = [share.het.partial("y ~ x + kind", by="route") for share in shares]
    het.combine(parts).het.partial().write_parquet(tmp_path / "history.parquet")
    for read in (pl.read_parquet, pl.scan_parquet):
        fit = het.combine(read(tmp_path / "history.parquet"), cov="HC1")
        assert_frame_equal(fit, rows.het.ols("y ~ x + kind", by="route", cov="HC1"))


def test_a_scan_is_read_in_slices(tmp_path, monkeypatch):
    monkeypatch.setattr("polars_het.storage.merging._SLICE_CELLS", 2000)
    for (day,), rows in ROWS.partition_by("date", as_dict=True).items():
        rows.het.partial("y ~ x + carrier", by="route").write_parquet(tmp_path / f"{day}.parquet")
    fit = het.combine(pl.scan_parquet(tmp_path / "*.parquet"), cov="HC0")
    same(fit, ROWS.het.ols("y ~ x + carrier", by="route", cov="HC0"))
