"""How often each interval holds the truth, and each test accepts it, at the level 95%.

A new estimator or test is one line of a table here.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import polars as pl

import polars_het as het
from tests.coverage import worlds
from tests.coverage.worlds import INSTRUMENTS, OTHERS, SLOPE

LEAST = 0.9  # Below this a call must warn.


class Study(NamedTuple):
    title: str
    unit: str
    sizes: tuple
    world: object
    calls: dict  # by label: from the rows to a table, and maybe the truth that it should hold


def _fit(verb, model, **options):
    return lambda rows: getattr(rows.het, verb)(model, by="g", **options)


def _then(fit, verb, *arguments, **options):
    def call(rows):
        with warnings.catch_warnings(action="ignore"):
            fitted = fit(rows)
        return getattr(fitted.het, verb)(*arguments, **options)

    return call


def _interval(fit, term="x", truth=SLOPE):
    return lambda rows: _holds(fit(rows).filter(term=term), truth)


def _holds(table, truth, low="conf_low", high="conf_high"):
    return table.select((pl.col(low) <= truth) & (truth <= pl.col(high))).to_series()


def _accepts(test):
    return lambda rows: test(rows)["p_value"] > 0.05


def _predicts(fit, interval, truth):
    def call(rows):
        last = rows["t"] == rows["t"].max()
        table = _then(lambda _: fit(rows.filter(~last)), "predict", rows.filter(last), interval)
        return _holds(table(rows), truth, "lower", "upper")

    return call


def _mean_slope(fit, slope):
    def call(rows):
        truths = rows.group_by("g").agg(true=slope.mean())
        return _holds(_then(fit, "margins")(rows).join(truths, on="g"), pl.col("true"))

    return call


def _reset(fit):
    return lambda rows: _then(fit, "checks")(rows)["reset_p_value"] > 0.05


def _stable(fit, time="t", **options):
    return _accepts(_then(fit, "stability", time, **options))


WIDE = " + ".join(["x", *OTHERS[:4]])
IV, IV8 = "effect ~ 1 + [d ~ z0 + z1]", f"effect8 ~ 1 + [d8 ~ {' + '.join(INSTRUMENTS)}]"
OLS, HC1, HC3 = _fit("ols", "plain ~ x"), {"cov": "HC1"}, {"cov": "HC3"}
SAFE = {"cov": "HC3", "dist": "t"}

ROWS = {
    "`ols`, constant variance": _interval(OLS),
    "`wls`, known weights": _interval(_fit("wls", "y ~ x", weights="precision")),
    **{
        f"`robust_se`, {kind}": _interval(_fit("robust_se", "y ~ x", cov=kind))
        for kind in ("HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")
    },
    '`robust_se`, HC3, `dist="normal"`': _interval(_fit("robust_se", "y ~ x", dist="normal")),
    "`robust_se`, HC0, five regressors": _interval(_fit("robust_se", f"y ~ {WIDE}", cov="HC0")),
    "`robust_se`, HC1, five regressors": _interval(_fit("robust_se", f"y ~ {WIDE}", **HC1)),
    "`robust_se`, HC0, an effect for each pair": _interval(
        _fit("robust_se", "y ~ x | pair", cov="HC0")
    ),
    "`robust_se`, HC1, an effect for each pair": _interval(
        _fit("robust_se", "y ~ x | pair", **HC1)
    ),
    **{
        f"`fgls`, {method}": _interval(_fit("fgls", "y ~ x", method=method))
        for method in ("two_step", "iterated", "ml")
    },
    "`fgls`, five regressors": _interval(_fit("fgls", f"y ~ {WIDE}")),
    "`fgls`, ml, five regressors": _interval(_fit("fgls", f"y ~ {WIDE}", method="ml")),
    "`fgls`, ml, HC3": _interval(_fit("fgls", "y ~ x + w0", method="ml", **HC3)),
    "`fgls`, HC3": _interval(_fit("fgls", "y ~ x", **HC3)),
    "`fgls`, HC3, five regressors": _interval(_fit("fgls", f"y ~ {WIDE}", **HC3)),
    "`poisson`": _interval(_fit("poisson", "count ~ x")),
    "`poisson`, five regressors": _interval(_fit("poisson", f"count ~ {WIDE}")),
    '`poisson`, HC3, `dist="t"`': _interval(_fit("poisson", "count ~ x", **SAFE)),
    "`tweedie`": _interval(_fit("tweedie", "cost ~ x")),
    "`tweedie`, five regressors": _interval(_fit("tweedie", f"cost ~ {WIDE}")),
    "`tweedie`, classical": _interval(_fit("tweedie", "cost ~ x", cov="classical")),
    '`tweedie`, HC3, `dist="t"`': _interval(_fit("tweedie", "cost ~ x", **SAFE)),
    "`tweedie`, `power=1.5`": _interval(_fit("tweedie", "claims ~ x", power=1.5)),
    "`tweedie`, `power=3` for a true 2": _interval(_fit("tweedie", "cost ~ x", power=3)),
    "`tweedie`, an effect for each pair": _interval(_fit("tweedie", "cost ~ x | pair")),
    "`logit`": _interval(_fit("logit", "won ~ x")),
    "`logit`, five regressors": _interval(_fit("logit", f"won ~ {WIDE}")),
    "`logit`, an effect for each pair": _interval(_fit("logit", "won ~ x | pair")),
    "`poisson`, an effect for each pair": _interval(_fit("poisson", "count ~ x | pair")),
    '`logit`, HC3, `dist="t"`': _interval(_fit("logit", "won ~ x", **SAFE)),
    "`iv`": _interval(_fit("iv", IV), "d"),
    "`iv`, 8 instruments": _interval(_fit("iv", IV8), "d8"),
    "`iv`, GMM": _interval(_fit("iv", IV, method="gmm"), "d"),
    "`iv`, GMM, 8 instruments": _interval(_fit("iv", IV8, method="gmm"), "d8"),
    "`delta`, HC3": _interval(
        _then(_fit("robust_se", "y ~ x"), "delta", "exp(x) - 1"), "exp(x) - 1", math.expm1(SLOPE)
    ),
    "`exponentiate`, `logit`": _interval(
        lambda rows: _fit("logit", "won ~ x")(rows).het.exponentiate(), truth=math.exp(SLOPE)
    ),
    "`margins`, a spline, HC3": _interval(_then(_fit("robust_se", "y ~ ns(x, df=3)"), "margins")),
    "`margins`, `logit`": _mean_slope(
        _fit("logit", "won ~ x"), SLOPE / (2 + 2 * (SLOPE * pl.col("x")).cosh())
    ),
    "`margins`, `poisson`": _mean_slope(
        _fit("poisson", "count ~ x"), SLOPE * (0.5 + SLOPE * pl.col("x")).exp()
    ),
    "`checks`, RESET, constant variance": _reset(OLS),
    "`checks`, RESET, HC3": _reset(_fit("robust_se", "y ~ x")),
    "`checks`, RESET, HC1": _reset(_fit("robust_se", "y ~ x", **HC1)),
    "`checks`, RESET, `poisson`": _reset(_fit("poisson", "count ~ x")),
    "`checks`, RESET, `poisson`, HC3": _reset(_fit("poisson", "count ~ x", **HC3)),
    "`checks`, RESET, `logit`": _reset(_fit("logit", "won ~ x")),
    "`checks`, RESET, `fgls`": _reset(_fit("fgls", "y ~ x")),
    "`stability`": _stable(_fit("ols", "y ~ x")),
    "`stability`, five regressors": _stable(_fit("ols", f"y ~ {WIDE}")),
    "`stability`, one term": _stable(_fit("ols", "y ~ x"), terms="x"),
    "`stability`, one term beside a trend": _stable(_fit("ols", "y ~ x + t"), terms="x"),
    "`stability`, thrice the spread in the first fifth": _stable(
        _fit("ols", pl.col("w0") * (1 + 2 * (5 * pl.col("t") < pl.col("t").max())), x="x")
    ),
    "`stability`, `poisson`": _stable(_fit("poisson", "count ~ x")),
    "`stability`, `logit`": _stable(_fit("logit", "won ~ x")),
    "`stability`, `quantile`": _stable(_fit("quantile", "y ~ x")),
    "`stability`, `iv`": _stable(_fit("iv", IV)),
    "`average_effect`, HC3": _interval(
        _then(_fit("robust_se", "y ~ arm * x"), "average_effect", "arm"), "arm", 0
    ),
    "`predict`, the mean, HC3": _predicts(
        _fit("robust_se", "y ~ x"), "confidence", SLOPE * pl.col("x")
    ),
    "`predict`, the mean, `poisson`": _predicts(
        _fit("poisson", "count ~ x"), "confidence", (0.5 + SLOPE * pl.col("x")).exp()
    ),
    "`predict`, a new row, `ols`": _predicts(OLS, "prediction", pl.col("plain")),
    "`predict`, a new row, `fgls`": _predicts(_fit("fgls", "y ~ x"), "prediction", pl.col("y")),
    "`wild_bootstrap`": _accepts(
        _then(_fit("robust_se", "y ~ x"), "wild_bootstrap", "x", value=SLOPE, reps=199)
    ),
    **{
        f"`wald`, 4 restrictions, {kind}": _accepts(
            _then(_fit("robust_se", f"y ~ {WIDE}", cov=kind), "wald", *OTHERS[:4])
        )
        for kind in ("HC1", "HC3")
    },
    "`wald`, 4 restrictions, `poisson`": _accepts(
        _then(_fit("poisson", f"count ~ {WIDE}"), "wald", *OTHERS[:4])
    ),
    "`chow`": _accepts(_fit("chow", "y ~ x", across="arm")),
    "`chow`, HC1": _accepts(_fit("chow", "y ~ x", across="arm", **HC1)),
    "`first_stage`, of useless instruments": lambda rows: (
        _then(_fit("iv", "effect ~ 1 + [d ~ z2 + z3]"), "first_stage")(rows)["f_p_value"] > 0.05
    ),
    "`overidentification`": _accepts(_then(_fit("iv", IV), "overidentification")),
    "`overidentification`, 8 instruments": _accepts(_then(_fit("iv", IV8), "overidentification")),
    "`overidentification`, an effect for each pair": _accepts(
        _then(_fit("iv", "effect ~ 1 | pair | d ~ z0 + z1"), "overidentification")
    ),
    "`overidentification`, Sargan, 7 more regressors": _accepts(
        _then(
            _fit("iv", IV.replace("1 +", " + ".join(OTHERS) + " +"), cov="classical"),
            "overidentification",
        )
    ),
    "`endogeneity`": _accepts(_then(_fit("iv", IV.replace("effect", "exogenous")), "endogeneity")),
    "`anderson_rubin`": _accepts(_then(_fit("iv", IV), "anderson_rubin", SLOPE)),
    "`anderson_rubin`, 8 instruments": _accepts(_then(_fit("iv", IV8), "anderson_rubin", SLOPE)),
    "`anderson_rubin`, 8 instruments, HC3": _accepts(
        _then(_fit("iv", IV8, **HC3), "anderson_rubin", SLOPE)
    ),
    "`bp`": _accepts(_then(OLS, "bp")),
    "`bp`, not studentized": _accepts(_then(OLS, "bp", studentize=False)),
    "`white`": _accepts(_then(OLS, "white")),
    "`white`, five regressors": _accepts(_fit("white", f"plain ~ {WIDE}")),
    "`goldfeld_quandt`": _accepts(_then(OLS, "goldfeld_quandt", order_by="x")),
    "`brown_forsythe`": _accepts(_then(OLS, "brown_forsythe", split_by="arm")),
    "`durbin_watson`": _accepts(_then(OLS, "durbin_watson", time="t")),
    "`boxcox`": _accepts(_fit("boxcox", "positive ~ x")),
    "`variance_model`": _interval(_then(OLS, "variance_model"), "x", 0),
    "`diagnose`": lambda rows: _then(OLS, "diagnose")(rows)["koenker_p_value"] > 0.05,
    "`glance`, 4 slopes, HC1": lambda rows: (
        _then(_fit("robust_se", f"w5 ~ {' + '.join(OTHERS[:4])}", **HC1), "glance")(rows)[
            "f_p_value"
        ]
        > 0.05
    ),
}


def _quantile(q, **options):
    """A thin tail has a status that says not to trust it."""
    fit = _fit("quantile", "skewed ~ x", q=q, **options)
    return _interval(lambda rows: fit(rows).filter(status="ok"), truth=worlds.slope_at(q))


def _calibrated(verb, response, **options):
    fit = _then(_fit(verb, f"{response} ~ x", **options), "calibrate")
    return _predicts(fit, "prediction", pl.col(response))


def _usual(fit):
    def call(rows):
        last = rows["t"] == rows["t"].max()
        return _then(lambda _: fit(rows.filter(~last)), "anomalies", rows.filter(last))(rows)

    return _accepts(call)


SPREAD = {
    **{f"`quantile`, q = {q}": _quantile(q) for q in (0.1, 0.5, 0.9)},
    "`quantile`, clusters of 5 rows": _quantile(0.5, cov=het.Cluster(pl.col("t") // 5)),
    "`koenker_bassett`": _accepts(_fit("koenker_bassett", "plain ~ x")),
    "`koenker_bassett`, Cauchy errors": _accepts(_fit("koenker_bassett", "wild ~ x")),
    "`calibrate`, after `ols`": _calibrated("ols", "skewed"),
    "`calibrate`, after `fgls`": _calibrated("fgls", "skewed"),
    "`calibrate`, after `poisson`": _calibrated("poisson", "count"),
    "`calibrate`, after `tweedie`": _calibrated("tweedie", "cost"),
    "`anomalies`, normal errors": _usual(OLS),
    "`anomalies`, its own rows": _accepts(_then(OLS, "anomalies")),
    "`anomalies`, calibrated": _usual(_then(_fit("fgls", "skewed ~ x"), "calibrate")),
    "`park`": lambda rows: _holds(_then(_fit("tweedie", "cost ~ x"), "park")(rows), 2),
    "`park`, after `poisson`": lambda rows: _holds(
        _then(_fit("poisson", "cost ~ x"), "park")(rows), 2
    ),
}

SERIES = {
    "`het.NeweyWest`": _interval(_fit("ols", "plain ~ x", cov=het.NeweyWest("t"))),
    "`gls`, `het.AR1`": _interval(_fit("gls", "plain ~ x", omega=het.AR1("t"))),
    "`stability`, ignoring the correlation": _stable(OLS),
    "`stability`, `het.NeweyWest`": _stable(_fit("ols", "plain ~ x", cov=het.NeweyWest("t"))),
    "`stability`, `het.AR1`": _stable(_fit("gls", "plain ~ x", omega=het.AR1("t"))),
}


def _decayed(verb, model, share=0.15, time="t", **options):
    """The half-life is this share of the whole time."""

    def fit(rows):
        decay = het.Decay(time, share * (rows[time].max() + 1))
        return _fit(verb, model, weights=decay, **options)(rows)

    return fit


BY_DAY = {"time": "cluster", "cov": het.Cluster("cluster")}
DECAYS = {
    "`ols`, constant variance": _interval(_decayed("ols", "plain ~ x")),
    "`ols`, five regressors": _interval(_decayed("ols", f"plain ~ {WIDE}")),
    "`ols`, an effect for each arm": _interval(_decayed("ols", "plain ~ x | arm")),
    "`robust_se`, HC1": _interval(_decayed("robust_se", "y ~ x", **HC1)),
    "`robust_se`, HC3": _interval(_decayed("robust_se", "y ~ x")),
    "`poisson`": _interval(_decayed("poisson", "count ~ x")),
    "`logit`": _interval(_decayed("logit", "won ~ x")),
    "`logit`, classical": _interval(_decayed("logit", "won ~ x", cov="classical")),
    "`tweedie`, classical": _interval(_decayed("tweedie", "cost ~ x", cov="classical")),
    "`predict`, the mean": _predicts(
        _decayed("ols", "plain ~ x"), "confidence", SLOPE * pl.col("x")
    ),
    "`predict`, a new row": _predicts(_decayed("ols", "plain ~ x"), "prediction", pl.col("plain")),
    "`anomalies`": _usual(_decayed("ols", "plain ~ x")),
    "`stability`": _stable(_decayed("ols", "y ~ x")),
}

CR = {kind: het.Cluster("cluster", kind=kind) for kind in ("CR0", "CR1", "CR2", "CR3")}
CLUSTERS = {
    **{f"`ols`, {kind}": _interval(_fit("ols", "plain ~ x", cov=cov)) for kind, cov in CR.items()},
    "`ols`, two clusterings": _interval(
        _fit("ols", "plain ~ x", cov=het.Cluster("cluster", "place"))
    ),
    "`ols`, each a day, CR1, a half-life of 15% of the days": _interval(
        _decayed("ols", "plain ~ x", **BY_DAY)
    ),
    "`ols`, each a day, CR1, a half-life of a third": _interval(
        _decayed("ols", "plain ~ x", 1 / 3, **BY_DAY)
    ),
    "`ols`, `het.DriscollKraay`": _interval(
        _fit("ols", "plain ~ x", cov=het.DriscollKraay("cluster"))
    ),
    "`gls`, `het.RandomEffects`": _interval(
        _fit("gls", "plain ~ x", omega=het.RandomEffects("cluster"))
    ),
    "`poisson`, CR1": _interval(_fit("poisson", "count ~ x", cov=CR["CR1"])),
    '`poisson`, CR1, `dist="t"`': _interval(_fit("poisson", "count ~ x", cov=CR["CR1"], dist="t")),
    '`poisson`, CR2, `dist="t"`': _interval(_fit("poisson", "count ~ x", cov=CR["CR2"], dist="t")),
    "`tweedie`, CR1": _interval(_fit("tweedie", "cost ~ x", cov=CR["CR1"])),
    "`logit`, CR1": _interval(_fit("logit", "won ~ x", cov=CR["CR1"])),
    "`iv`, CR1": _interval(_fit("iv", IV, cov=CR["CR1"]), "d"),
    "`iv`, GMM, 8 instruments, CR1": _interval(_fit("iv", IV8, method="gmm", cov=CR["CR1"]), "d8"),
    "`wild_bootstrap`": _accepts(
        _then(_fit("ols", "plain ~ x", cov=CR["CR1"]), "wild_bootstrap", "x", value=SLOPE, reps=199)
    ),
    **{
        f"`wald`, {m} restrictions, {kind}": _accepts(
            _then(_fit("ols", f"plain ~ {WIDE}", cov=CR[kind]), "wald", *OTHERS[:m])
        )
        for m, kind in [(2, "CR1"), (4, "CR1"), (4, "CR2"), (4, "CR3")]
    },
    "`stability`, ignoring that each is a day": _stable(OLS, "cluster"),
    "`stability`, each a day, CR1": _stable(_fit("ols", "plain ~ x", cov=CR["CR1"]), "cluster"),
    "`stability`, each a day, `het.DriscollKraay`": _stable(
        _fit("ols", "plain ~ x", cov=het.DriscollKraay("cluster")), "cluster"
    ),
    "`stability`, each a unit, CR1": _stable(_fit("ols", "plain ~ x", cov=CR["CR1"]), "place"),
    "`stability`, each a unit with an effect, CR1": _stable(
        _fit("ols", "plain ~ x + w0 | cluster", cov=CR["CR1"]), "place"
    ),
    "`overidentification`, 8 instruments, CR1": _accepts(
        _then(_fit("iv", IV8, cov=CR["CR1"]), "overidentification")
    ),
    **{
        f"`anderson_rubin`, 8 instruments, {kind}": _accepts(
            _then(_fit("iv", IV8, cov=CR[kind]), "anderson_rubin", SLOPE)
        )
        for kind in ("CR1", "CR2")
    },
}


def _across(verb, response="y", *terms, **options):
    def fit(rows):
        return rows.het.robust_se(response, "x", by=["family", "g"])

    return _then(fit, verb, *terms, within="family", **options)


def _true_slopes(table, rows):
    return _holds(table.filter(term="x").join(rows["g", "true"].unique(), on="g"), pl.col("true"))


_SLOPES = _then(lambda rows: rows.het.robust_se("y ~ poly(x, 2)", by=["family", "g"]), "margins")
_LIFTS = _then(
    lambda rows: rows.with_columns(arm=pl.int_range(pl.len()) % 2).het.robust_se(
        "square(alike) ~ arm", by=["family", "g"]
    ),
    "average_effect",
    "arm",
    relative=True,
)
FAMILIES = {
    "`pool`": _interval(_across("pool")),
    '`pool`, `dist="t"`': _interval(_across("pool", dist="t")),
    "`shrink`": lambda rows: _true_slopes(_across("shrink")(rows), rows),
    "`pool`, a table from `margins`": _interval(_then(_SLOPES, "pool", within="family")),
    "`shrink`, a table from `margins`": lambda rows: _true_slopes(
        _then(_SLOPES, "shrink", within="family")(rows), rows
    ),
    "`pool`, a table of lifts": _interval(_then(_LIFTS, "pool", within="family"), "lift(arm)", 0),
    "`rank`, its test": _accepts(_across("rank", "alike", "x")),
}

STUDIES = [
    Study("Independent rows", "rows", (10, 20, 50, 200), worlds.independent, ROWS),
    Study("The spread", "rows", (30, 100, 300, 1000), worlds.spreading, SPREAD),
    Study("A half-life of 15% of the rows", "rows", (20, 50, 200, 600), worlds.independent, DECAYS),
    Study("A time series", "rows", (20, 50, 200, 1000), worlds.persistent, SERIES),
    Study("Clusters of 10 rows", "clusters", (5, 10, 20, 50), worlds.clustered, CLUSTERS),
    Study("Families of groups of 30 rows", "groups", (3, 5, 10, 30), worlds.families, FAMILIES),
]


class Cell(NamedTuple):
    share: float | None  # None if under a quarter of the groups have an answer
    replications: int
    warnings: int


def simulated(study, size, replications):
    return study.world(np.random.default_rng(size), replications, size)


def measure(call, rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        right = call(rows)
    count = sum(each.category is het.HetWarning for each in caught)
    return Cell(right.mean() if 4 * right.count() > len(right) else None, right.count(), count)


def misses(study, cells):
    """What is wrong with a call's line of the table."""
    faults = ["it warns at the largest size"] * bool(cells[-1].warnings and cells[-1].share > LEAST)
    for size, cell in zip(study.sizes, cells, strict=True):
        floor = LEAST - 3 * math.sqrt(LEAST * (1 - LEAST) / max(cell.replications, 1))
        if cell.warnings > 1:
            faults.append(f"{cell.warnings} warnings with {size} {study.unit}")
        if cell.share is not None and cell.share < floor and not cell.warnings:
            faults.append(f"{cell.share:.1%} and no warning with {size} {study.unit}")
    return faults
