"""The statsmodels calls of docs/equivalents.md, and the differences that it lists."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan, het_goldfeldquandt, het_white
from statsmodels.stats.stattools import durbin_watson

import polars_het as het
from tests.support import assert_close, reference_data
from tests.support.dense import design

DATA = reference_data().filter(g="c").sort("t")
MODEL = ("y", ["x1", "x2"])
N = DATA.height
X = design(DATA)
y, w, firm, year = (DATA[name].to_numpy() for name in ["y", "w", "firm", "year"])
OLS = sm.OLS(y, X).fit()


def assert_same_table(table, theirs):
    columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    expected = [theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int()]
    assert_close(table.select(columns).to_numpy(), np.column_stack(expected))


def outcome(test):
    return test.select("statistic", "p_value").row(0)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("cov", "cov_type", "cov_kwds"),
    [
        ("classical", "nonrobust", None),
        *[(name, name, None) for name in ["HC0", "HC1", "HC2", "HC3"]],
        (het.Cluster("firm"), "cluster", {"groups": firm}),
        (het.Cluster("firm", "year"), "cluster", {"groups": np.column_stack([firm, year])}),
        (het.NeweyWest("t", lags=4), "HAC", {"maxlags": 4, "use_correction": True}),
    ],
    ids=str,
)
def test_coefficient_tables_agree(weights, cov, cov_type, cov_kwds):
    model = sm.WLS(y, X, w) if weights else sm.OLS(y, X)
    theirs = model.fit(cov_type=cov_type, cov_kwds=cov_kwds, use_t=True)
    assert_same_table(DATA.het.ols(*MODEL, weights=weights, cov=cov), theirs)


def test_their_robust_default_is_the_normal_distribution():
    assert_same_table(DATA.het.robust_se(*MODEL, dist="normal"), sm.OLS(y, X).fit(cov_type="HC3"))


def test_their_newey_west_default_has_no_small_sample_factor():
    theirs = sm.OLS(y, X).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    ours = DATA.het.ols(*MODEL, cov=het.NeweyWest("t", lags=4))
    assert_close(ours["std_error"], theirs.bse * np.sqrt(N / (N - 3)))


def test_driscoll_kraay_errors_agree():
    options = {"time": year - year.min(), "maxlags": 2, "use_correction": "hac"}
    theirs = sm.OLS(y, X).fit(cov_type="hac-groupsum", cov_kwds=options)
    ours = DATA.het.ols(*MODEL, cov=het.DriscollKraay("year", lags=2))
    assert_close(ours["std_error"], theirs.bse)


def test_gls_agrees_for_a_matrix_and_for_its_ar1_form():
    omega = 0.5 ** np.abs(np.arange(N)[:, None] - np.arange(N))
    theirs = sm.GLS(y, X, omega).fit()
    for ours in [omega, het.AR1("t", rho=0.5)]:
        fit = DATA.het.gls(*MODEL, omega=ours)
        assert_same_table(fit, theirs)
        assert_close(fit.het.glance()["log_likelihood"], [theirs.llf])


def test_their_glsar_drops_the_first_row():
    theirs = sm.GLSAR(y, X, rho=0.5).fit()
    differenced = DATA.select(pl.col("y", "x1", "x2") - 0.5 * pl.col("y", "x1", "x2").shift())
    assert_close(differenced.het.ols(*MODEL)["estimate"][1:], theirs.params[1:])


def test_breusch_pagan_and_white_agree():
    fit = DATA.het.ols(*MODEL)
    assert_close(
        [*outcome(fit.het.bp()), *outcome(fit.het.bp(form="f"))], het_breuschpagan(OLS.resid, X)
    )
    assert_close(
        outcome(fit.het.bp(studentize=False)), het_breuschpagan(OLS.resid, X, robust=False)[:2]
    )
    assert_close(
        [*outcome(fit.het.white()), *outcome(fit.het.white(form="f"))], het_white(OLS.resid, X)
    )


def test_a_weighted_test_takes_their_whitened_residuals():
    theirs = het_breuschpagan(sm.WLS(y, X, w).fit().wresid, X)
    assert_close(outcome(DATA.het.bp(*MODEL, weights="w")), theirs[:2])


@pytest.mark.filterwarnings("ignore:het_goldfeldquandt:FutureWarning")
def test_goldfeld_quandt_agrees_when_told_the_split():
    theirs = het_goldfeldquandt(y, X, idx=1, split=36, drop=18)
    assert_close(outcome(DATA.het.goldfeld_quandt(*MODEL, order_by="x1")), theirs[:2])


def test_durbin_watson_agrees():
    assert_close(DATA.het.durbin_watson(*MODEL)["statistic"], [durbin_watson(OLS.resid)])


def test_brown_forsythe_agrees_with_scipys_levene():
    classes = [OLS.resid[firm % 3 == i] for i in range(3)]
    ours = DATA.het.brown_forsythe(*MODEL, split_by=(pl.col("firm") % 3).cast(pl.String))
    assert_close(outcome(ours), stats.levene(*classes, center="median"))


def test_boxcox_with_no_regressors_is_scipys():
    ours = DATA.het.boxcox("y").select("power", "conf_low", "conf_high").row(0)
    _, power, interval = stats.boxcox(y, alpha=0.05)
    assert_close(ours, [power, *interval], rel=1e-5)


def test_wald_agrees():
    theirs = sm.OLS(y, X).fit(cov_type="HC3").f_test("x1 = x2, const = 8")
    ours = DATA.het.robust_se(*MODEL).het.wald(
        pl.col("x1") == pl.col("x2"), pl.col("Intercept") == 8
    )
    assert_close(outcome(ours), [theirs.fvalue, theirs.pvalue])


def test_fit_statistics_agree():
    theirs = sm.WLS(y, X, w).fit(cov_type="HC1")
    names = {"r_squared": "rsquared", "adj_r_squared": "rsquared_adj", "sse": "ssr"}
    names |= {"f_statistic": "fvalue", "log_likelihood": "llf", "aic": "aic", "bic": "bic"}
    ours = DATA.het.wls(*MODEL, weights="w", cov="HC1").het.glance().select(list(names))
    assert_close(ours.row(0), [getattr(theirs, name) for name in names.values()])


def test_they_count_rows_of_weight_zero():
    data = DATA.with_columns(w=pl.col("w") * (pl.int_range(N) >= 10))
    theirs = sm.WLS(y, X, data["w"].to_numpy()).fit()
    ours = data.het.wls(*MODEL, weights="w")
    assert_close(ours["estimate"], theirs.params)
    assert (ours["df"][0], theirs.df_resid) == (N - 13, N - 3)


def test_influence_agrees():
    theirs = OLS.get_influence()
    ours = DATA.het.ols(*MODEL).het.augment()
    assert_close(ours["leverage"], theirs.hat_matrix_diag)
    assert_close(ours["std_residual"], theirs.resid_studentized_internal)
    assert_close(ours["cooks_d"], theirs.cooks_distance[0])


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_predictions_agree(interval):
    theirs = sm.WLS(y, X, w).fit().get_prediction(X, weights=w)
    ours = DATA.het.wls(*MODEL, weights="w").het.predict(DATA, interval=interval)
    assert_close(ours["std_error"], theirs.se_mean)
    assert_close(ours["lower", "upper"].to_numpy(), theirs.conf_int(obs=interval == "prediction"))
