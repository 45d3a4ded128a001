"""Families whose pooled mean, or whose adjusted p-values, would answer another question."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_het as het
from tests.support import assert_close, assert_null, assert_status
from tests.support.engines import ENGINES
from tests.support.engines.chain import Chain

pytestmark = pytest.mark.filterwarnings("ignore:.*too few rows:polars_het.HetWarning")
both_engines = pytest.mark.parametrize("engine", ["eager", "sql"])


def groups(count, n):
    random = np.random.default_rng(0)
    rows = pl.DataFrame(random.normal(size=(count * n, 3)), ["x", "u", "v"])
    return random, rows.with_columns(g=pl.int_range(pl.len()) // n, t=pl.int_range(pl.len()) % 2)


@pytest.mark.parametrize(
    ("count", "n", "rate", "treated", "status"),
    [(2000, 20, 0.2, 2, "sparse"), (500, 40, 1.0, 10, "sparse"), (300, 100, 3.0, 2, "ok")],
)
def test_a_family_with_few_events_is_sparse_and_one_fit_is_not(count, n, rate, treated, status):
    random, rows = groups(count, n)
    t = np.arange(rows.height) % treated == 0
    rows = rows.with_columns(t=t * 1, y=random.poisson(rate * np.exp(0.3 * t)))
    fit = rows.het.poisson("y ~ t", by="g")
    pooled = fit.het.pool().row(0, named=True)
    assert pooled["status"] == status == het.restore(fit.het.store()).het.pool()["status"].item()
    assert (abs(pooled["estimate"] - 0.3) > 2 * pooled["std_error"]) == (status == "sparse")
    for table in (fit.het.shrink(), fit.het.rank("t"), het.restore(fit.het.shrink().het.store())):
        assert set(table["status"]) - {"separated", "pooled"} == {status}
    whole = rows.het.poisson("y ~ t | g").row(0, named=True)
    assert whole["conf_low"] < 0.3 < whole["conf_high"]


@pytest.mark.parametrize(("n", "status"), [(20, "sparse"), (200, "ok")])
def test_so_is_a_family_of_small_logits(n, status):
    random, rows = groups(500, n)
    rows = rows.with_columns(won=random.logistic(size=rows.height) < rows["x"].to_numpy() / 2)
    assert_status(rows.het.logit("won ~ x", by="g").het.pool(), status)


def test_weak_instruments_show_in_their_family_and_a_bias_of_stronger_ones_warns():
    def fit(strength):
        rows = groups(300, 100)[1].with_columns(d=strength * pl.col("x") + pl.col("v"))
        return rows.with_columns(y=pl.sum_horizontal("d", "v", "u")).het.iv("y ~ [d ~ x]", by="g")

    assert_status(fit(0.1).het.pool(), "weak_instruments")
    assert "ok" not in fit(0.3).het.shrink()["status"]
    with pytest.warns(het.HetWarning, match="biases their pooled mean.*`absorb`"):
        assert fit(0.7).het.pool()["conf_low"].item() > 1


def test_a_separated_group_has_no_interval_and_no_rank():
    random, rows = groups(30, 400)
    failed = (random.random(rows.height) < 0.3) & (rows["g"] > 0).to_numpy()
    fit = rows.with_columns(failed=failed).het.logit("failed ~ 1", by="g")
    ranked, shrunken = fit.het.rank("Intercept").filter(g=0), fit.het.shrink().filter(g=0)
    assert_null(ranked, "rank", "shrunken", "conf_low")
    assert_null(shrunken, "estimate", "conf_low")
    assert ranked["status"].item() == shrunken["status"].item() == "separated"
    with pytest.warns(het.HetWarning, match="fits perfectly"):
        rows.with_columns(failed=failed).het.ols("failed ~ 1", by="g").het.shrink()


@both_engines
def test_the_commonest_base_is_the_familys(engine):
    _, rows = groups(40, 30)
    stray = (pl.col("g") < 4) & (pl.int_range(pl.len()) % 30 < 6)
    kind = pl.when(stray).then(pl.lit("N/A")).otherwise(pl.format("k{}", "t"))
    fit = Chain(ENGINES[engine](), rows.with_columns(kind=kind)).robust_se("u", ["kind"], by="g")
    assert fit.pool().collect().filter(term="kind[T.k1]")["n_groups"].item() == 36


@both_engines
def test_pool_can_use_t_on_one_less_than_the_groups(engine):
    fit = Chain(ENGINES[engine](), groups(4, 30)[1]).robust_se("u", ["x"], by="g")
    line = fit.pool(dist="t").collect().row(0, named=True)
    assert_close(line["p_value"], 2 * stats.t.sf(abs(line["statistic"]), 3))
    assert_close(line["conf_high"] - line["estimate"], stats.t.isf(0.025, 3) * line["std_error"])


P = [0.01, 0.02, None, 0.04, 0.05]


@both_engines
@pytest.mark.parametrize(
    ("columns", "factors"),
    [
        ({"term": list("abcde")}, 4),  # No term has two tests.
        ({"term": list("aabbb"), "test": "koenker"}, 4),  # `term` is the user's key.
        ({"term": list("aabbb"), "statistic": 1.0, "conf_low": 0.0}, 4),
        ({"term": list("aabbb"), "estimate": 1.0}, 2),
    ],
    ids=str,
)
def test_the_default_families_of_adjust(engine, columns, factors):
    table = pl.DataFrame({"p_value": P, **columns})
    found = Chain(ENGINES[engine](), table).adjust("bonferroni").collect()
    assert_close(found["p_adjusted"].drop_nulls(), table["p_value"].drop_nulls() * factors)


def test_chosen_families_of_one_test_stay_and_warn():
    table = pl.DataFrame({"p_value": P, "store": range(5)})
    with pytest.warns(het.HetWarning, match="alone in their family"):
        assert table.het.adjust(within="store")["p_adjusted"].to_list() == P


@pytest.mark.parametrize("lazy", [False, True])
def test_adjust_warns_if_most_tests_are_alone_in_their_family(lazy):
    tests = pl.DataFrame({"term": list("abcdeaf"), "p_value": [0.01] * 6 + [None]})
    with pytest.warns(het.HetWarning, match="4 of 6 tests are alone"):
        found = (tests.lazy() if lazy else tests).het.adjust("bonferroni").lazy().collect()
    assert found["p_adjusted"].to_list() == [0.02, 0.01, 0.01, 0.01, 0.01, 0.02, None]


def test_the_base_that_a_warning_advises_is_the_commonest_level():
    rows = pl.DataFrame({"g": np.arange(200) // 20, "arm": ["control", "treat"] * 100})
    rows = rows.with_columns(y=np.sin(np.arange(200)), arm=rows["arm"].scatter([0, 1], "aaa"))
    with pytest.warns(het.HetWarning, match=r"Treatment\('control'\)"):
        rows.het.ols("y ~ arm", by="g")
