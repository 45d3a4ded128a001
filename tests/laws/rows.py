"""Small seeded panels, and the ways in which their group "b" is made awkward."""

from datetime import datetime

import numpy as np
import polars as pl

y, x1, x2, unit, period = map(pl.col, ["y", "x1", "x2", "unit", "period"])
ZONE = "America/New_York"
NAN, INF = float("nan"), float("inf")


def panel(random, key):
    """Units are nested in states, and both clusterings in segments. `t` has no ties."""
    units, periods = random.integers(11, 14), random.integers(6, 9)
    cells = np.flatnonzero(random.random(units * periods) < 0.9)
    n, (i, s) = len(cells), np.divmod(cells, periods)
    a, b, z = np.round(random.normal(size=(3, n)) * 256) / 256  # An offset rounds none of these.
    a = np.abs(a + i % 3) + 0.5
    noise = np.exp(z / 4) * random.normal(size=n) + random.normal(size=units)[i]
    return pl.DataFrame(
        {
            "g": pl.Series([key] * n, dtype=pl.String),
            "y": np.round((20 + a - b + np.sin(s) + noise) * 1024) / 1024,
            "x1": a,
            "x2": b,
            "z": z,
            "unit": i,
            "period": s,
            "n": random.integers(30_000, 125_000, n).astype(np.int32),
            "kind": random.choice(["p", "q", "r"], n),
            "t": random.permutation(n + 10)[:n] + random.integers(0, 9),
            "shift": random.integers(0, 3, n),
            "zone": random.integers(0, 4, n) * 2 + i % 2,
            "w": random.integers(1, 9, n) / 4,
            "f": random.integers(1, 4, n),
            "omega": random.integers(2, 7, n) / 4,
        }
    )


def _holed(rows, random):
    def holes(name):
        kind = pl.Series(random.choice(3, rows.height, p=[0.97, 0.015, 0.015]))
        empty = NAN if rows.schema[name].is_float() else None
        return pl.when(kind == 0).then(name).when(kind == 1).then(empty).alias(name)

    holed = rows.with_columns(map(holes, [name for name in rows.columns if name != "g"]))
    return holed.with_columns(pl.col("w", "f") * (random.random(rows.height) > 0.05))


def _in_one_row(rows, **values):
    chosen = pl.int_range(pl.len()) == 7
    return rows.with_columns(**{c: pl.when(chosen).then(v).otherwise(c) for c, v in values.items()})


AWKWARD = {
    "clean": lambda rows, _: rows,
    "holes": _holed,
    "offsets": lambda rows, _: rows.with_columns(x2=x2 + 1.7e9, z=pl.col("z") - 3e8),
    "offsets by unit": lambda rows, _: rows.with_columns(x2=x2 + 1e5 * (unit % 4)),
    "scales": lambda rows, _: rows.with_columns(x2=x2 * 2.0**40, y=y * 2.0**-30),
    "constant term": lambda rows, _: rows.with_columns(x2=0.1),
    "term of the unit": lambda rows, _: rows.with_columns(x2=unit % 3 * 1.0),
    "term of one row": lambda rows, _: _in_one_row(rows.with_columns(x2=0.0), x2=1.0),
    "few rows": lambda rows, random: rows.head(random.integers(1, 9)),
    "no usable row": lambda rows, _: rows.with_columns(y=NAN),
    "perfect": lambda rows, _: rows.with_columns(y=7 + 0.3 * x1 + 1.7 * x2),
    "infinite": lambda rows, _: _in_one_row(rows, x2=INF),
    "negative": lambda rows, _: _in_one_row(rows, w=-1.0, y=-1.0),
    "one cluster": lambda rows, _: rows.filter(unit % 6 == 0).with_columns(zone=0),
    "tied times": lambda rows, _: rows.with_columns(pl.col("t") // 2 * 2),
    "zeros by kind": lambda rows, _: rows.with_columns(y * (pl.col("kind") != "q") * (unit != 3)),
    "zeros by term": lambda rows, _: rows.with_columns(y=y * (x2 < 1), x2=(x2 >= 1) * 1.0),
    "no base level": lambda rows, _: rows.filter(pl.col("kind") != "p"),
    "disconnected": lambda rows, _: rows.filter((unit < 6) == (period < 3)),
    "singletons": lambda rows, _: _in_one_row(rows.filter((unit > 1) | (period == 2)), period=99),
}


def rows_for(awkward, groups, seed):
    random = np.random.default_rng(seed)
    parts = [panel(random, key) for key in ["b", "a", None, "c", "d"][:groups]]
    parts[0] = AWKWARD[awkward](parts[0], random).cast(parts[0].schema)
    rows = pl.concat(parts).sample(fraction=1, shuffle=True, seed=seed)
    start = pl.lit(datetime(2023, 3, 10, 7)).dt.replace_time_zone("UTC")
    return rows.with_columns(
        id=pl.int_range(pl.len()),
        h=pl.col("g").is_null() * 0.5,
        state=unit % 6,
        segment=(unit % 2).fill_null(0),
        half=period // 4,
        count=pl.when(pl.int_range(pl.len()) % 17 > 0).then(pl.col("n") // 999 + 10 * unit),
        narrow=(3 * y).cast(pl.Float32),
        cost=x2 + (pl.col("n") % 64) / 64,
        tax=x2 / 2 + pl.col("shift") * (pl.col("n") % 7) / 8 - pl.col("omega"),
        exposure=pl.col("omega").log(),
        cohort=unit % 5,
        age=period - unit % 5,
        at=(start + pl.duration(hours=pl.col("t"))).dt.convert_time_zone(ZONE),
    ).with_columns(pl.when(unit.is_not_null()).then("zone"))


def new_rows(rows, seed, observed=False):
    """The rows themselves, and then some whose values and levels have changed places."""
    mixed = rows.head(60).with_columns(
        pl.col(name).shuffle(seed + i).over("g")
        for i, name in enumerate(["x2", "period", "shift", "kind", "age", "half"])
    )
    return pl.concat([rows.head(40), mixed]).drop([] if observed else "y")
