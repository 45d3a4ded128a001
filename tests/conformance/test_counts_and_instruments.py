"""Poisson, logit and instruments on every engine: R's answers, a textbook's, and dirty groups."""

import json
from datetime import datetime

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.support import REFERENCE, assert_close, assert_same, wooldridge_data
from tests.support.separation import maximum, separated

DATA = pl.read_csv(REFERENCE / "models.csv").with_columns(exposure=pl.col("days").log())
ANSWERS = json.loads((REFERENCE / "models.json").read_text())
COVARIANCES = {"cluster": het.Cluster("firm"), "newey_west": het.NeweyWest("t", 3)}
GLM = {"poisson": {"y": "count", "offset": "exposure"}, "logit": {"y": "share"}}
TWO = {"endogenous": ["d1", "d2"], "instruments": ["z1", "z2", "z3"]}
ONE = {"endogenous": "d1", "instruments": ["z1", "z2"], "weights": "w"}
x, count = pl.col("x"), pl.col("count")


def answer(*path):
    found = ANSWERS
    for step in path:
        found = found[step]
    return pl.DataFrame(found, strict=False)


@pytest.mark.parametrize("cov", ["classical", "HC3", "cluster"])
@pytest.mark.parametrize("verb", GLM)
def test_counts_and_shares_are_glm_with_sandwich(het_on, verb, cov):
    fit = getattr(het_on(DATA), verb)(
        x=["x", "z1"], weights="w", cov=COVARIANCES.get(cov, cov), **GLM[verb]
    )
    assert_same(fit.collect(), answer(verb, cov))


@pytest.mark.parametrize("verb", GLM)
def test_their_summaries_and_predictions_are_rs(het_on, verb):
    fit = getattr(het_on(DATA), verb)(x=["x", "z1"], weights="w", **GLM[verb])
    assert_same(fit.collect(), answer(verb, "HC1"))
    assert_same(fit.glance().collect(), answer(verb, "glance"))
    rows = fit.predict(DATA.head(3), interval="confidence", cov="classical", dist="normal")
    assert_same(rows.collect(), answer(verb, "predict"))


@pytest.mark.parametrize("cov", ["classical", "cluster"])
def test_two_stages_are_aers(het_on, cov):
    fit = het_on(DATA).iv("y", "x", cov=COVARIANCES.get(cov, cov), **TWO)
    assert_same(fit.collect(), answer("iv", cov))


def test_the_first_stages_and_the_tests_are_rs(het_on):
    fit, one = het_on(DATA).iv("y", "x", **TWO), het_on(DATA).iv("y", "x", **ONE)
    *first, hausman, _ = ANSWERS["iv"]["HC1_tests"]
    stages = {"f_statistic": first, "conditional_f": ANSWERS["iv"]["conditional_f"]}
    assert_same(fit.first_stage().collect(), pl.DataFrame(stages))
    assert_close(one.first_stage().collect()["effective_f"], [ANSWERS["one"]["effective_f"]])
    assert_close(fit.endogeneity().collect()["statistic"], [hausman])
    sargan = fit.overidentification(cov="classical").collect()
    assert_close(sargan["statistic"], ANSWERS["iv"]["classical_tests"][-1:])
    assert_same(one.anderson_rubin(0.8).collect(), answer("one", "anderson_rubin"))


@pytest.mark.parametrize("cov", ["HC1", "cluster", "newey_west"])
def test_gmm_is_linearmodels(het_on, engine, cov):
    if engine == "sql":
        pytest.skip("GMM needs Polars")
    fit = het_on(DATA).iv("y", "x", method="gmm", cov=COVARIANCES.get(cov, cov), **TWO)
    assert_same(fit.collect(), answer("gmm", cov, "table"))
    assert_close(fit.overidentification().collect()["statistic"], [ANSWERS["gmm"][cov]["j"]])


@pytest.mark.parametrize("verb", ["poisson", "logit", "iv"])
def test_with_absorbed_effects_they_are_fixests(het_on, engine, verb):
    if engine == "sql" and verb != "iv":
        pytest.skip("these effects need Polars")
    models = {**GLM, "logit": {"y": "high"}, "iv": {"y": "y", "x": "x", **TWO}}
    model = {"x": ["x", "z1"], "absorb": ["firm", "year"], **models[verb]}
    rows = het_on(DATA.with_columns(high=pl.col("share") > 0.5))
    found = getattr(rows, verb)(cov=het.Cluster("firm"), **model).collect()
    assert_same(found, answer("fixest", verb), 1e-6)  # Its weights are those of its last round.


