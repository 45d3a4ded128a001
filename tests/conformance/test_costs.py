"""Tweedie's models and the Park test on every engine: R's answers, and dirty groups."""

import json

import polars as pl
import pytest

import polars_het as het
from tests.support import REFERENCE, assert_same

DATA = pl.read_csv(REFERENCE / "costs.csv").with_columns(exposure=pl.col("days").log())
ANSWERS = json.loads((REFERENCE / "costs.json").read_text())
POWERS = pytest.mark.parametrize("power", [1, 1.5, 2, 2.4, 3])


def answer(power, name):
    return pl.DataFrame(ANSWERS[str(power)][name], strict=False)


def fitted(het_on, power, **options):
    y = "claims" if power < 2 else "cost"
    return het_on(DATA).tweedie(y, ["x", "z"], power=power, **options)


@pytest.mark.parametrize("cov", ["classical", "HC1", "HC3", "cluster"])
@POWERS
def test_it_is_glm_with_statmod_and_sandwich(het_on, power, cov):
    own = het.Cluster("firm") if cov == "cluster" else cov
    fit = fitted(het_on, power, weights="w", offset="exposure", cov=own)
    assert_same(fit.collect(), answer(power, cov))


@POWERS
def test_its_summary_predictions_and_park_test_are_rs(het_on, power):
    fit = fitted(het_on, power, weights="w", offset="exposure")
    assert_same(summary := fit.glance().collect(), answer(power, "glance"), 1e-7)
    assert summary["log_likelihood", "aic", "bic"].row(0) == (None, None, None)
    rows = fit.predict(DATA.head(3), interval="confidence", cov="classical", dist="normal")
    assert_same(rows.collect(), answer(power, "predict"))
    assert_same(fit.park().collect(), answer(power, "park"))


@POWERS
def test_absorbed_effects_are_rs_dummies(het_on, power):
    fit = fitted(het_on, power, absorb=["firm", "year"])
    assert_same(fit.collect(), answer(power, "absorbed"), 1e-7)


def test_the_park_test_after_poisson_is_that_of_the_power_one(het_on):
    fit = het_on(DATA).poisson("claims", ["x", "z"], weights="w", offset="exposure")
    assert_same(fit.park().collect(), answer(1, "park"))


@pytest.mark.parametrize("absorb", [None, "firm"])
@pytest.mark.parametrize("power", [1.5, 2, 3])
def test_a_response_out_of_range_spoils_only_its_group(het_on, power, absorb):
    cost, first = pl.col("cost"), pl.col("firm") == 1
    groups = {
        "fine": cost,
        "negative": pl.when(first).then(-cost).otherwise(cost),
        "zeros": pl.when(first).then(0).otherwise(cost),
    }
    rows = pl.concat(DATA.with_columns(g=pl.lit(g), cost=y) for g, y in groups.items())
    fit = het_on(rows).tweedie("cost", "x", by="g", power=power, absorb=absorb)
    statuses = ["ok", "response_out_of_range", "ok" if power < 2 else "response_out_of_range"]
    for table, column in [
        (fit.collect().filter(term="x"), "estimate"),
        (fit.park().collect(), "power"),
    ]:
        assert table["status"].to_list() == statuses
        assert table[column].is_not_null().to_list() == [each == "ok" for each in statuses]


def test_a_response_too_small_for_the_link_has_a_status(het_on):
    rows = pl.concat(
        DATA.select("x", y=pl.col("cost") * unit, g=g) for g, unit in enumerate([1, 1e-60, 1e-110])
    )
    fit = het_on(rows).poisson("y", "x", by="g").collect().filter(term="x")
    assert fit["status"].to_list() == ["ok", "ok", "non_finite"]
    assert fit["estimate"][1] == pytest.approx(fit["estimate"][0], rel=1e-8)
