"""What does not work with what.

A call has *traits*: its verb's name, and those below. The errors, the suite of laws and the table
in docs/combinations.md all follow from `REFUSALS`, and from what each kind of fit can do.
"""

from collections.abc import Collection, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple


class Trait(StrEnum):
    """Each is named as an error has it."""

    ABSORB = "absorbed effects"
    THIRD_FACTOR = "third absorbed factor"
    NO_TERMS = "model of effects alone"
    NO_INTERCEPT = "model without an intercept"
    UNABSORBED = "fit without absorbed effects"
    WINDOW = "het.Window"
    GRID = "window with `every`"
    FREQUENCY = "het.Frequency"
    DECAY = "het.Decay"
    CATEGORICAL = "categorical regressor"
    LEARNED = "learned term"
    OFFSET = "offset"
    MATRIX = "n×n `omega`"

    CLASSICAL = "cov='classical'"
    PLAIN_HC = "HC0 or HC1"
    LEVERAGE = "HC2 to HC5"
    CLUSTER = "het.Cluster"
    MULTIWAY = "second clustering"
    CR2 = "CR2"
    CR3 = "CR3"
    NEWEY_WEST = "het.NeweyWest"
    DRISCOLL_KRAAY = "het.DriscollKraay"
    KNOWN = "het.Known"

    INTERVAL = "`predict` with an interval"
    PREDICTION_INTERVAL = "a prediction interval"
    LEFT_OUT = "leaving out each row"
    NORMAL_ERRORS = "`anomalies` before `calibrate`"
    MODELLED_SPREAD = "`anomalies` of new rows before `calibrate`"
    OF_FGLS = "`calibrate` of a variance function"
    OF_FITTED = "`calibrate` of a variance that follows the fitted values"
    ROW_BOOTSTRAP = "`wild_bootstrap` without clusters"

    RESTORED = "restored fit"
    NEW_COV = "a covariance that was not stored"
    COMBINED = "combined fit"
    SHRUNKEN = "shrunken fit"
    CALIBRATED = "calibrated fit"
    OWN_COV = "a `cov` of its own"
    STALE = "absorbed or nonlinear fit that was shrunken after `restore`"
    SPARK = "Spark frame"


class Refusal(NamedTuple):
    """None of `these` takes any of `those`."""

    these: Sequence[str]
    those: Sequence[Trait]
    why: str  # in which TERM stands for the name of the term that has the trait
    error: type[Exception] = ValueError


T = Trait
OTHER_MODELS = ["poisson", "logit", "tweedie", "quantile"]
OF_INSTRUMENTS = ["first_stage", "overidentification", "endogeneity", "anderson_rubin"]
_OF_ROWS = [
    *["gls", "fgls", "goldfeld_quandt", "brown_forsythe", "durbin_watson", "chow", "boxcox"],
    *["diagnose", "moments", "augment", "wild_bootstrap", *OTHER_MODELS, "iv"],
    *[*OF_INSTRUMENTS, "average_effect", "park", "koenker_bassett"],
    *["margins", "checks", "stability", "plot.effect", "plot.stability"],
    *["plot.residuals", "plot.scale_location", "plot.qq", "plot.boxcox", "plot.band"],
]
_OVER_TIME = [T.NEWEY_WEST, T.DRISCOLL_KRAAY]
_DUMMIES = "make them dummies, as with C(...)"
NEEDS_DUMMIES = (
    f"{_DUMMIES}. Absorbed effects work with HC, cluster and HAC covariances, the other tests, "
    "`boxcox`, `diagnose`, and every other `fgls`."
)

NO_ROWS = (
    "this needs the rows, which a restored fit does not have. It has `predict`, `anomalies`, "
    "`glance`, `vcov`, `wald`, `delta`, `pool`, `shrink`, `rank`, `summary` and "
    "`plot.coefficients`, with its stored covariance or, unless it is from `iv` or `quantile`, the "
    "classical one."
)
ONLY_SUMS = (
    "this needs the rows, and a combined fit has only their sums. Those give cov='classical', "
    "'HC0' and 'HC1', and `bp` and `white` on the model's terms. The partials' keys give clusters "
    "by CR0 and CR1, `chow` and `stability`. It also has all that a restored fit has."
)
NEEDS_ORDER = (
    "this needs each row on its own. Repeat the rows, or use a method that only sums, such as "
    "`bp`, `white`, an HC covariance or het.Cluster."
)

