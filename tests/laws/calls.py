"""All that a call can be made of. A new verb, estimator or covariance is one line of a table."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

import polars_het as het
from polars_het.common.refusals import Trait as T
from polars_het.common.refusals import refuse
from polars_het.estimators.registry import KINDS
from tests.laws.rows import new_rows, rows_for
from tests.support.engines.chain import Chain


class Verb(NamedTuple):
    ask: object  # from the fit and the `Call`
    traits: tuple = ()
    unlike_dummies: tuple | None = ()  # columns that describe the slopes alone; None for all
    across: bool = False  # whether it weighs the groups against each other


_SLOPES = ("df_model", "f_statistic", "f_p_value", "status")
_ADVICE = ("koenker_p_value", "koenker_p_adjusted", "white_p_value", "max_se_ratio")

VERBS = {
    "fit": Verb(lambda fit, c: fit),
    "bp": Verb(lambda fit, c: fit.bp(z=["x1", "z"])),
    "bp on fitted": Verb(lambda fit, c: fit.bp(z=het.fitted(), studentize=False)),
    "white": Verb(lambda fit, c: fit.white(form="f"), unlike_dummies=None),
    "goldfeld_quandt": Verb(lambda fit, c: fit.goldfeld_quandt(order_by="z")),
    "brown_forsythe": Verb(lambda fit, c: fit.brown_forsythe(split_by="z")),
    "durbin_watson": Verb(lambda fit, c: fit.durbin_watson(time="t")),
    "chow": Verb(lambda fit, c: fit.chow(across="segment", cov=c.covariance), unlike_dummies=None),
    "boxcox": Verb(lambda fit, c: fit.boxcox()),
    "diagnose": Verb(
        lambda fit, c: fit.diagnose(), (), (*_ADVICE, "variance_r_squared", "advice", "status")
    ),
    "glance": Verb(lambda fit, c: fit.glance(), unlike_dummies=_SLOPES),
    "moments": Verb(lambda fit, c: fit.moments(), unlike_dummies=None),
    "vcov": Verb(lambda fit, c: fit.vcov()),
    "wald": Verb(lambda fit, c: fit.wald(*c.names[:2] or ["x1"])),
    "delta": Verb(
        lambda fit, c: fit.delta((pl.col(c.names[0] if c.names else "x1") ** 2).alias("square"))
    ),
    "average_effect": Verb(lambda fit, c: fit.average_effect(treatment="x2", relative=True)),
    "margins": Verb(lambda fit, c: fit.margins("x2", weighted=True)),
    "margins across": Verb(lambda fit, c: fit.margins("x2", across="segment", weighted=False)),
    "margins at": Verb(
        lambda fit, c: fit.margins(kind="mean", at={"x2": [0.5, 1]}, weighted=False),
    ),
    "margins and pool": Verb(
        lambda fit, c: fit.margins("x2", weighted=True).pool(within=c.within), across=True
    ),
    "exponentiate": Verb(lambda fit, c: fit.exponentiate()),
    "checks": Verb(lambda fit, c: fit.checks(), (), ("max_vif",)),
    "stability": Verb(lambda fit, c: fit.stability("t", terms=c.names[:1] or None)),
    "variance_model": Verb(
        lambda fit, c: fit.variance_model(z=["z"] if c.estimator == "ols" else None)
    ),
    "augment": Verb(lambda fit, c: fit.augment()),
    "predict": Verb(lambda fit, c: fit.predict(c.new, non_estimable="null"), (), ("std_error",)),
    "predict an interval": Verb(
        lambda fit, c: fit.predict(c.new, interval="prediction", non_estimable="null"),
        (T.INTERVAL, T.PREDICTION_INTERVAL),
    ),
    "effects": Verb(lambda fit, c: fit.effects(), unlike_dummies=None),
    "within": Verb(lambda fit, c: fit.within(), unlike_dummies=None),
    "wild_bootstrap": Verb(
        lambda fit, c: fit.wild_bootstrap(*c.names[:1], value=0.9, reps=99, level=0.8),
        (),
        ("statistic",),
    ),
    "park": Verb(lambda fit, c: fit.park()),
    "koenker_bassett": Verb(lambda fit, c: fit.koenker_bassett(q=(0.3, 0.7))),
    "anomalies": Verb(lambda fit, c: fit.anomalies(), (T.LEFT_OUT, T.NORMAL_ERRORS)),
    "anomalies of new rows": Verb(
        lambda fit, c: fit.anomalies(c.new), (T.NORMAL_ERRORS, T.MODELLED_SPREAD)
    ),
    "calibrate and judge": Verb(
        lambda fit, c: fit.calibrate(within=list(c.keys)).anomalies(c.new), (T.LEFT_OUT,), None
    ),
    "first_stage": Verb(lambda fit, c: fit.first_stage()),
    "overidentification": Verb(
        lambda fit, c: fit.overidentification(), (), ("statistic", "p_value")
    ),
    "endogeneity": Verb(lambda fit, c: fit.endogeneity()),
    "anderson_rubin": Verb(lambda fit, c: fit.anderson_rubin(-0.9)),
    "predict a mean": Verb(
        lambda fit, c: fit.predict(c.new, interval="confidence", non_estimable="null"),
        (T.INTERVAL,),
    ),
    "pool": Verb(lambda fit, c: fit.pool(within=c.within), across=True),
    "shrink": Verb(lambda fit, c: fit.shrink(within=c.within), across=True),
    "shrink and predict": Verb(
        lambda fit, c: fit.shrink(c.names[:1] or None, within=c.within).predict(c.new),
        across=True,
    ),
    "rank": Verb(
        lambda fit, c: fit.rank((*c.names, "x1")[0], within=c.within, moderate=False), across=True
    ),
    "adjust": Verb(lambda fit, c: fit.adjust("holm", within=["term", *c.families]), across=True),
}

RESPONSES = {"one": (), "several": ("y", "count", "narrow")}

_STEPS = {"max_iter": 35}
ESTIMATORS = {  # The verb, its options, and the id of its kind
    "ols": ("ols", {}, "least squares"),
    "fgls": ("fgls", {"z": ["x1", "z"]}, "feasible GLS (exp, two_step)"),
    "fgls on fitted": (
        "fgls",
        {"z": het.fitted(), "variance": "sd"},
        "feasible GLS (sd, two_step)",
    ),
    "iterated": (
        "fgls",
        {"z": "z", "variance": "sd", "method": "iterated", **_STEPS},
        "feasible GLS (sd, iterated)",
    ),
    "iterated mean": (
        "fgls",
        {"variance": "mean", "method": "iterated", **_STEPS},
        "feasible GLS (mean, iterated)",
    ),
    "ml": ("fgls", {"z": "z", "method": "ml", **_STEPS}, "feasible GLS (exp, ml)"),
    "ml mean": ("fgls", {"variance": "mean", "method": "ml", **_STEPS}, "feasible GLS (mean, ml)"),
    "ar1": ("gls", {"omega": het.AR1("t")}, "GLS (AR1)"),
    "random": ("gls", {"omega": het.RandomEffects("unit")}, "GLS (random effects)"),
    "two-way": (
        "gls",
        {"omega": het.RandomEffects("unit", "period")},
        "GLS (two-way random effects)",
    ),
    "poisson": ("poisson", {"offset": "exposure"}, "Poisson"),
    "gamma": ("tweedie", {"offset": "exposure"}, "Tweedie"),
    "tweedie": ("tweedie", {"power": 1.5}, "Tweedie"),
    "logit": ("logit", {}, "logit"),
    "quantile": ("quantile", {"q": 0.62}, "quantile"),
    "2sls": ("iv", {}, "two-stage least squares"),
    "gmm": ("iv", {"method": "gmm"}, "two-step GMM"),
}

COVARIANCES = {
    "classical": ("classical", (T.CLASSICAL,)),
    **{name: (name, ()) for name in ("HC0", "HC1")},
    **{name: (name, (T.LEVERAGE,)) for name in ("HC2", "HC3", "HC4", "HC4m", "HC5")},
    "CR0": (het.Cluster("state", kind="CR0"), (T.CLUSTER,)),
    "CR1": (het.Cluster("state"), (T.CLUSTER,)),
    "CR1 across units": (het.Cluster("zone"), (T.CLUSTER,)),
    "CR2": (het.Cluster("state", kind="CR2"), (T.CLUSTER, T.CR2)),
    "CR3": (het.Cluster("state", kind="CR3"), (T.CLUSTER, T.CR3)),
    "CR3 across units": (het.Cluster("zone", kind="CR3"), (T.CLUSTER, T.CR3)),
    "two clusterings": (het.Cluster("state", "zone"), (T.CLUSTER, T.MULTIWAY)),
    "newey_west": (het.NeweyWest("t", lags=2), (T.NEWEY_WEST,)),
    "driscoll_kraay": (het.DriscollKraay("period"), (T.DRISCOLL_KRAAY,)),
    "known": (het.Known("omega"), (T.KNOWN,)),
    "known scale": (het.Known("omega", 2.0), (T.KNOWN,)),
}

KEYS = {"none": (), "one": ("g",), "two": ("h", "g")}

WINDOWS = {
    "none": None,
    "rolling": het.Window("t", 60),
    "rows": het.Window("t", rows=50, every=20),
    "expanding": het.Window("t", every=30, min_rows=45),
    "wall clock": het.Window("at", "2d", every="12h"),
}

WEIGHTS = {
    "none": None,
    "analytic": "w",
    "frequency": het.Frequency("f"),
    "decay": het.Decay("t", 40),
    "decay by period": het.Decay("period", 3),
}

ABSORBED = {
    "none": (),
    "unit": ("unit",),
    "period": ("period",),
    "two": ("period", "unit"),
    "three": ("shift", "unit", "period"),
    "age, period, cohort": ("age", "period", "cohort"),
    "interacted": (("state", "half"), "shift"),
}


class Terms(NamedTuple):
    names: tuple
    x: object = (
        None  # the regressors, if they are not those columns: a list, or a formula's right side
    )
    traits: tuple = ()
    intercept: bool = True


TERMS = {
    "columns": Terms(("x1", "x2")),
    "no intercept": Terms(("x1", "x2"), traits=(T.NO_INTERCEPT,), intercept=False),
    "timestamp": Terms(("x1", "x2", "at")),
    "expressions": Terms(
        ("square", "x2"), [(pl.col("n") ** 2 / 1e9).alias("square"), pl.col("x2") + 0]
    ),
    "formula": Terms(("log(x1)", "x2", "log(x1):n"), "log(x1) + x2 + log(x1):n"),
    "categorical": Terms(("x1", "x2", "kind"), traits=(T.CATEGORICAL,)),
    "learned": Terms(
        ("scale(x2)", "I(center(x1) ** 2)"), "scale(x2) + I(center(x1)**2)", (T.LEARNED,)
    ),
    "effects alone": Terms((), traits=(T.NO_TERMS,)),
}

STORED = ["parquet", "duckdb", "pandas", "ndjson"]
COLUMNS = ["expression", "over"]
ROUTES = ["live", "filtered", *STORED, "combined", *COLUMNS]


@dataclass(frozen=True)
class Case:
    """A choice from each table."""

    verb: str = "fit"
    responses: str = "one"
    estimator: str = "ols"
    cov: str = "classical"
    keys: str = "none"
    window: str = "none"
    weights: str = "none"
    absorbed: str = "none"
    terms: str = "columns"
    route: str = "live"
    engine: str = "eager"
    awkward: str = "clean"
    seed: int = 0

    def __str__(self):
        plain = vars(Case())
        return "-".join(f"{k}={v}" for k, v in vars(self).items() if v != plain[k]) or "plain"

    @property
    def can_be_written(self):
        """Whether there is such a call, be it refused or not."""
        if self.terms == "effects alone" and self.absorbed == "none":
            return False
        if ESTIMATORS[self.estimator][0] == "iv" and self.terms in ("effects alone", "learned"):
            return False
        if self.verb == "average_effect" and self.terms in ("learned", "effects alone"):
            return False
        if self.verb.startswith("margins") and self.terms == "effects alone":
            return False
        if self.estimator == "ml mean" and self.awkward.startswith("zeros"):
            return False  # Its likelihood has no maximum, and rounding decides where it stops.
        if self.route in COLUMNS:
            plain = (self.responses, self.estimator, self.cov) == ("one", "ols", "classical")
            return (
                plain
                and self.verb in ("fit", "augment")
                and not isinstance(TERMS[self.terms].x, str)
            )
        if self.route == "combined":
            # A combined fit is least squares, and has no columns but the model's and the keys.
            plain = self.estimator == "ols" and len(ABSORBED[self.absorbed]) < 2
            return plain and self.verb not in ("bp", "variance_model")
        return self.route != "filtered" or (self.keys != "none" and not VERBS[self.verb].across)

    @property
    def kind(self):
        return KINDS[ESTIMATORS[self.estimator][2]]

    def steps(self):
        """The traits of each call that it makes, in turn."""
        factors, window = ABSORBED[self.absorbed], WINDOWS[self.window]
        estimator = ESTIMATORS[self.estimator][0]
        model = {*TERMS[self.terms].traits, T.ABSORB if factors else T.UNABSORBED}
        model |= {T.THIRD_FACTOR} if len(factors) > 2 else set()
        model |= {T.WINDOW, *[T.GRID] * bool(window.every)} if window else set()
        model |= {T.FREQUENCY} if self.weights == "frequency" else set()
        model |= {T.DECAY} if self.weights.startswith("decay") else set()
        if self.route in COLUMNS:
            return [{*model, "coefficients" if self.verb == "fit" else "fitted"}]
        on_spark = {T.SPARK} if self.engine.startswith("spark") else set()
        fit = model | set(COVARIANCES[self.cov][1])
        steps = [{estimator, *fit, *on_spark}]
        if self.route == "combined":
            summed = {"partial", *model - {T.ABSORB, T.WINDOW, T.DECAY}, *on_spark}
            steps, on_spark = [*steps, summed, {T.COMBINED, *fit}], {T.COMBINED}
        elif self.route in STORED:
            on_spark = {T.RESTORED}
        last = {self.verb.split()[0], *VERBS[self.verb].traits, *fit, *on_spark}
        if self.verb == "wild_bootstrap" and T.CLUSTER not in fit:
            last.add(T.ROW_BOOTSTRAP)
        if self.verb == "calibrate and judge" and estimator == "fgls":
            follows = "mean" in self.estimator or "fitted" in self.estimator
            last |= {T.OF_FGLS, *[T.OF_FITTED] * (follows and self.route not in STORED)}
        steps.append({self.verb.split()[0], *on_spark})  # A verb first looks at the fit alone.
        refits = factors or self.kind.loss != "squares"
        if self.verb == "shrink and predict" and refits and self.route in STORED:
            return [*steps, last, {"predict", T.STALE}]
        return [*steps, last]

    def refusal(self):
        try:
            for traits in self.steps():
                refuse(traits)
                self.kind.require(traits)
        except (ValueError, TypeError) as error:
            return error
        return None

    def call(self):
        groups = 1 if self.keys == "none" else 5 if VERBS[self.verb].across else 3
        rows = rows_for(self.awkward, groups, self.seed)
        if self.verb == "average_effect":
            x2 = pl.col("x2")
            rows = rows.with_columns(x2=pl.when(x2.abs() < 10).then((x2 > 0) * 1.0).otherwise(x2))
        if self.estimator == "logit":  # Shares, many of which are 0 or 1.
            y = pl.col("y")
            rows = rows.with_columns(
                y=pl.when(y >= 0).then(((y - 19) / 4).clip(0, 1)).otherwise(y),
                count=pl.col("count") % 2,
                narrow=(pl.col("narrow") / 99).clip(0, 1),
            )
        return Call(
            rows,
            new_rows(
                rows, self.seed, self.verb in ("anomalies of new rows", "calibrate and judge")
            ),
            self.verb,
            self.estimator,
            COVARIANCES[self.cov][0],
            KEYS[self.keys],
            WINDOWS[self.window],
            WEIGHTS[self.weights],
            ABSORBED[self.absorbed],
            TERMS[self.terms],
            self.route,
            self.engine,
            RESPONSES[self.responses],
        )


@dataclass(frozen=True, eq=False)
class Call:
    """A case with its rows. Each law takes one feature out of it."""

    rows: pl.DataFrame
    new: pl.DataFrame
    verb: str
    estimator: str
    covariance: object
    keys: tuple
    window: het.Window | None
    weights: object
    absorbed: tuple
    terms: Terms
    route: str
    engine: str
    responses: tuple = ()  # if they are several
    is_last: bool = False  # whether no law need be applied to it
    dummies: tuple = ()  # columns that come before the terms

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def names(self):
        return self.terms.names

    @property
    def within(self):
        return [key for key in self.keys if key != "g"]

    @property
    def families(self):
        ends = [self.window.time] if self.window else []
        return [*self.within, *["response"] * bool(self.responses), *ends]

    @property
    def model(self):
        by = [*self.keys, *filter(None, [self.window])]
        model = {"by": by or None, "weights": self.weights, "intercept": self.terms.intercept}
        instrumental = ESTIMATORS[self.estimator][0] == "iv"  # Then x2 is endogenous.
        if isinstance(right := self.terms.x, str):
            effects = " + ".join(f if isinstance(f, str) else "^".join(f) for f in self.absorbed)
            left = " + ".join(self.responses) or "y"
            if instrumental:
                right = right.replace(" + x2", "") + " + [x2 ~ cost + tax]"
            return {"y": f"{left} ~ {right}{' | ' * bool(effects)}{effects}", **model}
        if self.absorbed:
            model["absorb"] = [f if isinstance(f, str) else pl.struct(f) for f in self.absorbed]
        x = list(self.terms.x or self.names)
        if instrumental:
            model |= {"endogenous": [x.pop(self.names.index("x2"))], "instruments": ["cost", "tax"]}
        return {"y": list(self.responses) or "y", "x": [*self.dummies, *x], **model}

    def fit(self, run):
        verb, options, _ = ESTIMATORS[self.estimator]
        return getattr(Chain(run, self.rows), verb)(**self.model, **options, cov=self.covariance)

    def ask(self, fit):
        return VERBS[self.verb].ask(fit, self).collect()
