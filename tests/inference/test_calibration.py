"""Calibrated intervals hold each tail, and an anomaly is a row outside one."""

import numpy as np
import polars as pl
import pytest

import polars_het as het
from polars_het.fitting.calibration import MOST_SCORES, OrderStatistics
from tests.laws.routes import TRANSIT
from tests.storage.test_stored_fits import ADDED, score
from tests.support import ROOT, assert_close, assert_same

PREDICTION = ", \"interval\" := 'prediction', level := 0.9"


def skewed(seed, groups, n):
    random, size = np.random.default_rng(seed), groups * n
    x, unit, w = random.uniform(0, 2, size), random.integers(0, 4, size), random.uniform(1, 3, size)
    mean = np.exp(2 + x / 2 + unit / 4)
    columns = {
        "y": x + unit + np.exp(x) * random.exponential(size=size) / np.sqrt(w),
        "cost": mean * random.gamma(2, 0.5, size),
        "count": random.poisson(3 * mean * random.gamma(4, 0.25, size)),
    }
    return pl.DataFrame({"g": np.arange(size) % groups, "x": x, "unit": unit, "w": w, **columns})


FITS = {
    "ols": lambda rows: rows.het.robust_se("y ~ x + C(unit)", by="g", weights="w"),
    "fgls": lambda rows: rows.het.fgls("y ~ x + unit", by="g", weights="w"),
    "linear": lambda rows: rows.het.fgls("y ~ x + unit", by="g", variance="sd", z="x"),
    "ml": lambda rows: rows.het.fgls("y ~ x + unit", by="g", method="ml"),
    "mean": lambda rows: rows.het.fgls("cost ~ x + unit", by="g", variance="mean"),
    "poisson": lambda rows: rows.het.poisson("count ~ x + unit", by="g"),
    "tweedie": lambda rows: rows.het.tweedie("cost ~ x + unit", by="g", power=1.7, weights="w"),
    "absorbed": lambda rows: rows.het.ols("y ~ x | unit", by="g"),
    "absorbed fgls": lambda rows: rows.het.fgls("y ~ x | unit", by="g", weights="w"),
    "absorbed poisson": lambda rows: rows.het.poisson("count ~ x | unit", by="g"),
}
EACH = pytest.mark.parametrize("name", FITS)
# The last group is too small for its own interval.
ROWS = pl.concat([skewed(0, 3, 200), skewed(1, 1, 16).with_columns(g=pl.lit(3, pl.Int64))])
NEW = skewed(2, 5, 12).with_columns(pl.col("x") * 2 - 1)


def response(fit):
    return next(e["name"] for e in fit.het.store()["model"][0]["inputs"] if e["role"] == "response")


def tails(fit, new, level=0.9):
    rows, y = fit.het.predict(new, "prediction", level=level), pl.col(response(fit))
    return rows.select(below=y < pl.col("lower"), above=y > pl.col("upper")).mean().row(0)


@EACH
@pytest.mark.parametrize("held_out", [False, True])
def test_each_tail_holds_its_share(name, held_out):
    fit = FITS[name](skewed(3, 100, 199)).het.calibrate(skewed(4, 100, 99) if held_out else None)
    assert tails(fit, skewed(5, 100, 400)) == pytest.approx((0.05, 0.05), abs=0.01)


@pytest.mark.parametrize("name", ["fgls", "poisson", "tweedie", "absorbed"])
def test_groups_of_sixteen_rows_borrow_their_scores(name):
    fit = FITS[name](skewed(3, 1500, 16)).het.calibrate()
    assert all(0.03 < tail < 0.065 for tail in tails(fit, skewed(5, 1500, 20)))


def test_tiny_groups_hold_their_level_beside_large_ones():
    random = np.random.default_rng(0)
    g = np.concatenate([np.arange(2000).repeat(5), np.full(50_000, -1)])
    rows, new = (
        pl.DataFrame({"g": g, "x": x, "y": y}) for x, y in random.normal(size=(2, 2, len(g)))
    )
    fit = rows.het.ols("y ~ x", by="g").het.calibrate()
    assert tails(fit, new[:10_000]) == pytest.approx((0.05, 0.05), abs=0.01)


@EACH
def test_a_calibrated_fit_is_the_same_stored_filtered_and_lazy(name):
    fit = FITS[name](ROWS).het.calibrate()
    assert_same(fit, FITS[name](ROWS), 0)
    live, table = fit.het.predict(NEW, "prediction", level=0.9), fit.het.store()
    assert live["upper"].is_null().equals(live["fitted"].is_null())
    assert live["upper"].count() >= 24
    assert table["format_version"].unique().to_list() == [3]
    for copy in TRANSIT.values():
        restored = het.restore(copy(table))
        assert_same(restored.het.predict(NEW, "prediction", level=0.9), live)
    assert_same(restored.het.anomalies(NEW), fit.het.anomalies(NEW))
    x = ["x"] if "absorbed" in name else ["x", "unit"]
    assert_same(score(table, NEW, x, ["g"], PREDICTION, ADDED), live[ADDED])
    lazy = FITS[name](ROWS.lazy()).het.calibrate()
    for own in (fit.het.filter(g=3), lazy.het.filter(g=3), het.restore(table.filter(g=3))):
        rows = own.het.predict(NEW.filter(g=3), "prediction", level=0.9).lazy().collect()
        assert_same(rows, live.filter(g=3))


