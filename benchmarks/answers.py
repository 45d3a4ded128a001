"""Margins, checks and stability beside the fit before them: `python -m benchmarks.answers`."""

import warnings
from functools import partial

import numpy as np
import polars as pl

from benchmarks.harness import Shape, header, line, machine, median_time, run_parts

import polars_het  # noqa: F401  # isort: skip

SHAPES = Shape(2_000_000, 5, 1_000), Shape(8_000_000, 5, 1_000)
VERBS = {
    "`margins`": lambda fit: fit.het.margins(),
    "`checks`": lambda fit: fit.het.checks(),
    "`stability`, in order": lambda fit: fit.het.stability("t"),
    "`stability`, shuffled": lambda fit: fit.het.stability("shuffled"),
    "`stability`, 100 days": lambda fit: fit.het.stability("day"),
}
FITS = {
    "`ols`": lambda rows, x: rows.het.ols("y", x, by="g"),
    "`robust_se`": lambda rows, x: rows.het.robust_se("y", x, by="g"),
    "`poisson`": lambda rows, x: rows.het.poisson("count", x, by="g"),
    "a spline": lambda rows, x: rows.het.robust_se("y ~ ns(x0, df=3) + x1 * x2", by="g"),
}


def frame(shape: Shape) -> pl.DataFrame:
    rows, random = shape.frame(), np.random.default_rng(1)
    return rows.with_columns(
        count=random.poisson(np.exp(0.2 * rows["y"].to_numpy())).astype(float),
        t=np.arange(shape.rows),
        shuffled=random.permutation(shape.rows),
        day=random.integers(100, size=shape.rows),
    )


def answers() -> None:
    header("Times over that of the fit", "rows", "fit", "seconds", *VERBS)
    for shape in SHAPES:
        rows = frame(shape)
        for name, job in FITS.items():
            fit = job(rows, shape.x)
            own, ratios = median_time(partial(job, rows, shape.x), 7), []
            for verb in VERBS.values():
                verb(fit)
                ratios.append(f"{median_time(partial(verb, fit)) / own:.1f}")
            line(shape, name, f"{own:.3f}", *ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine("polars", "numpy"))
    run_parts(answers)
