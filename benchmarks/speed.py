"""Time polars_het beside its peers, after checking that they agree. Prints Markdown tables.

python -m benchmarks.speed [main] [between] [iterated] [other] [small]
"""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import polars_het  # noqa: F401  (adds .het to Polars frames)
from benchmarks import peers
from benchmarks.harness import Shape, header, line, machine, median_time, run_parts, uncompiled

MAIN = {
    "A": Shape(5_000_000, 5, 1),
    "B": Shape(5_000_000, 5, 1_000),
    "C": Shape(2_000_000, 3, 100_000),
    "D": Shape(1_000_000, 20, 100),
    "E": Shape(1_000_000, 50, 1),
}
BETWEEN = [
    Shape(100_000, 5, 1),
    Shape(2_000_000, 2, 10),
    Shape(2_000_000, 10, 30),
    Shape(1_000_000, 12, 10_000),
    Shape(200_000, 150, 1),
    Shape(2_000_000, 5, 1_000, "skewed"),
    Shape(2_000_000, 5, 1_000, "sorted"),
    Shape(2_000_000, 5, 1_000, "String keys"),
]
LOOP_GROUPS = 10_000  # With more, a loop takes minutes, so it runs on this many and is scaled.
PYFIXEST_GROUPS = 1_000


def require_agreement(ours: pl.DataFrame, theirs: pl.DataFrame) -> None:
    keys = [name for name in ("g", "term") if name in ours.columns and name in theirs.columns]
    both = theirs.join(ours, on=keys, suffix="_ours")
    assert both.height == theirs.height > 0
    for name in {"estimate", "std_error", "statistic"} & set(theirs.columns):
        scale = both["std_error" if name == "estimate" else name].abs()
        assert ((both[name] - both[f"{name}_ours"]).abs() <= 1e-6 * scale).all(), name


def peer_time(job: Callable[[], pl.DataFrame], ours: pl.DataFrame) -> float | None:
    """None if the peer raises an error."""
    start = time.perf_counter()
    try:
        theirs = job()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, AttributeError):
        return None
    first = time.perf_counter() - start
    require_agreement(ours, theirs)
    return first if first > 4 else median_time(job, repeats=3)


def seconds(value: float | None) -> str:
    return "error" if value is None else f"{value:.3g}"


def first_call(shape: Shape) -> float:
    command = [sys.executable, "-m", "benchmarks.first_call", *map(str, shape[:3])]
    return statistics.median(float(subprocess.check_output(command)) for _ in range(3))


def compare(label: str, shape: Shape, everyone: bool) -> float:
    frame = shape.frame()
    job = partial(frame.het.robust_se, "y", shape.x, by=shape.by)
    table, ours = job(), median_time(job, repeats=9)
    with uncompiled():
        plain = median_time(job)
        require_agreement(table, job().drop("statistic"))

    share = min(1, LOOP_GROUPS / shape.groups)
    some = frame if share == 1 else frame.filter(pl.col("g") < LOOP_GROUPS)
    loop = peer_time(partial(peers.with_statsmodels, peers.split(some, shape), shape), table)
    times = [
        peer_time(partial(peers.with_polars_ds, frame, shape), table),
        peer_time(partial(peers.with_polars_statistics, frame, shape), table),
        loop and loop / share,
    ]
    cells = [*map(seconds, times[:2]), seconds(times[2]) + ("" if share == 1 else " (scaled)")]
    if everyone:
        if shape.groups <= PYFIXEST_GROUPS:
            times.append(peer_time(partial(peers.with_pyfixest, frame.to_pandas(), shape), table))
        cells.append(seconds(times[3]) if len(times) > 3 else "not run")
        cells.append(seconds(peer_time(partial(peers.with_polars_ols, frame, shape), table)))
        with uncompiled():
            cold = first_call(shape)
        cells.append(f"{seconds(first_call(shape))} ({seconds(cold)})")
    lead = min(each for each in times if each is not None) / ours
    line(f"{label} {shape}".strip(), f"{seconds(ours)} ({seconds(plain)})", f"{lead:.1f}×", *cells)
    return ours


COLUMNS = [
    "rows × regressors, groups",
    "polars_het (without `fast`)",
    "lead",
    "polars-ds",
    "polars-statistics",
    "statsmodels",
]


