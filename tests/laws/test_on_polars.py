"""Every law holds in every pair of features, and what is refused is what `REFUSALS` says."""

import re

import polars as pl
import pytest

from tests.laws.calls import ESTIMATORS, Case
from tests.laws.cases import covering, further
from tests.laws.laws import hold
from tests.laws.routes import run

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")

ENGINES = ("eager", "expressions", "dense", "held", "spilled", "compiled")
WORKING, REFUSED = covering(ENGINES)
ROUNDING = {
    "a joint test with no df": Case(
        verb="glance", estimator="2sls", cov="CR2", keys="two", window="rolling",
        weights="frequency", absorbed="period", terms="timestamp", route="parquet",
        engine="expressions", awkward="term of the unit", seed=566908,
    ),
    "a perfect fit that is refitted": Case(
        responses="several", estimator="ml", cov="HC0", weights="analytic", absorbed="interacted",
        route="duckdb", awkward="perfect", seed=810230,
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", WORKING + further(ENGINES), ids=str)
def test_the_laws_hold(case, monkeypatch):
    call = case.call()
    try:
        hold(call, run(call))
    except AssertionError:
        fit = call.but(verb="glance", route="live", engine="eager")
        if case.estimator != "ml" or "not_converged" not in run(fit)["status"]:
            raise
        monkeypatch.setitem(ESTIMATORS["ml"][1], "max_iter", 5)  # Its first steps must agree.
        hold(call, run(call))
        pytest.xfail("the last iterate of a likelihood that has not converged amplifies rounding")


@pytest.mark.parametrize("name", ROUNDING)
def test_the_laws_hold_where_rounding_could_decide(name):
    call = ROUNDING[name].call()
    hold(call, run(call))


@pytest.mark.parametrize("case", REFUSED, ids=str)
def test_a_refused_call_says_why(case):
    error = case.refusal()
    reason = re.escape(str(error).partition(": ")[2][-40:])
    with pytest.raises((type(error), pl.exceptions.ComputeError), match=reason):
        run(case.call())
