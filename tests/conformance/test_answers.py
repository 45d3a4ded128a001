"""`margins`, `checks` and `stability` on every engine: R's answers, and dirty groups."""

import json

import polars as pl
import pytest

import polars_het as het
from tests.support import REFERENCE, assert_same

DATA = pl.read_csv(REFERENCE / "margins.csv")
ANSWERS = json.loads((REFERENCE / "margins.json").read_text())
MODELS = {
    "linear": ("ols", "y ~ poly(price, 3) * promo + I(price * z) + region"),
    "logged": ("ols", "log(y) ~ bs(price, df=5) + scale(z) * log(price + 1) + promo + region"),
    "poisson": (
        "poisson",
        "units ~ ns(log(price), df=3) * promo + region + offset(log(days * price))",
    ),
    "logit": ("logit", "won ~ sqrt(price) * region + promo + z"),
}
QUESTIONS = {
    "slope": lambda fit: fit.margins("price"),
    "elasticity": lambda fit: fit.margins("price", kind="elasticity"),
    "at": lambda fit: fit.margins("price", kind="elasticity", at={"promo": [0, 1]}),
    "across": lambda fit: fit.margins("price", across="promo"),
    "mean": lambda fit: fit.margins(kind="mean", at={"price": [2, 4.5]}),
    "contrast": lambda fit: fit.margins("region"),
}


@pytest.fixture(autouse=True)
def _only_in_python(engine):
    if "sql" in engine:
        pytest.skip("SQL has none of these verbs")


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("name", MODELS)
def test_margins_are_the_delta_method_on_rs_predictions(het_on, name, question):
    verb, formula = MODELS[name]
    found = QUESTIONS[question](getattr(het_on(DATA), verb)(formula, cov="HC1")).collect()
    assert_same(found, pl.DataFrame(ANSWERS["margins"][name][question]), 1e-7)


@pytest.mark.parametrize("name", ["means", "trends", "rates"])
def test_a_whole_grid_is_that_of_emmeans(het_on, name):
    right, at = (
        " ~ ns(price, df=3) * region + z",
        {"region": ["east", "west"], "price": [2, 4], "z": 1},
    )
    rows = het_on(DATA)
    fit = (
        rows.poisson("units" + right, cov="classical")
        if name == "rates"
        else rows.robust_se("y" + right)
    )
    found = fit.margins("price", at=at) if name == "trends" else fit.margins(kind="mean", at=at)
    assert_same(found := found.collect(), pl.DataFrame(ANSWERS["emmeans"][name]), 1e-6)
    assert found["region", "price"].rows() == [("east", 2), ("east", 4), ("west", 2), ("west", 4)]


X = "price + z + promo"
CHECKED = {
    "ols": lambda rows: rows.ols(f"y ~ {X}"),
    "robust": lambda rows: rows.robust_se(f"y ~ {X}"),
    "weighted": lambda rows: rows.wls(f"y ~ {X}", weights="w"),
    "origin": lambda rows: rows.ols(f"y ~ 0 + {X}"),
    "poisson": lambda rows: rows.poisson(f"units ~ {X} + offset(log(days))"),
    "logit": lambda rows: rows.logit(f"won ~ {X}"),
    "absorbed": lambda rows: rows.ols(f"y ~ {X} | firm"),
}


@pytest.mark.parametrize("name", CHECKED)
def test_checks_are_those_of_car_and_lmtest(het_on, name):
    found = CHECKED[name](het_on(DATA)).checks().collect()
    assert_same(found, pl.DataFrame(ANSWERS["checks"][name]), 1e-6)
    assert found["status"].item() == "ok"


LINE = "y ~ log(price) + z"
TESTED = {
    "ols": lambda rows: rows.ols(LINE).stability("t"),
    "trimmed": lambda rows: rows.robust_se(LINE).stability("t", trim=0.42),
    "weighted": lambda rows: rows.wls(LINE, weights="w").stability("t"),
    "poisson": lambda rows: rows.poisson("units ~ log(price) + z + offset(log(days))").stability(
        "t"
    ),
    "logit": lambda rows: rows.logit("won ~ log(price) + z").stability("t"),
    "newey_west": lambda rows: rows.ols(LINE, cov=het.NeweyWest("t", lags=3)).stability("t"),
    "cluster": lambda rows: rows.ols(LINE, cov=het.Cluster("firm")).stability("t"),
    "term": lambda rows: rows.ols(LINE).stability("t", terms="log(price)"),
}


@pytest.mark.parametrize("name", TESTED)
def test_stability_is_that_of_strucchange(het_on, name):
    found, expected = TESTED[name](het_on(DATA)).collect(), ANSWERS["stability"][name]
    assert found["statistic"].item() == pytest.approx(expected["statistic"], rel=1e-7)
    assert found["break_at", "status"].row(0) == (expected["break_at"], "ok")
    # Hansen's (1997) approximation was fitted to paths of 1,000 steps, which have lower peaks.
    assert found["p_value"].item() == pytest.approx(expected["hansen"], abs=0.04)


def test_a_bad_group_keeps_its_rows_and_spoils_no_other(het_on):
    groups = {
        "a fine one": DATA,
        "flat": DATA.with_columns(price=2.0),
        "infinite": DATA.with_columns(pl.col("y") / (pl.col("t") - 1)),
        "null": DATA.with_columns(y=pl.lit(None, pl.Float64)),
        "short": DATA.head(2),
    }
    rows = pl.concat(each.with_columns(g=pl.lit(g)) for g, each in groups.items())
    fit, alone = het_on(rows).ols("y ~ price + z", by="g"), het_on(DATA).ols("y ~ price + z")
    statuses = ["ok", "collinear", "non_finite", "too_few_rows", "too_few_rows"]
    for ask, column, known in [
        (lambda fit: fit.margins("price"), "estimate", 1),
        (lambda fit: fit.checks(), "max_cooks_d", 2),
        (lambda fit: fit.stability("t"), "break_at", 2),
    ]:
        found = ask(fit).collect()
        assert found["status"].to_list() == statuses
        assert found[column].is_not_null().to_list() == [i < known for i in range(5)]
        assert_same(found.head(1), ask(alone).collect())


def test_a_table_of_effects_is_pooled_as_its_coefficients_are(het_on):
    fit = het_on(DATA).robust_se("y ~ price", by="firm")
    for verb in ("pool", "rank"):
        found = getattr(fit.margins("price"), verb)("price", moderate=False).collect()
        assert_same(found, getattr(fit, verb)("price", moderate=False).collect())
    expected = fit.shrink(moderate=False).collect().filter(term="price")
    assert_same(fit.margins("price").shrink(moderate=False).collect(), expected)


def test_exponentiate_keeps_the_test(het_on):
    fit = het_on(DATA).logit("won ~ promo + z")
    ends, own = pl.col("estimate", "conf_low", "conf_high").exp(), pl.col("estimate").exp()
    expected = fit.collect().with_columns(ends, pl.col("std_error") * own)
    assert_same(fit.exponentiate().collect(), expected)
