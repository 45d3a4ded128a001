"""`margins` beside finite differences of `predict`, statsmodels, and the model with dummies."""

import warnings
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial, Poisson

import polars_het as het
from tests.support import REFERENCE, assert_same

DATA = pl.read_csv(REFERENCE / "margins.csv").with_columns(g=pl.col("firm") % 2)
NUMBERS = ["estimate", "std_error"]
price, z = pl.col("price"), pl.col("z")


def by_differences(fit, rows, scale=lambda mean: mean, move=lambda step: price + step):
    def mean(step):
        fitted = fit.het.predict(rows.with_columns(move(step)))
        return fitted.group_by("g").agg(scale(pl.col("fitted")).mean()).sort("g")["fitted"]

    return ((mean(1e-6) - mean(-1e-6)) / 2e-6).to_list()


@pytest.mark.parametrize(
    "right",
    [
        "poly(price, 3, raw=True) + z",
        "cr(price, df=4, constraints='center') * z",
        "bs(price, knots=[2.505, 4.005], lower_bound=0, upper_bound=12, degree=1)",
        "ns(price, knots=[3], lower_bound=2, upper_bound=5) + ns(z, df=2)",
        "price + I(center(price) ** 2 / (9 + scale(z * price)))",
        "scale(log(price)):region + I(z / price) + log10(price + z + 9)",
        "I(abs(price - 3.005)) + I(2 ** price) + sin(price) + arcsinh(price) + log1p(price)",
        "I((price - 3.005) * (price > 3.005)) + exp(-price) + I(price % 20)",
        "ns(price, df=2):z | firm",
    ],
)
@pytest.mark.parametrize("verb", ["ols", "poisson"])
@pytest.mark.filterwarnings("ignore:.*(absorbed effects|too few rows)")
def test_a_derivative_goes_through_every_term(verb, right):
    fit = getattr(DATA.het, verb)(f"y ~ {right}", by="g")
    assert fit.het.margins("price")["estimate"].to_list() == pytest.approx(
        by_differences(fit, DATA), rel=1e-7
    )
    found = fit.het.margins("price", kind="elasticity", at={"z": 1.5} if "z" in right else None)
    expected = by_differences(
        fit, DATA.with_columns(z=1.5), pl.Expr.log, lambda h: price * np.exp(h)
    )
    assert found["estimate"].to_list() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "fit",
    [
        lambda rows: rows.het.fgls("y ~ poly(price, 2) * promo", by="g"),
        lambda rows: rows.het.gls("y ~ poly(price, 2) * promo", by="g", omega=het.AR1("t")),
        lambda rows: rows.het.iv("y ~ promo + [log(price) ~ z]", by="g"),
        lambda rows: rows.het.quantile("y ~ log(price) + z", by="g", q=0.6),
        lambda rows: rows.het.tweedie("y ~ log(price) * z + offset(log(price))", by="g"),
        lambda rows: rows.het.ols("y", price.clip(2.005, 5.005), by="g"),
        lambda rows: rows.het.ols("y", pl.when(z > 1).then(price**2).otherwise(price), by="g"),
    ],
)
def test_it_serves_every_estimator(fit):
    found = fit(DATA).het.margins("price")["estimate"].to_list()
    assert found == pytest.approx(by_differences(fit(DATA), DATA), rel=1e-7)