def test_the_frozen_calibrated_fit_opens():
    table = pl.read_parquet(ROOT / "tests" / "storage" / "format_3" / "calibrated.parquet")
    rows = het.restore(table).het.predict(NEW, "prediction", level=0.9)
    assert_same(rows, FITS["fgls"](ROWS).het.calibrate().het.predict(NEW, "prediction", level=0.9))
    assert_same(score(table, NEW, ["x", "unit"], ["g"], PREDICTION, ADDED), rows[ADDED])


@EACH
@pytest.mark.parametrize("level", [0.5, 0.9, 0.995])
def test_a_p_value_is_small_where_a_row_is_outside_its_interval(name, level):
    fit, new = FITS[name](ROWS).het.calibrate(), skewed(6, 4, 500)
    rows = fit.het.predict(new, "prediction", level=level)
    outside = ~rows[response(fit)].is_between(rows["lower"], rows["upper"])
    small, borrows = fit.het.anomalies(new)["p_value"] <= 1 - level + 1e-12, new["g"] == 3
    assert not (small & ~outside).any()
    assert level > 0.99 or small.filter(~borrows).equals(outside.filter(~borrows))


@pytest.mark.parametrize("cov", ["classical", "HC3", het.Cluster("unit")])
def test_so_it_is_before_calibration(cov):
    fit, new = ROWS.het.fgls("y ~ x", by="g", cov=cov), skewed(6, 4, 200)
    rows = fit.het.predict(new, "prediction", level=0.8)
    outside = ~rows["y"].is_between(rows["lower"], rows["upper"])
    assert (fit.het.anomalies(new)["p_value"] < 0.2).equals(outside)


@pytest.mark.parametrize("model", ["y ~ x + C(unit)", "y ~ x | unit"])
def test_an_own_row_is_judged_by_the_fit_of_the_others(model):
    rows = ROWS.filter(g=0).head(30)
    others = (rows.filter(pl.int_range(30) != i).het.ols("y ~ x + C(unit)") for i in range(30))
    expected = pl.concat(fit.het.anomalies(rows[i]) for i, fit in enumerate(others))
    assert_same(rows.het.ols(model).het.anomalies(), expected)


def test_a_count_is_left_out_of_its_levels_mean():
    rows, count = ROWS.filter(g=0), pl.col("count")
    found = rows.het.poisson("count ~ C(unit)").het.calibrate().het.anomalies()
    others = ((count.sum() - count) / (pl.len() - 1)).over("unit")
    assert_close(found["fitted"], rows.select(others).to_series())


def test_an_outlier_in_a_small_group_is_judged_by_the_family():
    rows = skewed(0, 500, 12).with_columns(pl.col("y") + 1000 * (pl.int_range(pl.len()) == 7))
    found = rows.het.ols("y ~ x", by="g").het.calibrate().het.anomalies()
    assert found["p_value"][7] == pytest.approx(2 / 6000)


def test_the_variance_stays_within_the_range_that_was_seen():
    fit, far = ROWS.het.fgls("y ~ 1", z="x"), pl.DataFrame({"x": [ROWS["x"].max(), 400.0]})
    assert fit.het.predict(far, "prediction")["upper"][1] > 1e6
    assert fit.het.calibrate().het.predict(far, "prediction")["upper"].diff()[1] == pytest.approx(0)


def test_an_interval_of_counts_holds_the_count_at_its_end_and_no_negative_one():
    rows = pl.DataFrame({"y": np.random.default_rng(0).poisson(0.7, 5000)})
    ends = rows.het.poisson("y ~ 1").het.calibrate(rows).het.predict(rows[0], "prediction")
    assert (ends["lower"][0], int(ends["upper"][0])) == (0, 3)


def test_within_keeps_families_and_responses_apart():
    rows = skewed(0, 40, 12).with_columns(half=pl.col("g") % 2)
    fit = rows.het.ols("y + cost ~ x", by=["half", "g"])
    for held in (None, skewed(1, 40, 10).with_columns(half=pl.col("g") % 2)):
        own, one = fit.het.calibrate(held, within="half"), rows.filter(half=1)
        alone = one.het.ols("cost ~ x", by="g").het.calibrate(held)
        for each in (own, het.restore(own.het.store())):
            found = each.het.anomalies(one)["p_value_cost"]
            assert_close(found, alone.het.anomalies(one)["p_value"])


def test_counted_rows_are_the_repeated_rows():
    rows, held = (each.with_columns(f=pl.col("unit") + 1) for each in (ROWS, skewed(7, 4, 90)))
    counted = rows.het.ols("y ~ x", by="g", weights=het.Frequency("f")).het.calibrate(held)
    rows, held = (each[np.repeat(np.arange(each.height), each["f"])] for each in (rows, held))
    repeated = rows.het.ols("y ~ x", by="g").het.calibrate(held)
    assert_same(*(fit.het.anomalies(NEW) for fit in (counted, repeated)))


