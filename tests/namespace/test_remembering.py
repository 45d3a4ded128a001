"""What is remembered between calls changes no result."""

import polars as pl
import pytest

import polars_het as het
from tests.scoring.fits import FITS, NEW, ROWS
from tests.support import assert_same


@pytest.mark.filterwarnings("ignore::polars_het.HetWarning")
@pytest.mark.parametrize("name", FITS)
def test_rows_that_are_scored_one_by_one_get_what_they_get_together(name):
    fit, new = FITS[name](), NEW.head(27)
    singly = pl.concat(fit.het.predict(row) for row in new.iter_slices(1))
    assert_same(singly, fit.het.predict(new.lazy()).collect()[singly.columns[new.width :]])


def test_other_options_and_other_types_get_their_own_plan():
    fit, new = ROWS.het.robust_se("y", "x", by="firm"), ROWS["x", "firm"].tail(3)
    for rows, options in [
        (new, {"interval": "confidence"}),
        (new, {"interval": "confidence", "level": 0.5}),
        (new, {"interval": "confidence", "level": 0.5, "cov": "HC0"}),
        (new.with_columns(pl.col("firm") + 0.0), {"interval": "confidence", "level": 0.5}),
        (new, {"prefix": "a_"}),
    ]:
        for _ in range(4):
            expected = fit.het.predict(rows.lazy(), **options).collect()
            assert_same(fit.het.predict(rows, **options), expected)


def test_a_design_serves_other_rows_and_keeps_nothing_of_a_chain():
    first = ROWS.het.ols("y ~ scale(x) + k", by="g")
    first.het.fgls(z="p").het.robust_se(cov=het.Cluster("firm"))
    rows = ROWS.with_columns(p=pl.lit(None, pl.Float64), x=pl.col("x") * 3).filter(
        pl.col("k") != "u"
    )
    anew = rows.with_columns(unused=0).het.ols("y ~ scale(x) + k", by="g")
    assert_same(rows.het.ols("y ~ scale(x) + k", by="g"), anew)


def test_a_design_that_warns_does_so_each_time():
    for _ in range(2):
        with pytest.warns(het.HetWarning, match="is just x"):
            ROWS.het.ols("y ~ x**2")
