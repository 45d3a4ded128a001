"""Absorbed effects are the model with dummies, also where that is hard to get right."""

from datetime import datetime
from fractions import Fraction
from itertools import permutations

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.support import ITERATED, assert_close, assert_same, assert_status, wooldridge_data
from tests.support.engines import frames, sql
from tests.support.engines.chain import Chain

MEN = wooldridge_data("wagepan", ["nr", "year", "lwage", "union", "educ", "hours", "black"])
SOME = MEN.filter(pl.col("nr") < 900)


def restored(fit):
    return het.restore(fit.het.store())


def slopes(fit):
    return fit.filter(~pl.col("term").str.contains(r"^(C\(|Intercept)")).drop("status")


@pytest.mark.parametrize("kind", ["CR2", "CR3"])
def test_a_factor_that_crosses_the_clusters_keeps_its_constant(kind):
    cov = het.Cluster("educ", kind=kind)
    absorbed, spelled = (
        MEN.het.ols(f"lwage ~ union {y}", cov=cov) for y in ("| year", "+ C(year)")
    )
    assert_same(absorbed, slopes(spelled))
    assert_same(*(fit.het.wild_bootstrap("union", reps=499) for fit in (absorbed, spelled)))
    assert kind == "CR2" or round(absorbed["std_error"].item(), 4) == 0.0734


def test_only_a_groups_own_levels_count_towards_the_limit_on_dummies():
    rows = pl.concat(
        SOME.head(48).with_columns(g=g, year=pl.col("year") + 10 * g) for g in range(130)
    )
    fit = rows.het.ols("lwage ~ hours | year", by="g", cov=het.Cluster("nr", kind="CR3"))
    assert_same(
        fit[-1], rows.filter(g=0).het.ols("lwage ~ hours | year", cov=het.Cluster("nr", kind="CR3"))
    )


