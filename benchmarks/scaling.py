"""Every verb at a usual size and at ten times that: `python -m benchmarks.scaling`.

Memory is the peak of NumPy's arrays, and leaves out Polars' own.
"""

import tracemalloc
import warnings
from collections.abc import Callable

import polars as pl

import polars_het as het
from benchmarks.harness import Shape, header, line, median_time, uncompiled

USUAL = Shape(50_000, 3, 50)
LARGER = {"rows": Shape(500_000, 3, 50), "groups": Shape(500_000, 3, 500)}
MODEL = {"y": "y", "x": USUAL.x, "by": "g"}
IV = {"y": "y ~ x0 + [x1 ~ z + x2]", "by": "g"}


def on_data(verb: str, **options: object) -> Callable[[pl.DataFrame], pl.DataFrame]:
    return lambda rows: getattr(rows.het, verb)(**MODEL | options)


def on_fit(verb: str, *arguments: object, **options: object) -> Callable[[pl.DataFrame], object]:
    return lambda rows: getattr(rows.het.ols(**MODEL | options).het, verb)(*arguments)


def on_iv(verb: str) -> Callable[[pl.DataFrame], object]:
    return lambda rows: getattr(rows.het.iv(**IV).het, verb)()


PANEL = ["unit", "period"]
JOBS = {
    **{verb: on_data(verb) for verb in ["ols", "robust_se", "fgls", "bp", "white", "partial"]},
    **{verb: on_data(verb) for verb in ["goldfeld_quandt", "brown_forsythe", "durbin_watson"]},
    **{verb: on_data(verb, y="positive") for verb in ["boxcox", "diagnose", "poisson"]},
    "logit": on_data("logit", y=pl.col("y") > 1),
    "wls": on_data("wls", weights="positive"),
    "fgls, ml": on_data("fgls", method="ml"),
    "gls, AR1": on_data("gls", omega=het.AR1("t")),
    "gls, RandomEffects": on_data("gls", omega=het.RandomEffects("unit")),
    "chow": on_data("chow", across="period"),
    "CR1": on_data("ols", cov=het.Cluster("unit")),
    "CR2": on_data("ols", cov=het.Cluster("unit", kind="CR2")),
    "NeweyWest": on_data("ols", cov=het.NeweyWest("t", 5)),
    "DriscollKraay": on_data("ols", cov=het.DriscollKraay("period")),
    "absorb, HC3": on_data("robust_se", absorb=PANEL),
    "absorb, CR2": on_data("ols", absorb=PANEL, cov=het.Cluster("unit", kind="CR2")),
    "absorb, poisson": on_data("poisson", y="positive", absorb=PANEL),
    "rolling": on_data("ols", by=["g", het.Window("t", rows=100)]),
    "expanding": on_data("ols", by=["g", het.Window("t")], cov="HC1"),
    "bs": on_data("ols", y="y ~ bs(x0, df=5)", x=()),
    **{verb: on_fit(verb) for verb in ["glance", "vcov", "moments", "variance_model", "augment"]},
    **{verb: on_fit(verb) for verb in ["pool", "shrink", "adjust", "store", "summary"]},
    **{verb: on_fit(verb, "x0") for verb in ["wald", "delta", "rank"]},
    **{verb: on_fit(verb, absorb=PANEL) for verb in ["effects", "within"]},
    "wild_bootstrap": lambda rows: rows.het.ols(
        **MODEL, cov=het.Cluster("unit")
    ).het.wild_bootstrap("x0", reps=199),
    "predict": lambda rows: rows.het.ols(**MODEL).het.predict(rows, "prediction"),
    "iv": lambda rows: rows.het.iv(**IV),
    **{v: on_iv(v) for v in ["first_stage", "overidentification", "endogeneity", "anderson_rubin"]},
}


def frame(shape: Shape) -> pl.DataFrame:
    t = pl.int_range(pl.len()).over("g")
    return shape.frame().with_columns(
        t=t,
        unit=t // 10,
        period=t % 10,
        positive=(pl.col("y") / 9).exp(),
        z=pl.col("x1") + pl.col("x2").shift(1, fill_value=0),
    )


def cost(job: Callable[[pl.DataFrame], object], rows: pl.DataFrame) -> tuple[float, int]:
    tracemalloc.start()
    job(rows)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return median_time(lambda: job(rows), repeats=3, budget=1.0), peak


def main() -> None:
    usual, larger = frame(USUAL), list(map(frame, LARGER.values()))
    ratios = [f"10× {what}: {measure}" for what in LARGER for measure in ("time", "memory")]
    header(f"Growth from {USUAL}", "verb", "seconds", *ratios)
    for name, job in JOBS.items():
        job(usual)
        base = cost(job, usual)
        cells = (a / b for rows in larger for a, b in zip(cost(job, rows), base, strict=True))
        line(name, f"{base[0]:.3f}", *(f"{cell:.1f}×" for cell in cells))


if __name__ == "__main__":
    warnings.simplefilter("ignore", het.HetWarning)
    with uncompiled():  # so that both sizes take the same strategy
        main()
