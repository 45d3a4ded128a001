"""One suite, run on every engine. HET_SPARK=1 runs it on Spark instead."""

import os

import pytest

from tests.conformance import contract
from tests.support.engines import ENGINES, FOREIGN
from tests.support.engines.chain import Chain

ON_SPARK = os.environ.get("HET_SPARK") == "1"
CHOSEN = {
    name: run
    for name, run in ENGINES.items()
    if name.startswith("spark") == ON_SPARK and name not in FOREIGN  # Those only convert.
}


@pytest.fixture(scope="session", params=CHOSEN)
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def het_on(engine):
    """`het_on(df).ols("y", ["x"], by="g").bp().collect()` runs the chain on the engine."""
    run = CHOSEN[engine]()

    def checked(data, calls):
        result = run(data, calls)
        contract.check(result, data, calls)
        return result

    return lambda data: Chain(checked, data)


@pytest.fixture(params=["unweighted", "weighted"])
def weighted(request):
    return request.param == "weighted"
