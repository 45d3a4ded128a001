"""Poisson, logit and instrumental fits with the verbs and the features that come after them."""

import duckdb
import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.conformance.test_counts_and_instruments import ANSWERS, DATA, TWO
from tests.storage.test_stored_fits import score
from tests.support import ROOT, assert_close, assert_same

year, count = pl.col("year"), pl.col("count")
ROWS = DATA.with_columns(promo=(pl.col("t") % 4 == 0) & ((year != 2) | (count == 0)))
COUNTS = ROWS.het.poisson("count ~ x + I(1 * promo) + offset(log(days))", by="year")
IV = DATA.het.iv("y ~ x + [d1 ~ z1 + z2]", by="year")


def test_the_likelihoods_are_rs():
    fits = (
        DATA.het.poisson("count ~ x + z1 + offset(log(days))", weights="w"),
        DATA.het.logit(pl.col("share") > 0.5, ["x", "z1"]),
    )
    assert_same(pl.concat(fit.het.glance() for fit in fits), pl.DataFrame(ANSWERS["likelihoods"]))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + [d1 + d2 ~ z1 + z2 + z3]",
        "y ~ [d1 + d2 ~ z1 + z2 + C(z3) + x] + x",
        "y ~ x | d1 + d2 ~ z1 + z2 + z3",
        "y ~ x | 1 | d1 + d2 ~ z1 + z2 + z3",
    ],
)
def test_each_spelling_of_instruments_is_the_same_model(formula):
    assert_same(DATA.het.iv(formula), DATA.het.iv("y", "x", **TWO))


def test_least_squares_on_an_instrumental_fit_ignores_the_instruments():
    assert_same(IV.het.ols(), DATA.het.ols("y", ["x", "d1"], by="year"))


@pytest.mark.parametrize("absorb", [None, "z3"])
@pytest.mark.parametrize(("verb", "y"), [("poisson", "count"), ("logit", "share")])
def test_a_shrunken_fit_is_the_maximum_with_its_slope_as_an_offset(verb, y, absorb):
    def fit(rows, x, **options):
        return getattr(rows.het, verb)(y, x, by="year", weights="w", absorb=absorb, **options)

    shrunken = fit(DATA, ["x", "z1"]).het.shrink("x")
    slopes = shrunken.filter(term="x").select("year", b="estimate")
    rows = DATA.join(slopes, on="year", maintain_order="left")
    rest = fit(rows, "z1", offset=pl.col("b") * pl.col("x"))
    assert_close(shrunken.filter(pl.col("term") != "x")["estimate"], rest["estimate"])
    assert_same(shrunken.het.augment(), rest.het.augment().select("fitted"))
    assert_same(shrunken.het.glance(), rest.het.glance().select("sse", "status"))
    assert set(shrunken["status"]) == {"ok"}


def test_a_group_with_too_few_rows_predicts_only_if_all_its_slopes_are_shrunken():
    few = DATA.filter(count > 0).head(2).with_columns(year=pl.lit(99, pl.Int64))
    fit = pl.concat([DATA, few]).het.poisson("count ~ x + z1", by="year")
    assert fit.het.shrink("x").het.predict(few)["fitted"].to_list() == [None, None]
    assert_close(fit.het.shrink().het.predict(few)["fitted"].sum(), few["count"].sum())


def test_a_separated_group_predicts_nothing_that_rests_on_a_collinear_term():
    rows = ROWS.filter(year=2).with_columns(cell=pl.col("t") % 4 == 0)
    rows = rows.with_columns(count * ~pl.col("cell"), twice=2 * pl.col("x"))
    fit = rows.het.poisson("count ~ x + twice + cell")
    new = pl.DataFrame({"x": [1.0, 1.0], "twice": [2.0, 5.0], "cell": False})
    for each in (fit, het.restore(fit.het.store())):
        assert each.het.predict(new)["fitted"].is_null().to_list() == [False, True]


