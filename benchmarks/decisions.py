"""Shrinking, and several responses: `python -m benchmarks.decisions`."""

import warnings

import numpy as np
import polars as pl
import pyfixest

import polars_het as het
from benchmarks.harness import Shape, header, line, machine, median_time, run_parts
from benchmarks.panels import X, panel

NAMES = [f"y{j}" for j in range(20)]


def shrinking() -> None:
    shape = Shape(2_000_000, 3, 100_000)
    rows = shape.frame().with_columns(y=pl.col("y") + pl.col("x0") * pl.col("g").sin() / 3)
    fit = rows.het.robust_se("y", shape.x, by="g")
    own = median_time(lambda: rows.het.robust_se("y", shape.x, by="g"))
    header(f"After the HC3 fit of {shape} groups, in {own:.3f} s", "verb", "seconds", "of the fit")
    for name, job in [
        ("shrink", fit.het.shrink),
        ("pool", fit.het.pool),
        ("rank", lambda: fit.het.rank("x0")),
    ]:
        seconds = median_time(job)
        line(f"`{name}`", f"{seconds:.3f}", f"{seconds / own:.2f}×")


def pyfixest_time(rows: pl.DataFrame, first: pl.DataFrame) -> float:
    formula, table, fits = f"{' + '.join(NAMES)} ~ {' + '.join(X)} | a + b", rows.to_pandas(), []
    pyfixest.feols(formula, table.head(50_000))
    seconds = median_time(lambda: fits.append(pyfixest.feols(formula, table, "HC1", lean=True)))
    np.testing.assert_allclose(fits[0].to_list()[0].se(), first["std_error"], rtol=1e-5)
    return seconds


def responses() -> None:
    random, n = np.random.default_rng(1), 1_000_000
    rows = panel(random.integers(0, 10_000, n), random.integers(0, 500, n), np.arange(n) % 1_000)
    rows = rows.with_columns((pl.col("y") + random.normal(size=n)).alias(name) for name in NAMES)
    header(
        "20 responses and 5 regressors on 1M rows, with HC1, in seconds",
        "job",
        "one call",
        "our loop",
        "gain",
        "pyfixest",
        "lead",
    )
    absorbed = {"absorb": ["a", "b"]}
    for label, frame, model in [
        ("Factors of 10,000 and 500 levels", rows, absorbed),
        ("1,000 groups", rows, {"by": "g"}),
        ("1,000 groups, lazily", rows.lazy(), {"by": "g"}),
    ]:

        def fit(y: object, frame: pl.DataFrame = frame, model: dict = model) -> pl.DataFrame:
            return frame.het.ols(y, X, cov="HC1", **model).lazy().collect()

        ours = median_time(lambda fit=fit: fit(het.Responses(NAMES)))
        loop, peer = median_time(lambda fit=fit: [fit(name) for name in NAMES]), ("", "")
        if model is absorbed:
            theirs = pyfixest_time(rows, fit("y0"))
            peer = f"{theirs:.1f}", f"{theirs / ours:.1f}×"
        line(label, f"{ours:.2f}", f"{loop:.2f}", f"{loop / ours:.1f}×", *peer)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine("polars", "pyfixest"))
    run_parts(shrinking, responses)
