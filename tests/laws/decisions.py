"""What `rank`, `adjust`, `pool` and `shrink` must be, from each family's rows of the fit."""

from itertools import pairwise

import numpy as np
import polars as pl
from pytest import approx
from scipy.optimize import brentq
from statsmodels.stats.multitest import multipletests

from tests.support.engines import frames


def reml(b, v):
    """μ, Var μ and τ², from every peak that a fine grid shows."""

    def at(between):
        w = 1 / (v + between)
        mean = w @ b / w.sum()
        slope = w**2 @ (b - mean) ** 2 - w.sum() + w @ w / w.sum()
        deviance = w @ (b - mean) ** 2 - np.log(w).sum() + np.log(w.sum())
        return deviance, slope, mean, 1 / w.sum(), between

    grid = [0, *np.geomspace(1e-6 * v.min(), 2 * np.ptp(b) ** 2 + v.min(), 60)]
    peaks = [
        brentq(lambda t: at(t)[1], low, high, xtol=1e-14 * high)
        for low, high in pairwise(grid)
        if at(low)[1] > 0 >= at(high)[1]
    ]
    return min(map(at, [0, *peaks]))[2:]


def _families(call, table, *more):
    return table.with_columns(one=0).partition_by("one", *call.families, *more)


def _rank(call, result, table):
    keys = table.columns[: table.columns.index("term")]
    own = table.filter(term=call.names[0]).select(*keys, b="estimate", se="std_error", one=0)
    joined = result.with_columns(one=0).join(own, on=[*keys, "one"], nulls_equal=True)
    assert joined.height == result.height == own.height
    for family in _families(call, joined):
        # An estimate that holds a dropped term's effect is not tested.
        tested = pl.col("statistic").is_not_null() | (pl.col("status") == "ok")
        usable = family.drop_nulls("se").filter(tested)
        if usable.height < 3:
            assert family["shrunken"].is_null().all()
            assert (family["status"] == "too_few_groups").any() or not family["se"].count()
            assert family.drop_nulls("se").height < 3 or table["estimate"].has_nulls()
            continue
        b, v = usable["b"].to_numpy(), usable["se"].to_numpy() ** 2
        if v.min() > 1e-8 * np.sort(v)[1]:
            mean, variance, between = reml(b, v)
            shrunken = (between * b + v * mean) / (between + v)
            assert usable["shrunken"].to_numpy() == approx(shrunken, rel=1e-7)
            t = (b - mean) / np.sqrt(v + variance)
            assert usable["statistic"].to_numpy() == approx(t, rel=1e-7, abs=1e-9)
            assert family.filter(status="pooled")["shrunken"].to_numpy() == approx(mean)


def _adjust(call, result, table):
    assert result.drop("p_adjusted").equals(table)
    families = _families(call, result.drop_nulls("p_value"), "term")
    for family in families[:: 1 + len(families) // 8]:  # statsmodels collects garbage each time.
        expected = multipletests(family["p_value"].to_numpy(), method="holm")[1]
        assert family["p_adjusted"].to_numpy() == approx(expected, rel=1e-12)


def _pool(call, result, table):
    on = [*call.families, "term"]
    for family in _families(call, table.filter(pl.col("term") != "Intercept"), "term"):
        own, usable = result.join(family[:1, on], on=on), family.drop_nulls("std_error")["estimate"]
        assert own["n_groups"].item() <= len(usable)
        if own["status"].item() == "ok":
            assert usable.min() <= own["estimate"].item() <= usable.max()


def _shrink(call, result, table):
    same = [*table.columns[: table.columns.index("estimate")], "n_obs", "cov"]
    assert result[same].equals(table[same])
    assert not result.filter(term="Intercept")["std_error"].count()


def _predict(call, result, table):
    if call.terms.x or call.absorbed or call.window or set(call.names) != {"x1", "x2"}:
        return
    fit, on = call.fit(frames.eager).shrink("x1", within=call.within).collect(), ["one", *call.keys]
    wide = fit.with_columns(one=0).pivot("term", index=on, values="estimate")
    rows = result.with_columns(one=0).join(wide, on=on, nulls_equal=True).drop_nulls("fitted")
    parts = [pl.col(name) * pl.col(f"{name}_right") for name in call.names]
    line = rows.select(pl.sum_horizontal(*parts, pl.col("^Intercept$"))).to_series()
    assert rows["fitted"].to_numpy() == approx(line.to_numpy(), rel=1e-6)


def check_decision(call, result, table):
    checks = {"rank": _rank, "adjust": _adjust, "pool": _pool, "shrink": _shrink}
    checks["margins and pool"] = _pool
    checks.get(call.verb, _predict)(call, result, table)
