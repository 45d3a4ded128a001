"""Values printed in textbooks and by other programs, to within 2 units of their last digit."""

import numpy as np
import polars as pl
import pytest

from tests.support import public_file, wooldridge_data

WAGE = ("lwage", ["educ", "exper", "exper2", "IQ"])


def assert_prints(values, printed):
    for value, text in zip(values, printed.split(), strict=True):
        unit = 10.0 ** -len(text.partition(".")[2])
        assert abs(value - float(text)) <= 2 * unit, f"{value} is not {text}"


@pytest.fixture(scope="module")
def wage2():
    data = wooldridge_data("wage2", ["lwage", "educ", "exper", "IQ"])
    return data.with_columns(exper2=pl.col("exper") ** 2, w=1 / pl.col("educ") ** 2)


def kutner(name, columns):
    return pl.DataFrame(np.loadtxt(public_file(f"kutner/{name}.txt")), columns, orient="row")


def test_wage2_least_squares(het_on, wage2):
    fit = het_on(wage2).ols(*WAGE).collect()
    assert fit["term"].to_list() == ["Intercept", *WAGE[1]]
    assert_prints(fit["estimate"], "5.213965 0.057326 0.015714 0.000165 0.005787")
    assert_prints(fit["std_error"], "0.132947 0.007388 0.013301 0.000557 0.000980")


def test_wage2_robust_errors(het_on, wage2):
    fit = het_on(wage2).robust_se(*WAGE, cov="HC1").collect()
    assert_prints(fit["std_error"], "0.130678 0.007919 0.013952 0.000591 0.000984")
    assert_prints(fit["statistic"], "39.89930 7.238736 1.126222 0.278554 5.882152")


def test_wage2_weighted_least_squares(het_on, wage2):
    fit = het_on(wage2).wls(*WAGE, weights="w", cov="HC1").collect()
    assert_prints(fit["estimate"], "5.233690 0.058700 0.010861 0.000335 0.005709")
    assert_prints(fit["std_error"], "0.129050 0.008460 0.013878 0.000589 0.001017")


def test_wage2_fit_statistics(het_on, wage2):
    fit = het_on(wage2).ols(*WAGE).glance().collect()
    assert fit.select("n_obs", "n_dropped", "df_model", "df_resid").row(0) == (935, 0, 4, 930)
    assert_prints(
        fit.select("r_squared", "adj_r_squared", "sigma", "sse", "log_likelihood").row(0),
        "0.162323 0.158720 0.386279 138.7665 -434.8326",
    )
    assert_prints(
        fit.select("f_statistic", pl.col("aic", "bic") / 935).row(0), "45.05323 0.940818 0.966704"
    )


def test_wage2_durbin_watson(het_on, wage2):
    assert_prints(het_on(wage2).durbin_watson(*WAGE).collect()["statistic"], "1.812399")


@pytest.mark.parametrize(
    ("form", "printed"), [("lm", "28.08589 0.008803"), ("f", "2.194008 0.008333")]
)
def test_wage2_white_counts_the_repeated_square_once(het_on, wage2, form, printed):
    test = het_on(wage2).white(*WAGE, form=form).collect()
    assert_prints(test.select("statistic", "p_value").row(0), printed)
    assert test.select("df", "status").row(0) == (13, "ok")


def test_wage2_white_equation(het_on, wage2):
    equation = het_on(wage2).ols(*WAGE).variance_model(degree=2).collect()
    shown = equation.filter(pl.col("term").is_in(["Intercept", "educ:exper"]))
    assert_prints(shown["estimate"], "-0.408129 -0.020141")
    assert_prints(shown["std_error"], "0.629412 0.006145")


@pytest.mark.parametrize(("form", "printed"), [("lm", "62.51085"), ("f", "5.075883")])
def test_wage2_white_after_dividing_by_education(het_on, wage2, form, printed):
    divided = wage2.select(
        pl.col("lwage", "exper", "exper2", "IQ") / pl.col("educ"), inverse=1 / pl.col("educ")
    )
    test = het_on(divided).white("lwage", ["inverse", "exper", "exper2", "IQ"], form=form)
    assert_prints(test.collect()["statistic"], printed)


def test_smoke_feasible_gls(het_on):
    x = ["lincome", "lcigpric", "educ", "age", "agesq", "restaurn"]
    fit = het_on(wooldridge_data("smoke", ["cigs", *x])).fgls("cigs", x).collect()
    shown = fit.filter(pl.col("term").is_in(["lincome", "restaurn"]))
    assert_prints(shown["estimate"], "1.2952 -3.4611")
    assert_prints(shown["std_error"], "0.4370 0.7955")


def test_toluca_tests(het_on):
    fit = het_on(kutner("toluca", ["lot_size", "work_hours"])).ols("work_hours", ["lot_size"])
    assert_prints(fit.bp(studentize=False).collect()["statistic"], "0.8209192")
    assert_prints(fit.brown_forsythe(split_by="lot_size").collect()["statistic"], "1.3164818")


def test_blood_pressure_standard_deviation_function(het_on):
    fit = het_on(kutner("blood_pressure", ["age", "dbp"])).fgls("dbp", ["age"], variance="sd")
    assert_prints(fit.variance_model().collect()["estimate"], "-1.54947762 0.19817231")
    table = fit.collect()
    assert_prints(table["estimate"], "55.5657664 0.59634171")
    assert_prints(table["std_error"], "2.52091762 0.07923803")
