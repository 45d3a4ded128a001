"""Quantiles, calibration and anomalies on every engine: R's answers, and dirty groups."""

import json

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.support import REFERENCE, assert_close, assert_same

ENGEL, DATA = (pl.read_csv(REFERENCE / name) for name in ("engel.csv", "spread.csv"))
ANSWERS = json.loads((REFERENCE / "spread.json").read_text())
NID = 1e-6  # quantreg takes 1.5e-8 off each gap between two lines


def answer(*names):
    found = ANSWERS[names[0]]
    return pl.DataFrame(found[str(names[1])] if names[1:] else found, strict=False)


def assert_is_rq(fit, expected):
    assert_same(fit, expected["estimate"].to_frame(), 1e-10)
    assert_same(fit, expected["std_error"].to_frame(), NID)
    assert fit["p_value"].to_list() == pytest.approx(expected["p_value"].to_list(), abs=1e-6)


@pytest.mark.parametrize("q", [0.05, 0.25, 0.5, 0.75, 0.9])
def test_engels_curves_are_quantregs(het_on, q):
    assert_is_rq(het_on(ENGEL).quantile("foodexp", "income", q=q).collect(), answer("engel", q))


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_a_long_weighted_group_with_a_category_is_quantregs(het_on, q):
    fit = het_on(DATA).quantile("y", ["x", "z", "kind"], weights="w", q=q)
    assert_is_rq(fit.collect(), answer("weighted", q))


def test_clusters_sum_the_scores_within_quantregs_bread(het_on):
    fit = het_on(DATA).quantile("y", ["x", "z"], q=0.7, cov=het.Cluster("firm", kind="CR0"))
    assert_same(fit.collect(), answer("clustered"), NID)


def test_the_summary_of_a_quantile_is_quantregs(het_on):
    assert_same(het_on(ENGEL).quantile("foodexp", "income").glance().collect(), answer("glance"))


def test_koenker_bassett_is_the_joint_f_of_anova_rq(het_on):
    test = het_on(ENGEL).koenker_bassett("foodexp", "income")
    assert_same(test.collect(), answer("engel_test"), 1e-5)
    test = het_on(DATA).koenker_bassett("y", ["x", "z", "kind"], q=[0.787, 0.213])
    assert_same(test.collect(), answer("test").drop("p_value"), NID)


def test_a_bad_group_has_its_status_and_spoils_no_other(het_on):
    y, few = pl.col("y"), DATA.head(100)
    groups = {
        "collinear": few.with_columns(z=2 * pl.col("x")),
        "non_finite": few.with_columns(y=pl.when(pl.col("x") > 3.9).then(np.inf).otherwise(y)),
        "ok": few,
        "perfect_fit": few.with_columns(y=pl.col("x") + pl.col("z")),
        "thin_tail": few.head(20),
        "too_few_rows": few.head(2),
    }
    rows = pl.concat(own.with_columns(g=pl.lit(g)) for g, own in groups.items())
    fit = het_on(rows).quantile("y", ["x", "z"], by="g", q=0.8).collect().filter(term="x")
    assert fit["status"].to_list() == list(groups)
    assert fit["estimate"].is_null().to_list() == [False, True, False, False, False, True]
    assert_close(fit["estimate"][2:3], few.het.quantile("y", ["x", "z"], q=0.8)["estimate"][1:2])


def test_rows_left_out_in_turn_are_rs_studentised_residuals(het_on):
    rows = het_on(DATA.head(40)).wls("y", ["x", "z"], weights="w").anomalies().collect()
    assert_same(rows, answer("left_out"))
    assert_close(rows["fitted"] + rows["residual"], rows["y"])


@pytest.mark.parametrize("held_out", [False, True])
def test_a_calibrated_intervals_ends_are_order_statistics_of_the_scores(het_on, held_out):
    own, other, new = DATA[:40], DATA[40:1039], DATA[-5:]
    plain = own.het.wls("y", ["x", "z"], weights="w")
    scores = plain.het.anomalies(other)["z_score"] if held_out else answer("left_out")["z_score"]
    ends = scores.sort()[[49, 949] if held_out else [1, 38]]
    normal = plain.het.anomalies(new).with_columns(spread=pl.col("residual") / pl.col("z_score"))
    fit = (
        het_on(own)
        .wls("y", ["x", "z"], weights="w")
        .calibrate(**{"rows": other} if held_out else {})
    )
    rows = fit.predict(new, interval="prediction", level=0.9).collect()
    for name, end in zip(["lower", "upper"], ends, strict=True):
        assert_close(rows[name], normal["fitted"] + end * normal["spread"])
