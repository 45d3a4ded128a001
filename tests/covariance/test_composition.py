"""Any covariance on any estimator, and any verb on any fit, against dense algebra."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_het as het
from tests.support import assert_close, assert_status, reference_data
from tests.support.dense import DenseFit, design, projection

DATA = reference_data()
MODEL = ("y", ["x1", "x2"])
ROWS = DATA.filter(g="c")  # the group that is checked; the others are fitted beside it
N = ROWS.height
TIME = ROWS["t"].to_numpy()
OMEGA = 0.6 ** np.abs(TIME[:, None] - TIME) + np.diag(ROWS["omega"])

COVARIANCES = {
    **{name: name for name in ["classical", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"]},
    "cluster": het.Cluster("firm"),
    "two_way": het.Cluster("firm", "year"),
    "newey_west": het.NeweyWest("t", lags=3),
    "driscoll_kraay": het.DriscollKraay("year", lags=2),
    "known": het.Known("omega"),
}
WEIGHTED = {
    "ols": ("ols", {}),
    "wls": ("wls", {"weights": "w"}),
    "exp": ("fgls", {"weights": "w"}),
    "linear": ("fgls", {"variance": "linear", "z": "x1"}),
    "mean": ("fgls", {"variance": "mean", "weights": "w"}),
    "sd_iterated": ("fgls", {"variance": "sd", "z": "x1", "method": "iterated"}),
    "exp_ml": ("fgls", {"z": "x1", "method": "ml"}),
}
WHITENED = {
    "ar1": ("gls", {"omega": het.AR1("t", rho=0.5), "weights": "w"}),
    "random": ("gls", {"omega": het.RandomEffects("firm")}),
    "matrix": ("gls", {"omega": OMEGA}),
}
ESTIMATORS = WEIGHTED | WHITENED
every_fit = pytest.mark.parametrize("name", ESTIMATORS)


def fit(name, **more):
    verb, options = ESTIMATORS[name]
    data = ROWS if name == "matrix" else DATA
    return getattr(data.het, verb)(*MODEL, by="g", **options, **more)


def checked(table):
    table = table.filter(g="c")
    if "status" in table.columns:
        assert_status(table, "ok")
    return table


def parameters(name):
    """The variance parameters, which the conformance suite compares with R's."""
    return checked(fit(name).het.variance_model())["estimate"].to_numpy()


def variance_at(name, rows):
    """Each row's variance, up to the fit's σ²."""
    weights = rows["w"].to_numpy() if "weights" in ESTIMATORS[name][1] else np.ones(rows.height)
    if name in ("ols", "wls"):
        return 1 / weights
    if name == "mean":
        return (design(rows) @ dense("wls").estimate) ** 2 / weights
    index = design(rows, ["x1", "x2"] if name == "exp" else ["x1"]) @ parameters(name)
    return {"linear": index, "sd_iterated": index**2}.get(name, np.exp(index)) / weights


def root(name):
    if name == "matrix":
        return np.linalg.inv(np.linalg.cholesky(OMEGA))
    if name == "ar1":
        order = np.argsort(TIME)
        differences = np.eye(N)
        differences[order[0], order[0]] = np.sqrt(1 - 0.5**2)
        differences[order[1:], order[:-1]] = -0.5
        return differences * np.sqrt(ROWS["w"].to_numpy())
    if name == "random":
        idiosyncratic, unit = parameters(name)
        firm = ROWS["firm"].to_numpy()
        values, vectors = np.linalg.eigh(np.eye(N) + (firm[:, None] == firm) * unit / idiosyncratic)
        return vectors / np.sqrt(values) @ vectors.T
    return np.diag(variance_at(name, ROWS) ** -0.5)


@cache
def dense(name):
    return DenseFit(ROWS, root(name))


