"""A group that cannot be estimated keeps its rows and says why, under every verb it can meet."""

import numpy as np
import polars as pl
import pytest

from tests.conformance.hazards import CLEAN, VERBS, N, alone, results, spoiled_copies
from tests.support import assert_close, assert_null, assert_same, assert_status, without

LEAST_SQUARES = ["ols", "HC3", "HC5", "cluster", "two_way", "newey_west", "driscoll_kraay", "known"]
ESTIMATORS = [*LEAST_SQUARES, "fgls", "fgls_mean", "fgls_iterated", "fgls_ml", "ar1", "random"]

INFERENCE = ["std_error", "statistic", "p_value", "conf_low", "conf_high"]
NEEDS_RESIDUALS = {
    *INFERENCE,
    *["covariance", "f_statistic", "f_p_value", "log_likelihood", "aic", "bic", "power"],
    *["koenker_p_value", "white_p_value", "kurtosis", "std_residual", "cooks_d", "lower", "upper"],
}
ANSWERS = NEEDS_RESIDUALS | {"estimate", "fitted", "residual", "leverage", "r_squared", "sigma"}


def verbs(names):
    return pytest.mark.parametrize("verb", names)


def assert_reports(table, status, nulls, n_obs=None):
    assert_null(table, *set(nulls) & set(table.columns))
    if "status" in table.columns:
        assert_status(table, status)
        assert n_obs is None or set(table["n_obs"]) == {n_obs}


@verbs([verb for verb in VERBS if verb != "moments"])
def test_the_later_collinear_term_is_null_and_the_rest_is_the_fit_without_it(
    het_on, verb, weighted
):
    got = results(het_on, verb, weighted)
    for case in ["x2 constant", "x2 zero", "x2 doubles x1", "x2 is x1 in other units"]:
        table = got.of(case)
        assert_reports(table, "collinear", [], N)
        if verb != "delta" and "term" in table.columns:
            dropped = pl.any_horizontal(pl.col("^(other_)?term$") == "x2")
            assert_reports(table.filter(dropped), "collinear", ANSWERS)
            table = table.filter(~dropped)
        assert_same(table, without(got.clean(("x1",)), "status"), got.rel)


