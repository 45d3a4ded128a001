"""Calls that run inside Polars' own threads. Each prints its name, and checks its answer."""

import faulthandler
import sys
import tempfile
from datetime import date
from itertools import product

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import polars_het as het

random, n = np.random.default_rng(0), 480
ROWS = pl.DataFrame(
    {
        "g": np.arange(n) % 8,
        "t": np.arange(n) // 8,
        "a": random.choice(list("abc"), n),
        "b": random.choice(list("uvwx"), n),
        **dict(zip("xyz", random.normal(size=(3, n)), strict=True)),
    }
).with_columns(day=pl.lit(date(2024, 1, 1)) + pl.duration(days="t"))
y, window = pl.col("y"), het.Window("t", period=8)
EXPRESSIONS = {
    "windows": lambda *by: y.het.coefficients("x", by=[*by, window]).struct.field("x"),
    "dates": lambda *by: y.het.coefficients("z", by=[*by, het.Window("day")]).struct.field("z"),
    "absorbed": lambda *by: y.het.residual("x", by=by, absorb=["a", "b"]),
    "dummies": lambda *by: y.het.fitted(["x", "a"], by=[*by, "b"]),
}
VERBS = {
    "augment": lambda rows: rows.het.ols("y", ["x", "a"], by="g").het.augment(),
    "predict": lambda rows: rows.het.ols("y", "x", by="g").het.predict(rows),
    "absorbed": lambda rows: rows.het.ols("y", "x", by="g", absorb=["a", "b"]).het.augment(),
    "windowed": lambda rows: rows.het.ols("y", "x", by=["g", window]),
    "clustered": lambda rows: rows.het.ols("y", "x", by="g", cov=het.Cluster("b")),
    "nested": lambda rows: rows.with_columns(y.het.residual("z").over("a")).het.bp(
        "y", "x", by="g"
    ),
}


def check(name, query, expected):
    for engine in ("auto", "in-memory", "streaming"):
        print(name, engine, flush=True)
        assert_frame_equal(query.collect(engine=engine), expected, check_row_order=False)


def check_expressions():
    expected = pl.DataFrame(
        {name: ROWS.select(make("g")).to_series() for name, make in EXPRESSIONS.items()}
    )
    for name, columns in {
        "side by side": {name: make("g") for name, make in EXPRESSIONS.items()},
        "over": {name: make().over("g") for name, make in EXPRESSIONS.items()},
    }.items():
        check(name, ROWS.lazy().select(**columns), expected)
        assert_frame_equal(ROWS.select(**columns), expected)
    means = (
        ROWS.lazy()
        .group_by("g")
        .agg(make().max().alias(name) for name, make in EXPRESSIONS.items())
    )
    check("agg", means, expected.group_by(ROWS["g"]).max())


def check_verbs():
    for name, verb in VERBS.items():
        lazy, eager = verb(ROWS.lazy()), verb(ROWS)
        check(f"concat of {name}", pl.concat(lazy.filter(g=g) for g in range(8)), eager)
        left, right = lazy.filter(pl.col("g") < 5), lazy.filter(pl.col("g") > 2)
        both = eager.filter(pl.col("g").is_in([3, 4]))
        check(f"join of {name}", left.join(right, on="g", how="semi"), both)
        for found in pl.collect_all([verb(ROWS.lazy()) for _ in range(4)]):
            assert_frame_equal(found, eager)


def check_scans(folder):
    ROWS.write_parquet(f"{folder}/rows.parquet")
    ROWS.write_csv(f"{folder}/rows.csv")
    scans = {
        "Parquet": pl.scan_parquet(f"{folder}/rows.parquet").sort("g", "t").sort("t", "g"),
        "CSV": pl.scan_csv(f"{folder}/rows.csv", schema=ROWS.schema),
    }
    for (name, verb), (kind, scan) in product(VERBS.items(), scans.items()):
        many = pl.concat(verb(scan) for _ in range(4))
        check(f"{name} on {kind}", many, pl.concat([verb(ROWS)] * 4))
    scan = scans["CSV"]
    joined = scan.join(scan.het.ols("y", "x", by="g").filter(term="x"), on="g")
    check(
        "mixed", pl.concat([joined.het.ols("y", "x")] * 4), pl.concat([ROWS.het.ols("y", "x")] * 4)
    )


if __name__ == "__main__":
    faulthandler.dump_traceback_later(float(sys.argv[1]), exit=True)
    check_expressions()
    check_verbs()
    with tempfile.TemporaryDirectory() as folder:
        check_scans(folder)
    print("done")
