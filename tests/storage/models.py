"""Models of every kind, on data with a timestamp, a categorical and some bad groups."""

from datetime import datetime

import numpy as np
import polars as pl

import polars_het as het
from tests.support import reference_data

_GOOD = reference_data().with_columns(
    at=pl.lit(datetime(2026, 1, 1)) + pl.duration(microseconds=pl.col("id") * 7919 % 1009 * 1001),
    flag=pl.col("id") % 3 == 0,
    f=pl.col("id") % 3 + 1,
)
_A = _GOOD.filter(g="a")
DATA = pl.concat(
    [
        _GOOD,
        _A.head(2).with_columns(g=pl.lit("few")),
        _A.with_columns(g=pl.lit("flat"), x2=4.0),
        _A.with_columns(g=pl.lit("lone"), x2=(pl.col("id") == pl.col("id").max()) * 1.0),
        _A.with_columns(g=pl.lit("exact"), y=1 + pl.col("x1")),
        _A.with_columns(g=pl.lit(None, pl.String)),
    ]
)
NEW = DATA.drop("y").with_columns(
    x1=pl.col("x1") + 0.25,
    x2=pl.when(pl.col("id") % 11 > 0).then(pl.col("x2") + pl.col("id") % 2),
    g=pl.when(pl.col("id") % 13 > 0).then("g").otherwise(pl.lit("unseen")),
    region=pl.col("region").shuffle(1).replace("south", "nowhere"),
)[np.random.default_rng(0).permutation(DATA.height)]

X = ["x1", "x2"]
MODELS = {
    "ols": lambda on: on.ols("y", X, by="g"),
    "timestamp": lambda on: on.robust_se("y", ["at", "x2"], by="g"),
    "weighted": lambda on: on.ols("y", X, by="g", weights="w", cov=het.Cluster("firm")),
    "origin": lambda on: on.robust_se("y", X, by=["g", "flag"], intercept=False, cov="HC1"),
    "known": lambda on: on.ols("y", X, by="g", cov=het.Known("omega", 2.0)),
    "counted": lambda on: on.robust_se("y", X, by="g", weights=het.Frequency("f")),
    "exp": lambda on: on.fgls("y", ["at", "x1"], by="g", cov="HC3"),
    "fitted": lambda on: on.fgls("y", X, by="g", z=[het.fitted(), "z"], variance="sd", weights="w"),
    "ml": lambda on: on.fgls("y", X, by="g", z=["z"], method="ml"),
    "mean": lambda on: on.fgls("y", X, by="g", variance="mean", method="ml"),
    "random": lambda on: on.gls("y", X, by="g", omega=het.RandomEffects("firm")),
    "categorical": lambda on: on.fgls("y", ["region", *X], by="g"),
    "formula": lambda on: on.robust_se("log(y) ~ log(x1) * C(region) + flag + C(f)", by="g"),
    "learned": lambda on: on.fgls(
        "scale(y) ~ poly(z, 2) + bs(center(x1), df=4) + ns(x2, 2) + I(center(w) * scale(t))"
        " + cr(omega, 2, constraints='center')",
        by="g",
        z="z",
    ),
}


def absorbed(on):
    return on.ols("y ~ x1 + x2 | firm + year", by="g", cov=het.Cluster("firm"))
