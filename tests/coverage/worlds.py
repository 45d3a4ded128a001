"""Simulated groups whose truth is known. Every slope of `x` is 0.5, and every other slope is 0."""

import numpy as np
import polars as pl
from scipy.signal import lfilter
from scipy.special import expit

SLOPE = 0.5
OTHERS = [f"w{i}" for i in range(7)]
INSTRUMENTS = [f"z{i}" for i in range(8)]
CLUSTER_ROWS, FAMILY_ROWS = 10, 30


def _rows(random, groups, n, x, error, **more):
    """A response for each estimator, from regressors and errors of shape (groups, n)."""
    shape, t = (groups, n), np.tile(np.arange(n), groups)
    noise, first = random.normal(size=(2, *shape))
    z = random.normal(size=(len(INSTRUMENTS), *shape))
    spread, mean = np.exp(0.4 * x), np.exp(0.5 + SLOPE * x)
    one, many = (each + 0.7 * error + 0.7 * first for each in (z[0] + z[1], 0.7 * z.sum(axis=0)))
    columns = {
        "x": x,
        "plain": SLOPE * x + error,
        "y": SLOPE * x + spread * error,
        "precision": spread**-2,
        "positive": 20 + SLOPE * 6 * x + error,
        "count": random.poisson(mean * random.gamma(1, 1, shape)),
        "won": random.random(shape) < expit(SLOPE * x),
        "d": one,
        "effect": SLOPE * one + error,
        "d8": many,
        "effect8": SLOPE * many + error,
        "exogenous": SLOPE * one + noise,
        **dict(zip(INSTRUMENTS, z, strict=True)),
        **dict(zip(OTHERS, random.normal(size=(len(OTHERS), *shape)), strict=True)),
        "cost": mean * random.gamma(1, 1, shape),
        "claims": random.gamma(random.poisson(np.sqrt(mean)), np.sqrt(mean)),  # of power 1.5
    }
    keys = {"g": np.repeat(np.arange(groups), n), "t": t, "arm": t % 2, "pair": t // 2}
    return pl.DataFrame(keys | {name: each.ravel() for name, each in (columns | more).items()})


def independent(random, groups, n):
    """`y` has a variance that grows with x, and `count` twice or more that of Poisson's law."""
    return _rows(random, groups, n, *random.normal(size=(2, groups, n)))


def spreading(random, groups, n):
    """`skewed` has exponential errors whose scale grows with x, and `wild` has Cauchy's."""
    x, shape = random.uniform(-2, 2, size=(groups, n)), (groups, n)
    columns = {
        "x": x,
        "plain": SLOPE * x + random.normal(size=shape),
        "wild": SLOPE * x + random.standard_cauchy(shape),
        "skewed": SLOPE * x + (3 + x) * random.exponential(size=shape),
        "cost": np.exp(0.5 + SLOPE * x) * random.gamma(1, 1, shape),
    }
    columns["count"] = random.poisson(columns["cost"])
    keys = {"g": np.repeat(np.arange(groups), n), "t": np.tile(np.arange(n), groups)}
    return pl.DataFrame(keys | {name: each.ravel() for name, each in columns.items()})


def slope_at(q):
    return float(SLOPE - np.log(1 - q))


def persistent(random, groups, n):
    """The regressor and the error each have an autocorrelation of 0.5."""
    shocks = random.normal(size=(2, groups, n + 20)) * np.sqrt(0.75)
    return _rows(random, groups, n, *lfilter([1.0], [1.0, -0.5], shocks)[:, :, 20:])


def clustered(random, groups, count):
    """Half of the variance of the regressor, and of the error, is common to a cluster."""
    shared = random.normal(size=(2, groups, count)).repeat(CLUSTER_ROWS, axis=2)
    x, error = (shared + random.normal(size=shared.shape)) / np.sqrt(2)
    cluster, place = np.divmod(np.arange(x.size).reshape(x.shape) % x.shape[1], CLUSTER_ROWS)
    return _rows(random, groups, x.shape[1], x, error, cluster=cluster, place=place)


def families(random, count, size):
    """Groups whose `true` slopes have a standard deviation of 0.3 around 0.5."""
    g = np.repeat(np.arange(count * size), FAMILY_ROWS)
    x, error = random.normal(size=(2, len(g)))
    true = (SLOPE + 0.3 * random.normal(size=count * size))[g]
    columns = {"x": x, "y": true * x + error, "alike": SLOPE * x + error, "true": true}
    return pl.DataFrame({"family": g // size, "g": g, **columns})