def test_restored_and_merged_fits_are_calibrated_on_held_out_rows():
    live, held = ROWS.het.ols("y ~ x", by="g"), skewed(7, 4, 90)
    merged = het.combine([each.het.partial("y ~ x", by="g") for each in ROWS.iter_slices(250)])
    for fit in (het.restore(live.het.store()), merged):
        assert_same(fit.het.anomalies(NEW), live.het.anomalies(NEW))
        calibrated = fit.het.calibrate(held.lazy())
        assert_same(calibrated.het.anomalies(NEW), live.het.calibrate(held).het.anomalies(NEW))


def test_another_estimator_drops_the_calibration():
    again = ROWS.het.ols("y ~ x").het.calibrate().het.fgls()
    assert_same(*(f.het.predict(NEW, "prediction") for f in (again, ROWS.het.fgls("y ~ x"))))


@pytest.mark.parametrize("size", [1, 127, 129, 1000, 300_000])
def test_few_order_statistics_stand_for_all(size):
    scores = np.random.default_rng(size).exponential(size=size)
    kept = OrderStatistics.of(np.zeros(size, dtype=int), scores, None, 1)
    assert len(kept.ranks) <= MOST_SCORES
    assert np.array_equal(kept.scores, np.sort(scores)[kept.ranks - 1])
    if size > 100:
        low, high = kept.interval(0.93)[:, 0]
        assert [(scores < low).mean(), (scores > high).mean()] == pytest.approx(
            [0.035, 0.035], abs=2 / size + 0.001
        )


def test_a_level_that_the_scores_cannot_support_never_gives_the_normal_interval():
    fit = ROWS.head(18).het.ols("y ~ x").het.calibrate()
    with pytest.raises(ValueError, match="needs 19 scores, and no family has over 18"):
        fit.het.predict(NEW, "prediction", level=0.9)
    with pytest.raises(Exception, match="than the 18 scores"):
        score(fit.het.store(), NEW, ["x"], [], PREDICTION)
    apart = ROWS.het.ols("y ~ x", by="g").het.calibrate(within="g")
    with pytest.warns(het.HetWarning, match="no calibrated interval"):
        rows = apart.het.predict(NEW, "prediction", level=0.9)
    assert rows["lower"].is_null().equals(rows["g"] >= 3)
    assert_same(score(apart.het.store(), NEW, ["x"], ["g"], PREDICTION, ADDED), rows[ADDED])


@pytest.mark.parametrize("name", ["y", "x", "w", "g"])
def test_held_out_rows_that_lack_a_column_raise(name):
    with pytest.raises(pl.exceptions.ColumnNotFoundError, match=rf"calibrate\(rows\).*'{name}'"):
        FITS["fgls"](ROWS.lazy()).het.calibrate(NEW.drop(name))


def test_held_out_rows_that_give_no_score_raise():
    for rows in (NEW.clear(), NEW.filter(g=4)):
        with pytest.raises(ValueError, match="could score none"):
            FITS["fgls"](ROWS).het.calibrate(rows)


def test_edited_scores_are_refused_in_both_engines():
    table = FITS["ols"](ROWS).het.calibrate().het.store()
    calibration = pl.col("weighing").struct.field("calibration")
    own = calibration.struct.with_fields(pl.field("scores").list.reverse())
    edited = table.with_columns(pl.col("weighing").struct.with_fields(own))
    with pytest.raises(ValueError, match="order of their ranks"):
        het.restore(edited)
    with pytest.raises(Exception, match="order of their ranks"):
        score(edited, NEW, ["x", "unit"], ["g"], PREDICTION)


@pytest.mark.parametrize("verb", ["ols", "poisson"])
@pytest.mark.parametrize("usual", [0, 5])
@pytest.mark.parametrize("groups", [1, 50])
def test_a_value_that_nearly_all_rows_have_is_no_anomaly(verb, usual, groups):
    values = [usual] * (990 if groups == 1 else 15) + [1] * (10 if groups == 1 else 1)
    rows = pl.DataFrame({"g": np.arange(groups).repeat(len(values)), "y": values * groups})
    fit = getattr(rows.het, verb)("y ~ 1", by="g").het.calibrate()
    assert fit.het.anomalies(rows[0])["p_value"].item() > 0.9
    ends = fit.het.predict(rows[0], "prediction", level=0.9)
    assert ends["lower"].item() <= usual <= ends["upper"].item()


@pytest.mark.parametrize("by", [None, "g"])
def test_a_frame_with_no_rows_is_calibrated_and_predicts_nothing(by):
    fit = ROWS.clear().het.fgls("y ~ x", by=by).het.calibrate()
    assert not fit.het.predict(NEW, "prediction")["upper"].count()
    assert not fit.het.anomalies(NEW)["p_value"].count()
    assert fit.het.anomalies().is_empty()
    assert fit.het.store().height == (by is None)