@pytest.mark.parametrize(("kind", "method"), [("slope", "dydx"), ("elasticity", "eyex")])
@pytest.mark.parametrize(("verb", "y"), [("logit", "won"), ("poisson", "units")])
def test_it_is_get_margeff(verb, y, kind, method):
    model = f"{y} ~ price + days"
    fit = getattr(smf, verb)(model, DATA.to_pandas()).fit(disp=0, cov_type="HC0", tol=1e-12)
    expected = fit.get_margeff(method=method)
    found = getattr(DATA.het, verb)(model, cov="HC0").het.margins(kind=kind)
    assert found["estimate"].to_numpy() == pytest.approx(expected.margeff, rel=1e-7)
    assert found["std_error"].to_numpy() == pytest.approx(expected.margeff_se, rel=1e-6)


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e12, 0), (100, 1_700_000_000_000_000)])
def test_the_units_do_not_matter_even_beside_a_collinear_term(unit, origin):
    model = "units ~ ns(price, df=3) * z + days + I(2 * days)"
    moved = (price * unit).round().cast(pl.Int64) + origin if origin else price * unit
    found = DATA.with_columns(moved).het.poisson(model).het.margins("price")
    expected = DATA.het.poisson(model).het.margins("price")
    assert found[NUMBERS].to_numpy() * unit == pytest.approx(expected[NUMBERS].to_numpy(), rel=1e-8)
    twice = DATA.with_columns(moved, again=moved * 2).het.ols("y ~ price + again").het.margins()
    assert twice["estimate", "status"].rows() == [(None, "collinear")] * 2


def test_a_date_counts_days_and_can_be_set():
    start = date(2024, 1, 1)
    rows = DATA.with_columns(day=pl.lit(start) + pl.duration(days="t"))
    dated, plain = (
        rows.het.ols(f"y ~ poly({each}, 2) + I({each} * z) + z") for each in ("day", "t")
    )
    found = dated.het.margins("day", at={"day": start + timedelta(30)})
    assert_same(found, plain.het.margins("t", at={"t": 30})[NUMBERS], 1e-7)
    assert found.schema["day"] == pl.Date


def test_each_response_has_its_own_kind_of_elasticity():
    def elasticity(y):
        return DATA.het.ols(f"{y} ~ price * z").het.margins("price", kind="elasticity")[NUMBERS]

    assert_same(elasticity("log10(y)"), elasticity("log(y)"))
    both = pl.concat([elasticity("log(y)"), elasticity("y")])
    assert_same(elasticity("log(y) + y"), both)
    assert_same(
        DATA.lazy()
        .het.ols("log(y) + y ~ price * z")
        .het.margins("price", kind="elasticity")
        .collect(),
        both,
    )


def test_an_elasticity_through_zero_is_null():
    fit = DATA.het.ols("I(y - 12) ~ price")
    with pytest.warns(het.HetWarning, match="not all of one sign"):
        found = fit.het.margins("price", kind="elasticity")
    assert found["estimate", "status"].row(0) == (None, "non_finite")


def test_across_keeps_null_and_costs_the_fit_no_row():
    rows = DATA.with_columns(status=pl.when(pl.col("t") > 50).then("region"))
    fit = rows.het.ols("y ~ price * z", by="g")
    found = fit.het.margins("price", across="status").filter(g=0)
    b = dict(fit.filter(g=0)["term", "estimate"].iter_rows())
    slope = (b["price"] + b["price:z"] * z).mean()
    expected = (
        rows.filter(g=0)
        .group_by(status_by="status")
        .agg(estimate=slope, n_obs=pl.len().cast(pl.Int64))
    )
    assert_same(found, expected.sort("status_by", nulls_last=True))


def test_a_level_that_a_group_lacks_is_not_passed_off_as_the_base():
    rows = DATA.filter((pl.col("g") == 0) | (pl.col("region") != "west"))
    found = rows.het.ols("y ~ price * region", by="g").het.margins("price", at={"region": "west"})
    assert found["status"].to_list() == ["ok", "no_variation"] and found["estimate"].count() == 1


def test_absorbed_effects_give_the_dummies_error_or_none():
    for verb, kind, exact in [
        ("ols", "slope", True),
        ("poisson", "elasticity", True),
        ("poisson", "slope", False),
        ("logit", "elasticity", False),
    ]:
        y = "won" if verb == "logit" else "y"
        fit = getattr(DATA.het, verb)
        expected = fit(f"{y} ~ log(price) * z + C(firm)").het.margins("price", kind=kind)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = fit(f"{y} ~ log(price) * z | firm").het.margins("price", kind=kind)
        assert_same(found, expected[NUMBERS if exact else ["estimate"]], 1e-7)
        assert exact or found["std_error", "status"].row(0) == (None, "no_interval")
        assert exact != any("no standard error" in str(each.message) for each in caught)


