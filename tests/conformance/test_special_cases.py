"""Faults that only some verbs can meet, each beside a sound group that must be untouched."""

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.conformance.hazards import CLEAN, N, change, on_polars
from tests.support import (
    EXACT,
    ITERATED,
    assert_close,
    assert_null,
    assert_same,
    assert_status,
    reference_data,
    without,
)

MODEL = ("y", ["x1", "x2"])
row = pl.col("id")


def beside_clean(het_on, spoiled, query, rel=EXACT):
    """The spoiled group's rows of the result, once the clean group's are known to be right."""
    data = pl.concat([CLEAN.with_columns(g=pl.lit("clean")), spoiled.with_columns(g=pl.lit("odd"))])
    table = query(het_on(data)).collect()
    assert_same(table.filter(g="clean"), query(on_polars(data.head(N))).collect(), rel)
    return table.filter(g="odd")


@pytest.mark.parametrize("method", ["two_step", "iterated"])
@pytest.mark.parametrize("variance", ["linear", "sd"])
def test_a_fitted_variance_below_zero_is_not_clipped(het_on, variance, method):
    # The spread is so convex in z that a straight line through it starts below zero.
    spoiled = change(z=row, y=pl.col("x1") + (row % 2 - 0.5) * (row / 30) ** 8)
    table = beside_clean(
        het_on,
        spoiled,
        lambda data: data.fgls(*MODEL, by="g", z=["z"], variance=variance, method=method),
        ITERATED,
    )
    assert_status(table, "nonpositive_variance")
    assert_null(table, "estimate", "std_error")


def test_a_negative_two_way_variance_is_not_clipped(het_on):
    # On a chessboard the residuals cancel within each firm and each year, but not in a cell.
    firm, year = row % 2, row // 2 % 2
    spoiled = change(firm=firm, year=year, y=5 + (firm == year).cast(pl.Float64)).head(40)
    table = beside_clean(
        het_on, spoiled, lambda data: data.ols("y", [], by="g", cov=het.Cluster("firm", "year"))
    )
    assert_status(table, "nonpositive_variance")
    assert_close(table["estimate"], [5.5])
    assert_null(table, "std_error", "p_value")


def test_few_clusters_for_many_terms_blank_only_the_joint_test(het_on):
    spoiled = change(firm=row % 2)

    def fit(data):
        return data.ols(*MODEL, by="g", cov=het.Cluster("firm"))

    table = beside_clean(het_on, spoiled, fit)
    assert table["std_error"].null_count() == 0
    assert set(table["df"]) == {1}
    summary = beside_clean(het_on, spoiled, lambda data: fit(data).glance())
    assert_status(summary, "too_few_clusters")
    assert_null(summary, "f_statistic", "f_p_value")
    assert summary["r_squared"].item() is not None


def test_the_iteration_limit_keeps_the_last_iterate(het_on):
    options = {"by": "g", "z": ["x1"], "variance": "sd"}
    data = reference_data()
    table = het_on(data).fgls(*MODEL, **options, method="iterated", max_iter=1).collect()
    assert_status(table, "not_converged")
    assert_same(table, without(on_polars(data).fgls(*MODEL, **options).collect(), "status"))


@pytest.mark.parametrize("method", ["iterated", "ml"])
def test_groups_converge_separately(het_on, method):
    def glance(on, **limit):
        fit = on(reference_data()).fgls(*MODEL, by="g", z=["x1"], method=method, **limit)
        return fit.glance().collect()

    free = glance(on_polars)
    limit = (free["iterations"].min() + free["iterations"].max()) // 2
    quick = free["iterations"] <= limit
    assert quick.any() and not quick.all()
    limited = glance(het_on, max_iter=limit)
    assert_same(limited.filter(quick), free.filter(quick), ITERATED)
    assert_status(limited.filter(~quick), "not_converged")
    assert set(limited.filter(~quick)["iterations"]) == {limit}


def test_a_zero_residual_is_left_out_of_the_log_variance_regression(het_on):
    spoiled = change(x2=row == 7)
    equation = beside_clean(
        het_on, spoiled, lambda data: data.fgls(*MODEL, by="g", z=["z"]).variance_model()
    )
    others = on_polars(spoiled.filter(row != 7)).fgls("y", ["x1"], z=["z"]).variance_model()
    assert_same(equation, others.collect().select("term", "estimate", "std_error", "status"))


def test_an_explosive_autocorrelation_has_no_variance(het_on):
    spoiled = change(y=1.5 ** row.cast(pl.Float64)).head(30)
    table = beside_clean(
        het_on, spoiled, lambda data: data.gls("y", [], by="g", omega=het.AR1("t"))
    )
    assert_status(table, "nonpositive_variance")
    assert_null(table, "std_error")


