"""A shrunken fit as a fit: its other terms, its predictions, its stored form, and wrong calls."""

import duckdb
import numpy as np
import polars as pl
import pytest

import polars_het as het
from polars_het.pooling.heterogeneity import pooled
from polars_het.pooling.samples import Samples
from tests.laws.decisions import reml
from tests.storage.test_stored_fits import score
from tests.support import REFERENCE, ROOT, assert_close, assert_same

DATA = pl.read_csv(REFERENCE / "pooling.csv").with_columns(t=pl.int_range(pl.len()).over("g"))
FIT = DATA.het.robust_se("y", ["x", "z"], by=["family", "g"], weights="w")
g = pl.col("g")


def test_reml_finds_the_highest_peak_whatever_the_scales():
    random = np.random.default_rng(0)
    sizes = random.integers(3, 9, 200)
    v = np.exp(random.normal(size=sizes.sum()) * 3)
    b = random.standard_t(2, sizes.sum()) * np.sqrt(
        v + np.repeat(random.exponential(size=200), sizes)
    )
    pieces = zip(*(np.split(each, sizes.cumsum()[:-1]) for each in (b, v)), strict=True)
    expected = np.array([reml(*piece) for piece in pieces]).T
    for scale in (1.0, 1e-100, 1e100):
        found = pooled(Samples(sizes), b * scale, v * scale**2)
        assert np.array(found[:3]) / [[scale], [scale**2], [scale**2]] == pytest.approx(expected)


@pytest.mark.parametrize("model", [{}, {"intercept": False}, {"absorb": pl.col("t") % 2}])
def test_the_other_terms_are_the_fit_with_the_shrunken_ones_as_an_offset(model):
    rows = DATA.with_columns(z=pl.when(g == 5).then(2 * pl.col("x")).otherwise("z"))
    fit = rows.het.ols("y", ["x", "z"], by="g", weights="w", **model).het.shrink("z")
    held = rows.join(fit.filter(term="z").select("g", b="estimate"), on="g", maintain_order="left")
    rest = held.het.ols(pl.col("y") - pl.col("b") * pl.col("z"), "x", by="g", weights="w", **model)
    assert_close(fit.filter(pl.col("term") != "z")["estimate"], rest["estimate"])
    assert_same(fit.het.augment(), rest.het.augment().select("residual"))
    assert_same(fit.het.glance(), rest.het.glance().select("sse"))
    assert fit.filter(g == 5)["status"][0] == "pooled"


@pytest.mark.parametrize("lazy", [False, True])
def test_it_is_stored_scored_and_filtered_with_the_values_that_all_groups_gave(lazy):
    rows = DATA.filter((g != 2) | (pl.col("t") == 0))
    separate = (rows.lazy() if lazy else rows).het.robust_se("y", ["x", "z"], by="g")
    fit = separate.het.shrink()
    table, live = fit.het.store().lazy().collect(), fit.het.predict(DATA).lazy().collect()
    assert set(table["format_version"]) == {2} and not live["fitted"].has_nulls()
    for other in (het.restore(table), het.restore(separate.het.store()).het.shrink()):
        assert_same(other, fit.lazy().collect())
        assert_same(other.het.predict(DATA), live)
    assert_same(
        score(table, DATA, ["x", "z"], ["g"], "", ["fitted", "std_error"]),
        live["fitted", "std_error"],
    )
    assert_same(fit.het.filter(g < 3).lazy().collect(), fit.lazy().collect().filter(g < 3))
    assert set(fit.het.filter(status="pooled").lazy().collect()["g"]) == {2}
    with pytest.raises(duckdb.Error, match="have no interval"):
        score(table, DATA, ["x", "z"], ["g"], ", \"interval\" := 'confidence'")


def test_the_file_of_format_2_still_opens():
    restored = het.restore(pl.read_parquet(ROOT / "tests/storage/format_2/shrunken.parquet"))
    live = FIT.het.shrink("x", within="family")
    assert_same(restored, live)
    assert_same(restored.het.predict(DATA), live.het.predict(DATA))


