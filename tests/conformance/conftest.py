"""One suite, run on every engine. HET_SPARK=1 runs it on Spark instead."""

import os
from importlib import import_module

import pytest

from tests.conformance import contract
from tests.support.engines.chain import Chain

ENGINES = {
    "eager": lambda: import_module("tests.support.engines.frames").eager,
    "expressions": lambda: import_module("tests.support.engines.frames").lazy("expressions"),
    "dense": lambda: import_module("tests.support.engines.frames").lazy("dense"),
    "compiled": lambda: import_module("tests.support.engines.frames").compiled,
    "sql": lambda: import_module("tests.support.engines.sql").run,
}
SPARK_ENGINES = {
    "spark_sums": lambda: import_module("tests.support.engines.spark").sums,
    "spark_groups": lambda: import_module("tests.support.engines.spark").groups,
}
CHOSEN = SPARK_ENGINES if os.environ.get("HET_SPARK") == "1" else ENGINES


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
