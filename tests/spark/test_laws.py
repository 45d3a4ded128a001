"""Both of Spark's strategies give the eager call, with each choice that a call can make."""

import pytest

from tests.laws.cases import covering, further, is_accepted
from tests.laws.comparing import assert_equal
from tests.laws.routes import COLUMNS, run

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")

ENGINES = ("spark_sums", "spark_groups")


def works(case):
    """Sums serve no call that needs a group's rows together."""
    ordered = (
        case.absorbed != "none"
        or case.estimator in ("ar1", "random", "two-way")
        or case.cov.startswith(("CR2", "CR3", "newey", "driscoll"))
        or case.verb in ("goldfeld_quandt", "brown_forsythe", "durbin_watson", "wild_bootstrap")
    )
    return (
        is_accepted(case)
        and case.route not in COLUMNS
        and case.terms != "timestamp"
        and not (ordered and case.engine == "spark_sums")
    )


WORKING, _ = covering(ENGINES, works, only_with_engine=True)


@pytest.mark.parametrize("case", WORKING + further(ENGINES, works), ids=str)
def test_spark_gives_the_eager_call(case):
    call = case.call()
    call = call.but(
        rows=call.rows.drop("at").cast({"id": int}), new=call.new.drop("at").cast({"id": int})
    )
    assert_equal(run(call), run(call.but(engine="eager")), call, "engine")