def with_rare_country(arms, responses):
    rare = DATA.head(2).with_columns(
        region=pl.lit("rare"),
        promo=pl.Series(arms),
        won=pl.Series(responses),
        units=pl.lit(0, pl.Int64),
    )
    return pl.concat([DATA, rare])


@pytest.mark.parametrize(
    ("verb", "model", "arms", "responses"),
    [
        ("logit", "won ~ promo + region + z", [0, 1], [0, 0]),
        ("logit", "won ~ promo + region + z", [1, 1], [1, 1]),
        ("logit", "won ~ promo * (region + z)", [0, 1], [0, 0]),
        ("logit", "won ~ promo * (region + z)", [0, 1], [0, 1]),
        ("logit", "won ~ promo * (region + z)", [0, 0], [0, 0]),
        ("logit", "won ~ promo * C(region, Treatment('rare'))", [0, 1], [1, 0]),
        ("poisson", "units ~ promo * region + offset(log(days))", [0, 1], [0, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_separated_rows_count_at_their_limit(verb, model, arms, responses):
    rows = with_rare_country(arms, responses)
    fit = getattr(rows.het, verb)(model, cov="HC0")
    found = fit.het.average_effect("promo")
    without = getattr(DATA.het, verb)(model.replace("'rare'", "'east'"), cov="HC0")
    own, share = without.het.average_effect("promo"), len(DATA) / len(rows)
    step = (responses[1] - responses[0]) * 2 / len(rows)
    expected = own["estimate"][0] * share + step, own["std_error"][0] * share
    assert found[NUMBERS].row(0) == pytest.approx(expected, rel=1e-7)
    assert found["status"].item() == "separated"
    if "z" in model:  # statsmodels stops near the limit.
        family = Binomial() if verb == "logit" else Poisson()
        near = smf.glm(model, rows.to_pandas(), family=family).fit()
        gap = near.predict(rows.to_pandas().assign(promo=1)) - near.predict(
            rows.to_pandas().assign(promo=0)
        )
        assert found["estimate"].item() == pytest.approx(gap.mean(), rel=1e-6)
        slope = fit.het.margins("z")["estimate"].item()
        assert slope == pytest.approx(without.het.margins("z")["estimate"].item() * share)


@pytest.mark.filterwarnings("ignore:the result depends")
def test_an_absorbed_level_of_zeros_counts_as_its_dummy_does():
    rows = with_rare_country([0, 1], [0, 0])
    for verb, y in [("logit", "won"), ("poisson", "units")]:
        absorbed, dummies = (
            getattr(rows.het, verb)(f"{y} ~ promo + z {sign} region") for sign in "|+"
        )
        for ask in (
            lambda fit: fit.het.average_effect("promo"),
            lambda fit: fit.het.margins(kind="mean"),
        ):
            assert_same(ask(absorbed), ask(dummies)[["estimate"]], 1e-7)


def test_an_arm_that_never_converts_has_no_effect_to_report():
    fit = DATA.with_columns(won=pl.col("won") * (1 - pl.col("promo"))).het.logit("won ~ promo + z")
    assert fit.het.average_effect("promo")["estimate", "status"].row(0) == (None, "separated")
    rare = with_rare_country([0, 1], [0, 0]).het.logit("won ~ promo + region").het.margins("region")
    assert rare["estimate"].is_null().to_list() == [False, True, False]


@pytest.mark.parametrize(
    ("term", "formula"),
    [
        (price - price.mean(), r"y ~ center\(price\) \+ z"),
        ((price - price.mean()) / price.std(), r"y ~ scale\(price\) \+ z"),
        (np.log(price), r"y ~ log\(price\) \+ z"),
        (price.rank() * 1.0, r"y ~ ns\(price, df=4\) \+ z"),
        (price.shift(), "must be a column of its own"),
    ],
    ids=range(5),
)
def test_an_expression_that_cannot_be_replayed_shows_the_formula(term, formula):
    fit = DATA.lazy().het.ols("y", [term, "z"])
    with pytest.raises(ValueError, match=formula):
        fit.het.margins("price")
    assert_same(fit.het.margins("z").collect(), fit.collect().filter(term="z"))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["prize"], {}, "did you mean 'price'"),
        (["log(price)"], {}, "reads, 'price'"),
        (["price"], {"kind": "mean"}, "takes no variable"),
        (["price"], {"at": {"days": 1}}, "no variable 'days'"),
        (["price"], {"at": {"region": "south"}}, "no level of 'region'.*'east', 'north', 'west'"),
        (["price"], {"at": {"w": 2.5}}, "no level of 'C"),
        (["price"], {"at": {"price": "2"}}, "is Float64"),
        (["price"], {"at": {"price": [1, None]}}, "finite values"),
        (["price"], {"at": {"region": "west"}, "across": "region"}, "only once"),
        (["z"], {}, "only in steps"),
        (["firm"], {}, r"write C\(firm\)"),
    ],
)
def test_a_bad_call_says_why(arguments, options, message):
    fit = DATA.het.ols("y ~ log(price) + region + C(w) + I(z > 1) | firm")
    with pytest.raises((ValueError, TypeError, pl.exceptions.ColumnNotFoundError), match=message):
        fit.het.margins(*arguments, **options)


def test_a_jump_beside_a_slope_warns():
    with pytest.warns(het.HetWarning, match="leaves out the jumps"):
        DATA.het.ols("y ~ z * I(z > 1)").het.margins("z")


def test_many_settings_across_cells_are_the_same_in_slices(monkeypatch):
    def means():
        fit = DATA.het.logit("won ~ price * z", by="g")
        return fit.het.margins(kind="mean", at={"price": range(1, 9)}, across="region")

    whole = means()
    monkeypatch.setattr("polars_het.engine.memory._SLICE_CELLS", 2_000)
    assert_same(means(), whole, 1e-12)


def test_what_is_exactly_zero_is_not_tested_on_its_rounding():
    flat = DATA.het.ols("y ~ I(center(price) ** 2)").het.margins("price")
    assert flat["estimate", "p_value", "status"].row(0) == (0, None, "no_variation")
    for verb, y in [("poisson", "units"), ("logit", "won")]:
        fit = getattr(with_rare_country([0, 1], [0, 0]).het, verb)(f"{y} ~ z + region")
        for found in (
            fit.het.margins("z", across="region"),
            fit.het.margins(kind="mean", across="region"),
        ):
            assert found.filter(region="rare")["estimate", "p_value"].row(0) == (0, None)


def test_a_column_whose_name_is_a_pattern_can_be_set():
    odd, plain = (DATA.rename({"price": n}).het.ols(f"y ~ log(`{n}`) * z") for n in ("^p$", "p"))
    found = odd.het.margins("^p$", at={"^p$": [2, 3]})
    assert_same(found, plain.het.margins("p", at={"p": [2, 3]})[NUMBERS])
    assert found.columns[0] == "^p$"


@pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
def test_a_term_that_effects_absorb_puts_no_row_at_a_limit():
    random, firm = np.random.default_rng(0), np.arange(200) % 10
    x = random.normal(size=200)
    y = random.poisson(np.exp(x / 2)) * (firm > 0)
    rows = pl.DataFrame({"y": y, "x": x, "size": firm**2 / 9, "firm": firm})
    fit = rows.het.poisson("y ~ x + size | firm")
    slope = fit.het.margins("x")["estimate"].item()
    assert slope == pytest.approx(fit["estimate"][0] * y.mean(), 1e-8)
    assert fit.het.margins("size")["estimate"].item() is None
