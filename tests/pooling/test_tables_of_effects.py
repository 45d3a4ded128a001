"""`pool`, `shrink`, `rank`, `exponentiate` and `compare` on tables that remember no model."""

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.laws.decisions import reml
from tests.support import REFERENCE, assert_same

DATA = pl.read_csv(REFERENCE / "margins.csv")
random = np.random.default_rng(0)
STUDIES = pl.DataFrame(
    {"estimate": random.normal(size=20), "std_error": random.uniform(0.4, 0.6, 20)}
)
STORES = pl.concat(
    DATA.with_columns(pl.col("y") + random.normal(size=230) + i * pl.col("z") / 20, store=i)
    for i in range(16)
)


@pytest.mark.parametrize("lazy", [False, True])
def test_two_columns_suffice(lazy):
    b, v = STUDIES["estimate"].to_numpy(), STUDIES["std_error"].to_numpy() ** 2
    (mean, variance, between), table = reml(b, v), STUDIES.lazy() if lazy else STUDIES
    pooled, shrunken, ranked = (
        each.lazy().collect() for each in (table.het.pool(), table.het.shrink(), table.het.rank())
    )
    assert pooled["estimate", "std_error", "tau"].row(0) == pytest.approx(
        (mean, variance**0.5, between**0.5)
    )
    expected = (between * b + v * mean) / (between + v)
    assert shrunken["estimate"].to_numpy() == pytest.approx(expected)
    assert ranked["shrunken"].to_numpy() == pytest.approx(np.sort(expected)[::-1])
    assert not ranked["n_obs"].count()


def test_a_row_with_no_error_gets_its_familys_mean_and_keeps_its_label():
    table = pl.concat([STUDIES, STUDIES.clear(1)]).with_columns(name=pl.int_range(21))
    last = table.het.shrink().row(-1, named=True)
    assert (last["name"], last["status"]) == (20, "pooled")
    assert last["estimate"] == pytest.approx(STUDIES.het.pool()["estimate"].item())


def test_each_setting_and_response_has_its_own_family():
    fit = STORES.het.robust_se("y + units ~ z * promo", by="store")
    slopes = fit.het.margins("z", at={"promo": [0, 1]})
    pooled = slopes.het.adjust().het.pool()
    assert pooled["response", "promo", "n_groups"].rows() == [
        (y, p, 16) for y in ("units", "y") for p in (0, 1)
    ]
    assert_same(slopes.clone().het.pool(within="promo"), pooled)
    with pytest.warns(het.HetWarning, match="within='promo'"):
        slopes.clone().het.pool()
    with pytest.warns(het.HetWarning, match="share one fit's coefficients"):
        fit.het.margins("z", across="region").het.pool()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda table: table.het.exponentiate().het.pool(), "holds ratios"),
        (lambda table: table.het.exponentiate().het.exponentiate(), "already holds ratios"),
        (lambda table: pl.concat([table, table]).het.pool(), "a term twice"),
        (lambda table: table.het.rank("prize"), "did you mean 'price'"),
        (lambda table: table.het.rank(), "takes one coefficient"),
        (lambda table: table.het.pool(within="term"), "within"),
        (lambda table: het.compare(table, groups="rows", stars_by="p_adjusted"), "adjust"),
    ],
)
def test_a_bad_call_says_why(ask, message):
    with pytest.raises((ValueError, pl.exceptions.ColumnNotFoundError), match=message):
        ask(STORES.het.ols("y ~ price + z", by="store").het.margins())