def printed(table, term, *values):
    digits = [len(str(value).partition(".")[2]) for value in values]
    own = table.filter(term=term).select("estimate", "std_error").row(0)
    assert tuple(map(round, own, digits)) == values


def test_the_printed_examples_of_wooldridge(het_on):
    """Introductory Econometrics: examples 15.4, 15.5, 17.1 and 17.3."""
    controls = [
        "exper",
        "expersq",
        "black",
        "smsa",
        "south",
        "smsa66",
        *(f"reg66{i}" for i in range(2, 10)),
    ]
    card = het_on(wooldridge_data("card", ["lwage", "educ", "nearc4", *controls]))
    fit = card.iv("lwage", controls, endogenous="educ", instruments="nearc4", cov="classical")
    printed(fit.collect(), "educ", 0.132, 0.055)

    own = ["nwifeinc", "educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]
    mroz = het_on(wooldridge_data("mroz", ["lwage", "inlf", "motheduc", "fatheduc", *own]))
    parents = {"endogenous": "educ", "instruments": ["motheduc", "fatheduc"], "cov": "classical"}
    printed(mroz.iv("lwage", ["exper", "expersq"], **parents).collect(), "educ", 0.061, 0.031)
    printed(mroz.logit("inlf", own, cov="classical").collect(), "kidslt6", -1.443, 0.204)

    own = ["pcnv", "avgsen", "tottime", "ptime86", "qemp86", "inc86", "black", "hispan", "born60"]
    crime = het_on(wooldridge_data("crime1", ["narr86", *own]))
    table = crime.poisson("narr86", own, cov="classical").collect()
    printed(table, "pcnv", -0.402, 0.085)
    printed(table, "black", 0.661, 0.074)


def test_the_scale_of_the_counts_and_the_origin_of_a_time_cost_no_digit(het_on):
    at = pl.lit(datetime(2024, 5, 1)) + pl.duration(seconds=pl.col("t"))
    scales = pl.DataFrame({"scale": [1e-9, 0.37, 1e9]})
    rows = DATA.join(scales, how="cross").with_columns(count * pl.col("scale"), at=at)
    found = het_on(rows).poisson("count", ["x", "at"], by="scale").collect()
    plain = DATA.het.poisson("count", ["x", "t"]).tail(2).select("estimate", "std_error", "status")
    assert_same(found.filter(pl.col("term") != "Intercept"), pl.concat([plain] * 3))


@pytest.mark.parametrize("verb", GLM)
def test_separation_is_found_as_by_a_linear_program(het_on, verb):
    random, logit = np.random.default_rng(0), verb == "logit"
    groups = np.repeat(np.arange(60), random.integers(6, 20, 60))
    n = len(groups)
    terms = np.column_stack(
        [random.random(n) < 0.2, random.integers(0, 3, n), random.normal(size=n)]
    )
    y = random.poisson(np.exp(terms @ [0.8, -0.7, 0.5] - 0.3)).clip(0, 1 if logit else None)
    rows = pl.DataFrame(terms, ["a", "b", "c"]).with_columns(g=groups, y=y)
    table = getattr(het_on(rows), verb)("y", ["a", "b", "c"], by="g").collect()
    assert 10 < table.filter(status="separated", term="a").height < 50
    for (group,), own in table.filter(pl.col("status") != "collinear").group_by("g"):
        design, values = np.insert(terms[groups == group], 0, 1, axis=1), y[groups == group]
        gone = separated(design, values, logit)
        assert (own["n_obs"][0], own["status"][0] == "separated") == ((~gone).sum(), gone.any())
        if not gone.all() and np.linalg.matrix_rank(design) == 4:
            expected = maximum(design[~gone], values[~gone], logit)
            np.testing.assert_allclose(own["estimate"].to_numpy(), expected, 1e-7, 1e-9)


def test_more_dummies_than_rows_are_too_many_unless_separation_takes_some_away(het_on):
    a, b = (list(each) for each in ("aabbcdef", "pqpqrstu"))
    rows = pl.DataFrame({"a": a, "b": b, "y": [1, 2, 4, 3, 0, 0, 1, 0]})
    rows = pl.concat(rows.with_columns(pl.col("y") + g, g=g) for g in (0, 1))
    found = het_on(rows).poisson("y", ["a", "b"], by="g").collect().filter(term="a[T.b]")
    assert found["n_obs", "status"].rows() == [(5, "separated"), (8, "too_few_rows")]
    assert found["estimate"].to_list() == [pytest.approx(np.log(7 / 3)), None]


def test_a_separated_group_is_the_fit_on_its_other_rows(het_on):
    """No term's own sign separates here, but the difference of two does."""
    gone = (count == 0) & (pl.col("firm") < 6)
    rows = DATA.with_columns(twin=pl.col("z1") + gone * pl.col("days"))
    cov = het.Cluster("firm")  # One firm loses all its rows.
    found = het_on(rows).poisson("count", ["x", "z1", "twin"], cov=cov).collect()
    rest = DATA.filter(~gone).het.poisson("count", ["x", "z1"], cov=cov)
    assert_same(found.head(2), rest.head(2).drop("status"))
    assert found.tail(2).select("estimate", "status").rows() == [(None, "separated")] * 2


@pytest.mark.parametrize("absorb", [None, "half"])
@pytest.mark.parametrize("verb", GLM)
def test_a_far_out_row_is_not_left_out_with_the_separated_ones(het_on, engine, verb, absorb):
    if engine == "sql" and absorb:
        pytest.skip("these effects need Polars")
    random, row = np.random.default_rng(0), pl.int_range(pl.len()).over("g")
    rows = pl.DataFrame({"g": np.repeat(np.arange(20), 60), "x": random.uniform(0, 10, 1200)})
    rows = rows.with_columns(
        x=pl.when(row == 0).then(10.0 ** (4 + pl.col("g") % 3)).otherwise(x),
        y=(row > 2) * pl.Series(random.random(1200) < 0.3 + rows["x"].to_numpy() / 25).cast(float),
        promo=row.is_in([1, 2]).cast(float),
        half=row % 2,
    )
    options = {"by": "g", "absorb": absorb} if absorb else {"by": "g"}
    found = getattr(het_on(rows), verb)("y", ["x", "promo"], **options).collect()
    rest = getattr(rows.filter(promo=0).het, verb)("y", "x", **options)
    assert set(found["status"]) == {"separated"} and set(found["n_obs"]) == {58}
    assert_same(found.filter(term="x"), rest.filter(term="x").select("estimate", "std_error"), 1e-6)


def test_an_effective_f_whose_variance_is_rounding_is_null_and_weak(het_on):
    """Each cluster has one value of the instrument, so its first-stage residuals sum to 0."""
    rows = DATA.with_columns(z1=(pl.col("z1") > 0).cast(float))
    fit = het_on(rows).iv("y", [], endogenous="d1", instruments="z1", cov=het.Cluster("z1"))
    assert fit.first_stage().collect()["effective_f"].to_list() == [None]
    assert "ok" not in fit.collect()["status"]


def test_bad_groups_of_counts_get_their_statuses(het_on):
    first = pl.col("t") == 1
    spoiled = {
        "non_finite": {"exposure": pl.when(first).then(-np.inf).otherwise("exposure")},
        "perfect_fit": {"count": (x + pl.col("exposure")).exp()},
        "response_out_of_range": {"count": pl.when(first).then(-1).otherwise(count)},
        "separated": {"count": 0},
        "too_few_rows": {"count": pl.when(first).then(count)},
    }
    groups = (DATA.with_columns(g=pl.lit(name), **change) for name, change in spoiled.items())
    rows = pl.concat(groups, how="vertical_relaxed")
    found = het_on(rows).poisson("count", "x", by="g", offset="exposure").collect()
    assert found["status"].equals(found["g"]) and found["std_error"].count() == 0
    assert found.drop_nulls("estimate")["estimate"].to_list() == pytest.approx([0, 1], abs=1e-12)


def test_bad_groups_of_instruments_get_their_statuses(het_on):
    z1 = pl.col("z1")
    spoiled = {
        "collinear": {"d1": 2 * x},
        "not_identified": {"z1": 3 * x, "z2": 1.0},
        "ok": {"z2": 2 * z1 - x},
        "perfect_fit": {"y": 1 + x - pl.col("d1")},
        "weak_instruments": {"z1": pl.col("t").sin(), "z2": pl.col("t").cos()},
    }
    rows = pl.concat(DATA.with_columns(g=pl.lit(name), **each) for name, each in spoiled.items())
    found = het_on(rows).iv("y", "x", by="g", **ONE).collect()
    assert found["status"].equals(found["g"])
    assert found.group_by("g", maintain_order=True).agg(pl.col("estimate").count())[
        "estimate"
    ].to_list() == [2, 0, 3, 3, 3]
    assert_same(found.filter(g="ok"), DATA.het.iv("y", "x", **ONE | {"instruments": "z1"}))
