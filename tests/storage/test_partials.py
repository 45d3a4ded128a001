"""Parts merge into the fit on all their rows."""

import numpy as np
import polars as pl
import pytest

import polars_het as het
from polars_het.estimators.registry import LATEST_FORMAT
from tests.storage.models import DATA, NEW
from tests.support import assert_same

MERGED = 1e-9
MODELS = {
    "plain": {"y": "y", "x": ["x1", "x2"]},
    "timestamp": {"y": "y", "x": ["at", "x1"], "weights": "w"},
    "origin": {"y": "y", "x": ["x1", "x2"], "intercept": False},
    "counted": {"y": "y", "x": ["x1", "flag"], "weights": het.Frequency("f")},
    "categorical": {"y": "y", "x": ["x1", "region"], "weights": "w"},
    "formula": {"y": "log(y) ~ x1 + I(x1**2) + x1:region"},
}


def assert_as_on_all_rows(combined, fit):
    for verb in (
        lambda on: on.ols(),
        lambda on: on.robust_se(cov="HC0"),
        lambda on: on.glance(cov="HC1"),
        lambda on: on.bp(),
        lambda on: on.bp(z=het.fitted(), studentize=False),
        lambda on: on.white(),
    ):
        got, expected = (
            verb(each.het).drop("p_value", "f_p_value", strict=False) for each in (combined, fit)
        )
        assert_same(got, expected, MERGED)


def parts_of(data, size, **model):
    return [rows.het.partial(**model) for rows in data.iter_slices(size)]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("size", [7, 200])
def test_parts_in_any_order_and_in_stages_give_the_fit_on_all_rows(name, size):
    data = DATA.filter(pl.col("g").ne_missing("exact")).sample(fraction=1, shuffle=True, seed=size)
    parts, fit = parts_of(data, size, by="g", **MODELS[name]), data.het.ols(by="g", **MODELS[name])
    assert_as_on_all_rows(het.combine(pl.concat(parts[::-1]).lazy()), fit)
    running = het.combine(parts[1:]).het.partial()
    assert_as_on_all_rows(het.combine([parts[0], running]), fit)


@pytest.mark.parametrize("by", ["flag", ["flag", "g"], []])
def test_groups_roll_up(by):
    data = DATA.filter(pl.col("g").ne_missing("exact"))
    parts = parts_of(data, 90, by=["g", "flag"], **MODELS["timestamp"])
    combined, fit = het.combine(parts, by=by), data.het.ols(by=by, **MODELS["timestamp"])
    assert_same(combined.het.robust_se(cov="HC1"), fit.het.robust_se(cov="HC1"), 1e-7)
    assert_same(het.restore(combined.het.store()).het.predict(NEW), fit.het.predict(NEW), MERGED)
    if by:
        assert_same(combined.het.filter(flag=True), fit.filter(flag=True), 1e-7)


def test_sixty_days_of_nanosecond_stamps_and_a_nearly_exact_fit():
    random = np.random.default_rng(0)
    t, x = np.arange(120) * 500, random.normal(size=120)
    y = 3 + t / 1e4 + x + 1e-4 * random.normal(size=120) * np.exp(x / 2)
    data = pl.DataFrame({"t": t + 17 * 10**17, "x": x, "y": y})
    model = {"y": "y", "x": ["t", "x"]}
    assert_as_on_all_rows(het.combine(parts_of(data, 2, **model)), data.het.ols(**model))


def test_a_bad_part_gives_its_group_a_status():
    spoiled = DATA.with_columns(
        x1=pl.when((pl.col("id") == 5) & (pl.col("g") == "a")).then(np.inf).otherwise("x1"),
        w=pl.when(pl.col("g") == "b").then(-pl.col("w")).otherwise("w"),
        y=pl.when(pl.col("g") != "c").then("y"),
    )
    model = {"y": "y", "x": "x1", "by": "g", "weights": "w"}
    assert_same(het.combine(parts_of(spoiled, 50, **model)), spoiled.het.ols(**model), MERGED)


PARTS = DATA.het.partial("y", "x1", by="g")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: het.combine(PARTS, cov="HC3"), "only their sums"),
        (lambda: het.combine(PARTS).het.fgls(), "only their sums"),
        (lambda: het.combine(PARTS).het.boxcox(), "only their sums"),
        (lambda: het.combine(PARTS).het.augment(), "only their sums"),
        (lambda: het.combine(PARTS, by="x1"), "no key"),
        (lambda: het.combine([PARTS, DATA.het.partial("y", "x2", by="g")]), "different models"),
        (
            lambda: het.combine([PARTS, DATA.het.partial("y", "x1", by="g", intercept=False)]),
            "different",
        ),
        (
            lambda: het.combine(
                [DATA.het.partial("y", f(pl.col("x1"))) for f in (pl.Expr.log, pl.Expr.exp)]
            ),
            "different",
        ),
        (lambda: het.combine(PARTS.with_columns(format_version=LATEST_FORMAT + 1)), "newer"),
        (lambda: het.combine(PARTS.with_columns(pl.col("n_obs") + 1)), "damaged"),
        (lambda: het.restore(PARTS), "lacks the columns"),
        (lambda: DATA.het.partial("y", pl.col("x1").shift()), "other rows"),
        (lambda: DATA.het.partial("y ~ C(id)"), "at most 22"),
        (lambda: DATA.het.fgls("y", "x1").het.partial(), "least squares"),
    ],
)
def test_what_sums_cannot_give_raises(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