@pytest.mark.parametrize("take_up", [(0, 0, 0.7), (0.2, 1, 1), (0, 0.5, 0.8), (0, 0, 0.1)])
def test_anderson_and_rubins_interval_has_the_values_that_the_test_accepts(take_up):
    """Arms that comply fully, or not at all, make the quadratic's leading matrix singular."""
    random, arm = np.random.default_rng(1), np.arange(1800) % 3
    d = 1.0 * (random.random(1800) < np.array(take_up)[arm])
    rows = pl.DataFrame({"g": np.arange(1800) // 90, "arm": arm, "d": d})
    fit = rows.with_columns(y=2 * d + random.normal(size=1800)).het.iv(
        "y ~ 1 + [d ~ C(arm)]", by="g"
    )
    found, grid = fit.het.anderson_rubin(), np.array([-1e5, *np.linspace(-20, 24, 89), 1e5])
    p_values = np.column_stack([fit.het.anderson_rubin(value)["p_value"] for value in grid])
    for row, accepted in zip(found.rows(named=True), p_values > 0.05, strict=True):
        if row["conf_low"] is None:
            assert accepted[0] or (np.diff(accepted * 1) == 1).sum() != 1
            continue
        assert (accepted == ((grid > row["conf_low"]) & (grid < row["conf_high"]))).all()
        at_end = fit.het.anderson_rubin(row["conf_high"])["p_value"][row["g"]]
        assert_close(at_end, 0.05, 1e-6)
    assert found["conf_low"].count() >= (15 if take_up[2] > 0.5 else 0)


def test_a_separated_term_stays_separated_when_the_others_are_shrunken():
    assert set(COUNTS.filter(year=2)["status"]) == {"separated"}
    shrunken = COUNTS.het.shrink()
    own = shrunken.filter(year=2)
    assert set(own["status"]) == {"separated"}
    assert own["conf_low"].is_null().to_list() == [True, False, True]
    for fit in (COUNTS, shrunken):
        lost = fit.het.predict(ROWS).filter(pl.col("fitted").is_null())
        assert lost["t"].equals(ROWS.filter("promo", year=2)["t"])
    totals = shrunken.het.predict(ROWS).group_by("year").agg(pl.col("fitted", "count").sum())
    assert_close(totals["fitted"], totals["count"])


def test_a_level_with_only_zeros_is_dropped_like_a_singleton():
    fit = DATA.het.poisson("count ~ x | firm")
    assert_same(fit, DATA.filter(count.sum().over("firm") > 0).het.poisson("count ~ x | firm"))
    assert (
        fit.het.glance()["n_dropped"].item()
        == DATA.filter(count.sum().over("firm") == 0).height
        > 0
    )


@pytest.mark.parametrize(
    ("name", "live"), [("poisson", COUNTS), ("shrunken_poisson", COUNTS.het.shrink()), ("iv", IV)]
)
def test_the_files_of_format_2_open_and_score(name, live):
    table = pl.read_parquet(ROOT / "tests" / "storage" / "format_2" / f"{name}.parquet")
    assert set(table["format_version"]) == set(live.het.store()["format_version"]) == {2}
    rows, restored = ROWS, het.restore(table)
    if name == "shrunken_poisson":  # The file has its family's mean for the separated term.
        own, rows = restored.het.filter(year=2), ROWS.filter(year != 2)
        assert own["estimate"].to_list() == table.filter(year=2)["estimates"][0].to_list()
        assert set(own["status"]) == {"pooled"}
        assert_close(own.het.predict(ROWS)["fitted"].sum(), ROWS.filter(year=2)["count"].sum())
        restored, live = restored.het.filter(year != 2), live.het.filter(year != 2)
    expected = live.het.predict(rows)["fitted", "std_error"]
    assert_same(restored, live)
    assert_same(restored.het.glance(), live.het.glance())
    assert_same(restored.het.predict(rows), expected)
    x = ["x", "d1" if name == "iv" else "promo"]
    assert_same(score(table, rows, x, ["year"], "", expected.columns), expected)
    with pytest.raises(duckdb.Error, match=r"no (prediction )?interval"):
        score(table, ROWS, x, ["year"], ", \"interval\" := 'prediction'")


def test_reports_name_the_model_and_draw_it():
    assert str(COUNTS.het.summary()).startswith("count ~ x + I(1 * promo) + offset(log(days))")
    assert str(IV.het.summary()).startswith("y ~ x + [d1 ~ z1 + z2]")
    table = het.compare(COUNTS.het.filter(year=1), IV.het.filter(year=1)).to_frame()
    assert table.filter(pl.first() == "Estimator").row(0)[1:] == ("Poisson", "2SLS")
    for fit in (COUNTS, IV):
        assert fit.het.plot.residuals().data.height == fit.het.glance()["n_obs"].sum()
        assert fit.het.plot.coefficients("x").data.height == 10
    assert het.restore(IV.het.store()).het.plot.coefficients("x").data.height == 5


def test_the_iteration_limit_and_progress_show(capsys):
    fit = DATA.het.poisson("count", "x", max_iter=1, progress=True)
    assert set(fit["status"]) == {"not_converged"} and "groups converged" in capsys.readouterr().err


def test_least_squares_on_the_logarithm_is_biased_where_poisson_is_not():
    random, n = np.random.default_rng(0), 200_000
    x = random.normal(size=n)
    spread = np.log1p(np.exp(-x))  # The variance is the mean, and the true elasticity 1.
    y = np.exp(x + np.sqrt(spread) * random.normal(size=n) - spread / 2)
    rows = pl.DataFrame({"g": np.arange(n) % 400, "x": x, "y": y})
    logged = rows.het.robust_se("log(y) ~ x", by="g").filter(term="x")
    poisson = rows.het.poisson("y ~ x", by="g").filter(term="x")
    assert logged["estimate"].mean() > 1.2 and abs(poisson["estimate"].mean() - 1) < 0.005
    covered = pl.lit(1).is_between(pl.col("conf_low"), pl.col("conf_high")).mean()
    assert logged.select(covered).item() < 0.01 and poisson.select(covered).item() > 0.92


def test_anderson_and_rubin_hold_their_level_under_weak_instruments():
    random, n = np.random.default_rng(0), 2_000 * 200
    z, other, u, v = random.normal(size=(4, n))
    d = 0.1 * z + u + 0.2 * v
    columns = {"g": np.arange(n) % 2_000, "z": z, "other": other, "d": d, "y": d + u}
    fit = pl.DataFrame(columns).het.iv("y ~ 1 + [d ~ z + other]", by="g")
    inside, found = (
        pl.lit(1).is_between(pl.col("conf_low"), pl.col("conf_high")),
        fit.het.anderson_rubin(1),
    )
    assert fit.filter(term="d").select(inside.mean()).item() < 0.8
    assert (fit["status"] == "weak_instruments").mean() > 0.98
    assert 0.93 < (found["p_value"] > 0.05).mean() < 0.96
    bounded = found.filter(status="ok")
    assert bounded.select(inside == (pl.col("p_value") > 0.05)).to_series().all()
    assert 0 < bounded.height < 1_000 and set(found["status"]) == {"ok", "no_interval"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DATA.het.iv("y ~ d1 | z1"), "means absorbed effects here"),
        (lambda: DATA.het.iv("y ~ x + [d1 + d2 ~ z1]"), "as many"),
        (lambda: DATA.het.iv("y ~ d1 + [d1 ~ z1]"), "is endogenous"),
        (lambda: DATA.het.iv("y ~ x:[d1 ~ z1]"), "instruments are one term"),
        (lambda: DATA.het.ols("y ~ x + [d1 ~ z1]"), "takes no instruments"),
        (lambda: DATA.het.ols("y ~ x + offset(z1)"), "takes no offset"),
        (lambda: DATA.het.poisson("count ~ x:offset(z1)"), "one offset"),
        (lambda: DATA.het.poisson("count ~ x - offset(z1)"), "cannot subtract an offset"),
        (lambda: DATA.het.iv("y", "x", **TWO).het.anderson_rubin(), "one endogenous term"),
        (lambda: COUNTS.het.first_stage(), "the fit that `iv` gives"),
        (lambda: IV.het.bp(), "valid only where"),
    ],
)
def test_a_wrong_call_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()
