"""Agreement with R. Each frozen answer names a fit and a step, defined here as in the R scripts."""

import json

import polars as pl
import pytest

import polars_het as het
from tests.support import EXACT, ITERATED, REFERENCE, assert_same, assert_status, reference_data

DATA = reference_data()
NEW = DATA.filter(pl.col("id") % 10 == 0).with_columns(
    pl.col("x1") + 0.5, pl.col("z") + 1, pl.col("w") * 2
)
ANSWERS = [json.loads(line) for line in (REFERENCE / "answers.jsonl").read_text().splitlines()]


def fit(verb, x=("x1", "x2"), **options):
    return lambda data: getattr(data, verb)("y", list(x), by="g", **options)


def step(verb, *args, **options):
    return lambda fit: getattr(fit, verb)(*args, **options)


def on_x1(variance, method="two_step", **options):
    return fit("fgls", z=["x1"], variance=variance, method=method, **options)


FITS = {
    "ols": fit("ols"),
    "wls": fit("wls", weights="w"),
    "mean": fit("ols", []),
    "origin": fit("ols", intercept=False),
    "origin_wls": fit("wls", weights="w", intercept=False),
    "dummies": fit("ols", ["region", "x1"]),
    "dummies_origin": fit("ols", ["region", "x1"], weights="w", intercept=False),
    "exp": fit("fgls"),
    "exp_z": fit("fgls", z=["z"], weights="w"),
    "exp_fitted": fit("fgls", z=[het.fitted()]),
    "exp_origin": fit("fgls", intercept=False),
    "exp_dummies": fit("fgls", ["region", "x1"]),
    "linear": on_x1("linear"),
    "sd": on_x1("sd"),
    "amemiya": fit("fgls", variance="mean"),
    "exp_iterated": on_x1("exp", "iterated"),
    "linear_iterated": on_x1("linear", "iterated"),
    "sd_iterated": on_x1("sd", "iterated"),
    "sd_fitted_iterated": fit(
        "fgls", z=[het.fitted()], variance="sd", method="iterated", weights="w"
    ),
    "amemiya_iterated": fit("fgls", variance="mean", method="iterated"),
    "exp_ml": on_x1("exp", "ml"),
    "exp_weighted_ml": on_x1("exp", "ml", weights="w"),
    "linear_ml": on_x1("linear", "ml"),
    "sd_ml": on_x1("sd", "ml"),
    "amemiya_ml": fit("fgls", variance="mean", method="ml"),
    "nlme_ml": on_x1("exp", "ml"),
    "ar1": fit("gls", omega=het.AR1("t")),
    "ar1_given": fit("gls", omega=het.AR1("t", rho=0.4), weights="w"),
    "random": fit("gls", omega=het.RandomEffects("firm")),
    "random_size": fit("gls", ["x1", "size"], omega=het.RandomEffects("firm")),
}

FIRM = het.Cluster("firm")
COVARIANCES = {
    **{name: name for name in ["HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"]},
    "cluster": FIRM,
    "two_way": het.Cluster("firm", "year"),
    "three_way": het.Cluster("firm", "year", "shift"),
    "newey_west": het.NeweyWest("t"),
    "newey_west_5": het.NeweyWest("t", lags=5),
    "newey_west_step": het.NeweyWest("t", lags=4, step=1),
    "driscoll_kraay": het.DriscollKraay("year"),
    "driscoll_kraay_1": het.DriscollKraay("year", lags=1),
    "driscoll_kraay_step": het.DriscollKraay("t", lags=3, step=1),
    "known": het.Known("omega"),
    "known_sigma2": het.Known("omega", sigma2=1.5),
}

b0, b1, b2 = pl.col("Intercept"), pl.col("x1"), pl.col("x2")
STEPS = {
    **{name: step("robust_se", cov=cov) for name, cov in COVARIANCES.items()},
    "coefficients": lambda fit: fit,
    "normal_90": step("robust_se", cov="hc1", level=0.9, dist="normal"),
    "koenker": step("bp"),
    "koenker_f": step("bp", z=["z", "x2"], form="f"),
    "breusch_pagan": step("bp", studentize=False),
    "cook_weisberg": step("bp", z=[het.fitted()], studentize=False),
    "white": step("white"),
    "white_f": step("white", form="f"),
    "white_squares": step("white", cross=False),
    "white_dummies": step("white"),
    "goldfeld_quandt": step("goldfeld_quandt"),
    "goldfeld_quandt_ties": step(
        "goldfeld_quandt", order_by="shift", drop=0.0, alternative="decreasing"
    ),
    "goldfeld_quandt_two_sided": step(
        "goldfeld_quandt", order_by="z", drop=0.3, alternative="two-sided"
    ),
    "brown_forsythe": step("brown_forsythe"),
    "brown_forsythe_ties": step("brown_forsythe", split_by="shift"),
    "brown_forsythe_levels": step("brown_forsythe", split_by="region"),
    "durbin_watson": step("durbin_watson"),
    "durbin_watson_time": step("durbin_watson", time="t"),
    "wald": step("wald", "x1", "x2"),
    "wald_equal": lambda fit: fit.robust_se().wald(b1 == b2),
    "wald_cluster": step("wald", b0 + 2 * b1 == 10, b2 - 1, cov=FIRM),
    "wald_chi2": step("wald", "x1", "x2", cov="HC1", dist="normal"),
    "wald_nonlinear": step("wald", b1 * b2 == 1, cov="HC3"),
    "delta": step(
        "delta", (b1 / b2).alias("ratio"), (b1.exp() * b2).alias("growth"), cov="HC3", level=0.9
    ),
    "glance": step("glance"),
    "glance_HC3": lambda fit: fit.robust_se().glance(),
    "glance_cluster": step("glance", cov=FIRM),
    "likelihood": step("glance"),
    "vcov": step("vcov"),
    "vcov_HC3": step("vcov", cov="HC3"),
    "moments": step("moments"),
    "equation": step("variance_model"),
    "variance_on_z": step("variance_model", ["z"]),
    "white_equation": step("variance_model", degree=2),
    "augment": step("augment"),
    "confidence": step("predict", NEW, interval="confidence", level=0.9),
    "prediction": step("predict", NEW, interval="prediction"),
    "confidence_cluster": step("predict", NEW, interval="confidence", cov=FIRM),
    "boxcox": step("boxcox"),
    "boxcox_90": step("boxcox", level=0.9),
    "diagnose": step("diagnose"),
}


def ask(het_on, answer):
    table = STEPS[answer["step"]](FITS[answer["fit"]](het_on(DATA))).collect()
    return table.filter(pl.col("id") % 10 == 0) if "id" in table.columns else table


def iterates(answer):
    return answer["fit"].endswith(("_iterated", "_ml")) or answer["step"].startswith("boxcox")


@pytest.mark.parametrize("answer", ANSWERS, ids=lambda answer: f"{answer['fit']}-{answer['step']}")
def test_agrees_with_r(het_on, answer):
    table = ask(het_on, answer)
    expected = pl.DataFrame(answer["table"], strict=False)
    assert_same(table, expected, ITERATED if iterates(answer) else EXACT)
    if "status" in table.columns:
        assert_status(table, "ok")


def test_every_fit_and_step_has_a_frozen_answer():
    assert {answer["fit"] for answer in ANSWERS} == set(FITS)
    assert {answer["step"] for answer in ANSWERS} == set(STEPS)