@verbs(VERBS)
def test_fewer_rows_than_terms_are_too_few(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    cases = {"no usable row": 0, "one row": 1, "two rows": 2}
    for case, n_obs in (cases | {"all weights zero": 0} if weighted else cases).items():
        assert_reports(got.of(case), "too_few_rows", ANSWERS, n_obs)
        assert "status" not in got.table.columns or got.of(case).height == got.clean().height


@verbs(VERBS)
def test_as_many_rows_as_terms_give_only_estimates(het_on, verb, weighted):
    table = results(het_on, verb, weighted).of("three rows")
    assert_reports(table, "too_few_rows", NEEDS_RESIDUALS, 3)
    if verb in LEAST_SQUARES:
        rows = spoiled_copies(verb, weighted)["three rows"]
        x = np.column_stack([np.ones(3), rows["x1"], rows["x2"]])
        assert_close(table["estimate"], np.linalg.solve(x, rows["y"]))


@verbs(["white", "goldfeld_quandt"])
def test_rows_can_be_too_few_for_a_tests_own_regression(het_on, verb, weighted):
    assert_reports(results(het_on, verb, weighted).of("six rows"), "too_few_rows", ANSWERS, 6)
    assert_status(results(het_on, "bp", weighted).of("six rows"), "ok")


@verbs(VERBS)
def test_a_perfect_fit_has_estimates_and_no_test_on_rounding_noise(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    for case in ["y linear", "y constant"]:
        assert_reports(got.of(case), "perfect_fit", NEEDS_RESIDUALS, N)
    if verb in ESTIMATORS:
        assert_close(got.of("y linear")["estimate"], [7.1, 0.3, 1.7])
        intercept, *slopes = got.of("y constant")["estimate"]
        assert_close(intercept + np.array([0, *slopes]) * CLEAN["x1"].max(), [0.7] * 3)


@verbs(VERBS)
def test_infinity_and_overflow_are_non_finite(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    cases = ["y infinite", "x infinite", "sums overflow", *["weight infinite"] * weighted]
    for case in cases + ["z infinite"] * (verb in ("bp_z", "fgls_iterated", "fgls_ml")):
        assert_reports(got.of(case), "non_finite", ANSWERS, N)


@verbs(VERBS)
def test_a_negative_weight_is_reported(het_on, verb):
    table = results(het_on, verb, True).of("weight negative")
    assert_reports(table, "negative_weight", ANSWERS, N)


def test_boxcox_needs_a_positive_response(het_on, weighted):
    got = results(het_on, "boxcox", weighted)
    for case in ["y zero", "y negative"]:
        assert_reports(got.of(case), "nonpositive_response", {*ANSWERS, "ladder_power"}, N)


def test_diagnose_still_advises_when_the_response_has_no_power(het_on, weighted):
    row = results(het_on, "diagnose", weighted).table.filter(case="y negative")
    assert_null(row, "ladder_power")
    assert row["advice"].item() in ("wls", "robust_se")
    assert row["koenker_p_value"].item() is not None


@pytest.mark.parametrize(
    ("verb", "case", "status"),
    [
        ("cluster", "one firm", "too_few_clusters"),
        ("two_way", "one firm", "too_few_clusters"),
        ("two_way", "one year", "too_few_clusters"),
        ("driscoll_kraay", "one year", "too_few_clusters"),
        ("newey_west", "time repeats", "duplicate_time"),
    ],
)
def test_a_covariance_that_cannot_be_had_leaves_the_estimates(het_on, verb, case, status, weighted):
    table = results(het_on, verb, weighted).of(case)
    assert_reports(table, status, INFERENCE, N)
    assert_same(table, alone("ols", weighted).select("term", "estimate"))


def test_a_repeated_time_leaves_ar1_no_estimates(het_on, weighted):
    table = results(het_on, "ar1", weighted).of("time repeats")
    assert_reports(table, "duplicate_time", ANSWERS, N)


@verbs(["bp_z", "brown_forsythe"])
def test_a_constant_z_leaves_nothing_to_test(het_on, verb, weighted):
    table = results(het_on, verb, weighted).of("z constant")
    assert_reports(table, "no_variation", {*ANSWERS, "df"}, N)


@verbs(VERBS)
def test_a_fault_in_a_column_that_is_not_read_is_no_fault(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    faults = {"z infinite": "z", "one firm": "firm", "one year": "year", "time repeats": "t"}
    for case, column in faults.items():
        if column not in VERBS[verb].reads:
            assert_same(got.of(case), got.clean(), got.rel)


def marked_row_fit(weighted):
    """The influence matrix, residuals and leverages when x2 is a dummy for one row."""
    root = CLEAN["w"].sqrt().to_numpy() if weighted else np.ones(N)
    x = root[:, None] * np.column_stack([np.ones(N), CLEAN["x1"], CLEAN["id"] == 7])
    influence = np.linalg.pinv(x)
    y = root * CLEAN["y"].to_numpy()
    others = (CLEAN["id"] != 7).to_numpy()
    return influence[:, others], (y - x @ influence @ y)[others], np.diag(x @ influence)[others]


@verbs(["HC3", "HC5"])
def test_leverage_one_blanks_only_the_errors_that_rest_on_that_row(het_on, verb, weighted):
    table = results(het_on, verb, weighted).of("x2 marks one row")
    assert_status(table, "leverage_one")
    assert table["estimate"].null_count() == 0
    assert_null(table.filter(term="x2"), *INFERENCE)

    influence, residual, leverage = marked_row_fit(weighted)
    power = 2 if verb == "HC3" else np.minimum(N * leverage / 3, 0.7 * N / 3) / 2
    variance = influence**2 @ (residual**2 / (1 - leverage) ** power)
    assert_close(table["std_error"][:2], np.sqrt(variance[:2]))


def test_leverage_one_spares_what_does_not_rest_on_that_row(het_on, weighted):
    def marked(verb):
        return results(het_on, verb, weighted).of("x2 marks one row")

    assert_status(marked("ols"), "ok")
    assert_close(marked("wald")["statistic"], marked("HC3").filter(term="x1")["statistic"] ** 2)
    assert_reports(marked("glance"), "leverage_one", ["f_statistic", "f_p_value"], N)
    rows = marked("augment")
    assert_close(rows["leverage"][7], 1)
    assert rows["std_residual"].is_null().arg_true().to_list() == [7]
    assert rows["cooks_d"].is_null().arg_true().to_list() == [7]
