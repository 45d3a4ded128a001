"""Instruments in panels and in interactions."""

import warnings

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.support import assert_close, assert_same
from tests.support.engines import ENGINES
from tests.support.engines.chain import Chain

RANDOM, N = np.random.default_rng(0), 1800
d, z = pl.col("d"), pl.col("z")
ROWS = pl.DataFrame(RANDOM.normal(size=(N, 5)), ["z", "z2", "z3", "u", "v"]).with_columns(
    g=RANDOM.choice(list("abc"), N), unit=pl.int_range(N) // 2, flag=RANDOM.integers(0, 2, N)
)
ROWS = ROWS.with_columns(d=pl.sum_horizontal("z", "z2", "u", "v"), offer=z > 0)
ROWS = ROWS.with_columns(y=d + 2 * pl.col("u"), took=pl.col("offer") & (pl.col("u") > -1))


@pytest.mark.parametrize(
    ("cov", "of_changes"), [("classical",) * 2, ("HC1",) * 2, (het.Cluster("unit"), "HC1")], ids=str
)
def test_overidentification_with_two_periods_is_that_of_first_differences(cov, of_changes):
    numbers = pl.col("y", "d", "z", "z2", "z3")
    changes = ROWS.group_by("unit").agg(numbers.last() - numbers.first())
    expected = changes.het.iv("y ~ 0 + [d ~ z + z2 + z3]", cov=of_changes).het.overidentification()
    found = ROWS.het.iv("y ~ 1 | unit | d ~ z + z2 + z3", cov=cov).het.overidentification()
    assert_same(found, expected["test", "statistic", "p_value"])


@pytest.mark.parametrize(
    "model",
    [
        {"y": "y ~ flag + d:flag + [d ~ z]"},
        {"y": "y ~ I(d**2) + [d ~ z]"},
        {"y": "y ~ poly(d, 2) + [d ~ z]"},
        {"y": "y", "x": (d * pl.col("flag")).alias("both"), "endogenous": "d", "instruments": "z"},
    ],
)
def test_a_term_made_from_an_endogenous_column_is_refused(model):
    with pytest.raises(ValueError, match="is endogenous too"):
        ROWS.het.iv(**model)


def test_one_that_may_be_brings_a_warning_and_a_lag_none():
    for model in ("y ~ d + [d:flag ~ z:flag]", "y ~ d + [exp(d) ~ z]", "y ~ [d ~ z + z:d]"):
        with pytest.warns(het.HetWarning, match="each of its columns"):
            ROWS.het.iv(model)
    with pytest.warns(het.HetWarning, match="each of its columns"):
        ROWS.het.iv("y", ((d - d.mean()) ** 2).alias("square"), endogenous="d", instruments="z")
    with warnings.catch_warnings(action="error"):
        peers = (d.sum().over("unit") - d).alias("peers")
        ROWS.het.iv("y", d.shift().alias("lag"), endogenous="d", instruments=["z", peers])
        ROWS.het.iv("y ~ flag + [d + d:flag ~ z + z2]")


@pytest.mark.parametrize("engine", ["eager", "sql"])
@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]], ids=str)
def test_an_effect_for_each_class_has_the_f_of_that_class_alone(engine, instruments):
    def parts(*names):
        return [(pl.col(n) * (pl.col("g") == c)).alias(n + c) for n in names for c in "abc"]

    run, model = ENGINES[engine](), {"endogenous": parts("d"), "instruments": parts(*instruments)}
    found = Chain(run, ROWS).iv("y", ["g"], cov="HC0", **model).first_stage().collect()
    alone = ROWS.het.iv("y", endogenous="d", instruments=instruments, by="g", cov="HC0")
    assert_same(found, alone.het.first_stage()["f_statistic", "conditional_f", "status"])
    assert set(found["status"]) == {"ok"}


@pytest.mark.parametrize(
    "model",
    [
        "y ~ g + [took:g ~ offer:g]",
        "y ~ [took:g ~ offer:g]",
        "y ~ [took:g ~ I(1 * offer):g]",
        "y ~ 1 | g | took:g ~ offer:g",
    ],
)
def test_a_boolean_in_each_class_is_the_fit_by_class(model):
    found = ROWS.het.iv(model).filter(pl.col("term").str.starts_with("took"))
    expected = ROWS.het.iv("y ~ [took ~ offer]", by="g").filter(term="took[T.True]")
    assert_same(found, expected["estimate", "status"])


def test_a_star_on_both_sides_makes_the_shared_factor_exogenous():
    assert_same(ROWS.het.iv("y ~ [d * g ~ z * g]"), ROWS.het.iv("y ~ g + [d + d:g ~ z + z:g]"))


@pytest.mark.parametrize("sign", ":*")
def test_an_instrumented_event_study_is_that_of_dummies_without_the_base(sign):
    unit, t = np.divmod(np.arange(N), 4)
    rows = ROWS.with_columns(
        unit=unit, t=t, offer=unit % 2, take=unit % 2 * (ROWS["u"] > -1).to_numpy()
    )
    periods = "C(t, Treatment(2))"
    fit = rows.het.iv(f"y ~ 1 | unit + t | {periods}{sign}take ~ {periods}{sign}offer")
    take, offer = (" + ".join(f"I({v} * (t == {s}))" for s in "013") for v in ("take", "offer"))
    expected = rows.het.iv(f"y ~ 1 | unit + t | {take} ~ {offer}")
    assert_same(fit.tail(3), expected["estimate", "std_error"])
    assert fit["estimate", "status"].row(0) == (None, "collinear")
    assert_same(het.restore(fit.het.store()), fit)
    assert_close(fit.het.augment()["fitted"], expected.het.augment()["fitted"], 1e-7)


@pytest.mark.parametrize("sign", [":", " * "])
@pytest.mark.parametrize("dtype", [pl.Int8, pl.Boolean])
@pytest.mark.parametrize("first", [0, 3])
def test_an_event_study_has_the_named_base_however_it_is_coded(sign, dtype, first):
    random, unit, t = np.random.default_rng(1), np.arange(1000) // 5, np.arange(1000) % 5
    offered = (random.random(200) < 0.5)[unit]
    took = offered & (random.random(200) < 0.7)[unit] & (t >= first)
    y = random.normal(size=200)[unit] + took * np.maximum(t - 2, 0) + random.normal(size=1000) / 99
    rows = pl.DataFrame({"unit": unit, "t": t, "offered": offered, "took": took, "y": y})
    period = f"C(t, Treatment(2)){sign}"
    fit = rows.cast({"offered": dtype, "took": dtype}).het.iv(
        f"y ~ 1 | unit + t | {period}took ~ {period}offered"
    )
    assert fit["estimate"][-2:].to_list() == pytest.approx([1, 2], abs=0.01)
    assert fit["estimate"][0] is None and not fit["term"].str.contains("False").any()


def test_a_classical_f_that_hides_weak_classes_warns():
    random = np.random.default_rng(0)
    z, u, e = random.normal(size=(3, 2000))
    rows = pl.DataFrame({"g": list("abcde") * 400, "z": z, "d": 0.13 * z + u, "y": u + e})
    assert rows.het.iv("y ~ g + [d:g ~ z:g]")["status"][0] == "weak_instruments"
    with pytest.warns(het.HetWarning, match="classical first-stage F"):
        assert rows.het.iv("y ~ g + [d:g ~ z:g]", cov="classical")["status"][0] == "ok"