def test_an_autocorrelation_of_minus_one_has_no_variance_however_it_rounds(het_on):
    g, t = np.divmod(np.arange(500), 10)
    alternating = pl.DataFrame({"g": g, "t": t, "y": 0.1 * g + 0.3 * (t % 2)})
    table = het_on(alternating).gls("y", [], by="g", omega=het.AR1("t")).collect()
    assert_status(table, "nonpositive_variance")
    assert_null(table, "std_error")


def test_a_negative_unit_variance_makes_random_effects_pooled(het_on):
    # Each firm's errors cancel, so its mean varies less than chance would have it.
    spoiled = change(firm=row // 2, y=pl.col("x1") + (row % 2 - 0.5) * (1 + row // 2 % 5))
    table = beside_clean(
        het_on, spoiled, lambda data: data.gls(*MODEL, by="g", omega=het.RandomEffects("firm"))
    )
    assert_same(table, on_polars(spoiled).ols(*MODEL).collect())


def test_a_singular_restriction_leaves_nothing_to_test(het_on):
    b1, b2 = pl.col("x1"), pl.col("x2")
    fit = het_on(reference_data()).ols(*MODEL, by="g")
    table = fit.wald(b1 == b2, 2 * b1 - 2 * b2).collect()
    assert_status(table, "no_variation")
    assert_null(table, "statistic", "p_value")


def test_a_restriction_on_a_dropped_term_has_no_test(het_on):
    table = beside_clean(het_on, change(x2=1), lambda data: data.ols(*MODEL, by="g").wald("x2"))
    assert_status(table, "collinear")
    assert_null(table, "statistic", "p_value")


def test_a_model_with_no_regressors_leaves_nothing_to_test(het_on):
    table = het_on(reference_data()).bp("y", [], by="g").collect()
    assert_status(table, "no_variation")
    assert_null(table, "statistic", "p_value")


def test_equal_squared_residuals_leave_nothing_to_test(het_on):
    spoiled = change(y=0.1 + 0.2 * (row % 2))
    table = beside_clean(het_on, spoiled, lambda data: data.bp("y", [], by="g", z=["z"]))
    assert_status(table, "no_variation")
    assert_null(table, "statistic", "p_value")


def test_columns_required_earlier_in_a_chain_stay_required(het_on):
    data = change(firm=pl.when(row >= 5).then("firm"), z=pl.when(row < N - 3).then("z"))
    table = het_on(data).ols(*MODEL, cov=het.Cluster("firm")).bp(z=["z"]).collect()
    assert table["n_obs"].item() == N - 8
    assert_same(table, on_polars(data.drop_nulls()).bp(*MODEL, z=["z"]).collect())


def test_augment_keeps_the_rows_it_cannot_compute(het_on):
    data = change(y=pl.when(row != 3).then("y"), x1=pl.when(row != 5).then("x1"))
    data = data.with_columns(fitted=0.0)
    table = het_on(data).ols(*MODEL).augment(prefix="ols_").collect()
    b = on_polars(data).ols(*MODEL).collect()["estimate"].to_numpy()
    assert_null(table[5], "ols_fitted", "ols_residual", "ols_leverage", "ols_cooks_d")
    assert_null(table[3], "ols_residual", "ols_std_residual", "ols_cooks_d")
    assert_close(table["ols_fitted"][3], b @ [1, data["x1"][3], data["x2"][3]])
    assert table["ols_residual"].null_count() == 2


def test_predict_keeps_the_rows_it_cannot_compute(het_on):
    new = pl.DataFrame(
        {
            "g": ["c", "unseen", "a", None, "b", "a", "c"],
            "x1": [2.0, 2.0, None, 2.0, np.nan, np.inf, 2.0],
        }
    )
    fit = het_on(reference_data()).ols("y", ["x1"], by="g")
    table = fit.predict(new).collect()
    b = fit.collect().filter(g="c")["estimate"].to_numpy()
    assert_close(table[[0, 6]]["fitted"], [b @ [1, 2]] * 2)
    assert_null(table[1:6], "fitted", "std_error")
    assert_null(table, "lower", "upper")


def test_predict_gives_null_for_a_level_the_group_has_not_seen(het_on):
    new = pl.DataFrame(
        {"g": ["a", "c", "a", "b", "c"], "region": ["east", "east", "south", None, "north"]}
    )
    data = reference_data()
    table = het_on(data).ols("y", ["region"], by="g").predict(new).collect()
    means = data.group_by("g", "region").agg(fitted=pl.col("y").mean())
    assert_same(table, new.join(means, on=["g", "region"], how="left", maintain_order="left"))


def test_diagnose_can_leave_out_whites_products(het_on):
    fit = het_on(reference_data()).ols("y", ["x1", "x2"], by="g")
    squares = fit.white(cross=False).collect()["p_value"]
    assert_close(fit.diagnose(cross=False).collect()["white_p_value"], squares)