@pytest.mark.parametrize(
    ("name", "cov"),
    [(n, c) for n in ESTIMATORS for c in COVARIANCES if c != "known" or n in WEIGHTED],
)
def test_any_covariance_on_any_estimator(name, cov):
    expected = dense(name)
    vcov = expected.vcov(cov)
    if (name, cov) == ("exp_ml", "classical"):
        vcov = vcov / expected.s2
    assert_close(checked(fit(name).het.vcov(cov=COVARIANCES[cov]))["covariance"], vcov.ravel())
    for table in [fit(name, cov=COVARIANCES[cov]), fit(name).het.robust_se(cov=COVARIANCES[cov])]:
        assert_close(checked(table)["estimate"], expected.estimate)
        assert_close(checked(table)["std_error"], np.sqrt(np.diag(vcov)))
        assert set(checked(table)["df"]) == {expected.df(cov)}


@every_fit
def test_koenker_and_white_look_at_the_transformed_residuals(name):
    x1, x2 = design(ROWS)[:, 1:].T
    white = np.column_stack([design(ROWS), x1**2, x1 * x2, x2**2])
    on_fitted = np.column_stack([np.ones(N), dense(name).fitted])
    for table, z in [
        (fit(name).het.bp(), design(ROWS)),
        (fit(name).het.bp(z="z"), design(ROWS, ["z"])),
        (fit(name).het.bp(z=het.fitted()), on_fitted),
        (fit(name).het.white(), white),
    ]:
        assert_close(checked(table)["statistic"], [dense(name).koenker(z)])
        assert checked(table)["df"].item() == z.shape[1] - 1


@every_fit
def test_the_order_based_tests_look_at_the_transformed_rows(name):
    expected = dense(name)
    order = np.argsort(expected.fitted)
    ratio = expected.mean_square(order[54:]) / expected.mean_square(order[:36])
    assert_close(checked(fit(name).het.goldfeld_quandt())["statistic"], [ratio])

    halves = expected.e[order[:45]], expected.e[order[45:]]
    t = stats.ttest_ind(*(np.abs(e - np.median(e)) for e in halves))
    assert_close(checked(fit(name).het.brown_forsythe()).select("statistic", "p_value").row(0), t)

    for time, e in [(None, expected.e), ("t", expected.e[np.argsort(TIME)])]:
        table = checked(fit(name).het.durbin_watson(time=time))
        assert_close(table["statistic"], [np.sum(np.diff(e) ** 2) / (e @ e)])


@every_fit
def test_wald_delta_and_glance_use_the_covariance_of_the_fit(name):
    clustered = fit(name, cov=COVARIANCES["cluster"])
    (_, b1, b2), vcov = dense(name).estimate, dense(name).vcov("cluster")[1:, 1:]
    df = dense(name).df("cluster")
    x1, x2 = pl.col("x1"), pl.col("x2")

    def f_test(value, jacobian):
        f = value @ np.linalg.solve(jacobian @ vcov @ jacobian.T, value) / 2
        return f, stats.f.sf(f, 2, df)

    table = checked(clustered.het.wald(x1 / x2 == 2, x1.log()))
    jacobian = np.array([[1 / b2, -b1 / b2**2], [1 / b1, 0]])
    expected = f_test(np.array([b1 / b2 - 2, np.log(b1)]), jacobian)
    assert_close(table.select("statistic", "p_value").row(0), expected)

    table = checked(clustered.het.delta((x1 / x2).alias("ratio"), x1.log().alias("log")))
    assert_close(table["std_error"], np.sqrt(np.diag(jacobian @ vcov @ jacobian.T)))

    table = checked(clustered.het.glance())
    expected = f_test(np.array([b1, b2]), np.eye(2))
    assert_close(table.select("f_statistic", "f_p_value").row(0), expected)
    assert table["cov"].item() == "cluster"


@every_fit
def test_the_likelihood_is_that_of_the_raw_response(name):
    expected = dense(name)
    covariance = np.linalg.inv(expected.root.T @ expected.root) * np.mean(expected.e**2)
    likelihood = stats.multivariate_normal.logpdf(ROWS["y"], expected.fitted, covariance)
    constant = expected.x[:, :1]
    total = np.sum((expected.y - projection(constant, expected.y)) ** 2)
    sse = expected.e @ expected.e
    table = checked(fit(name).het.glance()).select("log_likelihood", "sse", "r_squared")
    assert_close(table.row(0), [likelihood, sse, 1 - sse / total])


