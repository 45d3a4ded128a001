"""Every shortcut to a row's group agrees with a dictionary."""

import numpy as np
import polars as pl
import pytest

import polars_het as het
from polars_het.engine.seam.groups import factorise, locate
from tests.support import assert_same

N = 5_000
COLUMNS = {
    "one text": ["b"] * N,
    "no text": pl.Series([None] * N, dtype=pl.String),
    "empty text": [""] * N,
    "other text inside": ["b"] * 70 + ["a"] + ["b"] * (N - 71),
    "null inside": ["b"] * 70 + [None] + ["b"] * (N - 71),
    "texts": [f"store {i * 7 % 11}" for i in range(N)],
    "numbers": [i * 5 % 13 for i in range(N)],
}


@pytest.mark.parametrize("first", COLUMNS)
def test_rows_find_their_keys(first):
    for second in (None, *COLUMNS):
        rows = pl.DataFrame({"a": COLUMNS[first]} | ({"b": COLUMNS[second]} if second else {}))
        keys, ids = factorise(rows)
        assert keys.equals(rows.unique().sort(rows.columns, nulls_last=True))
        assert keys[ids].equals(rows)
        others = keys.with_columns(pl.col(pl.String).fill_null("") + "?", pl.col(pl.Int64) + 20)
        for known in (pl.concat([others, keys]).unique(), keys[1:], others):
            places = {key: i for i, key in enumerate(known.rows())}
            assert locate(rows, known).tolist() == [places.get(key, -1) for key in rows.rows()]


@pytest.mark.parametrize("by", [None, "numbers", ["one text", "texts"]])
@pytest.mark.parametrize("cov", ["HC3", het.Cluster("numbers"), het.NeweyWest("t", lags=2)])
def test_long_batches_of_several_responses_give_the_eager_fit(by, cov):
    values = np.random.default_rng(0).normal(size=(3, N))
    values[1, ::9] = np.nan
    rows = pl.DataFrame(COLUMNS | dict(zip("uvx", values, strict=True))).with_row_index("t")
    eager, lazy = (f.het.ols(["u", "v"], "x", by=by, cov=cov) for f in (rows, rows.lazy()))
    assert_same(lazy.collect(), eager)