def test_chow_counts_one_constant_for_a_factor_nested_in_the_clusters():
    i = np.arange(24)
    rows = pl.DataFrame(
        {"s": i // 3, "h": i // 3 < 4, "x": np.cos(i**2), "y": np.sin(i**2) + i // 3}
    )
    rows = rows.with_columns(xh=pl.col("x") * pl.col("h"), t=i % 3)
    for effects, joint in [("s", "s"), ("s + t", "s + t:h"), ("t", "t:h")]:
        test = rows.het.chow(f"y ~ x | {effects}", across="h", cov=het.Cluster("s"))
        wald = rows.het.ols(f"y ~ x + xh | {joint}", cov=het.Cluster("s")).het.wald("xh")
        assert_same(test, wald.drop("test"))
        assert effects != "s" or round(test["statistic"].item(), 4) == 0.2306


def sessions():
    random, i = np.random.default_rng(0), np.arange(120)
    elapsed = pl.duration(days=90 * pl.col("session"), milliseconds=20 * pl.col("step"))
    rows = pl.DataFrame({"session": i // 12, "step": i % 12, "user": random.integers(0, 15, 120)})
    y = 0.3 * (i % 12) + random.normal(size=120) + i // 12
    return rows.with_columns(
        ts=pl.lit(datetime(2024, 1, 1)) + elapsed, y=y, seconds=pl.col("step") / 50
    )


@pytest.mark.parametrize("run", [frames.eager, sql.run], ids=["polars", "sql"])
@pytest.mark.parametrize("absorb", [["session"], ["user", "session"]], ids="+".join)
def test_a_regressor_may_vary_far_more_between_levels_than_within(absorb, run):
    rows = sessions().with_columns(far=pl.col("y") + 1e10 * pl.col("session") - 1e10 * 4)
    expected = rows.het.ols("y", "seconds", absorb=absorb, cov="HC1").drop("term", "p_value")
    found = Chain(run, rows).ols("y", "ts", absorb=absorb, cov="HC1").collect()
    assert_same(found, expected, 1e-8 if run is frames.eager else 1e-6)  # SQL rounds it once.
    assert_status(Chain(run, rows).ols("far", "ts", absorb=absorb).collect(), "ok")


@pytest.mark.parametrize("kept", [lambda fit: fit, restored], ids=["live", "restored"])
def test_a_large_offset_costs_a_prediction_no_digits(kept):
    rows = sessions().with_columns(x=pl.col("step") + 2**40)
    found, expected = (
        kept(rows.het.ols(f"y ~ {x} | user")).het.predict(rows) for x in ("x", "step")
    )
    assert_same(found, expected, 1e-10)


def workers():
    """Two sets of workers and firms that only the years connect."""
    random, i = np.random.default_rng(1), np.arange(96)
    firm = random.integers(0, 3, 96) + 3 * (i >= 48)
    columns = {"worker": i // 4, "firm": firm, "year": i % 4, "female": i // 4 % 2}
    return pl.DataFrame(columns | dict(zip("xy", random.normal(size=(2, 96)), strict=True)))


def is_estimable(rows, new, factors, terms):
    def design(table):
        dummies = [table[f].to_numpy()[:, None] == np.unique(rows[f]) for f in factors]
        return np.hstack([table[terms].to_numpy(), *dummies])

    rank = np.linalg.matrix_rank(old := design(rows))
    return [np.linalg.matrix_rank(np.vstack([old, line])) == rank for line in design(new)]


@pytest.mark.parametrize("kept", [lambda fit: fit, restored], ids=["live", "restored"])
@pytest.mark.parametrize("terms", [["x"], ["x", "female", "trend"]], ids="+".join)
def test_a_prediction_is_a_number_just_where_the_rows_determine_it(terms, kept):
    rows = workers().with_columns(trend=pl.col("year") * 2 + pl.col("x"))
    new = pl.concat(
        [rows, *(rows.with_columns(pl.col(c).shuffle(0)) for c in ("firm", "female", "trend"))]
    )
    found = []
    for factors in permutations(["worker", "firm", "year"]):
        fit = kept(rows.het.ols("y", terms, absorb=factors))
        found.append(fit.het.predict(new, non_estimable="null").select("fitted"))
        assert found[-1]["fitted"].is_not_null().to_list() == is_estimable(
            rows, new, factors, terms
        )
        assert_same(found[-1], found[0])
    assert 0 < found[0]["fitted"].null_count() < 3 * rows.height


@pytest.mark.filterwarnings("error::polars_het.HetWarning")
def test_a_term_that_the_effects_absorb_leaves_their_own_rows_estimable():
    rows = workers()
    fit = rows.het.ols("y ~ x + female | worker")
    assert_same(fit.het.predict(rows), rows.het.ols("y ~ x | worker").het.predict(rows))
    with pytest.warns(het.HetWarning, match="break the relation"):
        fit.het.predict(rows.with_columns(female=1))


@pytest.mark.parametrize("run", [frames.eager, sql.run], ids=["polars", "sql"])
def test_three_factors_cost_the_rank_of_their_dummies(run):
    random = np.random.default_rng(2)
    a, b, c = random.integers(0, 5, (3, 600))
    rows = pl.DataFrame(
        {"ab": a * 5 + b, "bc": b * 5 + c, "ac": a * 5 + c, "a": a, "b": b, "age": a - b + 9}
    )
    rows = rows.with_columns(x=random.normal(size=600), y=random.normal(size=600))
    for factors, rank in [
        (["ab", "bc", "ac"], 3 * 25 - 3 * 5 + 1),
        (["a", "b", "age"], 5 + 5 + 9 - 3),
    ]:
        assert Chain(run, rows).ols("y", "x", absorb=factors).collect()["df"].item() == 599 - rank


def test_effects_alone_have_no_rows_of_coefficients_and_all_else():
    fit, spelled = SOME.het.ols("lwage ~ 1 | nr + year"), SOME.het.ols("lwage ~ C(nr) + C(year)")
    assert fit.is_empty() and fit.het.vcov().is_empty()
    assert_same(fit.het.augment(), spelled.het.augment())
    assert_same(fit.het.glance(), spelled.het.glance().drop("df_model", "f_statistic", "f_p_value"))
    assert_same(restored(fit).het.effects(), fit.het.effects())
    residual = SOME.select(residual=pl.col("lwage").het.residual(absorb=["nr", "year"]))
    assert_same(spelled.het.augment(), residual)
    assert "lwage ~ 1 | nr + year" in str(fit.het.summary())
    assert "nr, year" in str(het.compare(fit, SOME.het.ols("lwage ~ union | nr")))


def test_the_effects_of_one_factor_alone_are_its_means():
    means = SOME.group_by("year").agg("hours").sort("year")["hours"].to_list()
    expected = [float(Fraction(sum(hours), len(hours))) for hours in means]
    assert_close(SOME.het.ols("hours", absorb="year").het.effects()["estimate"], expected, 1e-14)


@pytest.mark.parametrize(
    "model",
    [
        {"y": "lwage ~ union | educ^year + nr"},
        {"y": "lwage ~ union | educ:year + nr"},
        {"y": "lwage", "x": "union", "absorb": [pl.struct("educ", "year"), "nr"]},
    ],
    ids=["caret", "colon", "struct"],
)
def test_an_interacted_effect_is_that_of_the_combined_column(model):
    rows = MEN.with_columns(cell=pl.col("educ") * 10_000 + pl.col("year"))
    fit, expected = (
        rows.het.ols(**m, cov=het.Cluster("educ"))
        for m in (model, {"y": "lwage ~ union | cell + nr"})
    )
    assert_same(fit, expected)
    assert "10:1980" in fit.het.effects()["level"]
    again = het.restore(fit.het.store(), model.get("absorb", [])[:1])
    for dtype in (pl.Int16, pl.Float64, pl.Decimal(10, 2)):
        new = rows.cast({"year": dtype})
        assert_same(again.het.predict(new), expected.het.predict(rows).select("fitted"))
    with pytest.raises(TypeError, match="cast it"):
        fit.het.predict(rows.cast({"year": pl.String}))


def test_interacted_levels_stay_apart_whatever_their_text():
    cells = [("a:b", "c"), ("a", "b:c"), ("a\\", ":b"), ("a\\:", "b"), ("a", None)]
    rows = pl.DataFrame(cells * 3, ["u", "v"], orient="row").with_columns(y=pl.int_range(15) ** 2)
    assert rows.het.ols("y ~ 1 | u^v").het.effects()["n_obs"].to_list() == [3] * 4


def crossed():
    i, numbers = np.arange(60), np.random.default_rng(0).normal(size=(2, 60))
    return pl.DataFrame({"y": numbers[0], "x": numbers[1], "a": i % 5, "b": i % 3, "c": i % 4})


@pytest.mark.parametrize(
    "dtype", [pl.Time, pl.Duration("ns"), pl.Datetime("ns"), pl.Datetime("us", "Asia/Tokyo")]
)
def test_interacted_times_a_tick_apart_are_different_levels(dtype):
    rows = crossed()
    assert_same(*(each.het.ols("y ~ x | a^b") for each in (rows.cast({"a": dtype}), rows)))


@pytest.mark.parametrize("method", ["iterated", "ml"])
def test_an_iteration_settles_under_weights_that_span_ten_digits(method):
    rows = crossed().with_columns(w=np.where(np.arange(60) < 3, 1e10, 1.0))
    absorbed, spelled = (
        rows.het.fgls(formula, weights="w", z="x", method=method)
        for formula in ("y ~ x | a + b + c", "y ~ x + C(a) + C(b) + C(c)")
    )
    assert_status(absorbed, "ok")
    assert_same(slopes(absorbed), slopes(spelled), ITERATED)


@pytest.mark.parametrize("method", ["two_step", "iterated", "ml"])
@pytest.mark.parametrize("z", ["hours", het.fitted(), het.fitted() ** 2], ids=str)
def test_feasible_gls_is_that_with_dummies(z, method):
    variance = "sd" if method == "iterated" else "exp"  # The rounds of "exp" can be chaotic.
    options = {"z": z, "variance": variance, "method": method, "cov": "HC1"}
    absorbed = SOME.het.fgls("lwage ~ union + hours | nr + year", **options)
    spelled = SOME.het.fgls("lwage ~ union + hours + C(nr) + C(year)", **options)
    assert_same(absorbed, slopes(spelled), ITERATED)
    for verb in (het.Het.variance_model, het.Het.augment):
        assert_same(verb(absorbed.het), verb(spelled.het), ITERATED)
    shown = ["r_squared", "log_likelihood", "aic", "iterations", "status"]
    assert_same(absorbed.het.glance(), spelled.het.glance().select(shown), ITERATED)


@pytest.mark.parametrize("effects", ["unit", "unit + t", "unit + t + shift"])
def test_the_route_from_test_to_remedy_works_on_a_panel(effects):
    random, i = np.random.default_rng(3), np.arange(3_000)
    x, e = random.normal(size=(2, len(i)))
    level = random.normal(size=20)[i // 150] / 3
    rows = pl.DataFrame({"unit": i // 150, "t": i % 20, "shift": i % 7, "x": x})
    rows = rows.with_columns(
        growing=np.exp(level + x / 2 + e / 4), spread=level + x + np.exp(x / 2) * e
    )
    advice = [rows.het.diagnose(f"{y} ~ x | {effects}") for y in ("growing", "spread")]
    assert pl.concat(advice).select("advice", "ladder_power").rows() == [
        ("transform", 0),
        ("wls", None),
    ]
    spelled = "growing ~ x + " + " + ".join(f"C({name})" for name in effects.split(" + "))
    fit = rows.het.ols(f"growing ~ x | {effects}")
    assert_same(fit.het.boxcox(), rows.het.boxcox(spelled), ITERATED)
    assert fit.het.plot.boxcox().to_dict() and fit.het.plot.scale_location().data["sd"].count()
