"""The macros give the eager call in every pair of features, or raise where they lack one."""

from dataclasses import replace

import duckdb
import pytest

import polars_het as het
from tests.laws.calls import ESTIMATORS
from tests.laws.cases import covering, further, is_accepted
from tests.laws.comparing import assert_equal
from tests.laws.routes import run
from tests.storage.test_stored_fits import ADDED, names, score
from tests.support.engines import frames, sql
from tests.support.engines.chain import Chain

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")

OWN_MACRO = ("poisson", "logit", "2sls")
LEVERAGE = ("HC2", "HC3", "HC4", "HC4m", "HC5")
ACROSS = ("pool", "shrink", "rank", "adjust")
TWO_WAY = ("fit", "predict", "predict a mean", "vcov", "wald", *ACROSS)  # which need no rows
ARRANGED = (
    "fit",
    "bp",
    "white",
    "vcov",
    "wald",
    "first_stage",
    *ACROSS,
)  # which take `absorb` and a window


@pytest.fixture(params=sql.SESSIONS)
def session(request, monkeypatch):
    """A user's settings must change no number."""
    monkeypatch.setattr(sql, "session", request.param)


def has_a_macro(case):
    return (
        is_accepted(case)
        and (case.route, case.responses) == ("live", "one")
        and case.terms in ("columns", "no intercept", "timestamp", "categorical", "effects alone")
        and case.absorbed != "interacted"
        and not case.weights.startswith("decay")
        and case.verb not in ("delta", "effects", "within", "wild_bootstrap", "shrink and predict")
        and case.verb not in ("average_effect", "park")
        and case.verb.split()[0] not in ("koenker_bassett", "calibrate", "anomalies")
        and case.verb.split()[0] not in ("margins", "exponentiate", "checks", "stability")
        and case.estimator not in ("gmm", "gamma", "tweedie", "quantile")
        and (case.estimator not in OWN_MACRO or case.verb in ("fit", "first_stage", "adjust"))
        # A macro has no earlier call whose covariance could have left rows out.
        and (case.verb, case.awkward) != ("augment", "holes")
    )


def is_lacking(case):
    """As the parity table of docs/sql.md has it."""
    absorbs, windowed, counted = (
        case.absorbed != "none",
        case.window != "none",
        case.weights == "frequency",
    )
    verb, estimator = case.verb.split()[0], ESTIMATORS[case.estimator]
    return any(
        [
            case.cov == "CR2"
            and verb in ("fit", "glance", "vcov", "wald", "predict", "first_stage", *ACROSS),
            case.terms == "effects alone",
            (absorbs or windowed) and verb not in ARRANGED,
            absorbs and case.estimator not in ("ols", "2sls"),
            windowed and verb in ("fit", "adjust") and case.estimator not in ("ols", *OWN_MACRO),
            case.cov.startswith("known") and case.estimator in OWN_MACRO,
            windowed and (absorbs or counted),
            absorbs and counted,
            absorbs and verb not in ("bp", "white") and case.cov.startswith("CR3"),
            absorbs
            and verb not in ("bp", "white")
            and case.cov in LEVERAGE
            and case.absorbed == "two",
            absorbs and case.verb == "bp on fitted",
            counted
            and (
                estimator[0] == "gls" or "method" in estimator[1] or verb in ("boxcox", "diagnose")
            ),
            case.estimator == "two-way"
            and (case.verb, case.cov) not in [(each, "classical") for each in TWO_WAY],
            verb == "chow" and case.cov in LEVERAGE[2:],
        ]
    )


def works(case):
    return has_a_macro(case) and not is_lacking(case)


def lacks(case):
    return has_a_macro(case) and is_lacking(case)


WORKING, _ = covering(["sql"], works, only_with_engine=True)
LACKING, _ = covering(["sql"], lacks, only_with_engine=True)


@pytest.mark.parametrize("case", WORKING + further(("sql",), works), ids=str)
def test_a_macro_gives_the_eager_call(case, session):
    call = case.call()
    assert_equal(run(call), run(call.but(engine="eager")), call, "engine")


@pytest.mark.parametrize("case", LACKING + further(("sql",), lacks), ids=str)
def test_what_a_macro_lacks_raises_and_is_never_another_number(case):
    """The error is our own, or names an option that the macro does not have."""
    if case.estimator == "two-way" and case.awkward == "one cluster" and case.verb == "augment":
        call = case.call()  # No group has estimates, so none reaches what is lacking.
        assert_equal(run(call), run(call.but(engine="eager")), call, "engine")
        return
    with pytest.raises(duckdb.Error, match=r"het: \w|Macro het_\w+\(\) does not support"):
        run(case.call())


def is_scored(case):
    return (
        is_accepted(case)
        and (case.route, case.verb.split()[0], case.responses) == ("parquet", "predict", "one")
        and case.terms != "expressions"
        and (case.absorbed != "interacted" or case.terms in ("formula", "learned"))
    )


def is_stored(case):
    """`het_store` takes `absorb` as `het_vcov` does, and no window."""
    same = replace(case, verb="vcov", route="live")
    return is_scored(case) and works(same) and case.window == "none" and case.estimator != "two-way"


def scoring(works):
    fixed = {"verb": ["predict", "predict an interval", "predict a mean"], "route": ["parquet"]}
    return covering(["sql"], works, only_with_engine=True, **fixed)[0] + further(("sql",), works)


@pytest.mark.parametrize("case", scoring(is_scored), ids=str)
def test_het_score_gives_the_restored_prediction(case, session):
    call = case.call()
    table, options = call.fit(frames.eager).store().collect(), ", non_estimable := 'null'"
    kind = {"predict an interval": "'prediction'", "predict a mean": "'confidence'"}
    options += f', "interval" := {kind.get(case.verb, "NULL")}'
    fit = Chain(frames.eager, het.restore(table))
    got = score(table, call.new, names(table, "regressor"), names(table, "key"), options, ADDED)
    assert_equal(got, call.ask(fit).select(ADDED), call, "het_score")


@pytest.mark.parametrize("case", scoring(is_stored), ids=str)
def test_a_fit_from_het_store_gives_the_live_prediction(case, session):
    call = case.call()
    restored = Chain(frames.eager, het.restore(call.fit(sql.run).store().collect()))
    assert_equal(call.ask(restored), call.ask(call.fit(frames.eager)), call, "het_store")
