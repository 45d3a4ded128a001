"""pandas, Arrow and DuckDB data give the eager call, with each choice of every feature.

So does a LazyFrame that is fitted a share of its groups at a time.
"""

import pytest

from tests.laws.calls import COLUMNS
from tests.laws.cases import covering, further, is_accepted
from tests.laws.comparing import assert_equal
from tests.laws.routes import run
from tests.support.engines import FOREIGN

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")


def works(case):
    return is_accepted(case) and case.route not in COLUMNS


def is_divided(case):
    return works(case) and case.keys != "none"


CASES = covering(FOREIGN, works, only_with_engine=True)[0] + further(FOREIGN, works)
CASES += covering(("shares",), is_divided, only_with_engine=True)[0]
CASES += further(("shares",), is_divided)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_another_frame_gives_the_eager_call(case):
    call = case.call()
    assert_equal(run(call), run(call.but(engine="eager")), call, "engine")
