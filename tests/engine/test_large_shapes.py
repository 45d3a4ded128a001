"""Shapes large enough for several batches, blocks and threads, against plain NumPy."""

import numpy as np
import polars as pl
import pytest

from polars_het.engine import streaming
from polars_het.engine.strategies.dense.tiles import arrange
from tests.support import assert_close


@pytest.mark.parametrize("n_groups", [1, 7, 300, 70_000])
@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_tiles_hold_each_row_once_under_its_group(n_groups, order):
    random = np.random.default_rng(n_groups)
    ids = (n_groups * random.random(100_000) ** 3).astype(np.int32) - (n_groups > 1)
    ids = np.sort(ids) if order == "sorted" else ids
    seen = np.zeros(len(ids), dtype=int)
    for tiles in arrange(ids):
        rows = tiles.rows
        if isinstance(rows, int):
            rows = rows + np.arange(len(tiles) * tiles.length).reshape(len(tiles), -1)
        assert (ids[rows] == tiles.groups[:, None]).all()
        sizes = np.full(len(tiles), tiles.length) if tiles.sizes is None else tiles.sizes
        np.add.at(seen, rows[np.arange(tiles.length) < sizes[:, None]], 1)
    assert (seen == (ids >= 0)).all()


def hc3(x, y):
    q, r = np.linalg.qr(x)
    solve = np.linalg.solve(r, q.T)
    b = solve @ y
    return b, np.sqrt(solve**2 @ ((y - x @ b) / (1 - (q * q).sum(axis=1))) ** 2)


@pytest.mark.parametrize("strategy", ["eager", "dense", "expressions", None])
@pytest.mark.parametrize(
    ("n", "k", "n_groups", "key"),
    [
        (400_000, 2, 1, pl.Int64),
        (400_000, 3, 40, pl.String),
        (600_000, 1, 25_000, pl.Int32),
        (30_000, 35, 3, pl.Float64),
    ],
)
def test_large_skewed_groups_agree_with_qr(monkeypatch, strategy, n, k, n_groups, key):
    random = np.random.default_rng(k)
    x, group = random.normal(size=(n, k)), (n_groups * random.random(n) ** 2).astype(int)
    x[:, 0] += 1e4 * (group % 2)  # so that some groups need a second round
    y = x.sum(axis=1) + random.normal(size=n) * (1 + np.abs(x[:, -1]) % 2)
    y[::97] = np.nan
    names = [f"x{i}" for i in range(k)]
    data = pl.DataFrame(x, names).with_columns(y=y, g=pl.Series(group).cast(key))
    data = pl.concat([data[:1000], data[1000:]], rechunk=False)
    monkeypatch.setattr(streaming, "forced_strategy", strategy)
    monkeypatch.setattr(streaming, "batch_rows", lambda _: n // 3)
    frame = data if strategy == "eager" else data.lazy()
    fit = frame.het.robust_se("y", names, by="g").lazy().collect()
    assert fit.height == len(np.unique(group)) * (k + 1)
    for chosen in {0, min(1, n_groups - 1), n_groups // 2}:
        rows = (group == chosen) & ~np.isnan(y)
        estimates, errors = hc3(np.column_stack([np.ones(rows.sum()), x[rows]]), y[rows])
        ours = fit.filter(g=pl.Series([chosen]).cast(key)[0])
        assert_close(ours["estimate"], estimates)
        assert_close(ours["std_error"], errors)


def test_a_dropped_term_survives_many_refits():
    """Each refit shrinks what is left of it, which must not count as underflow."""
    random = np.random.default_rng(0)
    x = random.uniform(1, 5, 4_000)
    data = pl.DataFrame({"g": np.arange(4_000) % 40, "x": x, "y": x * random.normal(1, 1, 4_000)})
    options = {"by": "g", "method": "ml", "tol": 1e-11}
    fit = data.with_columns(flat=0.1).het.fgls("y", ["x", "flat"], **options)
    assert set(fit["status"]) == {"collinear"}
    assert_close(fit["estimate"].drop_nulls(), data.het.fgls("y", "x", **options)["estimate"])
