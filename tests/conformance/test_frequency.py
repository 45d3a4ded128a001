"""Counted rows give the fit on the repeated rows, and a verb that cannot refuses by name."""

import duckdb
import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.conformance.hazards import CLEAN, VERBS, on_polars
from tests.support import assert_null, assert_same

COUNTED = pl.concat([CLEAN.with_columns(g=0), CLEAN[:30].with_columns(g=1)]).with_columns(
    f=pl.col("id") * 7 % 5, y=pl.when(pl.col("id") != 3).then("y")
)
REPEATED = COUNTED[np.repeat(np.arange(COUNTED.height), COUNTED["f"])]
ORDERED = {"newey_west", "goldfeld_quandt", "brown_forsythe", "durbin_watson", "ar1"}
NOT_IN_SQL = {"fgls_iterated", "fgls_ml", "random", "boxcox", "diagnose"}


class Names:
    data = CLEAN.with_columns(g=1)

    def __getattr__(self, name):
        return name


def run(on, verb, data, **weights):
    def start(name, **options):
        return getattr(on(data), name)("y", ["x1", "x2"], by="g", **weights, **options)

    return VERBS[verb].build(start, Names()).collect()


@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_equals_the_fit_on_the_repeated_rows_or_refuses(het_on, engine, verb):
    counts = het.Frequency("f")
    if verb in ORDERED or (engine == "sql" and verb in NOT_IN_SQL):
        with pytest.raises((ValueError, duckdb.Error), match=r"(?i)takes no (het\.)?frequency"):
            run(het_on, verb, COUNTED, weights=counts)
        return
    got = run(het_on, verb, COUNTED, weights=counts)
    if verb == "augment":
        got = got[np.repeat(np.arange(got.height), got["f"])]
    assert_same(got, run(on_polars, verb, REPEATED), VERBS[verb].rel)


def test_counts_cost_nothing_however_large_and_a_bad_one_spoils_only_its_group(het_on):
    counts = [10.0**12, 2.5, -1.0, float("inf")]
    data = pl.concat(CLEAN.with_columns(g=g, f=f) for g, f in enumerate(counts))
    table = het_on(data).ols("y", "x1", by="g", weights=het.Frequency("f"), cov="HC0").collect()
    statuses = ["ok", "fractional_count", "negative_weight", "non_finite"]
    assert table["status"][::2].to_list() == statuses
    assert_null(table[2:], "estimate")
    once = on_polars(CLEAN).ols("y", "x1", cov="HC0").collect()
    assert_same(
        table[:2], once.select("estimate", pl.col("std_error") / 10**6, pl.col("n_obs") * 10**12)
    )
