"""A kind of fit does only what it declares, and predicts the same after it is stored."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import polars_het as het
from polars_het.common.capabilities import Capability
from polars_het.estimators.base import Estimator
from polars_het.estimators.registry import KINDS, kind_of
from polars_het.fitting.estimates import Inference
from polars_het.fitting.kinds import FitKind
from polars_het.model.specification import ModelArguments
from tests.storage.test_stored_fits import ADDED, score
from tests.support import assert_same

RANDOM, N = np.random.default_rng(3), 240
ROWS = pl.DataFrame({name: RANDOM.uniform(size=N) for name in ("x", "z", "z2", "e")})
ROWS = ROWS.with_columns(t=np.arange(N), unit=np.arange(N) // 8, period=np.arange(N) % 8)
ROWS = ROWS.with_columns(x=pl.sum_horizontal("x", "z", "z2") / 3)
ROWS = ROWS.with_columns(y=(1 + pl.col("x")) * (2 + pl.col("e")) / 7)

OMEGAS = [het.AR1("t"), het.RandomEffects("unit"), het.RandomEffects("unit", "period"), np.eye(N)]
CALLS = [
    *((verb, "y ~ x", {}) for verb in ("ols", "poisson", "logit", "tweedie", "quantile")),
    ("quantile", "y ~ x", {"q": [0.5]}),
    *(("gls", "y ~ x", {"omega": omega}) for omega in OMEGAS),
    *(("iv", "y ~ [x ~ z + z2]", {"method": method}) for method in ("2sls", "gmm")),
    *(
        ("fgls", "y ~ x", {"variance": variance, "method": method})
        for variance in ("exp", "linear", "sd", "mean")
        for method in ("two_step", "iterated", "ml")
    ),
]


@pytest.fixture(scope="module")
def fits():
    made = (getattr(ROWS.het, verb)(model, **options) for verb, model, options in CALLS)
    return {kind_of(fit.het.store()["model"][0]["estimator"]).id: fit for fit in made}


def test_the_calls_make_every_registered_kind(fits):
    assert fits.keys() == KINDS.keys()


@pytest.mark.parametrize("name", KINDS)
def test_a_kind_predicts_the_same_after_storing(fits, name):
    def predicted(fit):
        return fit.het.predict(ROWS).drop(ROWS.columns).rename(lambda n: n.removesuffix("_0.5"))

    stored, live = fits[name].het.store(), predicted(fits[name])
    assert live["std_error"].is_not_null().all()
    assert_same(predicted(het.restore(stored)), live)
    by = [key for key in ["quantile"] if key in stored.columns]
    assert_same(score(stored, ROWS.with_columns(quantile=0.5), ["x"], by, "", ADDED), live)


@dataclass(frozen=True, eq=False)
class Unfinished(Estimator):
    can: frozenset

    @property
    def kind(self):
        return FitKind("unfinished", "unfinished fit", self.can)


def unfinished(*can, model="y ~ x", cov="classical", **options):
    can = (Capability.CLASSICAL, *can)
    verbs = het.Het(ROWS)
    call = verbs._call("unfinished", ModelArguments(model, **options))
    return verbs._coefficients(call.using(cov, Unfinished(frozenset(can))), Inference())


USES = {
    "predict": lambda: unfinished().het.predict(ROWS),
    "store": lambda: unfinished().het.store(),
    "glance": lambda: unfinished().het.glance(),
    "summary": lambda: unfinished().het.summary(),
    "compare": lambda: het.compare(unfinished()),
    "plot": lambda: unfinished().het.plot.coefficients(),
    "shrink": lambda: unfinished(by="period").het.shrink(),
    "bp": lambda: unfinished().het.bp(),
    "HC1": lambda: unfinished(cov="HC1"),
    "HC3": lambda: unfinished(Capability.SCORES, cov="HC3"),
    "absorb": lambda: unfinished(model="y ~ x | unit"),
    "window": lambda: unfinished(by=het.Window("t", 50)),
    "frequency": lambda: unfinished(weights=het.Frequency("period")),
    "interval": lambda: unfinished(Capability.PREDICTION).het.predict(ROWS, "prediction"),
}


@pytest.mark.parametrize("use", USES)
def test_a_new_kind_is_refused_until_it_opts_in(use):
    with pytest.raises(ValueError, match=r"unfinished fit.*does not offer that"):
        USES[use]()


def test_a_new_kind_has_what_it_opts_in_to():
    found = unfinished(Capability.PREDICTION).het.predict(ROWS)
    assert_same(found, ROWS.het.ols("y ~ x").het.predict(ROWS))
