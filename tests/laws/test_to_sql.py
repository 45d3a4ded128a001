"""The query of `to_sql` gives `predict`, whatever features the fit has."""

import polars as pl
import pytest

from polars_het.namespace.predictions import PredictionVerbs
from tests.laws.cases import further
from tests.laws.routes import run
from tests.scoring.fits import assert_scores
from tests.support.databases import DuckDB

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")


CASES = [
    *further(("eager",), least=50, verb="predict"),
    *further(("eager",), least=10, verb="shrink and predict"),
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_query_gives_predict(case, monkeypatch):
    call, fits = case.call(), []

    def noted(self, new, **_):
        fits.append(self._frame)
        return new

    with monkeypatch.context() as patch:
        patch.setattr(PredictionVerbs, "predict", noted)
        run(call)
    new = call.new.with_columns(i=pl.row_index(), square=pl.col("n").cast(pl.Float64) ** 2 / 1e9)
    assert_scores(DuckDB(), fits[0], new, non_estimable="null")
