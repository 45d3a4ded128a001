"""Tweedie's models on hard data, and what follows such a fit."""

import warnings

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import polars_het as het
from tests.storage.test_stored_fits import ADDED, score
from tests.support import ROOT, assert_close, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")


def costs(groups, n, shape=2.0, slope=0.5, zeros=0.0, seed=0):
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, groups * n))
    y = (
        np.exp(slope * x)
        * random.gamma(shape, 1 / shape, len(x))
        * (random.random(len(x)) >= zeros)
    )
    return pl.DataFrame({"g": np.arange(len(x)) // n, "x": x, "z": z, "y": y})


ROWS = costs(4, 60)
FIT = ROWS.het.tweedie("y ~ x + offset(z)", by="g", power=1.75, cov="HC3", dist="t")


@pytest.mark.parametrize("power", [1.2, 2, 2.7])
def test_it_is_statsmodels(power):
    rows = costs(1, 300, zeros=0.2 * (power < 2))
    family = sm.families.Tweedie(var_power=power)
    model = sm.GLM(rows["y"].to_numpy(), sm.add_constant(rows["x", "z"].to_numpy()), family)
    theirs = model.fit(tol_criterion="params", atol=1e-13)
    ours = rows.het.tweedie("y ~ x + z", power=power, cov="classical")
    assert_same(ours, pl.DataFrame({"estimate": theirs.params, "std_error": theirs.bse}))
    assert_close(ours.het.glance()["sse"], [theirs.deviance])


@pytest.mark.parametrize(("n", "shape", "slope"), [(8, 1, 0.5), (12, 0.2, 1), (30, 0.3, 4)])
@pytest.mark.parametrize("power", [1, 1.005, 1.5, 1.999, 2, 2.001, 2.2])
def test_every_small_skewed_group_solves_its_equations(power, n, shape, slope):
    rows = costs(100, n, shape, slope, zeros=0.1 * (power < 2))
    fit = rows.het.tweedie("y ~ x + z", by="g", power=power)
    assert fit["status"].unique().to_list() == ["ok"]
    mean = pl.col("fitted")
    parts = [pl.col("y") * mean ** (1 - power), mean ** (2 - power)]
    gaps = (
        fit.het.predict(rows)
        .group_by("g")
        .agg(
            (((parts[0] - parts[1]) * pl.col(name)).sum() / parts[1].sum()).abs().alias(name)
            for name in ("x", "z")
        )
    )
    assert gaps["x", "z"].to_numpy().max() < 1e-8


@pytest.mark.parametrize("absorb", [None, "g"])
@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("power", [1.5, 2, 3])
def test_the_unit_of_the_response_changes_no_slope(power, unit, absorb):
    plain, scaled = (
        ROWS.with_columns(pl.col("y") * each).het.tweedie("y ~ x", power=power, absorb=absorb)
        for each in (1, unit)
    )
    assert_same(scaled.filter(term="x"), plain.filter(term="x"), 1e-7)
    assert_same(scaled.het.park(), plain.het.park(), 1e-7)


@pytest.mark.parametrize("power", [1, 1.5, 1.999])
def test_a_level_of_only_zeros_is_separated(power):
    rows = ROWS.with_columns(y=pl.col("y") * (pl.col("g") != 2))
    fit = rows.het.tweedie("y ~ x + C(g)", power=power)
    alone = rows.filter(pl.col("g") != 2).het.tweedie("y ~ x + C(g)", power=power)
    assert fit["status"][0] == "separated"
    assert_same(fit.drop_nulls("estimate"), alone.drop("status"))
    assert_same(fit.het.park(), alone.het.park().drop("status"))


def test_the_park_test_takes_residuals_of_zero_and_needs_a_mean_that_varies():
    rows = pl.DataFrame({"a": [0] * 4 + [1] * 4, "y": [1, 2, 2, 3, 4, 8, 8, 12]})
    assert_close(rows.het.poisson("y ~ a").het.park()["power"], [2.0])
    for model in ("y ~ 1", "I(y / (1 + 3 * a)) ~ a"):
        assert rows.het.tweedie(model).het.park()["power", "status"].row(0) == (
            None,
            "no_variation",
        )


@pytest.mark.parametrize("power", [0, 0.99, 3.01, float("nan"), "2", True])
def test_a_power_outside_one_to_three_raises(power):
    with pytest.raises((ValueError, TypeError), match="`power`"):
        ROWS.het.tweedie("y ~ x", power=power)


@pytest.mark.parametrize(
    ("power", "levels", "warned"),
    [(2, 600, "the levels have so few rows"), (2, 20, None), (1, 600, None), (3, 1, "above 2")],
)
def test_it_warns_where_its_intervals_are_too_short(power, levels, warned):
    rows = costs(levels, 1200 // levels if levels > 1 else 100, shape=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rows.het.tweedie("y ~ x | g", power=power)
    assert [warned in str(each.message) for each in caught] == [True] * bool(warned)


def _warns(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(("every", "biased"), [(2, False), (10, True)])
def test_pooling_warns_of_the_bias_of_a_rare_dummy(every, biased):
    rows = costs(600, 80, slope=0.0).with_columns(d=pl.int_range(pl.len()) % every == 0)
    fit = rows.het.tweedie("y", "d", by="g", cov="HC3")
    assert (abs(fit.het.pool()["statistic"].item()) > 3) == biased
    assert ("lean the same way" in _warns(fit.het.pool)) == biased


@pytest.mark.parametrize(("level", "warned"), [(5, True), (500, False)])
def test_the_park_test_warns_of_small_levels(level, warned):
    rows = costs(1, 2000).with_columns(a=pl.int_range(pl.len()) // level)
    assert ("power is biased" in _warns(rows.het.poisson("y ~ x | a").het.park)) == warned


def test_a_stored_fit_keeps_its_power_and_needs_format_three():
    table = pl.read_parquet(ROOT / "tests/storage/format_3/tweedie.parquet")
    assert FIT.het.store()["format_version"].unique().to_list() == [3]
    restored, live = het.restore(table), FIT.het.predict(ROWS).select(ADDED)
    assert "Tweedie (power=1.75)" in str(restored.het.summary())
    assert_same(restored.het.glance(cov="classical"), FIT.het.glance(cov="classical"))
    assert_same(restored.het.predict(ROWS), live)
    assert_same(score(table, ROWS, ["x"], ["g"], "", ADDED), live)


@pytest.mark.parametrize("label", ["Tweedie", "Tweedie (q=2)", "Tweedie (power=x)", "Gamma"])
def test_an_unknown_kind_is_not_restored(label):
    edited = pl.col("model").struct.with_fields(estimator=pl.lit(label))
    with pytest.raises(ValueError, match="unknown estimator"):
        het.restore(FIT.het.store().with_columns(edited))
