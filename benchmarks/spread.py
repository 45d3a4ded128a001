"""Quantiles and calibration: `python -m benchmarks.spread`.

quantreg is timed too if `Rscript` has it. A loop runs on some groups, and its time is scaled.
"""

import shutil
import subprocess
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.harness import Shape, header, line, machine, median_time, run_parts
from benchmarks.memory import measure

FEW, MANY = Shape(2_000_000, 5, 1_000), Shape(2_000_000, 3, 100_000)
LONG = Shape(5_000_000, 5, 1)
LOOP = """
parts <- split(d[-1], d$g)
one <- function(part) coef(summary(rq(y ~ ., 0.5, part), se = "nid"))[, 1]
seconds <- system.time(found <- lapply(parts, function(part) try(one(part), TRUE)))[[3]]
cat(seconds, found[[1]])
"""
PFN = """
x <- cbind(1, as.matrix(d[-(1:2)]))
seconds <- system.time(found <- rq.fit(x, d$y, 0.5, method = "pfn"))[[3]]
cat(seconds, coef(found))
"""


def quantreg_time(rows: pl.DataFrame, code: str, ours: pl.Series) -> float:
    """The first group's estimates must be ours."""
    if shutil.which("Rscript") is None:
        return np.nan
    with TemporaryDirectory() as folder:
        rows.cast(pl.Float64).to_numpy(order="c").tofile(path := Path(folder, "rows"))
        names = ", ".join(map(repr, rows.columns))
        setup = f"""options(warn = -1); suppressMessages(library(quantreg))
            d <- readBin({str(path)!r}, "double", {rows.height * rows.width})
            d <- setNames(data.frame(matrix(d, ncol = {rows.width}, byrow = TRUE)), c({names}))"""
        (script := Path(folder, "job.R")).write_text(setup + code)
        run = subprocess.run(["Rscript", script], capture_output=True, text=True, check=False)
    if run.returncode:
        return np.nan
    seconds, *estimates = map(float, run.stdout.split())
    np.testing.assert_allclose(estimates, ours[: len(estimates)], rtol=1e-4)
    return seconds


def quantiles() -> None:
    title = "The median with its errors, in seconds. `pfn` gives only the coefficients"
    header(title, "job", "polars_het", "quantreg", "lead")
    for shape, share, code in [(FEW, 2, LOOP), (MANY, 20, LOOP), (LONG, 1, PFN)]:
        rows = shape.frame()
        job = partial(rows.het.quantile, "y", shape.x, by=shape.by)
        table, ours = job(), median_time(job, 3, 15)
        theirs = share * quantreg_time(
            rows.filter(pl.col("g") % share == 0), code, table["estimate"]
        )
        line(shape, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.1f}×")


def memory() -> None:
    header("A lazy median of one group, from Parquet", "rows", "seconds", "peak MB")
    with TemporaryDirectory() as folder:
        files = [Path(folder, f"{seed}.parquet") for seed in range(4)]
        for seed, path in enumerate(files):
            LONG.frame(seed).write_parquet(path)
        for count in (1, 4):
            seconds, peak = measure("quantile", files[:count])
            line(f"{5 * count}M × 5", f"{seconds:.1f}", f"{peak:.0f}")


def calibration() -> None:
    header("`calibrate`, in seconds", "job", "its time", "the fit", "ratio", "stored bytes a group")
    for shape in (FEW, FEW._replace(rows=8_000_000), MANY):
        rows = shape.frame()
        for verb in ("ols", "fgls", "poisson"):
            own = rows.with_columns(pl.col("y").abs()) if verb == "poisson" else rows
            job = partial(getattr(own.het, verb), "y", shape.x, by="g")
            fit, before = job(), median_time(job)
            size = fit.het.calibrate().het.store().estimated_size() / shape.groups
            ours = median_time(fit.het.calibrate)
            cells = f"{ours:.2f}", f"{before:.2f}", f"{ours / before:.1f}×", f"{size:,.0f}"
            line(f"`{verb}`, {shape}", *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine("polars", "numpy"))
    run_parts(quantiles, memory, calibration)
