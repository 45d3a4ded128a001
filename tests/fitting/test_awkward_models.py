"""Small counts and instruments on which a plausible shortcut gives a wrong number."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_het as het

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")

N, RANDOM = 300, np.random.default_rng(0)
NOISE = pl.DataFrame({name: RANDOM.normal(size=N) for name in ["u", "v", "w", "z1", "z2", "z3"]})
ROWS = NOISE.with_row_index("i").with_columns(
    d=pl.col("z1") + pl.col("v"),
    y=pl.col("z1") + pl.col("v") + pl.col("u"),
    g=pl.col("i") % 2,
    f=pl.col("i") % 4,
    one=1.0,
    same=pl.lit("a"),
    first=(pl.col("i") == 0) * 1.0,
)


@pytest.mark.parametrize("instruments", ["z1 + z2", "I(z1 > 0) + z2"])
def test_an_endogenous_categorical_has_its_groups_own_base(instruments):
    kind = pl.when(pl.col("z2") > 0.5, g=1).then(0).when(pl.col("z1") > 0).then(2).otherwise(1)
    rows, model = ROWS.with_columns(k=kind), f"y ~ [C(k) ~ {instruments}]"
    both = rows.het.iv(model, by="g").filter(g=0).drop("g")
    assert_frame_equal(both, rows.filter(g=0).het.iv(model))
    assert both["estimate"].count() == 2


@pytest.mark.parametrize("cov", ["classical", "HC1"])
def test_a_dropped_instrument_changes_no_first_stage(cov):
    with_it, without = (ROWS.het.iv(f"y ~ [d ~ {z}]", cov=cov) for z in ("z1 + one", "z1"))
    assert_frame_equal(with_it.het.first_stage(), without.het.first_stage())


@pytest.mark.parametrize(("last", "cov"), [("w + z3", het.Cluster("f")), ("first", "HC3")])
def test_instruments_whose_strength_is_unknown_are_weak(last, cov):
    fit = ROWS.het.iv(f"y ~ [u + v ~ z1 + z2 + {last}]", cov=cov)
    assert set(fit["status"]) == {"weak_instruments"}


def test_a_test_that_rests_on_one_row_says_so():
    test = ROWS.het.iv("y ~ [d ~ z1 + first]", cov="HC3").het.anderson_rubin()
    assert test["statistic", "status"].row(0) == (None, "leverage_one")


def test_anderson_and_rubins_interval_under_a_known_scale():
    fit = ROWS.het.iv("y ~ [d ~ z1]", cov=het.Known("one", sigma2=1))
    for end in fit.het.anderson_rubin()["conf_low", "conf_high"].row(0):
        assert fit.het.anderson_rubin(end)["p_value"].item() == pytest.approx(0.05)


@pytest.mark.parametrize(
    "verb", ["first_stage", "overidentification", "endogeneity", "anderson_rubin"]
)
@pytest.mark.parametrize("model", ["y ~ [same ~ z1]", "y ~ [d ~ same]", "y ~ [d ~ same] | f"])
@pytest.mark.parametrize("height", [0, N])
def test_a_categorical_of_one_level_gives_a_status(verb, model, height):
    table = getattr(ROWS.head(height).het.iv(model, method="gmm").het, verb)()
    assert table["status"].item() != "ok"


def test_what_separation_leaves_open_has_no_variance_and_no_effects():
    rows = pl.DataFrame({"q": [0] * 3 + [1] * 6, "y": [0, 0, 0, 2, 1, 4, 3, 2, 5]})
    rows = rows.with_columns(g=pl.int_range(9) % 2)
    assert not rows.het.poisson("y ~ q").het.vcov()["covariance"].count()
    assert not rows.het.poisson("y ~ q | g").het.effects()["estimate"].count()
    effects = rows.het.poisson("y ~ I(1 - q) | g").het.effects()["estimate"]
    assert effects.to_list() == pytest.approx(np.log([3, 8 / 3]))
    assert set(rows.het.poisson("y ~ q", tol=2.0)["status"]) == {"separated"}


def test_an_iteration_that_rounding_leads_astray_is_not_ok():
    rows = pl.DataFrame(
        {
            "a": [1.1, 0.2, -0.9, 0.1, -1.0, -0.2, 0.8, 0.1, -1.3, 0.5, -0.8, -0.8, -0.5, 0.2],
            "b": [1, 0, 1, 1, 1, 0, 1, 0, 0, 0, 0, 0, 0, 0],
            "f": [1, 2, 0, 0, 1, 1, 2, 1, 0, 1, 1, 0, 0, 0],
            "h": [2, 1, 0, 2, 1, 1, 2, 2, 0, 0, 2, 2, 0, 0],
            "y": [181396572, 255199350, 176286, 3282, 0, 2, 878297, 0, 0, 187, 0, 0, 0, 53911251],
        }
    )
    estimate, status = rows.het.poisson("y ~ a + b | f + h")["estimate", "status"].row(0)
    # Newton's method in 120 digits gives this estimate.
    assert status == "not_converged" or estimate == pytest.approx(34.61492884)


def test_counts_that_span_nine_powers_of_ten_solve_their_equations_or_say_so():
    random, n = np.random.default_rng(0), 14 * 1500
    a, b = random.normal(size=n).round(1), random.integers(0, 2, n)
    y = np.floor(10 ** random.uniform(-4, 9, n))
    levels = {name: random.integers(0, 3, n) for name in ("f", "h")}
    rows = pl.DataFrame({"g": np.arange(n) // 14, "a": a, "b": b, "y": y, **levels})
    fit = rows.het.poisson("y ~ a + b | f + h", by="g")
    solved = fit.het.augment().join(fit.filter(status="ok"), on="g", how="semi")
    gaps = solved.group_by("g").agg(pl.col("residual").sum().abs() / pl.col("y").sum())
    assert gaps.height > 1000 and gaps["residual"].max() < 1e-8
    assert "non_finite" not in fit["status"]
