"""Absorbed effects, the kinds of cluster errors and two-way random effects, against R."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_het as het
from tests.support import REFERENCE

ANSWERS = json.loads((REFERENCE / "panels.json").read_text())
PANELS = pl.read_csv(REFERENCE / "panels.csv")
WHOLE = PANELS.filter(pl.col("g") != "singletons")
X = ["x1", "x2"]
COVS = {
    "iid": "classical",
    "hetero": "HC1",
    "state": het.Cluster("state"),
    "firm + year": het.Cluster("firm", "year"),
}


def cases(kind):
    return [key for key in ANSWERS if key.startswith(kind + "|")]


def slopes(table):
    return table.filter(pl.col("term").is_in(X))


def same(left, right, tolerance=1e-8):
    assert_frame_equal(left, right, rel_tol=tolerance, abs_tol=1e-10)


@pytest.mark.parametrize("case", cases("feols"))
def test_absorbed_effects_agree_with_fixest(case):
    _, effects, cov, weighted = case.split("|")
    weights = "w" if weighted == "TRUE" else None
    fit = PANELS.het.ols(f"y ~ x1 + x2 | {effects}", by="g", weights=weights, cov=COVS[cov])
    summary = fit.het.glance().join(fit.het.within(), on="g")
    for group, answer in ANSWERS[case].items():
        rows, line = fit.filter(g=group), summary.filter(g=group).row(0, named=True)
        assert_allclose(rows["estimate"], answer["estimate"], rtol=1e-8)
        for name in ("n_obs", "r_squared", "r_squared_within"):
            assert_allclose(line[name], answer[name], rtol=1e-8)
        assert_allclose(rows["std_error"] ** 2, answer["variance"], rtol=1e-7)


@pytest.mark.parametrize("case", cases("club"))
def test_cluster_kinds_agree_with_clubsandwich(case):
    _, model, kind, weighted = case.split("|")
    absorb = {"plain": None, "nested": "firm", "crossed": ["firm", "year"]}[model]
    weights, cov = "w" if weighted == "TRUE" else None, het.Cluster("state", kind=kind)
    fit = WHOLE.het.ols("y", X, by="g", absorb=absorb, weights=weights, cov=cov)
    joint = fit.het.wald(*X)
    for group, answer in ANSWERS[case].items():
        rows, test = slopes(fit.filter(g=group)), joint.filter(g=group).row(0, named=True)
        assert_allclose(rows["std_error"] ** 2, answer["variance"], rtol=1e-8)
        assert_allclose(rows["df"], answer["df"] if kind == "CR2" else 6, rtol=1e-8)
        if kind == "CR2":
            found = [test["statistic"], test["df_denom"], test["p_value"]]
            assert_allclose(found, [answer["f"], answer["df_denom"], answer["p_value"]], rtol=1e-7)


def test_a_stored_cr2_fit_keeps_its_degrees_of_freedom():
    fit = WHOLE.het.ols("y ~ x1 + x2 | firm + year", by="g", cov=het.Cluster("state", kind="CR2"))
    restored = het.restore(fit.het.store())
    same(restored, fit)
    same(restored.het.wald(*X), fit.het.wald(*X))


@pytest.mark.parametrize("kind", "023")
def test_clusters_of_one_row_give_hc(kind):
    rows = WHOLE.with_row_index()
    fit = rows.het.ols("y", X, by="g", weights="w", cov=het.Cluster("index", kind=f"CR{kind}"))
    assert_allclose(fit["std_error"], fit.het.robust_se(cov=f"HC{kind}")["std_error"], rtol=1e-10)


def test_two_way_random_effects_agree_with_plm():
    fit = PANELS.het.gls("y", X, by="g", omega=het.RandomEffects("firm", "year"))
    for group, answer in ANSWERS["plm"].items():
        rows = fit.filter(g=group)
        components = fit.het.variance_model().filter(g=group)["estimate"]
        assert_allclose(sorted(components), sorted(answer["components"]), rtol=1e-8)
        assert_allclose(rows["estimate"], answer["estimate"], rtol=1e-8)
        # On an unbalanced panel plm leaves the error variance out of its covariance.
        scale = 1 if group == "balanced" else fit.het.glance().filter(g=group)["sigma"].item()
        assert_allclose((rows["std_error"] / scale) ** 2, answer["variance"], rtol=1e-8)


@pytest.fixture(params=[["firm"], ["firm", "year"]], ids="+".join)
def factors(request):
    return request.param


def both(factors, verb="ols", **options):
    """The fit that absorbs the factors, and the one with their dummies."""
    rows = WHOLE.filter(pl.len().over("g", "firm") > 1)
    rows = rows.with_columns(pl.col(factors).cast(str).cast(pl.Categorical))
    fit = getattr(rows.het, verb)
    return fit("y", X, by="g", absorb=factors, **options), fit("y", factors + X, by="g", **options)


@pytest.mark.parametrize("weights", [None, "w", het.Frequency("shift")], ids=str)
@pytest.mark.parametrize("cov", ["classical", "HC0", "HC1", "HC2", "HC3"])
def test_the_answer_is_that_of_the_model_with_dummies(factors, cov, weights):
    absorbed, spelled = both(factors, cov=cov, weights=weights)
    same(absorbed.drop("status"), slopes(spelled).drop("status"))
    shown = ["g", "n_obs", "df_resid", "r_squared", "adj_r_squared", "sse", "log_likelihood", "aic"]
    same(absorbed.het.glance().select(shown), spelled.het.glance().select(shown))


@pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
def test_rows_and_tests_are_those_of_the_model_with_dummies(factors):
    absorbed, spelled = both(factors, weights="w")
    rows = absorbed.het.augment()
    same(rows, spelled.het.augment())
    same(absorbed.het.bp().drop("status"), spelled.het.bp(z=X).drop("status"))
    squares = [(pl.col(a) * pl.col(b)).alias(a + b) for a in X for b in X if a <= b]
    same(absorbed.het.white()[:, 2:-1], spelled.het.bp(z=[*X, *squares])[:, 2:-1])
    new = rows.select("g", *factors, *X)
    assert_allclose(absorbed.het.predict(new)["fitted"], rows["fitted"], atol=1e-9)
    restored = het.restore(absorbed.het.store())
    assert_allclose(restored.het.predict(new)["fitted"], rows["fitted"], atol=1e-9)
    same(restored.het.effects(), absorbed.het.effects())
    same(restored.het.within(), absorbed.het.within())
    absorbed, spelled = both(factors, "fgls", z=X)
    same(absorbed.drop("status"), slopes(spelled).drop("status"))


def test_singletons_go_repeatedly_and_sets_are_counted():
    fit = PANELS.het.ols("y ~ x1 + x2 | firm + year", by="g")
    within = {row["g"]: row for row in fit.het.within().iter_rows(named=True)}
    assert within["singletons"]["n_singletons"] == 3
    assert fit.het.glance().filter(g="singletons")["n_dropped"].item() == 3
    assert within["apart"]["n_absorbed"] == 18 + 10 - 2
    assert within["balanced"]["n_absorbed"] == 14 + 7 - 1


def test_a_regressor_that_the_effects_absorb_is_collinear():
    fit = PANELS.het.ols("y ~ x1 + size + x2 | firm + year", by="g")
    assert set(fit["status"]) == {"collinear"}
    assert fit.filter(term="size")["estimate"].null_count() == 4
    plain = PANELS.het.ols("y ~ x1 + x2 | firm + year", by="g")
    same(slopes(fit).drop("status"), plain.drop("status"))


def test_levels_that_the_fit_cannot_place_get_no_prediction():
    fit = PANELS.filter(g="apart").het.ols("y ~ x1 | firm + year")
    new = pl.DataFrame({"firm": [1, 99, None, 1], "year": [1, 1, 1, 10], "x1": 0.0})
    found = fit.het.predict(new, non_estimable="null")["fitted"]
    assert found.is_null().to_list() == [False, True, True, True]


@pytest.mark.parametrize(
    "fit",
    [
        lambda h: h.ols("y ~ x1 + x2 | firm + year", by="g", cov="HC3"),
        lambda h: h.ols("y ~ x1 + x2 | firm + year + shift", by="g", cov=het.Cluster("state")),
        lambda h: h.ols("y ~ x1 + x2 | firm + year", by="g", cov=het.Cluster("state", kind="CR2")),
        lambda h: h.ols("y", X, by="g", cov=het.Cluster("state", kind="CR3")),
        lambda h: h.gls("y", X, by="g", omega=het.RandomEffects("firm", "year")),
    ],
)
def test_bad_groups_get_a_status_and_leave_the_others_alone(fit):
    base = PANELS.filter(g="balanced")
    bad = [
        base.with_columns(g=pl.lit("x null"), y=pl.lit(None, pl.Float64)),
        base.with_columns(g=pl.lit("y inf"), x1=pl.col("x1") / (pl.col("firm") - 1)),
        base.head(1).with_columns(g=pl.lit("z one")),
    ]
    rows = pl.concat([PANELS, *bad])
    found = fit(rows.het)
    same(found.filter(pl.col("g") < "x"), fit(PANELS.het))
    statuses = found.filter(pl.col("g") > "x")["status"].unique(maintain_order=True)
    assert statuses.to_list() == ["no_data", "non_finite"] or "ok" not in statuses
    assert found.filter(pl.col("g") > "x")["std_error"].is_null().all()
    same(fit(rows.lazy().het).collect(), found)


def test_a_chain_of_firms_is_solved_as_exactly_as_its_dummies():
    """Each firm is linked to the next by one worker, where alternating projections crawl."""
    rng, firms = np.random.default_rng(0), 300
    worker = np.repeat(np.arange(firms), 6)
    firm = worker + (np.arange(len(worker)) % 6 == 5) * (worker < firms - 1)
    x = rng.normal(size=len(worker)) + firm / 10
    y = x + firm / 5 + np.sin(worker) + rng.normal(size=len(worker))
    rows = pl.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y})
    dummies = np.column_stack([x, np.eye(firms)[worker], np.eye(firms)[firm, 1:]])
    fit = rows.het.ols("y ~ x | worker + firm")
    assert fit["status"].item() == "ok"
    assert_allclose(fit["estimate"], np.linalg.lstsq(dummies, y)[0][0], rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.ols("y ~ x1 | firm + year + shift", cov="HC3"), "one or two absorbed"),
        (lambda h: h.gls("y ~ x1 | firm", omega=het.AR1("year")), "absorb"),
        (lambda h: h.partial("y ~ x1 | firm"), "absorb"),
        (lambda h: h.ols("y", X).het.effects(), "absorbed effects"),
        (lambda h: h.ols("y ~ x1 | firm:scale(year)"), "column of labels"),
        (lambda h: h.ols("y", X, cov=het.Cluster("firm", "year", kind="CR2")), "one clustering"),
        (lambda h: het.Cluster("firm", kind="CR4"), "kind"),
    ],
)
def test_what_is_not_supported_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call(PANELS.het)


def test_two_way_random_effects_never_write_to_the_frames_memory():
    """Polars lends its buffers only if they happen to lie side by side."""
    i = np.arange(40)
    rows = pl.DataFrame({"u": i // 4, "t": i % 4, "x": np.sin(i**2), "y": np.cos(i**2) + i // 4})
    fits = [rows.het.gls("y", "x", omega=het.RandomEffects("u", "t")) for _ in range(40)]
    assert all(fit.equals(fits[0]) for fit in fits)


def test_weights_that_leave_the_effects_singular_fail_their_own_group_alone():
    random = np.random.default_rng(0)
    a = np.repeat(np.arange(4), 10)
    b = a // 2 * 2 + np.arange(40) % 2
    b[0] = 2  # The one row that links two sets of levels.
    rows = pl.DataFrame({"a": a, "b": b, "x": random.normal(size=40), "y": random.normal(size=40)})
    usual = rows.with_columns(g=pl.lit("usual"), w=1.0)
    extreme = rows.with_columns(g=pl.lit("wild"), w=np.where(np.arange(40) > 0, 2.0**70, 1.0))
    both, alone = (
        each.het.ols("y ~ x | a + b", by="g", weights="w", cov="HC3")
        for each in (pl.concat([usual, extreme]), usual)
    )
    assert_frame_equal(both[:1], alone)
    assert both.select("std_error", "status").row(1) == (None, "non_finite")
