"""The wild bootstrap and Chow's test against brute force, and test sizes with few clusters."""

from itertools import product

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_het as het
from tests.fitting.test_panels import WHOLE, X

ROWS = WHOLE.filter(g="unbalanced")


def refitted_p(x, y, clusters, value):
    """Refit under every pattern of signs, to test the last column's coefficient."""
    members = np.eye(clusters.max() + 1)[clusters]
    solver = np.linalg.pinv(x, 1e-10)

    def t(y):
        scores = members.T @ (solver[-1] * (y - x @ (solver @ y)))
        return abs(solver[-1] @ y - value) / np.linalg.norm(scores)

    shifted = y - value * x[:, -1]
    errors = shifted - x[:, :-1] @ np.linalg.lstsq(x[:, :-1], shifted, 1e-10)[0]
    signs = product([-1, 1], repeat=members.shape[1])
    return np.mean([t(y - errors + errors * (members @ s)) > t(y) * (1 + 1e-9) for s in signs])


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("absorb", [None, ["firm"], ["firm", "year"]], ids=str)
def test_the_bootstrap_equals_refitting_under_every_sign(absorb, weights):
    fit = ROWS.het.ols("y", X, absorb=absorb, weights=weights, cov=het.Cluster("state"))
    root = np.sqrt(ROWS["w"].to_numpy()) if weights else np.ones(ROWS.height)
    dummies = [ROWS[name].to_dummies().to_numpy() for name in absorb or ()]
    x = np.column_stack([np.ones(ROWS.height), *dummies, ROWS["x2"], ROWS["x1"]]) * root[:, None]

    def p(value):
        return refitted_p(x, ROWS["y"].to_numpy() * root, ROWS["state"].to_numpy(), value)

    found = fit.het.wild_bootstrap("x1", value=0.8, level=0.9).row(0, named=True)
    line = fit.filter(term="x1").row(0, named=True)
    assert (found["reps"], found["p_value"]) == (128, p(0.8))
    assert_allclose(found["statistic"], (line["estimate"] - 0.8) / line["std_error"])
    for end, outward in ((found["conf_low"], -1e-5), (found["conf_high"], 1e-5)):
        assert p(end + outward) < 0.1 < p(end - outward)


def test_without_clusters_the_bootstrap_draws_for_each_row():
    rows = ROWS.head(9)
    x = np.column_stack([np.ones(9), rows["x1"]])
    found = rows.het.ols("y", "x1").het.wild_bootstrap("x1", value=1)
    assert found["p_value"].item() == refitted_p(x, rows["y"].to_numpy(), np.arange(9), 1)


@pytest.mark.parametrize("cov", ["HC1", het.Cluster("firm")], ids=str)
@pytest.mark.parametrize("draws", ["rademacher", "webb"])
def test_draws_depend_on_neither_row_order_nor_other_groups(draws, cov):
    def run(rows):
        fit = rows.het.ols("y", X, by="g", cov=cov)
        return fit.het.wild_bootstrap("x2", value=-0.5, reps=199, draws=draws)

    shuffled = ROWS.sample(fraction=1, shuffle=True, seed=1)
    assert_frame_equal(run(WHOLE).filter(g="unbalanced"), run(shuffled))
    assert_frame_equal(run(WHOLE), run(WHOLE.lazy()).collect())


def test_cr2_and_the_bootstrap_hold_their_size_where_cr1_does_not():
    rng, parts = np.random.default_rng(2), []
    for trial in range(1500):
        sizes = np.array([4, 30, 6, 12, 5, 50, 8, 4, 20, 9])[: 6 + trial % 5]
        cluster = np.repeat(np.arange(len(sizes)), sizes)
        x, y = rng.normal(size=(2, len(sizes)))[:, cluster] + rng.normal(size=(2, len(cluster)))
        parts.append(pl.DataFrame({"trial": trial, "cluster": cluster, "x": x, "y": y}))
    fit = pl.concat(parts).het.ols("y", "x", by="trial", cov=het.Cluster("cluster"))

    def rejected(table):
        return (table.filter(term="x")["p_value"] < 0.05).mean()

    assert rejected(fit) > 0.12
    assert 0.025 < rejected(fit.het.robust_se(cov=het.Cluster("cluster", kind="CR2"))) < 0.09
    assert 0.025 < rejected(fit.het.wild_bootstrap("x", reps=399, draws="webb")) < 0.09


@pytest.mark.parametrize("terms", [None, ["x2"]], ids=str)
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov", ["classical", "HC0", "HC1", "HC2", "HC3", "cluster"])
def test_chow_equals_the_wald_test_of_the_interacted_model(cov, weights, terms):
    rows = WHOLE.with_columns(unit=pl.format("{} {}", "g", "firm").rank("dense").cast(pl.Int64))
    x = np.column_stack([np.ones(rows.height), rows.select(X)])
    design = np.hstack([x * own[:, None] for own in rows["g"].to_dummies().to_numpy().T])
    options = {"cov_kwds": {"groups": rows["unit"].to_numpy()}} if cov == "cluster" else {}
    model = sm.WLS(rows["y"].to_numpy(), design, rows["w"].to_numpy() if weights else 1.0)
    peer = model.fit(cov_type="nonrobust" if cov == "classical" else cov, use_t=True, **options)
    test = peer.f_test(np.kron(np.diff(np.eye(3), axis=0), np.eye(3)[2:] if terms else np.eye(3)))
    cov = het.Cluster("unit") if cov == "cluster" else cov
    found = rows.het.chow("y", X, across="g", weights=weights, terms=terms, cov=cov)
    assert_allclose(
        found.select("statistic", "df", "df_denom", "p_value").row(0),
        [test.fvalue, test.df_num, test.df_denom, test.pvalue],
        rtol=1e-8,
    )


def test_chow_leaves_out_a_segment_that_cannot_be_estimated():
    rows = pl.concat([WHOLE, ROWS.head(2).with_columns(g=pl.lit("tiny"))])
    expected = WHOLE.het.chow("y", X, across="g")
    assert_frame_equal(rows.het.chow("y", X, across="g"), expected)
    assert_frame_equal(rows.lazy().het.chow("y", X, across="g").collect(), expected)
    alone = ROWS.het.chow("y", X, across="g")
    assert alone["status"].item() != "ok"
    assert alone["statistic"].item() is None


def test_chow_by_group_equals_chow_of_each_group():
    rows = WHOLE.with_columns(odd=pl.col("firm") % 2)
    found = rows.het.chow("y", X, by="g", across="odd").filter(g="balanced").drop("g")
    assert_frame_equal(found, rows.filter(g="balanced").het.chow("y", X, across="odd"))


def test_chow_refuses_clusters_that_span_segments():
    with pytest.raises(ValueError, match="span"):
        WHOLE.het.chow("y", X, across="g", cov=het.Cluster("firm"))