@every_fit
def test_moments_are_those_of_the_transformed_rows(name):
    x, y, e = dense(name).x, dense(name).y, dense(name).e
    moments = checked(fit(name).het.moments()).row(0, named=True)
    for column, sums in {
        "xtx": x.T @ x,
        "xty": x.T @ y,
        "yty": y @ y,
        "meat": x.T * e**2 @ x,
    }.items():
        assert_close(moments[column], sums, label=column)


@every_fit
def test_augment_gives_raw_residuals_and_transformed_leverages(name):
    expected, table = dense(name), checked(fit(name).het.augment())
    h = expected.leverage
    standardized = expected.e / np.sqrt(expected.s2 * (1 - h))
    assert_close(table["fitted"], expected.fitted)
    assert_close(table["residual"], ROWS["y"].to_numpy() - expected.fitted)
    assert_close(table["leverage"], h)
    assert_close(table["std_residual"], standardized)
    assert_close(table["cooks_d"], standardized**2 * h / (1 - h) / 3)
    if name in WEIGHTED:
        assert_close(table["weight"], 1 / variance_at(name, ROWS))


NEW = ROWS.head(5).with_columns(pl.col("x1") + 1, pl.col("w") * 3).drop("y", "firm", "t")


@every_fit
def test_confidence_intervals_use_the_covariance_of_the_fit(name):
    x = design(NEW)
    std_error = np.sqrt(np.diag(x @ dense(name).vcov("HC3") @ x.T))
    table = fit(name, cov="HC3").het.predict(NEW, interval="confidence")
    assert_close(table["std_error"], std_error)
    assert_close(table["upper"], x @ dense(name).estimate + stats.t.isf(0.025, N - 3) * std_error)


@pytest.mark.parametrize("name", WEIGHTED)
def test_prediction_intervals_use_the_variance_at_the_new_row(name):
    table = fit(name, cov="HC3").het.predict(NEW, interval="prediction", level=0.8)
    scale = 1 if name == "exp_ml" else dense(name).s2
    variance = table["std_error"].to_numpy() ** 2 + scale * variance_at(name, NEW)
    assert_close(table["fitted"] - table["lower"], stats.t.isf(0.1, N - 3) * np.sqrt(variance))


def test_prediction_intervals_use_the_known_variance_of_the_new_row():
    known = het.Known("omega", sigma2=1.5)
    table = fit("ols", cov=known).het.predict(NEW, interval="prediction")
    deviation = (table["std_error"] ** 2 + 1.5 * NEW["omega"]).sqrt()
    assert_close(table["upper"] - table["fitted"], deviation * stats.norm.isf(0.025))


@pytest.mark.parametrize("name", ["ols", "wls"])
def test_a_known_matrix_gives_the_dense_sandwich(name):
    expected = dense(name)
    omega = expected.root @ OMEGA @ expected.root.T
    sandwich = expected.influence @ omega @ expected.influence.T
    unbiased = expected.e @ expected.e / np.trace(omega - expected.x @ expected.influence @ omega)
    model = ROWS.het.ols(*MODEL, **WEIGHTED[name][1])
    for sigma2, scale in [(None, unbiased), (2.5, 2.5)]:
        table = model.het.vcov(cov=het.Known(OMEGA, sigma2=sigma2))
        assert_close(table["covariance"], scale * sandwich.ravel())


def test_a_diagonal_matrix_is_weighted_least_squares():
    by_matrix = ROWS.het.gls(*MODEL, omega=np.diag(1 / ROWS["w"].to_numpy()))
    by_weights = ROWS.het.wls(*MODEL, weights="w")
    assert_close(*(t.select("estimate", "std_error").to_numpy() for t in (by_matrix, by_weights)))


@pytest.mark.parametrize("name", WHITENED)
def test_a_known_covariance_on_gls_raises(name):
    with pytest.raises(ValueError, match=r"(?s)Known.*gls|gls.*Known"):
        fit(name).het.robust_se(cov=het.Known("omega"))


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in ("ols", "wls")])
def test_boxcox_on_an_estimated_or_correlated_variance_raises(name):
    with pytest.raises(ValueError, match="boxcox"):
        fit(name).het.boxcox()


def test_the_plain_breusch_pagan_test_has_no_f_form():
    with pytest.raises(ValueError, match="studentize"):
        fit("ols").het.bp(studentize=False, form="f")