def main() -> None:
    more = "pyfixest", "polars-ols, estimates only", "first call (without `fast`)"
    header("The HC3 table, in seconds", *COLUMNS, *more)
    times = {label: compare(f"{label}:", shape, everyone=True) for label, shape in MAIN.items()}
    square, m = np.ones((2_000, 2_000)), MAIN["E"].regressors + 2
    peak = 2 * len(square) ** 3 / median_time(lambda: square @ square)
    rate = 3 * m * (m + 1) * MAIN["E"].rows / times["E"]  # two Gram matrices and a triangle
    print(f"\nE runs at {rate / 1e9:.0f} GFLOPS, {rate / peak:.0%} of BLAS' {peak / 1e9:.0f}")


def between() -> None:
    header("Other shapes, in seconds", *COLUMNS)
    for shape in BETWEEN:
        compare("", shape, everyone=False)


def iterated() -> None:
    shape = Shape(2_000_000, 5, 1_000)
    header(f"Iterated verbs on {shape}, in seconds", "verb", "polars_het", "without `fast`", "gain")
    frame = shape.frame().with_columns((pl.col("y") / 9).exp())
    for verb, options in [("fgls", {"method": "ml"}), ("boxcox", {}), ("diagnose", {})]:
        job = partial(getattr(frame.het, verb), "y", shape.x, by=shape.by, **options)
        job()
        ours = median_time(job, repeats=3)
        with uncompiled():
            plain = median_time(job, repeats=3)
        line(
            f"`{verb}` {' '.join(options.values())}",
            *map(seconds, (ours, plain)),
            f"{plain / ours:.1f}×",
        )


def other() -> None:
    header("Other verbs, in seconds", "verb", "shape", "polars_het", "statsmodels", "lead")
    for verb, shape, peer in [
        ("white", Shape(1_000_000, 10, 100), peers.white_with_statsmodels),
        ("fgls", MAIN["B"], peers.fgls_with_statsmodels),
    ]:
        frame = shape.frame()
        job = partial(getattr(frame.het, verb), "y", shape.x, by=shape.by)
        ours, theirs = median_time(job, repeats=7), peer_time(partial(peer, frame, shape), job())
        line(f"`{verb}`", shape, seconds(ours), seconds(theirs), f"{theirs / ours:.1f}×")


def small() -> None:
    shape = Shape(1_000, 3, 1)
    frame = shape.frame()
    job = partial(frame.het.robust_se, "y", shape.x)
    require_agreement(job(), peers.with_statsmodels(peers.split(frame, shape), shape))
    y, x = frame["y"].to_numpy(), peers.sm.add_constant(frame[shape.x].to_numpy())

    def statsmodels() -> object:
        fit = peers.sm.OLS(y, x).fit(cov_type="HC3", use_t=True)
        return fit.pvalues, fit.conf_int()

    ours, theirs = median_time(job, repeats=300), median_time(statsmodels, repeats=300)
    print(
        f"\n{shape}: {1e3 * ours:.2f} ms, "
        f"{ours / theirs:.1f} times statsmodels' {1e3 * theirs:.2f} ms"
    )
    table = job()
    arrays = {
        name: table[name].to_numpy() if table[name].dtype.is_numeric() else table[name].to_list()
        for name in table.columns
    }
    floor = median_time(partial(pl.DataFrame, arrays), repeats=300)
    print(f"Making the result's frame from finished columns: {1e3 * floor:.2f} ms")
    code = (
        "from time import perf_counter as now; a = now(); import polars; b = now();"
        "import polars_het; c = now(); polars_het.Het; print(b - a, c - b, now() - c)"
    )
    with TemporaryDirectory() as cache:  # The first run compiles, as an install does.
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", code]
        runs = [subprocess.check_output(command, env=env).split() for _ in range(8)]
    base, added, rest = 1e3 * np.array(runs, dtype=float).min(axis=0)
    print(f"Import: {added:.1f} ms after Polars' {base:.0f} ms, and {rest:.0f} ms at first use")


if __name__ == "__main__":
    print(machine("polars", "numpy", "polars-ds", "polars-statistics", "statsmodels", "pyfixest"))
    run_parts(main, between, iterated, other, small)
