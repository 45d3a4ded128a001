"""Poisson, logit, Gamma and two-stage least squares: `python -m benchmarks.models`.

A loop runs on some of the groups, and its time is scaled. fixest is timed too if the variable
FIXEST_RSCRIPT names an Rscript that has it.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl
import polars_statistics
import pyfixest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS

import polars_het as het
from benchmarks.harness import Shape, header, line, machine, median_time, run_parts
from benchmarks.panels import FORMULA, X, fixest_time, panel

FAMILIES = {"poisson": sm.families.Poisson(), "logit": sm.families.Binomial()}
GAMMA = sm.families.Gamma(sm.families.links.Log())


def once(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def looped(
    fit: Callable[[pl.DataFrame], np.ndarray],
    rows: pl.DataFrame,
    ours: pl.DataFrame,
    share: int,
    column: str = "std_error",
) -> float:
    """`fit` gives a group's values of a column, which must be ours."""
    parts, found = rows.filter(pl.col("g") % share == 0).sort("g").partition_by("g"), []

    def loop() -> None:
        for part in parts:
            with suppress(ValueError, np.linalg.LinAlgError):
                found.append((part["g"][0], fit(part)))

    seconds = once(loop)
    sound = set(ours.filter(status="ok")["g"])
    group, errors = next(each for each in found if each[0] in sound)
    np.testing.assert_allclose(
        errors, ours.filter(g=group)[column], rtol=1e-4, atol=1e-4 * (column == "estimate")
    )
    return seconds * share


def glm_errors(verb: str, x: list[str], rows: pl.DataFrame) -> np.ndarray:
    model = sm.GLM(rows["y"].to_numpy(), sm.add_constant(rows[x].to_numpy()), FAMILIES[verb])
    return model.fit(cov_type="HC0").bse * np.sqrt(rows.height / (rows.height - len(x) - 1))


def counts() -> None:
    title = "With HC1 errors, in seconds. polars-statistics has no robust errors"
    header(title, "job", "separated", "polars_het", "statsmodels", "lead", "polars-statistics")
    random, few, many = (
        np.random.default_rng(0),
        Shape(2_000_000, 5, 1_000),
        Shape(2_000_000, 3, 100_000),
    )
    for verb, shape, share in [("poisson", few, 1), ("poisson", many, 50), ("logit", many, 50)]:
        rows = shape.frame().with_columns(x1=(pl.col("x1") > 0.5) * 1.0)
        mean = np.exp(rows[shape.x].to_numpy().sum(axis=1) / 3 - 0.5)
        y = (
            random.poisson(mean)
            if verb == "poisson"
            else random.random(len(mean)) < mean / (1 + mean)
        )
        rows = rows.with_columns(y=y * 1.0)
        job = partial(getattr(rows.het, verb), "y", shape.x, by="g")
        table, ours = job(), median_time(job)
        theirs = looped(partial(glm_errors, verb, shape.x), rows, table, share)
        summary = getattr(
            polars_statistics, "poisson_summary" if verb == "poisson" else "logistic_summary"
        )
        plugin = once(partial(rows.group_by("g").agg, summary("y", *shape.x)))
        separated = f"{(table['status'] == 'separated').mean():.0%}"
        line(
            f"`{verb}`, {shape} groups",
            separated,
            f"{ours:.2f}",
            f"{theirs:.1f}",
            f"{theirs / ours:.0f}×",
            f"{plugin:.1f}",
        )


def costs() -> None:
    """The estimates are compared, as statsmodels' robust errors use the observed information."""
    header(
        "The Gamma model with robust errors, in seconds", "job", "polars_het", "statsmodels", "lead"
    )
    random = np.random.default_rng(0)
    for shape, share in [(Shape(2_000_000, 5, 1_000), 1), (Shape(2_000_000, 3, 100_000), 50)]:
        rows = shape.frame()
        mean = np.exp(rows[shape.x].to_numpy().sum(axis=1) / 3)
        rows = rows.with_columns(y=mean * random.gamma(2, 0.5, len(mean)))
        job = partial(rows.het.tweedie, "y", shape.x, by="g")

        def estimates(own: pl.DataFrame, x: list[str] = shape.x) -> np.ndarray:
            arrays = own["y"].to_numpy(), sm.add_constant(own[x].to_numpy())
            return sm.GLM(*arrays, GAMMA).fit(cov_type="HC0").params

        table, ours = job(), median_time(job)
        theirs = looped(estimates, rows, table, share, "estimate")
        line(f"`tweedie`, {shape} groups", f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}×")


def absorbed() -> None:
    random, n = np.random.default_rng(1), 1_000_000
    rows = panel(random.integers(0, 10_000, n), random.integers(0, 500, n))
    rows = rows.with_columns(y=random.poisson(np.exp(rows["y"].to_numpy() / 6)) * 1.0)
    job, frame = partial(rows.het.poisson, FORMULA, cov=het.Cluster("a")), rows.to_pandas()
    table, ours = job(), median_time(job)
    pyfixest.fepois(FORMULA, frame.head(50_000))
    fits = []
    theirs = once(
        lambda: fits.append(pyfixest.fepois(FORMULA, frame, vcov={"CRV1": "a"}, lean=True))
    )
    np.testing.assert_allclose(fits[0].se(), table["std_error"][: len(X)], rtol=1e-3)
    title = "Poisson on 1M × 5, with factors of 10,000 and 500 levels and clustered errors"
    header(title, "polars_het", "pyfixest", "lead", "fixest")
    line(f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.1f}×", fixest_time(rows, "fepois"))


def instruments() -> None:
    shape, random = Shape(5_000_000, 5, 1_000), np.random.default_rng(1)
    rows = shape.frame().with_columns(
        (pl.col("x4") + random.normal(size=shape.rows)).alias(name) for name in ("z1", "z2")
    )
    x, z = shape.x[:-1], ["z1", "z2"]
    job = partial(rows.het.iv, "y", x, endogenous="x4", instruments=z, by="g")
    table, ours = job(), median_time(job)
    plain = median_time(partial(rows.het.ols, "y", shape.x, by="g", cov="HC1"))

    def errors(own: pl.DataFrame) -> np.ndarray:
        arrays = own["y"].to_numpy(), sm.add_constant(own[x].to_numpy()), own["x4"].to_numpy()
        return IV2SLS(*arrays, own[z].to_numpy()).fit(debiased=True).std_errors

    theirs, some = looped(errors, rows, table, 5), rows.filter(pl.col("g") < 100).to_pandas()
    formula = f"y ~ {' + '.join(x)} | x4 ~ z1 + z2"
    split = 10 * once(partial(pyfixest.feols, formula, some, "HC1", split="g", lean=True))
    title = f"Two-stage least squares with HC1: {shape} groups, and 2 instruments"
    header(title, "polars_het", "linearmodels", "pyfixest", "lead", "our least squares", "ratio")
    lead = f"{min(theirs, split) / ours:.0f}×"
    line(
        f"{ours:.2f}", f"{theirs:.1f}", f"{split:.1f}", lead, f"{plain:.2f}", f"{ours / plain:.1f}×"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine("polars", "statsmodels", "linearmodels", "pyfixest"))
    run_parts(counts, costs, absorbed, instruments)
