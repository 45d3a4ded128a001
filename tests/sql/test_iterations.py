"""Polars and SQL end an iteration in the same place, also where there is little to go on."""

import numpy as np
import polars as pl
import pytest

from tests.conformance.hazards import on_polars
from tests.support import ITERATED, assert_same, assert_status
from tests.support.engines.chain import Chain
from tests.support.engines.sql import run


def in_both(sizes, each, **options):
    random = np.random.default_rng(7)
    g = np.repeat(np.arange(len(sizes) * each), np.repeat(sizes, each))
    x = random.uniform(1, 5, len(g))
    data = pl.DataFrame({"g": g, "x": x, "y": 9 + x + x * random.normal(size=len(g))})
    chains = Chain(run, data), on_polars(data)
    return data, *(chain.fgls("y", "x", by="g", **options).collect() for chain in chains)


@pytest.mark.parametrize("method", ["iterated", "ml"])
@pytest.mark.parametrize("variance", ["exp", "linear", "sd", "mean"])
def test_the_engines_agree_on_statuses_down_to_one_residual_df(variance, method):
    data, got, expected = in_both([3, 4, 5, 6, 8], 12, variance=variance, method=method)
    assert_same(got, expected.select("status", "n_obs"))
    assert_status(got.filter(n_obs=3), "too_few_rows")
    if variance == "exp":
        assert "nonpositive_variance" not in got["status"]
    ratios = got["std_error"] / data.het.ols("y", "x", by="g")["std_error"]
    assert ratios.filter(got["status"] == "ok").min() > 1e-3


def test_damping_brings_iterated_exp_weights_to_their_fixed_point():
    data, table, expected = in_both([100], 30, method="iterated")
    assert_status(table, "ok")
    assert_same(table, expected.select("estimate", "std_error", "status"), ITERATED)
    for (g,), rows in data.group_by("g"):
        x, y = np.column_stack([np.ones(100), rows["x"]]), rows["y"].to_numpy()
        b = table.filter(g=g)["estimate"].to_numpy()
        root = np.exp(-x @ np.linalg.lstsq(x, np.log((y - x @ b) ** 2), rcond=None)[0] / 2)
        again = np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0]
        np.testing.assert_allclose(again, b, rtol=ITERATED)
