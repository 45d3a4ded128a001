"""Pooling, shrinking, ranking and adjusting: R's answers, and groups that must not spoil them."""

import json

import numpy as np
import polars as pl
import pytest

from tests.support import REFERENCE, assert_close, assert_same

DATA = pl.read_csv(REFERENCE / "pooling.csv")
ANSWERS = json.loads((REFERENCE / "pooling.json").read_text())
TIGHT = 1e-9
x, g = pl.col("x"), pl.col("g")


def answer(case, verb):
    return pl.DataFrame(ANSWERS[case][verb], strict=False)


def test_moderated_hc3_is_limma_and_then_metafor(het_on):
    fit = het_on(DATA).robust_se("y", ["x", "z"], by=["family", "g"], weights="w")
    options = {"within": "family", "level": 0.9}
    assert_same(fit.pool(**options).collect(), answer("moderated", "pool"), TIGHT)
    assert_same(fit.rank("x", **options).collect(), answer("moderated", "rank"), TIGHT)
    assert_same(fit.shrink("x", **options).collect(), answer("moderated", "shrink"), TIGHT)


def test_without_moderation_it_is_metafor_alone(het_on):
    fit = het_on(DATA).ols("y", ["x", "z"], by="g", weights="w")
    assert_same(fit.pool(moderate=False, level=0.9).collect(), answer("plain", "pool"), TIGHT)


@pytest.mark.parametrize("method", ["bh", "by", "holm", "bonferroni"])
def test_adjust_is_p_adjust_within_each_term(het_on, method):
    tests = pl.DataFrame(ANSWERS["adjust"], strict=False)
    both = pl.concat(tests.with_columns(term=pl.lit(term, pl.String)) for term in ("a", None))
    found = het_on(both.sample(fraction=1, shuffle=True, seed=0)).adjust(method).collect()
    assert_same(found, found.select(p_adjusted=method), 1e-14)


def group(number, **columns):
    return DATA.filter(g == 1).with_columns(g=pl.lit(number, pl.Int64), **columns)


def test_a_group_with_no_usable_slope_gets_the_mean_and_keeps_its_level(het_on):
    odd = {
        25: group(25, x=2.5),
        26: group(26, y=3 + 40 * x),
        27: group(27).head(1),
        28: group(28, y=pl.col("y") * 1e9),
        29: group(29, y=pl.lit(float("inf"))),
    }
    mean = DATA.het.robust_se("y", "x", by="g").het.pool()["estimate"].item()
    rows = pl.concat([DATA, *odd.values()])
    found = het_on(rows).robust_se("y", "x", by="g").shrink().collect()
    assert_same(found.filter(g < 25), DATA.het.robust_se("y", "x", by="g").het.shrink())
    for number, status in zip(list(odd)[:4], ["pooled", "pooled", "pooled", "ok"], strict=True):
        own, (level, slope) = found.filter(g == number), found.filter(g == number)["estimate"]
        assert own["status"].to_list() == [status] * 2
        assert slope == pytest.approx(mean, rel=1e-7)
        assert_close(level, (odd[number]["y"] - slope * odd[number]["x"]).mean())
    assert found.filter(g == 29).select("estimate", "status").rows() == [(None, "non_finite")] * 2


@pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
def test_a_dummy_with_another_base_is_not_pooled(het_on):
    kind = pl.Series(np.resize(["p", "q", "r"], DATA.height))
    rows = DATA.with_columns(kind=kind).filter((g != 3) | (pl.col("kind") != "p"))
    found = het_on(rows).ols("y", ["x", "kind"], by="g").rank("kind[T.r]").collect()
    assert found.row(-1, named=True)["status"] == "other_base"
    assert found.select("g", "rank", "shrunken").row(-1) == (3, None, None)
    others = rows.filter(g != 3).het.ols("y", ["x", "kind"], by="g").het.rank("kind[T.r]")
    assert_same(found.head(-1), others)


@pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
def test_a_stray_level_that_sorts_first_does_not_set_its_familys_base(het_on):
    rows = DATA.with_columns(kind=pl.Series(np.resize(["p", "q"], DATA.height)))
    stray = rows.head(1).with_columns(g=pl.lit(99, pl.Int64), kind=pl.lit("a"))
    found = het_on(pl.concat([rows, stray])).ols("y", ["x", "kind"], by="g").pool("kind[T.q]")
    assert_same(found.collect(), rows.het.ols("y", ["x", "kind"], by="g").het.pool("kind[T.q]"))


@pytest.mark.parametrize("seed", [0, 12])
def test_one_typo_among_many_alike_groups_does_not_pass_for_a_precise_estimate(het_on, seed):
    random, groups = np.random.default_rng(seed), np.repeat(np.arange(2000), 4)
    slopes, values = 1 + random.normal(size=2000) / 2, random.normal(size=8000)
    y = slopes[groups] * values + random.normal(size=8000) + 700 * (np.arange(8000) == 0)
    rows = pl.DataFrame({"g": groups, "x": values, "y": y})
    found = het_on(rows).ols("y", "x", by="g").rank("x").collect().sort("g")
    others = rows.filter(g > 0).het.ols("y", "x", by="g").het.rank("x").sort("g")
    np.testing.assert_allclose(found["shrunken"][1:], others["shrunken"], atol=1e-4)
    assert found["p_adjusted"][0] > 0.5


def test_identical_groups_have_no_spread_and_a_tiny_family_has_a_status(het_on):
    rows = pl.concat(group(i, family=pl.lit("ab"[i // 4])) for i in range(6))
    found = het_on(rows).ols("y", "x", by=["family", "g"]).pool(within="family").collect()
    alone = group(0).het.ols("y", "x").row(1, named=True)
    assert found.select("tau", "i_squared", "n_groups", "status").rows() == [
        (0, 0, 4, "ok"),
        (None, None, 2, "too_few_groups"),
    ]
    assert_close(found.row(0)[2:4], [alone["estimate"], alone["std_error"] / 2])
