"""Absorbed effects, CR2 and Chow's test: `python -m benchmarks.panels`.

fixest is timed too if the variable FIXEST_RSCRIPT names an Rscript that has it.
"""

import multiprocessing
import os
import subprocess
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
import pyfixest

import polars_het as het
from benchmarks.harness import Shape, header, line, machine, median_time

X = [f"x{j}" for j in range(5)]
FORMULA = f"y ~ {' + '.join(X)} | a + b"
PATIENCE = 60  # seconds, after which a peer is stopped
FIXEST = """
library(fixest); setFixest_nthreads(0); arguments <- commandArgs(TRUE)
d <- as.data.frame(matrix(readBin(arguments[1], "double", 1e9), ncol = 9))
names(d) <- c("g", "a", "b", "y", paste0("x", 0:4)); d[1:3] <- lapply(d[1:3], as.integer)
cat(system.time(get(arguments[3])(as.formula(arguments[2]), d, cluster = ~a, notes = FALSE,
  split = if (max(d$g) > 0) ~g))[["elapsed"]])
"""


def panel(a: np.ndarray, b: np.ndarray, g: np.ndarray | int = 0) -> pl.DataFrame:
    random = np.random.default_rng(0)
    effects = np.sin(a) + np.cos(b / 40)
    x = random.normal(size=(len(X), len(a))) + effects / 2
    y = x.sum(axis=0) + effects + random.normal(size=len(a))
    return pl.DataFrame({"g": g, "a": a, "b": b, "y": y, **dict(zip(X, x, strict=True))})


def panels() -> dict[str, pl.DataFrame]:
    draw, n = np.random.default_rng(1).integers, 5_000_000
    worker = np.repeat(np.arange(100_000), 10)
    moved = (draw(0, 100, len(worker)) < 2) * draw(-3, 4, len(worker))
    return {
        "5M rows, 100,000 × 1,000 levels": panel(draw(0, 100_000, n), draw(0, 1_000, n)),
        "1M rows, 100,000 workers who rarely move, and only to near ones of 5,000 firms": panel(
            worker, (worker // 20 + moved) % 5_000
        ),
        "5M rows in 1,000 groups, 100 × 10 levels each": panel(
            draw(0, 100, n), draw(0, 10, n), draw(0, 1_000, n)
        ),
    }


def fixest_time(rows: pl.DataFrame, function: str = "feols") -> str:
    if not (rscript := os.environ.get("FIXEST_RSCRIPT")):
        return "not run"
    with TemporaryDirectory() as folder:
        path = Path(folder) / "rows"
        rows.to_numpy().T.tofile(path)
        command = [rscript, "-e", FIXEST, path, FORMULA, function]
        try:
            return subprocess.check_output(command, text=True, timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            return f"over {PATIENCE}"


def pyfixest_time(rows: pl.DataFrame, ours: pl.DataFrame) -> float:
    split, frame = "g" if rows["g"].max() else None, rows.to_pandas()
    pyfixest.feols(FORMULA, panel(np.arange(999) % 50, np.arange(999) % 7).to_pandas())
    start = time.perf_counter()
    fit = pyfixest.feols(FORMULA, frame, vcov={"CRV1": "a"}, split=split, lean=True)
    seconds, first = time.perf_counter() - start, fit.to_list()[0] if split else fit
    np.testing.assert_allclose(first.coef(), ours["estimate"][: len(X)], rtol=1e-5)
    np.testing.assert_allclose(first.se(), ours["std_error"][: len(X)], rtol=1e-3)
    return seconds


def absorbing() -> None:
    title = "Two absorbed factors, 5 regressors and clustered errors, in seconds"
    header(title, "panel", "polars_het", "pyfixest", "lead", "fixest")
    for label, rows in panels().items():

        def job(rows: pl.DataFrame = rows) -> pl.DataFrame:
            return rows.het.ols(FORMULA, by="g" if rows["g"].max() else None, cov=het.Cluster("a"))

        table, ours = job(), median_time(job)
        assert set(table["status"]) == {"ok"}
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                theirs = pool.apply_async(pyfixest_time, (rows, table)).get(PATIENCE)
                peer = f"{theirs:.1f}", f"{theirs / ours:.1f}×"
            except multiprocessing.TimeoutError:
                peer = f"over {PATIENCE}", ""
        line(label, f"{ours:.2f}", *peer, fixest_time(rows))


def beside_our_own() -> None:
    few, many = Shape(100_000, 5, 50), Shape(2_000_000, 3, 100_000)
    clustered, segments = few.frame().het, many.frame().het
    header("Beside the plainer call, in seconds", "job", "time", "plainer call", "ratio")
    for label, job, plainer in [
        (
            f"CR2 beside CR1: {few} clusters",
            lambda: clustered.ols("y", few.x, cov=het.Cluster("g", kind="CR2")),
            lambda: clustered.ols("y", few.x, cov=het.Cluster("g")),
        ),
        (
            f"`chow` beside the grouped fit: {many} segments",
            lambda: segments.chow("y", many.x, across="g"),
            lambda: segments.robust_se("y", many.x, by="g"),
        ),
    ]:
        times = median_time(job), median_time(plainer)
        line(label, *(f"{each:.3f}" for each in times), f"{times[0] / times[1]:.1f}×")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine("polars", "pyfixest"))
    beside_our_own()
    absorbing()