def test_ratios_are_shown_around_one():
    fit = DATA.het.logit("won ~ promo + z")
    odds = fit.het.exponentiate()
    chart = odds.het.plot.coefficients().to_dict()
    assert chart["layer"][0]["encoding"]["x"] == {"datum": 1}
    assert chart["layer"][1]["encoding"]["x"]["scale"]["type"] == "log"
    assert "95%" in chart["layer"][1]["encoding"]["x"]["title"]
    assert fit.clone().het.plot.coefficients().to_dict()["layer"][0]["encoding"]["x"] == {
        "datum": 0
    }
    cells = het.compare(odds, terms="z", percent=True, stars=False).to_frame()[:, 1]
    assert cells[0] == f"{odds['estimate'][2] - 1:.1%}" and "ratio less 1" in cells
    with pytest.warns(het.HetWarning, match="`exponentiate`"):
        fit.het.delta("exp(z)")


def test_stars_can_follow_the_adjusted_p_values():
    table = (
        DATA.het.ols("y ~ z").clone().with_columns(p_value=0.001, p_adjusted=pl.Series([0.07, 0.5]))
    )
    cells = het.compare(table, stars_by="p_adjusted", brackets="p_value").to_frame()[:4, 1]
    assert [cell.count("*") for cell in cells] == [1, 0, 0, 0] and cells[1] == "(0.070)"
    assert het.compare(percent=table).to_frame().columns == ["term", "percent"]


def test_a_ranking_shows_each_number_with_its_own_interval_or_test():
    ranked = STORES.het.robust_se("y ~ z", by="store").het.rank("z").head(2)
    top, cells = ranked.row(0, named=True), het.compare(ranked, groups="rows").to_frame()
    assert cells.row(0)[:4] == (
        f"store = {top['store']}",
        f"{top['estimate']:.3f}**",
        f"{top['shrunken']:.3f}",
        "1",
    )
    assert cells.row(1)[1:3] == (
        f"({top['std_error']:.3f})",
        f"[{top['conf_low']:.3f}, {top['conf_high']:.3f}]",
    )


def test_lifts_are_pooled_without_favouring_the_low_ones():
    rows = pl.DataFrame({"market": np.repeat(range(300), 400), "arm": np.tile([0, 1], 60_000)})
    chance = 0.05 * (1 + 0.2 * rows["arm"].to_numpy())
    rows = rows.with_columns(won=np.random.default_rng(0).binomial(1, chance))
    lifts = rows.het.robust_se("won ~ arm", by="market").het.average_effect("arm", relative=True)
    low, high = lifts.het.pool()["conf_low", "conf_high"].row(0)
    whole = rows.het.robust_se("won ~ arm").het.average_effect("arm", relative=True)
    assert lifts.het.pool()["estimate"].item() == pytest.approx(whole["estimate"].item(), abs=0.02)
    assert lifts.het.shrink()["estimate"].is_between(low, high).all()
    own = lifts.het.rank().sort("market")["estimate", "std_error"].to_numpy()
    assert own == pytest.approx(lifts["estimate", "std_error"].to_numpy())
    with pytest.warns(het.HetWarning, match="lean the same way"):
        lifts.het.pool(moderate=False)


@pytest.mark.filterwarnings("ignore:the result depends")
def test_a_ratio_is_known_when_it_is_narrow_rounded_mixed_or_has_no_interval():
    def shown(table):
        return het.compare(table, percent=True, stars=False, brackets=None).to_frame()[:, 1]

    fit = DATA.het.poisson("units ~ z + I(1e6 * price)")
    ratios = fit.het.exponentiate()
    assert shown(ratios.tail(1))[0].endswith("e-05%")
    expected = f"{ratios['estimate'][1] - 1:.1%}"
    assert shown(ratios[1:2].with_columns(pl.col(pl.Float64).round(3)))[0] == expected
    plain = fit[1:2].with_columns(term=pl.lit("plain"))
    assert shown(pl.concat([ratios[1:2], plain]))[:2].to_list() == [
        expected,
        f"{fit['estimate'][1]:.1%}",
    ]
    bare = DATA.het.logit("won ~ C(promo) | firm").het.margins(kind="elasticity").het.exponentiate()
    assert shown(bare)[0] == f"{bare['estimate'][0] - 1:.1%}"
