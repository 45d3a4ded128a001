"""Fits of every kind, and new rows with all that can go wrong in them."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import numpy as np
import polars as pl

import polars_het as het

ODD = ["it's", 'a "b"', "c\\d", "e:f", "${env:HOME}", "x');\nDROP TABLE t;\n--", "é{0}%s", ""]


def _rows(n, seed):
    random = np.random.default_rng(seed)
    x, z, i = random.normal(size=n), random.normal(size=n), np.arange(n)
    firm, day, start = random.integers(0, 9, n), random.integers(0, 40, n), datetime(2024, 3, 9)
    instants = [start + timedelta(microseconds=int(us)) for us in random.integers(0, 10**10, n)]
    rows = pl.DataFrame(
        {
            "i": i,
            "g": random.choice(["a", "b", "c"], n),
            "h": random.integers(0, 2, n),
            "x": x,
            "z": z,
            "p": np.exp(z),
            "n": random.integers(-9, 9, n).astype(np.int32),
            "k": random.choice(["u", "v", "w"], n),
            "odd": random.choice(ODD, n),
            "flag": random.random(n) < 0.4,
            "firm": firm,
            "year": firm % 2 * 3 + random.integers(0, 3, n),  # No row ties odd firms to even ones.
            "day": [date(1969, 12, 20) + timedelta(int(each)) for each in day],
            "at": instants,
            "big": 2**60 + random.integers(0, 900, n),
            "price": pl.Series([Decimal(int(c)) / 100 for c in random.integers(1, 999, n)]),
            "y": 1 + x + np.sin(z) + firm / 9 + random.normal(size=n),
            "count": random.poisson(np.exp(x / 2)),
            "won": random.random(n) < 1 / (1 + np.exp(-x)),
        }
    )
    return rows.with_columns(
        pl.col("price").cast(pl.Decimal(9, 2)),
        zoned=pl.col("at").dt.replace_time_zone("America/New_York"),
        some=pl.when(pl.col("g") != "a").then("g"),
        share=pl.col("h") / 10,
        narrow=pl.col("x").cast(pl.Float32),
        tenths=(pl.col("firm") / 10).cast(pl.Float32),
        twice=2 * pl.col("x"),
        **{'we"ird {0}; --': pl.col("z"), "select": pl.col("k"), "^x.*$": pl.col("p")},
    )


def _spoiled(rows):
    i = pl.col("i")

    def sometimes(name, place, *values):
        found = pl.col(name)
        for j, value in enumerate(values):
            found = (
                pl.when(i % 41 == place + j).then(pl.lit(value, rows.schema[name])).otherwise(found)
            )
        return found.alias(name)

    return rows.with_columns(
        sometimes("x", 0, None, np.nan, np.inf, -np.inf, 4000.0, -4000.0),
        sometimes("p", 6, 0.0, -1.0, None, -3.0),
        sometimes("g", 10, None, "unseen"),
        sometimes("k", 12, None, "unseen"),
        sometimes("firm", 14, None, 99),
        sometimes("year", 16, 0, 5),
        sometimes("n", 18, None, 0),
        *(sometimes(name, 20 + j, None) for j, name in enumerate(["flag", "day", "at", "price"])),
        sometimes("twice", 25, 0.5),
    )


ROWS, NEW = _rows(600, 0), _spoiled(_rows(170, 1))
LACKING = ROWS.filter((pl.col("g") != "b") | (pl.col("k") != "u"))
SEPARATED = ROWS.with_columns(count=pl.col("count") * (pl.col("k") != "w"))
FAILING = ROWS.filter((pl.col("g") != "c") | (pl.col("i") < 3))


def _ols(formula, by="g", rows=ROWS):
    return lambda: rows.het.ols(formula, by=by)


FITS = {
    "plain": _ols("y ~ x + z"),
    "no groups": _ols("y ~ x + k", None),
    "a constant": _ols("y ~ 1", None),
    "one group": _ols("y ~ x", "g", ROWS.filter(g="a")),
    "no constant": _ols("y ~ 0 + k + x"),
    "a failed group": _ols("y ~ x + z + p + n", "g", FAILING),
    "no estimates": _ols("y ~ x + z + p", "g", ROWS.head(2)),
    "keys of many types": _ols("y ~ x", ["some", "flag", "share"]),
    "a date as the key": _ols("y ~ x", "day"),
    "odd keys": _ols("y ~ x", "odd"),
    "a computed key": _ols("y ~ x", (pl.col("big") % 3).alias("third")),
    "odd names": lambda: ROWS.het.ols("y", ['we"ird {0}; --', "select", "^x.*$", "odd"], by="h"),
    "a level that a group lacks": _ols("y ~ x + k", "g", LACKING),
    "interactions": _ols("y ~ x * k + k:flag + C(h):z"),
    "many dummies": _ols("y ~ x * C(day)", None),
    "whole numbers": _ols("y ~ n + big + flag"),
    "times": _ols("y ~ day + at"),
    "a zoned time": _ols("y ~ zoned + price + narrow"),
    "arithmetic": _ols("y ~ log(p) + sqrt(p) + I(x / n) + I(p ** -0.5) + abs(z) + log1p(p)"),
    "more arithmetic": _ols("y ~ sin(x) + arcsinh(z) + ceil(z) + log10(p) + exp(z) + I(n**3)"),
    "comparisons": _ols("y ~ C(x > 0) + I(n % 4) + C(n // 5) + I((k == 'u') & flag) + I(z % 0.3)"),
    "arithmetic on times": _ols("y ~ I(day / 7) + log(at - 1709900000)"),
    "an expression": lambda: ROWS.het.ols(
        "y",
        [
            pl.when(pl.col("n") > 2).then("z").otherwise(0).alias("hinge"),
            pl.col("n").fill_null(1) * 2,
            (pl.col("day") >= date(1970, 1, 5)).alias("after"),
        ],
        by="g",
    ),
    "narrow floats on a threshold": _ols(
        "y ~ I(tenths > 0.2) + I(0.3 == tenths) + I(price >= 0.35)", None
    ),
    "narrow floats in an expression": lambda: ROWS.het.ols(
        "y",
        [
            pl.when(pl.col("tenths") <= 0.1).then(0.7).otherwise("narrow").alias("a"),
            pl.when(pl.col("h") > 0).then("tenths").fill_null(0.9).alias("b"),
            (pl.col("tenths") * pl.col("narrow") / 3).alias("c"),
        ],
    ),
    "scale": _ols("y ~ scale(x) * center(z) + I(scale(p) ** 2) + scale(at)"),
    "poly": _ols("y ~ poly(x, 9) + poly(z, 2, raw=True)"),
    "bs": _ols("y ~ bs(x, df=6) + k"),
    "ns and cr": _ols("y ~ ns(z, df=3):k + cr(log(p + 1), df=4, constraints='center')", "h"),
    "given knots": _ols("y ~ bs(z, knots=[0], lower_bound=-5, upper_bound=5, degree=1)"),
    "collinear": _ols("y ~ x + twice + z"),
    "absorbed": _ols("y ~ x + k | firm"),
    "effects alone": _ols("y ~ 1 | odd", None),
    "two factors": _ols("y ~ x + twice | firm + year"),
    "three factors": _ols("y ~ x | firm + year + k", "h"),
    "an interacted factor": _ols("y ~ x | odd^h + flag^share + k^day", None),
    "fgls": lambda: ROWS.het.fgls("y", ["x", "z"], by="g", weights="p"),
    "poisson": lambda: ROWS.het.poisson("count ~ x + k + offset(log(p))", by="g"),
    "a log in a mean": lambda: ROWS.het.poisson("count ~ log(p) + I(-sqrt(p))", by="g"),
    "separated": lambda: SEPARATED.het.poisson("count ~ x + k", by="g"),
    "absorbed poisson": lambda: ROWS.het.poisson("count ~ x | firm + k"),
    "logit": lambda: ROWS.het.logit("won ~ x + ns(z, df=3)", by="g"),
    "tweedie": lambda: ROWS.het.tweedie("count ~ x", by="g", power=1.5),
    "iv": lambda: ROWS.het.iv("y ~ x + [p ~ z]", by="g"),
    "quantiles": lambda: ROWS.het.quantile("y + count ~ x + k", by="g", q=[0.2, 0.7]),
    "responses": _ols("y + count ~ scale(x) | firm"),
    "shrunken": lambda: ROWS.het.robust_se("y ~ x + z", by="firm").het.shrink(),
    "calibrated": lambda: ROWS.het.ols("y ~ x", by="g").het.calibrate(),
    "windows": _ols("y ~ x + k", ["some", het.Window("day", "9d", every="4d", min_rows=30)]),
    "windows of numbers": _ols("y ~ z", het.Window("x", rows=50, every=0.5)),
}


def assert_scores(database, fit, new=NEW, name="new", **options):
    """The query gives each row once, with the `fitted` of `predict`."""
    database.put(name, new)
    rule = options.setdefault("non_estimable", "keep")
    found = database.run(fit.het.to_sql(name, dialect=database.dialect, **options)).sort("i")
    expected = fit.het.predict(new, non_estimable=rule).lazy().collect()
    names = [each for each in expected.columns if each.startswith("fitted")]
    assert found.columns == [each for each in (*new.columns, *names) if each in found.columns]
    assert found["i"].to_list() == new["i"].to_list()
    for each in names:
        assert found[each].is_null().to_list() == expected[each].is_null().to_list()
        ours, theirs = (frame[each].cast(pl.Float64).to_numpy() for frame in (found, expected))
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)
