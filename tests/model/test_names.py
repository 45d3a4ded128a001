"""One name has one meaning, or there is a warning."""

import warnings

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.support import assert_same

RANDOM, i = np.random.default_rng(0), np.arange(90)
TRIAL = pl.DataFrame(
    {"arm": np.array(["control", "v1", "v2"])[i % 3], "segment": i // 45, "t": i}
    | dict(zip("xyz", RANDOM.normal(size=(3, 90)), strict=True))
)
UNEVEN = TRIAL.filter((pl.col("segment") == 0) | (pl.col("arm") != "control"))


@pytest.mark.parametrize(
    "call",
    [
        lambda rows: rows.het.ols("y ~ arm", by="segment"),
        lambda rows: rows.het.fgls("y ~ x * C(arm)", by="segment"),
        lambda rows: rows.lazy().het.ols("y", "arm", by="segment").het.wald("arm[T.v2]").collect(),
        lambda rows: rows.lazy().het.ols("y", "arm", by="segment").het.store().collect(),
        lambda rows: rows.het.ols("y", "arm", by=het.Window("t", 45, every=89)),
        lambda rows: het.combine(rows.het.partial("y", "arm", by="segment")),
        lambda rows: rows.het.ols("y", "x", by="segment").het.variance_model("arm"),
        lambda rows: het.compare(
            *(part.het.ols("y", "arm") for part in rows.partition_by("segment"))
        ),
    ],
)
def test_another_base_level_warns_and_names_the_cure(call):
    with pytest.warns(het.HetWarning, match="Treatment"):
        call(UNEVEN)
    with warnings.catch_warnings(action="error", category=het.HetWarning):
        call(TRIAL)


@pytest.mark.filterwarnings("error::polars_het.HetWarning")
def test_what_does_not_depend_on_the_base_does_not_warn():
    fit = UNEVEN.het.ols("y ~ C(arm, Treatment('control'))", by="segment")
    assert fit.filter(segment=1)["status"][0] == "collinear"
    assert UNEVEN.het.ols("y ~ arm - 1", by="segment").height == 5
    assert UNEVEN.het.bp("y ~ arm", by="segment").height == 2


DATES = [
    *["26 Jul 2013", "26-Jul-13", "26JUL2013", "July 26, 2013", "Jul 26 2013 3:05PM", "Jul-2013"],
    *["Fri, 26 Jul 2013 10:00:00 +0000", "Friday, July 26th, 2013", "2013-Jul-26", "26. 7. 2013"],
    *["2013Q3", "Q3 2013", "2013-W30", "07/2013", "20130726T101500Z", "3:45 PM", "2013年7月26日"],
]


@pytest.mark.parametrize("text", DATES)
def test_text_that_is_a_date_warns(text):
    rows = TRIAL.with_columns(day=pl.Series([text, text.replace("3", "4")] * 45))
    with pytest.warns(het.HetWarning, match="look like dates"):
        rows.het.ols("y", "day")


@pytest.mark.filterwarnings("error::polars_het.HetWarning")
@pytest.mark.parametrize(
    "levels", [("May", "June"), ("Mon", "Tue"), ("Q1", "Q2"), ("market 1", "market 2")]
)
def test_other_text_does_not(levels):
    assert TRIAL.with_columns(k=pl.Series(levels * 45)).het.ols("y", "k").height == 2


def test_an_interaction_has_one_row_in_a_comparison_whatever_its_order():
    fits = TRIAL.het.ols("y ~ x * z + arm:x"), TRIAL.het.ols("y ~ z * x + x:arm")
    for terms in (None, ["z:x", "x:arm"]):
        table = het.compare(*fits, terms=terms, brackets=None).to_frame()
        assert table["(1)"].equals(table["(2)"])
        assert "x:z" in table["term"] and "z:x" not in table["term"]


def test_a_categorical_with_one_dummy_goes_by_its_name_in_arithmetic():
    fit = TRIAL.filter(pl.col("arm") != "v2").het.robust_se("y ~ arm * x")
    for short, full in [
        ("arm / Intercept", "arm[T.v1] / Intercept"),
        ("arm:x + arm", "arm[T.v1]:x + arm[T.v1]"),
    ]:
        assert_same(fit.het.delta(short), fit.het.delta(full).drop("term"))
        assert_same(fit.het.wald(f"{short} = 1"), fit.het.wald(f"{full} = 1"))
    assert_same(fit.het.delta(pl.col("arm") * 2), fit.het.delta("2 * arm[T.v1]").drop("term"))
    with pytest.raises(pl.exceptions.ColumnNotFoundError, match="the name of several"):
        TRIAL.het.ols("y ~ arm").het.delta("arm / Intercept")


def test_a_column_named_by_a_dot_is_not_all_the_others():
    dotted = TRIAL.rename({"x": "."})
    assert_same(dotted.het.ols("y ~ z + `.`"), dotted.het.ols("y", ["z", "."]))