REFUSALS = [
    Refusal(
        [*_OF_ROWS, "ols", "wls", "bp", "white", "variance_model", "partial", T.NEW_COV],
        [T.RESTORED],
        NO_ROWS,
    ),
    Refusal(
        [
            *(verb for verb in _OF_ROWS if verb not in ("chow", "stability", "plot.stability")),
            *[T.LEVERAGE, T.CR2, T.CR3, *_OVER_TIME, T.KNOWN],
        ],
        [T.COMBINED],
        ONLY_SUMS,
    ),
    Refusal(
        [
            *(verb for verb in _OF_ROWS if verb not in ("augment", "plot.residuals", "plot.qq")),
            *["ols", "wls", "robust_se", "bp", "white", "variance_model", "partial", "vcov"],
            *["wald", "delta", "pool", "shrink", "rank", "plot.precision", "plot.shrinkage"],
            *["calibrate", "anomalies", T.INTERVAL, T.OWN_COV],
        ],
        [T.SHRUNKEN],
        "only its shrunken terms have standard errors. Do this on the fit that `shrink` "
        "was called on; `shrink` also takes the table of `margins`. A shrunken fit has "
        "`predict`, `augment`, `glance`, `effects`, `store`, "
        "`summary` and `plot.coefficients`.",
    ),
    Refusal(
        ["predict", "to_sql", "effects", "store"],
        [T.STALE],
        "its other terms would have to be estimated again from the rows. Shrink it before `store`.",
    ),
    Refusal(
        [T.LEFT_OUT],
        [T.RESTORED, T.COMBINED],
        "it does not have its rows; give some, as in `calibrate(rows)` or `anomalies(new)`.",
    ),
    Refusal(
        [T.OF_FGLS],
        [T.RESTORED],
        "it needs the range of the variances in the fit's rows. Calibrate it once before `store`.",
    ),
    Refusal([T.OF_FITTED], [T.ABSORB], f"give `fgls` columns in `z`, or {_DUMMIES}."),
    Refusal(
        [T.LEFT_OUT],
        [T.THIRD_FACTOR],
        "leverages are known with one or two absorbed factors; calibrate on held-out rows, and "
        "give `anomalies` new ones.",
    ),
    Refusal(
        [T.LEFT_OUT, "calibrate"],
        [T.WINDOW],
        "a row is in many windows. `anomalies(new)` judges each by the last window before it.",
    ),
    Refusal(
        [T.LEFT_OUT, "calibrate", T.CALIBRATED],
        [T.KNOWN],
        "its errors are scored by the fit's own weights; use `wls` with the inverse variances.",
    ),
    Refusal(
        ["shrink"], [T.CALIBRATED], "its scores are those of the groups' separate predictions."
    ),
    Refusal(
        [T.PREDICTION_INTERVAL, T.MODELLED_SPREAD],
        [T.ABSORB],
        f"they have no standard errors; call `calibrate` first, or {_DUMMIES}.",
    ),
    Refusal([T.WINDOW], [T.SPARK], "windows are fitted only on Polars frames and in SQL."),
    Refusal(["gls", "goldfeld_quandt", "koenker_bassett", T.KNOWN], [T.ABSORB], NEEDS_DUMMIES),
    Refusal([T.INTERVAL], [T.ABSORB], f"they have no standard errors; {_DUMMIES}."),
    Refusal(
        [T.LEVERAGE],
        [T.THIRD_FACTOR],
        "leverages are known with one or two absorbed factors; use cov='HC1' or het.Cluster.",
    ),
    Refusal(["koenker_bassett"], [T.NO_INTERCEPT], "the intercept is what differs by quantile."),
    Refusal(["effects", "within"], [T.UNABSORBED], "give it some, as in absorb='firm'."),
    Refusal(
        [
            "wald",
            "delta",
            "chow",
            "wild_bootstrap",
            "moments",
            "coefficients",
            "plot.coefficients",
            "plot.precision",
            "plot.rolling",
            "plot.levels",
            *["pool", "shrink", "rank", "plot.shrinkage", "stability", "plot.stability"],
        ],
        [T.NO_TERMS],
        "it has no coefficients; `effects` and `glance` give its results.",
    ),
    Refusal(
        [
            "goldfeld_quandt",
            "brown_forsythe",
            "durbin_watson",
            T.ROW_BOOTSTRAP,
            T.MATRIX,
            T.NEWEY_WEST,
        ],
        [T.FREQUENCY],
        NEEDS_ORDER,
    ),
    Refusal(
        [
            *["bp", "white", "goldfeld_quandt", "brown_forsythe", "durbin_watson", "diagnose"],
            *["variance_model", "boxcox", "park", "koenker_bassett", "checks", "chow", "moments"],
            *["fgls", "gls", "iv", "quantile", "wild_bootstrap", T.KNOWN],
            *["plot.residuals", "plot.scale_location", "plot.qq", "plot.boxcox", "plot.band"],
        ],
        [T.DECAY],
        "it would take the old rows for noisy ones. Use a het.Window of the recent rows instead; a "
        "decay serves `ols`, `robust_se`, `poisson`, `logit` and `tweedie`.",
    ),
    Refusal(
        [T.LEFT_OUT],
        [T.DECAY],
        "the fit no longer describes its old rows; give recent ones, as in `calibrate(rows)` or "
        "`anomalies(new)`.",
    ),
    Refusal([T.DECAY], [T.THIRD_FACTOR], "its error variance needs leverages, so two at most."),
    Refusal(
        ["partial"],
        [T.ABSORB, T.DECAY],
        "make the factor or the day a key of the partials, and keep those. `het.combine` applies "
        "`absorb` and a decay to them, each time that it is called.",
    ),
    Refusal(
        ["augment", "fitted", "residual"],
        [T.WINDOW],
        "a row is in many windows, and so has no one fitted value. `predict` gives each row that "
        "of the last window before it.",
    ),
    Refusal(
        ["plot.band", "plot.quantiles", "plot.effect", "plot.stability"],
        [T.WINDOW],
        "fit one window's rows, and draw that.",
    ),
    Refusal(["partial"], [T.WINDOW], "windows share rows; key it by the day."),
    Refusal(
        ["partial"],
        [T.LEARNED],
        "TERM learns from its rows, so it would mean something else in each part. Fix its numbers, "
        "as in I(x - 10), poly(x, 2, raw=True) or bs(x, knots=[5], lower_bound=0, upper_bound=10).",
    ),
    Refusal(["coefficients"], [T.GRID], "it needs a window at each row's time; leave `every` out."),
    Refusal(
        ["coefficients"],
        [T.CATEGORICAL],
        "it must know its fields beforehand, and TERM has dummies; make them columns, or use "
        "`df.het.ols`.",
        TypeError,
    ),
    Refusal(
        [T.PREDICTION_INTERVAL],
        [T.MATRIX],
        "that does not give the variance of a new row; use interval='confidence'.",
    ),
    Refusal(
        [T.CR2, T.CR3], [T.MULTIWAY], "it is defined for one clustering; CR0 and CR1 take several."
    ),
    Refusal(
        ["wild_bootstrap"],
        [T.MULTIWAY, *_OVER_TIME, T.KNOWN],
        "it draws for each row, or for each cluster of one clustering.",
    ),
    Refusal(
        ["chow"],
        [T.CR2, T.MULTIWAY, *_OVER_TIME, T.KNOWN],
        "it has classical and HC covariances, and one clustering by CR0, CR1 or CR3. For others, "
        "interact the terms with the segment and use `wald`.",
    ),
]


def spelled(trait: str) -> str:
    return trait if isinstance(trait, Trait) else f"`{trait}`"


def refuse(traits: Collection[str], terms: Mapping[str, str] | None = None) -> None:
    """Raise if two of the traits do not work together. `terms` names a term that has each."""
    for these, those, why, error in REFUSALS:
        for that in filter(traits.__contains__, those):
            for this in filter(traits.__contains__, these):
                term = repr(terms[that]) if terms and that in terms else "the term"
                raise error(f"{spelled(this)} takes no {that}: {why.replace('TERM', term)}")