def test_moderation_is_the_same_for_counts_and_for_effects_as_for_their_plainer_calls():
    counted = DATA.het.robust_se("y", "x", by="g", weights=het.Frequency("w"))
    repeated = DATA[np.repeat(np.arange(DATA.height), DATA["w"])].het.robust_se("y", "x", by="g")
    assert_same(counted.het.rank("x"), repeated.het.rank("x"))
    rows = DATA.with_columns(half=pl.col("t") % 2)
    absorbed, dummy = (rows.het.robust_se(f"y ~ x {sign} half", by="g") for sign in "|+")
    assert_same(absorbed.het.rank("x"), dummy.het.rank("x"))


@pytest.mark.parametrize("lazy", [False, True])
def test_filter_picks_groups_by_their_size_and_status(lazy):
    rows = DATA.with_columns(x=pl.when(g == 4).then(1).otherwise("x"))
    fit = (rows.lazy() if lazy else rows).het.ols("y", "x", by="g")
    wanted = (pl.col("n_obs") > 9) | (pl.col("status") == "collinear")
    groups = fit.filter(wanted).lazy().collect()["g"]
    expected = rows.filter(g.is_in(groups.implode())).het.ols("y", "x", by="g")
    for ask in (het.Het.pool, het.Het.augment):
        assert_same(ask(fit.het.filter(wanted).het).lazy().collect(), ask(expected.het))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.het.pool(within="famly"), "did you mean 'family'"),
        (lambda: FIT.het.rank("xx"), "no term 'xx'"),
        (lambda: FIT.het.rank(["x", "z"]), "one term"),
        (lambda: FIT.het.shrink([]), "is empty"),
        (lambda: FIT.het.shrink().het.wald("x"), "takes no shrunken fit"),
        (lambda: FIT.het.shrink().het.glance(cov="HC1"), "takes no shrunken fit"),
        (lambda: FIT.het.filter(status="OK"), "`status` must be"),
        (lambda: FIT.het.adjust("fdr"), "`method` must be"),
        (lambda: DATA.het.adjust(), "needs a column 'p_value'"),
        (lambda: pl.DataFrame({"p_value": [5.0]}).het.adjust(), "between 0 and 1"),
    ],
)
def test_a_wrong_call_says_what_is_wrong(call, message):
    with pytest.raises((ValueError, TypeError, pl.exceptions.PolarsError), match=f"(?i){message}"):
        call()


def test_a_term_whose_scale_is_each_groups_own_gets_a_warning():
    with pytest.warns(het.HetWarning, match="means something else in each"):
        DATA.het.ols("y ~ scale(x)", by="g").het.pool()


@pytest.mark.parametrize(
    "fit",
    [
        lambda rows: rows.het.fgls("y", "x", by="g", method="ml"),
        lambda rows: rows.het.gls("y", "x", by="g", omega=het.RandomEffects(pl.col("t") // 3)),
        lambda rows: rows.het.ols("y ~ 0 + C(t > 0) + x", by="g"),
    ],
)
def test_a_group_that_its_estimator_gave_up_on_keeps_its_level(fit):
    own = DATA.filter(g == 1).head(3)
    shrunken = fit(pl.concat([own, DATA.filter(g > 1)])).het.shrink()
    assert_close(shrunken.het.predict(own)["fitted"].mean(), own["y"].mean())


def test_without_an_intercept_a_single_row_predicts_from_the_mean_slopes():
    separate = DATA.filter((g > 1) | (pl.col("t") == 0)).het.ols("y ~ 0 + x + z", by="g")
    expected = separate.het.pool()["estimate"].dot(pl.Series(DATA["x", "z"].row(0)))
    for fit in (separate, het.restore(separate.het.store())):
        assert_close(fit.het.shrink().het.predict(DATA.head(1))["fitted"], [expected])
